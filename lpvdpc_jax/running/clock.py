"""How many samples have passed since a controller's last call."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from lpvdpc_jax.prediction.base import Shape

_PULL = 0.1  # Of each call's lateness, by which the beat follows the caller's clock.
NO_CLOCK = "time needs a sampling time, and this controller has none. Give its record a dt."


def longest_gap(shape: Shape) -> int:
    """The most skipped samples that are bridged. By then a plant has come to rest, if ever."""
    return 4 * max(shape.calls, 8 * shape.every)


class Clock(NamedTuple):
    time: Array  # Of the last call, and not finite before the first that had one.
    behind: Array  # The samples by which that call came after its beat.

    @staticmethod
    def unset(like: Array) -> "Clock":
        return Clock(jnp.full((), -jnp.inf, like.dtype), jnp.zeros((), like.dtype))

    def at(self, time: Array, shape: Shape) -> tuple["Clock", Array, Array]:
        """The next clock, the samples that have passed, and by how many this call is late.

        A call without a time, or with one that has run backwards, counts as one sample.
        """
        assert shape.dt is not None
        elapsed = (time - self.time) / shape.dt
        timed = jnp.isfinite(elapsed)
        due = jnp.where(timed & (elapsed >= 0), self.behind + elapsed, 1)
        count = jnp.floor(due + 0.5)
        behind = (due - count) * jnp.where(count > 0, 1 - _PULL, 1)
        clock = Clock(jnp.where(jnp.isfinite(time), time, self.time + shape.dt), behind)
        lateness = jnp.where(timed & (elapsed < 0), elapsed, due) - 1
        return clock, jnp.minimum(count, 1 + longest_gap(shape)).astype(jnp.int32), lateness
