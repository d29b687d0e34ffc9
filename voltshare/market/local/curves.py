"""Exact best-response curves of all markets, with the sharing price as their parameter."""

from collections.abc import Sequence
from dataclasses import dataclass, fields
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array, ranges


class PriceRange(NamedTuple):
    """A range of sharing prices for each market."""

    low: Array
    high: Array


class Points(NamedTuple):
    shared: Array
    injection: Array
    cost: Array


@dataclass(frozen=True, eq=False)
class Curves:
    """Market i owns entries start[i] to stop[i] - 1. Each holds a breakpoint and the slopes to its right.

    A market's first entry repeats its first breakpoint with the slopes to the left of it, so both unbounded ends are
    exact. Shared energy and injection are linear between breakpoints; resource cost is quadratic.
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

    def __len__(self) -> int:
        return len(self.start)

    def _entries(self) -> list[Array]:
        return [getattr(self, field.name) for field in fields(self)[2:]]

    def of_market(self, market: int) -> "Curves":
        own = slice(self.start[market], self.stop[market])
        return Curves(np.zeros(1, int), np.array([own.stop - own.start]), *(values[own] for values in self._entries()))

    @classmethod
    def join(cls, parts: Sequence["Curves"]) -> "Curves":
        offsets = np.cumsum([0] + [len(part.price) for part in parts])
        shifted = [
            (part.start + at, part.stop + at, *part._entries()) for part, at in zip(parts, offsets, strict=False)
        ]
        return cls(*(np.concatenate(column) for column in zip(*shifted, strict=True)))

    def last_entry(self, values: Array, target: Array, strict: bool = False, market: Array | None = None) -> Array:
        """In each market, the last entry whose value is at most (or strictly below) the target, else the first."""
        low, high = (self.start, self.stop) if market is None else (self.start[market], self.stop[market])
        for _ in range(int((high - low).max(initial=1) - 1).bit_length()):
            middle = (low + high) >> 1
            below = values[middle] < target if strict else values[middle] <= target
            low, high = np.where(below, middle, low), np.where(below, high, middle)
        return low

    def on_entry(self, entry: Array, price: Array) -> Points:
        step = price - self.price[entry]
        return Points(
            self.shared[entry] + self.shared_slope[entry] * step,
            self.injection[entry] + self.injection_slope[entry] * step,
            self.cost[entry] + (self.cost_slope[entry] + self.cost_curvature[entry] * step / 2) * step,
        )

    def at(self, price: Array, market: Array | None = None) -> Points:
        return self.on_entry(self.last_entry(self.price, price, market=market), price)

    def prices_for(self, quantity: str, target: Array, window: PriceRange) -> PriceRange:
        """The range of prices in the window at which `shared` or `injection` equals the target, or is nearest it."""
        values, slopes = getattr(self, quantity), getattr(self, f"{quantity}_slope")
        ends = []
        for strict in (True, False):
            entry = self.last_entry(values, target, strict)
            rise, slope = target - values[entry], slopes[entry]
            beyond = np.where(rise > 0 if strict else rise >= 0, np.inf, -np.inf)
            price = self.price[entry] + np.divide(rise, slope, out=beyond, where=slope > 0)
            following = np.minimum(entry + 1, self.stop - 1)
            reached = (following > entry) & (values[following] == target) & (rise > 0)
            ends.append(np.clip(np.where(reached, self.price[following], price), *window))
        return PriceRange(ends[0], np.maximum(*ends))

    def pieces(self, window: PriceRange) -> "Pieces":
        first = self.last_entry(self.price, window.low)
        last = np.maximum(first, self.last_entry(self.price, window.high, strict=True))
        market, entry = ranges(first, last + 1)
        offsets = np.concatenate(([0], np.cumsum(last + 1 - first)))
        left = self.price[entry]
        left[offsets[:-1]] = window.low
        right = np.roll(left, -1)
        right[offsets[1:] - 1] = window.high
        return Pieces(self, market, entry, left, right, offsets)


@dataclass(frozen=True, eq=False)
class Pieces:
    """The straight pieces of the curves within a window, market by market. Each market has at least one."""

    curves: Curves
    market: Array
    entry: Array
    left: Array
    right: Array
    offsets: Array

    def at(self, price: Array) -> Points:
        return self.curves.on_entry(self.entry, price)

    def minimise(
        self, per_cost: float, per_shared: Array, per_injection: Array, stiffness: tuple[Array, Array] | None = None
    ) -> tuple[Array, Array]:
        """Each market's best price and value for a weighted sum of R, X and P, plus stiffness times X^2/2 and P^2/2."""
        curves, entry = self.curves, self.entry
        shared, injection, cost = self.at(self.left)
        curvature = per_cost * curves.cost_curvature[entry]
        slope = per_cost * curves.cost_slope[entry] + curvature * (self.left - curves.price[entry])
        value = per_cost * cost
        quantities = ((shared, curves.shared_slope, per_shared), (injection, curves.injection_slope, per_injection))
        for index, (amount, slopes, weights) in enumerate(quantities):
            weight, rate = weights[self.market], slopes[entry]
            stiff = stiffness[index][self.market] if stiffness else 0.0
            value = value + (weight + stiff * amount / 2) * amount
            slope = slope + (weight + stiff * amount) * rate
            curvature = curvature + stiff * rate**2
        unbounded = np.divide(-slope, curvature, out=np.where(slope < 0, np.inf, 0.0), where=curvature > 0)
        price = np.clip(self.left + unbounded, self.left, self.right)
        value = value + (slope + curvature * (price - self.left) / 2) * (price - self.left)
        least = np.minimum.reduceat(value, self.offsets[:-1])
        winners = np.flatnonzero(value == least[self.market])
        return price[winners[np.searchsorted(winners, self.offsets[:-1])]], least
