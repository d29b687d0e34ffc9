"""Tell from a heading or a channel name whether a meter's readings are load, solar, import, export or net load."""

from typing import NamedTuple

from voltshare.tables import advice
from voltshare.tables.table_settings import IGNORE
from voltshare.tables.vocabulary import UNKNOWN

LOAD, SOLAR, IMPORT, EXPORT, NET = DIRECTIONS = ("load", "solar", "import", "export", "net")
_DIRECTION_BY_MEANINGS = {
    frozenset({LOAD}): LOAD,
    frozenset({SOLAR}): SOLAR,
    frozenset({LOAD, "grid"}): IMPORT,
    frozenset({SOLAR, "grid"}): EXPORT,
    frozenset({NET}): NET,
    frozenset({NET, LOAD}): NET,
}


class DirectionQuestion(NamedTuple):
    """The line of the scenario that would state a series' direction, with the texts before and after that word."""

    section: str = ""
    key: str = ""
    owner: str = ""
    details: str = ""

    def line(self, meaning: str) -> str:
        """Return the line that gives the series this direction, or that ignores it."""
        words = [meaning] if meaning == IGNORE else [self.owner, meaning, self.details]
        return advice.toml_line(self.key, " ".join(filter(None, words)))

    def ask(self, *directions: str) -> str:
        """Return advice that asks which of these directions the series has."""
        return advice.choice_block(self.section, *map(self.line, directions))


def named_direction(terms: frozenset[str]) -> str | None:
    """Return the direction named, or None if there is none, a contradiction, or an unknown word that may reverse it."""
    named = terms & {*DIRECTIONS, "grid"}
    if UNKNOWN in terms and "code" not in terms:
        return None
    if IMPORT in named and not named & {EXPORT, SOLAR}:
        return IMPORT
    if EXPORT in named and not named & {IMPORT, LOAD}:
        return EXPORT
    return _DIRECTION_BY_MEANINGS.get(named)


def describes_readings(terms: frozenset[str]) -> bool:
    """Return whether a heading's words leave no doubt that its column holds power or energy."""
    if terms & {"price", "other", "meter"} or (UNKNOWN in terms and "code" not in terms):
        return False
    if terms & {*DIRECTIONS, "grid"}:
        return named_direction(terms) is not None
    return bool(terms & {"value", "power", "energy", "measured", "register"})


def looks_like_energy(terms: frozenset[str]) -> bool:
    """Return whether a heading's words suggest power or energy, even if some of them are unknown."""
    return bool(terms & {*DIRECTIONS, "power", "energy", "measured", "register"}) and not terms & {"price", "other"}
