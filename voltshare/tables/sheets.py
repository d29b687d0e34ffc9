"""Find the header and the rows of cells in a CSV file or a workbook."""

import csv
import io
import re
import zipfile
from collections.abc import Collection, Iterable, Iterator
from dataclasses import dataclass
from itertools import islice
from typing import Any

from voltshare.errors import InputError, listing, suggest
from voltshare.tables.files import File, check_count, check_size

_HEADER_WITHIN_ROWS = 50


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    header_row: int
    rows: Iterator[tuple[int, list[str]]]
    delimiter: str  # empty for a workbook


class Numeral(str):
    """A cell that a workbook stores as a number, so its decimal mark is beyond doubt."""


def column_key(heading: str) -> str:
    """`Load (kW)` and `load_kw` name the same column."""
    return re.sub(r"[\W_]+", "_", heading.lower()).strip("_")


def open_sheet(file: File, known: Collection[str], max_rows: int, notes: list[str]) -> Sheet:
    if file.content.startswith(b"PK\x03\x04"):
        return _workbook_sheet(file, known, max_rows)
    text = file.text(notes)
    if text.count("\n") > 2 * max_rows + _HEADER_WITHIN_ROWS:
        check_count(file.name, text.count("\n"), max_rows, "rows")
    head = text[:200_000].split("\n")[:_HEADER_WITHIN_ROWS]
    # Line by line, so that a stray quote in a title cannot swallow the header.
    found = {
        mark: _find_header((next(_reader([line[:100_000]], mark), []) for line in head), known) for mark in ",;\t|"
    }
    delimiter = max(found, key=lambda mark: found[mark][0])
    score, row, header = found[delimiter]
    if not score:
        raise _no_header(file, known)
    return Sheet(header, row, _csv_rows(file, text, delimiter, row), delimiter)


def sheet_names(file: File) -> list[str]:
    return list(_open_workbook(file).sheetnames)


def _reader(lines: Iterable[str], delimiter: str) -> Iterator[list[str]]:
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _csv_rows(file: File, text: str, delimiter: str, header_row: int) -> Iterator[tuple[int, list[str]]]:
    row = header_row
    try:
        for cells in _reader(islice(io.StringIO(text), header_row, None), delimiter):
            row += 1
            yield row, cells
    except csv.Error:
        raise InputError(f"{file.name}, row {row + 1}: a cell never ends. Close its quotation marks.") from None


def _find_header(rows: Iterable[list[str]], known: Collection[str]) -> tuple[int, int, list[str]]:
    best: tuple[int, int, list[str]] = (0, 0, [])
    for row, cells in enumerate(rows, 1):
        keys = [column_key(cell) for cell in cells]
        if (score := len(set(keys) & set(known))) > best[0]:
            best = (score, row, keys)
    return best


def _no_header(file: File, known: Collection[str]) -> InputError:
    return InputError(f"{file.name} has no header row. Start the table with its columns: {listing(known)}.")


def _open_workbook(file: File) -> Any:
    from openpyxl import load_workbook

    try:
        size = sum(part.file_size for part in zipfile.ZipFile(io.BytesIO(file.content)).infolist())
        check_size(f"{file.name}, unpacked,", size)
        return load_workbook(io.BytesIO(file.content), read_only=True, data_only=True)
    except InputError:
        raise
    except Exception:  # openpyxl raises whatever its zip and XML layers do
        raise InputError(f"{file.name} is not a readable workbook. Save it again as .xlsx or CSV.") from None


def _workbook_sheet(file: File, known: Collection[str], max_rows: int) -> Sheet:
    book = _open_workbook(file)
    names = [sheet.title for sheet in book.worksheets]
    if file.sheet is not None:
        if file.sheet not in names:
            raise InputError(f"{file.name} has no sheet {file.sheet!r}. {suggest(file.sheet, names)}")
        names = [file.sheet]

    def rows(name: str) -> Iterator[list[str]]:
        book[name].reset_dimensions()  # some writers state a wrong extent
        try:
            for count, values in enumerate(book[name].iter_rows(values_only=True)):
                check_count(file.name, count // 2, max(max_rows, 2**20), "rows")
                yield [_cell_text(value) for value in values]
        except (SyntaxError, zipfile.BadZipFile):
            raise InputError(f"{file.name}: sheet {name!r} is damaged. Save it again as .xlsx or CSV.") from None

    found = {name: _find_header(islice(rows(name), _HEADER_WITHIN_ROWS), known) for name in names}
    best = max((score for score, _, _ in found.values()), default=0)
    if not best:
        raise _no_header(file, known)
    matches = [name for name in names if found[name][0] == best]
    if len(matches) > 1:
        raise InputError(
            f"{file.name}: sheets {listing(matches)} all hold such a table. Name one, as in 'book.xlsx#{matches[0]}'."
        )
    _, row, header = found[matches[0]]
    return Sheet(header, row, islice(enumerate(rows(matches[0]), 1), row, None), "")


def _cell_text(value: object) -> str:
    if isinstance(value, int | float) and not isinstance(value, bool):
        return Numeral(repr(value).removesuffix(".0"))
    return "" if value is None else str(value)
