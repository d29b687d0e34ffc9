"""Ex-post sharing rules: each prosumer acts as with no sharing, and a rule then allocates and prices the surplus.

With S the sum of the surpluses and D that of the deficits, w+ the buy price and w- the sell price:

    design                 a buyer takes        price
    mid-market             d min(S / D, 1)      (w+ + w-) / 2
    supply-demand-ratio    the same             w+ w- / ((w+ - w-) r + w-), with r = min(S / D, 1)
    bill-sharing           the same             0
    equal-key              min(d, S / n)        (w+ + w-) / 2

`bill-sharing-period` shares as `bill-sharing` does, and `settlement/period_prices.py` then adjusts its bills.

Sellers give in proportion to their surplus. Where members' tariffs differ, w+ is the lowest of the buyers' and w- the
highest of the sellers', so that the price suits them all. A seller whom the utility pays more than w+ stays out.

A fee on shared energy comes off w+, so the price divides what is left of the gain. A buyer to whom that leaves less
than the utility pays any seller stays out too.
"""

from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.market.local.equilibrium import Dispatch, Equilibrium, PriceResponse
from voltshare.market.options import Options
from voltshare.market.trading import TradingScheme

_BALANCE_TOLERANCE = 1e-7  # relative to the group's total power, or to its value


@dataclass(frozen=True)
class SharingGroup:
    """The input of a sharing rule, by member. A deficit is a negative surplus, and `buy_price` is net of any fee."""

    surplus_kw: Array
    buy_price: Array
    sell_price: Array

    @property
    def deficit_kw(self) -> Array:
        """Each member's deficit d, as a positive number. It is 0 for a member with a surplus."""
        return np.maximum(-self.surplus_kw, 0)

    @property
    def offered_kw(self) -> Array:
        """Each member's surplus on offer. It is 0 if the utility pays that member more than the lowest buy price."""
        return np.maximum(self.surplus_kw, 0) * (self.sell_price <= self._lowest_buy_price)

    @property
    def supply_kw(self) -> float:
        """The total surplus on offer, S."""
        return float(self.offered_kw.sum())

    @property
    def _lowest_buy_price(self) -> float:
        return float(self.buy_price[self.surplus_kw < 0].min(initial=self.buy_price.max()))

    @property
    def covered_share(self) -> float:
        """The share of the total deficit that the supply covers: min(S / D, 1)."""
        demand_kw = float(self.deficit_kw.sum())
        return min(self.supply_kw / demand_kw, 1.0) if demand_kw else 1.0

    @property
    def tariffs(self) -> tuple[float, float]:
        """The group's w+ and w-: the buyers' lowest buy price, and the sellers' highest sell price."""
        return self._lowest_buy_price, float(self.sell_price[self.offered_kw > 0].max(initial=self.sell_price.min()))

    def with_fee(self, fee: Array) -> "SharingGroup":
        """Return the group when buyers pay `fee` on each shared kWh. A buyer who then cannot gain stays out."""
        net_buy_price, min_sell_price = self.buy_price - fee, self.sell_price[self.surplus_kw > 0].min(initial=np.inf)
        stays_out = (self.surplus_kw < 0) & (fee > 0) & (net_buy_price < min_sell_price)
        return SharingGroup(np.where(stays_out, 0, self.surplus_kw), net_buy_price, self.sell_price)

    def shared_kw(self, taken_kw: Array) -> Array:
        """Return each member's shared power when buyers take `taken_kw`. Sellers are positive, and give pro rata."""
        if not self.supply_kw:
            return np.zeros(len(taken_kw))
        return self.offered_kw * min(taken_kw.sum() / self.supply_kw, 1) - taken_kw

    def pro_rata_kw(self) -> Array:
        """Return each member's shared power when every buyer gets the same share of its deficit."""
        return self.shared_kw(self.covered_share * self.deficit_kw)


Rule = Callable[[SharingGroup], tuple[Any, Any]]


def mid_market(community: SharingGroup) -> tuple[Array, float]:
    """Share pro rata, at the mean of the buy and the sell price."""
    return community.pro_rata_kw(), sum(community.tariffs) / 2


def supply_demand_ratio(community: SharingGroup) -> tuple[Array, float]:
    """Share pro rata, at a price that falls from the buy price to the sell price as the supply covers the demand."""
    buy, sell = community.tariffs
    if not 0 < sell <= buy:
        return np.zeros(len(community.surplus_kw)), buy
    return community.pro_rata_kw(), buy * sell / ((buy - sell) * community.covered_share + sell)


def bill_sharing(community: SharingGroup) -> tuple[Array, float]:
    """Share pro rata, at a price of zero."""
    return community.pro_rata_kw(), 0.0


def equal_key(community: SharingGroup) -> tuple[Array, float]:
    """Give each buyer at most an equal share of the supply, S / n, at the mean of the buy and the sell price."""
    key_kw = community.supply_kw / len(community.surplus_kw)
    return community.shared_kw(np.minimum(community.deficit_kw, key_kw)), sum(community.tariffs) / 2


class SharingRule(TradingScheme):
    """Trading by a built-in or registered sharing rule, whose result is validated on every call."""

    uses_sharing_scope = True
    used_keys = ("sharing.scope",)

    def __init__(
        self, rule: Rule, name: str = "", needs_positive_sell_price: bool = False, settles_over_period: bool = False
    ) -> None:
        self.rule, self._name = rule, name
        self.needs_positive_sell_price, self.settles_over_period = needs_positive_sell_price, settles_over_period

    def equilibrium_at(self, response: PriceResponse, sharing_price: Array | None, options: Options) -> Equilibrium:
        """Dispatch as with no sharing, and then apply the rule in each community. `sharing_price` is not used."""
        community = self.communities(response.prosumers.market, options, response.markets.steps)
        apply_rule = partial(self._apply_rule, response, community)
        return Equilibrium.from_dispatch(response, apply_rule(response.dispatch_without_sharing()), apply_rule)

    def _apply_rule(self, response: PriceResponse, community: Array, metered: Dispatch) -> Dispatch:
        supply, injection_kw, sell_price = response.supply, metered.injection_kw, response.supply.sell_price
        shared_kw, price = np.zeros((2, len(community)))
        for members in members_by_community(community):
            group = SharingGroup(injection_kw[members], supply.buy_price[members], sell_price[members])
            group = group if supply.fee is None else group.with_fee(supply.fee[members])
            shared_kw[members], price[members] = validate_trades(
                self._name, self.rule(group), (group.surplus_kw, group.surplus_kw), self.balances_payments
            )
        return metered.with_sharing(shared_kw, price)


def members_by_community(community: Array) -> list[Array]:
    """Return the positions of each community's members, given each prosumer's community."""
    order = np.argsort(community, kind="stable")
    return np.split(order, np.flatnonzero(np.diff(community[order])) + 1)


def validate_trades(
    design: str, result: Any, surplus_range_kw: tuple[Array, Array], must_balance_payments: bool
) -> tuple[Array, Array]:
    """Return the shared power and the price that a design has set, by member. Raise an `InputError` if invalid.

    `surplus_range_kw` has the least and the most surplus that each member can have.
    """
    low_kw, high_kw = np.minimum(surplus_range_kw[0], 0), np.maximum(surplus_range_kw[1], 0)
    try:
        shared_kw, price = (np.broadcast_to(np.asarray(part, float), len(low_kw)) for part in result)
    except (TypeError, ValueError):
        shared_kw = price = np.array(np.nan)
    if fault := _find_fault(shared_kw, price, low_kw, high_kw, must_balance_payments):
        raise InputError(f"Design {design!r} is invalid: {fault}")
    return shared_kw, price


def _find_fault(shared_kw: Array, price: Array, low_kw: Array, high_kw: Array, must_balance_payments: bool) -> str:
    if not np.isfinite([shared_kw, price]).all():
        return f"its rule must return shared_kw and a price, each as one finite number or {len(low_kw)} of them."
    tolerance_kw = _BALANCE_TOLERANCE * (high_kw - low_kw).sum() + 1e-12
    if abs(imbalance_kw := shared_kw.sum()) > tolerance_kw:
        return f"the power that members sell and buy differs by {imbalance_kw:.6g} kW. Make shared_kw sum to 0."
    if must_balance_payments and abs(net_payment := price @ shared_kw) > tolerance_kw * np.abs(price).max():
        return f"sellers get {net_payment:.6g} an hour more than buyers pay. Make price times shared_kw sum to 0."
    if (excess_kw := np.abs(shared_kw - np.clip(shared_kw, low_kw, high_kw)).max()) > tolerance_kw:
        return f"a member shares {excess_kw:.6g} kW beyond its own surplus or deficit. Keep shared_kw within those."
    return ""
