"""Write a run or a comparison to disk as it goes, with checkpoints from which it resumes after any interruption.

The output grows in a hidden folder beside its target. After each chunk of results, a checkpoint records for each label
(a design or a benchmark) its next step, its state and the sizes of its files. On resuming, the files are truncated to
those sizes. Files that are written at the end, such as the report, are simply written again.
"""

import json
import os
import shutil
import time
from collections.abc import Iterator, Mapping
from contextlib import contextmanager
from dataclasses import asdict, dataclass, field
from pathlib import Path
from typing import Any

import pandas as pd

from voltshare.errors import InputError, listing
from voltshare.experiments.results.result_folders import (
    REVISION,
    atomic_write,
    catch_publish_errors,
    catch_write_errors,
    check_target,
    hidden_sibling,
    make_staging,
    publish,
    take_lock,
    to_json_value,
)
from voltshare.experiments.results.result_tables import ResultChunk
from voltshare.experiments.results.summary import SummaryAccumulator
from voltshare.experiments.results.table_files import append_rows, read_chunks
from voltshare.scenarios.parsing import flatten_keys
from voltshare.scenarios.tariffs.recovery import Recovery

_SHORT_WORK_S = 10.0


@dataclass
class SimulationProgress:
    """The progress of one label's simulation: its next step, its state before that step, and its output so far."""

    step: int = 0
    state: dict[str, Any] | None = None
    tally: SummaryAccumulator = field(default_factory=SummaryAccumulator)
    sizes: dict[str, int] = field(default_factory=dict)  # bytes in each file, by its path in the hidden folder


@dataclass(frozen=True)
class Destination:
    """Where and in which format the results are written, and how many steps each label has."""

    folder: Path
    subfolders: Mapping[str, str]  # by label: the subfolder of `folder` that holds its tables
    steps: int
    parquet: bool
    overwrite: bool


class CheckpointedOutput:
    """Unfinished results on disk. They grow in the folder `staging`, which `publish` moves to the destination."""

    def __init__(self, work_folder: Path, dest: Destination, inputs: dict[str, Any]) -> None:
        self.staging, self._checkpoint = work_folder / "results", work_folder / "checkpoint.json"
        self._work_folder, self._dest, self._inputs, self._opened_at = work_folder, dest, inputs, time.monotonic()
        self.recoveries: dict[str, Recovery] | None = None  # by label, once the surcharges have been searched for
        self._saved: dict[str, Any] = self._read_checkpoint()
        self.progress = {label: SimulationProgress() for label in dest.subfolders}
        for label, saved in self._saved.items():
            self.progress[label] = SimulationProgress(
                saved["step"], saved["state"], SummaryAccumulator(**saved["tally"]), dict(saved["sizes"])
            )
        self._truncate_to_checkpoint()

    def _read_checkpoint(self) -> dict[str, Any]:
        if not self._checkpoint.exists():
            return {}
        try:
            stored = json.loads(self._checkpoint.read_text(encoding="utf-8"))
            if stored.get("is_finished") and not self.staging.exists():  # it was put in its place after all
                self._checkpoint.unlink()
                return {}
            cause = self._obstacle_to_resuming(stored)
        except (OSError, ValueError, KeyError):
            cause = "its files are damaged"
        if cause is None:
            if (recoveries := stored.get("recoveries")) is not None:
                self.recoveries = {label: Recovery(*values) for label, values in recoveries.items()}
            return stored["tracks"]
        if not self._dest.overwrite:
            raise InputError(
                f"Unfinished work for {self._dest.folder} cannot be resumed, as {cause}. "
                "Pass --overwrite to start anew."
            )
        self._checkpoint.unlink()
        return {}

    def _obstacle_to_resuming(self, stored: dict[str, Any]) -> str | None:
        """Return why the stored work cannot be resumed, or None if it can."""
        if stored.get("revision") != REVISION:
            return "it was begun by an earlier release, some of whose results have since been corrected"
        before, now = flatten_keys(stored["inputs"]), flatten_keys(self._inputs)
        if changed := sorted(key for key in before | now if before.get(key) != now.get(key)):
            return f"these inputs differ: {listing(changed)}"
        sizes = [pair for saved in stored["tracks"].values() for pair in saved["sizes"].items()]
        is_intact = all((self._work_folder / name).stat().st_size >= size for name, size in sizes)
        return None if is_intact else "its files are damaged"

    def _truncate_to_checkpoint(self) -> None:
        make_staging(self.staging, self._dest.folder)
        sizes = {name: size for progress in self.progress.values() for name, size in progress.sizes.items()}
        # Deepest paths first, so that a folder is tested for being empty after its files have been removed.
        for path in sorted([*self.staging.rglob("*"), *(self._work_folder / "steps").rglob("*")], reverse=True):
            if (size := sizes.get(path.relative_to(self._work_folder).as_posix())) is not None:
                os.truncate(path, size)
            elif not path.is_dir():
                path.unlink()
            elif not any(path.iterdir()):
                path.rmdir()

    def tables_folder(self, label: str) -> Path:
        """Return the folder within `staging` that holds a label's tables."""
        return self.staging / self._dest.subfolders[label]

    def _steps_folder(self, label: str) -> Path:
        """Return the folder of a label's original steps table. The final `runpp` may change the published copy."""
        return self._work_folder / "steps" / str(list(self.progress).index(label))

    def read_steps(self, label: str) -> pd.DataFrame:
        """Read a label's steps table, as written so far."""
        (steps,) = read_chunks(self._steps_folder(label), "steps", at_once=True)
        return steps

    def add(self, label: str, chunk: ResultChunk) -> None:
        """Append a chunk to a label's files, and write a checkpoint if the work could be resumed from there."""
        progress, is_first = self.progress[label], self.progress[label].step == 0
        for name, table in chunk.tables.items():
            if not table.empty:
                folder = self._steps_folder(label) if name == "steps" else self.tables_folder(label)
                folder.mkdir(parents=True, exist_ok=True)
                _flush_to_disk(path := append_rows(table, folder, name, self._dest.parquet))
                progress.sizes[path.relative_to(self._work_folder).as_posix()] = path.stat().st_size
        progress.step, progress.state = chunk.stop, chunk.state
        progress.tally.add(chunk.accumulator)
        # Without a state, no label is saved until all are finished: the data of a user's agents may change undetected.
        is_all_done = all(entry.step == self._dest.steps for entry in self.progress.values())
        if chunk.state is None and not is_all_done:
            return
        for name, entry in (self.progress if is_all_done else {label: progress}).items():
            self._saved[name] = to_json_value(asdict(entry) | {"state": None}) | {"state": entry.state}
        # Very short work gets no checkpoint. After an input error, one would block the run with the corrected input.
        if not (is_first and progress.step == self._dest.steps) or time.monotonic() - self._opened_at > _SHORT_WORK_S:
            self._write_checkpoint()

    def finish(self) -> None:
        """Flush all files to disk and mark the checkpoint as finished. Call it once all results are in `staging`."""
        for path in filter(Path.is_file, self.staging.rglob("*")):
            _flush_to_disk(path)
        self._write_checkpoint(is_finished=True)

    def publish(self) -> None:
        """Move the results to the destination. The checkpoint is deleted last, so the same command can try again."""
        with catch_publish_errors(
            self._dest.folder, "The finished work is kept. Fix the cause and run the same command again."
        ):
            publish(self.staging, self._dest.folder, self._dest.overwrite)
        self._checkpoint.unlink()

    def _write_checkpoint(self, is_finished: bool = False) -> None:
        content = {"tracks": self._saved, "is_finished": is_finished, "inputs": self._inputs, "revision": REVISION}
        with atomic_write(self._checkpoint) as path:
            path.write_text(json.dumps(content | {"recoveries": self.recoveries}), encoding="utf-8")


def _flush_to_disk(path: Path) -> None:
    with path.open("rb+") as file:
        os.fsync(file.fileno())


def can_resume(folder: Path) -> bool:
    """Return whether a checkpoint of unfinished work exists for this results folder."""
    return (hidden_sibling(folder, "unfinished") / "checkpoint.json").exists()


@contextmanager
def open_checkpointed_output(dest: Destination, inputs: dict[str, Any]) -> Iterator[CheckpointedOutput]:
    """Lock and yield the output, resumed from any checkpoint. `inputs` is everything that determines the numbers."""
    check_target(dest.folder, dest.overwrite)
    work_folder = hidden_sibling(dest.folder, "unfinished")
    with catch_write_errors(dest.folder):
        work_folder.mkdir(parents=True, exist_ok=True)
        lock = take_lock(work_folder / "lock", f"{dest.folder} is being written by another run.")
    try:
        with catch_write_errors(dest.folder):
            output = CheckpointedOutput(
                work_folder, dest, inputs | {"parquet": dest.parquet, "designs": list(dest.subfolders)}
            )
        yield output
    finally:
        lock.release()
        if not can_resume(dest.folder):
            shutil.rmtree(work_folder, ignore_errors=True)
