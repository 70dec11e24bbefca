"""One block of memory, in which arrays that are never needed together share a place."""

import dataclasses
from collections.abc import Iterable

import numpy as np

ALIGNMENT = 64


@dataclasses.dataclass(eq=False)
class Buffer:
    """It is needed from the time `first` to the time `last`, which count lines of code."""

    size: int  # Bytes.
    first: float
    last: float
    kind: str = ""  # Buffers of different kinds lie in different blocks.
    name: str | None = None  # That of a constant, which lies outside the block.
    offset: int = 0


def arrange(buffers: Iterable[Buffer], alignment: int) -> int:
    """Give each buffer the lowest free offset, the largest first. Gives the block's size."""
    ordered = sorted(buffers, key=lambda buffer: (buffer.last < np.inf, -buffer.size))
    first, last = np.array([(buffer.first, buffer.last) for buffer in ordered]).T
    for k, buffer in enumerate(ordered):
        step = min(alignment, 1 << max(0, buffer.size - 1).bit_length())
        beside = np.flatnonzero((first[:k] <= buffer.last) & (last[:k] >= buffer.first))
        for start, size in sorted((ordered[j].offset, ordered[j].size) for j in beside):
            if buffer.offset + buffer.size <= start:
                break
            buffer.offset = max(buffer.offset, -(-(start + size) // step) * step)
    return max(buffer.offset + buffer.size for buffer in ordered)
