"""A run as a sequence of step responses."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.simulation.run import Run

# A start this near the first set point is no step: shares of the largest step, and of the level.
_AT_REST = 0.01, 1e-6


class Responses(NamedTuple):
    """Each as (steps, ny), for the step of the reference that came last."""

    error: Array  # As a share of the step: -1 at its start, and positive beyond the set point.
    age: Array  # The samples since it began.
    judged: Array  # Whether this sample belongs to its response,
    last: Array  # and whether it is the last that does.


def rounding_of(reference: Array) -> Array:
    """Equal samples need not subtract to zero: XLA may fuse one's product into the difference."""
    return 16 * jnp.finfo(reference.dtype).eps * jnp.abs(lax.stop_gradient(reference)).max(0)


def responses_of(run: Run) -> Responses:
    """Changes in successive samples, as of a ramp, make one step. It is judged once they end."""
    reference, rounding = run.reference, rounding_of(run.reference)
    later, start = jnp.diff(reference, axis=0), reference[0] - run.y[0]
    least = jnp.maximum(
        _AT_REST[0] * jnp.abs(later).max(0, initial=0), _AT_REST[1] * jnp.abs(reference[0])
    )
    changes = jnp.concatenate([jnp.where(jnp.abs(start) <= least, 0, start)[None], later])
    zero, tracked = jnp.zeros_like(start), ~np.isin(np.arange(len(start)), run._roles.zones)

    def forward(carry: tuple[Array, ...], change: Array) -> Any:
        size, age, moved = carry
        begins = (moves := jnp.abs(change) > rounding) & ~moved
        size = jnp.where(begins, 0, size) + jnp.where(moves, change, 0)
        return (now := (size, jnp.where(begins, 0, age + 1), moves)), now

    def backward(carry: tuple[Array, ...], now: tuple[Array, ...]) -> Any:
        (left, moves_on, goes_on), (size, age, moves) = carry, now
        # A controller that sees the next change coming leaves for it early. At most half of a
        # response is given up to that.
        judged = (left >= run._roles.preview) | (left > age)
        judged &= (jnp.abs(size) > rounding) & ~(moves & moves_on) & tracked
        return (jnp.where(moves, 1, left + 1), moves, judged & ~moves), (judged, judged & ~goes_on)

    size, age, moves = lax.scan(forward, (zero, zero, zero > 0), changes)[1]
    end = (zero + np.inf, zero == 0, zero > 0)
    judged, last = lax.scan(backward, end, (size, age, moves), reverse=True)[1]
    return Responses((run.y - reference) / jnp.where(judged, size, 1), age, judged, last)
