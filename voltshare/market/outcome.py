"""Hold a clearing to what prosumers and the grid really do, and give it a status."""

from dataclasses import dataclass, field, replace
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.ac_check import AcResult, run_pandapower
from voltshare.grid.agreement import LOSS_MISMATCH, disagreements, disagreements_on_trial, mismatches
from voltshare.grid.feeder import Feeder
from voltshare.grid.phases.flow import PhaseFlow
from voltshare.grid.powerflow import Flow
from voltshare.grid.violations import describe, list_phase_violations, list_violations
from voltshare.market.clearing import Clearing
from voltshare.market.delivery import Delivery
from voltshare.market.designs.catalogue import Design
from voltshare.market.local.equilibrium import Dispatch, Equilibrium
from voltshare.market.local.supply import Supply
from voltshare.market.options import Options
from voltshare.market.settlement import Accounts, Bills, resale_kw
from voltshare.market.upper.problem import relative_gap

_EQUILIBRIUM_TOLERANCE = 1e-6  # of the power in play
_BOUND_ROUNDING = 2 * LOSS_MISMATCH


@dataclass(eq=False)
class Outcome:
    """One interval's clearing with its checks. Money is per hour. Without a clearing, the later fields are None."""

    status: str
    design: Design
    method: str
    clearing: Clearing
    clear_s: float
    promises_security: bool
    notes: list[str]
    dispatch: Dispatch | None = None  # as billed
    bills: Bills | None = None
    loss_kw: float | None = None
    waste_kw: float | None = None
    v_pu: Array | None = None
    curtailed_kw: Array | None = None
    shed_kw: Array | None = None
    dimmed_kw: Array | None = None
    checks: dict[str, Any] = field(default_factory=dict)
    violations: list[dict[str, Any]] = field(default_factory=list)
    equilibrium: Equilibrium | None = None
    delivery: Delivery | None = None
    accounts: Accounts | None = None
    flow: Flow | None = None
    checked: AcResult | None = None
    on_forecast: bool = False
    phases: PhaseFlow | None = None  # on an unbalanced grid, where `flow` and `checked` are of its balanced model

    @property
    def extremes_pu(self) -> tuple[Array, Array]:
        """By bus, over its phases."""
        assert self.v_pu is not None
        return (self.phases.lowest_pu, self.phases.highest_pu) if self.phases else (self.v_pu, self.v_pu)

    def add_peak_fees(self, per_hour: Array) -> None:
        assert self.accounts
        self.bills = replace(self.accounts.bills, peak_fees=per_hour)
        self.accounts = replace(self.accounts, bills=self.bills)

    def withheld(self, faults: list[str]) -> "Outcome":
        """Figures that failed a check are withheld, so that nobody publishes them."""
        notes = [*self.clearing.notes, *(f"Failed check: {fault}. No result is given." for fault in faults)]
        names = (self.design, self.method, self.clearing, self.clear_s, self.promises_security)
        return Outcome("not_converged", *names, notes, checks=self.checks)


def assess(
    outcome: Outcome, delivery: Delivery, options: Options, planned: Equilibrium, real: Equilibrium, full: bool
) -> Outcome:
    """`planned` is the equilibrium that the clearing foresaw, which on a forecast is not the real one."""
    accounts, delivery = Accounts.of(real, delivery, options), delivery.as_it_flows()
    outcome.equilibrium, outcome.delivery, outcome.accounts = real, delivery, accounts
    outcome.dispatch, outcome.bills = accounts.billed, accounts.bills
    outcome.curtailed_kw, outcome.shed_kw = delivery.curtailed_kw, delivery.shed_kw
    outcome.dimmed_kw, outcome.on_forecast = delivery.dimmed_kw, planned is not real
    power_kw = float(np.abs(real.response.prosumers.net_load_kw).sum() + np.abs(real.dispatch.supplied_kw).sum()) or 1.0
    faults = _verify(outcome, planned, power_kw) + _verify_controls(outcome, delivery.feeder, options, power_kw)
    faults += _check_grid(outcome, delivery, power_kw, full)
    if outcome.loss_kw is not None:
        outcome.waste_kw = delivery.waste_kw(outcome.loss_kw, options)
    if not faults and not outcome.on_forecast:
        faults += _verify_bound(outcome, options, real, power_kw)
    if faults:
        return outcome.withheld(faults)
    _warn(outcome, options, power_kw)
    return outcome


def assess_refusal(outcome: Outcome, feeder: Feeder, supply: Supply) -> Outcome:
    """`infeasible` is a result too, and holds only if our model of the grid is right."""
    power_kw = float(np.maximum(np.abs(supply.low), np.abs(supply.high)).sum())
    if faults := disagreements_on_trial(feeder, power_kw):
        return replace(outcome, clearing=Clearing("not_converged")).withheld(faults)
    return outcome


def _verify(outcome: Outcome, equilibrium: Equilibrium, power_kw: float) -> list[str]:
    """The paper's verification step.

    A market's equilibrium is the one price w with w = w0 - a X(w). The residual of that equation, divided by a,
    bounds the distance in kW from the true equilibrium, so no further solve is needed.
    """
    clearing, shared, response = outcome.clearing, equilibrium.shared_kw, equilibrium.response
    errors = [
        shared - clearing.shared_kw,
        equilibrium.injection_kw - clearing.injection_kw,
        np.array([response.unbalanced_kw(equilibrium.dispatch)]),
    ]
    if outcome.design.trading.bids_curves:
        errors.append(shared - (clearing.base_price - equilibrium.sharing_price) / response.markets.elasticity)
    if clearing.connection_kw is not None:
        errors.append(equilibrium.connection_kw - clearing.connection_kw)
    outcome.checks["equilibrium_error_kw"] = error = float(np.abs(np.concatenate(errors)).max())
    tolerance, faults = _EQUILIBRIUM_TOLERANCE * power_kw, []
    if not error <= tolerance:
        faults.append(f"at the announced prices, a market's equilibrium is {error:.3g} kW from what was cleared")
    if not abs(shared.sum()) <= tolerance:
        faults.append(f"shared energy sums to {shared.sum():.6g} kW, not to zero")
    price = equilibrium.dispatch.price
    if price is not None and not abs(left := price @ equilibrium.dispatch.shared_kw) <= tolerance * np.abs(price).max():
        faults.append(f"the payments for shared energy sum to {left:.6g}, not to zero")
    return faults


def _verify_controls(outcome: Outcome, feeder: Feeder, options: Options, power_kw: float) -> list[str]:
    support, controls, faults = outcome.clearing.support_kvar, outcome.clearing.controls, []
    beyond = np.maximum(support - feeder.q_max_kvar, feeder.q_min_kvar - support).max()
    if not beyond <= _EQUILIBRIUM_TOLERANCE * power_kw:
        faults.append(f"reactive support is {beyond:.3g} kvar beyond its limit")
    if controls is None:
        return faults
    low, high = feeder.slack_range_pu or (feeder.tree.slack_pu, feeder.tree.slack_pu)
    if not ((low <= controls.slack_pu) & (controls.slack_pu <= high)).all():
        faults.append("the slack's voltage is outside its range")
    for share, most in (
        (controls.curtailed_share, options.curtailment != "none"),
        (controls.shed_share, options.shedding),
        (controls.dimmed_draw_share, options.dimming),
        (controls.dimmed_supply_share, options.dimming),
    ):
        if not 0 <= share.min() <= share.max() <= most:
            faults.append("relief cuts more than it may")
    return faults


def _verify_bound(outcome: Outcome, options: Options, real: Equilibrium, power_kw: float) -> list[str]:
    if (bound := outcome.clearing.bound) is None or outcome.waste_kw is None:
        return []
    assert outcome.delivery
    markets = real.response.markets
    per_loss_kw, per_cost = options.weights(markets)
    waste_kw = outcome.waste_kw - (1 - outcome.clearing.curtailed_weight) * outcome.delivery.curtailed_kw.sum()
    value = per_loss_kw * waste_kw + (real.response.costs(real.dispatch, as_bid=True).sum() if per_cost else 0)
    floor = 1e-3 * power_kw * (per_loss_kw + 100 * per_cost * np.abs(markets.buy_price).max())
    if outcome.clearing.gap is None:  # the bound came from another search
        outcome.clearing = replace(outcome.clearing, gap=relative_gap(value, bound, floor))
    if bound <= value + _BOUND_ROUNDING * max(abs(value), floor):
        return []
    return [f"the lower bound, {bound:.8g}, is above the clearing's own objective, {value:.8g}"]


def _check_grid(outcome: Outcome, delivery: Delivery, power_kw: float, full: bool) -> list[str]:
    feeder = delivery.feeder
    outcome.flow, outcome.phases = flow, phases = delivery.flow(), delivery.phases
    outcome.checked = checked = run_pandapower(feeder, delivery.injection_kva, delivery.controls.slack_pu, full)
    if (flow is None) != (checked is None):
        return ["pandapower's power flow did not converge" if flow else "our own power flow did not converge"]
    if phases:
        _report(outcome, phases.loss_kw, phases.worst_pu, phases.loading_percent, list_phase_violations(phases))
    elif flow and checked and feeder.network.circuit is None:
        loading = np.fmax(checked.loading_percent, flow.loading_percent)
        _report(outcome, checked.loss_kw, checked.v_pu, loading, list_violations(feeder, checked.v_pu, loading))
    else:
        outcome.status, outcome.flow, outcome.checked = "violated", None, None
        outcome.notes.append("The AC power flow has no solution: the feeder cannot carry these injections.")
    if flow is None or checked is None:
        return []
    outcome.checks.update(mismatches(checked, flow))
    return disagreements(checked, flow, power_kw)


def _report(outcome: Outcome, loss_kw: float, v_pu: Array, loading: Array, violations: list[dict[str, Any]]) -> None:
    outcome.loss_kw, outcome.v_pu, outcome.violations = loss_kw, v_pu, violations
    outcome.checks["max_loading_percent"] = None if np.isnan(loading).all() else float(np.fmax.reduce(loading))
    outcome.status = "violated" if violations else "solved"
    outcome.notes += [f"Limit broken: {sentence}." for sentence in describe(violations)]


def _warn(outcome: Outcome, options: Options, power_kw: float) -> None:
    assert outcome.equilibrium and outcome.dispatch and outcome.bills and outcome.delivery
    if (resold := resale_kw(outcome.equilibrium.dispatch)) > _EQUILIBRIUM_TOLERANCE * power_kw:
        balance = outcome.bills.operator_balance
        who = f"The operator funds this resale: its balance is {balance:,.2f} an hour." if balance < 0 else ""
        outcome.notes.append(
            f"Sharing prices outside the tariffs make prosumers trade {resold:,.1f} kW with the utility "
            f"only for resale. {who}".strip()
        )
    one_sided_kw = abs(outcome.dispatch.shared_kw.sum() - outcome.equilibrium.shared_kw.sum())
    if one_sided_kw > 100 * _EQUILIBRIUM_TOLERANCE * power_kw:
        outcome.notes.append(
            f"Relief cancelled one side of {one_sided_kw:,.4g} kW of shared trades, and the slack bus took its place. "
            "Social cost includes that energy; resource cost and the operator's balance do not."
        )
    markets = outcome.equilibrium.response.markets
    weighs_waste = options.objective == "cost" or outcome.delivery.shed_kw.any()
    if weighs_waste and options.price_of_loss(markets) <= 0:
        outcome.notes.append(
            f"The buy price is not above 0. Losses cost that price, but shed load and the cost objective take "
            f"{options.price_of_waste(markets):g} per kWh in its place. Set market.loss_price to choose."
        )
    if (gap := outcome.clearing.gap) is not None and gap > options.gap:
        outcome.notes.append(f"The gap to the lower bound is {gap:.2e}, above the {options.gap:g} asked for.")
