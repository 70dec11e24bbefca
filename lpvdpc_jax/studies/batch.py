"""Run one function for many indices, on all local cores or devices."""

import os
from collections import OrderedDict
from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lpvdpc_jax.base.native import compile_native

_KEPT = 16  # Compiled batches.


def cores() -> int:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count() or 1


def _is_serial(device: Any) -> bool:
    return device.platform == "cpu"


def run_key(key: Any, index: Any) -> Any:
    """A run's key, which depends on the study's key and the run's index alone."""
    return jax.random.fold_in(key, index)


def as_key(key: Any) -> Any:
    """A typed key, from either kind of JAX key."""
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")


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
                return jax.tree.map(
                    lambda column, value: lax.dynamic_update_index_in_dim(
                        column, value, position, 0
                    ),
                    results,
                    one(arrays, indices[position]),
                )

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
        with jax.enable_x64(True):  # The setting is per thread.
            _, results = self._compiled(placed, jax.device_put(dealt, self._spread))

        def collect(column: Any) -> np.ndarray:
            column = np.asarray(column)
            column = column.reshape(self.shards, len(column) // self.shards, *column.shape[1:])
            return column.swapaxes(0, 1).reshape(self.capacity, *column.shape[2:])[: stop - start]

        return jax.tree.map(collect, results)

    def spans(self, start: int, stop: int) -> list[tuple[int, int]]:
        """Chunks that cover the range, and that keep every worker busy even if it is short."""
        size = min(self.capacity, max(1, -(-(stop - start) // self.workers)))
        return [(first, min(first + size, stop)) for first in range(start, stop, size)]

    def gather(self, shared: Any, start: int, stop: int) -> Any:
        """The results for a whole range."""
        placed = self.place(shared)
        with ThreadPoolExecutor(self.workers) as pool:
            chunks = list(pool.map(lambda span: self(placed, *span), self.spans(start, stop)))
        return jax.tree.map(lambda *parts: np.concatenate(parts), *chunks)


_batches: OrderedDict[Hashable, Batch] = OrderedDict()


def cached_batch(
    identity: Hashable,
    function: Callable[[Any, Any], Any],
    shared: Any,
    capacity: int,
    devices: Sequence[Any] | None,
) -> Batch:
    """A `Batch`, compiled again only if `identity` or the shapes have changed."""
    devices = tuple(devices or jax.local_devices())
    leaves, tree = jax.tree.flatten(shared)
    shapes = tuple(jax.typeof(leaf) if eqx.is_array(leaf) else leaf for leaf in leaves)
    key = (identity, tree, shapes, capacity, devices)
    batch = _batches.pop(key, None) or Batch(function, shared, capacity, devices)
    _batches[key] = batch
    if len(_batches) > _KEPT:
        _batches.popitem(last=False)
    return batch


class Identical:
    """Makes any object a dictionary key by its identity, and keeps it alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identical) and other.value is self.value
