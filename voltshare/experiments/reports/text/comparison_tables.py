"""The tables of a comparison: which design costs least, who pays, where the gain comes from, and who gains."""

import numpy as np
import pandas as pd

from voltshare.experiments.reports.labels import (
    BENCHMARK_NOUNS,
    MANY_DESIGNS,
    METRIC_LABELS,
    MISSING,
    comparison_money_unit,
    even_format,
    format_number,
    is_money,
    metric_label,
    short_name,
    surcharge_label,
)
from voltshare.experiments.reports.text.summary_tables import format_range, format_with_interval
from voltshare.experiments.reports.text.table_layout import CaptionedTable
from voltshare.experiments.results.comparison_record import ComparisonRecord, relative_tolerance

_MAIN_METRICS = (
    *("steps_cleared", "share_of_gain", "prosumer_cost", "operator_balance", "curtailed_kwh", "shed_kwh"),
    *("shortfall_kwh", "network_income", "v_max_pu", "voltage_violations", "overloads"),
    *("turned_down_kwh", "max_regret", "surcharge"),
)
# Not every comparison has these.
_OPTIONAL_COLUMNS = ("turned_down_kwh", "network_rent", "battery_wear_cost", "regret", "max_regret", "surcharge")
_TOTAL_COST_CAPTION = (
    "The total cost is what the feeder pays the retailer and for fuel and wear, plus the value of energy that is shed, "
    "missed, still due or taken from batteries. "
)
_BENCHMARK_CAPTIONS = {
    "planner": "The planner dispatches everything for the least cost, one step at a time. A design can exceed 100% of "
    "its gain over NS by breaking a limit, or if devices link the steps.",
    "hindsight": "The planner dispatches everything for the least cost, one step at a time. Hindsight knows the whole "
    "run, and no design that keeps the limits can cost less.",
}


def all_tables(comparison: ComparisonRecord) -> list[CaptionedTable]:
    """Return the tables of a comparison. Those that do not apply to it are empty."""
    unit = comparison_money_unit(comparison)
    winners = CaptionedTable(
        "winners",
        "How many prosumers gain?",
        _winners_table(comparison),
        f"The counts are of prosumers, and money is in {unit}. Where the market operator has a balance, one column "
        "counts again with that balance passed on to all prosumers in equal parts.",
    )
    metrics = CaptionedTable(
        "metrics",
        "Further metrics",
        _metrics_table(comparison),
        f"Money is in {unit}. comparison.csv has every metric.",
    )
    return [ranking_table(comparison), *_ledger_tables(comparison, unit), winners, metrics]


def ranking_table(comparison: ComparisonRecord) -> CaptionedTable:
    """Return the main table: each design's status, cost, share of the possible gain and use of the grid."""
    table, ranking, unit = table_with_sums(comparison), comparison.ranking_metric, comparison_money_unit(comparison)
    rows, lost_solar = table.to_dict("records"), curtailment_metric(comparison)
    money_format, voltage = _money_format(comparison), _critical_voltage(comparison)
    cells = {
        "Design": [*map(short_name, table.index)],
        "Status": [*table.status.str.replace("_", " ")],
        "Scheduled by": [*_schedulers(comparison)],
        metric_label(ranking, unit): [format_with_interval(row, ranking, money_format) for row in rows],
        f"Share of {BENCHMARK_NOUNS[comparison.benchmark]}'s gain": [
            format_number(share, ".1%") for share in table.share_of_gain
        ],
        METRIC_LABELS[lost_solar]: [format_number(kwh, ",.1f") for kwh in table[lost_solar]],
        METRIC_LABELS[voltage]: [format_number(v_pu, ".4f") for v_pu in table[voltage]],
    }
    if not table[lost_solar].max() > 0:
        del cells[METRIC_LABELS[lost_solar]]
    if set(cells["Scheduled by"]) == {MISSING}:
        del cells["Scheduled by"]
    return CaptionedTable("comparison", "The designs side by side", pd.DataFrame(cells), _ranking_caption(comparison))


def _ranking_caption(comparison: ComparisonRecord) -> str:
    caption = (
        "NS is no sharing, LS local sharing, GS global sharing, and GS-NVC global sharing without voltage limits. "
        f"Money is in {comparison_money_unit(comparison)}. "
        f"{_TOTAL_COST_CAPTION * comparison.has_ledger}{_BENCHMARK_CAPTIONS[comparison.benchmark]} "
        f"A difference of less than {100 * relative_tolerance(comparison.scenario):g}% may be due to the solver alone."
    )
    if f"{comparison.ranking_metric}_low" in comparison.table:
        caption += " Brackets hold 95% confidence intervals."
    if (compared := len(comparison.compared_steps)) < (steps := comparison.step_count):
        caption += f" The numbers cover only {compared:,} of {steps:,} steps, but the status is that of the whole run."
    return caption


def _schedulers(comparison: ComparisonRecord) -> pd.Series:
    """Return who schedules the devices in each row of the comparison's table."""
    by_design = {label: result.summary.get("scheduled_by") for label, result in comparison.results.items()}
    return pd.Series({label: by_design.get(label) or MISSING for label in comparison.table.index})


def _critical_voltage(comparison: ComparisonRecord) -> str:
    """Return `v_max_pu` or `v_min_pu`, whichever comes nearer to its limit under any design."""
    table, feeder = comparison.table, comparison.scenario.grid
    is_lower_nearer = table.v_min_pu.min() - feeder.v_min_pu.min() < feeder.v_max_pu.max() - table.v_max_pu.max()
    return "v_min_pu" if is_lower_nearer else "v_max_pu"


def _ledger_tables(comparison: ComparisonRecord, unit: str) -> list[CaptionedTable]:
    """Return the tables that need a ledger, which a comparison of an early release lacks."""
    if not comparison.has_ledger:
        return []
    return [
        CaptionedTable(
            "differences",
            "Differences in the total cost",
            _differences_table(comparison) if len(comparison.differences) else pd.DataFrame(),
            f"Amounts are in {unit}. All designs ran on the same days, so a difference is known better than a total.",
        ),
        CaptionedTable(
            "payments",
            "Who pays the total cost (a negative payment is income)",
            _payments_table(comparison),
            f"Amounts are in {unit}. The columns before the total cost add up to it, and a negative payment is income. "
            "The network operator pays for losses and balancing, less its fees. Nobody pays for unserved or carried "
            "energy.",
        ),
        CaptionedTable(
            "gains",
            "Where the gain over NS comes from",
            _gain_table(comparison),
            f"Amounts are in {unit}. The transfer is margin that the retailer loses on energy that never left the "
            "feeder. The physical saving comes from changes in the flows.",
        ),
        CaptionedTable(
            "groups",
            "Mean saving per prosumer against NS, by equipment",
            _groups_table(comparison),
            f"Each cell is a prosumer's mean saving against NS, in {unit}, before any cost of capital. A heading says "
            "how many prosumers have that equipment, and brackets count those that pay more than under NS.",
        ),
    ]


def _money_format(comparison: ComparisonRecord) -> str:
    return f",.{_decimals(comparison)}f"


def curtailment_metric(comparison: ComparisonRecord) -> str:
    """Return the metric for lost solar energy. It includes what owners turn down, if they do under any design."""
    return "unused_solar_kwh" if np.any(comparison.table.get("turned_down_kwh", 0) > 0) else "curtailed_kwh"


def table_with_sums(comparison: ComparisonRecord) -> pd.DataFrame:
    """Return the comparison's table, with the count of broken limits and the solar energy that is lost."""
    table = comparison.table
    turned_down_kwh = table.get("turned_down_kwh", 0 * table.curtailed_kwh)
    # A benchmark does not say what it turns down, and can turn down only solar that offers to.
    if not (comparison.scenario.config.market.solar_turns_down and turned_down_kwh.sum() > 0):
        turned_down_kwh = turned_down_kwh.fillna(0)
    return table.assign(
        broken=table.voltage_violations + table.overloads,
        unused_solar_kwh=table.curtailed_kwh + turned_down_kwh,
    )


def _decimals(comparison: ComparisonRecord) -> int:
    table = comparison.table
    turnover = table.turnover.max() if comparison.has_ledger else table[comparison.ranking_metric].abs().max()
    return 6 if turnover < 0.1 else 4 if turnover < 10 else 2


def _money_cells(comparison: ComparisonRecord, columns: dict[str, pd.Series]) -> pd.DataFrame:
    """Format amounts by design with the same decimals throughout, so that a reader can add them up."""
    cells = pd.DataFrame(columns).map(format_number, format_spec=_money_format(comparison))
    return cells.rename(index=short_name).rename_axis("Design").reset_index()


def _payments_table(comparison: ComparisonRecord) -> pd.DataFrame:
    table, has_wear = comparison.table, comparison.scenario.config.battery.wear_per_kwh > 0

    def unless_zero(columns: dict[str, pd.Series]) -> dict[str, pd.Series]:
        return {name: amounts for name, amounts in columns.items() if amounts.round(_decimals(comparison)).any()}

    columns = {
        "Prosumers": table.prosumer_cost,
        "Market operator": -table.operator_balance,
        "Network operator": -table.network_balance,
        **unless_zero({"Unserved": table.unserved_cost, "Carried": table.carried_cost}),
        "Total cost": table.total_cost,
        "Retailer gets": table.retailer_balance,
        **unless_zero({"Fuel and wear" if has_wear else "Fuel costs": table.fuel_cost}),
    }
    return _money_cells(comparison, columns)


def _gain_table(comparison: ComparisonRecord) -> pd.DataFrame:
    table = comparison.table.drop("ns")
    columns = {
        "Gain": table.physical_saving + table.transfer,
        "Physical saving": table.physical_saving,
        "Transfer from the retailer": table.transfer,
    }
    return _money_cells(comparison, columns)


def _groups_table(comparison: ComparisonRecord) -> pd.DataFrame:
    """Return the mean saving by design and equipment. It is empty if all prosumers have the same kind."""
    groups, cells = comparison.groups, dict[str, dict[str, str]]()
    for row in groups[groups.label != "ns"].itertuples() if groups.group.nunique() > 1 else ():
        saving = format_number(row.gain_per_prosumer, _money_format(comparison))
        column = cells.setdefault(f"{str(row.group).capitalize()}: {row.prosumers:,}", {})
        column[short_name(str(row.label))] = saving + f" ({row.worse_off:,} lose)" * bool(row.worse_off)
    return pd.DataFrame(cells).rename_axis("Design").reset_index()


def has_operator_balance(comparison: ComparisonRecord) -> pd.Series:
    """Return, by label, whether the market operator gains or loses more than the solver's tolerance could explain."""
    table = comparison.table
    return table.operator_balance.abs() > relative_tolerance(comparison.scenario) * table.turnover


def _winners_table(comparison: ComparisonRecord) -> pd.DataFrame:
    """Return, for each design, how many prosumers pay less and how many pay more than under NS and under LS."""
    counts = comparison.regions.groupby("label", sort=False).sum(numeric_only=True)
    by_design = comparison.prosumers.groupby("label", sort=False)
    shows_balance = comparison.has_ledger and has_operator_balance(comparison).any()
    rows = []
    for label in counts.index.drop("ns", errors="ignore"):
        row, count, prosumers = {"Design": short_name(label)}, counts.loc[label], by_design.get_group(label)
        for reference, column, suffix in (("NS", "gain", ""), ("LS", "gain_vs_ls", "_than_ls")):
            gains, better, worse = prosumers[column], count[f"better_off{suffix}"], count[f"worse_off{suffix}"]
            is_comparable = gains.notna().all() and label != reference.lower()
            largest_loss = max(-gains.min(), 10.0 ** -_decimals(comparison))  # so that it never reads "up to 0.00"
            cells = {
                f"Pay less than under {reference}": f"{better:,.0f} of {len(gains):,}",
                f"Pay more than under {reference}": f"{worse:,.0f}"
                + f", by up to {largest_loss:{_money_format(comparison)}}" * bool(worse),
            }
            if reference == "NS" and shows_balance:
                cells["After the operator's balance"] = (
                    f"{count.better_off_after_balance:,.0f} less, {count.worse_off_after_balance:,.0f} more"
                )
            row |= cells if is_comparable else dict.fromkeys(cells, MISSING)
        rows.append(row)
    return pd.DataFrame(rows)


def _metrics_table(comparison: ComparisonRecord) -> pd.DataFrame:
    """Return the metrics of all designs, with a column for each. With many designs, each gets a shorter row instead."""
    table = comparison.table.reindex(columns=comparison.table.columns.union(_OPTIONAL_COLUMNS))
    has_few_designs, rows = len(comparison.results) < MANY_DESIGNS, {"Status": table.status}
    if ((schedulers := _schedulers(comparison)) != MISSING).any():
        rows["Scheduled by"] = schedulers
    for label, column, format_spec in _metrics_that_apply(comparison, table):
        if has_few_designs or column in (comparison.ranking_metric, *_MAIN_METRICS):
            rows |= _metric_cells(comparison, label, table[column], format_spec)
    by_design = pd.DataFrame(rows).rename(index=short_name)
    return (
        by_design.T.rename_axis(index="Metric", columns=None) if has_few_designs else by_design.rename_axis("Design")
    ).reset_index()


def _metrics_that_apply(comparison: ComparisonRecord, table: pd.DataFrame) -> list[tuple[str, str, str | None]]:
    """Return the label, the column and any fixed format of each metric that says something about this comparison."""
    scenario, ranking, step_count = comparison.scenario, comparison.ranking_metric, comparison.step_count
    unit = comparison_money_unit(comparison)
    has_relief = any(result.scenario.options.has_relief for result in comparison.results.values())
    metrics = (
        ("Steps cleared", "steps_cleared", ",.0f", (table.steps_cleared < step_count).any() and step_count > 1),
        (metric_label(ranking, unit), ranking, None, True),
        (f"Share of {BENCHMARK_NOUNS[comparison.benchmark]}'s gain", "share_of_gain", ".1%", True),
        ("Prosumers' cost", "prosumer_cost", None, True),
        ("Paid for relief", "paid_for_relief", ",.2f", table.paid_for_relief.any()),
        ("Of which battery wear", "battery_wear_cost", None, table.battery_wear_cost.any()),
        ("Of which network fees", "network_fees", None, table.network_fees.any()),
        ("Of which peak fees", "peak_fees", None, table.peak_fees.any()),
        ("Network's income", "network_income", None, table.network_income.any()),
        ("Of which network charges", "network_rent", None, table.network_rent.any()),
        (surcharge_label(scenario), "surcharge", ",.4g", "surcharge" in comparison.table),
        ("Operator balance", "operator_balance", ",.2f", True),
        ("Regret of all prosumers", "regret", ",.3f", "regret" in comparison.table),
        ("Largest regret", "max_regret", ",.3f", "regret" in comparison.table),
        ("Resource cost", "resource_cost", None, True),
        ("Social cost", "social_cost", None, comparison.has_ledger),
        ("Self-sufficiency", "self_sufficiency", ".1%", True),
        ("Curtailed (kWh)", "curtailed_kwh", ",.2f", has_relief),
        ("Turned down (kWh)", "turned_down_kwh", ",.2f", table.turned_down_kwh.any()),
        ("Unevenness of curtailment (Gini)", "curtailment_gini", ".2f", table.curtailment_gini.notna().any()),
        ("Dimmed (kWh)", "dimmed_kwh", ",.2f", table.dimmed_kwh.any()),
        ("Shed (kWh)", "shed_kwh", ",.2f", has_relief),
        ("Missed deadlines (kWh)", "shortfall_kwh", ",.2f", scenario.charging_windows is not None),
        ("Still due at the end (kWh)", "due_kwh", ",.2f", table.due_kwh.any()),
        (
            "Left in batteries (kWh)",
            "stored_kwh",
            ",.1f",
            table.stored_kwh.notna().any() and bool(scenario.community.batteries),
        ),
        ("Mean loss (kW)" if scenario.steps > 1 else "Loss (kW)", "loss_kw", None, True),
        ("Lowest voltage (p.u.)", "v_min_pu", ".4f", True),
        ("Highest voltage (p.u.)", "v_max_pu", ".4f", True),
        ("Lowest, if balanced", "balanced_v_min_pu", ".4f", "balanced_v_min_pu" in table),
        ("Highest, if balanced", "balanced_v_max_pu", ".4f", "balanced_v_max_pu" in table),
        ("Highest unbalance (%)", "max_unbalance_percent", ".2f", "max_unbalance_percent" in table),
        ("Highest loading (%)", "max_loading_percent", ".1f", table.max_loading_percent.notna().any()),
        ("Voltage violations", "voltage_violations", ".0f", True),
        ("Overloads", "overloads", ".0f", True),
    )
    return [(label, column, format_spec) for label, column, format_spec, applies in metrics if applies]


def _metric_cells(
    comparison: ComparisonRecord, label: str, values: pd.Series, format_spec: str | None
) -> dict[str, pd.Series]:
    """Return a metric's text for each design under its label, followed by its confidence interval if it shows one."""
    column = str(values.name)
    # Costs that other tables add up must read the same everywhere.
    if format_spec is None and column not in ("total_cost", "prosumer_cost"):
        values = _merge_near_equal(values, relative_tolerance(comparison.scenario))
    format_spec = format_spec or (_money_format(comparison) if is_money(column) else even_format(values))
    cells = {label: pd.Series([format_number(value, format_spec) for value in values.round(9)], values.index)}
    if column in ("total_cost", "curtailed_kwh") and f"{column}_low" in comparison.table:
        cells[f"{METRIC_LABELS[column]}, 95% interval"] = _interval_cells(comparison.table, column, format_spec)
    return cells


def _interval_cells(table: pd.DataFrame, column: str, format_spec: str | None) -> pd.Series:
    """Return the confidence interval of a column as text, for each design."""
    ends = zip(table[f"{column}_low"], table[f"{column}_high"], strict=True)
    return pd.Series([format_range(low, high, format_spec) for low, high in ends], table.index)


def _differences_table(comparison: ComparisonRecord) -> pd.DataFrame:
    """Return the differences in the total cost on sampled days: between all designs, or with many, from NS and GS."""
    rows = comparison.differences[comparison.differences.metric == "total_cost"]
    if len(comparison.results) >= MANY_DESIGNS:
        rows = rows[rows["first"].isin(["ns", "gs"]) | (rows["second"] == "gs")]
    return pd.DataFrame(
        {
            "Difference": f"{short_name(row['second'])} minus {short_name(row['first'])}",
            "Total cost, with its 95% interval": format_with_interval(row, "mean", ",.2f"),
        }
        for row in rows.to_dict("records")
    )


def _merge_near_equal(values: pd.Series, tolerance: float) -> pd.Series:
    """Replace each value by the first one within the solver's relative tolerance of it, so that ties look equal."""
    return values.map(
        lambda value: next((other for other in values if abs(other - value) <= tolerance * abs(value)), value)
    )


def regions_table(comparison: ComparisonRecord) -> CaptionedTable:
    """Return the mean saving per prosumer against NS, by region and design."""
    regions = comparison.regions[comparison.regions.label != "ns"]
    regions = regions.assign(gain_per_prosumer=regions.gain_per_prosumer * (regions.better_off + regions.worse_off > 0))
    gains = regions.pivot(index="region", columns="label", values="gain_per_prosumer")[regions.label.unique()]
    cells = gains.map(format_number, format_spec=even_format(gains.to_numpy().ravel())).rename(columns=short_name)
    if len(comparison.results) >= MANY_DESIGNS > len(cells):
        table = cells.T.rename_axis(index="Design", columns=None).reset_index()
    else:
        table = cells.rename_axis(index="Region", columns=None).reset_index()
    caption = f"Each cell is a prosumer's mean saving against NS, in {comparison_money_unit(comparison)}."
    return CaptionedTable("", "Who gains, by region", table, caption)
