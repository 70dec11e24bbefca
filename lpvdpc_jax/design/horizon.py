"""The shortest horizon beyond which the controller hardly changes."""

import numpy as np
import scipy.linalg

from lpvdpc_jax.design.aims import Weights
from lpvdpc_jax.learning.linearization import linear_system, slopes_at
from lpvdpc_jax.learning.scoring import Settled

_TRIED = (12, 15, 20, 25, 30, 40, 50, 60)  # Beyond the dead time.
_ALIKE = 0.1
_POINTS = 8
_MOST_VARIABLES = 120


def _first_move(pulse: np.ndarray, tracking: np.ndarray, movement: np.ndarray) -> np.ndarray:
    """How an unconstrained controller first answers a step of each reference."""
    (steps, ny, nu), response = pulse.shape, pulse.cumsum(0)
    gain = np.block([
        [scipy.linalg.toeplitz(response[:, i, j], np.zeros(steps)) for j in range(nu)]
        for i in range(ny)
    ])  # fmt: skip
    weighted = gain.T * np.repeat(tracking, steps)
    hessian = weighted @ gain + np.diag(np.repeat(movement, steps))
    return np.linalg.lstsq(hessian, weighted.reshape(-1, ny, steps).sum(-1))[0][::steps]


def choose_horizon(own: Settled, points: np.ndarray, weights: Weights) -> int:
    """In blocks, for their diagonal weights at some points of rest `[u, y]`, in the user's units."""
    equation, dead, (offset, scale, *_) = own.equation, max(own.delays), own.equation.scales
    tried = [steps for steps in _TRIED if steps * equation.nu <= _MOST_VARIABLES] or _TRIED[:1]
    movement, tracking = np.split(np.append(*weights[::-1]) * scale**2, [equation.nu])
    needed = []
    for slopes in slopes_at(equation, (points[:_POINTS] - offset) / scale):
        pulse = linear_system(slopes, (0,) * equation.nu).pulses(tried[-1] - 1)
        moves = [_first_move(pulse[: steps - 1], tracking, movement) for steps in tried]
        off = [
            np.linalg.norm(move - moves[-1]) > _ALIKE * np.linalg.norm(moves[-1]) for move in moves
        ]
        needed.append(tried[max(np.flatnonzero(off) + 1, default=0)])
    return dead + int(np.quantile(needed, 0.7, method="lower"))
