"""The horizons to rehearse, and where in one the inputs begin to tell."""

from typing import Any

import numpy as np
import scipy.linalg

from lpvdpc_jax.design.aims import Weights
from lpvdpc_jax.learning.identified import IdentifiedPlant
from lpvdpc_jax.learning.linearization import Linear, linear_system, slopes_at
from lpvdpc_jax.twin.ensemble import Ensemble

_TRIED = (12, 15, 20, 25, 30, 40, 50, 60)  # Beyond the dead time.
_ALIKE = 1.01
_CALMER = 3.0  # Tuning may weigh the movement this much more, which needs a longer view.
_POINTS = 8
_MOST_VARIABLES = 120
_RUN = 150


def _loop_cost(system: Linear, steps: int, tracking: np.ndarray, movement: np.ndarray) -> float:
    """Of an unconstrained controller that looks this far ahead, for a step of each reference."""
    a, b, c, _ = system
    (ny, size), nu, response = c.shape, b.shape[1], system.pulses(steps).cumsum(0)
    gain = np.block([
        [scipy.linalg.toeplitz(response[:, i, j], np.zeros(steps)) for j in range(nu)]
        for i in range(ny)
    ])  # fmt: skip
    weighted = gain.T * np.repeat(tracking, steps)
    hessian = weighted @ gain + np.diag(np.repeat(movement, steps))
    solved: Any = scipy.linalg.lstsq(hessian, weighted, check_finite=False, lapack_driver="gelsy")
    law, held, free = solved[0][::steps].reshape(nu, ny, steps), a + b @ np.eye(size)[-nu:], [c]
    for _ in range(steps):
        free.append(free[-1] @ held)
    feedback, x = np.einsum("uok,kox->ux", law, free[1:]), np.zeros((size, ny))
    closed, pull, states = held - b @ feedback, b @ law.sum(2), [x]
    for _ in range(_RUN):
        states.append(closed @ states[-1] + pull)
    moves, errors = law.sum(2) - feedback @ states[:-1], c @ states[1:] - np.eye(ny)
    cost = (tracking @ errors**2 + movement @ moves**2).sum()
    return float(np.nan_to_num(cost, nan=np.inf))


def _systems(plant: IdentifiedPlant, twin: Ensemble) -> list[Linear]:
    """From the moved inputs, without their dead times, at some points of rest and values of p."""
    equation, (offset, scale, *_) = plant.equation, plant.equation.scales
    points = twin.rests[: _POINTS if equation.units or equation.terms else 1]
    levels = (twin.levels - plant.record.scales.p_offset) / plant.record.scales.p_scale
    return [
        linear_system(np.delete(slopes, list(twin.measured), -1), (0,) * len(twin.moved))
        for level in levels
        for slopes in slopes_at(equation, (points[:: len(levels)] - offset) / scale, level)
    ]


def onset_of(
    plant: IdentifiedPlant, twin: Ensemble, blocks: int, share: float
) -> np.ndarray | None:
    """The block at which some input has done this share of what it can do to each output.

    `None` if that is the first after the dead time for all of them.
    """
    delays, found = np.array(plant.delays)[twin.moved], []
    for system in _systems(plant, twin):
        steps = np.pad(np.abs(system.pulses(blocks).cumsum(0)), [(1, 0), (0, 0), (0, 0)])
        late = np.maximum(np.arange(blocks)[:, None] - delays, 0)
        reach = np.take_along_axis(steps, late[:, None], 0).max(2)
        found.append(np.argmax(reach >= share * reach.max(0), axis=0))
    onset = np.quantile(found, 0.7, axis=0, method="lower")
    return onset if np.any(onset > delays.min() + 1) else None


def horizons_for(plant: IdentifiedPlant, twin: Ensemble, weights: Weights) -> list[int]:
    """In samples: the shortest that serves a linear loop, and if there is room a longer one.

    Limits and a preview may need more, which only a rehearsal shows.
    """
    equation, moved, scale = plant.equation, twin.moved, plant.equation.scales.scale
    dead, most = max(plant.delays[index] for index in moved), _MOST_VARIABLES // len(moved)
    tried = [steps for steps in _TRIED if steps <= most] or _TRIED[:1]
    movement, tracking = np.split(np.append(*weights[::-1]) * scale**2, [equation.nu])
    needed, movement, tracking = [], movement[moved], plant.every * tracking
    tracking[list(twin.zones)] = 0
    for system in _systems(plant, twin):
        with np.errstate(all="ignore"):
            costs = [_loop_cost(system, n - 1, tracking, _CALMER * movement) for n in tried]
        needed.append(tried[int(np.argmax(np.array(costs) / _ALIKE <= min(costs)))])
    steps = int(np.quantile(needed, 0.7, method="higher" if equation.externals else "lower"))
    return [(dead + n - 1) * plant.every + 1 for n in [steps, *[2 * steps] * (2 * steps <= most)]]
