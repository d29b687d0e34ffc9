"""The one reader of input tables: typed columns, with every fault reported by file, row and field."""

import re
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass, field
from difflib import get_close_matches
from itertools import chain

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import SHOWN_FAULTS, InputError, refuse, suggest
from voltshare.tables.files import File, check_count
from voltshare.tables.numerals import decimal_marks, parse_number
from voltshare.tables.sheets import Sheet, column_key, open_sheet

FORMULA_STARTS = ("=", "+", "-", "@")
_LARGEST = 1e15


@dataclass(frozen=True)
class Column:
    name: str
    text: bool = False
    required: bool = True
    unique: bool = False
    at_least: float = -_LARGEST
    at_most: float = _LARGEST
    positive: bool = False


@dataclass
class Table:
    """Columns by name. An optional column's blank cells are NaN or empty text."""

    file: str
    rows: list[int]
    numbers: dict[str, Array] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    present: set[str] = field(default_factory=set)
    faults: list[tuple[int, str]] = field(default_factory=list)

    def place(self, index: int | np.integer) -> str:
        return f"{self.file}, row {self.rows[index]}"

    def fault(self, index: int | np.integer, column: str, message: str) -> None:
        self.faults.append((self.rows[index], f"{self.place(index)}, {column}: {message}"))

    def messages(self) -> list[str]:
        return [message for _, message in sorted(self.faults, key=lambda fault: fault[0])]

    def filled(self, column: str, default: float | Array) -> Array:
        return np.where(np.isnan(self.numbers[column]), default, self.numbers[column])

    def look_up(self, column: str, names: "Names") -> Array:
        """The position of each cell among the names. An unknown cell is a fault."""
        cells = self.texts[column]
        found = {cell: names.find(cell) for cell in set(cells)}
        positions = np.array([found[cell] for cell in cells], dtype=int)
        for count, index in enumerate(np.flatnonzero(positions < 0)):
            if cells[index]:
                self.fault(index, column, names.unknown(cells[index]) if count < SHOWN_FAULTS else "is unknown.")
        return positions


class Names:
    """Identifiers to refer to. `7.0`, as a spreadsheet may rewrite `7`, finds it unless both exist."""

    def __init__(self, names: Sequence[str], kind: str) -> None:
        self.names, self.kind = names, kind
        self._exact = {name: index for index, name in enumerate(names)}
        self._whole: dict[str, int] = {}
        for index, name in enumerate(names):
            self._whole[whole_number(name)] = -1 if whole_number(name) in self._whole else index

    def find(self, name: str) -> int:
        return self._exact[name] if name in self._exact else self._whole.get(whole_number(name), -1)

    def require(self, name: str, place: str) -> int:
        if (index := self.find(name)) < 0:
            raise InputError(f"{place}: {self.unknown(name)}")
        return index

    def unknown(self, name: str) -> str:
        padded = [known for known in self.names if known.lstrip("0") == whole_number(name).lstrip("0")]
        hint = f"Did a spreadsheet change the leading zeros of {padded[0]!r}?" if padded else suggest(name, self.names)
        return f"there is no {self.kind} {name!r}. {hint}"


def whole_number(name: str) -> str:
    return re.sub(r"^(\d+)[.,]0+$", r"\1", name)


def read_table(file: File, columns: Sequence[Column], max_rows: int) -> Table:
    """Read a table. Faults in its rows are collected in `faults`, so that the caller can add its own."""
    table = Table(file.name, [])
    keys = [column_key(column.name) for column in columns]
    sheet = open_sheet(file, keys, max_rows, table.notes)
    _check_header(file, sheet, columns, keys)
    records = _records(sheet, table, max_rows)
    if not records:
        refuse(table.messages() or [f"{file.name} has a header but no rows. Add at least one."])
    cells = {}
    for column, key in zip(columns, keys, strict=True):
        if key in sheet.header:
            table.present.add(column.name)
            position = sheet.header.index(key)
            cells[column.name] = [_trim(record[position]) for record in records]
        elif column.text:
            table.texts[column.name] = [""] * len(records)
        else:
            table.numbers[column.name] = np.full(len(records), np.nan)
    numeric = [cells[column.name] for column in columns if column.name in cells and not column.text]
    points_only = sheet.delimiter != ";" and not any("," in "".join(column) for column in numeric)
    marks = {"."} if points_only else decimal_marks(chain(*numeric), sheet.delimiter)
    for column in columns:
        if column.name in cells and column.text:
            _read_texts(table, column, cells[column.name])
        elif column.name in cells:
            _read_numbers(table, column, cells[column.name], marks)
    return table


def _trim(cell: str) -> str:
    trimmed = cell.strip() if cell.isascii() else cell.strip().strip("\u200b\ufeff").strip()
    return cell if len(trimmed) == len(cell) else trimmed  # keeps a Numeral's type


def _check_header(file: File, sheet: Sheet, columns: Sequence[Column], keys: list[str]) -> None:
    place, faults = f"{file.name}, row {sheet.header_row}", []
    extra = [heading for heading in sheet.header if heading not in keys]
    for column, key in zip(columns, keys, strict=True):
        if sheet.header.count(key) > 1:
            faults.append(f"{place}: column {column.name!r} appears twice. Remove one.")
        elif key not in sheet.header:
            # A misspelt optional column would otherwise be dropped in silence.
            near = get_close_matches(key, extra, n=1, cutoff=0.6 if column.required else 0.8)
            near = near or [heading for heading in extra if len(heading) > 4 and key.startswith(heading + "_")]
            if near:
                faults.append(f"{place}: column {near[0]!r} is unknown. Did you mean {column.name!r}? Rename it.")
            elif column.required:
                faults.append(f"{place}: column {column.name!r} is missing. Add it.")
    refuse(faults)


def _records(sheet: Sheet, table: Table, max_rows: int) -> list[list[str]]:
    width = max(index for index, heading in enumerate(sheet.header) if heading) + 1
    # With commas between cells, a cell past the header is how a decimal comma shows.
    strict = sheet.delimiter == ","
    records = []
    for row, cells in sheet.rows:
        if not "".join(cells).strip() or (cells[0].startswith("#") and width > 1 and not "".join(cells[1:]).strip()):
            continue
        if strict and len(cells) > len(sheet.header) and "".join(cells[len(sheet.header) :]).strip():
            message = f"has {len(cells)} cells under {width} headings. Use decimal points, and quote text with commas."
            table.faults.append((row, f"{table.file}, row {row}: {message}"))
            continue
        records.append(cells if len(cells) >= width else cells + [""] * (width - len(cells)))
        table.rows.append(row)
        check_count(table.file, len(records), max_rows, "rows")
    return records


def _read_texts(table: Table, column: Column, cells: list[str]) -> None:
    # Our own results guard formula-like ids with an apostrophe.
    texts = [cell[1:] if cell[:1] == "'" and cell[1:].startswith(FORMULA_STARTS) else cell for cell in cells]
    table.texts[column.name] = texts = [unicodedata.normalize("NFC", str(text)) for text in texts]
    first_seen: dict[str, int] = {}
    for index, text in enumerate(texts):
        if not text:
            if column.required:
                table.fault(index, column.name, "is blank. Fill it in.")
        elif column.unique and (first := first_seen.setdefault(text, index)) != index:
            table.fault(
                index, column.name, f"{text!r} is a duplicate of row {table.rows[first]}. Give each its own id."
            )


def _read_numbers(table: Table, column: Column, cells: list[str], marks: set[str]) -> None:
    values = _plain_numbers(cells) if marks == {"."} else None
    if values is None:
        values = np.full(len(cells), np.nan)
        for index, cell in enumerate(cells):
            if cell:
                try:
                    values[index] = parse_number(cell, marks)
                except ValueError as error:
                    table.fault(index, column.name, str(error))
            elif column.required:
                table.fault(index, column.name, "is blank. Write a number.")
    for wrong, rule in (
        ((values <= 0) & column.positive, "above 0"),
        (values < column.at_least, f"at least {column.at_least:g}"),
        (values > column.at_most, f"at most {column.at_most:g}"),
    ):
        for position in np.flatnonzero(wrong):
            table.fault(int(position), column.name, f"{cells[position]} is out of range. It must be {rule}.")
    table.numbers[column.name] = values


def _plain_numbers(cells: list[str]) -> Array | None:
    try:
        values = np.array([float(cell) for cell in cells])
    except ValueError:
        return None
    return values if np.isfinite(values).all() and "_" not in "".join(cells) else None
