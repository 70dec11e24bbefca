"""Updating the dictionary while the loop runs."""

from typing import NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_count, as_nonnegative, is_concrete
from lpvdpc_jax.base.eager import solve_upper, to_host
from lpvdpc_jax.base.linalg import add_diagonal, inverse_spd, mm
from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.data.lifting import take_windows, window_starts
from lpvdpc_jax.prediction.fitting import Record
from lpvdpc_jax.prediction.predictor import Predictor
from lpvdpc_jax.prediction.regression import one_constant, physical, regressors, ridge_factor

_LEAST_RIDGE = 1e-10  # Keeps the whitening of exact data within working precision.


class Memory(NamedTuple):
    """The dictionary as it is now.

    A row holds a window's regressors, whitened by the record so that the normal equations are
    well conditioned, and then the error of the recorded fit on it.
    """

    whiten: Array
    recorded: Array  # The scaled coefficients of the record.
    moments: Array  # The sum of the rows' outer products.
    rows: Array | None  # The sliding window, as a ring.
    cursor: Array
    coefficients: Array  # The present ones, in the user's units.


class Adaptation(eqx.Module):
    """Makes a controller learn from the running loop. Give `window` or `forgetting`.

    Two things keep the excitation. Samples at which the plant sits still are not taken in, and
    push nothing out. And the original record always keeps a small weight, so that whatever the
    new samples leave open stays as it was recorded.

    Args:
        window: Keep this many of the newest windows of data.
        forgetting: Multiply the weight of older data by this, between 0 and 1, at each new one.
        still: The plant sits still while no u or y moves, within one window, by more than this
            fraction of its standard deviation in the record. Set it above the noise.
        anchor: The lasting weight of the original record, counted in samples.
    """

    window: int | None = eqx.field(static=True)
    forgetting: Array | None
    still: Array
    anchor: Array

    def __init__(
        self,
        *,
        window: int | None = None,
        forgetting: "ArrayLike | None" = None,
        still: "ArrayLike" = 0.1,
        anchor: "ArrayLike" = 0.01,
    ) -> None:
        if (window is None) == (forgetting is None):
            raise ValueError("Adaptation takes either window or forgetting. Give one of them.")
        self.window = None if window is None else as_count(window, "window")
        if forgetting is not None:
            forgetting = as_nonnegative(forgetting, "forgetting", zero=False)
            if is_concrete(forgetting) and float(forgetting) >= 1:
                raise ValueError(f"forgetting must be below 1, such as 0.99, not {forgetting}.")
        self.forgetting = forgetting
        self.still = as_nonnegative(still, "still")
        self.anchor = as_nonnegative(anchor, "anchor", zero=False)

    def _start(self, predictor: Predictor) -> Memory:
        shape, dictionary = predictor._shape, predictor.dictionary._aligned()
        signals = joined(dictionary.experiments)
        record = Record(signals, dictionary.lengths, shape)
        fit = record.fit_with(to_host(predictor._lift.levels), to_host(predictor.regularization))
        size = regressors(shape)
        columns = fit.root.reshape(len(fit.root), -1)[:, :size]
        factor = ridge_factor(columns, fit.ridge + _LEAST_RIDGE)
        whiten = jnp.asarray(solve_upper(factor, np.eye(size)))
        cursor, empty = jnp.zeros((), jnp.int32), jnp.zeros((size, size + shape.ny))
        recorded = jnp.asarray(fit.coefficients)
        memory = Memory(whiten, recorded, empty, None, cursor, predictor._coefficients)
        if self.window is None:
            assert self.forgetting is not None
            weight = jnp.minimum(record.windows, 1 / (1 - self.forgetting))
            return memory._replace(moments=weight * jnp.eye(size, size + shape.ny))
        starts = window_starts(dictionary.lengths, shape.lag + 1)[-self.window :]
        windows = take_windows(signals, starts, shape.lag + 1)
        rows = jax.vmap(lambda *window: _row(predictor, memory, *window))(*windows)
        rows = jnp.pad(rows, [(self.window - len(rows), 0), (0, 0)])
        return memory._replace(moments=mm(rows[:, :size].T, rows), rows=rows)

    def _update(
        self, predictor: Predictor, memory: Memory, u: Array, y: Array, p: Array, valid: Array
    ) -> Memory:
        """Take in the newest window of `past + 1` samples, if it tells anything."""
        size, coverage = len(memory.whiten), predictor._coverage
        spread = jnp.concatenate([coverage.u_scale, coverage.y_scale])
        moving = jnp.any(jnp.ptp(jnp.hstack([u, y]), axis=0) > self.still * spread)
        row = _row(predictor, memory, u, y, p)
        moments = jnp.outer(row[:size], row)
        if memory.rows is None:
            assert self.forgetting is not None
            new = memory._replace(moments=self.forgetting * memory.moments + moments)
        else:
            rows = lax.dynamic_update_index_in_dim(memory.rows, row, memory.cursor, 0)
            # Summing anew, unlike subtracting the oldest row, leaves no trace of an outlier.
            cursor = (memory.cursor + 1) % len(rows)
            new = memory._replace(moments=mm(rows[:, :size].T, rows), rows=rows, cursor=cursor)
        inverse = inverse_spd(add_diagonal(new.moments[:, :size], self.anchor))
        change = mm(memory.whiten, mm(inverse, new.moments[:, size:])).T
        change = jnp.pad(change, [(0, 0), (0, memory.recorded[0, 0].size - size)])
        scaled = memory.recorded + one_constant(change.reshape(memory.recorded.shape))
        new = new._replace(coefficients=physical(scaled, predictor._lift, predictor._shape.nu))
        take = valid & moving & jnp.all(jnp.isfinite(new.coefficients))
        return jax.tree.map(lambda new, old: jnp.where(take, new, old), new, memory)


def _row(predictor: Predictor, memory: Memory, u: Array, y: Array, p: Array) -> Array:
    features = one_constant(predictor._lift(u, y, p))
    error = features[-1, -y.shape[1] :, 0] - (memory.recorded[0] * features).sum((1, 2, 3))
    return jnp.concatenate([mm(features.ravel()[: len(memory.whiten)], memory.whiten), error])
