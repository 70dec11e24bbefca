"""Checks of a solver's claims against the problem's own data."""

import jax.numpy as jnp
from jaxtyping import Array

from lpvdpc_jax.base.linalg import by_precision, diagonal, mm
from lpvdpc_jax.qp.problem import Problem
from lpvdpc_jax.qp.tableau import residuals


def is_optimal(problem: Problem, side: Array, x: Array, dual: Array) -> Array:
    """Whether the optimality conditions hold. Any NaN makes this false."""
    n = len(x)
    force, _ = residuals(problem, side, x, dual)
    # Rounding is relative to the terms that were summed, not to their sum.
    terms = diagonal(problem.hessian) * problem.scale[:n] + jnp.abs(problem.gradient)
    terms += mm(jnp.abs(problem.hessian), jnp.abs(x)) + mm(jnp.abs(dual[n:]), jnp.abs(problem.rows))
    stationary = jnp.abs(force) <= by_precision(x, 1e-13, 1e-5) * terms

    values = problem.values(x)
    give = problem.compliance * dual
    slack = problem.tolerance() + by_precision(x, 1e-13, 1e-6) * jnp.abs(values)
    resting = (jnp.abs(values - give - problem.bound(side)) <= slack) & (side * dual >= 0)
    within = problem.excess(values) <= 2
    return jnp.all(stationary) & jnp.all(jnp.where(side != 0, resting, within))


def proves_infeasible(problem: Problem, ray: Array, x: Array) -> Array:
    """Whether the multipliers `ray` show that no point anywhere near `x` meets the bounds."""
    ray = jnp.where(problem.compliance > 0, 0, ray)
    conflict = jnp.sum(ray * (problem.values(x) - problem.bound(ray)))
    leak = jnp.sum(jnp.abs(problem.forces(ray)) * (problem.scale[: len(x)] + jnp.abs(x)))
    return conflict > by_precision(x, 1e3, 10) * leak
