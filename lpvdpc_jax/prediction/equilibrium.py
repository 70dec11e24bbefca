"""Where a predictor rests."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import add_diagonal, entry, mm, solve_spd
from lpvdpc_jax.data.functions import Function, newest
from lpvdpc_jax.prediction.base import AbstractPredictor

_STEPS = 16
_STARTS = (0.5, 0.25, 0.75, 0.05, 0.95)  # Between the bounds. The earlier of equals wins.


def imbalance(
    predictor: AbstractPredictor, schedule: Function, u: Array, y: Array, external: Array
) -> Array:
    """How far the next output is from `y`, after rest at `(u, y)`."""
    p = jnp.concatenate([newest(schedule, u[None], y[None]), external])
    u, y, p = (jnp.tile(value, (predictor._shape.span + 1, 1)) for value in (u, y, p))
    return -predictor._residuals(u, y, p[None])[0]


def root_within(
    function: Any, lower: Array, upper: Array, starts: Any = _STARTS, least_ridge: float = 1e-30
) -> Array:
    """The point between the bounds at which a function is nearest to zero, by damped Newton."""
    width = upper - lower

    def scaled(x: Array) -> Array:
        return function(lower + width * x)

    def size(x: Array) -> Array:
        return jnp.nan_to_num(jnp.sum(scaled(x) ** 2), nan=jnp.inf)

    def improve(_: Array, x: Array) -> Array:
        slopes = jax.jacfwd(scaled)(x)
        curvature = mm(slopes.T, slopes)
        ridge = jnp.sqrt(jnp.finfo(x.dtype).eps) * 1e-2 * jnp.trace(curvature) + least_ridge
        step = solve_spd(add_diagonal(curvature, ridge), mm(scaled(x), slopes))[0]
        step = jnp.nan_to_num(step / jnp.maximum(1, 5 * jnp.abs(step).max()))
        return jnp.clip(x - step, 0, 1)

    def solve(start: Array) -> tuple[Array, Array]:
        x = lax.fori_loop(0, _STEPS, improve, jnp.broadcast_to(start, lower.shape))
        return x, size(x)

    starts = jnp.asarray(starts, lower.dtype)
    points, sizes = lax.map(solve, starts)
    tie = 1e-9 * size(jnp.zeros_like(lower)) * np.arange(len(starts))
    return lower + width * entry(points, jnp.argmin(sizes + jnp.nan_to_num(tie, posinf=0)))


def holding_input(
    predictor: AbstractPredictor,
    schedule: Function,
    y: Array,
    external: Array,
    bounds: tuple[Array, Array],
) -> Array:
    """The input between finite bounds under which the predictor comes nearest to rest at `y`."""
    scale = 1 if predictor._coverage is None else predictor._coverage.y_scale
    return root_within(lambda u: imbalance(predictor, schedule, u, y, external) / scale, *bounds)
