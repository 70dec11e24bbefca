"""Input signals to record an experiment with."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray

from lpvdpc_jax.base.checks import as_count, as_real, is_concrete, require_finite
from lpvdpc_jax.base.kinds import Bounds


def _shape(steps: int, channels: int, hold: int = 1) -> tuple[int, int]:
    return -(-as_count(steps, "steps") // as_count(hold, "hold")), as_count(channels, "channels")


def _stretch(unit: Array, bounds: Any) -> Array:
    """Map values in [-1, 1] to the bounds."""
    lower, upper = (as_real(bound, "bounds") for bound in bounds)
    for bound in (lower, upper):
        require_finite(bound, "bounds")
        if bound.shape not in ((), (1,), unit.shape[1:]):
            raise ValueError(f"bounds must be scalars or have {unit.shape[1]} entries each.")
    if is_concrete((lower, upper)) and np.any(lower > upper):
        raise ValueError("bounds has a lower value above the upper one. Give (lower, upper).")
    return jnp.clip((lower + upper + unit * (upper - lower)) / 2, lower, upper)


def uniform(
    key: PRNGKeyArray,
    steps: int,
    channels: int = 1,
    *,
    bounds: "Bounds" = (-1.0, 1.0),
    hold: int = 1,
) -> Float[Array, "steps channels"]:
    """Random levels, drawn evenly, as (steps, channels).

    Args:
        key: A JAX random key.
        steps: The number of samples.
        channels: The number of inputs.
        bounds: `(lower, upper)`, for all channels or for each, in the inputs' units.
        hold: The samples for which each level lasts.

    Examples:
        >>> dpc.signals.uniform(jax.random.key(0), 500, bounds=(0, 100), hold=20).shape
        (500, 1)
    """
    levels = jax.random.uniform(key, _shape(steps, channels, hold), minval=-1.0)
    return _stretch(jnp.repeat(levels, hold, axis=0)[:steps], bounds)


def prbs(
    key: PRNGKeyArray,
    steps: int,
    channels: int = 1,
    *,
    bounds: "Bounds" = (-1.0, 1.0),
    hold: int = 1,
) -> Float[Array, "steps channels"]:
    """A maximum-length binary sequence between the `bounds`, as (`steps`, `channels`).

    Each bit lasts for `hold` samples. The channels are far-apart stretches of one sequence, and
    `key` chooses where they start.
    """
    from scipy.signal import max_len_seq

    bits, channels = _shape(steps, channels, hold)
    # A register shorter than this repeats too soon to excite a window of ordinary depth.
    sequence = max_len_seq(max(7, (bits * channels).bit_length()))[0]
    period = len(sequence)
    index = np.arange(bits)[:, None] + np.arange(channels) * (period // channels)
    index = (index + jax.random.randint(key, (), 0, period)) % period
    return _stretch(
        jnp.repeat(jnp.asarray(2.0 * sequence - 1)[index], hold, axis=0)[:steps], bounds
    )


def multisine(
    key: PRNGKeyArray,
    steps: int,
    channels: int = 1,
    *,
    bounds: "Bounds" = (-1.0, 1.0),
    band: tuple[float, float] = (0.0, 1.0),
) -> Float[Array, "steps channels"]:
    """One period of equal sines, as (`steps`, `channels`), whose peak touches one of the `bounds`.

    `key` draws the phases. `band` gives the lowest and the highest frequency, as fractions of the
    Nyquist frequency.
    """
    steps, channels = _shape(steps, channels)
    frequency = 2 * np.fft.rfftfreq(steps)
    used = (frequency > 0) & (frequency < 1) & (frequency >= band[0]) & (frequency <= band[1])
    if not used.any():
        raise ValueError(
            f"band {band} holds no frequency of {steps} steps. Widen it, or add steps."
        )
    phases = jax.random.uniform(key, (len(frequency), channels), maxval=2 * np.pi)
    signal = jnp.fft.irfft(used[:, None] * jnp.exp(1j * phases), steps, axis=0)
    return _stretch(signal / jnp.abs(signal).max(0), bounds)
