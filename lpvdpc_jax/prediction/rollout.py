"""Predicting while p follows the prediction."""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, Float

from lpvdpc_jax.base.linalg import entry, push, stretch
from lpvdpc_jax.data.functions import (
    Function,
    Network,
    delayed,
    on_windows,
    reach_of,
)
from lpvdpc_jax.prediction.base import AbstractPredictor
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


def last_samples(signal: Array, count: int) -> Array:
    """The last samples. Any that are missing have no weight, or are taken as at rest."""
    missing = max(0, count - len(signal))
    return jnp.pad(signal, [(missing, 0), (0, 0)], mode="edge")[len(signal) + missing - count :]


def where_defined(schedule: Function, u: Array, y: Array, otherwise: Array) -> Array:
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
    sent = jnp.vstack([last_samples(start.u, span + shape.dead + reach.earlier), u])
    arriving = delayed(sent, shape.delays, span + steps)
    read = delayed(sent, reach.delays, reach.samples - 1 + steps)

    def scheduling(k: Array | int, y: Array, p: Array) -> Array:
        own = where_defined(schedule, stretch(read, k, reach.samples), y[-reach.samples :], p[-1])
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

    y, p = last_samples(start.y, max(span, reach.samples)), last_samples(start.p, span)
    if start.newest is not None:
        y = push(y, start.newest)
        p = push(p, scheduling(0, y, p))
    later_y, later_p = lax.scan(advance, (y, p), jnp.arange(first, steps))[1]
    return Path(
        u, jnp.vstack([y[len(y) - first :], later_y]), jnp.vstack([p[span - first :], later_p])
    )
