"""Notes that explain a comparison: why global sharing (GS) costs more than expected, and what is not like for like."""

from collections.abc import Collection, Iterator

import numpy as np
import pandas as pd

from voltshare.experiments.reports.labels import (
    BENCHMARK_NOUNS,
    comparison_money_unit,
    format_number,
    price_unit,
    short_name,
)
from voltshare.experiments.results.comparison_record import (
    BENCHMARKS,
    HINDSIGHT,
    PLANNER,
    ComparisonRecord,
    relative_tolerance,
)
from voltshare.experiments.results.sample_estimates import step_weights
from voltshare.market.designs.catalogue import BUILT_IN_DESIGNS
from voltshare.market.designs.design import Design
from voltshare.notes import Assumption
from voltshare.pipeline.step_inputs import PROSUMER_INPUTS, SLACK_INPUT, TARIFF_INPUTS
from voltshare.scenarios.scenario import Scenario

_LOW_GAIN_SHARE = 0.5  # GS gets a note if it reaches less than this share of the benchmark's gain
_TOLERANCE_KWH = 1e-2
_DUE_ADVICE = "That mean price is an estimate, and can decide the ranking. End the run when no window is open"


def notes_on_gs_cost(comparison: ComparisonRecord) -> Iterator[str]:
    """Yield notes on why GS gains little, and on why it costs more than a simpler design.

    A simpler design is one whose operator sets no prices. The cheapest is named, and a secure one is preferred.
    """
    table, scenario, gs = comparison.table, comparison.scenario, comparison.table.loc["gs"]
    ns_cost, benchmark_cost = table.total_cost["ns"], table.total_cost[comparison.benchmark]
    if gs.share_of_gain < _LOW_GAIN_SHARE and ns_cost - benchmark_cost > 0.01 * abs(ns_cost):
        name = BENCHMARK_NOUNS[comparison.benchmark]
        costs = f"its total cost is {format_number(gs.total_cost)} against {format_number(benchmark_cost)}"
        yield f"GS falls far short of {name}: {costs}. {_explain_low_gain(comparison)}"
    simpler = table.loc[[label for label, run in comparison.results.items() if not run.scenario.design.sets_prices]]
    tolerance = relative_tolerance(scenario) * np.fmax(abs(gs.total_cost), abs(ns_cost - benchmark_cost))
    cheaper = simpler[simpler.total_cost < gs.total_cost - tolerance]
    if len(cheaper):
        label = (
            cheaper.assign(is_insecure=cheaper.status != "solved").sort_values(["is_insecure", "total_cost"]).index[0]
        )
        excess, unit = gs.total_cost - table.total_cost[label], comparison_money_unit(comparison)
        yield (
            f"GS costs {format_number(excess)} {unit} more than {short_name(label)}, "
            f"{_explain_excess_cost(comparison, label)}."
        )


def _unshared_kwh(comparison: ComparisonRecord, label: str) -> float:
    """Return the energy that was sold to the utility while other prosumers bought from it in the same step."""
    steps = comparison.results[label].steps.iloc[comparison.compared_steps]
    return float(np.minimum(steps.bought_kwh, steps.sold_kwh) @ step_weights(steps))


def _explain_low_gain(comparison: ComparisonRecord) -> str:
    cost, scenario = comparison.table.total_cost, comparison.scenario
    if comparison.has_custom_agents:
        return "Your own agents may be the cause. A comparison without them would tell."
    if scenario.fee_crosses_tariffs:
        return "The network's part of the buy price may be the cause; see the note on it."
    if comparison.table.network_fees["gs"] or comparison.results["gs"].scenario.shared_fee:
        return "Prosumers respond to fees, but the benchmark ignores them. A run without fees would show their effect."
    if cause := _without_central_plan(comparison):
        return f"That is most likely {cause}."
    due_kwh, (lowest, _, highest) = comparison.table.due_kwh, scenario.tariff_ranges[0]
    largest_error = abs(due_kwh["gs"] - due_kwh[comparison.benchmark]) * (highest - lowest)
    if largest_error > cost["gs"] - cost[comparison.benchmark]:
        return "The cause may be the energy that is still due at the end, whose price is only an estimate."
    if cost["planner"] - cost[comparison.benchmark] > cost["gs"] - cost["planner"]:
        return f"The planner falls short too, so prices are not the cause. {_explain_planner_gap(scenario)}"
    if scenario.options.objective == "loss":
        return 'The loss objective ignores cost; try market.objective = "cost".'
    return "Prices between the sell and buy price cannot induce every dispatch that a planner can choose."


def _without_central_plan(comparison: ComparisonRecord) -> str:
    """Return a clause on what the schedule under GS does not know, or an empty string if the operator makes it."""
    clauses = {
        "community": "because its devices are scheduled without the feeder's limits",
        "household": "because each household schedules alone, on prices that the others' schedules then change",
    }
    return clauses.get(comparison.results["gs"].summary["scheduled_by"], "")


def _explain_planner_gap(scenario: Scenario) -> str:
    config = scenario.config
    causes = {
        'batteries follow a rule, where battery.policy could be "bid"': scenario.community.batteries
        and config.battery.policy != "bid",
        'loads do not wait, where waiting_loads.policy could be "bid"': config.waiting_loads
        and config.waiting_loads.policy != "bid",
        "devices are scheduled on an [outlook] with errors": scenario.has_outlook_errors,
        "the network's part of the buy price counts as a cost": scenario.fees and scenario.fees.utility.is_charged,
        "solar is curtailed pro rata, and not where that helps most": scenario.options.curtailment == "pro-rata",
    }
    if applicable := [cause for cause, applies in causes.items() if applies]:
        return f"Unlike in hindsight, {', and '.join(applicable)}."
    return (
        "Either the devices' schedule is suboptimal, or the bound is loose. "
        "docs/concepts/benchmarks.md says when it is."
    )


def _explain_excess_cost(comparison: ComparisonRecord, label: str) -> str:
    """Return a clause on why GS costs more than this design: the first cause that the results and scenario support."""
    scenario, gs, alternative = comparison.scenario, comparison.table.loc["gs"], comparison.table.loc[label]
    excess = gs.drop(["design", "method", "status"]) - alternative.drop(["design", "method", "status"])
    if alternative.voltage_violations or alternative.overloads:
        return "which breaks limits that GS pays to keep"
    if comparison.has_custom_agents:
        return "perhaps because of your own agents; a comparison without them would tell"
    if cause := _without_central_plan(comparison):
        return f"most likely {cause}"
    if cause := _cause_in_ledger(excess, has_relief=bool(gs.dimmed_kwh + gs.curtailed_kwh + gs.shed_kwh)):
        return cause
    if comparison.results["gs"].scenario.shared_fee:
        return "perhaps because of the fee on shared energy; a run without it would tell"
    unshared_kwh = _unshared_kwh(comparison, "gs") - _unshared_kwh(comparison, label)
    spread = float(np.mean(scenario.profiles.buy_price - scenario.profiles.sell_price))
    if (
        not comparison.results[label].scenario.design.trading.bids_curves
        and unshared_kwh * spread > excess.total_cost / 2
    ):
        return (
            f"because its prosumers know that their trades move the price, and so leave {unshared_kwh:,.4g} kWh more "
            "unshared; a smaller elasticity narrows that"
        )
    return _cause_in_settings(scenario, gs.gap)


def _cause_in_ledger(excess: pd.Series, has_relief: bool) -> str:
    """Return a clause on an item that explains most of GS's excess cost, if any does. `excess` is GS less the other."""
    half = excess.total_cost / 2
    if excess.unserved_cost > half:
        return (
            f"because it leaves {excess.shed_kwh + excess.shortfall_kwh:,.4g} kWh more load shed or missed at "
            "deadlines, which the total cost weighs heavily"
        )
    if excess.social_cost > half:  # the remaining causes are those that the social cost does not count
        return ""
    if excess.carried_cost > half:
        return "because it ends the run with less energy stored, or more still due"
    if excess.network_fees - excess.network_income > half:
        return "because it avoids the whole buy price, though the network's part of it is no cost to the feeder"
    if has_relief:
        return "because relief cancels shared trades after the prices are set, and the retailer takes them over"
    return ""


def _cause_in_settings(scenario: Scenario, gap: float) -> str:
    if scenario.options.objective == "loss":
        displaced = (
            "devices off their schedule"
            if scenario.has_scheduled_devices
            else "generators away from the cheapest dispatch"
        )
        return (
            f"because it sets prices for the least loss and relief in each step, whatever that costs, and so moves "
            f'{displaced}; market.objective = "cost" weighs both'
        )
    if scenario.clears_on_forecast:
        return "because it fixes its prices on a forecast, and the actual values differ"
    if scenario.has_outlook_errors and scenario.is_drawn:
        return "perhaps because its devices do not know the draw in advance; a run without one would tell"
    if scenario.has_outlook_errors:
        return 'perhaps because its devices are scheduled on a wrong forecast; outlook.method = "perfect" would tell'
    if scenario.grid.network.circuit:
        return "most likely because its prices are set on the balanced model, which ignores the individual phases"
    if scenario.community.batteries or scenario.charging_windows:
        return (
            "most likely because it clears one step at a time, from bids that only estimate what energy is worth later"
        )
    return (
        f"because its search stopped at a gap of {format_number(gap, '.1e')}, "
        "or because its objective overprices relief"
    )


def notes_on_agents(inputs_set: Collection[str], inputs_differ: bool, has_benchmark: bool) -> Iterator[str]:
    """Yield notes on what it means for a comparison or a study that a user's agents have set these inputs."""
    if inputs_differ:
        names = sorted({*inputs_set} & {*PROSUMER_INPUTS, *TARIFF_INPUTS, SLACK_INPUT})
        yield (
            f"The designs did not get the same inputs, as your agents set {' or '.join(names)} differently under them. "
            "The differences in cost include that, and put no value on load that agents gave up."
            + " The planner gets the values that they set under NS."
            * has_benchmark
        )
    if has_benchmark and {*inputs_set} & {*TARIFF_INPUTS}:
        yield (
            "Your agents set tariffs. A share of the gain may be too low, or above 100%, if those differ by market, if "
            "a buy price less the network's part falls below a sell price, or if energy is stored or still due at the "
            "end and they are unlike the scenario's, which value it."
        )


def notes_on_compared_steps(comparison: ComparisonRecord) -> Iterator[str]:
    """Yield notes on what it means that some steps are left out of the comparison, if any are."""
    scenario, compared = comparison.scenario, len(comparison.compared_steps)
    if compared == (count := comparison.step_count):
        return
    yield (
        f"Designs are compared on the {compared:,} of {count:,} steps that all of them cleared. The other "
        "steps are likely the hardest." + " With [relief], they would clear too." * (not scenario.options.has_relief)
    )
    if scenario.charging_windows or scenario.community.batteries:
        yield (
            "Missed deadlines, and energy that is still due or stored, refer to the whole run. The total cost covers "
            "only the compared steps, so it favours a design whose devices charge in the others."
        )
    if any(result.scenario.design.trading.settles_over_period for result in comparison.results.values()):
        yield "Under bill sharing over the period, the bills lack the adjustments of the steps that are left out."


def notes_on_unequal_terms(rows: pd.DataFrame, scenario: Scenario) -> Iterator[str]:
    """Yield notes on what only some designs get or pay for. `rows` is a comparison's table or a study's runs."""
    yield from _notes_on_payment_for_relief(rows)
    if rows.design.nunique() > 1:
        yield from _notes_on_reactive_power(rows, scenario)
    yield from _notes_on_tariffs(rows, scenario)
    if scenario.config.devices and rows.design.nunique() > 1:
        yield "The total cost puts no value on energy that your own devices have stored, or still need, at the end."


def _grid_codes(rows: pd.DataFrame) -> dict[str, Design]:
    """Return the grid codes among the rows' designs, by their short names."""
    designs = (design for design in BUILT_IN_DESIGNS.values() if design.name in set(rows.design))
    return {design.short_title: design for design in designs if not design.optimises_controls}


def _notes_on_payment_for_relief(rows: pd.DataFrame) -> Iterator[str]:
    if not rows.paid_for_relief.abs().max() > 0:
        return
    if _grid_codes(rows):
        yield (
            "Under a grid code nobody is paid for curtailed solar, but the other designs pay for it. The total cost "
            'is not affected. To compare bills, set relief.settle = "delivered".'
        )
    elif HINDSIGHT in set(rows.design):
        yield Assumption(
            "Hindsight's prosumers are billed for what is delivered, but the designs' for what was traded before "
            "relief. The total cost is not affected."
        )


def _notes_on_reactive_power(rows: pd.DataFrame, scenario: Scenario) -> Iterator[str]:
    if scenario.feeder.q_max_kvar.any() or scenario.feeder.q_min_kvar.any():
        return
    for name, code in _grid_codes(rows).items():
        if share := code.max_reactive_share(scenario.options):
            yield (
                f"Only {name} uses the inverters' reactive power. To give the operators of NS, LS, GS and the sharing "
                f"rules as much, set market.inverter_power_factor = {np.cos(np.arctan(share)):.3f}."
            )


def _notes_on_tariffs(rows: pd.DataFrame, scenario: Scenario) -> Iterator[str]:
    if rows.design.isin(BENCHMARKS).any() and scenario.has_unlike_tariffs:
        yield (
            "The markets differ in their tariffs, or in the network's part of them. A benchmark may trade energy at "
            "another market's price, and designs are balanced at the mean price. A share of the gain may therefore be "
            "too low, or above 100%."
        )
    if scenario.fee_crosses_tariffs:
        yield (
            "A buy price less the network's part is at times below a sell price. Sharing a kWh can then raise the "
            "total cost, though it lowers the bills, and hindsight may be only a loose bound."
        )


def notes_on_benchmark(comparison: ComparisonRecord) -> Iterator[str]:
    """Yield notes on the limits of the benchmark, which is hindsight or else the planner."""
    table = comparison.table
    if comparison.benchmark == HINDSIGHT:
        yield from _notes_on_hindsight(comparison)
    elif comparison.why_no_hindsight:
        yield (
            f"There is no bound from hindsight, as {comparison.why_no_hindsight}. Gains are measured against the "
            "planner, which optimises one step at a time, so a design may beat it."
        )
    elif comparison.scenario.grid.network.circuit:
        yield "On three phases the planner's dispatch is secure, but not proved the best. A design may beat it."
    if table.total_cost[["ns", comparison.benchmark]].notna().all() and table.share_of_gain.isna().all():
        yield Assumption(
            f"No share of gain is given, as {BENCHMARK_NOUNS[comparison.benchmark]} gains little or nothing over NS."
        )
    yield from _notes_on_unbilled_energy(comparison)


def _notes_on_unbilled_energy(comparison: ComparisonRecord) -> Iterator[str]:
    """Yield a note for each kind of unbilled energy in which the rows differ, with the price that it counts at."""
    table, prices = comparison.table.drop(PLANNER), comparison.scenario.unbilled_prices
    for kwh, what, price, remedy in (
        (table.shortfall_kwh, "miss their deadlines by", prices.missed, "waiting_loads.missed_per_kwh sets that price"),
        (table.due_kwh, "end the run still needing", prices.due, _DUE_ADVICE),
    ):
        if kwh.max() - kwh.min() > _TOLERANCE_KWH:
            yield (
                f"Waiting loads {what} {kwh.max():,.4g} kWh under {short_name(kwh.idxmax())}, and "
                f"{kwh.min():,.4g} kWh under {short_name(kwh.idxmin())}. No bill includes that energy, but the total "
                f"cost counts it at {price:.4g} {price_unit(comparison.scenario)}. {remedy}."
            )


def _notes_on_hindsight(comparison: ComparisonRecord) -> Iterator[str]:
    if comparison.scenario.grid.network.circuit:
        yield "On three phases, hindsight leaves out the grid's losses and limits. Shares of its gain are understated."
    if comparison.hindsight_is_myopic:
        yield (
            "This grid is so large that hindsight is solved in short subproblems. The bound is valid but loose, so the "
            "shares of its gain are understated."
        )
    designs = [result.scenario.design for result in comparison.results.values()]
    if not all(design.optimises_controls for design in designs):
        yield Assumption("Hindsight may also curtail and use reactive power as the grid codes do, to bound them too.")
    elif comparison.scenario.options.curtailment == "none" and any(design.trading.holds_auction for design in designs):
        yield Assumption(
            "A network charge can turn solar down. To bound that too, hindsight may curtail, though GS may not."
        )
