"""Compute each step's metrics (loss, voltages, costs, energies), and define how each is aggregated over a run."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import ONE_STEP, StepAxis, StepValue, step_value
from voltshare.errors import listing
from voltshare.experiments.results.money.money_metrics import LEDGER_METRICS, money_metrics
from voltshare.grid.powerflow.backward_forward_sweep import OVERLOAD_WEIGHT
from voltshare.market.marginal_values import binding_limits
from voltshare.market.outcome import Outcome
from voltshare.market.settlement.postings import paid_for_relief
from voltshare.market.social_cost import social_cost, social_cost_bound
from voltshare.pipeline.energy_tracing import consumed_kw
from voltshare.pipeline.step_records import StepRecord
from voltshare.scenarios.scenario import Scenario

Aggregation = Callable[[Any], Any]


def _mean(values: Sequence[float]) -> float:
    return float(np.add.reduce(values)) / len(values)


def _last(values: Sequence[float]) -> float:
    return values[-1]


_SUM, _MAX, _MIN = np.add.reduce, np.maximum.reduce, np.minimum.reduce
# In every table these columns come last, so that those of earlier releases keep their positions.
LATER_METRICS = (*LEDGER_METRICS, "turned_down_kwh", "battery_wear_cost")
# How each metric is aggregated over the steps that cleared. Waste is loss plus weighted relief.
METRICS: dict[str, Aggregation] = {
    "loss_kw": _mean,
    "loss_kwh": _SUM,
    "lower_bound_kw": _mean,
    "gap": _MAX,
    "v_min_pu": _MIN,
    "v_max_pu": _MAX,
    "max_loading_percent": _MAX,
    **dict.fromkeys(("voltage_violations", "overloads", "prosumer_cost", "resource_cost", "operator_balance"), _SUM),
    **dict.fromkeys(("social_cost", "lower_bound_cost", "net_load_kwh"), _SUM),
    "imbalance_kw": _mean,
    "imbalance_cost": _SUM,
    **dict.fromkeys(("cone_gap", "voltage_mismatch_pu", "loss_mismatch_kw", "equilibrium_error_kw"), _MAX),
    **dict.fromkeys(("curtailed_kwh", "shed_kwh"), _SUM),
    "waste_kw": _mean,
    **dict.fromkeys(("load_kwh", "solar_kwh", "consumed_kwh", "bought_kwh", "sold_kwh", "shortfall_kwh"), _SUM),
    "stored_kwh": _last,
    **dict.fromkeys(("dimmed_kwh", "paid_for_relief", "self_supplied_kwh"), _SUM),
    "due_kwh": _last,
    **dict.fromkeys(("network_fees", "peak_fees", "network_income"), _SUM),
    **dict.fromkeys(LATER_METRICS, _SUM),
}
TOTALS = tuple(name for name, aggregate in METRICS.items() if aggregate is _SUM)
MEANS = tuple(name for name, aggregate in METRICS.items() if aggregate is _mean)
# These metrics exist only on an unbalanced grid.
PHASE_METRICS: dict[str, Aggregation] = {
    "max_unbalance_percent": _MAX,
    "balanced_v_min_pu": _MIN,
    "balanced_v_max_pu": _MAX,
    "balanced_loss_kw": _mean,
}
# Each metric with its kind of device. Devices advance even without a clearing, so these are aggregated over all steps.
DEVICE_METRICS = {"shortfall_kwh": "waiting", "stored_kwh": "battery", "due_kwh": "waiting"}


def is_never_negative(metric: str) -> bool:
    """Return whether a metric is an energy or a count that cannot be below 0, so that neither can its interval."""
    is_amount = metric.endswith("_kwh") or metric in ("voltage_violations", "overloads", "loss_kw", "unserved_cost")
    return is_amount and metric != "supplied_kwh"


def step_columns(scenario: Scenario, records: Sequence[StepRecord]) -> dict[str, Any]:
    """Return the columns of the `steps` table, in step order."""
    rows = [_step_row(scenario, record) for record in records if not record.outcome.steps.is_batch]
    blocks = [{name: [row[name] for row in rows] for name in rows[0]}] if rows else []
    for batch in (record for record in records if record.outcome.steps.is_batch):
        row = _step_row(scenario, batch)
        blocks.append(
            {name: np.broadcast_to(value, batch.step.shape)[batch.is_included].tolist() for name, value in row.items()}
        )
    order = np.argsort([step for block in blocks for step in block["step"]]).tolist()
    columns = {name: [value for block in blocks for value in block[name]] for name in blocks[0]}
    columns = {name: [values[index] for index in order] for name, values in columns.items()}
    if labels := scenario.profiles.timeline.labels:
        return {"step": columns["step"], "time": [labels[step % scenario.steps] for step in columns["step"]]} | columns
    return columns


def _step_row(scenario: Scenario, record: StepRecord) -> dict[str, Any]:
    """Return a record's row of the `steps` table. A metric that the step does not have is NaN."""
    outcome = record.outcome
    metrics = dict.fromkeys(METRICS) | outcome.checks | (_market_metrics(scenario, record) if outcome.bills else {})
    metrics |= device_metrics(record.devices, outcome.steps)
    metrics |= outcome.design.step_metrics(outcome.clearing)
    if scenario.grid.network.circuit:
        metrics |= outcome.phases.unbalance_metrics(outcome.flow) if outcome.phases else dict.fromkeys(PHASE_METRICS)
    return {
        "step": record.step,
        "status": outcome.status,
        **{name: np.nan if value is None else value for name, value in metrics.items()},
        **_limit_metrics(record),
        "runpp": outcome.ac_result.by_runpp if outcome.ac_result else False,
        "clear_s": outcome.clear_s / outcome.steps.count,
        "notes": " ".join(outcome.notes),
        "buy_price": outcome.steps.mean(record.markets.buy_price),
        "sell_price": outcome.steps.mean(record.markets.sell_price),
        "loss_price": scenario.options.price_of_loss(record.markets),
    }


def device_metrics(columns: dict[str, Array], steps: StepAxis = ONE_STEP) -> dict[str, StepValue]:
    """Return the shortfall, stored energy and due energy, each summed over the built-in devices.

    A metric is 0 if the run has no built-in device of its kind, even if a user's device reports a column of that name.
    """
    return {name: steps.sum(columns[name]) if f"{kind}_kw" in columns else 0.0 for name, kind in DEVICE_METRICS.items()}


def _market_metrics(scenario: Scenario, record: StepRecord) -> dict[str, Any]:
    outcome, by_prosumer = record.outcome, record.by_prosumer
    clearing, equilibrium = outcome.clearing, outcome.equilibrium
    assert equilibrium and outcome.trades and outcome.delivery

    def total(per_hour: Array) -> StepValue:
        """Return the sum over the prosumers, for the whole step."""
        return record.hours * outcome.steps.sum(per_hour)

    energies = ("curtailed", "shed", "load", "solar", "bought", "sold", "self_supplied")
    metrics = {
        **money_metrics(outcome.ledger, scenario, record.step, record.markets),
        "paid_for_relief": record.hours * paid_for_relief(equilibrium, outcome.trades),
        "dimmed_kwh": total(outcome.delivery.dimmed_kw),
        "turned_down_kwh": total(equilibrium.dispatch.turned_down_kw),
        "net_load_kwh": total(np.abs(record.prosumers.net_load_kw)),
        "imbalance_kw": outcome.imbalance_kw,
        "voltage_violations": len(scenario.grid.buses),  # replaced below if the power flow has a solution
        "cone_gap": None if clearing.cone_gap is None else step_value(clearing.cone_gap.max(axis=-1, initial=0.0)),
        "gap": clearing.gap,
        **{f"{name}_kwh": total(by_prosumer[f"{name}_kw"]) for name in energies},
        "consumed_kwh": total(consumed_kw(by_prosumer, scenario.config.devices)),
    }
    return metrics if outcome.v_pu is None else metrics | _power_flow_metrics(scenario, outcome)


def _power_flow_metrics(scenario: Scenario, outcome: Outcome) -> dict[str, Any]:
    assert outcome.loss_kw is not None and outcome.waste_kw is not None
    hours, bound = scenario.hours, outcome.clearing.bound
    cost_per_hour = social_cost(outcome, scenario.options)
    # The wear is a constant in the bound, which is given only where the clearing does not move batteries.
    wear_cost = outcome.ledger.total("battery_wear_cost")
    overloads = sum(row["kind"] == "overload" for row in outcome.violations)
    metrics = {
        "loss_kw": outcome.loss_kw,
        "loss_kwh": hours * outcome.loss_kw,
        "waste_kw": outcome.waste_kw,
        **outcome.voltage_metrics,
        "voltage_violations": len(outcome.violations) - overloads,
        "overloads": overloads,
        "social_cost": hours * (cost_per_hour + wear_cost),
    }
    if bound is None or outcome.differs_from_bids:  # a bound on the bids does not hold for other values
        return metrics
    if scenario.options.objective == "loss":
        # The bound has already been checked against the objective, so this only removes rounding errors.
        metrics["lower_bound_kw"] = np.minimum(bound, outcome.waste_kw)
    elif (cost_bound := social_cost_bound(outcome, scenario.options, cost_per_hour)) is not None:
        metrics["lower_bound_cost"] = hours * (cost_bound + wear_cost)
    return metrics


def _first_largest(values: Array, tolerance: float) -> Array:
    """Return the first position along the last axis that ties for the largest, so that rounding does not decide."""
    return (values >= values.max(axis=-1, keepdims=True) - tolerance).argmax(axis=-1)


def _limit_metrics(record: StepRecord) -> dict[str, Any]:
    """Return the margins to the voltage and loading limits, the worst bus and branch, and the binding limits."""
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
    feeder, loading = flow.feeder, np.fmax(flow.loading_percent, 0)
    lowest_pu, highest_pu = outcome.v_range_pu
    over_pu, under_pu = np.fmax(highest_pu - feeder.v_max_pu, -np.inf), np.fmax(feeder.v_min_pu - lowest_pu, -np.inf)
    excess_pu, max_loading = np.maximum(over_pu, under_pu), loading.max(axis=-1, initial=0)
    loading_margin = np.where(max_loading > 0, OVERLOAD_WEIGHT * (1 - max_loading / feeder.max_loading_percent), np.inf)
    if loading.any():
        row["worst_branch"] = np.where(
            max_loading > 0, feeder.network.branch_names[_first_largest(loading, 1e-6)], ""
        ).tolist()
    return row | {
        "headroom_pu": np.minimum(-excess_pu.max(axis=-1), loading_margin),
        "overvoltage_pu": over_pu.max(axis=-1, initial=0.0),
        "undervoltage_pu": under_pu.max(axis=-1, initial=0.0),
        "worst_bus": feeder.network.bus_array[_first_largest(excess_pu, 1e-9)],
        "binding": listing((f"{limit['kind']} at {limit['element']}" for limit in binding_limits(outcome)), 5),
    }
