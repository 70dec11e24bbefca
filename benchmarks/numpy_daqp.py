"""The baseline: the same controller as a tight NumPy loop around DAQP.

All that does not depend on the sample is prepared once, LAPACK is called without SciPy's checks,
and input limits are passed as simple bounds. It takes the predictor's coefficients from the
library, so that the two solve the same problem.
"""

from typing import Any

import daqp
import numpy as np
from scipy.linalg.lapack import dtrtrs

from benchmarks.problems import Case


class NumpyController:
    """Frozen scheduling with at most one signal, scalar weights, and box limits."""

    def __init__(self, case: Case) -> None:
        controller, predictor = case.controller, case.controller.predictor
        theta = np.asarray(predictor._coefficients)[0]
        theta = np.pad(theta, [(0, 0)] * 3 + [(0, 2 - theta.shape[-1])])
        ny, past, steps = len(theta), predictor.past, predictor.horizon - 1
        nu = theta.shape[2] - 1 - ny
        rows, n = steps * ny, (steps + 1) * nu
        # Columns: the future outputs, the inputs, and the constant. One layer each for 1 and p.
        future = np.zeros((2, steps, ny, rows + n + 1))
        history = np.zeros((steps, ny, past, 2, 1 + nu + ny))
        for t in range(steps):
            future[0, t, :, t * ny : (t + 1) * ny] = np.eye(ny)
            for lag in range(past + 1):
                k, block = t + 1 + lag - past, theta[:, lag].transpose(2, 0, 1)
                if k <= 0:
                    history[t, :, k + past - 1] = block.swapaxes(0, 1)
                else:
                    future[:, t, :, (k - 1) * ny : k * ny] -= block[..., 1 + nu :]
                    future[:, t, :, -1] += block[..., 0]
                if k >= 0:
                    future[:, t, :, rows + k * nu : rows + (k + 1) * nu] = block[..., 1 : 1 + nu]
        self.level, self.slope = (np.asfortranarray(f.reshape(rows, -1)) for f in future)
        self.history, self.lags = history.reshape(rows, -1), np.zeros((past, 2, 1 + nu + ny))
        self.p_offset = float(np.sum(predictor._lift.p_offset))
        self.schedule, self.nu, self.rows, self.n = case.host_schedule, nu, rows, n

        cost, limits = controller.cost, controller.limits
        change = np.eye(n) - np.eye(n, k=-nu)
        self.rate = 0.0 if cost.rate is None else float(cost.rate / cost.Q)
        self.input_hessian = float(cost.R / cost.Q) * np.eye(n) + self.rate * change.T @ change
        self.y_lower, self.y_upper = map(float, limits.y)
        self.lower, self.upper = (np.full(n + rows, float(bound)) for bound in limits.u)
        self.sense = np.zeros(n + rows, np.intc)
        self.constrained, self.u = 0, np.zeros(nu)

    def reset(self, y: np.ndarray) -> None:
        self.u = np.zeros(self.nu)
        self.lags[:, 0] = np.concatenate([[1.0], self.u, y])
        self.lags[:, 1] = (self.schedule(y) - self.p_offset) * self.lags[:, 0]

    def _daqp(self, *problem: np.ndarray) -> np.ndarray:
        x, _, flag, info = daqp.solve(*problem, self.sense, primal_tol=1e-9)
        if flag != 1:
            raise RuntimeError(f"DAQP stopped with flag {flag}.")
        self.constrained += info["iterations"] > 1
        return x

    def step(self, y: np.ndarray, reference: np.ndarray) -> np.ndarray:
        """`reference` is flat, and starts at the next sample."""
        lags, nu, rows, n = self.lags, self.nu, self.rows, self.n
        p = self.schedule(y) - self.p_offset
        lags[:-1] = lags[1:]
        newest = lags[-1]
        newest[0, 1 : 1 + nu] = 0
        newest[0, 1 + nu :] = y
        newest[1] = p * newest[0]
        system = self.level + p * self.slope
        system[:, -1] += self.history.dot(lags.ravel())
        solved = dtrtrs(system[:, :rows], system[:, rows:], 1, 0, 1)[0]
        gain, free = np.ascontiguousarray(solved[:, :n]), solved[:, n]
        gradient = (free - reference).dot(gain)
        if self.rate:
            gradient[:nu] -= self.rate * self.u
        np.subtract(self.y_lower, free, out=self.lower[n:])
        np.subtract(self.y_upper, free, out=self.upper[n:])
        hessian = gain.T.dot(gain) + self.input_hessian
        self.u = u = self._daqp(hessian, gradient, gain, self.upper, self.lower)[:nu]
        newest[0, 1 : 1 + nu] = u
        newest[1, 1 : 1 + nu] = p * u
        return u


def host_loop(
    case: Case, controller: Any, start: np.ndarray, reference: np.ndarray, steps: int | None = None
) -> np.ndarray:
    """The inputs of one closed loop, for any controller with `reset` and `step`."""
    steps, ny = steps or len(reference), reference.shape[1]
    horizon = case.controller.predictor.horizon
    padded = np.pad(reference, [(0, horizon), (0, 0)], mode="edge").ravel()
    advance, y, inputs = case.host_plant(start), start, np.empty((steps, controller.nu))
    controller.reset(start)
    for k in range(steps):
        inputs[k] = u = controller.step(y, padded[(k + 1) * ny : (k + horizon) * ny])
        y = advance(u)
    return inputs
