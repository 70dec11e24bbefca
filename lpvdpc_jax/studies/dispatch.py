"""Hand a study's chunks to local threads or to a Dask cluster, and take them back in order."""

import dataclasses
import functools
import threading
from collections import deque
from collections.abc import Callable, Iterable, Iterator
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import jax
import numpy as np

from lpvdpc_jax.studies.batch import Batch, spans
from lpvdpc_jax.studies.job import Job

_CHUNKS_IN_A_TASK = 8  # A cluster's task must outweigh its scheduling.
_AHEAD = 4  # Chunks under way for each thread, which bounds the memory.
_compiling = threading.Lock()


def _in_order(
    submit: Callable[..., Any], chunks: Iterable[tuple[int, int]], threads: int
) -> Iterator[np.ndarray]:
    pending: deque[Any] = deque()
    try:
        for span in chunks:
            pending.append(submit(*span))
            if len(pending) >= _AHEAD * threads:
                yield pending.popleft().result()
        while pending:
            yield pending.popleft().result()
    finally:
        for future in pending:
            future.cancel()


def locally(job: Job, chunk: int, devices: Any, start: int, stop: int) -> Iterator[np.ndarray]:
    """The outcomes of the runs from `start` to `stop`, chunk by chunk."""
    batch = job.batch(chunk, devices)
    placed = batch.place(job.shared())
    with ThreadPoolExecutor(batch.workers) as pool:
        submit = functools.partial(pool.submit, batch, placed)
        yield from _in_order(
            submit, spans(start, stop, batch.capacity, batch.workers), batch.workers
        )


def on_cluster(job: Job, chunk: int, client: Any, start: int, stop: int) -> Iterator[np.ndarray]:
    """The same, from a client's workers."""
    import cloudpickle  # How Dask sends any function to its own workers.

    recipe = cloudpickle.dumps(dataclasses.replace(job, source=job.shared()[0] or job.source))
    threads = max(1, sum(client.nthreads().values()))
    submit = functools.partial(client.submit, _compute, recipe, chunk, pure=False)
    return _in_order(submit, spans(start, stop, chunk * _CHUNKS_IN_A_TASK, threads), threads)


@functools.lru_cache(maxsize=4)
def _unpacked(recipe: bytes, capacity: int) -> tuple[Batch, Any]:
    import cloudpickle

    job = cloudpickle.loads(recipe)
    batch = job.batch(capacity, jax.local_devices())
    return batch, batch.place(job.shared())


def _compute(recipe: bytes, capacity: int, start: int, stop: int) -> np.ndarray:
    """One task of a cluster. It carries its recipe, so that losing a worker loses nothing."""
    with _compiling, jax.enable_x64(True):
        batch, placed = _unpacked(recipe, capacity)
    return np.vstack([batch(placed, *span) for span in spans(start, stop, capacity, 1)])
