"""The shortest horizon beyond which the controller hardly changes."""

import numpy as np
import scipy.linalg

from lpvdpc_jax.learning.exploration import Exploration
from lpvdpc_jax.learning.steady_state import pulse_responses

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


def choose_horizon(
    explored: Exploration, points: np.ndarray, tracking: np.ndarray, movement: np.ndarray
) -> int:
    """For diagonal weights, at some of the points of rest `[u, y]`, all in the user's units."""
    record, dead = explored.trainer.record, max(explored.screening.delays)
    tried = [steps for steps in _TRIED if steps * record.nu <= _MOST_VARIABLES] or _TRIED[:1]
    points = (points[:_POINTS] - record.offset) / record.scale
    movement, tracking = np.split(np.append(movement, tracking) * record.scale**2, [record.nu])
    needed = []
    for pulse in pulse_responses(explored.equation, record, points, tried[-1] - 1):
        moves = [_first_move(pulse[: steps - 1], tracking, movement) for steps in tried]
        off = [
            np.linalg.norm(move - moves[-1]) > _ALIKE * np.linalg.norm(moves[-1]) for move in moves
        ]
        needed.append(tried[max(np.flatnonzero(off) + 1, default=0)])
    return dead + int(np.quantile(needed, 0.7, method="lower"))
