"""Build the charging windows of waiting loads, such as cars and heat pumps, from a table or at random."""

from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.devices.charging_windows import CAR, HEAT_PUMP, LISTED_LOAD, TIME_TOLERANCE_H, ChargingWindows
from voltshare.errors import InputError, raise_faults
from voltshare.notes import Assumption
from voltshare.scenarios.config import MAX_PROSUMER_STEPS, ScenarioConfig, WaitingLoadsConfig
from voltshare.scenarios.input_cache import InputCache
from voltshare.scenarios.participants.community import PROSUMER_COLUMN, Community
from voltshare.scenarios.participants.synthetic_population import to_range
from voltshare.scenarios.participants.waiting_load_times import read_arrivals_and_deadlines
from voltshare.tables.columns.headings import ColumnSpec
from voltshare.tables.columns.identifiers import Identifiers
from voltshare.tables.component_table import ComponentTable
from voltshare.tables.files.input_file import check_count
from voltshare.tables.time.resampling import Timeline
from voltshare.tables.time.time_conversion import RunClock

MAX_WINDOWS = 2_000_000
WINDOW_COLUMNS = (
    PROSUMER_COLUMN,
    ColumnSpec("energy_kwh", at_least=0, quantity="energy", aliases="need demand"),
    ColumnSpec("max_kw", required=False, positive=True, quantity="plain power", aliases="power maxpower pmax charger"),
    ColumnSpec("arrival", text=True, aliases="from start arrivaltime arrivalhour earliest"),
    ColumnSpec("deadline", text=True, aliases="until to end departure departuretime departurehour latest"),
)
_WINDOW_COUNT_LABEL = "windows, one for each load and day,"
_ASSUMED_CHARGING = {"on-arrival": "ran at full power from their arrival", "bid": "ran evenly over their window"}


class WallClockWindows(NamedTuple):
    """Charging windows, one entry for each, whose arrivals and deadlines are hours on the wall clock."""

    prosumer: Array
    energy_kwh: Array
    max_kw: Array
    arrival: Array
    deadline: Array
    kind: Array

    @classmethod
    def join(cls, window_sets: list["WallClockWindows"]) -> "WallClockWindows":
        """Return several sets of windows as one."""
        return cls(*(np.concatenate(column) for column in zip(*window_sets, strict=True)))

    def repeat_daily(self, midnights: Array) -> "WallClockWindows":
        """Repeat times of day on each day. A deadline that is not after its arrival falls on the next day."""
        overnight = self.deadline <= self.arrival
        dated = self._replace(arrival=midnights + self.arrival, deadline=midnights + self.deadline + 24 * overnight)
        return WallClockWindows(*(column.ravel() for column in np.broadcast_arrays(*dated)))


def load_charging_windows(
    config: ScenarioConfig, community: Community, timeline: Timeline, inputs: InputCache, notes: list[str]
) -> ChargingWindows | None:
    """Return the drawn and the listed charging windows within the run, or None without `[waiting_loads]`."""
    if (settings := config.waiting_loads) is None:
        return None
    if not (settings.table or settings.car_share or settings.heat_pump_share) and not config.sweep:
        notes.append("[waiting_loads] has no table, car_share or heat_pump_share, so there are no waiting loads.")
    clock = RunClock(timeline)
    window_sets = _draw_windows(
        settings, community.base_count, clock.midnights, inputs.scenario_file.locate("waiting_loads")
    )
    if settings.table:
        table = inputs.table(config, "waiting_loads.table", settings.table, WINDOW_COLUMNS, MAX_WINDOWS)
        window_sets.append(_read_windows(table, config, community, timeline, clock.midnights))
        notes += table.notes
    return _clip_to_run(WallClockWindows.join(window_sets), clock, settings.policy, notes)


def _clip_to_run(windows: WallClockWindows, clock: RunClock, policy: str, notes: list[str]) -> ChargingWindows:
    """Convert the windows to the run's own hours, and drop those that lie outside the run.

    A load also runs before the run starts, and in a gap. The energy that it would have taken there is not due.
    """
    arrival, deadline = clock.to_instant(windows.arrival), clock.to_instant(windows.deadline)
    first_h, last_h, last_in_run = (
        clock.to_run_hours(arrival),
        clock.to_run_hours(deadline),
        clock.last_instant_in_run(deadline),
    )
    if policy == "on-arrival":
        rate_kw, until = windows.max_kw, np.minimum(arrival + windows.energy_kwh / windows.max_kw, last_in_run)
    else:
        even_kw = windows.energy_kwh / np.maximum(deadline - arrival, TIME_TOLERANCE_H)
        rate_kw, until = np.minimum(even_kw, windows.max_kw), last_in_run
    outside_run_h = (until - arrival) - (clock.to_run_hours(until) - first_h)
    taken_kwh = np.where(outside_run_h > TIME_TOLERANCE_H, rate_kw * outside_run_h, 0)
    due_kwh = np.where(taken_kwh < (1 - 1e-7) * windows.energy_kwh, windows.energy_kwh - taken_kwh, 0)

    inside = last_h > first_h + TIME_TOLERANCE_H
    if partly_served := int((inside & (taken_kwh > 0)).sum()):
        notes.append(
            Assumption(
                f"{partly_served} windows of waiting loads open before the run or reach over a gap. In those hours the "
                f"loads {_ASSUMED_CHARGING[policy]}, so {taken_kwh[inside].sum():,.4g} kWh are not due."
            )
        )
    if len(inside) and not inside.any():
        notes.append("No window of a waiting load lies within the run.")
    after_h = np.where(deadline - last_in_run > TIME_TOLERANCE_H, deadline - last_in_run, 0)
    owner = windows.prosumer.astype(int)
    return ChargingWindows(owner, due_kwh, windows.max_kw, first_h, last_h, after_h, windows.kind).select(inside)


def _draw_windows(settings: WaitingLoadsConfig, count: int, midnights: Array, location: str) -> list[WallClockWindows]:
    has_car, car_kw, has_pump, pump_kw, pump_kwh = np.random.default_rng([settings.seed, 0]).random((5, count))
    cars, pumps = np.flatnonzero(has_car < settings.car_share), np.flatnonzero(has_pump < settings.heat_pump_share)
    check_count(location, (len(cars) + len(pumps)) * len(midnights), MAX_WINDOWS, _WINDOW_COUNT_LABEL)
    check_count(location, count * len(midnights), MAX_PROSUMER_STEPS, "prosumers times days, gaps included,")
    # A day's random numbers depend on its date alone, so a longer run or a larger share keeps them.
    days = [
        np.random.default_rng([settings.seed, 1, int(day) % 2**32]).random((3, count))[:, cars]
        for day in midnights.ravel() // 24
    ]
    car_kwh, arrival, departure = np.swapaxes(days, 0, 1)
    car_windows = WallClockWindows(
        prosumer=cars,
        energy_kwh=to_range(settings.car_kwh, car_kwh),
        max_kw=to_range(settings.car_kw, car_kw)[cars],
        arrival=to_range(settings.car_arrival_hour, arrival),
        deadline=to_range(settings.car_departure_hour, departure),
        kind=np.full(len(cars), CAR),
    )
    pump_windows = WallClockWindows(
        prosumer=pumps,
        energy_kwh=to_range(settings.heat_pump_kwh, pump_kwh)[pumps],
        max_kw=to_range(settings.heat_pump_kw, pump_kw)[pumps],
        arrival=np.zeros(len(pumps)),
        deadline=np.zeros(len(pumps)),
        kind=np.full(len(pumps), HEAT_PUMP),
    )
    return [car_windows.repeat_daily(midnights), pump_windows.repeat_daily(midnights)]


def _read_windows(
    table: ComponentTable, config: ScenarioConfig, community: Community, timeline: Timeline, midnights: Array
) -> WallClockWindows:
    prosumer = table.look_up("prosumer", Identifiers(list(community.prosumer_ids), "prosumer"))
    raise_faults(table.error_messages())
    (arrival, dated), (deadline, deadline_dated) = read_arrivals_and_deadlines(table, config)
    if dated != deadline_dated or (dated and not timeline.dated):
        raise InputError(
            f"{table.file}: dates need a run with dates, and must be given for both the arrival and the deadline. "
            "Otherwise give times of day."
        )
    if dated:
        for index in np.flatnonzero(deadline <= arrival):
            table.add_error(index, "deadline", "is not after the arrival. Correct it.")
    else:
        is_time_of_day = (np.minimum(arrival, deadline) >= 0) & (np.maximum(arrival, deadline) <= 24)  # False for NaN
        for index in np.flatnonzero(~is_time_of_day):
            table.add_error(index, "arrival and deadline", "must be times of day, from 0 to 24. Correct them.")
    raise_faults(table.error_messages())
    windows = WallClockWindows(
        prosumer,
        table.numbers["energy_kwh"],
        _max_powers_kw(table, prosumer, config, community),
        arrival,
        deadline,
        np.full(len(prosumer), LISTED_LOAD),
    )
    if dated:
        return windows
    check_count(table.file, len(prosumer) * len(midnights), MAX_WINDOWS, _WINDOW_COUNT_LABEL)
    return windows.repeat_daily(midnights)


def _max_powers_kw(table: ComponentTable, prosumer: Array, config: ScenarioConfig, community: Community) -> Array:
    """Return each row's power limit. A blank one takes the charger power that its prosumer's drawn car would have."""
    settings = config.waiting_loads
    assert settings
    if unstated := int(np.isnan(table.numbers["max_kw"]).sum()):
        kw = " to ".join(f"{end:g}" for end in dict.fromkeys(settings.car_kw))
        table.notes.append(
            Assumption(f"{table.file}: {unstated:,} rows give no power, and take waiting_loads.car_kw, {kw} kW.")
        )
    stream = np.random.default_rng([settings.seed, 0])
    drawn = np.append(stream.random((5, community.base_count))[1], stream.random(community.additional_count))
    return table.with_default("max_kw", to_range(settings.car_kw, drawn)[prosumer])
