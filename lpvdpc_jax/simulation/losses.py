"""Losses: what good control means, as numbers that add up."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_real
from lpvdpc_jax.base.linalg import mm, push
from lpvdpc_jax.simulation.run import Run


class _Term(NamedTuple):
    function: Callable[[Run], Any]
    weight: float
    tail: float  # The share of the runs, worst first, that is averaged.


@dataclass(frozen=True)
class Loss:
    """A weighted sum of functions of a run. Combine with `+`, and scale with `*`.

    Any JAX function from a `Run` to a scalar can be added too. Calling a loss gives its value
    on one run.
    """

    _terms: tuple[_Term, ...]

    def __add__(self, other: "Loss | Callable[[Run], Any]") -> "Loss":
        if other == 0:  # Where `sum` starts.
            return self
        return Loss(self._terms + as_loss(other)._terms)

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Loss":
        if not 0 <= factor < math.inf:
            raise ValueError(f"A loss takes a factor of zero or more, not {factor}.")
        return Loss(
            tuple(term._replace(weight=term.weight * float(factor)) for term in self._terms)
        )

    __rmul__ = __mul__

    def __call__(self, run: Run) -> Array:
        """Its value on one `run`."""
        return self._parts(run).sum()

    def _tails(self) -> list[float]:
        return sorted({term.tail for term in self._terms})

    def _parts(self, run: Run) -> Array:
        """One value for each way of averaging over runs."""
        parts = dict.fromkeys(self._tails(), jnp.zeros((), run.y.dtype))
        for function, weight, tail in self._terms:
            value = function(run)
            if jnp.shape(value):
                raise ValueError(f"A loss must return one number, not shape {jnp.shape(value)}.")
            parts[tail] += weight * value
        return jnp.stack(list(parts.values()))

    def _shares(self, parts: np.ndarray) -> np.ndarray:
        """The weight of each run in each part, for parts of shape (run, part)."""
        rank = np.argsort(np.argsort(-parts, axis=0, kind="stable"), axis=0)
        count = len(parts) * np.array(self._tails())
        return np.clip(count - rank, 0, 1) / count


def parts_of(loss: Loss, run: Run) -> Array:
    """One value for each way in which it averages over runs."""
    return loss._parts(run)


def overall(loss: Loss, parts: np.ndarray) -> float:
    """Over many runs, from their parts."""
    return float((loss._shares(parts) * parts).sum())


def as_loss(loss: Loss | Callable[[Run], Any] | None) -> Loss:
    if loss is None:
        return _DEFAULT
    if not callable(loss):
        raise TypeError(f"loss must come from dpc.losses or be a function of a Run, not {loss!r}.")
    return loss if isinstance(loss, Loss) else Loss((_Term(loss, 1.0, 1.0),))


def _squares(signal: Callable[[Run], Array], weights: Any) -> Loss:
    weights = as_real(weights, "weights")

    def mean_square(run: Run) -> Array:
        values = signal(run)
        if weights.shape not in ((), values.shape[1:]):
            raise ValueError(f"weights must be a scalar or have {values.shape[1]} entries.")
        spread = jnp.broadcast_to(weights, values.shape[1:]).astype(values.dtype)
        return jnp.mean(mm(values**2, spread))

    return as_loss(mean_square)


def tracking(weights: "ArrayLike" = 1.0) -> Loss:
    """The mean over time of the squared `y - reference`, summed over the outputs.

    Args:
        weights: One for all outputs, or one for each.

    Examples:
        >>> loss = dpc.losses.tracking() + 0.1 * dpc.losses.movement()
    """
    return _squares(lambda run: run.y - run.reference, weights)


def effort(weights: "ArrayLike" = 1.0) -> Loss:
    """The mean square of the inputs, summed with `weights` as in `tracking`."""
    return _squares(lambda run: run.u, weights)


def movement(weights: "ArrayLike" = 1.0) -> Loss:
    """The mean square of the inputs' changes, summed with `weights` as in `tracking`."""
    return _squares(lambda run: jnp.diff(run.u, axis=0), weights)


def excess(weights: "ArrayLike" = 1.0) -> Loss:
    """The mean square of how far the outputs are beyond their limits, summed with `weights`."""
    return _squares(lambda run: run.excess, weights)


def overshoot(weights: "ArrayLike" = 1.0) -> Loss:
    """The mean square of how far the outputs are past the reference's last step, with `weights`."""

    def beyond(run: Run) -> Array:
        # Equal samples need not subtract to zero: XLA may fuse one's product into the difference.
        rounding = 16 * jnp.finfo(run.y.dtype).eps * jnp.abs(run.reference).max(0)

        def hold(direction: Array, change: Array) -> tuple[Array, Array]:
            direction = jnp.where(jnp.abs(change) <= rounding, direction, jnp.sign(change))
            return direction, direction

        changes = lax.stop_gradient(jnp.diff(run.reference, axis=0, prepend=run.y[:1]))
        direction = lax.scan(hold, jnp.zeros_like(run.y[0]), changes)[1]
        return jax.nn.relu(direction * (run.y - run.reference))

    return _squares(beyond, weights)


def following(numerator: "ArrayLike", denominator: "ArrayLike", weights: "ArrayLike" = 1.0) -> Loss:
    """The mean square of the distance from a reference model's response, summed with `weights`.

    The model starts at the first output. Its `numerator` and `denominator` are in powers of z⁻¹, as
    in `scipy.signal.lfilter`: `following([0, 0.2], [1, -0.8])` is a first-order lag.
    """
    b, a = np.atleast_1d(as_real(numerator, "numerator"), as_real(denominator, "denominator"))
    if b.ndim != 1 or a.ndim != 1 or not a[0] or np.any(np.abs(np.roots(a)) >= 1):
        raise ValueError("denominator must be a stable polynomial in z⁻¹ that starts non-zero.")
    b, a = b[::-1] / a[0], np.append(a, 0.0)[:0:-1] / a[0]

    def distance(run: Run) -> Array:
        def respond(lags: tuple[Array, Array], now: Array) -> tuple[tuple[Array, Array], Array]:
            inputs = push(lags[0], now)
            wanted = (mm(jnp.asarray(b), inputs) - mm(jnp.asarray(a), lags[1])).astype(now.dtype)
            return (inputs, push(lags[1], wanted)), wanted

        start = (jnp.tile(run.y[0], (len(b), 1)), jnp.tile(run.y[0], (len(a), 1)))
        return run.y - lax.scan(respond, start, run.reference)[1]

    return _squares(distance, weights)


def worst(loss: Loss | Callable[[Run], Any], share: float = 0.1) -> Loss:
    """Makes `tune` average `loss` over the worst `share` of the scenarios, instead of all."""
    if not 0 < share <= 1:
        raise ValueError(f"share must be above 0 and at most 1, not {share}.")
    return Loss(tuple(term._replace(tail=float(share)) for term in as_loss(loss)._terms))


_DEFAULT = tracking()
