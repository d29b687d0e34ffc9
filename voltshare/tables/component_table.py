"""Read a table with a row for each component, such as a branch or a prosumer. Errors name the file, row and field."""

import re
import unicodedata
from collections.abc import Iterator, Sequence
from dataclasses import dataclass, field, replace
from itertools import chain, islice

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import MAX_SHOWN_FAULTS, listing, raise_faults
from voltshare.notes import Assumption
from voltshare.tables.columns.formula_escaping import unescape_formula
from voltshare.tables.columns.headings import ColumnSpec, HeadingMatches, looks_physical, match_headings
from voltshare.tables.columns.identifiers import Identifiers
from voltshare.tables.columns.numbers import AmbiguousDecimalError, DecimalMarks, ask_decimal_mark, is_number
from voltshare.tables.columns.units import UNKNOWN_UNIT, Unit, split_unit, units_in
from voltshare.tables.files.data_rows import (
    NO_STORED_VALUE,
    extra_cells_message,
    first_text,
    is_empty,
    is_surely_total,
    may_be_total,
    total_note,
    trim,
)
from voltshare.tables.files.excel import UNCALCULATED
from voltshare.tables.files.header_row import HeaderSearch
from voltshare.tables.files.input_file import InputFile, check_count
from voltshare.tables.files.sheets import Sheet, open_sheet
from voltshare.tables.table_settings import BLANK, IGNORE, ColumnSettings
from voltshare.tables.table_summary import TableSummary, UsedColumn
from voltshare.tables.vocabulary import word_list

SIGNIFICANT_WORDS = "|".join(
    (*word_list("telling"), *word_list("price"))
)  # a regex of heading words that affect results
_SAMPLE_ROWS = 100


@dataclass
class ComponentTable:
    """A table's columns by name, in voltshare's units. An optional column's blank cells are NaN or empty text."""

    file: str
    rows: list[int]
    numbers: dict[str, Array] = field(default_factory=dict)
    texts: dict[str, list[str]] = field(default_factory=dict)
    notes: list[str] = field(default_factory=list)
    units: dict[str, Unit] = field(default_factory=dict)  # of the columns that are present
    header: list[str] = field(default_factory=list)
    headings: dict[str, str] = field(default_factory=dict)  # by column name, as written in the file
    unused: dict[str, list[str]] = field(default_factory=dict)  # cells by heading, of the columns that are unknown
    errors: list[tuple[int, str]] = field(default_factory=list)  # the row and the message of each error

    @property
    def present_columns(self) -> set[str]:
        """The names of the known columns that the file has."""
        return set(self.units)

    @property
    def summary(self) -> TableSummary:
        """A summary of the rows and columns that were read, for the input report."""
        used = (UsedColumn(self.headings[name], name, _describe_conversion(unit)) for name, unit in self.units.items())
        ignored = (heading.strip() for heading in self.header if heading.strip() not in ("", *self.headings.values()))
        return TableSummary(self.file, len(self.rows), tuple(used), tuple(ignored))

    def location(self, index: int | np.integer) -> str:
        """Return the file name and row number of a data row, to start a message with."""
        return f"{self.file}, row {self.rows[index]}"

    def add_error(self, index: int | np.integer, column: str, message: str) -> None:
        """Record an error in one cell. It is not raised yet, so that several can be reported together."""
        self.errors.append((self.rows[index], f"{self.location(index)}, {column}: {message}"))

    def error_messages(self) -> list[str]:
        """Return the messages of the recorded errors, in row order."""
        return [message for _, message in sorted(self.errors, key=lambda error: error[0])]

    def with_default(self, column: str, default: float | Array) -> Array:
        """Return a numeric column, with `default` in place of its blank cells."""
        return np.where(np.isnan(self.numbers[column]), default, self.numbers[column])

    def look_up(self, column: str, identifiers: Identifiers) -> Array:
        """Return each cell's position among the identifiers, or -1. Record an error for an unknown one unless blank."""
        cells = self.texts[column]
        position_by_cell = {cell: identifiers.find(cell) for cell in set(cells)}
        positions = np.array([position_by_cell[cell] for cell in cells], dtype=int)
        for count, index in enumerate(np.flatnonzero(positions < 0)):
            if cells[index]:
                self.add_error(
                    index,
                    column,
                    identifiers.unknown_message(cells[index]) if count < MAX_SHOWN_FAULTS else "is unknown.",
                )
        return positions


def _describe_conversion(unit: Unit) -> str:
    """Describe how the file's unit differs from voltshare's, which the column's name already shows."""
    scale = [f"times {unit.scale:g}"] if unit.scale != 1 else []
    return ", ".join([*scale, *filter(None, [unit.basis.replace("_", " ")])])


def read_table(
    file: InputFile,
    columns: Sequence[ColumnSpec],
    max_rows: int,
    settings: ColumnSettings = ColumnSettings(),  # noqa: B008, as it is frozen
    keywords: str = SIGNIFICANT_WORDS,
) -> ComponentTable:
    """Read a table of components. Errors in its rows are collected in `errors`, so that the caller can add its own.

    An unknown column is an error if its heading has an electrical unit or a word that matches the regex `keywords`.
    """
    table = ComponentTable(file.name, [])
    sheet = open_sheet(file, HeaderSearch(file.name, columns, settings), max_rows, table.notes)
    first_rows = list(islice(sheet.rows, _SAMPLE_ROWS))
    sheet = replace(sheet, rows=chain(first_rows, sheet.rows))
    columns = [_allow_units_in_cells(column, sheet.header, first_rows, settings) for column in columns]
    matches = match_headings(sheet.header, columns, settings)
    heading_errors = settings.missing_heading_errors(sheet.header)
    raise_faults(
        [f"{file.name}, row {max(sheet.header_row, 1)}: {error}" for error in heading_errors or matches.errors]
    )
    table.header, table.units = sheet.header, matches.units
    table.headings = {name: sheet.header[position].strip() for name, position in matches.positions.items()}

    id_positions = [matches.positions[column.name] for column in columns if column.text and column.required]
    records = _read_records(table, sheet, id_positions, max_rows)
    cells = {name: [trim(record[position]) for record in records] for name, position in matches.positions.items()}
    _check_formulas_have_values(table, cells)
    _read_columns(table, columns, cells, sheet.delimiter, settings)
    _record_unused(table, sheet, matches, records)
    _check_unused(table, [column for column in columns if column.name not in table.present_columns], settings, keywords)
    return table


def _allow_units_in_cells(
    column: ColumnSpec, header: list[str], rows: list[tuple[int, list[str]]], settings: ColumnSettings
) -> ColumnSpec:
    """Return the column, which needs no unit in its heading if its first cells have one."""
    headings = (settings.effective_heading(heading, position) for position, heading in enumerate(header))
    positions = [position for position, heading in enumerate(headings) if column.unit_in(heading) == UNKNOWN_UNIT]
    cells = (trim(cell) for position in positions for _, row in rows for cell in row[position : position + 1])
    return (
        replace(column, may_lack_unit=True) if any(split_unit(cell, column.quantity)[1] for cell in cells) else column
    )


def _read_records(table: ComponentTable, sheet: Sheet, id_positions: list[int], max_rows: int) -> list[list[str]]:
    records = []
    for row, record in _data_rows(sheet, table, id_positions):
        records.append(record)
        table.rows.append(row)
        check_count(table.file, len(records), max_rows, "rows")
    if not records:
        raise_faults(table.error_messages() or [f"{table.file} has a header but no rows. Add at least one."])
    return records


def _check_formulas_have_values(table: ComponentTable, cells: dict[str, list[str]]) -> None:
    first_row = {name: texts.index(UNCALCULATED) for name, texts in cells.items() if UNCALCULATED in texts}
    raise_faults(
        [f"{table.location(index)}, {table.headings[name]}: {NO_STORED_VALUE}" for name, index in first_row.items()]
    )


def _read_columns(
    table: ComponentTable,
    columns: Sequence[ColumnSpec],
    cells: dict[str, list[str]],
    delimiter: str,
    settings: ColumnSettings,
) -> None:
    """Convert each column's cells to texts or numbers. A column that the file lacks is read as blank."""
    factors = {
        column.name: _remove_units(table, column, cells[column.name])
        for column in columns
        if column.quantity and column.name in cells and re.search(r"[^\d\s.,eE+-]", "".join(cells[column.name]))
    }
    numeric = [cells[column.name] for column in columns if column.name in cells and not column.text]
    may_have_commas = delimiter == ";" or any("," in "".join(column_cells) for column_cells in numeric)
    marks = DecimalMarks.from_cells(chain(*numeric) if may_have_commas else (), delimiter, settings)
    for column in columns:
        column_cells = cells.get(column.name)
        if column_cells and settings.cell_meanings:
            column_cells = [
                "" if meaning == BLANK else meaning for meaning in map(settings.effective_cell, column_cells)
            ]
        if column.text:
            _read_texts(table, column, column_cells)
        else:
            _read_numbers(table, column, column_cells, marks, settings, factors.get(column.name, 1.0))


def _remove_units(table: ComponentTable, column: ColumnSpec, cells: list[str]) -> Array:
    """Remove the units from cells such as `7.4 kW`, and return the factor from each cell's unit to the column's.

    A heading's unit must agree with the cells'. Under a heading that states none, each cell needs its own.
    """
    cells[:], units = zip(*(split_unit(cell, column.quantity) for cell in cells), strict=True)
    is_open, factors = table.units[column.name] == UNKNOWN_UNIT, np.ones(len(cells))
    if is_open:
        table.units[column.name] = next(filter(None, units), UNKNOWN_UNIT)
    common = table.units[column.name]
    for index, unit in enumerate(units):
        if unit and (unit == common or (is_open and unit.basis == common.basis)):
            factors[index] = unit.scale / common.scale
        elif unit or (is_open and any(units) and is_number(cells[index])):
            table.add_error(index, column.name, "is not in the unit of its heading or of the other cells. Correct it.")
    return factors


def _record_unused(table: ComponentTable, sheet: Sheet, matches: HeadingMatches, records: list[list[str]]) -> None:
    for position in matches.unknown:
        if any(cells := [trim(record[position]) for record in records]):
            table.unused[sheet.header[position].strip() or f"column {position + 1}"] = cells
    if redundant := [repr(sheet.header[position].strip()) for position in matches.redundant]:
        table.notes.append(
            Assumption(
                f"{table.file}: other columns give the same quantities, so these are not used: {listing(redundant)}."
            )
        )


def _check_unused(table: ComponentTable, absent: list[ColumnSpec], settings: ColumnSettings, keywords: str) -> None:
    """Raise an error for unknown columns that could change the result, and list the others in a note."""
    errors = []
    for heading, cells in table.unused.items():
        has_values = any(cell == UNCALCULATED or re.fullmatch(r"[\d.,eE+ -]*[1-9][\d.,eE+ -]*", cell) for cell in cells)
        if has_values and looks_physical(settings.effective_heading(heading), keywords) and not settings.ignores_others:
            errors.append(
                f"{table.file}: column {heading!r} could affect the result, but its meaning is not known."
                + settings.ask_meaning(heading, *_possible_meanings(heading, absent), IGNORE)
            )
    raise_faults(errors)
    if table.unused:
        table.notes.append(f"{table.file}: these columns are not used: {listing(map(repr, table.unused))}.")


def _possible_meanings(heading: str, absent: list[ColumnSpec]) -> list[str]:
    """Return what an unknown heading could mean: the absent columns that its unit fits, or else all with a unit."""
    with_units = [column for column in absent if column.quantity]
    fitting = [column for column in with_units if units_in(heading, column.quantity)]
    return [meaning for column in fitting or with_units for meaning in column.possible_meanings(heading)]


def _data_rows(sheet: Sheet, table: ComponentTable, id_positions: Sequence[int]) -> Iterator[tuple[int, list[str]]]:
    width = len(sheet.header)
    for row, raw_cells in sheet.rows:
        if is_empty(raw_cells, width):
            continue
        cells = raw_cells if len(raw_cells) >= width else raw_cells + [""] * (width - len(raw_cells))
        if error := extra_cells_message(cells, sheet):
            table.errors.append((row, f"{table.file}, row {row}: {error}"))
        elif _is_total(cells, id_positions):
            table.notes.append(total_note(table.file, row, first_text(cells)))
        else:
            yield row, cells


def _is_total(cells: list[str], id_positions: Sequence[int]) -> bool:
    """Return whether a row is a totals row.

    A row that fills several id cells is not. With only one id column, the row's label must not be a possible name.
    """
    text = first_text(cells)
    if len(id_positions) == 1:
        return is_surely_total(text)
    return may_be_total(text) and sum(bool(cells[position].strip()) for position in id_positions) < 2


def _read_texts(table: ComponentTable, column: ColumnSpec, cells: list[str] | None) -> None:
    if cells is None:
        table.texts[column.name] = [""] * len(table.rows)
        return
    table.texts[column.name] = texts = [unicodedata.normalize("NFC", unescape_formula(str(cell))) for cell in cells]
    first_seen: dict[str, int] = {}
    for index, text in enumerate(texts):
        if not text:
            if column.required:
                table.add_error(index, column.name, "is blank. Fill it in.")
        elif column.unique and (first := first_seen.setdefault(text, index)) != index:
            table.add_error(
                index, column.name, f"{text!r} is a duplicate of row {table.rows[first]}. Give each its own id."
            )


def _read_numbers(
    table: ComponentTable,
    column: ColumnSpec,
    cells: list[str] | None,
    marks: DecimalMarks,
    settings: ColumnSettings,
    factors: Array | float,
) -> None:
    if cells is None:
        table.numbers[column.name] = np.full(len(table.rows), np.nan)
        return
    values = _try_plain_numbers(cells) if marks.is_only(".") else None
    if values is None:
        values = _parse_numbers(table, column, cells, marks, settings)
    scale = table.units[column.name].scale
    values = values * factors
    values = values * scale if scale >= 1 else values / (1 / scale)  # dividing by 1000 is exact more often
    for out_of_range, rule in (
        ((values <= 0) & column.positive, "above 0"),
        (values < column.at_least, f"at least {column.at_least / scale:g}"),
        (values > column.at_most, f"at most {column.at_most / scale:g}"),
    ):
        for position in np.flatnonzero(out_of_range):
            table.add_error(int(position), column.name, f"{cells[position]} is out of range. It must be {rule}.")
    table.numbers[column.name] = values


def _parse_numbers(
    table: ComponentTable, column: ColumnSpec, cells: list[str], marks: DecimalMarks, settings: ColumnSettings
) -> Array:
    values = np.full(len(cells), np.nan)
    for index, cell in enumerate(cells):
        if cell:
            try:
                values[index] = marks.parse(cell)
            except AmbiguousDecimalError as error:
                table.add_error(index, column.name, f"{error}{ask_decimal_mark(settings)}")
            except ValueError as error:
                table.add_error(index, column.name, str(error))
        elif column.required:
            table.add_error(index, column.name, "is blank. Write a number.")
    return values


def _try_plain_numbers(cells: list[str]) -> Array | None:
    try:
        values = np.array([float(cell) for cell in cells])
    except ValueError:
        return None
    return values if np.isfinite(values).all() and "_" not in "".join(cells) else None
