"""A QP as the interior-point method sees it: bounds on values, and a way to take a Newton step."""

from typing import NamedTuple, Protocol

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import add_diagonal, by_precision, diagonal, mm, solve_spd
from lpvdpc_jax.qp.problem import Problem, tolerance_of


class Structure(Protocol):
    """The cost and the rows. A point starts with the variables, and any more follows from them."""

    def values(self, point: Array) -> Array:
        """The variables, and then the rows."""
        ...

    def forces(self, dual: Array) -> Array:
        """The transpose of `values`."""
        ...

    def slope(self, point: Array) -> Array:
        """The cost's, as if all of a point were free."""
        ...

    def reduced(self, slope: Array) -> Array:
        """The same in the variables, which the rest of a point follows."""
        ...

    def reach(self, variances: Array) -> Array:
        """The variance of each value, from those of independent variables."""
        ...

    def newton(self, weights: Array, slope: Array, held: Array, by: Array) -> tuple[Array, ...]:
        """The step under this slope and further weights on the values, if the `held` move `by`.

        Also the slope in each variable after it, and whether the factorisation kept its digits.
        """
        ...


class Dense(NamedTuple):
    hessian: Array
    gradient: Array
    rows: Array

    def values(self, point: Array) -> Array:
        return jnp.concatenate([point, mm(self.rows, point)])

    def forces(self, dual: Array) -> Array:
        n = len(self.gradient)
        return dual[:n] + mm(dual[n:], self.rows)

    def slope(self, point: Array) -> Array:
        return mm(self.hessian, point) + self.gradient

    def reduced(self, slope: Array) -> Array:
        return slope

    def reach(self, variances: Array) -> Array:
        return jnp.concatenate([variances, mm(self.rows**2, variances)])

    def newton(self, weights: Array, slope: Array, held: Array, by: Array) -> tuple[Array, ...]:
        n, loose = len(slope), 1 - held.astype(slope.dtype)
        stiff = mm(self.rows.T, weights[n:, None] * self.rows)
        stiff = add_diagonal(self.hessian + stiff, weights[:n])
        right = jnp.where(held, by, -slope - mm(by, stiff))
        step, pivots = solve_spd(add_diagonal(stiff * loose[:, None] * loose, 1 - loose), right)
        return step, mm(step, stiff) + slope, jnp.all(pivots > 0)


class Program(NamedTuple):
    """The bounds, the compliance and the scale are those of a `Problem`.

    Attributes:
        curvature: The Hessian's diagonal.
        unit: The cost of the dearest typical change of a variable, with any price.
        start: A point that is about as large as the solution.
    """

    structure: Structure
    lower: Array
    upper: Array
    compliance: Array
    scale: Array
    curvature: Array
    unit: Array
    start: Array

    @staticmethod
    def of(problem: Problem, start: Array, priced: Array | float) -> "Program":
        """`priced` is the price's part of the unit."""
        curvature = diagonal(problem.hessian)
        unit = jnp.max(curvature * problem.scale[: len(start)] ** 2) + priced
        sizes = lax.stop_gradient((curvature, unit, start))
        return Program(Dense(*problem[:3]), *problem[3:], *sizes)

    def bound(self, side: Array) -> Array:
        return jnp.where(side > 0, self.upper, jnp.where(side < 0, self.lower, 0))

    def tolerance(self) -> Array:
        return by_precision(self.scale, 1, 5) * tolerance_of(self.scale)

    def hard(self, unless: Array) -> "Program":
        return self._replace(compliance=jnp.where(unless, self.compliance, 0))
