"""Branch and bound over the markets' curves."""

import heapq
import itertools
import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.opf.branch_flow import OpfSolution, SolverStatus
from voltshare.grid.powerflow import Flow
from voltshare.market.local.curves import PriceRange
from voltshare.market.upper.hull import Columns, HullSolution, NetworkModel, box, relax
from voltshare.market.upper.placement import Placement

# A loss within 1e-4 still leaves prices loose by 1e-2. Small cases can afford a few more nodes to pin them down.
_POLISH_MARKETS, _POLISH_NODES, _POLISHED_GAP = 40, 15, 1e-7


@dataclass(frozen=True)
class Incumbent:
    """Markets on their true curves, with a power flow that has been judged."""

    value: float
    price: Array
    solution: OpfSolution
    flow: Flow


class CheckedModel(NetworkModel, Protocol):
    floor: float  # gaps are relative to the value, or to this where the value is smaller
    gives_bounds: bool  # False for a local solver, whose "bounds" only guide the search

    def check(self, price: Array, solution: OpfSolution) -> Incumbent | None: ...

    def rules_out(self, solution: OpfSolution) -> bool:
        """Whether a solution that a local solver calls optimal still breaks a limit."""


@dataclass(frozen=True)
class SearchLimits:
    gap: float
    nodes: int
    deadline: float = np.inf
    failures: int = 8  # failed solves to work around by splitting their nodes


def relative_gap(value: float, bound: float, floor: float) -> float:
    return max(value - bound, 0) / max(abs(value), floor)


def reported_bound(value: float, bound: float, floor: float) -> tuple[float | None, float | None]:
    """The bound and gap to state beside a clearing of this value. Both are None if no solve gave a bound."""
    return (min(bound, value), relative_gap(value, bound, floor)) if bound > -np.inf else (None, None)


class Search:
    """After `run`, `best` is the best candidate and `bound` a lower bound on all; infinity proves there is none."""

    def __init__(
        self, placement: Placement, network: CheckedModel, limits: SearchLimits, best: Incumbent | None = None
    ) -> None:
        self.placement, self.curves, self.network, self.limits, self.best = (
            placement,
            placement.curves,
            network,
            limits,
            best,
        )
        self.bound, self.nodes, self.failures = -np.inf, 0, 0
        self.stopped = False  # by a limit
        self.stuck = np.inf  # the least bound of a node that branching cannot settle: a loose cone or a failed solve
        self.last: OpfSolution | None = None

    @property
    def is_closed(self) -> bool:
        return self._within(self.bound, self.limits.gap)

    def run(self) -> "Search":
        if self.network.per_cost or not self._box_settles():
            self._branch()
        if self.best:
            self.bound = min(self.bound, self.best.value)
        return self

    def _within(self, bound: float, gap: float) -> bool:
        return self.best is not None and relative_gap(self.best.value, bound, self.network.floor) <= gap

    def _prunes(self, bound: float) -> bool:
        polishing = len(self.curves) <= _POLISH_MARKETS and self.nodes < _POLISH_NODES
        return self._within(bound, min(self.limits.gap, _POLISHED_GAP) if polishing else self.limits.gap)

    def _offer(self, price: Array, solution: OpfSolution) -> None:
        self.last = solution
        candidate = self.network.check(price, solution)
        if candidate and not self._within(candidate.value, 1e-8):
            self.best = candidate

    def _box_settles(self) -> bool:
        """Solve the bare network first. Usually the flat parts can balance its injections, and that is the answer."""
        placement = self.placement
        solution = self.network.solve(
            box(self.network.node, placement.lowest.injection, placement.highest.injection, placement.size_kw)
        )
        if solution.status is SolverStatus.FAILED:
            self.failures += 1
            return False
        self.bound = (
            np.inf if solution.status is SolverStatus.INFEASIBLE or self.network.rules_out(solution) else solution.bound
        )
        if self.bound == np.inf:
            return True
        if self._place(solution.values * placement.size_kw, solution, self.bound) is not None:
            self.stuck = np.inf if self._prunes(self.bound) else self.bound
            return True
        return self._prunes(self.bound)

    def _place(self, injection: Array, solution: OpfSolution, bound: float) -> Array | None:
        """Offer these injections. Returns their prices if the markets can balance without changing them."""
        price, kept = self.placement.for_injection(injection)
        self._offer(price, solution)
        if kept and not self._within(bound, self.limits.gap):
            self._offer(self.placement.for_injection(injection, snap=1e-9)[0], solution)
        return price if kept else None

    def _relax(self, window: PriceRange, inherited: Columns | None) -> HullSolution | SolverStatus:
        precision = min(self.limits.gap, max(self.limits.gap / 100, _POLISHED_GAP))

        def enough(bound: float, shortfall: float) -> bool:
            converged = shortfall <= precision * max(abs(bound), self.network.floor)
            return converged or self._prunes(bound) or time.monotonic() > self.limits.deadline

        hull = relax(self.curves, self.network, window, inherited, enough)
        return (
            SolverStatus.INFEASIBLE
            if isinstance(hull, HullSolution) and self.network.rules_out(hull.solution)
            else hull
        )

    def _branch(self) -> None:
        order = itertools.count()
        open_nodes: list[tuple[float, int, PriceRange, Columns | None]] = [
            (self.bound, next(order), self.placement.window, None)
        ]
        settled = np.inf
        while open_nodes and not self._prunes(bound := open_nodes[0][0]):
            if self.network.gives_bounds and self.stuck < np.inf and not self.failures and bound >= self.stuck:
                break  # the bound can rise no further
            if self.nodes >= self.limits.nodes or (self.nodes and time.monotonic() > self.limits.deadline):
                self.stopped = True
                break
            _, _, window, columns = heapq.heappop(open_nodes)
            self.nodes += 1
            hull = self._relax(window, columns)
            if hull is SolverStatus.INFEASIBLE:
                continue
            if isinstance(hull, HullSolution):
                bound, columns = max(bound, hull.bound), hull.in_use
                split = self._explore(window, hull, bound)
            else:
                # A failed solve says nothing, so the node keeps its parent's bound.
                self.failures += 1
                split = self._halve(window) if self.failures <= self.limits.failures else None
            if self._prunes(bound):
                settled = min(settled, bound)
            elif split is None:
                self.stuck = min(self.stuck, bound)
            else:
                here = np.arange(len(self.curves)) == split[0]
                cut = (np.where(here, split[1], end) for end in window)
                for child in (PriceRange(next(cut), window.high), PriceRange(window.low, next(cut))):
                    heapq.heappush(open_nodes, (bound, next(order), child, columns))
        self.bound = min(settled, self.stuck, open_nodes[0][0] if open_nodes else np.inf)

    def _explore(self, window: PriceRange, hull: HullSolution, bound: float) -> tuple[int, float] | None:
        """Look for clearings near a mixture. Returns where to split it, unless it is as good as on the curves."""
        curves, mean = self.curves, hull.mean
        if self._prunes(bound):
            return None
        price = self._place(mean.injection, hull.solution, bound)
        if price is not None:
            dearer = self.network.per_cost * (curves.at(price).cost.sum() - mean.cost.sum())
            if dearer <= _POLISHED_GAP * max(abs(bound), self.network.floor):
                return None
        price = self.placement.for_shared(mean.shared)
        if not self._prunes(bound):
            self._offer(price, hull.solution)
        if not self._prunes(bound) and (self.nodes < 4 or self.nodes % 8 == 0):
            self._solve_on_pieces(price)
        return self._furthest_off(window, hull)

    def _solve_on_pieces(self, price: Array) -> None:
        """Hold each market to the straight piece that it is on. There the hull is the curve."""
        curves, window = self.curves, self.placement.window
        entry = curves.last_entry(curves.price, price)
        left = np.where(entry == curves.start, -np.inf, curves.price[entry])
        right = np.where(entry == curves.stop - 1, np.inf, curves.price[np.minimum(entry + 1, curves.stop - 1)])
        hull = self._relax(PriceRange(np.clip(left, *window), np.clip(right, *window)), None)
        if isinstance(hull, HullSolution):
            self._place(hull.mean.injection, hull.solution, hull.bound)

    def _furthest_off(self, window: PriceRange, hull: HullSolution) -> tuple[int, float] | None:
        curves, mean, pieces = self.curves, hull.mean, self.curves.pieces(window)
        true = curves.at(curves.prices_for("shared", mean.shared, window).low)
        tariff = np.abs(self.placement.window).max() or 1.0
        cost_as_kw = (self.network.per_cost > 0) / tariff
        off = np.abs(true.injection - mean.injection) + cost_as_kw * np.maximum(true.cost - mean.cost, 0)
        off *= (np.diff(pieces.offsets) > 1) & (off > 1e-8 * self.placement.size_kw)
        if not off.any():
            return None
        market = int(off.argmax())
        corners = pieces.left[pieces.offsets[market] + 1 : pieces.offsets[market + 1]]
        at_corners = curves.at(corners, np.full(len(corners), market))
        # Cut at the corner that lies furthest from the bridge which the mixture stands on.
        own = np.flatnonzero(hull.columns.market == market)
        pull = hull.solution.values[own] * np.abs(hull.points.shared[own] - mean.shared[market])
        ends = own[pull >= 1e-3 * pull.max()][[0, -1]]
        span, shared = hull.points.shared[ends], at_corners.shared
        distance = np.abs(at_corners.injection - np.interp(shared, span, hull.points.injection[ends]))
        distance += cost_as_kw * np.maximum(at_corners.cost - np.interp(shared, span, hull.points.cost[ends]), 0)
        distance *= (shared > span[0]) & (shared < span[1])
        chosen = (
            distance.argmax() if distance.max() > off[market] / 4 else np.abs(shared - mean.shared[market]).argmin()
        )
        return market, float(corners[chosen])

    def _halve(self, window: PriceRange) -> tuple[int, float] | None:
        pieces = self.curves.pieces(window)
        counts = np.diff(pieces.offsets)
        market = int(counts.argmax())
        return (
            (market, float(pieces.left[pieces.offsets[market] + counts[market] // 2])) if counts[market] > 1 else None
        )
