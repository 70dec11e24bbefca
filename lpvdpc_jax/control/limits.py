"""Limits on the inputs, their rate and the outputs."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_array, as_nonnegative, as_real, is_concrete, stored
from lpvdpc_jax.base.kinds import Bounds
from lpvdpc_jax.base.linalg import by_precision, mm
from lpvdpc_jax.base.modules import replaced

Pair = tuple[Array, Array]
BOXES = ("u", "y", "rate")
POLYTOPES = ("u_polytope", "y_polytope")

_SLACK = 1e6
DEFAULT_SLACK: Any = np.array(_SLACK)  # Its identity tells it from a user's own of that value.
DEFAULT_SLACK.flags.writeable = False


def _bound(value: Any, name: str, default: float) -> Any:
    bound = as_real(default if value is None else value, name)
    if bound.ndim > 2:
        raise ValueError(f"A limit on {name} must be a scalar, (channels,) or (time, channels).")
    if is_concrete(bound) and (np.isnan(bound) | (bound == -default)).any():
        raise ValueError(f"A limit on {name} is NaN, or infinite the wrong way. Use None for none.")
    return bound


def _box(value: Any, name: str) -> Pair | None:
    if value is None:
        return None
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"The limits on {name} must be a pair (lower, upper), not {value!r}.")
    lower, upper = _bound(value[0], name, -np.inf), _bound(value[1], name, np.inf)
    try:
        np.broadcast_shapes(lower.shape, upper.shape)
    except ValueError:
        raise ValueError(
            f"The limits on {name} have the shapes {lower.shape} and {upper.shape}. Match them."
        ) from None
    if is_concrete((lower, upper)):
        if np.any(lower > upper):
            raise ValueError(f"The lower limit on {name} is above the upper. Give (lower, upper).")
        if name == "rate" and (np.any(lower > 0) or np.any(upper < 0)):
            raise ValueError("The limits on rate must allow the input to stay. Include zero.")
    return stored(lower), stored(upper)


def _polytope(value: Any, name: str) -> Pair | None:
    if value is None:
        return None
    if not isinstance(value, tuple | list) or len(value) != 2:
        raise ValueError(f"{name} must be a pair (A, b), which means A @ x <= b.")
    normals, offsets = as_array(value[0], name), _bound(value[1], name, np.inf)
    if normals.ndim != 2 or offsets.shape[-1:] not in ((), normals.shape[:1]):
        raise ValueError(
            f"{name} needs A of shape (faces, channels) and b of shape (faces,) or (time, faces), "
            f"not {normals.shape} and {offsets.shape}."
        )
    return normals, stored(offsets)


def _margin(value: Any, name: str) -> Array | None:
    margin = None if value is None else as_array(value, name)
    if value is not None and is_concrete(value) and np.asarray(value).min() < 0:
        raise ValueError(f"{name} must be zero or positive: it tightens the output limits.")
    return margin


class Limits(eqx.Module):
    """Limits on the inputs, which always hold, and on the outputs, which hold when they can.

    Each bound is a scalar, one value for each channel, or (time, channels) for one that changes
    over the horizon, or over the run in a `Scenario`. `None` or infinity leaves a side open.
    Bounds and margins are in their signals' units.

    Args:
        u: `(lower, upper)` for the inputs.
        y: `(lower, upper)` for the outputs.
        rate: `(lower, upper)` for the change of the inputs from one sample to the next.
        u_polytope: `(A, b)`, for `A @ u <= b`.
        y_polytope: `(A, b)`, for `A @ y <= b`.
        backoff: How far inside `y` the controller plans, to leave room for noise. With shape
            (2, channels), the rows are for the lower and the upper limits.
        slack_weight: When the output limits cannot hold, how many times more their squared
            excess counts than the cost of the inputs that would remove it.
        face_backoff: As `backoff`, for each face of `y_polytope`.
        onset: The step of the horizon from which the plan must keep the output limits, for all
            outputs or for each. Before it the inputs can do little, and only by violent moves.
            A face counts from the earliest onset of its outputs.

    Examples:
        >>> heater = dpc.Limits(u=(0, 100), y=(None, 250), rate=(-5, 5))
        >>> two_pumps = dpc.Limits(u=([0, 0], [10, 4]))
    """

    u: Pair | None
    y: Pair | None
    rate: Pair | None
    u_polytope: Pair | None
    y_polytope: Pair | None
    backoff: Array | None
    slack_weight: Array
    face_backoff: Array | None
    onset: Array | None

    def __init__(
        self,
        u: "Bounds | None" = None,
        y: "Bounds | None" = None,
        rate: "Bounds | None" = None,
        *,
        u_polytope: "Bounds | None" = None,
        y_polytope: "Bounds | None" = None,
        backoff: "ArrayLike | None" = None,
        slack_weight: "ArrayLike" = _SLACK,
        face_backoff: "ArrayLike | None" = None,
        onset: "ArrayLike | None" = None,
    ) -> None:
        self.u, self.y, self.rate = _box(u, "u"), _box(y, "y"), _box(rate, "rate")
        self.u_polytope = _polytope(u_polytope, "u_polytope")
        self.y_polytope = _polytope(y_polytope, "y_polytope")
        self.backoff = _margin(backoff, "backoff")
        self.face_backoff = _margin(face_backoff, "face_backoff")
        self.onset = None if onset is None else as_array(onset, "onset")
        self.slack_weight = DEFAULT_SLACK
        if slack_weight is not _SLACK:
            self.slack_weight = as_nonnegative(slack_weight, "slack_weight", zero=False)

    def _map_bounds(self, change: Callable[[Array, str], Array]) -> "Limits":
        """A copy with `change(bound, field name)` for every bound."""
        fields = {}
        for name in BOXES + POLYTOPES:
            if (pair := getattr(self, name)) is not None:
                first = change(pair[0], name) if name in BOXES else pair[0]
                fields[name] = (first, change(pair[1], name))
        return replaced(self, **fields)

    def _require_like(self, other: "Limits") -> None:
        for name in BOXES + POLYTOPES:
            pair, own = getattr(other, name), getattr(self, name)
            if pair and (not own or (name in POLYTOPES and len(own[0]) != len(pair[0]))):
                raise ValueError(
                    f"limits changes {name}, which the controller was built without, or with "
                    f"other faces. Give its Limits such a {name} too, even an infinite one."
                )

    def _overridden(self, other: "Limits | None") -> "Limits":
        """These limits, with the bounds that `other` sets in place of their own."""
        if other is None:
            return self
        self._require_like(other)
        given = {name: getattr(other, name) for name in BOXES + POLYTOPES}
        return replaced(self, **{name: pair for name, pair in given.items() if pair})

    def _over(self, steps: int, nu: int, ny: int) -> "Limits":
        """The limits with every bound of shape (steps, channels)."""

        def spread(bound: Array, name: str) -> Array:
            channels = ny if name.startswith("y") else nu
            if name in POLYTOPES:
                faces, found = getattr(self, name)[0].shape
                if found != channels:
                    raise ValueError(f"A of {name} has {found} columns, and needs {channels}.")
                channels = faces
            if channels == 1 and bound.shape == (steps,):
                return bound[:, None]
            if bound.shape not in ((), (1,), (channels,), (steps, 1), (steps, channels)):
                raise ValueError(
                    f"A limit on {name} has shape {bound.shape}. "
                    f"Give a scalar, ({channels},) or ({steps}, {channels})."
                )
            return jnp.broadcast_to(bound, (steps, channels))

        shapes = ((), (ny,), (2, ny)) if self.y else ()
        if self.backoff is not None and self.backoff.shape not in shapes:
            raise ValueError(
                f"backoff needs limits on y, and must be a scalar, ({ny},) or (2, {ny})."
            )
        shapes = ((), self.y_polytope[0].shape[:1]) if self.y_polytope else ()
        if self.face_backoff is not None and self.face_backoff.shape not in shapes:
            raise ValueError("face_backoff needs y_polytope, and one value or one for each face.")
        if self.onset is not None and self.onset.shape not in ((), (ny,)):
            raise ValueError(f"onset must be a scalar or ({ny},), not {self.onset.shape}.")
        return self._map_bounds(spread)


def is_sound(name: str, first: Array, second: Array) -> Array:
    """Whether each bound of that field is a number, and lies the right way."""
    valid = second > -jnp.inf
    return valid & (first <= second) & (first < jnp.inf) if name in BOXES else valid


def screened(given: Limits, own: Limits) -> tuple[Limits, Array]:
    """With the own bound wherever the given one is not sound, and whether all were."""
    fields, sound = {}, jnp.ones((), bool)
    for name in BOXES + POLYTOPES:
        if (pair := getattr(given, name)) is not None:
            valid, (own_first, own_second) = is_sound(name, *pair), getattr(own, name)
            first = jnp.where(valid, pair[0], own_first) if name in BOXES else pair[0]
            fields[name], sound = (
                (first, jnp.where(valid, pair[1], own_second)),
                sound & valid.all(),
            )
    return replaced(given, **fields), sound


def noticeable(scale: Array) -> Array:
    """The least excess that counts. Anything smaller is the solver's tolerance."""
    return by_precision(scale, 1e-8, 1e-4) * scale


def beyond(limits: Limits, y: Array, scale: Array) -> tuple[Array, Array]:
    """How far each output, and then each face of their polytope, lies beyond its limit.

    That is negative within it. The second result is the scale of each.
    """
    excess = jnp.full_like(y, -jnp.inf)
    if limits.y is not None:
        excess = jnp.maximum(y - limits.y[1], limits.y[0] - y)
    if limits.y_polytope is not None:
        normals, offsets = limits.y_polytope
        excess = jnp.concatenate([excess, (y[..., None, :] * normals).sum(-1) - offsets], axis=-1)
        scale = jnp.concatenate([scale, mm(jnp.abs(normals), scale)])
    return excess, scale


def broken_by(limits: Limits, y: Array, scale: Array, least: float = 0.0) -> Array:
    """The same, and zero within. Up to `least` times the scale counts as within."""
    excess, scale = beyond(limits, y, scale)
    return jnp.where(excess <= noticeable(scale) + least * scale, 0, excess)


def clip(values: Array, lower: Array, upper: Array) -> Array:
    """Unlike `jnp.clip`, a value on its bound keeps its whole derivative."""
    return jnp.where(values > upper, upper, jnp.where(values < lower, lower, values))
