"""Arrays in memory: reading them, and the loops that write them."""

import contextlib
import math
import re
from collections.abc import Callable, Iterator, Sequence

import numpy as np

from lpvdpc_jax.compiler.memory import ALIGNMENT, Buffer, arrange
from lpvdpc_jax.compiler.text import Text, spelled
from lpvdpc_jax.compiler.values import (
    BOOL,
    WIDTH,
    Index,
    NotWide,
    Place,
    Position,
    Ramp,
    Shape,
    Tensor,
    Value,
    Wide,
    dtype_of,
    long_axes,
)


def in_memory(kind: str) -> str:
    return "i8" if kind == BOOL else kind


class Writer(Text):
    """All arrays but constants lie in the block that a function is given, so threads share code.

    `plain` code is for printing as C. It has no vectors or tiles, and a block for each kind.
    """

    splits_searches = True  # Whether an argmax may go through several entries at a time.

    def __init__(self, plain: bool) -> None:
        super().__init__()
        self.plain, self._alignment = plain, 1 if plain else ALIGNMENT
        self._buffers: dict[Buffer, int] = {}

    def finish(self) -> tuple[str, dict[str, int]]:
        """The text, and the size of each block. Buffers have their offsets from now on."""
        buffers = list(self._buffers)
        sizes = {
            kind: arrange((buffer for buffer in buffers if buffer.kind == kind), self._alignment)
            for kind in sorted({buffer.kind for buffer in buffers})
        }
        return self._module(self._frames[0].lines), sizes

    def _module(self, lines: Sequence[str]) -> str:
        buffers = list(self._buffers)
        code = re.sub(r"#(\d+)", lambda found: str(buffers[int(found[1])].offset), "\n".join(lines))
        return "\n".join([*self._globals.values(), code])

    def offset(self, shape: Shape, index: Index) -> Position:
        """An entry's number in row-major order."""
        if len(index) == 1:
            return index[0]
        offset: Position = 0
        for axis, i in enumerate(index):  # Outer indices first, so that their part is hoisted.
            offset = self.affine(offset, i, math.prod(shape[axis + 1 :]))
        return offset

    def _address(self, place: Place, shape: Shape, kind: str, index: Index) -> tuple[str, bool]:
        """A pointer, and whether `WIDTH` entries from there on are meant."""
        buffer, offset = place.buffer, self.offset(shape, index)
        several = isinstance(offset, Ramp)
        if isinstance(offset, Ramp):
            if offset.stride * place.step != 1:
                raise NotWide
            offset = offset.first
        self.touch(buffer)
        start = buffer.name or self._start(buffer)
        return self._entry(buffer, start, kind, self.add(place.offset, offset, place.step)), several

    def _start(self, buffer: Buffer) -> str:
        return self.let(f"getelementptr inbounds i8, ptr %memory, i64 #{self._buffers[buffer]}")

    def _entry(self, buffer: Buffer, start: str, kind: str, offset: Value) -> str:
        if offset == 0:
            return start
        return self.let(
            f"getelementptr inbounds {spelled(in_memory(kind))}, ptr {start}, i64 {offset}"
        )

    def _load(self, buffer: Buffer, address: str, kind: str, several: bool) -> Value:
        return self.let(f"load {spelled(kind, several)}, ptr {address}, align 1", several)

    def _store(self, buffer: Buffer, address: str, kind: str, value: Value) -> None:
        self.do(f"store {spelled(kind, isinstance(value, Wide))} {value}, ptr {address}, align 1")

    def branch(self, seldom: bool) -> contextlib.AbstractContextManager[None]:
        """Around the code of one case."""
        return contextlib.nullcontext()

    def may_stop(self) -> None:
        """Here a long loop turns. A CPU's calls are short, so they need no way out."""

    def view(self, place: Place, shape: Shape, kind: str, wide: bool = False) -> Tensor:
        def at(index: Index) -> Value:
            address, several = self._address(place, shape, kind, index)
            value = self._load(place.buffer, address, in_memory(kind), several or wide)
            return self.cast("trunc", "i8", BOOL, value) if kind == BOOL else value

        found, buffer = Tensor(shape, kind, at, wide, flat=True, memory=place), {place.buffer}
        if place.offset == 0:
            return found._replace(aligned=frozenset(buffer))
        return found._replace(reads=frozenset(buffer))

    def part(self, whole: Tensor, first: Value, shape: Shape) -> Tensor:
        """The entries of an array in memory from number `first` on."""
        assert whole.memory is not None
        buffer, offset, step = whole.memory
        place = Place(buffer, self.add(offset, first, step), step)
        return self.view(place, shape, whole.kind, whole.wide)

    def lane(self, array: Tensor, lane: Value) -> Tensor:
        """One run's own array."""
        if not array.wide:
            return array
        if array.memory is not None:
            place = array.memory._replace(offset=self.add(array.memory.offset, lane))
            return self.view(place, array.shape, array.kind)

        def at(index: Index) -> Value:
            if any(isinstance(i, Ramp) for i in index):
                raise NotWide
            return self.extract(array.kind, array.at(index), lane)

        return array._replace(at=at, wide=False)

    def allocate(self, shape: Shape, kind: str, wide: bool = False, kept: bool = False) -> Tensor:
        """An array that is `kept` has its place for ever, so that the caller can reach it."""
        step = WIDTH if wide else 1
        size = math.prod(shape) * step * dtype_of(kind).itemsize
        buffer = Buffer(size, *((0, math.inf) if kept else (self._clock, self._clock)))
        self._house(buffer, kind)
        return self.view(Place(buffer, 0, step), shape, kind, wide)

    def _house(self, buffer: Buffer, kind: str) -> None:
        """Give it its block."""
        buffer.kind = spelled(in_memory(kind)) if self.plain else ""
        self._buffers[buffer] = len(self._buffers)

    def constant(self, values: np.ndarray, shape: Shape, kind: str) -> Tensor:
        name, data = f"@{self.name()}", values.astype(dtype_of(kind)).tobytes()
        escaped = data.hex("\\")
        self._globals[name] = (
            f'{name} = internal constant [{len(data)} x i8] c"\\{escaped}", align {ALIGNMENT}'
        )
        return self.view(Place(Buffer(len(data), 0, 0, name=name)), shape, kind)

    def put(self, target: Tensor, index: Index, value: Value) -> None:
        assert target.memory is not None
        address, several = self._address(target.memory, target.shape, target.kind, index)
        several |= target.wide
        assert several or not isinstance(value, Wide)
        value = self.splat(target.kind, value) if several else value
        if target.kind == BOOL:
            value = self.cast("zext", BOOL, "i8", value)
        self._store(target.memory.buffer, address, in_memory(target.kind), value)

    def _columns(self, shape: Shape, once: bool) -> Iterator[Index]:
        axis = long_axes(shape)[-1]
        rest = shape[axis] % WIDTH if once else 0
        for index in self.each((*shape[:axis], 1, *shape[axis + 1 :])):
            with self.tiles(shape[axis] - rest, WIDTH) as first:
                yield [*index[:axis], Ramp(first), *index[axis + 1 :]]
            for (i,) in self.each((rest,)):
                yield [*index[:axis], self.affine(shape[axis] - rest, i), *index[axis + 1 :]]

    def visit(
        self, shape: Shape, body: Callable[[Index], None], wide: bool, once: bool = False
    ) -> None:
        """Run `body` on every index, and on some of them twice unless `once`."""
        if not (wide or self.plain) and any(shape[k] >= WIDTH for k in long_axes(shape)[-1:]):
            with contextlib.suppress(NotWide), self.nest():
                for index in self._columns(shape, once):
                    body(index)
                return
        with self.nest():
            for index in self.each(shape):
                body(index)

    def write(self, target: Tensor, source: Tensor, corner: Sequence[Value] | None = None) -> None:
        """Write `source` into `target`, from `corner` on. It may read `target` only if aligned."""
        assert target.memory is not None
        if corner is not None and is_contiguous(source.shape, target.shape):
            target, corner = self.part(target, self.first(target, corner), source.shape), None

        def body(index: Index) -> None:
            place = index if corner is None else list(map(self.affine, corner, index))
            self.put(target, place, source.at(index))

        if source.unrolled:
            with self.nest():
                for index in np.ndindex(source.shape):
                    body(index)
            return
        shape = (source.size,) if source.flat and corner is None else source.shape
        once = not target.aligned.isdisjoint(source.aligned)
        self.visit(shape, body, target.wide, once)

    def first(self, array: Tensor, corner: Sequence[Value]) -> Value:
        offset = self.offset(array.shape, corner)
        assert not isinstance(offset, Ramp)
        return offset

    def copy(self, source: Tensor, wide: bool = False) -> Tensor:
        target = self.allocate(source.shape, source.kind, wide or source.wide)
        self.write(target, source)
        return target

    def computed(self, source: Tensor) -> Tensor:
        """The same array, cheap to read many times."""
        return self.copy(source) if source.cost else source

    def assign(self, targets: Sequence[Tensor], sources: Sequence[Tensor]) -> None:
        """Write all targets as if at once, with as few copies as it takes."""
        pairs = zip(targets, sources, strict=True)
        pending = {k: pair for k, pair in enumerate(pairs) if pair[0].memory != pair[1].memory}

        def readers(k: int) -> list[int]:
            own = pending[k][0].aligned
            return [
                j
                for j, (_, x) in pending.items()
                if not own.isdisjoint(x.reads) or (j != k and not own.isdisjoint(x.aligned))
            ]

        while pending:
            ready = next((k for k in pending if not readers(k)), None)
            if ready is not None:
                self.write(*pending.pop(ready))
            else:
                k = min((j for k in pending for j in readers(k)), key=lambda j: pending[j][1].size)
                pending[k] = (pending[k][0], self.copy(pending[k][1]))


def is_contiguous(part: Shape, whole: Shape) -> bool:
    """Whether a block of this shape is one stretch of the whole."""
    after = (long_axes(part) or [len(part)])[0] + 1
    return part[after:] == whole[after:]
