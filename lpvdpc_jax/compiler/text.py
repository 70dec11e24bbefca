"""LLVM text: instructions on single or wide values, and the loops and branches around them."""

import contextlib
import dataclasses
import math
import re
from collections.abc import Iterator, Sequence

from lpvdpc_jax.compiler.memory import Buffer
from lpvdpc_jax.compiler.values import (
    BOOL,
    WIDTH,
    NotWide,
    Position,
    Ramp,
    Value,
    Wide,
    is_register,
)

_REGISTER = re.compile(r"%v\d+")


def spelled(kind: str, wide: bool = False) -> str:
    kind = kind.replace("u", "i") if kind[0] == "u" else kind  # Only operations know of signs.
    return f"<{WIDTH} x {kind}>" if wide else kind


@dataclasses.dataclass
class _Frame:
    """A body that is being written. It joins its parent's lines when it ends."""

    start: int
    lines: list[str] = dataclasses.field(default_factory=list)
    known: dict[str, str] = dataclasses.field(default_factory=dict)
    touched: set[Buffer] = dataclasses.field(default_factory=set)


@dataclasses.dataclass
class Loop:
    """Its body replaces `values`, which then hold the last ones."""

    index: Value
    values: list[Value]


class Text:
    """The functions of one module.

    It shares and hoists instructions itself, inside a `nest`. LLVM then needs none of its
    optimisers, which would take longer than all the rest of the compiling.
    """

    def __init__(self) -> None:
        self._globals: dict[str, str] = {}
        self._frames = [_Frame(0)]
        self._block = "start"
        self._clock = 0
        self.loop_note = ""  # Metadata for the branch that repeats a loop.
        self._floor: int | None = None  # The frame of the nest that is open.
        self._depths: dict[str, int] = {}

    def name(self) -> str:
        self._clock += 1
        return f"v{self._clock}"

    def do(self, instruction: str) -> None:
        self._frames[-1].lines.append(instruction)

    def begin(self, block: str) -> None:
        self.do(f"{block}:")
        self._block = block

    def let(self, instruction: str, wide: bool = False) -> str:
        depth, depths = len(self._frames) - 1, self._depths
        if (floor := self._floor) is not None:
            depth = max([floor, *(depths.get(name, 0) for name in _REGISTER.findall(instruction))])
            if instruction in self._frames[depth].known:
                return self._frames[depth].known[instruction]
        name = (Wide if wide else str)(f"%{self.name()}")
        self._frames[depth].lines.append(f"{name} = {instruction}")
        if floor is not None:
            self._frames[depth].known[instruction], depths[name] = name, depth
        return name

    def touch(self, buffer: Buffer) -> None:
        buffer.last = max(buffer.last, self._clock)
        self._frames[-1].touched.add(buffer)

    @contextlib.contextmanager
    def frame(self, repeats: bool) -> Iterator[None]:
        """If the body `repeats`, a buffer from before it must last until it ends."""
        self.name()
        self._frames.append(frame := _Frame(self._clock))
        yield
        self._frames.pop()
        self._frames[-1].lines += frame.lines
        for buffer in frame.touched:
            if buffer.first < frame.start:
                self._frames[-1].touched.add(buffer)
                buffer.last = max(buffer.last, self._clock) if repeats else buffer.last

    @contextlib.contextmanager
    def nest(self) -> Iterator[None]:
        """Loops that never read what they have written. After an exception none of them is left."""
        block, self._floor = self._block, len(self._frames)
        try:
            with self.frame(repeats=False):
                yield
        except NotWide:
            del self._frames[self._floor :]
            self._block = block
            raise
        finally:
            self._floor, self._depths = None, {}

    @contextlib.contextmanager
    def function(
        self, name: str, parameters: str = "ptr noalias %memory", returns: str = "void"
    ) -> Iterator[None]:
        self.do(f"define {returns} @{name}({parameters}) nounwind {{")
        with self.frame(repeats=True):
            self.begin("start")
            yield
            self.do("ret void\n}")

    @contextlib.contextmanager
    def when(self, test: Value) -> Iterator[None]:
        body, after = self.name(), self.name()
        self.do(f"br i1 {test}, label %{body}, label %{after}")
        self.begin(body)
        yield
        self.do(f"br label %{after}")
        self.begin(after)

    @contextlib.contextmanager
    def loop(
        self,
        start: Value,
        stop: Value,
        step: int = 1,
        values: Sequence[Value] = (),
        kinds: Sequence[str] = (),
    ) -> Iterator[Loop]:
        """Over `range(start, stop, step)`, which must not be empty if its ends are literals."""
        fixed = isinstance(start, int) and isinstance(stop, int)
        if isinstance(start, int) and isinstance(stop, int) and stop - start <= step:
            yield Loop(start, list(values))
            return
        before, body, after = self._block, self.name(), self.name()
        types = [spelled(k, isinstance(v, Wide)) for k, v in zip(kinds, values, strict=True)]

        def phis(names: Sequence[Value], finals: Sequence[Value], last: str) -> Iterator[str]:
            for name, kind, first, final in zip(names, types, values, finals, strict=True):
                yield f"{name} = phi {kind} [{first}, %{before}], [{final}, %{last}]"

        def fresh(likes: Sequence[Value], depth: int) -> list[Value]:
            names = [(Wide if isinstance(v, Wide) else str)(f"%{self.name()}") for v in likes]
            if self._floor is not None:
                self._depths |= dict.fromkeys(names, depth)
            return list(names)

        entry = f"br label %{body}"
        if not fixed:
            entry = (
                f"br i1 {self.let(f'icmp slt i64 {start}, {stop}')}, label %{body}, label %{after}"
            )
        with self.frame(repeats=True):
            self.do(entry)
            self.begin(body)
            index, *carried = fresh([0, *values], len(self._frames) - 1)
            yield (loop := Loop(index, list(carried)))
            following, last = self.let(f"add nsw i64 {index}, {step}"), self._block
            counter = f"{index} = phi i64 [{start}, %{before}], [{following}, %{last}]"
            self._frames[-1].lines[2:2] = [counter, *phis(carried, loop.values, last)]
            more = self.let(f"icmp slt i64 {following}, {stop}")
            self.do(f"br i1 {more}, label %{body}, label %{after}{self.loop_note}")
            self.begin(after)
            if not fixed:
                finals, loop.values = loop.values, fresh(values, 0)
                self._frames[-1].lines += phis(loop.values, finals, last)
        if self._floor is not None:
            self._depths |= dict.fromkeys(map(str, loop.values), len(self._frames) - 1)

    @contextlib.contextmanager
    def tiles(self, length: int, size: int) -> Iterator[Value]:
        """The first index of each tile. The last overlaps the one before it, to stay inside."""
        with self.loop(0, length, size) as loop:
            overlaps = length % size
            yield (
                self.intrinsic("smin", "i64", loop.index, length - size) if overlaps else loop.index
            )

    def each(self, shape: Sequence[int]) -> Iterator[list[Position]]:
        """A loop nest around the code that the caller writes for the one index yielded, if any."""
        if math.prod(shape):
            with contextlib.ExitStack() as nest:
                yield [nest.enter_context(self.loop(0, n)).index for n in shape]

    def add(self, start: Value, index: Value, stride: int = 1) -> Value:
        """`start + index * stride`."""
        if isinstance(start, Wide) or isinstance(index, Wide):
            raise NotWide
        if isinstance(index, int):
            index *= stride
        elif stride != 1:
            index = self.let(f"mul nsw i64 {index}, {stride}")
        if isinstance(start, int) and isinstance(index, int):
            return start + index
        if start == 0 or index == 0:
            return start or index
        return self.let(f"add nsw i64 {start}, {index}")

    def affine(self, start: Position, index: Position, stride: int = 1) -> Position:
        """The same, for ramps too."""
        (a, slope), (b, more) = (v if isinstance(v, Ramp) else (v, 0) for v in (start, index))
        first, slope = self.add(a, b, stride), slope + more * stride
        return Ramp(first, slope) if slope else first

    def number(self, index: Position) -> Value:
        """An index as an i64."""
        if not isinstance(index, Ramp):
            return index
        steps = ", ".join(f"i64 {k * index.stride}" for k in range(WIDTH))
        return self.apply("add", "i64", index.first, Wide(f"<{steps}>"))

    def splat(self, kind: str, value: Value) -> Wide:
        if isinstance(value, Wide):
            return value
        if not is_register(value):
            return Wide(f"splat ({spelled(kind)} {value})")
        one = self._insert(kind, "poison", value, 0)
        return self.shuffle(kind, one, [0] * WIDTH)

    def _insert(self, kind: str, into: str, value: Value, lane: int) -> str:
        return self.let(
            f"insertelement {spelled(kind, True)} {into}, {spelled(kind)} {value}, i32 {lane}", True
        )

    def shuffle(self, kind: str, value: Value, order: Sequence[int]) -> Wide:
        vector, picks = spelled(kind, True), ", ".join(f"i32 {k}" for k in order)
        text = f"shufflevector {vector} {value}, {vector} poison, <{WIDTH} x i32> <{picks}>"
        return Wide(self.let(text, True))

    def extract(self, kind: str, value: Value, lane: Value) -> Value:
        if not isinstance(value, Wide):
            return value
        return self.let(f"extractelement {spelled(kind, True)} {value}, i64 {lane}")

    def _alike(self, kind: str, values: Sequence[Value]) -> tuple[bool, tuple[Value, ...]]:
        wide = any(isinstance(value, Wide) for value in values)
        return wide, tuple(self.splat(kind, value) if wide else value for value in values)

    def apply(self, instruction: str, kind: str, *values: Value) -> Value:
        wide, values = self._alike(kind, values)
        return self.let(f"{instruction} {spelled(kind, wide)} {', '.join(map(str, values))}", wide)

    def cast(self, instruction: str, source: str, target: str, value: Value) -> Value:
        wide = isinstance(value, Wide)
        text = f"{instruction} {spelled(source, wide)} {value} to {spelled(target, wide)}"
        return self.let(text, wide)

    def select(self, test: Value, kind: str, yes: Value, no: Value) -> Value:
        each = isinstance(test, Wide)
        wide, (yes, no) = self._alike(kind, (self.splat(kind, yes) if each else yes, no))
        kind = spelled(kind, wide)
        return self.let(f"select {spelled(BOOL, each)} {test}, {kind} {yes}, {kind} {no}", wide)

    def intrinsic(self, name: str, kind: str, *values: Value, result: str | None = None) -> Value:
        wide, values = self._alike(kind, values)
        arguments = ", ".join(f"{spelled(kind, wide)} {value}" for value in values)
        return self.let(f"call {spelled(result or kind, wide)} @llvm.{name}({arguments})", wide)

    def call(self, function: str, kind: str, *values: Value) -> Value:
        """A pure function of the C library."""
        if any(isinstance(value, Wide) for value in values):
            result = "poison"
            for lane in range(WIDTH):
                found = self.call(function, kind, *(self.extract(kind, v, lane) for v in values))
                result = self._insert(kind, result, found, lane)
            return result
        kinds = ", ".join([kind] * len(values))
        self._globals[function] = (
            f"declare {kind} @{function}({kinds}) nounwind willreturn memory(none)"
        )
        return self.let(f"call {kind} @{function}({', '.join(f'{kind} {v}' for v in values)})")
