"""A stand-in for NVIDIA's driver. Its prototypes and constants are read from NVIDIA's cuda.h.

It is stricter than the real one. A breach of the driver's rules is kept in `breaches`, since the
code under test would only warn of an error, and go on on the CPU.
"""

import ctypes
import functools
import re
import subprocess
import tempfile
import threading
import types
from pathlib import Path

import numpy as np

from tests.support.gpu.ptx import as_c

H100 = {
    "CLOCK_RATE": 1_980_000,
    "MULTIPROCESSOR_COUNT": 132,
    "MEMORY_CLOCK_RATE": 2_619_000,
    "GLOBAL_MEMORY_BUS_WIDTH": 5120,
    "MAX_THREADS_PER_MULTIPROCESSOR": 2048,
    "COMPUTE_CAPABILITY_MAJOR": 9,
    "COMPUTE_CAPABILITY_MINOR": 0,
    "SINGLE_TO_DOUBLE_PRECISION_PERF_RATIO": 2,
    "memory": 80 * 2**30,
}
_FAULTS = (None, "ILLEGAL_ADDRESS", "MISALIGNED_ADDRESS", "a race", "a write to a constant")
_WITHOUT_CONTEXT = ("cuInit", "cuDevice", "cuDriver", "cuGetError", "cuCtxPush")
_PTX = {}  # For each cubin, what it was assembled from.


class Refused(Exception):
    """With an error's name, for what the caller cannot know beforehand."""


@functools.cache
def _header(path):
    text = re.sub(r"/\*.*?\*/", "", path.read_text(errors="replace"), flags=re.DOTALL)
    constants = {k: int(v, 0) for k, v in re.findall(r"\b(CU\w+)\s*= (0x\w+|\d+)\b", text)}
    symbols = dict(re.findall(r"#define (cu\w+) +(?:__CUDA_API_\w+\()?(cu\w+)", text))
    prototypes = {}
    for name, parameters in re.findall(r"^CUresult CUDAAPI (cu\w+)\((.*?)\);", text, re.S | re.M):
        prototypes.setdefault(symbols.get(name, name), (name, parameters.split(",")))
    return constants, prototypes


def _ctype(parameter):
    kind = parameter.split()[:-1]
    if "*" in parameter or kind[0] in ("size_t", "CUdeviceptr", "CUcontext", "CUstream"):
        return ctypes.c_uint64
    if kind[0] in ("CUmodule", "CUfunction"):
        return ctypes.c_uint64
    return ctypes.c_ubyte if "char" in kind else ctypes.c_int


def noting(assemble):
    """Wraps the call of ptxas, so that a cubin can be run as the PTX that it came from."""

    def assembled(ptx, toolkit, architecture):
        _PTX[code := assemble(ptx, toolkit, architecture)] = ptx, architecture
        return code

    return assembled


@functools.cache
def _on_host(ptx):
    with tempfile.TemporaryDirectory() as folder:
        source, library = Path(folder, "kernel.c"), Path(folder, "kernel.so")
        source.write_text(as_c(ptx))
        flags = ("-w", "-O0", "-ffp-contract=off", "-shared", "-fPIC")
        subprocess.run(["clang", *flags, source, "-lm", "-o", library], check=True)
        return ctypes.CDLL(str(library)), threading.Lock()


class Driver:
    """`cards` are like `H100`. Work waits in its stream until that is synchronised.

    `before(name)` is called ahead of each call, and of each launch's run as "kernel".
    """

    def __init__(self, header, *cards):
        self._constants, self._prototypes = _header(header)
        self.cards, self.breaches, self.launches, self.fetched = cards, [], [], 0
        self.held, self.counts = {}, np.zeros(3, np.int64)
        self.before, self.dead = lambda name: None, None
        self._ready, self._thread, self._names = False, threading.local(), {}

    def __getattr__(self, symbol):
        if symbol not in self._prototypes:
            raise AttributeError(symbol)
        name, parameters = self._prototypes[symbol]
        kinds = list(map(_ctype, parameters))

        def call(*arguments):
            try:
                sizes = [list(map(ctypes.sizeof, x)) for x in (function.argtypes, kinds)]
                assert sizes[0] == sizes[1], "its parameters are not those of cuda.h"
                assert self._ready or name in ("cuInit", "cuGetErrorName"), "before cuInit"
                assert name.startswith(_WITHOUT_CONTEXT) or self._stack, "without a context"
                self.before(name)
                if self.dead and name.startswith(("cuMem", "cuStream", "cuModule", "cuLaunch")):
                    raise Refused(self.dead)
                getattr(self, f"_{name[2:]}")(*arguments)
            except Refused as refusal:
                return self._constants[f"CUDA_ERROR_{refusal}"]
            except Exception as error:
                self.breaches.append(f"{name}: {error!r}")
                return self._constants["CUDA_ERROR_INVALID_VALUE"]
            return 0

        function = ctypes.CFUNCTYPE(ctypes.c_int, *kinds)(call)
        return function

    @property
    def _stack(self):
        return self._thread.__dict__.setdefault("stack", [])

    def _new(self, out, kind, handle=None, **fields):
        found = types.SimpleNamespace(kind=kind, card=self._stack[-1], **fields)
        self.held[handle := handle or id(found)] = found
        ctypes.c_uint64.from_address(out).value = handle

    def _own(self, handle, kind):
        found = self.held[handle]
        assert (found.kind, found.card) == (kind, self._stack[-1]), f"not a {kind} of this card"
        return found

    def _all(self, kind):
        return [x for x in list(self.held.values()) if (x.kind, x.card) == (kind, self._stack[-1])]

    def _bytes(self, address, size):
        data = self._own(address, "buffer").data
        assert 0 < size <= len(data), f"{size} bytes of {len(data)}"
        return data[:size]

    def _drop(self, handle, kind):
        self._own(handle, kind)
        assert not any(x.waiting for x in self._all("stream") if handle in x.uses), "still in use"
        del self.held[handle]

    def _queue(self, stream, work, *uses):
        (found := self._own(stream, "stream")).waiting.append(work)
        found.uses |= {stream, *uses}

    def _Init(self, flags):
        self._ready = flags == 0

    def _DriverGetVersion(self, out):
        ctypes.c_int.from_address(out).value = 13000

    def _GetErrorName(self, code, out):
        name = next(k for k, v in self._constants.items() if v == code and "CUDA_ERROR" in k)
        kept = self._names.setdefault(name, ctypes.create_string_buffer(name.encode()))
        ctypes.c_uint64.from_address(out).value = ctypes.addressof(kept)

    def _DeviceGet(self, out, ordinal):
        assert ordinal < len(self.cards)
        ctypes.c_int.from_address(out).value = 100 + ordinal

    def _DeviceGetAttribute(self, out, number, device):
        card = self.cards[device - 100]
        (name,) = (k for k in card if self._constants.get(f"CU_DEVICE_ATTRIBUTE_{k}") == number)
        ctypes.c_int.from_address(out).value = card[name]

    def _DeviceTotalMem(self, out, device):
        ctypes.c_uint64.from_address(out).value = self.cards[device - 100]["memory"]

    def _DevicePrimaryCtxRetain(self, out, device):
        ctypes.c_uint64.from_address(out).value = 2**40 + device - 100

    def _CtxPushCurrent(self, context):
        self._stack.append(range(len(self.cards))[context - 2**40])

    def _CtxPopCurrent(self, out):
        ctypes.c_uint64.from_address(out).value = 2**40 + self._stack.pop()

    def _ModuleLoadData(self, out, image):
        assert ctypes.string_at(image, 4) == b"\x7fELF"
        same = (x for x in _PTX if all(ctypes.string_at(image, n) == x[:n] for n in (64, len(x))))
        (ptx, architecture), card = _PTX[next(same)], self.cards[self._stack[-1]]
        assert divmod(architecture, 10) == tuple(
            card[f"COMPUTE_CAPABILITY_{x}"] for x in ("MAJOR", "MINOR")
        )
        self._new(out, "module", ptx=ptx)

    def _ModuleGetFunction(self, out, module, name):
        assert f".entry {ctypes.string_at(name).decode()}(" in self._own(module, "module").ptx
        ctypes.c_uint64.from_address(out).value = module + 1

    def _ModuleUnload(self, module):
        self._drop(module, "module")

    def _OccupancyMaxActiveBlocksPerMultiprocessor(self, out, function, threads, shared):
        self._own(function - 1, "module")
        ctypes.c_int.from_address(out).value = 256 // threads

    def _free(self):
        """JAX has taken three quarters."""
        taken = sum(len(x.data) for x in self._all("buffer"))
        return self.cards[self._stack[-1]]["memory"] // 4 - taken

    def _MemGetInfo(self, free, total):
        ctypes.c_uint64.from_address(free).value = self._free()
        ctypes.c_uint64.from_address(total).value = self.cards[self._stack[-1]]["memory"]

    def _MemAlloc(self, out, size):
        assert size > 0
        if size > self._free():
            raise Refused("OUT_OF_MEMORY")
        data = np.full(size + 256, 255, np.uint8)
        data = data[-data.ctypes.data % 256 :][:size]
        self._new(out, "buffer", data.ctypes.data, data=data)

    def _MemFree(self, address):
        self._drop(address, "buffer")

    def _MemsetD8Async(self, address, value, size, stream):
        self._queue(stream, functools.partial(self._bytes(address, size).fill, value), address)

    def _MemcpyHtoDAsync(self, address, host, size, stream):
        staged = np.frombuffer(ctypes.string_at(host, size), np.uint8)
        self._queue(
            stream, functools.partial(np.copyto, self._bytes(address, size), staged), address
        )

    def _MemcpyDtoHAsync(self, host, address, size, stream):
        self.fetched += size
        source = self._bytes(address, size).ctypes.data
        self._queue(stream, functools.partial(ctypes.memmove, host, source, size), address)

    def _StreamCreate(self, out, flags):
        assert flags == self._constants["CU_STREAM_NON_BLOCKING"]
        self._new(out, "stream", waiting=[], uses=set())

    def _StreamSynchronize(self, stream):
        waiting = self._own(stream, "stream").waiting
        try:
            for work in waiting:
                work()
        finally:
            waiting.clear()

    def _StreamDestroy(self, stream):
        self._drop(stream, "stream")

    def _LaunchKernel(self, function, *rest):
        *grid, shared, stream, pointers, extra = rest
        ptx, (blocks, threads) = self._own(function - 1, "module").ptx, grid[::3]
        assert grid == [blocks, 1, 1, threads, 1, 1] and not (shared or extra)
        assert blocks > 0 and 0 < threads <= 256 and threads % 32 == 0
        count = len(re.findall(r"\.param \.u64 .*run_param_", ptx))
        given = (ctypes.c_uint64 * count).from_address(pointers)
        values = [ctypes.c_uint64(ctypes.c_uint64.from_address(x).value) for x in given]
        buffers = [x.value for x in values if x.value in self.held]
        memory = np.array([(x, len(self._own(x, "buffer").data)) for x in buffers], np.uint64)
        self.launches.append((self._stack[-1], blocks * threads))

        def run():
            library, alone = _on_host(ptx)
            self.before("kernel")
            copies = (ctypes.c_void_p * count)(*map(ctypes.addressof, values))
            counts = np.ctypeslib.as_array((ctypes.c_int64 * 3).in_dll(library, "counts"))
            with alone:
                counts[:] = 0
                regions = ctypes.c_void_p(memory.ctypes.data), len(memory)
                fault = _FAULTS[library.launch(blocks, threads, copies, *regions)]
                self.counts += counts
            assert fault is None, fault

        self._queue(stream, run, function - 1, *buffers)
