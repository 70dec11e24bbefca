"""What a controller remembers between steps, and how a new sample enters it."""

from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.plan import Plan
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.prediction.adaptation import Memory
from lpvdpc_jax.prediction.base import Shape


class Sample(NamedTuple):
    """What one step is given, in full shapes."""

    y: Array
    reference: Array
    external: Array  # (horizon, external scheduling signals)
    disturbance: Array  # (horizon, measured inputs)
    applied: Array | None = None
    u_reference: Array | None = None
    limits: Limits | None = None
    last: Array | None = None  # The input that a move starts from, if that is not `applied`.
    time: Array | None = None
    trim: Array | None = None  # Added to the reference.
    sound: Array | bool = True  # Whether limits, set points and prices could be used as given.
    price: Array | None = None  # (horizon, moved inputs)


class Recent(NamedTuple):
    """The last samples, oldest first."""

    u: Array
    y: Array
    p: Array

    def with_input(self, u: Array) -> "Recent":
        """With another newest input."""
        return self._replace(u=jnp.concatenate([self.u[:-1], u[None]]))


class Block(NamedTuple):
    """What a controller that does not plan at every call has gathered since it last did."""

    phase: Array  # The calls since then. It plans at zero.
    readings: Array  # How many of each output were finite.
    y_sum: Array
    u_sum: Array
    p_sum: Array  # Of the external signals.
    last_u: Array
    last_y: Array
    last_p: Array
    plan: Plan


class State(eqx.Module):
    """A controller's memory between steps. `Controller.init` makes the first."""

    _recent: Recent
    _expected: Array  # The last plan's outputs,
    _planned: Array | None  # and its inputs, for a strategy that starts from them.
    _reference: Array  # The last good reference.
    _filtered: Array | None
    _bias: Array | None
    _age: Array | None  # Steps taken, while the memory still holds padding.
    _memory: Memory | None
    _warm: Any
    _shape: Shape = eqx.field(static=True)
    _block: Block | None = None
    _clock: Any = None  # These three are the supervisor's.
    _actuator: Any = None
    _watch: Any = None

    @property
    def _last_input(self) -> Array:
        return self._recent.u[-1] if self._block is None else self._block.last_u

    def _with_last_input(self, u: Array) -> "State":
        if self._block is None:
            return replaced(self, _recent=self._recent.with_input(u))
        return replaced(self, _block=self._block._replace(last_u=u))

    @property
    def history(self) -> Trajectory:
        """The last `past` samples, as the controller knows them."""
        shape = self._shape
        u, y, p = (signal[-shape.past :] for signal in self._recent)
        if self._block is not None:  # It knows only the blocks' means.
            rest = [(shape.every - 1, 0), (0, 0)]
            u, y, p = (jnp.pad(jnp.repeat(x, shape.every, 0), rest, mode="edge") for x in (u, y, p))
        return Trajectory(u, y, p, shape.dt, names=shape.names)


class Screen:
    """Replaces values that are not finite, and keeps note of whether there were any."""

    def __init__(self) -> None:
        self.clean = jnp.ones((), bool)

    def __call__(self, values: Array, substitute: Array | float) -> Array:
        finite = jnp.isfinite(values)
        self.clean &= jnp.all(finite)
        return jnp.where(finite, values, substitute)
