"""One QP, condensed or stage by stage, whichever takes fewer operations. All give the same plan."""

import enum
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import in_any_run, mm, push
from lpvdpc_jax.control.by_stages import Active, Step, bounded_step, interior_step, keeps_rows
from lpvdpc_jax.control.limits import broken_by
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.planner import Planner
from lpvdpc_jax.prediction.base import Prediction
from lpvdpc_jax.prediction.rollout import Path
from lpvdpc_jax.prediction.tangent import Tangent, condensed, held_tangent
from lpvdpc_jax.qp.solver import ActiveSet

_CHEAP = 40  # Variables, up to which a condensed QP is not worth trying to avoid.
# An interior-point method costs as much as so many solves, each with so many operations for a row.
_SOLVES, _A_ROW = 60, 50


class Way(enum.Enum):
    CONDENSED = enum.auto()
    BOUNDS = enum.auto()  # By stages while only the inputs' own bounds bind, and else condensed.
    INTERIOR = enum.auto()  # By stages, whatever binds.


def _rows_a_step(planner: Planner) -> int:
    limits, nx, ny = planner.limits, len(planner.moved), planner.predictor._shape.ny
    faces = sum(len(each[0]) for each in (limits.u_polytope, limits.y_polytope) if each)
    return faces + nx * bool(limits.rate) + ny * bool(limits.y)


def way_for(planner: Planner, lags: int, delays: tuple[int, ...]) -> Way:
    """For a `Tangent` with these lags and dead times."""
    shape, nx, rows = planner.predictor._shape, len(planner.moved), _rows_a_step(planner)
    plain = planner.terminal is None and not shape.feedthrough and len(delays) == shape.nu
    if not plain or planner.blocking.blocks:
        return Way.CONDENSED
    n, state = shape.horizon * nx, shape.ny * (lags + np.ptp(np.take(delays, planner.moved))) + nx
    stage = state**2 * (2 * nx + shape.ny)
    if stage >= n * (shape.ny * (lags * (shape.nu + shape.ny) + n) + n * nx / 6):
        return Way.CONDENSED
    pivots = n * shape.horizon * (nx + rows) ** 2
    long = rows and n > _CHEAP and _SOLVES * (stage + _A_ROW * (nx + rows)) < pivots
    # In float32, pivoting keeps more digits.
    if planner.price is not None or (long and planner.last.dtype == jnp.float64):
        return Way.INTERIOR
    if not isinstance(planner.solver, ActiveSet) or (rows and n <= _CHEAP):
        return Way.CONDENSED
    return Way.BOUNDS


def held_way(planner: Planner) -> Way:
    """For a scheduling that does not follow the plan. Its QP is cheaper to condense."""
    predictor, shape = planner.predictor, planner.predictor._shape
    worth = shape.horizon * len(planner.moved) > _CHEAP or planner.price is not None
    if not (worth and predictor._is_one_equation()):
        return Way.CONDENSED
    way = way_for(planner, shape.lag, shape.delays or (0,) * shape.nu)
    return Way.CONDENSED if way is Way.BOUNDS and _rows_a_step(planner) else way


def none_active(planner: Planner) -> Active:
    steps = planner.predictor._shape.horizon
    return Active(jnp.zeros((steps, len(planner.moved) + _rows_a_step(planner))))


def moved_on(warm: Any) -> Any:
    """A strategy's warm start, one step later."""

    def later(part: Any) -> Any:
        return Active(push(part.side, part.side[-1])) if isinstance(part, Active) else part

    return jax.tree.map(later, warm, is_leaf=lambda part: isinstance(part, Active))


def plan_for(planner: Planner, p: Array, warm: Any) -> tuple[Plan, Any]:
    """With this scheduling over the horizon, and the next warm start."""
    if held_way(planner) is Way.CONDENSED:
        return planner.solve(planner.task(p), warm)[:2]
    predictor, shape, last = planner.predictor, planner.predictor._shape, planner.last
    u = planner.allowed(jnp.tile(planner.of_moved(last), (shape.horizon, 1)))
    path = Path(u, predictor._roll(planner.window(p, u[..., None]))[..., 0], p)
    step, warm = step_from(planner, held_tangent(predictor, planner.start, p), path, warm)
    excess = broken_by(planner.limits, step.y, planner.scales[1])
    found = (step.status, excess, planner.cost(planner.of_moved(step.u), step.y))
    flags = (planner.outside(step.u, step.y, p), step.iterations, jnp.ones((), bool))
    return Plan(step.u, step.y, p, *found, *flags, shape.names, shape.dt), warm


def step_from(planner: Planner, tangent: Tangent, path: Path, warm: Any) -> tuple[Step, Any]:
    """The QP about a path, as in each iteration of `Linearized`."""
    way = way_for(planner, tangent.weights.shape[2], tangent.delays)
    if way is not Way.BOUNDS:
        return (interior_step if way is Way.INTERIOR else _condensed)(planner, tangent, path, warm)
    step = bounded_step(planner, tangent, path)
    if not _rows_a_step(planner):
        return step, warm
    holds = (step.status <= Status.RELAXED) & keeps_rows(planner, tangent, step.u, step.y, 0.0)

    def with_rows() -> Step:
        other = _condensed(planner, tangent, path, warm)[0]
        return jax.tree.map(lambda a, b: jnp.where(holds, a, b), step, other)

    return lax.cond(in_any_run(~holds), with_rows, lambda: step), warm


def _condensed(planner: Planner, tangent: Tangent, path: Path, warm: Any) -> tuple[Step, Any]:
    outputs, drift = condensed(tangent, path, planner.inputs)
    task = planner.task(path.p, Prediction(outputs, None, drift))
    plan, warm, solution = planner.solve(task, warm)
    problem, point = task.problem, planner.variables(path.u)
    change = planner.variables(plan.u) - point
    promised = task.cost(point) - plan.cost
    slope = (promised + mm(change, mm(problem.hessian, change))) / 2
    free = ~jnp.any((solution.side != 0) & (problem.compliance > 0))
    free &= jnp.all(problem.excess(problem.values(point)) <= 1)
    rounding = jnp.abs(task.cost(jnp.zeros_like(point)))
    return Step(plan.u, plan.y, slope, promised, rounding, free, plan.status, plan.iterations), warm
