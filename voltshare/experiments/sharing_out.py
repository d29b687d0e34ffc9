"""Do the spans of a run or a comparison here, or as tasks on a Dask cluster. Each label's parts come back in order."""

from collections import defaultdict, deque
from collections.abc import Generator, Iterator
from concurrent.futures import CancelledError
from itertools import pairwise
from typing import Any

from voltshare.errors import InputError
from voltshare.experiments.cluster import Shipment, cluster_error, open_client
from voltshare.experiments.reports.terminal import print_notes
from voltshare.experiments.results.tables import Part
from voltshare.experiments.simulation import Advance, Simulations, Span, Task

_TASKS_PER_WORKER = 3  # under way at a time


def parts_of(
    simulations: Simulations, spans: list[Span], workers: int, scheduler: str | None, advance: Advance
) -> Generator[tuple[str, Part], None, None]:
    if scheduler is None:
        workers = min(workers, len(_tasks(simulations, spans, workers))) if workers > 1 else 1
    if not spans or (scheduler is None and workers <= 1):
        yield from simulations.parts(spans, advance)
        return
    with open_client(workers, scheduler) as client:
        if not (threads := len(client.nthreads())):
            print_notes([f"The scheduler at {scheduler} has no workers yet. Waiting for one to join."])
        workers = max(threads, 2)
        for label, part in _on_cluster(Shipment(client, simulations), _tasks(simulations, spans, workers), workers):
            advance(len(part.tables["steps"]))
            yield label, part


def _tasks(simulations: Simulations, spans: list[Span], workers: int) -> list[Task]:
    """Variants go together where they have the same steps to do, so that they can share work."""
    linked = [span for span in spans if simulations.links_steps(span.label)]
    together: dict[tuple[int, int], list[Span]] = defaultdict(list)
    for span in (span for span in spans if span not in linked):
        cuts = [span.first, *_cuts(simulations, span, workers), span.stop]
        for first, stop in pairwise(cuts):
            together[first, stop].append(Span(span.label, first, stop, span.state if first == span.first else None))
    groups = [together[steps] for steps in sorted(together)]
    if len(groups) < workers:
        groups = [[span] for group in groups for span in group]
    may_pause = not simulations.runs_users_code
    return [*(Task([span], may_pause) for span in linked), *map(Task, groups)]


def _cuts(simulations: Simulations, span: Span, workers: int) -> list[int]:
    scenario = simulations.variants[span.label]
    if scenario.fees and scenario.fees.peak:  # which links the steps of a month
        firsts = scenario.fees.peak.first_steps.tolist()
    else:
        firsts = range(0, span.stop, min(scenario.batch_length, -(-scenario.steps // (4 * workers))))
    return [first for first in firsts if span.first < first < span.stop]


def _on_cluster(shipment: Shipment, tasks: list[Task], workers: int) -> Iterator[tuple[str, Part]]:
    """A task that paused goes on from its state, as a run that resumes would."""
    waiting, under_way = deque(tasks), deque[tuple[Task, Any]]()
    while waiting or under_way:
        while waiting and len(under_way) < _TASKS_PER_WORKER * workers:
            under_way.append((waiting[0], shipment.submit(waiting.popleft())))
        task, future = under_way.popleft()
        parts = _result_of(task, future)
        span, last = task.spans[0], parts[-1][1]
        if task.may_pause and last.stop < span.stop:
            rest = task._replace(spans=[span._replace(first=last.stop, state=last.state)])
            under_way.append((rest, shipment.submit(rest)))
        yield from parts


def _result_of(task: Task, future: Any) -> list[tuple[str, Part]]:
    from distributed import KilledWorker

    try:
        return future.result()
    except KilledWorker:
        first, stop = task.spans[0].first, task.spans[0].stop
        raise InputError(f"A worker died in steps {first} to {stop - 1}. Try again with --workers 1.") from None
    except (OSError, ImportError, CancelledError) as error:
        raise cluster_error(error) from error
