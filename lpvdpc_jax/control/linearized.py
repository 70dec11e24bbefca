"""Planning on the predictor's true derivatives: Gauss–Newton, with a QP in each iteration."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import entry, in_any_run, mm
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.cost import as_matrices
from lpvdpc_jax.control.limits import broken_by
from lpvdpc_jax.control.objective import Form
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.planner import Planner, Solved, Task
from lpvdpc_jax.control.scheduling import AbstractIterating, Guess
from lpvdpc_jax.prediction.affine import Affine
from lpvdpc_jax.prediction.base import Prediction
from lpvdpc_jax.prediction.rollout import Path, follow, linearise

_PROBES = (0.4, 1.2, 4.0)  # Steps of an input, in units of its typical change.
_MISSES = 0.01  # Of an output's typical change: a plan that ends further off may have stalled.
_BETTER = 0.99  # A second start must cut the cost to this share, or noise would switch plans.
_ROUNDING = 1e-5  # Of an output's typical change: what the last iteration may leave of an excess.


class Linearized(AbstractIterating):
    """Plans on the true derivatives of the prediction, those of p included.

    Each iteration predicts along the plan so far, starting from the previous step's, and solves
    the QP of the linearised prediction. A plan that ends away from the reference is tried again
    from another input, so that a dead zone does not hold it. `plan.y` is the prediction itself,
    not its linearisation, and `plan.converged` says whether the iterations sufficed.

    Args:
        schedule: As for `Frozen`.
        iterations: The QPs to solve from each start.
        preview: Whether external signals are known over the horizon, or frozen.
    """

    def _plan(self, planner: Planner, p: Array, guess: Guess, warm: Any) -> tuple[Plan, Any]:
        if self.schedule is None:  # The prediction is linear as it is.
            return super()._plan(planner, p, guess, warm)
        external = p[:, self._computed(planner.predictor._shape) :]
        search = _Search(planner, self.schedule, external, self.iterations)
        shifted = planner.allowed(planner.of_moved(guess.u))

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


def _is_better(new: Plan, old: Plan) -> Array:
    excess, before = new.excess.sum(), old.excess.sum()
    cheaper = (excess <= before) & (new.cost < _BETTER * old.cost)
    return (new.status <= Status.ITERATION_LIMIT) & (cheaper | (excess < _BETTER * before))


class _Search(NamedTuple):
    """One step's nonlinear problem."""

    planner: Planner
    schedule: Any
    external: Array
    iterations: int

    def follow(self, u: Array) -> Path:
        return follow(self.planner.predictor, self.schedule, self.planner.start, u, self.external)

    def tracking(self, y: Array, direction: Array | None = None) -> Form:
        """The outputs' cost, as a function of the distance in that direction."""
        planner = self.planner
        outputs = Affine(y, jnp.zeros((*y.shape, 0)) if direction is None else direction[..., None])
        return planner.objective.tracking(outputs, planner.reference, planner.terminal)

    def point(self, u: Array) -> Array:
        return self.planner.of_moved(u).ravel()

    def cost(self, task: Task, path: Path) -> Array:
        """The true cost of a path."""
        point = self.point(path.u)
        linear, true = (self.tracking(y).constant for y in (task.outputs.at(point)[0], path.y))
        return task.form.at(point) + (true - linear)

    def descend(self, u: Array, warm: Any) -> tuple[Plan, Any]:
        planner = self.planner

        def iterate(carry: tuple[Path, Plan, Any], _: None) -> tuple[tuple[Path, Plan, Any], None]:
            path, before, warm = carry
            outputs, drift = linearise(
                planner.predictor, self.schedule, planner.start, path, planner.inputs
            )
            task = planner.task(path.p, Prediction(outputs, None, drift))
            solved = planner.solve(task, warm)
            plan, full = solved.plan, self.follow(solved.plan.u)
            share = self.share(*lax.stop_gradient((task, solved, path, self.cost(task, full))))
            taken = lax.cond(
                share < 1, lambda: self.follow(path.u + share * (full.u - path.u)), lambda: full
            )
            plan = replaced(
                plan,
                cost=self.cost(task, taken),
                iterations=before.iterations + plan.iterations,
                converged=planner.settled(path.u, full.u),
            )
            return (taken, plan, solved.warm), None

        path = self.follow(u)
        start = (path, planner.blank(path.p), warm)
        path, plan, warm = lax.scan(iterate, start, length=self.iterations)[0]
        excess = broken_by(planner.limits, path.y, planner.scales[1], _ROUNDING)
        unfinished = (plan.status == Status.SOLVED) & jnp.any(excess != 0)
        status = jnp.where(unfinished, Status.ITERATION_LIMIT, plan.status).astype(jnp.int32)
        outside = planner.outside(*path)
        found = {"excess": excess, "status": status, "extrapolated": outside}
        return replaced(plan, **path._asdict(), **found), warm

    def share(self, task: Task, solved: Solved, path: Path, cost: Array) -> Array:
        """How much of the QP's step to take, given the true cost at its end.

        Where the reference is out of reach, full steps jump to and fro across the optimum. The
        cost is no measure of progress while an output limit binds, so those steps stay whole.
        """
        problem, point = task.problem, self.point(path.u)
        step = self.point(solved.plan.u) - point
        curvature, before = mm(step, mm(problem.hessian, step)), task.form.at(point)
        promised, surprise = before - solved.plan.cost, cost - solved.plan.cost
        slope = (promised + curvature) / 2
        free = ~jnp.any((solved.solution.side != 0) & (problem.compliance > 0))
        free &= jnp.all(problem.excess(problem.values(point)) <= 1)
        noticed = promised > 1e4 * jnp.finfo(step.dtype).eps * jnp.abs(task.form.constant)
        shorten = free & noticed & (surprise > 0.5 * jnp.maximum(curvature, promised))
        # A power of two does not move with the data, so the step's derivative needs none of it.
        halvings = jnp.round(jnp.log2(jnp.where(shorten, 1 + surprise / slope, 1)))
        return jnp.exp2(-jnp.minimum(halvings, 10))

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
            _, (slope,), ((curvature,),) = self.tracking(plan.y, path.y - plan.y)
            tiny = jnp.finfo(slope.dtype).tiny
            share = jnp.clip(-slope / (curvature + tiny), 0, 1)
            fall = -share * (2 * slope + share * curvature)
            excess = broken_by(planner.limits, path.y, planner.scales[1]).sum()
            relief = 1 - excess / jnp.maximum(plan.excess.sum(), tiny)
            gain = jnp.where(jnp.any(plan.excess != 0), relief, fall / plan.cost)
            return path.u, jnp.where(jnp.isfinite(gain), gain, 0)

        starts, gains = lax.map(probe, steps)
        return entry(starts, jnp.argmax(lax.stop_gradient(gains))), gains.max() > 1 - _BETTER
