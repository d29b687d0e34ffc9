"""Choose among tables that stand side by side, each with times of its own, such as days beside quarter hours."""

import re
from collections.abc import Sequence
from itertools import product
from typing import NamedTuple

import pandas as pd

from voltshare.errors import InputError, listing
from voltshare.notes import Assumption
from voltshare.tables.advice import toml_line
from voltshare.tables.columns.numbers import is_number
from voltshare.tables.columns.timestamps import timestamp_parts
from voltshare.tables.columns.units import text_meanings
from voltshare.tables.files.data_rows import trim
from voltshare.tables.table_settings import IGNORE, ColumnSettings
from voltshare.tables.vocabulary import mentions

_DIRECTIONS = frozenset(("solar", "export", "net"))  # the meanings that set a quantity apart from consumption
_CLOCK = re.compile(r"\d\d?:\d\d")


class _Table(NamedTuple):
    positions: range
    time_heading: str
    times: list[str]  # the cells of its time columns, joined by row
    values: list[int]  # the positions of the columns of numbers that the scenario does not ignore

    @property
    def time_count(self) -> int:
        """The number of different times."""
        return len({*self.times} - {""})

    @property
    def clock_count(self) -> int:
        """The number of different times of day, which is at most 1 in a table of days or months."""
        return len({clock[0] for time in self.times if (clock := _CLOCK.search(time))})

    @property
    def kind_of_time(self) -> tuple[frozenset[str], bool]:
        """What the heading says of the times: that they are ends, are in a zone, or are those of an upload."""
        return text_meanings(self.time_heading) & {"end", "up_to", "zone"}, mentions(self.time_heading, "other_clock")

    @property
    def starts(self) -> list[pd.Series]:
        """The first time stamp in each row, under each order of day and month."""
        texts = pd.Series(self.times).str.replace(r"(?i)(\d:\d\d(:\d\d)?( ?[ap]m)?).*", r"\1", regex=True)
        return [pd.to_datetime(texts, "coerce", dayfirst, utc=True, format="mixed") for dayfirst in (True, False)]


def columns_of_other_tables(
    file: str, header: Sequence[str], rows: Sequence[list[str]], settings: ColumnSettings, notes: list[str]
) -> set[int]:
    """Return the positions of the columns to leave out, as they belong to a table beside the one that is read.

    A table of days is left out if a finer one has the same quantity. Any other choice is the user's.
    """
    tables = _split(header, rows, settings)
    wanted = [table for table in tables if table.values]
    # Columns whose times repeat, such as a date or the time of an update, are no table of their own.
    if not wanted or any(2 * table.time_count <= len(table.times) - table.times.count("") for table in tables):
        return set()

    def quantities(table: _Table) -> set[object]:
        headings = (settings.effective_heading(header[at], at) for at in table.values)
        return {text if "price" in text_meanings(text) else text_meanings(text) & _DIRECTIONS for text in headings}

    def repeats_finest(table: _Table) -> bool:
        is_coarser = table.clock_count <= 1 and 2 * table.time_count < finest.time_count
        return is_coarser and quantities(table) <= quantities(finest)

    finest = max(wanted, key=lambda table: table.time_count)
    beside = [table for table in tables if _have_other_times(finest, table)]
    others = [table for table in beside if table.values]
    if not all(map(repeats_finest, others)):
        raise InputError(
            f"{file}: {listing(map(_span_text, wanted))} are tables side by side, with different times. Save each as "
            "a file of its own, or ignore the values of all but one. If they are one table, write instead "
            f"{toml_line(others[-1].time_heading, IGNORE)}."
            + settings.ask_among([(f"column {at + 1}", IGNORE) for table in wanted for at in table.values])
        )
    for table in others:
        names = listing(repr(header[at]) for at in table.values)
        notes.append(
            Assumption(f"{file}: {_span_text(table)}, with {names}, are a table of days or months, which is left out.")
        )
    return {at for table in beside for at in table.positions}


def _span_text(table: _Table) -> str:
    return f"columns {table.positions.start + 1} to {table.positions.stop}"


def _split(header: Sequence[str], rows: Sequence[list[str]], settings: ColumnSettings) -> list[_Table]:
    """Split the columns into tables. Each has a column with dates, and then columns of numbers."""
    kinds = "".join(_kind([trim(row[position]) for row in rows[:20]]) for position in range(len(header)))
    is_used = [settings.stated_meaning(heading, at) != IGNORE for at, heading in enumerate(header)]
    tables = []
    for match in re.finditer(r"[^d]*d[^n]*n(?:[-c]*n)*", kinds) if kinds.count("d") > 1 else ():
        positions = range(*match.span())
        time_positions = [at for at in positions if kinds[at] in "dc"]
        times = [" ".join(trim(row[at]) for at in time_positions).strip() for row in rows]
        values = [at for at in positions if kinds[at] == "n" and is_used[at]]
        if not values or any(is_used[at] for at in time_positions):
            tables.append(_Table(positions, header[time_positions[0]], times, values))
    return tables


def _kind(cells: list[str]) -> str:
    """Return a letter for what a column holds: `n` for numbers, `d` for dates, `c` for clock times, or else `-`."""
    if any(map(is_number, cells)):
        return "n"
    parts = next(filter(None, map(timestamp_parts, cells)), None)
    return "-" if parts is None else "d" if parts[0] else "c"


def _have_other_times(first: _Table, second: _Table) -> bool:
    """Return whether two tables' rows are of different times. The same times in another zone or form do not count."""
    if first.time_heading == second.time_heading or first.times == second.times:
        return first.times != second.times
    if first.kind_of_time == second.kind_of_time:
        # A time within its row's interval, such as that of a peak, belongs to that row.
        pairs = product(first.starts, second.starts)
        return not any(((one - other).abs() < one.diff().abs().median()).all() for one, other in pairs)
    counts = first.time_count, second.time_count
    fewest, most = sorted((first.clock_count, second.clock_count))
    return abs(counts[0] - counts[1]) > max(counts) / 10 or most >= 2 * max(fewest, 1)
