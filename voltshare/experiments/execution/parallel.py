"""Run the step ranges of a run or a comparison in this process, or in parallel as tasks on a Dask cluster."""

from collections import deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from itertools import islice
from typing import Any

import pandas as pd

from voltshare.errors import InputError
from voltshare.experiments.cluster import WorkerPayload, cluster_error, open_client
from voltshare.experiments.execution.simulation import Advance, Simulations, StepRange, Task
from voltshare.experiments.reports.text.terminal import print_notes
from voltshare.experiments.results.result_tables import ResultChunk
from voltshare.pipeline.stages import MarketPipeline

_TASKS_PER_WORKER = 3  # submitted at any one time
_FIRST_TASK_STEPS, _TARGET_CLEARING_S = 8, 5.0  # later tasks are sized to take this clearing time


def execute_ranges(
    simulations: Simulations, ranges: list[StepRange], workers: int, scheduler: str | None, advance: Advance
) -> Generator[tuple[str, ResultChunk], None, None]:
    """Run the step ranges and yield each result chunk with its label. Each label's chunks come in step order."""
    if scheduler is None and workers > 1:
        max_tasks = sum(
            1 if simulations.couples_steps(step_range.label) else step_range.stop - step_range.first
            for step_range in ranges
        )
        workers = min(workers, max_tasks)
    if not ranges or (scheduler is None and workers <= 1):
        yield from simulations.iter_chunks(ranges, advance)
        return
    with open_client(workers, scheduler) as client:
        if not (threads := len(client.nthreads())):
            print_notes([f"The scheduler at {scheduler} has no workers yet. Waiting for one to join."])
        tasks = _Tasks(simulations, ranges, workers := max(threads, 2))
        next_step = {step_range.label: step_range.first for step_range in ranges}
        for label, chunk in _run_on_cluster(WorkerPayload(client, simulations), tasks, workers):
            advance(chunk.stop - next_step[label])
            next_step[label] = chunk.stop
            yield label, chunk


class _Tasks:
    """The division of step ranges into Dask tasks.

    Coupled steps make one task for each label, which may pause. Independent steps are split into tasks of some seconds,
    or in a sampled run into a task for each day.
    """

    def __init__(self, simulations: Simulations, ranges: list[StepRange], workers: int) -> None:
        self._simulations = simulations
        self._coupled = [step_range for step_range in ranges if simulations.couples_steps(step_range.label)]
        self._independent = [step_range for step_range in ranges if step_range not in self._coupled]
        scenario = simulations.variants[ranges[0].label]
        self._batch_length, self._max_length = scenario.batch_length, -(-scenario.steps // (4 * workers))
        self._day_edges = (
            [span.stop for span in scenario.day_sample.spans(scenario.steps)] if scenario.day_sample else []
        )
        # Each task clears its whole batch. With reactive support, that is a cone solve for every step.
        has_costly_batches = scenario.feeder.has_free_controls and MarketPipeline(scenario).can_batch
        self._min_length = scenario.batch_length if has_costly_batches else 1
        self._length = min(_FIRST_TASK_STEPS, self._max_length)

    def __iter__(self) -> Iterator[Task]:
        yield from (Task([step_range], self._simulations.may_pause(step_range.label)) for step_range in self._coupled)
        ranges = self._independent
        while ranges:
            first = min(step_range.first for step_range in ranges)
            length = max(self._length, self._min_length)
            stop = min(first + length, first - first % self._batch_length + self._batch_length, ranges[0].stop)
            stop = next((edge for edge in self._day_edges if edge > first), stop)
            # All labels go in one task, so that they share the solve cache, unless that would leave a worker idle.
            task_ranges = [step_range._replace(stop=stop) for step_range in ranges if step_range.first < stop]
            yield from (
                [Task([step_range]) for step_range in task_ranges] if self._max_length == 1 else [Task(task_ranges)]
            )
            ranges = [
                step_range if step_range.first >= stop else StepRange(step_range.label, stop, step_range.stop)
                for step_range in ranges
            ]
            ranges = [step_range for step_range in ranges if step_range.first < step_range.stop]

    def adapt_length(self, chunks: list[tuple[str, ResultChunk]]) -> None:
        """Size the next tasks from these chunks' clearing times. Growth is limited, as later steps may be harder."""
        tables = [chunk.tables["steps"] for _, chunk in chunks if "clear_s" in chunk.tables["steps"]]
        if tables:
            steps = pd.concat([table[["step", "clear_s"]] for table in tables])
            step_s = max(steps.clear_s.sum() / steps.step.nunique(), 1e-6)
            self._length = max(min(int(_TARGET_CLEARING_S / step_s), 4 * self._length, self._max_length), 1)


def _run_on_cluster(work: WorkerPayload, tasks: _Tasks, workers: int) -> Iterator[tuple[str, ResultChunk]]:
    """Submit the tasks and yield their chunks. A task that paused is submitted again, to resume from its state."""
    waiting, submitted = iter(tasks), deque[tuple[Task, Any]]()
    while True:
        new_tasks = islice(waiting, _TASKS_PER_WORKER * workers - len(submitted))
        submitted.extend((task, work.submit(task)) for task in new_tasks)
        if not submitted:
            return
        task, future = submitted.popleft()
        chunks = _wait_for_result(task, future)
        tasks.adapt_length(chunks)
        step_range, last_chunk = task.ranges[0], chunks[-1][1]
        if task.may_pause and last_chunk.stop < step_range.stop:
            remainder = task._replace(ranges=[step_range._replace(first=last_chunk.stop, state=last_chunk.state)])
            submitted.append((remainder, work.submit(remainder)))
        yield from chunks


def _wait_for_result(task: Task, future: Any) -> list[tuple[str, ResultChunk]]:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        first, stop = task.ranges[0].first, task.ranges[0].stop
        raise InputError(f"A worker died in steps {first} to {stop - 1}. Try again with --workers 1.") from None
    except (OSError, ImportError, CancelledError) as error:
        raise cluster_error(error) from error
