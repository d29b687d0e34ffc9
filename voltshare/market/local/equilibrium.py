"""The lower layer in closed form: what each prosumer does at a given sharing price."""

from dataclasses import dataclass

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.market.participants import Markets, Prosumers

_MAX_BIDS = 200


@dataclass(frozen=True, eq=False)
class Dispatch:
    """By prosumer. Modes are the paper's; 4 also covers a generator held at zero."""

    generation_kw: Array
    shared_kw: Array
    bought_kw: Array
    sold_kw: Array
    mode: Array

    @property
    def injection_kw(self) -> Array:
        return self.shared_kw + self.sold_kw - self.bought_kw


def output_at(price: Array, cost_quadratic: Array, cost_linear: Array, capacity_kw: Array) -> Array:
    """The generation whose marginal cost equals the price."""
    return np.clip((price - cost_linear) / cost_quadratic, 0, capacity_kw)


class Response:
    """A population's equilibrium as a function of prices. It never uses the curves, so it can verify them."""

    def __init__(self, markets: Markets, prosumers: Prosumers) -> None:
        self.markets, self.prosumers = markets, prosumers
        own = prosumers.market
        self._elasticity, self._buy, self._sell = (
            markets.elasticity[own],
            markets.buy_price[own],
            markets.sell_price[own],
        )
        generator = (prosumers.cost_quadratic, prosumers.cost_linear, prosumers.capacity_kw)
        # The utility's tariffs bracket the value of energy, and so the generation.
        self._least, self._most = output_at(self._sell, *generator), output_at(self._buy, *generator)
        self._net_load = prosumers.net_load_kw

    def by_market(self, values: Array) -> Array:
        return sum_by(self.prosumers.market, values, len(self.markets))

    def _choice(self, sharing_price: Array) -> tuple[Array, Array]:
        w, a, prosumers = sharing_price[self.prosumers.market], self._elasticity, self.prosumers
        wanted = (w - prosumers.cost_linear + a * self._net_load) / (prosumers.cost_quadratic + a)
        generation = np.clip(wanted, self._least, self._most)
        return generation, np.clip(generation - self._net_load, (w - self._buy) / a, (w - self._sell) / a)

    def _completed(self, generation: Array, shared: Array) -> Dispatch:
        spare = generation - self._net_load - shared
        at_limit = (generation == 0) | (generation == self.prosumers.capacity_kw)
        mode = np.where(spare != 0, np.int8(2) + (spare > 0), np.int8(1) + np.int8(3) * at_limit)
        sold = np.maximum(spare, 0)
        return Dispatch(generation, shared, sold - spare, sold, mode)

    def at(self, sharing_price: Array) -> Dispatch:
        return self._completed(*self._choice(sharing_price))

    def shared_kw(self, sharing_price: Array) -> Array:
        return self.by_market(self._choice(sharing_price)[1])

    def without_sharing(self) -> Dispatch:
        return self._completed(np.clip(self._net_load, self._least, self._most), np.zeros(len(self.prosumers)))

    def injection_without_sharing(self) -> Array:
        return self.by_market(self.without_sharing().injection_kw)

    def bid_until_settled(self, base_price: Array, start: Array) -> tuple[Array, int]:
        """The sharing price that solves w = w0 - a X(w), and the rounds of bids that it took.

        In a round each prosumer bids a quantity and its slope, and the market takes a safeguarded Newton step.
        """
        a, price = self.markets.elasticity, start
        low, high = np.full(len(a), -np.inf), np.full(len(a), np.inf)
        tolerance = 1e-12 * (np.abs(base_price) + np.abs(self.markets.buy_price) + np.abs(self.markets.sell_price))
        generating = 1 / (self.prosumers.cost_quadratic + self._elasticity)
        for rounds in range(1, _MAX_BIDS + 1):
            generation, shared = self._choice(price)
            excess = price + a * self.by_market(shared) - base_price
            # The excess rises at least as fast as the price, which brackets the root.
            low = np.maximum(low, np.minimum(price, price - excess))
            high = np.minimum(high, np.maximum(price, price - excess))
            free = (generation > self._least) & (generation < self._most)
            slope = self.by_market(
                np.where(shared != generation - self._net_load, 1 / self._elasticity, free * generating)
            )
            step = excess / (1 + a * slope)
            if (settled := np.abs(step) <= tolerance).all():
                return price - step, rounds
            newton = price - step
            trusted = (newton >= low) & (newton <= high) & (rounds % 4 != 0)
            price = np.where(trusted | settled, newton, (low + high) / 2)
        raise ArithmeticError("A local market's bids did not settle.")
