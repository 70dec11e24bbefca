"""The few calls of NVIDIA's driver that a launch needs, in the context that JAX uses too."""

import contextlib
import ctypes
import functools
from collections.abc import Iterator
from ctypes import c_int, c_size_t, c_ubyte, c_uint, c_uint64, c_void_p
from typing import Any

_OUT = _HANDLE = _HOST = c_void_p
_ADDRESS = c_uint64  # On the device.
_PARAMETERS = {
    "cuInit": (c_uint,),
    "cuDriverGetVersion": (_OUT,),
    "cuGetErrorName": (c_int, _OUT),
    "cuDeviceGet": (_OUT, c_int),
    "cuDeviceGetAttribute": (_OUT, c_int, c_int),
    "cuDeviceTotalMem_v2": (_OUT, c_int),
    "cuDevicePrimaryCtxRetain": (_OUT, c_int),
    "cuCtxPushCurrent_v2": (_HANDLE,),
    "cuCtxPopCurrent_v2": (_OUT,),
    "cuModuleLoadData": (_OUT, _HOST),
    "cuModuleGetFunction": (_OUT, _HANDLE, _HOST),
    "cuModuleUnload": (_HANDLE,),
    "cuOccupancyMaxActiveBlocksPerMultiprocessor": (_OUT, _HANDLE, c_int, c_size_t),
    "cuMemGetInfo_v2": (_OUT, _OUT),
    "cuMemAlloc_v2": (_OUT, c_size_t),
    "cuMemFree_v2": (_ADDRESS,),
    "cuMemsetD8Async": (_ADDRESS, c_ubyte, c_size_t, _HANDLE),
    "cuMemcpyHtoDAsync_v2": (_ADDRESS, _HOST, c_size_t, _HANDLE),
    "cuMemcpyDtoHAsync_v2": (_HOST, _ADDRESS, c_size_t, _HANDLE),
    "cuStreamCreate": (_OUT, c_uint),
    "cuStreamSynchronize": (_HANDLE,),
    "cuStreamDestroy_v2": (_HANDLE,),
    "cuLaunchKernel": (_HANDLE, *[c_uint] * 7, _HANDLE, _HOST, _HOST),
}
# CU_DEVICE_ATTRIBUTE_…
_CLOCK_RATE, _MULTIPROCESSOR_COUNT, _MEMORY_CLOCK_RATE, _GLOBAL_MEMORY_BUS_WIDTH = 13, 16, 36, 37
_MAX_THREADS_PER_MULTIPROCESSOR, _MAJOR, _MINOR, _SINGLE_TO_DOUBLE = 39, 75, 76, 87
_CORES = 128  # Of a multiprocessor, for float32. Some have half as many.
_REMEDIES = {
    "CUDA_ERROR_OUT_OF_MEMORY": "XLA_PYTHON_CLIENT_PREALLOCATE=false leaves more of it free",
    "CUDA_ERROR_LAUNCH_TIMEOUT": "a GPU that drives a display needs shorter runs",
}


class Failure(Exception):
    """The GPU cannot do the work. The message says why, and completes 'because …'."""


def _library() -> Any:
    return ctypes.CDLL("libcuda.so.1")


class Gpu:
    """One card: what it is, and calls in its context."""

    def __init__(self, ordinal: int) -> None:
        try:
            library = _library()
            self._functions = {name: getattr(library, name) for name in _PARAMETERS}
        except (OSError, AttributeError) as error:
            raise Failure(f"NVIDIA's driver cannot be loaded ({error})") from error
        for name, function in self._functions.items():
            function.argtypes = _PARAMETERS[name]
        self.call("cuInit", 0)
        self._device = device = self.get(c_int, "cuDeviceGet", ordinal)

        def attribute(number: int) -> int:
            return self.get(c_int, "cuDeviceGetAttribute", number, device)

        self.cuda_version = self.get(c_int, "cuDriverGetVersion") // 1000
        self.architecture = 10 * attribute(_MAJOR) + attribute(_MINOR)
        self.memory = self.get(c_size_t, "cuDeviceTotalMem_v2", device)
        self.processors, self.clock = attribute(_MULTIPROCESSOR_COUNT), 1e3 * attribute(_CLOCK_RATE)
        self.threads = self.processors * attribute(_MAX_THREADS_PER_MULTIPROCESSOR)
        # Bytes a second: two transfers in each cycle.
        self.bandwidth = (
            2e3 * attribute(_MEMORY_CLOCK_RATE) * attribute(_GLOBAL_MEMORY_BUS_WIDTH) / 8
        )
        self.single_rate = _CORES * self.processors * self.clock  # Operations a second.
        self.double_rate = self.single_rate / max(1, attribute(_SINGLE_TO_DOUBLE))

    def call(self, name: str, *arguments: Any) -> None:
        if code := self._functions[name](*arguments):
            self._functions["cuGetErrorName"](code, ctypes.byref(said := ctypes.c_char_p()))
            error = said.value.decode() if said.value else f"error {code}"
            remedy = f" ({_REMEDIES[error]})" if error in _REMEDIES else ""
            raise Failure(f"the driver answered {name} with {error}{remedy}")

    def get(self, kind: Any, name: str, *arguments: Any) -> Any:
        """The result of a call that gives it through its first parameter."""
        self.call(name, ctypes.byref(found := kind()), *arguments)
        return found.value

    @functools.cached_property
    def _context(self) -> int:
        return self.get(c_void_p, "cuDevicePrimaryCtxRetain", self._device)

    @contextlib.contextmanager
    def current(self) -> Iterator[None]:
        """Each thread has a context of its own, and JAX must find its own again."""
        self.call("cuCtxPushCurrent_v2", self._context)
        try:
            yield
        finally:
            with contextlib.suppress(Failure):  # It would hide the first one.
                self.get(c_void_p, "cuCtxPopCurrent_v2")

    def free_memory(self) -> int:
        with self.current():
            return self.get(c_size_t, "cuMemGetInfo_v2", ctypes.byref(c_size_t()))


gpu_at = functools.cache(Gpu)
