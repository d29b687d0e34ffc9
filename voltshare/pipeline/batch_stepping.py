"""Take a pipeline through a range of steps, in batches where the steps are independent.

A batch goes through the same stages and checks as a single step. The steps that it cannot settle, such as those that
need relief, are then run one by one.

Batches begin at multiples of their length, and each is always cleared in full. So a step has the same neighbours, and
the same rounding, however a run is interrupted or divided among workers.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np

from voltshare.arrays import Array
from voltshare.pipeline.stages import StepPipeline
from voltshare.pipeline.step_records import SettledSteps
from voltshare.scenarios.scenario import Scenario

_FEWEST_STEPS = 4  # for fewer, a batch saves nothing


class CompletedSteps(NamedTuple):
    """A progress report: all steps before `stop` are done. Its records cover those that no earlier report covered."""

    stop: int
    single: SettledSteps | None  # of a step that was run alone
    batch: SettledSteps | None = None  # with all the steps that the batch settled, some of which may lie beyond `stop`


def run_in_batches(pipeline: StepPipeline, steps: range) -> Iterator[CompletedSteps]:
    """Run these steps on the scenario's inputs. Yield after each step that runs alone, and at each batch's end."""
    can_batch = pipeline.scenario.steps >= _FEWEST_STEPS and pipeline.can_batch
    for batch_range in batch_ranges(pipeline.scenario, steps.start, steps.stop):
        batch = _run_batch(pipeline, batch_range) if can_batch else None
        first, end = max(batch_range.start, steps.start), min(batch_range.stop, steps.stop)
        is_alone = ~np.isin(range(first, end), batch.step[batch.is_included] if batch else [])
        for step in (first + np.flatnonzero(is_alone)).tolist():
            yield CompletedSteps(step + 1, pipeline.run(pipeline.world.scenario_inputs(step)), batch)
        if not is_alone[-1]:
            yield CompletedSteps(end, None, batch)


def batch_ranges(scenario: Scenario, first: int, stop: int) -> Iterator[range]:
    """Return the step ranges of the whole batches that cover the steps from `first` to `stop`."""
    length = scenario.batch_length
    if scenario.day_sample:  # each day is run by itself, so its batches begin with it
        return (range(start, min(start + length, stop)) for start in range(first, stop, length))
    return (range(start, min(start + length, scenario.steps)) for start in range(first - first % length, stop, length))


def collect_records(first: int, progress: list[CompletedSteps]) -> list[Any]:
    """Return the records of the steps from `first` to the end of the last progress report."""
    stop, batches = progress[-1].stop, {id(done.batch): done.batch for done in progress if done.batch}
    trimmed = [
        replace(batch, is_included=batch.is_included & (batch.step >= first) & (batch.step < stop))
        for batch in batches.values()
    ]
    return [
        *(done.single for done in progress if done.single),
        *(batch for batch in trimmed if batch.is_included.any()),
    ]


def _run_batch(pipeline: StepPipeline, batch_range: range) -> SettledSteps | None:
    steps = _steps_with_ordinary_tariffs(pipeline.scenario, batch_range)
    if len(steps) < _FEWEST_STEPS:
        return None
    with np.errstate(invalid="ignore"):  # a step whose power flow has no solution is NaN
        return pipeline.run(pipeline.world.scenario_inputs(steps))


def _steps_with_ordinary_tariffs(scenario: Scenario, steps: range) -> Array:
    """Return the steps with ordinary tariffs. The others need rules that look at all of one step's prices together."""
    markets = np.arange(len(scenario.community.markets.ids))
    buy, sell = (tariff.over_steps(steps, markets) for tariff in scenario.tariffs)
    is_ordinary = (buy.min(axis=0) > 0) & (sell.max(axis=0) <= buy.min(axis=0))
    if scenario.config.market.solar_turns_down:
        is_ordinary &= sell.min(axis=0) >= 0
    return steps.start + np.flatnonzero(is_ordinary)
