"""Run one function for many indices, on all local cores or devices."""

import contextlib
import re
import warnings
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import numpy as np

from lpvdpc_jax.base.threads import cores, one_blas_thread
from lpvdpc_jax.compiler.devices import devices_like
from lpvdpc_jax.compiler.program import SWITCHED_OFF, Program, on_host, reason
from lpvdpc_jax.compiler.settings import current_settings
from lpvdpc_jax.studies.sharded import Sharded

_KEPT = 16  # Compiled batches.
# A run that calls a library or Python, as a fit for each run does, spends its time there anyway.
_EXPECTED = re.compile(f"lapack|blas|callback|{SWITCHED_OFF}")


def _is_serial(device: Any) -> bool:
    return device.platform == "cpu"


def spans(start: int, stop: int, most: int, workers: int) -> Iterator[tuple[int, int]]:
    """Chunks that cover the range, and that keep every worker busy even if it is short."""
    size = min(most, max(1, -(-(stop - start) // workers)))
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


class Batch:
    """`function(shared, index)`, compiled for up to `capacity` indices at a time.

    On a CPU it is our own machine code, which a thread for each core calls. `fallback` says why,
    if XLA runs it there instead.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        capacity: int,
        devices: Sequence[Any],
    ) -> None:
        arrays, static = eqx.partition(shared, eqx.is_array)
        self.capacity, self.fallback, serial = capacity, None, _is_serial(devices[0])

        def one(arrays: Any, index: Any) -> Any:
            return function(eqx.combine(arrays, static), index)

        self.workers = cores()
        if serial:
            try:
                self._compiled: Program | Sharded = Program(
                    one, arrays, np.int32(0), capacity, True
                )
                return
            except Exception as error:  # If the function itself is at fault, XLA raises that again.
                self.fallback = reason(error)
        self._compiled = Sharded(one, arrays, capacity, devices, serial)
        self.capacity = self._compiled.capacity
        # XLA leaves one CPU device's other cores idle on work this small, so threads feed them.
        self.workers = cores() if serial and self._compiled.shards == 1 else 1
        if self.fallback is not None and not _EXPECTED.search(self.fallback):
            warnings.warn(
                f"The runs take longer, as they cannot be our own machine code, because of "
                f"{self.fallback}. The results are the same, and {SWITCHED_OFF} accepts this "
                "without a warning.",
                RuntimeWarning,
                stacklevel=2,
            )

    def place(self, shared: Any) -> Any:
        """The shared argument as `__call__` takes it."""
        arrays, compiled = eqx.filter(shared, eqx.is_array), self._compiled
        return compiled.place(arrays) if isinstance(compiled, Sharded) else on_host(arrays)

    def __call__(self, placed: Any, start: int, stop: int) -> Any:
        """NumPy results for at most `capacity` consecutive indices."""
        if isinstance(self._compiled, Sharded):
            return self._compiled(placed, start, stop)
        return self._compiled(placed, [np.arange(start, stop, dtype=np.int32)])

    @contextlib.contextmanager
    def pool(self) -> Iterator[ThreadPoolExecutor]:
        """A thread for each worker. BLAS, which only XLA calls, then gets none of its own."""
        limit = contextlib.nullcontext() if self.fallback is None else one_blas_thread()
        with limit, ThreadPoolExecutor(self.workers) as pool:
            yield pool

    def gather(self, shared: Any, start: int, stop: int) -> Any:
        """The results for a whole range."""
        placed, chunks = self.place(shared), spans(start, stop, self.capacity, self.workers)
        with self.pool() as pool:
            results = list(pool.map(lambda span: self(placed, *span), chunks))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *results)


_batches: OrderedDict[Hashable, Batch] = OrderedDict()


def cached_batch(
    identity: Hashable,
    function: Callable[[Any, Any], Any],
    shared: Any,
    capacity: int,
    devices: Sequence[Any] | None,
) -> Batch:
    """A `Batch`, compiled again only if `identity`, the shapes or JAX's settings have changed."""
    devices = tuple(devices or devices_like(shared))
    leaves, tree = jax.tree.flatten(shared)
    shapes = tuple(jax.typeof(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
    key = (identity, tree, shapes, capacity, devices, current_settings())
    batch = _batches.pop(key, None) or Batch(function, shared, capacity, devices)
    _batches[key] = batch
    if len(_batches) > _KEPT:
        _batches.popitem(last=False)
    return batch
