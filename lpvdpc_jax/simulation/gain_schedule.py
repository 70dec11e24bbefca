"""How a PID's settings follow the measured p."""

from collections.abc import Iterator, Sequence
from typing import Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base.checks import as_array, as_sample, is_concrete, stored
from lpvdpc_jax.control.scheduling import as_bounds
from lpvdpc_jax.data.curves import Curves
from lpvdpc_jax.data.trajectory import channel_names


def as_schedule(ends: Any, factors: Any, feedforward: Any) -> tuple[Any, Any, Any]:
    if ends is None:
        if factors is not None or feedforward is not None:
            raise ValueError("p_factors and feedforward need a p_range. Give (lower, upper) of p.")
        return None, None, None
    lower, upper = (stored(np.atleast_1d(x)) for x in np.broadcast_arrays(*as_bounds(ends)))
    signals = len(lower)
    factors = as_array(np.ones((3, signals)) if factors is None else factors, "p_factors")
    feedforward = as_array(np.zeros(signals) if feedforward is None else feedforward, "feedforward")
    if factors.size != 3 * signals or feedforward.size % signals:
        raise ValueError(
            f"p_factors must have shape (3, {signals}), and feedforward (loops, {signals})."
        )
    if is_concrete(factors) and np.min(factors) <= 0:
        raise ValueError("p_factors must be positive. Give 1 for a setting that stays.")
    return (lower, upper), factors.reshape(3, signals), feedforward.reshape(-1, signals)


def place_of(p: Any, ends: tuple[Array, Array], last: Array) -> Array:
    """From -1 to 1 between the ends. A lost signal stays where it was."""
    if p is None or not np.size(p):
        raise ValueError("This PID has a gain schedule. Give it the measured p.")
    p = as_sample(p, "p", len(last))
    place = Curves.between(*ends, 1, logarithmic=True)(jnp.nan_to_num(p))
    return jnp.where(jnp.isfinite(p), place, last)


def scheduled(
    settings: Sequence[Array], factors: Array, feedforward: Array, place: Array
) -> tuple[Array, ...]:
    """The settings at that place, and then what is added to the inputs."""
    shares = jnp.exp((jnp.log(factors) * place).sum(1))
    return *(each * shares[k] for k, each in enumerate(settings)), (feedforward * place).sum(-1)


def in_words(ends: Any, factors: Any, feedforward: Any, names: Sequence[str]) -> Iterator[str]:
    """`names` end with those of the signals, if they are known."""
    lower, upper = np.asarray(ends)
    for k, name in enumerate(names[-len(lower) :] or channel_names(None, u=0, y=0, p=len(lower)).p):
        times = ", ".join(f"{x:.3g}" for x in np.asarray(factors)[:, k])
        forward = ", ".join(f"{x:+.3g}" for x in np.asarray(feedforward)[:, k])
        yield (
            f"Those hold in the middle of {name!r}. At {upper[k]:.3g}, Kp, Ti and Td are {times} "
            f"times as large, and {forward} is added to the input. At {lower[k]:.3g} it is the "
            "reverse."
        )
