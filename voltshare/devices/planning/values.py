"""What a kWh is worth to each prosumer, if the plan is carried out.

The plan takes its prices as given. A prosumer knows that its trade x moves the sharing price w, and so values energy at
w - a x. Bids are set from that value, or each device would do a little less than was planned.
"""

import numpy as np

from voltshare.arrays import Array
from voltshare.devices.planning.outlook import Outlook

_HALVINGS = 24
_BALANCED = 1e-5  # of all that a group's members trade


def own_values(outlook: Outlook, surplus_kw: Array, planned_price: Array, planned_share_kw: Array) -> Array:
    """By prosumer and period, for these surpluses. The last two arguments are by group and period.

    The price is the planned one if the group shares what was planned at it. Otherwise it is found by bisection.
    """
    sell, buy = outlook.band
    group, price = outlook.group, np.clip(planned_price, sell, buy)
    if outlook.elasticity is None:
        return price[group]
    a = outlook.elasticity[:, None]

    def value_at(price: Array) -> Array:
        return np.clip(price[group] - a * surplus_kw, sell[group], buy[group])

    def excess_kw(price: Array) -> Array:
        return outlook.by_group((price[group] - value_at(price)) / a) - planned_share_kw

    excess, blur = excess_kw(price), _BALANCED * outlook.by_group(np.abs(surplus_kw)) + 1e-9
    low, high = np.where(excess > blur, sell, price), np.where(excess < -blur, buy, price)
    for _ in range(_HALVINGS if (low < high).any() else 0):
        middle = (low + high) / 2
        is_short = excess_kw(middle) < 0
        low, high = np.where(is_short, middle, low), np.where(is_short, high, middle)
    return value_at((low + high) / 2)
