"""jaxopt's BoxOSQP, with the scaling and the warm start that it lacks."""

import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
from jaxtyping import Array

from lpvdpc_jax.base.checks import as_nonnegative
from lpvdpc_jax.base.linalg import add_diagonal, diagonal, inverse_spd, mm
from lpvdpc_jax.qp.problem import Problem, Solution
from lpvdpc_jax.qp.solver import AbstractSolver, optional_limit

# ADMM never converges on an infeasible step, and past this the polish is the quicker way.
_ADMM_ITERATIONS = 100


class _InverseSolver:
    """Stands in for BoxOSQP's LU solver, whose LAPACK calls would dominate a small problem."""

    def init_state(self, _: Array, hessian: Array, rows: Array, sigma: Any, rho: Any) -> Any:
        return self.update_stepsize((add_diagonal(hessian, sigma), mm(rows.T, rows), None), rho)

    def update_stepsize(self, state: Any, rho: Any) -> Any:
        hessian, gram, _ = state
        return hessian, gram, inverse_spd(hessian + rho * gram)

    def run(self, right: Array, osqp_state: Any) -> tuple[Array, Any]:
        return mm(osqp_state.solver_state[2], right), osqp_state.solver_state


class OSQP(AbstractSolver):
    """jaxopt's BoxOSQP on the scaled problem, started from the previous step's solution.

    Its answer is then polished: the limits that it finds active are imposed exactly, active-set
    pivots mend any wrong guess, and the optimality conditions are checked. The result is
    therefore as accurate as `ActiveSet`'s.

    Args:
        max_iterations: The most ADMM iterations in one step, and the most pivots in its polish.
            The defaults are 100, and that of `ActiveSet`.
        tolerance: Where ADMM hands over to the polish.
    """

    max_iterations: int | None = eqx.field(static=True)
    tolerance: float = eqx.field(static=True)

    def __init__(self, max_iterations: int | None = None, tolerance: float = 1e-3) -> None:
        self.max_iterations = optional_limit(max_iterations)
        self.tolerance = float(as_nonnegative(tolerance, "tolerance", zero=False))

    def _init(self, shapes: Callable[[], Problem]) -> tuple[Array, Array]:
        problem = shapes()
        return jnp.zeros(problem.gradient.shape), jnp.zeros(problem.lower.shape)

    def _remember(self, solution: Solution) -> tuple[Array, Array]:
        # The multipliers of a relaxed step are huge, and would mislead the next one.
        usable = solution.solved & ~solution.relaxed
        return jnp.where(usable, solution.x, 0), jnp.where(usable, solution.dual, 0)

    def _guess(self, problem: Problem, warm: tuple[Array, Array]) -> Array:
        with warnings.catch_warnings():
            warnings.filterwarnings("ignore", "JAXopt is no longer maintained")
            from jaxopt import BoxOSQP

        # Scale to variables near one, rows of unit length, and a Hessian of unit mean diagonal.
        n = len(problem.gradient)
        units = problem.scale[:n]
        cost = jnp.mean(diagonal(problem.hessian) * units**2)
        rows = jnp.vstack([jnp.eye(n), problem.rows]) * units
        lengths = jnp.sqrt(jnp.sum(rows**2, axis=1))
        lengths = jnp.where(lengths > 0, lengths, 1)
        rows /= lengths[:, None]
        lower, upper = problem.lower / lengths, problem.upper / lengths
        objective = units[:, None] * problem.hessian * units / cost, problem.gradient * units / cost

        admm = BoxOSQP(
            eq_qp_solve="lu",
            tol=self.tolerance,
            maxiter=self.max_iterations or _ADMM_ITERATIONS,
            implicit_diff=False,
            unroll=False,
        )
        admm._eq_qp_solve_impl = _InverseSolver()  # pyright: ignore[reportAttributeAccessIssue]
        start = admm.init_params(warm[0] / units, objective, rows, (lower, upper))
        start = start._replace(dual_eq=warm[1] * lengths / cost)
        found: Any = admm.run(start, objective, rows, (lower, upper)).params
        values, dual = found.primal[1], found.dual_eq
        side = jnp.where(upper - values < dual, 1, jnp.where(values - lower < -dual, -1, 0))
        return side.astype(values.dtype)
