"""Known LPV models, and the predictor that turns `Controller` into the LPV-MPC baseline."""

from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import (
    as_array,
    as_count,
    as_function,
    as_nonnegative,
    is_concrete,
    require_float64,
    require_type,
)
from lpvdpc_jax.base.linalg import inverse_spd, mm
from lpvdpc_jax.data.trajectory import channel_names
from lpvdpc_jax.prediction.base import AbstractPredictor, Shape
from lpvdpc_jax.prediction.equation import affine_weights


class InputOutputModel(eqx.Module):
    """`y[k] + Σ a_i(p[k-i]) y[k-i] = Σ b_i(p[k-i]) u[k-i] + d(p[k]) u[k]`, for i from 1.

    Each coefficient is affine in p: `a_i(p) = a[i-1, 0] + Σ a[i-1, j] * p[j-1]`.

    Args:
        a: Shape (lags, 1 + np, ny, ny), or (lags, 1 + np) for one input and one output.
        b: Shape (lags, 1 + np, ny, nu), or (lags, 1 + np).
        d: The feedthrough, if any. Shape (1 + np, ny, nu), or (1 + np,).
    """

    a: Float[Array, "na 1+np ny ny"]
    b: Float[Array, "nb 1+np ny nu"]
    d: Float[Array, "1+np ny nu"] | None

    def __init__(self, a: "ArrayLike", b: "ArrayLike", d: "ArrayLike | None" = None) -> None:
        def matrices(value: Any, name: str, axes: int) -> Array:
            array = as_array(value, name)
            if array.ndim not in (axes, axes + 2):
                raise ValueError(f"{name} must have {axes} or {axes + 2} axes, not {array.ndim}.")
            return array[..., None, None] if array.ndim == axes else array

        self.a, self.b = matrices(a, "a", 2), matrices(b, "b", 2)
        self.d = None if d is None else matrices(d, "d", 1)
        bases, ny, nu = self.b.shape[1:]
        if self.a.shape[1:] != (bases, ny, ny):
            raise ValueError(f"a must have shape (lags, {bases}, {ny}, {ny}) to match b.")
        if self.d is not None and self.d.shape != (bases, ny, nu):
            raise ValueError(f"d must have shape ({bases}, {ny}, {nu}) to match b.")

    def _sizes(self) -> tuple[int, int, int, int, bool]:
        """nu, ny, np, the lag, and whether there is feedthrough."""
        bases, ny, nu = self.b.shape[1:]
        return nu, ny, bases - 1, max(len(self.a), len(self.b)), self.d is not None

    def _weights(self, p: Array) -> Array:
        def by_lag(older: Array, newest: Array | None) -> Array:
            newest = jnp.zeros(older.shape[1:], older.dtype) if newest is None else newest
            lags = jnp.concatenate([newest[None], older])
            return jnp.pad(lags, [(0, p.shape[1] - len(lags)), (0, 0), (0, 0), (0, 0)])[::-1]

        of_u, of_y = by_lag(self.b, self.d), by_lag(-self.a, None)
        coefficients = jnp.concatenate([jnp.zeros_like(of_u[..., :1]), of_u, of_y], axis=-1)
        return affine_weights(coefficients.transpose(2, 0, 3, 1)[None], p)


class StateSpaceModel(eqx.Module):
    """`x' = A(p) x + B(p) u`, `y = C(p) x + D(p) u`.

    The state is reconstructed from the last `past` samples by least squares, so that a
    model-based controller sees the same measurements as a data-driven one.

    Args:
        matrices: A function from p of shape (np,) to `(A, B, C)` or `(A, B, C, D)`.
        scheduling: The number of scheduling signals, np.
        dt: `None` if the matrices are those of a discrete system. Otherwise they are continuous,
            and one step of RK4 with frozen p discretises them, as in the paper.
    """

    matrices: Callable[..., Any]
    scheduling: int = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)

    def __init__(
        self, matrices: Callable[..., Any], scheduling: int = 0, dt: float | None = None
    ) -> None:
        self.matrices = as_function(matrices, "matrices")
        self.scheduling = as_count(scheduling, "scheduling", 0)
        self.dt = None if dt is None else float(as_nonnegative(dt, "dt", zero=False))

    def _discrete(self, p: Array) -> tuple[Array, Array, Array, Array | None]:
        found = [jnp.asarray(matrix, p.dtype) for matrix in self.matrices(p)]
        shapes = [matrix.shape for matrix in found]
        valid = len(found) in (3, 4) and all(len(shape) == 2 for shape in shapes)
        (nx, nu), ny = (shapes[1], shapes[2][0]) if valid else ((0, 0), 0)
        if not valid or shapes != [(nx, nx), (nx, nu), (ny, nx), (ny, nu)][: len(found)]:
            raise ValueError(
                "matrices must return A (nx, nx), B (nx, nu), C (ny, nx) and optionally "
                f"D (ny, nu), not the shapes {shapes}."
            )
        a, b, c, *d = found
        if self.dt is not None:
            step, one = self.dt * a, jnp.eye(nx, dtype=p.dtype)
            series = one + mm(step, one + mm(step, one + step / 4) / 3) / 2
            a, b = one + mm(step, series), self.dt * mm(series, b)
        return a, b, c, d[0] if d else None

    def _sizes(self) -> tuple[int, int, int, int, bool]:
        """nu, ny, np, the lag, and whether there is feedthrough."""
        # Any value will do that is unlikely to be special to the model.
        a, b, c, d = self._discrete(jnp.full(self.scheduling, 0.4321))
        lag = len(a)
        if is_concrete((a, c)):
            rows = [np.asarray(c) @ np.linalg.matrix_power(a, k) for k in range(len(a))]
            ranks = [np.linalg.matrix_rank(np.vstack(rows[: k + 1])) for k in range(len(a))]
            if ranks[-1] < len(a):
                raise ValueError("The model is not observable. Remove its unobservable states.")
            lag = ranks.index(len(a)) + 1
        return b.shape[1], len(c), self.scheduling, lag, d is not None

    def _weights(self, p: Array) -> Array:
        return jax.vmap(self._equation)(p)

    def _equation(self, p: Array) -> Array:
        a, b, c, d = jax.vmap(self._discrete)(p)
        (samples, nx, nu), ny = b.shape, c.shape[1]
        # Outputs as linear maps of the first state and all inputs of the window.
        unit = jnp.eye(nx + samples * nu, dtype=p.dtype)
        state, outputs = unit[:nx], []
        for k, u in enumerate(unit[nx:].reshape(samples, nu, -1)):
            outputs.append(mm(c[k], state) + (0 if d is None else mm(d[k], u)))
            state = mm(a[k], state) + mm(b[k], u)
        seen, wanted = jnp.vstack(outputs[:-1]), outputs[-1]
        observe = seen[:, :nx]
        of_y = mm(mm(wanted[:, :nx], inverse_spd(mm(observe.T, observe))), observe.T)
        of_u = (wanted[:, nx:] - mm(of_y, seen[:, nx:])).reshape(ny, samples, nu)
        of_y = jnp.pad(of_y.reshape(ny, samples - 1, ny), [(0, 0), (0, 1), (0, 0)])
        return jnp.concatenate([jnp.zeros_like(of_u[..., :1]), of_u, of_y], axis=-1)


class ModelPredictor(AbstractPredictor):
    """The predictor of a known model. With it, `Controller` is the model-based LPV-MPC.

    Args:
        model: An `InputOutputModel` or a `StateSpaceModel`.
        horizon: The samples to predict, the present one included.
        past: The samples that fix the initial state. The default is the model's lag.
    """

    model: InputOutputModel | StateSpaceModel
    _shape: Shape = eqx.field(static=True)
    _coverage: None

    def __init__(
        self, model: InputOutputModel | StateSpaceModel, horizon: int, past: int | None = None
    ) -> None:
        require_float64("A ModelPredictor")
        kinds = InputOutputModel | StateSpaceModel
        require_type(model, "model", kinds, "an InputOutputModel or a StateSpaceModel")
        nu, ny, np_, lag, feedthrough = model._sizes()
        past = lag if past is None else as_count(past, "past", lag)
        names, dt = channel_names(None, u=nu, y=ny, p=np_), getattr(model, "dt", None)
        self.model, self._coverage = model, None
        self._shape = Shape(past, as_count(horizon, "horizon"), 1, feedthrough, names, dt)

    def _weights(self, p: Array) -> Array:
        return self.model._weights(p)
