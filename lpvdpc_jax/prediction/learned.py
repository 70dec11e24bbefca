"""A predictor whose coefficients were fitted on the simulation error."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvdpc_jax.base.checks import as_array, as_count, as_signal, require_type, stored
from lpvdpc_jax.base.modules import with_static
from lpvdpc_jax.base.tables import Table
from lpvdpc_jax.data.blocks import blocks_for, input_means, interpolated, slowed
from lpvdpc_jax.data.curves import Curves, with_curves
from lpvdpc_jax.data.dictionary import DataDictionary, joined
from lpvdpc_jax.data.functions import AbstractWindowed, Function, along, reach_of, signal_count
from lpvdpc_jax.data.lifting import centred_lift
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.prediction.base import check_history
from lpvdpc_jax.prediction.equation import affine_weights
from lpvdpc_jax.prediction.predictor import Predictor, coverage_of, shape_of
from lpvdpc_jax.prediction.rollout import Start, follow


class LearnedPredictor(Predictor):
    """The recursive form with given coefficients, and the function that they belong to.

    It is never fitted again: a regression on the one-step error would bring back the bias that
    noise in y gives it.

    Args:
        dictionary: The record, with all of p.
        coefficients: Of `[1, u, y]` and `[1, p]`, as (ny, lag, 1 + nu + ny, 1 + np).
        schedule: The function that gives the first scheduling signals, if any.
        every: The samples of which each in `dictionary` is the mean.
        steps: The samples that the horizon covers. By default, those of all its blocks.
        curves: Of the newest external signals. Their coefficients follow those of p.
    """

    schedule: AbstractWindowed | None
    curves: Curves | None

    def __init__(
        self,
        dictionary: DataDictionary,
        coefficients: Any,
        schedule: AbstractWindowed | None,
        every: int = 1,
        steps: int | None = None,
        curves: Curves | None = None,
    ) -> None:
        require_type(curves, "curves", Curves | None, "Curves")
        require_type(dictionary, "dictionary", DataDictionary, "a DataDictionary")
        require_type(schedule, "schedule", AbstractWindowed | None, "a Schedule or a Network")
        shape = shape_of(dictionary, "recursive", False)
        coefficients = np.asarray(as_array(coefficients, "coefficients"))
        self.curves, bases = curves, 1 + shape.np + (curves.count if curves else 0)
        if coefficients.shape != (shape.ny, shape.lag, 1 + shape.nu + shape.ny, bases):
            raise ValueError("coefficients do not have the dictionary's sizes.")
        u, y, p = joined(dictionary.experiments)
        lift = centred_lift(u, y, p)._replace(p_offset=np.zeros(shape.np))
        coverage = coverage_of((u, y, p), lift, shape)
        padded = np.pad(coefficients, [(0, 0), (0, 1), (0, 0), (0, 0)])[None]
        arrays = (np.zeros(()), np.ones((), bool), padded, lift, coverage)
        self.regularization, self.affine, self._coefficients, self._lift, self._coverage = (
            jax.tree.map(stored, arrays)
        )
        self.dictionary, self.schedule, self.form = dictionary, schedule, "recursive"
        self.direct = self._reduced = None
        shape = shape._replace(earlier=max(0, reach_of(schedule).earlier - shape.dead))
        if (every := as_count(every, "every")) > 1:
            covers = (shape.horizon - 1) * every + 1 if steps is None else as_count(steps, "steps")
            if blocks_for(covers, every) != shape.horizon:
                raise ValueError("steps does not fit the dictionary's horizon.")
            dt = shape.dt and float(f"{shape.dt / every:.14g}")
            shape = shape._replace(every=every, covers=covers, dt=dt)
        self._shape = shape

    def _table(self) -> Table:
        table = super()._table()
        rows = [row for row in table.rows if row[0] not in ("regularization", "offsets")]
        return Table("Learned predictor", rows)

    def _over(self, horizon: int) -> "LearnedPredictor":
        every, coefficients = self._shape.every, self._coefficients[0, :, :-1]
        dictionary = with_static(self.dictionary, horizon=blocks_for(horizon, every))
        return LearnedPredictor(
            dictionary, coefficients, self.schedule, every, horizon, self.curves
        )

    def _weights(self, p: Array) -> Array:
        if self.curves is None:
            return super()._weights(p)
        newest = p[:, -2, -self.curves.signals :]  # The last sample is the one to predict.
        basis = with_curves(self.curves, p - self._lift.p_offset, newest)
        return affine_weights(self._coefficients[: len(p)], basis)

    def _is_learned(self) -> bool:
        return True

    def _own_schedule(self) -> Function:
        return self.schedule

    def _simulate(self, history: Trajectory, u: Any, p: Any) -> Float[Array, "time ny"]:
        shape = self._shape
        externals = shape.np - signal_count(self.schedule, shape.nu, shape.ny, shape.np)
        whole = isinstance(history, Trajectory) and history.p.shape[1] == shape.np
        check_history(history, shape, shape.np if whole else externals)
        u = as_signal(u, "u")
        p = np.zeros((len(u), 0)) if p is None else as_signal(p, "p")
        if u.shape[1] != shape.nu or not len(u):
            raise ValueError(f"u must have shape (time, {shape.nu}), not {u.shape}.")
        if p.shape != (len(u), externals):
            raise ValueError(
                f"p must give the {externals} external signals at each of {len(u)} samples. "
                f"It has shape {p.shape}."
            )
        recent, own = history[-shape.kept :], (shape.np - externals) * whole
        if (every := shape.every) == 1:
            return _free_run(self, recent.u, recent.y, recent.p[:, own:], u, p)
        recent, count = slowed(recent, every, shape.periods), blocks_for(len(u), every)
        future = (input_means(signal, every, count + 1) for signal in (u, p))
        y = _free_run(self, recent.u, recent.y, recent.p[:, own:], *future)
        return interpolated(y, every)[: len(u)]

    def __call__(
        self, history: Trajectory, u_future: Any, p_future: Any = None
    ) -> Float[Array, "horizon ny"]:
        """The outputs of the `horizon` samples that follow `history`.

        `p_future` needs to hold only the external signals: the others then follow the prediction.
        """
        if p_future is not None and as_signal(p_future, "p_future").shape[1] == self._shape.np:
            if self._shape.every == 1:
                return super().__call__(history, u_future, p_future)
            own = len(self.schedule.names) if self.schedule else 0  # pyright: ignore[reportAttributeAccessIssue]
            p_future = as_signal(p_future, "p_future")[:, own:]
        if (found := len(as_signal(u_future, "u_future"))) != self.horizon:
            raise ValueError(f"u_future must have {self.horizon} samples, not {found}.")
        return self._simulate(history, u_future, p_future)


def free_run(predictor: LearnedPredictor, history: Trajectory, u: Any, p: Any) -> Array:
    """The outputs of the `len(u)` samples that follow a history."""
    return predictor._simulate(history, u, p)


@eqx.filter_jit
def _free_run(
    predictor: LearnedPredictor, u: Array, y: Array, p: Array, future: Array, external: Array
) -> Array:
    p = jnp.hstack([along(predictor.schedule, u, y, len(y)), p])
    return follow(predictor, predictor.schedule, Start(u, y, p), future, external).y
