"""Find the header and the rows of cells in a text file, a workbook or a Parquet file."""

import csv
import io
import re
from collections.abc import Callable, Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import chain, islice
from typing import Any

import pyarrow as pa
import pyarrow.parquet as pq

from voltshare.errors import InputError, listing
from voltshare.tables.files import File, check_count
from voltshare.tables.headings import IGNORE, Column, Layout, compact
from voltshare.tables.numerals import cell_text
from voltshare.tables.units import QUANTITIES, find_unit
from voltshare.tables.workbooks import workbook_rows

_HEADER_WITHIN_ROWS = 50
_DATUM = re.compile(r"\s*[+-]?[\d.,][\d.,:/ TZeE+-]*")
Rows = Iterator[tuple[int, list[str]]]


@dataclass(frozen=True)
class Sheet:
    header: list[str]
    header_row: int  # the row after which the data start; 0 where the scenario names the columns
    rows: Rows
    delimiter: str  # empty unless it is a text file
    title: str = ""  # whatever stands above the header


def is_parquet(file: File) -> bool:
    return file.content.startswith(b"PAR1")


def open_parquet(file: File) -> Any:
    try:
        return pq.ParquetFile(pa.BufferReader(file.content))
    except (pa.ArrowException, OSError):
        raise InputError(f"{file.name} is not a readable Parquet file. Write it again.") from None


def open_sheet(
    file: File,
    columns: Sequence[Column],
    layout: Layout,
    max_rows: int,
    notes: list[str],
    also_known: Callable[[str], bool] = lambda heading: False,
) -> Sheet:
    """The header is the row, under any delimiter or on any sheet, that names the most columns."""

    def score(cells: list[str]) -> int:
        if layout.in_order:
            return int(
                len(layout.in_order) <= len(cells)
                and not "".join(cells[len(layout.in_order) :]).strip()
                and _is_data(cells)
            )
        headings = [layout.heading(cell) for cell in cells]
        known = sum(any(column.is_named_in(heading) for heading in headings[:200] if heading) for column in columns)
        return known + sum(map(also_known, headings)) + headings.count(IGNORE)

    if is_parquet(file):
        return _parquet_sheet(file, layout)
    if file.content.startswith(b"\xd0\xcf\x11\xe0"):
        raise InputError(f"{file.name} is an old Excel file, which is not read. Save it as .xlsx or CSV.")
    heads: dict[str, list[list[str]]] = {}
    if is_workbook := file.content.startswith(b"PK\x03\x04"):
        sheets = workbook_rows(file, max_rows)
        heads = {name: list(islice(rows(), _HEADER_WITHIN_ROWS)) for name, rows in sheets.items()}
    else:
        text = file.text(notes)
        if text.count("\n") > 2 * max_rows + _HEADER_WITHIN_ROWS:
            check_count(file.name, text.count("\n"), max_rows, "rows")
        # Line by line, so that a stray quote in a title cannot swallow the header.
        lines = [line[:130_000] for line in text[:2_000_000].split("\n")[:_HEADER_WITHIN_ROWS]]
        spaced = not re.search(r"[,;\t|]", "".join([line for line in lines if line.strip()][-3:]))
        for mark in ",;\t|" + " " * spaced:
            heads[mark] = [next(_reader([line.lstrip("%# ") if mark == " " else line], mark), []) for line in lines]
    best = {
        name: max(((score(cells), -row) for row, cells in enumerate(head)), default=(0, 0))
        for name, head in heads.items()
    }
    if not any(points for points, _ in best.values()):
        raise _no_header(file, columns, layout, heads.values())
    name = max(
        best,
        key=lambda name: (best[name][0], 0 if name == " " or not heads[name] else len(heads[name][-best[name][1]])),
    )
    if is_workbook and len(alike := [other for other in best if best[other][0] == best[name][0]]) > 1:
        raise InputError(
            f"{file.name}: sheets {listing(alike)} all hold such a table. Name one, as in 'book.xlsx#{alike[0]}'."
        )
    head, row = heads[name], -best[name][1]
    title = " ".join(chain(*head[:row]))
    header, row = (list(layout.in_order), row) if layout.in_order else _with_unit_row(head, row + 1)
    if is_workbook:
        return Sheet(header, row, islice(enumerate(sheets[name](), 1), row, None), "", title)
    return Sheet(header, row, _text_rows(file, text, name, row, len(header)), name, title)


def _is_data(cells: list[str]) -> bool:
    return any(_DATUM.fullmatch(cell) for cell in cells)


def _with_unit_row(head: list[list[str]], row: int) -> tuple[list[str], int]:
    """Units may stand in a row of their own, under the names."""
    header, below = head[row - 1], [*chain(*head[row : row + 1])]
    units = [compact(cell) for cell in below if compact(cell)]
    known = sum(any(find_unit(quantity, unit) for quantity in QUANTITIES) for unit in units)
    if _is_data(below) or known <= len(units) / 2 or all(len(unit) < 2 for unit in units):
        return header, row
    below += [""] * len(header)
    return [
        f"{name} ({unit.strip(' ()[]')})" if compact(unit) else name for name, unit in zip(header, below, strict=False)
    ], row + 1


def _reader(lines: Iterable[str], delimiter: str) -> Any:
    if delimiter == " ":
        lines = (line.strip() + "\n" for line in lines)
    return csv.reader(lines, delimiter=delimiter, skipinitialspace=True)


def _text_rows(file: File, text: str, delimiter: str, header_row: int, width: int) -> Rows:
    row, line = header_row, 0
    reader = _reader(islice(io.StringIO(text), header_row, None), delimiter)
    try:
        for cells in reader:
            row += 1
            # A cell may hold line breaks, but not lines that look like rows.
            if reader.line_num > line + 1:
                inner = chain(*(cell.split("\n")[1:] for cell in cells))
                if any(later.strip() and later.count(delimiter) >= max(width - 2, width > 1) for later in inner):
                    raise csv.Error
            line = reader.line_num
            yield row, cells
    except csv.Error:
        raise InputError(
            f"{file.name}, row {header_row + line + 1}: a quotation mark opens a cell that swallows the rows below it. "
            "Close it or remove it."
        ) from None


def _parquet_sheet(file: File, layout: Layout) -> Sheet:
    source = open_parquet(file)

    def rows() -> Iterator[list[str]]:
        for batch in source.iter_batches(max(100_000 // len(source.schema_arrow), 1)):
            for values in zip(*(column.to_pylist() for column in batch.columns), strict=True):
                yield [cell_text(value) for value in values]

    names = ["" if name.startswith("__index_level") else name for name in source.schema_arrow.names]
    if layout.in_order and len(layout.in_order) != len(names):
        raise InputError(
            f"{file.name} has {len(names)} columns, but columns.{layout.table} names another number. Fix it."
        )
    return Sheet(list(layout.in_order) or names, 1, enumerate(rows(), 2), "")


def _no_header(file: File, columns: Sequence[Column], layout: Layout, heads: Iterable[list[list[str]]]) -> InputError:
    first = max((cells for head in heads for cells in head[:3]), key=len, default=[])
    if layout.in_order:
        return InputError(
            f"{file.name} has {len(first)} columns, but columns.{layout.table} names {len(layout.in_order)}. "
            f'Name every one, with "{IGNORE}" for those that do not matter.'
        )
    if any(first) and not _is_data(first):
        return InputError(
            f"{file.name}: none of its headings is known: {listing(map(repr, first))}. It may have "
            f"{listing(column.name for column in columns)}. Say which is which: "
            f"{layout.advice(first[0], columns[0].name)}, and so on."
        )
    return InputError(f"{file.name} has no header row. {layout.advice_in_order(columns)}")
