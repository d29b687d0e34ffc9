"""Read a smart-meter export into time series of each prosumer's load, solar, imports or exports."""

import re
from collections import defaultdict
from dataclasses import dataclass
from functools import cached_property

from voltshare.errors import InputError, listing
from voltshare.tables import advice
from voltshare.tables.columns.headings import ColumnSpec
from voltshare.tables.columns.units import Unit, text_meanings, units_in
from voltshare.tables.files.header_row import HeaderSearch
from voltshare.tables.files.input_file import InputFile
from voltshare.tables.meters.column_roles import (
    MAX_SUGGESTIONS,
    METER_QUANTITY,
    MeterColumns,
    ReadingsColumn,
    find_meter_columns,
)
from voltshare.tables.meters.key_columns import MeterKeys
from voltshare.tables.meters.nem12 import is_nem12, nem12_as_table
from voltshare.tables.meters.prosumer_matching import NO_PROSUMER, ProsumerMatcher
from voltshare.tables.series import reshaping
from voltshare.tables.series.column_preview import ColumnQuestion, without_brackets
from voltshare.tables.series.data_blocks import OpenTable
from voltshare.tables.series.flow_direction import (
    DIRECTIONS,
    EXPORT,
    IMPORT,
    LOAD,
    SOLAR,
    DirectionQuestion,
    describes_readings,
    named_direction,
)
from voltshare.tables.series.reshaping import Key
from voltshare.tables.series.time_columns import is_time_heading
from voltshare.tables.series.time_index import TimeIndexSettings, read_time_index
from voltshare.tables.series.time_series import SeriesColumn, TimeSeries, build_time_series, note_unused_columns
from voltshare.tables.series.titles_and_legends import TitlesAndLegends
from voltshare.tables.series.unit_detection import SeriesUnit, StatedUnit, UnitDetector
from voltshare.tables.table_settings import ALL_VALUES, IGNORE, ColumnSettings
from voltshare.tables.table_summary import UsedColumn
from voltshare.tables.vocabulary import UNKNOWN, mentions

_ASSUMED_KW = SeriesUnit(Unit(), "kW", "")


@dataclass(frozen=True)
class MeterSettings:
    """The scenario's settings for reading a meter table."""

    columns: ColumnSettings  # its table, `load_kw` or `solar_kw`, gives the direction of readings that name none
    unit: str | None  # `time.meter_unit`, for readings that state no unit
    time_index: TimeIndexSettings


def open_meters(file: InputFile, matcher: ProsumerMatcher, settings: ColumnSettings) -> OpenTable:
    """Open a meter table, and find its header row by the headings of times, readings and prosumers."""

    def is_id(heading: str) -> bool:
        return matcher.match_heading(heading).owner != NO_PROSUMER

    def is_known(heading: str) -> bool:
        return is_time_heading(heading) or describes_readings(text_meanings(heading)) or is_id(heading)

    notes: list[str] = []
    if is_nem12(file):
        file, settings = nem12_as_table(file, settings, notes)
    specs = [
        ColumnSpec(settings.table, required=False, quantity=METER_QUANTITY),
        ColumnSpec("time", text=True, required=False),
    ]
    source = OpenTable(file, HeaderSearch(file.name, specs, settings, is_known, is_time_series=True, is_id=is_id))
    source.notes += notes
    return source


def read_meters(source: OpenTable, matcher: ProsumerMatcher, settings: MeterSettings) -> TimeSeries:
    """Read an open meter table. Each series is named by its prosumer's id, and its values are in kW or kWh."""
    columns = find_meter_columns(source, matcher)
    if columns.meter and not columns.shape.time.primary:
        raise InputError(
            f"{source.name}: no column gives the time. Add one, or name it under [columns.{settings.columns.table}]."
        )
    keys = MeterKeys(source, columns, matcher)
    readings = reshaping.read(source, columns.shape, keys.select_keys)
    keys.check_blank_ids(readings.values)
    keys.check_repeated_channels(readings)
    remarks = TitlesAndLegends(source.title_and_legend)
    time_index = read_time_index(readings, source, remarks, settings.time_index)
    detector = UnitDetector(
        source.name, METER_QUANTITY, remarks, [preview.heading for preview in source.columns], settings.unit
    )
    has_several_meters = len({keys.cell_text(key, columns.meter) for key in readings.keys}) > 1
    builder = _SeriesBuilder(source, columns, keys, detector, has_several_meters)
    quantities = [builder.describe(i, key, column) for i, key in enumerate(readings.keys) for column in columns.values]

    note_unused_columns(source, columns.shape)
    if partly_known := dict.fromkeys(
        f"{quantity.heading!r} as {quantity.direction}"
        for quantity in quantities
        if UNKNOWN in quantity.file_meanings and quantity.shape_question
    ):
        source.notes.append(
            f"{source.name}: despite unknown words, the columns are read so: {listing(partly_known, 4)}."
        )
    if assumed := dict.fromkeys(
        repr(quantity.heading) for quantity in quantities if not quantity.series_unit.stated_by
    ):
        source.notes.append(
            f"{source.name}: no unit is stated for {listing(assumed, 4)}, so kW is assumed. "
            "Set time.meter_unit to change that."
        )
    series = build_time_series(
        source, columns.shape, readings, time_index, quantities, _used_columns(columns, quantities)
    )
    _check_ambiguous_series(series)
    return series


@dataclass
class _SeriesBuilder:
    """A builder that finds the prosumer, the flow direction and the unit of each series in a meter table."""

    source: OpenTable
    columns: MeterColumns
    keys: MeterKeys
    detector: UnitDetector
    has_several_meters: bool

    def describe(self, position: int, key: Key, column: ReadingsColumn) -> SeriesColumn:
        """Describe the series that a column of readings holds for `key`, which is at `position` among the keys."""
        settings, channel = self.source.settings, self.keys.cell_meaning(key, self.columns.channel)
        for_all = self.keys.matcher.match_heading(settings.values_meaning).suffix
        direction, is_stated = self._find_direction(key, column, for_all)
        statement, question = f"{for_all} {column.stated_text}", self._column_question(column)
        written_channel = self.keys.cell_text(key, self.columns.channel)
        in_file = [
            StatedUnit("the heading", column.heading_text),
            StatedUnit("the channel", written_channel),
            StatedUnit("the column of units", f"({self.keys.cell_meaning(key, self.columns.unit)})"),
        ]
        heading = column.preview.heading or column.preview.name
        unit = self.detector.detect(heading, statement, in_file, question) or self._assumed_unit(column, question)
        stated, written = text_meanings(statement), text_meanings(column.heading_text) | text_meanings(channel)
        if "register" in stated and unit.unit.basis != "energy":
            raise InputError(
                f"{self.source.name}, column {heading!r}: a register counts energy, not {unit.text}. "
                'Correct the unit, or do not call it a "register".'
            )
        name = self.keys.matcher.ids[self.keys.find_owner(key, column)]
        questions = self._direction_question(key, column), None if is_stated else self._shape_question(key, column)
        return SeriesColumn(
            name, direction, unit, heading, position, stated, written, question, written_channel, *questions
        )

    def _find_direction(self, key: Key, column: ReadingsColumn, for_all: str) -> tuple[str, bool]:
        """Return a series' direction, and whether the scenario states it."""
        channel = self.keys.cell_meaning(key, self.columns.channel)
        named = named_direction(text_meanings(without_brackets(channel))) or column.direction
        for_meter = named_direction(
            text_meanings(self.keys.match_meter(self.keys.cell_text(key, self.columns.meter)).suffix)
        )
        if for_meter and named not in (EXPORT, SOLAR):  # what is said of a meter leaves those two as they are
            return for_meter, True
        for_all_columns = named_direction(text_meanings(for_all) & {*DIRECTIONS})
        direction = named or for_all_columns or self._default_direction(key, column)
        if channel:
            return direction, channel != self.keys.cell_text(key, self.columns.channel)
        # Advice on a unit repeats the heading's direction, which is then no statement of the user's own.
        is_repeated = "(" in column.stated_text and direction in text_meanings(column.heading_text)
        is_stated = direction in (column.stated_direction, for_all_columns) and not is_repeated
        return direction, is_stated or "by_day" in text_meanings(column.stated_text)

    def _shape_question(self, key: Key, column: ReadingsColumn) -> DirectionQuestion:
        """Return the question about one series. Where several meters share a column, it is about the meter."""
        if not self.has_several_meters or column.owner != NO_PROSUMER:
            return self._direction_question(key, column)
        owner = self.keys.matcher.ids[self.keys.find_owner(key, column)]
        return DirectionQuestion(
            f"cells.{self.source.settings.table}", self.keys.cell_text(key, self.columns.meter), owner
        )

    def _direction_question(self, key: Key, column: ReadingsColumn) -> DirectionQuestion:
        """Return the question about a channel or a column, which keeps the owner and unit that the scenario states."""
        settings, matcher = self.source.settings, self.keys.matcher
        if channel := self.keys.cell_text(key, self.columns.channel):
            return DirectionQuestion(f"cells.{settings.table}", channel)
        statement = settings.values_meaning if self.columns.shape.slots else column.preview.stated_meaning
        owner, rest = matcher.match_heading(statement or "")
        details = re.findall(r"[(\[].*[)\]]", rest) or [f"({unit.text})" for unit in units_in(rest, METER_QUANTITY)]
        owner_id = "" if owner == NO_PROSUMER else matcher.ids[owner]
        return DirectionQuestion(f"columns.{settings.table}", column.preview.name, owner_id, " ".join(details))

    def _default_direction(self, key: Key, column: ReadingsColumn) -> str:
        """Return the direction of readings that name none: load or solar, by the key that lists the file.

        If the heading or the title hints at another, raise an error that asks. `Export` may only mean the file.
        """
        default = self.source.settings.table.removesuffix("_kw")
        compatible = {LOAD, IMPORT} if default == LOAD else {SOLAR}
        in_heading = text_meanings(column.heading_text) & {*DIRECTIONS} - compatible
        in_title = self._title_directions - compatible if column.owner == NO_PROSUMER else set()
        if in_heading or mentions(column.heading_text, "either_way"):
            doubt = f"the words of {column.preview.heading!r} do not say for certain what it measures"
        elif in_title:
            doubt = f"its title mentions {listing(sorted(in_title))}, and its readings do not say what they are"
        else:
            return default
        raise InputError(f"{self.source.name}: {doubt}.{self._direction_question(key, column).ask(*DIRECTIONS)}")

    @cached_property
    def _title_directions(self) -> set[str]:
        return self.detector.titles.directions()

    def _column_question(self, column: ReadingsColumn) -> ColumnQuestion:
        settings = self.source.settings
        if not column.preview.stated_meaning and (
            self.columns.shape.slots or len(self.columns.values) > MAX_SUGGESTIONS
        ):
            return ColumnQuestion(settings, ALL_VALUES, settings.values_meaning)
        prosumer = "" if column.owner == NO_PROSUMER else self.keys.matcher.ids[column.owner]
        name = " ".join(filter(None, (prosumer, column.direction, "part" if column.is_part else ""))) or "value"
        return ColumnQuestion(settings, column.preview.name, column.preview.stated_meaning or name)

    @cached_property
    def _has_column_of_units(self) -> bool:
        return any(preview.is_called("unit") for preview in self.source.columns)

    def _assumed_unit(self, column: ReadingsColumn, question: ColumnQuestion) -> SeriesUnit:
        """Return kW for readings that state no unit. Raise an error if anything hints at another unit."""
        is_utility_export = self.columns.shape.slots or self.columns.channel or self._has_column_of_units
        has_hint = (
            text_meanings(column.heading_text) & {"energy", "register", IMPORT, EXPORT}
            or "wh" in column.heading_text.lower()
        )
        has_brackets = (
            without_brackets(column.heading_text + column.stated_text) != column.heading_text + column.stated_text
        )
        if is_utility_export or has_hint or has_brackets or self.detector.titles.names_any_unit(METER_QUANTITY):
            raise self.detector.missing_unit_error(column.preview.heading, question)
        return _ASSUMED_KW


def _used_columns(columns: MeterColumns, quantities: list[SeriesColumn]) -> list[UsedColumn]:
    roles = {"meter": columns.meter, "channel": columns.channel, "unit": columns.unit}
    used = [UsedColumn(column.name, role) for role, column in roles.items() if column]
    for quantity in quantities:
        owner_text = "" if columns.meter else f" of {quantity.name}"
        used.append(UsedColumn(quantity.heading, quantity.direction + owner_text, quantity.series_unit.description))
    return list(dict.fromkeys(used))


def _are_additive(group: list[SeriesColumn]) -> bool:
    """Return whether the series are tariff parts that add up. A peak demand in kW is no part of a peak usage in kWh."""
    if all("tariff" in part.stated_meanings for part in group):
        return True
    return (
        all("tariff" in part.stated_meanings | part.file_meanings for part in group)
        and not any(mentions(part.channel or part.heading, "total") for part in group)
        and len({part.is_energy for part in group}) == 1
    )


def _ask_among(options: list[tuple[SeriesColumn, str]]) -> str:
    lines = (quantity.direction_question.line(meaning) for quantity, meaning in options)
    return advice.choice_block(options[0][0].direction_question.section, *lines)


def _check_ambiguous_series(series: TimeSeries) -> None:
    """Raise an error if a prosumer's series of one direction may not add up, or if its load could mean imports."""
    by_owner: dict[str, dict[str, list[SeriesColumn]]] = defaultdict(lambda: defaultdict(list))
    for quantity in series.columns:
        by_owner[quantity.name][quantity.direction].append(quantity)
    for name, groups in by_owner.items():
        for direction, group in groups.items():
            if len(group) > 1 and not _are_additive(group):
                choices = (IGNORE, f"{direction} part", *(other for other in DIRECTIONS if other != direction))
                raise InputError(
                    f"{series.file}: {listing(repr(quantity.channel or quantity.heading) for quantity in group)} all "
                    f"give the {direction} of {name!r}. Keep one, or call them parts, which add up."
                    + _ask_among([(quantity, choice) for quantity in group for choice in choices])
                )
        if {LOAD, SOLAR, EXPORT} <= groups.keys() and IMPORT not in groups:
            load, export = groups[LOAD][0], groups[EXPORT][0]
            raise InputError(
                f"{series.file}: beside solar and exports, {load.channel or load.heading!r} could be all that {name!r} "
                "uses, and then the exports are not needed, or only what it imports."
                + _ask_among([(load, IMPORT), (export, IGNORE)])
            )
