"""Solve a Pyomo model of the upper problem, and hold its answer to the power flow."""

import logging
import time
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
import pyomo.environ as pyo
from pyomo.common.log import LoggingIntercept
from pyomo.contrib.solver.common.factory import SolverFactory
from pyomo.opt import TerminationCondition

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.grid.opf.branch_flow import OpfSolution
from voltshare.market.auction import Auction, Clearing, MarketGrid, UpperProblem
from voltshare.market.upper.diagnosis import least_violation, refusal
from voltshare.market.upper.fixed_injections import best_support
from voltshare.market.upper.search import Incumbent, relative_gap

DEFAULT_TIME_LIMIT_S = 300.0
_SCIP_OPTIONS = {
    "nlp/disable": True,  # its NLP heuristics can abort the whole process on large cases
    "nlhdlr/soc/mincutefficacy": 1e-9,  # without them it needs even weak cuts to reach the cones
    "numerics/feastol": 1e-7,
    "display/verblevel": 0,
}


@dataclass(frozen=True)
class Report:
    loaded: bool
    bound: float  # infinite when infeasibility is proved
    timed_out: bool


def run_solver(model: Any, solver: str, gap: float, deadline: float) -> Report:
    seconds = max(deadline - time.monotonic(), 0.01)
    if solver != "scip":
        return _run_other(model, solver, seconds)
    try:
        results = SolverFactory("scip_direct").solve(
            model,
            time_limit=min(seconds, 1e9),
            rel_gap=gap,
            load_solutions=False,
            raise_exception_on_nonoptimal_result=False,
            solver_options=_SCIP_OPTIONS,
        )
    except Exception as error:  # PySCIPOpt raises a bare Exception for numerical trouble
        if not str(error).startswith("SCIP"):
            raise
        return Report(False, -np.inf, False)
    ending = results.termination_condition.name
    if ending == "interrupted":
        raise KeyboardInterrupt
    if ending in ("provenInfeasible", "infeasibleOrUnbounded"):
        return Report(False, np.inf, False)
    if loaded := results.incumbent_objective is not None:
        results.solution_loader.load_vars()
    return Report(loaded, results.objective_bound, ending == "maxTimeLimit")


def _run_other(model: Any, name: str, seconds: float) -> Report:
    with LoggingIntercept(level=logging.WARNING):
        solver = pyo.SolverFactory(name)
        if not solver.available(exception_flag=False):
            raise InputError(f"solver.pyomo_solver: Pyomo cannot find {name!r}. Install it, or use 'scip'.")
        limit = {"timelimit": int(min(np.ceil(seconds), 1e9))}
        try:
            results = solver.solve(model, load_solutions=False, **limit)
        except Exception as error:  # each solver's interface has errors of its own
            raise InputError(
                f"solver.pyomo_solver: {name!r} could not solve this mixed-integer cone model ({str(error)[:200]}). "
                "Use 'scip', or another solver for such models."
            ) from error
        ending = results.solver.termination_condition
        if ending in (TerminationCondition.infeasible, TerminationCondition.infeasibleOrUnbounded):
            return Report(False, np.inf, False)
        if loaded := len(results.solution) > 0:
            model.solutions.load_from(results)
    bound = results.problem.lower_bound
    return Report(
        loaded, bound if isinstance(bound, float | int) else -np.inf, ending == TerminationCondition.maxTimeLimit
    )


def values_kw(model: Any, variable: Any) -> Array:
    return model.base_kva * np.array([entry.value or 0.0 for entry in variable.values()])


@dataclass
class Attempt:
    best: Incumbent | None = None
    bound: float = -np.inf
    timed_out: bool = False
    exact_ac: bool = False

    @property
    def notes(self) -> list[str]:
        exact = "The cone relaxation was not tight, so the model was solved again with the exact AC equations."
        return [exact] * self.exact_ac + ["The solver stopped at its time limit."] * self.timed_out

    @property
    def statistics(self) -> dict[str, Any]:
        return {"exact_ac": self.exact_ac, "timed_out": self.timed_out}

    def without_clearing(self, auction: Auction) -> Clearing:
        if self.bound == np.inf:
            problem = UpperProblem(auction)
            nearest = least_violation(problem, None)
            if nearest is None or not nearest.flow.is_secure:
                return refusal(problem, True, nearest)
            note = "The solver called the problem infeasible, yet a secure point exists. Use method best-response."
            return Clearing("not_converged", notes=(note,), statistics=self.statistics)
        cause = "reached its time limit" if self.timed_out else "stopped"
        note = f"The solver {cause} without a clearing that passes the power flow. One may exist."
        return Clearing("not_converged", notes=(note,), statistics=self.statistics)


def solve_checked(
    auction: Auction,
    grid: MarketGrid,
    build: Callable[[bool], Any],
    read: Callable[[Any, float], tuple[Array, Array, float]],
) -> Attempt:
    """Solve `build(exact)`, with cones first. `read(model, deadline)` gives prices, injections and resource cost."""
    options, attempt = auction.options, Attempt()
    weights = options.weights(auction.markets)
    floor = grid.gap_floor(*weights)
    deadline = time.monotonic() + (options.time_limit_s or DEFAULT_TIME_LIMIT_S)
    for exact in (False, True):
        model = build(exact)
        report = run_solver(model, options.pyomo_solver, options.gap / 4, deadline)
        attempt.timed_out, attempt.exact_ac = report.timed_out, exact
        if report.bound < np.inf or attempt.best is None:
            attempt.bound = max(attempt.bound, report.bound * model.objective_unit)
        if not report.loaded:
            break
        support = np.zeros(grid.feeder.tree.size)
        support[grid.feeder.tree.edges] = values_kw(model, model.grid.support)
        support = np.clip(support, *grid.feeder.node_support_limits)
        price, injection, cost = read(model, deadline)
        # The solver meets its cones only to a tolerance, so a precise dispatch of support is tried as well.
        own = (OpfSolution.of_support(support, _cone_gap(model, grid)), grid.flow(injection, support))
        for solution, flow in filter(None, (own, best_support(grid, injection))):
            if flow and flow.is_secure:
                value = weights[0] * flow.loss_kw + weights[1] * cost
                if attempt.best is None or value < attempt.best.value:
                    attempt.best = Incumbent(value, price, solution, flow)
        if report.timed_out or (attempt.best and relative_gap(attempt.best.value, attempt.bound, floor) <= options.gap):
            break
    return attempt


def _cone_gap(model: Any, grid: MarketGrid) -> Array:
    tree, network = grid.feeder.tree, model.grid
    p, q, current, voltage = (
        values_kw(model, part) / model.base_kva for part in (network.p, network.q, network.current, network.voltage)
    )
    gap = np.zeros(tree.size)
    gap[tree.edges] = (current * voltage[tree.parent[tree.edges]] - p**2 - q**2) * (
        model.base_kva / grid.base.max()
    ) ** 2
    return gap * (tree.impedance != 0)
