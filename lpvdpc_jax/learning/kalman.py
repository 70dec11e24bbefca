"""A controller's observer: the fitted one, made quicker for loads that the record did not show."""

from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.linalg

from lpvdpc_jax.learning.linearization import Linear, linear_system
from lpvdpc_jax.prediction.equation import Equation
from lpvdpc_jax.prediction.observer import Observer

_WIDEST = 0.5
_SLOWER = 0.2  # The share of its speed that an observer must keep at the ends of p.


class Bandwidths(NamedTuple):
    """Up to which frequency, in radians a sample, each further disturbance outweighs the noise."""

    load: float = 0.25  # One that lasts, as the offset does,
    transient: float = 0.1  # and one that passes, as an error of the equation does.


def _imbalance(weights: np.ndarray, frequency: float) -> np.ndarray:
    """What each output's equation needs to move it by one, at the hardest frequency up to this."""
    ny, history, _ = weights.shape
    back = np.exp(
        -1j * np.linspace(0, min(frequency, np.pi), 16)[:, None] * np.arange(history, 0, -1)
    )
    response = np.eye(ny) - np.einsum("fh,ohi->foi", back, weights[..., -ny:])
    return np.linalg.norm(response, axis=2).max(0)


def _steady_gains(
    a: np.ndarray, c: np.ndarray, state: np.ndarray, output: np.ndarray
) -> np.ndarray:
    """For white noises that act on the state and on the output through these matrices."""
    q, r, s = state @ state.T, output @ output.T, state @ output.T
    try:
        p = scipy.linalg.solve_discrete_are(a.T, c.T, q, r, s=s)
    except (np.linalg.LinAlgError, ValueError):  # Poles too near the circle to be told apart.
        p = q
        for _ in range(2000):
            cross = a @ p @ c.T + s
            p = a @ p @ a.T + q - cross @ np.linalg.solve(c @ p @ c.T + r, cross.T)
    return np.linalg.solve(c @ p @ c.T + r, (a @ p @ c.T + s).T).T


def _kalman(
    equation: Equation,
    weights: np.ndarray,
    noise: np.ndarray,
    bandwidths: Bandwidths,
    patience: float,
) -> np.ndarray:
    """The gains on the remembered outputs, oldest first, and then on the offset."""
    ny, system = equation.ny, linear_system(weights, (0,) * equation.nu)
    size = system.remembered + ny
    a, c = system.a[:size, :size], system.c[:, :size]
    noise = np.diag(noise / noise.max() + 1e-3)
    fitted = system.correction(equation.gains, equation.offset_gain)[:size] @ noise
    transient, frequency = noise * _imbalance(weights, bandwidths.transient), bandwidths.load
    newest, offset = np.split(np.eye(size)[:, -2 * ny :], 2, axis=1)
    while True:
        load = noise * _imbalance(weights, frequency) * 2 * np.sin(min(frequency, np.pi) / 2)
        state = np.hstack([fitted, newest @ transient, offset @ load])
        gains = _steady_gains(a, c, state, np.hstack([noise, transient, 0 * load]))
        if not _slowest(gains, [system]) > np.exp(-1 / patience) or frequency >= _WIDEST:
            return gains
        frequency *= 1.1


def _slowest(gains: np.ndarray, systems: Sequence[Linear]) -> float:
    """The largest pole of the observer's error, on any of these."""
    size = len(gains)
    loops = [each.a[:size, :size] - gains @ each.c[:, :size] for each in systems]
    return float(np.abs(np.linalg.eigvals(loops)).max())


def observer_for(
    equation: Equation,
    weights: Sequence[np.ndarray],
    noise: np.ndarray,
    bandwidths: Bandwidths,
    patience: float,
) -> Observer:
    """The steady Kalman filter, in the user's units. At zero bandwidths it is the equation's own.

    Args:
        equation: With its fitted gains, which say how the record's disturbances act.
        weights: Its typical slopes, as for `linear_system`, at each level of a measured p. The
            gains are those of the first, unless another's suit all of them much better.
        noise: The standard deviation of each output's error one step ahead.
        bandwidths: The further disturbances.
        patience: The longest time constant, in samples, of following a load.
    """
    ny, nu = equation.ny, equation.nu
    systems = [linear_system(each, (0,) * nu) for each in weights]
    gains = _kalman(equation, weights[0], noise, bandwidths, patience)
    if systems[1:] and _slowest(gains, systems) > _slowest(gains, systems[:1]) ** _SLOWER:
        others = (_kalman(equation, each, noise, bandwidths, patience) for each in weights[1:])
        gains = min(gains, *others, key=lambda each: _slowest(each, systems))
    scale = equation.scales.scale[nu:]
    gains = gains.reshape(-1, ny, ny) * scale[:, None] / scale
    return Observer(gains[-2::-1], gains[-1])
