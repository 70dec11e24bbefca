"""What every plant offers."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array, PRNGKeyArray
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import (
    as_preview,
    as_real,
    as_sample,
    as_signal,
    require_finite,
    require_float64,
)
from lpvdpc_jax.base.modules import floats_traced
from lpvdpc_jax.data.trajectory import Trajectory


class Ports(NamedTuple):
    """A plant's numbers of inputs, outputs and external scheduling signals."""

    nu: int
    ny: int
    externals: int
    feedthrough: bool


def sensor_noise(noise: Any, key: PRNGKeyArray | None, steps: int, ny: int) -> Array:
    """Noise samples as given, or drawn with the given standard deviation."""
    array = as_real(noise, "noise")
    if array.ndim == 2 or (ny == 1 and steps > 1 and array.shape == (steps,)):
        return as_preview(array, "noise", steps, ny)
    if key is None:
        raise ValueError("noise is a standard deviation, so it needs a key. Pass key=.")
    return as_preview(array, "noise", 1, ny) * jax.random.normal(key, (steps, ny))


class AbstractPlant(eqx.Module):
    """A system in discrete time."""

    dt: eqx.AbstractVar[Any]  # A float, or None where a plant may have none.

    @abc.abstractmethod
    def _ports(self) -> Ports: ...

    @abc.abstractmethod
    def _start(self, x0: Array | None, u0: Array, p0: Array, past: int) -> tuple[Any, Array]:
        """The state at sample 0, and the outputs of the `past` samples before it."""

    @abc.abstractmethod
    def _output(self, state: Any, u: Array, p: Array, k: Array) -> Array:
        """The output of sample `k`. Without feedthrough, `u` is not read."""

    @abc.abstractmethod
    def _advance(self, state: Any, u: Array, p: Array, k: Array) -> Any:
        """The state of the next sample."""

    def _advice(self) -> str:
        """What to try if its own numerics may be why it seems to diverge."""
        return ""

    def record(
        self,
        u: "ArrayLike",
        p: "ArrayLike | None" = None,
        *,
        x0: "ArrayLike | None" = None,
        noise: "ArrayLike | None" = None,
        key: "PRNGKeyArray | None" = None,
    ) -> Trajectory:
        """Run an open-loop experiment.

        Args:
            u: The inputs, of shape (time, nu).
            p: The external scheduling, if the plant has any.
            x0: The initial state. Zero by default.
            noise: The standard deviation of white noise on the outputs, or its samples.
            key: The random key for that noise.

        Returns:
            The inputs and the measured outputs, where `y[k]` is read before `u[k]` acts.
        """
        require_float64("Recording an experiment")
        ports, u = self._ports(), as_signal(u, "u")
        if u.shape[1] != ports.nu:
            raise ValueError(f"u has {u.shape[1]} channels, and the plant has {ports.nu} inputs.")
        if (p is None) != (ports.externals == 0):
            raise ValueError(f"p must give the plant's {ports.externals} external signals.")
        p = jnp.zeros((len(u), 0)) if p is None else as_preview(p, "p", len(u), ports.externals)
        y = _respond(self, None if x0 is None else as_real(x0, "x0"), u, p)
        remedy = f"It may have diverged or left its domain: use a gentler u. {self._advice()}"
        require_finite(y, "The plant's output", remedy.strip())
        if noise is not None:
            y += sensor_noise(noise, key, *y.shape)
        return Trajectory(u, y, p, self.dt)


@floats_traced
@eqx.filter_jit
def _respond(plant: AbstractPlant, x0: Array | None, u: Array, p: Array) -> Array:
    def advance(state: Any, now: tuple[Array, Array, Array]) -> tuple[Any, Array]:
        return plant._advance(state, *now), plant._output(state, *now)

    state, _ = plant._start(x0, jnp.zeros_like(u[0]), p[0], 1)
    return lax.scan(advance, state, (u, p, jnp.arange(len(u))))[1]


class AbstractStatePlant(AbstractPlant):
    """A plant with a state vector, taken to have rested at `x0` before a run."""

    states: eqx.AbstractVar[int]

    def _start(self, x0: Array | None, u0: Array, p0: Array, past: int) -> tuple[Array, Array]:
        x = jnp.zeros(self.states) if x0 is None else as_sample(x0, "x0", self.states)
        y = self._output(x, u0, p0, jnp.zeros((), int))
        return x, jnp.broadcast_to(y, (past, len(y)))
