"""The tableau: the inverse of the optimality conditions of one active set.

Each row has one known and one unknown. An active row knows its value and seeks its multiplier;
an inactive row knows its multiplier, zero, and seeks its value. The symmetric tableau maps
changes of the knowns (multipliers negated) to changes of the unknowns. A row enters or leaves
the active set by one rank-one update, `base.linalg.sweep`, and no shape ever changes.
"""

import jax.numpy as jnp
from jaxtyping import Array

from lpvdpc_jax.base.linalg import (
    LAPACK_FROM,
    add_diagonal,
    computed,
    diagonal,
    mm,
    solve_pivoted,
)
from lpvdpc_jax.qp.problem import Problem


def empty_tableau(problem: Problem, inverse: Array) -> Array:
    """The tableau of the empty active set without compliance, from the Hessian's inverse."""
    if not len(problem.rows):
        return inverse
    below = mm(problem.rows, inverse)
    beside, corner = computed(below.T, mm(problem.rows, below.T))
    return jnp.block([[inverse, beside], [below, corner]])


def variable_units(problem: Problem) -> Array:
    """Changes of the variables that are alike in size, and of which the dearest costs one."""
    scale = problem.scale[: len(problem.gradient)]
    return scale / jnp.sqrt(jnp.max(diagonal(problem.hessian) * scale**2))


def fresh_tableau(problem: Problem, side: Array) -> Array:
    """The tableau by pivoted elimination, which stays accurate when the Hessian is not."""
    n, m = len(problem.gradient), len(side)
    variable = jnp.arange(m) < n

    def conditions() -> Array:
        """Exported C builds them twice, so that they take no memory during the elimination."""
        border = jnp.hstack([problem.rows, jnp.zeros((m - n, m - n), side.dtype)])
        system = jnp.vstack([jnp.hstack([problem.hessian, problem.rows.T]), border])
        return add_diagonal(system, -problem.compliance)

    system, units = conditions(), variable_units(problem)
    lengths = jnp.sqrt(mm(problem.rows**2, units**2) + problem.compliance[n:])
    units = jnp.concatenate([units, 1 / jnp.where(lengths > 0, lengths, 1)])

    sought = (side == 0) == variable
    sign = jnp.where(sought, 0, jnp.where(variable, 1, -1)).astype(side.dtype)
    identity = jnp.eye(m, dtype=side.dtype)
    right = jnp.where(sought[:, None], units[:, None] * (identity - system * sign), 0)
    inner = jnp.where(sought[:, None] & sought, units[:, None] * system * units, 0)
    inner = add_diagonal(inner, ~sought)
    solution = solve_pivoted(inner, right, library=n >= LAPACK_FROM)
    # Row i of the solution is a backward stable response to known i, so keep it a row.
    return mm(solution.T, right) - sign[:, None] * conditions() * sign


def respond(tableau: Array, side: Array, force: Array, shift: Array) -> tuple[Array, Array]:
    """The changes of `x` and the multipliers if the gradient and the active bounds change."""
    n = len(force)
    force = jnp.concatenate([force, jnp.zeros(len(side) - n, force.dtype)])
    active = side != 0
    change = mm(computed(jnp.where(active, shift, -force))[0], tableau)
    return jnp.where(active, shift, change)[:n], jnp.where(active, change - force, 0)


def residuals(problem: Problem, side: Array, x: Array, dual: Array) -> tuple[Array, Array]:
    """The gradient of the Lagrangian, and each active row's distance to its bound."""
    force = mm(problem.hessian, x) + problem.gradient + problem.forces(dual)
    gap = problem.bound(side) + problem.compliance * dual - problem.values(x)
    return force, jnp.where(side != 0, gap, 0)


def refine(
    problem: Problem, tableau: Array, side: Array, x: Array, dual: Array
) -> tuple[Array, Array]:
    """One step of iterative refinement, which removes the rounding that the updates gathered."""
    dx, ddual = respond(tableau, side, *residuals(problem, side, x, dual))
    return jnp.where(side[: len(x)] != 0, problem.bound(side)[: len(x)], x + dx), dual + ddual
