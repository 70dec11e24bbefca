"""Run one function for many indices, on all local cores or devices."""

import contextlib
import functools
import os
import threading
from collections import OrderedDict
from collections.abc import Callable, Hashable, Iterator, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lpvdpc_jax.compiler.devices import devices_like
from lpvdpc_jax.compiler.native import compile_native, must_run_alone
from lpvdpc_jax.compiler.settings import current_settings

_KEPT = 16  # Compiled batches.
_alone = threading.Lock()


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _is_serial(device: Any) -> bool:
    return device.platform == "cpu"


def spans(start: int, stop: int, most: int, workers: int) -> Iterator[tuple[int, int]]:
    """Chunks that cover the range, and that keep every worker busy even if it is short."""
    size = min(most, max(1, -(-(stop - start) // workers)))
    return ((first, min(first + size, stop)) for first in range(start, stop, size))


class Batch:
    """`function(shared, index)`, compiled for up to `capacity` indices at a time.

    On a CPU the runs follow each other inside one native loop, so that none waits for a slower
    one and each keeps to the first-level cache. Elsewhere they are vectorised. Several devices
    each take a shard.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        capacity: int,
        devices: Sequence[Any],
    ) -> None:
        self._compile(function, shared, capacity, devices)
        self._turn: Any = contextlib.nullcontext()
        if must_run_alone(self._compiled):
            if self.shards > 1:
                self._compile(function, shared, capacity, devices[:1])
            self._turn = _alone

    def _compile(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        capacity: int,
        devices: Sequence[Any],
    ) -> None:
        arrays, static = eqx.partition(shared, eqx.is_array)
        self.shards, self.serial = len(devices), _is_serial(devices[0])
        self.capacity = -(-capacity // self.shards) * self.shards
        # XLA leaves one CPU device's other cores idle on work this small, so threads feed them.
        self.workers = cores() if self.serial and self.shards == 1 else 1
        mesh = Mesh(np.array(devices), ("runs",))
        self._everywhere = NamedSharding(mesh, PartitionSpec())
        self._spread = NamedSharding(mesh, PartitionSpec("runs"))

        # Jitted, so that it is traced once however the loop around it ends up being compiled.
        one = jax.jit(lambda arrays, index: function(eqx.combine(arrays, static), index))

        def shard(arrays: Any, indices: Any) -> Any:
            if not self.serial:
                return jax.vmap(one, (None, 0))(arrays, jnp.maximum(indices, 0))

            def fill(position: Any, results: Any) -> Any:
                put = functools.partial(lax.dynamic_update_index_in_dim, index=position, axis=0)
                return jax.tree.map(put, results, one(arrays, indices[position]))

            shapes = one.eval_shape(arrays, indices[0])
            empty = jax.tree.map(lambda s: jnp.zeros((len(indices), *s.shape), s.dtype), shapes)
            return lax.fori_loop(0, jnp.sum(indices >= 0), fill, empty)

        def across(shard: Callable[..., Any]) -> Callable[..., Any]:
            if self.shards == 1:
                return shard
            whole, split = PartitionSpec(), PartitionSpec("runs")
            return jax.shard_map(
                shard, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
            )

        indices = jax.device_put(np.zeros(self.capacity, np.int32), self._spread)
        self._compiled = compile_native(shard, self.place(arrays), indices, wrap=across)

    def place(self, shared: Any) -> Any:
        """The shared argument as `__call__` takes it."""
        return jax.device_put(eqx.filter(shared, eqx.is_array), self._everywhere)

    def __call__(self, placed: Any, start: int, stop: int) -> Any:
        """NumPy results for at most `capacity` consecutive indices."""
        # Deal the indices out like cards, so that a short chunk still uses every device.
        indices = np.arange(start, start + self.capacity, dtype=np.int32)
        dealt = np.where(indices < stop, indices, -1).reshape(-1, self.shards).T.ravel()
        with self._turn, jax.enable_x64(True):  # The setting is per thread.
            _, results = self._compiled(placed, jax.device_put(dealt, self._spread))
            results = jax.tree.map(np.asarray, results)

        def collect(column: np.ndarray) -> np.ndarray:
            column = column.reshape(self.shards, len(column) // self.shards, *column.shape[1:])
            return column.swapaxes(0, 1).reshape(self.capacity, *column.shape[2:])[: stop - start]

        return jax.tree.map(collect, results)

    def gather(self, shared: Any, start: int, stop: int) -> Any:
        """The results for a whole range."""
        placed, chunks = self.place(shared), spans(start, stop, self.capacity, self.workers)
        with ThreadPoolExecutor(self.workers) as pool:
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
