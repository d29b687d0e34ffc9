"""Find the time zone stated for time stamps without an offset: in the scenario, a column, a heading or the title."""

from typing import NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError, listing
from voltshare.notes import Assumption
from voltshare.tables.columns.time_zones import ZoneMention, count_irregular_steps, utc_offsets_s, zones_in
from voltshare.tables.series.column_preview import ColumnQuestion
from voltshare.tables.series.data_blocks import OpenTable
from voltshare.tables.series.reshaping import Readings
from voltshare.tables.series.titles_and_legends import TitlesAndLegends


class StatedZone(NamedTuple):
    """A table's time zone, and where it is stated, such as "the heading"."""

    name: str
    stated_by: str


def find_stated_zone(
    readings: Readings,
    wall_s: Array,
    table: OpenTable,
    titles: TitlesAndLegends,
    question: ColumnQuestion,
    timezone: str | None,
) -> StatedZone | None:
    """Return the time zone stated for this table, or None if the scenario's general `timezone` applies."""
    for source, mentions in _mentions_by_source(readings, titles).items():
        if len({mention.zone for mention in mentions}) > 1:
            named = listing(dict.fromkeys(mention.text for mention in mentions))
            options = [zone for mention in mentions for zone in (mention.zone, mention.alternative) if zone]
            raise InputError(f"{table.name}: {source} names several time zones: {named}." + question.ask(*options))
        if mentions:
            if zone := _resolve_zone(mentions[0], wall_s):
                if source == "the title" and timezone not in (None, zone):
                    table.notes.append(
                        Assumption(f"{table.name}: its time stamps are read as {zone}, as its title says.")
                    )
                return StatedZone(zone, source)
            _report_ambiguity(mentions[0], table, question, timezone)
            return None
    for mention in titles.all_zone_mentions()[:1]:
        table.notes.append(
            f"{table.name}: its title mentions {mention.text}, but its time stamps are not read in that zone. If they "
            f"should be, under [columns.{table.settings.table}], write {question.toml_line(mention.zone)}."
        )
    return None


def _mentions_by_source(readings: Readings, titles: TitlesAndLegends) -> dict[str, list[ZoneMention]]:
    """Return the zones that each source mentions, with the most specific source first."""
    time = readings.time
    columns = [column for column in (time.primary, time.date) if column]
    cells = dict.fromkeys(readings.time_cells[time.zone]) if time.zone else {}
    return {
        "the scenario": [mention for column in columns for mention in zones_in(column.stated_meaning or "")][-1:],
        "a column": [mention for cell in cells for mention in zones_in(cell)],
        "the heading": [mention for column in columns for mention in zones_in(column.heading)],
        "a remark": (
            [zone for column in columns for text in titles.remarks_on(column.heading) for zone in zones_in(text)][:1]
        ),
        "the title": titles.zones(),
    }


def _resolve_zone(mention: ZoneMention, wall_s: Array) -> str | None:
    """Decide between a fixed offset and a zone with summer time, or return None if the time stamps do not show which.

    Where both give the same offsets, the choice makes no difference.
    """
    if mention.alternative is None:
        return mention.zone
    changing_s = utc_offsets_s(mention.alternative, wall_s)
    if np.array_equal(changing_s, utc_offsets_s(mention.zone, wall_s)):
        return mention.alternative
    irregular_if_changing, irregular_if_fixed = (
        count_irregular_steps(wall_s - changing_s),
        count_irregular_steps(wall_s),
    )
    if irregular_if_changing == irregular_if_fixed:
        return None
    return mention.alternative if irregular_if_changing < irregular_if_fixed else mention.zone


def _report_ambiguity(mention: ZoneMention, table: OpenTable, question: ColumnQuestion, timezone: str | None) -> None:
    """Raise an error, or only add a note if `time.timezone` is not set: all tables then share one unnamed zone."""
    assert mention.alternative
    message = f"{table.name}: {mention.text} may mean {mention.zone} all year, or local time in {mention.alternative}."
    if timezone:
        raise InputError(message + question.ask(mention.alternative, mention.zone))
    table.notes.append(f"{message} Its time stamps are assumed to be in the same zone as those of any other table.")
