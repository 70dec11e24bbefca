"""The true derivatives of a prediction whose p follows it."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lpvdpc_jax.base.linalg import entry, for_each, pivoted_solver, stretch
from lpvdpc_jax.data.functions import Function, Network, delayed, reach_of, sliding
from lpvdpc_jax.prediction.affine import constant
from lpvdpc_jax.prediction.base import AbstractPredictor, substitute
from lpvdpc_jax.prediction.rollout import Path, Start, last_samples, where_defined


class Tangent(NamedTuple):
    """The time-varying difference equation that changes from a path obey.

    Its weights are the predictor's own plus those that act through p. They multiply the inputs
    as they arrive after `delays`, then the outputs. If the scheduling function reads the inputs
    after other delays than the predictor, each input comes twice.
    """

    weights: Float[Array, "equation ny lags channel"]
    direct: Float[Array, "equation ny inputs"] | None  # Of the newest inputs, with feedthrough.
    at_rest: Float[Array, "ny nu+ny"]  # The last equation's through p, summed over the lags.
    delays: tuple[int, ...]


def _slopes(schedule: Function, start: Start, path: Path) -> Array:
    """The derivative of each sample's own p by its window, as (sample, p, lag, `[u, y]`)."""
    if isinstance(schedule, Network):  # The path has its values already.
        return (1 - path.p[:, : len(schedule.bias), None, None] ** 2) * schedule.weights
    (steps, nu), reach = path.u.shape, reach_of(schedule)
    size = steps + reach.samples - 1
    u = last_samples(jnp.vstack([start.u, path.u]), steps + reach.earlier)
    y = last_samples(jnp.vstack([start.y, path.y]), size)
    signals = jnp.hstack([delayed(u, reach.delays, size), y])

    def function(window: Array, p: Array) -> Array:
        return where_defined(schedule, window[:, :nu], window[:, nu:], lax.stop_gradient(p))

    few = reach.samples * signals.shape[1] <= max(2, path.p.shape[1])

    def at(k: Array) -> Array:
        window, p = stretch(signals, k, reach.samples), entry(path.p, k)
        slopes = (jax.jacfwd if few else jax.jacrev)(function)(window, p)
        return jnp.where(jnp.isfinite(slopes), slopes, 0)

    return for_each(at, jnp.arange(steps))


def _without_loop(weights: Array) -> Array:
    """One equation with feedthrough, whose newest output acts on itself, solved for that output."""
    ny = len(weights)
    solve = pivoted_solver(jnp.eye(ny) - weights[:, -1, -ny:], library=False)
    return jax.vmap(solve, 1, 1)(weights.reshape(ny, -1)).reshape(weights.shape)


def tangent_sizes(predictor: AbstractPredictor, schedule: Function) -> tuple[int, tuple[int, ...]]:
    """Its lags and its `delays`."""
    shape, reach = predictor._shape, reach_of(schedule)
    own, read = (delays or (0,) * shape.nu for delays in (shape.delays, reach.delays))
    return shape.span + reach.samples - 1, own + read * (reach.of_input and own != read)


def tangent_of(
    predictor: AbstractPredictor, schedule: Function, start: Start, path: Path
) -> Tangent:
    shape, reach = predictor._shape, reach_of(schedule)
    span, nu, ny, more = shape.span, shape.nu, shape.ny, reach.samples - 1
    steps = jnp.arange(int(start.newest is not None), len(path.u))
    sent = jnp.vstack([last_samples(start.u, span + shape.dead), path.u])
    u = delayed(sent, shape.delays, span + len(path.u))
    y, p = (
        jnp.vstack([last_samples(a, span), b]) for a, b in ((start.y, path.y), (start.p, path.p))
    )
    slopes = jnp.pad(_slopes(schedule, start, path), [(span, 0), (0, 0), (0, 0), (0, 0)])
    delays = tangent_sizes(predictor, schedule)[1]

    def windows(k: Array) -> list[Array]:
        return [stretch(signal, k, span + 1) for signal in (u, y, p, slopes)]

    def later(weights: Array, by: int) -> Array:
        sides = [(0, 0, 0), (0, 0, 0), (by, more - by, 0), (0, 0, 0)]
        return lax.pad(weights, jnp.zeros((), weights.dtype), sides)

    def equations(u: Array, y: Array, p: Array, slopes: Array) -> tuple[Any, ...]:
        signals = jnp.concatenate([jnp.ones((*u.shape[:2], 1), u.dtype), u, y], axis=-1)
        weights, pull = jax.vjp(predictor._weights, p)
        single = (
            jnp.pad(signals[:, None], [(0, 0), (i, ny - 1 - i), (0, 0), (0, 0)]) for i in range(ny)
        )
        by_p = jnp.stack([pull(row)[0][..., : slopes.shape[2]] for row in single], 1)
        # (equation, ny, lag of p, lag within its window, [u, y])
        through = (by_p[..., None, None] * slopes[:, None]).sum(3)
        through = sum(
            (later(through[:, :, :, j], j) for j in range(1, more + 1)),
            later(through[:, :, :, 0], 0),
        )
        weights = later(weights[..., 1:], more)
        if len(delays) == nu:
            weights += through
        else:
            parts = [weights[..., :nu], through[..., :nu], weights[..., nu:] + through[..., nu:]]
            weights = jnp.concatenate(parts, axis=-1)
        if not shape.feedthrough:
            return weights[:, :, :-1], None, through.sum(2)
        weights = jax.vmap(_without_loop)(weights)
        return weights[:, :, :-1], weights[:, :, -1, :-ny], through.sum(2)

    def one(k: Array) -> tuple[Any, ...]:
        return jax.tree.map(lambda x: x[0], equations(*(x[None] for x in windows(k))))

    # Each equation of a multi-step predictor has coefficients of its own.
    found = for_each(one, steps) if shape.rows == 1 else equations(*jax.vmap(windows)(steps))
    return Tangent(found[0], found[1], found[2][-1], delays)


def held_tangent(predictor: AbstractPredictor, start: Start, p: Array) -> Tangent:
    """That of one equation without feedthrough, for a scheduling that does not follow the path."""
    shape = predictor._shape
    p = jnp.vstack([last_samples(start.p, shape.lag), p])[1:]
    weights = predictor._weights(sliding(p, shape.lag + 1))[:, :, :-1, 1:]
    return Tangent(weights, None, jnp.zeros_like(weights[0, :, 0]), shape.delays or (0,) * shape.nu)


def condensed(tangent: Tangent, path: Path, inputs: Array) -> tuple[Array, Array]:
    """The outputs to first order, for inputs that are given as affine maps.

    The second result is what p's change adds to the last equation if all of its samples move as
    the last one does.
    """
    (count, ny, lags, _), (steps, nu, columns) = tangent.weights.shape, inputs.shape
    change, delays = inputs - constant(path.u, columns), tangent.delays
    padded = jnp.pad(change, [(lags + max(delays), 0), (0, 0), (0, 0)])
    maps = [delayed(padded, delays[k : k + nu], lags + count) for k in range(0, len(delays), nu)]
    of_u, of_y = tangent.weights[..., :-ny], tangent.weights[..., -ny:]
    if tangent.direct is not None:
        of_u = jnp.concatenate([of_u, tangent.direct[:, :, None]], axis=2)
    level, at_rest = jnp.zeros((count, ny)), jnp.zeros((lags, ny, columns))
    outputs = substitute(level, of_u, of_y, jnp.concatenate(maps, axis=1), at_rest)
    outputs = jnp.pad(outputs, [(steps - count, 0), (0, 0), (0, 0)])
    drift = (tangent.at_rest[..., None] * jnp.concatenate([change[-1], outputs[-1]])).sum(1)
    return outputs + constant(path.y, columns), drift
