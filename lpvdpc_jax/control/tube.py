"""Output limits that hold for every scheduling within bounds, by tightening them."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_array, as_count, is_concrete
from lpvdpc_jax.base.kinds import Bounds
from lpvdpc_jax.base.linalg import in_any_run, mm
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.limits import Limits, broken_by, clip
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.planner import Planner
from lpvdpc_jax.control.scheduling import (
    AbstractScheduling,
    Guess,
    as_bounds,
    as_rate,
    optional_function,
    require_one_each,
)
from lpvdpc_jax.control.ways import plan_for
from lpvdpc_jax.data.functions import delayed, reach_of
from lpvdpc_jax.prediction.base import AbstractPredictor
from lpvdpc_jax.prediction.enclosure import Interval, enclose
from lpvdpc_jax.prediction.models import StateSpaceModel

# The limits are tightened by this share more than a tube needs, and by twice as much each time
# that was too little. The next plan's tube is a little different, and should fit at once.
_SPARE = 0.02
_FILLED = 0.9  # The share of the room between two limits that a tube which does not fit takes.


_NONE = (1e30, -1e30)


class _Attempt(NamedTuple):
    plan: Plan
    warm: Any
    tube: Interval  # About the plan's outputs.


class Tube(AbstractScheduling):
    """The output limits hold for every scheduling within bounds, and every error up to a bound.

    The cost uses the frozen scheduling. The limits are tightened by a tube about the prediction,
    which `plan.tube` shows, and a plan is `ok` only if its own tube lies within them.

    Args:
        schedule: As for `Frozen`.
        bounds: `(lower, upper)` for p. They stretch to include the present p.
        rate: The most that p changes from one sample to the next. With scheduling signals, give
            this, `bounds`, or both.
        error: The most by which the one-step equation is wrong, for each output.
        iterations: The most QPs in a step. One is usual, and a further one is solved only if the
            tube of a plan is wider than the room that was left for it.
    """

    schedule: Callable[..., Any] | None
    bounds: tuple[Array, Array] | None
    rate: Array | None
    error: Array
    iterations: int = eqx.field(static=True)

    def __init__(
        self,
        schedule: Callable[..., Any] | None = None,
        *,
        bounds: "Bounds | None" = None,
        rate: "ArrayLike | None" = None,
        error: "ArrayLike" = 0.0,
        iterations: int = 5,
    ) -> None:
        self.schedule = optional_function(schedule)
        self.bounds = None if bounds is None else as_bounds(bounds)
        self.rate = None if rate is None else as_rate(rate)
        self.error = as_array(error, "error")
        if is_concrete(error) and np.asarray(error).min() < 0:
            raise ValueError("error must be zero or positive: it bounds the error both ways.")
        self.iterations = as_count(iterations, "iterations")

    def _check(self, predictor: AbstractPredictor) -> None:
        shape = predictor._shape
        if shape.rows > 1 or getattr(predictor, "direct", None) is not None:
            raise ValueError("Tube follows one equation along. Use the recursive form.")
        if shape.every > 1:
            raise ValueError(
                f"Tube must plan at every step, and this predictor does so once in {shape.every}. "
                "Use risk, or design with a control_dt that is that many times as long."
            )
        if shape.np and isinstance(getattr(predictor, "model", None), StateSpaceModel):
            raise ValueError(
                "Tube needs an equation that is affine in p, and that of a StateSpaceModel is "
                "not. Use a Predictor from a record, or an InputOutputModel."
            )
        if getattr(predictor, "curves", None) is not None:
            raise ValueError(
                "Tube needs an equation that is affine in p, and this one has curves of it. Use "
                "risk, or a Predictor from select."
            )
        if shape.np and self.bounds is None and self.rate is None:
            raise ValueError("Tube must know how far p can move. Give bounds, rate, or both.")
        require_one_each(self, shape.np, bounds=self.bounds, rate=self.rate)
        require_one_each(self, shape.ny, error=self.error)

    def _first_warm(self, warm: Any, planner: Planner) -> Any:
        return warm, Interval(*jnp.zeros((2, *planner.reference.shape)))

    def _change(self, planner: Planner, p: Array) -> Interval:
        """How far the scheduling of each step can be from `p`, the one that the plan holds."""
        shape = planner.predictor._shape
        # A signal that reads the present input, or an output yet to come, is known a sample late.
        late = shape.feedthrough or reach_of(self.schedule).of_input
        late = np.arange(shape.np) < late * self._computed(shape)
        known, moves = jnp.where(late, planner.start.p[-1], p), np.arange(shape.horizon)[:, None]
        reach = np.where(moves + late, np.inf, 0)
        if self.rate is not None:
            reach = self.rate * (moves + late)
        lower, upper = known - reach, known + reach
        if self.bounds is not None:
            lower = jnp.maximum(lower, jnp.minimum(self.bounds[0], known))
            upper = jnp.minimum(upper, jnp.maximum(self.bounds[1], known))
        return Interval(jnp.minimum(lower - p, 0), jnp.maximum(upper - p, 0))

    def _error(self, planner: Planner) -> Interval:
        """Of the equation with its offset, which may have followed errors that now turn round."""
        error = jnp.broadcast_to(self.error, planner.predictor._shape.ny)
        bias = 0 if planner.start.bias is None else clip(planner.start.bias[0], -error, error)
        return Interval(-error - jnp.maximum(bias, 0), error - jnp.minimum(bias, 0))

    def _attempt(self, planner: Planner, p: Array, room: Interval, warm: Any) -> _Attempt:
        """Plan within limits that leave this room, and judge the plan by its own tube."""
        predictor, limits, start = planner.predictor, planner.limits, planner.start
        tight = dataclasses.replace(planner, limits=_tightened(limits, room))
        plan, warm = plan_for(tight, p, warm)
        arriving = delayed(jnp.vstack([start.u, plan.u]), predictor._shape.delays, len(p))
        doubts = (self._change(planner, p[0]), self._error(planner), start.newest is not None)
        tube = enclose(predictor, p[0], arriving, plan.y, *doubts)
        excess = broken_by(_tightened(limits, tube, cross=True), plan.y, planner.scales[1])
        broken = (plan.status == Status.SOLVED) & jnp.any(excess != 0)
        status = jnp.where(broken, Status.RELAXED, plan.status).astype(jnp.int32)
        edges = (plan.y + tube.lower, plan.y + tube.upper)
        return _Attempt(replaced(plan, status=status, excess=excess, tube=edges), warm, tube)

    def _plan(self, planner: Planner, p: Array, guess: Guess, warm: Any) -> tuple[Plan, Any]:
        (warm, last), limits = warm, planner.limits

        def refine(carry: tuple[_Attempt, Interval], k: Array) -> tuple[Any, None]:
            best, needed = carry
            wanted = (k == 0) | (best.plan.status == Status.RELAXED)

            def solve() -> tuple[_Attempt, Interval]:
                room = Interval(*(edge * (1 + _SPARE * 2.0**k) for edge in needed))
                # A run that only keeps its neighbours company gets no limits to pivot on.
                room = Interval(
                    *(jnp.where(wanted, *pair) for pair in zip(room, _NONE, strict=True))
                )
                new = self._attempt(planner, p, room, best.warm)
                take = wanted & ((k == 0) | _is_better(new.plan, best.plan))
                # Room that was needed once stays, or two plans could take turns for ever.
                lower, upper = (jnp.where(k > 0, edge, 0) for edge in needed)
                wider = jnp.minimum(lower, new.tube.lower), jnp.maximum(upper, new.tube.upper)
                return jax.tree.map(lambda a, b: jnp.where(take, a, b), new, best), Interval(*wider)

            return lax.cond(in_any_run(wanted), solve, lambda: carry), None

        blank = replaced(planner.blank(p), tube=tuple(last))
        start = (_Attempt(blank, warm, last), last)
        plan, warm, tube = lax.scan(refine, start, jnp.arange(self.iterations))[0][0]
        fits = jnp.all(plan.excess == 0)
        if planner.terminal is None and limits.backoff is None and limits.face_backoff is None:
            # Nothing but the spare room can have been relaxed.
            status = jnp.where(fits & (plan.status == Status.RELAXED), Status.SOLVED, plan.status)
            plan = replaced(plan, status=status.astype(jnp.int32))
        # Making room for a tube that does not fit can widen it, further with each step.
        return plan, (warm, Interval(*(jnp.where(fits, edge, 0) for edge in tube)))


def _tightened(limits: Limits, tube: Interval, cross: bool = False) -> Limits:
    """The limits on a prediction whose tube keeps `limits`. They may `cross` if it cannot."""
    if limits.y is not None:
        (lower, upper), share = limits.y, 1.0
        if not cross:
            fits = tube.upper - tube.lower <= upper - lower
            room = jnp.where(fits, 1, _FILLED * (upper - lower))
            share = room / jnp.where(fits, 1, tube.upper - tube.lower)
        limits = replaced(limits, y=(lower - share * tube.lower, upper - share * tube.upper))
    if limits.y_polytope is not None:
        normals, offsets = limits.y_polytope
        reach = mm(tube.upper, jnp.maximum(normals, 0).T) + mm(
            tube.lower, jnp.minimum(normals, 0).T
        )
        limits = replaced(limits, y_polytope=(normals, offsets - reach))
    return limits


def _is_better(new: Plan, old: Plan) -> Array:
    """The nearest samples come first: the later ones will be planned again."""

    def kept(plan: Plan) -> Array:
        broken = jnp.any(plan.excess[1:] != 0, axis=1)
        return jnp.where(broken, np.arange(len(broken)), len(broken)).min(initial=len(broken))

    smaller = new.excess.sum() < old.excess.sum()
    closer = (kept(new) > kept(old)) | ((kept(new) == kept(old)) & smaller)
    return (new.status == Status.SOLVED) | ((new.status == Status.RELAXED) & closer)
