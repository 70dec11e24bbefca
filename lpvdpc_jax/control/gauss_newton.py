"""One iteration of `Linearized`: the QP about a path, condensed or stage by stage."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import by_precision, in_any_run, mm
from lpvdpc_jax.control.cost import as_matrices, weigh
from lpvdpc_jax.control.limits import broken_by, clip
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.control.planner import Planner
from lpvdpc_jax.control.program import Rows, face_rows, output_rows, tie_break
from lpvdpc_jax.prediction.affine import Affine
from lpvdpc_jax.prediction.base import Prediction
from lpvdpc_jax.prediction.rollout import Path
from lpvdpc_jax.prediction.tangent import Tangent, condensed
from lpvdpc_jax.qp.bounds import Box
from lpvdpc_jax.qp.problem import Solution, tolerance_of
from lpvdpc_jax.qp.solver import ActiveSet
from lpvdpc_jax.qp.stages import Stages, curvatures, solve_stages

_CHEAP = 40  # Variables, up to which a condensed QP is not worth trying to avoid.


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


def step_from(planner: Planner, tangent: Tangent, path: Path, warm: Any) -> tuple[Step, Any]:
    """Both ways give the same step. That by stages knows only the inputs' own bounds."""
    if not _suits_stages(planner, tangent):
        return _condensed(planner, tangent, path, warm)
    step = _by_stages(planner, tangent, path)
    if not _has_rows(planner):
        return step, warm
    holds = (step.status <= Status.RELAXED) & _keeps_rows(planner, tangent, step.u, step.y, 0.0)

    def with_rows() -> Step:
        other = _condensed(planner, tangent, path, warm)[0]
        return jax.tree.map(lambda a, b: jnp.where(holds, a, b), step, other)

    return lax.cond(in_any_run(~holds), with_rows, lambda: step), warm


def _condensed(planner: Planner, tangent: Tangent, path: Path, warm: Any) -> tuple[Step, Any]:
    outputs, drift = condensed(tangent, path, planner.inputs)
    task = planner.task(path.p, Prediction(outputs, None, drift))
    plan, warm, solution = planner.solve(task, warm)
    problem, point = task.problem, planner.of_moved(path.u).ravel()
    change = planner.of_moved(plan.u).ravel() - point
    promised = task.cost(point) - plan.cost
    slope = (promised + mm(change, mm(problem.hessian, change))) / 2
    free = ~jnp.any((solution.side != 0) & (problem.compliance > 0))
    free &= jnp.all(problem.excess(problem.values(point)) <= 1)
    found = (
        slope,
        promised,
        jnp.abs(task.cost(jnp.zeros_like(point))),
        free,
        plan.status,
        plan.iterations,
    )
    return Step(plan.u, plan.y, *found), warm


def _has_rows(planner: Planner) -> bool:
    limits = planner.limits
    return any(x is not None for x in (limits.y, limits.rate, limits.u_polytope, limits.y_polytope))


def _lateness(planner: Planner, tangent: Tangent) -> np.ndarray:
    """The dead time of each moved input."""
    return np.array(tangent.delays)[list(planner.moved)]


def _suits_stages(planner: Planner, tangent: Tangent) -> bool:
    """Whether it can be solved by stages, and that takes fewer multiplications."""
    shape, nx = planner.predictor._shape, len(planner.moved)
    plain = planner.terminal is None and not shape.feedthrough and len(tangent.delays) == shape.nu
    n, lags, width = shape.horizon * nx, tangent.weights.shape[2], shape.nu + shape.ny
    if not (plain and isinstance(planner.solver, ActiveSet)) or (
        _has_rows(planner) and n <= _CHEAP
    ):
        return False
    state = shape.ny * (lags + np.ptp(_lateness(planner, tangent))) + nx
    return bool(state**2 * (2 * nx + shape.ny) < n * (shape.ny * (lags * width + n) + n * nx / 6))


def _keeps_rows(planner: Planner, tangent: Tangent, u: Array, y: Array, tolerances: float) -> Array:
    """Whether a path keeps to all limits but the inputs' own bounds."""
    limits, (u_scale, y_scale) = planner.limits, planner.scales

    def fixed(signal: Array) -> Affine:
        return Affine(signal, jnp.zeros((*signal.shape, 0), signal.dtype))

    rows = output_rows(limits, fixed(y[None]), 1 + int(_lateness(planner, tangent).min()), y_scale)
    if limits.u_polytope is not None:
        rows.append(face_rows(limits.u_polytope, fixed(u), u_scale))
    if limits.rate is not None:
        moves, last, rate, scale = planner.of_moved((u, planner.last, limits.rate, u_scale))
        changes = fixed(jnp.diff(moves, axis=0, prepend=last[None]))
        rows.append(Rows(changes, rate[0], rate[1], scale))
    holds = jnp.ones((), bool)
    for (values, _), lower, upper, scale, _ in rows:
        room = tolerances * tolerance_of(scale)
        holds &= jnp.all((lower - room <= values) & (values <= upper + room))
    return holds


def _by_stages(planner: Planner, tangent: Tangent, path: Path) -> Step:
    """In changes from the path. The dead time that all inputs share only renumbers the outputs."""
    objective, shape, late = (
        planner.objective,
        planner.predictor._shape,
        _lateness(planner, tangent),
    )
    dead, spread, steps = int(late.min()), int(np.ptp(late)), shape.horizon
    moves, last, scale, limit = planner.of_moved(
        (path.u, planner.last, planner.scales[0], planner.limits.u)
    )

    def renumbered(signal: Array) -> Array:
        return jnp.pad(signal[dead:], [(0, dead)] + [(0, 0)] * (signal.ndim - 1))

    def aligned(weights: Array) -> Array:
        ages = [(i, int(delay) - dead) for i, delay in zip(planner.moved, late, strict=True)]
        columns = (
            jnp.pad(weights[..., i : i + 1], [(0, 0), (0, 0), (spread - later, later), (0, 0)])
            for i, later in (*ages, *((shape.nu + i, 0) for i in range(shape.ny)))
        )
        return jnp.concatenate(list(columns), axis=-1)

    weights = tangent.weights[1 - steps + dead :]
    weights = aligned(weights) if spread or len(late) < shape.nu else weights
    of_x, of_change = objective.by_stage(moves)
    pull_x = jax.grad(planner.effort)(moves) / 2
    pull_z = weigh(objective.of_y, (path.y - planner.reference)[..., None])[..., 0]
    pull = jnp.hstack([pull_x, renumbered(pull_z)])
    stages = Stages(weights, of_x, of_change, renumbered(as_matrices(objective.of_y)), pull)
    ridge = lax.cond(
        objective.definite,
        lambda: jnp.zeros_like(scale),
        lambda: tie_break(jnp.max(curvatures(lax.stop_gradient(stages)) * scale**2), scale),
    )
    pull = jnp.hstack([pull_x + ridge * (moves - last), renumbered(pull_z)])
    stages = stages._replace(of_x=of_x + ridge * jnp.eye(len(scale), dtype=ridge.dtype), pull=pull)

    lower, upper = limit or (jnp.array(-jnp.inf), jnp.array(jnp.inf))
    box = Box(lower - moves, upper - moves, tolerance_of(lax.stop_gradient(scale)))
    guess = jnp.where(box.upper <= 0, 1, jnp.where(box.lower >= 0, -1, 0)).astype(moves.dtype)
    most = planner.solver._iteration_limit(moves.size)
    (x, _, (z, sound)), side, optimal, changes = solve_stages(most, stages, box, guess)

    finite = jnp.isfinite(x).all() & jnp.isfinite(pull).all()
    x, z = jnp.where(finite, x, last - moves), jnp.pad(z[: steps - dead], [(dead, 0), (0, 0)])
    ends = jnp.where(side > 0, upper, jnp.where(side < 0, lower, moves + x))
    chosen, y = clip(jnp.where(finite, ends, last), lower, upper), path.y + z
    broken, no = jnp.any(broken_by(planner.limits, y, planner.scales[1]) != 0), jnp.zeros((), bool)
    # It stops short of its limit rather than make a round's changes in part.
    spent = jnp.where(optimal | ~sound, 0, most)
    solution = Solution(x, x, side.ravel(), None, optimal & sound, no, no, spent)
    before = planner.cost(moves, path.y)
    slope, promised = -(pull_x * x).sum() - (pull_z * z).sum(), before - planner.cost(chosen, y)
    rounding = before + jnp.sqrt(lax.stop_gradient(before * planner.tracking(0 * y).constant))
    rounding *= by_precision(y, 1.0, 0.01)  # These sums cancel little, which float32 must use.
    free = _keeps_rows(planner, tangent, path.u, path.y, 1.0)
    found = (slope, promised, rounding, free, planner.status(solution, finite, broken), changes)
    return Step(planner.with_measured(chosen), y, *found)
