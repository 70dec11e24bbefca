"""Strategies for the scheduling over the horizon, which is rarely known."""

import itertools
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_array, as_count, as_function, is_concrete
from lpvdpc_jax.base.kinds import Bounds
from lpvdpc_jax.base.linalg import mm
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.plan import Plan
from lpvdpc_jax.control.planner import Planner, Task
from lpvdpc_jax.control.ways import Way, held_way, plan_for
from lpvdpc_jax.data.functions import along, reach_of, signal_count
from lpvdpc_jax.prediction.base import AbstractPredictor, Coverage, Shape


def optional_function(schedule: Any) -> Callable[..., Any] | None:
    return None if schedule is None else as_function(schedule, "schedule")


def as_bounds(bounds: Any) -> tuple[Array, Array]:
    if not isinstance(bounds, tuple | list) or len(bounds) != 2:
        raise ValueError(f"bounds must be a pair (lower, upper), not {bounds!r}.")
    lower, upper = (as_array(bound, "bounds") for bound in bounds)
    if is_concrete(bounds) and np.any(np.greater(lower, upper)):
        raise ValueError("bounds has a lower value above the upper one. Give (lower, upper).")
    return lower, upper


def as_rate(rate: Any) -> Array:
    array = as_array(rate, "rate")
    if is_concrete(rate) and np.asarray(rate).min(initial=0) < 0:
        raise ValueError("rate must be zero or positive: it bounds the change both ways.")
    return array


def require_one_each(strategy: Any, channels: int, **settings: Any) -> None:
    for name, value in settings.items():
        if any(leaf.shape not in ((), (channels,)) for leaf in jax.tree.leaves(value)):
            kind = type(strategy).__name__
            raise ValueError(f"{name} of {kind} must hold scalars, or {channels} values each.")


class Guess(NamedTuple):
    """The previous plan, moved on by one sample."""

    u: Any  # `None` unless the strategy iterates.
    y: Array


class AbstractScheduling(eqx.Module):
    """The scheduling vector is the function's values, if there is one, then the external ones."""

    schedule: eqx.AbstractVar[Callable[..., Any] | None]

    def _check(self, predictor: AbstractPredictor) -> None:
        """Refuse a predictor that the strategy cannot serve."""

    def _first_warm(self, warm: Any, planner: Planner) -> Any:
        """What `_plan` first gets as `warm`, from the solver's own start."""
        return warm

    def _way(self, planner: Planner) -> Way:
        return held_way(planner)

    def _previews(self) -> bool:
        """Whether the future of the external signals is used."""
        return False

    def _iterates(self) -> bool:
        """Whether a step starts from the previous plan's inputs."""
        return False

    def _holds(self, externals: int) -> bool:
        """Whether it plans with one p for the whole horizon."""
        return not self._iterates() and not (externals and self._previews())

    def _computed(self, shape: Shape) -> int:
        """How many of the scheduling signals the function gives."""
        return signal_count(self.schedule, shape.nu, shape.ny, shape.np)

    def _memory(self) -> int:
        """How many past values of p the strategy reads."""
        return 0

    def _future(
        self, held: Float[Array, "horizon np"], past: Array, coverage: Coverage | None
    ) -> Float[Array, "horizon np"]:
        """The scheduling to plan with, from the one that holds what is not previewed."""
        return held

    def _task(self, planner: Planner, p: Array) -> Task:
        """The QP for this scheduling. Every QP of the strategy has its size."""
        return planner.task(p)

    def _plan(self, planner: Planner, p: Array, guess: Guess, warm: Any) -> tuple[Plan, Any]:
        """The step's plan, and the solver's next warm start."""
        return plan_for(planner, p, warm)


class Known(AbstractScheduling):
    """The external scheduling is known over the horizon: pass it as `step(..., p=p_future)`.

    Args:
        schedule: A function from y to further scheduling signals, which come first in p and are
            frozen.
    """

    schedule: Callable[..., Any] | None

    def __init__(self, schedule: Callable[..., Any] | None = None) -> None:
        self.schedule = optional_function(schedule)

    def _previews(self) -> bool:
        return True


class Frozen(AbstractScheduling):
    """The scheduling stays at its present value: the paper's gain scheduling.

    Args:
        schedule: A function from y of shape (ny,), a `Schedule` or a `Windowed`, that gives the
            first scheduling signals. It sees the last input as the present one. Any other
            signals are external: pass their present value as `step(..., p=p_now)`.
    """

    schedule: Callable[..., Any] | None

    def __init__(self, schedule: Callable[..., Any] | None = None) -> None:
        self.schedule = optional_function(schedule)


class AbstractIterating(AbstractScheduling):
    """Solves several QPs in a step, unless there is no function to follow."""

    schedule: Callable[..., Any] | None
    iterations: int = eqx.field(static=True, default=3)
    preview: bool = eqx.field(static=True, default=False)

    def __init__(
        self, schedule: Callable[..., Any] | None, iterations: int = 3, *, preview: bool = False
    ) -> None:
        self.schedule = optional_function(schedule)
        self.iterations = as_count(iterations, "iterations")
        self.preview = bool(preview)

    def _previews(self) -> bool:
        return self.preview

    def _iterates(self) -> bool:
        return self.schedule is not None


class Iterated(AbstractIterating):
    """The scheduling follows the predicted outputs, starting from the previous plan's.

    The number of solves is fixed, and the iteration is not guaranteed to converge.

    Args:
        schedule: As for `Frozen`.
        iterations: The QPs to solve in each step.
        preview: Whether external signals are known over the horizon, or frozen.
    """

    def _plan(self, planner: Planner, p: Array, guess: Guess, warm: Any) -> tuple[Plan, Any]:
        if self.schedule is None:
            return super()._plan(planner, p, guess, warm)
        start, first = planner.start, int(not reach_of(self.schedule).of_input)

        def refine(carry: tuple[Guess, Any], _: None) -> tuple[tuple[Guess, Any], Plan]:
            (u, y), warm = carry
            y = y if start.newest is None else y.at[0].set(start.newest)
            signals = (jnp.vstack([start.u, u]), jnp.vstack([start.y, y]))
            computed = along(self.schedule, *signals, len(p) - first)
            later = jnp.hstack([computed, p[first:, computed.shape[1] :]])
            # A plan may stray where the function is undefined, as below zero for a square root.
            later = jnp.where(jnp.isfinite(later), later, p[first:])
            plan, warm = plan_for(planner, jnp.vstack([p[:first], later]), warm)
            return (Guess(plan.u, plan.y), warm), replaced(
                plan, converged=planner.settled(u, plan.u)
            )

        (_, warm), plans = lax.scan(refine, (guess, warm), length=self.iterations)
        return jax.tree.map(lambda leaf: leaf[-1], plans), warm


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
        self.schedule = optional_function(schedule)
        self.degree = as_count(degree, "degree")
        self.window = as_count(window, "window", self.degree + 1)

    def _holds(self, externals: int) -> bool:
        return False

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
    polynomial in p, nor that the next step is feasible. `Tube` covers every sequence.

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
        bounds: "Bounds",
        rate: "ArrayLike",
        samples: int = 8,
        seed: int = 0,
    ) -> None:
        self.schedule = optional_function(schedule)
        self.bounds, self.rate = as_bounds(bounds), as_rate(rate)
        self.samples, self.seed = as_count(samples, "samples"), as_count(seed, "seed", 0)

    def _task(self, planner: Planner, p: Array) -> Task:
        return planner.task(p, sequences=self.sequences(p[0], len(p)))

    def _way(self, planner: Planner) -> Way:
        return Way.CONDENSED

    def _plan(self, planner: Planner, p: Array, guess: Guess, warm: Any) -> tuple[Plan, Any]:
        return planner.solve(self._task(planner, p), warm)[:2]

    def sequences(self, p: "ArrayLike", horizon: int) -> Float[Array, "samples horizon np"]:
        """The sequences for which the limits hold, over `horizon` steps from the present `p`."""
        p = jnp.atleast_1d(jnp.asarray(p, float))
        require_one_each(self, len(p), bounds=self.bounds, rate=self.rate)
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
