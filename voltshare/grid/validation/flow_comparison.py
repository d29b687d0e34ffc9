"""Compare our power flows with pandapower's, and on three phases with OpenDSS's, to confirm our model of the grid."""

from dataclasses import replace

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.batches import CheckResults, StepValue, step_value
from voltshare.errors import listing
from voltshare.grid.feeder import Feeder
from voltshare.grid.powerflow.backward_forward_sweep import PowerFlow, solve_flow
from voltshare.grid.three_phase.connection_points import ConnectionPoints
from voltshare.grid.three_phase.power_flow import ThreePhaseFlow
from voltshare.grid.validation.ac_check import AcResult, run_pandapower
from voltshare.grid.validation.injections import Injections
from voltshare.grid.validation.phase_check import highest_between_buses, run_opendss
from voltshare.grid.validation.violations import LOADING_TOLERANCE_PERCENT, VOLTAGE_TOLERANCE_PU

MAX_VOLTAGE_MISMATCH_PU, MAX_LOSS_MISMATCH = 1e-6, 1e-5
_MAX_PHASE_LOSS_MISMATCH, _SMALLEST_LOSS_KW = 1e-3, 0.01  # relative; OpenDSS has no ideal switch or transformer
_LOADING_MISMATCH = 1e-4  # relative to the loading, and added to the tolerance of the limit
_TEST_LOAD_SHARES = (0.1, 0.001, 0.0)


def flow_mismatches(reference: AcResult, flow: PowerFlow) -> dict[str, StepValue]:
    """Return the largest voltage difference and the loss difference between the two power flows."""
    return {
        "voltage_mismatch_pu": step_value(np.abs(reference.v_pu - flow.v_pu).max(axis=-1)),
        "loss_mismatch_kw": abs(reference.loss_kw - flow.loss_kw),
    }


def check_flows_agree(
    reference: AcResult, flow: PowerFlow, power_kw: StepValue, checks: CheckResults | None = None
) -> list[str]:
    """Check that the two power flows agree, and return a list with a message for the first difference, if any.

    `power_kw` is the size of the injections. It sets the tolerance on the loss where the loss is nearly zero.
    """
    checks, (voltage, loss) = checks or CheckResults(), flow_mismatches(reference, flow).values()
    checks.require(
        (voltage <= MAX_VOLTAGE_MISMATCH_PU) & (loss <= MAX_LOSS_MISMATCH * np.maximum(flow.loss_kw, 1e-3 * power_kw)),
        lambda: f"pandapower differs from our model of the grid by {voltage:.3g} p.u. and {loss:.3g} kW",
    )
    checks.add(
        bool(reference.misrated_branches),
        lambda: f"the network's own rating differs from ours for {listing(reference.misrated_branches, 4)}",
    )
    allowed = LOADING_TOLERANCE_PERCENT + _LOADING_MISMATCH * reference.loading_percent
    differs, names = (
        np.abs(reference.loading_percent - flow.loading_percent) > allowed,
        flow.feeder.network.branch_names,
    )
    checks.add(
        differs.any(axis=-1),
        lambda: f"pandapower differs from our model of the grid in the loading of {listing(names[differs], 4)}",
    )
    return checks.messages[:1]


def check_phases_agree(flow: ThreePhaseFlow, injections: Injections, slack_pu: Array, power_kw: float) -> list[str]:
    """Check a three-phase flow against OpenDSS's, and return a list with a message for the first difference, if any."""
    network, reference = flow.feeder.network, run_opendss(flow.feeder, injections, slack_pu)
    if reference is None:
        return ["OpenDSS's power flow did not converge"]
    # The limits and the results use each bus's lowest and highest phase, so those are compared as well.
    ours = np.column_stack([flow.v_pu, flow.lowest_pu, flow.highest_pu])
    theirs = np.column_stack(
        [reference.v_pu, np.fmin.reduce(reference.v_pu, axis=1), np.fmax.reduce(reference.v_pu, axis=1)]
    )
    voltage, loss = np.abs(np.nan_to_num(ours) - np.nan_to_num(theirs)).max(), abs(reference.loss_kw - flow.loss_kw)
    allowed_loss_kw = _MAX_PHASE_LOSS_MISMATCH * max(flow.loss_kw, 1e-2 * power_kw, _SMALLEST_LOSS_KW)
    if not (voltage <= VOLTAGE_TOLERANCE_PU and loss <= allowed_loss_kw):
        return [f"OpenDSS differs from our three-phase model of the grid by {voltage:.3g} p.u. and {loss:.3g} kW"]
    loading = highest_between_buses(network, network.branch_ends, flow.loading_percent)
    agrees = np.isclose(loading, reference.loading_percent, _LOADING_MISMATCH, LOADING_TOLERANCE_PERCENT, True)
    if agrees.all():
        return []
    names = listing(network.branch_names[~agrees], 4)
    return [f"OpenDSS differs from our three-phase model of the grid in the loading of {names}"]


def check_under_test_load(feeder: Feeder, model_bus: Array, listed: Injections, power_kw: float) -> list[str]:
    """Check that the power flows agree under a test load, for a step that has no clearing to check.

    A share of `power_kw` is drawn at the prosumers, each with a different part, and as much reactive power is drawn
    evenly at all buses, to load every branch. Our model puts the prosumers at `model_bus`, and the checks put them as
    `listed`. If the power flows have no solution even without a test load, nothing can be compared.
    """
    slack_pu, buses, parts = feeder.default_controls.slack_pu, len(feeder.buses), np.linspace(1, 2, len(model_bus))
    for share in _TEST_LOAD_SHARES:
        prosumer_kva, even_kvar = (
            -share * power_kw * parts / parts.sum() + 0j,
            np.full(buses, -share * power_kw / buses),
        )
        by_bus_kva = sum_by(model_bus, prosumer_kva, buses) + 1j * even_kvar
        flow = solve_flow(feeder, feeder.tree.sum_by_node(by_bus_kva), slack_pu)
        injections = replace(listed, prosumer_kva=prosumer_kva, support_kvar=even_kvar)
        reference = flow and run_pandapower(feeder, injections.by_bus_kva, slack_pu, False)
        if not (flow and reference):
            continue
        size_kw = share * power_kw + float(np.abs(feeder.background_kva).sum()) or 1.0
        if (faults := check_flows_agree(reference, flow, size_kw)) or feeder.network.circuit is None:
            return faults
        points, injections = (
            ConnectionPoints(feeder, model_bus, listed.phase),
            replace(injections, support_kvar=0 * even_kvar),
        )
        if phases := points.power_flow(points.terminal_injections(prosumer_kva, injections.support_kvar), slack_pu):
            return check_phases_agree(phases, injections, slack_pu, size_kw)
    return []
