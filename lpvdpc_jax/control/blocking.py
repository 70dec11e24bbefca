"""Move blocking: the inputs change only at some steps of a plan, and hold in between."""

from typing import Any, NamedTuple

import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base.checks import as_count
from lpvdpc_jax.base.linalg import mm, taken
from lpvdpc_jax.control.limits import Pair
from lpvdpc_jax.prediction.affine import selector

Moves = int | tuple[int, ...] | None


def as_moves(moves: Any) -> Moves:
    if moves is None or not np.ndim(moves):
        return None if moves is None else as_count(moves, "moves")
    if not len(moves):
        raise ValueError("moves is empty. Give their number, or how many steps each lasts.")
    return tuple(as_count(each, "The steps that each of moves lasts") for each in moves)


def _growing(count: int, steps: int) -> list[int]:
    """The first lasts one step, and each later one longer by about the same factor."""
    starts = [0]
    for left in range(count - 1, 0, -1):
        last = starts[-1]
        wanted = round(last * (steps / last) ** (1 / (left + 1))) if last else 1
        starts.append(int(np.clip(wanted, last + 1, steps - left)))
    return starts


class Blocking(NamedTuple):
    """Hashable, for a static field. Without blocks, each method changes nothing."""

    starts: tuple[int, ...]
    steps: int

    @staticmethod
    def of(moves: Moves, steps: int, every: int = 1) -> "Blocking":
        """Lengths count calls, of which a step has `every`. The last move lasts to the end."""
        if isinstance(moves, tuple):
            starts = np.unique(-(-np.cumsum([0, *moves[:-1]]) // every)).tolist()
            return Blocking(tuple(start for start in starts if start < steps), steps)
        starts = range(steps) if moves is None or moves >= steps else _growing(moves, steps)
        return Blocking(tuple(starts), steps)

    @property
    def blocks(self) -> bool:
        return len(self.starts) < self.steps

    @property
    def _move_at(self) -> np.ndarray:
        return np.searchsorted(self.starts, np.arange(self.steps), "right") - 1

    def selector(self, channels: int) -> np.ndarray:
        """The moved inputs of each step, as a linear map of the variables."""
        return selector(len(self.starts), channels)[self._move_at]

    def spread(self, moves: Array) -> Array:
        """From a row for each move to one for each step."""
        return taken(moves, self._move_at) if self.blocks else moves

    def first(self, signal: Array) -> Array:
        """Its row at the start of each move."""
        return taken(signal, np.array(self.starts)) if self.blocks else signal

    def summed(self, signal: Array) -> Array:
        within = self.selector(1)[:, 0].T.astype(signal.dtype)
        return mm(within, signal) if self.blocks else signal  # pyright: ignore[reportArgumentType]

    def tightest(self, box: Pair | None) -> Pair | None:
        if box is None or not self.blocks:
            return box
        ends = np.array([*self.starts[1:], self.steps])
        rows = np.array(self.starts)[:, None] + np.arange(np.max(ends - self.starts))
        lower, upper = (taken(bound, np.minimum(rows, ends[:, None] - 1)) for bound in box)
        return lower.max(1), upper.min(1)
