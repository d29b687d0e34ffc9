"""Simulate the designs and benchmarks over ranges of steps, and yield their results in chunks.

A label names one simulation: a design, `gs:METHOD`, `planner` or `hindsight`. A single run has the label "".
"""

import time
from collections.abc import Callable, Iterator, Mapping
from contextlib import nullcontext
from copy import deepcopy
from dataclasses import replace
from typing import Any, NamedTuple

import pandas as pd

from voltshare.agents.agent_classes import AgentClasses
from voltshare.agents.stepping import run_steps
from voltshare.experiments import user_code
from voltshare.experiments.benchmarks.hindsight import solve_hindsight, world_in_hindsight
from voltshare.experiments.benchmarks.planner import Planner, planner_rows
from voltshare.experiments.results.comparison_record import HINDSIGHT, PLANNER
from voltshare.experiments.results.result_tables import ResultChunk
from voltshare.experiments.results.step_metrics import METRICS, PHASE_METRICS
from voltshare.experiments.results.summary import SummaryAccumulator
from voltshare.experiments.sampled_days import market_day, planner_day, sample_columns
from voltshare.grid.solve_cache import SolveCache
from voltshare.pipeline.batch_stepping import CompletedSteps, collect_records
from voltshare.pipeline.stages import MarketPipeline, StepPipeline
from voltshare.scenarios.scenario import Scenario
from voltshare.scenarios.tariffs.recovery import Recovery

_CHUNK_S, _TASK_S = 2.0, 10.0  # seconds after which a chunk ends, and after which a task may pause
Advance = Callable[[int], Any]  # is called with the number of steps that have just been finished


class StepRange(NamedTuple):
    """The steps of one label's simulation from `first` up to, but not including, `stop`."""

    label: str
    first: int
    stop: int
    state: dict[str, Any] | None = None  # the state to resume from at step `first`


class Task(NamedTuple):
    """The step ranges for one worker. If it `may_pause`, the worker returns its results so far after some seconds."""

    ranges: list[StepRange]
    may_pause: bool = False


class Simulations:
    """The variants of one scenario, by label, with all that a worker needs to simulate them."""

    def __init__(
        self, variants: Mapping[str, Scenario], agents: AgentClasses, learnt: dict[str, Any] | None = None
    ) -> None:
        self.variants = {label: variant.with_actual_values() for label, variant in variants.items()}
        self.agents, self.plugins, self._learnt = agents, user_code.registered_plugins(), learnt

    def add_surcharges(self, recoveries: Mapping[str, Recovery]) -> None:
        """Give each variant the surcharge that was found for it. Call it before they are run."""
        self.variants = {
            label: variant.with_recovery(recoveries.get(label)) for label, variant in self.variants.items()
        }

    def with_variants(self, variants: Mapping[str, Scenario]) -> "Simulations":
        """Return trial simulations of other variants. The agents are the same, and what they learn there is dropped."""
        return Simulations(variants, self.agents, deepcopy(self._learnt))

    @property
    def runs_user_code(self) -> bool:
        """Whether any variant runs a user's agents or registered plugins."""
        return bool(self.agents.custom) or any(user_code.plugins_in_use(variant) for variant in self.variants.values())

    def couples_steps(self, label: str) -> bool:
        """Return whether devices, a peak tariff or custom agents make a label's steps depend on earlier steps.

        Sampled days are independent, unless a user's agents carry what they learn from one to the next.
        """
        scenario = self.variants[label]
        return bool(self.agents.custom) or (
            not scenario.day_sample and MarketPipeline(scenario).device_fleet.couples_steps
        )

    def may_pause(self, label: str) -> bool:
        """Return whether another worker can resume a label. Of a user's plugins, only a device can store its state."""
        return all(name.startswith("devices") for name in user_code.plugins_in_use(self.variants[label]))

    def iter_chunks(self, ranges: list[StepRange], advance: Advance) -> Iterator[tuple[str, ResultChunk]]:
        """Simulate the step ranges in this process, and yield each result chunk with its label.

        All ranges advance in lockstep, so that identical solves are still in the cache. A user's code may keep a hidden
        state. So if there is any, each range is finished before the next begins.
        """
        streams = {step_range.label: self._simulate(step_range, advance) for step_range in ranges}
        next_step, stops = (
            {step_range.label: step_range.first for step_range in ranges},
            {step_range.label: step_range.stop for step_range in ranges},
        )
        cache, is_sequential = SolveCache(), self.runs_user_code
        while next_step:
            label = next(iter(next_step)) if is_sequential else min(next_step, key=next_step.__getitem__)
            with cache.activate() if len(ranges) > 1 else nullcontext():
                chunk = next(streams[label])
            next_step[label] = chunk.stop
            if chunk.stop == stops[label]:
                del next_step[label]
            yield label, chunk

    def do(self, task: Task) -> list[tuple[str, ResultChunk]]:
        """Run a task on a worker, and return its chunks with their labels. A task that may pause can end early."""
        user_code.install_plugins(self.plugins)
        chunks, started = [], time.monotonic()
        for label, chunk in self.iter_chunks(task.ranges, lambda steps: None):
            chunks.append((label, chunk))
            if task.may_pause and chunk.state is not None and time.monotonic() - started > _TASK_S:
                break
        return chunks

    def _simulate(self, step_range: StepRange, advance: Advance) -> Iterator[ResultChunk]:
        if self.variants[step_range.label].day_sample:
            return self._simulate_sample(step_range, advance)
        benchmarks = {HINDSIGHT: self._simulate_hindsight, PLANNER: self._simulate_planner}
        return benchmarks.get(step_range.label, self._simulate_market)(step_range, advance)

    def _simulate_sample(self, step_range: StepRange, advance: Advance) -> Iterator[ResultChunk]:
        """Yield a chunk for each sampled day in the range. No state passes between days, so any can be resumed from."""
        scenario = self.variants[step_range.label]
        assert scenario.day_sample is not None
        for day, span in zip(scenario.day_sample.days, scenario.day_sample.spans(scenario.steps), strict=True):
            if step_range.first <= span.start < step_range.stop:
                if step_range.label == PLANNER:
                    chunk = _benchmark_chunk(scenario, planner_rows(planner_day(scenario, self.agents, day)), None)
                else:
                    records = market_day(MarketPipeline(scenario), self.agents, day, self._learnt)
                    chunk = ResultChunk.from_records(scenario, records)
                chunk.tables["steps"] = chunk.tables["steps"].assign(**sample_columns([day]))
                advance(len(span))
                yield replace(chunk, state=None if self.agents.custom else {}, skips_to=span.stop)

    def _simulate_market(self, step_range: StepRange, advance: Advance) -> Iterator[ResultChunk]:
        pipeline = MarketPipeline(self.variants[step_range.label], state=step_range.state)
        progress = run_steps(pipeline, self.agents, range(step_range.first, step_range.stop), self._learnt)
        for records, state in self._in_chunks(pipeline, progress, step_range, advance):
            yield ResultChunk.from_records(pipeline.scenario, records, state)

    def _simulate_planner(self, step_range: StepRange, advance: Advance) -> Iterator[ResultChunk]:
        planner = Planner(self.variants[PLANNER], state=step_range.state)
        progress = planner.run_steps(self.agents, range(step_range.first, step_range.stop))
        for records, state in self._in_chunks(planner, progress, step_range, advance):
            yield _benchmark_chunk(planner.scenario, planner_rows(records), state)

    def _simulate_hindsight(self, step_range: StepRange, advance: Advance) -> Iterator[ResultChunk]:
        world = world_in_hindsight(self.variants[HINDSIGHT], self.agents)
        designs = [variant.design for variant in self.variants.values()]
        for rows, state in solve_hindsight(world, designs, step_range.state):
            advance(len(rows))
            chunk = _benchmark_chunk(world.scenario, rows, None if self.agents.custom else state)
            chunk.accumulator.changes_digest = world.digest if chunk.stop == step_range.stop else 0
            yield chunk

    def _in_chunks(
        self, pipeline: StepPipeline, progress: Iterator[CompletedSteps], step_range: StepRange, advance: Advance
    ) -> Iterator[tuple[list[Any], dict[str, Any] | None]]:
        """Yield the records of each chunk, and the state to resume from. A user's agents have no known state.

        A chunk ends with each batch, to fit in memory, or after some seconds, so that a crash loses little work.
        With batched devices it can end only where the run could resume, which is every 125 steps.
        """
        first, started, pending = step_range.first, time.monotonic(), list[CompletedSteps]()
        for completed in progress:
            advance(completed.stop - (pending[-1].stop if pending else first))
            pending.append(completed)
            ends_batch = completed.stop == step_range.stop or completed.stop % pipeline.scenario.batch_length == 0
            if completed.can_resume and (ends_batch or time.monotonic() - started > _CHUNK_S):
                yield collect_records(first, pending), None if self.agents.custom else pipeline.device_fleet.state()
                first, started, pending = completed.stop, time.monotonic(), []


def _benchmark_chunk(scenario: Scenario, rows: list[dict[str, Any]], state: dict[str, Any] | None) -> ResultChunk:
    """Return a benchmark's rows as a chunk. Every chunk has the same columns, whichever of its steps have metrics."""
    columns = ["step", "status", *METRICS, *(PHASE_METRICS if scenario.grid.network.circuit else ()), "is_myopic"]
    return ResultChunk({"steps": pd.DataFrame(rows, columns=columns)}, SummaryAccumulator(), state)
