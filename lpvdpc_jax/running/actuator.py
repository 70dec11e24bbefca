"""What an offset-free controller makes of an actuator that does not do quite as it is told.

Each move starts from the applied input, which is what prevents windup. But moves that are too small
for a stepped valve would then never add up to one that it makes. So those that were not made are
carried on. Within the actuator's own slop, a move starts from the last command instead, and the
gap's mean is left to the offset. The predictor still learns at once of each step that was taken.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from lpvdpc_jax.control.limits import clip

_WOUND = 0.4  # Of an input's typical change. More than this is dropped once the plan turns back.
_STALLED = 0.25  # Of the gap: an actuator that moves further is still on its way.
_TRIMMED = 0.3  # Of an output's typical change: the most error that counts, and half the most trim.


class Actuator(NamedTuple):
    """For each input, but for `trim`."""

    applied: Array  # The last that was reported,
    command: Array  # and what had been asked for then.
    overshoot: Array  # How far beyond its command it went when it last followed one,
    lately: Array  # and the most of that within about a horizon.
    slop: Array
    mean_gap: Array  # Of those within the slop.
    stalled: Array  # Whether it has stayed since the last plan.
    carried: Array
    trim: Array  # Added to each reference.

    @staticmethod
    def at(u: Array, y: Array) -> "Actuator":
        zero = jnp.zeros_like(u)
        return Actuator(u, u, zero, zero, zero, zero, zero == 0, zero, jnp.zeros_like(y))

    def told(
        self, command: Array, applied: Array, calls: int, widest: Array, wary: bool
    ) -> tuple["Actuator", Array, Array]:
        """After a report of what a command did: also the input to predict from and to move from.

        One overshoot may be an operator's doing, so if `wary`, only a second counts as slop.
        """
        gap, went = command - applied, applied - self.applied
        # One that saturates or lags stays short of its command. Only slop takes it beyond.
        beyond = (
            (went * (command - self.command) > 0) & (went * gap <= 0) & (jnp.abs(gap) <= widest)
        )
        twice = jnp.where(beyond, jnp.minimum(jnp.abs(gap), self.overshoot), 0)
        shown = twice if wary else jnp.abs(gap)
        slop = jnp.where(beyond, jnp.maximum(0.95 * self.slop, 1.5 * shown), self.slop)
        start = clip(command, applied - slop, applied + slop)
        new = self._replace(
            applied=applied,
            command=command,
            overshoot=jnp.where(beyond, jnp.abs(gap), self.overshoot),
            lately=jnp.maximum(self.lately * (1 - 1 / calls), twice),
            slop=slop,
            mean_gap=self.mean_gap + (start - applied - self.mean_gap) / calls,
            stalled=self.stalled & (jnp.abs(went) <= _STALLED * jnp.abs(gap)),
        )
        return new, applied + new.mean_gap, start

    def trimmed(self, error: Array, scales: tuple[Array, Array], calls: int) -> "Actuator":
        """On a nonlinear plant, a relay's two levels do not act as their mean does.

        That leaves an error which no offset sees, so it is integrated while the actuator switches.
        """
        switching, sloppy = (
            jnp.minimum((x / scales[0]).max(), 1) for x in (self.lately, self.slop)
        )
        most = _TRIMMED * scales[1]
        error = clip(jnp.where(jnp.isfinite(error), error, 0), -most, most)
        trim = self.trim + switching * error / (1.5 * calls)
        return self._replace(trim=clip(trim, -2 * sloppy * most, 2 * sloppy * most))

    def planned(self, start: Array, move: Array, scale: Array) -> "Actuator":
        """After a plan whose first move went from `start`."""
        gap = self.command - start
        wound = (gap * move < 0) & (jnp.abs(gap) > _WOUND * scale)
        carried = jnp.where(self.stalled & ~wound, gap, 0)
        return self._replace(stalled=jnp.ones_like(self.stalled), carried=carried)
