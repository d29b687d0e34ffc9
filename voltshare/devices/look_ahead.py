"""The first move of a price-taking battery's best schedule. Energy left after the horizon is worth nothing."""

import numpy as np

from voltshare.arrays import Array
from voltshare.devices.batteries import Batteries


def first_move_kw(batteries: Batteries, prices: Array, hours: float) -> Array:
    """`prices` is steps by prosumers.

    The value of stored energy falls with the amount stored. So it is enough to know, for the prices of charging and
    of discharging now, up to what level energy will be worth more later. Each level follows from one backward pass.
    """
    one_way = np.sqrt(batteries.efficiency)
    charge, discharge = batteries.power_kw * hours * one_way, batteries.power_kw * hours / one_way
    now = np.array([prices[0] / one_way, prices[0] * one_way])
    levels = batteries.capacity_kwh * (now < 0)
    for price in prices[:0:-1]:
        levels = np.clip(
            levels + discharge * (price * one_way > now) - charge * (price / one_way <= now), 0, batteries.capacity_kwh
        )
    target = np.clip(batteries.stored_kwh, *levels)
    # At a negative price, losses earn money. The value need then not fall, and the levels do not hold.
    for index in np.flatnonzero((prices < 0).any(axis=0) & (one_way < 1) & (charge * batteries.capacity_kwh > 0)):
        own = (values[index] for values in (batteries.stored_kwh, batteries.capacity_kwh, charge, discharge, one_way))
        target[index] = _best_level(prices[:, index], *own)
    change = target - batteries.stored_kwh
    return -np.where(change > 0, change / one_way, change * one_way) / hours


def _best_level(
    prices: Array, stored: float, capacity: float, charge: float, discharge: float, one_way: float
) -> float:
    """By dynamic programming, exactly.

    Some best schedule has at most one step below full power between two visits to empty or full. So its levels lie
    whole steps away from those two, or from the present level, and there are few of them.
    """
    ups, downs = np.triu_indices(len(prices) + 1)
    moves = ups * charge - (downs - ups) * discharge
    levels = np.concatenate([stored + moves, moves, -moves, capacity + moves, capacity - moves])
    blur = 1e-10 * capacity
    levels = np.unique(levels[(levels > -blur) & (levels < capacity + blur)].clip(0, capacity))
    levels = levels[np.append(True, np.diff(levels) > blur)]
    here = np.arange(len(levels))
    highest, lowest = (
        np.searchsorted(levels, levels + charge + 3 * blur) - 1,
        np.searchsorted(levels, levels - discharge - 3 * blur),
    )
    value = np.zeros(len(levels))
    for price in prices[:0:-1]:
        cost, income = price / one_way * levels, price * one_way * levels
        value = np.maximum(
            _range_max(value - cost, here, highest) + cost, _range_max(value - income, lowest, here) + income
        )
    start = np.abs(levels - stored).argmin()
    reachable = np.arange(lowest[start], highest[start] + 1)
    change = levels[reachable] - stored
    worth = value[reachable] - prices[0] * np.where(change > 0, change / one_way, change * one_way)
    return float(stored + change[(worth - 1e-12 * np.abs(prices).max() * np.abs(change)).argmax()])


def _range_max(values: Array, first: Array, last: Array) -> Array:
    """The largest value in each range, from the maxima of runs of 1, 2, 4, ... values."""
    power, result = np.log2(last - first + 1).astype(int), np.empty(len(first))
    for doubling in range(power.max() + 1):
        own, width = power == doubling, 2**doubling
        result[own] = np.maximum(values[first[own]], values[last[own] - width + 1])
        values = np.maximum(values[:-width], values[width:])
    return result
