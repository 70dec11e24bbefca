"""From nearly the right active set to the exact optimum.

Variables are held on their bounds, and rows by the method of multipliers, which does not mind if
they depend on each other. Each round is thus also a step of iterative refinement.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import by_precision
from lpvdpc_jax.qp.structure import Program


class Vertex(NamedTuple):
    point: Array
    dual: Array
    side: Array
    optimal: Array


def stiffness_of(program: Program) -> Array:
    """The penalty on each row: as far above the cost's curvature as leaves that some digits."""
    reach = lax.stop_gradient(program.structure.reach(1 / program.curvature))
    return by_precision(reach, 1e10, 1e3) / jnp.where(reach > 0, reach, 1)


def refined(program: Program, stiffness: Array, at: Vertex) -> Vertex:
    """Nearer to the optimum on its active set, and `optimal` if it is there."""
    structure, n, active = program.structure, len(program.curvature), at.side != 0
    of_row = active & (jnp.arange(len(active)) >= n)
    weights = jnp.where(of_row, 1 / (program.compliance + 1 / stiffness), 0)
    dual = jnp.where(of_row, at.dual, 0)
    gap = structure.values(at.point) - program.bound(at.side) - program.compliance * dual
    slope = structure.slope(at.point) + structure.forces(dual + weights * gap)
    step, force, sound = structure.newton(weights, slope, active[:n], -gap[:n] * active[:n])
    change = weights * (gap + structure.values(step))
    still = program.curvature * step[:n] ** 2 <= by_precision(step, 1e-14, 1e-7) * program.unit
    rests = jnp.abs(change) <= stiffness * program.tolerance()
    dual = jnp.concatenate([-force * active[:n], (dual + change)[n:]])
    return Vertex(at.point + step, dual, at.side, sound & still.all() & rests.all())


def exchanged(program: Program, stiffness: Array, at: Vertex) -> Vertex:
    """With every broken bound active, and none that pulls the wrong way."""
    values, tolerance = program.structure.values(at.point), program.tolerance()
    beyond = (values > program.upper + tolerance) * 1.0 - (values < program.lower - tolerance)
    wrong = at.side * at.dual < -by_precision(values, 1e-10, 1e-3) * stiffness * tolerance
    equal = program.upper - program.lower <= tolerance
    side = jnp.where(at.side == 0, beyond, jnp.where(wrong & ~equal, 0, at.side))
    side = side.astype(values.dtype)
    return at._replace(side=side, optimal=at.optimal & jnp.all(side == at.side))
