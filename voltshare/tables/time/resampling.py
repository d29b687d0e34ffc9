"""Join time series on time, and resample them to a run's steps. A step takes the mean, so energy is conserved."""

import re
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, replace
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError, listing
from voltshare.notes import Assumption
from voltshare.tables.columns.time_zones import wall_clock_s
from voltshare.tables.columns.timestamps import DAY_S
from voltshare.tables.files.input_file import check_count
from voltshare.tables.series.time_series import TimeSeries
from voltshare.tables.time.interval_series import IntervalSeries, TimeSettings, rows_as_intervals
from voltshare.tables.time.missing_values import fill_blanks
from voltshare.tables.time.time_axis import TimeAxis, format_wall_clock


@dataclass(frozen=True, eq=False)
class Timeline:
    """The steps of a run: their length and number, and their labels and start times where those are known."""

    minutes: float
    steps: int
    labels: Sequence[str] | None = None
    wall_s: Array | None = None  # the wall clock at each step's start, where the tables have time stamps
    dated: bool = False
    start_s: Array | None = None  # the same times without clock changes, so that a gap can be told from a change
    step_offset: int = 0  # steps before the first, where this is a slice of a longer run


class ResampledTable(NamedTuple):
    """A table at its original resolution and full length, and its values in the steps of a run."""

    original: IntervalSeries
    values: Array  # steps by series


@dataclass(frozen=True, eq=False)
class _CoveredSteps:
    """The steps that every table on a time axis covers."""

    run_from_s: int  # the first step may start later, after a gap
    start_s: Array
    length_s: int
    rows: list[Array]  # for each table, the row that covers each substep: steps by substeps

    @property
    def end_s(self) -> int:
        return int(self.start_s[-1]) + self.length_s


def join_on_time(
    tables: Sequence[TimeSeries], settings: TimeSettings, notes: list[str]
) -> tuple[Timeline, list[ResampledTable]]:
    """Return the run's timeline, and each table resampled to it. The first table with time stamps gives the labels."""
    with_times = [table for table in tables if table.time_index.timestamps]
    if settings.start and not any(
        table.time_index.timestamps and table.time_index.timestamps.dated for table in with_times
    ):
        raise InputError(
            f"{settings.place}.start: needs SimBench profiles or a table with dates. Add one, or remove it."
        )
    without_times = [table for table in tables if not table.time_index.timestamps]
    resampled: dict[TimeSeries, ResampledTable] = {}
    if with_times:
        axis = TimeAxis.from_tables(with_times, settings, notes)
        steps = _covered_steps(axis, settings)
        notes += _resampling_notes(axis, steps, settings)
        timeline = _timeline_from_axis(axis, steps, settings)
        for table, original, rows in zip(with_times, axis.tables, steps.rows, strict=True):
            resampled[table] = _resample(original, rows, settings, notes)
        settings = replace(settings, interval_minutes=timeline.minutes)
    row_by_row = [rows_as_intervals(table, settings, notes) for table in without_times]
    if not with_times:
        timeline = _timeline_from_rows([table.series for table in row_by_row], settings, notes)
    for table, original in zip(without_times, row_by_row, strict=True):
        resampled[table] = _resample(original, _one_row_per_step(original.series, timeline, settings), settings, notes)
    return timeline, [resampled[table] for table in tables]


def _resample(original: IntervalSeries, rows: Array, settings: TimeSettings, notes: list[str]) -> ResampledTable:
    needed = np.isin(np.arange(len(original.start_s)), rows)
    return ResampledTable(original, _step_means(fill_blanks(original.series, needed, settings.blanks, notes), rows))


def _timeline_from_rows(tables: Sequence[TimeSeries], settings: TimeSettings, notes: list[str]) -> Timeline:
    """Return the timeline for tables without time stamps, in which each row is a step."""
    steps = settings.steps or (len(tables[0].rows) if tables else 1)
    labels = next((table.time_index.labels[:steps] for table in tables if table.time_index.labels), None)
    if tables and not settings.interval_minutes:
        notes.append(
            f"{tables[0].file} has no time stamps, so each row is an hour. Set time.interval_minutes to change that."
        )
    return Timeline(settings.interval_minutes or 60.0, steps, labels)


def _one_row_per_step(table: TimeSeries, timeline: Timeline, settings: TimeSettings) -> Array:
    if settings.steps and settings.steps > len(table.rows):
        raise InputError(
            f"{settings.place}.steps: is {settings.steps}, but {table.file} has {len(table.rows)} rows. Lower it."
        )
    if len(table.rows) != timeline.steps and (not settings.steps or settings.start):
        raise InputError(
            f"{table.file} has no time stamps to join on, and {len(table.rows):,} rows for {timeline.steps:,} steps. "
            "Give it a time column, or one row for each step."
        )
    return np.arange(timeline.steps)[:, None]


def _step_means(values: Array, rows: Array) -> Array:
    first = rows[:, 0]
    if (rows == first[:, None]).all():
        return values[first[0] : first[-1] + 1] if (np.diff(first) == 1).all() else values[first]
    return np.asarray(sum(values[column] for column in rows.T)) / rows.shape[1]


def _covered_steps(axis: TimeAxis, settings: TimeSettings) -> _CoveredSteps:
    length_s = settings.step_length_s if settings.interval_minutes else min(table.resolution_s for table in axis.tables)
    if length_s > 366 * DAY_S:
        raise InputError(
            f"{settings.place}: a step would be longer than a year: {axis.spans}. Set time.interval_minutes."
        )
    start_s = _candidate_starts(axis, length_s, settings)
    rows = [_rows_in_steps(table, start_s, length_s) for table in axis.tables]
    is_covered = np.all([(table_rows >= 0).all(axis=1) for table_rows in rows], axis=0)
    covered, min_steps = np.flatnonzero(is_covered)[: settings.steps], settings.steps or 1
    if len(covered) < min_steps:
        raise InputError(
            f"{settings.place}.steps: is {min_steps}, but the tables hold {len(covered):,}: {axis.spans}. Lower it."
        )
    check_count(f"{settings.place}.steps", len(covered), settings.max_steps, "steps")
    return _CoveredSteps(int(start_s[0]), start_s[covered], length_s, [table_rows[covered] for table_rows in rows])


def _candidate_starts(axis: TimeAxis, length_s: int, settings: TimeSettings) -> Array:
    """Return the start of every step within the period that the tables share, including the steps in gaps."""
    begin_s, end_s = max(table.start_s[0] for table in axis.tables), min(table.end_s for table in axis.tables)
    first_s = axis.stated_start_s(settings) if settings.start else begin_s
    if not begin_s <= first_s <= end_s - length_s:
        key, fix = ("start", "Change it.") if settings.start else ("profiles", "Give tables of the same period.")
        raise InputError(
            f"{settings.place}.{key}: no step from {axis.to_text(first_s)} lies within the tables: {axis.spans}. {fix}"
        )
    if settings.begins_with_tables:
        first_s -= (first_s - begin_s) // length_s * length_s
    check_count(settings.place, (end_s - first_s) // length_s, 50 * settings.max_steps, "steps")
    return np.arange(first_s, end_s - length_s + 1, length_s)


def _rows_in_steps(table: IntervalSeries, start_s: Array, length_s: int) -> Array:
    """Divide the steps into equal substeps that each lie within one row, and return that row, or -1 in a gap."""
    substep_s = int(np.gcd.reduce([length_s, table.resolution_s, *(table.start_s - start_s[0])]))
    substeps = len(start_s) * (length_s // substep_s)
    check_count(table.series.file, substeps, 10**8, "substeps, needed to align its time stamps with the steps,")
    return table.row_at(start_s[:, None] + np.arange(0, length_s, substep_s))


def _resampling_notes(axis: TimeAxis, steps: _CoveredSteps, settings: TimeSettings) -> Iterator[str]:
    """Yield a note on whatever was left out, averaged or assumed."""
    minutes = steps.length_s / 60
    for table in axis.tables:
        name = table.series.file
        if gaps := _gap_texts(table, axis, steps):
            yield f"{name} has a gap {listing(gaps, 4)}. That time is left out of the run."
        lengths = " and ".join(f"{length_s / 60:g}" for length_s in np.unique(table.length_s)[::-1][:4])
        if np.ptp(table.length_s):
            yield Assumption(f"{name} has rows of {lengths} minutes. Each value holds for its own row.")
        elif settings.interval_minutes and table.resolution_s != steps.length_s and table.series.summary:
            treatment = (
                "averaged over each step"
                if table.resolution_s < steps.length_s
                else "held over the steps that they cover"
            )
            yield (
                Assumption(
                    f"{name} has a row every {lengths} minutes, but time.interval_minutes is {minutes:g}. "
                    f"Its values are {treatment}."
                )
            )
    has_spare_rows = any(
        table.start_s[0] < steps.run_from_s or table.start_s[-1] >= steps.end_s for table in axis.tables
    )
    if has_spare_rows and not (settings.start or settings.steps):
        period = f"from {axis.to_text(steps.run_from_s)} to {axis.to_text(steps.end_s)}"
        yield Assumption(
            f"The run is {period}, which is the period of complete steps that every table covers: {axis.spans}."
        )
    if not settings.interval_minutes and minutes != 60:
        yield Assumption(f"A step is {minutes:g} min, as the time stamps show.")


def _gap_texts(table: IntervalSeries, axis: TimeAxis, steps: _CoveredSteps) -> list[str]:
    from_s, to_s = table.start_s[:-1] + table.length_s[:-1], table.start_s[1:]
    within_run = np.flatnonzero((from_s < to_s) & (to_s > steps.run_from_s) & (from_s < steps.end_s))
    return [f"from {axis.to_text(from_s[gap])} to {axis.to_text(to_s[gap])}" for gap in within_run]


def _timeline_from_axis(axis: TimeAxis, steps: _CoveredSteps, settings: TimeSettings) -> Timeline:
    start_s = steps.start_s
    if settings.timezone and axis.dated:  # times of day, such as a car's arrival, follow this zone
        wall_s = wall_clock_s(settings.timezone, start_s)
    else:
        wall_s = start_s + axis.reference.offset_at(start_s)
    minutes = settings.interval_minutes or steps.length_s / 60
    return Timeline(minutes, len(start_s), _step_labels(axis, start_s), wall_s, axis.dated, start_s)


def _step_labels(axis: TimeAxis, start_s: Array) -> list[str]:
    """Return each step's label: the time stamp as the table writes it if that is suitable, and otherwise ISO text."""
    reference, labels = axis.reference, axis.reference.series.time_index.labels
    offset_s, is_user_table = reference.offset_at(start_s), reference.series.summary is not None
    clocks_change = axis.has_utc_offsets and np.ptp(offset_s) > 0
    if labels and is_user_table and _can_reuse_labels(axis, start_s, clocks_change):
        return [labels[row] for row in reference.row_at(start_s)]
    shows_offset = clocks_change or (axis.has_utc_offsets and is_user_table)
    pairs = zip((start_s + offset_s).tolist(), offset_s.tolist(), strict=True)
    return [
        format_wall_clock(wall_s, utc_offset_s if shows_offset else None, axis.dated) for wall_s, utc_offset_s in pairs
    ]


def _can_reuse_labels(axis: TimeAxis, start_s: Array, clocks_change: bool) -> bool:
    """Return whether the reference table's time stamps are unambiguous, and mark the start of every step."""
    clock = axis.reference.series.time_index
    assert clock.labels and clock.timestamps
    if clock.marks_end or not np.isin(start_s, axis.reference.start_s).all():
        return False
    if not axis.dated:
        return True
    # Only a UTC offset tells a repeated hour from the first, or a table's time zone from the scenario's.
    lacks_offset = clock.timestamps.offset_s is None and bool(clocks_change or clock.zone)
    return re.match(r"\d{4}-\d\d-\d\d($|[ T]\d\d:)", clock.labels[0]) is not None and not lacks_offset
