"""Plan once: from a window and its scheduling to a QP, and from its solution to a plan."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base.linalg import mm
from lpvdpc_jax.control.limits import Limits, Pair, broken_by, noticeable
from lpvdpc_jax.control.objective import Objective
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.program import (
    Rows,
    assemble,
    face_rows,
    output_rows,
    typical,
    within_limits,
)
from lpvdpc_jax.control.scheduling import Robust
from lpvdpc_jax.control.terminal import Terminal
from lpvdpc_jax.prediction.affine import constant, selector, widen
from lpvdpc_jax.prediction.base import AbstractPredictor, Window
from lpvdpc_jax.qp.problem import Problem, Solution
from lpvdpc_jax.qp.proximal import solve_undamped
from lpvdpc_jax.qp.solver import AbstractSolver

_TERMINAL_SHARE = 1e-3  # Of the slack weight: the output limits come first.
_RANGE_MARGIN = 0.05


class Task(NamedTuple):
    """The assembled step."""

    problem: Problem
    damping: Array | None  # The part of the Hessian's diagonal that is not the user's.
    form: Array
    inputs: Array
    outputs: Array  # For the nominal scheduling, then for each robust sequence.
    terminal: list[Rows]


def input_maps(steps: int, moved: np.ndarray, measured: tuple[int, ...], values: Array) -> Array:
    """The affine map of all inputs: variables where moved, and `values` where measured."""
    maps = np.zeros((steps, len(moved) + len(measured), 1 + steps * len(moved)))
    maps[:, moved, 1:] = selector(steps, len(moved))
    if not measured:
        return jnp.asarray(maps)
    placed = mm(values, jnp.eye(maps.shape[1])[np.array(measured)])
    return jnp.asarray(maps) + constant(placed, maps.shape[-1])


class Planner(eqx.Module):
    """All that stays the same between the solves of one step. Limits span the horizon."""

    predictor: AbstractPredictor
    objective: Objective
    limits: Limits
    terminal: Terminal | None
    robust: Robust | None
    solver: AbstractSolver
    reference: Array
    u_reference: Array | None
    moved: tuple[int, ...] = eqx.field(static=True)

    def _of_moved(self, tree: Any, axis: int = -1) -> Any:
        if len(self.moved) == self.predictor._shape.nu:
            return tree
        return jax.tree.map(lambda leaf: jnp.take(leaf, np.array(self.moved), axis), tree)

    def _scales(self) -> Pair:
        shape, coverage = self.predictor._shape, self.predictor._coverage
        u_spread, y_spread = (None, None) if coverage is None else coverage[:2]
        u_scale = typical(u_spread, self.limits.u, shape.nu)
        return u_scale, typical(y_spread, self.limits.y, shape.ny)

    def task(self, window: Window) -> Task:
        predictor, limits, shape = self.predictor, self.limits, self.predictor._shape
        prediction = predictor._predict(window)
        columns = prediction.outputs.shape[-1]
        inputs, outputs = widen(window.inputs, columns), prediction.outputs[None]
        if self.robust is not None:

            def deviation(future: Array) -> Array:
                p = jnp.vstack([window.p[: shape.past], future])
                return widen(
                    predictor._roll(window._replace(p=p)) - predictor._roll(window), columns
                )

            sequences = self.robust.sequences(window.p[shape.past], shape.horizon)
            outputs = jnp.concatenate([outputs, outputs + jax.vmap(deviation)(sequences)])

        u_scale, y_scale = self._scales()
        last_u, moved_scale, box, rate = self._of_moved(
            (window.u[-1], u_scale, limits.u, limits.rate)
        )
        moves = self._of_moved(inputs, 1)
        chosen = shape.feedthrough or (prediction.extra is not None and window.newest is None)
        rows = output_rows(limits, outputs, 0 if chosen else 1, y_scale)
        if rate is not None:
            changes = jnp.diff(moves, axis=0, prepend=constant(last_u[None], columns))
            rows.append(Rows(changes, rate[0], rate[1], moved_scale))
        if limits.u_polytope is not None:
            rows.append(face_rows(limits.u_polytope, inputs, u_scale))
        ending = []
        if self.terminal is not None:
            y, tail = prediction.outputs, slice(-shape.past, -1)
            drift = self.terminal._imbalance(
                predictor, inputs[-1], y[-1], window.p[-1], window.bias
            )
            weight = _TERMINAL_SHARE * limits.slack_weight
            ending.append(
                Rows(jnp.concatenate([y[tail] - y[-1], drift]), 0.0, 0.0, y_scale, weight)
            )
            ending.append(Rows(moves[tail] - moves[-1], 0.0, 0.0, moved_scale, weight))

        u_reference = self._of_moved(self.u_reference)
        form = self.objective.form(prediction, self.reference, u_reference, last_u, self.terminal)
        definite = self.objective.definite
        problem, damping = assemble(
            form, definite, last_u, box, moved_scale, rows + ending, prediction.extra
        )
        return Task(problem, damping, form, inputs, outputs, ending)

    def plan(self, window: Window, warm: Any) -> tuple[Plan, Any]:
        """The plan for this window, and the solver's next warm start."""
        task, shape = self.task(window), self.predictor._shape
        if task.damping is None:
            solution, warm = self.solver._solve(task.problem, warm)
        else:
            solution, warm = solve_undamped(self.solver, task.problem, task.damping, warm)
        finite = jnp.all(jnp.isfinite(solution.x)) & jnp.all(jnp.isfinite(task.problem.gradient))
        # An unfinished answer can be clipped to a box, but not to a polytope.
        usable = solution.solved if self.limits.u_polytope else ~solution.infeasible
        x = jnp.where(finite & usable, solution.x, 0)
        last_u, box, rate = self._of_moved((window.u[-1], self.limits.u, self.limits.rate))
        n = shape.horizon * len(last_u)
        u = jnp.where(finite & usable, x[:n].reshape(shape.horizon, -1), last_u)
        u = within_limits(u, last_u, box, rate)
        point = jnp.concatenate([jnp.ones(1, u.dtype), u.ravel(), x[n:]])
        if len(last_u) < shape.nu:
            u = mm(task.inputs, point)

        y = mm(task.outputs, point)
        excess = broken_by(self.limits, y, self._scales()[1]).max(0)
        broken = jnp.any(excess != 0)
        for rows in task.terminal:  # The QP leaves out those that no input can affect.
            broken |= jnp.any(jnp.abs(mm(rows.maps, point)) > 10 * noticeable(rows.scale))
        status = self._status(solution, finite, broken)

        p, coverage = window.p[shape.past :], self.predictor._coverage
        outside = jnp.zeros((), bool)
        if coverage is not None:
            margin = _RANGE_MARGIN * (coverage.p_upper - coverage.p_lower)
            outside = jnp.any((p < coverage.p_lower - margin) | (p > coverage.p_upper + margin))
        cost = mm(point, mm(task.form, point))
        found = (u, y[0], p, status, excess, cost, outside, solution.iterations)
        return Plan(*found, shape.names, shape.dt), warm

    def _status(self, solution: Solution, finite: Array, broken: Array) -> Array:
        exhausted = solution.iterations >= self.solver._iteration_limit(len(solution.side))
        failure = jnp.where(exhausted, Status.ITERATION_LIMIT, Status.INACCURATE)
        failure = jnp.where(solution.infeasible, Status.INFEASIBLE, failure)
        success = jnp.where(solution.relaxed | broken, Status.RELAXED, Status.SOLVED)
        status = jnp.where(solution.solved, success, failure)
        return jnp.where(finite, status, Status.NONFINITE).astype(jnp.int32)
