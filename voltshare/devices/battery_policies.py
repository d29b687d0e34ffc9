"""The battery as a device. A policy sets its power before the bid, or under `bid` the clearing does."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
from numpy.typing import ArrayLike

from voltshare.arrays import Array, sum_by
from voltshare.devices.batteries import Batteries
from voltshare.devices.battery_bids import battery_offers
from voltshare.devices.device import Context, Device
from voltshare.devices.look_ahead import first_move_kw
from voltshare.errors import InputError, suggest
from voltshare.market.participants import Offers

BID = "bid"


@dataclass(frozen=True)
class BatteryContext:
    """What a policy may look at. `price_forecast()` has a row for each step from now on and a column per prosumer."""

    batteries: Batteries
    net_load_kw: Array
    step: int
    hours: float
    price_forecast: Callable[[], Array]


Policy = Callable[[BatteryContext], ArrayLike]


BUILT_IN: dict[str, Policy] = {
    "self-consumption": lambda context: context.net_load_kw,
    "look-ahead": lambda context: first_move_kw(context.batteries, context.price_forecast(), context.hours),
    "idle": lambda context: 0.0,
}
USER_POLICIES: dict[str, Policy] = {}


def register_policy(name: str, policy: Policy) -> None:
    """Add a battery policy, to name as `battery.policy`.

    Args:
        name: What to call it.
        policy: A function that returns each battery's wanted power in kW, positive to discharge. Its argument has
            `step`, `hours`, `net_load_kw`, `price_forecast()` and `batteries`. Power is cut to what each can do.

    Example:
        >>> vs.register_policy("evening", lambda context: 2.0 if context.step * context.hours >= 17 else -0.5)
    """
    if name in BUILT_IN:
        raise InputError(f"{name!r} is a built-in policy. Register yours under another name.")
    USER_POLICIES[name] = policy


def check_policy(name: str, place: str) -> None:
    if name not in (known := [*BUILT_IN, BID, *USER_POLICIES]):
        raise InputError(f"{place}: there is no policy {name!r}. {suggest(name, known)}")


def battery_power(name: str, context: BatteryContext) -> Array:
    wanted = np.asarray((BUILT_IN | USER_POLICIES)[name](context), dtype=float)
    if wanted.shape not in ((), context.net_load_kw.shape) or not np.isfinite(wanted).all():
        raise InputError(f"Battery policy {name!r} must return one finite number, or one for each prosumer.")
    return context.batteries.feasible(wanted, context.hours)


class BatteryFleet(Device):
    remembered = ("stored_kwh",)

    def __init__(self, scenario: Any) -> None:
        self.installed: Batteries = scenario.community.batteries
        self.policy, self.stored_kwh = scenario.config.battery.policy, self.installed.stored_kwh

    @property
    def batteries(self) -> Batteries:
        return replace(self.installed, stored_kwh=self.stored_kwh)

    def offers(self, context: Context) -> Offers:
        if self.policy == BID and BID not in USER_POLICIES:  # a user's own policy of that name keeps its meaning
            offers = battery_offers(self.batteries, context.outlook(), context.hours)
        else:
            own = BatteryContext(self.batteries, context.net_load_kw, context.step, context.hours, context.local_prices)
            power = battery_power(self.policy, own)
            owners = np.flatnonzero(power)
            offers = Offers(owners, 0 * owners, 0 * owners, power[owners], power[owners], billed=False)
        self._owners = offers.prosumer
        return offers

    def advance(self, power_kw: Array, context: Context) -> None:
        self.stored_kwh = self.batteries.after(
            sum_by(self._owners, power_kw, len(self.stored_kwh)), context.hours
        ).stored_kwh

    def report(self) -> dict[str, Array]:
        return {"stored_kwh": self.stored_kwh}
