"""The text at the top of an appraisal's report: the main finding in a few sentences, and the notes."""

from collections.abc import Iterator

import numpy as np

from voltshare.arrays import Array
from voltshare.devices.battery_policies import SELF_CONSUMPTION
from voltshare.experiments.reports.labels import format_number, join_with_and, short_name
from voltshare.experiments.reports.text.appraisal_tables import format_count, format_payback, period_text
from voltshare.experiments.reports.text.fee_notes import notes_on_unrecovered_runs
from voltshare.experiments.reports.text.study_findings import case_notes, notes_on_failed_runs
from voltshare.experiments.studies.appraisal_job import PROGRESS_KEY
from voltshare.experiments.studies.appraisal_record import AppraisalRecord
from voltshare.notes import Assumption, warnings_first
from voltshare.scenarios.config import InvestmentConfig
from voltshare.scenarios.participants.equipment import BATTERY, BOTH, SOLAR
from voltshare.scenarios.scenario import Scenario
from voltshare.scenarios.scenario_checks import UNUSED_INVESTMENT
from voltshare.scenarios.tariffs.recovery import HOURS_PER_YEAR
from voltshare.scenarios.timeseries.profile_building import FOLLOWS_METERS

_NOTABLE_SHARE = 0.02  # of the adopters' saving, or of a year
_MAX_LISTED = 4  # designs that the finding names one by one
_LEAST_AMOUNT = 0.5  # a smaller one would be shown as 0


def _covers_whole_years(scenario: Scenario) -> bool:
    years = scenario.steps * scenario.hours / HOURS_PER_YEAR
    return abs(years - max(round(years), 1)) <= _NOTABLE_SHARE * years


def appraisal_finding(appraisal: AppraisalRecord) -> str:
    """Return the main finding: the adopters' payback under each design, and who else gains or pays."""
    scenario, table = appraisal.scenario, appraisal.table
    sentences = []
    for designs, reason in (
        (appraisal.left_out.failed_designs, "some of the runs failed"),
        (appraisal.left_out.uncleared_designs, "too many days did not clear"),
        (appraisal.left_out.unrecovered_designs, "no surcharge recovers the network's income in some of the runs"),
    ):
        if names := join_with_and(map(short_name, designs), 20):
            sentences.append(f"There is no appraisal under {names}, as {reason}; see the notes.")
    if table.empty:
        return " ".join(sentences) or "There is no appraisal, as no day cleared under all the designs."
    if not _covers_whole_years(scenario):
        sentences.append(
            f"These figures scale {period_text(scenario)} to a year, so they hold only if the year is like it."
        )
    if FOLLOWS_METERS in scenario.notes and _appraised_solar_kw(appraisal.first_draw).any():
        sentences.append("The yield of the new solar is estimated from meters, and may be far off; see the notes.")
    return " ".join([*sentences, *_returns_of_adopters(appraisal), *_effect_on_others(appraisal)])


def _returns_of_adopters(appraisal: AppraisalRecord) -> Iterator[str]:
    table, currency = appraisal.table, appraisal.scenario.config.market.currency_name
    count, capital = table.adopters.iloc[0], format_number(table.capital_cost.iloc[0], ",.0f")
    investors = "One prosumer invests" if count == 1 else f"{format_count(count)} prosumers invest"
    yield f"{investors} {capital} {currency}{', as a mean over the draws' if 'draw' in appraisal.prosumers else ''}."
    paybacks = [f"{format_payback(row)} under {short_name(str(design))}" for design, row in table.iterrows()]
    yield f"The payback, in years, {_list_or_range(paybacks, table.payback_years.to_numpy())}."
    gaining = [short_name(design) for design in table.index[table.yearly_gain > 0]]
    designs = "each of these designs" if len(gaining) == len(table) > 1 else join_with_and(gaining, 20)
    if gaining:
        yield f"Taken together, the adopters' savings cover their capital's annuity under {designs}."
    else:
        yield "Taken together, the adopters' savings do not cover their capital's annuity."


def _list_or_range(phrases: list[str], values: Array) -> str:
    """Return a predicate that lists each design's phrase, or with many designs only the two extremes."""
    if len(phrases) <= _MAX_LISTED:
        return f"is {join_with_and(phrases)}"
    return f"ranges from {phrases[values.argmin()]} to {phrases[values.argmax()]}"


def _effect_on_others(appraisal: AppraisalRecord) -> Iterator[str]:
    table, currency = appraisal.table, appraisal.scenario.config.market.currency_name
    if table.others.min() > 0:
        effects = [
            f"{abs(saving):,.0f} {currency} a year {'less' if saving > 0 else 'more'} under {short_name(str(design))}"
            if round(saving)
            else f"the same under {short_name(str(design))}"
            for design, saving in (table.others_saving / table.others).items()
        ]
        saving = (table.others_saving / table.others).to_numpy()
        if len(effects) > _MAX_LISTED:
            effects = [f"between {effects[saving.argmin()]}", effects[saving.argmax()]]
        yield f"Because of the adoption, a prosumer that adopts nothing pays on average {join_with_and(effects)}."
    for column, operator in (("operator_gain", "market operator"), ("network_gain", "network operator")):
        if (loss := -table[column].min()) > _NOTABLE_SHARE * table.yearly_saving.abs().max():
            design = short_name(str(table[column].idxmin()))
            yield f"The {operator} loses up to {loss:,.0f} {currency} a year by the adoption, under {design}."


def appraisal_notes(appraisal: AppraisalRecord) -> list[str]:
    """Return an appraisal's notes. Those that can change its conclusion come first."""
    scenario, runs = appraisal.scenario, appraisal.runs
    by_design = scenario.with_values({"sweep": {"design": scenario.config.sweep["design"]}})
    on_inputs = case_notes(by_design, runs[runs[PROGRESS_KEY] == runs[PROGRESS_KEY].max()])
    return warnings_first(
        [
            *_notes_on_period(appraisal),
            *_notes_on_runs(appraisal),
            *([*_notes_on_other_adopters(appraisal), *_notes_on_savings(appraisal)] if len(appraisal.table) else ()),
            *_notes_on_yield(appraisal),
            *_notes_on_prices(appraisal),
            *(note for note in on_inputs if note != UNUSED_INVESTMENT),
        ]
    )


def _notes_on_period(appraisal: AppraisalRecord) -> Iterator[str]:
    scenario, draws = appraisal.scenario, appraisal.runs.draw.nunique()
    if not _covers_whole_years(scenario):
        yield (
            f"The run covers {period_text(scenario)}, and its savings are scaled to a year of {HOURS_PER_YEAR:,} "
            "hours. Solar and batteries earn very unlike amounts in summer and in winter, so a payback from a short "
            "run can be far off. Run a whole year, with time.sample_days = 36 to keep it quick."
        )
    if draws > 1:
        yield Assumption(
            f"{draws:,} draws were run. Savings are means over them, and the intervals come from their spread."
        )


def _notes_on_runs(appraisal: AppraisalRecord) -> Iterator[str]:
    runs = appraisal.runs
    remedy = " With [relief], they would clear." * (not appraisal.scenario.options.has_relief)
    for design, share in appraisal.left_out.uncleared_designs.items():
        yield (
            f"{short_name(design)} is left out, as {share:.1%} of the days have a step without a clearing, with or "
            f"without the equipment.{remedy}"
        )
    if share := appraisal.left_out.share_of_days:
        yield (
            f"Under some design, {share:.1%} of the days have a step without a clearing. Those days "
            f"are left out for all. The others stand for the year, although they are likely the easier ones.{remedy}"
        )
    if len(insecure := runs.design[(runs.voltage_violations > 0) | (runs.overloads > 0)].unique()):
        yield f"Limits are broken under {join_with_and(map(short_name, insecure), 20)}, which the savings do not count."
    yield from notes_on_failed_runs(runs)
    if "inputs_digest" in runs and (runs.groupby(["draw", "design"]).inputs_digest.nunique() > 1).any():
        yield (
            "Your agents set other values with the equipment than without it. The savings include that, and put no "
            "value on load that agents gave up."
        )
    for note in notes_on_unrecovered_runs(runs):
        yield f"{note} A run with a surcharge cannot be set against one without."
    if (runs.paid_for_relief.astype(float) > 1e-6).any():
        yield (
            "Curtailed solar is paid for as if it had flowed, at the network operator's cost. That favours new solar, "
            'and gives a battery nothing for saving it. With relief.settle = "delivered", its owners bear the loss.'
        )


def _notes_on_other_adopters(appraisal: AppraisalRecord) -> Iterator[str]:
    kinds = set(zip(appraisal.groups.adopted, appraisal.groups.group, strict=True))
    if (BATTERY, BOTH) in kinds and any(adopted in (SOLAR, BOTH) for adopted, _ in kinds):
        yield (
            "A prosumer that adds a battery to existing solar is also affected by the others' new roofs. That effect "
            "can be larger than the battery's own saving. "
            'To appraise the batteries alone, set adoption.appraised = "battery".'
        )
    elif appraisal.table.adopters.iloc[0] > 1:
        yield Assumption(
            "Each adopter's saving is against a feeder with no adoption, so it includes the other adopters' effect."
        )
    if (BATTERY, BATTERY) in kinds and appraisal.scenario.config.battery.policy == SELF_CONSUMPTION:
        yield (
            "Under the policy self-consumption, a battery charges only from its owner's solar, so one without solar "
            'earns nothing. Set battery.policy = "bid" to let it trade.'
        )


def _notes_on_savings(appraisal: AppraisalRecord) -> Iterator[str]:
    """Yield notes on the parts of the savings that would not recur in cash."""
    scenario, prosumers = appraisal.first_draw, appraisal.prosumers
    totals = prosumers.groupby("design")[["yearly_saving", "yearly_bill_saving"]].mean() * len(scenario.prosumer_ids)
    unbilled, currency = (
        (totals.yearly_saving - totals.yearly_bill_saving).abs().max(),
        scenario.config.market.currency_name,
    )
    notable = _NOTABLE_SHARE * appraisal.table.yearly_saving.abs().mean() + _LEAST_AMOUNT
    if unbilled > notable:
        yield (
            f"Up to {unbilled:,.0f} {currency} a year of the savings are in no bill. They are the ledger's value of "
            "energy that is shed, missed, still due or stored. The column yearly_bill_saving leaves that out."
        )
    battery, adopted_kwh = scenario.config.battery, _appraised_battery_kwh(scenario)
    initial_kwh = adopted_kwh * battery.initial_soc * np.sqrt(battery.efficiency)
    (_, _, highest_buy), _ = scenario.tariff_ranges
    margin = highest_buy - battery.wear_per_kwh - scenario.unbilled_prices.stored
    windfall = initial_kwh * margin * HOURS_PER_YEAR / (scenario.steps * scenario.hours)
    if windfall > notable:
        yield (
            f"The adopted batteries start with {initial_kwh:,.4g} kWh to deliver, which count at the sell price but "
            f"can replace purchases. Scaled to a year, that can overstate the savings by up to {windfall:,.0f} "
            f"{currency}. Set battery.initial_soc = 0, or run longer."
        )


def _appraised_solar_kw(scenario: Scenario) -> Array:
    return scenario.adopted.solar_kw - scenario.at_progress(0).adopted.solar_kw


def _notes_on_yield(appraisal: AppraisalRecord) -> Iterator[str]:
    scenario, mean_output_kw, installed_kw = appraisal.scenario, 0.0, 0.0
    for draw in appraisal.runs.draw.unique().tolist():
        drawn = scenario.for_study_draw(draw)
        solar_kw, profile = _appraised_solar_kw(drawn), drawn.profiles.adopted_solar
        if profile is not None:
            mean_output_kw += (solar_kw * profile.factors.mean(axis=0)[profile.column]).sum()
            installed_kw += solar_kw.sum()
    if installed_kw:
        yearly_kwh = HOURS_PER_YEAR * mean_output_kw / installed_kw
        yield Assumption(
            f"The adopted solar yields {yearly_kwh:,.0f} kWh per kW and year, before any curtailment or noise."
        )


def _appraised_battery_kwh(scenario: Scenario) -> float:
    return float(scenario.adopted.battery_kwh.sum() - scenario.at_progress(0).adopted.battery_kwh.sum())


def _notes_on_prices(appraisal: AppraisalRecord) -> Iterator[str]:
    scenario, config = appraisal.first_draw, appraisal.scenario.config
    if not config.recovers_income:
        yield (
            "The network does not recover the income that it loses, so no network costs are shifted to the other "
            "prosumers. To see that shift, set fees.utility_per_kwh and fees.recover."
        )
    elif config.fees and not config.fees.recover_adoption:
        yield "The network recovers what it loses to sharing, but not what it loses to the adoption itself."
    if _appraised_battery_kwh(scenario):
        yield (
            "The savings are net of the batteries' wear. If that stands for using up their purchase price, the payback "
            "and the gain count that price twice."
            if config.battery.wear_per_kwh
            else "The batteries cycle for free, and always last their lifetime. See battery.wear_per_kwh."
        )
    prices, currency = config.investment or InvestmentConfig(), config.market.currency_name
    note = (
        f"{'The' if config.investment else 'The scenario has no [investment], so the'} assumed prices are "
        f"{prices.solar_per_kw:,g} {currency} per kW of solar for {prices.solar_years:g} years, and "
        f"{prices.battery_per_kwh:,g} per kWh of battery for {prices.battery_years:g} years, at a discount rate of "
        f"{100 * prices.discount_rate:g}%. Tariffs and yields stay the same in every year, and upkeep costs nothing."
    )
    yield Assumption(note) if config.investment else note
