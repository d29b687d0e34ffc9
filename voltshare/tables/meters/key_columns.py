"""Interpret the key columns of a meter table (meter id, channel and unit), and select the rows to use."""

from collections import Counter
from pathlib import Path

import numpy as np

from voltshare.arrays import Array
from voltshare.errors import InputError, listing, raise_faults
from voltshare.notes import Assumption
from voltshare.tables import advice
from voltshare.tables.columns.units import USUAL_UNITS, text_meanings, units_in
from voltshare.tables.files.merged_cells import ABOVE
from voltshare.tables.meters.column_roles import MAX_SUGGESTIONS, METER_QUANTITY, MeterColumns, ReadingsColumn
from voltshare.tables.meters.prosumer_matching import NO_PROSUMER, ProsumerMatch, ProsumerMatcher
from voltshare.tables.series.column_preview import ColumnPreview, without_brackets
from voltshare.tables.series.data_blocks import OpenTable
from voltshare.tables.series.flow_direction import DIRECTIONS, named_direction
from voltshare.tables.series.reshaping import Key, Readings
from voltshare.tables.table_settings import ALL_VALUES, IGNORE


class MeterKeys:
    """The meaning of a meter table's keys. A key is one combination of meter id, channel and unit."""

    def __init__(self, source: OpenTable, columns: MeterColumns, matcher: ProsumerMatcher) -> None:
        self.source, self.settings, self.columns, self.matcher = source, source.settings, columns, matcher
        self._sole_meter: str | None = None  # a lone meter that is no prosumer, in a table that is named for one
        self._has_blank_ids = False

    def cell_meaning(self, key: Key, column: ColumnPreview | None) -> str:
        """Return a key's cell in `column` as `[cells]` renames it, or "" if there is no such column."""
        return self.settings.effective_cell(self.cell_text(key, column)) if column else ""

    def cell_text(self, key: Key, column: ColumnPreview | None) -> str:
        """Return a key's cell in `column` as the file writes it, or "" if there is no such column."""
        return key[self.columns.shape.keys.index(column)] if column else ""

    def match_meter(self, text: str) -> ProsumerMatch:
        """Return the prosumer of a meter id, with whatever else the scenario says of that meter."""
        return self.matcher.match_cell(text, self.settings.effective_cell(text))

    def check_repeated_channels(self, readings: Readings) -> None:
        """Raise an error if a meter's channel comes twice at one time, in another unit or case. It would add up."""
        meter, channel, unit = self.columns.meter, self.columns.channel, self.columns.unit
        names = [f"{self.cell_text(key, meter)} {self.cell_text(key, channel).upper()}" for key in readings.keys]
        for name in (name for name, count in Counter(names).items() if count > 1):
            same = np.flatnonzero(np.equal(names, name))
            for row in readings.rows[np.isfinite(readings.values[:, same]).sum(axis=1).max(axis=1) > 1][:1]:
                first, last = (self.cell_text(readings.keys[at], unit) for at in same[[0, -1]])
                raise InputError(
                    f"{self.source.name}, row {row}: {name.strip()} recurs in another unit or case. Remove the repeats."
                    + (self.settings.ask_cell_meaning(last, IGNORE) if first != last and not channel else "")
                )

    def check_blank_ids(self, values: Array) -> None:
        """Raise an error if readings are missing while rows without a meter id, which may hold them, are left out."""
        if self._has_blank_ids and np.isnan(values).any():
            assert self.columns.meter
            raise InputError(
                f"{self.source.name}, column {self.columns.meter.name!r}: some rows have no id. Fill them in, or say "
                f"that they belong to the id above.{self.settings.ask_cell_meaning('', ABOVE, IGNORE)}"
            )

    def select_keys(self, keys: list[Key]) -> list[bool]:
        """Return whether each key's rows are used: those of a prosumer's active power or energy, unless ignored."""
        selected = [key for key in keys if IGNORE not in map(self.settings.effective_cell, key)]
        other_quantities = {key for key in selected if self._is_other_quantity(key)}
        if other_quantities:
            names = dict.fromkeys(
                f"{self.cell_meaning(key, self.columns.channel)} {self.cell_meaning(key, self.columns.unit)}".strip()
                for key in selected
                if key in other_quantities
            )
            self.source.notes.append(
                Assumption(
                    f"{self.source.name}: rows of {listing(map(repr, names))} are not active power, and are left out."
                )
            )
        selected = self._keys_of_prosumers([key for key in selected if key not in other_quantities])
        if not selected:
            raise InputError(
                f"{self.source.name}: none of its rows is left to use. Ignore fewer rows, or give another table."
            )
        self._check_channels_and_units(selected)
        used_keys = set(selected)
        return [key in used_keys for key in keys]

    def _is_other_quantity(self, key: Key) -> bool:
        return any(
            "other" in text_meanings(self.cell_meaning(key, column))
            for column in (self.columns.channel, self.columns.unit)
        )

    def _keys_of_prosumers(self, keys: list[Key]) -> list[Key]:
        if not self.columns.meter or all(column.owner != NO_PROSUMER for column in self.columns.values):
            return keys
        meters = dict.fromkeys(self.cell_text(key, self.columns.meter) for key in keys)
        unmatched = [name for name in meters if self.match_meter(name).owner == NO_PROSUMER]
        if len(meters) == len(unmatched) == 1 and self._table_owner() != NO_PROSUMER:
            self._sole_meter = unmatched[0]
            return keys
        self._report_unmatched(unmatched, has_matches=len(unmatched) < len(meters))
        unwanted, self._has_blank_ids = set(unmatched), "" in unmatched
        return [key for key in keys if self.cell_text(key, self.columns.meter) not in unwanted]

    def _report_unmatched(self, unmatched: list[str], has_matches: bool) -> None:
        """Note the meters that match no prosumer. Raise an error for a near match, or if no meter matches at all."""
        file, ids = self.source.name, self.matcher.ids
        raise_faults(
            [
                f"{file}: meter {name!r} is not a prosumer, but {similar_ids[0]!r} is."
                + self.settings.ask_cell_meaning(name, *similar_ids, IGNORE)
                for name in unmatched
                if (similar_ids := self.matcher.similar_ids(name))
            ]
        )
        names = listing(map(repr, unmatched))
        if unmatched and not has_matches:
            options = (
                advice.toml_line(name, owner) for name in unmatched[:MAX_SUGGESTIONS] for owner in ids[:MAX_SUGGESTIONS]
            )
            raise InputError(
                f"{file}: none of these meters is a prosumer: {names}. Use the prosumers' ids, or say whose each is."
                + advice.choice_block(f"cells.{self.settings.table}", *options)
            )
        if unmatched:
            self.source.notes.append(f"{file}: these meters are not prosumers, and are not used: {names}.")

    def _check_channels_and_units(self, keys: list[Key]) -> None:
        file, channel, unit, faults = self.source.name, self.columns.channel, self.columns.unit, []
        for text in dict.fromkeys(self.cell_text(key, channel) for key in keys) if channel else ():
            if not named_direction(text_meanings(without_brackets(self.settings.effective_cell(text)))):
                assert channel
                faults.append(
                    f"{file}, column {channel.name!r}: it is unclear what {text!r} measures. If the column does not "
                    f"say what is measured, call it {IGNORE!r} under [columns.{self.settings.table}]."
                    + self.settings.ask_cell_meaning(text, *DIRECTIONS, IGNORE)
                )
        for text in dict.fromkeys(self.cell_text(key, unit) for key in keys):
            if text and not units_in(f"({self.settings.effective_cell(text)})", METER_QUANTITY):
                faults.append(
                    f"{file}: {text!r} is an unknown unit."
                    f"{self.settings.ask_cell_meaning(text, *USUAL_UNITS[METER_QUANTITY], IGNORE)}"
                )
        raise_faults(faults)

    def find_owner(self, key: Key, column: ReadingsColumn) -> int:
        """Return the position of the prosumer whose readings a column holds in the rows of this key."""
        if column.owner != NO_PROSUMER:
            return column.owner
        if self.columns.meter and self._sole_meter is None:
            return self.match_meter(self.cell_text(key, self.columns.meter)).owner
        if self._table_owner() != NO_PROSUMER or len(self.matcher.ids) == 1:
            return max(self._table_owner(), 0)
        statements = {} if self.settings.ordered_names else {ALL_VALUES: self.settings.values_meaning}
        if len(self.columns.values) > 1 or not statements:
            statements |= {other.preview.name: other.stated_text for other in self.columns.values[:MAX_SUGGESTIONS]}
        ids = self.matcher.ids[:MAX_SUGGESTIONS]
        raise InputError(
            f"{self.source.name} does not say whose readings it holds. Name the file for its prosumer, or say it here."
            + self.settings.ask_among(
                [(key, f"{name} {text}".strip()) for key, text in statements.items() for name in ids]
            )
        )

    def _table_owner(self) -> int:
        """Return the prosumer of the whole table, by the file's name or else by the scenario, or `NO_PROSUMER`."""
        by_file = self.matcher.match_heading(Path(self.source.file.base_name).stem).owner
        return by_file if by_file != NO_PROSUMER else self.matcher.match_heading(self.settings.values_meaning).owner
