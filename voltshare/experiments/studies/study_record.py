"""Read a study's folder as DataFrames: its runs, its market and bus tables, and its statistics."""

import json
from functools import cached_property
from pathlib import Path

import pandas as pd
import pyarrow as pa
import pyarrow.dataset as ds
import pyarrow.parquet as pq

from voltshare.errors import InputError
from voltshare.experiments.results.comparison_record import BENCHMARKS
from voltshare.experiments.results.result_folders import read_versioned_json
from voltshare.experiments.results.result_tables import PHASE_COLUMNS
from voltshare.experiments.studies import statistics
from voltshare.experiments.studies.study_folder import chunk_names, runs_table, stored_rows
from voltshare.notes import restored_notes

NOTES_FILE = "notes.json"
_ROWS_IN_MEMORY = 5_000_000


class StudyRecord:
    """A study's results as DataFrames, which docs/studies/sweeps.md describes. All but `runs` are computed on first
    use.
    """

    def __init__(self, folder: Path) -> None:
        metadata = read_versioned_json(folder / "study.json", "study")
        self.folder, self.swept, self.planned_runs = folder, metadata["swept"], metadata["planned_runs"]
        self.runs = runs_table(folder, metadata["columns"], self.swept)
        self._chunks, self.inputs = chunk_names(folder), metadata["inputs"]

    def __repr__(self) -> str:
        return f"<Study {self.folder}: {len(self.runs)} of {self.planned_runs} runs>"

    @property
    def ranking_metric(self) -> str:
        """The column that ranks the cases: the total cost, unless an earlier release made runs that lack it."""
        cleared = statistics.cleared_runs(self.runs)
        # Every run with a ledger has a fuel cost. Its total cost is also blank if a power flow has no solution.
        return "total_cost" if "fuel_cost" in cleared and cleared.fuel_cost.notna().all() else "prosumer_cost"

    @property
    def notes(self) -> list[str]:
        """The notes of the study's report. They are stored when `sweep` ends, so an unfinished study has none."""
        path = self.folder / NOTES_FILE
        try:
            return restored_notes(json.loads(path.read_text(encoding="utf-8")))
        except FileNotFoundError:
            return []
        except (ValueError, KeyError):
            raise InputError(f"{path} is damaged. Run the study again, which rewrites it.") from None

    @property
    def is_on_sampled_days(self) -> bool:
        """Whether any of the runs covers only a sample of its days."""
        return "sampled_days" in self.runs and bool(self.runs.sampled_days.notna().any())

    def read_details(self, name: str, runs: pd.DataFrame, columns: list[str] | None = None) -> pd.DataFrame:
        """Return the rows of a stored detail table that belong to these runs."""
        paths = [str(path) for chunk in self._chunks if (path := self.folder / name / f"{chunk}.parquet").exists()]
        run_numbers = runs.run[(runs.steps_cleared > 0) & ~runs.design.isin(BENCHMARKS)].tolist()
        if not run_numbers:
            return pd.DataFrame()
        try:
            schema = pa.unify_schemas([pq.read_schema(path) for path in paths[::-1]]) if paths else None
            if schema and columns:
                columns = [name for name in columns if name in schema.names or name not in PHASE_COLUMNS]
            table = ds.dataset(paths, schema).to_table(columns, ds.field("run").isin(run_numbers)).to_pandas()
            if table.run.nunique() == len(run_numbers):
                return table.sort_values("run", kind="stable", ignore_index=True)
        except (OSError, ValueError, pa.ArrowException):
            pass  # a damaged file is reported below, like a missing one
        raise InputError(f"{self.folder / name} has missing or damaged files. Restore them, or run the study anew.")

    @cached_property
    def markets(self) -> pd.DataFrame:
        """The market results, with a row for each run, step and market."""
        return self.read_details("markets", self.runs)

    @cached_property
    def buses(self) -> pd.DataFrame:
        """The bus results, with a row for each run, step and bus."""
        return self.read_details("buses", self.runs)

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        """Each case's counts by status, and its chances of a violation, an overload, curtailment and no solution."""
        return statistics.outcome_counts(self.runs, self.swept)

    @cached_property
    def statistics(self) -> pd.DataFrame:
        """The mean, median, 5% and 95% quantiles and extremes of each metric in each case."""
        return statistics.metric_statistics(self.runs, self.swept)

    @cached_property
    def differences(self) -> pd.DataFrame:
        """The mean difference in each metric between each pair of designs or methods, paired by draw."""
        rows = stored_rows(self.folder) if self.is_on_sampled_days else ()
        daily_totals = {row["run"]: row.get("daily_totals", {}) for row in rows}
        return statistics.paired_differences(self.runs, self.swept, daily_totals)

    @cached_property
    def bus_statistics(self) -> pd.DataFrame:
        """Each bus's probability of a violation and its voltage quantiles, by case.

        The stored chunks are read once for each group of cases that fits in memory.
        """
        cleared, tables = statistics.cleared_runs(self.runs[~self.runs.design.isin(BENCHMARKS)]), []
        if cleared.empty:
            return pd.DataFrame()
        row_counts = (
            cleared.groupby("case").steps.sum()
            * len(self.read_details("buses", cleared[:1], ["run"]))
            / cleared.steps.iloc[0]
        )
        for _, runs in cleared.groupby(cleared.case.map(row_counts.cumsum() // _ROWS_IN_MEMORY)):
            buses = self.read_details("buses", runs, ["run", "bus", "v_pu", "violated", *PHASE_COLUMNS])
            tables.append(statistics.bus_statistics(buses.assign(case=buses.run.map(runs.set_index("run").case))))
        table = pd.concat(tables).sort_values("case", kind="stable")
        labels = self.runs.drop_duplicates("case")[["case", *self.swept]]
        table = labels.merge(table, on="case").sort_values("case", kind="stable", ignore_index=True)
        return table.assign(left_out=table.case.map(self.runs.case.value_counts()) - table.used)
