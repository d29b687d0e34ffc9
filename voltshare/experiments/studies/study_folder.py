"""Store a study's results in a folder, so that the study can resume after it is killed at any moment.

Runs are stored in chunks. A chunk's Parquet files are written first and its JSON file in `parts/` last, each by an
atomic rename, so a chunk counts exactly when its JSON file exists. `runs.csv` is derived from the chunks, and is
rebuilt whenever the study starts or ends.
"""

import json
import shutil
import threading
import time
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from voltshare.errors import InputError, listing
from voltshare.experiments.results.result_folders import (
    FORMAT_VERSION,
    REVISION,
    atomic_write,
    catch_write_errors,
    read_versioned_json,
    take_lock,
    write_json,
)
from voltshare.experiments.results.table_files import write_csv
from voltshare.experiments.studies.jobs import FinishedRuns, StudyJob
from voltshare.experiments.studies.statistics import paired_gains
from voltshare.experiments.user_code import class_name, source_digests
from voltshare.scenarios.config import ScenarioConfig
from voltshare.scenarios.parsing import flatten_keys, sections_of
from voltshare.scenarios.resolved_scenario import scenario_fingerprint, write_resolved

FLUSH_S, _FLUSH_ROWS = 2.0, 500_000
# Studies from earlier releases lack these metrics of relief and fees, so they are read as 0.
_ADDED_METRICS = dict.fromkeys(
    ("curtailed_kwh", "shed_kwh", "dimmed_kwh", "network_fees", "peak_fees", "network_income"), 0.0
)
_RECHECKED_CASES = 8
_RECHECKED_COLUMNS = (
    "status steps net_load_kwh loss_kw resource_cost social_cost total_cost self_sufficiency shortfall_kwh"
)


def chunk_names(folder: Path) -> list[str]:
    """Return the names of a study's complete chunks, in the order in which they were written."""
    return sorted(path.stem for path in (folder / "parts").glob("[0-9]*.json"))


def stored_rows(folder: Path) -> Iterator[dict[str, Any]]:
    """Yield the summary row of every stored run, in the order in which they were written."""
    for name in chunk_names(folder):
        path = folder / "parts" / f"{name}.json"
        try:
            yield from json.loads(path.read_text(encoding="utf-8"))
        except ValueError:
            raise InputError(f"{path} is damaged. Delete it and run the study again, which redoes its runs.") from None


def runs_table(folder: Path, columns: list[str], swept: list[str]) -> pd.DataFrame:
    """Return a table with a row for each stored run. A run that failed and was repeated has its latest result."""
    latest = {row["run"]: (_ADDED_METRICS if row.get("steps_cleared") else {}) | row for row in stored_rows(folder)}
    columns = [*columns, *(name for name in _ADDED_METRICS if name not in columns)]
    runs = _rows_to_table([latest[run] for run in sorted(latest)], columns)
    runs = runs.assign(**_unused_solar(runs))
    return runs.assign(**paired_gains(runs, swept).filter(columns)) if "transfer" in columns else runs


def _unused_solar(runs: pd.DataFrame) -> dict[str, pd.Series]:
    """Return the solar that is curtailed or turned down. On sampled days, its interval is the sum of theirs.

    A benchmark does not say what it turns down, so its value is blank if any other run turns solar down.
    """
    has_turned_down = "turned_down_kwh" in runs and runs.turned_down_kwh.sum() > 0
    parts = ["curtailed_kwh", "turned_down_kwh"] if has_turned_down else ["curtailed_kwh"]
    ends = ("", "_low", "_high") if "curtailed_kwh_low" in runs else ("",)
    return {
        f"unused_solar_kwh{end}": runs[[part + end for part in parts]].astype(float).sum(axis=1, skipna=False)
        for end in ends
    }


def _rows_to_table(rows: list[dict[str, Any]], columns: list[str]) -> pd.DataFrame:
    return pd.DataFrame(
        [{key: value for key, value in row.items() if value is not None} for row in rows], columns=columns
    )


def _concatenate(runs: list[dict[str, Any]]) -> pd.DataFrame:
    """Concatenate the tables of several runs. A column that only some have, such as time or a phase, is padded."""
    padding = {name: np.nan if column.dtype.kind == "f" else "" for run in runs for name, column in run.items()}
    return pd.DataFrame(
        {
            name: np.concatenate([run[name] if name in run else np.full(len(run["run"]), fill) for run in runs])
            for name, fill in padding.items()
        }
    )


class StudyFolder:
    """The writer of a study's folder, which buffers finished runs and stores them in chunks.

    On opening, it deletes the files of any incomplete chunk.
    """

    def __init__(self, folder: Path, job: StudyJob) -> None:
        self.folder, self.job = folder, job
        names = chunk_names(folder)
        for table in job.detail_tables:
            for path in (folder / table).iterdir():
                if path.name.endswith(".partial") or (path.stem.isdigit() and path.stem not in names):
                    path.unlink()
        self.completed_runs = {row["run"] for row in stored_rows(folder) if row["status"] != "failed"}
        self._next_chunk = int(names[-1]) + 1 if names else 0
        self._pending, self._flushed_at = FinishedRuns(), -FLUSH_S
        self._write_lock = threading.RLock()  # a timer also flushes, in case a run hangs
        self.rebuild_runs_csv()

    def add(self, finished: FinishedRuns) -> None:
        """Buffer finished runs, and write the buffer if it is large or the last write is `FLUSH_S` seconds old."""
        with self._write_lock:
            self._pending.extend(finished)
            if (
                time.monotonic() - self._flushed_at > FLUSH_S
                or sum(len(table["run"]) for table in self._pending.details.get("buses", ())) > _FLUSH_ROWS
            ):
                self.flush()

    def flush(self) -> None:
        """Write the buffered runs as a new chunk, and append them to `runs.csv`."""
        with self._write_lock, catch_write_errors(self.folder):
            finished, name = self._pending, f"{self._next_chunk:07d}"
            if not finished.rows:
                return
            for table, run_tables in finished.details.items():
                if run_tables:
                    with atomic_write(self.folder / table / f"{name}.parquet") as path:
                        chunk = _concatenate(run_tables)
                        chunk.attrs["format_version"] = FORMAT_VERSION
                        chunk.to_parquet(path, index=False)
            with atomic_write(self.folder / "parts" / f"{name}.json") as path:
                path.write_text(json.dumps(finished.rows), encoding="utf-8")
            self._pending, self._next_chunk, self._flushed_at = FinishedRuns(), self._next_chunk + 1, time.monotonic()
            write_csv(_rows_to_table(finished.rows, self.job.columns), self.folder / "runs.csv", append=True)

    def rebuild_runs_csv(self) -> None:
        """Rewrite `runs.csv` from the stored chunks, with each run once and in order."""
        with catch_write_errors(self.folder), atomic_write(self.folder / "runs.csv") as path:
            write_csv(runs_table(self.folder, self.job.columns, list(self.job.scenario.config.sweep)), path)


@contextmanager
def open_study_folder(folder: Path, job: StudyJob) -> Iterator[StudyFolder]:
    """Create or resume a study's folder, and hold its lock while the block runs. Any buffered runs are then written.

    It raises InputError if the folder is in use, holds other files, or holds a study with other inputs or code.
    """
    classes = {"prosumer_class": job.agents.prosumer_class} | job.agents.custom
    inputs = scenario_fingerprint(job.scenario) | {name: class_name(name, choice) for name, choice in classes.items()}
    code_digests = source_digests(job.scenario, job.agents)
    with catch_write_errors(folder):
        _check_same_study(folder, inputs, code_digests)
        folder.mkdir(parents=True, exist_ok=True)
        lock = take_lock(folder / ".lock", f"{folder} is in use by a study that is still running.")
    try:
        with catch_write_errors(folder):
            stored = _check_same_study(folder, inputs, code_digests)
            if stored and stored.get("revision") != REVISION:
                _check_same_results(folder, job)
            planned = max(len(job.runs), stored.get("planned_runs", 0))
            header = {
                "format_version": FORMAT_VERSION,
                "kind": "study",
                "planned_runs": planned,
                "columns": job.columns,
            }
            with atomic_write(folder / "study.json") as path:
                provenance = {"inputs": inputs, "code": code_digests, "revision": REVISION}
                write_json(header | {"swept": list(job.scenario.config.sweep)} | provenance, path)
            for name in ("parts", *job.detail_tables):
                (folder / name).mkdir(exist_ok=True)
            if planned == len(job.runs):
                _write_scenario(job, folder)
            study_folder = StudyFolder(folder, job)
        try:
            yield study_folder
        finally:
            study_folder.flush()
            study_folder.rebuild_runs_csv()
    finally:
        lock.release()


def _write_scenario(job: StudyJob, folder: Path) -> None:
    staging = folder / ".scenario.partial"
    staging.mkdir(exist_ok=True)
    write_resolved(job.scenario, staging)
    for path in [*filter(Path.is_file, staging.glob("inputs/**/*")), staging / "scenario.toml"]:
        target = folder / path.relative_to(staging)
        target.parent.mkdir(parents=True, exist_ok=True)
        path.replace(target)
    shutil.rmtree(staging)


def _default_values(inputs: dict[str, Any]) -> dict[str, Any]:
    """Return each key's default, except in the optional sections that a study's inputs lack."""
    top_level = {name: field.default for name, field in ScenarioConfig.model_fields.items()}
    return top_level | {
        f"{section}.{name}": field.default
        for section, keys in sections_of(ScenarioConfig).items()
        if section in inputs or top_level[section] is not None
        for name, field in keys.model_fields.items()
    }


def _check_same_study(folder: Path, inputs: dict[str, Any], code_digests: dict[str, str]) -> dict[str, Any]:
    """Check that the folder is new or holds this same study. Return its `study.json`, or an empty dict if it is new."""
    if not (folder / "study.json").exists():
        if folder.exists() and any(path.name not in (".lock", ".study.json.partial") for path in folder.iterdir()):
            raise InputError(f"{folder} already holds other files. Choose a new or empty folder for the study.")
        return {}
    stored = read_versioned_json(folder / "study.json", "study")
    previous, current = flatten_keys(stored["inputs"]), flatten_keys(inputs)
    defaults = _default_values(stored["inputs"])
    # A key that was added after the study began counts as its default.
    previous |= {key: defaults[key] for key in current.keys() & defaults.keys() - previous.keys()}
    if (
        "code" not in stored
        and previous.get("time.interval_minutes") != current["time.interval_minutes"]
        and previous["time.interval_minutes"] == 60
    ):
        raise InputError(
            f"{folder} was begun by an earlier release, which took each row of a profile as an hour. The time stamps "
            f"show {current['time.interval_minutes']:g} minutes, so its runs cannot be mixed with new ones. Choose "
            "another folder."
        )
    if changed := sorted(key for key in previous | current if previous.get(key) != current.get(key)):
        raise InputError(
            f"{folder} holds a study made from other inputs; these differ: {listing(changed)}. "
            "Choose another folder, or change them back."
        )
    if changed := sorted(name for name, digest in stored.get("code", {}).items() if code_digests.get(name) != digest):
        raise InputError(
            f"{folder} holds a study made with other code: the source of {listing(changed)} has changed, or Python's "
            "version has. Choose another folder, or change it back."
        )
    return stored


def _rows_to_recheck(rows: list[dict[str, Any]]) -> list[dict[str, Any]]:
    """Choose a run from each of a few cases, and the hardest runs, where a correction is most likely to show."""
    one_per_case = sorted({row["case"]: row for row in rows}.values(), key=lambda row: row["case"])
    chosen = one_per_case[:: max(len(one_per_case) // _RECHECKED_CASES, 1)]
    chosen += [row for row in rows if row["status"] != "solved"][:1]
    for name in ("curtailed_kwh", "shed_kwh"):
        chosen += sorted((row for row in rows if row.get(name)), key=lambda row: row[name])[-1:]
    return list({row["run"]: row for row in chosen}.values())


def _check_same_results(folder: Path, job: StudyJob) -> None:
    """Repeat a few runs that an earlier release stored, and raise InputError if this release gives other results."""
    for row in _rows_to_recheck([row for row in stored_rows(folder) if row["status"] != "failed"]):
        (repeated,) = job.do([row["run"]]).rows
        for name in (name for name in _RECHECKED_COLUMNS.split() if name in row):
            stored, current = row[name], repeated.get(name)
            if stored != current and not (
                isinstance(stored, float) and isinstance(current, float) and np.isclose(stored, current, rtol=1e-3)
            ):
                raise InputError(
                    f"{folder} was begun by an earlier release, and cannot be resumed: its run {row['run']} has {name} "
                    f"{stored}, but this release gives {current}. Its results still load. Choose another folder."
                )
