"""Simulate one day of a sample, as it would go within the whole run.

Devices that link the steps are first run through the day before, or two for an auction, which are not counted. Their
plans see past the day's end, as the scenario still has all its steps. Days that were run singly, from empty batteries
to empty ones, would understate what storage gains.
"""

from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np

from voltshare.agents.agent_classes import AgentClasses
from voltshare.agents.stepping import run_steps
from voltshare.experiments.benchmarks.planner import Planner
from voltshare.pipeline.batch_stepping import CompletedSteps, collect_records
from voltshare.pipeline.stages import MarketPipeline, StepPipeline
from voltshare.scenarios.scenario import Scenario
from voltshare.scenarios.uncertainty.day_sample import SampledDay


def market_day(
    pipeline: MarketPipeline, agents: AgentClasses, day: SampledDay, learnt: dict[str, Any] | None = None
) -> list[Any]:
    """Run a new pipeline up to a sampled day and through it, and return the records of that day alone."""
    return _records_of_day(pipeline, lambda steps: run_steps(pipeline, agents, steps, learnt), day, bool(agents.custom))


def planner_day(scenario: Scenario, agents: AgentClasses, day: SampledDay) -> list[Any]:
    """Run the planner up to a sampled day and through it, and return the records of that day alone."""
    planner = Planner(scenario)
    return _records_of_day(planner, lambda steps: planner.run_steps(agents, steps), day, bool(agents.custom))


def _records_of_day(
    pipeline: StepPipeline, run: Callable[[range], Iterator[CompletedSteps]], day: SampledDay, has_agents: bool
) -> list[Any]:
    needs_warm_up = bool(day.warm_up) and (has_agents or pipeline.device_fleet.couples_steps)
    first = day.warm_up.start if needs_warm_up else day.steps.start
    pipeline.device_fleet.skip_to(first)
    progress = [done for done in run(range(first, day.steps.stop)) if done.stop > day.steps.start]
    return collect_records(day.steps.start, progress)


def sample_columns(days: Sequence[SampledDay]) -> dict[str, Any]:
    """Return the columns that the steps table has in a sampled run, for the steps of these days."""
    lengths = [len(day.steps) for day in days]
    fields = {"sample_day": "number", "sample_stratum": "stratum", "sample_weight": "weight"}
    return {name: np.repeat([getattr(day, field) for day in days], lengths) for name, field in fields.items()}
