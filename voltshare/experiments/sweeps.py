"""Sweeps and Monte Carlo studies: run, resume and load them."""

from collections.abc import Callable
from contextlib import closing
from functools import cached_property
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from voltshare.agents.prosumer import ProsumerAgent
from voltshare.errors import InputError
from voltshare.experiments.results.folders import read_versioned, replacing, write_csv, writing_to
from voltshare.experiments.runs import own_agent_notes
from voltshare.experiments.studies import statistics
from voltshare.experiments.studies.jobs import Job
from voltshare.experiments.studies.store import open_store, part_names, runs_table
from voltshare.experiments.studies.workers import execute
from voltshare.scenarios.scenario import ScenarioLike, load_scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Study:
    """A study as DataFrames, which docs/studies.md describes. All but `runs` are made when first asked for."""

    def __init__(self, folder: Path) -> None:
        head = read_versioned(folder / "study.json", "study")
        self.folder, self.swept, self.planned_runs = folder, head["swept"], head["planned_runs"]
        self.runs = runs_table(folder, head["columns"])
        self._parts, self._grid = part_names(folder), head["inputs"]["grid"]

    def __repr__(self) -> str:
        return f"<Study {self.folder}: {len(self.runs)} of {self.planned_runs} runs>"

    def _details(self, name: str, runs: pd.DataFrame, columns: list[str] | None = None) -> pd.DataFrame:
        paths = [str(path) for part in self._parts if (path := self.folder / name / f"{part}.parquet").exists()]
        wanted = runs.run[runs.steps_cleared > 0].tolist()
        if not wanted:
            return pd.DataFrame()
        try:
            table = pd.read_parquet(paths, columns=columns, filters=[("run", "in", wanted)])
            if table.run.nunique() == len(wanted):
                return table.sort_values("run", kind="stable", ignore_index=True)
        except (OSError, ValueError):
            pass  # reported below, like a missing file
        raise InputError(f"{self.folder / name} has missing or damaged files. Restore them, or run the study anew.")

    @cached_property
    def markets(self) -> pd.DataFrame:
        return self._details("markets", self.runs)

    @cached_property
    def buses(self) -> pd.DataFrame:
        return self._details("buses", self.runs)

    @cached_property
    def outcomes(self) -> pd.DataFrame:
        return statistics.outcomes(self.runs, self.swept)

    @cached_property
    def statistics(self) -> pd.DataFrame:
        return statistics.distributions(self.runs, self.swept)

    @cached_property
    def differences(self) -> pd.DataFrame:
        return statistics.paired_differences(self.runs, self.swept)

    @cached_property
    def bus_statistics(self) -> pd.DataFrame:
        parts = []
        for label, group in statistics.cases(self.runs, self.swept):  # case by case, to bound the memory
            buses = self._details("buses", statistics.whole_runs(group), ["run", "bus", "v_pu", "violated"])
            if not buses.empty:
                table = statistics.bus_statistics(buses)
                parts.append(table.assign(**label, left_out=len(group) - table.used)[[*label, *table, "left_out"]])
        return pd.concat(parts, ignore_index=True) if parts else pd.DataFrame()

    def plot(self) -> "Figure":
        """Distributions of cost and loss, voltage bands, and the chance of a violation."""
        from voltshare.experiments.reports.study_figures import study_figure

        return study_figure(self)


def load_study(folder: str | Path) -> Study:
    """Read a study, finished or not."""
    return Study(Path(folder))


def sweep(
    scenario: ScenarioLike,
    out: str | Path,
    *,
    workers: int | None = 1,
    scheduler: str | None = None,
    prosumer_class: type[ProsumerAgent] = ProsumerAgent,
    progress: Callable[[int, int], Any] | None = None,
) -> Study:
    """Run a scenario's `[sweep]` and `[monte_carlo]` into a folder, skipping the runs that it already holds.

    `workers=None` uses every core. `progress` is called with the runs done and their total.
    """
    from voltshare.experiments.reports.pages import write_study_report

    if workers is not None and workers < 1:
        raise InputError(f"workers is {workers}. It must be at least 1.")
    job, folder = Job(load_scenario(scenario), prosumer_class), Path(out)
    progress = progress or (lambda done, total: None)
    with open_store(folder, job) as store:
        total, todo = len(job.runs), [run for run in job.runs if run not in store.done]
        progress(done := total - len(todo), total)
        with closing(execute(job, todo, workers, scheduler)) as batches:
            for batch in batches:
                store.add(batch)
                progress(done := done + len(batch.rows), total)
        store.flush()
        study = Study(folder)
        with writing_to(folder):
            for name in ("outcomes", "statistics", "differences", "bus_statistics"):
                if not (table := getattr(study, name)).empty:
                    with replacing(folder / f"{name}.csv") as path:
                        write_csv(table, path)
            write_study_report(study, job.scenario, own_agent_notes(prosumer_class), folder)
    return study
