"""XLA: for accelerators other than NVIDIA's, and for what our own compiler cannot translate."""

import contextlib
import functools
import re
import threading
from collections.abc import Callable, Sequence
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.sharding import Mesh, NamedSharding, PartitionSpec

from lpvdpc_jax.backends.base import Backend, Part
from lpvdpc_jax.base.threads import cores, one_blas_thread

_BATCHED_LAPACK = re.compile(r'= \(?\w+\[\d+,\d+,\d.*custom_call_target="lapack_')
# Callers keep every core busy with runs of their own, so splitting one operation only adds waits.
_ONE_THREAD: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}
_alone = threading.Lock()


def _must_run_alone(compiled: Any) -> bool:
    """Whether several calls at once could hang the process.

    Older jaxlib spreads a stack of LAPACK problems over XLA's threads, and waits for them on one
    of those threads. With a call on each, none is left to do the work.
    """
    return jax.__version_info__ < (0, 12) and bool(_BATCHED_LAPACK.search(compiled.as_text()))


def _is_serial(device: Any) -> bool:
    return device.platform == "cpu"


class Xla(Backend):
    """`one(arrays, index)` for up to `capacity` indices, of which each device takes a share.

    On a CPU, a device's runs follow each other, so that none waits for a slower one. Otherwise
    they are vectorised.
    """

    def __init__(
        self, one: Callable[[Any, Any], Any], arrays: Any, capacity: int, devices: Sequence[Any]
    ) -> None:
        self._one, self._serial = jax.jit(one), _is_serial(devices[0])
        self.device = devices[0].platform
        self._compile(arrays, capacity, devices)
        self._turn: Any = contextlib.nullcontext()
        if _must_run_alone(self._compiled):
            if self.shards > 1:
                self._compile(arrays, capacity, devices[:1])
            self._turn = _alone
        # XLA leaves one CPU device's other cores idle on work this small, so threads feed them.
        self.workers = cores() if self._serial and self.shards == 1 else 1

    def working(self) -> contextlib.AbstractContextManager[Any]:
        """Each core has a worker, so BLAS gets no threads of its own."""
        return one_blas_thread()

    def _shard(self, arrays: Any, indices: Any) -> Any:
        one = self._one
        if not self._serial:
            return jax.vmap(one, (None, 0))(arrays, jnp.maximum(indices, 0))

        def fill(position: Any, results: Any) -> Any:
            put = functools.partial(lax.dynamic_update_index_in_dim, index=position, axis=0)
            return jax.tree.map(put, results, one(arrays, indices[position]))

        shapes = one.eval_shape(arrays, indices[0])
        empty = jax.tree.map(lambda s: jnp.zeros((len(indices), *s.shape), s.dtype), shapes)
        return lax.fori_loop(0, jnp.sum(indices >= 0), fill, empty)

    def _compile(self, arrays: Any, capacity: int, devices: Sequence[Any]) -> None:
        self.shards = len(devices)
        self.capacity = -(-capacity // self.shards) * self.shards
        mesh = Mesh(np.array(devices), ("runs",))
        whole, split = PartitionSpec(), PartitionSpec("runs")
        self._everywhere, self._spread = NamedSharding(mesh, whole), NamedSharding(mesh, split)
        function: Any = self._shard
        if self.shards > 1:
            function = jax.shard_map(
                function, mesh=mesh, in_specs=(whole, split), out_specs=split, check_vma=False
            )
        indices = jax.device_put(np.zeros(self.capacity, np.int32), self._spread)
        options = _ONE_THREAD if devices[0].platform == "cpu" else None
        self._compiled = jax.jit(function).lower(self.place(arrays), indices).compile(options)

    def place(self, arrays: Any) -> Any:
        return jax.device_put(arrays, self._everywhere)

    def __call__(self, placed: Any, start: int, stop: int, bars: np.ndarray | None = None) -> Part:
        # Deal the indices out like cards, so that a short chunk still uses every device.
        indices = np.arange(start, start + self.capacity, dtype=np.int32)
        dealt = np.where(indices < stop, indices, -1).reshape(-1, self.shards).T.ravel()
        with self._turn, jax.enable_x64(True):  # The setting is per thread.
            results = self._compiled(placed, jax.device_put(dealt, self._spread))
            results = jax.tree.map(np.asarray, results)

        def collect(column: np.ndarray) -> np.ndarray:
            column = column.reshape(self.shards, len(column) // self.shards, *column.shape[1:])
            return column.swapaxes(0, 1).reshape(self.capacity, *column.shape[2:])[: stop - start]

        return Part(
            stop - start, indices[: stop - start], jax.tree.map(collect, results), self.device
        )
