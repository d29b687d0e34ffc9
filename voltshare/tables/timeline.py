"""Join tables of unlike resolutions on time. A step's value is the mean over it, so energy is kept."""

import re
from collections.abc import Sequence
from dataclasses import dataclass, replace

import numpy as np
import pandas as pd

from voltshare.arrays import Array
from voltshare.errors import InputError, listing
from voltshare.tables.files import check_count
from voltshare.tables.series import TimeSeries, clock_text, filled, offsets_in, resolution_s, zone_shown_by
from voltshare.tables.stamps import HOUR_S, Stamps, parse_stamps
from voltshare.tables.units import Unit


@dataclass(frozen=True)
class TimeRules:
    """The scenario's `[time]` keys. `place` is how messages refer to that section."""

    place: str
    max_steps: int
    interval_minutes: float | None = None
    start: str | None = None
    steps: int | None = None
    timezone: str | None = None
    blanks: str = "refuse"


@dataclass(frozen=True, eq=False)
class Timeline:
    minutes: float
    steps: int
    labels: Sequence[str] | None = None
    wall_s: Array | None = None  # the wall clock at each step's start, where the tables have stamps
    dated: bool = False
    start_s: Array | None = None  # the same instants on a clock that never changes, which tells a gap from a change


@dataclass(frozen=True, eq=False)
class _Placed:
    """A series on the common axis of time. The arrays are in order of time."""

    series: TimeSeries
    order: Array
    start_s: Array
    offset_s: Array
    length_s: int

    def row_at(self, instant_s: Array) -> Array:
        """The row that covers each instant, or -1."""
        at = np.maximum(np.searchsorted(self.start_s, instant_s, side="right") - 1, 0)
        return np.where(
            (self.start_s[at] <= instant_s) & (instant_s < self.start_s[at] + self.length_s), self.order[at], -1
        )

    def offset_at(self, instant_s: Array) -> Array:
        return self.offset_s[np.maximum(np.searchsorted(self.start_s, instant_s, side="right") - 1, 0)]


def join(tables: Sequence[TimeSeries], rules: TimeRules, notes: list[str]) -> tuple[Timeline, list[Array]]:
    """The steps, and each table's values in them. The first table with stamps gives the labels."""
    stamped = [table for table in tables if table.stamps]
    if rules.start and not any(table.stamps and table.stamps.dated for table in tables):
        raise InputError(f"{rules.place}.start: needs SimBench profiles or a table with dates. Add one, or remove it.")
    if stamped:
        placed, true_offsets = _place(stamped, rules, notes)
        timeline, rows = _steps(placed, true_offsets, rules, notes)
    else:
        steps = rules.steps or (len(tables[0].rows) if tables else 1)
        labels = next((table.labels[:steps] for table in tables if table.labels), None)
        timeline, placed, rows = Timeline(rules.interval_minutes or 60.0, steps, labels), [], []
    sources = iter(zip(placed, rows, strict=True))
    joined = []
    for table in tables:
        if table.stamps:
            own, index = next(sources)
            order, hours = own.order, own.length_s / HOUR_S
        else:
            _check_length(table, timeline, rules)
            order, index, hours = np.arange(len(table.rows)), np.arange(timeline.steps)[:, None], timeline.minutes / 60
        values = _means(filled(table, order, np.isin(np.arange(len(order)), index), rules.blanks, notes), index)
        has_energy = table.is_energy is not None and table.is_energy.any()
        joined.append(values / np.where(np.asarray(table.is_energy), hours, 1) if has_energy else values)
    return timeline, joined


def _check_length(table: TimeSeries, timeline: Timeline, rules: TimeRules) -> None:
    if rules.steps and rules.steps > len(table.rows):
        raise InputError(
            f"{rules.place}.steps: is {rules.steps}, but {table.file} has {len(table.rows)} rows. Lower it."
        )
    if len(table.rows) != timeline.steps and (not rules.steps or rules.start):
        raise InputError(
            f"{table.file} has no time stamps to join on, and {len(table.rows):,} rows for {timeline.steps:,} steps. "
            "Give it a time column, or one row for each step."
        )


def _means(values: Array, rows: Array) -> Array:
    first = rows[:, 0]
    if (rows == first[:, None]).all():
        return values[first[0] : first[-1] + 1] if (np.diff(first) == 1).all() else values[first]
    return np.asarray(sum(values[column] for column in rows.T)) / rows.shape[1]


def _place(tables: list[TimeSeries], rules: TimeRules, notes: list[str]) -> tuple[list[_Placed], bool]:
    """Also returns whether the offsets from UTC are known, rather than only the clock changes."""
    stamps = [table.stamps for table in tables if table.stamps]
    bare = [table for table, own in zip(tables, stamps, strict=True) if own.offset_s is None]
    for table, own in zip(tables, stamps, strict=True):
        if not own.dated and any(other.dated for other in stamps):
            raise InputError(f"{table.file} has times of day but no dates, so it cannot be joined. Add the dates.")
    zone = rules.timezone
    if bare and len(bare) < len(tables) and not zone:
        raise InputError(
            f"{bare[0].file}: its stamps have no offset from UTC, and another table's do. Say which clock they "
            f'follow: set time.timezone, such as "Europe/Berlin" or "UTC".'
        )
    for table in bare:
        if table.stamps and table.stamps.dated and not zone and (zone := zone_shown_by(table.stamps.wall_s)):
            notes.append(f"{table.file}: an hour that is repeated or missing was read as a clock change, as in {zone}.")
    placed = []
    for table, own in zip(tables, stamps, strict=True):
        offset = _offsets(table, own, zone)
        instant = own.wall_s - offset
        order = np.argsort(instant, kind="stable")
        if not own.dated and (back := np.flatnonzero(np.diff(instant) < 0)).size:
            raise InputError(
                f"{table.place(back[0] + 1)}, time: is earlier than the row above. Add dates, or sort the rows."
            )
        length = resolution_s(table, instant, order) or round(60 * (rules.interval_minutes or 60))
        placed.append(_Placed(table, order, instant[order] - length * table.ends_interval, offset[order], length))
    return placed, bool(rules.timezone or not bare)


def _offsets(table: TimeSeries, stamps: Stamps, zone: str | None) -> Array:
    if stamps.offset_s is not None or not zone or not stamps.dated:
        return 0 * stamps.wall_s if stamps.offset_s is None else stamps.offset_s
    offset = offsets_in(zone, stamps.wall_s)
    for index in np.flatnonzero(np.isnan(offset))[:1]:
        raise InputError(
            f"{table.place(index)}, time: the clocks of {zone} skip this time. If the table keeps standard time all "
            'year, set time.timezone to a fixed zone, such as "Etc/GMT-1" for UTC+1.'
        )
    return offset.astype(int)


def _first_instant(lead: _Placed, true_offsets: bool, rules: TimeRules) -> int:
    assert rules.start is not None
    start = parse_stamps([rules.start], Unit(), None, lambda _: f"{rules.place}.start")
    if start is None or not start.dated:
        raise InputError(f"{rules.place}.start: {rules.start!r} is not a date. Write it as 2016-06-21.")
    if start.offset_s is not None and not true_offsets:
        raise InputError(f"{rules.place}.start: has an offset, and {lead.series.file} has none. Set time.timezone.")
    wall_s = int(start.wall_s[0])
    if start.offset_s is not None:
        return wall_s - int(start.offset_s[0])
    if rules.timezone:
        return wall_s - int(
            np.nan_to_num(offsets_in(rules.timezone, start.wall_s)[0], nan=lead.offset_at(start.wall_s)[0])
        )
    return wall_s - int(lead.offset_s[np.abs(lead.start_s + lead.offset_s - wall_s).argmin()])


def _steps(
    placed: list[_Placed], true_offsets: bool, rules: TimeRules, notes: list[str]
) -> tuple[Timeline, list[Array]]:
    """The steps that every table covers, and for each table the rows of each step's equal parts."""
    lead, finest = placed[0], min(own.length_s for own in placed)
    dated = bool(lead.series.stamps and lead.series.stamps.dated)
    length = max(round(60 * rules.interval_minutes), 1) if rules.interval_minutes else finest

    def text(instant_s: int) -> str:
        return clock_text(int(instant_s + lead.offset_at(np.array([instant_s]))[0]), None, dated)

    begin, end = max(own.start_s[0] for own in placed), min(own.start_s[-1] + own.length_s for own in placed)
    spans = listing(
        f"{own.series.file} {text(own.start_s[0])} to {text(own.start_s[-1] + own.length_s)}" for own in placed
    )
    first = _first_instant(lead, true_offsets, rules) if rules.start else begin
    if not begin <= first <= end - length:
        key, fix = ("start", "Change it.") if rules.start else ("profiles", "Give tables of the same period.")
        raise InputError(f"{rules.place}.{key}: no step from {text(first)} lies within the tables: {spans}. {fix}")
    check_count(rules.place, (end - first) // length, 50 * rules.max_steps, "steps")
    starts, rows = np.arange(first, end - length + 1, length), []
    for own in placed:
        part = int(np.gcd.reduce([length, own.length_s, first - own.start_s[0]]))
        check_count(
            own.series.file, len(starts) * (length // part), 10**8, "parts of steps, as its stamps fit them badly,"
        )
        rows.append(own.row_at(starts[:, None] + np.arange(0, length, part)))
    covered = np.all([(index >= 0).all(axis=1) for index in rows], axis=0)
    kept = np.flatnonzero(covered)[: rules.steps]
    if len(kept) < (rules.steps or 1):
        raise InputError(
            f"{rules.place}.steps: is {rules.steps or 1}, but the tables hold {len(kept):,}: {spans}. Lower it."
        )
    check_count(f"{rules.place}.steps", len(kept), rules.max_steps, "steps")

    last = starts[kept[-1]] + length
    for own in placed:
        name, ends = own.series.file, own.start_s[:-1] + own.length_s
        gaps = np.flatnonzero((own.start_s[1:] > ends) & (own.start_s[1:] > first) & (ends < last))
        if len(gaps):
            where = listing((f"from {text(ends[at])} to {text(own.start_s[at + 1])}" for at in gaps), 4)
            notes.append(f"{name} has a gap {where}. That time is left out of the run.")
        if own.length_s != length and rules.interval_minutes and name != "SimBench":
            how = "averaged over each step" if own.length_s < length else "held over the steps that they cover"
            notes.append(
                f"{name} has a row every {own.length_s / 60:g} minutes, but time.interval_minutes is {length / 60:g}. "
                f"Its values are {how}."
            )
    if not (rules.start or rules.steps) and any(own.start_s[0] < first or own.start_s[-1] >= last for own in placed):
        notes.append(
            f"The run is from {text(first)} to {text(last)}, the whole steps that every table covers: {spans}."
        )
    if not rules.interval_minutes and length != HOUR_S:
        notes.append(f"A step is {length / 60:g} min, as the time stamps show.")
    timeline = Timeline(rules.interval_minutes or length / 60, len(kept), dated=dated)
    return _labelled(timeline, lead, starts[kept], true_offsets, rules), [index[kept] for index in rows]


def _labelled(timeline: Timeline, lead: _Placed, start_s: Array, true_offsets: bool, rules: TimeRules) -> Timeline:
    """A row's own text where it is ISO or has no date, and otherwise ISO."""
    offset, own = lead.offset_at(start_s), lead.series.labels
    assert own is not None
    as_written = (
        np.isin(start_s, lead.start_s).all() and not lead.series.ends_interval and lead.series.file != "SimBench"
    )
    if true_offsets and np.ptp(offset) > 0 and lead.series.stamps and lead.series.stamps.offset_s is None:
        as_written = False  # only its offset tells the repeated hour from the first
    if as_written and (not timeline.dated or re.match(r"\d{4}-\d\d-\d\d", own[0])):
        labels = [own[row] for row in lead.row_at(start_s)]
    else:
        shown = true_offsets and (np.ptp(offset) > 0 or lead.series.file != "SimBench")
        pairs = zip((start_s + offset).tolist(), offset.tolist(), strict=True)
        labels = [clock_text(wall, ahead if shown else None, timeline.dated) for wall, ahead in pairs]
    if rules.timezone and timeline.dated:  # what happens by the hour, such as a car's arrival, follows this clock
        local = pd.to_datetime(start_s, unit="s", utc=True).tz_convert(rules.timezone).tz_localize(None)
        offset = local.to_numpy().astype("datetime64[s]").astype(int) - start_s
    return replace(timeline, labels=labels, wall_s=start_s + offset, start_s=start_s)
