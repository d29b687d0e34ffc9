"""The tables that people read, as text. The terminal and the HTML reports share them."""

from typing import TYPE_CHECKING, Any

import pandas as pd

if TYPE_CHECKING:
    from voltshare.experiments.comparison import Comparison
    from voltshare.experiments.runs import Result
    from voltshare.experiments.sweeps import Study

MISSING = "-"


def show(value: Any, form: str | None = None) -> str:
    """Two decimals for large numbers, and four or five significant digits for small ones."""
    if value is None or pd.isna(value):
        return MISSING
    return format(value + 0, form or (",.2f" if abs(value) >= 100 else ".5g"))


def _span(low: Any, high: Any, form: str | None = None) -> str:
    return MISSING if pd.isna(low) and pd.isna(high) else f"{show(low, form)} to {show(high, form)}"


def _with_interval(row: Any, name: str, form: str | None = None) -> str:
    interval = _span(row[f"{name}_low"], row[f"{name}_high"], form)
    return show(row[name], form) + ("" if interval == MISSING else f" ({interval})")


def run_headline(result: "Result") -> pd.DataFrame:
    summary, scenario = result.summary, result.scenario
    series, solver = summary["steps"] > 1, summary["solver"]
    rows = {
        "Status": summary["status"],
        "Design": f"{summary['design']}, by {summary['method']}",
        "Size": scenario.size,
    }
    if summary["design"] in ("ns", "ls"):
        rows["Design"] = summary["design"]
    if summary["draw"] is not None:
        rows["Draw"] = str(summary["draw"])
    if series:
        rows["Steps"] = (
            f"{summary['steps_cleared']} of {summary['steps']} cleared, {60 * scenario.hours:g} minutes each"
        )
    for label, key, text in (
        ("Mean loss" if series else "Loss", "loss_kw", "{loss_kw} kW"),
        ("Lower bound", "lower_bound_kw", "{lower_bound_kw} kW, gap {gap}"),
        ("Voltage", "v_min_pu", "{v_min_pu} to {v_max_pu} p.u."),
        ("Highest loading", "max_loading_percent", "{max_loading_percent}%"),
        ("Prosumers' cost", "prosumer_cost", "{prosumer_cost}"),
        ("Resource cost", "resource_cost", "{resource_cost}"),
        ("Operator balance", "operator_balance", "{operator_balance}"),
        ("Social cost", "lower_bound_cost", "{social_cost}, lower bound {lower_bound_cost}, gap {gap}"),
        ("pandapower check", "voltage_mismatch_pu", "differs by {voltage_mismatch_pu} p.u. and {loss_mismatch_kw} kW"),
        ("Cone gap", "cone_gap", "{cone_gap}"),
        ("Equilibrium check", "equilibrium_error_kw", "differs by {equilibrium_error_kw} kW"),
    ):
        if summary[key] is not None:
            forms = {"v_min_pu": ".4f", "v_max_pu": ".4f", "max_loading_percent": ".1f"}
            small = ("gap", "_mismatch_pu", "_mismatch_kw", "_error_kw")
            shown = {
                name: show(value, ".1e" if name.endswith(small) else forms.get(name))
                for name, value in summary.items()
                if f"{{{name}}}" in text
            }
            rows[label] = text.format(**shown)
    if scenario.clears_on_forecast and summary["imbalance_kw"] is not None:
        rows["Sharing imbalance"] = f"{show(summary['imbalance_kw'])} kW"
    if "rounds" in solver:
        rows["Exchange"] = f"{solver['rounds']:,} rounds, {solver['messages']:,} messages"
    rows["Clearing time"] = f"{summary['timings']['clear_s']:.3f} s"
    return _pairs(rows)


def _pairs(rows: dict[str, str]) -> pd.DataFrame:
    return pd.DataFrame({"Figure": list(rows), "Value": list(rows.values())})


def grid_headline(base: dict[str, Any]) -> pd.DataFrame:
    mismatch = (
        f"differs by {show(base['voltage_mismatch_pu'], '.1e')} p.u. and {show(base['loss_mismatch_kw'], '.1e')} kW"
    )
    return _pairs(
        {
            "Size": f"{base['buses']:,} buses, {base['branches']:,} branches",
            "Slack buses": ", ".join(base["slack_buses"]),
            "Load": f"{show(base['load_kw'])} kW",
            "Generation": f"{show(base['generation_kw'])} kW",
            "Loss": f"{show(base['loss_kw'], ',.3f')} kW",
            "Voltage": f"{_span(base['v_min_pu'], base['v_max_pu'], '.5f')} p.u.",
            "Highest loading": "no ratings"
            if base["max_loading_percent"] is None
            else f"{base['max_loading_percent']:.1f}%",
            "pandapower check": "did not converge" if base["loss_mismatch_kw"] is None else mismatch,
        }
    )


def comparison_headline(comparison: "Comparison") -> pd.DataFrame:
    table = comparison.table
    rows = {"Status": table.status}
    for label, column, form in (
        ("Prosumers' cost", "prosumer_cost", None),
        ("Cost per kWh", "cost_per_kwh", ".5f"),
        ("Resource cost", "resource_cost", None),
        ("Operator balance", "operator_balance", ",.2f"),
        ("Social cost", "social_cost", None),
        ("Share of gain", "share_of_gain", ".1%"),
        ("Loss (kW)", "loss_kw", None),
        ("Lowest p.u.", "v_min_pu", ".4f"),
        ("Highest p.u.", "v_max_pu", ".4f"),
        ("Voltage violations", "voltage_violations", ".0f"),
        ("Overloads", "overloads", ".0f"),
    ):
        rows[label] = pd.Series([show(value, form) for value in table[column].round(9)], table.index)
    return pd.DataFrame(rows).T.rename_axis(index="Figure", columns=None).reset_index()


def region_headline(comparison: "Comparison") -> pd.DataFrame:
    regions = comparison.regions[comparison.regions.label != "ns"]
    gains = regions.pivot(index="region", columns="label", values="gain_per_prosumer")[regions.label.unique()]
    return gains.round(9).map(lambda gain: show(gain, ".4g")).rename_axis(index="Region", columns=None).reset_index()


def _keys(row: Any, keys: list[str]) -> dict[str, str]:
    return {key: str(row[key]) for key in keys if key in row and not pd.isna(row[key])}


def outcome_headline(study: "Study") -> pd.DataFrame:
    rare = [name for name in ("not_converged", "failed") if study.outcomes[name].any()]
    counts = ("runs", "solved", "violated", "infeasible", *rare)
    chances = {"p_violation": "voltage violation, if cleared", "p_not_solved": "not solved"}
    sampled = study.runs.draw.nunique() > 1
    return pd.DataFrame(
        _keys(row, study.swept)
        | {name.replace("_", " "): str(row[name]) for name in counts}
        | {label: _with_interval(row, name, ".1%") for name, label in chances.items() if sampled}
        for row in study.outcomes.to_dict("records")
    )


def mean_headline(study: "Study") -> pd.DataFrame:
    labels = {"prosumer_cost": "prosumers' cost", "loss_kw": "loss (kW)"}
    rows: dict[int, dict[str, str]] = {}
    for row in study.statistics[study.statistics.metric.isin(labels)].to_dict("records"):
        own = rows.setdefault(row["case"], _keys(row, study.swept) | {"runs used": str(row["used"])})
        own[labels[row["metric"]]] = _with_interval(row, "mean")
    return pd.DataFrame(rows.values())


def difference_headline(study: "Study") -> pd.DataFrame:
    records = study.differences.to_dict("records")
    return pd.DataFrame(
        _keys(row, study.swept)
        | {
            "difference": f"{row['second']} minus {row['first']}",
            "pairs": str(row["pairs"]),
            "left out": str(row["left_out"]),
        }
        | {"prosumers' cost": _with_interval(row, "mean")}
        for row in records
        if row["metric"] == "prosumer_cost"
    ).fillna(MISSING)
