"""The same controller in signals that lie near zero, where float32 has digits to spare."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.data.functions import AbstractWindowed, Network, Reach, on_windows, reach_of
from lpvdpc_jax.prediction.predictor import Predictor
from lpvdpc_jax.running.controller import Controller


class Origin(NamedTuple):
    """What to subtract from each signal."""

    u: np.ndarray
    y: np.ndarray
    reference: np.ndarray

    @staticmethod
    def zero(controller: Controller) -> "Origin":
        shape = controller.predictor._shape
        return Origin(np.zeros(shape.nu), np.zeros(shape.ny), np.zeros(shape.ny))


class _Moved(AbstractWindowed):
    function: Any
    u: Any
    y: Any

    @property
    def _reach(self) -> Reach:
        return reach_of(self.function)

    def _values(self, u: Any, y: Any) -> Any:
        return on_windows(self.function, u + self.u, y + self.y)


def _middle(lower: Any, upper: Any) -> np.ndarray:
    """Of a range that is far from zero, and else zero."""
    middle = (np.asarray(lower) + np.asarray(upper)) / 2
    return np.float32(np.where(np.abs(middle) > np.subtract(upper, lower), middle, 0)).astype(float)


def _predictor(predictor: Predictor, origin: Origin) -> Predictor:
    coverage, lift, theta = predictor._coverage, predictor._lift, np.array(predictor._coefficients)
    p_offset = np.float32((coverage.p_lower + coverage.p_upper) / 2).astype(float)
    theta[..., 0] += theta[..., 1 : 1 + len(p_offset)] @ (p_offset - np.asarray(lift.p_offset))
    theta[..., 0, :] += np.einsum("...sb,s->...b", theta[..., 1:, :], np.hstack(origin[:2]))
    level = theta[..., 0, 0].sum(-1) - origin.y  # Its parts are large, and cancel.
    theta[..., 0, 0], theta[..., -1, 0, 0] = 0, level
    coverage = coverage._replace(
        u_range=tuple(end - origin.u for end in coverage.u_range),
        y_range=tuple(end - origin.y for end in coverage.y_range),
    )
    lift = lift._replace(p_offset=jnp.asarray(p_offset))
    return replaced(predictor, _coefficients=jnp.asarray(theta), _lift=lift, _coverage=coverage)


def bound_shift(limits: Limits, name: str, origin: Origin) -> np.ndarray:
    shift = origin.y if name[0] == "y" else origin.u * (name != "rate")
    return np.asarray(getattr(limits, name)[0]) @ shift if "polytope" in name else shift


def centred(controller: Controller) -> tuple[Controller, Origin]:
    """A model has no record to tell where its signals lie, so its controller stays as it is."""
    predictor, shape = controller.predictor, controller.predictor._shape
    if not isinstance(predictor, Predictor):
        return controller, Origin.zero(controller)
    shaping = controller.reference_filter
    gain = np.broadcast_to(1.0 if shaping is None else shaping.gain, shape.ny)
    movable = (gain != 0) & (np.array(shape.periods or 0) == 0)
    y = _middle(*predictor._coverage.y_range) * movable
    origin = Origin(_middle(*predictor._coverage.u_range), y, y / np.where(movable, gain, 1))
    schedule = controller.scheduling.schedule
    if isinstance(schedule, Network):
        schedule = replaced(schedule, centre=schedule.centre - np.hstack(origin[:2]))
    elif schedule is not None:
        schedule = _Moved(schedule, jnp.asarray(origin.u), jnp.asarray(origin.y))
    limits, thresholds = (
        controller.limits._over(shape.calls, shape.nu, shape.ny),
        controller._thresholds,
    )
    home = controller.home
    if thresholds is not None and thresholds.safe is not None:
        thresholds = thresholds._replace(safe=thresholds.safe - origin.u)
    controller = replaced(
        controller,
        predictor=_predictor(predictor, origin),
        limits=limits._map_bounds(lambda bound, name: bound - bound_shift(limits, name, origin)),
        _thresholds=thresholds,
        home=home and replaced(home, u=home.u - origin.u),
        scheduling=replaced(controller.scheduling, schedule=schedule),
    )
    return controller, origin
