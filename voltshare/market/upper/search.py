"""Branch and bound over the markets' curves, which solves the paper's mixed-integer program (4) without binaries.

A node is a range of prices for each market. Its relaxation (`hull.py`) holds every clearing in those ranges, so its
optimum bounds them all from below. Branching cuts one market's range at a corner of its curve, and the two children
cover their parent. On a single straight piece the hull is the curve, so branching ends. A node is dropped only if a
certificate shows it empty; a failed solve keeps its parent's bound. The least bound over all leaves is therefore a
bound on every clearing. The incumbent is the best point that lies on the true curves and passes a power flow.
Both children also drop the pieces that, by the node's own multipliers, cannot beat the incumbent.

Before any node comes the bare network, with each injection free in its range. It is a weaker relaxation, but one solve.
"""

import heapq
import itertools
import time
from dataclasses import dataclass

import numpy as np

from voltshare.arrays import Array
from voltshare.grid.opf.interface import OpfSolution
from voltshare.grid.opf.program import SolverStatus
from voltshare.market.local.curves import PriceRange
from voltshare.market.upper.branching import halving_cut, separating_cut
from voltshare.market.upper.hull import Columns, HullSolution, NetworkModel, box, relax
from voltshare.market.upper.placement import SNAP, Placement
from voltshare.market.upper.problem import Incumbent, relative_gap

# A loss within 1e-4 still leaves prices loose by 1e-2. Small cases can afford a few more nodes to pin them down.
_POLISH_MARKETS, _POLISH_NODES, _POLISHED_GAP = 40, 15, 1e-7


@dataclass(frozen=True)
class SearchLimits:
    gap: float
    nodes: int
    deadline: float = np.inf
    failures: int = 8  # failed solves to work around by splitting their nodes
    polish: bool = True

    def polishes(self, markets: int) -> bool:
        return self.polish and markets <= _POLISH_MARKETS


class Search:
    """After `run`, `best` is the incumbent and `bound` a lower bound on all; infinity proves there is none."""

    def __init__(
        self, placement: Placement, network: NetworkModel, limits: SearchLimits, best: Incumbent | None = None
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
        # The bare network sees no cost, so it settles a cost objective only if no injection can change.
        if (self.network.per_cost and len(self.placement.moving)) or not self._box_settles():
            self._branch()
        return self

    def _within(self, bound: float, gap: float) -> bool:
        return self.best is not None and relative_gap(self.best.value, bound, self.network.floor) <= gap

    @property
    def _polishes(self) -> bool:
        return self.limits.polishes(len(self.curves)) and self.nodes < _POLISH_NODES

    def _prunes(self, bound: float) -> bool:
        return self._within(bound, min(self.limits.gap, _POLISHED_GAP) if self._polishes else self.limits.gap)

    def _offer(self, price: Array, solution: OpfSolution) -> None:
        self.last = solution
        cost = float(self.curves.at(price).cost.sum()) if self.network.per_cost else 0.0
        found = self.network.check(price, self.curves.injections(price), cost, solution)
        if found and not self._within(found.value, 1e-8):
            self.best = found

    def _box_settles(self) -> bool:
        """Usually the flat parts can balance the bare network's injections, and that is the answer."""
        placement, solution = self.placement, self.network.solve(box(self.placement, self.network))
        if solution.status is SolverStatus.FAILED:
            self.failures += 1
            return False
        if solution.status is SolverStatus.INFEASIBLE or solution.breaks_limit:
            self.bound = np.inf
            return True
        injection, high = placement.injection_range.copy()
        injection[placement.moving] += solution.values * (high - injection)[placement.moving]
        price = self._place(injection, solution, solution.bound if not self.network.per_cost else np.inf)
        if self.network.per_cost and price is None:
            return False
        self.bound = solution.bound + (0 if price is None else self.network.per_cost * self.curves.at(price).cost.sum())
        if price is not None and not self._prunes(self.bound):
            self.stuck = self.bound
        return price is not None or self._prunes(self.bound)

    def _place(self, injection: Array, solution: OpfSolution, bound: float) -> Array | None:
        """Offer these injections, by connection. Returns their prices if the markets can balance and keep them."""
        connections, placement = self.curves.connections, self.placement
        total = connections.by_market(injection)
        price, kept = placement.for_injection(total)
        if kept and connections.is_spread:  # a market's total fixes its injection at every bus
            astray = connections.by_market(np.abs(self.curves.injections(price) - injection))
            kept = bool((astray <= 2 * SNAP * placement.size_kw).all())
        self._offer(price, solution)
        if kept and len(placement.moving) and not self._within(bound, self.limits.gap):
            self._offer(placement.for_injection(total, snap=1e-9)[0], solution)
        return price if kept else None

    def _relax(self, window: PriceRange, inherited: Columns | None) -> HullSolution | SolverStatus:
        precision = min(
            self.limits.gap,
            max(self.limits.gap / (100 if self.limits.polishes(len(self.curves)) else 10), _POLISHED_GAP),
        )

        def enough(bound: float, shortfall: float) -> bool:
            converged = shortfall <= precision * max(abs(bound), self.network.floor)
            return converged or self._prunes(bound) or time.monotonic() > self.limits.deadline

        whole = self.placement
        within = whole if window is whole.window else Placement(self.curves, whole.elasticity, window)
        hull = relax(within, self.network, inherited, enough)
        return SolverStatus.INFEASIBLE if isinstance(hull, HullSolution) and hull.solution.breaks_limit else hull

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
                split = halving_cut(self.curves, window) if self.failures <= self.limits.failures else None
            if self._prunes(bound):
                settled = min(settled, bound)
            elif split is None:
                self.stuck = min(self.stuck, bound)
            else:
                if isinstance(hull, HullSolution) and self.best and self.network.gives_bounds:
                    window = hull.within(self.best.value)
                here = np.arange(len(self.curves)) == split[0]
                cut = (np.where(here, np.clip(split[1], *window), end) for end in window)
                above, below = PriceRange(next(cut), window.high), PriceRange(window.low, next(cut))
                # Narrowing may have left the cut at an end, and then one child holds the other.
                for child in [child for child in (above, below) if (child.high > child.low)[split[0]]] or [above]:
                    heapq.heappush(open_nodes, (bound, next(order), child, columns))
        self.bound = min(settled, self.stuck, open_nodes[0][0] if open_nodes else np.inf)

    def _explore(self, window: PriceRange, hull: HullSolution, bound: float) -> tuple[int, float] | None:
        """Look for clearings near the hull's solution. Returns where to cut, unless it is as good as on the curves."""
        curves, mean = self.curves, hull.mean
        if self._prunes(bound):
            return None
        price = self._place(hull.injection, hull.solution, bound)
        if price is not None:
            dearer = self.network.per_cost * (curves.at(price).cost.sum() - mean.cost.sum())
            if dearer <= _POLISHED_GAP * max(abs(bound), self.network.floor):
                return None
        price = self.placement.for_shared(mean.shared)
        if not self._prunes(bound):
            self._offer(price, hull.solution)
        if not self._prunes(bound) and (self.nodes < 4 or self.nodes % 8 == 0):
            self._solve_on_pieces(price)
        return separating_cut(self.placement, window, hull, bool(self.network.per_cost))

    def _solve_on_pieces(self, price: Array) -> None:
        """Hold each market to the straight piece that it is on. There the hull is the curve."""
        curves, window = self.curves, self.placement.window
        entry = curves.last_entry("price", price)
        left = np.where(entry == curves.start, -np.inf, curves.price[entry])
        right = np.where(entry == curves.stop - 1, np.inf, curves.price[np.minimum(entry + 1, curves.stop - 1)])
        hull = self._relax(PriceRange(np.clip(left, *window), np.clip(right, *window)), None)
        if isinstance(hull, HullSolution):
            self._place(hull.injection, hull.solution, hull.bound)
