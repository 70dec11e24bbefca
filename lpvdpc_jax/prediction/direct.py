"""The direct regularised forms, which leave the outputs to the optimiser at a price in g."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_nonnegative, is_concrete
from lpvdpc_jax.base.eager import namespace, solve_upper
from lpvdpc_jax.data.lifting import Lift
from lpvdpc_jax.prediction.affine import widen
from lpvdpc_jax.prediction.base import Extra, Prediction, Window
from lpvdpc_jax.prediction.regression import one_constant, ridge_factor

MAX_SPARSE_WINDOWS = 300
# Exact data make the Hankel matrix singular. This ridge turns "outside its range" into "dear".
_RIDGE = 1e-16


class Direct(eqx.Module):
    """Weights of the direct regularised forms of DeePC. Each adds a term to the paper's cost.

    Args:
        two_norm: The weight of the sum of squares of g.
        projection: The weight of the squared part of g that the equality constraints do not fix.
        slack: The weight of the squared slack on the measured outputs. `None` allows no slack.
        one_norm: The weight of the sum of magnitudes of g. This form keeps g as a variable, so
            it is slow, takes at most 300 windows, and does not combine with `projection`.
    """

    two_norm: Array
    projection: Array
    slack: Array | None
    one_norm: Array | None

    def __init__(
        self,
        *,
        two_norm: "ArrayLike" = 0.0,
        projection: "ArrayLike" = 0.0,
        slack: "ArrayLike | None" = None,
        one_norm: "ArrayLike | None" = None,
    ) -> None:
        self.two_norm = as_nonnegative(two_norm, "two_norm")
        self.projection = as_nonnegative(projection, "projection")
        self.slack = None if slack is None else as_nonnegative(slack, "slack", zero=False)
        self.one_norm = (
            None if one_norm is None else as_nonnegative(one_norm, "one_norm", zero=False)
        )
        if one_norm is not None and (not is_concrete(projection) or projection):
            raise ValueError("one_norm does not combine with projection. Give one of them.")
        squares = (two_norm, projection)
        if one_norm is None and is_concrete(squares) and not any(squares):
            raise ValueError(
                "Direct needs a positive two_norm, projection or one_norm: with no price on g, "
                "noisy data can explain any output."
            )


class Reduced(NamedTuple):
    """What a direct form keeps of the record, for a whole window and for one sample less.

    For the squared norms these are matrices that map a lifted window to a vector as long as
    its least g. For the 1-norm they are the Hankel matrices themselves.
    """

    whole: Array
    shorter: Array


def reduce(rows: Any, keep_g: bool) -> Reduced:
    """From features of shape (row, lag, signal, basis): the windows, or their square root."""

    def one(rows: Any) -> Any:
        columns = rows.reshape(len(rows), -1)
        if keep_g:
            return columns.T
        factor = ridge_factor(columns, _RIDGE)
        return solve_upper(factor, namespace(factor).eye(len(factor))).T

    # The constant of the first lag is the only one, and moves up when that lag goes.
    corner = np.zeros(rows[:, 1:].shape[1:])
    corner[0, 0, 0] = 1
    return Reduced(one(rows), one(rows[:, 1:] + corner * rows[:, :1, :1, :1]))


def _lifted(lift: Lift, inputs: Array, outputs: Array, p: Array) -> Array:
    """The affine map of a window's features, from those of its signals."""
    one = 1.0 * (np.arange(inputs.shape[-1]) == 0)
    signals = jnp.concatenate([jnp.broadcast_to(one, (len(p), 1, len(one))), inputs, outputs], 1)
    signals = (signals - lift.offset[:, None] * one) / lift.scale[:, None]
    features = lift.masked(jnp.einsum("lsc,lb->clsb", signals, lift.basis(p)))
    return one_constant(features).reshape(len(one), -1).T


def _with_newest(window: Window, known: Array, future: Array) -> Array:
    if window.newest is None:
        return future
    return jnp.concatenate([widen(known[-1:], future.shape[-1]), future])


def _squared_form(direct: Direct, whiten: Array, lift: Lift, window: Window) -> Prediction:
    """Minimise over g and the slack by hand. One variable for each future output remains."""
    inputs, known, p = window.aligned()
    past, ny, base = known.shape
    free, slack = (len(p) - past) * ny, 0 if direct.slack is None else past * ny
    total = base + free + slack
    unit = jnp.eye(total)
    measured = widen(known, total)
    if slack:
        measured += unit[base + free :].reshape(past, ny, total)
    outputs = jnp.concatenate([measured, unit[base : base + free].reshape(-1, ny, total)])
    least_g = whiten @ _lifted(lift, widen(inputs, total), outputs, p)
    u_scale, y_scale = lift.scale[1:-ny], lift.scale[-ny:]
    of_moves = (inputs[..., 1:] * u_scale[:, None]).sum((0, 1))
    units = jnp.concatenate([jnp.ones(1), of_moves, jnp.tile(y_scale, (free + slack) // ny)])

    def triangular(rows: Array, order: np.ndarray, size: Array | float) -> Array:
        """The factor of these columns. Its ridge must not depend on the user's units."""
        scale = lax.stop_gradient(units[order] / size)
        return ridge_factor(rows[:, order] * scale, _RIDGE) / scale

    # A triangular factor minimises over its leading columns: its later rows are what remains.
    of_one, of_u, of_y, of_slack = np.split(np.arange(total), [1, base, base + free])
    order = np.concatenate([of_y, of_slack, of_u, of_one])
    factor = triangular(least_g, order, 1.0)[:, np.argsort(order)]
    # The first rows are the part of g that the future outputs alone decide.
    weight = direct.two_norm + direct.projection * (np.arange(total) < free)
    size = jnp.sqrt(jnp.minimum(weight[0], 1))
    rows = [jnp.sqrt(weight + 1e-30 * size**2)[:, None] * factor]
    if direct.slack is not None:
        rows.append(jnp.sqrt(direct.slack) * unit[base + free :])
    order = np.concatenate([of_slack, of_y, of_u, of_one])
    factor = triangular(jnp.vstack(rows), order, size)[slack:, slack:]

    given = jnp.roll(factor[:, free:], 1, axis=1)
    future = jsl.solve_triangular(factor[:free, :free], jnp.hstack([-given[:free], jnp.eye(free)]))
    gram = jsl.block_diag(given[free:].T @ given[free:], jnp.eye(free))
    extra = Extra(gram, free, jnp.zeros((0, base + free)), None)
    return Prediction(_with_newest(window, known, future.reshape(-1, ny, base + free)), extra)


def _sparse_form(direct: Direct, hankel: Array, lift: Lift, window: Window) -> Prediction:
    """Keep g, as the difference of two non-negative parts, so that its 1-norm is linear."""
    assert direct.one_norm is not None
    inputs, known, p = window.aligned()
    past, ny, base = known.shape
    total = base + 2 * hankel.shape[1]
    combined = jnp.hstack([jnp.zeros((len(hankel), base)), hankel, -hankel])
    first_y, one = len(lift.offset) - ny, 1.0 * (np.arange(total) == 0)
    outputs = combined.reshape(len(p), len(lift.offset), -1, total)[:, first_y:, 0]
    outputs = outputs * lift.scale[first_y:, None] + lift.offset[first_y:, None] * one

    parts = 1.0 * (np.arange(total) >= base)
    gram = direct.one_norm / 2 * (np.outer(one, parts) + np.outer(parts, one))
    # At most one part is non-zero at the optimum, so their squares add up to that of g.
    gram += direct.two_norm * np.diag(parts)
    if direct.slack is None:
        outputs = jnp.concatenate([widen(known, total), outputs[past:]])
    else:
        slack = (outputs[:past] - widen(known, total)).reshape(-1, total)
        gram += direct.slack * slack.T @ slack

    equalities = combined - _lifted(lift, widen(inputs, total), outputs, p)
    # Rows that define an output through g say nothing.
    binding = np.ones((len(p), len(lift.offset), p.shape[1] + 1), bool)
    binding[0 if direct.slack is not None else past :, first_y:, 0] = False
    extra = Extra(gram, total - base, equalities[binding.ravel()], direct.one_norm)
    return Prediction(_with_newest(window, known, outputs[past:]), extra)


def predict_direct(direct: Direct, reduced: Reduced, lift: Lift, window: Window) -> Prediction:
    form = _squared_form if direct.one_norm is None else _sparse_form
    record = reduced.whole if window.newest is None else reduced.shorter
    with jax.default_matmul_precision("highest"):  # GPUs otherwise round float32 to fewer bits.
        return form(direct, record, lift, window)
