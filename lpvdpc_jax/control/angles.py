"""Wrapped outputs in a running controller. It keeps them continuous, and near the record."""

import jax.numpy as jnp
from jaxtyping import Array

from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.state import Recent, State
from lpvdpc_jax.data.angles import nearest, unwrapped, whole_turns
from lpvdpc_jax.data.functions import Function, along
from lpvdpc_jax.prediction.base import AbstractPredictor

_LEEWAY = 0.75  # Turns from the record's middle. Over a half, so that no set point is on the edge.


def _moved(recent: Recent, y: Array, schedule: Function) -> Recent:
    """The same samples with outputs that differ by whole turns."""
    own = along(schedule, recent.u, y, len(y))
    own = jnp.where(jnp.any(y != recent.y), own, recent.p[:, : own.shape[1]])
    return Recent(recent.u, y, jnp.hstack([own, recent.p[:, own.shape[1] :]]))


def first_turn(predictor: AbstractPredictor, schedule: Function, recent: Recent) -> Recent:
    """A history without jumps, in the turn that is nearest to the record's middle."""
    periods, (lower, upper) = predictor._shape.periods, predictor._coverage.y_range
    y = unwrapped(recent.y, periods)
    return _moved(recent, y - whole_turns(y[-1] - (lower + upper) / 2, periods), schedule)


def continued(
    predictor: AbstractPredictor, schedule: Function, state: State, y: Array
) -> tuple[State, Array]:
    """The measurement next to the last one. Both go back whole turns on leaving the record."""
    periods, (lower, upper) = predictor._shape.periods, predictor._coverage.y_range
    y = nearest(y, state._recent.y[-1], periods)
    away, room = (
        y - (lower + upper) / 2,
        jnp.maximum((upper - lower) / 2, _LEEWAY * jnp.array(periods)),
    )
    turns = jnp.where(jnp.isfinite(away) & (jnp.abs(away) > room), whole_turns(away, periods), 0)
    state = replaced(
        state,
        _recent=_moved(state._recent, state._recent.y - turns, schedule),
        _expected=state._expected - turns,
        _filtered=None if state._filtered is None else state._filtered - turns,
    )
    return state, y - turns


def short_way(reference: Array, y: Array, periods: tuple[float, ...]) -> Array:
    return unwrapped(jnp.vstack([y, reference]), periods)[1:]
