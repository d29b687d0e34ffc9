"""Extract units, time zones and flow directions from the title above a table and the legend below it."""

import re
from collections.abc import Iterator, Sequence

from voltshare.tables.columns.numbers import is_number
from voltshare.tables.columns.time_zones import ZoneMention, zones_in
from voltshare.tables.columns.units import UnitMatch, text_meanings, units_in
from voltshare.tables.series.flow_direction import named_direction
from voltshare.tables.vocabulary import UNKNOWN, ZONES, compact_key, mentions, split_tokens, split_words, token_meanings

_DATE = re.compile(r"\d{1,4}[-./]\d\d?[-./]\d{2,4}|\d\d? [^\W\d]{3,} \d{4}|[^\W\d]{3,} \d\d?,? \d{4}")
_TIME_OF_DAY = re.compile(r"(?<![-+\d])\d\d?:\d\d")


class TitlesAndLegends:
    """The lines of text above and below a table's data, split into clauses."""

    def __init__(self, lines: Sequence[list[str]]) -> None:
        self._lines = [[cell.strip() for cell in cells if cell.strip()] for cells in lines]
        self._clauses = [clause for cells in self._lines for clause in _clauses_of(cells)]

    def remarks_on(self, heading: str) -> list[str]:
        """Return the text that follows the heading in clauses such as `P: Power (W)` or `time in UTC`."""
        clauses = [clause for clause in self._clauses if heading and heading in clause]
        pattern = rf"(?:^|[:#{{])[\s\"']*{re.escape(heading)}[\"']?(?:\s*[:=]|\s+in\b)(.*)"
        return [remark for clause in clauses for remark in re.findall(pattern, clause)]

    def units(self, quantity: str) -> list[UnitMatch]:
        """Return the units stated for the table itself. A unit next to a number, as in `a 5 kW roof`, is not one."""
        return [unit for cells in self._lines for unit in _table_units(cells, quantity) if not unit.text.endswith("p")]

    def names_any_unit(self, quantity: str) -> bool:
        """Return whether any unit of the quantity is named, even next to a number. Ratings such as kWp do not count."""
        return any(not unit.text.endswith("p") for clause in self._clauses for unit in units_in(clause, quantity))

    def zones(self) -> list[ZoneMention]:
        """Return the table's time zones. Skip that of a single time, such as the export's, and a street called WEST."""
        return [
            mention
            for cells in self._lines
            for clause in filter(_applies_to_whole_table, _clauses_of(cells))
            for mention in zones_in(clause, in_title=True)
            if mention.text not in ZONES or _stands_as_a_zone(mention.text, clause, cells)
        ]

    def all_zone_mentions(self) -> list[ZoneMention]:
        """Return every mention of a time zone, whether or not it applies to the table."""
        return [mention for clause in self._clauses for mention in zones_in(clause, in_title=True)]

    def states_interval_ends(self) -> bool:
        """Return whether time stamps are said to be interval ends. Next to a date, such words mean a billing period."""
        pairs = (pair for cells in self._lines for pair in zip(cells, [*cells[1:], ""], strict=False))
        undated = (cell for cell, following in pairs if not (_DATE.search(cell) or _DATE.match(following)))
        return any(mentions(cell, "stamps_are_ends") for cell in undated)

    def directions(self) -> set[str]:
        """Return the flow directions of the clauses that name a direction and nothing else."""
        named = (named_direction(text_meanings(clause.rpartition(":")[2]) - {"code"}) for clause in self._clauses)
        return set(filter(None, named))


def _clauses_of(cells: list[str]) -> list[str]:
    return [clause for cell in cells for clause in re.split(r"[,;\n]", cell)]


def _applies_to_whole_table(clause: str) -> bool:
    """Return whether a clause names no single time: it has none, spans two dates, or is about the time stamps."""
    date_count = len(_DATE.findall(clause))
    return date_count > 1 or mentions(clause, "its_stamps") or not (date_count or _TIME_OF_DAY.search(clause))


def _stands_as_a_zone(name: str, clause: str, line: list[str]) -> bool:
    is_set_apart = f"({name})" in clause or f"[{name}]" in clause or f"in {name}" in clause
    says_time = text_meanings(" ".join(line)) & {"time", "zone"} or mentions(clause, "its_stamps")
    return is_set_apart or bool(says_time) or line == [name]


def _is_stray_letter(unit: UnitMatch, cell: str) -> bool:
    """Return whether a one-letter unit is only a letter, as in `W Main St`."""
    before = token_meanings(split_tokens(cell)[max(unit.first - 1, 0) : unit.first])
    is_introduced = bool(before) and UNKNOWN not in before
    return len(unit.text) == 1 and not is_introduced and not re.search(r"[(\[]\w[)\]]|[:=]\s*\w$", cell)


def _table_units(cells: list[str], quantity: str) -> Iterator[UnitMatch]:
    for position, cell in enumerate(cells):
        follows_number = position > 0 and is_number(cells[position - 1])
        parts = (*split_tokens(cell), *(split_words(cells[position + 1])[:1] if position + 1 < len(cells) else ()))
        for unit in units_in(cell, quantity):
            if compact_key(unit.text) == compact_key(cell) or unit.stop - unit.first == len(split_tokens(cell)):
                is_standalone = not follows_number
            else:
                neighbours = (*parts[max(unit.first - 1, 0) : unit.first], *parts[unit.stop : unit.stop + 1])
                is_standalone = not any(map(str.isdigit, neighbours)) and not _is_stray_letter(unit, cell)
            if is_standalone:
                yield unit
