"""Batteries, and the policies that set their power before the bid."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np
from numpy.typing import ArrayLike

from voltshare.arrays import Array
from voltshare.errors import InputError, suggest


@dataclass(frozen=True, eq=False)
class Batteries:
    """By prosumer; a capacity of 0 means none. Efficiency is for the round trip, half of it lost each way."""

    capacity_kwh: Array
    power_kw: Array
    efficiency: Array
    stored_kwh: Array

    def feasible(self, power_kw: Array, hours: float) -> Array:
        """The nearest power that the batteries can hold for the interval. Discharge is positive."""
        one_way = np.sqrt(self.efficiency)
        most_in = np.minimum(self.power_kw, (self.capacity_kwh - self.stored_kwh) / one_way / hours)
        return np.clip(power_kw, -most_in, np.minimum(self.power_kw, self.stored_kwh * one_way / hours))

    def after(self, power_kw: Array, hours: float) -> "Batteries":
        one_way = np.sqrt(self.efficiency)
        stored = self.stored_kwh - hours * np.where(power_kw > 0, power_kw / one_way, power_kw * one_way)
        return Batteries(self.capacity_kwh, self.power_kw, self.efficiency, np.clip(stored, 0, self.capacity_kwh))


@dataclass(frozen=True)
class BatteryContext:
    """What a policy may look at. `price_forecast()` has a row for each step from now on and a column per prosumer."""

    batteries: Batteries
    net_load_kw: Array
    step: int
    hours: float
    price_forecast: Callable[[], Array]


Policy = Callable[[BatteryContext], ArrayLike]


def look_ahead(context: BatteryContext) -> Array:
    """The first move of the best schedule for a price-taker. Energy left after the horizon is worth nothing.

    The value of stored energy falls with the amount stored. So it is enough to know, for the prices of charging and
    of discharging now, up to what level energy will be worth more later. Each level follows from one backward pass.
    """
    batteries, hours = context.batteries, context.hours
    prices, one_way = np.maximum(context.price_forecast(), 0), np.sqrt(batteries.efficiency)
    charge, discharge = batteries.power_kw * hours * one_way, batteries.power_kw * hours / one_way
    now = np.array([prices[0] / one_way, prices[0] * one_way])
    levels = np.zeros_like(now)
    for price in prices[:0:-1]:
        levels = np.clip(
            levels + discharge * (price * one_way > now) - charge * (price / one_way <= now), 0, batteries.capacity_kwh
        )
    change = np.clip(batteries.stored_kwh, *levels) - batteries.stored_kwh
    return -np.where(change > 0, change / one_way, change * one_way) / hours


BUILT_IN: dict[str, Policy] = {
    "self-consumption": lambda context: context.net_load_kw,
    "look-ahead": look_ahead,
    "idle": lambda context: 0.0,
}
USER_POLICIES: dict[str, Policy] = {}


def register_policy(name: str, policy: Policy) -> None:
    """Add a battery policy: a function that returns each battery's wanted power in kW, positive to discharge."""
    if name in BUILT_IN:
        raise InputError(f"{name!r} is a built-in policy. Register yours under another name.")
    USER_POLICIES[name] = policy


def find_policy(name: str, place: str = "battery.policy") -> Policy:
    policies = BUILT_IN | USER_POLICIES
    if name not in policies:
        raise InputError(f"{place}: there is no policy {name!r}. {suggest(name, policies)}")
    return policies[name]


def battery_power(name: str, context: BatteryContext) -> Array:
    wanted = np.asarray(find_policy(name)(context), dtype=float)
    if wanted.shape not in ((), context.net_load_kw.shape) or not np.isfinite(wanted).all():
        raise InputError(f"Battery policy {name!r} must return one finite number, or one for each prosumer.")
    return context.batteries.feasible(wanted, context.hours)
