"""`Stages` with limits on the variables' changes and on z, for the interior-point method."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvdpc_jax.base.linalg import mm
from lpvdpc_jax.qp.stages import Stages, solve_held


def _times(matrices: Array, signal: Array) -> Array:
    return (matrices * signal[:, None]).sum(2)


def _earlier(signal: Array) -> Array:
    return jnp.pad(signal[1:], [(0, 1), (0, 0)])


class StagedRows(NamedTuple):
    """A `Structure` whose point is all x and then all z.

    Attributes:
        normals: Of each step's rows: those on x, on its change and on z. The values come in that
            order, and within each kind step by step.
    """

    stages: Stages
    normals: tuple[Float[Array, "rows channels"], ...]

    def parts(self, point: Array) -> tuple[Array, Array]:
        steps, nx, _ = self.stages.of_x.shape
        return point[: steps * nx].reshape(steps, -1), point[steps * nx :].reshape(steps, -1)

    def _signals(self, point: Array) -> tuple[Array, ...]:
        x, z = self.parts(point)
        return x, x - jnp.pad(x[:-1], [(1, 0), (0, 0)]), z

    def _joined(self, on_x: Array, on_change: Array, on_z: Array) -> Array:
        """The transpose of `_signals`."""
        return jnp.concatenate([(on_x + on_change - _earlier(on_change)).ravel(), on_z.ravel()])

    def _kinds(self, values: Array) -> list[Array]:
        steps, nx, _ = self.stages.of_x.shape
        counts = [nx, *map(len, self.normals)]
        parts = jnp.split(values, steps * np.cumsum(counts[:-1]))
        return [part.reshape(steps, count) for part, count in zip(parts, counts, strict=True)]

    def by_step(self, values: Array) -> Array:
        """With a row for each step."""
        return jnp.hstack(self._kinds(values))

    def flat(self, by_step: Array) -> Array:
        ends = np.cumsum([self.stages.of_x.shape[1], *map(len, self.normals[:-1])])
        return jnp.concatenate([x.ravel() for x in jnp.split(by_step, ends, axis=1) if x.size])

    def values(self, point: Array) -> Array:
        signals = self._signals(point)
        rows = (_times(a[None], x) for a, x in zip(self.normals, signals, strict=True))
        return jnp.concatenate([part.ravel() for part in (signals[0], *rows) if part.size])

    def forces(self, dual: Array) -> Array:
        own, *rows = self._kinds(dual)
        on_x, *others = (_times(a.T[None], x) for a, x in zip(self.normals, rows, strict=True))
        return self._joined(own + on_x, *others)

    def slope(self, point: Array) -> Array:
        on_x, on_change, on_z = map(_times, self.stages[1:4], self._signals(point))
        pull_x, pull_z = jnp.split(self.stages.pull, [on_x.shape[1]], axis=1)
        return self._joined(on_x + pull_x, on_change, on_z + pull_z)

    def reduced(self, slope: Array) -> Array:
        (on_x, on_z), (_, nz, lags, _) = self.parts(slope), self.stages.weights.shape

        def earlier(costate: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
            k, on_x, on_z = now
            both = mm(costate, self.stages.effect(k)) + jnp.concatenate([on_x, on_z])
            return jnp.concatenate([both[-nz:], costate[:-nz]]), both[:-nz]

        each = (jnp.arange(len(on_x)), on_x, on_z)
        return lax.scan(earlier, jnp.zeros(nz * lags, slope.dtype), each, reverse=True)[1].ravel()

    def reach(self, variances: Array) -> Array:
        steps, (_, nz, lags, _) = len(self.stages.of_x), self.stages.weights.shape
        of_x, (on_x, on_change, on_z) = variances.reshape(steps, -1), self.normals

        def later(covariance: Array, now: tuple[Array, Array]) -> tuple[Array, Array]:
            by_x, by_z = jnp.split(self.stages.effect(now[0]), [of_x.shape[1]], axis=1)

            def onwards(rows: Array) -> Array:
                return jnp.pad(rows[nz:], [(0, nz), (0, 0)]) + mm(by_z, rows[:nz])

            found = (mm(on_z, covariance[:nz, :nz]) * on_z).sum(1)
            return onwards(onwards(covariance).T) + mm(by_x * now[1], by_x.T), found

        start = jnp.zeros((nz * lags,) * 2, variances.dtype)
        of_z = lax.scan(later, start, (jnp.arange(steps), of_x))[1]
        of_change = of_x + jnp.pad(of_x[:-1], [(1, 0), (0, 0)])
        rows = (_times(on_x[None] ** 2, of_x), _times(on_change[None] ** 2, of_change), of_z)
        return jnp.concatenate([part.ravel() for part in (of_x, *rows) if part.size])

    def newton(self, weights: Array, slope: Array, held: Array, by: Array) -> tuple[Array, ...]:
        own, *rows = self._kinds(weights)
        of_x, of_change, of_z = (
            cost + (each[:, :, None, None] * (a[:, :, None] * a[:, None])).sum(1)
            for cost, each, a in zip(self.stages[1:4], rows, self.normals, strict=True)
        )
        of_x += own[..., None] * np.eye(own.shape[1], dtype=own.dtype)
        stages = Stages(self.stages.weights, of_x, of_change, of_z, jnp.hstack(self.parts(slope)))
        x, force, (z, sound) = solve_held(stages, held.reshape(own.shape), by.reshape(own.shape))
        return jnp.concatenate([x.ravel(), z.ravel()]), force.ravel(), sound
