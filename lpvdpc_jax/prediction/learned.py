"""A predictor whose coefficients were fitted on the simulation error."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvdpc_jax.base.checks import as_array, as_signal, require_type, stored
from lpvdpc_jax.base.tables import Table
from lpvdpc_jax.data.dictionary import DataDictionary, joined
from lpvdpc_jax.data.functions import AbstractWindowed, Function, along, reach_of, signal_count
from lpvdpc_jax.data.lifting import centred_lift
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.prediction.base import check_history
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
    """

    schedule: AbstractWindowed | None

    def __init__(
        self, dictionary: DataDictionary, coefficients: Any, schedule: AbstractWindowed | None
    ) -> None:
        require_type(dictionary, "dictionary", DataDictionary, "a DataDictionary")
        require_type(schedule, "schedule", AbstractWindowed | None, "a Schedule or a Network")
        shape = shape_of(dictionary, "recursive", False)
        coefficients = np.asarray(as_array(coefficients, "coefficients"))
        if coefficients.shape != (shape.ny, shape.lag, 1 + shape.nu + shape.ny, 1 + shape.np):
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
        self._shape = shape._replace(earlier=max(0, reach_of(schedule).earlier - shape.dead))

    def _table(self) -> Table:
        table = super()._table()
        rows = [row for row in table.rows if row[0] not in ("regularization", "offsets")]
        return Table("Learned predictor", rows)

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
        recent = history[-shape.past :]
        own = shape.np - externals
        return _free_run(self, recent.u, recent.y, recent.p[:, own * whole :], u, p)

    def __call__(
        self, history: Trajectory, u_future: Any, p_future: Any = None
    ) -> Float[Array, "horizon ny"]:
        """The outputs of the `horizon` samples that follow `history`.

        `p_future` needs to hold only the external signals: the others then follow the prediction.
        """
        if p_future is not None and as_signal(p_future, "p_future").shape[1] == self._shape.np:
            return super().__call__(history, u_future, p_future)
        if (found := len(as_signal(u_future, "u_future"))) != self.horizon:
            raise ValueError(f"u_future must have {self.horizon} samples, not {found}.")
        return self._simulate(history, u_future, p_future)


@eqx.filter_jit
def _free_run(
    predictor: LearnedPredictor, u: Array, y: Array, p: Array, future: Array, external: Array
) -> Array:
    p = jnp.hstack([along(predictor.schedule, u, y, len(y)), p])
    return follow(predictor, predictor.schedule, Start(u, y, p), future, external).y
