"""A controller's observer: the fitted one, made quicker for loads that the record did not show."""

from typing import NamedTuple

import numpy as np
import scipy.linalg

from lpvdpc_jax.learning.linearization import linear_system
from lpvdpc_jax.prediction.equation import Equation
from lpvdpc_jax.prediction.observer import Observer

_WIDEST = 0.5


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


def observer_for(
    equation: Equation,
    weights: np.ndarray,
    noise: np.ndarray,
    bandwidths: Bandwidths,
    patience: float,
) -> Observer:
    """The steady Kalman filter, in the user's units. At zero bandwidths it is the equation's own.

    Args:
        equation: With its fitted gains, which say how the record's disturbances act.
        weights: Its typical slopes, as for `linear_system`.
        noise: The standard deviation of each output's error one step ahead.
        bandwidths: The further disturbances.
        patience: The longest time constant, in samples, of following a load.
    """
    ny, nu = equation.ny, equation.nu
    system = linear_system(weights, (0,) * nu)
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
        slowest = np.abs(np.linalg.eigvals(a - gains @ c)).max()
        if not slowest > np.exp(-1 / patience) or frequency >= _WIDEST:
            break
        frequency *= 1.1
    scale = equation.scales.scale[nu:]
    gains = gains.reshape(-1, ny, ny) * scale[:, None] / scale
    return Observer(gains[-2::-1], gains[-1])
