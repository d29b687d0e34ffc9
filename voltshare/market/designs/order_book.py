"""A user's own design that clears: it reads the prosumers' supply and demand, and sets their trades and prices.

Unlike under a sharing rule, the trades come first and the dispatch follows them. A prosumer that is to share x runs its
offers for the surplus S = clip(x, S(w-), S(w+)), which is the cheapest way to deliver x, and trades the rest with the
utility. If buyers pay more or less than sellers get, the difference is the market operator's balance.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.market.designs.double_auction import matched_kw
from voltshare.market.designs.sharing_rules import members_by_community, validate_trades
from voltshare.market.local.equilibrium import Dispatch, Equilibrium, PriceResponse
from voltshare.market.local.prosumer_supply import ProsumerSupply
from voltshare.market.options import Options
from voltshare.market.trading import TradingScheme

_PRICE_TOLERANCE = 1e-12


@dataclass(frozen=True, eq=False)
class OrderBook:
    """The supply and the demand of one community's members, as price takers. Arrays are by member."""

    _supply: ProsumerSupply
    _members: Array

    @property
    def sell_price(self) -> Array:
        """What the utility pays. A member supplies nothing at a lower price."""
        return self._supply.sell_price[self._members]

    @property
    def buy_price(self) -> Array:
        """What the utility charges, less any fee on shared energy. A member demands nothing at a higher price."""
        return self._supply.buy_price[self._members] - self._fee

    @property
    def _fee(self) -> Array | float:
        return 0.0 if self._supply.fee is None else self._supply.fee[self._members]

    def supply_kw(self, price: Array | float) -> Array:
        """Return what each member would sell at this price, which is one number or one for each member."""
        return np.maximum(self._surplus_kw(price), 0) * (price >= self.sell_price - _PRICE_TOLERANCE)

    def demand_kw(self, price: Array | float) -> Array:
        """Return what each member would buy at this price, which is one number or one for each member."""
        deficit_kw = np.maximum(-self._surplus_kw(np.add(price, self._fee)), 0)
        return deficit_kw * (price <= self.buy_price + _PRICE_TOLERANCE)

    def _surplus_kw(self, value: Array | float) -> Array:
        """Return each member's surplus at a marginal value of energy, which its tariffs bound."""
        supply, values = self._supply, self._supply.floor_price.copy()
        values[self._members] = value
        offer_kw = supply.power_at(np.clip(values, supply.floor_price, supply.buy_price)[supply.offers.prosumer])
        return (supply.sum_by_prosumer(offer_kw) - supply.prosumers.net_load_kw)[self._members]


class OrderBookClearing(TradingScheme):
    """Trading by a user's function from an `OrderBook` to trades and prices, which are validated on every call."""

    uses_sharing_scope = schedules_jointly = True
    can_batch = balances_payments = False
    used_keys = ("sharing.scope", "market.rebate", "schedule.by")

    def __init__(self, rule: Callable[[OrderBook], tuple[Any, Any]], name: str) -> None:
        self.rule, self._name = rule, name

    def equilibrium_at(self, response: PriceResponse, sharing_price: Array | None, options: Options) -> Equilibrium:
        """Clear each community, and return the dispatch that delivers its trades. `sharing_price` is not used."""
        supply, community = response.supply, self.communities(response.prosumers.market, options)
        shared_kw, price = np.zeros((2, len(community)))
        for members in members_by_community(community):
            shared_kw[members], price[members] = validate_trades(
                self._name,
                self.rule(OrderBook(supply, members)),
                (supply.min_surplus_kw[members], supply.max_surplus_kw[members]),
                self.balances_payments,
            )
        price = _with_traders_mean(response, shared_kw, price)
        ramps, surplus_kw = supply.ramps, np.clip(shared_kw, supply.min_surplus_kw, supply.max_surplus_kw)
        ramp_kw = np.clip(surplus_kw[ramps.prosumer], ramps.first_kw, ramps.last_kw) - ramps.first_kw
        dispatch = response.dispatch_on_ramps(ramp_kw).with_sharing(shared_kw, price)
        return Equilibrium.from_dispatch(response, dispatch, partial(_ration_after_relief, community, price))


def _with_traders_mean(response: PriceResponse, shared_kw: Array, price: Array) -> Array:
    """Give those who do not trade the mean price of their market's traders, which is then its sharing price."""
    is_trading, market = shared_kw != 0, response.prosumers.market
    traders, total = (response.sum_by_market(values)[market] for values in (is_trading, is_trading * price))
    return np.where(is_trading | (traders == 0), price, total / np.maximum(traders, 1))


def _ration_after_relief(community: Array, price: Array, metered: Dispatch) -> Dispatch:
    """Match the trades that relief has left, at the same prices. The long side is rationed."""
    given_kw, taken_kw = np.maximum(metered.shared_kw, 0), np.maximum(-metered.shared_kw, 0)
    return metered.with_sharing(matched_kw(given_kw, taken_kw, community), price)
