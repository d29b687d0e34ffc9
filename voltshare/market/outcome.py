"""Settle a clearing, verify it against the equilibrium and an AC power flow, and set its status."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import ONE_STEP, CheckResults, StepAxis, StepValue, step_value
from voltshare.grid.feeder import Feeder
from voltshare.grid.powerflow.backward_forward_sweep import PowerFlow
from voltshare.grid.three_phase.power_flow import ThreePhaseFlow
from voltshare.grid.validation.ac_check import AcResult, run_pandapower
from voltshare.grid.validation.flow_comparison import (
    MAX_LOSS_MISMATCH,
    check_flows_agree,
    check_phases_agree,
    check_under_test_load,
    flow_mismatches,
)
from voltshare.grid.validation.injections import Injections, listed_buses
from voltshare.grid.validation.phase_check import run_opendss
from voltshare.grid.validation.violations import (
    describe_violations,
    is_clear_of_limits,
    list_phase_violations,
    list_violations,
)
from voltshare.market.clearing_result import Clearing
from voltshare.market.congestion.curtailable_power import CurtailablePower
from voltshare.market.congestion.delivered_power import DeliveredPower
from voltshare.market.designs.design import Design
from voltshare.market.local.equilibrium import Dispatch, Equilibrium, PriceResponse
from voltshare.market.local.prosumer_supply import ProsumerSupply
from voltshare.market.options import Options
from voltshare.market.settlement import postings
from voltshare.market.settlement.bills import Bills
from voltshare.market.settlement.ledger import Ledger
from voltshare.market.settlement.trades import Trades, resale_kw
from voltshare.market.upper.problem import relative_gap

_EQUILIBRIUM_TOLERANCE = 1e-6  # relative to the prosumers' total power
_ROUNDING_KW = 1e-9  # so little power is rounding error, and counts as none
_BOUND_TOLERANCE = 2 * MAX_LOSS_MISMATCH
_NO_SOLUTION = "The AC power flow has no solution: the feeder cannot carry these injections."
_NO_SOLUTION_ON_PHASES = (
    "The AC power flow has no solution on three phases, though it has one if balanced. Either one phase cannot carry "
    "its injections, or a zero-sequence impedance or the source's short-circuit power is wrong."
)


@dataclass(eq=False)
class Outcome:
    """One interval's clearing with its checks. Money is per hour. Without a clearing, the later fields are None.

    For a batch, it is valid only where `needs_rerun` is false. Those steps are solved, with no notes and no relief.
    """

    status: str
    design: Design
    method: str
    clearing: Clearing
    clear_s: float
    promises_security: bool
    notes: list[str]
    bids: PriceResponse | None = None  # from which the curves behind the clearing were built
    dispatch: Dispatch | None = None  # as billed
    bills: Bills | None = None
    loss_kw: StepValue | None = None
    waste_kw: StepValue | None = None
    v_pu: Array | None = None
    curtailed_kw: Array | None = None
    shed_kw: Array | None = None
    dimmed_kw: Array | None = None
    checks: dict[str, Any] = field(default_factory=dict)
    violations: list[dict[str, Any]] = field(default_factory=list)
    equilibrium: Equilibrium | None = None
    delivery: DeliveredPower | None = None
    trades: Trades | None = None
    flow: PowerFlow | None = None
    ac_result: AcResult | None = None
    differs_from_bids: bool = False  # whether the bids were a forecast, or were not truthful
    phases: ThreePhaseFlow | None = None  # on an unbalanced grid; `flow` and `ac_result` are then balanced
    steps: StepAxis = ONE_STEP
    needs_rerun: Any = True  # in a batch: the steps that must be run again alone

    @property
    def v_range_pu(self) -> tuple[Array, Array]:
        """The lowest and the highest voltage of each bus, over its phases."""
        assert self.v_pu is not None
        return (self.phases.lowest_pu, self.phases.highest_pu) if self.phases else (self.v_pu, self.v_pu)

    @property
    def voltage_metrics(self) -> dict[str, StepValue]:
        """The feeder's lowest and highest voltage, as `v_min_pu` and `v_max_pu`."""
        lowest_pu, highest_pu = self.v_range_pu
        return {
            "v_min_pu": step_value(np.fmin.reduce(lowest_pu, axis=-1)),
            "v_max_pu": step_value(np.fmax.reduce(highest_pu, axis=-1)),
        }

    @property
    def imbalance_kw(self) -> float:
        """The shared power that was offered beyond what was taken, because the bids were wrong."""
        assert self.equilibrium
        return float(self.equilibrium.shared_kw.sum()) if self.differs_from_bids else 0.0

    @property
    def ledger(self) -> Ledger:
        """The ledger of an interval that cleared."""
        assert self.bills
        return self.bills.ledger

    def without_results(self, faults: list[str]) -> "Outcome":
        """Return a `not_converged` outcome that lists the failed checks and has no results, so none is published."""
        notes = [*self.clearing.notes, *(f"Failed check: {fault}. No result is given." for fault in faults)]
        header = (self.design, self.method, self.clearing, self.clear_s, self.promises_security)
        return Outcome("not_converged", *header, notes, self.bids, checks=self.checks)


def settle_and_verify(
    outcome: Outcome,
    delivery: DeliveredPower,
    options: Options,
    expected: Equilibrium,
    actual: Equilibrium,
    full_check: Any,
) -> Outcome:
    """Settle and verify a clearing. The bids gave the `expected` equilibrium, and the `actual` one may differ."""
    trades = Trades.after_relief(actual, delivery, options)
    delivery, steps = delivery.with_actual_background(), delivery.steps
    outcome.equilibrium, outcome.delivery, outcome.steps = actual, delivery, steps
    outcome.trades, outcome.dispatch = trades, trades.billed
    outcome.curtailed_kw, outcome.shed_kw = delivery.curtailed_kw, delivery.shed_kw
    outcome.dimmed_kw, outcome.differs_from_bids = delivery.dimmed_kw, expected is not actual

    supply = actual.response.supply
    power_kw = steps.sum(
        np.abs(supply.prosumers.net_load_kw) + supply.sum_by_prosumer(np.abs(actual.dispatch.supplied_kw))
    )
    power_kw, faults, warnings = power_kw + (power_kw < _ROUNDING_KW), CheckResults(steps), CheckResults(steps)
    _verify_equilibrium(outcome, expected, power_kw, faults)
    _verify_controls(outcome, delivery.feeder, options, power_kw, faults)
    verify_power_flow(outcome, delivery, power_kw, full_check, faults)
    if outcome.loss_kw is not None:
        outcome.waste_kw = delivery.waste_kw(outcome.loss_kw, options)
    if not faults.messages:
        _settle(outcome, options, power_kw, faults)
    if not faults.messages and not outcome.differs_from_bids:
        _verify_bound(outcome, options, actual, power_kw, faults)
    if faults.messages:
        return outcome.without_results(faults.messages)
    _add_warnings(outcome, options, power_kw, warnings)
    outcome.notes += warnings.messages
    outcome.needs_rerun = faults.where | warnings.where | outcome.clearing.needs_search
    return outcome


def verify_infeasible(outcome: Outcome, feeder: Feeder, supply: ProsumerSupply) -> Outcome:
    """Check the grid model independently, as an `infeasible` result holds only if that model is right."""
    power_kw = float(np.maximum(np.abs(supply.min_surplus_kw), np.abs(supply.max_surplus_kw)).sum())
    model_bus = CurtailablePower.from_supply(feeder, supply).bus
    unloaded = _listed_injections(feeder, supply, np.zeros(len(model_bus)), np.zeros(len(feeder.buses)))
    if faults := check_under_test_load(feeder, model_bus, unloaded, power_kw):
        return replace(outcome, clearing=Clearing("not_converged")).without_results(faults)
    return outcome


def _listed_injections(feeder: Feeder, supply: ProsumerSupply, prosumer_kva: Array, support_kvar: Array) -> Injections:
    """Return these injections at the buses and phases that the prosumers' table names, for the independent checks."""
    prosumers, steps = supply.prosumers, supply.markets.steps
    own_buses = None if prosumers.bus is None else steps.first_step(prosumers.bus)
    bus = listed_buses(feeder, steps.first_step(supply.markets.bus), steps.first_step(prosumers.market), own_buses)
    return Injections(bus, prosumers.phase, steps.as_rows(prosumer_kva), support_kvar)


def _settle(outcome: Outcome, options: Options, power_kw: StepValue, faults: CheckResults) -> None:
    """Post the interval's payments to a ledger, and verify that its money and its energy balance."""
    assert outcome.equilibrium and outcome.trades and outcome.delivery
    equilibrium, trades, delivery = outcome.equilibrium, outcome.trades, outcome.delivery
    markets = equilibrium.response.markets
    community_of_market = outcome.design.trading.communities(np.arange(len(markets)), options, outcome.steps)
    ledger = postings.post_bills(equilibrium, trades.billed, options.rebate)
    ledger = postings.post_undelivered(ledger, equilibrium, trades)
    ledger = postings.post_unmatched(ledger, equilibrium, trades, community_of_market, outcome.differs_from_bids)
    postings.verify_energy_balance(ledger.supplied_kw, delivery, power_kw, faults)
    postings.verify_money_balance(ledger, equilibrium, trades, faults)
    loss_kw = np.nan if outcome.loss_kw is None else outcome.loss_kw  # unknown if the power flow has no solution
    shed_kw = outcome.steps.sum(delivery.shed_kw)
    outcome.bills = Bills(postings.post_losses_and_shedding(ledger, loss_kw, shed_kw, markets, options))


def _verify_equilibrium(outcome: Outcome, equilibrium: Equilibrium, power_kw: StepValue, faults: CheckResults) -> None:
    """Check that the clearing is an equilibrium and that shared energy balances: the paper's verification step.

    A market's equilibrium is the one price w with w = w0 - a X(w). The residual of that equation, divided by a, bounds
    the distance in kW from the true equilibrium, so no further solve is needed.
    """
    clearing, shared, response, steps = outcome.clearing, equilibrium.shared_kw, equilibrium.response, outcome.steps
    residuals = [
        shared - clearing.shared_kw,
        equilibrium.injection_kw - clearing.injection_kw,
        response.balance_residual_kw(equilibrium.dispatch),
    ]
    if outcome.design.trading.bids_curves:
        residuals.append(shared - (clearing.base_price - equilibrium.sharing_price) / response.markets.elasticity)
    if clearing.connection_kw is not None:
        residuals.append(equilibrium.connection_kw - clearing.connection_kw)
    error = step_value(
        np.abs(np.concatenate([steps.as_rows(residual) for residual in residuals], axis=-1)).max(axis=-1)
    )
    outcome.checks["equilibrium_error_kw"] = error
    tolerance, total_kw = _EQUILIBRIUM_TOLERANCE * power_kw, steps.sum(shared)
    faults.require(
        error <= tolerance,
        lambda: f"at the announced prices, a market's equilibrium is {error:.3g} kW from what was cleared",
    )
    faults.require(abs(total_kw) <= tolerance, lambda: f"shared energy sums to {total_kw:.6g} kW, not to zero")
    if (price := equilibrium.dispatch.price) is not None and outcome.design.trading.balances_payments:
        net_payment = steps.sum(price * equilibrium.dispatch.shared_kw)
        faults.require(
            abs(net_payment) <= tolerance * steps.max(np.abs(price)),
            lambda: f"the payments for shared energy sum to {net_payment:.6g}, not to zero",
        )


def _verify_controls(
    outcome: Outcome, feeder: Feeder, options: Options, power_kw: StepValue, faults: CheckResults
) -> None:
    support, controls = outcome.clearing.support_kvar, outcome.clearing.controls
    excess_kvar = np.maximum(support - feeder.q_max_kvar, feeder.q_min_kvar - support).max(axis=-1)
    faults.require(
        excess_kvar <= _EQUILIBRIUM_TOLERANCE * power_kw,
        lambda: f"reactive support is {excess_kvar:.3g} kvar beyond its limit",
    )
    if controls is None:
        return
    low, high = feeder.slack_range_pu or (feeder.tree.slack_pu, feeder.tree.slack_pu)
    is_in_range = (low <= controls.slack_pu) & (controls.slack_pu <= high)
    faults.require(is_in_range.all(), lambda: "the slack's voltage is outside its range")
    shares = np.array(controls.shares).T
    max_shares = [options.curtailment != "none", options.shedding, options.dimming, options.dimming]
    faults.require(((shares >= 0) & (shares <= max_shares)).all(), lambda: "relief cuts more than it may")


def _verify_bound(
    outcome: Outcome, options: Options, actual: Equilibrium, power_kw: StepValue, faults: CheckResults
) -> None:
    if (bound := outcome.clearing.bound) is None or outcome.waste_kw is None:
        return
    assert outcome.delivery
    markets, steps = actual.response.markets, outcome.steps
    per_loss_kw, per_cost = options.objective_weights(markets)
    waste_kw = outcome.waste_kw - (1 - outcome.clearing.curtailed_weight) * steps.sum(outcome.delivery.curtailed_kw)
    value = per_loss_kw * waste_kw + (
        steps.sum(actual.response.resource_costs(actual.dispatch, as_bid=True)) if per_cost else 0
    )
    floor = 1e-3 * power_kw * (per_loss_kw + 100 * per_cost * steps.max(np.abs(markets.buy_price)))
    if outcome.clearing.gap is None:  # the bound came from another search
        outcome.clearing = replace(outcome.clearing, gap=relative_gap(value, bound, floor))
    faults.require(
        bound <= value + _BOUND_TOLERANCE * np.maximum(abs(value), floor),
        lambda: f"the lower bound, {bound:.8g}, is above the clearing's own objective, {value:.8g}",
    )


def verify_power_flow(
    outcome: Outcome, delivery: DeliveredPower, power_kw: StepValue, full_check: Any, faults: CheckResults
) -> None:
    """Solve the power flow twice, independently, and give the outcome its voltages, loss, violations and status."""
    feeder, slack_pu = delivery.feeder, delivery.controls.slack_pu
    injections = _listed_injections(feeder, delivery.supply, delivery.prosumer_kva, delivery.support_kvar)
    outcome.flow, outcome.phases = flow, phases = delivery.balanced_flow(), delivery.phases
    outcome.ac_result = ac_result = run_pandapower(feeder, injections.by_bus_kva, slack_pu, full_check)
    if (flow is None) != (ac_result is None):
        whose = "pandapower's" if flow else "our own"
        faults.add(True, lambda: f"{whose} power flow did not converge")
        return
    if phases:
        faults.messages += check_phases_agree(phases, injections, slack_pu, power_kw)
        _record_power_flow(
            outcome, phases.loss_kw, phases.worst_pu, phases.loading_percent, list_phase_violations(phases)
        )
    elif flow and ac_result and feeder.network.circuit is None:
        loading, is_batch = np.fmax(ac_result.loading_percent, flow.loading_percent), outcome.steps.is_batch
        violations = [] if is_batch else list_violations(feeder, ac_result.v_pu, loading)
        _record_power_flow(outcome, ac_result.loss_kw, ac_result.v_pu, loading, violations)
        if is_batch:
            faults.where |= ~is_clear_of_limits(feeder, ac_result.v_pu, loading)
    elif feeder.network.circuit and run_opendss(feeder, injections, slack_pu):
        faults.add(True, lambda: "our own three-phase power flow did not converge, though OpenDSS's did")
    else:
        outcome.status, outcome.flow, outcome.ac_result = "violated", None, None
        outcome.notes.append(_NO_SOLUTION_ON_PHASES if flow else _NO_SOLUTION)
    if flow and ac_result:
        outcome.checks.update(flow_mismatches(ac_result, flow))
        comparison = CheckResults(outcome.steps)
        faults.messages += check_flows_agree(ac_result, flow, power_kw, comparison)
        faults.where |= comparison.where


def _record_power_flow(
    outcome: Outcome, loss_kw: StepValue, v_pu: Array, loading: Array, violations: list[dict[str, Any]]
) -> None:
    outcome.loss_kw, outcome.v_pu, outcome.violations = loss_kw, v_pu, violations
    is_rated = not np.isnan(loading).all()
    outcome.checks["max_loading_percent"] = step_value(np.fmax.reduce(loading, axis=-1)) if is_rated else None
    outcome.status = "violated" if violations else "solved"
    outcome.notes += [f"Limit broken: {sentence}." for sentence in describe_violations(violations)]


def _add_warnings(outcome: Outcome, options: Options, power_kw: StepValue, notes: CheckResults) -> None:
    assert outcome.equilibrium and outcome.dispatch and outcome.bills and outcome.delivery
    steps, bills, markets, gap = (
        outcome.steps,
        outcome.bills,
        outcome.equilibrium.response.markets,
        outcome.clearing.gap,
    )
    resold_kw = steps.sum(resale_kw(outcome.equilibrium.dispatch))
    notes.add(resold_kw > _EQUILIBRIUM_TOLERANCE * power_kw, lambda: _resale_note(resold_kw, bills.operator_balance))
    unmatched_kw = abs(steps.sum(outcome.dispatch.shared_kw) - steps.sum(outcome.equilibrium.shared_kw))
    notes.add(
        unmatched_kw > 100 * _EQUILIBRIUM_TOLERANCE * power_kw,
        lambda: (
            f"Relief cut {unmatched_kw:,.4g} kW that prosumers had already traded with each other. The upstream grid "
            "supplied or absorbed that power for their trading partners. The network operator pays for it, as "
            "part of balancing_cost."
        ),
    )
    weighs_waste = options.objective == "cost" or outcome.delivery.shed_kw.any()
    notes.add(
        weighs_waste and options.price_of_loss(markets) <= 0,
        lambda: (
            f"The buy price is not above 0. Losses are valued at that price, but shed load and the cost objective use "
            f"{options.price_of_waste(markets):g} per kWh instead. Set market.loss_price to choose another value."
        ),
    )
    notes.add(
        gap is not None and gap > options.gap,
        lambda: f"The gap to the lower bound is {gap:.2e}, above the {options.gap:g} asked for.",
    )


def _resale_note(resold_kw: float, balance: float) -> str:
    note = (
        f"Sharing prices outside the tariffs make prosumers trade {resold_kw:,.1f} kW with the utility only for resale."
    )
    return f"{note} The operator funds this resale: its balance is {balance:,.2f} an hour." if balance < 0 else note
