"""Mehrotra's predictor and corrector. Their number hardly grows with the size of a problem.

Each bound has a slack and a multiplier. Arrays of both hold those of the upper bounds first.
"""

from typing import NamedTuple

import jax.numpy as jnp
from jaxtyping import Array

from lpvdpc_jax.qp.structure import Program

_BOUNDARY = 0.995  # Of the way to it, that a step may go.
_FAR = 1e4  # Typical changes, within which a variable without bounds is sought.


class Centred(NamedTuple):
    point: Array
    slack: Array
    dual: Array
    active: Array  # Whether the slack is heading for zero, and not the multiplier.
    gap: Array  # The mean of their products, and any infeasibility, in the program's `unit`.
    left: Array  # What remains of the first point's infeasibility, in the same.

    @property
    def side(self) -> Array:
        upper, lower = jnp.split(jnp.where(self.active, self.dual, 0), 2)
        return jnp.sign(upper - lower)

    @property
    def signed(self) -> Array:
        return jnp.subtract(*jnp.split(self.dual, 2))


def _both(values: Array) -> Array:
    return jnp.concatenate([values, -values])


def _twice(values: Array) -> Array:
    return jnp.concatenate([values, values])


def _bounds(program: Program) -> tuple[Array, Array]:
    """Whether each exists, and its value. A little room leaves even an equality an interior."""
    room = program.tolerance() / 2
    bounds = jnp.concatenate([program.upper + room, room - program.lower])
    exists = bounds < 1e9 * _twice(program.scale)
    return exists, jnp.where(exists, bounds, 0)


def _mean(values: Array, exists: Array) -> Array:
    return values.sum() / jnp.maximum(exists.sum(dtype=values.dtype), 1)


def first_point(program: Program) -> Centred:
    structure, scale, (exists, bounds) = program.structure, _twice(program.scale), _bounds(program)
    room = jnp.where(exists, bounds - _both(structure.values(program.start)), scale)
    slope = structure.reduced(structure.slope(program.start))
    product = program.unit + jnp.max(jnp.abs(slope) * scale[: len(slope)])
    compliance, beyond = _twice(program.compliance), jnp.maximum(-room, 0)
    pressed = jnp.where(compliance > 0, beyond / jnp.where(compliance > 0, compliance, 1), 0)
    product += 0.1 * jnp.max(pressed * scale)
    slack = jnp.maximum(room, scale * (1 + jnp.max(beyond / scale)))
    gap = product / program.unit
    return Centred(program.start, slack, exists * product / slack, slack < 0, gap, gap)


def advanced(program: Program, at: Centred) -> Centred:
    structure, (exists, bounds) = program.structure, _bounds(program)
    compliance, slack, dual = _twice(program.compliance), at.slack, at.dual
    room = bounds - _both(structure.values(at.point)) + compliance * dual
    give, slope = 1 / (slack + compliance * dual), structure.slope(at.point)
    weights, none = dual * give, jnp.zeros_like(program.curvature)
    stiffness, over = jnp.add(*jnp.split(weights, 2)), 1 / jnp.where(exists, dual * slack, 1)

    def towards(products: Array | float) -> tuple[Array, ...]:
        """The step, that of slacks and multipliers as shares of them, and the longest one."""
        pull = products * give - weights * room
        forces = structure.forces(jnp.subtract(*jnp.split(dual + pull, 2)))
        step = structure.newton(stiffness, slope + forces, none > 0, none)[0]
        of_dual = (pull + weights * _both(structure.values(step))) * slack * over
        of_slack = jnp.where(exists, products * over - 1 - of_dual, 0)
        return step, of_slack, of_dual, -jnp.minimum(of_slack, of_dual).min()

    def after(share: Array, of_slack: Array, of_dual: Array) -> tuple[Array, Array]:
        return slack * (1 + share * of_slack), dual * (1 + share * of_dual)

    _, of_slack, of_dual, worst = towards(0.0)
    products = dual * slack
    now = _mean(products, exists)
    then = _mean(jnp.multiply(*after(1 / jnp.maximum(worst, 1), of_slack, of_dual)), exists)
    wanted = now * (then / jnp.where(now > 0, now, 1)) ** 3
    # After a short predictor the second-order term misleads, and can make the iterates cycle.
    second = products * of_slack * of_dual * jnp.where(worst > 5, 1 / worst, 1)
    step, of_slack, of_dual, worst = towards(exists * wanted - second)
    share = 1 / jnp.maximum(worst / _BOUNDARY, 1)
    (slack, dual), left = after(share, of_slack, of_dual), (1 - share) * at.left
    gap = jnp.maximum(_mean(slack * dual, exists) / program.unit, left)
    return Centred(at.point + share * step, slack, dual, of_slack < of_dual, gap, left)


def proves_infeasible(program: Program, dual: Array) -> Array:
    """Whether no variables within their own bounds meet the hard rows, weighed by `dual`."""
    structure, n = program.structure, len(program.curvature)
    ray = jnp.where((program.compliance > 0) | (jnp.arange(len(dual)) < n), 0, dual)
    slope, far = structure.reduced(structure.forces(ray)), _FAR * program.scale[:n]
    lower = jnp.maximum(program.lower[:n], jnp.minimum(program.start[:n], program.upper[:n]) - far)
    upper = jnp.minimum(program.upper[:n], jnp.maximum(program.start[:n], lower) + far)
    least = jnp.sum(slope * jnp.where(slope > 0, lower, upper))
    return least > jnp.sum(ray * program.bound(ray) + jnp.abs(ray) * program.tolerance())
