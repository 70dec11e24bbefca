"""A search without derivatives, for a few settings whose loop is compiled already."""

from collections.abc import Callable, Sequence

import numpy as np

from lpvdpc_jax.tuning.gradient import Evaluation

_PROGRESS = 0.002  # The share of the loss that a move must save.
_MOST_MOVES = 6  # In one direction, at one step size.


def is_better(new: Evaluation, old: Evaluation) -> bool:
    """Fewest failures first, because the mean over the other runs cannot see them."""
    if new.failed != old.failed:
        return new.failed < old.failed
    return new.loss < old.loss - _PROGRESS * abs(old.loss) if np.isfinite(old.loss) else False


def pattern_search(
    evaluate: Callable[[np.ndarray], Evaluation], starts: Sequence[np.ndarray], steps: Sequence[float]
) -> np.ndarray:
    """From the best start, move each coordinate for as long as that helps, at each step size."""
    known: dict[bytes, Evaluation] = {}

    def at(point: np.ndarray) -> Evaluation:
        if (name := (point.round(9) + 0.0).tobytes()) not in known:
            known[name] = evaluate(point)
        return known[name]

    best = min(starts, key=lambda point: (at(point).failed, at(point).loss))
    for step in steps:
        for axis in step * np.eye(len(best)):
            before = best
            for move in (axis, -axis):
                for _ in range(_MOST_MOVES * (best is before)):
                    if not is_better(at(best + move), at(best)):
                        break
                    best = best + move
    return best
