"""What the written code works with: registers, indices, and arrays that are computed on demand."""

import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.compiler.memory import Buffer

WIDTH = 4  # Entries of a vector register: one array's columns, or one entry of as many runs.
FLOATS = ("double", "float")
BOOL = "i1"

Value = str | int  # A register or a literal.
Shape = tuple[int, ...]


class Unsupported(Exception):
    """The function cannot be translated here, and XLA must run it."""


class NotWide(Exception):
    """These entries do not lie side by side, so the loop must take them one at a time."""


class Wide(str):
    """A value with `WIDTH` entries."""


class Ramp(NamedTuple):
    """`WIDTH` indices at once."""

    first: Value
    stride: int = 1


Position = Value | Ramp
Index = Sequence[Position]


class Place(NamedTuple):
    """Entry k of an array, in row-major order, is entry `offset + k * step` of the buffer."""

    buffer: Buffer
    offset: Value = 0
    step: int = 1


class Tensor(NamedTuple):
    """An array, as a function that writes the code for one entry and returns its value."""

    shape: Shape
    kind: str  # The LLVM type of an entry, or u8 to u64 for an integer without a sign.
    at: Callable[[Index], Value]
    wide: bool = False  # Whether it differs from run to run, so that an entry is `Wide`.
    cost: int = 0  # The operations that each reading of an entry repeats.
    flat: bool = False  # Whether `at` also takes a single index, in row-major order.
    memory: Place | None = None
    aligned: frozenset[Buffer] = frozenset()  # Those of which entry k reads only entry k,
    reads: frozenset[Buffer] = frozenset()  # and those that it reads elsewhere.
    unrolled: bool = False  # Whether its entries are in registers, so that `at` takes only numbers.

    @property
    def size(self) -> int:
        return math.prod(self.shape)


def literal(number: float, kind: str) -> Value:
    return f"0x{int(np.float64(number).view(np.uint64)):016X}" if kind in FLOATS else int(number)


def is_register(value: Value) -> bool:
    return isinstance(value, str) and value.startswith("%")


def filled(shape: Shape, kind: str, value: Value) -> Tensor:
    return Tensor(shape, kind, lambda _: value, isinstance(value, Wide), flat=True)


def bits(kind: str) -> int:
    return {"double": 64, "float": 32}.get(kind) or int(kind[1:])


def dtype_of(kind: str) -> np.dtype:
    if kind == BOOL:
        return np.dtype(bool)
    return np.dtype(f"{'f' if kind in FLOATS else kind[0]}{bits(kind) // 8}")


def long_axes(shape: Shape) -> list[int]:
    return [axis for axis, n in enumerate(shape) if n > 1]
