"""The true extremes of an LPV system's outputs under given inputs, in plain NumPy."""

import itertools
from dataclasses import dataclass

import numpy as np
import scipy.optimize

import lpvdpc_jax as dpc
from tests.support.oracles import System


@dataclass
class Doubt:
    """A system at rest at the origin, whose p starts at `now` and stays within 0 and 1."""

    system: System
    now: np.ndarray
    rate: float
    error: float
    horizon: int = 5

    @staticmethod
    def random(seed, nu=1, ny=1, np_=1, feedthrough=False):
        rng = np.random.default_rng([seed, 1])
        system = System.random(seed, nu, ny, np_, feedthrough)
        return Doubt(system, rng.uniform(0, 1, np_), rng.uniform(0.05, 0.3), rng.uniform(0, 0.03))

    def tube(self, **options):
        return dpc.Tube(bounds=(0, 1), rate=self.rate, error=self.error, **options)

    def plan(self, scheduling, limits, reference, **options):
        _, _, ny, nu = self.system.b.shape
        predictor = dpc.ModelPredictor(self.system.model, self.horizon)
        options = {"scheduling": scheduling, "solver": dpc.ActiveSet()} | options
        controller = dpc.Controller(predictor, dpc.Cost(R=0.01), limits, **options)
        rest = dpc.Trajectory(np.zeros((2, nu)), np.zeros((2, ny)), np.tile(self.now, (2, 1)))
        return controller.step(controller.init(rest), np.zeros(ny), reference, p=self.now)[1]

    def edges(self, u, p):
        """(side, ..., step, ny) for sequences p of shape (..., step, np), with the worst errors."""
        system, (steps, ny) = self.system, (len(u), self.system.a.shape[-1])
        basis = np.concatenate([np.ones((*p.shape[:-1], 1)), p], axis=-1)
        u = np.pad(np.asarray(u)[..., None], [(0, 0), (0, 0), (0, steps * ny)])
        # The first column is the output, and the others are its response to each error.
        errors, y = np.eye(1 + steps * ny)[1:].reshape(steps, ny, -1), []

        def weight(coefficients, k):
            return np.tensordot(basis[..., k, :], coefficients, 1)

        for k in range(steps):
            total = np.zeros((*p.shape[:-2], 1, 1)) + errors[k] * (k > 0 or system.d is not None)
            total = total if system.d is None else total + weight(system.d, k) @ u[k]
            for a, b, m in zip(system.a, system.b, range(k - 1, -1, -1), strict=False):
                total = total + weight(b, m) @ u[m] - weight(a, m) @ y[m]
            y.append(total)
        y = np.stack(y, axis=-3)
        spread = self.error * np.abs(y[..., 1:]).sum(-1)
        return np.array([y[..., 0] - spread, y[..., 0] + spread])

    def sequence(self, moves):
        """From moves between -1 and 1, of shape (..., horizon - 1, np)."""
        p = [np.broadcast_to(self.now, moves[..., 0, :].shape)]
        for move in np.moveaxis(moves, -2, 0):
            p.append(np.clip(p[-1] + self.rate * move, 0, 1))
        return np.stack(p, axis=-2)

    def extremes(self, u, search=True):
        """(side, step, ny) over every corner sequence, then improved by an optimiser."""
        shape = (self.horizon - 1, len(self.now))
        corners = np.array(list(itertools.product((-1.0, 1.0), repeat=np.prod(shape))))

        def lowered(moves):  # Both sides, as something to minimise.
            lower, upper = self.edges(u, self.sequence(moves.reshape(-1, *shape)))
            return np.stack([lower, -upper], axis=1)

        values = lowered(corners)
        best = values.min(0)
        for at in np.ndindex(best.shape) if search else ():

            def value_and_slope(x, at=at):
                found = lowered(x + 1e-7 * np.eye(1 + len(x))[:, 1:])[:, *at]
                return found[0], (found[1:] - found[0]) / 1e-7

            for start in (0.9 * corners[values[:, *at].argmin()], 0 * corners[0]):
                bounds = [(-1, 1)] * len(start)
                found = scipy.optimize.minimize(value_and_slope, start, jac=True, bounds=bounds)
                best[at] = min(best[at], found.fun)
        return best * np.array([1, -1])[:, None, None]
