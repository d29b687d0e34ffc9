"""Compare market designs on one population, and measure them against the central planner or hindsight."""

import itertools
from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd

from voltshare.agents.agent_classes import AgentClasses, ClassChoice
from voltshare.agents.local_market import LocalMarketAgent
from voltshare.agents.prosumer import ProsumerAgent
from voltshare.agents.upper_market import UpperMarketAgent
from voltshare.experiments.benchmarks.hindsight import combine_subproblems, needs_hindsight, obstacle_to_hindsight
from voltshare.experiments.cluster import worker_count
from voltshare.experiments.execution.runner import Progress, Runner, reject_folder_options
from voltshare.experiments.execution.simulation import Simulations
from voltshare.experiments.regret import obstacle_to_regret
from voltshare.experiments.reports.html_rendering import render_html
from voltshare.experiments.reports.labels import short_name
from voltshare.experiments.reports.text import comparison_tables, findings
from voltshare.experiments.reports.text.contents import comparison_contents
from voltshare.experiments.reports.text.latex import latex_table
from voltshare.experiments.results.checkpoint import CheckpointedOutput
from voltshare.experiments.results.comparison_record import HINDSIGHT, PLANNER, ComparisonRecord
from voltshare.experiments.results.result_folders import read_versioned_json, staged_results
from voltshare.experiments.results.result_tables import ResultChunk
from voltshare.experiments.results.saved_comparison import folder_names, read_fields, write_tables
from voltshare.experiments.runs import Result
from voltshare.experiments.user_code import custom_agent_notes
from voltshare.market.designs.catalogue import ALL_DESIGNS, PAPER_DESIGNS, find_design, known_designs
from voltshare.market.methods import USER_METHODS
from voltshare.pipeline.step_inputs import TARIFF_INPUTS
from voltshare.scenarios.design_compatibility import find_incompatibility
from voltshare.scenarios.loading import ScenarioLike, load_scenario
from voltshare.scenarios.resolved_scenario import write_resolved
from voltshare.scenarios.scenario import Scenario

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Comparison(ComparisonRecord):
    """A finished comparison, as `compare` returns it.

    `table` has a row for each label: a design, `gs:METHOD`, `planner` or `hindsight`. `results` has each design's run.
    """

    def __repr__(self) -> str:
        return repr(self.table)

    def _repr_html_(self) -> str:
        return render_html(comparison_contents(self))

    @property
    def notes(self) -> list[str]:
        """The notes of the comparison and of its runs. Those that can change a conclusion come first."""
        return findings.comparison_notes(self)

    def plot(self, kind: str = "overview", *, step: int | None = None, ax: Any = None) -> "Figure":
        """Draw and return a figure of a kind that docs/studies/figures.md lists."""
        from voltshare.experiments.reports.figures.catalogue import plot_comparison

        return plot_comparison(self, kind, step, ax)

    def to_latex(self) -> str:
        """Return the designs' main metrics as a LaTeX table in booktabs style."""
        return latex_table(comparison_tables.ranking_table(self))

    def save(self, folder: str | Path, *, overwrite: bool = False, parquet: bool = False) -> None:
        """Write the tables, each design's own results, the figures and an HTML report."""
        with staged_results(Path(folder), overwrite) as staging:
            for label, name in folder_names(list(self.results)).items():
                (staging / name).mkdir()
                self.results[label].write(staging / name, parquet)
            _write_summary_files(self, staging)


def _write_summary_files(comparison: Comparison, folder: Path) -> None:
    """Write every file of a comparison, except for the designs' own folders."""
    from voltshare.experiments.reports.report_files import write_comparison_report

    write_resolved(comparison.scenario, folder)
    write_comparison_report(comparison, folder)
    write_tables(comparison, comparison.notes, folder)


def _chosen_designs(scenario: Scenario, names: Sequence[str], notes: list[str]) -> list[str]:
    """Return the designs to run: the paper's four, the scenario's own, and those that were asked for."""
    chosen = [*(design.name for design in PAPER_DESIGNS), scenario.config.design]
    for name in [names] if isinstance(names, str) else names:
        for design in known_designs().values() if name == ALL_DESIGNS else [find_design(name)]:
            obstacle = name == ALL_DESIGNS and find_incompatibility(
                design, scenario.config, scenario.community, scenario.profiles
            )
            if obstacle:
                notes.append(f"{design.title} is left out, as it {obstacle}.")
            else:
                chosen.append(design.name)
    return list(dict.fromkeys(chosen))


def _variants(scenario: Scenario, designs: list[str], methods: Sequence[str]) -> dict[str, Scenario]:
    choices = {design: {"design": design} for design in designs}
    for method in (*methods, *USER_METHODS):
        if method != scenario.config.method:
            choices[f"gs:{method}"] = {"design": "gs", "method": method}
    return {label: scenario.with_values(values) for label, values in choices.items()}


class _ComparisonRows:
    """The labels that a comparison runs, and how their finished runs become a `Comparison`."""

    def __init__(
        self, scenario: Scenario, designs: Sequence[str], methods: Sequence[str], agents: AgentClasses, regret: bool
    ) -> None:
        self.scenario, self._agents, self._left_out = scenario, agents, list[str]()
        self._shows_regret = regret
        variants = _variants(scenario, _chosen_designs(scenario, designs, self._left_out), methods)
        # The need for hindsight also depends on what agents will set, which is known only after their runs.
        may_need_hindsight = needs_hindsight(scenario, (*TARIFF_INPUTS, "capacity_kw") if agents.custom else ())
        self.designs = list(variants)
        self.benchmarks = (
            [PLANNER, HINDSIGHT]
            if may_need_hindsight and not (obstacle_to_hindsight(scenario) or scenario.day_sample)
            else [PLANNER]
        )
        benchmark_variants = dict.fromkeys(self.benchmarks, replace(variants["gs"], shared_cache={}))
        self.simulations = Simulations(benchmark_variants | variants, agents)

    def from_chunks(self, chunks: dict[str, ResultChunk]) -> Comparison:
        """Return the comparison of runs that are held in memory."""
        variants = self.simulations.variants
        return self._compare(
            {label: Result.from_chunk(variants[label], chunks[label], self._notes(label)) for label in self.designs},
            {label: chunks[label].tables["steps"] for label in self.benchmarks},
            {label: chunk.accumulator.changes_digest for label, chunk in chunks.items()},
        )

    def from_output(self, output: CheckpointedOutput) -> Comparison:
        """Return the comparison of runs that were written to disk."""
        variants = self.simulations.variants
        return self._compare(
            {label: Result.from_output(variants[label], output, label, self._notes(label)) for label in self.designs},
            {label: output.read_steps(label) for label in self.benchmarks},
            {label: saved.tally.changes_digest for label, saved in output.progress.items()},
        )

    def _notes(self, label: str) -> list[str]:
        return custom_agent_notes(self._agents, [self.simulations.variants[label].design])

    def _compare(
        self, results: dict[str, Result], steps: dict[str, pd.DataFrame], digests: dict[str, int]
    ) -> Comparison:
        # The planner's inputs are those of NS by construction, so it has no digest.
        inputs_differ = len({digest for label, digest in digests.items() if label != PLANNER}) > 1
        benchmarks, why_no_hindsight = {PLANNER: steps[PLANNER]}, obstacle_to_hindsight(self.scenario)
        if HINDSIGHT in steps and needs_hindsight(self.scenario, results["gs"].summary["inputs_set"]):
            if inputs_differ:
                why_no_hindsight = "it cannot know how your agents would react to its dispatch"
            else:
                benchmarks[HINDSIGHT] = combine_subproblems(steps[HINDSIGHT])
        comparison = replace(
            Comparison.from_results(self.scenario, results, benchmarks, why_no_hindsight),
            left_out=tuple(self._left_out),
            has_custom_agents=bool(self._agents.custom),
            inputs_differ=inputs_differ,
        )
        return _with_regret(comparison) if self._shows_regret else comparison


def _with_regret(comparison: Comparison) -> Comparison:
    """Return the comparison with each prosumer's regret, and with each design's total and largest regret."""
    obstacles = {label: obstacle_to_regret(result) for label, result in comparison.results.items()}
    by_label = {label: comparison.results[label].regret() for label, obstacle in obstacles.items() if not obstacle}
    regret = {(label, row.prosumer): row.regret for label, table in by_label.items() for row in table.itertuples()}
    prosumers = comparison.prosumers
    prosumers = prosumers.assign(
        regret=[regret.get(key, np.nan) for key in zip(prosumers.label, prosumers.prosumer, strict=True)]
    )
    by_design = prosumers.regret.groupby(prosumers.label)
    notes = [
        f"The regret under {short_name(label)} is not known, as {obstacle}."
        for label, obstacle in obstacles.items()
        if obstacle
    ]
    return replace(
        comparison,
        table=comparison.table.assign(regret=by_design.sum(min_count=1), max_regret=by_design.max()),
        prosumers=prosumers,
        left_out=(*comparison.left_out, *notes),
    )


def compare(
    scenario: ScenarioLike,
    *,
    designs: Sequence[str] = (),
    methods: Sequence[str] = (),
    progress: Progress = None,
    prosumer_class: ClassChoice = ProsumerAgent,
    local_market_class: ClassChoice = LocalMarketAgent,
    upper_market_class: type = UpperMarketAgent,
    workers: int | None = 1,
    scheduler: str | None = None,
    out: str | Path | None = None,
    overwrite: bool = False,
    parquet: bool = False,
    regret: bool = False,
) -> Comparison:
    """Run NS, LS, GS, GS-NVC and the planner on one population, and compare them over the steps that all cleared.

    Where batteries or waiting loads couple the steps, the row `hindsight` is a lower bound on the total cost.

    Args:
        scenario: Anything that `load_scenario` takes or returns.
        designs: Further designs, or "all" for every one that applies, your own too.
        methods: Further methods to clear GS with. Every method that you have registered is added.
        progress: True for a bar with the time left, or a function that is called with the designs done and their total.
        prosumer_class: Your own prosumers; see `MarketModel`.
        local_market_class: Your own L-ESMs.
        upper_market_class: Your own U-ESM.
        workers: The number of processes for the designs and their independent steps. None means one for each core.
        scheduler: The address of a running Dask scheduler, to use in place of local workers.
        out: A folder to write to as it goes, with a bar by default. If it is interrupted, the same call resumes it.
        overwrite: Whether to replace results that `out` already holds.
        parquet: Whether the big tables in `out` are Parquet rather than CSV.
        regret: Whether to add what prosumers could have saved by rescheduling alone; see `Result.regret`.

    Returns:
        A comparison with the DataFrames `table`, `regions`, `groups`, `prosumers` and `equipment`, `results` by label,
        `notes`, `plot()`, `to_latex()` and `save(folder)`. Energy is in kWh, and money is for the whole run.

    Example:
        >>> list(vs.compare(vs.load_scenario("lv-day", {"time.steps": 1})).table.index)
        ['ns', 'ls', 'gs', 'gs-nvc', 'planner', 'hindsight']
    """
    agents = AgentClasses(prosumer_class, local_market_class, upper_market_class)
    rows, counter = _ComparisonRows(load_scenario(scenario), designs, methods, agents, regret), itertools.count(1)

    def report_finished(label: str) -> None:
        if callable(progress) and label in rows.designs:
            progress(next(counter), len(rows.designs))

    has_bar = bool(out) if progress is None else progress is True
    runner = Runner(rows.scenario, rows.simulations, worker_count(workers), scheduler, has_bar, report_finished)
    if out is None:
        reject_folder_options(parquet, overwrite)
        return rows.from_chunks(runner.run_in_memory())
    folders = folder_names(rows.designs)
    with runner.run_to_disk(Path(out), dict.fromkeys(rows.benchmarks, "") | folders, parquet, overwrite) as output:
        comparison = rows.from_output(output)
        _write_summary_files(comparison, output.staging)
    for label, name in folders.items():
        comparison.results[label].set_folder(Path(out) / name)
    return comparison


def load_comparison(folder: str | Path) -> Comparison:
    """Read back a comparison, from this release or an earlier one.

    Args:
        folder: A folder that `compare` or `Comparison.save` wrote.

    Returns:
        The comparison, with the numbers and notes that were saved. Each design's tables are read when first used.

    Example:
        >>> vs.compare(vs.load_scenario("lv-day", {"time.steps": 1})).save("designs")
        >>> vs.load_comparison("designs").table.status["gs"]
        'solved'
    """
    folder = Path(folder).resolve()
    summary = read_versioned_json(folder / "summary.json", "comparison")
    results: dict[str, Any] = {}
    for label, name in summary["folders"].items():
        results[label] = Result.from_folder(folder / name)
        results[label].set_folder(folder / name)
    return Comparison(**read_fields(folder, summary, results))
