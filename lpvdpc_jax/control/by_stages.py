"""One QP about a path, solved stage by stage, in a time that is linear in the horizon."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import by_precision
from lpvdpc_jax.control.cost import as_matrices, weigh
from lpvdpc_jax.control.limits import broken_by, clip
from lpvdpc_jax.control.planner import Planner
from lpvdpc_jax.control.program import Rows, face_rows, output_rows, softened, tie_break
from lpvdpc_jax.prediction.affine import Affine
from lpvdpc_jax.prediction.rollout import Path
from lpvdpc_jax.prediction.tangent import Tangent
from lpvdpc_jax.qp.bounds import Box
from lpvdpc_jax.qp.interior import solve_interior
from lpvdpc_jax.qp.problem import Solution, tolerance_of
from lpvdpc_jax.qp.staged_rows import StagedRows
from lpvdpc_jax.qp.stages import Stages, curvatures, solve_stages
from lpvdpc_jax.qp.structure import Program


class Step(NamedTuple):
    """The QP's answer."""

    u: Array
    y: Array  # To first order.
    slope: Array  # Half the rate at which the cost falls at its start,
    promised: Array  # and how far it falls in all.
    rounding: Array  # The size of the terms from which those were summed.
    free: Array  # Whether no output limit has a say.
    status: Array
    iterations: Array


class Active(NamedTuple):
    """The warm start of `interior_step`: the side of each step's inputs and rows."""

    side: Array


def _lateness(planner: Planner, delays: tuple[int, ...]) -> np.ndarray:
    """The dead time of each moved input."""
    return np.array(delays)[list(planner.moved)]


def _fixed(signal: Array) -> Affine:
    return Affine(signal, jnp.zeros((*signal.shape, 0), signal.dtype))


def _rows(planner: Planner, u: Array, y: Array, first: int) -> tuple[list[Rows], ...]:
    """With their values on a path: those on the inputs, on their changes and on the outputs."""
    limits, (u_scale, y_scale), of_u, of_change = planner.limits, planner.scales, [], []
    if limits.u_polytope is not None:
        of_u.append(face_rows(limits.u_polytope, _fixed(u), u_scale))
    if limits.rate is not None:
        moves, last, rate, scale = planner.of_moved((u, planner.last, limits.rate, u_scale))
        changes = _fixed(jnp.diff(moves, axis=0, prepend=last[None]))
        of_change.append(Rows(changes, rate[0], rate[1], scale))
    return of_u, of_change, output_rows(limits, _fixed(y[None]), first, y_scale)


def keeps_rows(planner: Planner, tangent: Tangent, u: Array, y: Array, tolerances: float) -> Array:
    """Whether a path keeps to all limits but the inputs' own bounds."""
    holds, first = jnp.ones((), bool), 1 + int(_lateness(planner, tangent.delays).min())
    for kind in _rows(planner, u, y, first):
        for (values, _), lower, upper, scale, _ in kind:
            room = tolerances * tolerance_of(scale)
            holds &= jnp.all((lower - room <= values) & (values <= upper + room))
    return holds


class _Changes(NamedTuple):
    """The QP in changes from a path. The dead time that all inputs share renumbers the outputs."""

    planner: Planner
    tangent: Tangent
    path: Path
    dead: int

    def renumbered(self, signal: Array, end: float = 0.0) -> Array:
        sides = [(0, self.dead)] + [(0, 0)] * (signal.ndim - 1)
        return jnp.pad(signal[self.dead :], sides, constant_values=end)

    def _weights(self) -> Array:
        shape, moved = self.planner.predictor._shape, self.planner.moved
        late = _lateness(self.planner, self.tangent.delays) - self.dead
        weights, spread = self.tangent.weights[1 - shape.horizon + self.dead :], int(late.max())
        if not spread and len(late) == shape.nu:
            return weights
        ages = (
            *zip(moved, late.tolist(), strict=True),
            *((shape.nu + i, 0) for i in range(shape.ny)),
        )
        columns = (
            jnp.pad(weights[..., i : i + 1], [(0, 0), (0, 0), (spread - later, later), (0, 0)])
            for i, later in ages
        )
        return jnp.concatenate(list(columns), axis=-1)

    def pulls(self) -> tuple[Array, Array]:
        """Half the cost's slopes in the moved inputs, and in the outputs."""
        planner, errors = self.planner, self.path.y - self.planner.reference
        pull_x = jax.grad(planner.effort)(planner.of_moved(self.path.u)) / 2
        return pull_x, weigh(planner.objective.of_y, errors[..., None])[..., 0]

    def stages(self) -> Stages:
        planner, objective, (pull_x, pull_z) = self.planner, self.planner.objective, self.pulls()
        moves, last, scale = planner.of_moved((self.path.u, planner.last, planner.scales[0]))
        of_x, of_change = objective.by_stage(moves)
        pull_z, of_z = map(self.renumbered, (pull_z, as_matrices(objective.of_y)))
        stages = Stages(self._weights(), of_x, of_change, of_z, jnp.hstack([pull_x, pull_z]))
        pricing = planner.pricing()

        def of_ties() -> Array:
            dearest = jnp.max(curvatures(lax.stop_gradient(stages)) * scale**2)
            return tie_break(dearest if pricing is None else dearest + pricing.unit, scale)

        ridge = lax.cond(objective.definite, lambda: jnp.zeros_like(scale), of_ties)
        ridge = ridge if pricing is None else jnp.maximum(ridge, pricing.ridge)
        of_x += ridge * jnp.eye(len(scale), dtype=ridge.dtype)
        return stages._replace(
            of_x=of_x, pull=jnp.hstack([pull_x + ridge * (moves - last), pull_z])
        )

    def box(self) -> Box:
        planner = self.planner
        moves, scale, limit = planner.of_moved((self.path.u, planner.scales[0], planner.limits.u))
        lower, upper = limit or (jnp.array(-jnp.inf), jnp.array(jnp.inf))
        return Box(lower - moves, upper - moves, tolerance_of(lax.stop_gradient(scale)))

    def within_bounds(self) -> Step:
        stages, box, no = self.stages(), self.box(), jnp.zeros((), bool)
        guess = jnp.where(box.upper <= 0, 1, jnp.where(box.lower >= 0, -1, 0))
        most = self.planner.solver._iteration_limit(guess.size)
        found = solve_stages(most, stages, box, guess.astype(box.upper.dtype))
        (x, _, (z, sound)), side, optimal, changes = found
        # It stops short of its limit rather than make a round's changes in part.
        spent = jnp.where(optimal | ~sound, 0, most)
        solution = Solution(x, x, side.ravel(), None, optimal & sound, no, no, spent)
        return self._step(solution, x, z, side, rows=False)._replace(iterations=changes)

    def _structure(self, stages: Stages) -> StagedRows:
        planner, limits = self.planner, self.planner.limits
        nx, nz = (jnp.eye(each.shape[-1], dtype=each.dtype) for each in (stages.of_x, stages.of_z))
        on_x = planner.of_moved(limits.u_polytope[0]) if limits.u_polytope else nx[:0]
        on_z = [nz if limits.y else nz[:0], *(limits.y_polytope or ())[:1]]
        return StagedRows(stages, (on_x, nx if limits.rate else nx[:0], jnp.vstack(on_z)))

    def _program(self, structure: StagedRows) -> Program:
        planner, stages, box = self.planner, structure.stages, self.box()
        scale, pricing = planner.of_moved(planner.scales[0]), planner.pricing()
        felt = curvature = curvatures(stages)
        felt = felt if pricing is None else felt + pricing.unit / scale**2
        *hard, soft = _rows(planner, self.path.u, self.path.y, 0)
        own = Rows(_fixed(jnp.zeros_like(box.lower)), box.lower, box.upper, scale)
        parts = [[part.ravel() for part in softened(each)] for each in (own, *hard[0], *hard[1])]
        if soft:
            steps, faces = len(felt), len(structure.normals[2])
            reach = structure.reach(1 / felt.ravel())[-steps * faces :].reshape(steps, faces)
            reach = jnp.pad(reach[: steps - self.dead], [(self.dead, 0), (0, 0)])
            reach = jnp.split(reach, [soft[0].maps.free.shape[1]], axis=1)
            sides = (softened(rows, x, x[1:].mean(0)) for rows, x in zip(soft, reach, strict=False))
            ends = zip(zip(*sides, strict=True), (-np.inf, np.inf, 0.0, 1.0), strict=True)
            parts.append([self.renumbered(jnp.hstack(x), end).ravel() for x, end in ends])
        lower, upper, compliance, scales = map(jnp.concatenate, zip(*parts, strict=True))
        scales, curvature, unit = lax.stop_gradient(
            (scales, curvature.ravel(), jnp.max(felt * scale**2))
        )
        start = jnp.zeros(stages.pull.size, scales.dtype)
        return Program(structure, lower, upper, compliance, scales, curvature, unit, start)

    def within_all(self, warm: Active) -> tuple[Step, Active]:
        structure, box = self._structure(self.stages()), self.box()
        program = self._program(structure)
        most = self.planner.solver._iteration_limit(len(program.lower))
        solution = solve_interior(most, program, structure.flat(warm.side))
        x, z = structure.parts(solution.x)
        step = self._step(solution, x, z, (x == box.upper) * 1 - (x == box.lower), rows=True)
        free = step.free & ~jnp.any(solution.side * program.compliance != 0)
        return step._replace(free=free), Active(structure.by_step(solution.side))

    def _step(self, solution: Solution, x: Array, z: Array, side: Array, rows: bool) -> Step:
        planner, path, (pull_x, pull_z) = self.planner, self.path, self.pulls()
        moves, last, limit = planner.of_moved((path.u, planner.last, planner.limits.u))
        lower, upper = limit or (jnp.array(-jnp.inf), jnp.array(jnp.inf))
        finite = jnp.isfinite(x).all() & jnp.isfinite(pull_x).all() & jnp.isfinite(pull_z).all()
        usable = finite & planner.usable(solution) if rows else finite
        ends = jnp.where(side > 0, upper, jnp.where(side < 0, lower, moves + x))
        chosen, x = jnp.where(usable, ends, last), jnp.where(usable, x, last - moves)
        u = planner.allowed(chosen) if rows else planner.with_measured(clip(chosen, lower, upper))
        z = jnp.pad(z[: len(z) - self.dead], [(self.dead, 0), (0, 0)])
        y, before = path.y + z, planner.cost(moves, path.y)
        broken = jnp.any(broken_by(planner.limits, y, planner.scales[1]) != 0)
        slope = -(pull_x * x).sum() - (pull_z * z).sum()
        size = before if planner.price is None else jnp.abs(before)
        rounding = size + jnp.sqrt(lax.stop_gradient(size * planner.tracking(0 * y).constant))
        rounding *= by_precision(y, 1.0, 0.01)  # These sums cancel little, which float32 must use.
        free = keeps_rows(planner, self.tangent, path.u, path.y, 1.0)
        found = (slope, before - planner.cost(planner.of_moved(u), y), rounding, free)
        return Step(u, y, *found, planner.status(solution, finite, broken), solution.iterations)


def _changes(planner: Planner, tangent: Tangent, path: Path) -> _Changes:
    return _Changes(planner, tangent, path, int(_lateness(planner, tangent.delays).min()))


def bounded_step(planner: Planner, tangent: Tangent, path: Path) -> Step:
    """Within the inputs' own bounds alone."""
    return _changes(planner, tangent, path).within_bounds()


def interior_step(planner: Planner, tangent: Tangent, path: Path, warm: Any) -> tuple[Step, Any]:
    return _changes(planner, tangent, path).within_all(warm)
