"""Global sharing without voltage limits (GS-NVC), the paper's measure of what those limits cost."""

from dataclasses import replace

import numpy as np

from voltshare.grid.feeder import Feeder
from voltshare.grid.powerflow.backward_forward_sweep import PowerFlow
from voltshare.grid.validation.violations import is_clear_of_limits
from voltshare.market.clearing_result import Clearing
from voltshare.market.congestion.delivered_power import DeliveredPower
from voltshare.market.designs.design import Design
from voltshare.market.methods import BEST_RESPONSE
from voltshare.market.operator_problem import OperatorProblem


class WithoutVoltageLimits(Design):
    """A design whose operator keeps the current limits, but ignores the voltage limits."""

    enforces_voltage_limits = False

    def clear(self, problem: OperatorProblem) -> Clearing:
        """Clear without voltage limits. If devices bid and the voltages are within them anyway, clear as GS does.

        Two searches stop at different points within their gap. Devices would carry that difference from step to step,
        and it would look like an effect of the voltage limits.
        """
        without_limits = problem.feeder.without_voltage_limits()
        if _only_overload_needs_relief(problem, without_limits) and (reused := _reusable_gs_clearing(problem)):
            return reused
        nvc = super().clear(replace(problem, feeder=without_limits))
        if nvc.status != "cleared" or not problem.response.supply.has_bidding_devices:
            return nvc
        flow = DeliveredPower.from_equilibrium(problem.feeder, nvc, problem.equilibrium_of(nvc)).actual_flow()
        if flow is None or not flow.is_secure:
            return nvc
        gs = super().clear(problem.without_diagnosis())
        return gs.with_bound_of(nvc) if gs.status == "cleared" else nvc


def _only_overload_needs_relief(problem: OperatorProblem, without_limits: Feeder) -> bool:
    """Return whether no offer is flexible and only a current limit is violated. One solve then serves GS too."""
    supply, feeder = problem.response.supply, problem.feeder
    is_plain = problem.method is BEST_RESPONSE and not (supply.markets.steps.is_batch or feeder.network.circuit)
    if not (is_plain and problem.options.has_relief) or (supply.min_offer_kw < supply.max_offer_kw).any():
        return False
    if not np.array_equal(feeder.node_slack_limits, without_limits.node_slack_limits):
        return False  # the voltage limits narrow the slack's range
    no_controls = Clearing("cleared", support_kvar=np.zeros(len(feeder.buses)))
    flow = DeliveredPower.from_offer_powers(
        feeder, no_controls, supply, supply.min_offer_kw, supply.min_surplus_kw
    ).balanced_flow()
    return flow is not None and not flow.is_secure and _is_clear_of_voltage_limits(flow)


def _reusable_gs_clearing(problem: OperatorProblem) -> Clearing | None:
    """Return the clearing of GS if it is also optimal without the voltage limits, and otherwise None.

    Limits that do not bind change neither the optimum of the cone relaxation nor its bound.
    """
    gs = problem.without_diagnosis().solve()
    if gs.status != "cleared" or gs.statistics["exact_ac"] or gs.gap is None or gs.gap > problem.options.gap:
        return None
    flow = DeliveredPower.from_equilibrium(problem.feeder, gs, problem.equilibrium_of(gs)).balanced_flow()
    return gs if flow is not None and _is_clear_of_voltage_limits(flow) else None


def _is_clear_of_voltage_limits(flow: PowerFlow) -> bool:
    return bool(is_clear_of_limits(flow.feeder, flow.v_pu, np.zeros(1)))
