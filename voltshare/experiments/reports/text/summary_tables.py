"""The summary tables of runs and grids, formatted as text for the terminal, HTML and LaTeX."""

from typing import Any

import pandas as pd

from voltshare.experiments.reports.labels import (
    MISSING,
    design_name,
    even_format,
    format_number,
    run_money_unit,
    short_name,
)
from voltshare.experiments.reports.text.table_layout import CaptionedTable
from voltshare.experiments.results.run_record import RunRecord
from voltshare.market.settlement.ledger import BILL_ITEMS

_RELIEF_METRICS = ("curtailed_kwh", "shed_kwh", "waste_kw")
_HIDDEN_IF_ZERO = (
    *("dimmed_kwh", "paid_for_relief", "shortfall_kwh", "due_kwh"),
    *("network_fees", "network_income", "unserved_cost", "carried_cost", "turned_down_kwh", "network_rent"),
    "battery_wear_cost",
)
_BALANCED_TEMPLATE = "{balanced_v_min_pu} to {balanced_v_max_pu} p.u., and a loss of {balanced_loss_kw} kW"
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


def format_range(low: Any, high: Any, format_spec: str | None = None) -> str:
    """Format an interval, or a dash if it has neither end."""
    return (
        MISSING
        if pd.isna(low) and pd.isna(high)
        else f"{format_number(low, format_spec)} to {format_number(high, format_spec)}"
    )


def format_with_interval(row: Any, name: str, format_spec: str | None = None) -> str:
    """Format the value `name` of a row, with its confidence interval in brackets if it has one."""
    interval = format_range(row.get(f"{name}_low"), row.get(f"{name}_high"), format_spec)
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


def run_summary_table(result: RunRecord) -> CaptionedTable:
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
    return CaptionedTable("summary", "Result", _two_column_table(rows), label_columns=2)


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
        "Voltage": f"{format_range(base['v_min_pu'], base['v_max_pu'], '.5f')} p.u.",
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


def bills_table(bills: pd.DataFrame, unit: str) -> CaptionedTable:
    """Return each design's bill items, summed over prosumers. Income is negative. `label` gives each row's design."""
    totals = bills.groupby("label", sort=False).sum(numeric_only=True)
    signs = {name: sign for name, sign in (BILL_ITEMS | {"cost": 1}).items() if name in totals}
    cells = (totals[list(signs)] * pd.Series(signs) + 0.0).round(9).map(lambda amount: format_number(amount, ",.2f"))
    table = cells.rename(index=short_name, columns=_BILL_LINES).rename_axis("Design").reset_index()
    return CaptionedTable(
        "bills", "All prosumers' bills, by item", table, f"Amounts are in {unit}. Income is negative."
    )


def binding_limits_table(result: RunRecord) -> CaptionedTable:
    """Return each set of binding limits, with the number of steps in which it binds."""
    counts = result.steps.get("binding", pd.Series([""])).value_counts().drop("", errors="ignore")
    table = pd.DataFrame({"Limits that bind": counts.index, "Steps": counts.to_numpy()}).head(20)
    caption = "Only limits that bind can move prices or cause relief. buses.csv has each bus's marginal values."
    return CaptionedTable("", "Limits that affect prices", table, caption)


def cost_by_region_table(result: RunRecord) -> CaptionedTable:
    """Return the spread of the prosumers' costs in each region."""
    scenario, costs = result.scenario, result.per_prosumer().cost.reset_index(drop=True)
    regions = pd.Series(scenario.regions[scenario.community.prosumers.market], name="Region")
    spread = costs.groupby(regions).describe(percentiles=[0.05, 0.5, 0.95]).drop(columns=["count", "std"])
    cells = spread.map(format_number, format_spec=even_format(spread.to_numpy().ravel())).rename(columns=str.capitalize)
    caption = f"Amounts are in {run_money_unit(result)}. A negative cost is income."
    table = cells.assign(Prosumers=regions.value_counts()).reset_index()
    return CaptionedTable("", "A prosumer's cost, by region", table, caption)
