"""Read the arrivals and deadlines of the waiting loads' table, which may be hours, times of day or dates."""

import re
from enum import Enum, auto
from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError
from voltshare.scenarios.config import ScenarioConfig
from voltshare.scenarios.input_cache import column_settings_for
from voltshare.tables.columns.timestamps import HOUR_S, TimestampFormat, parse_timestamps, serial_as_text
from voltshare.tables.component_table import ComponentTable
from voltshare.tables.table_settings import ColumnSettings
from voltshare.tables.vocabulary import split_words

_COLUMNS = ("arrival", "deadline")
_HOURS = re.compile(r"[+-]?(\d+[.,]?\d*|[.,]\d+)([eE][+-]?\d+)?\s*h?")


class WallClockTimes(NamedTuple):
    """A column's times as hours on the wall clock: since 1970 if they have dates, and otherwise since midnight."""

    hours: Array
    dated: bool


class _Notation(Enum):
    """What a plain number means. Half past six is 6.5, 6.30, or 0.2708, which is how a spreadsheet stores it."""

    HOURS = auto()
    HOURS_AND_MINUTES = auto()
    DAYS = auto()


def read_arrivals_and_deadlines(table: ComponentTable, config: ScenarioConfig) -> tuple[WallClockTimes, WallClockTimes]:
    """Return the times of both columns. A heading that does not say what a plain number means follows the other."""
    settings = column_settings_for(config, "waiting_loads.table")
    stated = [_stated_notation(settings.effective_heading(table.headings[column])) for column in _COLUMNS]
    notation = stated[0] or stated[1] or _notation_by_values(table, settings)
    arrival, deadline = (
        _read_times(table, column, own or notation, config) for column, own in zip(_COLUMNS, stated, strict=True)
    )
    if (stated[1] or notation) is _Notation.DAYS and not deadline.dated:  # from 0.75 to 1.25 is until the next morning
        is_next_day = (deadline.hours > 24) & (deadline.hours <= arrival.hours + 24)
        deadline = deadline._replace(hours=deadline.hours - 24 * is_next_day)
    return arrival, deadline


def _stated_notation(heading: str) -> _Notation | None:
    words = set(split_words(heading))
    if "fraction" in words or re.search(r"[(\[]days?[)\]]", heading, re.I):
        return _Notation.DAYS
    if re.search(r"h[.,]mm", heading, re.I):
        return _Notation.HOURS_AND_MINUTES
    return _Notation.HOURS if words & {"h", "hr", "hour", "hours"} and "mm" not in words else None


def _notation_by_values(table: ComponentTable, settings: ColumnSettings) -> _Notation:
    """Return hours for numbers whose headings state no notation. Raise an error if they may well be something else."""
    cells = [cell for column in _COLUMNS for cell in map(serial_as_text, table.texts[column])]
    numbers = np.array([_as_number(cell) for cell in cells if _HOURS.fullmatch(cell)])
    if not (numbers % 1).any():
        return _Notation.HOURS
    is_small, heading = numbers.max() < 2, table.headings["arrival"]
    if any("mm" in split_words(settings.effective_heading(table.headings[column])) for column in _COLUMNS):
        meanings = ["arrival (fraction of day)"] * int(is_small) + ["arrival (hh.mm)", "arrival (h)"]
        raise InputError(
            f"{table.file}: its headings name hours and minutes, but its times are decimal numbers."
            + settings.ask_meaning(heading, *meanings)
        )
    if not is_small:
        return _Notation.HOURS
    if (numbers.max() < 1 and set(table.texts["arrival"]) != {"0"}) or (numbers != numbers.round(2)).any():
        raise InputError(
            f"{table.file}: its times are so small that they may be hours or fractions of a day."
            + settings.ask_meaning(heading, "arrival (fraction of day)", "arrival (h)")
        )
    table.notes.append(
        f'{table.file}: its times are read as hours, all before 02:00. Or call arrival "arrival (fraction of day)".'
    )
    return _Notation.HOURS


def _as_number(cell: str) -> float:
    return float(cell.rstrip("h ").replace(",", "."))


def _read_times(table: ComponentTable, column: str, notation: _Notation, config: ScenarioConfig) -> WallClockTimes:
    cells = [serial_as_text(cell) for cell in table.texts[column]]
    if all(map(_HOURS.fullmatch, cells)):
        numbers = np.array([*map(_as_number, cells)])
        if notation is not _Notation.HOURS_AND_MINUTES:
            return WallClockTimes(numbers * (24 if notation is _Notation.DAYS else 1), dated=False)
        cells = [f"{number:.2f}".replace(".", ":") for number in numbers]
    timestamps = parse_timestamps(
        cells, TimestampFormat(lambda index: f"{table.location(index)}, {column}", config.time.date_order)
    )
    if timestamps.offset_s is not None:
        raise InputError(
            f"{table.location(0)}, {column}: write it as 18:00, or as 2025-06-21 18:00 on the run's own clock."
        )
    for index, cell in enumerate(cells):
        if re.match(r"(2[5-9]|[3-9]\d|\d{3,}):", cell):
            table.add_error(index, column, f"{cell} is no time of day. For a later day, give dates.")
    hours = timestamps.wall_s / HOUR_S
    return WallClockTimes(hours if timestamps.dated else hours % 24, timestamps.dated)
