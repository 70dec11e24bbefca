"""Hand a study's chunks to local threads or to a Dask cluster, and take them back in order."""

import dataclasses
import functools
import threading
import time
import warnings
from collections.abc import Callable, Iterator
from typing import Any

import numpy as np

from lpvdpc_jax.backends.base import Part
from lpvdpc_jax.backends.batch import AHEAD, RECOUNT, Batch, Parts, in_order
from lpvdpc_jax.backends.choice import Demand, Devices
from lpvdpc_jax.compiler.devices import local, on_cpu
from lpvdpc_jax.compiler.settings import Settings, using
from lpvdpc_jax.studies.job import Job

Bars = Callable[[], np.ndarray | None]

_CHUNKS_IN_A_TASK = 8  # A cluster's task must outweigh its scheduling.
_compiling = threading.Lock()


class Local:
    def __init__(self, job: Job, devices: Devices, demand: Demand) -> None:
        self._batch, self._shared = job.batch(devices, demand), (job.shared(),)
        self.close = self._batch.close

    def parts(self, start: int, stop: int, bars: Bars) -> Parts:
        """The runs from `start` to `stop`, as `Batch.parts` gives them."""
        return self._batch.parts(self._shared, start, stop, bars)


def _thread_count(client: Any) -> Callable[[], int]:
    """Counts a cluster's threads anew from time to time, for a job queue adds them one by one."""

    @functools.lru_cache(maxsize=1)
    def during(period: float) -> int:
        return max(1, sum(client.nthreads().values()))  # Waiting tasks make a cluster grow.

    return lambda: during(time.monotonic() // RECOUNT)


def _tasks(
    start: int, stop: int, chunk: int, threads: Callable[[], int]
) -> Iterator[tuple[int, int]]:
    """They start small and grow, which leaves work for the workers that are yet to come."""
    first, count = start, 0
    while first < stop:
        chunks = min(_CHUNKS_IN_A_TASK, 1 + count // (AHEAD * threads()))
        last = min(stop, first + min(chunks * chunk, -(-(stop - start) // threads())))
        yield first, last
        first, count = last, count + 1


class Cluster:
    """The same, from a client's workers. One of them chooses the device for all, by its share."""

    def __init__(self, job: Job, devices: Devices, demand: Demand, client: Any) -> None:
        import cloudpickle  # How Dask sends any function to its own workers.

        recipe = cloudpickle.dumps(dataclasses.replace(job, **job.shared()))
        self._submit = functools.partial(client.submit, pure=False)
        self._threads, self._notes = _thread_count(client), set[str]()
        demand = demand._replace(runs=-(-demand.runs // max(1, len(client.nthreads()))))
        chosen = self._submit(_choose, recipe, job.settings, devices, demand).result()
        device, self._chunk, notes = chosen
        self._given = (recipe, job.settings, device, demand)
        self._tell(notes)

    def _tell(self, notes: list[str]) -> None:
        for note in set(notes) - self._notes:
            self._notes.add(note)
            warnings.warn(f"On a worker: {note}", RuntimeWarning, stacklevel=2)

    def parts(self, start: int, stop: int, bars: Bars) -> Parts:
        def submit(*span: int) -> Any:
            return self._submit(_compute, *self._given, bars(), *span)

        tasks = _tasks(start, stop, self._chunk, self._threads)
        for parts, notes in in_order(submit, tasks, self._threads):
            self._tell(notes)
            yield from parts

    def close(self) -> None:
        """The workers keep what they have compiled."""


@functools.lru_cache(maxsize=4)
def _job(recipe: bytes) -> Job:
    import cloudpickle

    return cloudpickle.loads(recipe)


@functools.lru_cache(maxsize=1)  # It may hold a GPU's memory.
def _unpacked(recipe: bytes, devices: Devices, demand: Demand) -> tuple[Batch, Any]:
    job = _job(recipe)
    return job.batch(devices, demand), (job.shared(),)


def _batch(
    recipe: bytes, settings: Settings, devices: Devices, demand: Demand
) -> tuple[Batch, Any]:
    """Each task carries its recipe, so that losing a worker loses nothing."""
    with _compiling, using(settings), on_cpu():
        return _unpacked(recipe, devices, demand)


def _choose(*given: Any) -> tuple[str, int, list[str]]:
    batch = _batch(*given)[0]
    return batch.backend.device, batch.backend.capacity, batch.notes


def _compute(
    recipe: bytes,
    settings: Settings,
    device: str,
    demand: Demand,
    bars: np.ndarray | None,
    start: int,
    stop: int,
) -> tuple[list[Part], list[str]]:
    lacking = device == "gpu" and not local("gpu")
    batch, shared = _batch(
        recipe, settings, "gpu" if device == "gpu" and not lacking else "cpu", demand
    )
    notes = ["The runs take the CPU, because JAX sees no GPU there."] * lacking
    return list(batch.parts(shared, start, stop, lambda: bars, workers=1)), notes + batch.notes
