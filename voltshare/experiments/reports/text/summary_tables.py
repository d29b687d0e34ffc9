"""The summary tables of runs, grids and comparisons, formatted as text for the terminal, HTML and LaTeX."""

from typing import Any

import pandas as pd

from voltshare.experiments.reports.labels import (
    BENCHMARK_NOUNS,
    MANY_DESIGNS,
    METRIC_LABELS,
    MISSING,
    comparison_money_unit,
    design_name,
    format_number,
    metric_label,
    run_money_unit,
    short_name,
    surcharge_label,
)
from voltshare.experiments.results.comparison_record import ComparisonRecord, relative_tolerance
from voltshare.experiments.results.run_record import RunRecord
from voltshare.market.settlement.ledger import BILL_ITEMS

_RELIEF_METRICS = ("curtailed_kwh", "shed_kwh", "waste_kw")
_HIDDEN_IF_ZERO = (
    *("dimmed_kwh", "paid_for_relief", "shortfall_kwh", "due_kwh"),
    *("network_fees", "network_income", "unserved_cost", "carried_cost", "turned_down_kwh", "network_rent"),
    "battery_wear_cost",
)
_BALANCED_TEMPLATE = "{balanced_v_min_pu} to {balanced_v_max_pu} p.u., and a loss of {balanced_loss_kw} kW"
_MAIN_METRICS = (
    *("steps_cleared", "share_of_gain", "prosumer_cost", "operator_balance", "curtailed_kwh", "shed_kwh"),
    *("shortfall_kwh", "network_income", "v_max_pu", "voltage_violations", "overloads"),
    *("turned_down_kwh", "max_regret", "surcharge"),
)
# Not every comparison has these.
_OPTIONAL_COLUMNS = ("turned_down_kwh", "network_rent", "battery_wear_cost", "regret", "max_regret", "surcharge")
_BILL_LINES = {
    "offers_cost": "Own generation",
    "battery_wear_cost": "Battery wear",
    "bought_cost": "Energy bought",
    "sold_income": "Energy sold",
    "day_ahead_income": "Sharing, day-ahead",
    "sharing_income": "Sharing",
    "period_adjustment": "Period's adjustment",
    "shared_fees": "Fee on sharing",
    "peak_fees": "Peaks",
    "meter_fees": "Surcharge per meter",
    "network_rent": "Network charges",
    "rebate": "Rebate",
    "cost": "Total",
}
_THREE_PHASE_LABELS = {"Voltage": "Voltage, over all phases", "pandapower check": "pandapower check, balanced"}


def _format_range(low: Any, high: Any, format_spec: str | None = None) -> str:
    return (
        MISSING
        if pd.isna(low) and pd.isna(high)
        else f"{format_number(low, format_spec)} to {format_number(high, format_spec)}"
    )


def format_with_interval(row: Any, name: str, format_spec: str | None = None) -> str:
    """Format the value `name` of a row, with its confidence interval in brackets if it has one."""
    interval = _format_range(row.get(f"{name}_low"), row.get(f"{name}_high"), format_spec)
    return format_number(row[name], format_spec) + ("" if interval == MISSING else f" ({interval})")


def _setting_rows(result: RunRecord) -> dict[str, str]:
    """Return the rows of a run's summary that say what was run."""
    summary, scenario = result.summary, result.scenario
    rows = {"Status": summary["status"], "Design": design_name(summary["design"]), "Size": scenario.size_text}
    if scenario.design.sets_prices:
        rows["Design"] += f", by {summary['method']}"
    if summary["draw"] is not None:
        rows["Draw"] = str(summary["draw"])
    if scenario.has_schedule:
        rows["Scheduled by"] = scenario.scheduler.value
    if scenario.uses_outlook:
        rows["Outlook"] = scenario.config.outlook_method
    if sample := scenario.day_sample:
        rows["Sample"] = f"{len(sample.days):,} of {sample.day_count:,} days; totals are estimates, with 95% intervals"
    if summary["steps"] > 1:
        rows["Steps"] = (
            f"{summary['steps_cleared']} of {summary['steps']} cleared, {60 * scenario.hours:g} minutes each"
        )
    return rows


def run_summary_table(result: RunRecord) -> pd.DataFrame:
    """Return a run's summary as names and values. Waste is the loss plus the weighted relief."""
    summary, scenario = result.summary, result.scenario
    is_series, solver = summary["steps"] > 1, summary["solver"]
    rows = _setting_rows(result)
    money = run_money_unit(result)
    for label, key, template in (
        ("Mean loss" if is_series else "Loss", "loss_kw", "{loss_kw} kW"),
        ("Curtailed", "curtailed_kwh", "{curtailed_kwh} kWh of {solar_kwh}"),
        ("Turned down", "turned_down_kwh", "{turned_down_kwh} kWh of solar, by its owners"),
        ("Dimmed", "dimmed_kwh", "{dimmed_kwh} kWh of devices' power"),
        ("Shed", "shed_kwh", "{shed_kwh} kWh of {consumed_kwh}"),
        ("Mean waste" if is_series else "Waste", "waste_kw", "{waste_kw} kW"),
        ("Lower bound", "lower_bound_kw", "{lower_bound_kw} kW, gap {gap}"),
        ("Voltage", "v_min_pu", "{v_min_pu} to {v_max_pu} p.u."),
        ("Highest unbalance", "max_unbalance_percent", "{max_unbalance_percent}%"),
        ("If it were balanced", "balanced_v_min_pu", _BALANCED_TEMPLATE),
        ("Highest loading", "max_loading_percent", "{max_loading_percent}%"),
        ("Total cost", "total_cost", "{total_cost} {money}"),
        ("Prosumers' cost", "prosumer_cost", "{prosumer_cost} {money}"),
        ("Paid for relief", "paid_for_relief", "{paid_for_relief} {money}, for energy that never flowed"),
        ("Of which battery wear", "battery_wear_cost", "{battery_wear_cost} {money}"),
        ("Of which network fees", "network_fees", "{network_fees} {money}, of which {peak_fees} for peaks"),
        ("Operator balance", "operator_balance", "{operator_balance} {money}"),
        ("Network's income", "network_income", "{network_income} {money}"),
        ("Of which network charges", "network_rent", "{network_rent} {money}"),
        ("Network's balance", "network_balance", "{network_balance} {money}, after losses and balancing"),
        ("Unserved energy", "unserved_cost", "{unserved_cost} {money}"),
        ("Carried energy", "carried_cost", "{carried_cost} {money}"),
        ("Resource cost", "resource_cost", "{resource_cost} {money}"),
        ("Social cost", "social_cost", "{social_cost} {money}"),
        ("Lower bound on social cost", "lower_bound_cost", "{lower_bound_cost}"),
        ("Self-sufficiency", "self_sufficiency", "{self_sufficiency}"),
        ("Missed deadlines", "shortfall_kwh", "{shortfall_kwh} kWh"),
        ("Still due at the end", "due_kwh", "{due_kwh} kWh"),
        ("pandapower check", "voltage_mismatch_pu", "differs by {voltage_mismatch_pu} p.u. and {loss_mismatch_kw} kW"),
        ("Cone gap", "cone_gap", "{cone_gap}"),
        ("Equilibrium check", "equilibrium_error_kw", "differs by {equilibrium_error_kw} kW"),
    ):
        if _is_shown(key, summary.get(key), scenario.options.has_relief):
            format_specs = {
                **dict.fromkeys(("v_min_pu", "v_max_pu", "balanced_v_min_pu", "balanced_v_max_pu"), ".4f"),
                "max_unbalance_percent": ".2f",
                "max_loading_percent": ".1f",
                "self_sufficiency": ".1%",
                "operator_balance": ",.2f",
            }
            scientific_suffixes = ("gap", "_mismatch_pu", "_mismatch_kw", "_error_kw")
            fields = {
                name: format_number(value, ".1e" if name.endswith(scientific_suffixes) else format_specs.get(name))
                for name, value in summary.items()
                if f"{{{name}}}" in template
            }
            if f"{key}_low" in summary:
                fields[key] = format_with_interval(summary, key, format_specs.get(key))
            rows[label] = template.format(**fields, money=money)
    if "max_unbalance_percent" in summary:
        rows = {_THREE_PHASE_LABELS.get(label, label): cell for label, cell in rows.items()}
    if summary["imbalance_kw"] or (scenario.clears_on_forecast and summary["imbalance_kw"] is not None):
        rows["Sharing imbalance"] = f"{format_number(summary['imbalance_kw'])} kW"
    if "rounds" in solver:
        rows["Exchange"] = f"{solver['rounds']:,} rounds, {solver['messages']:,} messages"
    rows["Clearing time"] = f"{summary['timings']['clear_s']:.3f} s"
    return _two_column_table(rows)


def _is_shown(key: str, value: Any, has_relief: bool) -> bool:
    if key in _HIDDEN_IF_ZERO:
        return bool(value) and abs(value) > 1e-9
    return value is not None and (has_relief or key not in _RELIEF_METRICS)


def _two_column_table(rows: dict[str, str]) -> pd.DataFrame:
    return pd.DataFrame({"Item": list(rows), "Value": list(rows.values())})


def grid_summary_table(base: dict[str, Any]) -> pd.DataFrame:
    """Return the summary of a grid's base-case power flow, as names and values."""
    mismatch = (
        f"differs by {format_number(base['voltage_mismatch_pu'], '.1e')} p.u. "
        f"and {format_number(base['loss_mismatch_kw'], '.1e')} kW"
    )
    loading = base["max_loading_percent"]
    rows = {
        "Size": f"{base['buses']:,} buses, {base['branches']:,} branches",
        "Slack buses": ", ".join(base["slack_buses"]),
        "Load": f"{format_number(base['load_kw'])} kW",
        "Generation": f"{format_number(base['generation_kw'])} kW",
        "Loss": f"{format_number(base['loss_kw'], ',.3f')} kW",
        "Voltage": f"{_format_range(base['v_min_pu'], base['v_max_pu'], '.5f')} p.u.",
        "Highest loading": "no ratings" if loading is None else f"{loading:.1f}%",
        "pandapower check": "did not converge" if base["loss_mismatch_kw"] is None else mismatch,
    }
    if "max_unbalance_percent" not in base:
        return _two_column_table(rows)
    rows = {_THREE_PHASE_LABELS.get(label, label): text for label, text in rows.items()}
    if base["opendss_mismatch_pu"] is not None:
        rows["OpenDSS check"] = f"differs by {base['opendss_mismatch_pu']:.1e} p.u."
    rows["Highest unbalance"] = f"{format_number(base['max_unbalance_percent'], '.2f')}%"
    rows["If it were balanced"] = _BALANCED_TEMPLATE.format(
        balanced_v_min_pu=format_number(base["balanced_v_min_pu"], ".5f"),
        balanced_v_max_pu=format_number(base["balanced_v_max_pu"], ".5f"),
        balanced_loss_kw=format_number(base["balanced_loss_kw"], ",.3f"),
    )
    return _two_column_table(rows)


def comparison_table(comparison: ComparisonRecord) -> pd.DataFrame:
    """Return the metrics of all designs, with a column for each. With many designs, each gets a shorter row instead."""
    scenario, ranking = comparison.scenario, comparison.ranking_metric
    table = comparison.table.reindex(columns=comparison.table.columns.union(_OPTIONAL_COLUMNS))
    has_few_designs, step_count = len(comparison.results) < MANY_DESIGNS, len(comparison.results["ns"].steps)
    rows, unit = {"Status": table.status}, comparison_money_unit(comparison)
    schedulers = pd.Series({label: result.summary.get("scheduled_by") for label, result in comparison.results.items()})
    if schedulers.notna().any():
        rows["Scheduled by"] = schedulers.reindex(table.index).fillna(MISSING)
    has_relief = any(result.scenario.options.has_relief for result in comparison.results.values())
    for label, column, format_spec, is_shown in (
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
    ):
        if is_shown and (has_few_designs or column in (ranking, *_MAIN_METRICS)):
            # Costs that other tables add up must read the same everywhere.
            is_exact = format_spec is not None or column in ("total_cost", "prosumer_cost")
            values = table[column] if is_exact else _merge_near_equal(table[column], relative_tolerance(scenario))
            rows[label] = pd.Series([format_number(value, format_spec) for value in values.round(9)], table.index)
            if column in ("total_cost", "curtailed_kwh") and f"{column}_low" in table:
                rows[f"{METRIC_LABELS[column]}, 95% interval"] = _interval_cells(table, column, format_spec)
    by_design = pd.DataFrame(rows).rename(index=short_name)
    return (
        by_design.T.rename_axis(index="Metric", columns=None) if has_few_designs else by_design.rename_axis("Design")
    ).reset_index()


def _interval_cells(table: pd.DataFrame, column: str, format_spec: str | None) -> pd.Series:
    """Return the confidence interval of a column as text, for each design."""
    ends = zip(table[f"{column}_low"], table[f"{column}_high"], strict=True)
    return pd.Series([_format_range(low, high, format_spec) for low, high in ends], table.index)


def sampled_differences_table(comparison: ComparisonRecord) -> pd.DataFrame:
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


def regions_table(comparison: ComparisonRecord) -> pd.DataFrame:
    """Return the mean saving per prosumer against NS, by region and design."""
    regions = comparison.regions[comparison.regions.label != "ns"]
    regions = regions.assign(gain_per_prosumer=regions.gain_per_prosumer * (regions.better_off + regions.worse_off > 0))
    gains = regions.pivot(index="region", columns="label", values="gain_per_prosumer")[regions.label.unique()]
    cells = gains.round(9).map(lambda gain: format_number(gain, ".4g")).rename(columns=short_name)
    if len(comparison.results) >= MANY_DESIGNS > len(cells):
        return cells.T.rename_axis(index="Design", columns=None).reset_index()
    return cells.rename_axis(index="Region", columns=None).reset_index()


def bills_table(bills: pd.DataFrame) -> pd.DataFrame:
    """Return each design's bill items, summed over prosumers. Income is negative. `label` gives each row's design."""
    totals = bills.groupby("label", sort=False).sum(numeric_only=True)
    signs = {name: sign for name, sign in (BILL_ITEMS | {"cost": 1}).items() if name in totals}
    cells = (totals[list(signs)] * pd.Series(signs) + 0.0).round(9).map(lambda amount: format_number(amount, ",.2f"))
    return cells.rename(index=short_name, columns=_BILL_LINES).rename_axis("Design").reset_index()


def binding_limits_table(result: RunRecord) -> pd.DataFrame:
    """Return each set of binding limits, with the number of steps in which it binds."""
    counts = result.steps.get("binding", pd.Series([""])).value_counts().drop("", errors="ignore")
    return pd.DataFrame({"Limits that bind": counts.index, "Steps": counts.to_numpy()})
