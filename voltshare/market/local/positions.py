"""Day-ahead positions, and the real-time bids of prosumers who hold them.

The network charge applies to all of a prosumer's injection. So it lowers the price of each of its offers by the same
amount, and solar turns down where the charge takes more than the sell price gives.

A charge that holds a limit often leaves an offer with a constant price, such as solar, exactly indifferent at a tariff.
Any power is then a best response, and the offer keeps the one that the auction gave it. Solar does so only while its
owner still trades with the utility at that tariff.
"""

from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.market.participants import Markets, Offers, Prosumers

# Both are shares of the highest tariff.
_INDIFFERENCE = 1e-4
_PREFERENCE = 1e-9  # by which indifferent solar is bid inside the tariffs, so that rounding does not decide


class Positions(NamedTuple):
    """What the day-ahead auction has fixed for one step. Arrays are by prosumer, except for the last two."""

    price: float
    shared_kw: Array
    injection_kw: Array
    network_charge: Array  # paid to a prosumer for each kWh that it injects, and by it for each that it draws
    bid_premium: Array  # the charge, plus what a kWh saves of a peak tariff
    offer_rows: Array  # the rows of `auction_offers` that were not accepted in full
    offer_kw: Array  # the power of each of those, above its minimum

    def accepted_kw(self, rows: Array) -> Array:
        """Return the power above its minimum that the auction accepted from each of these rows of `auction_offers`.

        The value is infinite for an offer that was accepted in full.
        """
        by_row = np.full(max(rows.max(initial=0), self.offer_rows.max(initial=0)) + 1, np.inf)
        by_row[self.offer_rows] = self.offer_kw
        return by_row[rows]


def may_turn_down(prosumers: Prosumers, sell_price: Array) -> Array:
    """Return whose solar responds to a charge. At a negative sell price, only `solar_turns_down` lets it respond."""
    return (prosumers.solar_kw > 0) & (prosumers.solar_turns_down | (sell_price >= 0))


def auction_offers(prosumers: Prosumers, markets: Markets) -> Offers:
    """Return all that is offered in the auction: each generator, then each prosumer's solar, then the other offers."""
    everyone, is_flexible = np.arange(len(prosumers)), may_turn_down(prosumers, _tariffs(prosumers, markets)[0])
    solar = Offers(everyone, 0 * everyone, 0 * everyone, -prosumers.solar_kw * is_flexible, 0 * everyone)
    return Offers.join([prosumers.generators, solar, *([prosumers.offers] if prosumers.offers else [])])


def _tariffs(prosumers: Prosumers, markets: Markets) -> Array:
    return np.array([markets.capped_sell_price, markets.buy_price])[:, prosumers.market]


def _is_indifferent(net_price: Array, tariffs: Array) -> Array:
    """Return whether each price is at the sell tariff, and whether it is at the buy tariff."""
    return np.abs(net_price - tariffs) <= _INDIFFERENCE * np.abs(tariffs).max(initial=0)


def with_indifferent_offers_fixed(prosumers: Prosumers, markets: Markets, positions: Positions) -> Prosumers:
    """Return the prosumers with each offer of the scenario's table that is indifferent fixed at its day-ahead power."""
    if (offers := prosumers.offers) is None:
        return prosumers
    premium, tariffs = positions.bid_premium[offers.prosumer], _tariffs(prosumers, markets)[:, offers.prosumer]
    is_fixed = (offers.cost_quadratic == 0) & _is_indifferent(offers.cost_linear - premium, tariffs).any(axis=0)
    accepted_kw = positions.accepted_kw(2 * len(prosumers) + np.arange(len(offers)))
    power_kw = np.minimum(offers.min_kw + accepted_kw, offers.max_kw)
    min_kw, max_kw = (np.where(is_fixed, power_kw, limit) for limit in (offers.min_kw, offers.max_kw))
    return replace(prosumers, offers=replace(offers, min_kw=min_kw, max_kw=max_kw))


@dataclass(frozen=True, eq=False)
class CommittedProsumers(Prosumers):
    """Prosumers who hold day-ahead positions. Their `bid_markup` includes the network charge."""

    positions: Positions = field(kw_only=True)  # type: ignore[misc]

    @classmethod
    def from_prosumers(cls, prosumers: Prosumers, positions: Positions) -> "CommittedProsumers":
        """Return the same prosumers with these positions."""
        markup = (0.0 if prosumers.bid_markup is None else prosumers.bid_markup) - positions.bid_premium
        values: dict[str, Any] = vars(prosumers) | {"bid_markup": markup}
        return cls(**values, positions=positions)

    def turn_down_offers(self, markets: Markets) -> Offers:
        """Return the offers of solar that earns nothing at the sell price, once the charge is counted."""
        tariffs, premium = _tariffs(self, markets), self.positions.bid_premium
        (sell, buy), (at_sell, at_buy) = tariffs, _is_indifferent(-premium, tariffs)
        kept_kw = np.minimum(self.positions.accepted_kw(len(self) + np.arange(len(self))) - self.solar_kw, 0)
        min_kw, max_kw = np.where(at_sell, kept_kw, -self.solar_kw * (sell + premium < 0)), kept_kw * at_buy
        preference = _PREFERENCE * np.abs(tariffs).max()
        price = np.select([at_sell, at_buy], [sell + premium + preference, buy + premium - preference], 0.0)
        owner = np.flatnonzero(may_turn_down(self, sell) & (min_kw < 0))
        return Offers(owner, 0 * owner, price[owner], min_kw[owner], max_kw[owner], billed=False)
