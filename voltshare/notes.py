"""Notes, which tell a user what was assumed and what may be wrong. They are plain texts, in two ranks.

A note is a warning, which can change a conclusion, unless it is marked as an `Assumption`. Reports show the warnings
first. A file cannot hold that mark, so it lists the assumptions a second time, under their own key.
"""

from collections.abc import Iterable, Mapping
from typing import Any, NamedTuple


class Assumption(str):
    """A note that only records how an input was read, or what the model takes as given."""

    __slots__ = ()


class RankedNotes(NamedTuple):
    """Notes by rank, each once and in their original order."""

    warnings: list[str]
    assumptions: list[str]

    @classmethod
    def from_notes(cls, notes: Iterable[str]) -> "RankedNotes":
        """Split notes by their marks."""
        distinct = list(dict.fromkeys(notes))
        warnings = [note for note in distinct if not isinstance(note, Assumption)]
        return cls(warnings, [note for note in distinct if isinstance(note, Assumption)])


def warnings_first(notes: Iterable[str]) -> list[str]:
    """Return each note once, with the warnings before the assumptions."""
    warnings, assumptions = RankedNotes.from_notes(notes)
    return warnings + assumptions


def with_prefix(prefix: str, note: str) -> str:
    """Return a note with some words before it, and with its rank unchanged."""
    return Assumption(prefix + note) if isinstance(note, Assumption) else prefix + note


def stored_notes(notes: Iterable[str]) -> dict[str, list[str]]:
    """Return the fields `notes` and `assumptions` of a JSON file."""
    notes = list(notes)
    return {"notes": [*map(str, notes)], "assumptions": [*map(str, RankedNotes.from_notes(notes).assumptions)]}


def restored_notes(fields: Mapping[str, Any]) -> list[str]:
    """Return the notes that `stored_notes` gave, with their marks. In files of earlier releases all are warnings."""
    assumptions = set(fields.get("assumptions", ()))
    return [Assumption(note) if note in assumptions else note for note in fields["notes"]]
