"""Searches over a few settings, on a loop that is compiled already and on fixed draws."""

from collections.abc import Callable, Iterable

import numpy as np
import scipy.optimize

from lpvdpc_jax.tuning.gradient import Evaluation

_FIRST_STEP, _LAST_STEP = 1.5, 0.4
FARTHEST = 7.0
_PROGRESS = 0.004  # The share of the loss that is worth a further trial.
_WIDEST, _NARROWEST = 0.6, 0.2  # Of a difference.
_STRIDE = 2.5  # The longest step of a setting, in those widths.
_FAILURE = 2.0  # The mean over the other runs cannot see one that diverges.


def rank_of(found: Evaluation, unit: float) -> float:
    """Lower is better. It is the loss's logarithm, unless a user's is negative or under `unit`."""
    beyond = _FAILURE * found.failed + (found.violation or 0.0)
    return float(np.arcsinh(min(found.loss, 1e100) / unit) + beyond)


def unit_of(found: Iterable[Evaluation]) -> float:
    return 1e-3 * min((abs(x.loss) for x in found if 0 < abs(x.loss) < np.inf), default=1.0)


class Trials:
    """Remembers each point that it has tried. Settings are logarithms, or of that scale."""

    def __init__(
        self, evaluate: Callable[[np.ndarray], Evaluation], starts: Iterable[np.ndarray]
    ) -> None:
        self._evaluate = evaluate
        self.known = {tuple(point): evaluate(point) for point in starts}
        self._unit = unit_of(self.known.values())

    def rank(self, point: np.ndarray) -> float:
        if (name := tuple(point)) not in self.known:
            self.known[name] = self._evaluate(point)
        return rank_of(self.known[name], self._unit)

    @property
    def best(self) -> np.ndarray:
        return min(map(np.array, self.known), key=self.rank)

    @property
    def least(self) -> Evaluation:
        return self.known[tuple(self.best)]

    def simplex(self, size: int, trials: int) -> None:
        """Nelder and Mead's, over the first `size` settings. It steps over cliffs and plateaus."""
        start, options = self.best, {"xatol": _LAST_STEP, "fatol": _PROGRESS, "maxfev": trials + 1}
        options["initial_simplex"] = start[:size] - _FIRST_STEP * np.eye(size + 1, size, -1)  # pyright: ignore[reportArgumentType]

        def rank(first: np.ndarray) -> float:
            return self.rank(np.append(first, start[size:]))

        bounds = [(-FARTHEST, FARTHEST)] * size
        scipy.optimize.minimize(
            rank, start[:size], (), "Nelder-Mead", bounds=bounds, options=options
        )

    def descend(self, lower: np.ndarray, trials: int) -> None:
        """Newton's steps down the gradient, over the settings that have a `lower` bound.

        On fixed draws, central differences give it and the curvature in each setting, in less time
        than a derivative takes to compile. Wide ones also step over the kinks that limits leave.
        """
        end, width, before = len(self.known) + trials, _WIDEST, self.best
        axes = np.eye(len(lower), len(before))

        def rank(point: np.ndarray) -> float:
            point[: len(lower)] = point[: len(lower)].clip(lower, FARTHEST)
            return self.rank(point)

        while width >= _NARROWEST and len(self.known) + 2 * len(lower) <= end:
            level = rank(point := self.best)
            up, down = np.array(
                [[rank(point + x) - level for x in s * width * axes] for s in (1, -1)]
            )
            curvature = np.maximum(up + down, np.abs(up - down) / (2 * _STRIDE)) + 1e-12
            step = (width * (down - up) / (2 * curvature)) @ axes
            for share in (1, 0.5):
                rank(point + share * step)
            # A slow observer pairs with a quick plan. Two steps together point along that valley.
            while len(self.known) < end and rank(best := self.best) > rank(2 * best - before):
                pass
            before, width = point, width if level - rank(self.best) > _PROGRESS else width / 2.5
