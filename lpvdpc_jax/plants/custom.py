"""What the plants that run a user's functions share."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array

from lpvdpc_jax.plants.base import AbstractStatePlant, Ports


class AbstractCustomPlant(AbstractStatePlant):
    """Calls `function(t, x, u, args)`, with p as a fifth argument if the plant has any."""

    output: eqx.AbstractVar[Callable[..., Any] | None]
    args: eqx.AbstractVar[Any]
    inputs: eqx.AbstractVar[int]
    scheduling: eqx.AbstractVar[int]
    feedthrough: eqx.AbstractVar[bool]

    def _call(self, function: Callable[..., Any], t: Any, x: Array, u: Array, p: Array) -> Array:
        result = function(t, x, u, self.args, *([p] if self.scheduling else []))
        if isinstance(result, list | tuple):
            result = jnp.hstack(list(result))
        return jnp.atleast_1d(jnp.asarray(result, x.dtype))

    def _of_state(
        self, function: Callable[..., Any], t: Any, x: Array, u: Array, p: Array
    ) -> Array:
        result = self._call(function, t, x, u, p)
        if result.shape != x.shape:
            raise ValueError(
                f"The plant's function returns shape {result.shape}. Return one value for each "
                f"of the {self.states} states."
            )
        return result

    def _time(self, k: Array, like: Array) -> Array:
        return k.astype(like.dtype) * (self.dt or 1.0)

    def _output(self, state: Array, u: Array, p: Array, k: Array) -> Array:
        if self.output is None:
            return state
        # An output that reads u without saying so turns NaN, instead of lagging by a sample.
        u = u if self.feedthrough else jnp.full_like(u, jnp.nan)
        return self._call(self.output, self._time(k, state), state, u, p)

    def _ports(self) -> Ports:
        x, u, p = (jnp.zeros(size) for size in (self.states, self.inputs, self.scheduling))
        y = jax.eval_shape(lambda: self._output(x, u, p, jnp.zeros((), int)))
        if y.ndim != 1:
            raise ValueError(f"output must return a vector of shape (ny,), not {y.shape}.")
        return Ports(self.inputs, len(y), self.scheduling, self.feedthrough)
