"""A battery's two offers: to charge and to discharge, each at the value of its stored energy.

That value comes from a backward pass over the outlook, as in `look_ahead.py`, with one change. The forecast price
holds only for the battery's share of what its group would trade with the utility; beyond that the other tariff
applies. Without this, every battery would count on selling its whole power into one evening's small deficit.
"""

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.devices.batteries import Batteries
from voltshare.devices.device import Outlook
from voltshare.market.participants import Offers

_DOUBT_PER_HOUR = 0.005  # of the margin over the sell price: a later use counts a little less, so none is put off
_BATCH_CELLS = 2_000_000
_WATER_LEVELS = np.linspace(0, 1, 33)[:, None, None]


def battery_offers(batteries: Batteries, outlook: Outlook, hours: float) -> Offers:
    owners = np.flatnonzero(batteries.capacity_kwh * batteries.power_kw > 0)
    power = batteries.power_kw[owners]
    share = power / sum_by(outlook.group[owners], power, outlook.group.max() + 1)[outlook.group[owners]]
    size, parts = max(_BATCH_CELLS // (16 * len(outlook.price) ** 2), 1), []
    for start in range(0, max(len(owners), 1), size):
        own = owners[start : start + size]
        price, export, buy, sell = (values[:, own] for values in outlook[:4])
        some = Batteries(*(values[own] for values in vars(batteries).values()))
        parts.append(
            Offers(
                np.tile(own, 2),
                *_offers(some, price, export * share[start : start + size], buy, sell, hours),
                billed=False,
            )
        )
    return Offers.join(parts)


def _offers(batteries: Batteries, price: Array, export_kw: Array, buy: Array, sell: Array, hours: float) -> list[Array]:
    """c, b, and the least and most power: first of all the charging offers, then of the discharging ones."""
    one_way, stored, power = np.sqrt(batteries.efficiency), batteries.stored_kwh, batteries.power_kw
    # The steps of surplus that follow now unbroken, at the same price. They are shared out below, by their surplus.
    spell = np.logical_and.accumulate((export_kw > 0) & np.isclose(price, price[0]), axis=0)
    values, levels = _worth(batteries, price, export_kw, buy, sell, spell, hours)

    def level_above(value: Array) -> Array:
        return np.where(values > value, levels, 0).max(axis=0)

    def value_at(level: Array) -> Array:
        return np.where(levels > level, values, values.min(axis=0)).max(axis=0)

    blur = 1e-9 * batteries.capacity_kwh
    wanted_kw = np.maximum(level_above(sell[0] / one_way) - stored, 0) / one_way / hours
    most_in = -batteries.feasible(-_evened(wanted_kw, export_kw * spell, power), hours)
    first, last = one_way * value_at(stored + blur), one_way * value_at(stored + most_in * hours * one_way - blur)
    spare_kw = np.maximum(stored - level_above(buy[0] * one_way), 0) * one_way / hours
    most_out = batteries.feasible(spare_kw, hours)
    cheapest = np.maximum(value_at(stored - blur) / one_way, first)
    dearest = value_at(stored - most_out * hours / one_way + blur) / one_way
    ranges = np.concatenate([most_in, most_out])
    ranges[ranges * hours < 1e3 * np.tile(blur, 2)] = 0
    rise = np.maximum(np.concatenate([first - last, dearest - cheapest]), 0)
    charging = np.arange(len(ranges)) < len(stored)
    c = np.divide(rise, ranges, out=np.zeros(len(ranges)), where=ranges > 0)
    return [c, np.concatenate([first, cheapest]), -ranges * charging, ranges * ~charging]


def _worth(
    batteries: Batteries, price: Array, export_kw: Array, buy: Array, sell: Array, spell: Array, hours: float
) -> tuple[Array, Array]:
    """Candidate values of a stored kWh after this step, and the level up to which energy is worth at least each."""
    one_way, power, capacity = np.sqrt(batteries.efficiency), batteries.power_kw, batteries.capacity_kwh
    cheap_kw = np.where(export_kw > 0, np.minimum(export_kw, power), power)
    dear_kw = np.where(export_kw < 0, np.minimum(-export_kw, power), power)
    doubt = np.maximum(1 - _DOUBT_PER_HOUR * hours * np.arange(len(price)), 0)[:, None]
    costs = np.array([price, buy])[:, 1:] / one_way
    # At a negative price a lossy battery would earn by cycling. The bid does not plan on that.
    incomes = np.minimum(np.array([sell + (price - sell) * doubt, sell])[:, 1:] * one_way, costs[0])
    taken = (np.array([cheap_kw * ~spell, power - cheap_kw]) * hours * one_way)[:, 1:]
    given = (np.array([dear_kw, power - dear_kw]) * hours / one_way)[:, 1:]
    left_over = sell.min(axis=0, keepdims=True)  # between the two one-way prices, so nothing is dumped or hoarded
    values = np.concatenate([*costs, *incomes, left_over])
    change = (
        given[:, :, None] * (incomes[:, :, None] >= values) - taken[:, :, None] * (costs[:, :, None] < values)
    ).sum(axis=0)
    levels = capacity * (left_over >= values)
    for step in change[::-1]:
        levels = np.minimum(np.maximum(levels + step, 0), capacity)
    return values, levels


def _evened(wanted_kw: Array, surplus_kw: Array, power_kw: Array) -> Array:
    """This step's part of the charging, if the greatest surpluses are shaved first. It takes what they cannot."""
    above = np.clip(surplus_kw - _WATER_LEVELS * surplus_kw.max(axis=0), 0, power_kw)
    total, now = above.sum(axis=1), above[:, 0]
    level = np.clip((total > wanted_kw).sum(axis=0), 1, len(total) - 1)
    (more, less), (first, second) = (
        np.take_along_axis(table, np.array([level - 1, level]), 0) for table in (total, now)
    )
    along = np.divide(more - wanted_kw, more - less, out=np.zeros(len(level)), where=more > less)
    return np.where(wanted_kw >= total[0], wanted_kw - (total[0] - now[0]), first + along * (second - first))
