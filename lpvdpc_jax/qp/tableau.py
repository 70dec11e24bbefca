"""The tableau: the inverse of the optimality conditions of one active set.

Each row has one known and one unknown. An active row knows its value and seeks its multiplier;
an inactive row knows its multiplier, zero, and seeks its value. The symmetric tableau maps
changes of the knowns (multipliers negated) to changes of the unknowns. A row enters or leaves
the active set by one rank-one update, `base.linalg.sweep`, and no shape ever changes.
"""

from collections.abc import Callable

import jax.numpy as jnp
from jaxtyping import Array

from lpvdpc_jax.base.linalg import (
    LAPACK_FROM,
    add_diagonal,
    computed,
    diagonal,
    entry,
    for_each,
    mm,
    pivoted_solver,
)
from lpvdpc_jax.qp.problem import Problem

Response = Callable[[Array], Array]  # A vector times a tableau.


def of_tableau(tableau: Array) -> Response:
    return lambda knowns: mm(computed(knowns)[0], tableau)


def empty_tableau(problem: Problem, inverse: Array) -> tuple[Array, Array]:
    """The tableau of the empty active set, from the Hessian's inverse, and its diagonal."""
    n, index = len(inverse), jnp.arange(len(problem.lower))
    if len(index) == n:
        return add_diagonal(inverse, problem.compliance), diagonal(inverse) + problem.compliance

    def row(i: Array) -> tuple[Array, Array]:  # Thus exported C needs no other large array.
        normal = jnp.where(i < n, index[:n] == i, entry(problem.rows, i - n))
        found = problem.values(mm(normal, inverse)) + jnp.where(index == i, problem.compliance, 0)
        return found, entry(found, i)

    return for_each(row, index)


def variable_units(problem: Problem) -> Array:
    """Changes of the variables that are alike in size, and of which the dearest costs one."""
    scale = problem.scale[: len(problem.gradient)]
    return scale / jnp.sqrt(jnp.max(diagonal(problem.hessian) * scale**2))


def fresh_response(problem: Problem, side: Array) -> Response:
    """By pivoted elimination, which stays accurate when the Hessian's inverse is not."""
    n, m, rows = len(problem.gradient), len(side), problem.rows
    index, units = jnp.arange(m), variable_units(problem)
    lengths = jnp.sqrt(mm(rows**2, units**2) + problem.compliance[n:])
    sought = (side == 0) == (index < n)
    units = jnp.where(sought, jnp.concatenate([units, 1 / jnp.where(lengths > 0, lengths, 1)]), 0)
    sign = jnp.where(sought, 0, jnp.where(index < n, 1, -1)).astype(side.dtype)

    def conditions(change: Array) -> Array:
        forces = mm(problem.hessian, change[:n]) + mm(change[n:], rows)
        return jnp.concatenate([forces, mm(rows, change[:n])]) - problem.compliance * change

    def scaled_row(i: Array) -> Array:
        own = entry(problem.hessian, i)
        if m > n:
            own = jnp.concatenate([own, entry(rows, i, axis=1)])
            own = jnp.where(i < n, own, jnp.pad(entry(rows, i - n), (0, m - n)))
        own = (own - jnp.where(index == i, problem.compliance, 0)) * units * entry(units, i)
        return jnp.where((index == i) & ~sought, 1, own)

    solve = pivoted_solver(for_each(scaled_row, index), library=n >= LAPACK_FROM)

    def response(knowns: Array) -> Array:
        found = units * solve(units * (knowns - conditions(sign * knowns)))
        return found - sign * conditions(found + sign * knowns)

    return response


def respond(response: Response, side: Array, force: Array, shift: Array) -> tuple[Array, Array]:
    """The changes of `x` and the multipliers if the gradient and the active bounds change."""
    n = len(force)
    force = jnp.concatenate([force, jnp.zeros(len(side) - n, force.dtype)])
    active = side != 0
    change = response(jnp.where(active, shift, -force))
    return jnp.where(active, shift, change)[:n], jnp.where(active, change - force, 0)


def residuals(problem: Problem, side: Array, x: Array, dual: Array) -> tuple[Array, Array]:
    """The gradient of the Lagrangian, and each active row's distance to its bound."""
    force = mm(problem.hessian, x) + problem.gradient + problem.forces(dual)
    gap = problem.bound(side) + problem.compliance * dual - problem.values(x)
    return force, jnp.where(side != 0, gap, 0)


def refine(
    problem: Problem, response: Response, side: Array, x: Array, dual: Array
) -> tuple[Array, Array]:
    """One step of iterative refinement, which removes the rounding that the updates gathered."""
    dx, ddual = respond(response, side, *residuals(problem, side, x, dual))
    return jnp.where(side[: len(x)] != 0, problem.bound(side)[: len(x)], x + dx), dual + ddual
