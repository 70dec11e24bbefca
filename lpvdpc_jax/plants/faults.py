"""Sensors, actuators and clocks that fail during a run."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_count, as_nonnegative, as_scalar, require_choice

_OF_SENSORS = ("reads", "frozen", "lost", "offset", "drift")
_OF_ACTUATORS = ("stuck", "stepped", "dead_band", "at_most", "at_least", "misreported")
_WITHOUT_VALUE = ("frozen", "lost")


class Fault(eqx.Module):
    """Something that goes wrong in a `Scenario`. A study may draw its value, start and stop.

    | `kind` | What happens |
    |---|---|
    | `"reads"` | The sensor reads `value` |
    | `"frozen"` | It repeats its last reading |
    | `"lost"` | It gives NaN |
    | `"offset"`, `"drift"` | It reads `value` too much, or that much more with each step |
    | `"stuck"` | The actuator stays at `value`, or without one where it is |
    | `"stepped"` | It rounds to multiples of `value`. With its whole range, it is a relay |
    | `"dead_band"` | It stays until its command is over `value` away |
    | `"at_most"`, `"at_least"` | It saturates at `value` |
    | `"misreported"` | Its read-back is `value` too much |
    | `"skipped"` | After each call of the controller, `value` calls are left out |

    Args:
        kind: From the table.
        value: In the channel's units.
        start: The first step with the fault.
        stop: The first step without it. By default it lasts.
        channel: The index of the output or input. By default all have it.
    """

    kind: str = eqx.field(static=True)
    value: Array | None
    start: Array
    stop: Array | None
    channel: int | None = eqx.field(static=True)
    _left_out: int = eqx.field(static=True)

    def __init__(
        self,
        kind: str,
        value: "ArrayLike | None" = None,
        *,
        start: "ArrayLike" = 0,
        stop: "ArrayLike | None" = None,
        channel: int | None = None,
    ) -> None:
        require_choice(kind, "kind", (*_OF_SENSORS, *_OF_ACTUATORS, "skipped"))
        if (value is None) != (kind in _WITHOUT_VALUE) and kind != "stuck":
            remedy = "needs a value. Give one" if value is None else "takes no value. Leave it out"
            raise ValueError(f"A fault of the kind {kind!r} {remedy}.")
        if kind in ("stepped", "dead_band"):
            as_nonnegative(value, f"The value of {kind!r}", zero=False)
        self._left_out = as_count(value, "The calls to leave out") if kind == "skipped" else 0
        self.kind, self.start = kind, as_scalar(start, "start")
        self.value = None if value is None else as_scalar(value, "value")
        self.stop = None if stop is None else as_scalar(stop, "stop")
        self.channel = None if channel is None else as_count(channel, "channel", 0)

    def _active(self, k: Array, channels: int) -> Array:
        active = (k >= self.start) & (True if self.stop is None else k < self.stop)
        return active if self.channel is None else active & (np.arange(channels) == self.channel)


def check_faults(faults: tuple[Fault, ...], nu: int, ny: int) -> None:
    for fault in faults:
        if not isinstance(fault, Fault):
            raise TypeError(f"faults must be a list of Fault, and has a {type(fault).__name__}.")
        count = ny if fault.kind in _OF_SENSORS else nu if fault.kind in _OF_ACTUATORS else 0
        if fault.channel is not None and fault.channel >= count:
            raise ValueError(
                f"A fault of the kind {fault.kind!r} has {count} channels to choose from here, so "
                f"there is no channel {fault.channel}. Count from 0, or leave it out."
            )


def sensed(faults: tuple[Fault, ...], y: Array, last: Array, k: Array) -> Array:
    """The reading, where a sound sensor would give `y`."""
    for fault in faults:
        kind, value = fault.kind, 0 if fault.value is None else fault.value
        if kind in _OF_SENSORS:
            drifted = y + value * (k - fault.start + 1)
            wrong = {"reads": value, "frozen": last, "lost": jnp.nan, "offset": y + value}
            y = jnp.where(fault._active(k, len(y)), wrong.get(kind, drifted), y)
    return y


def actuated(faults: tuple[Fault, ...], u: Array, last: Array, k: Array) -> tuple[Array, Array]:
    """The input that acts for the command `u`, and what its read-back says."""
    misreported = jnp.zeros_like(u)
    for fault in faults:
        value: Any = fault.value
        match fault.kind:
            case "stuck":
                wrong = last if value is None else value
            case "stepped":
                wrong = value * jnp.round(u / value)
            case "dead_band":
                wrong = jnp.where(jnp.abs(u - last) > value, u, last)
            case "at_most":
                wrong = jnp.minimum(u, value)
            case "at_least":
                wrong = jnp.maximum(u, value)
            case "misreported":
                wrong, misreported = u, misreported + fault._active(k, len(u)) * value
            case _:
                continue
        u = jnp.where(fault._active(k, len(u)), wrong, u)
    return u, u + misreported


def most_skipped(faults: tuple[Fault, ...]) -> int:
    return sum(fault._left_out for fault in faults)


def is_called(faults: tuple[Fault, ...], k: Array, waited: Array) -> Array:
    """Whether the controller is called, after so many calls were left out."""
    return waited >= sum(fault._left_out * fault._active(k, 1) for fault in faults)
