"""Clear the U-ESM on the markets' best-response curves: the `best-response` method.

Branch and bound first runs on the cone (SOCP) relaxation, which gives the lower bound. If that yields no secure
clearing near the bound, it runs on the exact AC equations, with a local solver. With relief, the best clearing so far
(the incumbent) then tightens the relaxation. `clear_on_curves` decides which of the `_ClearingStages` run.
"""

import time
from dataclasses import replace
from typing import Any

import numpy as np

from voltshare.batches import step_value
from voltshare.grid.opf.cutting_planes import build_cuts
from voltshare.grid.opf.problem_data import OpfSolution
from voltshare.market.clearing_result import Clearing
from voltshare.market.upper.branch_and_bound import BranchAndBound, SearchLimits
from voltshare.market.upper.column_generation import NetworkModel
from voltshare.market.upper.fixed_injections import unconstrained_point
from voltshare.market.upper.least_violation import find_least_violation, infeasible_clearing
from voltshare.market.upper.network_models import ExactNetwork, RelaxedNetwork
from voltshare.market.upper.problem import Incumbent, UpperProblem, relative_gap, reported_bound
from voltshare.market.upper.tie_breaking import break_ties_by_cost

_LOSS_TOLERANCE, _COST_TOLERANCE = 1e-5, 1e-7
_TIGHTENED_NODES = 3
_MULTISTART_GAP = 0.01  # a gap above which the local solver gets further starts


def clear_on_curves(problem: UpperProblem) -> Clearing:
    """Solve the U-ESM's problem, and return the clearing with its bound and gap, or the reason why there is none."""
    if clearing := _clear_without_search(problem):
        return clearing
    if problem.markets.steps.is_batch:
        return Clearing("not_converged", needs_search=True)

    stages = _ClearingStages(problem)
    best = stages.search_relaxation()
    if stages.relaxation_falls_short:
        best = stages.search_exact_equations()

    if best is None and stages.is_inconclusive:
        return stages.not_converged_result()
    if best is None:
        least_violating = stages.find_least_violation()
        if stages.proved_infeasible or least_violating is None or not least_violating.flow.is_secure:
            return stages.infeasible_result(least_violating)
        best = stages.restart_from(least_violating)

    if problem.cost_weight and stages.leaves_gap(best):
        best = stages.try_least_loss(best)
    if problem.feeder.relief and stages.leaves_gap(best):
        best = stages.tighten_bound(best)
    return stages.cleared_result(best)


def _initial_statistics() -> dict[str, Any]:
    return {"nodes": 0, "failed_solves": 0, "exact_ac": False}


def _clear_without_search(problem: UpperProblem) -> Clearing | None:
    """Return the clearing if no injection depends on the price and no limit binds, and otherwise None."""
    recovery = problem.recovery
    if recovery.needs_search_by_cost:
        return None
    point, needs_search = unconstrained_point(problem.grid, recovery.injection_range[0])
    if point is None:
        return None
    price = problem.prices_to_announce(recovery.prices_for_injection(recovery.lowest.injection)[0])
    cost = problem.markets.steps.sum(problem.curves.evaluate(price).cost)
    value, bound = (problem.loss_weight * kw + problem.cost_weight * cost for kw in (point.value, point.solution.bound))
    gap = step_value(np.divide(value - bound, np.abs(value), out=np.zeros(np.shape(value)), where=value > bound))
    proof = {"bound": step_value(np.minimum(bound, value)), "gap": gap}
    details = {"voltage": point.flow.voltage, "needs_search": needs_search, "statistics": _initial_statistics()}
    return problem.clearing_at(price, point.solution, **proof, **details)


class _ClearingStages:
    """The searches of one clearing. They share a deadline and a bound, and each hands its incumbent to the next."""

    relaxed: BranchAndBound  # set by `search_relaxation`, which comes first; the later stages build on it

    def __init__(self, problem: UpperProblem) -> None:
        options = problem.options
        deadline = time.monotonic() + (options.time_limit_s or np.inf)
        self.problem = problem
        self.limits = SearchLimits(options.gap, options.node_limit, deadline, polish=options.polish)
        self.network = RelaxedNetwork(problem.grid, problem.loss_weight, problem.cost_weight)
        if not self.limits.polishes(len(problem.curves)):
            self.network.precision = max(self.network.precision, options.gap / 8)
        self.bound = -np.inf
        self.stopped = False  # by the node or time limit
        self.solvers_failed = False  # on the relaxation and on the exact equations alike
        self.notes: list[str] = []
        self.statistics = _initial_statistics()

    def search_relaxation(self) -> Incumbent | None:
        """Run branch and bound on the cone relaxation, set the lower bound, and return the incumbent."""
        self.relaxed = self._search(self.network, None)
        self.bound, self.stopped = self.relaxed.bound, self.relaxed.stopped
        return self.relaxed.best

    @property
    def proved_infeasible(self) -> bool:
        """Whether the relaxation has proved that no secure clearing exists."""
        return self.relaxed.bound == np.inf and self.relaxed.best is None

    @property
    def relaxation_falls_short(self) -> bool:
        """Whether the relaxation gave no secure point, or left a gap that more branching would not close."""
        if self.proved_infeasible or self.relaxed.is_gap_closed:
            return False
        has_unresolved_node = (
            self.relaxed.unresolved_bound < np.inf
        )  # its relaxation was not tight, or its solve failed
        return self.relaxed.best is None or has_unresolved_node

    def search_exact_equations(self) -> Incumbent | None:
        """Run branch and bound on the exact AC equations, from the relaxation's solution, and return the incumbent."""
        relaxed = self.relaxed
        exact = self._search_exact(relaxed.last_solution, relaxed.best)
        if exact.best is None and not exact.stopped and relaxed.last_solution:
            exact = self._search_exact(None, None)  # currents from a relaxation that is not tight can mislead Ipopt
        self.statistics["exact_ac"] = True
        # If the relaxation found nothing, the exact search has redone its work, so only its own limits count.
        self.stopped = exact.stopped or (relaxed.stopped and relaxed.best is not None)
        self.solvers_failed = relaxed.failures > 0 and exact.failures > 0
        if exact.best and not self.problem.feeder.relief:  # with relief this is the normal path
            self.notes.append(
                "The cone relaxation did not give a secure optimum, so the exact AC equations were solved."
            )
        return exact.best

    @property
    def is_inconclusive(self) -> bool:
        """Whether a limit or a solver failure ended the search, so that finding no clearing says nothing."""
        return not self.proved_infeasible and (self.stopped or self.solvers_failed)

    def find_least_violation(self) -> Incumbent | None:
        """Return the point of least violation. After a proof of infeasibility it is sought only for the diagnosis."""
        if self.proved_infeasible and not self.problem.options.diagnose:
            return None
        return find_least_violation(self.problem, self.relaxed.last_solution)

    def restart_from(self, secure: Incumbent) -> Incumbent:
        """Search the exact equations again, from a secure point that the earlier searches missed."""
        best = self._search_exact(secure.solution, self._reevaluate(secure)).best
        assert best is not None
        return best

    def leaves_gap(self, best: Incumbent) -> bool:
        """Return whether the gap between `best` and the lower bound is above `Options.gap`."""
        return self._gap(best) > self.problem.options.gap

    def try_least_loss(self, best: Incumbent) -> Incumbent:
        """Return the loss objective's clearing if it beats `best`. A search by cost that left a gap can miss it."""
        problem = self.problem
        options = replace(problem.options, objective="loss", diagnose=False)
        clearing = clear_on_curves(UpperProblem(problem.feeder, problem.markets, options, problem.curves))
        if clearing.controls is None:
            return best
        solution = replace(best.solution, controls=clearing.controls, cone_gap=clearing.cone_gap)
        other = self._reevaluate(replace(best, price=clearing.sharing_price, solution=solution))
        # An equally good clearing is not taken, as it lacks the multipliers that explain the prices.
        return (
            other if other and relative_gap(best.value, other.value, self.network.gap_floor) > _COST_TOLERANCE else best
        )

    def tighten_bound(self, best: Incumbent) -> Incumbent:
        """Search the relaxation again, with cutting planes that hold for every clearing at least as good as `best`."""
        tightened = _tightened_relaxation(self.problem, best)
        if tightened is None:
            return best
        short_limits = replace(self.limits, nodes=min(self.limits.nodes, _TIGHTENED_NODES), polish=False)
        search = self._search(tightened, best, short_limits)
        best = search.best or best
        tolerance = _LOSS_TOLERANCE * max(abs(best.value), self.network.gap_floor)
        if best.adjust_bound(search.bound) <= best.value + tolerance:
            self.bound = max(self.bound, search.bound)
        else:
            self.notes.append("The cutting planes excluded the clearing itself, so the bound is given without them.")
        if self._gap(best) > _MULTISTART_GAP:
            for start in (None, search.last_solution):
                best = self._search_exact(start, best).best or best
        return best

    def cleared_result(self, best: Incumbent) -> Clearing:
        """Return the final clearing for `best`, with the notes and statistics of the searches."""
        if self.stopped:
            self.notes.append("The search stopped at its node or time limit.")
        return finalise_clearing(self.problem, best, self.bound, self.notes, self.statistics)

    def infeasible_result(self, least_violating: Incumbent | None) -> Clearing:
        """Return the `infeasible` result, with its diagnosis."""
        return replace(
            infeasible_clearing(self.problem, self.proved_infeasible, least_violating), statistics=self.statistics
        )

    def not_converged_result(self) -> Clearing:
        """Return the `not_converged` result, with a note on its cause."""
        cause = "The node or time limit was reached" if self.stopped else "The solvers failed"
        note = f"{cause} before any secure clearing was found. One may exist."
        return Clearing("not_converged", notes=(note,), statistics=self.statistics)

    def _search(
        self, network: NetworkModel, best: Incumbent | None, limits: SearchLimits | None = None
    ) -> BranchAndBound:
        search = BranchAndBound(self.problem.recovery, network, limits or self.limits, best).run()
        self.statistics["nodes"] += search.nodes
        self.statistics["failed_solves"] += search.failures
        return search

    def _search_exact(self, start: OpfSolution | None, best: Incumbent | None) -> BranchAndBound:
        """Run branch and bound on the exact equations. The local solver begins at `start`; None is a flat start."""
        return self._search(ExactNetwork.from_relaxed(self.network, start), best)

    def _gap(self, best: Incumbent) -> float:
        return relative_gap(best.value, self.bound, self.network.gap_floor)

    def _reevaluate(self, point: Incumbent) -> Incumbent | None:
        """Evaluate a point from a search with another objective, and drop its multipliers, which do not carry over."""
        curves, price, solution = self.problem.curves, point.price, replace(point.solution, limit_multipliers=None)
        return self.network.check(price, curves.injections(price), curves.evaluate(price).cost.sum(), solution)


def finalise_clearing(
    problem: UpperProblem, best: Incumbent, bound: float, notes: list[str], statistics: dict[str, Any]
) -> Clearing:
    """Turn the incumbent into a clearing: break ties by cost, set the prices, and state the bound and gap."""
    floor, target_gap = problem.grid.gap_floor(problem.loss_weight, problem.cost_weight), problem.options.gap
    if not problem.cost_weight:
        if relative_gap(best.value, 0.0, floor) <= target_gap:
            bound = max(bound, 0.0)  # no loss is negative, even where the solves failed
        # Breaking a tie may cost rounding error in loss, but never the gap that was reached.
        ceiling = best.value + _LOSS_TOLERANCE * max(best.value, floor)
        if relative_gap(best.value, bound, floor) <= target_gap:
            highest_within_gap = max(bound / (1 - target_gap), bound + target_gap * floor)
            ceiling = min(ceiling, highest_within_gap)
        best = break_ties_by_cost(problem, best, max(ceiling, best.value * (1 + 1e-10)))
    final_bound, gap = reported_bound(best.value, best.adjust_bound(bound), floor)
    price = problem.prices_to_announce(best.price)
    details = {"voltage": best.flow.voltage, "notes": tuple(notes), "statistics": statistics}
    return problem.clearing_at(price, best.solution, bound=final_bound, gap=gap, **details)


def _tightened_relaxation(problem: UpperProblem, best: Incumbent) -> RelaxedNetwork | None:
    grid, recovery, min_cost = problem.grid, problem.recovery, 0.0
    if problem.cost_weight:
        # As X sums to zero, the minimum of R - price X over the curves is a lower bound on cost, at any price.
        segments, zeros = problem.curves.segments(recovery.price_range), np.zeros(len(grid.node))
        prices = np.linspace(problem.markets.capped_sell_price.min(), problem.markets.buy_price.max(), 9)
        min_cost = max(segments.minimise(1.0, np.full(len(problem.curves), -price), zeros)[1].sum() for price in prices)
    injection_kw = np.array([grid.sum_by_node(end) for end in recovery.injection_range])
    cuts = build_cuts(problem.feeder, injection_kw, (best.value - problem.cost_weight * min_cost) / problem.loss_weight)
    return cuts and RelaxedNetwork(grid, problem.loss_weight, problem.cost_weight, cuts)
