"""All designs on one population, beside the social optimum."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltshare.agents.model import MarketModel
from voltshare.experiments.results.folders import FORMAT_VERSION, new_results, write_csv, write_json
from voltshare.experiments.runs import Result, simulate, write_tables
from voltshare.grid.ac_check import run_pandapower
from voltshare.market.baselines.planner import plan
from voltshare.market.methods import DESIGNS, USER_METHODS
from voltshare.market.upper.diagnosis import list_violations
from voltshare.scenarios.resolved import write_resolved
from voltshare.scenarios.scenario import Scenario, ScenarioLike, load_scenario

_FIGURES = (
    *("prosumer_cost", "cost_per_kwh", "resource_cost", "operator_balance", "social_cost"),
    *("loss_kw", "v_min_pu", "v_max_pu", "voltage_violations", "overloads", "gap"),
)


@dataclass(frozen=True, eq=False, repr=False)
class Comparison:
    """`table` has a row for each label: a design, `gs:METHOD` or `planner`. Gains are savings against `ns`."""

    table: pd.DataFrame
    regions: pd.DataFrame
    prosumers: pd.DataFrame
    results: dict[str, Result]
    scenario: Scenario

    def __repr__(self) -> str:
        return repr(self.table)

    def save(self, folder: str | Path, *, overwrite: bool = False) -> None:
        """Write the three tables, each design's own results, a figure and an HTML report."""
        from voltshare.experiments.reports.pages import write_comparison_report

        with new_results(Path(folder), overwrite) as staging:
            folders = {
                label: label if label in DESIGNS else f"method-{index}" for index, label in enumerate(self.results, -3)
            }
            for label, result in self.results.items():
                (staging / folders[label]).mkdir()
                write_tables(result, staging / folders[label])
            for name, table in (("comparison", self.table), ("regions", self.regions), ("prosumers", self.prosumers)):
                write_csv(table.reset_index(drop=name != "comparison"), staging / f"{name}.csv")
            write_resolved(self.scenario, staging)
            write_comparison_report(self, staging)
            rows = self.table.reset_index().to_dict("records")
            head = {"format_version": FORMAT_VERSION, "kind": "comparison", "folders": folders, "designs": rows}
            write_json(head, staging / "summary.json")


def compare(
    scenario: ScenarioLike, *, methods: Sequence[str] = (), progress: Callable[[int, int], None] | None = None
) -> Comparison:
    """Run NS, LS, GS and GS-NVC, then GS under each of `methods` and every method that you have registered."""
    loaded = load_scenario(scenario)
    variants = {design: {"design": design} for design in DESIGNS}
    for method in (*methods, *USER_METHODS):
        if method != loaded.config.method:
            variants[f"gs:{method}"] = {"design": "gs", "method": method}
    scenarios = {label: loaded.with_values(values) for label, values in variants.items()}
    results, rows = {}, []
    for done, (label, variant) in enumerate(scenarios.items(), 1):
        model = simulate(variant)
        results[label] = Result.of(model)
        rows.append(_row(label, results[label].summary))
        if label == "ns":
            planner = _planner_row(model)
        if progress:
            progress(done, len(scenarios))
    table = pd.DataFrame([*rows, planner]).astype(dict.fromkeys(_FIGURES, float)).set_index("label")
    alone, best = table.social_cost["ns"], table.social_cost["planner"]
    table["share_of_gain"] = (
        (alone - table.social_cost) / (alone - best) if alone - best > 1e-6 * abs(alone) else np.nan
    )
    prosumers = _gains(results)
    return Comparison(table, _by_region(prosumers), prosumers, results, loaded)


def _is_whole(summary: dict[str, Any]) -> bool:
    """Totals over fewer steps cannot be compared."""
    return summary["steps_cleared"] == summary["steps"]


def _row(label: str, summary: dict[str, Any]) -> dict[str, Any]:
    figures = {name: summary[name] if _is_whole(summary) else None for name in _FIGURES}
    return {"label": label, **{name: summary[name] for name in ("design", "method", "status")}, **figures}


def _planner_row(model: MarketModel) -> dict[str, Any]:
    """The planner takes the batteries' schedule as given, and is checked by pandapower like everyone else."""
    scenario, steps = model.case, []
    feeder, options = scenario.feeder, scenario.config.options()
    row: dict[str, Any] = {"label": "planner", "design": "planner", "method": "", **dict.fromkeys(_FIGURES)}
    for interval in model._history:
        prosumers = replace(interval.prosumers, load_kw=interval.prosumers.load_kw - interval.battery_kw)
        best = plan(feeder, interval.markets, prosumers, options)
        checked = run_pandapower(feeder.network, best.injection_kva) if best else None
        if not best or not checked or list_violations(feeder, checked.v_pu, checked.loading_percent):
            return row | {"status": "not_converged" if best else "infeasible"}
        social = best.resource_cost + options.price_of_loss(interval.markets) * checked.loss_kw
        gap = np.nan if best.gap is None else best.gap
        steps.append((best.resource_cost, social, checked.loss_kw, checked.v_pu.min(), checked.v_pu.max(), gap))
    resource, social, loss, lowest, highest, gap = np.array(steps).T
    costs = {"resource_cost": scenario.hours * resource.sum(), "social_cost": scenario.hours * social.sum()}
    grid = {
        "loss_kw": loss.mean(),
        "v_min_pu": lowest.min(),
        "v_max_pu": highest.max(),
        "voltage_violations": 0,
        "overloads": 0,
    }
    return row | costs | grid | {"status": "solved", "gap": gap.max()}


def _gains(results: dict[str, Result]) -> pd.DataFrame:
    community = results["ns"].scenario.community
    market = community.prosumers.market
    who = {
        "prosumer": community.prosumer_ids,
        "market": community.markets.ids[market],
        "region": community.markets.region[market],
    }
    costs = {
        label: result.prosumers.cost.to_numpy().reshape(-1, len(market)).sum(axis=0)
        for label, result in results.items()
        if _is_whole(result.summary)
    }
    alone = costs.get("ns", np.nan)
    parts = [pd.DataFrame({"label": label, **who, "cost": cost, "gain": alone - cost}) for label, cost in costs.items()]
    return (
        pd.concat(parts, ignore_index=True)
        if parts
        else pd.DataFrame(columns=["label", *who, "cost", "gain"], dtype=float)
    )


def _by_region(prosumers: pd.DataFrame) -> pd.DataFrame:
    noise = 1e-9 * prosumers.cost.abs().max()
    marked = prosumers.assign(better=prosumers.gain > noise, worse=prosumers.gain < -noise)
    return marked.groupby(["label", "region"], sort=False, as_index=False).agg(
        prosumers=("cost", "size"),
        cost=("cost", "sum"),
        gain=("gain", lambda gain: gain.sum(skipna=False)),
        gain_per_prosumer=("gain", "mean"),
        better_off=("better", "sum"),
        worse_off=("worse", "sum"),
    )
