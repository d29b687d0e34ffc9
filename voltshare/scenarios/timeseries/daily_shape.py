"""Look at the mean day of each metered series, to find solar that was read as load, and the reverse."""

from collections.abc import Iterator
from dataclasses import dataclass

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError, listing
from voltshare.tables.columns.time_zones import wall_clock_s
from voltshare.tables.columns.timestamps import DAY_S, HOUR_S
from voltshare.tables.series.flow_direction import EXPORT, IMPORT, LOAD, NET, SOLAR
from voltshare.tables.series.time_series import TimeSeries
from voltshare.tables.time.interval_series import IntervalSeries

_SOLAR_NOON_H = (10.5, 14.75)  # solar noon lies in this range on any country's clock
_MIDDAY_H = (8.5, 16)  # wider, for roofs that face east or west, and for clocks that are an hour or two off
_NIGHT_FROM_NOON_H = 9
_STANDBY_SHARE, _TWILIGHT_SHARE = 0.015, 0.1  # of the peak of the mean day
_MIN_SUNNY_HOURS, _MIN_SUNNY_HOURS_IN_UTC, _MIN_COVERED_HOURS = 3, 8, 6
_IDLE_SHARE, _MIN_IDLE_HOURS, _MAX_SUNNY_HOURS = 0.04, 4, 16
_MAX_ROW_S = 3 * HOUR_S


@dataclass(frozen=True, eq=False)
class MeanDay:
    """The mean of each series of a table at each hour of the day that has rows. Blanks and negative means are 0."""

    hours: Array  # the mean time of day of each hour's rows
    means: Array  # hours by series
    is_local: bool  # False if the hours are in UTC, and the local time is unknown

    @classmethod
    def from_table(cls, table: IntervalSeries, timezone: str | None) -> "MeanDay | None":
        """Return a table's mean day, or None if its rows are too long or too few to show one."""
        timestamps = table.series.time_index.timestamps
        has_dates = timestamps is not None and timestamps.dated
        wall_s = wall_clock_s(timezone, table.start_s) if timezone and has_dates else table.start_s + table.offset_s
        hour = (wall_s + table.length_s / 2) % DAY_S / HOUR_S
        rows_by_hour = [rows for start in range(24) if len(rows := np.flatnonzero(hour // 1 == start))]
        if table.length_s.max() > _MAX_ROW_S or len(rows_by_hour) < _MIN_COVERED_HOURS:
            return None
        means = [np.nansum(table.series.values[rows], axis=0) / len(rows) for rows in rows_by_hour]
        has_zone = table.zone or (timestamps is not None and timestamps.offset_s is not None)
        is_local = bool(timezone or not has_zone or table.offset_s.any())
        return cls(np.array([hour[rows].mean() for rows in rows_by_hour]), np.maximum(means, 0), is_local)

    def centre_h(self, columns: list[int]) -> float:
        """Return the time of day on which the sum of these series centres."""
        weighted = self.means[:, columns].sum(axis=1) @ np.exp(2j * np.pi * self.hours / 24)
        return float(np.angle(weighted) * 24 / (2 * np.pi) % 24)

    def looks_like_solar(self, columns: list[int]) -> bool:
        """Return whether the sum of these series is zero all night and centres on midday."""
        power, centre_h = self.means[:, columns].sum(axis=1), self.centre_h(columns)
        sunny_hours = np.count_nonzero(power > _TWILIGHT_SHARE * power.max())
        is_at_midday = _MIDDAY_H[0] < centre_h < _MIDDAY_H[1] and sunny_hours >= _MIN_SUNNY_HOURS
        if not (is_at_midday or (not self.is_local and sunny_hours >= _MIN_SUNNY_HOURS_IN_UTC)):
            return False
        from_centre_h = (self.hours - centre_h + 12) % 24 - 12
        if (is_night := abs(from_centre_h) > _NIGHT_FROM_NOON_H).any():
            return bool(power[is_night].mean() <= _STANDBY_SHARE * power.max())
        # An inverter may write no rows at night.
        return bool(power[[from_centre_h.argmin(), from_centre_h.argmax()]].max() <= _TWILIGHT_SHARE * power.max())

    def may_be_solar(self, columns: list[int]) -> bool:
        """Return whether the sum of these series rises once from almost nothing and falls back, at any time of day."""
        power = self.means[:, columns].sum(axis=1)
        is_on = power > _TWILIGHT_SHARE * power.max()
        is_short = is_on.sum() <= min(_MAX_SUNNY_HOURS, len(is_on) - _MIN_IDLE_HOURS)
        is_one_period = is_short and np.count_nonzero(is_on != np.roll(is_on, 1)) == 2
        levels = len(np.unique((power[is_on] / (_TWILIGHT_SHARE * power.max())).round()))  # a heater has one
        return bool(is_one_period and levels >= _MIN_SUNNY_HOURS and power.min() <= _IDLE_SHARE * power.max())


def check_daily_shapes(
    table: IntervalSeries, channels: list[list[int]], timezone: str | None, notes: list[str]
) -> None:
    """Raise an error that asks about a load which looks like solar, and note solar at the wrong time of day.

    `channels` holds the columns of each prosumer and direction. They are judged by their sum, because a day tariff's
    part is zero all night too.
    """
    if (day := MeanDay.from_table(table, timezone)) is None:
        return
    series, stated, doubtful = table.series, [], []
    for columns in (columns for columns in channels if series.columns[columns[0]].direction in (LOAD, IMPORT)):
        if day.looks_like_solar(columns):
            _ask_unless_stated(series, columns)
            stated.append(repr(series.columns[columns[0]].name))
        elif day.may_be_solar(columns) and any(series.columns[column].shape_question for column in columns):
            doubtful.append(repr(series.columns[columns[0]].name))
    if doubtful:
        notes.append(
            f"{series.file}: the load of {listing(doubtful, 6)} rises once a day from almost nothing, and falls back. "
            "If it is solar, perhaps on the clock of another time zone, call it solar under [columns]."
        )
    if stated:
        notes.append(f"{series.file}: the load of {listing(stated, 6)} looks like solar, but is read as stated.")
    if series.time_index.timestamps and day.is_local and table.end_s - table.start_s[0] >= DAY_S:
        notes += _solar_timing_notes(table, day, channels)


def _ask_unless_stated(series: TimeSeries, columns: list[int]) -> None:
    """Raise an error that asks what a load with the shape of solar is, unless the scenario has said so."""
    for column in (series.columns[position] for position in columns):
        if column.shape_question:
            as_read = f"{NET if NET in column.file_meanings else column.direction} by day"
            part = " part" if len(columns) > 1 else ""
            raise InputError(
                f"{series.file}, {column.channel or column.heading!r}: what {column.name!r} draws is zero all "
                "night and peaks around midday, as solar does. Is it exported or generated, or is it used only by "
                "day, as in a shop?" + column.shape_question.ask(*(word + part for word in (EXPORT, SOLAR, as_read)))
            )


def _solar_timing_notes(table: IntervalSeries, day: MeanDay, channels: list[list[int]]) -> Iterator[str]:
    """Yield a note on each prosumer whose solar comes around midnight, or else if all solar is far from midday."""
    series, is_midnight = table.series, (day.hours > 23) | (day.hours < 3)
    solar = [columns for columns in channels if series.columns[columns[0]].direction in (SOLAR, EXPORT)]
    at_night = [
        repr(series.columns[columns[0]].name)
        for columns in solar
        if day.means[:, columns][is_midnight].sum() > 0.05 * day.means[:, columns].sum()
    ]
    all_solar = [position for columns in solar for position in columns]
    if at_night:
        yield (
            f"{series.file}: much of the solar or export of {listing(dict.fromkeys(at_night), 6)} comes around "
            "midnight. Is it a load, or in another time zone?"
        )
    elif (
        day.means[:, all_solar].any() and not _SOLAR_NOON_H[0] < (noon_h := day.centre_h(all_solar)) < _SOLAR_NOON_H[1]
    ):
        hour, minute = divmod(round(60 * noon_h), 60)
        yield (
            f"{series.file}: its solar centres on {hour:02d}:{minute:02d}. Are its time stamps in UTC, or in another "
            "time zone?"
        )
