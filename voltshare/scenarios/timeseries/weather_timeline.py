"""Give a run's steps the dates and instants that the weather needs, and find the weather of each step."""

from collections.abc import Iterator
from dataclasses import dataclass, replace
from functools import cached_property

import numpy as np
import pandas as pd
from scipy.sparse import csr_array

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.notes import Assumption
from voltshare.scenarios.timeseries.table_selection import SelectedTables
from voltshare.scenarios.weather.weather_data import Weather, date_text, is_typical
from voltshare.tables import advice
from voltshare.tables.columns.time_zones import fixed_zone_name, wall_clock_s, zone_from_name
from voltshare.tables.columns.timestamps import DAY_S, HOUR_S
from voltshare.tables.files.input_file import check_count
from voltshare.tables.time.interval_series import TimeSettings
from voltshare.tables.time.resampling import Timeline
from voltshare.tables.time.time_axis import format_wall_clock

_TYPICAL_START = "2025-01-01"
_SIMBENCH_OFFSET_H, _SAME_CLOCK_H, _USUAL_NOON_H = 1.0, 1.5, (10.0, 14.5)


def steps_without_tables(weather: Weather, settings: TimeSettings) -> int:
    """Return the number of steps if no table gives it: a day from `time.start`, or else the weather's first year."""
    days = 1 if settings.start else _days_in_first_year(weather)
    steps = settings.steps or max(days * DAY_S // settings.step_length_s, 1)
    check_count(f"{settings.place}.steps", steps, settings.max_steps, "steps")
    return steps


def _days_in_first_year(weather: Weather) -> int:
    """Return the days up to the last one that the weather has within a year. A typical year in UTC may cut one."""
    first = pd.Timestamp(_default_start(weather))
    days = weather.days[weather.days < weather.days[0] + ((first + pd.DateOffset(years=1)) - first).days]
    return 365 if is_typical(days[0]) and len(days) >= 364 else int(days[-1] - days[0]) + 1


def _default_start(weather: Weather) -> str:
    return _TYPICAL_START if is_typical(weather.days[0]) else date_text(weather.days[0])


def with_dates(timeline: Timeline, weather: Weather, settings: TimeSettings, notes: list[str]) -> Timeline:
    """Return a timeline without dates as one from `time.start`, in `time.timezone` or the site's standard time."""
    zone = settings.timezone or fixed_zone_name(round(weather.site.utc_offset_h * HOUR_S))
    if not settings.timezone:
        notes.append(
            Assumption(f"The run's clock is {zone}, without summer time. Set time.timezone for the site's own clock.")
        )
    length_s = round(60 * timeline.minutes)
    elapsed_s = length_s * np.arange(timeline.steps) if timeline.wall_s is None else timeline.wall_s
    try:
        first = pd.Timestamp(settings.start or _default_start(weather))
        first = first if first.tzinfo else first.tz_localize(zone_from_name(zone), True, "shift_forward")
        start_s = int(first.timestamp()) + elapsed_s
        pd.to_datetime(start_s[[0, -1]], unit="s").as_unit("ns")
    except (ValueError, OverflowError):
        raise InputError(f"{settings.place}.start: {settings.start!r} is not a date. Write it as 2016-06-21.") from None
    wall_s = wall_clock_s(zone, start_s)
    clocks_change = np.ptp(wall_s - start_s) > 0
    labels = [
        format_wall_clock(wall, wall - instant if clocks_change else None, True)
        for wall, instant in zip(wall_s.tolist(), start_s.tolist(), strict=True)
    ]
    return replace(timeline, labels=labels, wall_s=wall_s, dated=True, start_s=start_s)


def check_time_zones(selected: SelectedTables, settings: TimeSettings) -> None:
    """Raise an error if a table has dates but no time zone, so that its rows cannot be matched with the sun."""
    for table in selected.dated:
        clock = table.time_index
        if clock.timestamps and clock.timestamps.offset_s is None and not (clock.zone or settings.timezone):
            raise InputError(
                f"{table.file}: its time stamps name no time zone, so they cannot be matched with the weather. Give "
                'the zone, such as "Europe/Berlin" or "UTC".' + advice.placeholder_block("time", 'timezone = "ZONE"')
            )


@dataclass(frozen=True, eq=False)
class WeatherOfRun:
    """The weather's days that a run's days take. `follows_simbench` says that SimBench alone gives its clock."""

    weather: Weather
    timeline: Timeline
    follows_simbench: bool

    @property
    def _clock_shift_s(self) -> float:
        """SimBench's loads keep German hours. A site far from there is moved, so that they keep the site's hours."""
        hours = _SIMBENCH_OFFSET_H - self.weather.site.utc_offset_h
        return HOUR_S * hours if self.follows_simbench and abs(hours) > _SAME_CLOCK_H else 0.0

    @cached_property
    def _pieces(self) -> tuple[Array, float, Array]:
        """The start of each piece of each step, the pieces' length, and the solar day of each."""
        assert self.timeline.start_s is not None
        start_s, length_s = self.weather.pieces(self.timeline.start_s + self._clock_shift_s, 60 * self.timeline.minutes)
        return start_s, length_s, self.weather.day_at(start_s + length_s / 2)

    @property
    def solar_day(self) -> Array:
        """The solar day of each piece of each step."""
        return self._pieces[2]

    @cached_property
    def is_daytime(self) -> Array:
        """Whether each piece of each step comes within nine hours of solar noon."""
        start_s, length_s, day = self._pieces
        return np.abs(start_s + length_s / 2 - self.weather.noon_s(day)) < 9 * HOUR_S + length_s / 2

    @cached_property
    def own_shift_days(self) -> Array:
        """By how many days the weather of each piece of each step is later than the run, before any draw."""
        # A run may reach into the night of a day that the weather lacks. That night has no sun.
        day = self.solar_day
        days = np.unique(day[self.is_daytime] if self.is_daytime.any() else day)
        return (self.weather.own_days(days) - days)[np.searchsorted(days, day).clip(max=len(days) - 1)]

    def weights(self, steps: Array, shift_days: Array) -> csr_array:
        """Return the share of each of these steps that each row of weather covers, at this shift of its pieces."""
        start_s, length_s, _ = self._pieces
        return self.weather.step_weights(start_s[steps], length_s, shift_days)

    def notes(self) -> Iterator[str]:
        """Yield notes on weather that comes from other dates, and on a clock that is not the site's."""
        source = (self.solar_day + self.own_shift_days)[(self.own_shift_days != 0) & self.is_daytime]
        if len(real := source[~is_typical(source)]):
            yield (
                Assumption(
                    f"The weather lacks {len(np.unique(real)):,} of the run's days. They take the "
                    f"weather of the same date in the nearest year, first that of {date_text(real[0])}."
                )
            )
        assert self.timeline.wall_s is not None and self.timeline.start_s is not None
        offset_s = self.timeline.wall_s[0] - self.timeline.start_s[0] - self._clock_shift_s
        noon_h = (12 + offset_s / HOUR_S - self.weather.site.longitude / 15) % 24
        if self.follows_simbench and self.weather.site.latitude < 0:
            yield "SimBench's loads follow Germany's seasons, which are the opposite of those at the weather's site."
        if self._clock_shift_s:
            yield Assumption(
                "SimBench's profiles are taken to follow the standard time of the weather's site, not Germany's."
            )
        elif not _USUAL_NOON_H[0] < noon_h < _USUAL_NOON_H[1]:
            yield (
                f"On the run's clock the sun is highest at about {noon_h:.0f}:00. Loads, tariffs and cars follow that "
                "clock, so check time.timezone and the weather's site."
            )
