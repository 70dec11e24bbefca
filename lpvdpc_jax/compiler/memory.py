"""One block of memory, in which arrays that are never needed together share a place."""

import dataclasses
from collections.abc import Iterable

ALIGNMENT = 64


@dataclasses.dataclass(eq=False)
class Buffer:
    """It is needed from the time `first` to the time `last`, which count lines of code."""

    size: int  # Bytes.
    first: float
    last: float
    name: str | None = None  # That of a constant, which lies outside the block.
    offset: int = 0


def arrange(buffers: Iterable[Buffer]) -> int:
    """Give each buffer the lowest free offset. The result is the size of the block."""
    live: list[Buffer] = []
    total = 0
    for buffer in sorted(buffers, key=lambda buffer: buffer.first):
        live = [other for other in live if other.last >= buffer.first]
        step = min(ALIGNMENT, 1 << max(0, buffer.size - 1).bit_length())
        place = 0
        for other in live:
            if buffer.offset + buffer.size <= other.offset:
                break
            buffer.offset, place = -(-(other.offset + other.size) // step) * step, place + 1
        live.insert(place, buffer)
        total = max(total, buffer.offset + buffer.size)
    return total
