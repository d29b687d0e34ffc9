"""Run the planner or hindsight as a case of a study, where `sweep.design` names it."""

from collections.abc import Iterable, Sequence
from itertools import starmap
from typing import Any

import numpy as np
import pandas as pd

from voltshare.agents.agent_classes import AgentClasses
from voltshare.agents.stepping import changes_by_agents
from voltshare.errors import InputError
from voltshare.experiments.benchmarks.hindsight import combine_subproblems, solve_hindsight, world_in_hindsight
from voltshare.experiments.benchmarks.planner import Planner, planner_rows
from voltshare.experiments.results.comparison_record import BENCHMARKS, HINDSIGHT, PLANNER, worst_status
from voltshare.experiments.results.result_folders import FORMAT_VERSION, to_json_value
from voltshare.experiments.results.sample_estimates import DailyTotals, StepsTable, is_sampled
from voltshare.experiments.results.step_metrics import TOTALS
from voltshare.experiments.results.summary import aggregate_metrics, cleared_mask, sample_fields
from voltshare.experiments.sampled_days import planner_day, sample_columns
from voltshare.experiments.studies import statistics
from voltshare.market.designs.catalogue import find_design
from voltshare.pipeline.batch_stepping import collect_records
from voltshare.pipeline.step_inputs import Changes, changes_digest
from voltshare.scenarios.scenario import Scenario


def case_values(case: dict[str, Any]) -> dict[str, Any]:
    """Return a case's values for its scenario. A benchmark has the controls of global sharing."""
    return case | {"design": "gs"} if case.get("design") in BENCHMARKS else case


def check_benchmark(label: Any, scenario: Scenario) -> None:
    """Raise an `InputError` if the label names hindsight, and that cannot bound this scenario."""
    if label == HINDSIGHT and scenario.day_sample:
        raise InputError(
            f"{scenario.inputs.scenario_file.locate('sweep')}: {label!r} needs the whole run, not a sample of days. "
            "Remove it from the designs."
        )
    if label == HINDSIGHT and scenario.config.devices:
        raise InputError(
            f"{scenario.inputs.scenario_file.locate('sweep')}: {label!r} cannot know what your own devices could do. "
            "Remove it from the designs."
        )


def describe_changes(inputs_set: Iterable[str], digest: int) -> dict[str, str]:
    """Return the columns of `runs.csv` that say what a user's agents set in a run."""
    return {"inputs_set": " ".join(sorted(inputs_set)), "inputs_digest": f"{digest:#x}"}


def daily_totals(steps: StepsTable) -> dict[str, list[Any]]:
    """Return the totals of each sampled day, which a study keeps to pair its runs by day. Other runs have none."""
    if not is_sampled(steps):
        return {}
    names = [name for name in statistics.METRICS if name in TOTALS and name in steps]
    days = {name: DailyTotals.from_steps(steps, np.asarray(steps[name], float), cleared_mask(steps)) for name in names}
    _, stratum, weight = days["resource_cost"]
    known = {name: totals.total.tolist() for name, totals in days.items() if np.isfinite(totals.total).all()}
    return known | {"stratum": stratum.tolist(), "weight": weight.tolist()}


def _digest(changes_by_step: Iterable[Changes]) -> int:
    return sum(starmap(changes_digest, enumerate(changes_by_step)))


def _hindsight_steps(scenario: Scenario, designs: list[str], agents: AgentClasses) -> pd.DataFrame | None:
    """Return hindsight's steps, or None if a user's agents set other values under one of the designs than it gets."""
    world = world_in_hindsight(scenario, agents)
    for design in designs if agents.custom else ():
        if _digest(changes_by_agents(scenario, agents, design)) != world.digest:
            return None
    chunks = solve_hindsight(world, [find_design(name) for name in designs])
    return combine_subproblems(pd.DataFrame(row for rows, _ in chunks for row in rows))


def _planner_steps(scenario: Scenario, agents: AgentClasses) -> tuple[pd.DataFrame, list[Changes]]:
    """Return the planner's steps, and what a user's agents set in each step up to the last one."""
    if sample := scenario.day_sample:
        records = [record for day in sample.days for record in planner_day(scenario, agents, day)]
    else:
        records = collect_records(0, list(Planner(scenario).run_steps(agents, range(scenario.steps))))
    steps = pd.DataFrame(planner_rows(records)).assign(**(sample_columns(sample.days) if sample else {}))
    by_step = {record.step: record.inputs.changes for record in records} if agents.custom else {}
    return steps, [by_step.get(step, {}) for step in range(max(by_step, default=-1) + 1)]


def benchmark_summary(label: str, scenario: Scenario, labels: Sequence[str], agents: AgentClasses) -> dict[str, Any]:
    """Solve a benchmark and return its totals and notes. Hindsight bounds all designs among the study's `labels`."""
    notes: list[str] = []
    changes: list[Changes] = []
    if label == PLANNER:
        steps, changes = _planner_steps(scenario, agents)
        notes += ["The planner gets the values that your agents set under NS."] * bool(agents.custom)
    elif (steps := _hindsight_steps(scenario, [name for name in labels if name not in BENCHMARKS], agents)) is None:
        steps = pd.DataFrame({"step": range(scenario.steps), "status": "not_converged"})
        notes.append("There is no bound from hindsight, as your agents set other values under each design.")
    steps = steps.reindex(columns=steps.columns.union(["resource_cost"]))
    has_cleared = cleared_mask(steps)
    summary = {
        "format_version": FORMAT_VERSION,
        "status": worst_status(steps),
        "design": label,
        "method": scenario.config.method,
        "steps": len(steps),
        "steps_cleared": int(has_cleared.sum()),
        "notes": notes,
        **sample_fields(scenario),
        "daily_totals": daily_totals(steps),
        **(
            describe_changes({name for step in changes for name in step}, _digest(changes))
            if agents.custom and changes
            else {}
        ),
    }
    return to_json_value(summary | aggregate_metrics(steps, has_cleared))
