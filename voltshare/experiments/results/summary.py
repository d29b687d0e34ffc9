"""The headline figures of a step and of a whole run."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from voltshare.agents.model import StepRecord
from voltshare.experiments.results.folders import FORMAT_VERSION, plain
from voltshare.scenarios.resolved import versions
from voltshare.scenarios.scenario import Scenario

_WORST_FIRST = ("infeasible", "not_converged", "violated", "solved")
_SHOWN_NOTES = 12
Combine = Callable[[Sequence[float]], Any]
# How each figure of a step combines over the steps that cleared.
FIGURES: dict[str, Combine] = {
    "loss_kw": np.mean,
    "loss_kwh": np.sum,
    "lower_bound_kw": np.mean,
    "gap": np.max,
    "v_min_pu": np.min,
    "v_max_pu": np.max,
    "max_loading_percent": np.max,
    "voltage_violations": np.sum,
    "overloads": np.sum,
    "prosumer_cost": np.sum,
    "resource_cost": np.sum,
    "operator_balance": np.sum,
    "social_cost": np.sum,
    "lower_bound_cost": np.sum,
    "net_load_kwh": np.sum,
    "imbalance_kw": np.mean,
    "imbalance_cost": np.sum,
    "cone_gap": np.max,
    "voltage_mismatch_pu": np.max,
    "loss_mismatch_kw": np.max,
    "equilibrium_error_kw": np.max,
}


def step_figures(scenario: Scenario, interval: StepRecord) -> dict[str, Any]:
    outcome, markets, hours = interval.outcome, interval.markets, scenario.hours
    clearing, bills, equilibrium = outcome.clearing, outcome.bills, outcome.equilibrium
    figures: dict[str, Any] = dict.fromkeys(FIGURES) | outcome.checks
    if bills is None or equilibrium is None:
        return figures
    imbalance = float(equilibrium.shared_kw.sum()) if scenario.clears_on_forecast else 0.0
    # The slack bus makes up an imbalance, at the utility's tariffs.
    imbalance_cost = 0.0 - imbalance * float((markets.sell_price if imbalance > 0 else markets.buy_price).mean())
    overloads = sum(row["kind"] == "overload" for row in outcome.violations)
    figures.update(
        prosumer_cost=hours * bills.cost.sum(),
        resource_cost=hours * bills.resource_cost.sum(),
        operator_balance=hours * bills.operator_balance,
        net_load_kwh=hours * np.abs(interval.prosumers.net_load_kw).sum(),
        imbalance_kw=imbalance,
        imbalance_cost=hours * imbalance_cost,
        voltage_violations=len(scenario.feeder.buses),  # unless the power flow has a solution
        cone_gap=None if clearing.cone_gap is None else max(clearing.cone_gap.max(), 0),
        gap=clearing.gap,
    )
    if outcome.loss_kw is not None and outcome.v_pu is not None:
        lost = scenario.config.options().price_of_loss(markets) * outcome.loss_kw
        figures.update(
            loss_kw=outcome.loss_kw,
            loss_kwh=hours * outcome.loss_kw,
            v_min_pu=outcome.v_pu.min(),
            v_max_pu=outcome.v_pu.max(),
            voltage_violations=len(outcome.violations) - overloads,
            overloads=overloads,
            social_cost=hours * (bills.resource_cost.sum() + imbalance_cost + lost),
        )
        if clearing.bound is not None and not scenario.clears_on_forecast:  # a forecast's bound is not reality's
            # pandapower's loss may lie a rounding error below ours.
            if scenario.config.market.objective == "cost":
                figures["lower_bound_cost"] = min(hours * clearing.bound, figures["social_cost"])
            else:
                figures["lower_bound_kw"] = min(clearing.bound, outcome.loss_kw)
    return figures


def summarise(scenario: Scenario, history: Sequence[StepRecord]) -> dict[str, Any]:
    config, outcomes = scenario.config, [interval.outcome for interval in history]
    cleared = [interval for interval in history if interval.outcome.dispatch is not None]
    steps = [step_figures(scenario, interval) for interval in cleared or history]
    summary: dict[str, Any] = {
        "format_version": FORMAT_VERSION,
        "kind": "run",
        "status": min((outcome.status for outcome in outcomes), key=_WORST_FIRST.index),
        "design": config.design,
        "method": config.method,
        "objective": config.market.objective,
        "promises_security": outcomes[0].promises_security,
        "draw": config.draw,
        "steps": len(history),
        "steps_cleared": len(cleared),
    }
    for name, combine in FIGURES.items():
        values = [step[name] for step in steps]
        summary[name] = None if None in values else combine(values)
    summary["cost_per_kwh"] = summary["prosumer_cost"] / summary["net_load_kwh"] if summary["net_load_kwh"] else None

    clear_s, local_s = (
        sum(outcome.clear_s for outcome in outcomes),
        sum(outcome.clearing.local_s for outcome in outcomes),
    )
    agents = len(scenario.community.prosumers if config.method == "linearized" else scenario.community.markets.ids)
    summary["timings"] = {"clear_s": clear_s, "ideal_parallel_s": clear_s - local_s * (1 - 1 / agents)}
    summary["solver"] = outcomes[0].clearing.statistics if len(outcomes) == 1 else {}
    summary["diagnosis"] = next(
        (outcome.clearing.diagnosis for outcome in outcomes if outcome.clearing.diagnosis), None
    )
    summary["notes"] = [*scenario.notes, *_notes(history, len(cleared))]
    summary["versions"] = versions()
    return plain(summary)


def _notes(history: Sequence[StepRecord], cleared: int) -> list[str]:
    if len(history) == 1:
        return history[0].outcome.notes
    notes = [f"Step {interval.step}: {note}" for interval in history for note in interval.outcome.notes]
    if len(notes) > _SHOWN_NOTES:
        notes[_SHOWN_NOTES:] = [f"{len(notes) - _SHOWN_NOTES} more notes are in the steps table."]
    partial = f"Only {cleared} of {len(history)} steps cleared. The totals cover those steps alone."
    return [partial] * (0 < cleared < len(history)) + notes
