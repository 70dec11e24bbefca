"""Planning on the predictor's true derivatives: Gauss–Newton, with a QP in each iteration."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.checks import as_nonnegative
from lpvdpc_jax.base.linalg import entry, in_any_run
from lpvdpc_jax.control.by_stages import Step
from lpvdpc_jax.control.cost import as_matrices
from lpvdpc_jax.control.limits import broken_by
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.planner import Planner
from lpvdpc_jax.control.scheduling import AbstractIterating, Guess
from lpvdpc_jax.control.ways import Way, step_from, way_for
from lpvdpc_jax.prediction.rollout import Path, follow
from lpvdpc_jax.prediction.tangent import tangent_of, tangent_sizes

_PROBES = (0.4, 1.2, 4.0)  # Steps of an input, in units of its typical change.
_MISSES = 0.01  # Of an output's typical change: a plan that ends further off may have stalled.
_BETTER = 0.99  # A second start must cut the cost to this share, or noise would switch plans.
_STILL = 3.0  # Tolerances, by which a further iteration may be expected to move an input.
_ROUNDING = 1e-5  # Of an output's typical change: what the last iteration may leave of an excess.
_TELLS = 0.01  # Of an input's typical change: a smaller step says nothing of the curvature.
_KEPT, _MOST_CURVATURE = 0.9, 2.0  # Of that estimate: what outlasts an iteration, and its most.


class Linearized(AbstractIterating):
    """Plans on the true derivatives of the prediction, those of p included.

    Each iteration predicts along the plan so far, starting from the previous step's, and solves
    the QP of the linearised prediction. A plan that ends away from the reference is tried again
    from another input, so that a dead zone does not hold it. `plan.y` is the prediction itself,
    not its linearisation, and `plan.converged` says whether the iterations sufficed.

    Args:
        schedule: As for `Frozen`.
        iterations: The most QPs to solve from each start.
        preview: Whether external signals are known over the horizon, or frozen.
        tolerance: It stops early once a QP has foreseen the true prediction to within this share
            of each output's spread in the record, and another would hardly move the inputs. With
            zero, all iterations are made.
    """

    tolerance: float = eqx.field(static=True, default=0.0)

    def __init__(
        self,
        schedule: Callable[..., Any] | None,
        iterations: int = 3,
        *,
        preview: bool = False,
        tolerance: float = 0.0,
    ) -> None:
        super().__init__(schedule, iterations, preview=preview)
        self.tolerance = float(as_nonnegative(tolerance, "tolerance"))

    def _way(self, planner: Planner) -> Way:
        if self.schedule is None:
            return super()._way(planner)
        return way_for(planner, *tangent_sizes(planner.predictor, self.schedule))

    def _first_warm(self, warm: Any, planner: Planner) -> Any:
        return (
            warm if self.schedule is None or planner.price is None else _Damped(warm, jnp.zeros(()))
        )

    def _plan(self, planner: Planner, p: Array, guess: Guess, warm: Any) -> tuple[Plan, Any]:
        if self.schedule is None:  # The prediction is linear as it is.
            return super()._plan(planner, p, guess, warm)
        external = p[:, self._computed(planner.predictor._shape) :]

        @jax.jit  # It is then traced once for all its uses.
        def path_of(u: Array) -> Path:
            return follow(planner.predictor, self.schedule, planner.start, u, external)

        search = _Search(planner, self.schedule, path_of, self.iterations, self.tolerance)
        shifted = planner.allowed(
            planner.blocking.spread(planner.blocking.first(planner.of_moved(guess.u)))
        )

        # Both starts share one body, which halves what there is to compile.
        def attempt(best: tuple[Plan, Any], again: Array) -> tuple[tuple[Plan, Any], None]:
            plan = best[0]
            stalled = search.may_have_stalled(plan)

            def other_start() -> tuple[Array, Array]:
                u, promising = search.other_start(plan)
                return u, promising & stalled & again

            u, wanted = lax.cond(
                in_any_run(again & stalled), other_start, lambda: (shifted, ~again)
            )

            def descend() -> tuple[Plan, Any]:
                found = search.descend(u, best[1])
                take = ~again | (wanted & _is_better(found[0], plan))
                return jax.tree.map(lambda new, old: jnp.where(take, new, old), found, best)

            return lax.cond(in_any_run(wanted), descend, lambda: best), None

        return lax.scan(attempt, (planner.blank(p), warm), jnp.array([False, True]))[0]


def for_learned(schedule: Callable[..., Any] | None, preview: bool = False) -> Linearized:
    """The default for a learned predictor, whose own errors are far above this tolerance."""
    return Linearized(schedule, preview=preview, tolerance=1e-3)


def _is_better(new: Plan, old: Plan) -> Array:
    excess, before = new.excess.sum(), old.excess.sum()
    least = jnp.where(old.cost > 0, _BETTER, 1 / _BETTER) * old.cost  # A price may be negative.
    cheaper = (excess <= before) & (new.cost < least)
    return (new.status <= Status.ITERATION_LIMIT) & (cheaper | (excess < _BETTER * before))


class _Damped(NamedTuple):
    """The warm start with a price.

    The cost then has no curvature, and the plant's own decides. Without it, each iteration would
    jump to another vertex. So that is estimated from the last steps, as a weight on the next.
    """

    own: Any
    curvature: Array  # The share by which the gain changes over a typical change of the inputs.

    def planner(self, planner: Planner, path: Path) -> Planner:
        (scale, moves), pricing = planner.of_moved((planner.scales[0], path.u)), planner.pricing()
        assert pricing is not None
        damping = (self.curvature * pricing.unit / scale**2, moves)
        return dataclasses.replace(planner, objective=planner.objective._replace(damping=damping))

    def after(self, own: Any, planner: Planner, path: Path, step: Step, y: Array) -> "_Damped":
        def size(change: Array, scale: Array) -> Array:
            return jnp.sqrt(jnp.mean((change / scale) ** 2) + 1e-30)

        (u_scale, y_scale), moves = planner.scales, jnp.abs(step.u - path.u)
        moved = jnp.max(moves / u_scale)
        found = 2 * size(y - step.y, y_scale) / (size(step.y - path.y, y_scale) * (moved + _TELLS))
        found = jnp.where(jnp.isfinite(found) & (moved > _TELLS), found, 0)
        return _Damped(own, jnp.clip(found, _KEPT * self.curvature, _MOST_CURVATURE))


class _Iterate(NamedTuple):
    path: Path
    status: Array
    iterations: Array
    converged: Array
    done: Array
    warm: Any


class _Search(NamedTuple):
    """One step's nonlinear problem."""

    planner: Planner
    schedule: Any
    follow: Callable[[Array], Path]
    iterations: int
    tolerance: float

    def descend(self, u: Array, warm: Any) -> tuple[Plan, Any]:
        planner = self.planner

        def improved(last: _Iterate) -> _Iterate:
            path = last.path
            tangent = tangent_of(planner.predictor, self.schedule, planner.start, path)
            damped = last.warm if planner.price is not None else None
            own = (
                (planner, last.warm)
                if damped is None
                else (damped.planner(planner, path), damped.own)
            )
            step, warm = step_from(own[0], tangent, path, own[1])
            full = self.follow(step.u)
            warm = warm if damped is None else damped.after(warm, planner, path, step, full.y)
            share, nonlinearity = self.judged(*lax.stop_gradient((step, full.y)))

            def shortened() -> Path:
                short = self.follow(path.u + share * (full.u - path.u))
                return jax.tree.map(lambda a, b: jnp.where(share < 1, a, b), short, full)

            taken = lax.cond(in_any_run(share < 1), shortened, lambda: full)
            iterations, settled = last.iterations + step.iterations, planner.settled(path.u, full.u)
            close = jnp.abs(full.y - step.y) < self.tolerance * planner.scales[1]
            # Far from the reference, a slight nonlinearity is enough to call for another step.
            still = (
                nonlinearity * jnp.abs(full.u - path.u)
                < _STILL * self.tolerance * planner.scales[0]
            )
            done = close.all() & still.all() & (share == 1) & (step.status <= Status.RELAXED)
            # What the QP took for a limit that just holds must not come out as broken.
            done &= ~self.excess(full.y).any() | (step.status == Status.RELAXED)
            return _Iterate(taken, step.status, iterations, settled | done, done, warm)

        def iterate(last: _Iterate, _: None) -> tuple[_Iterate, None]:
            if not self.tolerance:
                return improved(last), None

            def unless_done() -> _Iterate:
                return jax.tree.map(lambda a, b: jnp.where(last.done, a, b), last, improved(last))

            return lax.cond(in_any_run(~last.done), unless_done, lambda: last), None

        blank = planner.blank((path := self.follow(u)).p)
        start = _Iterate(
            path, blank.status, blank.iterations, blank.converged, blank.converged, warm
        )
        path, status, iterations, converged, _, warm = lax.scan(
            iterate, start, length=self.iterations
        )[0]
        excess = self.excess(path.y)
        unfinished = (status == Status.SOLVED) & jnp.any(excess != 0)
        status = jnp.where(unfinished, Status.ITERATION_LIMIT, status).astype(jnp.int32)
        cost, outside = planner.cost(planner.of_moved(path.u), path.y), planner.outside(*path)
        found = (status, excess, cost, outside, iterations, converged)
        return Plan(*path, *found, blank._names, blank._dt), warm

    def excess(self, y: Array) -> Array:
        return broken_by(self.planner.limits, y, self.planner.scales[1], _ROUNDING)

    def judged(self, step: Step, y: Array) -> tuple[Array, Array]:
        """How much of the QP's step to take, given the true outputs at its end.

        Where the reference is out of reach, full steps jump to and fro across the optimum. The
        cost is no measure of progress while an output limit binds, so those steps stay whole.
        The second result is about the share of this step by which the next would correct it.
        """
        surprise = self.planner.tracking(y).constant - self.planner.tracking(step.y).constant
        curvature = 2 * step.slope - step.promised
        noticed = step.promised > 1e4 * jnp.finfo(y.dtype).eps * step.rounding
        shorten = step.free & noticed & (surprise > 0.5 * jnp.maximum(curvature, step.promised))
        # A power of two does not move with the data, so the step's derivative needs none of it.
        halvings = jnp.round(jnp.log2(jnp.where(shorten, 1 + surprise / step.slope, 1)))
        nonlinearity = jnp.abs(surprise) / jnp.maximum(
            jnp.maximum(curvature, jnp.abs(surprise)), 1e-30
        )
        return jnp.exp2(-jnp.minimum(halvings, 10)), nonlinearity

    def may_have_stalled(self, plan: Plan) -> Array:
        miss = jnp.abs(plan.y[-1] - self.planner.reference[-1]) > _MISSES * self.planner.scales[1]
        weighted = as_matrices(self.planner.objective.of_y).any((0, 1))  # A zone misses nothing.
        return jnp.any(miss & weighted) | jnp.any(plan.excess != 0)

    def other_start(self, plan: Plan) -> tuple[Array, Array]:
        """Of some held inputs, the one in whose direction the cost falls most, and if it does.

        The direction counts, not the cost at its end: a probe that gets out of a dead zone
        usually overshoots.
        """
        planner = self.planner
        moves, scale = planner.of_moved((plan.u, planner.scales[0]))
        sizes = np.outer([1, -1], _PROBES).reshape(-1, 1, 1)
        steps = (sizes * np.eye(len(scale))).reshape(-1, len(scale)) * scale

        def probe(step: Array) -> tuple[Array, Array]:
            path = self.follow(planner.allowed(jnp.broadcast_to(moves[0] + step, moves.shape)))
            _, (slope,), ((curvature,),) = planner.tracking(plan.y, path.y - plan.y)
            tiny = jnp.finfo(slope.dtype).tiny
            share = jnp.clip(-slope / (curvature + tiny), 0, 1)
            fall = -share * (2 * slope + share * curvature)
            excess = broken_by(planner.limits, path.y, planner.scales[1]).sum()
            relief = 1 - excess / jnp.maximum(plan.excess.sum(), tiny)
            gain = jnp.where(jnp.any(plan.excess != 0), relief, fall / jnp.abs(plan.cost))
            return path.u, jnp.where(jnp.isfinite(gain), gain, 0)

        starts, gains = lax.map(probe, steps)
        return entry(starts, jnp.argmax(lax.stop_gradient(gains))), gains.max() > 1 - _BETTER
