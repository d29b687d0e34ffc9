"""Run, resume and load parameter sweeps and Monte Carlo studies."""

from collections.abc import Iterator
from contextlib import closing, contextmanager
from pathlib import Path
from typing import TYPE_CHECKING, Any

from voltshare.agents.agent_classes import AgentClasses, ClassChoice
from voltshare.agents.local_market import LocalMarketAgent
from voltshare.agents.prosumer import ProsumerAgent
from voltshare.agents.upper_market import UpperMarketAgent
from voltshare.errors import InputError
from voltshare.experiments.cluster import worker_count
from voltshare.experiments.execution.runner import Progress, progress_counter
from voltshare.experiments.reports.html_rendering import render_html
from voltshare.experiments.reports.text import study_tables
from voltshare.experiments.reports.text.contents import study_contents
from voltshare.experiments.reports.text.latex import latex_table
from voltshare.experiments.reports.text.study_findings import study_notes
from voltshare.experiments.reports.text.terminal import print_notes
from voltshare.experiments.results.result_folders import atomic_write, catch_write_errors, write_json
from voltshare.experiments.results.table_files import write_csv
from voltshare.experiments.studies.benchmark_runs import case_values
from voltshare.experiments.studies.jobs import StudyJob
from voltshare.experiments.studies.study_folder import FLUSH_S, open_study_folder
from voltshare.experiments.studies.study_record import NOTES_FILE, StudyRecord
from voltshare.experiments.studies.workers import execute_runs, repeat_every
from voltshare.experiments.user_code import custom_agent_notes
from voltshare.notes import stored_notes, warnings_first
from voltshare.scenarios.design_compatibility import designs_in_study
from voltshare.scenarios.loading import ScenarioLike, load_scenario
from voltshare.scenarios.participants.equipment import equipment_table

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Study(StudyRecord):
    """A study's results as DataFrames, which docs/studies/sweeps.md describes. All but `runs` are computed on first
    use.
    """

    def _repr_html_(self) -> str:
        return render_html(study_contents(self))

    def equipment(self, run: int = 0) -> "pd.DataFrame":
        """Return each prosumer's bus, market and equipment in a run. They can differ by case and by draw."""
        scenario = load_scenario(self.folder)
        if run not in self.runs.run.to_numpy():
            raise InputError(f"The study has no run {run!r}. Choose one from the column `run` of `runs`.")
        draw, case = divmod(run, len(scenario.config.cases))
        scenario = scenario.with_values(case_values(scenario.config.cases[case]))
        return equipment_table(scenario.for_study_draw(draw))

    def plot(self, kind: str = "overview", *, ax: Any = None) -> "Figure":
        """Plot the `overview`, `voltages`, `gain`, or a column of `runs` such as `curtailed_kwh`, over the sweep."""
        from voltshare.experiments.reports.figures.catalogue import plot_study

        return plot_study(self, kind, ax)

    def to_latex(self) -> str:
        """Return each case's means as a LaTeX table, which needs the package booktabs."""
        return latex_table(study_tables.means_table(self))


def load_study(folder: str | Path) -> Study:
    """Read a study from its folder, whether or not it has finished.

    Args:
        folder: A folder that `sweep` wrote, in this release or an earlier one.

    Returns:
        A study with the DataFrames `runs`, `markets`, `buses`, `outcomes`, `statistics`, `differences` and
        `bus_statistics`, with its `notes`, and with `plot()` and `to_latex()`. Power is in kW, energy in kWh, and
        money is for a run.

    Example:
        >>> _ = vs.sweep(vs.load_scenario("lv-day", {"time.steps": 1, "monte_carlo.draws": 2}), "draws")
        >>> len(vs.load_study("draws").runs)
        2
    """
    return Study(Path(folder))


def sweep(
    scenario: ScenarioLike,
    out: str | Path,
    *,
    workers: int | None = 1,
    scheduler: str | None = None,
    prosumer_class: ClassChoice = ProsumerAgent,
    local_market_class: ClassChoice = LocalMarketAgent,
    upper_market_class: type = UpperMarketAgent,
    progress: Progress = None,
) -> Study:
    """Run a scenario's `[sweep]` and `[monte_carlo]` into a folder, skipping the runs that it already holds.

    Args:
        scenario: Anything that `load_scenario` takes or gives.
        out: The study's folder.
        workers: The number of local processes. None is one for each core, and 1 runs in this process.
        scheduler: The address of a running Dask scheduler, to use instead of local processes.
        prosumer_class: Your own prosumers; see `MarketModel`.
        local_market_class: Your own L-ESMs.
        upper_market_class: Your own U-ESM.
        progress: True for a bar with the time left, or a function that is called with the runs done and their total.

    Returns:
        The study, as `load_study` gives it.

    Example:
        >>> scenario = vs.load_scenario("lv-day", {"time.steps": 1, "sweep.design": ["ns", "gs"]})
        >>> list(vs.sweep(scenario, "designs").runs.status)
        ['solved', 'solved']
    """
    from voltshare.experiments.reports.report_files import write_study_report

    agents = AgentClasses(prosumer_class, local_market_class, upper_market_class)
    job, folder = StudyJob(load_scenario(scenario), agents), Path(out)
    with finished_study(job, folder, workers, scheduler, progress) as study, catch_write_errors(folder):
        tables = {name: getattr(study, name) for name in ("outcomes", "statistics", "differences", "bus_statistics")}
        write_tables({name: table for name, table in tables.items() if not table.empty}, folder)
        designs = designs_in_study(job.scenario.design, job.scenario.config)
        notes = [*custom_agent_notes(agents, designs), *study_notes(study, job.scenario)]
        write_json(stored_notes(warnings_first(notes)), folder / NOTES_FILE)
        write_study_report(study, job.scenario, folder)
    return study


def write_tables(tables: dict[str, "pd.DataFrame"], folder: Path) -> None:
    """Write each table to a CSV file of its name. An earlier file is replaced only once the new one is complete."""
    for name, table in tables.items():
        with atomic_write(folder / f"{name}.csv") as path:
            write_csv(table, path)


@contextmanager
def finished_study(
    job: StudyJob, folder: Path, workers: int | None, scheduler: str | None, progress: Progress
) -> Iterator[Study]:
    """Execute the runs that the folder does not yet hold, and yield the study while its folder is still locked."""
    processes = worker_count(workers)
    with open_study_folder(folder, job) as study_folder:
        total, remaining = len(job.runs), [run for run in job.runs if run not in study_folder.completed_runs]
        if remaining:  # earlier notes describe fewer runs
            (folder / NOTES_FILE).unlink(missing_ok=True)
        results = execute_runs(job, remaining, processes, scheduler, lambda note: print_notes([note]))
        with (
            progress_counter(progress, "Runs", total - len(remaining), total) as advance,
            closing(results),
            repeat_every(FLUSH_S, study_folder.flush),
        ):
            for finished in results:
                study_folder.add(finished)
                advance(len(finished.rows))
        study_folder.flush()
        yield Study(folder)
