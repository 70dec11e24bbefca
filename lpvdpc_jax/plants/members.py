"""A twin's equations as arrays of one size, in scaled signals."""

from collections.abc import Sequence
from typing import NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base.checks import stored
from lpvdpc_jax.base.linalg import mm, push
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.learning.equation import Equation, Named, Units
from lpvdpc_jax.learning.record import Scaled


class Member(NamedTuple):
    """One equation. Its basis is `[1, units, named terms, external signals]`."""

    coefficients: Array  # (ny, lag, 1 + nu + ny, basis)
    weights: Array  # (units, samples, nu + ny)
    bias: Array


class Memory(NamedTuple):
    """What an equation needs of the samples so far."""

    window: Array  # The last samples of `[u, y]`.
    lifted: Array  # (lag, 1 + nu + ny, basis)
    y: Array  # The present output.


class Frame(eqx.Module):
    """What the members share: the scaling of `[u, y]` and of p, and any named function."""

    offset: Array
    scale: Array
    p_offset: Array
    p_scale: Array
    named: Schedule | None

    def _lift(self, member: Member, window: Array, external: Array) -> Array:
        units = jnp.tanh((member.weights * window).sum((1, 2)) + member.bias)
        if self.named is not None:
            y = (window[-1] * self.scale + self.offset)[-len(member.coefficients) :]
            external = jnp.concatenate([self.named._values(y[None, :0], y[None]), external])
        one = jnp.ones(1, window.dtype)
        basis = jnp.concatenate([one, units, (external - self.p_offset) / self.p_scale])
        return jnp.concatenate([one, window[-1]])[:, None] * basis

    def advance(self, member: Member, memory: Memory, u: Array, external: Array) -> Memory:
        """One sample on, for a scaled input as it arrives."""
        window = push(memory.window, jnp.concatenate([u, memory.y]))
        lifted = push(memory.lifted, self._lift(member, window, external))
        return Memory(
            window, lifted, mm(member.coefficients.reshape(len(memory.y), -1), lifted.ravel())
        )

    def resting(self, member: Member, u: Array, y: Array, external: Array) -> Memory:
        window = jnp.tile(jnp.concatenate([u, y]), (member.weights.shape[1], 1))
        lifted = self._lift(member, window, external)
        return Memory(window, jnp.broadcast_to(lifted, member.coefficients.shape[1:]), y)


def stacked(equations: Sequence[Equation], record: Scaled) -> tuple[Member, Frame]:
    """The members along a first axis. What one of them lacks has no weight in it."""
    functions = [equation.signals for equation in equations]
    named = next((each for each in functions if isinstance(each, Named)), None)
    units = max(each.count * isinstance(each, Units) for each in functions)
    lag, samples = max(each.lag for each in equations), max(each.samples for each in functions)
    terms, externals, width = named.count if named else 0, len(record.p_offset), len(record.offset)
    coefficients = np.zeros(
        (len(equations), record.ny, lag, 1 + width, 1 + units + terms + externals)
    )
    weights = np.zeros((len(equations), units, samples, width))
    bias = np.zeros(weights.shape[:2])
    for index, (equation, own) in enumerate(zip(equations, functions, strict=True)):
        places = 1 + np.arange(own.count) + (0 if isinstance(own, Units) else units)
        places = np.concatenate([[0], places, 1 + units + terms + np.arange(externals)])
        coefficients[index, :, lag - equation.lag :][..., places] = equation.coefficients
        if isinstance(own, Units):
            direct = own.direct.T.reshape(own.count, own.samples, width)
            weights[index, : own.count, samples - own.samples :] = direct
            bias[index, : own.count] = own.weights[-1]
    offset = np.append(named.offset if named else [], record.p_offset)
    scale = np.append(named.scale if named else [], record.p_scale)
    scaling = map(stored, (record.offset, record.scale, offset, scale))
    frame = Frame(*scaling, named=named.schedule if named else None)
    return Member(*map(stored, (coefficients, weights, bias))), frame
