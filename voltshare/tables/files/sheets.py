"""Find the header and the rows of cells in a text file, a workbook or a Parquet file."""

import csv
import io
import re
from collections.abc import Iterable, Iterator
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

from voltshare.errors import InputError, listing
from voltshare.tables.columns.numbers import cell_text
from voltshare.tables.files.excel import workbook_rows
from voltshare.tables.files.header_row import HEADER_WITHIN_ROWS, Head, HeaderSearch
from voltshare.tables.files.input_file import MAX_CELLS, ZIP, InputFile, check_count
from voltshare.tables.files.parquet import ParquetTable, is_parquet

_OLD_EXCEL = b"\xd0\xcf\x11\xe0"  # the first bytes of an .xls file
Rows = Iterator[tuple[int, list[str]]]

MAX_LINE_LENGTH = 130_000  # Python's csv module refuses a longer field


@dataclass(frozen=True)
class Sheet:
    """A table in any file format: its header, its title, and an iterator over its numbered rows of text cells."""

    header: list[str]
    header_row: int  # the row after which the data start; 0 where the scenario names the columns
    rows: Rows
    delimiter: str  # empty unless it is a text file
    title: Head  # the rows above the header


def open_sheet(file: InputFile, search: HeaderSearch, max_rows: int, notes: list[str]) -> Sheet:
    """Detect a file's format, find its header, and return the table with its rows ready to be iterated."""
    if is_parquet(file):
        return _parquet_sheet(file, search, max_rows)
    if file.content.startswith(_OLD_EXCEL):
        raise InputError(f"{file.name} is an old Excel file, which is not read. Save it as .xlsx or CSV.")
    if file.content.startswith(ZIP):
        return _workbook_sheet(file, search, max_rows)
    return _text_sheet(file, search, max_rows, notes)


def _workbook_sheet(file: InputFile, search: HeaderSearch, max_rows: int) -> Sheet:
    sheets = workbook_rows(file, max_rows)
    best = search.best_candidates({name: list(islice(rows(), HEADER_WITHIN_ROWS)) for name, rows in sheets.items()})
    names = [candidate.option for candidate in best]
    if len(names) > 1:
        raise InputError(
            f"{file.name}: sheets {listing(names)} all hold such a table. Name one, "
            f"as in '{file.base_name}#{names[0]}'."
        )
    header = search.build_header(best[0])
    rows = islice(enumerate(sheets[names[0]](), 1), header.last_row, None)
    return Sheet(header.names, header.last_row, rows, "", header.title)


def _text_sheet(file: InputFile, search: HeaderSearch, max_rows: int, notes: list[str]) -> Sheet:
    text = file.text(notes)
    if text.count("\n") > 2 * max_rows + HEADER_WITHIN_ROWS:
        check_count(file.name, text.count("\n"), max_rows, "rows")
    # Of delimiters that do equally well, take the one that gives the most cells. A space is the last resort.
    best = max(
        search.best_candidates(_heads_by_delimiter(text)),
        key=lambda option: 0 if option.option == " " else option.width,
    )
    header, delimiter = search.build_header(best), best.option
    rows = _text_rows(file, text, delimiter, header.last_row, len(header.names))
    return Sheet(header.names, header.last_row, rows, delimiter, header.title)


def _heads_by_delimiter(text: str) -> dict[str, Head]:
    """Split the first rows by each delimiter, line by line, so that a stray quote in a title cannot hide the header."""
    lines = [line[:MAX_LINE_LENGTH] for line in text[:2_000_000].split("\n")[:HEADER_WITHIN_ROWS]]
    heads: dict[str, Head] = {
        delimiter: [next(_csv_reader([line], delimiter), []) for line in lines] for delimiter in ",;\t|"
    }
    last_lines = [line for line in lines if line.strip()][-3:]
    if not re.search(r"[,;\t|]", "".join(last_lines)):
        heads[" "] = [next(_csv_reader([line.lstrip("%# ")], " "), []) for line in lines]
    return heads


def _csv_reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _text_rows(file: InputFile, text: str, delimiter: str, header_row: int, width: int) -> Rows:
    row, line = header_row, 0
    reader = _csv_reader(islice(io.StringIO(text), header_row, None), delimiter)
    try:
        for cells in reader:
            row += 1
            # A cell may hold line breaks, but not lines that look like rows.
            if reader.line_num > line + 1:
                inner_lines = chain(*(cell.split("\n")[1:] for cell in cells))
                if any(later.strip() and later.count(delimiter) >= max(width - 2, width > 1) for later in inner_lines):
                    raise csv.Error
            line = reader.line_num
            yield row, cells
    except csv.Error:
        raise InputError(
            f"{file.name}, row {header_row + line + 1}: a quotation mark opens a cell that takes in the rows "
            "below it. Close it or remove it."
        ) from None


def _parquet_sheet(file: InputFile, search: HeaderSearch, max_rows: int) -> Sheet:
    parquet = ParquetTable(file)
    names, settings = parquet.names, search.settings
    check_count(file.name, parquet.row_count, max_rows, "rows")
    if not search.is_time_series:  # the time series reader counts only the columns that it keeps in memory
        check_count(file.name, parquet.row_count * len(names), MAX_CELLS, "cells")

    def rows() -> Iterator[list[str]]:
        for batch in parquet.batches(max(100_000 // max(len(names), 1), 1)):
            for values in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                yield [cell_text(value) for value in values]

    if settings.ordered_names and len(settings.ordered_names) != len(names):
        raise InputError(
            f"{file.name} has {len(names)} columns, but columns.{settings.table} names a different number. "
            "Name each column once."
        )
    return Sheet(list(settings.ordered_names) or names, 1, enumerate(rows(), 2), "", [])
