"""The quadratic program and its solution."""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array, Bool, Float, Int

from lpvdpc_jax.base.linalg import by_precision, computed, mm


def tolerance_of(scale: Array) -> Array:
    """By how much a value may be beyond its bound."""
    return by_precision(scale, 1e-9, 2e-5) * scale


class Problem(NamedTuple):
    """Minimise `x @ hessian @ x / 2 + gradient @ x` with `lower <= [x, rows @ x] <= upper`.

    The Hessian is positive definite, and bounds may be infinite. If no `x` meets every bound,
    the problem is *relaxed*: a row with positive compliance may then exceed its bound, at a
    cost of `excess**2 / (2 * compliance)`. `scale` is the size of a typical change of each
    bounded value, which makes the tolerances independent of units.
    """

    hessian: Float[Array, "n n"]
    gradient: Float[Array, " n"]
    rows: Float[Array, "m-n n"]
    lower: Float[Array, " m"]
    upper: Float[Array, " m"]
    compliance: Float[Array, " m"]
    scale: Float[Array, " m"]

    def values(self, x: Array) -> Array:
        """What the bounds apply to."""
        return jnp.concatenate(computed(x, mm(self.rows, x)))

    def forces(self, dual: Array) -> Array:
        """The multipliers' term in the gradient of the Lagrangian."""
        n = len(self.gradient)
        return dual[:n] + mm(dual[n:], self.rows)

    def bound(self, side: Array) -> Array:
        """The bound that each active row rests on, and zero for the others."""
        return jnp.where(side > 0, self.upper, jnp.where(side < 0, self.lower, 0))

    def excess(self, values: Array) -> Array:
        """How far each value lies beyond its bounds, in tolerances. Up to 1 counts as within."""
        return jnp.maximum(values - self.upper, self.lower - values) * (1 / self.tolerance())

    def tolerance(self) -> Array:
        return tolerance_of(self.scale)

    def hard(self, unless: Array) -> "Problem":
        """The problem without compliance, unless it is relaxed."""
        return self._replace(compliance=jnp.where(unless, self.compliance, 0))


class Solution(NamedTuple):
    """The result of a solver.

    `side` is 1 for a row on its upper bound, -1 on its lower bound and 0 otherwise; `dual` has
    the same sign. `solved` says that the optimality conditions were checked and hold, for the
    relaxed problem if `relaxed`. `infeasible` says that even that one has no solution.
    """

    x: Float[Array, " n"]
    dual: Float[Array, " m"]
    side: Float[Array, " m"]
    tableau: Float[Array, "m m"] | None  # Kept only for a derivative.
    solved: Bool[Array, ""]
    relaxed: Bool[Array, ""]
    infeasible: Bool[Array, ""]
    iterations: Int[Array, ""]
