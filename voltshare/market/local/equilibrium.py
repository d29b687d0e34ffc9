"""The Nash equilibrium of an L-ESM in closed form: what each prosumer does at a given sharing price w.

Its surplus S follows the ramps of `prosumer_supply.py`. It shares x = clip(S, (w - w+) / a, (w - w-) / a), and trades
the rest with the utility. These are the optimality conditions of the paper's QP (3), whose solution is the equilibrium.

If buyers pay a fee t on shared energy, the response x0 without a fee gives x(w) = max(x0(w), 0) + min(x0(w + t), 0).
A prosumer for which both terms are 0 does what it would do with no sharing.
"""

from collections.abc import Callable
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np

from voltshare.arrays import Array, clip, sum_by
from voltshare.market.local.prosumer_supply import ProsumerSupply, net_of_fee
from voltshare.market.participants import Markets, Prosumers

_MAX_ROUNDS = 200
_TOLERANCE_KW = 1e-12
_MODE_TOLERANCE_KW = 1e-8  # so that rounding error does not decide the mode of a prosumer at a breakpoint


@dataclass(frozen=True, eq=False)
class Dispatch:
    """What each prosumer generates, shares, buys and sells, and its mode. In Mode 4 every offer is at a limit."""

    generation_kw: Array
    shared_kw: Array
    bought_kw: Array
    sold_kw: Array
    mode: Array
    turned_down_kw: Array  # solar that the prosumer turns down itself
    offer_kw: Array  # by row of `Prosumers.offers`
    supplied_kw: Array  # generators, turned-down solar and other offers, by row of `ProsumerSupply.offers`
    price: Array | None = None  # of a prosumer's shared energy, where that is not its market's sharing price

    @property
    def injection_kw(self) -> Array:
        """Each prosumer's net injection into the grid, x + p- - p+."""
        return self.shared_kw + self.sold_kw - self.bought_kw

    def with_sharing(self, shared_kw: Array, price: Array) -> "Dispatch":
        """Return the same injections, with `shared_kw` shared at `price` and the rest traded with the utility."""
        export_kw = self.injection_kw - shared_kw
        export_kw[np.abs(export_kw) <= 1e-12 * np.abs(shared_kw)] = 0
        sold_kw, utility_mode = np.maximum(export_kw, 0), np.int8(2) + (export_kw > 0)
        mode = np.where(export_kw != 0, utility_mode, np.where(self.mode == 1, np.int8(1), np.int8(4)))
        return replace(
            self, shared_kw=shared_kw, sold_kw=sold_kw, bought_kw=sold_kw - export_kw, mode=mode, price=price
        )


class PriceResponse:
    """The prosumers' equilibrium as a function of prices. It never uses the curves, so it can verify them."""

    def __init__(self, markets: Markets, prosumers: Prosumers) -> None:
        self.markets, self.prosumers, self.supply = markets, prosumers, ProsumerSupply(markets, prosumers)
        self.connections = self.supply.connections
        self._ramp_height_kw = self.supply.ramps.last_kw - self.supply.ramps.first_kw

    @cached_property
    def with_idle_devices(self) -> "PriceResponse":
        """The response of the same prosumers when every device is fixed at zero power."""
        return PriceResponse(self.markets, self.prosumers.with_idle_devices())

    def sum_by_market(self, values: Array) -> Array:
        """Sum the prosumers' values over each market."""
        return sum_by(self.prosumers.market, values, len(self.markets))

    def sum_by_connection(self, values: Array) -> Array:
        """Sum the prosumers' values over each connection, which is a market and one of its buses."""
        return sum_by(self.supply.connection, values, len(self.connections.market))

    def _respond(self, sharing_price: Array) -> tuple[Array, Array, Array]:
        """Return the used part of each ramp, and each prosumer's surplus and shared power, all in kW."""
        supply, w = self.supply, sharing_price[self.prosumers.market]
        ramp_kw = self._ramp_kw_at(w)
        if supply.fee is not None:
            ramp_kw = clip(self._ramp_kw_alone, ramp_kw, self._ramp_kw_at(w + supply.fee))
        surplus = supply.min_surplus_kw + sum_by(supply.ramps.prosumer, ramp_kw, len(w))
        low, high = (
            net_of_fee(w - tariff, supply.fee) / supply.elasticity for tariff in (supply.buy_price, supply.floor_price)
        )
        return ramp_kw, surplus, clip(surplus, low, high)

    def _ramp_kw_at(self, price: Array) -> Array:
        """Return the used part of each ramp in kW, given the price that each prosumer sees."""
        supply = self.supply
        return clip((price[supply.ramps.prosumer] - supply.first_price) * supply.ramp_slope, 0, self._ramp_height_kw)

    @property
    def _ramp_kw_alone(self) -> Array:
        return clip(-self.supply.ramps.first_kw, 0, self._ramp_height_kw)

    def _offer_power(self, ramp_kw: Array) -> Array:
        supply, ramps, power = self.supply, self.supply.ramps, self.supply.min_offer_kw.copy()
        if (ramps.offer < 0).any():
            value, reached = (
                supply.floor_price.copy(),
                ramps.first_value + (ramps.last_value - ramps.first_value) * ramp_kw / self._ramp_height_kw,
            )
            np.maximum.at(
                value,
                ramps.prosumer[ramp_kw > 0],
                np.where(ramp_kw == self._ramp_height_kw, ramps.last_value, reached)[ramp_kw > 0],
            )
            power = clip(supply.power_at(value[supply.offers.prosumer]), supply.min_offer_kw, supply.max_offer_kw)
        is_single = ramps.offer >= 0
        offer = ramps.offer[is_single]
        power[offer] = np.where(
            (ramp_kw == self._ramp_height_kw)[is_single],
            supply.max_offer_kw[offer],
            supply.min_offer_kw[offer] + ramp_kw[is_single],
        )
        return power

    def _make_dispatch(self, ramp_kw: Array, surplus: Array, shared: Array) -> Dispatch:
        supply, count, power = self.supply, len(shared), self._offer_power(ramp_kw)
        export = surplus - shared
        is_inside = np.minimum(power - supply.offers.min_kw, supply.offers.max_kw - power) > _MODE_TOLERANCE_KW
        at_limit, trades_with_utility = supply.sum_by_prosumer(is_inside) == 0, np.abs(export) > _MODE_TOLERANCE_KW
        mode = np.where(trades_with_utility, np.int8(2) + (export > 0), np.int8(1) + np.int8(3) * at_limit)
        sold, turned_down = np.maximum(export, 0), sum_by(supply.solar_offer_owners, -power[supply.solar_offers], count)
        return Dispatch(
            power[:count], shared, sold - export, sold, mode, turned_down, power[supply.other_offers], power
        )

    def dispatch_at(self, sharing_price: Array) -> Dispatch:
        """Return the prosumers' equilibrium dispatch at each market's sharing price."""
        return self._make_dispatch(*self._respond(sharing_price))

    def shared_kw(self, sharing_price: Array) -> Array:
        """Return each market's uncleared sharing energy X at its sharing price."""
        return self.sum_by_market(self._respond(sharing_price)[2])

    def dispatch_without_sharing(self) -> Dispatch:
        """Return the dispatch under No Sharing (NS), where each prosumer trades only with the utility."""
        surplus_kw = clip(0, self.supply.min_surplus_kw, self.supply.max_surplus_kw)
        return self._make_dispatch(self._ramp_kw_alone, surplus_kw, np.zeros(len(self.prosumers)))

    def dispatch_on_ramps(self, ramp_kw: Array) -> Dispatch:
        """Return the dispatch in which `ramp_kw` of each ramp is used, and all of the surplus is shared."""
        surplus_kw = self.supply.min_surplus_kw + sum_by(self.supply.ramps.prosumer, ramp_kw, len(self.prosumers))
        return self._make_dispatch(ramp_kw, surplus_kw, surplus_kw)

    def balance_residual_kw(self, dispatch: Dispatch) -> Array:
        """Return each prosumer's residual in the paper's energy balance: offers less net load less injection."""
        return self.supply.sum_by_prosumer(dispatch.supplied_kw) - self.prosumers.net_load_kw - dispatch.injection_kw

    def mean_price(self, dispatch: Dispatch) -> Array:
        """Return the mean of the prosumers' prices in each market, or NaN for a market without prosumers."""
        assert dispatch.price is not None
        sizes = np.bincount(self.prosumers.market, minlength=len(self.markets))
        return np.divide(
            self.sum_by_market(dispatch.price), sizes, out=np.full(len(sizes), np.nan), where=sizes > 0
        ).round(14)

    def resource_costs(self, dispatch: Dispatch, as_bid: bool = False) -> Array:
        """Return each prosumer's resource cost per hour: the true cost, or with `as_bid` the cost in its bid."""
        supply, power = self.supply, dispatch.supplied_kw
        offer_cost = supply.bid_cost(power) if as_bid else supply.offers.billed * supply.offers.cost(power)
        sell = supply.floor_price if as_bid else supply.sell_price
        return supply.sum_by_prosumer(offer_cost) + (supply.buy_price * dispatch.bought_kw - sell * dispatch.sold_kw)

    def solve_sharing_price(self, base_price: Array, start: Array) -> tuple[Array, int]:
        """Solve w = w0 - a X(w) by iterative bidding, and return the sharing prices and the number of rounds.

        In a round each prosumer bids a quantity and its slope, and the market takes a safeguarded Newton step.
        """
        a, price = self.markets.elasticity, start
        low, high = np.full(len(a), -np.inf), np.full(len(a), np.inf)
        tolerance = 1e-12 * (
            np.abs(base_price) + np.abs(self.markets.buy_price) + np.abs(self.markets.capped_sell_price)
        )
        for rounds in range(1, _MAX_ROUNDS + 1):
            ramp_kw, surplus, shared = self._respond(price)
            excess = price + a * self.sum_by_market(shared) - base_price
            # The excess rises at least as fast as the price, which brackets the root.
            low = np.maximum(low, np.minimum(price, price - excess))
            high = np.minimum(high, np.maximum(price, price - excess))
            slope = self._shared_slope(ramp_kw, surplus, shared)
            step = excess / (1 + a * slope)
            if (converged := np.abs(step) <= tolerance).all():
                return price - step, rounds
            newton = price - step
            trusted = (newton >= low) & (newton <= high) & (rounds % 4 != 0)
            price = np.where(trusted | converged, newton, (low + high) / 2)
        raise ArithmeticError("The bidding in a local market did not converge.")

    def _shared_slope(self, ramp_kw: Array, surplus: Array, shared: Array) -> Array:
        """Return dX/dw for each market."""
        supply = self.supply
        rates = supply.ramp_slope * ((ramp_kw > 0) & (ramp_kw < self._ramp_height_kw))
        slope = np.where(shared != surplus, 1 / supply.elasticity, sum_by(supply.ramps.prosumer, rates, len(shared)))
        in_dead_band = supply.fee is not None and (supply.fee > 0) & (np.abs(shared) < _TOLERANCE_KW)
        return self.sum_by_market(np.where(in_dead_band, 0, slope))


@dataclass(frozen=True, eq=False)
class Equilibrium:
    """The prosumers' dispatch at the announced prices, with its totals. Prices of NaN mean no sharing."""

    response: PriceResponse
    sharing_price: Array
    dispatch: Dispatch
    shared_kw: Array  # by market
    connection_kw: Array  # the injection, by connection
    reallocate: Callable[[Dispatch], Dispatch] | None = None  # recomputes the trades after relief, if needed

    @classmethod
    def from_prices(cls, response: PriceResponse, sharing_price: Array) -> "Equilibrium":
        """Return the equilibrium at these sharing prices, or that without sharing if all of them are NaN."""
        dispatch = (
            response.dispatch_without_sharing()
            if np.isnan(sharing_price).all()
            else response.dispatch_at(sharing_price)
        )
        totals = response.sum_by_market(dispatch.shared_kw), response.sum_by_connection(dispatch.injection_kw)
        return cls(response, sharing_price, dispatch, *totals)

    @classmethod
    def from_dispatch(
        cls, response: PriceResponse, dispatch: Dispatch, reallocate: Callable[[Dispatch], Dispatch]
    ) -> "Equilibrium":
        """Return the equilibrium of a sharing rule or the auction, whose dispatch holds each prosumer's price."""
        totals = response.sum_by_market(dispatch.shared_kw), response.sum_by_connection(dispatch.injection_kw)
        return cls(response, response.mean_price(dispatch), dispatch, *totals, reallocate)

    def trades_after_relief(self, before: Dispatch, after: Dispatch) -> Dispatch:
        """Return the trades once relief has changed the dispatch from `before` to `after`."""
        return after if after is before or self.reallocate is None else self.reallocate(after)

    @property
    def injection_kw(self) -> Array:
        """Each market's injection P, summed over its buses."""
        return self.response.connections.by_market(self.connection_kw)
