"""Find a time series table's data rows among titles, totals and legends, and read them in blocks (stage 1).

Large files would not fit in memory as Python strings. Arrow splits those into columns, and only their unusual rows are
examined in Python.
"""

import csv
from collections import Counter
from collections.abc import Iterator, Sequence
from enum import Enum, auto
from itertools import chain, islice
from typing import Any, NamedTuple

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
import pyarrow.csv as arrow_csv

from voltshare.arrays import Array
from voltshare.errors import InputError, raise_faults
from voltshare.tables.columns.numbers import DecimalMarks, NumericCell, is_number
from voltshare.tables.columns.time_zones import LAST_YEAR_OF_PYTZ
from voltshare.tables.columns.timestamps import is_timestamp, looks_like_time
from voltshare.tables.files.data_rows import (
    extra_cells_message,
    first_text,
    is_empty,
    is_surely_total,
    may_be_total,
    mentions_total,
    total_note,
    trim,
)
from voltshare.tables.files.header_row import HeaderSearch
from voltshare.tables.files.input_file import MAX_CELLS, InputFile, check_count
from voltshare.tables.files.merged_cells import ABOVE, looks_merged
from voltshare.tables.files.parquet import ParquetTable, is_parquet
from voltshare.tables.files.sheets import open_sheet
from voltshare.tables.files.side_by_side import columns_of_other_tables
from voltshare.tables.series.column_preview import MISSING, ColumnPreview
from voltshare.tables.table_settings import BLANK, IGNORE
from voltshare.tables.vocabulary import compact_key

MAX_TIMES = 2_000_000
_MAX_PARQUET_READINGS = 75_000_000  # rows of a Parquet file, whose size does not limit them
_BLOCK_CELLS, _BLOCK_BYTES = 1_000_000, 2**22
_PARQUET_CELLS, _PARQUET_ROWS = 4_000_000, 300_000  # the maximum for one block
_SAMPLE_CELLS, _SAMPLE_ROWS, _SAMPLE_DISTINCT = 30_000, 3000, 300


class DataBlock(NamedTuple):
    """Consecutive data rows of a table, as one Arrow array for each column."""

    rows: Array  # their numbers in the file
    columns: list[Any]


class _RowKind(Enum):
    DATA = auto()
    TOTAL = auto()
    PROSE = auto()


class DataRowPattern(NamedTuple):
    """The positions of the time and the values in a data row, by which other rows are told apart."""

    time: int | None  # the position of the time column
    values: Sequence[int]
    has_timestamps: bool

    def classify(self, cells: list[str]) -> _RowKind:
        """Classify a row as data, a total, or prose such as a legend."""
        time = "" if self.time is None else trim(cells[self.time])
        has_values = any(is_number(trim(cells[position])) for position in self.values)
        if _is_total_of_numbered_rows(time, cells) or (has_values and mentions_total(time)):
            return _RowKind.TOTAL
        if _holds_a_time(time, has_values):
            return _RowKind.DATA if has_values or len(time.split()) < 8 else _RowKind.PROSE
        if may_be_total(first_text(cells)) or may_be_total(time) or (not time and any(map(is_surely_total, cells))):
            return _RowKind.TOTAL
        if self.has_timestamps:
            return _RowKind.DATA if has_values and not time.replace(" ", "").rstrip(":").isalpha() else _RowKind.PROSE
        return _RowKind.PROSE if not has_values and " " in first_text(cells) else _RowKind.DATA


def _is_total_of_numbered_rows(time: str, cells: list[str]) -> bool:
    """Return whether a totals row also sums the column of hour numbers, and so seems to have a time."""
    return time.isdigit() and is_surely_total(cells[0]) and not any(map(looks_like_time, cells))


def _holds_a_time(time: str, has_values: bool) -> bool:
    return (has_values and time[:1].isdigit()) or is_number(time) or looks_like_time(time[:40] if has_values else time)


class OpenTable:
    """A time series table whose header and first rows have been read. `legend` is filled as its blocks are read."""

    def __init__(self, file: InputFile, search: HeaderSearch) -> None:
        self.file, self.name, self.settings = file, file.name, search.settings
        self.notes: list[str] = []
        self.sheet = open_sheet(file.head(), search, 10**9, self.notes)
        self._parquet = ParquetTable(file) if is_parquet(file) else None
        self.width = len(self.sheet.header)
        self.legend: list[tuple[int, list[str]]] = []
        self.totals: dict[int, list[str]] = {}  # by row, their cells without the word for a total
        self.row_count = 0
        self._rows = ((row, self._pad(cells)) for row, cells in self.sheet.rows if not is_empty(cells, self.width))
        sample_size = min(max(_SAMPLE_CELLS // self.width, 5), _SAMPLE_ROWS)
        self._first_rows = list(islice(self._rows, sample_size))
        self.is_all_sampled = len(self._first_rows) < sample_size and not file.uncompressed_size
        if not self._first_rows:
            raise InputError(f"{self.name} has a header but no rows. Add at least one.")
        self.all_columns = self._preview_columns()
        first_rows = [cells for _, cells in self._first_rows]
        beside = columns_of_other_tables(self.name, self.sheet.header, first_rows, self.settings, self.notes)
        self.columns = [
            column for column in self.all_columns if column.stated_meaning != IGNORE and column.position not in beside
        ]
        self.filters = [column for column in self.columns if column.filter_value is not None]
        self.decimal_marks = DecimalMarks.from_cells(
            chain(*(column.sample for column in self.columns)), self.sheet.delimiter, self.settings
        )
        if self._parquet and self._parquet.has_regional_zone and any(map(_is_after_last_pytz_year, self.columns)):
            self.notes.append(
                f"{self.name}: if its time stamps were created with pytz, as pandas 2 does for a zone's name, they "
                f"lack summer time after {LAST_YEAR_OF_PYTZ} and are an hour off. Create them with zoneinfo instead."
            )

    @property
    def title_and_legend(self) -> list[list[str]]:
        """The cells of the rows above and below the data."""
        return [*self.sheet.title, *(cells for _, cells in self.legend)]

    def is_merged(self, column: ColumnPreview) -> bool:
        """Return whether a column's blank cells repeat the cell above, as the scenario says or else as they look."""
        if stated := self.settings.effective_cell(""):
            return stated == ABOVE
        rows = (cells for _, cells in self._first_rows if not is_surely_total(first_text(cells)))
        is_merged = looks_merged([trim(cells[column.position]) for cells in rows])
        if is_merged and column in self.filters:
            raise InputError(
                f"{self.name}: most cells under {column.name!r} are blank. Do they repeat the cell above, as merged "
                f"cells do, or are their rows to be left out?{self.settings.ask_cell_meaning('', ABOVE, IGNORE)}"
            )
        return is_merged

    def _pad(self, cells: list[str]) -> list[str]:
        return cells + [""] * (self.width - len(cells))

    def _preview_columns(self) -> list[ColumnPreview]:
        rows = [cells for _, cells in self._first_rows if not is_surely_total(first_text(cells))]
        rows = [cells for cells in rows if any(is_number(trim(cell)) for cell in cells)] or rows
        blank = MISSING | {cell.strip().lower() for cell, meaning in self.settings.cell_meanings if meaning == BLANK}
        heading_counts, columns = Counter(map(compact_key, self.sheet.header)), []
        for position, heading in enumerate(map(trim, self.sheet.header)):
            distinct = dict.fromkeys(trim(cells[position]) for cells in rows)
            sample = [cell for cell in distinct if cell.lower() not in blank][:_SAMPLE_DISTINCT]
            name = (
                heading
                if compact_key(heading) and heading_counts[compact_key(heading)] == 1
                else f"column {position + 1}"
            )
            stated = self.settings.stated_meaning(heading, position) or (
                heading if self.settings.ordered_names else None
            )
            columns.append(ColumnPreview(position, heading, name, stated, sample))
        return columns

    def blocks(self, pattern: DataRowPattern, has_keys: bool) -> Iterator[DataBlock]:
        """Yield the data rows in blocks, or fail at a size limit. A Parquet file's length is checked beforehand."""
        if self._parquet:
            self._check_length(self._parquet.row_count, pattern, _MAX_PARQUET_READINGS if has_keys else MAX_TIMES)
        is_large = self._parquet or self.file.uncompressed_size
        for block in self._split_by_arrow(pattern) if is_large else self._split_by_python(pattern):
            self.row_count += len(block.rows)
            self._check_length(self.row_count, pattern, MAX_CELLS if has_keys else MAX_TIMES)
            yield block
        if not self.row_count:
            raise InputError(f"{self.name} has a header but no rows. Add at least one.")

    def _check_length(self, rows: int, pattern: DataRowPattern, max_rows: int) -> None:
        check_count(self.name, rows, max_rows, "rows")
        check_count(self.name, rows * len(pattern.values), MAX_CELLS, "values")

    def _is_data(self, row: int, cells: list[str], pattern: DataRowPattern) -> bool:
        """Return whether a row is data. A totals row gets a note, and prose is added to the legend."""
        kind = pattern.classify(cells)
        if kind is _RowKind.TOTAL:
            self.notes.append(total_note(self.name, row, next(filter(mentions_total, cells), first_text(cells))))
            self.totals[row] = ["" if mentions_total(cell) else cell for cell in cells]
        elif kind is _RowKind.PROSE and not self._repeats_header_or_title(cells):
            self.legend.append((row, cells))
        return kind is _RowKind.DATA

    def _repeats_header_or_title(self, cells: list[str]) -> bool:
        """Return whether a row repeats the header or the title, as it does where downloads were concatenated."""
        return any(
            compact_key("".join(cells)) == compact_key("".join(top)) for top in (self.sheet.header, *self.sheet.title)
        )

    def _check_no_text_before(self, row: int) -> None:
        """Raise an error for prose between data rows, because it could announce other units or another meter."""
        if self.legend and self.legend[0][0] < row:
            text_row, cells = self.legend[0]
            raise InputError(
                f"{self.name}, row {text_row}: {first_text(cells)!r} is not a time like the others. Remove the row."
            )

    def _split_by_python(self, pattern: DataRowPattern) -> Iterator[DataBlock]:
        rows = (
            (row, cells) for row, cells in chain(self._first_rows, self._rows) if self._is_data(row, cells, pattern)
        )
        while block := list(islice(rows, max(_BLOCK_CELLS // self.width, 1))):
            self._check_no_text_before(block[-1][0])
            too_long = (
                (row, extra_cells_message(cells, self.sheet)) for row, cells in block if len(cells) > self.width
            )
            raise_faults([f"{self.name}, row {row}: {error}" for row, error in too_long if error])
            columns = zip(*(cells[: self.width] for _, cells in block), strict=True)
            if not self.sheet.delimiter and not self.decimal_marks.is_only(
                "."
            ):  # a workbook with stored and typed numbers
                columns = (tuple(map(_make_unambiguous, column)) for column in columns)  # type: ignore[assignment]
            yield DataBlock(np.array([row for row, _ in block]), [pa.array(column, pa.string()) for column in columns])

    def _split_by_arrow(self, pattern: DataRowPattern) -> Iterator[DataBlock]:
        first_row = self.sheet.header_row + 1
        for batch in self._batches(pattern):
            rows, first_row = np.arange(first_row, first_row + batch.num_rows), first_row + batch.num_rows
            keep = np.ones(len(rows), bool)
            for index in _rows_without_a_time(batch, pattern.time).tolist():
                cells = [column[index].cast(pa.string()).as_py() or "" for column in batch.columns]
                keep[index] = not is_empty(cells, self.width) and self._is_data(int(rows[index]), cells, pattern)
            if keep.any():
                self._check_no_text_before(rows[keep][-1])
                yield (
                    DataBlock(rows, batch.columns) if keep.all() else DataBlock(rows[keep], batch.filter(keep).columns)
                )

    def _batches(self, pattern: DataRowPattern) -> Iterator[Any]:
        if self._parquet:
            yield from self._parquet.batches(min(_PARQUET_CELLS // self.width + 1, _PARQUET_ROWS))
            return

        def handle_invalid_row(line: Any) -> str:
            cells = self._pad(next(csv.reader([line.text], delimiter=self.sheet.delimiter), []))
            is_data = not is_empty(cells, self.width) and self._is_data(line.number, cells, pattern)
            return "error" if is_data else "skip"

        names, encoding = [str(position) for position in range(len(self._first_rows[0][1]))], self.file.encoding()
        read_options = arrow_csv.ReadOptions(
            use_threads=False,
            block_size=_BLOCK_BYTES,
            skip_rows=self.sheet.header_row,
            column_names=names,
            encoding="cp1252" if any("1252" in note for note in self.notes) else encoding.removesuffix("-sig"),
        )
        parse_options = arrow_csv.ParseOptions(delimiter=self.sheet.delimiter, invalid_row_handler=handle_invalid_row)
        convert_options = arrow_csv.ConvertOptions(column_types=dict.fromkeys(names, pa.string()))
        try:
            yield from arrow_csv.open_csv(self.file.open(), read_options, parse_options, convert_options)
        except (pa.ArrowInvalid, UnicodeError) as error:
            raise InputError(f"{self.name} cannot be split into rows ({str(error)[:200]}). Correct that row.") from None


def _make_unambiguous(cell: str) -> str:
    """Add an exponent to a stored number, so that it stays unambiguous as text: 1.234e0 has no thousands separator."""
    return f"{cell}e0" if type(cell) is NumericCell and "." in cell and "e" not in cell else cell


def _is_after_last_pytz_year(column: ColumnPreview) -> bool:
    return len(column.sample) > 2 and is_timestamp(column.sample[-1]) and column.sample[-1][:4] > str(LAST_YEAR_OF_PYTZ)


def _is_text(arrow_type: Any) -> bool:
    return bool(pa.types.is_string(arrow_type) or pa.types.is_large_string(arrow_type))


def _rows_without_a_time(batch: Any, time: int | None) -> Array:
    """Quickly find the rows that may lack a time. The result may include too many rows, but never too few."""
    if time is None or not _is_text(batch.column(time).type):
        return np.zeros(0, int)
    cells = batch.column(time).fill_null("")
    rows = np.flatnonzero(pc.or_(pc.less(cells, "0"), pc.greater_equal(cells, ":")))
    return rows[~np.asarray(pc.match_substring_regex(cells.take(rows), r"\d:\d\d"), dtype=bool)]
