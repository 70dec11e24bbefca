"""Named arrays, from a frame or a binary file, as a source."""

from collections.abc import Callable, Iterator, Sequence
from itertools import accumulate
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.source import Block, Cells, Source


class Variable(NamedTuple):
    """An array that is loaded on demand.

    `example` is a cell, needed only if it is no number. `labels` name its columns, `clock` names
    the variable that holds its times, and `fault` says why it cannot be read.
    """

    name: str
    shape: tuple[int, ...]
    load: Callable[[], Cells]
    example: str = "0"
    aliases: tuple[str, ...] = ()
    labels: tuple[str, ...] = ()
    unit: str = ""
    clock: str | None = None
    fault: str = ""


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
        # Each vector has cost the file a name, whereas a matrix can claim any width.
        limits.check_columns(sum(width for width in widths if width > 1))
        self._columns = [(v, k) for v, width in enumerate(widths) for k in range(width)]
        names = [variables[v].name + f"[{k}]" * (widths[v] > 1) for v, k in self._columns]
        super().__init__(names, description, "row")
        self.advice = advice
        self.examples = tuple(variables[v].example for v, _ in self._columns)
        self.units = tuple(variables[v].unit for v, _ in self._columns)
        self.nested = True
        starts = [0, *accumulate(widths)]
        index_of = {name: index for index, name in enumerate(names)}
        for variable, start, width in zip(variables, starts, widths, strict=False):
            indices = list(range(start, start + width))
            self.aliases += [(alias, indices) for alias in variable.aliases]
            if len(variable.labels) == width:
                self.aliases += [(label, [start + k]) for k, label in enumerate(variable.labels)]
            if width > 1:
                self.matrices.setdefault(variable.name, []).extend(indices)
                self.aliases += [
                    (f"{alias}[{k}]", [start + k])
                    for alias in variable.aliases
                    for k in range(width)
                ]
            if variable.fault:
                self.unreadable |= dict.fromkeys(indices, variable.fault)
            clock = index_of.get(variable.clock or "")
            if clock is not None and self.same_length(start, clock):
                self.clocks |= dict.fromkeys([*indices, clock], clock)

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
    if matrix.dtype.kind == "S":
        matrix = np.char.decode(matrix, "utf-8", "replace")
    return matrix.tolist() if matrix.dtype.kind == "U" else np.atleast_1d(matrix)


def example_of(dtype: np.dtype) -> str:
    """A cell like those of an array of this type."""
    return "00:00:00" if dtype.kind in "Mm" else "0"
