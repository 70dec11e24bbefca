"""One step's quadratic program: assemble it from affine maps, and read the plan off it."""

from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import add_diagonal, by_precision, diagonal, mm
from lpvdpc_jax.control.limits import Limits, Pair, clip
from lpvdpc_jax.prediction.base import Extra
from lpvdpc_jax.qp.problem import Problem

_LARGEST_SCALE = 1e4  # Limits of 1e20 mean "none", and must not loosen the tolerances.


class Rows(NamedTuple):
    """Constraints `lower <= maps @ [1, x] <= upper`, with maps of shape (count, channels, 1 + n).

    `weight` is the slack weight of soft rows, and `None` for hard ones.
    """

    maps: Array
    lower: Array | float
    upper: Array | float
    scale: Array
    weight: Array | None = None


def typical(spread: Array | None, box: Pair | None, channels: int) -> Array:
    """The size of a typical change of each channel, from the record and the limits."""
    if box is None:
        return jnp.ones(channels) if spread is None else spread
    width = lax.stop_gradient(box[1] - box[0]).max(0)
    if spread is None:
        return jnp.where((width > 0) & (width < jnp.inf), jnp.minimum(width, _LARGEST_SCALE), 1)
    return jnp.where(width > 0, jnp.minimum(width, spread), spread)


def face_rows(polytope: Pair, maps: Array, scale: Array, weight: Array | None = None) -> Rows:
    normals, offsets = polytope
    faces = (normals[..., None] * maps[:, None]).sum(2)
    size = mm(jnp.abs(normals), scale)
    return Rows(faces, -jnp.inf, offsets, jnp.where(size > 0, size, 1), weight)


def output_rows(limits: Limits, outputs: Array, first: int, scale: Array) -> list[Rows]:
    """The output limits from step `first` on, for maps of shape (sequence, step, ny, 1 + n)."""
    maps = outputs[:, first:].reshape(-1, *outputs.shape[2:])

    def repeated(bound: Array) -> Array:
        return jnp.tile(bound[first:], (len(outputs), 1))

    rows = []
    if limits.y is not None:
        lower, upper = limits.y
        if limits.backoff is not None:
            margin = clip(limits.backoff, jnp.zeros(()), (upper - lower) / 2)
            lower, upper = lower + margin, upper - margin
        rows.append(Rows(maps, repeated(lower), repeated(upper), scale, limits.slack_weight))
    if limits.y_polytope is not None:
        normals, offsets = limits.y_polytope
        rows.append(face_rows((normals, repeated(offsets)), maps, scale, limits.slack_weight))
    return rows


def _flatten(rows: Rows, inverse_curvature: Array) -> tuple[Array, ...]:
    gain, free = rows.maps[..., 1:], rows.maps[..., 0]
    lower, upper, compliance = rows.lower - free, rows.upper - free, jnp.zeros((), free.dtype)
    if rows.weight is not None:
        # How far the variables move each row for one unit of cost. Being in the row's own units,
        # this gives the slack weight one meaning for all plants.
        reach = (gain**2 * inverse_curvature).sum(-1)
        channel = reach.mean(0)
        compliance = channel / jnp.minimum(rows.weight, by_precision(gain, np.inf, 1e3))
        # A row that no input can affect is reported, but must not soften the others.
        movable = reach > by_precision(gain, 1e-18, 1e-10) * channel
        lower, upper = jnp.where(movable, lower, -jnp.inf), jnp.where(movable, upper, jnp.inf)
    flat = (
        jnp.broadcast_to(part, free.shape).ravel()
        for part in (lower, upper, compliance, rows.scale)
    )
    return gain.reshape(-1, gain.shape[-1]), *flat


def assemble(
    form: Array,
    definite: Array,
    last_u: Array,
    box: Pair | None,
    u_scale: Array,
    constraints: list[Rows],
    extra: Extra | None,
) -> Problem:
    """The QP for the cost `[1, x] @ form @ [1, x]`, where x is the moved inputs, then `extra`."""
    hessian, gradient = form[1:, 1:], form[0, 1:]
    steps = (len(gradient) - (0 if extra is None else len(extra.lower))) // len(last_u)
    scale, centre = jnp.tile(u_scale, steps), jnp.tile(last_u, steps)
    lower, upper = (
        (jnp.full_like(scale, -jnp.inf), jnp.full_like(scale, jnp.inf))
        if box is None
        else (box[0].ravel(), box[1].ravel())
    )
    curvature = lax.stop_gradient(diagonal(hessian))
    tiny = by_precision(form, 1e-10, 1e-5)
    dearest = jnp.max(curvature[: len(scale)] * scale**2)
    if extra is not None:
        # In the 1-norm form only g carries the cost.
        dearest = jnp.maximum(
            dearest, jnp.where(extra.lower[0] == 0, curvature[len(scale) :].max(), 0)
        )
    dearest = jnp.where(dearest > 0, dearest, 1)
    # Semidefinite weights leave ties, as R = 0 does for the last input. Prefer the last applied.
    ridge = jnp.where(definite, 0, tiny * dearest / scale**2)
    if extra is not None:
        own = curvature[len(scale) :]
        own = jnp.where(extra.lower == 0, dearest, own)
        ridge = jnp.concatenate([ridge, jnp.where(extra.lower == 0, tiny * dearest, 0)])
        scale = jnp.concatenate([scale, jnp.sqrt(dearest / own)])
        centre = jnp.pad(centre, (0, len(own)))
        lower = jnp.concatenate([lower, extra.lower])
        upper = jnp.concatenate([upper, jnp.full_like(own, jnp.inf)])
        if len(extra.equalities):
            constraints = [*constraints, Rows(extra.equalities[:, None], 0.0, 0.0, jnp.ones(1))]
    hessian, gradient = add_diagonal(hessian, ridge), gradient - ridge * centre

    inverse_curvature = 1 / diagonal(hessian)
    variables = (
        jnp.zeros((0, len(scale)), scale.dtype),
        lower,
        upper,
        jnp.zeros_like(scale),
        scale,
    )
    blocks = [
        variables,
        *(_flatten(rows, inverse_curvature) for rows in constraints if rows.maps.size),
    ]
    rows, lower, upper, compliance, scale = map(jnp.concatenate, zip(*blocks, strict=True))
    return Problem(hessian, gradient, rows, lower, upper, compliance, lax.stop_gradient(scale))


def within_limits(u: Array, last_u: Array, box: Pair | None, rate: Pair | None) -> Array:
    """The inputs clipped to their rate and then to their box, which therefore always holds."""
    if rate is None:
        return u if box is None else clip(u, *box)

    def advance(last: Array, now: tuple[Array, Pair | None, Pair]) -> tuple[Array, Array]:
        u, box, rate = now
        u = clip(u, last + rate[0], last + rate[1])
        u = u if box is None else clip(u, *box)
        return u, u

    return lax.scan(advance, last_u, (u, box, rate))[1]
