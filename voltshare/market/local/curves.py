"""Evaluate, invert and minimise over the best-response curves of all markets, as functions of the sharing price."""

from dataclasses import KW_ONLY, dataclass, fields
from functools import cached_property
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array, clip, expand_ranges, sum_by
from voltshare.batches import ONE_STEP, StepAxis
from voltshare.market.participants import Connections

_MAX_KEYED_ENTRIES = 200_000  # for longer curves, making the keys takes more time than they save


class PriceRange(NamedTuple):
    """A range of sharing prices for each market."""

    low: Array
    high: Array


class MarketPoints(NamedTuple):
    """Points on the curves: shared energy X and injection P in kW, and resource cost R per hour."""

    shared: Array
    injection: Array
    cost: Array


@dataclass(frozen=True, eq=False)
class BestResponseCurves:
    """The curves X(w), P(w) and R(w) of all markets, as one table of entries: a breakpoint and the slopes to its right.

    Market i owns entries start[i] to stop[i] - 1. Its first entry repeats its first breakpoint with the slopes to the
    left of it, so both unbounded ends are exact. Shared energy X and injection P are linear between breakpoints, and
    resource cost R is quadratic. A connection is a market and one bus at which it injects.
    """

    start: Array
    stop: Array
    price: Array
    shared: Array
    injection: Array
    cost: Array
    shared_slope: Array
    injection_slope: Array
    cost_slope: Array
    cost_curvature: Array
    _: KW_ONLY
    connections: Connections
    by_connection: "BestResponseCurves | None" = None  # a curve per connection; None if each market has only one
    has_fee: bool = False  # whether buyers pay a fee on shared energy in any market
    steps: StepAxis = ONE_STEP

    def __len__(self) -> int:
        return len(self.start)

    def _entries(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)[2:10]]

    def select(self, market: Array) -> "BestResponseCurves":
        """Return the curves of the given markets, whose positions must be in ascending order."""
        _, entry = expand_ranges(self.start[market], self.stop[market])
        stop, index = (
            np.cumsum((self.stop - self.start)[market]),
            np.flatnonzero(np.isin(self.connections.market, market)),
        )
        return BestResponseCurves(
            np.append(0, stop[:-1]),
            stop,
            *(values[entry] for values in self._entries()),
            connections=Connections(
                np.searchsorted(market, self.connections.market[index]), self.connections.bus[index]
            ),
            by_connection=self.by_connection.select(index) if self.by_connection and len(index) > len(market) else None,
            has_fee=self.has_fee,
        )

    def find_entry(self, quantity: str, target: Array, strict: bool = False, market: Array | None = None) -> Array:
        """Return each market's last entry with `quantity` at most the target (below it if `strict`), else its first."""
        low, high = (self.start, self.stop) if market is None else (self.start[market], self.stop[market])
        values = getattr(self, quantity)
        if len(values) < _MAX_KEYED_ENTRIES:
            # NumPy sorts complex numbers by real part first. With the market as that part, one search serves all.
            key = low.astype(complex)
            key.imag = target
            entry = self._search_keys(quantity).searchsorted(key, "left" if strict else "right") - 1
            return clip(entry, low, high - 1)
        for _ in range((self._max_entries - 1).bit_length()):
            middle = (low + high) >> 1
            below = values[middle] < target if strict else values[middle] <= target
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return low

    def _search_keys(self, quantity: str) -> Array:
        if quantity not in self._key_cache:
            owner = np.zeros(len(self.price), int)
            owner[self.start] = self.start
            self._key_cache[quantity] = keys = np.maximum.accumulate(owner).astype(complex)
            keys.imag = getattr(self, quantity)
        return self._key_cache[quantity]

    @cached_property
    def _key_cache(self) -> dict[str, Array]:
        return {}

    @cached_property
    def _max_entries(self) -> int:
        return int((self.stop - self.start).max())

    def injections(self, price: Array) -> Array:
        """Return the injection at each connection, given each market's sharing price."""
        return (self.by_connection or self).evaluate(price[self.connections.market]).injection

    def point_injections(self, market: Array, price: Array, connections: Array) -> tuple[Array, Array, Array]:
        """Return the injections of points (market, price) at those of `connections` that belong to their markets.

        The result has three arrays of equal length: the point, the connection, and the injection in kW.
        """
        owner = self.connections.market[connections]
        point, index = expand_ranges(np.searchsorted(owner, market), np.searchsorted(owner, market, side="right"))
        return (
            point,
            connections[index],
            (self.by_connection or self).evaluate(price[point], connections[index]).injection,
        )

    def weighted_injection(self, weights: Array, entry: Array, market: Array) -> tuple[Array, Array]:
        """Return the weighted sum of the injections at a market's connections, and its slope, at these entries."""
        if self.by_connection is None:
            return weights[market] * self.injection[entry], weights[market] * self.injection_slope[entry]
        connection, bend, change = self._slope_changes
        slope = np.cumsum(sum_by(bend, weights[connection] * change, len(self.price)))  # a market's changes sum to 0
        slope[self.injection_slope == 0] = 0
        value = np.concatenate(([0], np.cumsum(slope[:-1] * np.diff(self.price))))
        at_start = self.connections.by_market(weights * self.by_connection.injection[self.by_connection.start])
        return at_start[market] + value[entry] - value[self.start[market]], slope[entry]

    @cached_property
    def _slope_changes(self) -> tuple[Array, Array, Array]:
        """Each change of slope in a connection's injection: the connection, its market's entry, and the change."""
        curves = self.by_connection
        assert curves is not None
        connection, entry = expand_ranges(curves.start + 1, curves.stop)
        market_entry = self.find_entry("price", curves.price[entry], market=self.connections.market[connection])
        return connection, market_entry, curves.injection_slope[entry] - curves.injection_slope[entry - 1]

    def evaluate_entries(self, entry: Array, price: Array) -> MarketPoints:
        """Return X, P and R at these sharing prices, on the segments of these entries."""
        step = price - self.price[entry]
        return MarketPoints(
            self.shared[entry] + self.shared_slope[entry] * step,
            self.injection[entry] + self.injection_slope[entry] * step,
            self.cost[entry] + (self.cost_slope[entry] + self.cost_curvature[entry] * step / 2) * step,
        )

    def evaluate(self, price: Array, market: Array | None = None) -> MarketPoints:
        """Return X, P and R at these sharing prices: one for each market, or for each element of `market`."""
        return self.evaluate_entries(self.find_entry("price", price, market=market), price)

    def prices_for(self, quantity: str, target: Array, price_range: PriceRange) -> PriceRange:
        """Return the prices within `price_range` at which `shared` or `injection` is nearest to the target."""
        values, slopes = getattr(self, quantity), getattr(self, f"{quantity}_slope")
        ends = []
        for strict in (True, False):
            entry = self.find_entry(quantity, target, strict)
            rise, slope = target - values[entry], slopes[entry]
            beyond = np.where(rise > 0 if strict else rise >= 0, np.inf, -np.inf)
            price = self.price[entry] + np.divide(rise, slope, out=beyond, where=slope > 0)
            following = np.minimum(entry + 1, self.stop - 1)
            reached = (following > entry) & (values[following] == target) & (rise > 0)
            ends.append(clip(np.where(reached, self.price[following], price), *price_range))
        return PriceRange(ends[0], np.maximum(*ends))

    def segments(self, price_range: PriceRange) -> "CurveSegments":
        """Return the linear segments of each market's curve, clipped to its price range."""
        first = self.find_entry("price", price_range.low)
        last = np.maximum(first, self.find_entry("price", price_range.high, strict=True))
        market, entry = expand_ranges(first, last + 1)
        offsets = np.concatenate(([0], (last + 1 - first).cumsum()))
        left = self.price[entry]
        left[offsets[:-1]] = price_range.low
        right = np.empty_like(left)
        right[:-1] = left[1:]
        right[offsets[1:] - 1] = price_range.high
        return CurveSegments(self, market, entry, left, right, offsets)


@dataclass(frozen=True, eq=False)
class CurveSegments:
    """The linear segments of the curves within a price range, from the price `left` to the price `right`.

    Market i owns segments offsets[i] to offsets[i + 1] - 1, and has at least one.
    """

    curves: BestResponseCurves
    market: Array
    entry: Array
    left: Array
    right: Array
    offsets: Array

    @cached_property
    def left_points(self) -> MarketPoints:
        """X, P and R at the left end of each segment."""
        return self.curves.evaluate_entries(self.entry, self.left)

    def minimise(
        self, cost_weight: float, per_shared: Array, per_injection: Array, penalty: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array, Array]:
        """Minimise a weighted sum of R, X and P on each market's curve, plus `penalty` times X^2/2 and P^2/2.

        Return each market's best price, its minimum, and how far each segment's minimum lies above its market's.
        `per_injection` is by connection. The sum is a parabola on each segment, so the result is exact.
        """
        curves, entry, (shared, injection, cost) = self.curves, self.entry, self.left_points
        offset, weight = self.left - curves.price[entry], per_shared[self.market]
        value, slope = curves.weighted_injection(per_injection, entry, self.market)
        curvature = cost_weight * curves.cost_curvature[entry]
        value = value + slope * offset + cost_weight * cost + weight * shared
        slope = (
            slope + cost_weight * curves.cost_slope[entry] + curvature * offset + weight * curves.shared_slope[entry]
        )
        for by_market, amount, slopes in zip(
            penalty or (), (shared, injection), (curves.shared_slope, curves.injection_slope), strict=False
        ):
            rho, rate = by_market[self.market], slopes[entry]
            value, slope, curvature = (
                value + rho * amount**2 / 2,
                slope + rho * amount * rate,
                curvature + rho * rate**2,
            )
        unbounded = np.divide(-slope, curvature, out=np.where(slope < 0, np.inf, 0.0), where=curvature > 0)
        price = clip(self.left + unbounded, self.left, self.right)
        value = value + (slope + curvature * (price - self.left) / 2) * (price - self.left)
        minimum = np.minimum.reduceat(value, self.offsets[:-1])
        best = np.flatnonzero(value == minimum[self.market])
        return price[best[np.searchsorted(best, self.offsets[:-1])]], minimum, value - minimum[self.market]
