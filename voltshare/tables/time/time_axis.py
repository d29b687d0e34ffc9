"""Put tables with time stamps on a common time axis, in seconds, which summer time does not shift."""

from dataclasses import dataclass

import numpy as np

from voltshare.errors import InputError, listing
from voltshare.notes import Assumption
from voltshare.tables import advice
from voltshare.tables.columns.time_zones import infer_zone, offset_text, utc_offsets_s, wall_clock_s
from voltshare.tables.columns.timestamps import (
    DAY_S,
    HOUR_S,
    TimestampFormat,
    Timestamps,
    is_timestamp,
    parse_timestamps,
)
from voltshare.tables.series.time_series import TimeSeries
from voltshare.tables.time.interval_series import IntervalSeries, TimeSettings, to_interval_series


@dataclass(frozen=True, eq=False)
class TimeAxis:
    """Several tables on a common time axis, so that their rows can be matched by time."""

    tables: list[IntervalSeries]
    dated: bool  # False if the time stamps are only times of day
    has_utc_offsets: bool  # whether the offsets from UTC are known, rather than only the clock changes

    @classmethod
    def from_tables(cls, tables: list[TimeSeries], settings: TimeSettings, notes: list[str]) -> "TimeAxis":
        """Decide each table's time zone, and put its rows on the axis. Every table must have time stamps."""
        undated = [table for table in tables if not _timestamps(table).dated]
        if 0 < len(undated) < len(tables):
            raise InputError(f"{undated[0].file} has times of day but no dates, so it cannot be joined. Add the dates.")
        zoneless = [table for table in tables if _timestamps(table).offset_s is None and not table.time_index.zone]
        if 0 < len(zoneless) < len(tables) and not settings.timezone:
            raise _missing_zone_error(zoneless[0], next(table for table in tables if table not in zoneless))
        zone = None if undated else settings.timezone or _infer_zone(zoneless, notes)
        series = [
            to_interval_series(table, table.time_index.zone.name if table.time_index.zone else zone, settings, notes)
            for table in tables
        ]
        return cls(series, dated=not undated, has_utc_offsets=bool(settings.timezone or not zoneless))

    @property
    def reference(self) -> IntervalSeries:
        """The first table, whose clock is used in labels and messages."""
        return self.tables[0]

    def to_text(self, instant_s: int) -> str:
        """Return an instant as text, on the wall clock of the reference table."""
        instants = np.array([instant_s])
        wall_s = (
            wall_clock_s(self.reference.zone, instants)
            if self.reference.zone
            else instants + self.reference.offset_at(instants)
        )
        return format_wall_clock(int(wall_s[0]), None, self.dated)

    @property
    def spans(self) -> str:
        """Each table's file name and the period that it covers, as text for a message."""
        return listing(
            f"{table.series.file} {self.to_text(table.start_s[0])} to {self.to_text(table.end_s)}"
            for table in self.tables
        )

    def stated_start_s(self, settings: TimeSettings) -> int:
        """Return `time.start` as an instant on this axis."""
        assert settings.start is not None
        lead, timestamp_format = self.reference, TimestampFormat(lambda _: f"{settings.place}.start")
        start = parse_timestamps([settings.start], timestamp_format) if is_timestamp(settings.start) else None
        if start is None or not start.dated:
            raise InputError(f"{settings.place}.start: {settings.start!r} is not a date. Write it as 2016-06-21.")
        if start.offset_s is not None and not self.has_utc_offsets:
            raise InputError(
                f"{settings.place}.start: has a UTC offset, but {lead.series.file} has none. Set time.timezone."
            )
        wall_s = int(start.wall_s[0])
        if start.offset_s is not None:
            return wall_s - int(start.offset_s[0])
        if settings.timezone:
            offset_s = utc_offsets_s(settings.timezone, start.wall_s)[0]  # NaN at a time that the clocks skip
            return wall_s - int(np.nan_to_num(offset_s, nan=lead.offset_at(start.wall_s)[0]))
        nearest_row = np.abs(lead.start_s + lead.offset_s - wall_s).argmin()
        return wall_s - int(lead.offset_s[nearest_row])


def _timestamps(table: TimeSeries) -> Timestamps:
    assert table.time_index.timestamps is not None
    return table.time_index.timestamps


def _missing_zone_error(zoneless: TimeSeries, other: TimeSeries) -> InputError:
    """Return the error that asks for the time zone of a table which names none, when another table does."""
    stated, inferred = other.time_index.zone, infer_zone(_timestamps(zoneless).wall_s, zoneless.time_index.marks_end)
    likely = [zone for zone in (stated and stated.name, inferred) if zone and "/" in zone] or ["Europe/Berlin"]
    likely += [stated.name] if stated else []
    other_clock = f"are in {stated.name}, as {stated.stated_by} says" if stated else "have offsets from UTC"
    return InputError(
        f"{zoneless.file}: its time stamps name no time zone, but those of {other.file} {other_clock}. "
        "Give its time zone: one of these, or that of your own region."
        + advice.choice_block("time", *(advice.toml_line("timezone", zone) for zone in (*likely, "UTC")))
    )


def _infer_zone(tables: list[TimeSeries], notes: list[str]) -> str | None:
    """Return the first time zone whose clock change explains a repeated or missing hour in a table, or None."""
    for table in tables:
        if zone := infer_zone(_timestamps(table).wall_s, table.time_index.marks_end):
            notes.append(
                Assumption(
                    f"{table.file}: an hour that is repeated or missing was read as a clock change, as in {zone}."
                )
            )
            return zone
    return None


def format_wall_clock(wall_s: int, offset_s: int | None, dated: bool) -> str:
    """Return a wall-clock time as ISO text, with its UTC offset if one is given, or as `HH:MM` if it has no date."""
    if not dated:
        return f"{wall_s % DAY_S // HOUR_S:02d}:{wall_s % HOUR_S // 60:02d}"
    text = str(np.datetime64(wall_s, "s")).replace("T", " ").removesuffix(":00")
    return text if offset_s is None else text + offset_text(offset_s)
