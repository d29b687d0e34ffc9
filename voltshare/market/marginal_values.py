"""Find the binding limits of a clearing, and the marginal value of one more kW at each bus.

By the envelope theorem, the objective's change for an injection outside any market is the Lagrangian's slope at the
optimum. That slope has three components: the slope of the loss, and the slopes of the voltages and of the currents,
each weighted by the multiplier of its limit.
"""

from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.batches import StepValue
from voltshare.grid.powerflow.backward_forward_sweep import PowerFlow
from voltshare.grid.powerflow.sensitivities import loading_sensitivity, loss_sensitivity, voltage_sensitivity
from voltshare.grid.validation.violations import AT_LIMIT_PERCENT, AT_LIMIT_PU
from voltshare.market.designs.design import Design
from voltshare.market.outcome import Outcome

_LIMIT_KINDS = ("lower voltage", "upper voltage")


def _binding_masks(flow: PowerFlow, design: Design) -> tuple[Array, Array]:
    """Return masks of the nodes and of the branches that are at a limit which the design enforces."""
    feeder, (low, high) = flow.feeder, flow.feeder.node_voltage_limits
    is_near = np.minimum(np.abs(flow.node_v_pu - low), np.abs(flow.node_v_pu - high)) < AT_LIMIT_PU
    is_fully_loaded = np.abs(flow.loading_percent - feeder.max_loading_percent) < AT_LIMIT_PERCENT
    return is_near & (feeder.tree.parent >= 0) & design.enforces_voltage_limits, is_fully_loaded


def binding_limits(outcome: Outcome) -> list[dict[str, Any]]:
    """List the voltage and loading limits that bind. None binds in the steps that a batch settles."""
    if (flow := outcome.phases or outcome.flow) is None or outcome.steps.is_batch:
        return []
    feeder, binding = flow.feeder, []
    is_enforced = (feeder.tree.parent[feeder.tree.node_of_bus] >= 0) & outcome.design.enforces_voltage_limits
    limits = np.array([feeder.v_min_pu, feeder.v_max_pu])
    is_near = np.abs([flow.lowest_pu, flow.highest_pu] - limits) < AT_LIMIT_PU
    for bus, side in np.argwhere((is_near & is_enforced).T).tolist():
        binding.append({"kind": _LIMIT_KINDS[side], "element": feeder.buses[bus], "limit": float(limits[side, bus])})
    names = feeder.network.branch_names[np.abs(flow.loading_percent - feeder.max_loading_percent) < AT_LIMIT_PERCENT]
    return binding + [{"kind": "loading", "element": name, "limit": feeder.max_loading_percent} for name in names]


def marginal_values(outcome: Outcome, per_loss_kw: StepValue) -> Array:
    """Return the loss, voltage and congestion components by bus, in objective units per kW; NaN if unknown."""
    assert outcome.delivery is not None
    flow, tree = outcome.flow, outcome.delivery.feeder.tree
    components = np.full((3, *outcome.steps.shape, tree.size), np.nan)
    if flow is not None:
        components[0] = (per_loss_kw * loss_sensitivity(flow).T).T
        if _multipliers_apply(outcome):
            components[1], components[2] = _limit_components(outcome, flow)
    return components[..., tree.node_of_bus] + 0.0


def _multipliers_apply(outcome: Outcome) -> bool:
    """Return whether the clearing's multipliers describe the actual operating point.

    They describe the optimised point, which is another one on a forecast, or where an enforced limit is violated. They
    also do not value the limit of a single phase, and a grid code optimises nothing.
    """
    if outcome.clearing.is_phase_corrected or not outcome.design.optimises_controls:
        return False
    violations = [
        row for row in outcome.violations if outcome.design.enforces_voltage_limits or row["kind"] == "overload"
    ]
    return not (violations or outcome.differs_from_bids)


def _limit_components(outcome: Outcome, flow: PowerFlow) -> tuple[Array | float, Array | float]:
    """Return the voltage and congestion components. A limit that does not bind contributes 0, under any method."""
    if outcome.steps.is_batch:  # no limit binds in the steps that it settles
        return 0.0, 0.0
    (nodes, branches), multipliers = _binding_masks(flow, outcome.design), outcome.clearing.limit_multipliers
    voltage: Array | float = 0.0
    congestion: Array | float = 0.0
    if nodes.any():
        voltage = voltage_sensitivity(flow, multipliers.per_squared_pu * nodes) if multipliers else np.nan
    if branches.any():
        congestion = loading_sensitivity(flow, multipliers.per_squared_loading * branches) if multipliers else np.nan
    return voltage, congestion
