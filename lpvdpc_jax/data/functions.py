"""Scheduling functions, and the one place that applies them.

Every one is a function of a short window of u and y. A plain `schedule(y)` is the simplest case.
"""

import abc
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_array, as_count, as_function, as_real, is_concrete
from lpvdpc_jax.base.eager import namespace, to_host

Function = Callable[..., Any] | None


class Reach(NamedTuple):
    """What a function reads: `samples` of y, and as many of u, each input after its delay."""

    samples: int = 1
    of_input: bool = False
    delays: tuple[int, ...] = ()

    @property
    def earlier(self) -> int:
        """How many samples before the present one that takes."""
        return self.samples - 1 + max(self.delays, default=0)


def delayed(u: Any, delays: tuple[int, ...], count: int) -> Any:
    """The last `count` samples of u (time, nu, ...), as they arrive after each input's delay."""
    ends = [len(u) - delay for delay in delays or (0,)]
    if len(set(ends)) == 1:
        return u[ends[0] - count : ends[0]]
    return namespace(u).stack([u[end - count : end, i] for i, end in enumerate(ends)], axis=1)


def sliding(signal: Any, size: int) -> Any:
    """Every stretch of `size` samples, as (stretch, size, ...)."""
    count = len(signal) - size + 1
    return namespace(signal).stack([signal[lag : lag + count] for lag in range(size)], axis=1)


class AbstractWindowed(eqx.Module):
    """A scheduling function that may read inputs and earlier samples."""

    @property
    @abc.abstractmethod
    def _reach(self) -> Reach: ...

    @abc.abstractmethod
    def _values(self, u: Any, y: Any) -> Any:
        """p for windows of shape (..., samples, channels). Concrete ones need no compiling."""

    def __call__(self, y: "ArrayLike", u: "ArrayLike | None" = None) -> Array:
        """p for one sample of `y` and `u`, or for each of (time, channels) with a whole window."""
        return self._of(as_real(y, "y"), u)

    def _of(self, y: Any, u: Any) -> Array:
        reach = self._reach
        if u is None and reach.of_input:
            raise ValueError("This scheduling function reads the inputs. Pass u as well.")
        u = y[..., :0] if u is None else as_real(u, "u")
        if not reach.earlier:
            xp = namespace(u, y)
            return jnp.asarray(self._values(*(xp.atleast_1d(x)[..., None, :] for x in (u, y))))
        if y.ndim != 2 or u.shape[:-1] != y.shape[:1]:
            raise ValueError("This function reads earlier samples. Give (time, channels) of each.")
        return jnp.asarray(along(self, u, y))


class Windowed(AbstractWindowed):
    """Your own scheduling function of the inputs, or of earlier samples.

    Args:
        function: `function(u, y)` gives p. Both have shape (samples, channels), and end with
            the present sample. Write it with `jax.numpy`.
        samples: The length of that window.
    """

    function: Callable[..., Any]
    samples: int = eqx.field(static=True)

    def __init__(self, function: Callable[..., Any], samples: int = 1) -> None:
        self.function = as_function(function, "function")
        self.samples = as_count(samples, "samples")

    @property
    def _reach(self) -> Reach:
        return Reach(self.samples, True)

    def _values(self, u: Any, y: Any) -> Any:
        return _each(self.function, u, y)


class Network(AbstractWindowed):
    """Learned scheduling: `tanh(weights · (window - centre) + bias)`, for a window of `[u, y]`."""

    weights: Float[Array, "np samples nu+ny"]
    bias: Float[Array, " np"]
    centre: Float[Array, " nu+ny"]
    delays: tuple[int, ...] = eqx.field(static=True)

    def __init__(self, weights: Any, bias: Any, centre: Any, delays: tuple[int, ...]) -> None:
        self.weights, self.bias = as_array(weights, "weights"), as_array(bias, "bias")
        self.centre = as_array(centre, "centre")
        self.delays = tuple(as_count(delay, "A delay", 0) for delay in delays)

    @property
    def names(self) -> tuple[str, ...]:
        return tuple(f"learned {index}" for index in range(1, len(self.bias) + 1))

    @property
    def _reach(self) -> Reach:
        return Reach(self.weights.shape[1], True, self.delays)

    def _values(self, u: Any, y: Any) -> Any:
        xp = namespace(self, u, y)
        weights, bias, centre = to_host((self.weights, self.bias, self.centre))
        window = xp.concatenate([u, y], axis=-1) - centre
        flat = window.reshape(*window.shape[:-2], 1, -1)
        return xp.tanh((weights.reshape(len(bias), -1) * flat).sum(-1) + bias)


def _each(function: Callable[..., Any], u: Any, y: Any) -> Any:
    """A user's function of one window, for any batch of them."""

    def one(u: Array, y: Array) -> Array:
        return jnp.atleast_1d(jnp.asarray(function(u, y), y.dtype))

    if y.ndim == 2:
        return one(jnp.asarray(u), jnp.asarray(y))
    flat = (x.reshape(int(np.prod(y.shape[:-2])), *x.shape[-2:]) for x in (u, y))
    # One fresh compilation: it is quicker than one for each operation, and sees current globals.
    p = jax.jit(jax.vmap(one))(*flat)
    return p.reshape(*y.shape[:-2], *p.shape[1:])


def reach_of(schedule: Function) -> Reach:
    return schedule._reach if isinstance(schedule, AbstractWindowed) else Reach()


def on_windows(schedule: Function, u: Any, y: Any) -> Any:
    """p for windows (..., samples, channels) that are cut as `reach_of` says."""
    if schedule is None:
        return namespace(y).zeros((*y.shape[:-2], 0), y.dtype)
    if isinstance(schedule, AbstractWindowed):
        return schedule._values(u, y)
    return _each(lambda u, y: schedule(y[-1]), u, y)


def arguments(schedule: Function, u: Any, y: Any, count: int) -> tuple[Any, Any]:
    """The windows of the last `count` samples. Before its start, a signal is taken as at rest."""
    reach = reach_of(schedule)
    size = count + reach.samples - 1

    def longer(signal: Any, needed: int) -> Any:
        if len(signal) >= needed:
            return signal
        return namespace(signal).pad(signal, [(needed - len(signal), 0), (0, 0)], mode="edge")

    u = delayed(longer(u, count + reach.earlier), reach.delays, size)
    return sliding(u, reach.samples), sliding(longer(y, size)[-size:], reach.samples)


def newest(schedule: Function, u: Any, y: Any) -> Any:
    """p of the last sample of these histories."""
    return on_windows(schedule, *(windows[0] for windows in arguments(schedule, u, y, 1)))


def along(schedule: Function, u: Any, y: Any, count: int | None = None) -> Any:
    """p of the last `count` samples. By default, of all those that have a whole window."""
    if count is None:
        earlier = reach_of(schedule).earlier
        if (count := len(y) - earlier) <= 0 < earlier:
            raise ValueError(
                f"The scheduling function reads {earlier} earlier samples, and there are only "
                f"{len(y)} in all. Give a longer record."
            )
    u, y = to_host((u, y))
    with np.errstate(all="ignore"):  # Callers name the function that is undefined.
        p = on_windows(schedule, *arguments(schedule, u, y, count))
    return np.asarray(p) if is_concrete(p) else p


def signal_count(schedule: Function, nu: int, ny: int, np_: int) -> int:
    """How many of a predictor's `np_` scheduling signals the function gives."""
    shape = jax.eval_shape(
        lambda: jnp.asarray(newest(schedule, jnp.zeros((1, nu)), jnp.zeros((1, ny))))
    ).shape
    if len(shape) != 1 or shape[0] > np_:
        raise ValueError(
            f"schedule returns shape {shape}, and the predictor has {np_} scheduling signals. "
            "Return one value for each, with those of the record's p."
        )
    return shape[0]
