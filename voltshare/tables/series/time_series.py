"""The `TimeSeries` that holds a table of values over time as it was read, before any resampling."""

from collections.abc import Sequence
from dataclasses import dataclass, field, replace

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import listing
from voltshare.notes import Assumption
from voltshare.tables.columns.units import Unit
from voltshare.tables.series.column_preview import ColumnPreview, ColumnQuestion
from voltshare.tables.series.data_blocks import OpenTable
from voltshare.tables.series.flow_direction import DirectionQuestion
from voltshare.tables.series.reshaping import IrregularRows, Readings, TableShape
from voltshare.tables.series.time_index import TimeIndex
from voltshare.tables.series.unit_detection import SeriesUnit
from voltshare.tables.table_summary import TableSummary, UsedColumn

NO_CONVERSION = SeriesUnit(Unit(), "", "")


@dataclass(frozen=True)
class SeriesColumn:
    """The description of one series: its name, flow direction and unit, and where it is in the file."""

    name: str  # a profile's or a tariff's, or a prosumer's id
    direction: str = ""  # of a meter's readings: load, solar, import, export or net
    series_unit: SeriesUnit = NO_CONVERSION
    heading: str = ""
    key: int = 0  # its position among the table's keys
    stated_meanings: frozenset[str] = frozenset()  # the vocabulary's meanings of what the scenario calls it
    file_meanings: frozenset[str] = frozenset()  # the meanings of its heading and channel in the file
    question: ColumnQuestion = ColumnQuestion()
    channel: str = ""  # as written in the file
    direction_question: DirectionQuestion = DirectionQuestion()  # about its column or channel
    shape_question: DirectionQuestion | None = None  # about this series alone; None if its direction is stated
    is_side_of_net_register: bool = False  # import or export from a net register; only its increases count

    @property
    def is_energy(self) -> bool:
        """Whether its values are kWh in an interval, not kW."""
        return self.series_unit.unit.basis == "energy"

    @property
    def label(self) -> str:
        """The series' name for messages, with its direction if that is import or export."""
        return f"{self.name}, {self.direction}" if self.direction in ("import", "export") else self.name


@dataclass(frozen=True, eq=False)
class TimeSeries:
    """A table's values by row and series, with its time index and the file's row numbers for messages."""

    file: str
    rows: Array  # their numbers in the file
    columns: list[SeriesColumn]
    values: Array  # rows by series; NaN is a blank
    time_index: TimeIndex
    notes: list[str] = field(default_factory=list)
    summary: TableSummary | None = None  # None for a table that is built in
    irregular_rows: IrregularRows | None = None
    repeat_advice: str = ""  # advice for the case that a time occurs twice with different values

    @property
    def names(self) -> list[str]:
        """The name of each series, in column order."""
        return [column.name for column in self.columns]

    def file_row(self, index: int | np.integer, column: int | np.integer) -> int | None:
        """Return the file row of a blank or repeated reading, or None if the series has no row at that time."""
        first_row = int(self.rows[index])
        return (
            first_row if self.irregular_rows is None else self.irregular_rows.find(first_row, self.columns[column].key)
        )

    def location(self, index: int | np.integer) -> str:
        """Return the file name and row number of a row, to start a message with."""
        return f"{self.file}, row {self.rows[index]}"

    def select(self, rows: Array) -> "TimeSeries":
        """Return the table with only these rows, in this order."""
        if np.array_equal(rows, np.arange(len(self.rows))):
            return self
        return replace(self, rows=self.rows[rows], values=self.values[rows], time_index=self.time_index.select(rows))


def build_time_series(
    table: OpenTable,
    shape: TableShape,
    readings: Readings,
    index: TimeIndex,
    columns: list[SeriesColumn],
    used: Sequence[UsedColumn],
) -> TimeSeries:
    """Build a `TimeSeries` in voltshare's units. `columns` is by key and value column, which `used` describes."""
    values = readings.values.reshape(len(readings.rows), -1)
    scales = np.array(
        [
            -column.series_unit.unit.scale if "negative" in column.stated_meanings else column.series_unit.unit.scale
            for column in columns
        ]
    )
    if (scales != 1).any():
        values *= scales
    values, columns = _merge_complementary(values, columns)
    summary = _summarise(table, shape, used)
    if table.legend:
        table.notes.append(
            Assumption(f"{table.name}: the text from row {table.legend[0][0]} onwards is not data, and is left out.")
        )
    return TimeSeries(
        table.name,
        readings.rows,
        columns,
        values,
        index,
        table.notes,
        summary,
        readings.irregular_rows,
        shape.repeat_advice,
    )


def _merge_complementary(values: Array, columns: list[SeriesColumn]) -> tuple[Array, list[SeriesColumn]]:
    """Merge series of one name and direction that never overlap in time, such as day and night tariff readings."""
    first_position: dict[tuple[str, str, bool], int] = {}
    keep = np.ones(len(columns), bool)
    for position, column in enumerate(columns):
        first = first_position.setdefault((column.name, column.direction, column.is_energy), position)
        if first != position and (np.isnan(values[:, first]) | np.isnan(values[:, position])).all():
            values[:, first], keep[position] = np.fmax(values[:, first], values[:, position]), False
    if keep.all():
        return values, columns
    return values[:, keep], [column for column, is_kept in zip(columns, keep, strict=True) if is_kept]


def note_unused_columns(table: OpenTable, shape: TableShape) -> None:
    """Add a note that lists the table's unused columns, except those known to be empty."""
    if unused := [
        repr(column.name) for column in _unused_columns(table, shape) if column.sample or not table.is_all_sampled
    ]:
        table.notes.append(f"{table.name}: these columns are not used: {listing(unused)}.")


def _unused_columns(table: OpenTable, shape: TableShape) -> list[ColumnPreview]:
    """Return the columns that are neither used nor ignored by the scenario."""
    used = {*shape.time.roles, *shape.values, *shape.keys, *table.filters}
    return [column for column in table.columns if column not in used and (column.heading or column.sample)]


def _summarise(table: OpenTable, shape: TableShape, used: Sequence[UsedColumn]) -> TableSummary:
    times = [UsedColumn(column.name, role) for column, role in shape.time.roles.items()]
    filters = [UsedColumn(column.name, column.effective_heading) for column in table.filters]
    not_ignored = set(table.columns) - set(_unused_columns(table, shape))
    ignored = [column.name for column in table.all_columns if column not in not_ignored]
    return TableSummary(table.name, table.row_count, (*times, *filters, *used), tuple(ignored))
