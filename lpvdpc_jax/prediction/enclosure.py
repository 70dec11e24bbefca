"""How far the outputs can stray from a prediction that holds p. docs/limits.md has the proof."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvdpc_jax.base.linalg import entry, mm
from lpvdpc_jax.prediction.base import UNROLLED_UP_TO, AbstractPredictor, substitute

_WIDEST = 1e15  # A tube that explodes stops here, so that no derivative becomes NaN.


class Interval(NamedTuple):
    lower: Array
    upper: Array


def _responses(predictor: AbstractPredictor, p: Array, steps: int) -> tuple[Array, Array]:
    """The outputs' pulse responses while p is held: to an error of the equation, as
    (ny, ny, lag), and to each scheduling signal's product with `[1, u, y]`, as
    (signal, np, ny, lag)."""
    shape = predictor._shape
    ny, held = shape.ny, jnp.broadcast_to(p, (1, shape.span + 1, shape.np))

    def slope(unit: Array) -> Array:
        return jax.jvp(predictor._weights, (held,), (jnp.broadcast_to(unit, held.shape),))[1][0]

    slopes = jax.vmap(slope)(jnp.eye(shape.np, dtype=p.dtype))  # (np, ny, lag, signal)
    signals = slopes.shape[-1]
    pulses = slopes[:, :, ::-1].transpose(2, 1, 3, 0).reshape(shape.span + 1, ny, -1)
    errors = jnp.eye(ny, dtype=p.dtype) * (np.arange(shape.span + 1) == 0)[:, None, None]
    pulses = jnp.pad(jnp.concatenate([errors, pulses], -1), [(0, steps), (0, 0), (0, 0)])[:steps]
    of_y = predictor._weights(held)[:, :, :-1, 1 + shape.nu :]
    found = substitute(
        jnp.zeros((steps, ny)),
        jnp.broadcast_to(jnp.eye(ny)[:, None], (steps, ny, 1, ny)),
        jnp.broadcast_to(of_y, (steps, *of_y.shape[1:])),
        pulses,
        jnp.zeros((shape.span, *pulses.shape[1:])),
    )
    products = found[..., ny:].reshape(steps, ny, signals, shape.np)
    return found[..., :ny].transpose(1, 2, 0), products.transpose(2, 3, 1, 0)


def _widened(bounds: Interval, low: Array, high: Array, least: Array, most: Array) -> Interval:
    """Add, for each scheduling signal, its change times an effect from `low` to `high`."""
    lower = bounds.lower + jnp.minimum(most * low, least * high).sum(0)
    upper = bounds.upper + jnp.maximum(most * high, least * low).sum(0)
    return Interval(jnp.maximum(lower, -_WIDEST), jnp.minimum(upper, _WIDEST))


def enclose(
    predictor: AbstractPredictor,
    p: Float[Array, " np"],
    u: Float[Array, "steps nu"],
    y: Float[Array, "steps ny"],
    change: Interval,
    error: Interval,
    measured: bool,
) -> Interval:
    """Bounds (steps, ny) on the true outputs less `y`, the prediction for the arriving inputs `u`.

    Args:
        change: Of the scheduling from `p` at each step, (steps, np). It must include zero.
        error: Of the equation, (ny,).
        measured: Whether the first output is a measurement, which no error reaches.
    """
    steps, nu = u.shape
    of_errors, of_products = _responses(predictor, p, steps)

    def from_errors(rising: Array, falling: Array) -> Array:
        each = (of_errors * jnp.where(of_errors > 0, rising[:, None], falling[:, None])).sum(1)
        return mm(each, jnp.asarray(np.tri(steps, k=-int(measured)).T, each.dtype))

    bounds = Interval(from_errors(*error), from_errors(*error[::-1]))  # (ny, step)
    if not predictor._shape.np:
        return Interval(bounds.lower.T, bounds.upper.T)
    if predictor._shape.feedthrough:  # A sample's p then acts on its own output, through u alone.
        at_once = of_products[0, ..., :1] + mm(
            jnp.moveaxis(of_products[1 : 1 + nu, ..., 0], 0, -1), u.T
        )
        bounds = _widened(bounds, at_once, at_once, *(end.T[:, None] for end in change))
    padded = jnp.pad(of_products[..., 1:], [(0, 0)] * 3 + [(steps, 0)])

    def add(bounds: Interval, now: tuple[Any, ...]) -> tuple[Interval, None]:
        """What the scheduling of sample k does to every later one. Its own tube is final."""
        k, u, y, change = now
        first = steps - 1 - k
        later = lax.dynamic_slice_in_dim(padded, first, steps, 3, allow_negative_indices=False)
        lower, upper = (entry(bound.T, k) for bound in bounds)
        middle, radius = jnp.concatenate([u, y + (lower + upper) / 2]), (upper - lower) / 2
        centre = later[0] + (later[1:] * middle[:, None, None, None]).sum(0)
        spread = (jnp.abs(later[1 + nu :]) * radius[:, None, None, None]).sum(0)
        ends = (end[:, None, None] for end in change)
        return _widened(bounds, centre - spread, centre + spread, *ends), None

    samples = jax.tree.map(lambda part: part[:-1], (jnp.arange(steps), u, y, change))
    bounds = lax.scan(add, bounds, samples, unroll=steps <= UNROLLED_UP_TO)[0]
    return Interval(bounds.lower.T, bounds.upper.T)
