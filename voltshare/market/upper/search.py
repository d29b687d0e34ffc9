"""Branch and bound over the markets' curves."""

import heapq
import itertools
import time
from dataclasses import dataclass
from typing import Protocol

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.opf.branch_flow import Solution, Verdict
from voltshare.grid.powerflow import Flow
from voltshare.market.local.curves import Window
from voltshare.market.upper.hull import Columns, Mixture, Side, box, relax
from voltshare.market.upper.placement import Placer

# A loss within 1e-4 still leaves prices loose by 1e-2. Small cases can afford a few more nodes to pin them down.
_POLISH_MARKETS, _POLISH_NODES, _POLISHED_GAP = 40, 15, 1e-7


@dataclass(frozen=True)
class Candidate:
    """Markets on their true curves, with a power flow that has been judged."""

    value: float
    price: Array
    solution: Solution
    flow: Flow


class Judge(Side, Protocol):
    floor: float  # gaps are relative to the value, or to this where the value is smaller
    gives_bounds: bool  # False for a local solver, whose "bounds" only guide the search

    def judge(self, price: Array, solution: Solution) -> Candidate | None: ...

    def rules_out(self, solution: Solution) -> bool:
        """Whether a solution that a local solver calls optimal still breaks a limit."""


@dataclass(frozen=True)
class Limits:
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

    def __init__(self, placer: Placer, side: Judge, limits: Limits, best: Candidate | None = None) -> None:
        self.placer, self.curves, self.side, self.limits, self.best = placer, placer.curves, side, limits, best
        self.bound, self.nodes, self.failures = -np.inf, 0, 0
        self.stopped = False  # by a limit
        self.stuck = np.inf  # the least bound of a node that branching cannot settle: a loose cone or a failed solve
        self.last: Solution | None = None

    @property
    def is_closed(self) -> bool:
        return self._within(self.bound, self.limits.gap)

    def run(self) -> "Search":
        if self.side.per_cost or not self._box_settles():
            self._branch()
        if self.best:
            self.bound = min(self.bound, self.best.value)
        return self

    def _within(self, bound: float, gap: float) -> bool:
        return self.best is not None and relative_gap(self.best.value, bound, self.side.floor) <= gap

    def _prunes(self, bound: float) -> bool:
        polishing = len(self.curves) <= _POLISH_MARKETS and self.nodes < _POLISH_NODES
        return self._within(bound, min(self.limits.gap, _POLISHED_GAP) if polishing else self.limits.gap)

    def _offer(self, price: Array, solution: Solution) -> None:
        self.last = solution
        candidate = self.side.judge(price, solution)
        if candidate and not self._within(candidate.value, 1e-8):
            self.best = candidate

    def _box_settles(self) -> bool:
        """Solve the bare network first. Usually the flat parts can balance its injections, and that is the answer."""
        placer = self.placer
        solution = self.side.solve(
            box(self.side.node, placer.lowest.injection, placer.highest.injection, placer.size_kw)
        )
        if solution.verdict is Verdict.FAILED:
            self.failures += 1
            return False
        self.bound = (
            np.inf if solution.verdict is Verdict.INFEASIBLE or self.side.rules_out(solution) else solution.bound
        )
        if self.bound == np.inf:
            return True
        if self._place(solution.values * placer.size_kw, solution, self.bound) is not None:
            self.stuck = np.inf if self._prunes(self.bound) else self.bound
            return True
        return self._prunes(self.bound)

    def _place(self, injection: Array, solution: Solution, bound: float) -> Array | None:
        """Offer these injections. Returns their prices if the markets can balance without changing them."""
        price, kept = self.placer.for_injection(injection)
        self._offer(price, solution)
        if kept and not self._within(bound, self.limits.gap):
            self._offer(self.placer.for_injection(injection, snap=1e-9)[0], solution)
        return price if kept else None

    def _relax(self, window: Window, inherited: Columns | None) -> Mixture | Verdict:
        precision = min(self.limits.gap, max(self.limits.gap / 100, _POLISHED_GAP))

        def enough(bound: float, shortfall: float) -> bool:
            converged = shortfall <= precision * max(abs(bound), self.side.floor)
            return converged or self._prunes(bound) or time.monotonic() > self.limits.deadline

        mixture = relax(self.curves, self.side, window, inherited, enough)
        return Verdict.INFEASIBLE if isinstance(mixture, Mixture) and self.side.rules_out(mixture.solution) else mixture

    def _branch(self) -> None:
        order = itertools.count()
        open_nodes: list[tuple[float, int, Window, Columns | None]] = [
            (self.bound, next(order), self.placer.window, None)
        ]
        settled = np.inf
        while open_nodes and not self._prunes(bound := open_nodes[0][0]):
            if self.side.gives_bounds and self.stuck < np.inf and not self.failures and bound >= self.stuck:
                break  # the bound can rise no further
            if self.nodes >= self.limits.nodes or (self.nodes and time.monotonic() > self.limits.deadline):
                self.stopped = True
                break
            _, _, window, columns = heapq.heappop(open_nodes)
            self.nodes += 1
            mixture = self._relax(window, columns)
            if mixture is Verdict.INFEASIBLE:
                continue
            if isinstance(mixture, Mixture):
                bound, columns = max(bound, mixture.bound), mixture.in_use
                split = self._explore(window, mixture, bound)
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
                for child in (Window(next(cut), window.high), Window(window.low, next(cut))):
                    heapq.heappush(open_nodes, (bound, next(order), child, columns))
        self.bound = min(settled, self.stuck, open_nodes[0][0] if open_nodes else np.inf)

    def _explore(self, window: Window, mixture: Mixture, bound: float) -> tuple[int, float] | None:
        """Look for clearings near a mixture. Returns where to split it, unless it is as good as on the curves."""
        curves, mean = self.curves, mixture.mean
        if self._prunes(bound):
            return None
        price = self._place(mean.injection, mixture.solution, bound)
        if price is not None:
            dearer = self.side.per_cost * (curves.at(price).cost.sum() - mean.cost.sum())
            if dearer <= _POLISHED_GAP * max(abs(bound), self.side.floor):
                return None
        price = self.placer.for_shared(mean.shared)
        if not self._prunes(bound):
            self._offer(price, mixture.solution)
        if not self._prunes(bound) and (self.nodes < 4 or self.nodes % 8 == 0):
            self._solve_on_pieces(price)
        return self._furthest_off(window, mixture)

    def _solve_on_pieces(self, price: Array) -> None:
        """Hold each market to the straight piece that it is on. There the hull is the curve."""
        curves, window = self.curves, self.placer.window
        entry = curves.last_entry(curves.price, price)
        left = np.where(entry == curves.start, -np.inf, curves.price[entry])
        right = np.where(entry == curves.stop - 1, np.inf, curves.price[np.minimum(entry + 1, curves.stop - 1)])
        mixture = self._relax(Window(np.clip(left, *window), np.clip(right, *window)), None)
        if isinstance(mixture, Mixture):
            self._place(mixture.mean.injection, mixture.solution, mixture.bound)

    def _furthest_off(self, window: Window, mixture: Mixture) -> tuple[int, float] | None:
        curves, mean, pieces = self.curves, mixture.mean, self.curves.pieces(window)
        true = curves.at(curves.prices_for("shared", mean.shared, window).low)
        tariff = np.abs(self.placer.window).max() or 1.0
        cost_as_kw = (self.side.per_cost > 0) / tariff
        off = np.abs(true.injection - mean.injection) + cost_as_kw * np.maximum(true.cost - mean.cost, 0)
        off *= (np.diff(pieces.offsets) > 1) & (off > 1e-8 * self.placer.size_kw)
        if not off.any():
            return None
        market = int(off.argmax())
        corners = pieces.left[pieces.offsets[market] + 1 : pieces.offsets[market + 1]]
        at_corners = curves.at(corners, np.full(len(corners), market))
        # Cut at the corner that lies furthest from the bridge which the mixture stands on.
        own = np.flatnonzero(mixture.columns.market == market)
        pull = mixture.solution.values[own] * np.abs(mixture.points.shared[own] - mean.shared[market])
        ends = own[pull >= 1e-3 * pull.max()][[0, -1]]
        span, shared = mixture.points.shared[ends], at_corners.shared
        distance = np.abs(at_corners.injection - np.interp(shared, span, mixture.points.injection[ends]))
        distance += cost_as_kw * np.maximum(at_corners.cost - np.interp(shared, span, mixture.points.cost[ends]), 0)
        distance *= (shared > span[0]) & (shared < span[1])
        chosen = (
            distance.argmax() if distance.max() > off[market] / 4 else np.abs(shared - mean.shared[market]).argmin()
        )
        return market, float(corners[chosen])

    def _halve(self, window: Window) -> tuple[int, float] | None:
        pieces = self.curves.pieces(window)
        counts = np.diff(pieces.offsets)
        market = int(counts.argmax())
        return (
            (market, float(pieces.left[pieces.offsets[market] + counts[market] // 2])) if counts[market] > 1 else None
        )
