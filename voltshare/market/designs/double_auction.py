"""A uniform-price double auction with truthful bids, which ignores the network.

It is the paper's market as a tends to 0. As the price rises, a prosumer's shared power rises along three kinds of
segment:

    at its sell price      it gives the community what it would have sold to the utility
    between its tariffs    its offers follow their ramps
    at its buy price       it takes its deficit from the utility, and no longer from the community

The price is the lowest at which supply meets demand. Segments that lie exactly at that price are accepted in the order
above, which shares the most, and those of one kind in proportion. Nobody buys from the utility to resell. A fee on
shared energy lowers the price of each segment that lies in a deficit.
"""

from functools import partial
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array, share_of, sum_by
from voltshare.market.local.equilibrium import Dispatch, Equilibrium, PriceResponse
from voltshare.market.local.prosumer_supply import ProsumerSupply, Ramps
from voltshare.market.options import Options
from voltshare.market.trading import TradingScheme

_BISECTION_STEPS, _PRICE_TOLERANCE = 48, 1e-12
_FROM_SALES, _ON_RAMPS, _FROM_PURCHASES = _KINDS = range(3)


class _SupplySegments(NamedTuple):
    kind: Array
    prosumer: Array
    first_price: Array
    last_price: Array
    height_kw: Array

    @classmethod
    def from_supply(cls, supply: ProsumerSupply, ramps: Ramps) -> "_SupplySegments":
        prosumers, fee = (
            np.arange(len(supply.min_surplus_kw)),
            np.zeros(len(supply.min_surplus_kw)) if supply.fee is None else supply.fee,
        )
        ramp_fee = fee[ramps.prosumer] * (ramps.first_kw < 0)
        return cls(
            np.repeat(_KINDS, [len(prosumers), len(ramps.prosumer), len(prosumers)]),
            np.concatenate([prosumers, ramps.prosumer, prosumers]),
            np.concatenate([supply.floor_price, ramps.first_value - ramp_fee, supply.buy_price - fee]),
            np.concatenate([supply.floor_price, ramps.last_value - ramp_fee, supply.buy_price - fee]),
            np.concatenate(
                [
                    np.maximum(supply.min_surplus_kw, 0),
                    ramps.last_kw - ramps.first_kw,
                    np.maximum(-supply.max_surplus_kw, 0),
                ]
            ),
        )

    def accepted_kw(self, price: Array) -> Array:
        """Return the power that is accepted of each segment, given a price for each segment."""
        rise, share = self.last_price - self.first_price, np.where(price >= self.last_price, 1.0, 0.0)
        return self.height_kw * np.divide(price - self.first_price, rise, out=share, where=rise > 0).clip(0, 1)


class DoubleAuction(TradingScheme):
    """Trading by a uniform-price double auction in each community."""

    uses_sharing_scope = schedules_jointly = True
    used_keys = ("sharing.scope", "schedule.by")

    def equilibrium_at(self, response: PriceResponse, sharing_price: Array | None, options: Options) -> Equilibrium:
        """Clear the auction in each community, and return the dispatch at its price. `sharing_price` is not used."""
        supply = response.supply
        community = self.communities(response.prosumers.market, options, response.markets.steps)
        # A prosumer whose sell price is above its buy price prefers the utility, so it forms a community by itself.
        stays_out, count = supply.sell_price > supply.buy_price, len(community)
        _, community = np.unique(np.where(stays_out, -1 - np.arange(count), community), return_inverse=True)
        all_ramps = np.arange(len(supply.ramp_slope))
        ramps, parent_ramp = (supply.ramps, all_ramps) if supply.fee is None else supply.ramps.split_at_zero()
        segments = _SupplySegments.from_supply(supply, ramps)
        price, accepted_kw = _clear_auction(segments, community, np.minimum(supply.min_surplus_kw, 0), supply)
        shared_kw = np.minimum(supply.min_surplus_kw, 0) + sum_by(segments.prosumer, accepted_kw, count)
        dispatch = response.dispatch_on_ramps(
            sum_by(parent_ramp, accepted_kw[segments.kind == _ON_RAMPS], len(all_ramps))
        )
        share_again = partial(_ration_after_relief, supply, community, price[community])
        return Equilibrium.from_dispatch(response, dispatch.with_sharing(shared_kw, price[community]), share_again)


def _clear_auction(
    segments: _SupplySegments, community: Array, min_shared_kw: Array, supply: ProsumerSupply
) -> tuple[Array, Array]:
    """Return each community's clearing price, found by bisection, and the accepted power of each segment."""
    count, of_segment = community.max() + 1, community[segments.prosumer]
    demand_kw, lowest, highest = (
        -sum_by(community, min_shared_kw, count),
        np.full(count, np.inf),
        np.full(count, -np.inf),
    )
    np.minimum.at(lowest, community, supply.floor_price)
    np.maximum.at(highest, community, supply.buy_price)
    low, high = lowest - 1e-6, highest
    for _ in range(_BISECTION_STEPS):
        middle = (low + high) / 2
        is_enough = sum_by(of_segment, segments.accepted_kw(middle[of_segment]), count) >= demand_kw
        low, high = np.where(is_enough, low, middle), np.where(is_enough, middle, high)
    accepted_kw = segments.accepted_kw(low[of_segment])
    at_price_kw = segments.accepted_kw(high[of_segment]) - accepted_kw
    for kind in _KINDS:
        marginal_kw = np.where(segments.kind == kind, at_price_kw, 0)
        unmet_kw, total_kw = demand_kw - sum_by(of_segment, accepted_kw, count), sum_by(of_segment, marginal_kw, count)
        accepted_kw += marginal_kw * share_of(unmet_kw, total_kw)[of_segment]
    return np.clip(high.round(13), lowest, highest), np.minimum(accepted_kw, segments.height_kw)


def _ration_after_relief(supply: ProsumerSupply, community: Array, price: Array, metered: Dispatch) -> Dispatch:
    """Match the trades again after relief, at the same price. The long side is rationed among those who accept it."""
    given_kw = np.where(price >= supply.sell_price, np.maximum(metered.injection_kw, 0), 0)
    max_price = supply.buy_price if supply.fee is None else supply.buy_price - supply.fee
    taken_kw = np.where(price <= max_price + _PRICE_TOLERANCE, np.maximum(-metered.injection_kw, 0), 0)
    return metered.with_sharing(matched_kw(given_kw, taken_kw, community), price)


def matched_kw(given_kw: Array, taken_kw: Array, community: Array) -> Array:
    """Return each prosumer's shared power, with the long side of each community cut in proportion."""
    given, taken = (sum_by(community, kw, community.max() + 1) for kw in (given_kw, taken_kw))
    return given_kw * share_of(taken, given)[community] - taken_kw * share_of(given, taken)[community]
