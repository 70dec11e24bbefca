"""A kernel on one card: its buffers, and its launches."""

import contextlib
import ctypes
import threading
import weakref
from ctypes import c_int, c_uint64, c_void_p

import numpy as np

from lpvdpc_jax.compiler.cuda.driver import Failure, Gpu
from lpvdpc_jax.compiler.cuda.kernel import Kernel

BLOCK = 64  # Threads. They share nothing, and a small block makes room for the next sooner.
_NON_BLOCKING = 1  # A stream that does not wait for the others.
_FREE_SHARE = 0.75  # Of the free memory, what the buffers may take.


def _release(gpu: Gpu, held: dict[str, tuple[str, int]]) -> None:
    while held:
        with contextlib.suppress(Failure):  # After a fault, the driver refuses every call.
            name, handle = held.popitem()[1]
            with gpu.current():
                gpu.call(name, handle)


class Launcher:
    """Threads may share it. Each method raises `Failure` if the driver does.

    Copies go through the kernel's own stream: a plain one may return before it has arrived.
    """

    def __init__(self, gpu: Gpu, kernel: Kernel) -> None:
        self.gpu, self.kernel, self._turn, self._stopped = gpu, kernel, threading.Lock(), False
        self._held: dict[str, tuple[str, int]] = {}  # With the call that gives each back.
        self._sizes: dict[str, int] = {}
        self._release = weakref.finalize(self, _release, gpu, self._held)
        self._release.atexit = False
        with gpu.current():
            module = self._hold("module", "cuModuleUnload", "cuModuleLoadData", kernel.code)
            self._function = gpu.get(c_void_p, "cuModuleGetFunction", module, b"run")
            self._stream, self._aside = (
                self._hold(name, "cuStreamDestroy_v2", "cuStreamCreate", _NON_BLOCKING)
                for name in ("stream", "aside")
            )
            self._stop = self._buffer("stop", 8)
            gpu.call("cuMemsetD8Async", self._stop, 0, 8, self._stream)
            gpu.call("cuStreamSynchronize", self._stream)
            occupancy = "cuOccupancyMaxActiveBlocksPerMultiprocessor"
            blocks = gpu.get(c_int, occupancy, self._function, BLOCK, 0)
        self.wave = max(1, blocks) * BLOCK * gpu.processors  # The threads that run at once.

    def _hold(self, name: str, undo: str, call: str, *arguments: object) -> int:
        self._held[name] = (undo, handle := self.gpu.get(c_uint64, call, *arguments))
        return handle

    def _buffer(self, name: str, size: int) -> int:
        """It is kept for the next launch, since a large one takes milliseconds to get."""
        if self._sizes.get(name, -1) < size:
            if self._sizes.pop(name, None) is not None:
                self.gpu.call(*self._held.pop(name))
            self._hold(name, "cuMemFree_v2", "cuMemAlloc_v2", max(size, 8))
            self._sizes[name] = size
        return self._held[name][1]

    def room(self) -> int:
        """The most runs of one launch that the free memory holds."""
        each = self.kernel.frame.scratch + self.kernel.row.itemsize
        free = self.gpu.free_memory() - self.kernel.frame.shared - 8 * self.kernel.slots
        return max(1, int(_FREE_SHARE * free / each) // BLOCK) * BLOCK

    def _fetch(self, address: int, count: int, kind: np.dtype) -> np.ndarray:
        found = np.empty(count, kind)
        if count:
            copy = ("cuMemcpyDtoHAsync_v2", found.ctypes.data, address, found.nbytes)
            self.gpu.call(*copy, self._stream)
            self.gpu.call("cuStreamSynchronize", self._stream)
        return found

    def __call__(
        self, block: np.ndarray, first: int, count: int, whole: bool
    ) -> tuple[np.ndarray, np.ndarray]:
        """The rows and the table's slots, from a block that the kernel has `prepared`."""
        gpu, kernel, stream, blocks = self.gpu, self.kernel, self._stream, -(-count // BLOCK)
        with self._turn, gpu.current():
            self._require_running()
            memory = self._buffer("memory", block.nbytes)
            scratch = self._buffer("scratch", blocks * BLOCK * kernel.frame.scratch)
            rows = self._buffer("rows", count * kernel.row.itemsize)
            table = self._buffer("table", 8 * (1 + kernel.slots))
            gpu.call("cuMemcpyHtoDAsync_v2", memory, block.ctypes.data, block.nbytes, stream)
            gpu.call("cuMemsetD8Async", table, 0, 8 * (1 + kernel.slots), stream)
            given = [
                *map(c_uint64, (memory, scratch, rows, table, self._stop, first, count, whole))
            ]
            pointers = (c_void_p * len(given))(*map(ctypes.addressof, given))
            grid = (blocks, 1, 1, BLOCK, 1, 1)
            gpu.call("cuLaunchKernel", self._function, *grid, 0, stream, pointers, None)
            gpu.call("cuStreamSynchronize", stream)
            self._require_running()
            counts = self._fetch(table, 1 + kernel.slots, np.dtype(np.int64))
            if not (count if whole else 0) <= counts[0] <= count:
                raise Failure(f"a launch of {count} runs gave {counts[0]} rows")
            return self._fetch(rows, int(counts[0]), kernel.row), counts[1:]

    def _require_running(self) -> None:
        if self._stopped:
            raise Failure("its launches were stopped")

    def close(self) -> None:
        """Ends a launch that is under way, within one turn of its loops, and frees the memory."""
        if self._stopped:
            return
        self._stopped, flag = True, np.ones(1, np.int64)
        with contextlib.suppress(Failure), self.gpu.current():
            # A copy, for setting memory may be a kernel, which would wait for room.
            self.gpu.call("cuMemcpyHtoDAsync_v2", self._stop, flag.ctypes.data, 8, self._aside)
            self.gpu.call("cuStreamSynchronize", self._aside)
        with self._turn:
            with contextlib.suppress(Failure), self.gpu.current():
                self.gpu.call("cuStreamSynchronize", self._stream)  # A failed launch leaves copies.
            self._release()
