"""Plants in discrete time."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float, PyTree

from lpvdpc_jax.base.checks import as_count, as_function, as_nonnegative, as_preview, require_type
from lpvdpc_jax.base.linalg import push
from lpvdpc_jax.data.functions import Reach, on_windows, reach_of
from lpvdpc_jax.plants.base import AbstractPlant, Ports
from lpvdpc_jax.plants.custom import AbstractCustomPlant
from lpvdpc_jax.prediction.models import InputOutputModel

_Lags = tuple[Array, Array, Array]


def _sampling_time(dt: float | None) -> float | None:
    return None if dt is None else float(as_nonnegative(dt, "dt", zero=False))


class AbstractInputOutput(AbstractPlant):
    """Its state is the last samples, and `x0` gives their outputs."""

    model: eqx.AbstractVar[InputOutputModel]
    schedule: eqx.AbstractVar[Any]

    def _scheduling(self, y: Array, external: Array) -> Array:
        return jnp.hstack([on_windows(self.schedule, y[None, :0], y[None]), external])

    def _ports(self) -> Ports:
        nu, ny, np_, _, feedthrough = self.model._sizes()
        computed = len(jax.eval_shape(lambda: self._scheduling(jnp.zeros(ny), jnp.zeros(0))))
        if computed > np_ or (computed and feedthrough):
            raise ValueError(
                f"schedule may give at most the model's {np_} scheduling signals, and none if "
                "the model has feedthrough."
            )
        return Ports(nu, ny, np_ - computed, feedthrough)

    def _start(self, x0: Array | None, u0: Array, p0: Array, past: int) -> tuple[_Lags, Array]:
        _, ny, _, lag, _ = self.model._sizes()
        y = as_preview(0.0 if x0 is None else x0, "x0", lag, ny)
        p = jax.vmap(lambda y: self._scheduling(y, p0))(y)
        before = jnp.pad(y, [(max(0, past - lag), 0), (0, 0)], mode="edge")[-past:]
        return (jnp.broadcast_to(u0, (lag, len(u0))), y, p), before

    def _output(self, state: _Lags, u: Array, p: Array, k: Array) -> Array:
        inputs, outputs, scheduling = state

        def total(coefficients: Array, signal: Array, p: Array) -> Array:
            basis = jnp.hstack([jnp.ones((len(p), 1), p.dtype), p])[::-1][: len(coefficients)]
            terms = basis[:, :, None, None] * signal[::-1][: len(coefficients), None, None]
            return (coefficients * terms).sum((0, 1, 3))

        y = total(self.model.b, inputs, scheduling) - total(self.model.a, outputs, scheduling)
        return y if self.model.d is None else y + total(self.model.d[None], u[None], p[None])

    def _advance(self, state: _Lags, u: Array, p: Array, k: Array) -> _Lags:
        y = self._output(state, u, p, k)
        return push(state[0], u), push(state[1], y), push(state[2], self._scheduling(y, p))


class InputOutput(AbstractInputOutput):
    """Any discrete LPV input-output system.

    Its `x0` is the outputs before sample 0: (lag, ny), or (ny,) to hold one value.

    Args:
        model: Its coefficients.
        schedule: A function from y to its first scheduling signals. The others are external.
        dt: The sampling time, if it has one.
    """

    model: InputOutputModel
    schedule: Callable[..., Any] | None
    dt: float | None = eqx.field(static=True)

    def __init__(
        self,
        model: InputOutputModel,
        schedule: Callable[..., Any] | None = None,
        dt: float | None = None,
    ) -> None:
        require_type(model, "model", InputOutputModel, "an InputOutputModel")
        self.model, self.dt = model, _sampling_time(dt)
        self.schedule = None if schedule is None else as_function(schedule, "schedule")
        if reach_of(schedule) != Reach():
            raise ValueError("This plant's schedule reads the present y alone. Use Discrete.")


class Academic(AbstractInputOutput):
    """The paper's Example 1: second order, with the external scheduling signals p and p²."""

    model: InputOutputModel
    schedule: None
    dt: None

    def __init__(self) -> None:
        a = [[1.0, -0.5, -0.1], [0.5, -0.7, -0.1]]
        b = [[0.5, -0.4, 0.01], [0.2, -0.3, -0.2]]
        self.model, self.schedule, self.dt = InputOutputModel(a, b), None, None

    @staticmethod
    def scheduling(steps: int, start: int = 0) -> Float[Array, "steps 2"]:
        """p = 0.5 sin(0.35 π k) + 0.5 and its square, at `steps` samples from `start`."""
        p = 0.5 * jnp.sin(0.35 * np.pi * (start + jnp.arange(steps))) + 0.5
        return jnp.stack([p, p**2], axis=1)


class Discrete(AbstractCustomPlant):
    """Your own `update(t, x, u, args)`, which gives the next x, written with `jax.numpy`.

    `dt`, which may be `None`, `states`, `inputs`, `output`, `args`, `scheduling` and `feedthrough`
    are as in `ODE`.
    """

    update: Callable[..., Any]
    output: Callable[..., Any] | None
    args: Any
    dt: float | None = eqx.field(static=True)
    states: int = eqx.field(static=True)
    inputs: int = eqx.field(static=True)
    scheduling: int = eqx.field(static=True)
    feedthrough: bool = eqx.field(static=True)

    def __init__(
        self,
        update: Callable[..., Any],
        dt: float | None,
        states: int,
        inputs: int = 1,
        *,
        output: Callable[..., Any] | None = None,
        args: "PyTree | None" = None,
        scheduling: int = 0,
        feedthrough: bool = False,
    ) -> None:
        self.update = as_function(update, "update")
        self.output = None if output is None else as_function(output, "output")
        self.args, self.dt, self.feedthrough = args, _sampling_time(dt), bool(feedthrough)
        self.states, self.inputs = as_count(states, "states"), as_count(inputs, "inputs")
        self.scheduling = as_count(scheduling, "scheduling", 0)

    def _advance(self, state: Array, u: Array, p: Array, k: Array) -> Array:
        return self._of_state(self.update, self._time(k, u), state, u, p)
