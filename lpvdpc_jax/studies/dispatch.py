"""Hand a study's chunks to local threads or to a Dask cluster, and take them back in order."""

import dataclasses
import functools
import itertools
import threading
import time
from collections import deque
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lpvdpc_jax.compiler.settings import Settings, using
from lpvdpc_jax.studies.batch import Batch, spans
from lpvdpc_jax.studies.job import Job

_CHUNKS_IN_A_TASK = 8  # A cluster's task must outweigh its scheduling.
_AHEAD = 4  # Chunks under way for each thread, which bounds the memory.
_RECOUNT = 0.5  # Seconds between two counts of a cluster's threads.
_compiling = threading.Lock()


def _in_order(
    submit: Callable[..., Any], chunks: Iterator[tuple[int, int]], threads: Callable[[], int]
) -> Iterator[np.ndarray]:
    pending: deque[Any] = deque()
    try:
        while True:
            room = max(0, _AHEAD * threads() - len(pending))
            pending.extend(submit(*span) for span in itertools.islice(chunks, room))
            if not pending:
                return
            try:
                # Workers that join during a long wait must get their share too.
                pending[0].exception(_RECOUNT)
            except TimeoutError:
                continue
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def locally(job: Job, chunk: int, devices: Any, start: int, stop: int) -> Iterator[np.ndarray]:
    """The outcomes of the runs from `start` to `stop`, chunk by chunk."""
    batch = job.batch(chunk, devices)
    placed = batch.place(job.shared())
    with batch.pool() as pool:
        submit = functools.partial(pool.submit, batch, placed)
        chunks = spans(start, stop, batch.capacity, batch.workers)
        yield from _in_order(submit, chunks, lambda: batch.workers)


def _thread_count(client: Any) -> Callable[[], int]:
    """Counts a cluster's threads anew from time to time, for a job queue adds them one by one."""

    @functools.lru_cache(maxsize=1)
    def during(period: float) -> int:
        return max(1, sum(client.nthreads().values()))  # Waiting tasks make a cluster grow.

    return lambda: during(time.monotonic() // _RECOUNT)


def _tasks(
    start: int, stop: int, chunk: int, threads: Callable[[], int]
) -> Iterator[tuple[int, int]]:
    """They start small and grow, which leaves work for the workers that are yet to come."""
    first, count = start, 0
    while first < stop:
        chunks = min(_CHUNKS_IN_A_TASK, 1 + count // (_AHEAD * threads()))
        last = min(stop, first + min(chunks * chunk, -(-(stop - start) // threads())))
        yield first, last
        first, count = last, count + 1


def on_cluster(job: Job, chunk: int, client: Any, start: int, stop: int) -> Iterator[np.ndarray]:
    """The same, from a client's workers."""
    import cloudpickle  # How Dask sends any function to its own workers.

    recipe = cloudpickle.dumps(dataclasses.replace(job, source=job.shared()[0] or job.source))
    submit = functools.partial(client.submit, _compute, recipe, job.settings, chunk, pure=False)
    threads = _thread_count(client)
    return _in_order(submit, _tasks(start, stop, chunk, threads), threads)


@functools.lru_cache(maxsize=4)
def _unpacked(recipe: bytes, capacity: int) -> tuple[Batch, Any]:
    import cloudpickle

    job = cloudpickle.loads(recipe)
    batch = job.batch(capacity, None)
    return batch, batch.place(job.shared())


def _compute(recipe: bytes, settings: Settings, capacity: int, start: int, stop: int) -> np.ndarray:
    """One task of a cluster. It carries its recipe, so that losing a worker loses nothing."""
    with _compiling, using(settings):
        batch, placed = _unpacked(recipe, capacity)
    return np.vstack([batch(placed, *span) for span in spans(start, stop, capacity, 1)])
