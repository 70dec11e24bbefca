"""The DC motor with an unbalanced disc."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_count, as_nonnegative, as_scalar
from lpvdpc_jax.plants.adaptive import adaptive
from lpvdpc_jax.plants.base import AbstractStatePlant, Ports
from lpvdpc_jax.plants.continuous import runge_kutta
from lpvdpc_jax.prediction.models import StateSpaceModel

_STICTION_SPEED = 1e-3


def _matrices(gravity: Array, damping: Array, gain: Array, p: Array) -> tuple[Array, Array, Array]:
    a = jnp.array([[0.0, 1.0], [-gravity * p[0], -damping]])
    return a, jnp.array([[0.0], [gain]]), jnp.array([[1.0, 0.0]])


class UnbalancedDisc(AbstractStatePlant):
    """`θ'' = -gravity sin θ - damping θ' - friction tanh(θ' / 0.001) + gain u`, with y = θ.

    The state is (θ, θ'), and θ = 0 hangs down. The defaults are the paper's Example 2, whose
    arm of 0.42 mm makes it almost linear. `UnbalancedDisc.rig()` is the real one.

    Args:
        gravity: m g l / J.
        damping: 1 / τ.
        gain: K_m / τ.
        friction: Coulomb friction, if any. It is stiff: use over 2,500 substeps a second.
        dt: The sampling time.
        substeps: RK4 steps in a sample. `None` integrates with diffrax to 1e-10 instead.
    """

    gravity: Array
    damping: Array
    gain: Array
    friction: Array | None
    dt: float = eqx.field(static=True)
    substeps: int | None = eqx.field(static=True)
    states: int = eqx.field(static=True, repr=False)

    def __init__(
        self,
        *,
        gravity: "ArrayLike" = 0.07 * 9.8 * 0.42e-3 / 2.2e-4,
        damping: "ArrayLike" = 1 / 0.6,
        gain: "ArrayLike" = 15.3 / 0.6,
        friction: "ArrayLike | None" = None,
        dt: float = 0.075,
        substeps: int | None = 2,
    ) -> None:
        self.gravity, self.damping = as_scalar(gravity, "gravity"), as_scalar(damping, "damping")
        self.gain = as_scalar(gain, "gain")
        self.friction = None if friction is None else as_nonnegative(friction, "friction")
        self.dt, self.states = float(as_nonnegative(dt, "dt", zero=False)), 2
        self.substeps = None if substeps is None else as_count(substeps, "substeps")

    @staticmethod
    def rig(**changes: Any) -> "UnbalancedDisc":
        """The model of the TU Eindhoven rig by Beintema and Schoukens, which takes ±3 V.

        Args:
            **changes: Arguments to set otherwise, such as `friction=None`.
        """
        model = {"gravity": 11.33985**2, "damping": 1.332834, "gain": 28.13616, "friction": 6.06273}
        settings: dict[str, Any] = model | {"dt": 0.025} | changes
        substeps = 2 if settings["friction"] is None else round(3200 * settings["dt"] + 0.5)
        settings.setdefault("substeps", substeps)
        return UnbalancedDisc(**settings)

    @property
    def model(self) -> StateSpaceModel:
        """The LPV embedding with p = sin θ / θ, without the Coulomb friction."""
        matrices = jax.tree_util.Partial(_matrices, self.gravity, self.damping, self.gain)
        return StateSpaceModel(matrices, 1, self.dt)

    def _ports(self) -> Ports:
        return Ports(1, 1, 0, False)

    def _advice(self) -> str:
        if self.friction is None:
            return ""
        return "With friction, the disc also seems to diverge if substeps is too low. Raise it."

    def _output(self, state: Array, u: Array, p: Array, k: Array) -> Array:
        return state[:1]

    def _advance(self, state: Array, u: Array, p: Array, k: Array) -> Array:
        def field(_: Any, x: Array) -> Array:
            torque = self.gain * u[0] - self.gravity * jnp.sin(x[0]) - self.damping * x[1]
            if self.friction is not None:
                torque -= self.friction * jnp.tanh(x[1] / _STICTION_SPEED)
            return jnp.stack([x[1], torque])

        if self.substeps is None:
            return adaptive(field, 0.0, state, self.dt)
        return runge_kutta(field, 0.0, state, self.dt, self.substeps)
