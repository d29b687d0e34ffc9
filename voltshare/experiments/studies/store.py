"""A study's folder, which survives being killed at any moment.

Runs are stored in parts. A part's Parquet files are written first and its JSON file last, each by renaming, so a part
counts exactly when its JSON file exists. `runs.csv` is a view of the parts, rebuilt whenever the study starts or ends.
"""

import json
import shutil
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import pandas as pd
from filelock import FileLock, Timeout

from voltshare.errors import InputError, listing
from voltshare.experiments.results.folders import (
    FORMAT_VERSION,
    read_versioned,
    replacing,
    write_csv,
    write_json,
    writing_to,
)
from voltshare.experiments.studies.jobs import DETAIL_TABLES, Batch, Job
from voltshare.scenarios.parsing import flattened
from voltshare.scenarios.resolved import identity, write_resolved

_FLUSH_S, _FLUSH_ROWS = 2.0, 500_000


def part_names(folder: Path) -> list[str]:
    return sorted(path.stem for path in (folder / "parts").glob("[0-9]*.json"))


def stored_rows(folder: Path) -> Iterator[dict[str, Any]]:
    for name in part_names(folder):
        path = folder / "parts" / f"{name}.json"
        try:
            yield from json.loads(path.read_text(encoding="utf-8"))
        except ValueError:
            raise InputError(f"{path} is damaged. Delete it and run the study again, which redoes its runs.") from None


def runs_table(folder: Path, columns: list[str]) -> pd.DataFrame:
    """A run that failed and was later redone counts once, with its latest result."""
    latest = {row["run"]: row for row in stored_rows(folder)}
    return _table([latest[run] for run in sorted(latest)], columns)


def _table(rows: list[dict[str, Any]], columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame(
        [{key: value for key, value in row.items() if value is not None} for row in rows], columns=columns
    )


class Store:
    def __init__(self, folder: Path, job: Job) -> None:
        self.folder, self.job = folder, job
        names = part_names(folder)
        for table in DETAIL_TABLES:
            for path in (folder / table).iterdir():
                if path.name.endswith(".partial") or (path.stem.isdigit() and path.stem not in names):
                    path.unlink()
        self.done = {row["run"] for row in stored_rows(folder) if row["status"] != "failed"}
        self._next_part = int(names[-1]) + 1 if names else 0
        self._pending, self._flushed_at = Batch(), -_FLUSH_S
        self.rebuild_view()

    def add(self, batch: Batch) -> None:
        self._pending.extend(batch)
        if (
            time.monotonic() - self._flushed_at > _FLUSH_S
            or sum(map(len, self._pending.details["buses"])) > _FLUSH_ROWS
        ):
            self.flush()

    def flush(self) -> None:
        batch, self._pending, self._flushed_at = self._pending, Batch(), time.monotonic()
        if not batch.rows:
            return
        name, self._next_part = f"{self._next_part:07d}", self._next_part + 1
        with writing_to(self.folder):
            for table, frames in batch.details.items():
                if frames:
                    with replacing(self.folder / table / f"{name}.parquet") as path:
                        whole = pd.concat(frames, ignore_index=True)
                        whole.attrs["format_version"] = FORMAT_VERSION
                        whole.to_parquet(path, index=False)
            with replacing(self.folder / "parts" / f"{name}.json") as path:
                path.write_text(json.dumps(batch.rows), encoding="utf-8")
            write_csv(_table(batch.rows, self.job.columns), self.folder / "runs.csv", append=True)

    def rebuild_view(self) -> None:
        with writing_to(self.folder), replacing(self.folder / "runs.csv") as path:
            write_csv(runs_table(self.folder, self.job.columns), path)


@contextmanager
def open_store(folder: Path, job: Job) -> Iterator[Store]:
    inputs = identity(job.scenario) | {"prosumer_class": job.prosumer_class.__qualname__}
    with writing_to(folder):
        _check_ours(folder, inputs)
        folder.mkdir(parents=True, exist_ok=True)
        lock = FileLock(folder / ".lock")  # the system frees it when its process dies
        try:
            lock.acquire(timeout=0)
        except Timeout:
            raise InputError(
                f"{folder} is in use by a study that is still running. Wait, or choose another folder."
            ) from None
    try:
        with writing_to(folder):
            stored = _check_ours(folder, inputs)
            planned = max(len(job.runs), stored.get("planned_runs", 0))
            head = {"format_version": FORMAT_VERSION, "kind": "study", "planned_runs": planned, "columns": job.columns}
            with replacing(folder / "study.json") as path:
                write_json(head | {"swept": list(job.scenario.config.sweep), "inputs": inputs}, path)
            for name in ("parts", *DETAIL_TABLES):
                (folder / name).mkdir(exist_ok=True)
            if planned == len(job.runs):
                _write_scenario(job, folder)
            store = Store(folder, job)
        try:
            yield store
        finally:
            store.flush()
            store.rebuild_view()
    finally:
        lock.release()


def _write_scenario(job: Job, folder: Path) -> None:
    staging = folder / ".scenario.partial"
    staging.mkdir(exist_ok=True)
    write_resolved(job.scenario, staging)
    for path in [*staging.glob("inputs/*"), staging / "scenario.toml"]:
        target = folder / path.relative_to(staging)
        target.parent.mkdir(exist_ok=True)
        path.replace(target)
    shutil.rmtree(staging)


def _check_ours(folder: Path, inputs: dict[str, Any]) -> dict[str, Any]:
    if not (folder / "study.json").exists():
        if folder.exists() and any(path.name not in (".lock", ".study.json.partial") for path in folder.iterdir()):
            raise InputError(f"{folder} already holds other files. Choose a new or empty folder for the study.")
        return {}
    stored = read_versioned(folder / "study.json", "study")
    before, now = flattened(stored["inputs"]), flattened(inputs)
    if changed := sorted(key for key in before | now if before.get(key) != now.get(key)):
        raise InputError(
            f"{folder} holds a study made from other inputs; these differ: {listing(changed)}. "
            "Choose another folder, or change them back."
        )
    return stored
