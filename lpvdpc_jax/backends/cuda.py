"""Our own kernel on NVIDIA's GPUs. A thread for each card feeds it."""

import queue
from collections.abc import Callable, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.backends.base import Backend, Counting, Part
from lpvdpc_jax.backends.choice import gpu_rate
from lpvdpc_jax.compiler.cuda.driver import Failure, Gpu
from lpvdpc_jax.compiler.cuda.kernel import Kernel
from lpvdpc_jax.compiler.cuda.launcher import Launcher
from lpvdpc_jax.compiler.program import lowered, reason
from lpvdpc_jax.compiler.work import Work

_LAUNCH = 0.2  # Seconds: long beside the gap between two, and short for a display's watchdog.
_MOST_RUNS = 2**21  # In a launch.
# For a function whose results are all wanted.
NO_COUNTING = Counting(lambda *_: (jnp.array(True), *jnp.zeros((2, 1), jnp.int64)), 1, 1)


def kernel_for(one: Callable[[Any, Any], Any], arrays: Any, counting: Counting, gpu: Gpu) -> Kernel:
    def counted(shared: tuple[Any, Any], index: Any) -> tuple[Any, ...]:
        results = one(shared[0], index)
        return results, *counting.function(results, index, shared[1])

    try:
        staged = lowered(counted, (arrays, np.zeros(counting.bars)), np.int32(0))
        return Kernel(staged, counting.slots, gpu)
    except Failure:
        raise
    except Exception as error:  # The CPU's code is there, so the function is not at fault.
        raise Failure(f"of {reason(error)}") from error


class Cuda(Backend):
    """Each method raises `Failure` if a card cannot do its work."""

    device = "gpu"

    def __init__(self, kernels: Sequence[tuple[Gpu, Kernel]], counting: Counting) -> None:
        self._launchers = [Launcher(gpu, kernel) for gpu, kernel in kernels]
        self._free: queue.SimpleQueue[Launcher] = queue.SimpleQueue()
        for launcher in self._launchers:
            self._free.put(launcher)
        self._no_bars, self.workers = np.zeros(counting.bars), len(self._launchers)

    def fit(self, work: Work, chunk: int | None) -> None:
        """Set the capacity: whole waves of threads, or the `chunk`, as far as the memory allows."""

        def runs(launcher: Launcher) -> int:
            in_time = min(_LAUNCH * gpu_rate(launcher.gpu, work), _MOST_RUNS)
            return min(
                chunk or max(1, int(in_time / launcher.wave)) * launcher.wave, launcher.room()
            )

        self.capacity = min(map(runs, self._launchers))

    def __call__(self, placed: Any, start: int, stop: int, bars: np.ndarray | None = None) -> Part:
        launcher = self._free.get()
        try:
            block = launcher.kernel.prepared([*placed, self._no_bars if bars is None else bars])
            rows, table = launcher(block, start, stop - start, whole=bars is None)
        finally:
            self._free.put(launcher)
        if bars is not None:  # They were appended as their threads ended.
            rows = rows[np.argsort(rows["f0"])]
        slots = np.flatnonzero(table)
        return Part(
            stop - start, *launcher.kernel.unpacked(rows), self.device, (slots, table[slots])
        )

    def close(self) -> None:
        for launcher in self._launchers:
            launcher.close()
