"""The horizon as a free setting. It is a whole number, so each is tuned on its own."""

from collections.abc import Callable
from typing import Any, TypeVar

import numpy as np

from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.cost import Cost, is_steady, per_step
from lpvdpc_jax.running.controller import Controller

Tried = TypeVar("Tried")

_FACTOR = 1.5
_MOST_TRIED = 6
_LONGEST = 200  # Plans in a horizon.


def with_horizon(controller: Controller, horizon: int) -> Controller:
    """Weights for each step are stretched over it, and limits keep their samples."""
    shape = controller.predictor._shape
    if horizon == shape.calls:
        return controller
    stretched = np.round(np.linspace(0, shape.calls - 1, horizon)).astype(int)

    def weight(name: str, channels: int) -> Any:
        if (value := getattr(controller.cost, name)) is None or is_steady(value, channels):
            return value
        spread = np.asarray(per_step(value, name, shape.calls, channels))[stretched]
        # A square one would be read as a matrix.
        return spread[..., None] * np.eye(channels) if spread.shape == (channels,) * 2 else spread

    def bound(value: Any, _: str) -> Any:
        varies = value.shape[:1] == (shape.calls,) and (
            value.ndim == 2 or shape.nu == shape.ny == 1
        )
        return value[np.minimum(np.arange(horizon), shape.calls - 1)] if varies else value

    weights = weight("Q", shape.ny), weight("R", shape.nu), weight("rate", shape.nu)
    limits = controller.limits._map_bounds(bound)
    if limits.onset is not None:
        limits = replaced(limits, onset=np.minimum(limits.onset, horizon - 1))
    kept = {name: getattr(controller, name) for name in ("observer", "offset_free", "guard")}
    cost = Cost(*weights, controller.cost.terminal, controller.cost.price)
    return controller.replace(
        predictor=controller.predictor._over(horizon), cost=cost, limits=limits, **kept
    )


def best_horizon(
    start: Controller,
    tuned: Callable[[Controller], Tried],
    controller_of: Callable[[Tried], Controller],
    is_better: Callable[[Tried, Tried], bool],
) -> list[Tried]:
    """Longer ones while that pays, or else shorter ones, each from the best so far.

    Gives all that were tried, with the start first and the best last.
    """
    shape, best = start.predictor._shape, (first := tuned(start))
    shortest, others = (shape.dead + 1) * shape.every + 1, []
    for factor in (_FACTOR, 1 / _FACTOR):
        while len(others) + 1 < _MOST_TRIED:
            horizon = round(factor * (now := controller_of(best)).predictor.horizon)
            if not shortest <= horizon <= _LONGEST * shape.every:
                break
            try:
                changed = with_horizon(now, horizon)
            except ValueError:  # The record is too short for it, or an option does not fit it.
                break
            others.append(found := tuned(changed))
            if not is_better(found, best):
                break
            best = found
        if best is not first:
            break
    return [first, *others, best]
