"""Named arrays, from a frame or a binary file, as a source."""

from collections.abc import Callable, Iterator, Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.io.logs import limits
from lpvdpc_jax.io.logs.source import Block, Cells, Source


class Variable(NamedTuple):
    """An array that is loaded on demand. `example` is a cell, needed only if it is no number."""

    name: str
    shape: tuple[int, ...]
    load: Callable[[], Cells]
    example: str = "0"


def is_signal(shape: Sequence[int]) -> bool:
    """Whether an array is a vector or a matrix, leaving aside axes of length 1."""
    return 0 not in shape and sum(size > 1 for size in shape) in (1, 2)


class Arrays(Source):
    """A vector is a column. A matrix has time along its longer axis, and columns `name[k]`."""

    def __init__(self, variables: Sequence[Variable], description: str, advice: str = "") -> None:
        if not variables:
            raise ValueError(f"There is no vector or matrix of numbers ({description}).{advice}")
        self._variables = variables
        self._lengths = [max(variable.shape) for variable in variables]
        widths = [
            min(axes) if len(axes := [size for size in variable.shape if size > 1]) == 2 else 1
            for variable in variables
        ]
        limits.check_columns(sum(widths))
        self._columns = [(v, k) for v, width in enumerate(widths) for k in range(width)]
        names = [variables[v].name + f"[{k}]" * (widths[v] > 1) for v, k in self._columns]
        super().__init__(names, description, "row")
        self.advice = advice
        self.examples = tuple(variables[v].example for v, _ in self._columns)
        for index, (v, _) in enumerate(self._columns):
            if widths[v] > 1:
                self.matrices.setdefault(variables[v].name, []).append(index)

    def same_length(self, first: int, second: int) -> bool:
        return self._length(first) == self._length(second)

    def _length(self, column: int) -> int:
        return self._lengths[self._columns[column][0]]

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        first = columns[0]
        for index in columns:
            if not self.same_length(first, index):
                raise ValueError(
                    f"{self.names[first]!r} has {self._length(first)} samples and "
                    f"{self.names[index]!r} has {self._length(index)}. "
                    "Choose signals of equal length."
                )
        chosen = [self._columns[index] for index in columns]
        loaded = {v: self._variables[v].load() for v in {v for v, _ in chosen}}
        yield Block(np.arange(self._length(first)), [_column(loaded[v], k) for v, k in chosen])


def _column(cells: Cells, index: int) -> Cells:
    if not isinstance(cells, np.ndarray):
        return cells
    matrix = cells.squeeze()
    if matrix.ndim == 2:
        matrix = matrix[:, index] if len(matrix) >= matrix.shape[1] else matrix[index]
    return matrix.astype(str).tolist() if matrix.dtype.kind in "US" else np.atleast_1d(matrix)


def example_of(dtype: np.dtype) -> str:
    """A cell like those of an array of this type."""
    return "00:00:00" if dtype.kind in "Mm" else "0"
