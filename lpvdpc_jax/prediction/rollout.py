"""Predicting while p follows the prediction, and the true derivatives of that."""

from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvdpc_jax.base.linalg import entry, push, solve_pivoted
from lpvdpc_jax.data.functions import (
    Function,
    Network,
    arguments,
    delayed,
    on_windows,
    reach_of,
    sliding,
)
from lpvdpc_jax.prediction.affine import constant
from lpvdpc_jax.prediction.base import AbstractPredictor, substitute
from lpvdpc_jax.prediction.equation import weighted

_SETTLING = 12  # Passes for an output whose feedthrough depends on that very output.
_FARTHEST = 1e12  # A runaway prediction stops here, so that no derivative becomes NaN.


class Start(NamedTuple):
    """The samples before a prediction, oldest first."""

    u: Array
    y: Array
    p: Array
    newest: Array | None = None  # The first output of the prediction, if it is measured.
    bias: Array | None = None  # Added to each equation.


class Path(NamedTuple):
    """Inputs, and what they lead to."""

    u: Float[Array, "steps nu"]
    y: Float[Array, "steps ny"]
    p: Float[Array, "steps np"]


def _last(signal: Array, count: int) -> Array:
    """The last samples. Any that are missing have no weight, or are taken as at rest."""
    missing = max(0, count - len(signal))
    return jnp.pad(signal, [(missing, 0), (0, 0)], mode="edge")[len(signal) + missing - count :]


def _defined(schedule: Function, u: Array, y: Array, otherwise: Array) -> Array:
    """The function of one window, unless it is undefined there, as a root is below zero."""
    if schedule is None or isinstance(schedule, Network):
        return on_windows(schedule, u, y)
    finite = jnp.isfinite(on_windows(schedule, *lax.stop_gradient((u, y))))
    u, y = (jnp.where(finite.all(), x, lax.stop_gradient(x)) for x in (u, y))
    return jnp.where(finite, on_windows(schedule, u, y), otherwise[: len(finite)])


def follow(
    predictor: AbstractPredictor,
    schedule: Function,
    start: Start,
    u: Array,
    external: Array,
    *,
    first_equation: bool = False,
) -> Path:
    """The path under the inputs `u`, where `external` is the part of p that no function gives.

    With `first_equation`, a multi-step predictor uses only that, and so has no last sample.
    """
    shape, reach, steps = predictor._shape, reach_of(schedule), len(u)
    span, own = shape.span, shape.np - external.shape[1]
    rows = 1 if first_equation else shape.rows
    sent = jnp.vstack([_last(start.u, span + shape.dead + reach.earlier), u])
    arriving = delayed(sent, shape.delays, span + steps)
    read = delayed(sent, reach.delays, reach.samples - 1 + steps)

    def stretch(signal: Array, k: Array | int, size: int) -> Array:
        return lax.dynamic_slice_in_dim(signal, k, size, allow_negative_indices=False)

    def scheduling(k: Array | int, y: Array, p: Array) -> Array:
        own = _defined(schedule, stretch(read, k, reach.samples), y[-reach.samples :], p[-1])
        return jnp.concatenate([own, entry(external, jnp.asarray(k))])

    first = int(start.newest is not None)

    def advance(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], tuple]:
        y, p = carry

        def predicted(guess: Array, now: Array) -> Array:
            window = jnp.broadcast_to(jnp.vstack([p, now]), (rows, span + 1, shape.np))
            row = jnp.minimum(k - first, rows - 1)
            weights = entry(predictor._weights(window), row)
            signals = (stretch(arriving, k, span + 1), jnp.vstack([y[-span:], guess]))
            output = weighted(weights, jnp.hstack(signals))
            output = output if start.bias is None else output + entry(start.bias, row)
            return jnp.where(jnp.abs(output) > _FARTHEST, jnp.sign(output) * _FARTHEST, output)

        def settle(_: Array, guess: Array) -> Array:
            return predicted(guess, scheduling(k, push(y, guess), p))

        if shape.feedthrough and own:
            output = lax.fori_loop(0, _SETTLING, settle, y[-1])
        else:
            output = predicted(y[-1], jnp.concatenate([p[-1, :own], entry(external, k)]))
        now = scheduling(k, push(y, output), p)
        return (push(y, output), push(p, now)), (output, now)

    y, p = _last(start.y, max(span, reach.samples)), _last(start.p, span)
    if start.newest is not None:
        y = push(y, start.newest)
        p = push(p, scheduling(0, y, p))
    later_y, later_p = lax.scan(advance, (y, p), jnp.arange(first, steps))[1]
    return Path(
        u, jnp.vstack([y[len(y) - first :], later_y]), jnp.vstack([p[span - first :], later_p])
    )


def _slopes(schedule: Function, start: Start, path: Path) -> Array:
    """The derivative of each sample's own p by its window, as (sample, p, lag, `[u, y]`)."""
    nu = path.u.shape[1]
    u, y = (jnp.vstack(pair) for pair in ((start.u, path.u), (start.y, path.y)))
    windows = jnp.concatenate(arguments(schedule, u, y, len(path.u)), axis=-1)

    def function(window: Array, p: Array) -> Array:
        return _defined(schedule, window[:, :nu], window[:, nu:], lax.stop_gradient(p))

    derivative = jax.jacfwd if windows[0].size <= 2 * path.p.shape[1] + 4 else jax.jacrev
    slopes = jax.vmap(derivative(function))(windows, path.p)
    return jnp.where(jnp.isfinite(slopes), slopes, 0)


def linearise(
    predictor: AbstractPredictor, schedule: Function, start: Start, path: Path, inputs: Array
) -> tuple[Array, Array]:
    """The outputs to first order about a path, for inputs that are given as affine maps.

    Their change obeys a time-varying difference equation again, whose weights are the
    predictor's own plus those that act through p. The second result is what p's change adds to
    the last equation if all of its samples move as the last one does.
    """
    shape, reach = predictor._shape, reach_of(schedule)
    span, nu, ny, more = shape.span, shape.nu, shape.ny, reach.samples - 1
    first, steps, columns = int(start.newest is not None), len(path.u), inputs.shape[-1]

    def equations(before: Array, during: Array) -> Array:
        return sliding(jnp.concatenate([before, during]), span + 1)[first:]

    sent = jnp.vstack([_last(start.u, span + shape.dead), path.u])
    u = sliding(delayed(sent, shape.delays, span + steps), span + 1)[first:]
    y, p = equations(_last(start.y, span), path.y), equations(_last(start.p, span), path.p)
    signals = jnp.concatenate([jnp.ones((*u.shape[:2], 1), u.dtype), u, y], axis=-1)
    weights, pull = jax.vjp(predictor._weights, p)
    slopes = _slopes(schedule, start, path)
    own = slopes.shape[1]
    by_p = jnp.stack([pull(row[:, None, None] * signals[:, None])[0] for row in jnp.eye(ny)], 1)
    slopes = equations(jnp.zeros((span, *slopes.shape[1:])), slopes)
    through = sum(
        by_p[:, :, :, j, None, None] * slopes[:, None, :, j] for j in range(own)
    )  # (equation, ny, lag of p, lag within its window, [u, y])

    def later(weights: Array, by: int) -> Array:
        return jnp.pad(weights, [(0, 0), (0, 0), (by, more - by), (0, 0)])

    through = jnp.asarray(sum(later(through[:, :, :, j], j) for j in range(more + 1)))  # pyright: ignore[reportIndexIssue]
    weights = later(weights[..., 1:], more)
    change = inputs - constant(path.u, columns)

    def arriving(delays: tuple[int, ...]) -> Array:
        count = span + more + steps - first
        padded = jnp.pad(change, [(span + more + max(delays, default=0), 0), (0, 0), (0, 0)])
        return delayed(padded, delays, count)

    of_u, of_y, maps = (
        weights[..., :nu],
        weights[..., nu:] + through[..., nu:],
        arriving(shape.delays),
    )
    if not reach.of_input or np.array_equal(reach.delays or (0,) * nu, shape.delays or (0,) * nu):
        of_u += through[..., :nu]
    else:
        of_u = jnp.concatenate([of_u, through[..., :nu]], axis=-1)
        maps = jnp.concatenate([maps, arriving(reach.delays)], axis=1)
    if shape.feedthrough:  # The newest output then acts on itself.
        solve = jax.vmap(
            lambda a, b: solve_pivoted(a, b.reshape(ny, -1), library=False).reshape(b.shape)
        )
        loop = jnp.eye(ny) - of_y[:, :, -1]
        of_u, of_y = solve(loop, of_u), solve(loop, of_y)
    lags, at_rest = span + more, jnp.zeros((span + more, ny, columns))
    outputs = substitute(
        jnp.zeros((len(of_u), ny)),
        of_u[:, :, : lags + shape.feedthrough],
        of_y[:, :, :lags],
        maps,
        at_rest,
    )
    outputs = jnp.pad(outputs, [(first, 0), (0, 0), (0, 0)])
    drift = (through[-1].sum(1)[..., None] * jnp.concatenate([change[-1], outputs[-1]])).sum(1)
    return outputs + constant(path.y, columns), drift
