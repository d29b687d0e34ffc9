"""Diagnose an infeasible clearing: find the point of least violation, and the reactive support that would remove it."""

import math
from typing import Any

import numpy as np

from voltshare.grid.opf.problem_data import ObjectiveWeights, OpfSolution
from voltshare.grid.validation.violations import describe_violations, list_violations
from voltshare.market.clearing_result import Clearing
from voltshare.market.upper.branch_and_bound import BranchAndBound, SearchLimits
from voltshare.market.upper.network_models import ExactNetwork
from voltshare.market.upper.problem import Incumbent, UpperProblem

_LIMITS = SearchLimits(gap=1e-3, nodes=30, failures=1)


def find_least_violation(problem: UpperProblem, start: OpfSolution | None) -> Incumbent | None:
    """Return the point of the curves whose worst violation is least, by a local search, or None if none is found."""
    return BranchAndBound(problem.recovery, ExactNetwork.for_least_violation(problem.grid, start), _LIMITS).run().best


def infeasible_clearing(problem: UpperProblem, proved: bool, least_violating: Incumbent | None) -> Clearing:
    """Return the `infeasible` clearing with its notes and diagnosis. `least_violating` is a point, if found."""
    diagnosis: dict[str, Any] = {"proved": proved, "violations": [], "extra_q_support_kvar": None}
    notes = [
        "No secure clearing exists. This is proved by the solver."
        if proved
        else "No secure clearing was found. This is not proved: the cone relaxation does not rule one out, but a "
        "search on the exact AC equations found none."
    ]
    if least_violating:
        diagnosis["violations"] = list_violations(
            problem.grid.feeder, least_violating.flow.v_pu, least_violating.flow.loading_percent
        )
        notes += [f"At best, {sentence}." for sentence in describe_violations(diagnosis["violations"])]
    elif problem.options.diagnose:
        notes.append("No AC operating point was found at any prices: the power is more than this feeder can carry.")
    if problem.options.diagnose:
        diagnosis["extra_q_support_kvar"] = extra = _extra_support_kvar(problem)
        notes.append(
            f"{extra:g} kvar more reactive support at every bus would allow a secure clearing: "
            "raise grid.q_support_kvar by that much."
            if extra is not None
            else "No amount of reactive support was found to allow a secure clearing. Check the units, raise the "
            f"limits, strengthen the feeder, or give the prosumers {_power_advice(problem, least_violating)}."
        )
    return Clearing("infeasible", notes=tuple(notes), diagnosis=diagnosis)


def _power_advice(problem: UpperProblem, point: Incumbent | None) -> str:
    """Return advice on the prosumers' power that fits the direction of the flow where a limit is broken."""
    feeder = problem.feeder
    exporting = np.array([problem.recovery.lowest.injection.sum() + feeder.background_kva.real.sum() > 0])
    if point:
        flow, edge = point.flow, feeder.tree.terminals.edge
        overloaded = edge[flow.loading_percent > feeder.max_loading_percent]
        off_limits = (flow.v_pu > feeder.v_max_pu) | (flow.v_pu < feeder.v_min_pu)
        exporting = np.append(
            (flow.voltage * flow.current.conj()).real[overloaded] < 0, (flow.v_pu > feeder.v_max_pu)[off_limits]
        )
    if exporting.any():
        return "less solar or more load" + ("" if exporting.all() else " where they export, and the reverse elsewhere")
    return "less net load or more generation"


def _extra_support_kvar(problem: UpperProblem) -> float | None:
    grid = problem.grid
    scale_kvar = float(grid.base_kva.max()) / grid.feeder.tree.size
    objective = ObjectiveWeights(
        1e-5 * scale_kvar / grid.loss_scale_kw / (1e3 if grid.feeder.relief else 1), per_extra_kvar=1.0
    )
    network = ExactNetwork(grid, objective, 0.0, scale_kvar, None)
    best = BranchAndBound(problem.recovery, network, _LIMITS).run().best
    if best is None or best.solution.extra_kvar <= 0:
        return None
    # Rounded up to three digits, so that the printed value is enough.
    digits = 2 - math.floor(math.log10(best.solution.extra_kvar))
    return round(math.ceil(best.solution.extra_kvar * 1.0001 * 10**digits) / 10**digits, digits)
