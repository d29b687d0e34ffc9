"""Turn a table's rows into sorted intervals, on a time axis without clock changes, and convert energy to power."""

from dataclasses import dataclass, replace

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError, raise_faults
from voltshare.notes import Assumption
from voltshare.tables.columns.time_zones import fixed_zone_name, standard_offset_s, utc_offsets_s, wall_clock_s
from voltshare.tables.columns.timestamps import DAY_S, HOUR_S
from voltshare.tables.files.total_rows import totals_by_span, totals_note
from voltshare.tables.series.time_series import TimeSeries
from voltshare.tables.time.cumulative_readings import difference_registers, find_registers
from voltshare.tables.time.interval_lengths import row_lengths_s
from voltshare.tables.time.missing_values import check_equal_resolution

_ISOLATED_ROW_S = 300 * DAY_S  # a row that is further than this from every other row has a wrong date


@dataclass(frozen=True)
class TimeSettings:
    """The scenario's `[time]` keys. `place` is how messages refer to that section."""

    place: str
    max_steps: int
    interval_minutes: float | None = None
    start: str | None = None
    steps: int | None = None
    timezone: str | None = None
    blanks: str = "refuse"
    begins_with_tables: bool = False  # whether to go back from `start`, in whole steps, to where the tables begin

    @property
    def step_length_s(self) -> int:
        """The length of `time.interval_minutes` in whole seconds, or an hour if that key is not set."""
        seconds = 60 * (self.interval_minutes or 60)
        if abs(seconds - round(seconds)) > 1e-3:
            raise InputError(
                f"{self.place}.interval_minutes: is {seconds:g} seconds, but tables are joined on whole seconds. "
                f"Write {round(seconds) / 60:.7g}."
            )
        return round(seconds)


@dataclass(frozen=True, eq=False)
class IntervalSeries:
    """A time series with the start, length and UTC offset of each row. The rows are in order of time."""

    series: TimeSeries
    start_s: Array
    length_s: Array
    offset_s: Array
    zone: str | None = None  # the time zone in which its time stamps were read

    @property
    def end_s(self) -> int:
        """The instant at which the last row ends."""
        return int(self.start_s[-1] + self.length_s[-1])

    @property
    def resolution_s(self) -> int:
        """The greatest common divisor of the rows' lengths, in seconds."""
        return int(np.gcd.reduce(self.length_s))

    def row_at(self, instant_s: Array) -> Array:
        """Return the row that covers each instant, or -1 if none does."""
        i = self._latest_row(instant_s)
        return np.where((self.start_s[i] <= instant_s) & (instant_s < self.start_s[i] + self.length_s[i]), i, -1)

    def offset_at(self, instant_s: Array) -> Array:
        """Return the UTC offset at each instant, in seconds: that of the latest row to have started."""
        return self.offset_s[self._latest_row(instant_s)]

    def _latest_row(self, instant_s: Array) -> Array:
        return np.maximum(np.searchsorted(self.start_s, instant_s, side="right") - 1, 0)


def to_interval_series(
    series: TimeSeries, zone: str | None, settings: TimeSettings, notes: list[str]
) -> IntervalSeries:
    """Return a table with time stamps as sorted intervals, in power. `zone` is for time stamps without an offset."""
    series, instant_s = _to_instants(_without_totals(series, notes), zone, notes)
    series, instant_s = _sort_rows(series, _without_jitter(series, instant_s, notes), notes)
    _check_isolated_rows(series, instant_s)
    check_equal_resolution(series)
    length_s = row_lengths_s(series, instant_s, settings.step_length_s)
    start_s = instant_s - length_s if series.time_index.marks_end else instant_s
    return _to_power(
        IntervalSeries(series, start_s, length_s, _start_offsets_s(series, instant_s, start_s, zone), zone),
        settings,
        notes,
    )


def rows_as_intervals(series: TimeSeries, settings: TimeSettings, notes: list[str]) -> IntervalSeries:
    """Return a table without time stamps as intervals, in power. Each row is one step."""
    length_s = np.full(len(series.rows), settings.step_length_s)
    return _to_power(IntervalSeries(series, np.cumsum(length_s) - length_s, length_s, 0 * length_s), settings, notes)


def _without_totals(series: TimeSeries, notes: list[str]) -> TimeSeries:
    """Return the series without the rows whose start and end show them to be totals, and add a note."""
    timestamps, length_s = series.time_index.timestamps, series.time_index.length_s
    if timestamps is None or length_s is None:
        return series
    if (is_total := totals_by_span(timestamps.wall_s, length_s, series.values)).any():
        notes.append(totals_note(series.file, series.rows[is_total]))
    return series.select(np.flatnonzero(~is_total))


def _to_instants(series: TimeSeries, zone: str | None, notes: list[str]) -> tuple[TimeSeries, Array]:
    """Return the series and each row's instant, without the empty rows of the hour that is skipped in spring."""
    clock, timestamps = series.time_index, series.time_index.timestamps
    assert timestamps
    if timestamps.offset_s is not None or zone is None:
        return series, timestamps.wall_s - (0 if timestamps.offset_s is None else timestamps.offset_s)
    offset_s = utc_offsets_s(zone, timestamps.wall_s, clock.marks_end)
    is_skipped = np.isnan(offset_s)
    for index in np.flatnonzero(is_skipped)[np.nan_to_num(series.values[is_skipped]).any(axis=1)][:1]:
        options = dict.fromkeys((fixed_zone_name(standard_offset_s(zone)), "UTC"))
        raise InputError(
            f"{series.location(index)}, time: the clocks of {zone} skip this time. "
            "The table may use one UTC offset all year." + clock.question.ask(*options)
        )
    if is_skipped.any():
        notes.append(
            Assumption(
                f"{series.file}: {is_skipped.sum()} empty rows are at times that the clocks skip, and are left out."
            )
        )
    return series.select(np.flatnonzero(~is_skipped)), (timestamps.wall_s - offset_s)[~is_skipped].astype(int)


def _without_jitter(series: TimeSeries, instant_s: Array, notes: list[str]) -> Array:
    """Round the instants to whole minutes, as a logger may be seconds off, unless rows are under 2 minutes apart."""
    rounded_s = (instant_s + 30) // 60 * 60
    spacing_s = np.abs(np.diff(instant_s))
    if not (instant_s % 60).any() or not len(spacing_s) or np.median(spacing_s) < 120:
        return instant_s
    notes.append(Assumption(f"{series.file}: its time stamps are rounded to whole minutes."))
    return rounded_s


def _sort_rows(series: TimeSeries, instant_s: Array, notes: list[str]) -> tuple[TimeSeries, Array]:
    """Sort the rows by time. A row that comes twice with the same values, as where downloads overlap, counts once."""
    assert series.time_index.timestamps
    if not series.time_index.timestamps.dated and (backwards := np.flatnonzero(np.diff(instant_s) < 0)).size:
        raise InputError(
            f"{series.location(backwards[0] + 1)}, time: is earlier than the row above. Add dates, or sort the rows."
        )
    distinct_s, first, group = np.unique(instant_s, return_index=True, return_inverse=True)
    repeats = np.flatnonzero(first[group] != np.arange(len(group)))
    ordered = series.select(first)
    if len(repeats):
        _check_repeated_lengths(series, first[group])
        values = ordered.values
        np.fmax.at(values, group[repeats], np.where(np.isnan(values[group[repeats]]), series.values[repeats], np.nan))
        _check_repeated_rows(series, repeats, first[group[repeats]], values[group[repeats]])
        notes.append(
            Assumption(f"{series.file}: {len(repeats):,} rows repeat a time with the same values, and count once.")
        )
    return ordered, distinct_s


def _check_isolated_rows(series: TimeSeries, instant_s: Array) -> None:
    """Raise an error for a lone row that is about a year from any other. Whole days of different years are allowed."""
    is_far = np.diff(instant_s) > _ISOLATED_ROW_S
    if series.time_index.length_s is not None and (series.time_index.length_s > DAY_S).all() or not is_far.any():
        return
    assert series.time_index.labels
    for index in np.flatnonzero(np.append(True, is_far) & np.append(is_far, True))[-1:]:
        raise InputError(
            f"{series.location(index)}, time: {series.time_index.labels[index]!r} is about a year or more "
            "from any other "
            "row. Correct its date, or remove it."
        )


def _check_repeated_lengths(series: TimeSeries, first: Array) -> None:
    """Raise an error if a row ends at another time than the `first` row with the same start."""
    length_s = series.time_index.length_s
    for index in () if length_s is None else np.flatnonzero(length_s != length_s[first])[:1]:
        raise InputError(
            f"{series.location(index)}: starts with row {series.rows[first[index]]}, but ends at another time. Remove "
            "the totals, or ignore a column that only they fill. Give a meter of another resolution a file of its own."
        )


def _check_repeated_rows(series: TimeSeries, repeats: Array, earlier: Array, kept_values: Array) -> None:
    """Raise an error if a repeated time stamp has other values than its first occurrence."""
    labels, repeated_values = series.time_index.labels, series.values[repeats]
    differs = ~np.isnan(repeated_values) & (repeated_values != kept_values)
    assert labels
    faults = []
    for repeat in np.flatnonzero(differs.any(axis=1))[:5]:
        index, column = repeats[repeat], differs[repeat].argmax()
        row = series.file_row(index, column) or series.rows[index]
        earlier_row = "an earlier row" if series.irregular_rows else f"row {series.rows[earlier[repeat]]}"
        faults.append(
            f"{series.file}, row {row}, {series.columns[column].label}: "
            f"{labels[index]!r} repeats {earlier_row} with another value."
        )
    fix = "Remove one of each, or if the clocks change there, set time.timezone."
    fix += f" Or a column may tell them apart.{series.repeat_advice}" if series.repeat_advice else ""
    raise_faults([*faults, fix] if faults else [])


def _start_offsets_s(series: TimeSeries, instant_s: Array, start_s: Array, zone: str | None) -> Array:
    """Return the UTC offset at the start of each interval."""
    timestamps = series.time_index.timestamps
    assert timestamps
    if timestamps.offset_s is None:
        return np.zeros_like(start_s) if zone is None else wall_clock_s(zone, start_s) - start_s
    # An interval that ends at a clock change began with the old offset, which is that of the previous time stamp.
    return timestamps.offset_s[np.maximum(np.searchsorted(instant_s, start_s, side="right") - 1, 0)]


def _to_power(table: IntervalSeries, settings: TimeSettings, notes: list[str]) -> IntervalSeries:
    """Take the differences of any registers, and divide each energy by the length of its interval."""
    series = table.series
    if registers := find_registers(series, table.end_s - table.start_s[0] >= DAY_S - HOUR_S, notes):
        adjoins_next = table.start_s[:-1] + table.length_s[:-1] == table.start_s[1:]
        series, rows = difference_registers(series, registers, adjoins_next, settings.blanks != "refuse", notes)
        table = IntervalSeries(series, table.start_s[rows], table.length_s[rows], table.offset_s[rows], table.zone)
    is_energy = np.array([quantity.is_energy for quantity in series.columns], bool)
    if not is_energy.any():
        return table
    values = series.values.copy()
    np.divide(values, table.length_s[:, None] / HOUR_S, out=values, where=is_energy)
    return replace(table, series=replace(series, values=values))
