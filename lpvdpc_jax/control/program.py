"""One step's quadratic program: assemble it from affine maps, and read the plan off it."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import add_diagonal, by_precision, diagonal, mm
from lpvdpc_jax.control.limits import Limits, Pair, clip
from lpvdpc_jax.control.objective import Form
from lpvdpc_jax.prediction.affine import Affine
from lpvdpc_jax.prediction.base import Extra
from lpvdpc_jax.qp.problem import Problem

_LARGEST_SCALE = 1e4  # Limits of 1e20 mean "none", and must not loosen the tolerances.
# The ridge on variables with a linear price, as a share of it. The dual method starts at the
# unconstrained optimum, and a weaker ridge puts that too far away for its rank-one updates.
_DAMPING = 1e-5


class Rows(NamedTuple):
    """Constraints `lower <= maps.at(x) <= upper`, on values of shape (count, channels).

    `weight` is the slack weight of soft rows, and `None` for hard ones.
    """

    maps: Affine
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


def face_rows(polytope: Pair, maps: Affine, scale: Array, weight: Array | None = None) -> Rows:
    normals, offsets = polytope
    free, gain = maps.free[:, None], maps.gain[:, None]
    faces = Affine((normals * free).sum(2), (normals[..., None] * gain).sum(2))
    size = mm(jnp.abs(normals), scale)
    return Rows(faces, -jnp.inf, offsets, jnp.where(size > 0, size, 1), weight)


def output_rows(limits: Limits, outputs: Affine, first: int, scale: Array) -> list[Rows]:
    """The output limits from step `first` on, for outputs of shape (sequence, step, ny)."""
    maps = outputs.map(lambda part: lax.collapse(part[:, first:], 0, 2))

    def repeated(bound: Array) -> Array:
        return jnp.tile(bound[first:], (len(outputs.free), 1))

    rows, early = [], None
    if limits.onset is not None:
        steps, ny = outputs.free.shape[1:]
        early = np.arange(steps)[:, None] < jnp.broadcast_to(limits.onset, (ny,))
    if limits.y is not None:
        lower, upper = limits.y
        if limits.backoff is not None:
            sides = jnp.broadcast_to(limits.backoff, (2, lower.shape[-1]))
            below, above = (clip(side, jnp.zeros(()), (upper - lower) / 2) for side in sides)
            lower, upper = lower + below, upper - above
        if early is not None:
            lower, upper = jnp.where(early, -jnp.inf, lower), jnp.where(early, jnp.inf, upper)
        rows.append(Rows(maps, repeated(lower), repeated(upper), scale, limits.slack_weight))
    if limits.y_polytope is not None:
        normals, offsets = limits.y_polytope
        offsets = offsets if limits.face_backoff is None else offsets - limits.face_backoff
        if early is not None:
            offsets = jnp.where((early[:, None] | (normals == 0)).all(2), jnp.inf, offsets)
        rows.append(face_rows((normals, repeated(offsets)), maps, scale, limits.slack_weight))
    return rows


def softened(rows: Rows, reach: Any = None, channel: Any = None) -> list[Array]:
    """The bounds on the changes of their values, the compliance and the scale.

    A soft row's `reach` is how far the variables move it for one unit of cost, and `channel` is the
    mean of that. Being in the row's units, it gives the slack weight one meaning for all plants.
    """
    free = rows.maps.free
    lower, upper, compliance = rows.lower - free, rows.upper - free, jnp.zeros((), free.dtype)
    if rows.weight is not None:
        compliance = channel / jnp.minimum(rows.weight, by_precision(free, np.inf, 1e3))
        # A row that no input can affect is reported, but must not soften the others.
        movable = reach > by_precision(free, 1e-18, 1e-10) * channel
        lower, upper = jnp.where(movable, lower, -jnp.inf), jnp.where(movable, upper, jnp.inf)
    return [jnp.broadcast_to(part, free.shape) for part in (lower, upper, compliance, rows.scale)]


def _flatten(rows: Rows, inverse_curvature: Array) -> tuple[Array, ...]:
    gain = rows.maps.gain
    reach = (gain**2 * inverse_curvature).sum(-1)
    flat = (part.ravel() for part in softened(rows, reach, reach.mean(0)))
    return gain.reshape(-1, gain.shape[-1]), *flat


class _Variables(NamedTuple):
    """One entry for each: its bounds, its typical change, and a ridge that draws it to `centre`."""

    lower: Array
    upper: Array
    scale: Array
    ridge: Array
    centre: Array


def _extra_variables(extra: Extra, curvature: Array, dearest: Array) -> _Variables:
    zeros, far = jnp.zeros_like(curvature), jnp.full_like(curvature, jnp.inf)
    if extra.price is None:
        return _Variables(-far, far, jnp.sqrt(dearest / curvature), zeros, zeros)
    ridge = jnp.maximum(_DAMPING * lax.stop_gradient(extra.price), _faint(zeros) * dearest)
    return _Variables(zeros, far, zeros + 1, zeros + ridge, zeros)


def _faint(like: Array) -> float:
    return by_precision(like, 1e-10, 1e-5)


def tie_break(dearest: Array, scale: Array) -> Array:
    """The ridge that draws inputs to the last one applied, from the dearest typical change's cost.

    Semidefinite weights leave ties, as R = 0 does for the last input.
    """
    return _faint(scale) * jnp.where(dearest > 0, dearest, 1) / scale**2


class Pricing(NamedTuple):
    """What a price means for a solver."""

    unit: Array  # What a typical change of the dearest input costs.
    ridge: Array  # For each input: what it lacks of the least curvature.

    @staticmethod
    def of(price: Array, scale: Array, curvature: Array) -> "Pricing":
        """Among plans that cost the same, the ridge picks the one nearest to the last input.

        A small enough one leaves a linear program's optimum as it is (Mangasarian and Meyer, 1979).
        """
        square = ((price * scale) ** 2).sum(1).mean()
        unit = jnp.where(square > 0, jnp.sqrt(jnp.where(square > 0, square, 1)), 0) / 2
        least = by_precision(scale, 1e-7, 1e-3) * unit / scale**2
        return Pricing(unit, lax.stop_gradient(jnp.maximum(least - curvature, 0)))


def assemble(
    form: Form,
    definite: Array,
    last_u: Array,
    box: Pair | None,
    u_scale: Array,
    constraints: list[Rows],
    extra: Extra | None,
    pricing: Pricing | None = None,
) -> tuple[Problem, Array | None, Callable[[Array], Array]]:
    """The QP for this cost, whose variables are the moved inputs, then `extra`.

    Variables with a linear price need a ridge that is strong enough to bias them. That ridge is
    the second result, for `qp.proximal` to take out again. The third gives the cost of a point.
    """
    constant, gradient, hessian = form
    n = len(gradient) - (0 if extra is None else extra.size)
    scale, centre = (jnp.tile(part, n // len(last_u)) for part in (u_scale, last_u))
    far = jnp.full_like(scale, jnp.inf)
    lower, upper = (-far, far) if box is None else (box[0].ravel(), box[1].ravel())
    curvature = lax.stop_gradient(diagonal(hessian))
    priced = extra is not None and extra.price is not None
    dearest = jnp.max(curvature[:n] * scale**2)
    if priced:  # The outputs then follow from those variables alone, and so does their cost.
        dearest = jnp.maximum(dearest, curvature[n:].max())
    dearest = dearest if pricing is None else dearest + lax.stop_gradient(pricing.unit)
    dearest = jnp.where(dearest > 0, dearest, 1)
    ridge = jnp.where(definite, 0, tie_break(dearest, scale))
    if pricing is not None:
        ridge = jnp.maximum(ridge, jnp.tile(pricing.ridge, n // len(last_u)))
    variables = _Variables(lower, upper, scale, ridge, centre)
    if extra is not None:
        pairs = zip(variables, _extra_variables(extra, curvature[n:], dearest), strict=True)
        variables = _Variables(*map(jnp.concatenate, pairs))
        equalities = Rows(Affine.of(extra.equalities[:, None]), 0.0, 0.0, jnp.ones(1))
        constraints = [*constraints, equalities]
    lower, upper, scale, ridge, centre = variables
    hessian, gradient = add_diagonal(hessian, ridge), gradient - ridge * centre

    felt = diagonal(hessian)
    inverse_curvature = 1 / (felt if pricing is None else felt + pricing.unit / scale**2)
    own = (jnp.zeros((0, len(scale)), scale.dtype), lower, upper, jnp.zeros_like(scale), scale)
    blocks = [
        own,
        *(_flatten(rows, inverse_curvature) for rows in constraints if rows.maps.free.size),
    ]
    rows, lower, upper, compliance, scale = map(jnp.concatenate, zip(*blocks, strict=True))
    problem = Problem(hessian, gradient, rows, lower, upper, compliance, lax.stop_gradient(scale))

    def cost(x: Array) -> Array:  # From the QP's Hessian, so that exported C keeps only one.
        return constant + mm(x, 2 * form.gradient + mm(hessian, x) - ridge * x)

    return problem, ridge.at[:n].set(0) if priced else None, cost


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
