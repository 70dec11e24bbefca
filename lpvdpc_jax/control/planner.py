"""Plan once: from a scheduling to a QP, and from its solution to a plan."""

import dataclasses
from collections.abc import Callable
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base.linalg import mm
from lpvdpc_jax.control.blocking import Blocking
from lpvdpc_jax.control.limits import Limits, Pair, broken_by, noticeable
from lpvdpc_jax.control.objective import Form, Objective
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.program import (
    Pricing,
    Rows,
    assemble,
    face_rows,
    output_rows,
    within_limits,
)
from lpvdpc_jax.control.terminal import Terminal
from lpvdpc_jax.prediction.affine import Affine, constant, selector, shifted, widen
from lpvdpc_jax.prediction.base import AbstractPredictor, Prediction, Window
from lpvdpc_jax.prediction.rollout import Start
from lpvdpc_jax.qp.interior import solve_interior
from lpvdpc_jax.qp.problem import Problem, Solution
from lpvdpc_jax.qp.proximal import solve_undamped
from lpvdpc_jax.qp.solver import AbstractSolver
from lpvdpc_jax.qp.structure import Program

_TERMINAL_SHARE = 1e-3  # Of the slack weight: the output limits come first.
_MANY_ROWS = 120
_RANGE_MARGIN = 0.05
_SETTLED = 1e-3  # Of an input's typical change.


class Task(NamedTuple):
    """The assembled step."""

    problem: Problem
    damping: Array | None  # The part of the Hessian's diagonal that is not the user's.
    cost: Callable[[Array], Array]
    p: Array
    outputs: Affine  # For the nominal scheduling, then for each other sequence.
    terminal: list[Rows]


class Solved(NamedTuple):
    plan: Plan
    warm: Any  # The solver's start for the next problem.
    solution: Solution


class Planner(eqx.Module):
    """All that stays the same between the solves of one step. Limits span the horizon."""

    predictor: AbstractPredictor
    objective: Objective
    limits: Limits
    terminal: Terminal | None
    solver: AbstractSolver
    start: Start
    disturbance: Array  # The measured inputs.
    reference: Array
    u_reference: Array | None
    last: Array  # The input that the first move starts from.
    scales: Pair  # Of a typical change of the inputs, and of the outputs.
    price: Array | None  # Of the moved inputs, for each step.
    blocking: Blocking = eqx.field(static=True)
    moved: tuple[int, ...] = eqx.field(static=True)
    shifts: bool = eqx.field(static=True)  # Whether the gain follows from one step's pulses.

    def of_moved(self, tree: Any, axis: int = -1) -> Any:
        if len(self.moved) == self.predictor._shape.nu:
            return tree
        return jax.tree.map(lambda leaf: jnp.take(leaf, np.array(self.moved), axis), tree)

    @property
    def _measured(self) -> Array:
        """All inputs, with the moved ones at zero."""
        places = np.delete(np.eye(self.predictor._shape.nu), self.moved, axis=0)
        return mm(self.disturbance, jnp.asarray(places, self.disturbance.dtype))

    @property
    def inputs(self) -> Array:
        """The affine map of all inputs, as they are sent."""
        own, nu = self.blocking.selector(len(self.moved)), self.predictor._shape.nu
        maps = np.zeros((len(own), nu, 1 + own.shape[-1]))
        maps[:, self.moved, 1:] = own
        if len(self.moved) == nu:
            return jnp.asarray(maps)
        return jnp.asarray(maps) + constant(self._measured, maps.shape[-1])

    def variables(self, u: Array) -> Array:
        return self.blocking.first(self.of_moved(u)).ravel()

    def pricing(self) -> Pricing | None:
        if self.price is None:
            return None
        return Pricing.of(self.price, self.of_moved(self.scales[0]), self.objective.least)

    def window(self, p: Array, inputs: Array | None = None) -> Window:
        """What a prediction with this scheduling over the horizon starts from."""
        (u, y, before, newest, bias), inputs = self.start, self.inputs if inputs is None else inputs
        window = Window.of(self.predictor._shape, u, y, jnp.vstack([before, p]), inputs)
        return window._replace(newest=newest, bias=bias)

    def _shifted(self, p: Array) -> Affine:
        """The outputs, for a predictor that `_shifts`."""
        predictor, first = self.predictor, self.inputs[..., : 1 + len(self.moved)]

        def roll(start: Start, inputs: Array) -> Affine:
            window = dataclasses.replace(self, start=start).window(p, inputs)
            return Affine.of(predictor._roll(window))

        if predictor._shape.np:
            free, pulses = roll(self.start, first)
            return Affine(free, shifted(pulses))
        # Apart from all that changes, so that a loop has the gain before its first step.
        unit = np.zeros(first.shape)
        unit[0, self.moved, 1:] = np.eye(len(self.moved))
        pulses = roll(jax.tree.map(jnp.zeros_like, self.start), jnp.asarray(unit)).gain
        return Affine(roll(self.start, first[..., :1]).free, shifted(pulses))

    def _ending(self, y: Array, inputs: Array, p: Array, drift: Array | None) -> list[Rows]:
        """The terminal constraint, from joined maps."""
        if self.terminal is None:
            return []
        shape, weight = self.predictor._shape, _TERMINAL_SHARE * self.limits.slack_weight
        (u_scale, y_scale), moves = self.scales, self.of_moved(inputs, 1)
        imbalance = self.terminal._imbalance(self.predictor, inputs[-1], y[-1], p, self.start.bias)
        imbalance = imbalance if drift is None else imbalance.at[0].add(drift)
        resting = jnp.concatenate([y[shape.dead - shape.past : -1] - y[-1], imbalance])
        held = moves[-shape.past : -1] - moves[-1]
        return [
            Rows(Affine.of(resting), 0.0, 0.0, y_scale, weight),
            Rows(Affine.of(held), 0.0, 0.0, self.of_moved(u_scale), weight),
        ]

    def task(
        self, p: Array, prediction: Prediction | None = None, sequences: Array | None = None
    ) -> Task:
        """The QP for the scheduling `p`. The output limits hold for the other `sequences` too."""
        predictor, limits, shape = self.predictor, self.limits, self.predictor._shape
        window, blocking = self.window(p), self.blocking
        shifts = self.shifts and prediction is None and not blocking.blocks
        if shifts:
            nominal, extra, drift = self._shifted(p), None, None
        else:
            maps, extra, drift = prediction or predictor._predict(window)
            nominal = Affine.of(maps)
        columns = 1 + nominal.gain.shape[-1]
        inputs, outputs = widen(self.inputs, columns), nominal.map(lambda part: part[None])
        if sequences is not None:

            def deviation(other: Array) -> Array:
                return widen(predictor._roll(self.window(other)) - predictor._roll(window), columns)

            others = Affine.of(jax.vmap(deviation)(sequences))
            outputs = outputs.map(lambda own, more: jnp.concatenate([own, own + more]), others)

        u_scale, y_scale = self.scales
        last_u, moved_scale, box, rate = self.of_moved((self.last, u_scale, limits.u, limits.rate))
        chosen = shape.feedthrough or (extra is not None and window.newest is None)
        rows = output_rows(limits, outputs, 0 if chosen else 1, y_scale)
        if rate is not None:
            moves = np.zeros((len(blocking.starts), len(last_u), columns - 1))
            moves[..., : moves[..., 0].size] = selector(*moves.shape[:2])
            since = jnp.pad(-last_u[None], [(0, len(moves) - 1), (0, 0)])
            changes = Affine(since, jnp.asarray(np.diff(moves, axis=0, prepend=0)))
            lower, upper = map(blocking.first, rate)
            rows.append(Rows(changes, lower, upper, moved_scale))
        if limits.u_polytope is not None:
            rows.append(face_rows(limits.u_polytope, Affine.of(inputs), u_scale))
        ending = self._ending(nominal.joined(), inputs, p[-1], drift)

        tracking = self.objective.tracking(nominal, self.reference, self.terminal, shifts)
        form = self.objective.form(
            tracking, self.of_moved(self.u_reference), last_u, self.price, blocking
        )
        form = form if extra is None else form.plus(Form.of(extra.gram))
        definite, box = self.objective.definite, blocking.tightest(box)
        problem, damping, cost = assemble(
            form, definite, last_u, box, moved_scale, rows + ending, extra, self.pricing()
        )
        return Task(problem, damping, cost, p, outputs, ending)

    def blank(self, p: Array) -> Plan:
        """A plan of the right shapes, for a loop to start with."""
        shape, y = self.predictor._shape, jnp.zeros_like(self.reference)
        u, excess = jnp.zeros((len(y), shape.nu)), broken_by(self.limits, y, y[0])
        no, zero = jnp.zeros((), bool), jnp.zeros((), jnp.int32)
        return Plan(u, y, p, zero, excess, y[0, 0], no, zero, no, shape.names, shape.dt)

    def allowed(self, moves: Array) -> Array:
        """All inputs over the horizon, from the moved ones clipped to their box and rate."""
        limits = self.of_moved((self.last, self.limits.u, self.limits.rate))
        return self.with_measured(within_limits(moves, *limits))

    def with_measured(self, moves: Array) -> Array:
        if len(self.moved) == (nu := self.predictor._shape.nu):
            return moves
        return self._measured + mm(moves, jnp.eye(nu, dtype=moves.dtype)[np.array(self.moved)])

    def tracking(self, y: Array, direction: Array | None = None) -> Form:
        """The outputs' cost, as a function of the distance in that direction."""
        outputs = Affine(y, jnp.zeros((*y.shape, 0)) if direction is None else direction[..., None])
        return self.objective.tracking(outputs, self.reference, self.terminal)

    def effort(self, moves: Array) -> Array:
        effort = self.objective.effort(moves, *self.of_moved((self.u_reference, self.last)))
        return effort if self.price is None else effort + (self.price * moves).sum()

    def cost(self, moves: Array, y: Array) -> Array:
        return self.tracking(y).constant + self.effort(moves)

    def settled(self, before: Array, after: Array) -> Array:
        """Whether an iteration has left the inputs as they were."""
        return jnp.all(jnp.abs(after - before) <= _SETTLED * self.scales[0])

    def _solver(self, problem: Problem) -> Callable[[Problem, Any], tuple[Solution, Any]]:
        """Pivots start from the free optimum, which a price has none of. And their tableau is
        square in the rows, of which a blocked plan has many."""
        pricing, (rows, n) = self.pricing(), problem.rows.shape
        many = self.blocking.blocks and rows > _MANY_ROWS and self.last.dtype == jnp.float64
        if pricing is None and not many:
            return self.solver._solve
        start = jnp.tile(self.of_moved(self.last), len(self.blocking.starts))
        start, limit = jnp.pad(start, (0, n - len(start))), self.solver._iteration_limit(n + rows)

        def solve(problem: Problem, warm: Any) -> tuple[Solution, Any]:
            program = Program.of(problem, start, 0.0 if pricing is None else pricing.unit)
            return solve_interior(limit, program), warm

        return solve

    def usable(self, solution: Solution) -> Array:
        """An unfinished answer can be clipped to a box, but not to a polytope."""
        return solution.solved if self.limits.u_polytope else ~solution.infeasible

    def solve(self, task: Task, warm: Any) -> Solved:
        shape, solve = self.predictor._shape, self._solver(task.problem)
        if task.damping is None:
            solution, warm = solve(task.problem, warm)
        else:
            solution, warm = solve_undamped(solve, task.problem, task.damping, warm)
        finite = jnp.all(jnp.isfinite(solution.x)) & jnp.all(jnp.isfinite(task.problem.gradient))
        usable, last_u = finite & self.usable(solution), self.of_moved(self.last)
        x, n = jnp.where(usable, solution.x, 0), len(self.blocking.starts) * len(last_u)
        moves = self.blocking.spread(x[:n].reshape(-1, len(last_u)))
        u = self.allowed(jnp.where(usable, moves, last_u))
        point = jnp.concatenate([self.variables(u), x[n:]])

        y = task.outputs.at(point)
        excess = broken_by(self.limits, y, self.scales[1]).max(0)
        broken = jnp.any(excess != 0)
        for rows in task.terminal:  # The QP leaves out those that no input can affect.
            broken |= jnp.any(jnp.abs(rows.maps.at(point)) > 10 * noticeable(rows.scale))
        status, cost = self.status(solution, finite, broken), task.cost(point)
        flags = (self.outside(u, y[0], task.p), solution.iterations, jnp.ones((), bool))
        plan = Plan(u, y[0], task.p, status, excess, cost, *flags, shape.names, shape.dt)
        return Solved(plan, warm, solution)

    def outside(self, u: Array, y: Array, p: Array) -> Array:
        """Whether a plan leaves the range that the record covered."""
        shape, coverage = self.predictor._shape, self.predictor._coverage
        if coverage is None:
            return jnp.zeros((), bool)

        def beyond(values: Array, lower: Array, upper: Array) -> Array:
            margin = _RANGE_MARGIN * (upper - lower)
            return jnp.any((values < lower - margin) | (values > upper + margin))

        if not self.predictor._is_learned():
            return beyond(p, coverage.p_lower, coverage.p_upper)
        # The last inputs act on nothing, and drift to wherever the cost draws them.
        return (
            beyond(p[:-1], coverage.p_lower, coverage.p_upper)
            | beyond(u[: -1 - shape.dead], *coverage.u_range)
            | beyond(y, *coverage.y_range)
        )

    def status(self, solution: Solution, finite: Array, broken: Array) -> Array:
        exhausted = solution.iterations >= self.solver._iteration_limit(len(solution.side))
        failure = jnp.where(exhausted, Status.ITERATION_LIMIT, Status.INACCURATE)
        failure = jnp.where(solution.infeasible, Status.INFEASIBLE, failure)
        success = jnp.where(solution.relaxed | broken, Status.RELAXED, Status.SOLVED)
        status = jnp.where(solution.solved, success, failure)
        return jnp.where(finite, status, Status.NONFINITE).astype(jnp.int32)
