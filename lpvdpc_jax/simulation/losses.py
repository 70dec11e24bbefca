"""Losses: what good control means, as numbers that add up."""

import abc
import math
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_real
from lpvdpc_jax.base.linalg import mm, push
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.simulation.steps import rounding_of


class _Term(NamedTuple):
    function: Callable[[Run], Any]
    weight: Any
    tail: float  # The share of the runs, worst first, that is averaged.


class Scalar(eqx.Module):
    """A function from a `Run` to a number. Its own numbers are leaves, and so never recompile."""

    def __add__(self, other: "Loss | Callable[[Run], Any]") -> "Loss":
        if other == 0:  # Where `sum` starts.
            return as_loss(self)
        return _sum_of(as_loss(self)._terms() + as_loss(other)._terms())

    __radd__ = __add__

    def __mul__(self, factor: float) -> "Loss":
        if not 0 <= factor < math.inf:
            raise ValueError(f"A loss takes a factor of zero or more, not {factor}.")
        terms = as_loss(self)._terms()
        return _sum_of([term._replace(weight=term.weight * float(factor)) for term in terms])

    __rmul__ = __mul__

    @abc.abstractmethod
    def __call__(self, run: Run) -> Array: ...


def one_number(value: Any, what: str) -> Array:
    if isinstance(value, Mapping | tuple | list):
        raise TypeError(
            f"{what} must return one number, not a {type(value).__name__}. For several, give "
            "monte_carlo metrics={'name': function, ...}."
        )
    if value is None or jnp.shape(value):
        found = "None" if value is None else f"shape {jnp.shape(value)}"
        raise ValueError(f"{what} must return one number, not {found}.")
    return jnp.asarray(value)


class Loss(Scalar):
    """A weighted sum of functions of a run. Combine with `+`, and scale with `*`.

    A metric, or any JAX function from a `Run` to a scalar, can be added too. Calling a loss gives
    its value on one run.
    """

    _functions: tuple[Callable[[Run], Any], ...]
    _weights: Any
    _tails: Any  # One for each way of averaging over runs,
    _ways: tuple[int, ...] = eqx.field(static=True)  # and which of them each term takes.

    def __call__(self, run: Run) -> Array:
        """Its value on one `run`."""
        return self._parts(run).sum()

    def __hash__(self) -> int:
        return hash(self._ways)

    def _terms(self) -> list[_Term]:
        tails = [float(self._tails[way]) for way in self._ways]
        return list(map(_Term, self._functions, self._weights, tails))

    def _parts(self, run: Run) -> Array:
        """One value for each way of averaging over runs."""
        parts = [jnp.zeros((), run.y.dtype)] * len(self._tails)
        for index, (function, way) in enumerate(zip(self._functions, self._ways, strict=True)):
            parts[way] += self._weights[index] * one_number(function(run), "A loss")
        return jnp.stack(parts)

    def _shares(self, parts: np.ndarray) -> np.ndarray:
        """The weight of each run in each part, for parts of shape (run, part)."""
        rank = np.argsort(np.argsort(-parts, axis=0, kind="stable"), axis=0)
        count = len(parts) * np.asarray(self._tails)
        return np.clip(count - rank, 0, 1) / count


def _sum_of(terms: Sequence[_Term]) -> Loss:
    functions, weights, tails = zip(*terms, strict=True)
    distinct, ways = np.unique(tails, return_inverse=True)
    return Loss(functions, np.array(weights, float), distinct, tuple(ways.tolist()))


def without_first_move(run: Run) -> Run:
    """As the checkpoints of study 1 to 3 and of tuning 1 to 3 saw it."""
    return replaced(run, u0=None)


def parts_of(loss: Loss, run: Run) -> Array:
    """One value for each way in which it averages over runs."""
    return loss._parts(run)


def overall(loss: Loss, parts: np.ndarray) -> float:
    """Over many runs, from their parts."""
    return float((loss._shares(parts) * parts).sum())


def as_loss(loss: Callable[[Run], Any] | None) -> Loss:
    if loss is None:
        return _DEFAULT
    if not callable(loss):
        raise TypeError(f"loss must come from dpc.losses or be a function of a Run, not {loss!r}.")
    if isinstance(loss, Loss):
        return loss
    # A user's function may need the values of its arrays, so those stay constants.
    return _sum_of([_Term(loss if isinstance(loss, Scalar) else Partial(loss), 1.0, 1.0)])


def _mean_square(signal: Callable[[Run], Array], weights: Array, run: Run) -> Array:
    values = signal(run)
    if weights.shape not in ((), values.shape[1:]):
        raise ValueError(f"weights must be a scalar or have {values.shape[1]} entries.")
    spread = jnp.broadcast_to(weights, values.shape[1:]).astype(values.dtype)
    return jnp.mean(mm(values**2, spread))


def _squares(signal: Callable[..., Array], weights: Any, *numbers: Any) -> Loss:
    function = Partial(_mean_square, Partial(signal, *numbers), as_real(weights, "weights"))
    return _sum_of([_Term(function, 1.0, 1.0)])


def _error(run: Run) -> Array:
    return run.y - run.reference


def _input(run: Run) -> Array:
    return run.u


def _excess(run: Run) -> Array:
    return run.excess


def _beyond(run: Run) -> Array:
    def hold(direction: Array, change: Array) -> tuple[Array, Array]:
        direction = jnp.where(jnp.abs(change) <= rounding, direction, jnp.sign(change))
        return direction, direction

    rounding = rounding_of(run.reference)
    changes = lax.stop_gradient(jnp.diff(run.reference, axis=0, prepend=run.y[:1]))
    direction = lax.scan(hold, jnp.zeros_like(run.y[0]), changes)[1]
    return jax.nn.relu(direction * (run.y - run.reference))


def _distance(b: Array, a: Array, run: Run) -> Array:
    def respond(lags: tuple[Array, Array], now: Array) -> tuple[tuple[Array, Array], Array]:
        inputs = push(lags[0], now)
        wanted = (mm(jnp.asarray(b), inputs) - mm(jnp.asarray(a), lags[1])).astype(now.dtype)
        return (inputs, push(lags[1], wanted)), wanted

    start = (jnp.tile(run.y[0], (len(b), 1)), jnp.tile(run.y[0], (len(a), 1)))
    return run.y - lax.scan(respond, start, run.reference)[1]


def tracking(weights: "ArrayLike" = 1.0) -> Loss:
    """The mean over time of the squared `y - reference`, summed over the outputs.

    Args:
        weights: One for all outputs, or one for each.

    Examples:
        >>> loss = dpc.losses.tracking() + 0.1 * dpc.losses.movement()
    """
    return _squares(_error, weights)


def effort(weights: "ArrayLike" = 1.0) -> Loss:
    """The mean square of the inputs, summed with `weights` as in `tracking`."""
    return _squares(_input, weights)


def movement(weights: "ArrayLike" = 1.0) -> Loss:
    """The mean square of the inputs' changes from `u0` on, with `weights` as in `tracking`."""
    return _squares(Run._moves, weights)


def excess(weights: "ArrayLike" = 1.0) -> Loss:
    """The mean square of how far the outputs are beyond their limits, summed with `weights`."""
    return _squares(_excess, weights)


def overshoot(weights: "ArrayLike" = 1.0) -> Loss:
    """The mean square of how far the outputs are past the reference's last step, with `weights`."""
    return _squares(_beyond, weights)


def following(numerator: "ArrayLike", denominator: "ArrayLike", weights: "ArrayLike" = 1.0) -> Loss:
    """The mean square of the distance from a reference model's response, summed with `weights`.

    The model starts at the first output. Its `numerator` and `denominator` are in powers of z⁻¹, as
    in `scipy.signal.lfilter`: `following([0, 0.2], [1, -0.8])` is a first-order lag.
    """
    b, a = np.atleast_1d(as_real(numerator, "numerator"), as_real(denominator, "denominator"))
    if b.ndim != 1 or a.ndim != 1 or not a[0] or np.any(np.abs(np.roots(a)) >= 1):
        raise ValueError("denominator must be a stable polynomial in z⁻¹ that starts non-zero.")
    return _squares(_distance, weights, b[::-1] / a[0], np.append(a, 0.0)[:0:-1] / a[0])


def worst(loss: Loss | Callable[[Run], Any], share: float = 0.1) -> Loss:
    """Makes `tune` average `loss` over the worst `share` of the scenarios, instead of all."""
    if not 0 < share <= 1:
        raise ValueError(f"share must be above 0 and at most 1, not {share}.")
    return _sum_of([term._replace(tail=float(share)) for term in as_loss(loss)._terms()])


_DEFAULT = tracking()
