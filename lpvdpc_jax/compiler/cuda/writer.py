"""Arrays in a GPU's memories: registers, a thread's local memory, and a scratch buffer."""

import contextlib
import math
import re
from collections.abc import Iterator, Sequence
from typing import NamedTuple

from lpvdpc_jax.compiler.memory import Buffer, arrange
from lpvdpc_jax.compiler.text import spelled
from lpvdpc_jax.compiler.values import WIDTH, Value, Wide, dtype_of
from lpvdpc_jax.compiler.writer import Writer, in_memory

WARP = 32
_IN_REGISTERS = 256  # Bytes, up to which an array is a variable of its own for LLVM to promote.
_BESIDE_SCRATCH = 8  # Local memory gives way by this factor to a scratch buffer, which needs room.
_ALIGNMENT = 16  # The widest load.
_SIZES = (8, 4, 2, 1)  # Of an entry.


class Frame(NamedTuple):
    """Bytes: the first once, and the others for each thread."""

    shared: int
    local: int
    scratch: int


class ThreadWriter(Writer):
    """`prepare` is for the host, and its block is the kernel's read-only `%memory`.

    The driver reserves local memory for every thread that the GPU could hold, so a run has at most
    `room` bytes of it. Its largest arrays then lie in `%scratch`, with entry k of a warp's threads
    side by side. Threads may be at different lines, so only entries of one size share a place.
    """

    splits_searches = False  # That gains a thread nothing, and finds another of several NaNs.

    def __init__(self, room: int) -> None:
        super().__init__(plain=False)
        self._room, self._alignment = room, _ALIGNMENT
        self._own: dict[Buffer, int] = {}  # A run's arrays, with the size of an entry.
        self._host: tuple[list[str], dict[str, str]] | None = None
        self._apart: dict[Buffer, str] = {}  # Those that are variables of their own.
        self.thread: Value = 0

    def begin_kernel(self) -> None:
        """What was written so far is the host's."""
        self._host, self._frames[0].lines = (self._frames[0].lines, self._globals), []
        self._globals = {name: x for name, x in self._globals.items() if name.startswith("@")}

    def enter(self) -> None:
        """Begins the kernel's body."""
        self.do("$variables")
        block, size, own = (
            self.cast("zext", "i32", "i64", self.let(f"call i32 @llvm.nvvm.read.ptx.sreg.{x}.x()"))
            for x in ("ctaid", "ntid", "tid")
        )
        self.thread = self.add(own, self.apply("mul nsw", "i64", block, size))
        lane = self.apply("and", "i64", own, WARP - 1)
        first = self.apply("mul nsw", "i64", self.add(self.thread, lane, -1), "$scratch")
        for size in _SIZES:
            offset = self.add(first, lane, size)
            self.do(f"%scratch{size} = getelementptr i8, ptr %scratch, i64 {offset}")

    def leave_if(self, test: Value) -> None:
        with self.when(test):
            self.do("ret void")
            self.begin(self.name())

    @contextlib.contextmanager
    def branch(self, seldom: bool) -> Iterator[None]:
        """The solver's rare cases are most of the text. Plain loops halve the compiling."""
        before = self.loop_note, self.plain
        if seldom and self._host is not None:
            self._globals["rolled"] = '!0 = distinct !{!0, !1}\n!1 = !{!"llvm.loop.unroll.disable"}'
            self.loop_note, self.plain = ", !llvm.loop !0", True
        yield
        self.loop_note, self.plain = before

    def may_stop(self) -> None:
        if self._host is not None:
            flag = self.let("load volatile i64, ptr %stop, align 8")
            self.leave_if(self.apply("icmp ne", "i64", flag, 0))

    def call(self, function: str, kind: str, *values: Value) -> Value:
        on_device = self._host is not None and not function.startswith("__nv_")
        return super().call("__nv_" * on_device + function, kind, *values)

    def _house(self, buffer: Buffer, kind: str) -> None:
        self._buffers[buffer] = len(self._buffers)
        if self._host is not None:
            self._own[buffer] = dtype_of(kind).itemsize
            if buffer.size <= _IN_REGISTERS and (buffer.size <= 8 or not self.plain):
                self._apart[buffer] = f"%a{self._buffers[buffer]}"

    def _start(self, buffer: Buffer) -> str:
        if buffer not in self._own:
            return super()._start(buffer)
        return self.let(f"getelementptr inbounds i8, $start{self._buffers[buffer]}")

    def _entry(self, buffer: Buffer, start: str, kind: str, offset: Value) -> str:
        if buffer not in self._own or offset == 0:
            return super()._entry(buffer, start, kind, offset)
        row = f"[$stride{self._buffers[buffer]} x {spelled(in_memory(kind))}]"
        return self.let(f"getelementptr inbounds {row}, ptr {start}, i64 {offset}")

    def _load(self, buffer: Buffer, address: str, kind: str, several: bool) -> Value:
        if not several:  # A GPU reads what is not known to be aligned byte by byte.
            return self.let(f"load {spelled(kind)}, ptr {address}, align {_size(kind)}")
        found = "poison"
        for k in range(WIDTH):
            one = self._load(buffer, self._entry(buffer, address, kind, k), kind, False)
            found = self._insert(kind, found, one, k)
        return found

    def _store(self, buffer: Buffer, address: str, kind: str, value: Value) -> None:
        assert self._host is None or buffer in self._own or buffer.name == "%row"
        for k in range(WIDTH if isinstance(value, Wide) else 1):
            one, place = self.extract(kind, value, k), self._entry(buffer, address, kind, k)
            self.do(f"store {spelled(kind)} {one}, ptr {place}, align {_size(kind)}")

    def finish_both(self) -> tuple[str, str, Frame]:
        """The host's text, the kernel's, and their memory. Buffers have offsets from now on."""
        assert self._host is not None
        shared = _arranged([x for x in self._buffers if x not in self._own])
        apart, rest, largest = self._apart, [x for x in self._own if x not in self._apart], math.inf
        while (local := _arranged([x for x in rest if x.size <= largest])) > (
            self._room if largest == math.inf else self._room // _BESIDE_SCRATCH
        ):
            largest = max(x.size for x in rest if x.size <= largest) // 2

        starts = {x: f"ptr %local, i64 {x.offset}" for x in rest if x.size <= largest}
        starts |= {x: f"ptr {name}, i64 0" for x, name in apart.items()}
        scratch, outside = 0, [x for x in rest if x.size > largest]
        for size in _SIZES:
            block = [x for x in outside if self._own[x] == size]
            first, scratch = scratch, scratch + _arranged(block)
            starts |= {x: f"ptr %scratch{size}, i64 {WARP * (first + x.offset)}" for x in block}
        variables = [
            f"{name} = alloca [{x.size} x i8], align {_ALIGNMENT}" for x, name in apart.items()
        ]
        filled = {f"start{self._buffers[x]}": start for x, start in starts.items()}
        filled |= {f"stride{self._buffers[x]}": "1" for x in self._own}
        filled |= {f"stride{self._buffers[x]}": str(WARP) for x in outside}
        filled["variables"] = "\n".join(
            [f"%local = alloca [{local} x i8], align {_ALIGNMENT}", *variables]
        )
        filled["scratch"] = str(scratch)
        kernel = re.sub(r"\$(\w+)", lambda x: filled[x[1]], self._module(self._frames[0].lines))
        lines, self._globals = self._host
        return self._module(lines), kernel, Frame(shared, local, scratch)


def _size(kind: str) -> int:
    return dtype_of(kind).itemsize


def _arranged(buffers: Sequence[Buffer]) -> int:
    """The size of their block, to a multiple of the widest load, for LLVM may widen the last."""
    for buffer in buffers:
        buffer.offset = 0
    return -(-arrange(buffers, _ALIGNMENT) // _ALIGNMENT) * _ALIGNMENT if buffers else 0
