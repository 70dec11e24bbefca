"""One fitted equation as a plant, which is stepped at every sample of its record."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base.checks import as_preview
from lpvdpc_jax.base.linalg import entry, push
from lpvdpc_jax.plants.base import AbstractPlant, Ports
from lpvdpc_jax.prediction.equation import Equation, Memory
from lpvdpc_jax.prediction.equilibrium import root_within


class Variation(NamedTuple):
    """How a plant differs from its equation in one run. All is in scaled signals, and in blocks."""

    gain: Array  # On each input's distance from `centre`.
    centre: Array
    delay: Array  # More dead time, which need not be whole.
    kicks: Array  # (block, ny): errors of the kind that the observer met in the record.
    pole: Array  # How much of the offset stays from one block to the next.


class _State(NamedTuple):
    sent: Array  # The inputs' means in the blocks before this one, oldest first.
    sums: Array  # Of the inputs and the external signals, in this block so far.
    memory: Memory
    mean: Array  # The outputs' mean in the block that ended as this one began.
    y: Array


class Member(AbstractPlant):
    """Its outputs' means over a block are the equation's, and a line leads through them.

    Attributes:
        points: Where it can rest, as scaled rows of `[u, y]`.
        reach: The most blocks of dead time, with any variation.
    """

    equation: Equation
    delays: Array
    points: Array
    variation: Variation | None
    reach: int = eqx.field(static=True)
    every: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)

    def _ports(self) -> Ports:
        return Ports(self.equation.nu, self.equation.ny, self.equation.externals, False)

    def _given(self, u: Array, p: Array) -> tuple[Array, Array]:
        """The scaled input and external signals."""
        (offset, scale, p_offset, p_scale), terms = self.equation.scales, self.equation.terms
        external = (p[: self.equation.externals] - p_offset[terms:]) / p_scale[terms:]
        return (u - offset[: len(u)]) / scale[: len(u)], external

    def _rest(self, u: Array, external: Array) -> Array:
        """The outputs at rest under an input, from the nearest known such point."""
        inputs, outputs = jnp.split(self.points, [len(u)], axis=1)
        near = entry(outputs, jnp.argmin(((inputs - u) ** 2).sum(1) + 0.1 * (outputs**2).sum(1)))

        def drift(y: Array) -> Array:
            return self.equation.imbalance(jnp.concatenate([u, y]), external)

        # An integrator rests anywhere, so a slope too slight to be known must not move the output.
        return root_within(drift, near - 4, near + 4, (0.5,), 1e-7)

    def _start(self, x0: Array | None, u0: Array, p0: Array, past: int) -> tuple[Any, Array]:
        (u, external), (offset, scale, *_) = self._given(u0, p0), self.equation.scales
        if x0 is None:
            y = self._rest(u, external)
        else:
            y = (as_preview(x0, "x0", 1, self.equation.ny)[0] - offset[len(u) :]) / scale[len(u) :]
        memory = self.equation.resting(jnp.concatenate([u, y]), external)
        state = _State(
            jnp.tile(u, (self.reach + 1, 1)), jnp.zeros(len(u) + len(external)), memory, y, y
        )
        return state, jnp.tile(self._output(state, u0, p0, jnp.zeros((), int)), (past, 1))

    def _output(self, state: _State, u: Array, p: Array, k: Array) -> Array:
        offset, scale, *_ = self.equation.scales
        return state.y * scale[len(u) :] + offset[len(u) :]

    def _advance(self, state: _State, u: Array, p: Array, k: Array) -> _State:
        equation, varied, every = self.equation, self.variation, self.every
        count = k % every + 1 if every > 1 else 1
        sums = state.sums + jnp.concatenate(self._given(u, p))
        u, external = jnp.split(sums / count, [len(u)])
        sent, ages = push(state.sent, u), np.arange(self.reach, -1, -1)[:, None]
        delays = self.delays if varied is None else self.delays + varied.delay
        u = (jnp.maximum(1 - jnp.abs(ages - delays), 0) * sent).sum(0)
        if varied is not None:
            u = varied.centre + varied.gain * (u - varied.centre)
        memory = equation.following(state.memory, u, state.mean, external)
        if varied is not None:
            memory = memory._replace(offset=varied.pole * memory.offset)
            memory = equation.observing(memory, entry(varied.kicks, k // every))
        mean = equation.output(memory)
        y = mean + (mean - state.mean) * (count - (every + 1) / 2) / every
        ended = _State(sent, jnp.zeros_like(sums), memory, mean, y)
        if every == 1:
            return ended
        going_on = state._replace(sums=sums, y=y)
        return jax.tree.map(lambda new, old: jnp.where(count == every, new, old), ended, going_on)
