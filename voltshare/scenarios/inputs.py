"""The files and grids that a scenario draws on, each read once and then held in memory."""

from collections.abc import Callable, Hashable, Sequence
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any, TypeVar

from voltshare.errors import InputError
from voltshare.scenarios.parsing import Origin
from voltshare.tables.files import File, read_file
from voltshare.tables.table import Column, Table, read_table

T = TypeVar("T")


@dataclass
class Inputs:
    """Variants of a scenario share this, and it travels to workers, so they need no disk."""

    origin: Origin
    folder: Path
    files: dict[str, File] = field(default_factory=dict)
    _made: dict[Hashable, Any] = field(default_factory=dict)

    def file(self, path: str, key: str) -> File:
        if path not in self.files:
            try:
                self.files[path] = read_file(self.folder / Path(path).expanduser())
            except InputError as error:
                raise InputError(f"{self.origin.place(key)}: {error}") from None
        return self.files[path]

    def once(self, label: Hashable, make: Callable[[], T]) -> T:
        if label not in self._made:
            self._made[label] = make()
        return self._made[label]

    def table(self, path: str, key: str, columns: Sequence[Column], max_rows: int) -> Table:
        table = self.once((path, tuple(columns)), lambda: read_table(self.file(path, key), columns, max_rows))
        return replace(table, faults=list(table.faults))
