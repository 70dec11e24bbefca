"""The self-test's steps: `RealTime` in a loop around the controller's own prediction."""

from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.export.kernel import input_box
from lpvdpc_jax.running.calls import blank_arguments
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.realtime import RealTime

_LEVELS = (0.55, 0.8, 0.2, 0.5)  # Set points, as shares of the outputs' range.
_HOLD, _LOST = 12, 30  # Steps for each, and the step whose measurement is NaN.


class Recording(NamedTuple):
    """With a row for each step. The first `applied`, `y` and `p` are those of the rest before."""

    signals: dict[str, np.ndarray]
    u: np.ndarray
    status: np.ndarray
    span: np.ndarray  # Of each input, to judge a difference by.


def recorded_ranges(controller: Controller) -> list[np.ndarray]:
    """Of u, y and p: the record's, or for a model a range about zero."""
    shape, coverage = controller.predictor._shape, controller.predictor._coverage
    if coverage is None:
        return [np.outer([-1.0, 1.0], np.ones(n)) for n in (shape.nu, shape.ny, shape.np)]
    ends = (coverage.u_range, coverage.y_range, (coverage.p_lower, coverage.p_upper))
    return list(map(np.array, ends))


def record(controller: Controller, dtype: Any) -> Recording:
    shape, measured = controller.predictor._shape, list(controller.measured)
    (of_u, of_y, of_p), box = recorded_ranges(controller), input_box(controller)
    of_p = of_p[:, shape.np - blank_arguments(controller)["p"].shape[1] :]

    def rounded(values: Any) -> np.ndarray:
        return np.asarray(values, dtype).astype(float)

    def at(ends: np.ndarray, share: float) -> np.ndarray:
        return rounded(ends[0] + share * (ends[1] - ends[0]))

    u, y, p = rounded(np.clip(at(of_u, 0.5), *box)), at(of_y, 0.5), at(of_p, 0.5)
    rest: list[Any] = [np.tile(x, (shape.kept, 1)) for x in (u, y, p)]
    loop = RealTime(controller, Trajectory(*rest))
    steps, answers = [], []
    # Enough steps for several plans, and few enough for a small machine's memory.
    hold = max(_HOLD, min(3 * shape.every, 60))
    own, times = blank_arguments(controller)["price"], np.arange(hold * len(_LEVELS) + shape.calls)
    # One forecast for all steps, with no two samples alike.
    swing = np.sin(2 * np.pi * times / shape.calls + 1)[:, None] + 0.2 * np.sin(times)[:, None]
    price = rounded(own[0] + 0.5 * np.where(own[0] != 0, np.abs(own[0]), 1) * swing)
    for k in range(hold * len(_LEVELS)):
        drift = 0.5 + 0.1 * np.sin(k / 5)
        given = {"y": y * (np.nan if k == _LOST else 1), "reference": at(of_y, _LEVELS[k // hold])}
        given |= {"applied": u, "p": at(of_p, drift), "disturbance": at(of_u, drift)[measured]}
        steps.append(given := {name: x for name, x in given.items() if x.size})
        answers.append(loop.step(**given, price=price[k:] if price.size else None))
        following = np.nan_to_num(loop.plan.y[0 if shape.feedthrough else 1])
        u, y = rounded(answers[-1][0]), rounded(np.clip(following, at(of_y, -0.1), at(of_y, 1.1)))
    signals = {name: np.array([given[name] for given in steps]) for name in steps[0]}
    signals |= {"price": price} if price.size else {}
    inputs, statuses = map(np.array, zip(*answers, strict=True))
    width = np.where(np.isfinite(box).all(0), box[1] - box[0], 0)
    span = np.maximum(np.ptp(inputs, axis=0), np.minimum(width, of_u[1] - of_u[0]))
    return Recording(signals, inputs, statuses, np.where(span > 0, span, 1))
