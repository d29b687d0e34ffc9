"""Meter exports, wide (a column for each meter) or long (a row for each reading), read in blocks of columns."""

import re
import unicodedata
from dataclasses import dataclass, replace
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import pyarrow.compute as pc

from voltshare.arrays import Array
from voltshare.errors import InputError, listing, refuse
from voltshare.tables.blocks import Blocks
from voltshare.tables.files import File
from voltshare.tables.headings import IGNORE, Column, Layout, compact, match_headings
from voltshare.tables.names import Names
from voltshare.tables.series import TimeSeries, read_times
from voltshare.tables.stamps import TIME_COLUMNS, looks_like_stamp
from voltshare.tables.table import absent_headings
from voltshare.tables.units import EXAMPLES, OPEN, Unit, find_unit

_METER = Column(
    "prosumer", text=True, required=False, also="meter meterid id prosumerid household customer customerid name"
)
_OWN_NAMES = {
    "load_kw": "demand consumption import net netload verbrauch bezug",
    "solar_kw": "pv generation production erzeugung",
}
_ANY_READING = "value reading power energy p wert"
_WITH_UNIT = re.compile(r"(.+?)[\s_]*(?:[(\[](.*)[)\]]|[\s_]([kKmM]?[wW][hH]?))")


@dataclass(frozen=True)
class MeterRules:
    key: str  # "load_kw" or "solar_kw"
    layout: Layout
    unit: str | None  # for readings whose heading states none
    date_order: str | None


def read_meters(file: File, prosumers: Names, rules: MeterRules) -> TimeSeries:
    """The series' names are prosumers' ids, and its values are in kW or kWh."""
    reading = Column(rules.key, required=False, quantity="metered power", also=_OWN_NAMES[rules.key], may_be_open=True)
    columns = [
        *TIME_COLUMNS,
        _METER,
        reading,
        replace(reading, name="reading_kw", also=_ANY_READING),
        replace(reading, name="export_kw", also="feedin einspeisung"),
    ]

    caseless: dict[str, int] = {}
    for index, name in enumerate(prosumers.names):
        caseless[name.casefold()] = -1 if name.casefold() in caseless else index

    @lru_cache(maxsize=100_000)
    def owner(heading: str) -> int:
        heading = unicodedata.normalize("NFC", heading.strip())
        parts = _WITH_UNIT.fullmatch(heading)
        spellings = [heading, parts[1]] if parts else [heading]
        found = [*map(prosumers.find, spellings), *(caseless.get(text.casefold(), -1) for text in spellings)]
        return next((index for index in found if index >= 0), -1)

    blocks = Blocks(file, columns, rules.layout, lambda heading: owner(heading) >= 0)
    header = [rules.layout.heading(heading).strip() for heading in blocks.header]
    refuse([f"{file.name}: {fault}" for fault in absent_headings(rules.layout, blocks.header)])
    unowned = [IGNORE if owner(heading) >= 0 else heading for heading in header]
    found = match_headings(unowned, columns, Layout(rules.layout.table))
    times = {column.name: found.position[column.name] for column in TIME_COLUMNS if column.name in found.position}
    if not times.keys() & {"time", "time_end", "date"}:
        for position in [at for at in found.unknown if looks_like_stamp(blocks.first_cell(at))][:1]:
            times["time"], found.units["time"] = position, Unit()
    reader = _Reader(blocks, header, times, found.units, prosumers, rules)
    if "prosumer" not in found.position:
        return reader.wide({at: owner(heading) for at, heading in enumerate(header) if owner(heading) >= 0})
    stated = [found.position[name] for name in (rules.key, "reading_kw") if name in found.position]
    values = stated or [at for at in found.unknown if find_unit("metered power", compact(header[at]))]
    if not values or not times:
        missing = "time" if values else f"{rules.key.removesuffix('_kw')} (UNIT)"
        raise InputError(
            f"{file.name}: no column gives the {missing.split()[0]}. Name it: "
            f"{rules.layout.advice('YOUR HEADING', missing)}."
        )
    signs = {values[0]: 1.0} | (
        {found.position["export_kw"]: -1.0} if "export_kw" in found.position and rules.key == "load_kw" else {}
    )
    units = {
        at: next((unit for name, unit in found.units.items() if found.position.get(name) == at), OPEN) for at in signs
    }
    return reader.long(found.position["prosumer"], signs, units)


@dataclass
class _Reader:
    blocks: Blocks
    header: list[str]
    times: dict[str, int]
    units: dict[str, Unit]
    prosumers: Names
    rules: MeterRules

    def wide(self, owners: dict[int, int]) -> TimeSeries:
        file, ids = self.blocks.table.file, [self.prosumers.names[index] for index in owners.values()]
        if not owners:
            raise InputError(
                f"{file}: no heading is a prosumer's id, such as {self.prosumers.names[0]!r}. Give a column for each, "
                f"or name them: {self.rules.layout.advice('YOUR HEADING', self.prosumers.names[0])}."
            )
        refuse(
            [
                f"{file}: prosumer {name!r} has two columns. Remove one."
                for name in pd.Index(ids)[pd.Index(ids).duplicated()]
            ]
        )
        units = [self._unit(at, self.header[at].removeprefix(name)) for at, name in zip(owners, ids, strict=True)]
        rows, parts, texts = [], [], dict[str, list[str]]({name: [] for name in self.times})
        for numbers, cells in self.blocks.read(self.times.values()):
            rows.append(numbers)
            parts.append(np.column_stack([self.blocks.numbers(cells[at], numbers, at) for at in owners]))
            for name, at in self.times.items():
                texts[name] += self.blocks.texts(cells[at])
        values, done = np.empty((sum(map(len, rows)), len(ids))), 0
        while parts:  # one by one, so that two copies are never held
            part = parts.pop(0)
            values[done : done + len(part)] = part * [unit.scale for unit in units]
            done += len(part)
        self._note_unused({*owners, *self.times.values()})
        return self._series(
            np.concatenate(rows), ids, values, texts, np.array([unit.basis == "energy" for unit in units])
        )

    def long(self, meter: int, signs: dict[int, float], stated: dict[int, Unit]) -> TimeSeries:
        units = {at: self._unit(at, self.header[at]) if stated[at] == OPEN else stated[at] for at in signs}
        if len({unit.basis for unit in units.values()}) > 1:
            raise InputError(f"{self.blocks.table.file}: one column is a power and the other an energy. Use one kind.")
        stamps: dict[str, int] = {}
        meters: dict[str, int] = {}
        first_row, parts = dict[int, int](), []
        for numbers, cells in self.blocks.read(self.times.values()):
            when = pc.binary_join_element_wise(*(self.blocks.as_text(cells[at]) for at in self.times.values()), "\t")
            time, who = _codes(when, stamps), _codes(self.blocks.as_text(cells[meter]), meters)
            new = np.flatnonzero(time >= len(first_row))
            codes, first = np.unique(time[new], return_index=True)
            first_row.update(zip(codes.tolist(), numbers[new[first]].tolist(), strict=True))
            value = sum(
                sign * units[at].scale * self.blocks.numbers(cells[at], numbers, at) for at, sign in signs.items()
            )
            parts.append((time, who, value))
        owner = np.array([self.prosumers.find(unicodedata.normalize("NFC", name.strip())) for name in meters])
        known = np.unique(owner[owner >= 0])
        values, again = _pivot(parts, np.where(owner >= 0, np.searchsorted(known, owner), -1), len(stamps), len(known))
        written = [*stamps]
        refuse(
            [
                f"{self.blocks.table.file}: meter {self.prosumers.names[known[row[1].argmax()]]!r} has several "
                f"readings at {written[time]!r}. Remove the repeats."
                for time, row in again.items()
                if row[1].max() > 1
            ]
        )
        order = [*range(len(written)), *again]
        values = np.vstack([values, *(row[0] for row in again.values())]) if again else values
        texts = {name: [written[time].split("\t")[at].strip() for time in order] for at, name in enumerate(self.times)}
        if (owner < 0).any():
            strangers = listing(repr(name) for name, index in zip(meters, owner, strict=True) if index < 0)
            if (owner < 0).all():
                raise InputError(
                    f"{self.blocks.table.file}: none of these meters is a prosumer: {strangers}. Use the "
                    "prosumers' ids."
                )
            self.blocks.table.notes.append(
                f"{self.blocks.table.file}: these meters are no prosumers, and are not used: {strangers}."
            )
        self._note_unused({meter, *signs, *self.times.values()})
        ids, is_energy = [self.prosumers.names[index] for index in known], units[next(iter(signs))].basis == "energy"
        rows = np.array([first_row[time] for time in order])
        return self._series(rows, ids, values, texts, np.full(len(ids), is_energy))

    def _unit(self, position: int, text: str) -> Unit:
        """The unit in what is left of a heading, or else the scenario's, or else kW."""
        file, bracketed = self.blocks.table.file, re.search(r"[(\[](.*)[)\]]", text)
        if unit := find_unit("metered power", compact(bracketed[1] if bracketed else text)):
            return unit
        if self.rules.unit:
            return find_unit("metered power", compact(self.rules.unit)) or Unit()
        if (
            bracketed
            or re.search(r"energy|consumption|verbrauch", text, re.I)
            or re.search(r"\b[km]?wh\b|\bm?w\b", self.blocks.title, re.I)
        ):
            raise InputError(
                f"{file}, column {self.blocks.header[position]!r}: the unit may not be kW. Set time.meter_unit to "
                f"{EXAMPLES['metered power']}."
            )
        return Unit()

    def _note_unused(self, used: set[int]) -> None:
        if unused := [repr(name) for at, name in enumerate(self.header) if at not in used and name not in ("", IGNORE)]:
            self.blocks.table.notes.append(f"{self.blocks.table.file}: these columns are not used: {listing(unused)}.")

    def _series(
        self, rows: Array, ids: list[str], values: Array, texts: dict[str, list[str]], energy: Array
    ) -> TimeSeries:
        table = self.blocks.table
        times = read_times(texts, self.units, self.rules.date_order, lambda index: f"{table.file}, row {rows[index]}")
        for column in np.flatnonzero(energy)[:50] if len(values) > 20 else ():
            if (np.diff(values[:, column]) >= 0).all() and (np.diff(values[:, column]) > 0).mean() > 0.5:
                raise InputError(
                    f"{table.file}, {ids[column]}: the readings only rise, as a meter's register does. Give the energy "
                    "of each interval: the difference from one reading to the next."
                )
        return TimeSeries(table.file, rows, ids, values, *times, energy, table.notes)


def _codes(cells: Any, known: dict[str, int]) -> Array:
    encoded = cells.dictionary_encode()
    codes = [known.setdefault(text, len(known)) for text in encoded.dictionary.to_pylist()]
    return np.array(codes, np.min_scalar_type(len(known)))[encoded.indices.to_numpy()]


def _pivot(
    parts: list[tuple[Array, Array, Any]], column: Array, times: int, meters: int
) -> tuple[Array, dict[int, Any]]:
    """Times by meters. A meter's second reading at a stamp, as at a clock change, goes into a further row."""
    values, seen = np.empty(times * meters), np.zeros(times * meters, bool)
    again: dict[int, Any] = {}
    while parts:
        time, who, value = parts.pop(0)
        time, who, value = (
            (part[column[who] >= 0] for part in (time, who, value)) if (column < 0).any() else (time, who, value)
        )
        cell = time.astype(int) * meters + column[who]
        repeated = seen[cell] | pd.Index(cell).duplicated()
        values[cell[~repeated]], seen[cell] = value[~repeated], True
        for at in np.flatnonzero(repeated):
            row = again.setdefault(int(time[at]), np.array([np.full(meters, np.nan), np.zeros(meters)]))
            row[0, column[who[at]]] = value[at]
            row[1, column[who[at]]] += 1
    values[~seen] = np.nan
    return values.reshape(times, meters), again
