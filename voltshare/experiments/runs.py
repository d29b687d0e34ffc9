"""Run one scenario, and store or load its result."""

from pathlib import Path
from typing import TYPE_CHECKING, Any

from voltshare.agents.agent_classes import AgentClasses, ClassChoice
from voltshare.agents.local_market import LocalMarketAgent
from voltshare.agents.model import MarketModel
from voltshare.agents.prosumer import ProsumerAgent
from voltshare.agents.upper_market import UpperMarketAgent
from voltshare.errors import InputError
from voltshare.experiments.cluster import worker_count
from voltshare.experiments.execution.runner import Progress, Runner, reject_folder_options
from voltshare.experiments.execution.simulation import Simulations
from voltshare.experiments.regret import regret_table
from voltshare.experiments.reports.html_rendering import render_html
from voltshare.experiments.reports.text import summary_tables
from voltshare.experiments.reports.text.contents import run_contents
from voltshare.experiments.reports.text.latex import latex_table
from voltshare.experiments.results.checkpoint import CheckpointedOutput
from voltshare.experiments.results.result_folders import read_versioned_json, staged_results
from voltshare.experiments.results.result_tables import ResultChunk
from voltshare.experiments.results.run_record import TABLES, RunRecord
from voltshare.experiments.results.summary import summarise
from voltshare.experiments.results.table_files import write_csv
from voltshare.experiments.user_code import custom_agent_notes
from voltshare.notes import restored_notes, stored_notes
from voltshare.scenarios.loading import ScenarioLike, load_scenario
from voltshare.scenarios.scenario import Scenario

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class Result(RunRecord):
    """A finished run, as `run`, `load_result` and `Result.of(model)` return it.

    It has `status`, a `summary` dict, its `scenario`, and the DataFrames `markets`, `prosumers`, `buses`, `branches`
    and `steps`. Power is in kW, and money is for a step or the whole run. Without a clearing, all but `steps` are
    empty. `bills` has each prosumer's total, `ledger` all payments, and `equipment` what each prosumer has.
    docs/studies/commands-and-results.md describes each field.

    Example:
        >>> result = vs.run(vs.load_scenario("lv-day", {"time.steps": 2}))
        >>> result.status, len(result.steps)
        ('solved', 2)
    """

    def __repr__(self) -> str:
        return f"<Result {self.summary['design']}, {self.summary['method']}: {self.status}>"

    def _repr_html_(self) -> str:
        return render_html(run_contents(self))

    @classmethod
    def of(cls, model: MarketModel) -> "Result":
        """Return the result of the steps that a model has taken so far."""
        chunk = ResultChunk.from_records(model.case, model.kept_history())
        return cls.from_chunk(model.case, chunk, custom_agent_notes(model.chosen_agent_classes, [model.case.design]))

    @classmethod
    def from_chunk(
        cls, scenario: Scenario, chunk: ResultChunk, notes: list[str], folder: Path | None = None
    ) -> "Result":
        """Summarise a chunk that covers the whole run, add the notes, and verify the tightest step."""
        result = cls(summarise(scenario, chunk.tables["steps"], chunk.accumulator), chunk.tables, scenario, folder)
        result.summary |= stored_notes([*restored_notes(result.summary), *notes])
        result.verify_tightest_step()
        return result

    @classmethod
    def from_output(cls, scenario: Scenario, output: CheckpointedOutput, label: str, notes: list[str]) -> "Result":
        """Build a label's result and write its remaining files, except for the report. The big tables stay on disk."""
        folder, chunk = (
            output.tables_folder(label),
            ResultChunk({"steps": output.read_steps(label)}, output.progress[label].tally),
        )
        folder.mkdir(exist_ok=True)
        result = cls.from_chunk(scenario, chunk, notes, folder)
        write_csv(result.steps, folder / "steps.csv")
        result.write_summary_files(folder)
        return result

    @classmethod
    def from_folder(cls, folder: Path) -> "Result":
        """Open a stored run. Its tables are read when they are first used."""
        return cls(read_versioned_json(folder / "summary.json", "run"), {}, folder / "scenario.toml", folder)

    def regret(self) -> "pd.DataFrame":
        """Return what each prosumer could have saved over the run by rescheduling alone, at the realised prices.

        The table has the columns `prosumer` and `regret`. In a Nash equilibrium across periods, every regret is 0.
        """
        return regret_table(self)

    def plot(self, kind: str = "overview", *, step: int | None = None, ax: Any = None) -> "Figure":
        """Draw and return a figure of the given kind. docs/studies/figures.md lists the kinds.

        `step` is by default the tightest, the one nearest to a limit. `ax` is the Matplotlib axes to draw in.
        """
        from voltshare.experiments.reports.figures.catalogue import plot_run

        return plot_run(self, kind, step, ax)

    def to_latex(self) -> str:
        """Return the main metrics as a LaTeX table in booktabs style."""
        return latex_table(summary_tables.run_summary_table(self))

    def save(self, folder: str | Path, *, overwrite: bool = False, parquet: bool = False) -> None:
        """Write the tables, the summary, the resolved scenario, the figures and an HTML report."""
        from voltshare.experiments.reports.report_files import write_run_report

        with staged_results(Path(folder), overwrite) as staging:
            self.write(staging, parquet)
            write_run_report(self, staging)


def run(
    scenario: ScenarioLike,
    *,
    design: str | None = None,
    method: str | None = None,
    prosumer_class: ClassChoice = ProsumerAgent,
    local_market_class: ClassChoice = LocalMarketAgent,
    upper_market_class: type = UpperMarketAgent,
    out: str | Path | None = None,
    overwrite: bool = False,
    parquet: bool = False,
    workers: int | None = 1,
    progress: Progress = None,
    learnt: dict[str, Any] | None = None,
    scheduler: str | None = None,
) -> Result:
    """Run every step of a scenario, each checked by pandapower.

    Args:
        scenario: Anything that `load_scenario` takes or returns.
        design: "ns", "ls", "gs" or "gs-nvc", in place of the scenario's.
        method: A clearing method, in place of the scenario's.
        prosumer_class: Your own prosumers; see `MarketModel`.
        local_market_class: Your own L-ESMs.
        upper_market_class: Your own U-ESM.
        out: A folder to write to as the run goes. If it is interrupted, the same call resumes it.
        overwrite: Whether to replace results that `out` already holds.
        parquet: Whether the big tables in `out` are Parquet rather than CSV.
        workers: The number of processes that run independent steps in parallel. None means one for each core.
        progress: True for a bar with the time left, which is the default with `out`; or a function that is called with
            the steps done and their total.
        learnt: A dict that your agents have as `model.learnt`, to keep data from run to run.
        scheduler: The address of a running Dask scheduler, to use in place of local workers.

    Returns:
        A `Result`. With `out`, its big tables are read from there when first used.

    Example:
        >>> round(vs.run("ieee123").summary["v_max_pu"], 4)
        1.07
    """
    overrides = {key: value for key, value in (("design", design), ("method", method)) if value is not None}
    agents = AgentClasses(prosumer_class, local_market_class, upper_market_class)
    simulations = Simulations({"": load_scenario(scenario, overrides)}, agents, learnt)
    loaded, processes = simulations.variants[""], worker_count(workers)
    notes = custom_agent_notes(agents, [loaded.design])
    if scheduler and learnt is not None:
        raise InputError("A cluster does not send back what agents store in learnt. Leave out scheduler or learnt.")
    if (processes > 1 or scheduler) and simulations.couples_steps(""):
        notes.append(
            "One worker ran all the steps, because devices, agents, an auction or a peak tariff couple them in time."
        )
    runner = Runner(loaded, simulations, processes, scheduler, bool(out) if progress is None else progress)
    if out is None:
        reject_folder_options(parquet, overwrite)
        chunk = runner.run_in_memory()[""]
        return Result.from_chunk(simulations.variants[""], chunk, notes)
    from voltshare.experiments.reports.report_files import write_run_report

    with runner.run_to_disk(Path(out), {"": ""}, parquet, overwrite) as output:
        result = Result.from_output(simulations.variants[""], output, "", notes)
        write_run_report(result, output.staging)
    result.set_folder(Path(out))
    return result


def load_result(folder: str | Path) -> Result:
    """Read back a run, from this release or an earlier one.

    Args:
        folder: A folder that `run` or `Result.save` wrote, with CSV or Parquet tables.

    Returns:
        The `Result`, with all its tables in memory.

    Example:
        >>> vs.run(vs.load_scenario("lv-day", {"time.steps": 1})).save("night")
        >>> vs.load_result("night").status
        'solved'
    """
    result = Result.from_folder(Path(folder))
    for name in TABLES:
        result.table(name)
    return result
