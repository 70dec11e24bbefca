"""Strategies for the scheduling over the horizon, which is rarely known."""

import itertools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvdpc_jax.base.checks import as_array, as_count, as_function, is_concrete
from lpvdpc_jax.base.linalg import mm
from lpvdpc_jax.prediction.base import Coverage


def _optional(schedule: Any) -> Callable[..., Any] | None:
    return None if schedule is None else as_function(schedule, "schedule")


class AbstractScheduling(eqx.Module):
    """The scheduling vector is `schedule(y)`, if there is one, and then the external signals."""

    schedule: eqx.AbstractVar[Callable[..., Any] | None]

    def _previews(self) -> bool:
        """Whether the future of the external signals is used."""
        return False

    def _of_output(self, y: Array) -> Array:
        if self.schedule is None:
            return jnp.zeros(0, y.dtype)
        return jnp.atleast_1d(jnp.asarray(self.schedule(y), y.dtype))

    def _computed(self, ny: int, np_: int) -> int:
        """How many of the scheduling signals are functions of the output."""
        shape = jax.eval_shape(lambda: self._of_output(jnp.zeros(ny))).shape
        if len(shape) != 1 or shape[0] > np_:
            raise ValueError(
                f"schedule returns shape {shape}, and the predictor has {np_} scheduling signals. "
                "Return one value for each, with those of the record's p."
            )
        return shape[0]

    def _memory(self) -> int:
        """How many past values of p the strategy reads."""
        return 0

    def _future(
        self, held: Float[Array, "horizon np"], past: Array, coverage: Coverage | None
    ) -> Float[Array, "horizon np"]:
        """The scheduling to plan with, from the one that holds what is not previewed."""
        return held


class Known(AbstractScheduling):
    """The external scheduling is known over the horizon: pass it as `step(..., p=p_future)`.

    Args:
        schedule: A function from y to further scheduling signals, which come first in p and are
            frozen.
    """

    schedule: Callable[..., Any] | None

    def __init__(self, schedule: Callable[..., Any] | None = None) -> None:
        self.schedule = _optional(schedule)

    def _previews(self) -> bool:
        return True


class Frozen(AbstractScheduling):
    """The scheduling stays at its present value: the paper's gain scheduling.

    Args:
        schedule: A function from y of shape (ny,) to the first scheduling signals. Any others
            are external: pass their present value as `step(..., p=p_now)`.
    """

    schedule: Callable[..., Any] | None

    def __init__(self, schedule: Callable[..., Any] | None = None) -> None:
        self.schedule = _optional(schedule)


class Iterated(AbstractScheduling):
    """The scheduling follows the predicted outputs, starting from the previous plan's.

    The number of solves is fixed, and the iteration is not guaranteed to converge.

    Args:
        schedule: As for `Frozen`.
        iterations: The QPs to solve in each step.
        preview: Whether external signals are known over the horizon, or frozen.
    """

    schedule: Callable[..., Any] | None
    iterations: int = eqx.field(static=True)
    preview: bool = eqx.field(static=True)

    def __init__(
        self, schedule: Callable[..., Any], iterations: int = 3, *, preview: bool = False
    ) -> None:
        self.schedule = as_function(schedule, "schedule")
        self.iterations = as_count(iterations, "iterations")
        self.preview = bool(preview)

    def _previews(self) -> bool:
        return self.preview

    def _along(self, held: Array, y: Array) -> Array:
        """`held`, with the functions of the output taken along `y` from the second sample on."""
        computed = jax.vmap(self._of_output)(y[1:])
        later = jnp.hstack([computed, held[1:, computed.shape[1] :]])
        # A plan may stray where the function is undefined, as below zero for a square root.
        return jnp.vstack([held[:1], jnp.where(jnp.isfinite(later), later, held[1:])])


class Extrapolated(AbstractScheduling):
    """The scheduling continues a least-squares polynomial through its recent past.

    The polynomial is shifted to meet the present value, and kept within the record's range.

    Args:
        schedule: As for `Frozen`.
        degree: Of the polynomial.
        window: The samples that it is fitted to, the present one included.
    """

    schedule: Callable[..., Any] | None
    degree: int = eqx.field(static=True)
    window: int = eqx.field(static=True)

    def __init__(
        self, schedule: Callable[..., Any] | None = None, degree: int = 1, window: int = 4
    ) -> None:
        self.schedule = _optional(schedule)
        self.degree = as_count(degree, "degree")
        self.window = as_count(window, "window", self.degree + 1)

    def _memory(self) -> int:
        return self.window - 1

    def _future(self, held: Array, past: Array, coverage: Coverage | None) -> Array:
        seen = np.vander(np.arange(1.0 - self.window, 1), self.degree + 1)
        ahead = np.vander(np.arange(len(held), dtype=float), self.degree + 1)
        change = jnp.asarray((ahead - ahead[0]) @ np.linalg.pinv(seen), held.dtype)
        future = held + mm(change, jnp.vstack([past[1 - self.window :], held[:1]]))
        if coverage is None:
            return future
        lower, upper = jnp.minimum(coverage.p_lower, held), jnp.maximum(coverage.p_upper, held)
        return jnp.where(future > upper, upper, jnp.where(future < lower, lower, future))


class Robust(AbstractScheduling):
    """The cost uses the frozen scheduling, and the output limits hold for many sequences.

    The sequences start at the present p and keep to the bounds. The first ones move at the full
    rate towards each corner, and the others at random. The limits hold for these sequences and
    for this predictor. That is no guarantee for the sequences in between, since the outputs are
    polynomial in p, nor that the next step is feasible.

    Args:
        schedule: As for `Frozen`.
        bounds: `(lower, upper)` for p.
        rate: The most that p changes from one sample to the next.
        samples: The number of sequences. Each adds a copy of the output limits to the QP.
        seed: Chooses the random sequences, which are the same at every step.
    """

    schedule: Callable[..., Any] | None
    bounds: tuple[Array, Array]
    rate: Array
    samples: int = eqx.field(static=True)
    seed: int = eqx.field(static=True)

    def __init__(
        self,
        schedule: Callable[..., Any] | None = None,
        *,
        bounds: tuple[Any, Any],
        rate: Any,
        samples: int = 8,
        seed: int = 0,
    ) -> None:
        if not isinstance(bounds, tuple | list) or len(bounds) != 2:
            raise ValueError(f"bounds must be a pair (lower, upper), not {bounds!r}.")
        self.schedule = _optional(schedule)
        self.bounds = (as_array(bounds[0], "bounds"), as_array(bounds[1], "bounds"))
        self.rate = as_array(rate, "rate")
        if is_concrete(bounds) and np.any(np.greater(*self.bounds)):
            raise ValueError("bounds has a lower value above the upper one. Give (lower, upper).")
        if is_concrete(rate) and np.asarray(rate).min() < 0:
            raise ValueError("rate must be zero or positive: it bounds the change both ways.")
        self.samples, self.seed = as_count(samples, "samples"), as_count(seed, "seed", 0)

    def sequences(self, p: Any, horizon: int) -> Float[Array, "samples horizon np"]:
        """The sequences for which the limits hold, from the present `p` of shape (np,)."""
        p = jnp.atleast_1d(jnp.asarray(p, float))
        for name, value in (
            ("bounds", self.bounds[0]),
            ("bounds", self.bounds[1]),
            ("rate", self.rate),
        ):
            if value.shape not in ((), p.shape):
                raise ValueError(f"{name} of Robust must hold scalars, or {len(p)} values each.")
        shape = (horizon - 1, self.samples, len(p))
        moves = np.random.default_rng(self.seed).uniform(-1, 1, shape)
        corners = itertools.islice(itertools.product((1, -1), repeat=len(p)), self.samples)
        for index, corner in enumerate(corners):
            moves[:, index] = corner
        lower, upper = jnp.minimum(self.bounds[0], p), jnp.maximum(self.bounds[1], p)

        def advance(now: Array, move: Array) -> tuple[Array, Array]:
            moved = jnp.clip(now + self.rate * move, lower, upper)
            return moved, moved

        start = jnp.broadcast_to(p, shape[1:])
        later = lax.scan(advance, start, jnp.asarray(moves, p.dtype))[1]
        return jnp.concatenate([start[None], later]).swapaxes(0, 1)
