"""The `Device` base class and its registry. A device makes offers from its state, and is told what was dispatched."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.devices.scheduling.bids import DeviceSchedule
from voltshare.errors import InputError
from voltshare.market.participants import Offers


class ScheduledStep(NamedTuple):
    """The optimal schedule of the batteries and the waiting loads, for one step."""

    batteries: DeviceSchedule  # by scheduled battery
    waiting_loads: DeviceSchedule  # by charging window
    windows: Array  # the indices of those windows, in rising order
    forgone_kwh: Array | None = None  # by window: what its owner would rather miss than pay a network charge for


class SetpointOverride(NamedTuple):
    """The setpoints that agents give to their devices of one kind, by prosumer. Power is positive when supplied."""

    power_kw: Array  # replaces the policy's power; NaN leaves the choice to the policy
    shift_kw: Array  # is added to the policy's power, or shifts its whole bid

    def select(self, prosumers: Array) -> "SetpointOverride":
        """Return the overrides of the prosumers at these indices."""
        return SetpointOverride(self.power_kw[prosumers], self.shift_kw[prosumers])

    def applied_to(self, power_kw: Array) -> Array:
        """Return the setpoint where one is given, and elsewhere the policy's `power_kw` plus the shift."""
        return np.where(np.isnan(self.power_kw), power_kw + self.shift_kw, self.power_kw)


@dataclass(frozen=True)
class DeviceContext:
    """The inputs of a device in one step. Arrays are by prosumer, and `hour` is the time of day at the step's start."""

    step: int
    hours: float
    hour: float
    net_load_kw: Array
    buy_price: Array
    sell_price: Array
    schedule: ScheduledStep | None  # for the built-in devices
    local_prices: Callable[[], Array]  # steps by prosumers: each market's forecast price under local sharing
    overrides: Mapping[str, SetpointOverride] = field(default_factory=dict)  # by kind of built-in device


class Device:
    """The base class for all the devices of one kind in a population. Add a subclass with `register_device`.

    Args:
        scenario: The loaded scenario, with `prosumer_ids`, `prosumers` and `steps`.

    Each step calls `offers(context)`, and after the clearing `advance(power_kw, context)`. Power is in kW, and
    positive when supplied. The context has `step`, `hours`, `hour`, and by prosumer `net_load_kw`, `buy_price` and
    `sell_price`. Results get a column of each prosumer's total, and those of `report()`.

    Example:
        >>> class Heater(vs.Device):
        ...     def offers(self, context):  # the first prosumer takes up to 2 kW that cost under 0.1
        ...         return vs.Offers([0], 0, 0.1, min_kw=-2, max_kw=0, billed=False)
    """

    remembered: tuple[str, ...] | None = None  # the arrays that are its whole state, so that a run can be resumed

    def __init__(self, scenario: Any) -> None:
        self.scenario = scenario

    def offers(self, context: DeviceContext) -> Offers:
        """Return the devices' offers for this step. Every subclass must define this method."""
        raise InputError(f"Device {type(self).__name__} makes no offers. Give it a method offers(self, context).")

    def advance(self, power_kw: Array, context: DeviceContext) -> None:
        """Update the state from `power_kw`, which each offer delivered after any dimming. It is 0 with no clearing."""

    def report(self) -> dict[str, Array]:
        """Return further columns for the prosumers' table, with their values at the end of the step."""
        return {}


def with_fixed_power(offers: Offers, power_kw: Array) -> Offers:
    """Return the offers with both limits fixed at `power_kw`. An offer keeps its range where that is NaN."""
    is_fixed = ~np.isnan(power_kw)
    min_kw, max_kw = (np.where(is_fixed, power_kw, limit) for limit in (offers.min_kw, offers.max_kw))
    return replace(offers, min_kw=min_kw, max_kw=max_kw)


USER_DEVICES: dict[str, type[Device]] = {}
_POWER_COLUMNS = (
    "battery waiting offers generation shared bought sold load solar curtailed dimmed shed turned_down self_supplied"
)
_OTHER_COLUMNS = "step time prosumer market bus mode cost resource_cost rebate"


def is_built_in_column(column: str) -> bool:
    """Return whether voltshare reserves this column name in the prosumers' table, whichever devices a run has."""
    return column in _OTHER_COLUMNS.split() or column in (f"{name}_kw" for name in _POWER_COLUMNS.split())


def register_device(name: str, device: type[Device]) -> None:
    """Add a kind of device. A scenario uses it by listing its name under `devices`.

    Args:
        name: What to call it. Its power appears in the results as `NAME_kw`.
        device: A subclass of `Device`.

    Example:
        >>> class Heater(vs.Device):
        ...     def offers(self, context):
        ...         return vs.Offers([0], 0, 0.5, min_kw=-2, max_kw=0, billed=False)
        >>> vs.register_device("heater", Heater)
        >>> float(vs.run(vs.load_scenario("lv-day", {"devices": ["heater"], "time.steps": 1})).prosumers.heater_kw[0])
        -2.0
    """
    if is_built_in_column(f"{name}_kw"):
        raise InputError(f"{name}_kw is a built-in column. Register your device under another name.")
    USER_DEVICES[name] = device
