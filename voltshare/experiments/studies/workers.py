"""Do a job's runs in this process, or on a Dask cluster."""

import hashlib
import logging
import os
import pickle
import threading
import warnings
from collections.abc import Generator, Iterator, Sequence
from contextlib import ExitStack, contextmanager
from itertools import islice
from typing import Any

from voltshare.errors import InputError
from voltshare.experiments.studies.jobs import Batch, Job
from voltshare.scenarios.resolved import versions

_CONNECT_S = 15
# Ctrl-C reaches every process of the terminal, but stopping the workers is the command's job.
_IGNORE_CTRL_C = "import signal\nsignal.signal(signal.SIGINT, signal.SIG_IGN)\n"
_LOCAL_SETTINGS = {
    # Dask has glibc hand freed memory back at once, so that every array is paged in anew. Keep it instead.
    "distributed.nanny.pre-spawn-environ.MALLOC_TRIM_THRESHOLD_": 2**28,
    "distributed.nanny.pre-spawn-environ.MALLOC_MMAP_THRESHOLD_": 2**25,
    # These wake every process a hundred times a second, to feed a dashboard that we do not serve.
    "distributed.worker.profile.enabled": False,
    "distributed.admin.tick.interval": "1s",
    "distributed.admin.system-monitor.interval": "10s",
    "distributed.admin.system-monitor.gil.enabled": False,
}
_jobs: dict[str, Job] = {}
_one_at_a_time = threading.Lock()  # the solvers are not thread-safe, so a worker's threads take turns


def default_workers() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def execute(job: Job, runs: Sequence[int], workers: int | None, scheduler: str | None) -> Generator[Batch, None, None]:
    workers = min(workers or default_workers(), len(runs))
    if scheduler is None and workers <= 1:
        yield from (job.do([run]) for run in runs)
    elif runs:
        with _client(workers, scheduler) as client:
            yield from _on_cluster(client, job, runs)


@contextmanager
def _client(workers: int, scheduler: str | None) -> Iterator[Any]:
    import dask
    from distributed import Client, LocalCluster

    with ExitStack() as stack:
        if scheduler is None:
            stack.enter_context(dask.config.set(_LOCAL_SETTINGS))
            options = {"threads_per_worker": 1, "host": "127.0.0.1", "dashboard_address": None, "memory_limit": 0}
            # The scheduler opens its HTTP port even with no dashboard, so that is kept on loopback too.
            cluster = LocalCluster(
                workers,
                **options,
                silence_logs=logging.CRITICAL,
                preload=[_IGNORE_CTRL_C],
                scheduler_kwargs={"dashboard_address": "127.0.0.1:0"},
            )
            stack.enter_context(cluster)
        try:
            client = Client(scheduler or cluster, timeout=_CONNECT_S, set_as_default=False)
        except (OSError, ValueError) as error:
            raise InputError(
                f"--scheduler {scheduler}: no Dask scheduler answers ({error}). Check the address."
            ) from None
        yield stack.enter_context(client)


def _on_cluster(client: Any, job: Job, runs: Sequence[int]) -> Iterator[Batch]:
    import cloudpickle
    from distributed import KilledWorker, as_completed

    blob = cloudpickle.dumps(job)
    token = hashlib.sha256(blob).hexdigest()
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "Sending large graph")
        # As a task's result, unlike scattered data, the job is made again if its worker dies.
        shipped = client.submit(bytes, blob, key=f"job-{token}")
    # A task should take about a second, but leave enough tasks to share out.
    work = job.scenario.steps * (len(job.scenario.community.prosumers) + 10 * len(job.scenario.feeder.buses) + 3000)
    size = max(1, min(80_000 // work, len(runs) // 16))
    chunks = (runs[start : start + size] for start in range(0, len(runs), size))
    waiting = as_completed(loop=client.loop)
    chunk_of: dict[Any, Sequence[int]] = {}

    def top_up() -> None:
        wanted = 3 * max(len(client.nthreads()), 2) - len(chunk_of)
        for chunk in islice(chunks, max(wanted, 0)):
            future = client.submit(_work, token, shipped, versions()["voltshare"], chunk, pure=False)
            chunk_of[future] = chunk
            waiting.add(future)

    top_up()
    for future in waiting:
        chunk = chunk_of.pop(future)
        try:
            batch = future.result()
        except KilledWorker as error:
            batch = Batch([job.failed(run, error) for run in chunk])
        except InputError:
            raise
        except Exception as error:  # the runs catch their own errors, so this is the cluster's
            raise InputError(
                f"The cluster could not do the work ({type(error).__name__}: {error}). Check that it is up and that "
                "its workers have this voltshare and your own modules, then run the command again to resume."
            ) from error
        future.release()
        top_up()
        yield batch


def _work(token: str, blob: bytes, version: str, runs: Sequence[int]) -> Batch:
    if versions()["voltshare"] != version:
        raise InputError(f"A worker has voltshare {versions()['voltshare']}, not {version}. Install the same on all.")
    with _one_at_a_time:
        if token not in _jobs:
            _jobs.clear()
            _jobs[token] = pickle.loads(blob)
        return _jobs[token].do(runs)
