"""Branch and bound over the markets' curves, which solves the paper's MISOCP (4) without binary variables.

A node is a range of prices for each market. Its relaxation (`column_generation.py`) holds every clearing in those
ranges, so its optimum bounds them all from below. Branching splits one market's range at a breakpoint of its curve, and
the two children cover their parent. On a single linear segment the convex hull is the curve, so branching ends. A node
is dropped as infeasible only on a certificate; a failed solve keeps its parent's bound. The least bound over all leaves
is therefore a bound on every clearing. The incumbent is the best point that lies on the true curves and passes a power
flow. Both children also drop the segments that, by the node's multipliers, cannot beat the incumbent.

The box relaxation is tried before any node: the network alone, with each injection free in its range. It is weaker, but
needs only one solve.
"""

import heapq
import itertools
import time
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.opf.cone_program import SolverStatus
from voltshare.grid.opf.problem_data import OpfSolution
from voltshare.market.local.curves import PriceRange
from voltshare.market.upper.branching import BranchingPoint, bisecting_point, separating_point, split_price_range
from voltshare.market.upper.column_generation import (
    Columns,
    HullSolution,
    NetworkModel,
    box_variables,
    solve_hull_relaxation,
)
from voltshare.market.upper.primal_recovery import SNAP_TOLERANCE, PrimalRecovery
from voltshare.market.upper.problem import Incumbent, relative_gap

# A loss within 1e-4 fixes prices only to 1e-2. Small cases can afford a few more nodes to refine (polish) them.
_POLISH_MARKETS, _POLISH_NODES, _POLISHED_GAP = 40, 15, 1e-7


@dataclass(frozen=True)
class SearchLimits:
    """The stopping rules of a search: a relative gap, a number of nodes, and a deadline on `time.monotonic`."""

    gap: float
    nodes: int
    deadline: float = np.inf
    failures: int = 8  # failed solves to work around by splitting their nodes
    polish: bool = True

    def polishes(self, markets: int) -> bool:
        """Return whether a case with this many markets is searched beyond `gap`, to refine its prices."""
        return self.polish and markets <= _POLISH_MARKETS


class _Node(NamedTuple):
    bound: float
    price_range: PriceRange
    columns: Columns | None  # the points of the curves that its relaxation starts from


class _OpenNodes:
    """The queue of unsolved nodes. The least bound comes first, and among equal bounds the oldest node."""

    def __init__(self) -> None:
        self._heap: list[tuple[float, int, _Node]] = []
        self._age = itertools.count()

    def __bool__(self) -> bool:
        return bool(self._heap)

    @property
    def least_bound(self) -> float:
        """The least bound of any open node, or infinity if there is none."""
        return self._heap[0][0] if self._heap else np.inf

    def push(self, node: _Node) -> None:
        """Add a node to the queue."""
        heapq.heappush(self._heap, (node.bound, next(self._age), node))

    def pop(self) -> _Node:
        """Remove and return the node with the least bound."""
        return heapq.heappop(self._heap)[-1]


class BranchAndBound:
    """One search. After `run`, `best` is the incumbent and `bound` the lower bound, which is infinite if infeasible."""

    def __init__(
        self, recovery: PrimalRecovery, network: NetworkModel, limits: SearchLimits, best: Incumbent | None = None
    ) -> None:
        self.recovery, self.curves = recovery, recovery.curves
        self.network, self.limits, self.best = network, limits, best
        self.bound, self.nodes, self.failures = -np.inf, 0, 0
        self.stopped = False  # by the node or time limit
        self.unresolved_bound = (
            np.inf
        )  # the least bound of a node that branching cannot close: loose cones or a failed solve
        self._pruned_bound = np.inf  # the least bound of a node that cannot beat the incumbent by more than the gap
        self.last_solution: OpfSolution | None = None

    @property
    def is_gap_closed(self) -> bool:
        """Whether there is an incumbent, and it is within the target gap of the lower bound."""
        return self._is_within_gap(self.bound, self.limits.gap)

    def run(self) -> "BranchAndBound":
        """Search until the gap closes, no useful node is left or a limit is reached. Return the search itself."""
        # The box relaxation ignores cost, so it serves a cost objective only where that needs no search.
        if (self.network.cost_weight and self.recovery.needs_search_by_cost) or not self._solve_box_relaxation():
            self._branch()
        return self

    def _is_within_gap(self, bound: float, gap: float) -> bool:
        return self.best is not None and relative_gap(self.best.value, bound, self.network.gap_floor) <= gap

    @property
    def _is_polishing(self) -> bool:
        return self.limits.polishes(len(self.curves)) and self.nodes < _POLISH_NODES

    def _can_prune(self, bound: float) -> bool:
        return self._is_within_gap(
            bound, min(self.limits.gap, _POLISHED_GAP) if self._is_polishing else self.limits.gap
        )

    def _update_incumbent(self, price: Array, solution: OpfSolution, is_cheapest_on_flats: bool = False) -> None:
        self.last_solution = solution
        cost = float(self.curves.evaluate(price).cost.sum()) if self.network.cost_weight else 0.0
        point = self.network.check(price, self.curves.injections(price), cost, solution)
        if point and not self._is_within_gap(point.value, 1e-8):
            self.best = replace(point, is_cheapest_on_flats=is_cheapest_on_flats)

    def _solve_box_relaxation(self) -> bool:
        """Solve the box relaxation, and return whether that ends the search. Usually flat parts can balance X."""
        recovery, solution = self.recovery, self.network.solve(box_variables(self.recovery, self.network))
        if solution.status is SolverStatus.FAILED:
            self.failures += 1
            return False
        if solution.status is SolverStatus.INFEASIBLE or solution.breaks_limit:
            self.bound = np.inf
            return True
        injection, high = recovery.injection_range.copy()
        injection[recovery.flexible_connections] += solution.values * (high - injection)[recovery.flexible_connections]
        price = self._recover_primal(injection, solution, solution.bound if not self.network.cost_weight else np.inf)
        if self.network.cost_weight and price is None:
            return False
        self.bound = solution.bound + (
            0 if price is None else self.network.cost_weight * self.curves.evaluate(price).cost.sum()
        )
        if price is not None and not self._can_prune(self.bound):
            self.unresolved_bound = self.bound
        return price is not None or self._can_prune(self.bound)

    def _recover_primal(self, injection: Array, solution: OpfSolution, bound: float) -> Array | None:
        """Try these injections, by connection, as the incumbent. Return their prices if they hold with X in balance."""
        connections, recovery = self.curves.connections, self.recovery
        total = connections.by_market(injection)
        price, is_exact = recovery.prices_for_injection(total)
        if is_exact and connections.is_multi_bus:  # a market's total fixes its injection at every bus
            error_kw = connections.by_market(np.abs(self.curves.injections(price) - injection))
            is_exact = bool((error_kw <= 2 * SNAP_TOLERANCE * recovery.size_kw).all())
        self._update_incumbent(price, solution, is_exact)
        if is_exact and len(recovery.flexible_connections) and not self._is_within_gap(bound, self.limits.gap):
            self._update_incumbent(recovery.prices_for_injection(total, snap=1e-9)[0], solution)
        return price if is_exact else None

    def _solve_relaxation(self, price_range: PriceRange, inherited: Columns | None) -> HullSolution | SolverStatus:
        precision = min(
            self.limits.gap,
            max(self.limits.gap / (100 if self.limits.polishes(len(self.curves)) else 10), _POLISHED_GAP),
        )

        def should_stop(bound: float, shortfall: float) -> bool:
            converged = shortfall <= precision * max(abs(bound), self.network.gap_floor)
            return converged or self._can_prune(bound) or time.monotonic() > self.limits.deadline

        root = self.recovery
        recovery = (
            root if price_range is root.price_range else PrimalRecovery(self.curves, root.elasticity, price_range)
        )
        hull = solve_hull_relaxation(recovery, self.network, inherited, should_stop)
        return SolverStatus.INFEASIBLE if isinstance(hull, HullSolution) and hull.solution.breaks_limit else hull

    def _branch(self) -> None:
        open_nodes = _OpenNodes()
        open_nodes.push(_Node(self.bound, self.recovery.price_range, None))
        while open_nodes and self._is_worth_solving(open_nodes.least_bound):
            if self._has_reached_limit:
                self.stopped = True
                break
            for child in self._solve_node(open_nodes.pop()):
                open_nodes.push(child)
        self.bound = min(self._pruned_bound, self.unresolved_bound, open_nodes.least_bound)

    def _is_worth_solving(self, bound: float) -> bool:
        # A node with loose cones caps the search's bound, so solving nodes above it cannot raise the bound.
        is_capped = (
            self.network.gives_bounds
            and not self.failures
            and self.unresolved_bound < np.inf
            and self.unresolved_bound <= bound
        )
        return not (self._can_prune(bound) or is_capped)

    @property
    def _has_reached_limit(self) -> bool:
        """Whether the node or time limit is reached. The time limit never prevents the first node."""
        return self.nodes >= self.limits.nodes or (self.nodes > 0 and time.monotonic() > self.limits.deadline)

    def _solve_node(self, node: _Node) -> list[_Node]:
        """Solve a node's relaxation, and return its children."""
        self.nodes += 1
        hull = self._solve_relaxation(node.price_range, node.columns)
        if hull is SolverStatus.INFEASIBLE:
            return []
        if not isinstance(hull, HullSolution):
            # A failed solve proves nothing, so the node keeps its parent's bound.
            self.failures += 1
            split = bisecting_point(self.curves, node.price_range) if self.failures <= self.limits.failures else None
            return self._children(node, split)
        node = _Node(max(node.bound, hull.bound), node.price_range, hull.active_columns)
        split = self._explore_node(node.price_range, hull, node.bound)
        if split and self.best and self.network.gives_bounds and not self._can_prune(node.bound):
            node = node._replace(price_range=hull.narrowed_range(self.best.value))
        return self._children(node, split)

    def _children(self, node: _Node, split: BranchingPoint | None) -> list[_Node]:
        """Split a node, or else make it a leaf, whose bound counts towards that of the search."""
        if self._can_prune(node.bound):
            self._pruned_bound = min(self._pruned_bound, node.bound)
            return []
        if split is None:
            self.unresolved_bound = min(self.unresolved_bound, node.bound)
            return []
        return [node._replace(price_range=half) for half in split_price_range(node.price_range, split)]

    def _explore_node(self, price_range: PriceRange, hull: HullSolution, bound: float) -> BranchingPoint | None:
        """Look for clearings near the hull's solution. Return where to branch, or None if branching cannot help."""
        curves, mean = self.curves, hull.mean
        if self._can_prune(bound):
            return None
        price = self._recover_primal(hull.injection, hull.solution, bound)
        if price is not None:
            extra_cost = self.network.cost_weight * (curves.evaluate(price).cost.sum() - mean.cost.sum())
            if extra_cost <= _POLISHED_GAP * max(abs(bound), self.network.gap_floor):
                return None
        price = self.recovery.prices_for_shared(mean.shared)
        if not self._can_prune(bound):
            self._update_incumbent(price, hull.solution)
        if not self._can_prune(bound) and (self.nodes < 4 or self.nodes % 8 == 0):
            self._solve_on_segments(price)
        return separating_point(self.recovery, price_range, hull, bool(self.network.cost_weight))

    def _solve_on_segments(self, price: Array) -> None:
        """Solve with each market held to the linear segment at its price, on which the convex hull is the curve."""
        curves, price_range = self.curves, self.recovery.price_range
        entry = curves.find_entry("price", price)
        left = np.where(entry == curves.start, -np.inf, curves.price[entry])
        right = np.where(entry == curves.stop - 1, np.inf, curves.price[np.minimum(entry + 1, curves.stop - 1)])
        hull = self._solve_relaxation(PriceRange(np.clip(left, *price_range), np.clip(right, *price_range)), None)
        if isinstance(hull, HullSolution):
            self._recover_primal(hull.injection, hull.solution, hull.bound)
