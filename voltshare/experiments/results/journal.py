"""A run that is written to disk as it goes, and that survives being killed at any moment.

It grows in a hidden folder beside its target. After each part, a checkpoint records the next step, the devices' state
and the length of every file. Whatever lies beyond those lengths is cut off when the run resumes.
"""

import json
import os
import shutil
from collections.abc import Iterator
from contextlib import contextmanager
from dataclasses import asdict
from pathlib import Path
from typing import Any

import pandas as pd

from voltshare.errors import InputError, listing
from voltshare.experiments.results.folders import (
    REVISION,
    beside,
    check_target,
    make_staging,
    plain,
    publish,
    replacing,
    take_lock,
    writing_to,
)
from voltshare.experiments.results.summary import Tally
from voltshare.experiments.results.table_files import append_rows, write_csv
from voltshare.experiments.results.tables import Part
from voltshare.scenarios.parsing import flattened


class Journal:
    def __init__(self, home: Path, folder: Path, inputs: dict[str, Any], parquet: bool, overwrite: bool) -> None:
        self.staging, self._checkpoint = home / "results", home / "checkpoint.json"
        self._folder, self._inputs, self._parquet, self._overwrite = folder, inputs, parquet, overwrite
        stored = self._stored()
        self.step, self.devices, self.tally = (
            stored.get("step", 0),
            stored.get("devices"),
            Tally(**stored.get("tally", {})),
        )
        make_staging(self.staging, folder)
        for path in [path for path in self.staging.rglob("*") if path.is_file()]:
            if (size := stored.get("sizes", {}).get(path.relative_to(self.staging).as_posix())) is None:
                path.unlink()
            else:
                os.truncate(path, size)

    def _stored(self) -> dict[str, Any]:
        if not self._checkpoint.exists():
            return {}
        try:
            stored = json.loads(self._checkpoint.read_text(encoding="utf-8"))
            cause = self._obstacle(stored)
        except (OSError, ValueError, KeyError):
            cause = "its files are damaged"
        if cause is None:
            return stored
        if not self._overwrite:
            raise InputError(
                f"An unfinished run for {self._folder} cannot be resumed, as {cause}. Pass --overwrite to start anew."
            )
        self._checkpoint.unlink()
        return {}

    def _obstacle(self, stored: dict[str, Any]) -> str | None:
        if stored.get("revision") != REVISION:
            return "it was begun by an earlier release, some of whose figures have since been corrected"
        before, now = flattened(stored["inputs"]), flattened(self._inputs)
        if changed := sorted(key for key in before | now if before.get(key) != now.get(key)):
            return f"these inputs differ: {listing(changed)}"
        whole = all((self.staging / name).stat().st_size >= size for name, size in stored["sizes"].items())
        return None if whole else "its files are damaged"

    def add(self, part: Part, is_last: bool) -> None:
        for name, table in part.tables.items():
            append_rows(table, self.staging, name, self._parquet)
        self.step += len(part.tables["steps"])
        self.tally.add(part.tally)
        if part.devices is None or (is_last and self.step == len(part.tables["steps"])):
            return  # there is state that cannot be stored, or the whole run took a moment
        files = [path for path in self.staging.rglob("*") if path.is_file()]
        for path in sorted(files, key=lambda path: path.stat().st_mtime)[-len(part.tables) :]:
            with path.open("rb+") as file:
                os.fsync(file.fileno())
        sizes = {path.relative_to(self.staging).as_posix(): path.stat().st_size for path in files}
        state = {"step": self.step, "devices": part.devices, "tally": plain(asdict(self.tally)), "sizes": sizes}
        with replacing(self._checkpoint) as path:
            path.write_text(json.dumps(state | {"inputs": self._inputs, "revision": REVISION}), encoding="utf-8")

    def finish(self, steps: pd.DataFrame) -> None:
        """`steps` replaces the table as it was written, now that the last check is in it."""
        check_target(self._folder, self._overwrite)
        write_csv(steps, final := self._checkpoint.with_name("steps.csv"))
        self._checkpoint.unlink(missing_ok=True)
        final.replace(self.staging / "steps.csv")
        publish(self.staging, self._folder, self._overwrite)


def can_resume(folder: Path) -> bool:
    return (beside(folder, "unfinished") / "checkpoint.json").exists()


@contextmanager
def open_journal(folder: Path, inputs: dict[str, Any], parquet: bool, overwrite: bool) -> Iterator[Journal]:
    """`inputs` is all that determines the numbers."""
    check_target(folder, overwrite)
    home = beside(folder, "unfinished")
    with writing_to(folder):
        home.mkdir(parents=True, exist_ok=True)
        lock = take_lock(home / "lock", f"{folder} is being written by a run that is still going.")
    try:
        with writing_to(folder):
            journal = Journal(home, folder, inputs | {"parquet": parquet}, parquet, overwrite)
        yield journal
    finally:
        lock.release()
        if not can_resume(folder):
            shutil.rmtree(home, ignore_errors=True)
