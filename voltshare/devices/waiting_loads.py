"""Waiting (deferrable) loads, such as cars and heat pumps, which need some energy within a charging window."""

from typing import Any

import numpy as np

from voltshare.arrays import Array, share_of, sum_by, sum_rows_by
from voltshare.devices.charging_windows import TIME_TOLERANCE_H, ChargingWindows
from voltshare.devices.device import Device, DeviceContext, SetpointOverride, with_fixed_power
from voltshare.market.participants import Offers

_ENERGY_TOLERANCE = 1e-9  # as a share of a window's energy


class WaitingLoads(Device):
    """All of a scenario's waiting loads as one device.

    Under `on-arrival` they draw full power at once. Under `bid`, the power that must run now to meet the deadline is
    firm, and the rest is offered at the value that the optimal schedule gives it. Energy that the owner chose to miss
    in a day-ahead auction is not firm.
    """

    remembered = ("due_kwh",)

    def __init__(self, scenario: Any) -> None:
        self.windows: ChargingWindows = scenario.charging_windows
        self.steps, self.prosumer_count = scenario.steps, len(scenario.community.prosumers)
        self.is_scheduled, self.due_kwh = scenario.config.waiting_loads.policy == "bid", self.windows.energy_kwh.copy()

    def begin_step(self, step: int) -> None:
        """Start a step. In the run's first step, reset the energy that is due in every window."""
        if step % self.steps == 0:
            self.due_kwh = self.windows.energy_kwh.copy()  # past the last step, the run repeats

    def offers(self, context: DeviceContext) -> Offers:
        """Return an offer for each open window, to draw between what its deadline needs and what it can take."""
        hours, start_h = context.hours, context.step % self.steps * context.hours
        self._end_h = start_h + hours
        self._open = self.windows.open_between(start_h, self._end_h)
        windows, due_kwh = self.windows.select(self._open), self.due_kwh[self._open]
        upper_kw = np.minimum(windows.max_kw * windows.hours_open(start_h, self._end_h), due_kwh) / hours
        if context.schedule and context.schedule.forgone_kwh is not None and self.is_scheduled:
            due_kwh = due_kwh - context.schedule.forgone_kwh[np.searchsorted(context.schedule.windows, self._open)]
        lower_kw = np.clip((due_kwh - windows.max_kw * windows.hours_left(self._end_h)) / hours, 0, upper_kw)
        override = context.overrides.get("waiting")
        override = override and self._split_override(override, windows, lower_kw, upper_kw)
        if not (self.is_scheduled and context.schedule):
            power_kw = np.clip(override.applied_to(-upper_kw), -upper_kw, -lower_kw) if override else -upper_kw
            return Offers(windows.prosumer, 0 * upper_kw, 0 * upper_kw, power_kw, power_kw, billed=False)
        schedule = context.schedule.waiting_loads.select(np.searchsorted(context.schedule.windows, self._open))
        if override is None:
            return schedule.draw_offers(windows.prosumer, windows.max_kw, lower_kw, upper_kw)
        offers = schedule.with_shift(override.shift_kw).draw_offers(
            windows.prosumer, windows.max_kw, lower_kw, upper_kw
        )
        return with_fixed_power(offers, override.power_kw)

    def _split_override(
        self, override: SetpointOverride, windows: ChargingWindows, lower_kw: Array, upper_kw: Array
    ) -> SetpointOverride:
        """Split each prosumer's override among its windows. Each still draws what it must to meet its deadline."""
        owner, requested = windows.prosumer, override.select(windows.prosumer)
        rated_kw, firm_kw, free_kw = (
            sum_by(owner, kw, self.prosumer_count)[owner]
            for kw in (windows.max_kw * (upper_kw > 0), lower_kw, upper_kw - lower_kw)
        )
        drawn_kw = lower_kw + (upper_kw - lower_kw) * share_of(-requested.power_kw - firm_kw, free_kw)
        power_kw = np.where(np.isnan(requested.power_kw), np.nan, -drawn_kw)
        return SetpointOverride(power_kw, requested.shift_kw * share_of(windows.max_kw, rated_kw))

    def pending_demand(self, step: int, hours: float) -> dict[str, Array]:
        """Return each prosumer's energy due, hours to its first deadline, and rated power, at the start of a step.

        Only windows that are open in that step and still need energy count. All three are 0 without such a window.
        """
        start_h = step % self.steps * hours
        due_kwh = self.windows.energy_kwh if step % self.steps == 0 else self.due_kwh  # see `begin_step`
        pending = self.windows.open_between(start_h, start_h + hours)
        pending = pending[due_kwh[pending] > 0]
        windows, to_deadline_h = self.windows.select(pending), np.full(self.prosumer_count, np.inf)
        np.minimum.at(to_deadline_h, windows.prosumer, windows.last_h + windows.beyond_run_h - start_h)
        return {
            "due_kwh": sum_by(windows.prosumer, due_kwh[pending], self.prosumer_count),
            "due_in_h": np.where(np.isfinite(to_deadline_h), to_deadline_h, 0),
            "rated_kw": sum_by(windows.prosumer, windows.max_kw, self.prosumer_count),
        }

    def forecast_kw(self, due_kwh: Array, times_h: Array) -> Array:
        """Forecast the power by prosumer, between consecutive `times_h`, if every load runs on arrival."""
        indices = self.windows.open_between(times_h[0], times_h[-1])
        windows = self.windows.select(indices)
        drawn_kwh = np.minimum(windows.max_kw * windows.hours_open(times_h[0], times_h[:, None]), due_kwh[indices])
        return -sum_rows_by(windows.prosumer, np.diff(drawn_kwh.T) / np.diff(times_h), self.prosumer_count)

    def advance(self, power_kw: Array, context: DeviceContext) -> None:
        """Subtract the delivered energy from what is due, and record the shortfall of each window that closes."""
        windows = self.windows.select(self._open)
        due_kwh = self.due_kwh[self._open] + power_kw * context.hours
        # Where a window leaves the run, only what its remaining hours cannot hold is missed.
        missed_kwh = (windows.last_h < self._end_h + TIME_TOLERANCE_H) * np.maximum(
            due_kwh - windows.max_kw * windows.beyond_run_h, 0
        )
        tolerance_kwh = _ENERGY_TOLERANCE * windows.energy_kwh
        self._shortfall_kwh = sum_by(
            windows.prosumer, np.where(missed_kwh > tolerance_kwh, missed_kwh, 0), self.prosumer_count
        )
        self.due_kwh[self._open] = np.where(due_kwh - missed_kwh > tolerance_kwh, due_kwh - missed_kwh, 0)

    def report(self) -> dict[str, Array]:
        """Return each prosumer's energy still due in the windows that have opened, and its shortfall in this step."""
        return {"due_kwh": self._due_if_opened_before(self._end_h), "shortfall_kwh": self._shortfall_kwh}

    def due_from_earlier_steps_kwh(self, context: DeviceContext) -> Array:
        """Return each prosumer's energy due in the windows that opened before this step. Call it before `advance`."""
        return self._due_if_opened_before(self._end_h - context.hours)

    def _due_if_opened_before(self, time_h: float) -> Array:
        has_opened = self.windows.first_h < time_h - TIME_TOLERANCE_H
        return sum_by(self.windows.prosumer, self.due_kwh * has_opened, self.prosumer_count)
