"""The terminal equality constraint, with an artificial set point."""

import equinox as eqx
import jax
import jax.numpy as jnp
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_nonnegative
from lpvdpc_jax.base.linalg import mm
from lpvdpc_jax.prediction.affine import constant
from lpvdpc_jax.prediction.base import AbstractPredictor


class Terminal(eqx.Module):
    """Makes each plan end at rest: its last `past` samples sit on an equilibrium.

    The optimiser chooses that equilibrium. Q and R weigh the distance to it, and it is drawn
    towards the reference in turn, so a far reference never makes a step infeasible.

    Args:
        weight: The weight of the equilibrium's distance to the reference, as a multiple of Q.
        every_p: Whether it must be an equilibrium for every scheduling sequence, and not only
            for the horizon's last p. The guarantees for a changing p need this. For many plants
            it leaves only the origin.
    """

    weight: Array
    every_p: bool = eqx.field(static=True)

    def __init__(self, weight: "ArrayLike" = 100.0, *, every_p: bool = False) -> None:
        self.weight = as_nonnegative(weight, "weight", zero=False)
        self.every_p = bool(every_p)

    def _imbalance(
        self, predictor: AbstractPredictor, u: Array, y: Array, p: Array, bias: Array | None
    ) -> Array:
        """Affine maps (conditions, ny, columns) that vanish if `(u, y)` is an equilibrium."""
        one = constant(jnp.ones(1, u.dtype), u.shape[-1])
        signals = jnp.concatenate([one, u, y])

        def following(window: Array) -> Array:
            return mm(predictor._weights(window[None])[0].sum(1), signals)

        window = jnp.broadcast_to(p, (predictor._shape.span + 1, len(p)))
        drift = following(window) - y + (0 if bias is None else bias[0][:, None] * one)
        if not self.every_p or not len(p):
            return drift[None]
        slopes = jax.jacfwd(following)(window)[:, :, -predictor._shape.lag - 1 :]
        return jnp.concatenate([drift[None], slopes.reshape(*y.shape, -1).transpose(2, 0, 1)])
