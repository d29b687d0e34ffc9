"""Find a table's header row among its first rows.

The header is above the longest run of time stamps. In a table without any, it is the row that names the most columns.
"""

import re
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from itertools import groupby, takewhile
from typing import NamedTuple

from voltshare.errors import InputError, listing
from voltshare.tables import advice
from voltshare.tables.columns.headings import ColumnSpec
from voltshare.tables.columns.timestamps import is_timestamp, looks_like_time
from voltshare.tables.columns.units import QUANTITIES, find_unit
from voltshare.tables.files.merged_cells import join_group_headings
from voltshare.tables.table_settings import IGNORE, ColumnSettings
from voltshare.tables.vocabulary import compact_key, mentions, split_words

HEADER_WITHIN_ROWS = 100
_NUMBER_OR_TIME = re.compile(r"\s*[+-]?[\d.,][\d.,:/ TZeE+-]*")
_TIMESTAMPS_WITHIN_COLUMNS = 30
Head = list[list[str]]  # the cells of a table's first rows


class Header(NamedTuple):
    """A table's headings, the row where they end, and the title above them."""

    names: list[str]
    last_row: int  # the row after which the data start; 0 where the scenario names the columns
    title: Head  # the rows above the header


class HeaderCandidate(NamedTuple):
    """The most likely header row under one option for reading the file: with one delimiter, or on one sheet."""

    option: str
    head: Head
    row: int  # counted from 0
    score: int
    second_row: int | None  # a row of units, or of other words that belong to the headings

    @property
    def width(self) -> int:
        """The number of cells in the header row."""
        return len(self.head[self.row])


@dataclass(frozen=True)
class HeaderSearch:
    """A search for a table's header row, which scores each row by the expected columns that it names."""

    file: str
    columns: Sequence[ColumnSpec]
    settings: ColumnSettings
    is_known_heading: Callable[[str], bool] = lambda heading: False  # accepts further headings, such as meter ids
    is_time_series: bool = False
    is_id: Callable[[str], bool] = lambda cell: False  # whether a cell names a prosumer

    def best_candidates(self, heads: Mapping[str, Head]) -> list[HeaderCandidate]:
        """Return the best candidates among the first rows by delimiter or sheet, or raise an error if none scores."""
        candidates = []
        if self.is_time_series and not self.settings.ordered_names:
            candidates = [
                candidate for candidate in map(self._row_above_timestamps, heads, heads.values()) if candidate
            ]
        candidates = candidates or [self._best_row(option, head) for option, head in heads.items() if head]
        best_score = max((candidate.score for candidate in candidates), default=0)
        if not best_score:
            raise self._no_header_error(list(heads.values()))
        return [candidate for candidate in candidates if candidate.score == best_score]

    def build_header(self, chosen: HeaderCandidate) -> Header:
        """Return a candidate's header, with any row of units or of ids joined to the names."""
        title = chosen.head[: chosen.row]
        if self.settings.ordered_names:  # the row that was found is the first of the data
            return Header(list(self.settings.ordered_names), chosen.row, title)
        names, last = chosen.head[chosen.row], chosen.second_row or chosen.row
        if chosen.second_row:
            names = _with_units(names, chosen.head[last])
        if title and (joined := join_group_headings(title[-1], names, self.is_id)):
            names, title = joined, title[:-1]
        return Header(names, last + 1, title + chosen.head[chosen.row + 1 : last])

    def _best_row(self, option: str, head: Head) -> HeaderCandidate:
        scores = [self._score(cells) for cells in head]
        # Below a row that names two columns, a row with numbers is data, whatever ids and words it holds.
        first_certain = next((row for row, score in enumerate(scores) if score > 1), len(head))
        scores = [0 if row > first_certain and _is_data(head[row]) else score for row, score in enumerate(scores)]
        row = scores.index(max(scores))
        has_units = any(_is_unit_row(below) or self._gives_a_unit(head[row], below) for below in head[row + 1 :][:1])
        return HeaderCandidate(option, head, row, max(scores), row + 1 if has_units else None)

    def _gives_a_unit(self, names: list[str], cells: list[str]) -> bool:
        """Return whether a row without numbers has a column's unit under that column's heading."""
        return not _is_data(cells) and any(
            find_unit(column.quantity, compact_key(cell)) and column.is_named_in(self.settings.effective_heading(name))
            for name, cell in zip(names, cells, strict=False)
            for column in self.columns
        )

    def _row_above_timestamps(self, option: str, head: Head) -> HeaderCandidate | None:
        if (start := _start_of_timestamps(head)) is None:
            return None
        above = [row for row in range(start.row) if _could_be_header(head[row], start.column)]
        if not above or len(head[above[-1]]) < min(_count_filled(head[start.row]), 2):
            return None
        row, second = above[-1], None
        if row - 1 in above and self._is_two_row_header(head[row - 1], head[row], start.column):
            row, second = _row_of_names(head, row - 1), row
        return HeaderCandidate(option, head, row, 1 + self._score(head[row]), second)

    def _is_two_row_header(self, upper: list[str], lower: list[str], time_column: int) -> bool:
        time_is_blank = not "".join(lower[time_column : time_column + 1]).strip()
        names_nothing = not self._score(lower) or all(_is_unit(cell) for cell in lower if cell.strip())
        upper_count, lower_count = (_count_filled(row[:time_column] + row[time_column + 1 :]) for row in (upper, lower))
        is_as_wide = upper_count >= lower_count and _count_filled(upper) >= 2
        return is_as_wide and (_is_unit_row(lower) or (time_is_blank and names_nothing))

    def _score(self, cells: list[str]) -> int:
        if width := len(self.settings.ordered_names):
            is_as_wide = width <= len(cells) and not "".join(cells[width:]).strip()
            return 1 if is_as_wide and _is_data(cells) else 0
        headings = [self.settings.effective_heading(cell) for cell in cells]
        leading = [heading for heading in headings[:200] if heading]
        named = sum(any(map(column.is_named_in, leading)) for column in self.columns)
        return named + sum(map(self.is_known_heading, headings)) + headings.count(IGNORE)

    def _no_header_error(self, heads: list[Head]) -> InputError:
        settings, widest = self.settings, max((cells for head in heads for cells in head[:3]), key=len, default=[])
        if settings.ordered_names:
            return InputError(
                f"{self.file} has {len(widest)} columns, but columns.{settings.table} names "
                f'{len(settings.ordered_names)}. Name every one, with "{IGNORE}" for those that do not matter.'
            )
        needed = [column for column in self.columns if column.required] or self.columns[:1]
        if any(widest) and not _is_data(widest):
            options = [(heading, name) for heading in widest[:8] for name in needed[0].possible_meanings(heading)]
            return InputError(
                f"{self.file}: none of its headings is known: {listing(map(repr, widest))}. The known columns are "
                f"{listing(column.name for column in self.columns)}.{settings.ask_among(options)}"
            )
        names = [f"NAME OF {cell.strip()!r}" for cell in widest[:50]]
        return InputError(
            f"{self.file} has no header row. Name its columns in order, with their units. The known columns are "
            f'{listing(column.name for column in self.columns)}. Use "{IGNORE}" to leave a column out.'
            + advice.placeholder_block("columns", advice.toml_line(settings.table, names))
        )


class _Cell(NamedTuple):
    row: int
    column: int


def _start_of_timestamps(head: Head) -> _Cell | None:
    """Find where the longest run of time stamps in a column starts. The last wins a tie, as titles hold dates too."""
    columns = {row: _first_timestamp_column(cells) for row, cells in enumerate(head) if _count_filled(cells)}
    runs = [list(rows) for column, rows in groupby(columns, columns.get) if column >= 0]  # type: ignore[operator]
    if not runs:
        return None
    longest = max(reversed(runs), key=len)
    later = [row for row in columns if row > longest[-1] and _is_data(head[row])]
    is_in_title = len(later) > len(longest) and all(columns[row] < 0 for row in later)
    # An invalid row, or a second header, may separate the first data rows from that run.
    column, pattern = columns[longest[0]], _numeric_mask(head[longest[0]])
    first = next(row for row in columns if columns[row] == column and _numeric_mask(head[row]) == pattern)
    return None if is_in_title else _Cell(first, column)


def _row_of_names(head: Head, lowest: int) -> int:
    """Return the row of names. Below it, a data logger may give each column's type: a few words, often repeated."""
    as_wide = takewhile(lambda row: _count_filled(head[row]) >= _count_filled(head[lowest]), range(lowest, -1, -1))
    return next((row for row in as_wide if 3 * len(set(head[row]) - {""}) > _count_filled(head[row])), lowest)


def _numeric_mask(cells: list[str]) -> list[bool]:
    return [_NUMBER_OR_TIME.fullmatch(cell) is not None for cell in cells]


def _first_timestamp_column(cells: list[str]) -> int:
    texts = (cell.strip().strip('="') for cell in cells[:_TIMESTAMPS_WITHIN_COLUMNS])
    return next((column for column, text in enumerate(texts) if len(text) > 3 and is_timestamp(text)), -1)


def _could_be_header(cells: list[str], time_column: int) -> bool:
    """Return whether a row could be the header. A totals row cannot, nor can a data row with an invalid time stamp."""
    time, has_data = "".join(cells[time_column : time_column + 1]).strip(), _is_data(cells)
    is_row_of_data = has_data and (not time or looks_like_time(time) or mentions(f"{cells[0]} {time}", "total"))
    return _count_filled(cells) > 0 and not is_row_of_data


def _count_filled(cells: list[str]) -> int:
    return sum(bool(cell.strip()) for cell in cells)


def _is_data(cells: list[str]) -> bool:
    return any(_NUMBER_OR_TIME.fullmatch(cell) for cell in cells)


def _is_unit_row(cells: list[str]) -> bool:
    """Return whether a row holds the units of the names above it. Single letters other than W are too ambiguous."""
    spellings = [compact_key(cell) for cell in cells if compact_key(cell)]
    if spellings and all(cell.strip()[0] in "([" for cell in cells if cell.strip()):
        return True
    units = list(filter(_is_unit, spellings))
    return (
        len(units) > len(spellings) / 2
        and any(len(text) > 1 or text == "w" for text in spellings)
        and not _is_data(cells)
    )


def _is_unit(cell: str) -> bool:
    return any(find_unit(quantity, compact_key(cell)) for quantity in QUANTITIES)


def _with_units(names: list[str], units: list[str]) -> list[str]:
    """Add each unit to its name in brackets, unless the name already ends in it, as `energy_kwh` does."""
    return [
        name
        if not compact_key(unit) or split_words(name)[1:][-1:] == split_words(unit)
        else f"{name} ({_unbracket(unit)})"
        for name, unit in zip(names, units + [""] * len(names), strict=False)
    ]


def _unbracket(unit: str) -> str:
    return re.sub(r"^[(\[](.*)[)\]]$", r"\1", unit.strip())
