"""A heading is a quantity and a unit. Match each to a column that the caller knows, or say why it cannot be."""

import json
import re
import unicodedata
from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from difflib import get_close_matches
from functools import cached_property, lru_cache

from voltshare.tables.units import EXAMPLES, OPEN, Unit, find_unit, is_electrical

IGNORE = "ignore"
LARGEST = 1e15
_SYMBOLS = {"ω": "ohm", "μ": "u", "/": " per ", "%": " percent ", "¢": " ct ", **dict.fromkeys("€$£¥₹", " money ")}
_NEEDS_NO_UNIT = ("", "share", "profile", "price", "time")


@lru_cache(maxsize=10_000)
def words(heading: str) -> tuple[str, ...]:
    text = unicodedata.normalize("NFKD", heading.lstrip("%# ")).lower()
    for symbol, word in _SYMBOLS.items():
        text = text.replace(symbol, word)
    return tuple(re.findall(r"[^\W_]+", "".join(letter for letter in text if not unicodedata.combining(letter))))


def compact(heading: str) -> str:
    """`Load (kW)` and `load_kw` are the same."""
    return "".join(words(heading))


@dataclass(frozen=True)
class Column:
    """`name` holds our unit. `also` lists the field's other names for the quantity, without one."""

    name: str
    text: bool = False
    required: bool = True
    unique: bool = False
    at_least: float = -LARGEST
    at_most: float = LARGEST
    positive: bool = False
    quantity: str = ""  # a key of `units.QUANTITIES`
    also: str = ""
    may_be_open: bool = False  # the reader decides whether a missing unit matters

    @cached_property
    def stems(self) -> list[str]:
        own = words(self.name)
        bare = own[:-1] if len(own) > 1 and find_unit(self.quantity, own[-1]) else own
        return ["".join(bare), *self.also.split()]

    def unit_in(self, heading: str) -> Unit | None:
        """The heading's unit, or None if it is not this column's."""
        key = compact(heading)
        if key == compact(self.name):
            return Unit()
        for rest in (key[len(stem) :] for stem in self.stems if key.startswith(stem)):
            if not rest:
                return Unit() if self.quantity in _NEEDS_NO_UNIT or key == "ampacity" else OPEN
            for spelling in (rest, rest.removeprefix("in"), rest.removeprefix("per")):  # "R in ohm", "R / ohm"
                if unit := find_unit(self.quantity, spelling):
                    return unit
        return None

    def is_named_in(self, heading: str) -> bool:
        """Whether the heading is this column's, with something in brackets that may be an unknown unit."""
        return self.unit_in(heading) is not None or compact(re.sub(r"[(\[].*", "", heading)) in self.stems


@dataclass(frozen=True)
class Layout:
    """What a scenario's `[columns]` says of one table: new headings by old, or all of them in order."""

    table: str = "table"
    renamed: tuple[tuple[str, str], ...] = ()
    in_order: tuple[str, ...] = ()

    @classmethod
    def of(cls, table: str, given: Mapping[str, str] | Sequence[str] | None) -> "Layout":
        return cls(table, tuple(given.items())) if isinstance(given, Mapping) else cls(table, (), tuple(given or ()))

    def heading(self, written: str) -> str:
        exact = dict(self.renamed).get(written.strip())
        return exact or next((new for old, new in self.renamed if compact(old) == compact(written) != ""), written)

    def advice(self, heading: str, meaning: str) -> str:
        old, new = (json.dumps(text.strip(), ensure_ascii=False) for text in (heading, meaning))
        return f"in the scenario, under [columns.{self.table}], write {old} = {new}"

    def advice_in_order(self, columns: Sequence[Column]) -> str:
        names = json.dumps([column.name for column in columns if column.required] or [columns[0].name, "..."])
        return (
            f"Name its columns in order, with their units: in the scenario, under [columns], write {self.table} = "
            f'{names}, with "{IGNORE}" for any other.'
        )


@dataclass
class Matched:
    position: dict[str, int]  # of each column that was found
    units: dict[str, Unit]
    unknown: list[int]
    spare: list[int]  # known, but another heading gives the same column
    faults: list[str]


def match_headings(written: Sequence[str], columns: Sequence[Column], layout: Layout) -> Matched:
    headings = [layout.heading(heading) for heading in written]
    free = [index for index, heading in enumerate(headings) if heading != IGNORE]
    found = Matched({}, {}, [], [], [])
    own_names = {compact(column.name) for column in columns}
    for column in columns:
        exact = [index for index in free if compact(headings[index]) == compact(column.name)]
        alike = [
            index for index in free if compact(headings[index]) not in own_names and column.unit_in(headings[index])
        ]
        chosen = [index for index in exact + alike if headings[index] != written[index]] or exact or alike
        if len(chosen) > 1 and not exact:
            stated = [index for index in chosen if column.unit_in(headings[index]) != OPEN]
            by_rank = [index for stem in column.stems for index in chosen if compact(headings[index]) == stem]
            chosen = by_rank[:1] if column.text and by_rank else stated or chosen
        if len(chosen) > 1:
            first, second = (written[index].strip() for index in chosen[:2])
            found.faults.append(
                f"column {column.name!r} appears twice, as {first!r} and {second!r}. Remove one, or "
                f"{layout.advice(second, IGNORE)}."
            )
        if chosen:
            unit = column.unit_in(headings[chosen[0]]) or OPEN
            found.position[column.name], found.units[column.name] = chosen[0], unit
            if unit == OPEN and not column.may_be_open:
                found.faults.append(open_unit(written[chosen[0]], column, layout))
        found.spare += [index for index in exact + alike if index not in chosen]
        free = [index for index in free if index not in exact + alike]
    for column in columns:
        if column.name not in found.position and (fault := _absence(column, written, free, layout)):
            found.faults.append(fault)
    found.unknown = free
    return found


def open_unit(heading: str, column: Column, layout: Layout) -> str:
    return (
        f"column {heading.strip()!r} does not state a unit that is known here ({EXAMPLES[column.quantity]}). "
        f"Say which it is: {layout.advice(heading, column.stems[0] + ' (UNIT)')}."
    )


def _absence(column: Column, written: Sequence[str], free: list[int], layout: Layout) -> str | None:
    """Why a column was not found, if that is a fault. A misspelt optional one would be dropped in silence."""
    others = [written[index].strip() for index in free if written[index].strip()]
    for heading in others:
        if column.is_named_in(layout.heading(heading)) and not column.text:
            return open_unit(heading, column, layout) + f' If it does not matter, write "{IGNORE}".'
    keys = {"_".join(words(heading)): heading for heading in others}
    for key in get_close_matches("_".join(words(column.name)), keys, n=1, cutoff=0.6 if column.required else 0.8):
        last, meant = key.rpartition("_")[2], column.name
        if column.quantity and find_unit(column.quantity, last):
            meant = column.name if column.name.lower().endswith(f"_{last}") else f"{column.stems[0]}_{last}"
        elif column.quantity not in _NEEDS_NO_UNIT or len(words(key)) > len(words(column.name)):
            meant = f"{column.stems[0]} (UNIT)" if column.quantity else column.name
        return (
            f"column {keys[key]!r} is unknown. Did you mean {meant!r}? If so, {layout.advice(keys[key], meant)}; "
            f'if not, write "{IGNORE}".'
        )
    if column.required:
        meant = f"{column.stems[0]} (UNIT)" if column.quantity not in _NEEDS_NO_UNIT else column.name
        return f"column {column.name!r} is missing. Add it, or {layout.advice('YOUR HEADING', meant)}."
    return None


def looks_physical(heading: str, telling: str) -> bool:
    """Whether it has an electrical unit, or a word that the pattern `telling` matches."""
    parts = words(re.sub(r"(?<=[a-z]{2})(?=[A-Z][a-z])", " ", heading))
    in_unit = any(is_electrical("".join(parts[start:])) for start in range(len(parts)))
    return in_unit or heading.rstrip().endswith(("(A)", "[A]")) or any(re.fullmatch(telling, part) for part in parts)
