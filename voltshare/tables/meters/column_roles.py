"""Find the role of each column of a meter table: time, meter id, channel, unit or readings.

A column that looks like energy is either used or raises an error, unless the scenario ignores it.
"""

from collections.abc import Collection, Sequence
from dataclasses import dataclass
from typing import NamedTuple

from voltshare.errors import InputError, listing
from voltshare.tables.columns.units import find_unit, has_instrument_unit, text_meanings, units_in
from voltshare.tables.meters.prosumer_matching import NO_PROSUMER, ProsumerMatcher
from voltshare.tables.series.column_preview import ALL_SLOTS, ColumnPreview, without_brackets
from voltshare.tables.series.data_blocks import OpenTable
from voltshare.tables.series.flow_direction import (
    DIRECTIONS,
    EXPORT,
    IMPORT,
    LOAD,
    SOLAR,
    describes_readings,
    looks_like_energy,
    named_direction,
)
from voltshare.tables.series.reshaping import TableShape, find_time_and_slots
from voltshare.tables.series.time_columns import find_time_slots
from voltshare.tables.table_settings import ALL_OTHERS, IGNORE, without_override
from voltshare.tables.vocabulary import UNKNOWN, compact_key, mentions

METER_QUANTITY = "metered power"
MAX_SUGGESTIONS = 5  # the most prosumers or columns that an error message suggests


class ReadingsColumn(NamedTuple):
    """A column of meter readings, with the prosumer that it names, if any."""

    preview: ColumnPreview
    owner: int
    stated_text: str  # what the scenario calls it, without the prosumer's id
    heading_text: str  # its heading, without the prosumer's id

    @classmethod
    def from_preview(cls, column: ColumnPreview, matcher: ProsumerMatcher) -> "ReadingsColumn":
        """Match a column to a prosumer, by what the scenario calls it or else by its heading."""
        written, stated = matcher.match_heading(column.heading), matcher.match_heading(column.stated_meaning or "")
        return cls(
            column, written.owner if stated.owner == NO_PROSUMER else stated.owner, stated.suffix, written.suffix
        )

    @property
    def stated_direction(self) -> str | None:
        """The flow direction that the scenario gives, or None."""
        stated = text_meanings(without_brackets(without_override(self.stated_text)))
        return named_direction(stated | text_meanings(self.stated_text) & {*DIRECTIONS})

    @property
    def direction(self) -> str | None:
        """The flow direction that the scenario or else the heading gives, or None.

        A direction outside the brackets holds beside an unknown remark in them, as in `export (south roof)`.
        """
        written = text_meanings(self.heading_text)
        is_named_outside = named_direction(text_meanings(without_brackets(self.heading_text)))
        return self.stated_direction or named_direction(written - {UNKNOWN} if is_named_outside else written)

    @property
    def is_recognised(self) -> bool:
        """Whether the column names a prosumer, or its words leave no doubt that it holds power or energy."""
        if self.owner != NO_PROSUMER:
            return True
        text = self.stated_text or self.heading_text
        if not units_in(text, METER_QUANTITY) and (has_instrument_unit(text) or "other" in text_meanings(text)):
            return False
        words = text_meanings(without_brackets(text))
        return describes_readings(words) or (not words - {"filler"} and describes_readings(text_meanings(text)))

    @property
    def is_named(self) -> bool:
        """Whether the scenario names the column, or its heading names a prosumer."""
        return bool(self.preview.stated_meaning) or self.owner != NO_PROSUMER

    @property
    def is_other_quantity(self) -> bool:
        """Whether the heading names a prosumer but no active power or energy, as `mill (kvar)` does."""
        return self.owner != NO_PROSUMER and text_meanings(self.heading_text) == {"other"}

    @property
    def is_part(self) -> bool:
        """Whether the column is one of several parts that add up, such as a day and a night tariff."""
        text = self.stated_text or self.heading_text
        return "tariff" in text_meanings(text) and not mentions(text, "total")


@dataclass(frozen=True)
class MeterColumns:
    """The columns of a meter table, by role."""

    shape: TableShape
    values: list[ReadingsColumn]  # where a row is a day, one entry stands for all the times of day
    meter: ColumnPreview | None
    channel: ColumnPreview | None
    unit: ColumnPreview | None


class _UnassignedColumns:
    """The columns that have no role yet."""

    def __init__(self, columns: Sequence[ColumnPreview]) -> None:
        self.columns = list(columns)

    def without(self, others: Collection[ColumnPreview]) -> list[ColumnPreview]:
        """Return the unassigned columns, except `others`."""
        return [column for column in self.columns if column not in others]

    def assign(self, column: ColumnPreview | None) -> ColumnPreview | None:
        """Mark a column as assigned, and return it."""
        self.columns = self.without({column} if column else ())
        return column


def find_meter_columns(source: OpenTable, matcher: ProsumerMatcher) -> MeterColumns:
    """Assign each role in turn to a column. A column that is named for a prosumer can only hold readings."""
    unassigned = _UnassignedColumns([column for column in source.columns if column not in source.filters])
    owned = {
        column for column in unassigned.columns if ReadingsColumn.from_preview(column, matcher).owner != NO_PROSUMER
    }
    meter = unassigned.assign(find_meter_id_column(unassigned.without(owned), source, matcher, is_wide=bool(owned)))
    slots = find_time_slots(unassigned.columns)
    if meter or 2 * len(owned & {*slots}) < len(slots):  # numbered periods are not prosumers' ids
        owned -= {*slots}
    unit = unassigned.assign(find_unit_column(unassigned.without(owned), METER_QUANTITY))
    channel = unassigned.assign(_find_channel_column(unassigned.without(owned), source, matcher))
    time, slots = find_time_and_slots(unassigned.without(owned))

    others = unassigned.without({*time.roles, *slots})
    readings = (
        [ReadingsColumn(ALL_SLOTS, NO_PROSUMER, "", "")]
        if slots
        else _readings_columns(others, source, matcher, meter is not None)
    )
    value_columns, keys = [*slots] or [reading.preview for reading in readings], [*filter(None, (meter, channel, unit))]
    advice = _repeated_time_advice(unassigned.without({*time.roles, *value_columns}), source)
    return MeterColumns(
        TableShape(time, value_columns, keys, [*slots.values()], advice), readings, meter, channel, unit
    )


def find_meter_id_column(
    columns: Sequence[ColumnPreview], source: OpenTable, matcher: ProsumerMatcher, is_wide: bool
) -> ColumnPreview | None:
    """Return the column of meter ids, preferring one that matches prosumers. A wide table names them in headings."""

    def matches_prosumers(column: ColumnPreview) -> bool:
        return any(
            matcher.match_cell(cell, meaning).owner != NO_PROSUMER or matcher.similar_ids(meaning)
            for cell, meaning in zip(column.sample, map(source.settings.effective_cell, column.sample), strict=True)
        )

    called = [column for column in columns if column.name_meanings - {"filler"} == {"meter"}]
    texts = [column for column in columns if not (column.stated_meaning or column.is_numeric)]
    stated = [column for column in called if column.stated_meaning]
    matches = (
        stated or [column for column in (*called, *texts) if matches_prosumers(column)] or ([] if is_wide else called)
    )
    return next(iter(matches), None)


def find_unit_column(columns: Sequence[ColumnPreview], quantity: str) -> ColumnPreview | None:
    """Return the column whose cells give each row's unit of `quantity`, or None."""

    def holds_units(column: ColumnPreview) -> bool:
        are_units = [find_unit(quantity, compact_key(cell)) is not None for cell in column.sample]
        if column.is_called("unit"):  # that heading could also mean an apartment
            return (
                bool(column.stated_meaning)
                or any(are_units)
                or any("other" in text_meanings(cell) for cell in column.sample)
            )
        return not column.stated_meaning and any(len(cell) > 1 for cell in column.sample) and all(are_units)

    return next(filter(holds_units, columns), None)


def _find_channel_column(
    columns: Sequence[ColumnPreview], source: OpenTable, matcher: ProsumerMatcher
) -> ColumnPreview | None:
    """Return the column whose cells give each row's flow direction, or None.

    Beside a column that is called load, a cell that says solar describes the customer, not the reading.
    """
    in_headings = any(
        column.is_numeric and ReadingsColumn.from_preview(column, matcher).direction for column in columns
    )

    def names_directions(column: ColumnPreview) -> bool:
        directions = {
            named_direction(text_meanings(source.settings.effective_cell(cell))) for cell in column.sample[:50]
        } - {None}
        return bool(directions & {IMPORT, EXPORT} if in_headings and not column.is_called("channel") else directions)

    stated = [column for column in columns if column.stated_meaning and column.name_meanings == {"channel"}]
    texts = [column for column in columns if not (column.stated_meaning or column.is_numeric)]
    called = [column for column in texts if column.is_called("channel") and len(column.sample) > 1]
    return next(iter([*stated, *filter(names_directions, texts), *called]), None)


def _readings_columns(
    columns: Sequence[ColumnPreview], source: OpenTable, matcher: ProsumerMatcher, has_ids: bool
) -> list[ReadingsColumn]:
    """Return the columns of readings. Raise an error if there are none, or if a column's meaning is unclear."""
    candidates = _candidate_columns(columns, source, matcher, has_ids)
    readings = [col for col in candidates if col.is_named or (col.is_recognised and _has_numbers(col.preview, source))]
    named = [col for col in readings if col.is_named]
    is_wide = not has_ids and any(col.owner != NO_PROSUMER for col in readings)
    if is_wide or (named and source.settings.ignores_others):
        readings = named
    if not source.settings.ignores_others:
        others = [col for col in candidates if col not in readings and _has_numbers(col.preview, source)]
        others = [col for col in others if col.preview.sample or (col.preview.heading and not readings)]
        _check_unused_columns(others, source, matcher, has_ids, has_readings=bool(readings))
    if not readings:
        raise InputError(
            f"{source.name} has no column of readings. Add one, or name it under [columns.{source.settings.table}]."
        )
    return readings


def _candidate_columns(
    columns: Sequence[ColumnPreview], source: OpenTable, matcher: ProsumerMatcher, has_ids: bool
) -> list[ReadingsColumn]:
    """Return the columns that could hold readings. Raise an error if the scenario gives one an unknown meaning."""
    candidates = [ReadingsColumn.from_preview(preview, matcher) for preview in columns]
    for col in (col for col in candidates if col.preview.stated_meaning and not col.is_recognised):
        raise InputError(
            f"{source.name}: columns.{source.settings.table} calls {col.preview.name!r} "
            f"{col.preview.stated_meaning!r}, which is not a prosumer or a known word."
            f"{source.settings.ask_among(_suggested_meanings(col, matcher, has_ids))}"
        )
    return [col for col in candidates if col.preview.stated_meaning or not col.is_other_quantity]


def _has_numbers(column: ColumnPreview, source: OpenTable) -> bool:
    """Return whether a column may hold numbers. One that is blank in the sampled rows may have some further down."""
    return column.is_numeric and bool(column.sample or not source.is_all_sampled)


def _check_unused_columns(
    others: list[ReadingsColumn], source: OpenTable, matcher: ProsumerMatcher, has_ids: bool, has_readings: bool
) -> None:
    """Raise an error if an unused column may hold readings."""

    def may_hold_readings(column: ReadingsColumn) -> bool:
        return looks_like_energy(column.preview.meanings) or bool(
            matcher.similar_ids(without_brackets(column.preview.heading))
        )

    doubtful = list(filter(may_hold_readings, others)) or ([] if has_readings else others)
    if not doubtful:
        return
    options = [option for column in doubtful[:20] for option in _suggested_meanings(column, matcher, has_ids)]
    options += [(ALL_OTHERS, IGNORE)] if len(doubtful) > 1 else []
    names = listing(repr(column.preview.name) for column in doubtful)
    similar_ids = [
        name for column in doubtful for name in matcher.similar_ids(without_brackets(column.preview.heading))
    ]
    near_miss = f" Prosumer {similar_ids[0]!r} has a similar spelling." if similar_ids else ""
    raise InputError(
        f"{source.name}: {names} may hold readings, but it is unclear whose they are or what they measure.{near_miss}"
        + source.settings.ask_among(options)
    )


def _suggested_meanings(column: ReadingsColumn, matcher: ProsumerMatcher, has_ids: bool) -> list[tuple[str, str]]:
    """Return the meanings that a scenario could give a column, each with its heading. The unit need not be repeated."""
    similar_ids = matcher.similar_ids(without_brackets(column.preview.heading))
    direction = named_direction(column.preview.meanings - {UNKNOWN})
    names = [*dict.fromkeys([direction, *DIRECTIONS] if direction else DIRECTIONS)]
    if not has_ids and len(matcher.ids) > 1:
        owner = matcher.leading_id(column.preview.heading)
        likely = names if owner else [direction] if direction else [LOAD, SOLAR, EXPORT]
        names = [f"{name} {word}" for name in ([owner] if owner else matcher.ids[:MAX_SUGGESTIONS]) for word in likely]
    return [(column.preview.name, meaning) for meaning in (*(similar_ids or names), IGNORE)]


def _repeated_time_advice(unused: Sequence[ColumnPreview], source: OpenTable) -> str:
    """Return the advice for a repeated time stamp: which unused columns could tell the rows apart."""
    candidates = [column for column in unused if column.sample and (not column.is_numeric or len(column.sample) < 20)]
    candidates = sorted(candidates, key=lambda column: (column.is_numeric, len(column.sample) == 1))[:MAX_SUGGESTIONS]
    options = [
        option
        for column in candidates
        for option in ((column.name, "meter"), (column.name, "channel"), *column.filter_options())
    ]
    return source.settings.ask_among(options) if options else ""
