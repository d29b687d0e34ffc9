"""Define and execute the runs of a study. A job carries all its inputs, so a worker needs no shared disk."""

import json
import math
from collections.abc import Sequence
from dataclasses import dataclass, field
from functools import partial
from typing import Any

import numpy as np

from voltshare.agents.agent_classes import AgentClasses
from voltshare.agents.stepping import run_steps
from voltshare.errors import InputError, raise_faults
from voltshare.experiments import user_code
from voltshare.experiments.income_recovery import find_recoveries
from voltshare.experiments.results.comparison_record import BENCHMARKS
from voltshare.experiments.results.money.gains import GAIN_COLUMNS
from voltshare.experiments.results.result_folders import FORMAT_VERSION
from voltshare.experiments.results.result_tables import Columns, bus_columns, market_columns, stack_steps
from voltshare.experiments.results.run_record import find_tightest_step, runpp_disagreement, withhold_totals
from voltshare.experiments.results.step_metrics import LATER_METRICS, METRICS, PHASE_METRICS, step_columns
from voltshare.experiments.results.summary import INTERVAL_COLUMNS, RECOVERY_FIELDS, SummaryAccumulator, summarise
from voltshare.experiments.sampled_days import market_day, sample_columns
from voltshare.experiments.studies.benchmark_runs import (
    benchmark_summary,
    case_values,
    check_benchmark,
    daily_totals,
    describe_changes,
)
from voltshare.experiments.studies.time_limits import run_with_time_limit
from voltshare.pipeline.batch_stepping import collect_records
from voltshare.pipeline.change_notes import assumptions
from voltshare.pipeline.stages import CheckSettings, MarketPipeline
from voltshare.scenarios.config import MAX_RUNS
from voltshare.scenarios.scenario import Scenario
from voltshare.tables.files.input_file import check_count

_DETAIL_BUILDERS = {"markets": market_columns, "buses": bus_columns}
SUMMARY_COLUMNS = (
    "format_version",
    "status",
    "design",
    "method",
    "objective",
    "steps",
    "steps_cleared",
    *(name for name in METRICS if name not in LATER_METRICS),
    "cost_per_kwh",
    "self_sufficiency",
)
_CHANGE_COLUMNS = ("inputs_set", "inputs_digest")
_SAMPLE_COLUMNS = ("sampled_days", "steps_in_period", *INTERVAL_COLUMNS)
_MAX_CASES = 100_000
_MAX_CACHED_CASES = 32


@dataclass
class FinishedRuns:
    """The results of some runs: a summary row for each, and their rows of the market and bus tables."""

    rows: list[dict[str, Any]] = field(default_factory=list)
    details: dict[str, list[Columns]] = field(default_factory=dict)

    def extend(self, other: "FinishedRuns") -> None:
        """Append the results of other runs."""
        self.rows += other.rows
        for name, tables in other.details.items():
            self.details.setdefault(name, []).extend(tables)


class StudyJob:
    """All runs of a study: one for each case and draw, where a case is one combination of the swept values.

    Runs are numbered draw by draw, so asking for more draws adds runs and renumbers none.
    """

    detail_tables: tuple[str, ...] = tuple(_DETAIL_BUILDERS)  # each is stored in a folder of that name

    def __init__(self, scenario: Scenario, agents: AgentClasses) -> None:
        self.scenario, self.agents = scenario, agents
        self.plugins = user_code.registered_plugins()
        sweep, place = scenario.config.sweep, scenario.inputs.scenario_file.locate
        _check_sweep(scenario)
        count = math.prod(map(len, sweep.values()))
        check_count(place("sweep"), count, _MAX_CASES, "combinations")
        self.draws = scenario.draws or [0]
        check_count(place("sweep"), count * len(self.draws), MAX_RUNS, "runs")
        self.cases = scenario.config.cases
        self._scenarios: dict[int, Scenario] = {}
        self._summary_columns: tuple[str, ...] = SUMMARY_COLUMNS
        self._sample_columns: tuple[str, ...] = ()
        self._recovery_columns: tuple[str, ...] = ()
        # Every case is built now, so that bad input stops the study at once and all files are in memory.
        for index, case in enumerate(self.cases):
            try:
                if self._case_scenario(index).draws != scenario.draws:
                    raise_faults(
                        [f"{place('sweep')}: the cases differ in their draws. Put [monte_carlo] in the scenario."]
                    )
                check_benchmark(case.get("design"), self._case_scenario(index))
            except InputError as error:
                raise InputError(f"In the sweep's case {case}:\n{error}") from None
            if self._case_scenario(index).grid.network.circuit:
                self._summary_columns = (*SUMMARY_COLUMNS, *PHASE_METRICS)
            if self._case_scenario(index).day_sample:
                self._sample_columns = _SAMPLE_COLUMNS
            if self._case_scenario(index).config.recovers_income:
                self._recovery_columns = RECOVERY_FIELDS

    @property
    def runs(self) -> list[int]:
        """The numbers of all runs of the study."""
        return [draw * len(self.cases) + case for draw in self.draws for case in range(len(self.cases))]

    @property
    def columns(self) -> list[str]:
        """The column names of `runs.csv`, in order."""
        sweep = self.scenario.config.sweep
        designs = sweep.get("design", ())
        has_benchmark = any(label in designs for label in BENCHMARKS)
        gains = [name for name in GAIN_COLUMNS if "ns" in designs and (has_benchmark or name != "share_of_gain")]
        # New columns go last, so that those of earlier releases keep their positions.
        names = ["run", "draw", *sweep, *self._summary_columns, "timings.clear_s", "case", "notes"]
        later = [*LATER_METRICS, *gains, *_CHANGE_COLUMNS * bool(self.agents.custom), *self._sample_columns]
        return list(dict.fromkeys([*names, *later, *self._recovery_columns]))

    def _case_scenario(self, index: int) -> Scenario:
        if index not in self._scenarios:
            if len(self._scenarios) >= _MAX_CACHED_CASES:
                self._scenarios.popitem()
            self._scenarios[index] = self.scenario.with_values(case_values(self.cases[index]))
        return self._scenarios[index]

    def _identifying_row(self, run: int) -> dict[str, Any]:
        draw, case = divmod(run, len(self.cases))
        swept = {key: _table_value(value) for key, value in self.cases[case].items()}
        config = self.scenario.config
        return {"run": run, "draw": draw, "case": case, "design": config.design, "method": config.method} | swept

    def run_name(self, run: int) -> str:
        """Return a run's name for messages: its number, its swept values and any draw."""
        draw, case = divmod(run, len(self.cases))
        values = [f"{key} = {_table_value(value)}" for key, value in self.cases[case].items()]
        return f"Run {run} ({', '.join(values + [f'draw {draw}'] * bool(self.scenario.draws))})"

    def failure_row(self, run: int, cause: str) -> dict[str, Any]:
        """Return the summary row of a run that failed, with the cause as its note."""
        return self._identifying_row(run) | {
            "format_version": FORMAT_VERSION,
            "status": "failed",
            "notes": cause,
        }

    def do(self, runs: Sequence[int]) -> FinishedRuns:
        """Execute the given runs. One that raises an error or passes its time limit is recorded as failed."""
        user_code.install_plugins(self.plugins)
        finished = FinishedRuns()
        for run in runs:
            try:
                finished.extend(
                    run_with_time_limit(run, partial(self._execute_run, run), self.scenario.config.solver.run_limit_s)
                )
            except (Exception, SystemExit) as error:  # one run's failure must not stop the study
                cause = f"your code called sys.exit({error.code!r})" if isinstance(error, SystemExit) else error
                finished.rows.append(self.failure_row(run, f"{type(error).__name__}: {cause}"))
        return finished

    def _summary_row(self, summary: dict[str, Any]) -> dict[str, Any]:
        names = (*self._summary_columns, *LATER_METRICS, *self._sample_columns, *self._recovery_columns)
        row = {name: summary.get(name) for name in names}
        return row | ({"daily_totals": summary["daily_totals"]} if summary.get("daily_totals") else {})

    def _execute_run(self, run: int) -> FinishedRuns:
        row = self._identifying_row(run)
        scenario = self._case_scenario(row["case"]).for_study_draw(row["draw"])
        if row["design"] in BENCHMARKS:
            return self._run_benchmark(row, scenario.with_recovery(None))
        recovery = find_recoveries({"": scenario}, self._run_trials).get("")
        return self._run_design(row, scenario.with_recovery(recovery))

    def _run_trials(self, variants: dict[str, Scenario]) -> dict[str, Columns]:
        """Run the trials of a search for a surcharge, and return their steps. The run that counts gets the runpp."""
        checks = CheckSettings(diagnose=False, uses_runpp=False)
        return {label: _steps(variant, self._history(variant, checks)) for label, variant in variants.items()}

    def _run_benchmark(self, row: dict[str, Any], scenario: Scenario) -> FinishedRuns:
        summary = benchmark_summary(row["design"], scenario, self.scenario.config.sweep["design"], self.agents)
        row |= {name: summary[name] for name in _CHANGE_COLUMNS if name in summary}
        return FinishedRuns([row | self._summary_row(summary) | {"notes": " ".join(summary["notes"]) or None}])

    def _history(self, scenario: Scenario, checks: CheckSettings) -> list[Any]:
        """Run all the steps of a scenario, or else its sampled days, and return their records."""
        if scenario.day_sample is None:
            return collect_records(
                0, list(run_steps(MarketPipeline(scenario, checks), self.agents, range(scenario.steps)))
            )
        by_day = (market_day(MarketPipeline(scenario, checks), self.agents, day) for day in scenario.day_sample.days)
        return [record for records in by_day for record in records]

    def _run_design(self, row: dict[str, Any], scenario: Scenario) -> FinishedRuns:
        uses_runpp = (row["draw"] - self.draws[0]) % scenario.config.solver.runpp_every == 0
        history = self._history(scenario, CheckSettings(diagnose=False, uses_runpp=uses_runpp))
        steps, accumulator = _steps(scenario, history), SummaryAccumulator.from_records(history)
        summary = summarise(scenario, steps, accumulator)
        summary["daily_totals"] = daily_totals(steps)
        details = {name: stack_steps(build, scenario, history) for name, build in _DETAIL_BUILDERS.items()}
        if uses_runpp and summary["steps_cleared"]:
            _verify_tightest_step(scenario, steps, details["buses"], summary)
        details |= self.further_details(scenario, history, steps) if summary["steps_cleared"] else {}
        study_wide = assumptions(scenario, summary["inputs_set"])
        notes = " ".join(note for note in summary["notes"][len(scenario.notes) :] if note not in study_wide)
        row |= describe_changes(summary["inputs_set"], accumulator.changes_digest) if self.agents.custom else {}
        row |= self._summary_row(summary) | {"timings.clear_s": summary["timings"]["clear_s"], "notes": notes}
        finished = FinishedRuns([row])
        for name, columns in details.items():
            if columns:
                row_count = len(next(iter(columns.values())))
                finished.details[name] = [{"run": np.full(row_count, row["run"]), **columns}]
        return finished

    def further_details(self, scenario: Scenario, history: list[Any], steps: Columns) -> dict[str, Columns]:
        """Return the tables that a subclass stores for a run with any clearing, besides its markets and buses."""
        return {}


def _check_sweep(scenario: Scenario) -> None:
    sweep, place = scenario.config.sweep, scenario.inputs.scenario_file.locate
    if not sweep and not scenario.draws:
        raise InputError(f"{scenario.name} has nothing to sweep. Add a [sweep] or a [monte_carlo] section.")
    for key, values in sweep.items():
        if not isinstance(values, list) or not values or None in values or len(set(map(repr, values))) < len(values):
            raise InputError(f"{place('sweep')}: {key!r} needs a list of different values, such as [1, 2].")
        if key in ("draw", "monte_carlo.draws") or key.startswith(("sweep", "versions", "format_version")):
            raise InputError(f"{place('sweep')}: {key!r} cannot be swept. Remove it.")


def _steps(scenario: Scenario, history: list[Any]) -> Columns:
    return step_columns(scenario, history) | (sample_columns(scenario.day_sample.days) if scenario.day_sample else {})


def _verify_tightest_step(scenario: Scenario, steps: Columns, buses: Columns, summary: dict[str, Any]) -> None:
    """Verify the tightest step by a full `runpp`, unless it has had one. If that fails, withhold the run's totals."""
    step = find_tightest_step(steps, scenario.grid)
    step_row = {name: column[steps["step"].index(step)] for name, column in steps.items()}
    if step_row["runpp"]:
        return
    bus_rows = {name: column[buses["step"] == step] for name, column in buses.items()}
    if fault := runpp_disagreement(scenario.grid, bus_rows, step_row, summary):
        withhold_totals(summary, fault)


def _table_value(value: Any) -> Any:
    """Convert a swept value to text or a number, so that it fits in a table cell."""
    if isinstance(value, list | dict):
        return json.dumps(value, default=str)
    return value if isinstance(value, str | int | float) else str(value)
