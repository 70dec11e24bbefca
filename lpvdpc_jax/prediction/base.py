"""What every predictor is: a difference equation whose weights depend on the scheduling."""

import abc
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_signal, require_type
from lpvdpc_jax.base.linalg import mm, push
from lpvdpc_jax.base.modules import with_static
from lpvdpc_jax.data.functions import Function, delayed, sliding
from lpvdpc_jax.data.trajectory import Names, Trajectory
from lpvdpc_jax.prediction.affine import constant
from lpvdpc_jax.prediction.equation import weighted

UNROLLED_UP_TO = 6  # Steps of a horizon.


class Shape(NamedTuple):
    """A predictor's static sizes. It has `rows` equations, which reach `span` samples back."""

    lag: int
    horizon: int
    rows: int
    feedthrough: bool
    names: Names
    dt: float | None
    delays: tuple[int, ...] = ()  # The equations see each input this much later.
    earlier: int = 0  # Further samples that the predictor's own scheduling function reads.
    periods: tuple[float, ...] = ()  # Of the outputs, if any of them wraps.
    # With `every` over 1, the sizes above count blocks of that many samples of `dt`, and the
    # horizon `covers` so many samples.
    every: int = 1
    covers: int = 0

    @property
    def calls(self) -> int:
        """The horizon in samples, which are a controller's calls."""
        return self.covers or self.horizon

    @property
    def kept(self) -> int:
        """The past in samples. The outputs' newest block lacks only the present one."""
        return (self.past + 1) * self.every - 1

    @property
    def dead(self) -> int:
        return max(self.delays, default=0)

    @property
    def past(self) -> int:
        return self.lag + self.dead + self.earlier

    @property
    def span(self) -> int:
        return self.lag + self.rows - 1

    @property
    def nu(self) -> int:
        return len(self.names.u)

    @property
    def ny(self) -> int:
        return len(self.names.y)

    @property
    def np(self) -> int:
        return len(self.names.p)


class Coverage(NamedTuple):
    """The spread of u and y in a record, and the ranges of its signals."""

    u_scale: Array
    y_scale: Array
    p_lower: Array
    p_upper: Array
    y_range: tuple[Array, Array]
    u_range: tuple[Array, Array]


class Window(NamedTuple):
    """What a prediction starts from, with the inputs as they arrive after their dead time."""

    u: Float[Array, "lag nu"]
    y: Float[Array, "lag ny"]
    p: Float[Array, "lag+horizon np"]
    inputs: Float[Array, "horizon nu 1+n"]  # An affine map.
    newest: Float[Array, " ny"] | None = None  # The first output of the horizon, if measured.
    bias: Float[Array, "rows ny"] | None = None  # Added to each equation.

    @staticmethod
    def of(shape: Shape, u: Array, y: Array, p: Array, inputs: Array) -> "Window":
        """From histories of any length, p over the horizon included, and the inputs as given."""
        past = delayed(u, shape.delays, shape.lag)
        if shape.dead:
            sent = jnp.concatenate([constant(u[-shape.dead :], inputs.shape[-1]), inputs])
            inputs = delayed(sent, shape.delays, len(inputs))
        return Window(past, y[-shape.lag :], p[-shape.lag - len(inputs) :], inputs)

    def aligned(self) -> tuple[Array, Array, Array]:
        """Input maps, known output maps and p, from the oldest sample that still counts."""
        inputs = jnp.concatenate([constant(self.u, self.inputs.shape[-1]), self.inputs])
        if self.newest is None:
            return inputs, constant(self.y, inputs.shape[-1]), self.p
        return inputs[1:], constant(push(self.y, self.newest), inputs.shape[-1]), self.p[1:]


class Extra(NamedTuple):
    """Decision variables beyond the inputs, which the direct forms bring."""

    gram: Array  # Their cost is `[1, x] @ gram @ [1, x]`.
    size: int
    equalities: Array  # An affine map that must vanish, with rows of unit size.
    price: Array | None  # If given, they are non-negative and cost this much for each unit.


class Prediction(NamedTuple):
    """The outputs over the horizon, as an affine map: `y = free + gain @ x`."""

    outputs: Float[Array, "horizon ny 1+n"]
    extra: Extra | None = None
    drift: Array | None = None  # What p's own change adds to the imbalance of the last sample.


def substitute(level: Array, of_u: Array, of_y: Array, inputs: Array, known: Array) -> Array:
    """Solve a time-varying difference equation forward, for affine maps.

    The weights have shape (step, ny, lag, channel). `inputs` starts at the first step's oldest
    lag, and `known` holds the outputs before that step.
    """
    (steps, ny, lags, _), columns = of_u.shape, inputs.shape[-1]

    def advance(recent: Array, now: tuple[Array, ...]) -> tuple[Array, Array]:
        t, level, of_u, of_y = now
        applied = lax.dynamic_slice_in_dim(inputs, t, lags, allow_negative_indices=False)
        output = mm(of_u, applied.reshape(-1, columns)) + mm(of_y, recent.reshape(-1, columns))
        output += constant(level, columns)
        return push(recent, output), output

    equations = (jnp.arange(steps), level, of_u.reshape(steps, ny, -1), of_y.reshape(steps, ny, -1))
    return lax.scan(advance, known, equations, unroll=steps <= UNROLLED_UP_TO)[1]


class AbstractPredictor(eqx.Module):
    """Predicts outputs from `past` samples and future inputs and scheduling."""

    _shape: eqx.AbstractVar[Shape]
    _coverage: eqx.AbstractVar[Any]  # A `Coverage`, or None for a model.

    @property
    def past(self) -> int:
        """The samples that a prediction starts from."""
        return self._shape.kept

    @property
    def horizon(self) -> int:
        """The samples that it covers."""
        return self._shape.calls

    def _is_learned(self) -> bool:
        """Whether it must not be refitted, and p does not show when a plan leaves the record."""
        return False

    def _is_one_equation(self) -> bool:
        """Whether a plan follows from that and the inputs alone."""
        return self._shape.rows == 1

    def _shifts(self) -> bool:
        """Whether, while p is held, a later input has the same effect as an earlier one."""
        return self._shape.rows == 1 and not self._shape.np

    def _over(self, horizon: int) -> "AbstractPredictor":
        """The same equation for another horizon."""
        return with_static(self, _shape=self._shape._replace(horizon=horizon))

    def _own_schedule(self) -> Function:
        """The function that the equations were fitted together with, if any."""
        return None

    @abc.abstractmethod
    def _weights(self, p: Float[Array, "t span+1 np"]) -> Float[Array, "t ny span+1 1+nu+ny"]:
        """The weights of `[1, u, y]` at each lag, oldest first, in the first `t` equations."""

    def _predict(self, window: Window) -> Prediction:
        """The prediction that a controller optimises over."""
        return Prediction(self._roll(window))

    def _roll(self, window: Window) -> Array:
        """Substitute forward through the equations."""
        shape = self._shape
        inputs, known, p = (
            jnp.pad(part, [(shape.rows - 1, 0)] + [(0, 0)] * (part.ndim - 1))
            for part in window.aligned()
        )
        weights = self._weights(sliding(p, shape.span + 1))
        level = weights[..., 0].sum(-1)
        level = level if window.bias is None else level + window.bias[: len(weights)]
        of_u = weights[:, :, : shape.span + shape.feedthrough, 1 : 1 + shape.nu]
        outputs = substitute(level, of_u, weights[:, :, :-1, 1 + shape.nu :], inputs, known)
        return outputs if window.newest is None else jnp.concatenate([known[-1:], outputs])

    def _residuals(self, u: Array, y: Array, p: Array) -> Float[Array, "t ny"]:
        """The error of `t` equations in the last of `span + 1` samples, each with its own p."""
        return y[-1] - weighted(self._weights(p), jnp.hstack([u, y]))

    def __call__(
        self, history: Trajectory, u_future: "ArrayLike", p_future: "ArrayLike | None" = None
    ) -> Float[Array, "horizon ny"]:
        """The outputs of the `horizon` samples that follow `history`.

        Args:
            history: At least `past` samples, of which the last `past` count.
            u_future: Inputs of shape (horizon, nu).
            p_future: Scheduling of shape (horizon, np), unless there is none.
        """
        shape = self._shape
        check_history(history, shape, shape.np)
        p_future = np.zeros((shape.horizon, 0)) if p_future is None else p_future
        u, p = as_signal(u_future, "u_future"), as_signal(p_future, "p_future")
        for name, signal, channels in (("u_future", u, shape.nu), ("p_future", p, shape.np)):
            if signal.shape != (shape.horizon, channels):
                raise ValueError(
                    f"{name} must have shape ({shape.horizon}, {channels}), not {signal.shape}."
                )
        recent = history[-shape.past :]
        return _outputs(self, recent.u, recent.y, (recent.p, p), u)


@eqx.filter_jit
def _outputs(predictor: AbstractPredictor, u: Array, y: Array, p: Any, future: Array) -> Array:
    return predictor._roll(Window.of(predictor._shape, u, y, jnp.vstack(p), future[..., None]))[
        ..., 0
    ]


def sizes_of(predictor: AbstractPredictor) -> Shape:
    return predictor._shape


def check_history(history: Trajectory, shape: Shape, np_: int, what: str = "history") -> None:
    require_type(history, what, Trajectory, "a Trajectory")
    if len(history) < shape.kept:
        raise ValueError(f"{what} has {len(history)} samples. Give the last {shape.kept}.")
    for name, channels in (("u", shape.nu), ("y", shape.ny), ("p", np_)):
        if (found := getattr(history, name).shape[1]) != channels:
            raise ValueError(f"{what}.{name} has {found} channels, and must have {channels}.")
