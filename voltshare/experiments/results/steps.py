"""One step's row: its figures, and how each combines over a run."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from voltshare.agents.origins import consumed_kw
from voltshare.agents.records import StepRecord
from voltshare.arrays import Array
from voltshare.errors import listing
from voltshare.grid.powerflow import OVERLOAD_WEIGHT
from voltshare.market.marginals import binding_limits
from voltshare.market.social_cost import social_cost, social_cost_bound
from voltshare.scenarios.scenario import Scenario

Combine = Callable[[Any], Any]


def _mean(values: Sequence[float]) -> float:
    return float(np.add.reduce(values)) / len(values)


def _last(values: Sequence[float]) -> float:
    return values[-1]


_SUM, _MOST, _LEAST = np.add.reduce, np.maximum.reduce, np.minimum.reduce
# Over the steps that cleared.
FIGURES: dict[str, Combine] = {
    "loss_kw": _mean,
    "loss_kwh": _SUM,
    "lower_bound_kw": _mean,
    "gap": _MOST,
    "v_min_pu": _LEAST,
    "v_max_pu": _MOST,
    "max_loading_percent": _MOST,
    **dict.fromkeys(("voltage_violations", "overloads", "prosumer_cost", "resource_cost", "operator_balance"), _SUM),
    **dict.fromkeys(("social_cost", "lower_bound_cost", "net_load_kwh"), _SUM),
    "imbalance_kw": _mean,
    "imbalance_cost": _SUM,
    **dict.fromkeys(("cone_gap", "voltage_mismatch_pu", "loss_mismatch_kw", "equilibrium_error_kw"), _MOST),
    **dict.fromkeys(("curtailed_kwh", "shed_kwh"), _SUM),
    "waste_kw": _mean,
    **dict.fromkeys(("load_kwh", "solar_kwh", "consumed_kwh", "bought_kwh", "sold_kwh", "shortfall_kwh"), _SUM),
    "stored_kwh": _last,
    **dict.fromkeys(("dimmed_kwh", "paid_for_relief", "self_supplied_kwh"), _SUM),
    "due_kwh": _last,
    **dict.fromkeys(("network_fees", "peak_fees", "network_income"), _SUM),
}
# Only on an unbalanced grid.
PHASE_FIGURES: dict[str, Combine] = {
    "max_unbalance_percent": _MOST,
    "balanced_v_min_pu": _LEAST,
    "balanced_v_max_pu": _MOST,
    "balanced_loss_kw": _mean,
}
# Time passes for devices in a step with no clearing too. These are known in every step, and combine over all.
DEVICE_FIGURES = {"shortfall_kwh": "waiting", "stored_kwh": "battery", "due_kwh": "waiting"}


def step_row(scenario: Scenario, record: StepRecord) -> dict[str, Any]:
    """A figure that the step does not have is NaN."""
    outcome, labels = record.outcome, scenario.profiles.timeline.labels
    figures = dict.fromkeys(FIGURES) | outcome.checks | (_market_figures(scenario, record) if outcome.bills else {})
    figures |= device_figures(record.devices)
    if scenario.design.code:
        figures["export_limit_kw"] = outcome.clearing.export_limit_kw
    if scenario.grid.network.circuit:
        figures |= outcome.phases.figures_beside(outcome.flow) if outcome.phases else dict.fromkeys(PHASE_FIGURES)
    return {
        "step": record.step,
        **({"time": labels[record.step % scenario.steps]} if labels else {}),
        "status": outcome.status,
        **{name: np.nan if value is None else value for name, value in figures.items()},
        **_against_limits(record),
        "runpp": bool(outcome.checked and outcome.checked.by_runpp),
        "clear_s": outcome.clear_s,
        "notes": " ".join(outcome.notes),
    }


def device_figures(columns: dict[str, Array]) -> dict[str, float]:
    """Of the built-in devices alone. Where a run has none of a kind, a user's device may have a column so named."""
    return {
        name: float(columns[name].sum()) if f"{kind}_kw" in columns else 0.0 for name, kind in DEVICE_FIGURES.items()
    }


def fee_figures(
    scenario: Scenario, step: int, bought_kw: Array, shared_fees: float, peak_fees: float
) -> dict[str, float]:
    """The fees are for the whole step. The network also earns its part of what each prosumer buys from the utility."""
    of_purchases = 0.0
    if scenario.fees:
        per_kwh = scenario.fees.utility.at(step % scenario.steps)[scenario.community.prosumers.market]
        of_purchases = scenario.hours * float(per_kwh @ bought_kw)
    fees = shared_fees + peak_fees
    return {"network_fees": fees, "peak_fees": peak_fees, "network_income": fees + of_purchases}


def _market_figures(scenario: Scenario, record: StepRecord) -> dict[str, Any]:
    outcome, markets, prosumers, hours = record.outcome, record.markets, record.prosumers, record.hours
    clearing, bills, equilibrium, own = outcome.clearing, outcome.bills, outcome.equilibrium, record.by_prosumer
    assert bills and equilibrium and outcome.accounts and outcome.delivery
    imbalance = float(equilibrium.shared_kw.sum()) if scenario.clears_on_forecast else 0.0
    # The slack bus makes up an imbalance, at the utility's tariffs.
    imbalance_cost = imbalance and -imbalance * float(
        (markets.sell_price if imbalance > 0 else markets.buy_price).mean()
    )
    overloads, resource_cost = sum(row["kind"] == "overload" for row in outcome.violations), bills.resource_cost.sum()
    shared_fees, peak_fees = (hours * float(np.sum(fees)) for fees in (bills.shared_fees, bills.peak_fees))
    figures = {
        "prosumer_cost": hours * bills.cost.sum(),
        "resource_cost": hours * resource_cost,
        "operator_balance": hours * bills.operator_balance,
        "paid_for_relief": hours * outcome.accounts.paid_for_relief,
        "dimmed_kwh": hours * outcome.delivery.dimmed_kw.sum(),
        "net_load_kwh": hours * np.abs(prosumers.net_load_kw).sum(),
        "imbalance_kw": imbalance,
        "imbalance_cost": hours * imbalance_cost,
        "voltage_violations": len(scenario.grid.buses),  # unless the power flow has a solution
        "cone_gap": None if clearing.cone_gap is None else max(clearing.cone_gap.max(), 0.0),
        "gap": clearing.gap,
        **{
            f"{name}_kwh": hours * own[f"{name}_kw"].sum()
            for name in ("curtailed", "shed", "load", "solar", "bought", "sold", "self_supplied")
        },
        "consumed_kwh": hours * consumed_kw(own, scenario.config.devices).sum(),
        **fee_figures(scenario, record.step, own["bought_kw"], shared_fees, peak_fees),
    }
    if outcome.loss_kw is None or outcome.waste_kw is None or outcome.v_pu is None:
        return figures
    lowest_pu, highest_pu = outcome.extremes_pu
    social = social_cost(outcome, scenario.options) + imbalance_cost
    figures |= {
        "loss_kw": outcome.loss_kw,
        "loss_kwh": hours * outcome.loss_kw,
        "waste_kw": outcome.waste_kw,
        "v_min_pu": np.fmin.reduce(lowest_pu),
        "v_max_pu": np.fmax.reduce(highest_pu),
        "voltage_violations": len(outcome.violations) - overloads,
        "overloads": overloads,
        "social_cost": hours * social,
    }
    if clearing.bound is None or scenario.clears_on_forecast:  # a forecast's bound is not reality's
        return figures
    if scenario.options.objective == "loss":
        # The checks have held the bound to the objective, so this only clamps rounding.
        figures["lower_bound_kw"] = min(clearing.bound, outcome.waste_kw)
    elif (bound := social_cost_bound(outcome, scenario.options, social)) is not None:
        figures["lower_bound_cost"] = hours * bound
    return figures


def _against_limits(record: StepRecord) -> dict[str, Any]:
    outcome, flow = record.outcome, record.outcome.phases or record.outcome.flow
    row = {
        "headroom_pu": np.nan,
        "overvoltage_pu": np.nan,
        "undervoltage_pu": np.nan,
        "worst_bus": "",
        "worst_branch": "",
        "binding": "",
    }
    if flow is None or outcome.v_pu is None:
        return row
    feeder, loading = flow.feeder, np.nan_to_num(flow.loading_percent)
    lowest_pu, highest_pu = outcome.extremes_pu
    over, under = np.nan_to_num([highest_pu - feeder.v_max_pu, feeder.v_min_pu - lowest_pu], nan=-np.inf)
    spare = OVERLOAD_WEIGHT * (1 - loading.max(initial=0) / feeder.max_loading_percent) if loading.any() else np.inf
    return row | {
        "headroom_pu": min(-over.max(), -under.max(), spare),
        "overvoltage_pu": max(over.max(), 0.0),
        "undervoltage_pu": max(under.max(), 0.0),
        "worst_bus": feeder.buses[np.maximum(over, under).argmax()],
        "worst_branch": feeder.network.branches[loading.argmax()].name if loading.any() else "",
        "binding": listing((f"{limit['kind']} at {limit['element']}" for limit in binding_limits(outcome)), 5),
    }
