"""Reshape a wide, long or daily table to a row for each time and a column for each series (stage 2).

A series is a column of values under one *key*, the cells that say whose reading a row is: its meter, channel or unit.

    wide: a column for each meter    no key, many columns of values
    long: a row for each reading     a key, and one or a few columns of values
    daily: a row for each day        any key, and the columns of values are time slots of the day, which become rows
"""

from collections.abc import Callable, Iterator, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import pyarrow as pa
import pyarrow.compute as pc

from voltshare.arrays import Array
from voltshare.errors import InputError, listing
from voltshare.notes import Assumption
from voltshare.tables.files.data_rows import trim
from voltshare.tables.files.input_file import MAX_CELLS, check_count
from voltshare.tables.files.merged_cells import fill_down
from voltshare.tables.files.total_rows import totals_by_value, totals_note
from voltshare.tables.series.cell_conversion import as_text, encode_with_blanks, read_numbers, trimmed_texts
from voltshare.tables.series.column_preview import ColumnPreview
from voltshare.tables.series.data_blocks import MAX_TIMES, DataBlock, DataRowPattern, OpenTable
from voltshare.tables.series.time_columns import (
    TimeColumns,
    TimeFormat,
    detect_format,
    find_time_columns,
    find_time_slots,
)

_MAX_REPEATS = 3  # of a time under one key, to allow for a clock change and overlapping downloads
_CELL_SEPARATOR = "\x1f"
Key = tuple[str, ...]


@dataclass(frozen=True)
class TableShape:
    """The roles of a table's columns: times, values and keys."""

    time: TimeColumns
    values: Sequence[ColumnPreview]
    keys: Sequence[ColumnPreview] = ()
    slots: Sequence[str] = ()  # in a daily table: the time of day, or the number, of each column of values
    repeat_advice: str = ""  # advice for the case that a time occurs twice with different values


@dataclass(frozen=True, eq=False)
class IrregularRows:
    """The file rows of a long table's blank and repeated readings, which are kept so that messages can name them."""

    first: Array  # the first of the file's rows with the same time
    key: Array
    row: Array

    def find(self, first_row: int, key: int) -> int | None:
        """Return the file row of a key's blank or repeated reading, at the time that starts in `first_row`, or None."""
        return next(iter(self.row[(self.first == first_row) & (self.key == key)].tolist()), None)


@dataclass(frozen=True, eq=False)
class Readings:
    """A reshaped table: its values by time and key, with the times still as text."""

    rows: Array  # by time: its first row in the file
    time: TimeColumns
    time_cells: dict[ColumnPreview, list[str]]
    values: Array  # times by keys by columns of values
    keys: list[Key] = field(default_factory=lambda: [()])
    irregular_rows: IrregularRows | None = None


class _EncodedBlock(NamedTuple):
    """A data block whose times and keys are replaced by integer codes."""

    rows: Array | range
    time: Array
    key: Array
    values: Array


def find_time_and_slots(columns: Sequence[ColumnPreview]) -> tuple[TimeColumns, dict[ColumnPreview, str]]:
    """Find the time columns, and the time slots of a daily table: one with a date, no time of day, and such slots."""
    if slots := find_time_slots(columns):
        time = find_time_columns([column for column in columns if column not in slots], has_slots=True)
        if time.primary and not (time.start or time.end):
            return time, slots
    return find_time_columns(columns), {}


def read(table: OpenTable, shape: TableShape, select_keys: Callable[[list[Key]], Sequence[bool]]) -> Readings:
    """Read and reshape a table's values. `select_keys` says which of the keys to keep, once all are known."""
    readings = _read_long(table, shape, select_keys) if shape.keys else _read_wide(table, shape)
    readings = _without_totals(readings, table)
    return _stack_time_slots(readings, shape.slots) if shape.slots else readings


def _without_totals(readings: Readings, table: OpenTable) -> Readings:
    """Return the readings without the rows whose values show them to be totals, and add a note."""
    time, order = readings.time, np.argsort(readings.rows, kind="stable")
    if time.primary is None or detect_format(time.primary) is TimeFormat.LABEL:
        return readings
    columns = filter(None, (time.primary, time.date, time.minute, *time.year_month_day))
    starts = pd.DataFrame(dict(enumerate(readings.time_cells[column] for column in columns))).iloc[order]
    is_known = ~np.isnan(readings.values)
    totals = order[totals_by_value(starts, np.abs(readings.values.sum(axis=(1, 2), where=is_known))[order])]
    kept = np.delete(np.arange(len(order)), totals)
    if not len(totals) or (is_known[totals].any(axis=0) & ~is_known[kept].any(axis=0)).any():  # another meter's rows
        return readings
    table.notes.append(totals_note(table.name, readings.rows[totals]))
    cells = {column: [texts[row] for row in kept] for column, texts in readings.time_cells.items()}
    return replace(readings, rows=readings.rows[kept], time_cells=cells, values=readings.values[kept])


def distinct_cells(table: OpenTable, shape: TableShape, column: ColumnPreview) -> list[str]:
    """Read the whole table, and return a column's distinct cells in order of first appearance."""
    encoder = _TextEncoder([column])
    for block in _filtered_blocks(table, replace(shape, keys=[column])):
        encoder.encode(block)
    return list(dict.fromkeys(cell for (cell,) in encoder.texts))


def _filtered_blocks(table: OpenTable, shape: TableShape) -> Iterator[DataBlock]:
    time, has_rows = shape.time.primary, False
    has_timestamps = time is not None and detect_format(time) is not TimeFormat.LABEL
    pattern = DataRowPattern(
        time.position if time else None, [column.position for column in shape.values], has_timestamps
    )
    # Only where keys tell rows apart can several rows share the main time.
    labels = [*shape.keys, *table.filters, *(column for column in shape.time.roles if shape.keys or column is not time)]
    above = {column: dict[int, str]() for column in labels if table.is_merged(column)}
    for block in table.blocks(pattern, has_keys=bool(shape.keys or table.filters)):
        for column in above:
            other_cells = {row: cells[column.position] for row, cells in table.totals.items()} | above[column]
            filled = fill_down(as_text(block.columns[column.position]), block.rows, other_cells)
            block.columns[column.position], above[column] = filled, {block.rows[-1]: filled[-1].as_py()}
        for column in table.filters:
            is_kept = np.array(trimmed_texts(block.columns[column.position])) == column.filter_value
            block = DataBlock(block.rows[is_kept], [cells.filter(is_kept) for cells in block.columns])
        has_rows = has_rows or len(block.rows) > 0
        yield block
    if above:
        names = listing(repr(column.name) for column in above)
        table.notes.append(
            Assumption(f"{table.name}: blank cells under {names} are read as the cell above, as merged cells are.")
        )
    if not has_rows:
        options = [option for column in table.filters for option in column.filter_options()]
        sought = listing(f"{column.filter_value!r} under {column.name!r}" for column in table.filters)
        raise InputError(f"{table.name}: no row has {sought}.{table.settings.ask_among(options)}")


def _block_values(block: DataBlock, shape: TableShape, table: OpenTable) -> Array:
    return np.array([read_numbers(block, column, table) for column in shape.values]).T


def _read_wide(table: OpenTable, shape: TableShape) -> Readings:
    rows, cells = [], {column: list[str]() for column in shape.time.roles}
    values = np.empty((0, 1, len(shape.values)))
    for block in _filtered_blocks(table, shape):
        rows.append(block.rows)
        start = len(values)
        values.resize((start + len(block.rows), *values.shape[1:]), refcheck=False)  # in place: two copies may not fit
        values[start:, 0] = _block_values(block, shape, table)
        for column, texts in cells.items():
            texts += trimmed_texts(block.columns[column.position])
    return Readings(np.concatenate(rows), shape.time, cells, values)


class _TextEncoder:
    """An encoder that numbers the distinct texts of some columns, in order of first appearance."""

    def __init__(self, columns: Sequence[ColumnPreview]) -> None:
        self._columns, self._known = columns, pa.array([], pa.string())

    def __len__(self) -> int:
        return len(self._known)

    @property
    def texts(self) -> list[Key]:
        """The cells that each code stands for."""
        return [tuple(map(trim, text.split(_CELL_SEPARATOR))) for text in self._known.to_pylist()]

    def encode(self, block: DataBlock) -> Array:
        """Return the code of each row of a block, and give new codes to texts not seen before."""
        encoded = encode_with_blanks(self._cells(block))
        texts = as_text(encoded.dictionary)
        codes = pc.index_in(texts, self._known)
        if codes.null_count:
            self._known = pa.concat_arrays([self._known, pc.unique(texts.filter(codes.is_null()))])
            codes = pc.index_in(texts, self._known)
        return codes.to_numpy().astype(np.min_scalar_type(len(self)))[encoded.indices.to_numpy()]

    def _cells(self, block: DataBlock) -> Any:
        columns = [block.columns[column.position] for column in self._columns]
        if len(columns) == 1:
            return columns[0]
        return pc.binary_join_element_wise(*map(as_text, columns), _CELL_SEPARATOR)


def _read_long(table: OpenTable, shape: TableShape, select_keys: Callable[[list[Key]], Sequence[bool]]) -> Readings:
    times, keys, first_rows, blocks = _TextEncoder([*shape.time.roles]), _TextEncoder(shape.keys), [], []
    for block in _filtered_blocks(table, shape):
        known_count, time = len(times), times.encode(block)
        if len(times) > known_count:
            new = np.flatnonzero(time >= known_count)
            first_rows.append(block.rows[new[np.unique(time[new], return_index=True)[1]]])
        if len(time):
            blocks.append(
                _EncodedBlock(_compact_rows(block.rows), time, keys.encode(block), _block_values(block, shape, table))
            )
        check_count(table.name, len(times), MAX_TIMES, "times or more")
        rows_per_cell = sum(len(encoded.time) for encoded in blocks) / max(len(times) * len(keys), 1)
        if len(time) and len(blocks) > 1 and rows_per_cell > 10 * _MAX_REPEATS:  # then the rest need not be read
            raise _repeated_times_error(f"{table.name}: up to row {block.rows[-1]:,}, the same times occur", shape)
    is_kept = np.array(select_keys(keys.texts), bool)
    check_count(
        table.name, len(times) * is_kept.sum() * len(shape.values), MAX_CELLS, "readings, one for each time and meter,"
    )
    pivot = _PivotTable(np.concatenate(first_rows), is_kept, len(shape.values))
    while blocks:
        pivot.add(blocks.pop(0))
    time_texts = times.texts
    if (excess := pivot.first_excess_repeat([any(cells) for cells in time_texts])) is not None:
        time_text = " ".join(time_texts[excess.time])
        raise _repeated_times_error(f"{table.name}, row {excess.row}: {time_text!r} occurs", shape)
    time_of_row, rows, values, irregular_rows = pivot.assemble()
    cells = {column: [time_texts[time][index] for time in time_of_row] for index, column in enumerate(shape.time.roles)}
    kept_keys = [key for key, kept in zip(keys.texts, is_kept, strict=True) if kept]
    return Readings(rows, shape.time, cells, values, kept_keys, irregular_rows)


def _repeated_times_error(subject: str, shape: TableShape) -> InputError:
    return InputError(
        f"{subject} many times for one meter or channel. Remove the repeats, or say which column tells them apart."
        + shape.repeat_advice
    )


def _compact_rows(rows: Array) -> Array | range:
    return range(rows[0], rows[-1] + 1) if rows[-1] - rows[0] == len(rows) - 1 else rows


class _PivotTable:
    """The values by time and key. A key's second reading at one time, as at a clock change, goes into an extra row."""

    def __init__(self, first_rows: Array, is_kept: Array, width: int) -> None:
        self._first_rows, self._key_count = first_rows, int(is_kept.sum())
        self._column_of_key = np.where(is_kept, np.cumsum(is_kept) - 1, -1)
        self._values = np.empty((len(first_rows) * self._key_count, width))
        self._is_filled = np.zeros(len(self._values), bool)
        self._blanks: list[Array] = [np.zeros((3, 0), int)]
        self._repeats: list[Array] = [np.zeros((3, 0), int)]
        self._repeated_values: list[Array] = [np.zeros((0, width))]

    def add(self, block: _EncodedBlock) -> None:
        """Store a block's values, and record its blank and repeated readings."""
        rows = np.arange(block.rows.start, block.rows.stop) if isinstance(block.rows, range) else block.rows
        time, key, values = block.time.astype(int), self._column_of_key[block.key], block.values
        if not (is_kept := key >= 0).all():
            rows, time, key, values = rows[is_kept], time[is_kept], key[is_kept], values[is_kept]
        cell = time * self._key_count + key
        is_repeat, is_blank = self._is_filled[cell] | pd.Index(cell).duplicated(), np.isnan(values).any(axis=1)
        if is_blank.any():
            self._blanks.append(np.array([self._first_rows[time], key, rows])[:, is_blank & ~is_repeat])
        if is_repeat.any():
            self._repeats.append(np.array([time, key, rows])[:, is_repeat])
            self._repeated_values.append(values[is_repeat])
            cell, values = cell[~is_repeat], values[~is_repeat]
        self._values[cell], self._is_filled[cell] = values, True

    def _all_repeats(self) -> pd.DataFrame:
        repeats = pd.DataFrame(np.hstack(self._repeats).T, columns=["time", "key", "row"])
        return repeats.assign(number=repeats.groupby(["time", "key"]).cumcount())

    def first_excess_repeat(self, is_filled: list[bool]) -> Any:
        """Return the first reading whose time and key are repeated too often, or None. Totals may have no time."""
        repeats = self._all_repeats()
        return next(repeats[(repeats.number >= _MAX_REPEATS) & np.array(is_filled)[repeats.time]].itertuples(), None)

    def assemble(self) -> tuple[list[int], Array, Array, IrregularRows]:
        """Return each row's time code, first file row and values, and then the irregular rows."""
        self._values[~self._is_filled] = np.nan
        values, repeats = self._values.reshape(len(self._first_rows), self._key_count, -1), self._all_repeats()
        groups = repeats.groupby(["time", "number"], sort=False)
        firsts, group = groups.head(1), groups.ngroup().to_numpy()
        if len(firsts):
            extra_values = np.full((len(firsts), *values.shape[1:]), np.nan)
            extra_values[group, repeats.key] = np.vstack(self._repeated_values)
            values = np.concatenate([values, extra_values])
        irregular_rows = IrregularRows(
            *np.hstack([*self._blanks, [firsts.row.to_numpy()[group], repeats.key, repeats.row]])
        )
        return (
            [*range(len(self._first_rows)), *firsts.time],
            np.append(self._first_rows, firsts.row),
            values,
            irregular_rows,
        )


def _stack_time_slots(days: Readings, slots: Sequence[str]) -> Readings:
    is_numbered, day_count = slots[0].isdigit(), len(days.rows)
    slot_column = ColumnPreview(-1, "period" if is_numbered else "time", "", None, list(slots))
    cells = {column: np.repeat(texts, len(slots)) for column, texts in days.time_cells.items()}
    cells[slot_column] = np.tile(slots, day_count)
    values = days.values.transpose(0, 2, 1).reshape(day_count * len(slots), -1, 1)
    selection: Any = slice(None)
    if is_numbered:
        selection = _periods_within_day(~np.isnan(values).all(axis=(1, 2)).reshape(day_count, len(slots))).ravel()
    return replace(
        days,
        rows=np.repeat(days.rows, len(slots))[selection],
        time=replace(days.time, start=slot_column),
        time_cells={column: texts[selection].tolist() for column, texts in cells.items()},
        values=values[selection],
    )


def _periods_within_day(is_filled: Array) -> Array:
    """Return which numbered periods exist, by day. The last ones are blank on short days, or with longer periods."""
    number = np.arange(1, is_filled.shape[1] + 1)
    last = (is_filled * number).max(axis=1, keepdims=True)
    is_whole_day = np.isin(last, np.outer((23, 24, 25), (1, 2, 4, 12)))
    return is_filled | np.where(is_whole_day, number <= last, number <= 23 * (len(number) // 24))
