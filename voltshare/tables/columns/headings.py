"""Match a table's headings, each a quantity and a unit, to the expected columns, or explain why they do not match."""

import re
from collections.abc import Collection, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property
from typing import NamedTuple

from voltshare.tables.columns.units import (
    UNKNOWN_UNIT,
    USUAL_UNITS,
    Unit,
    UnitMatch,
    find_unit,
    is_electrical,
    units_in,
)
from voltshare.tables.table_settings import IGNORE, ColumnSettings, has_unit_override, without_override
from voltshare.tables.vocabulary import compact_key, split_tokens, split_words, word_list

MAX_MAGNITUDE = 1e15
_NEEDS_NO_UNIT = ("", "share", "profile", "price", "irradiance", "temperature", "speed", "angle")
_MAX_SUGGESTED = 8  # headings in one error message
_POWER_OR_ENERGY = ("power", "plain power", "energy")


@dataclass(frozen=True)
class ColumnSpec:
    """An expected column and its range. `name` includes its unit, and `aliases` lists other names without one."""

    name: str
    text: bool = False
    required: bool = True
    unique: bool = False
    at_least: float = -MAX_MAGNITUDE
    at_most: float = MAX_MAGNITUDE
    positive: bool = False
    quantity: str = ""  # a key of `units.QUANTITIES`
    aliases: str = ""
    may_lack_unit: bool = False  # the reader decides whether a missing unit matters

    @cached_property
    def stems(self) -> list[str]:
        """The column's name without its unit, followed by its aliases."""
        name_words = split_words(self.name)
        stem = name_words[:-1] if len(name_words) > 1 and find_unit(self.quantity, name_words[-1]) else name_words
        return ["".join(stem), *self.aliases.split()]

    def unit_in(self, heading: str) -> Unit | None:
        """Return the heading's unit, `UNKNOWN_UNIT` if it lacks one that it needs, or None for another column."""
        key = compact_key(heading)
        if key == compact_key(self.name):
            return Unit()
        name, *remark = re.split(r"[(\[]", heading, maxsplit=1)
        if self.text and remark and {*split_words(remark[0])} <= {*word_list("notation")}:
            return self.unit_in(name)
        for suffix in (key[len(stem) :] for stem in self.stems if key.startswith(stem)):
            if not suffix:
                return Unit() if self.quantity in _NEEDS_NO_UNIT or key == "ampacity" else UNKNOWN_UNIT
            for spelling in (suffix, suffix.removeprefix("in"), suffix.removeprefix("per")):  # "R in ohm", "R / ohm"
                if unit := find_unit(self.quantity, spelling):
                    return unit
        return None

    def is_named_in(self, heading: str) -> bool:
        """Return whether the heading names this column, even if its brackets hold an unknown unit."""
        return self.unit_in(heading) is not None or compact_key(re.sub(r"[(\[].*", "", heading)) in self.stems

    def possible_meanings(self, heading: str = "") -> list[str]:
        """Return the meanings that a scenario could give the heading: with its own unit, or else each usual one."""
        name = self.name if self.quantity in _NEEDS_NO_UNIT else self.stems[0]
        heading_units = [match.text for match in units_in(heading, self.quantity)]
        return [f"{name} ({unit})" for unit in heading_units[:1] or USUAL_UNITS[self.quantity]] or [name]


@dataclass
class HeadingMatches:
    """The result of matching a header to the expected columns: positions, units, unused headings and errors."""

    positions: dict[str, int]  # of each column that was found
    units: dict[str, Unit]
    unknown: list[int]
    redundant: list[int]  # known, but another heading gives the same column
    errors: list[str]


class _Heading(NamedTuple):
    position: int
    written: str
    meaning: str  # the heading after the scenario's renaming
    overrides_unit: bool = False  # whether the scenario says that the written unit is wrong

    def is_exactly(self, column: ColumnSpec) -> bool:
        """Return whether the heading is the column's own name, and not an alias."""
        return compact_key(self.meaning) == compact_key(column.name)


def match_headings(
    written: Sequence[str], columns: Sequence[ColumnSpec], settings: ColumnSettings, taken: Collection[int] = ()
) -> HeadingMatches:
    """Match a header to the expected columns. Each column in turn gets the best heading that is not `taken`."""
    meanings = [settings.effective_heading(text, position) for position, text in enumerate(written)]
    headings = [
        _Heading(index, written[index], without_override(text), has_unit_override(text))
        for index, text in enumerate(meanings)
    ]
    unmatched = [heading for heading in headings if heading.meaning != IGNORE and heading.position not in taken]
    reserved = {compact_key(column.name) for column in columns}
    matches = HeadingMatches({}, {}, [], [], [])
    for column in columns:
        if candidates := _candidates_for(column, unmatched, reserved):
            _add_match(column, candidates, matches, settings)
            unmatched = [heading for heading in unmatched if heading not in candidates]
    matches.unknown = [heading.position for heading in unmatched]
    absent = [column for column in columns if column.name not in matches.positions]
    matches.errors += filter(None, (_missing_column_error(column, unmatched, settings) for column in absent))
    return matches


def _candidates_for(column: ColumnSpec, unmatched: list[_Heading], reserved: set[str]) -> list[_Heading]:
    """Return the headings with the column's own name, then those with an alias that is not a `reserved` column name."""
    exact = [heading for heading in unmatched if heading.is_exactly(column)]
    return exact + [
        other for other in unmatched if compact_key(other.meaning) not in reserved and column.unit_in(other.meaning)
    ]


def _best_candidates(column: ColumnSpec, candidates: list[_Heading]) -> list[_Heading]:
    """Return the best heading, or several in a tie. The scenario counts most, then the exact name, then a unit."""
    renamed = [heading for heading in candidates if heading.meaning != heading.written]
    if exact := [heading for heading in candidates if heading.is_exactly(column)]:
        return renamed or exact
    preferred = renamed or candidates
    if column.text:  # ids have no unit, so the order of the aliases decides
        for stem in column.stems:
            if named := [heading for heading in preferred if compact_key(heading.meaning) == stem]:
                return named[:1]
    return [heading for heading in preferred if column.unit_in(heading.meaning) != UNKNOWN_UNIT] or preferred


def _add_match(
    column: ColumnSpec, candidates: list[_Heading], matches: HeadingMatches, settings: ColumnSettings
) -> None:
    best = _best_candidates(column, candidates)
    if len(best) > 1:
        first, second = best[0].written.strip(), best[1].written.strip()
        names = (
            (first, second)
            if compact_key(first) != compact_key(second)
            else [f"column {tied.position + 1}" for tied in best]
        )
        matches.errors.append(
            f"column {column.name!r} appears twice, as {first!r} and {second!r}. Remove one."
            + settings.ask_among([(name, IGNORE) for name in names])
        )
    unit, error = _resolve_unit(column, best[0], settings)
    matches.errors += [error] if error else []
    matches.positions[column.name], matches.units[column.name] = best[0].position, unit
    matches.redundant += [heading.position for heading in candidates if heading not in best]


def _resolve_unit(column: ColumnSpec, heading: _Heading, settings: ColumnSettings) -> tuple[Unit, str | None]:
    """Return a heading's unit, and an error message or None. A heading keeps its unit when the scenario renames it."""
    unit = column.unit_in(heading.meaning) or UNKNOWN_UNIT
    is_renamed = heading.meaning != heading.written and not heading.overrides_unit
    file_unit = _written_unit(heading.written, column) if is_renamed else None
    if file_unit is None:
        return unit, unknown_unit_message(
            heading.written, column, settings
        ) if unit == UNKNOWN_UNIT and not column.may_lack_unit else None
    column_unit = find_unit(column.quantity, compact_key(file_unit.text))
    if column_unit and (column_unit == unit or compact_key(heading.meaning) in column.stems):
        return column_unit, None
    stated = [match.text for match in units_in(heading.meaning, column.quantity)] or USUAL_UNITS[column.quantity]
    options = [*(column.possible_meanings(heading.written) if column_unit else ())]
    options += [f"{column.stems[0]} ({text}, not {file_unit.text})" for text in stated]
    conflict = (
        f"column {heading.written.strip()!r} is in {file_unit.text}, but the scenario calls it {heading.meaning!r}."
    )
    return unit, conflict + settings.ask_meaning(heading.written, *options)


def _written_unit(written: str, column: ColumnSpec) -> UnitMatch | None:
    """Return the unit written in a heading. An energy is found for a power, and the reverse, to report the conflict."""
    units = units_in(written, column.quantity)
    if not units and column.quantity in _POWER_OR_ENERGY:
        units = units_in(written, "metered power")
    return units[0] if units else None


def unknown_unit_message(heading: str, column: ColumnSpec, settings: ColumnSettings) -> str:
    """Return the error message, with advice, for a heading whose unit is missing or unknown."""
    error = f"column {heading.strip()!r} does not state a unit that is known here."
    return error + settings.ask_meaning(heading, *column.possible_meanings(), *([] if column.required else [IGNORE]))


def _missing_column_error(column: ColumnSpec, unmatched: list[_Heading], settings: ColumnSettings) -> str | None:
    """Return the error message for a column that was not found, or None if it may be absent.

    An optional column that seems misspelt is an error too, because it would otherwise be dropped silently.
    """
    others = [heading.written.strip() for heading in unmatched if heading.written.strip()]
    for heading in others:
        if column.is_named_in(settings.effective_heading(heading)) and not column.text:
            return unknown_unit_message(heading, column, settings)
    keys = {"_".join(split_words(heading)): heading for heading in others if not settings.stated_meaning(heading)}
    close = get_close_matches("_".join(split_words(column.name)), keys, n=1, cutoff=0.6 if column.required else 0.8)
    if close and (column.required or not settings.ignores_others):
        heading, meanings = keys[close[0]], _likely_meanings(close[0], column)
        error = f"column {heading!r} is unknown. Did you mean {meanings[0] if len(meanings) == 1 else column.name!r}?"
        return error + settings.ask_meaning(heading, *meanings, IGNORE)
    if not column.required:
        return None
    options = [
        (heading, meaning) for heading in others[:_MAX_SUGGESTED] for meaning in column.possible_meanings(heading)
    ]
    return f"column {column.name!r} is missing. Add it, or say which column it is." + (
        settings.ask_among(options) if options else ""
    )


def _likely_meanings(misspelt: str, column: ColumnSpec) -> list[str]:
    """Return the column's name with the unit that ends the misspelt heading, or else with each possible unit."""
    suffix = misspelt.rpartition("_")[2]
    if find_unit(column.quantity, suffix) and column.quantity != "price":
        return [column.name if column.name.lower().endswith(f"_{suffix}") else f"{column.stems[0]}_{suffix}"]
    return column.possible_meanings(misspelt)


def looks_physical(heading: str, keywords: str) -> bool:
    """Return whether a heading has an electrical unit, or a word that the regex `keywords` matches."""
    parts = split_tokens(heading)
    ends_in_unit = any(is_electrical("".join(parts[start:])) for start in range(len(parts)))
    has_unit = ends_in_unit or units_in(heading, "metered power") or units_in(heading, "price")
    in_amperes = heading.rstrip().endswith(("(A)", "[A]"))
    return bool(has_unit) or in_amperes or any(re.fullmatch(keywords, part) for part in parts)
