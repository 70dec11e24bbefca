"""An equation's small changes about a point of rest, as a state-space system."""

from typing import Any, NamedTuple

import numpy as np
import scipy.linalg

from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.learning.sensitivity import slopes
from lpvdpc_jax.prediction.equation import Equation

QUICK = 0.6  # Radians a sample.


class Linear(NamedTuple):
    """`x⁺ = a x + b u` and `y = c x`, in scaled signals.

    x holds the outputs that are still read, oldest first, then the offset, then the sent inputs.
    """

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    remembered: int  # The entries of x before the offset.

    def pulses(self, steps: int) -> np.ndarray:
        """The outputs from one sample after a pulse of each input, as (step, ny, nu)."""
        x, found = self.b, []
        for _ in range(steps):
            found.append(self.c @ x)
            x = np.clip(self.a @ x, -1e30, 1e30)
        return np.array(found)

    def growth(self) -> float:
        """The factor by which a free response grows with each sample."""
        own = self.a[: self.remembered, : self.remembered]
        return float(np.abs(np.linalg.eigvals(own)).max())

    def correction(self, gains: np.ndarray, offset_gain: np.ndarray) -> np.ndarray:
        """What x⁺ gains for a unit of error, under an observer."""
        rows = np.vstack([*gains[: self.remembered // len(self.c)][::-1], offset_gain])
        before = self.remembered + len(self.c) - len(rows)
        return np.pad(rows, [(before, len(self.a) - before - len(rows)), (0, 0)])


def linear_system(weights: np.ndarray, delays: tuple[int, ...]) -> Linear:
    """From the output's slopes (ny, history, `[u, y]`) by a window."""
    (ny, history, _), nu, dead = weights.shape, len(delays), max(delays)
    of_u = np.zeros((ny, history + dead, nu))
    for index, delay in enumerate(delays):
        of_u[:, dead - delay :, index][:, :history] = weights[..., index]
    of_y = weights[:, int(np.argmax(weights[..., nu:].any((0, 2)))) :, nu:].reshape(ny, -1)
    c, size = np.hstack([of_y, np.eye(ny), of_u.reshape(ny, -1)]), of_y.shape[1]
    shifts = (np.eye(size, k=ny), np.eye(ny), np.eye(of_u[0].size, k=nu))
    a = np.asarray(scipy.linalg.block_diag(*shifts))
    a[size - ny : size] = c
    return Linear(a, np.eye(len(a))[:, -nu:], c, size)


def slopes_at(equation: Equation, points: np.ndarray, external: Any = 0.0) -> np.ndarray:
    """For `linear_system`, at each row of the scaled `[u, y]`."""
    return slopes(equation, equation.resting(points, external))


def slopes_near(
    equation: Equation,
    delays: tuple[int, ...],
    record: Record,
    point: np.ndarray,
    external: Any = 0.0,
) -> np.ndarray:
    """Their mean along the record's moves near one such point.

    At rest itself, the slopes of dry friction or of backlash say nothing of any real move.
    """
    windows = record.windows(equation.history, delays).reshape(-1, equation.history, len(point))
    centres = windows.mean(1, keepdims=True)
    near = np.argsort(((centres[:, 0] - point) ** 2).sum(1))[: max(10, len(windows) // 10)]
    memory = equation.resting(np.tile(point, (len(near), 1)), external)
    return slopes(equation, memory._replace(window=(windows - centres)[near] + point)).mean(0)


def poles_at(equation: Equation, points: np.ndarray, external: Any = 0.0) -> np.ndarray:
    """At up to 16 of these rows of `[u, y]`."""
    weights = np.nan_to_num(slopes_at(equation, points[:: -(-len(points) // 16)], external))
    ny, size = equation.ny, equation.history * equation.ny
    companions = np.tile(np.eye(size, k=ny), (len(weights), 1, 1))
    companions[:, -ny:] = weights[..., equation.nu :].reshape(-1, ny, size)
    return np.linalg.eigvals(companions)


def rings(equation: Equation, record: Record) -> bool:
    """Whether it has a quick mode that grows. A smooth record lets that pass, but no loop does."""
    poles = np.array([poles_at(equation, record.signals, level) for level in record.levels])
    return bool(np.any((np.abs(poles) > 1) & (np.abs(np.angle(poles)) >= QUICK)))


def central(equation: Equation, delays: tuple[int, ...]) -> Linear:
    """At the record's mean."""
    return linear_system(slopes_at(equation, np.zeros((1, equation.nu + equation.ny)))[0], delays)
