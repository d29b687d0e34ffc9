"""Match a column heading, a meter id or a file name to the prosumer whose readings it stands for."""

import re
import unicodedata
from collections import defaultdict
from collections.abc import Sequence
from functools import cached_property, lru_cache
from typing import NamedTuple

from voltshare.tables.columns.formula_escaping import unescape_formula
from voltshare.tables.columns.identifiers import Identifiers
from voltshare.tables.columns.units import text_meanings
from voltshare.tables.series.column_preview import without_brackets
from voltshare.tables.vocabulary import UNKNOWN, compact_key

NO_PROSUMER = -1


class ProsumerMatch(NamedTuple):
    """The position of the prosumer that a heading names, or `NO_PROSUMER`, and the rest of the heading."""

    owner: int
    suffix: str  # the text after the id, or the whole heading if it names no prosumer


class ProsumerMatcher:
    """A look-up of prosumers by meter id or by heading."""

    def __init__(self, ids: Sequence[str]) -> None:
        self.ids, self._identifiers = ids, Identifiers(ids, "prosumer")
        self._caseless: dict[str, int] = {}
        for index, name in enumerate(ids):
            self._caseless[name.casefold()] = NO_PROSUMER if name.casefold() in self._caseless else index
        self.match_heading = lru_cache(maxsize=100_000)(self._match_heading)

    def match_meter(self, name: str) -> int:
        """Return the position of the prosumer with this meter id, or `NO_PROSUMER`."""
        return self._identifiers.find(unicodedata.normalize("NFC", unescape_formula(name)))

    def _match_heading(self, heading: str) -> ProsumerMatch:
        """Find the id in a heading such as `mill export (kWh)`, ignoring its case where that is unambiguous."""
        heading = unicodedata.normalize("NFC", unescape_formula(heading.strip()))
        for end in reversed(_id_ends(heading)):
            name, suffix = heading[:end], heading[end:]
            owner = self._identifiers.find(name)
            owner = owner if owner != NO_PROSUMER else self._caseless.get(name.casefold(), NO_PROSUMER)
            if owner != NO_PROSUMER and _is_description(suffix):
                return ProsumerMatch(owner, suffix)
        return ProsumerMatch(NO_PROSUMER, heading)

    def match_cell(self, text: str, meaning: str) -> ProsumerMatch:
        """Match a cell of meter ids by its meaning in the scenario, which may add a direction, as in `mill export`."""
        owner = self.match_meter(meaning)
        return self.match_heading(meaning) if owner == NO_PROSUMER and meaning != text else ProsumerMatch(owner, "")

    def leading_id(self, heading: str) -> str | None:
        """Return the id that a heading starts with, whatever follows it, or None."""
        starts = (heading[:end] for end in reversed(_id_ends(heading)))
        return next((start for start in starts if self.match_meter(start) != NO_PROSUMER), None)

    @cached_property
    def _by_spelling(self) -> dict[str, list[str]]:
        ids_by_spelling = defaultdict(list)
        for name in self.ids:
            ids_by_spelling[_normalise_id(name)].append(name)
        return ids_by_spelling

    def similar_ids(self, name: str) -> list[str]:
        """Return the ids that differ from `name` only in case, spaces, punctuation or leading zeros."""
        return self._by_spelling.get(_normalise_id(name), [])


def id_from_heading(heading: str) -> str:
    """Return the id in a heading, without the unit and the known words that follow it."""
    return next(heading[:end] for end in _id_ends(heading) if end and _is_description(heading[end:])) if heading else ""


def _id_ends(heading: str) -> list[int]:
    """Return the positions in a heading at which an id could end."""
    return [*(separator.start() for separator in re.finditer(r"[\s_(\[:,-]+", heading)), len(heading)]


def _normalise_id(name: str) -> str:
    return compact_key(name).lstrip("0")


def _is_description(suffix: str) -> bool:
    """Return whether the text after an id only describes readings. `mill 2` is another mill; `mill id` holds none."""
    bare = without_brackets(suffix).lstrip(" _:,-").rstrip(" _:,")
    words = text_meanings(bare)
    is_numbered = bare[:1].isdigit() and not ("code" in words and re.match(r"\d[._-]\d", bare))  # 1.8.0 is a code
    return not bare or (bool(words) and not words & {UNKNOWN, "price", "other", "meter"} and not is_numbered)
