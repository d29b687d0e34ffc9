"""Schedule the devices on a rolling horizon: decide when to optimise again, and from which initial conditions.

A schedule is used for a quarter of the horizon. It extends so far that the last step used still looks a whole horizon
ahead. A schedule that reaches the run's end is used until then. If the actual state deviates from the schedule, a new
one is optimised, at most once an hour.

A schedule depends only on its `InitialConditions`. So a resumed run needs only those to reproduce the schedule.

`households.py` and `day_ahead.py` have the subclasses for the schedules that no central plan makes.
"""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from voltshare.arrays import Array, share_of, sum_by
from voltshare.devices.batteries import Batteries
from voltshare.devices.battery_policies import BatteryFleet
from voltshare.devices.charging_windows import TIME_TOLERANCE_H, ChargingWindows
from voltshare.devices.device import ScheduledStep
from voltshare.devices.scheduling.bids import DeviceSchedule
from voltshare.devices.scheduling.horizon_data import HorizonData
from voltshare.devices.scheduling.optimal_schedule import OptimalSchedule, optimise_schedule
from voltshare.devices.scheduling.schedule_program import ScheduledDevices
from voltshare.devices.waiting_loads import WaitingLoads
from voltshare.market.local.positions import Positions
from voltshare.market.outcome import Outcome
from voltshare.market.trading import Scheduler
from voltshare.pipeline.forecasting.price_forecast import horizon_steps
from voltshare.pipeline.scheduling.schedule_inputs import ScheduleInputs
from voltshare.pipeline.world import World

_SCHEDULES_PER_HORIZON = 4
# The planner sees one step, and would give up cheap night energy to save a little loss. So its devices bid steeply.
_PLANNER_FIRMNESS = 100.0
_DEVIATION_TOLERANCE = 0.02  # relative to the energy that the devices can shift
_NOT_OPTIMAL = (
    "The solver of the devices' schedule stopped short of the optimum. Their bids are valid, but may not be optimal."
)


class InitialConditions(NamedTuple):
    """The state from which a schedule is optimised. A checkpoint stores its fields by name."""

    step: int  # keeps counting past the run's last step
    stored_kwh: Array  # by prosumer
    due_kwh: Array  # by charging window
    net_load_kw: Array  # by prosumer, as known in that step
    peak_kw: Array  # by prosumer, so far in that month; empty without a peak tariff


@dataclass(frozen=True, eq=False)
class ActiveSchedule:
    """The schedule in force, with what it was made from."""

    initial: InitialConditions
    fleet: ScheduledDevices
    windows: Array  # the indices of the fleet's charging windows among all windows
    schedule: OptimalSchedule | None  # None if there is nothing to schedule
    valid_steps: int
    net_load_kw: Array  # as forecast, by prosumer and period
    inputs: ScheduleInputs | None = None


class RollingHorizon:
    """The scheduler of the built-in batteries and waiting loads, which keeps their current schedule."""

    def __init__(
        self, world: World, battery: BatteryFleet | None, waiting: WaitingLoads | None, in_market: bool
    ) -> None:
        self._world, self.scenario, self.battery, self.waiting = world, world.scenario, battery, waiting
        self._battery_owner = battery.owners if battery and battery.is_scheduled else np.zeros(0, int)
        self._windows = waiting.windows if waiting and waiting.is_scheduled else ChargingWindows.empty()
        self._owners, self._in_market = np.append(self._battery_owner, self._windows.prosumer), in_market
        self._by = self.scenario.scheduler if in_market else Scheduler.OPERATOR
        self._firmness = 1.0 if in_market else _PLANNER_FIRMNESS
        self.active: ActiveSchedule | None = None

    @property
    def notes(self) -> list[str]:
        """A note if the solver did not reach the current schedule's optimum, and otherwise none."""
        schedule = self.active and self.active.schedule
        return [_NOT_OPTIMAL] if schedule and not schedule.is_optimal else []

    @property
    def positions(self) -> Positions | None:
        """The prosumers' day-ahead positions in the latest step that was scheduled. A plan gives them none."""
        return None

    def observe(self, step: int, outcome: Outcome) -> None:
        """Take note of a step's outcome. A central plan needs nothing of it."""

    def scheduled_step(self, step: int, net_load_kw: Array, peak_kw: Array) -> ScheduledStep | None:
        """Return this step of the schedule, optimising again if it is outdated. It is None if no device needs one."""
        stored_kwh = self.battery.stored_kwh if self.battery else np.zeros(0)
        due_kwh = self.waiting.due_kwh.copy() if self.waiting else np.zeros(0)
        now = InitialConditions(step, stored_kwh, due_kwh, net_load_kw, peak_kw)
        if self.active is None or self._is_outdated(self.active, now):
            self.active = self._optimise(now)
        active = self.active
        if active.schedule is None:
            return None
        period = now.step - active.initial.step
        batteries, windows = (
            part.in_period(period).with_steeper_bids(self._firmness)
            for part in (active.schedule.batteries, active.schedule.waiting_loads)
        )
        if active.schedule.peak_kw is not None:
            batteries, windows = self._limit_to_peaks(active, now, batteries, windows)
        return ScheduledStep(batteries, windows, active.windows)

    def _limit_to_peaks(
        self, active: ActiveSchedule, now: InitialConditions, *schedules: DeviceSchedule
    ) -> list[DeviceSchedule]:
        """Limit the schedules of the batteries and of the charging windows to their owners' scheduled peaks."""
        fleet, fees = active.fleet, self.scenario.fees
        assert fees and fees.peak
        price = fees.peak.price_per_kw(fees.peak.month_at(now.step)) / self.scenario.hours
        headrooms_kw = np.split(self._peak_headroom_kw(active, now), [len(fleet.owner)])
        devices = (fleet.owner, fleet.batteries.power_kw), (fleet.windows.prosumer, fleet.windows.max_kw)
        return [
            part.with_peak_limit(headroom_kw, price[owner], rated_kw)
            for part, headroom_kw, (owner, rated_kw) in zip(schedules, headrooms_kw, devices, strict=True)
        ]

    def _peak_headroom_kw(self, active: ActiveSchedule, now: InitialConditions) -> Array:
        """Return the headroom by battery, then by window. An owner's devices split it, or its lack, by rated power."""
        schedule, fleet, period = active.schedule, active.fleet, now.step - active.initial.step
        assert schedule and schedule.peak_kw is not None
        injection_kw = schedule.injection_kw[:, period] - (now.net_load_kw - active.net_load_kw[:, period])
        headroom_kw = np.maximum(schedule.peak_kw[:, period], now.peak_kw) + injection_kw
        start_h = now.step % self.scenario.steps * self.scenario.hours
        is_open = fleet.windows.hours_open(start_h, start_h + self.scenario.hours) > 0
        is_open &= now.due_kwh[active.windows] > 0
        owner = np.append(fleet.owner, fleet.windows.prosumer)
        rated_kw = np.append(fleet.batteries.power_kw, fleet.windows.max_kw * is_open)
        share = share_of(rated_kw, sum_by(owner, rated_kw, len(headroom_kw))[owner])
        return np.multiply(headroom_kw[owner], share, out=np.full(len(owner), np.inf), where=share > 0)

    def _is_outdated(self, active: ActiveSchedule, now: InitialConditions) -> bool:
        period = now.step - active.initial.step
        if not 0 <= period < active.valid_steps:
            return True
        return period * self.scenario.hours > 1 - TIME_TOLERANCE_H and self._deviates_from_schedule(active, now, period)

    def _deviates_from_schedule(self, active: ActiveSchedule, now: InitialConditions, period: int) -> bool:
        """Return whether the energy is too far off schedule. A net load error counts as if it lasted an hour."""
        if active.schedule is None or active.inputs is None:
            return False
        batteries, windows, hours = active.fleet.batteries, active.fleet.windows, self.scenario.hours
        stored_kwh = batteries.stored_kwh + hours * batteries.storage_rate_kw(
            active.schedule.batteries.power_kw[:, :period].T
        ).sum(0)
        due_kwh = windows.energy_kwh + hours * active.schedule.waiting_loads.power_kw[:, :period].sum(axis=1)
        is_open = windows.last_h > now.step % self.scenario.steps * hours
        forecast_error_kw = active.inputs.by_group(now.net_load_kw - active.net_load_kw[:, period])
        deviation_kwh = (
            np.abs(now.stored_kwh[self._battery_owner] - stored_kwh).sum()
            + np.abs(now.due_kwh[active.windows] - due_kwh)[is_open].sum()
            + np.abs(forecast_error_kw).sum()
        )
        return bool(deviation_kwh > _DEVIATION_TOLERANCE * (batteries.capacity_kwh.sum() + windows.energy_kwh.sum()))

    def _valid_steps(self, first: int) -> int:
        """Return the number of steps for which a schedule that begins at step `first` is used."""
        horizon, steps_left = horizon_steps(self.scenario), self.scenario.steps - first
        usual_steps = max(horizon // _SCHEDULES_PER_HORIZON, 1)
        return steps_left if horizon + usual_steps > steps_left else usual_steps

    @property
    def _further_steps(self) -> int:
        """The number of steps that a schedule sees after those that it is used for."""
        return horizon_steps(self.scenario) - 1  # the horizon of its last step includes that step

    def _optimise(self, initial: InitialConditions) -> ActiveSchedule:
        scenario, first = self.scenario, initial.step % self.scenario.steps
        valid_steps = self._valid_steps(first)
        steps = range(first, min(first + valid_steps + self._further_steps, scenario.steps))
        indices = self._open_windows(steps)
        windows = replace(self._windows.select(indices), energy_kwh=initial.due_kwh[indices])
        batteries = (
            self.battery.with_stored_kwh(initial.stored_kwh).select(self._battery_owner)
            if self.battery
            else Batteries.empty()
        )
        fleet = ScheduledDevices(self._battery_owner, batteries, windows, scenario.config.battery.wear_per_kwh)
        if (inputs := self._inputs(steps, fleet)) is None:
            return ActiveSchedule(initial, fleet, indices, None, valid_steps, np.zeros(0))
        forecast_kw = inputs.net_load_kw
        net_load_kw = np.column_stack([initial.net_load_kw, forecast_kw[:, 1:]])
        extra_kw = forecast_kw - net_load_kw + self._unscheduled_kw(initial, net_load_kw)
        schedule = self._solve(inputs, inputs.horizon_data(extra_kw, initial.peak_kw), fleet, valid_steps)
        return ActiveSchedule(initial, fleet, indices, schedule, valid_steps, net_load_kw, inputs)

    def _open_windows(self, steps: range) -> Array:
        """Return the indices of the charging windows that are open at some time in these steps."""
        return self._windows.open_between(steps.start * self.scenario.hours, steps.stop * self.scenario.hours)

    def _inputs(self, steps: range, fleet: ScheduledDevices) -> ScheduleInputs | None:
        """Return the source of the data over these steps, or None if there is nothing to schedule."""
        if not len(fleet.owner) and not len(fleet.windows.prosumer):
            return None
        return ScheduleInputs(self._world, steps, self._owners, self._by, self._in_market)

    def _solve(
        self, inputs: ScheduleInputs, horizon: HorizonData, fleet: ScheduledDevices, valid_steps: int
    ) -> OptimalSchedule:
        return optimise_schedule(horizon, fleet, valid_steps)

    def _unscheduled_kw(self, initial: InitialConditions, net_load_kw: Array) -> Array:
        """Forecast the injection of built-in devices with a fixed rule. A user's policy or device counts as idle."""
        injected_kw, hours = np.zeros(net_load_kw.shape), self.scenario.hours
        if self.battery and not self.battery.is_scheduled:
            injected_kw += self.battery.forecast_kw(initial.stored_kwh, net_load_kw, hours)
        if self.waiting and not self.waiting.is_scheduled:
            edges_h = hours * (initial.step % self.scenario.steps + np.arange(net_load_kw.shape[1] + 1))
            injected_kw += self.waiting.forecast_kw(initial.due_kwh, edges_h)
        return injected_kw

    def state(self) -> dict[str, Any] | None:
        """Return the current schedule's initial conditions in JSON types, for a checkpoint, or None."""
        if self.active is None:
            return None
        return {name: np.asarray(value).tolist() for name, value in self.active.initial._asdict().items()}

    def restore(self, state: dict[str, Any]) -> None:
        """Reproduce the schedule from the initial conditions that `state` returned."""
        arrays = {name: np.array(values, dtype=float) for name, values in state.items() if name != "step"}
        self.active = self._optimise(InitialConditions(state["step"], **arrays))
