"""Writing one LLVM function as text: values, loops and the memory of arrays."""

import contextlib
import itertools
import math
import re
from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

Value = str | int  # A register or a literal.
Index = Sequence[Value]
Shape = tuple[int, ...]

FLOATS = ("double", "float")
BOOL = "i1"


class Unsupported(Exception):
    """The function cannot be translated here, and XLA must run it."""


class Tensor(NamedTuple):
    """An array, as a function that writes the code for one entry and returns its value."""

    shape: Shape
    kind: str  # The LLVM type of an entry, or u8 to u64 for an integer without a sign.
    at: Callable[[Index], Value]
    cost: int = 0  # The operations that each reading of an entry repeats.
    memory: str | None = None  # Where it lies in row-major order, if it does.


def literal(number: float, kind: str) -> Value:
    return f"0x{int(np.float64(number).view(np.uint64)):016X}" if kind in FLOATS else int(number)


def filled(shape: Shape, kind: str, value: Value) -> Tensor:
    return Tensor(shape, kind, lambda _: value)


def _in_memory(kind: str) -> str:
    return "i8" if kind == BOOL else kind  # Loops over single bits do not vectorise.


class Writer:
    """The text of `void step(ptr %vector)`.

    Each array in memory is a global of its own. So a call allocates nothing, needs little
    stack, and LLVM knows that no two arrays overlap.
    """

    def __init__(self) -> None:
        self._globals: dict[str, str] = {}
        self._lines = ["start:"]
        self._block = "start"
        self._count = itertools.count()

    def text(self) -> str:
        head = "define void @step(ptr noalias %vector) nounwind {"
        text = "\n".join([*self._globals.values(), head, *self._lines, "ret void", "}"])
        return re.sub(r"\bu(?=\d)", "i", text)  # In LLVM, only operations know of signs.

    def name(self) -> str:
        return f"v{next(self._count)}"

    def do(self, instruction: str) -> None:
        self._lines.append(instruction)

    def let(self, instruction: str) -> str:
        name = f"%{self.name()}"
        self.do(f"{name} = {instruction}")
        return name

    def begin(self, block: str) -> None:
        self.do(f"{block}:")
        self._block = block

    def call(self, function: str, result: str, kind: str, *values: Value) -> str:
        """Call a pure function whose arguments are all of `kind`."""
        kinds = ", ".join([kind] * len(values))
        self._globals[function] = (
            f"declare {result} @{function}({kinds}) nounwind willreturn memory(none)"
        )
        return self.let(f"call {result} @{function}({', '.join(f'{kind} {v}' for v in values)})")

    def select(self, test: Value, kind: str, yes: Value, no: Value) -> str:
        return self.let(f"select i1 {test}, {kind} {yes}, {kind} {no}")

    def affine(self, start: Value, index: Value, stride: int = 1) -> Value:
        """`start + index * stride`."""
        if isinstance(index, int):
            index *= stride
        elif stride != 1:
            index = self.let(f"mul nsw i64 {index}, {stride}")
        if start == 0 or index == 0:
            return start or index
        return self.let(f"add nsw i64 {start}, {index}")

    @contextlib.contextmanager
    def _loop(self, length: int) -> Iterator[Value]:
        before, body, after, index = self._block, self.name(), self.name(), f"%{self.name()}"
        self.do(f"br label %{body}")
        self.begin(body)
        head = len(self._lines)
        self.do("")  # The counter's definition names the body's last block, which is yet to come.
        yield index
        following = self.affine(1, index)
        self._lines[head] = f"{index} = phi i64 [0, %{before}], [{following}, %{self._block}]"
        more = self.let(f"icmp ult i64 {following}, {length}")
        self.do(f"br i1 {more}, label %{body}, label %{after}")
        self.begin(after)

    @contextlib.contextmanager
    def when(self, test: Value) -> Iterator[None]:
        """A branch around the code that the caller writes."""
        body, after = self.name(), self.name()
        self.do(f"br i1 {test}, label %{body}, label %{after}")
        self.begin(body)
        yield
        self.do(f"br label %{after}")
        self.begin(after)

    def each(self, shape: Shape) -> Iterator[Index]:
        """A loop nest around the code that the caller writes for the one index yielded, if any."""
        if math.prod(shape):
            with contextlib.ExitStack() as nest:
                yield [nest.enter_context(self._loop(n)) if n > 1 else 0 for n in shape]

    def _address(self, memory: str | None, shape: Shape, kind: str, index: Index) -> str:
        offset: Value = 0
        for length, i in zip(shape, index, strict=True):
            offset = self.affine(i, offset, length)
        return self.let(f"getelementptr inbounds {_in_memory(kind)}, ptr {memory}, i64 {offset}")

    def view(self, memory: str | None, shape: Shape, kind: str) -> Tensor:
        def at(index: Index) -> Value:
            address = self._address(memory, shape, kind, index)
            value = self.let(f"load {_in_memory(kind)}, ptr {address}")
            return self.let(f"trunc i8 {value} to i1") if kind == BOOL else value

        return Tensor(shape, kind, at, memory=memory)

    def allocate(self, shape: Shape, kind: str, constant: np.ndarray | None = None) -> Tensor:
        name, entry = f"@{self.name()}", _in_memory(kind)
        array = f"[{math.prod(shape)} x {entry}]"
        if constant is None:
            self._globals[name] = f"{name} = internal global {array} zeroinitializer"
        else:
            entries = ", ".join(f"{entry} {literal(number, kind)}" for number in constant.flat)
            self._globals[name] = f"{name} = internal constant {array} [{entries}]"
        return self.view(name, shape, kind)

    def put(self, target: Tensor, index: Index, value: Value) -> None:
        if target.kind == BOOL:
            value = self.let(f"zext i1 {value} to i8")
        address = self._address(target.memory, target.shape, target.kind, index)
        self.do(f"store {_in_memory(target.kind)} {value}, ptr {address}")

    def write(self, target: Tensor, source: Tensor, corner: Index | None = None) -> None:
        """Write `source`, which must not read `target`, into it from `corner` on."""
        for index in self.each(source.shape):
            place = index if corner is None else list(map(self.affine, corner, index))
            self.put(target, place, source.at(index))

    def copy(self, source: Tensor) -> Tensor:
        target = self.allocate(source.shape, source.kind)
        self.write(target, source)
        return target

    def computed(self, source: Tensor) -> Tensor:
        """The same array, cheap to read many times."""
        return self.copy(source) if source.cost else source
