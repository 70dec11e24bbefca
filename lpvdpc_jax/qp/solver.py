"""The interface of the solvers, the active-set solver, and the derivative rule of both."""

import abc
import functools
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.checks import as_count
from lpvdpc_jax.base.linalg import (
    add_diagonal,
    by_precision,
    diagonal,
    for_machine,
    in_any_run,
    inverse_spd,
    mm,
    seldom,
    solve_spd,
)
from lpvdpc_jax.qp.bounds import CHANGES, Box, Held, settle
from lpvdpc_jax.qp.pivoting import pivot_to_optimum
from lpvdpc_jax.qp.problem import Problem, Solution
from lpvdpc_jax.qp.tableau import of_tableau, residuals, respond

_TOGETHER_UP_TO = 40  # Variables. Beyond, a few factorisations cost more than many pivots.


class AbstractSolver(eqx.Module):
    """A solver guesses the active set. Pivoting, checking and differentiating are shared."""

    max_iterations: eqx.AbstractVar[int | None]

    @abc.abstractmethod
    def _init(self, shapes: Callable[[], Problem]) -> Any:
        """The warm start for a first problem. `shapes` traces it, if a solver must know."""

    @abc.abstractmethod
    def _guess(self, problem: Problem, warm: Any) -> Array | None:
        """The sides of the rows that are likely to be active."""

    @abc.abstractmethod
    def _remember(self, solution: Solution) -> Any:
        """The warm start for the next problem."""

    def _solve(self, problem: Problem, warm: Any) -> tuple[Solution, Any]:
        """The solution, and the warm start for a similar problem."""
        solution = _optimum(self, False, problem, warm)
        return solution, self._remember(lax.stop_gradient(solution))

    def _iteration_limit(self, rows: int) -> int:
        return self.max_iterations or 100 + 30 * rows


class ActiveSet(AbstractSolver):
    """A dual active-set solver with fixed shapes. The fastest choice.

    Args:
        max_iterations: The most changes of the active set in one step. The default is 100, plus
            30 for each limited value.
    """

    max_iterations: int | None = eqx.field(static=True)

    def __init__(self, max_iterations: int | None = None) -> None:
        self.max_iterations = optional_limit(max_iterations)

    def _init(self, shapes: Callable[[], Problem]) -> None:
        return None

    def _guess(self, problem: Problem, warm: None) -> None:
        # Adopting a row costs the same update as finding it, so a warm start would save little.
        return None

    def _remember(self, solution: Solution) -> None:
        return None


def optional_limit(max_iterations: int | None) -> int | None:
    return None if max_iterations is None else as_count(max_iterations, "max_iterations")


@functools.partial(jax.custom_jvp, nondiff_argnums=(0, 1))
def _optimum(solver: AbstractSolver, with_tableau: bool, problem: Problem, warm: Any) -> Solution:
    """Most steps have no active limit, and need neither an iteration nor a tableau."""
    n, m = len(problem.gradient), len(problem.lower)
    x, pivots = solve_spd(problem.hessian, -problem.gradient)
    # A pivot that cancellation has all but erased means that the answer is rounding error.
    least = by_precision(x, 1e-12, 1e-6) * diagonal(problem.hessian)
    sound = jnp.all((pivots > least) & jnp.isfinite(x))

    def free() -> Solution:
        no, zeros = jnp.zeros((), bool), jnp.zeros(m, x.dtype)
        # This block is all of the tableau that the derivative of a free optimum reads.
        tableau = jnp.pad(inverse_spd(problem.hessian), (0, m - n)) if with_tableau else None
        return Solution(x, zeros, zeros, tableau, sound, no, no, jnp.zeros((), jnp.int32))

    def pivoted(bounds_first: bool) -> Solution:
        found = pivot_to_optimum(problem, free(), solver._guess(problem, warm), limit, bounds_first)
        return found._replace(solved=found.solved & sound)

    def together() -> Solution:
        found = _within_bounds(problem, x, min(limit, CHANGES * n))
        found = found._replace(solved=found.solved & sound)
        found = jax.tree.map(lambda a, b: jnp.where(broken, a, b), found, free())
        return lax.cond(seldom(broken & ~found.solved), lambda: pivoted(False), lambda: found)

    limit, broken = solver._iteration_limit(m), _breaks(problem, x)
    # XLA has no lanes to keep together, and would only compile for longer.
    suits = for_machine.value and n <= _TOGETHER_UP_TO and isinstance(solver, ActiveSet)
    if with_tableau or not suits:
        return lax.cond(broken, lambda: pivoted(True), free)
    return lax.cond(in_any_run(broken), together, free)


def _breaks(problem: Problem, x: Array) -> Array:
    values, tolerance = problem.values(x), problem.tolerance()
    return jnp.any((values > problem.upper + tolerance) | (values < problem.lower - tolerance))


def _within_bounds(problem: Problem, free: Array, limit: int) -> Solution:
    """It counts as solved if the variables' own bounds are all that bind."""
    n, hessian = len(free), problem.hessian
    box = Box(problem.lower[:n], problem.upper[:n], problem.tolerance()[:n])

    def solve(side: Array) -> Held:
        loose, bound = (side == 0).astype(side.dtype), box.bound(side)
        right = jnp.where(side == 0, -problem.gradient - mm(bound, hessian), bound)
        x = solve_spd(add_diagonal(hessian * loose[:, None] * loose, 1 - loose), right)[0]
        return Held(x, mm(x, hessian) + problem.gradient, None)

    first = jnp.sum((guess := box.beyond(free)) != 0, dtype=jnp.int32)
    (x, force, _), side, optimal, changes = settle(solve, box, guess, lambda _: limit - first)
    optimal &= first <= limit
    dual, side = (jnp.pad(part, (0, len(problem.rows))) for part in (-force * side**2, side))
    solved, no = optimal & jnp.isfinite(x).all() & ~_breaks(problem, x), jnp.zeros((), bool)
    return Solution(x, dual, side, None, solved, no, no, first + changes)


@_optimum.defjvp
def _optimum_jvp(
    solver: AbstractSolver, with_tableau: bool, primals: Any, tangents: Any
) -> tuple[Solution, Solution]:
    """Differentiate the optimality conditions of the final active set, with its tableau."""
    problem, warm = primals
    solution = _optimum(solver, True, problem, warm)
    side, tableau = lax.stop_gradient((solution.side, solution.tableau))
    active = side != 0

    def conditions(problem: Problem) -> tuple[Array, Array]:
        return residuals(problem.hard(solution.relaxed), side, solution.x, solution.dual)

    _, (force, gap) = jax.jvp(conditions, (problem,), (tangents[0],))
    compliance = problem.hard(solution.relaxed).compliance

    n = len(force)

    def system(change: Array) -> Array:
        dx, ddual = change[:n], change[n:]
        pull = mm(problem.hessian, dx) + problem.forces(jnp.where(active, ddual, 0))
        return jnp.concatenate(
            [pull, jnp.where(active, problem.values(dx) - compliance * ddual, ddual)]
        )

    def invert(right: Array) -> Array:
        dx, ddual = respond(of_tableau(tableau), side, -right[:n], right[n:])
        return jnp.concatenate([dx, jnp.where(active, ddual, right[n:])])

    def solve(matvec: Any, right: Array) -> Array:
        first = invert(right)
        return first + invert(right - matvec(first))

    change = lax.custom_linear_solve(system, jnp.concatenate([-force, gap]), solve, symmetric=True)
    solution = solution if with_tableau else solution._replace(tableau=None)
    constant = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
    return solution, constant._replace(x=change[:n], dual=change[n:])
