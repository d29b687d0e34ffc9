"""The convex hull of the curves, as mixtures of their points.

Points are added only while the solver's multipliers show that one would help. What the best missing point could
still gain is taken off the bound, so the bound holds after any number of rounds.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import NamedTuple, Protocol

import numpy as np

from voltshare.arrays import Array, ranges, sum_by
from voltshare.grid.opf.branch_flow import MarketVariables, OpfSolution, SolverStatus, terms
from voltshare.market.local.curves import Curves, Pieces, Points, PriceRange

_MAX_ROUNDS = 30
_SEED_POINTS = 600
_TOWARDS_BEST = np.array([1, 0.5, 0.25, 0.1, 0.03, 0, -0.1])


class NetworkModel(Protocol):
    """The other side of the markets: the network, or whatever stands in for it."""

    node: Array
    per_cost: float

    def solve(self, variables: MarketVariables) -> OpfSolution: ...


class Columns(NamedTuple):
    market: Array
    price: Array


@dataclass(frozen=True)
class HullSolution:
    bound: float
    solution: OpfSolution
    columns: Columns
    points: Points  # of the columns
    mean: Points  # by market

    @property
    def in_use(self) -> Columns:
        used = self.solution.values > 1e-4
        return Columns(self.columns.market[used], self.columns.price[used])


def box(node: Array, lowest_kw: Array, highest_kw: Array, size_kw: Array) -> MarketVariables:
    """Injections free within their ranges: the hull with the balance of shared energy left out."""
    return MarketVariables(lowest_kw / size_kw, highest_kw / size_kw, terms((node, np.arange(len(node)), size_kw)))


def relax(
    curves: Curves,
    network: NetworkModel,
    window: PriceRange,
    inherited: Columns | None,
    enough: Callable[[float, float], bool],
) -> HullSolution | SolverStatus:
    """Solve over the hull within a window, until `enough(bound, shortfall)`."""
    lowest, highest = curves.at(window.low).shared, curves.at(window.high).shared
    blur = 1e-10 * (np.abs(lowest).sum() + np.abs(highest).sum())
    if lowest.sum() > blur or highest.sum() < -blur:
        return SolverStatus.INFEASIBLE
    pieces, count = curves.pieces(window), len(curves)
    columns = _merged(window, _seeds(pieces, window), inherited)
    best: HullSolution | SolverStatus = SolverStatus.FAILED
    for _ in range(_MAX_ROUNDS):
        points = curves.at(columns.price, columns.market)
        variables, balance_unit = _block(network, columns, points, count)
        solution = network.solve(variables)
        if solution.status is SolverStatus.FAILED:
            break
        solved = solution.status is SolverStatus.SOLVED
        per_cost, per_injection = network.per_cost * solved, solution.injection_value[network.node]
        per_shared = np.full(count, solution.equality_value[count] / balance_unit)
        best_price, best_value = pieces.minimise(per_cost, per_shared, per_injection)
        value = (
            per_cost * points.cost + per_shared[0] * points.shared + per_injection[columns.market] * points.injection
        )
        gain = np.maximum(np.minimum.reduceat(value, np.searchsorted(columns.market, range(count))) - best_value, 0)
        wanting = np.flatnonzero(gain > 1e-4 * gain.max())
        if solved:
            mean = Points(*(sum_by(columns.market, solution.values * values, count) for values in points))
            bound = max(solution.bound - gain.sum(), best.bound if isinstance(best, HullSolution) else -np.inf)
            best = HullSolution(bound, solution, columns, points, mean)
            if enough(bound, solution.bound - bound):
                break
            here = curves.prices_for("shared", mean.shared, window).low[wanting, None]
            fan = best_price[wanting, None] * _TOWARDS_BEST + here * (1 - _TOWARDS_BEST)
            added = Columns(np.repeat(wanting, len(_TOWARDS_BEST)), fan.ravel())
        elif gain.sum() < solution.bound / 2:
            return SolverStatus.INFEASIBLE  # the certificate covers the missing points too
        else:
            added = Columns(wanting, best_price[wanting])
        if len((extended := _merged(window, columns, added)).price) == len(columns.price):
            break
        columns = extended
    return best


def _seeds(pieces: Pieces, window: PriceRange) -> Columns:
    """Every corner of a short curve, and an even sample of a long one's."""
    counts = np.diff(pieces.offsets)
    quota = np.clip(_SEED_POINTS // max((counts > 6).sum(), 1), 6, 48)
    taken = np.minimum(counts, quota)
    market, rank = ranges(0 * taken, taken)
    price = pieces.left[pieces.offsets[market] + rank * counts[market] // taken[market]]
    every = np.arange(len(counts))
    last_corner = pieces.left[pieces.offsets[1:] - 1]
    first_corner = pieces.right[pieces.offsets[:-1]]
    return Columns(
        np.concatenate([market, *[every] * 3]), np.concatenate([price, first_corner, last_corner, window.high])
    )


def _merged(window: PriceRange, columns: Columns, more: Columns | None) -> Columns:
    market, price = columns if more is None else (np.concatenate(pair) for pair in zip(columns, more, strict=True))
    price = np.clip(price, window.low[market], window.high[market])
    order = np.lexsort((price, market))
    market, price = market[order], price[order]
    new = np.concatenate(([True], (np.diff(market) > 0) | (np.diff(price) > 1e-13 * np.abs(price[1:]))))
    return Columns(market[new], price[new])


def _block(network: NetworkModel, columns: Columns, points: Points, count: int) -> tuple[MarketVariables, float]:
    index = np.arange(len(columns.price))
    balance_unit = float(np.abs(points.shared).max()) or 1.0
    variables = MarketVariables(
        np.zeros(len(index)),
        np.full(len(index), np.inf),
        terms((network.node[columns.market], index, points.injection)),
        terms((columns.market, index, 1), (count, index, points.shared / balance_unit)),
        np.append(np.ones(count), 0),
        network.per_cost * points.cost,
    )
    return variables, balance_unit
