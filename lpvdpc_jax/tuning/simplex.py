"""A search without derivatives, for a few settings whose loop is compiled already."""

from collections.abc import Callable, Sequence

import numpy as np
import scipy.optimize

from lpvdpc_jax.tuning.gradient import Evaluation

_FIRST_STEP, _LAST_STEP, _FARTHEST = 1.5, 0.4, 7.0
_PROGRESS = 0.004  # The share of the loss that is worth a further trial.
_TRIALS = 18  # For each setting.
_FAILURE = 2.0  # The mean over the other runs cannot see one that diverges.


def simplex_search(
    evaluate: Callable[[np.ndarray], Evaluation], starts: Sequence[np.ndarray]
) -> np.ndarray:
    """Nelder and Mead's, from the best start. Settings are logarithms, or of that scale.

    A slow observer pairs with a quick plan, so one setting at a time would stall in that valley.
    """
    known = {(point + 0.0).tobytes(): evaluate(point) for point in starts}
    losses = [abs(each.loss) for each in known.values() if 0 < abs(each.loss) < np.inf]
    unit = 1e-3 * min(losses, default=1.0)

    def rank(point: np.ndarray) -> float:
        if (name := (point + 0.0).tobytes()) not in known:
            known[name] = evaluate(point)
        # A logarithm, but for a user's loss that is zero or negative.
        return np.arcsinh(min(known[name].loss, 1e100) / unit) + _FAILURE * known[name].failed

    best = min(starts, key=rank)
    size = len(best)
    options = {"xatol": _LAST_STEP, "fatol": _PROGRESS, "maxfev": _TRIALS * size}
    options["initial_simplex"] = best - _FIRST_STEP * np.eye(size + 1, size, -1)  # pyright: ignore[reportArgumentType]
    bounds = [(-_FARTHEST, _FARTHEST)] * size
    return scipy.optimize.minimize(rank, best, (), "Nelder-Mead", bounds=bounds, options=options).x
