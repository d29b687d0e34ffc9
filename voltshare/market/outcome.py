"""Hold a clearing to what prosumers and the grid really do, and give it a status."""

from dataclasses import dataclass, field
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.ac_check import AcResult, run_pandapower
from voltshare.grid.feeder import Feeder
from voltshare.grid.powerflow import Flow, solve_flow
from voltshare.market.auction import Clearing, bus_injections_kva
from voltshare.market.local.equilibrium import Dispatch, Response
from voltshare.market.methods import find_method
from voltshare.market.options import Options
from voltshare.market.settlement import Bills, resale_kw, settle
from voltshare.market.upper.diagnosis import describe, list_violations

_EQUILIBRIUM_TOLERANCE = 1e-6  # of the power in play
_VOLTAGE_MISMATCH_PU, _LOSS_MISMATCH = 1e-6, 1e-5


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """What a population does at the announced prices."""

    response: Response
    sharing_price: Array
    dispatch: Dispatch

    @property
    def shared_kw(self) -> Array:
        return self.response.by_market(self.dispatch.shared_kw)

    @property
    def injection_kw(self) -> Array:
        return self.response.by_market(self.dispatch.injection_kw)


def equilibrium_at(response: Response, sharing_price: Array) -> Equilibrium:
    """Prices of NaN mean no sharing."""
    alone = np.isnan(sharing_price).all()
    return Equilibrium(response, sharing_price, response.without_sharing() if alone else response.at(sharing_price))


@dataclass(eq=False)
class Outcome:
    """One interval's clearing with its checks. Money is per hour. Without a clearing, the later fields are None."""

    status: str
    design: str
    method: str
    clearing: Clearing
    clear_s: float
    promises_security: bool
    notes: list[str]
    dispatch: Dispatch | None = None
    bills: Bills | None = None
    loss_kw: float | None = None
    v_pu: Array | None = None
    checks: dict[str, Any] = field(default_factory=dict)
    violations: list[dict[str, Any]] = field(default_factory=list)
    equilibrium: Equilibrium | None = None
    flow: Flow | None = None
    injection_kva: Array | None = None


def assess(
    feeder: Feeder,
    options: Options,
    names: tuple[str, str],
    clearing: Clearing,
    equilibrium: Equilibrium | None,
    clear_s: float,
    planned: Equilibrium | None = None,
) -> Outcome:
    """`names` are the design and method. `planned` is the forecast's trade, when the clearing was made on one."""
    design, method = names
    promises = design == "gs" and find_method(method).promises_security and planned is None
    outcome = Outcome(clearing.status, design, method, clearing, clear_s, promises, list(clearing.notes))
    if equilibrium is None:
        return outcome
    markets, prosumers = equilibrium.response.markets, equilibrium.response.prosumers
    outcome.equilibrium, outcome.dispatch = equilibrium, equilibrium.dispatch
    outcome.bills = settle(markets, prosumers, equilibrium.dispatch, equilibrium.sharing_price)
    power_kw = float(np.abs(prosumers.net_load_kw).sum() + equilibrium.dispatch.generation_kw.sum()) or 1.0
    faults = _verify(outcome, feeder, planned or equilibrium, power_kw)
    injection = bus_injections_kva(feeder, markets, equilibrium.injection_kw, clearing.support_kvar)
    faults += _check_grid(outcome, feeder, injection, power_kw)
    if faults:
        # Figures that failed a check are withheld, so that nobody publishes them.
        notes = [*clearing.notes, *(f"Failed check: {fault}. No result is given." for fault in faults)]
        return Outcome("not_converged", design, method, clearing, clear_s, promises, notes, checks=outcome.checks)
    _warn(outcome, options, power_kw)
    return outcome


def _verify(outcome: Outcome, feeder: Feeder, equilibrium: Equilibrium, power_kw: float) -> list[str]:
    """The paper's verification step.

    A market's equilibrium is the one price w with w = w0 - a X(w). The residual of that equation, divided by a,
    bounds the distance in kW from the true equilibrium, so no further solve is needed.
    """
    clearing, shared = outcome.clearing, equilibrium.shared_kw
    residual = np.zeros(len(shared))
    if outcome.design != "ns":
        residual = shared - (clearing.base_price - equilibrium.sharing_price) / equilibrium.response.markets.elasticity
    error = np.abs([residual, shared - clearing.shared_kw, equilibrium.injection_kw - clearing.injection_kw]).max()
    outcome.checks["equilibrium_error_kw"] = float(error)
    tolerance, faults = _EQUILIBRIUM_TOLERANCE * power_kw, []
    if not error <= tolerance:
        faults.append(f"at the announced prices, a market's equilibrium is {error:.3g} kW from what was cleared")
    if not abs(shared.sum()) <= tolerance:
        faults.append(f"shared energy sums to {shared.sum():.6g} kW, not to zero")
    beyond = np.maximum(clearing.support_kvar - feeder.q_max_kvar, feeder.q_min_kvar - clearing.support_kvar).max()
    if not beyond <= tolerance:
        faults.append(f"reactive support is {beyond:.3g} kvar beyond its limit")
    return faults


def _check_grid(outcome: Outcome, feeder: Feeder, injection_kva: Array, power_kw: float) -> list[str]:
    outcome.injection_kva = injection_kva
    outcome.flow = flow = solve_flow(feeder, feeder.tree.at_nodes(injection_kva))
    checked = run_pandapower(feeder.network, injection_kva)
    if checked is None:
        outcome.status = "violated"
        if flow is None:
            outcome.notes.append("The AC power flow has no solution: the feeder cannot carry these injections.")
        return ["pandapower's power flow did not converge"] if flow else []
    outcome.loss_kw, outcome.v_pu = checked.loss_kw, checked.v_pu
    loading = np.fmax(checked.loading_percent, flow.loading_percent) if flow else checked.loading_percent
    outcome.checks["max_loading_percent"] = None if np.isnan(loading).all() else float(np.nanmax(loading))
    outcome.violations = list_violations(feeder, checked.v_pu, loading)
    outcome.status = "violated" if outcome.violations else "solved"
    outcome.notes += [f"Limit broken: {sentence}." for sentence in describe(outcome.violations)]
    return _mismatches(outcome, checked, flow, power_kw) if flow else ["our own power flow did not converge"]


def _mismatches(outcome: Outcome, checked: AcResult, flow: Flow, power_kw: float) -> list[str]:
    voltage, loss = float(np.abs(checked.v_pu - flow.v_pu).max()), abs(checked.loss_kw - flow.loss_kw)
    outcome.checks.update(voltage_mismatch_pu=voltage, loss_mismatch_kw=loss)
    if voltage <= _VOLTAGE_MISMATCH_PU and loss <= _LOSS_MISMATCH * max(flow.loss_kw, 1e-3 * power_kw):
        return []
    return [f"pandapower differs from our model of the grid by {voltage:.3g} p.u. and {loss:.3g} kW"]


def _warn(outcome: Outcome, options: Options, power_kw: float) -> None:
    assert outcome.dispatch is not None and outcome.bills is not None
    if (resold := resale_kw(outcome.dispatch)) > _EQUILIBRIUM_TOLERANCE * power_kw:
        balance = outcome.bills.operator_balance
        who = f"The operator funds this resale: its balance is {balance:,.2f} an hour." if balance < 0 else ""
        outcome.notes.append(
            f"Sharing prices outside the tariffs make prosumers trade {resold:,.1f} kW with the utility "
            f"only for resale. {who}".strip()
        )
    if (gap := outcome.clearing.gap) is not None and gap > options.gap:
        outcome.notes.append(f"The gap to the lower bound is {gap:.2e}, above the {options.gap:g} asked for.")
