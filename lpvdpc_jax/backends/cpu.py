"""Our own machine code, which a thread for each core calls."""

from collections.abc import Callable
from typing import Any

import numpy as np

from lpvdpc_jax.backends.base import Backend, Part
from lpvdpc_jax.base.threads import cores
from lpvdpc_jax.compiler.program import Program


class Cpu(Backend):
    device = "cpu"

    def __init__(self, one: Callable[[Any, Any], Any], arrays: Any, capacity: int) -> None:
        self._program = Program(one, arrays, np.int32(0), capacity, lanes=True)
        self.capacity, self.workers, self.work = capacity, cores(), self._program.work

    def __call__(self, placed: Any, start: int, stop: int, bars: np.ndarray | None = None) -> Part:
        indices = np.arange(start, stop, dtype=np.int32)
        return Part(len(indices), indices, self._program(placed, [indices]), self.device)
