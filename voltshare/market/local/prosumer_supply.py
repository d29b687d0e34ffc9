"""Each prosumer's supply curve: its surplus as its marginal value of energy m rises from the sell to the buy price.

An offer gives p = clip((m - b) / c, min, max), or jumps at m = b where c = 0. The paper's generator is one offer.
The prosumer's surplus S(m) is the sum over its offers, less its net load. A ramp is one rising segment of S, and S is
stored as ramps that do not overlap. By the paper's optimality conditions (its Appendix A), the sharing price is
w = m + a S, which rises strictly along every ramp, even a vertical one. So S is a piecewise linear function of w.

An offer whose price equals a tariff is indifferent. It then stays as near to 0 as it can, rather than trade with the
utility for no gain.

A fee on shared energy changes none of this. It only separates the buyer's price from the seller's.
"""

from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.market.participants import Markets, Offers, Prosumers, find_connections

_VERTICAL_TOLERANCE = 1e-9  # relative to the tariff: an offer whose price rises by less is a jump


class Ramps(NamedTuple):
    """Rising segments of supply: as m goes from `first_value` to `last_value`, S goes from `first_kw` to `last_kw`."""

    prosumer: Array
    first_value: Array
    last_value: Array
    first_kw: Array
    last_kw: Array
    offer: Array  # the offer that forms the ramp, or -1 where sloping offers were summed

    def split_at_zero(self) -> tuple["Ramps", Array]:
        """Split the ramps at zero surplus. Return the parts, and the position of the ramp that each came from."""
        below, above = np.flatnonzero(self.first_kw < 0), np.flatnonzero(self.last_kw > 0)
        origin = np.append(below, above)
        ramps, is_below = Ramps(*(values[origin] for values in self)), np.arange(len(origin)) < len(below)
        share_below = np.clip(-ramps.first_kw / (ramps.last_kw - ramps.first_kw), 0, 1)
        at_zero = ramps.first_value + share_below * (ramps.last_value - ramps.first_value)
        ends_at_zero, starts_at_zero = is_below & (ramps.last_kw > 0), ~is_below & (ramps.first_kw < 0)
        return ramps._replace(
            first_value=np.where(starts_at_zero, at_zero, ramps.first_value),
            last_value=np.where(ends_at_zero, at_zero, ramps.last_value),
            first_kw=np.where(starts_at_zero, 0, ramps.first_kw),
            last_kw=np.where(ends_at_zero, 0, ramps.last_kw),
        ), origin


def net_of_fee(excess: Array, fee: Array | None) -> Array:
    """Return `excess`, the sharing price less a value of energy, as the side that would trade sees it after the fee.

    Between -fee and 0 the result is 0: the price is too low to sell at, and with the fee too high to buy at.
    """
    return excess if fee is None else np.clip(0, excess, excess + fee)


class ProsumerSupply:
    """The prosumers' offers, tariffs and supply curves, from which the equilibrium and the best responses are computed.

    `offers` holds all that is bid: each prosumer's generator, then solar that turns down, then other offers.
    `min_offer_kw` and `max_offer_kw` are each offer's power at the sell and at the buy price, and `min_surplus_kw` and
    `max_surplus_kw` are each prosumer's surplus at those prices.
    """

    def __init__(self, markets: Markets, prosumers: Prosumers) -> None:
        self.markets, self.prosumers = markets, prosumers
        self.connections, self.connection = find_connections(markets, prosumers)
        market, count = prosumers.market, len(prosumers)
        self.elasticity, self.buy_price, self.floor_price = (
            markets.elasticity[market],
            markets.buy_price[market],
            markets.capped_sell_price[market],
        )
        self.fee = None if markets.shared_fee is None else markets.shared_fee[market]
        solar = prosumers.turn_down_offers(markets)
        self.solar_offer_owners = solar.prosumer if solar else np.zeros(0, int)
        self.offers = offers = Offers.join([prosumers.generators, *filter(None, (solar, prosumers.offers))])
        self.solar_offers = slice(count, count + len(self.solar_offer_owners))
        self.other_offers = slice(self.solar_offers.stop, None)  # the rows of `Prosumers.offers`
        self.markup = 0.0 if prosumers.bid_markup is None else prosumers.bid_markup[offers.prosumer]
        self.bid_price = offers.cost_linear + self.markup
        # The tariffs bound the marginal value of energy, and so each offer's power and each prosumer's surplus.
        self.min_offer_kw, self.max_offer_kw = (
            self.power_at(tariff[offers.prosumer]) for tariff in (self.floor_price, self.buy_price)
        )
        self.min_surplus_kw, self.max_surplus_kw = (
            self.sum_by_prosumer(end) - prosumers.net_load_kw for end in (self.min_offer_kw, self.max_offer_kw)
        )
        self.ramps = ramps = self._ramps()
        a, height = self.elasticity[ramps.prosumer], ramps.last_kw - ramps.first_kw
        self.first_price, self.last_price = ramps.first_value + a * ramps.first_kw, ramps.last_value + a * ramps.last_kw
        self.ramp_slope = height / (ramps.last_value - ramps.first_value + a * height)  # dS/dw on each ramp

    @property
    def sell_price(self) -> Array:
        """What the utility pays each prosumer per kWh.
        It exceeds `capped_sell_price` only if it exceeds the buy price.
        """
        return self.markets.sell_price[self.prosumers.market]

    @property
    def has_active_devices(self) -> bool:
        """Whether any device would draw or supply power, at some price."""
        return bool((self.offers.dimmable * (np.abs(self.min_offer_kw) + np.abs(self.max_offer_kw))).any())

    @property
    def has_bidding_devices(self) -> bool:
        """Whether the power of any device depends on the price."""
        return bool((self.offers.dimmable * (self.max_offer_kw - self.min_offer_kw)).any())

    def sum_by_prosumer(self, by_offer: Array) -> Array:
        """Sum the offers' values over each prosumer."""
        return sum_by(self.offers.prosumer, by_offer, len(self.prosumers))

    def bid_cost(self, power_kw: Array) -> Array:
        """Return each offer's cost per hour at this power, as it is bid: with its owner's markup."""
        return self.offers.cost(power_kw) + self.markup * power_kw

    def power_at(self, value: Array) -> Array:
        """Return each offer's optimal power at a marginal value of energy."""
        with np.errstate(divide="ignore", invalid="ignore", over="ignore"):
            power = np.where(value == self.bid_price, 0, (value - self.bid_price) / self.offers.cost_quadratic)
        return np.minimum(np.maximum(power, self.offers.min_kw), self.offers.max_kw)

    def _ramps(self) -> Ramps:
        offer = np.flatnonzero(self.max_offer_kw > self.min_offer_kw)
        owner, c, b = self.offers.prosumer[offer], self.offers.cost_quadratic[offer], self.bid_price[offer]
        first = np.maximum(b + c * self.offers.min_kw[offer], self.floor_price[owner])
        last = np.minimum(b + c * self.offers.max_kw[offer], self.buy_price[owner])
        ramps = Ramps(
            owner, first, np.maximum(last, first), self.min_surplus_kw[owner], self.max_surplus_kw[owner], offer
        )
        if not (np.diff(owner) > 0).all():  # a prosumer may have several offers, and they may overlap
            ramps = self._merge_overlapping(ramps)
        is_rising = ramps.last_kw > ramps.first_kw
        return ramps if is_rising.all() else Ramps(*(values[is_rising] for values in ramps))

    def _merge_overlapping(self, single: Ramps) -> Ramps:
        """Merge each prosumer's offers by sorting their ends by value. Each end gives a jump, then a slope."""
        owner, first, last, _, _, offer = single
        height = (self.max_offer_kw - self.min_offer_kw)[offer]
        sloping = (
            last - first > _VERTICAL_TOLERANCE * np.maximum(np.abs(self.buy_price), np.abs(self.floor_price))[owner]
        )
        slope = np.divide(height, last - first, out=np.zeros(len(offer)), where=sloping)
        end = np.concatenate([np.arange(len(offer)), np.flatnonzero(sloping)])
        value, sign = np.concatenate([first, last[sloping]]), np.where(np.arange(len(end)) < len(offer), 1, -1)
        order = np.lexsort((self.min_offer_kw[offer[end]], value, owner[end]))
        end, value, sign = end[order], value[order], sign[order]
        running, is_flat = np.cumsum(sign * slope[end]), np.cumsum(sign * sloping[end]) == 0
        # Restart the sum wherever no offer slopes, so that rounding error does not build up.
        running -= np.append(running, 0)[np.maximum.accumulate(np.where(is_flat, np.arange(len(end)), -1))]
        following = np.append(value[1:], value[-1])
        rise = np.column_stack([height[end] * ~sloping[end], running * (following - value)]).ravel()
        rising = np.flatnonzero(rise > 0)
        knot, is_slope = np.divmod(rising, 2)
        prosumer, reached = owner[end[knot]], np.cumsum(rise[rising])
        is_first = np.append(True, np.diff(prosumer) > 0)
        before = np.maximum.accumulate(np.where(is_first, reached - rise[rising], 0))
        last_kw = np.where(
            np.roll(is_first, -1), self.max_surplus_kw[prosumer], self.min_surplus_kw[prosumer] + (reached - before)
        )
        first_kw = np.where(is_first, self.min_surplus_kw[prosumer], np.roll(last_kw, 1))
        last_value = np.where(is_slope, following[knot], value[knot])
        return Ramps(prosumer, value[knot], last_value, first_kw, last_kw, np.where(is_slope, -1, offer[end[knot]]))
