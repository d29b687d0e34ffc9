"""Manage all of a scenario's devices: collect their offers, and update their states with the delivered power."""

from collections.abc import Mapping
from functools import partial
from typing import Any, NamedTuple

import numpy as np

from voltshare.arrays import Array, sum_by
from voltshare.devices.battery_policies import BID, USER_POLICIES, BatteryFleet
from voltshare.devices.device import USER_DEVICES, Device, DeviceContext, SetpointOverride, is_built_in_column
from voltshare.devices.forecast_registry import BUILT_IN_OUTLOOKS
from voltshare.devices.waiting_loads import WaitingLoads
from voltshare.errors import InputError
from voltshare.market.local.positions import Positions
from voltshare.market.outcome import Outcome
from voltshare.market.participants import Offers
from voltshare.market.settlement.ledger import BILL_ITEMS
from voltshare.market.trading import Scheduler
from voltshare.pipeline.bookkeeping import Bookkeeper, DeviceEnergy
from voltshare.pipeline.energy_tracing import EnergyTracer
from voltshare.pipeline.forecasting.price_forecast import local_price_forecast
from voltshare.pipeline.scheduling.day_ahead import DayAheadAuctions
from voltshare.pipeline.scheduling.households import HouseholdSchedules
from voltshare.pipeline.scheduling.rolling_horizon import ActiveSchedule, RollingHorizon
from voltshare.pipeline.step_inputs import StepInputs
from voltshare.pipeline.world import World
from voltshare.scenarios.scenario import Scenario


class DeviceResults(NamedTuple):
    """What the devices did in a step, or in a batch."""

    columns: dict[str, Array]  # of the prosumers' table
    energy: DeviceEnergy
    is_valid: Any = True  # in a batch: the steps for which these are right


class FleetSnapshot(NamedTuple):
    """The state of the built-in devices between two steps, with the schedule that they follow."""

    stored_kwh: Array
    windows: Array  # the indices of the charging windows that it covers
    due_kwh: Array  # of those windows
    schedule: ActiveSchedule | None

    def has_state_of(self, other: "FleetSnapshot") -> bool:
        """Return whether the devices have the same state in both."""
        return np.array_equal(self.stored_kwh, other.stored_kwh) and np.array_equal(self.due_kwh, other.due_kwh)


def _scheduler_class(scenario: Scenario, in_market: bool) -> type[RollingHorizon]:
    """Return the class that makes the schedules. Households that see only tariffs need no class of their own."""
    if not (in_market and scenario.design.trading.schedules_jointly):
        return RollingHorizon
    by_scheduler = {Scheduler.HOUSEHOLD: HouseholdSchedules, Scheduler.DAY_AHEAD: DayAheadAuctions}
    return by_scheduler.get(scenario.scheduler, RollingHorizon)


class DeviceFleet:
    """The batteries, waiting loads and user devices of a run. `in_market` is False for the planner's devices."""

    def __init__(self, world: World, in_market: bool = True) -> None:
        self._world, self.scenario = world, (scenario := world.scenario)
        self._battery = battery = BatteryFleet(scenario) if scenario.community.batteries else None
        self._waiting = waiting = WaitingLoads(scenario) if scenario.charging_windows else None
        built_in = {name: device for name, device in (("battery", battery), ("waiting", waiting)) if device}
        self.devices: dict[str, Device] = {**built_in}
        self.devices |= {name: USER_DEVICES[name](scenario) for name in scenario.config.devices}
        self._in_market = in_market
        self._holds_auction = in_market and scenario.design.trading.holds_auction
        self._scheduler: RollingHorizon | None = None
        if self._holds_auction or any(device.is_scheduled for device in built_in.values()):
            self._scheduler = _scheduler_class(scenario, in_market)(world, battery, waiting, in_market)
        self.energy_tracer = EnergyTracer(scenario)
        self.bookkeeper = Bookkeeper(scenario)
        self.device_energy = DeviceEnergy()  # of the latest step that was run alone
        self._offered: dict[str, Offers] = {}  # in this step

    @property
    def notes(self) -> list[str]:
        """The notes on the schedule behind this step's offers."""
        return self._scheduler.notes if self._scheduler else []

    @property
    def positions(self) -> Positions | None:
        """The prosumers' day-ahead positions behind this step's offers, if the design has any."""
        return self._scheduler.positions if self._scheduler else None

    def observe(self, step: int, outcome: Outcome) -> None:
        """Show a step's outcome to whoever schedules the devices."""
        if self._scheduler:
            self._scheduler.observe(step, outcome)

    @property
    def has_active_devices(self) -> bool:
        """Whether there is any device but idle batteries."""
        idle = {"battery"} if self.scenario.config.battery.policy == "idle" else set()
        return bool(self.devices.keys() - idle)

    @property
    def couples_steps(self) -> bool:
        """Whether a step depends on earlier ones, through a device's state, an auction or the bills."""
        return self.has_active_devices or self._holds_auction or self.bookkeeper.couples_steps

    @property
    def can_roll_forward(self) -> bool:
        """Whether the devices' power can be predicted before the steps are cleared, and can be taken back.

        A user's device, policy or forecaster may keep a hidden state, and so must see each step once and in order.
        """
        config, trading = self.scenario.config, self.scenario.design.trading
        has_user_policy = self._battery is not None and self._battery.policy in USER_POLICIES
        if config.devices or has_user_policy or self._holds_auction or self.bookkeeper.couples_steps:
            return False
        if self._scheduler is None:
            return True
        bids = (self._battery and self._battery.policy == BID) or (self._waiting and self._waiting.is_scheduled)
        bids_against_others = bids and (trading.schedules_jointly or not self._in_market)
        learns_prices = isinstance(self._scheduler, HouseholdSchedules)
        return config.outlook_method in BUILT_IN_OUTLOOKS and not (bids_against_others or learns_prices)

    def windows_open_in(self, steps: Array) -> Array:
        """Return the indices of the charging windows whose state can change in these consecutive steps."""
        if self._waiting is None:
            return np.zeros(0, int)
        return self._waiting.windows.open_between(steps[0] * self.scenario.hours, (steps[-1] + 1) * self.scenario.hours)

    def snapshot(self, windows: Array) -> FleetSnapshot:
        """Return the state of the batteries and of these charging windows, to which `rewind` can go back."""
        stored_kwh = self._battery.stored_kwh if self._battery else np.zeros(0)
        due_kwh = self._waiting.due_kwh[windows] if self._waiting else np.zeros(0)
        return FleetSnapshot(stored_kwh, windows, due_kwh, self._scheduler.active if self._scheduler else None)

    def rewind(self, snapshot: FleetSnapshot) -> None:
        """Give the built-in devices the state and the schedule of a snapshot."""
        if self._battery:
            self._battery.stored_kwh = snapshot.stored_kwh
        if self._waiting:
            self._waiting.due_kwh[snapshot.windows] = snapshot.due_kwh
        if self._scheduler:
            self._scheduler.active = snapshot.schedule

    def skip_to(self, step: int) -> None:
        """Give the built-in devices a likely state at the step from which a sampled day is run."""
        scenario, waiting_loads = self.scenario, self.scenario.config.waiting_loads
        if self._battery and self._battery.policy != "idle":
            self._battery.stored_kwh = scenario.stored_before_warm_up(step, self._served_groups(self._battery))
        if self._waiting and waiting_loads:
            self._waiting.due_kwh = self._waiting.windows.due_at(step * scenario.hours, waiting_loads.policy)

    def _served_groups(self, battery: BatteryFleet) -> Array:
        """Return each prosumer's group number. A battery serves the prosumers of its owner's group."""
        market, trading = self.scenario.community.prosumers.market, self.scenario.design.trading
        if battery.is_scheduled and not self._in_market:
            return np.zeros_like(market)
        if battery.is_scheduled and trading.schedules_jointly:
            return trading.communities(market, self.scenario.options)
        return np.arange(len(market))

    def offers(self, inputs: StepInputs) -> list[Offers]:
        """Return each kind of device's offers for this step. They must be appended after the prosumers' own offers."""
        if not (self.devices or self._scheduler):
            return []
        markets, expected = inputs.markets, inputs.expected
        tariffs = markets.buy_price[expected.market], markets.sell_price[expected.market]
        return self.make_offers(inputs.step, expected.net_load_kw, *tariffs, inputs.overrides)

    def make_offers(
        self,
        step: int,
        net_load_kw: Array,
        buy_price: Array,
        sell_price: Array,
        overrides: Mapping[str, SetpointOverride] | None = None,
    ) -> list[Offers]:
        """Return each kind of device's offers for a step with these values, which are by prosumer."""
        scenario = self.scenario
        if self._waiting:
            self._waiting.begin_step(step)
        peak_tracker = self.bookkeeper.peak_tracker
        peak_kw = peak_tracker.peak_before_kw(step) if peak_tracker else np.zeros(0)
        self._context = DeviceContext(
            step=step,
            hours=scenario.hours,
            hour=scenario.hour_at(step),
            net_load_kw=net_load_kw,
            buy_price=buy_price,
            sell_price=sell_price,
            schedule=self._scheduler.scheduled_step(step, net_load_kw, peak_kw) if self._scheduler else None,
            local_prices=partial(local_price_forecast, self._world, step),
            overrides=overrides or {},
        )
        for name, device in self.devices.items():
            offers = device.offers(self._context)
            if not isinstance(offers, Offers):
                raise InputError(f"Device {name!r} returned {type(offers).__name__}. Return a voltshare.Offers.")
            self._offered[name] = offers.as_dimmable()
        return list(self._offered.values())

    def observable_states(self, step: int) -> dict[str, Array]:
        """Return the built-in devices' ratings and states at the start of a step, by prosumer."""
        battery, zeros = self._battery, np.zeros(len(self.scenario.community.prosumers))
        waiting = self._waiting.pending_demand(step, self.scenario.hours) if self._waiting else {}
        return {
            "battery_kwh": battery.installed.capacity_kwh if battery else zeros,
            "stored_kwh": battery.stored_kwh if battery else zeros,
            "battery_rated_kw": battery.installed.power_kw * (battery.installed.capacity_kwh > 0) if battery else zeros,
            "due_kwh": waiting.get("due_kwh", zeros),
            "due_in_h": waiting.get("due_in_h", zeros),
            "waiting_rated_kw": waiting.get("rated_kw", zeros),
        }

    @property
    def user_device_offers(self) -> list[Offers]:
        """This step's offers of the user's registered devices."""
        return [self._offered[name] for name in self.scenario.config.devices]

    def idle_results(self) -> DeviceResults:
        """Return the results of any step of a fleet that has no active devices."""
        zeros = np.zeros(len(self.scenario.community.prosumers))
        return DeviceResults({"battery_kw": zeros, **self._battery.report()} if self._battery else {}, DeviceEnergy())

    def advance(self, offer_kw: Array | None) -> DeviceResults:
        """Update the devices with each offer's delivered power, or with 0 if that is None. Their offers come last."""
        columns, count = {}, len(self.scenario.community.prosumers)
        row = 0 if offer_kw is None else len(offer_kw) - sum(map(len, self._offered.values()))
        due_before_kwh = self._waiting.due_from_earlier_steps_kwh(self._context) if self._waiting else 0.0
        deliverable_before_kwh = self._deliverable_kwh
        for name, offers in self._offered.items():
            power_kw = np.zeros(len(offers)) if offer_kw is None else offer_kw[row : row + len(offers)].copy()
            row += len(offers)
            columns[f"{name}_kw"] = sum_by(offers.prosumer, power_kw, count) + 0.0
            self.devices[name].advance(power_kw, self._context)
            self._add_report(name, columns)
        missed_kwh, due_kwh = (columns["shortfall_kwh"], columns["due_kwh"]) if self._waiting else (0.0, 0.0)
        discharged_kwh = self.scenario.hours * np.maximum(columns["battery_kw"], 0) if self._battery else 0.0
        self.device_energy = DeviceEnergy(
            missed_kwh, due_kwh - due_before_kwh, deliverable_before_kwh - self._deliverable_kwh, discharged_kwh
        )
        return DeviceResults(columns, self.device_energy)

    @property
    def _deliverable_kwh(self) -> Array | float:
        """What each prosumer's battery could deliver, after its losses."""
        return self._battery.stored_kwh * np.sqrt(self._battery.installed.efficiency) if self._battery else 0.0

    def _add_report(self, name: str, columns: dict[str, Array]) -> None:
        used_names = {*columns, *(f"{other}_kw" for other in self.devices), *BILL_ITEMS}
        for column, values in self.devices[name].report().items():
            if is_built_in_column(column) or column in used_names:
                raise InputError(
                    f"Device {name!r} reports {column!r}, which the prosumers' table already has. Give it another "
                    f"name, such as '{name}_{column}'."
                )
            if np.shape(values) != (len(self.scenario.community.prosumers),):
                raise InputError(f"Device {name!r} must report {column!r} with one number for each prosumer.")
            columns[column] = np.array(values, dtype=float)

    def state(self) -> dict[str, Any] | None:
        """Return the state in JSON types, for a checkpoint, or None if some device does not declare `remembered`."""
        if any(device.remembered is None for device in self.devices.values()):
            return None
        devices = {
            name: {field: np.asarray(getattr(device, field)).tolist() for field in device.remembered or ()}
            for name, device in self.devices.items()
        }
        return {
            "devices": devices,
            "origins": self.energy_tracer.state(),
            "plan": self._scheduler.state() if self._scheduler else None,
            "books": self.bookkeeper.state(),
        }

    def restore(self, state: Mapping[str, Any]) -> None:
        """Restore the devices, energy tracing, books and schedule from the result of `state`."""
        for name, fields in state["devices"].items():
            for field, values in fields.items():
                setattr(self.devices[name], field, np.array(values))
        self.energy_tracer.restore(state["origins"])
        self.bookkeeper.restore(state["books"])
        if self._scheduler and state["plan"]:
            self._scheduler.restore(state["plan"])
