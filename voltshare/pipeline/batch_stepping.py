"""Take a pipeline through a range of steps, in batches where it can.

A batch goes through the same stages and checks as a single step. The steps that it cannot settle, such as those that
need relief, are then run one by one. If such a step leaves the devices in another state than the batch predicted, the
rest of the batch is dropped.

Batches begin at fixed steps, and each is always cleared in full. So a step has the same neighbours, and the same
rounding, however a run is interrupted or divided among workers.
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
_MOST_STEPS_WITH_DEVICES = 125  # this bounds the work that is lost when a device is dimmed, or a run is killed


class CompletedSteps(NamedTuple):
    """A progress report: all steps before `stop` are done. Its records cover those that no earlier report covered."""

    stop: int
    single: SettledSteps | None  # of a step that was run alone
    batch: SettledSteps | None = None  # with all the steps that the batch settled, some of which may lie beyond `stop`
    can_resume: bool = True  # whether the records are complete, and the run would go on alike from a checkpoint here


def run_in_batches(pipeline: StepPipeline, steps: range) -> Iterator[CompletedSteps]:
    """Run these steps on the scenario's inputs. Yield after each step that runs alone, and at each batch's end."""
    if pipeline.scenario.steps < _FEWEST_STEPS or not pipeline.can_batch:
        yield from (CompletedSteps(step + 1, _run_alone(pipeline, step)) for step in steps)
        return
    for batch_range in _batch_ranges(pipeline.scenario, steps.start, steps.stop):
        wanted = range(max(batch_range.start, steps.start), min(batch_range.stop, steps.stop))
        if pipeline.device_fleet.has_active_devices:
            for first in wanted[::_MOST_STEPS_WITH_DEVICES]:
                yield from _run_with_devices(pipeline, range(first, min(first + _MOST_STEPS_WITH_DEVICES, wanted.stop)))
        else:
            yield from _run_independent_steps(pipeline, batch_range, wanted)


def collect_records(first: int, progress: list[CompletedSteps]) -> list[Any]:
    """Return the records of the steps from `first` to the end of the last progress report."""
    stop, batches = progress[-1].stop, {id(done.batch): done.batch for done in progress if done.batch}
    trimmed = [_within(batch, first, stop) for batch in batches.values()]
    return [
        *(done.single for done in progress if done.single),
        *(batch for batch in trimmed if batch.is_included.any()),
    ]


def _batch_ranges(scenario: Scenario, first: int, stop: int) -> Iterator[range]:
    """Return the step ranges of the whole batches that cover the steps from `first` to `stop`."""
    length = scenario.batch_length
    if scenario.day_sample:  # each day is run by itself, so its batches begin with it
        return (range(start, min(start + length, stop)) for start in range(first, stop, length))
    return (range(start, min(start + length, scenario.steps)) for start in range(first - first % length, stop, length))


def _run_independent_steps(pipeline: StepPipeline, batch_range: range, wanted: range) -> Iterator[CompletedSteps]:
    """Clear a whole batch, and then run alone those of the `wanted` steps that it did not settle."""
    steps = batch_range.start + np.flatnonzero(_has_ordinary_tariffs(pipeline.scenario, batch_range))
    batch = _run_batch(pipeline, steps) if len(steps) >= _FEWEST_STEPS else None
    is_alone = ~np.isin(wanted, batch.step[batch.is_included] if batch else [])
    for step in (wanted.start + np.flatnonzero(is_alone)).tolist():
        yield CompletedSteps(step + 1, _run_alone(pipeline, step), batch)
    if not is_alone[-1]:
        yield CompletedSteps(wanted.stop, None, batch)


def _run_with_devices(pipeline: StepPipeline, steps: range) -> Iterator[CompletedSteps]:
    """Run steps that devices link, in as few batches as possible. A run can be resumed only after the last of them.

    After a batch is dropped, the next ones keep to the steps that it had settled, as the others will likely fail again.
    """
    may_batch, step = np.append(_has_ordinary_tariffs(pipeline.scenario, steps), False), steps.start
    while step < steps.stop:
        position = step - steps.start
        length = int(may_batch[position:].argmin())  # up to the next step that may not, which at the latest is the end
        if length < _FEWEST_STEPS:
            progress = iter([CompletedSteps(step + 1, _run_alone(pipeline, step))])
        else:
            batch = _run_batch(pipeline, np.arange(step, step + length))
            may_batch[position : position + length] = batch.is_included if batch else False
            progress = _follow_batch(pipeline, batch)
        for completed in progress:
            step = completed.stop
            yield completed._replace(can_resume=step == steps.stop)


def _follow_batch(pipeline: StepPipeline, batch: SettledSteps | None) -> Iterator[CompletedSteps]:
    """Take a batch's steps in order, up to the first that leaves the devices in another state than was predicted."""
    fleet, snapshots = pipeline.device_fleet, pipeline.trajectory.snapshots
    if batch is None:
        fleet.rewind(snapshots[0])
        return
    for position, step in enumerate(batch.step.tolist()):
        if batch.is_included[position]:
            batch.trace_energy(position)
            continue
        fleet.rewind(snapshots[position])
        single, predicted = _run_alone(pipeline, step), snapshots[position + 1]
        if step == batch.step[-1] or not fleet.snapshot(predicted.windows).has_state_of(predicted):
            yield CompletedSteps(step + 1, single, _within(batch, 0, step))
            return
        yield CompletedSteps(step + 1, single)
    fleet.rewind(snapshots[-1])
    yield CompletedSteps(int(batch.step[-1]) + 1, None, batch)


def _run_alone(pipeline: StepPipeline, step: int) -> SettledSteps | None:
    return pipeline.run(pipeline.world.scenario_inputs(step))


def _run_batch(pipeline: StepPipeline, steps: Array) -> SettledSteps | None:
    with np.errstate(invalid="ignore"):  # a step whose power flow has no solution is NaN
        return pipeline.run(pipeline.world.scenario_inputs(steps))


def _within(batch: SettledSteps, first: int, stop: int) -> SettledSteps:
    """Return the batch's record, with only those of its steps included that lie from `first` to before `stop`."""
    return replace(batch, is_included=batch.is_included & (batch.step >= first) & (batch.step < stop))


def _has_ordinary_tariffs(scenario: Scenario, steps: range) -> Array:
    """Return which steps have ordinary tariffs. The others need rules that look at all of a step's prices together."""
    markets = np.arange(len(scenario.community.markets.ids))
    buy, sell = (tariff.over_steps(steps, markets) for tariff in scenario.tariffs)
    is_ordinary = (buy.min(axis=0) > 0) & (sell.max(axis=0) <= buy.min(axis=0))
    if scenario.config.market.solar_turns_down:
        is_ordinary &= sell.min(axis=0) >= 0
    return is_ordinary
