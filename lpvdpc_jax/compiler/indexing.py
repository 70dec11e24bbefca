"""Where a slice, a gather or a scatter reaches into an array, from indices that are values."""

from collections.abc import Sequence
from typing import NamedTuple

from lpvdpc_jax.compiler import scalars
from lpvdpc_jax.compiler.values import BOOL, Index, Position, Shape, Tensor, Value
from lpvdpc_jax.compiler.writer import Writer


def clamped(out: Writer, start: Value, kind: str, last: int) -> tuple[Value, Value]:
    """`start` within 0 to `last`, and whether it was so already."""
    wide = "u64" if scalars.is_unsigned(kind) else "i64"
    start = scalars.convert(out, kind, wide, start)
    within = scalars.apply(out, "clamp", wide, 0, start, last)
    return within, scalars.compare(out, "eq", wide, within, start)


def corner(out: Writer, starts: Sequence[Tensor], whole: Shape, part: Shape) -> list[Value]:
    rooms = zip(starts, map(int.__sub__, whole, part), strict=True)
    return [room and clamped(out, start.at([]), start.kind, room)[0] for start, room in rooms]


class Windows(NamedTuple):
    """The windows of an array that a gather reads or a scatter writes.

    The stack of windows is the gather's result, or the scatter's updates.
    """

    whole: Shape  # Of the array.
    indices: Tensor
    vector_axis: int  # The axis of `indices` that lists one window's start.
    started: list[int]  # The array's axis for each entry of that list.
    within: list[int]  # The stack's axes that run within a window.
    dropped: list[int]  # The array's axes on which a window has one entry and no axis.
    batched: list[int]  # The array's axes that run along with an axis of `indices`,
    batched_with: list[int]  # and those axes.

    def locate(self, out: Writer, stack: Shape, index: Index) -> tuple[Index, Value]:
        """The array's entry for one of the stack, and whether its window fits without moving."""
        place: list[Position] = [0] * len(self.whole)
        sizes, fits = [1] * len(self.whole), "true"
        kept = [axis for axis in range(len(place)) if axis not in self.dropped + self.batched]
        for axis, inner in zip(kept, self.within, strict=True):
            place[axis], sizes[axis] = index[inner], stack[inner]
        where = [i for axis, i in enumerate(index) if axis not in self.within]
        where.insert(self.vector_axis, 0)
        for axis, other in zip(self.batched, self.batched_with, strict=True):
            place[axis] = where[other]
        for k, axis in enumerate(self.started):
            where[self.vector_axis] = k
            start = self.indices.at(where[: len(self.indices.shape)])
            start, kept_it = clamped(out, start, self.indices.kind, self.whole[axis] - sizes[axis])
            place[axis] = out.affine(start, place[axis])
            fits = scalars.apply(out, "and", BOOL, fits, kept_it)
        return place, fits
