"""Read time series of tariffs and of load and solar profiles, which are common to all prosumers."""

from collections.abc import Callable, Sequence
from dataclasses import dataclass, replace

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError, listing, raise_faults
from voltshare.tables.columns.headings import ColumnSpec, looks_physical, match_headings
from voltshare.tables.columns.units import USUAL_UNITS, Unit, units_in
from voltshare.tables.component_table import SIGNIFICANT_WORDS
from voltshare.tables.files.header_row import HeaderSearch
from voltshare.tables.files.input_file import InputFile, check_count
from voltshare.tables.meters.column_roles import find_unit_column
from voltshare.tables.series import reshaping
from voltshare.tables.series.column_preview import ALL_SLOTS, ColumnPreview, ColumnQuestion
from voltshare.tables.series.data_blocks import OpenTable
from voltshare.tables.series.reshaping import TableShape, find_time_and_slots
from voltshare.tables.series.time_columns import is_time_heading
from voltshare.tables.series.time_index import TimeIndexSettings, read_time_index
from voltshare.tables.series.time_series import SeriesColumn, TimeSeries, build_time_series, note_unused_columns
from voltshare.tables.series.titles_and_legends import TitlesAndLegends
from voltshare.tables.series.unit_detection import SeriesUnit, StatedUnit, UnitDetector
from voltshare.tables.table_settings import ALL_OTHERS, ALL_VALUES, IGNORE, ColumnSettings
from voltshare.tables.table_summary import UsedColumn
from voltshare.tables.vocabulary import compact_key, mentions

STEP = ColumnSpec("step", required=False)
_POWER_HINT = (
    " A profile is a factor that multiplies each prosumer's kW. `load (shape)` turns a power into a profile by"
    " dividing it by its peak. For the readings of individual prosumers, use time.load_kw or time.solar_kw."
)


@dataclass(frozen=True)
class ProfileSettings:
    """The columns that a profile table may have, and the scenario's settings for reading it."""

    columns: tuple[ColumnSpec, ...]
    column_settings: ColumnSettings
    time_index: TimeIndexSettings
    max_rows: int


@dataclass(frozen=True)
class _KnownColumn:
    """A column of the file that was matched to a known profile or tariff."""

    preview: ColumnPreview
    spec: ColumnSpec
    unit: Unit


def open_profiles(file: InputFile, settings: ProfileSettings) -> OpenTable:
    """Open a profile table and find its header row."""
    return OpenTable(
        file,
        HeaderSearch(
            file.name, (*settings.columns, STEP), settings.column_settings, is_time_heading, is_time_series=True
        ),
    )


class ProfileTable:
    """A table of profiles and tariffs whose columns have been identified.

    Its values are read later, because the columns that one table may leave unused depend on what the others give.
    """

    def __init__(self, table: OpenTable, settings: ProfileSettings) -> None:
        self.table, self.settings, columns = table, settings, (*settings.columns, STEP)
        known_names = {compact_key(spec.name) for spec in columns}
        candidates = [
            preview
            for preview in table.columns
            if preview not in table.filters and compact_key(preview.effective_heading) not in known_names
        ]
        self.unit_column = find_unit_column(candidates, "price")
        time, slots = find_time_and_slots([preview for preview in candidates if preview is not self.unit_column])
        taken = {*table.filters, *time.roles, *slots, self.unit_column}
        self.known = self._match_time_slots() if slots else self._match_by_heading(columns, taken)
        values = [*slots] or [known.preview for known in self.known]
        self.unknown = [preview for preview in table.columns if preview not in taken and preview not in values]
        options = [option for preview in self.unknown if not preview.is_numeric for option in preview.filter_options()]
        repeat_advice = settings.column_settings.ask_among(options[:40]) if options else ""
        self.shape = TableShape(
            time, values, [self.unit_column] if self.unit_column else [], [*slots.values()], repeat_advice
        )

    @property
    def names(self) -> set[str]:
        """The names of the profiles and tariffs that the table gives."""
        return {known.spec.name for known in self.known} - {STEP.name}

    def _match_by_heading(self, columns: Sequence[ColumnSpec], taken: set[ColumnPreview | None]) -> list[_KnownColumn]:
        table, previews = self.table, self.table.all_columns
        positions = {preview.position for preview in (*taken, *({*previews} - {*table.columns})) if preview}
        matches = match_headings(
            [preview.heading for preview in previews], columns, self.settings.column_settings, positions
        )
        raise_faults([f"{table.name}, row {max(table.sheet.header_row, 1)}: {error}" for error in matches.errors])
        by_name = {spec.name: spec for spec in columns}
        return [
            _KnownColumn(previews[index], by_name[name], matches.units[name])
            for name, index in matches.positions.items()
        ]

    def _match_time_slots(self) -> list[_KnownColumn]:
        column_settings = self.settings.column_settings
        for spec in self.settings.columns:
            if unit := spec.unit_in(column_settings.values_meaning):
                return [_KnownColumn(replace(ALL_SLOTS, stated_meaning=column_settings.values_meaning), spec, unit)]
        options = [
            meaning for spec in _likely_columns(self.settings.columns, "") for meaning in spec.possible_meanings()
        ]
        raise InputError(
            f"{self.table.name} has a row for each day, but does not say which quantity its values are."
            f"{column_settings.ask_meaning(ALL_VALUES, *options)}"
        )

    def read(self, is_unneeded: Callable[[str], bool]) -> TimeSeries:
        """Read and check the values. `is_unneeded` tells whether a heading names a profile that may stay unused."""
        table = self.table
        self._check_unknown_columns(is_unneeded)
        readings = reshaping.read(
            table, self.shape, lambda keys: [IGNORE not in map(table.settings.effective_cell, key) for key in keys]
        )
        check_count(table.name, len(readings.rows), self.settings.max_rows, "rows")
        titles = TitlesAndLegends(table.title_and_legend)
        time_index = read_time_index(readings, table, titles, self.settings.time_index)
        detector = UnitDetector(table.name, "price", titles, [preview.heading for preview in table.columns])
        columns = [
            self._series_column(known, position, key, detector)
            for position, key in enumerate(readings.keys)
            for known in self.known
        ]
        note_unused_columns(table, self.shape)
        used = dict.fromkeys(
            UsedColumn(column.heading, column.name, column.series_unit.description) for column in columns
        )
        series = build_time_series(table, self.shape, readings, time_index, columns, [*used])
        if len(series.names) > len(set(series.names)):
            raise InputError(
                f"{table.name} has values for the same time in several units."
                + table.settings.ask_cell_meaning(readings.keys[-1][0], IGNORE)
            )
        raise_faults(_value_errors(series, {known.spec.name: known.spec for known in self.known}))
        return _drop_steps_and_normalise(series)

    def _check_unknown_columns(self, is_unneeded: Callable[[str], bool]) -> None:
        numeric = [preview for preview in self.unknown if _has_values(preview)]
        ambiguous = [preview for preview in numeric if self._may_matter(preview) and not is_unneeded(preview.heading)]
        if ambiguous:
            hint = " Is it the buy or the sell price?" if any(map(_is_price, ambiguous)) else _POWER_HINT
            names = listing(repr(preview.name) for preview in ambiguous)
            raise InputError(
                f"{self.table.name}: the meaning of {names} is not known, and could affect the result."
                f"{hint}{self._ask_meanings(ambiguous)}"
            )
        if not self.names:
            problem = (
                "has no profile. Add a column named load, solar, buy_price or sell_price, or say which column is one."
            )
            raise InputError(f"{self.table.name} {problem}{_POWER_HINT}{self._ask_meanings(numeric)}")

    def _may_matter(self, preview: ColumnPreview) -> bool:
        # With a row for each day, a further column may be the daily total.
        may_ignore = self.settings.column_settings.ignores_others or bool(self.shape.slots)
        return looks_physical(preview.effective_heading, SIGNIFICANT_WORDS) and (
            bool(preview.stated_meaning) or not may_ignore
        )

    def _ask_meanings(self, previews: list[ColumnPreview]) -> str:
        absent = [spec for spec in self.settings.columns if spec.name not in self.names]
        options = [(preview.name, name) for preview in previews[:40] for name in _possible_meanings(preview, absent)]
        options += [(ALL_OTHERS, IGNORE)] if len(previews) > 1 else []
        return self.settings.column_settings.ask_among(options) if options else ""

    def _series_column(
        self, known: _KnownColumn, position: int, key: reshaping.Key, detector: UnitDetector
    ) -> SeriesColumn:
        preview, spec, column_settings = known.preview, known.spec, self.settings.column_settings
        question = ColumnQuestion(column_settings, preview.name, preview.stated_meaning or spec.name)
        series_unit = SeriesUnit(
            known.unit, {0.01: "%"}.get(known.unit.scale, known.unit.basis or "factor"), "the heading"
        )
        if spec.quantity == "price":
            in_file = [
                StatedUnit("the heading", preview.heading),
                *(StatedUnit("the column of units", column_settings.effective_cell(cell)) for cell in key),
            ]
            detected = detector.detect(preview.heading, preview.stated_meaning or "", in_file, question)
            has_hint = (
                "wh" in preview.heading.lower() or any(key) or any(other.is_called("unit") for other in self.unknown)
            )
            if not detected and (has_hint or detector.titles.names_any_unit("price")):
                raise detector.missing_unit_error(preview.heading, question)
            series_unit = detected or SeriesUnit(Unit(), USUAL_UNITS["price"][0], "")
        return SeriesColumn(
            spec.name, series_unit=series_unit, heading=preview.heading, key=position, question=question
        )


def _has_values(preview: ColumnPreview) -> bool:
    return preview.is_numeric and any(set(cell) & set("123456789") for cell in preview.sample)


def _is_price(preview: ColumnPreview) -> bool:
    return "price" in preview.meanings or bool(units_in(preview.effective_heading, "price"))


def _likely_columns(columns: Sequence[ColumnSpec], heading: str) -> list[ColumnSpec]:
    """Return the columns to offer in advice. Few tables hold a fee, so fees need a heading that mentions one."""
    return [spec for spec in columns if not spec.name.endswith("_fee") or mentions(heading, "fee")]


def _possible_meanings(preview: ColumnPreview, absent: list[ColumnSpec]) -> list[str]:
    prices = [
        meaning
        for spec in _likely_columns(absent, preview.heading)
        if spec.name != "forecast_price" and spec.quantity == "price"
        for meaning in spec.possible_meanings(preview.heading)
    ]
    profiles = [f"{spec.name} ({unit})" for spec in absent if spec.quantity == "profile" for unit in ("shape", "pu")]
    if _is_price(preview):
        return [*prices, IGNORE]
    return [*([] if units_in(preview.effective_heading, "metered power") else prices), *profiles, IGNORE]


def _value_errors(series: TimeSeries, columns: dict[str, ColumnSpec]) -> list[str]:
    errors: list[tuple[int, str]] = []
    for position, name in enumerate(series.names):
        values = series.values[:, position]
        is_invalid, rule = (
            values < columns[name].at_least,
            f"is out of range. It must be at least {columns[name].at_least:g}.",
        )
        if name == STEP.name:
            is_invalid, rule = (
                np.append(False, np.diff(values) != 1),
                "does not follow the row above. Give one row for each step, in order.",
            )
        errors += [(index, f"{name}: {values[index]:g} {rule}") for index in np.flatnonzero(is_invalid)[:1000]]
    profiles = series.values[:, [name != STEP.name for name in series.names]]
    if not series.time_index.timestamps and _ends_in_totals_row(profiles):
        fix = "Remove a totals row, or number the steps in a column `hour`."
        errors.append((len(profiles) - 1, f"{series.names[0]}: is the sum of the rows above. {fix}"))
    return [f"{series.location(index)}, {error}" for index, error in sorted(errors)]


def _ends_in_totals_row(values: Array) -> bool:
    return bool((values[:-1] != 0).sum(axis=0).max() > 2 and np.allclose(values[:-1].sum(axis=0), values[-1], atol=0))


def _drop_steps_and_normalise(series: TimeSeries) -> TimeSeries:
    """Drop the column of step numbers, and divide each profile whose unit is `shape` by its peak."""
    positions = [position for position, name in enumerate(series.names) if name != STEP.name]
    values, columns = series.values[:, positions], [series.columns[position] for position in positions]
    is_shape = [column.series_unit.unit.basis == "shape" for column in columns]
    values[:, is_shape] /= np.fmax.reduce(values[:, is_shape], initial=np.finfo(float).tiny)
    return replace(series, values=values, columns=columns)
