"""Set points that a guard does not follow, as from a register whose words are swapped."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.control.cost import as_matrices
from lpvdpc_jax.control.evidence import SPANS
from lpvdpc_jax.control.stepper import Stepper

_ABSURD = 1e9  # Times `jump`. It is all that can be said without a record, or of an angle.


def _plausible(stepper: Stepper, jump: Array, y: Array) -> tuple[Array, Array]:
    """The range about the record, the present output `y` and that output's own limits."""
    shape, coverage, absurd = stepper.predictor._shape, stepper.predictor._coverage, _ABSURD * jump
    if coverage is None:
        return y - absurd, y + absurd
    low, high = coverage.y_range
    margin = jnp.where(np.array(shape.periods or 0) > 0, absurd, SPANS * (high - low))
    low, high = low - margin, high + margin
    for bound in stepper.limits.y or ():  # A limit of 1e20 means "none".
        limit = jnp.where(jnp.abs(bound[0] - low) < absurd, bound[0], low)
        low, high = jnp.minimum(low, limit - jump), jnp.maximum(high, limit + jump)
    return jnp.minimum(low, y - margin), jnp.maximum(high, y + margin)


def valid_set_points(stepper: Stepper, jump: Array, y: Array, reference: Array) -> Array:
    """Which entries of a reference can be meant. Any number will do for an output without cost."""
    low, high = _plausible(stepper, jump, y)
    shaping, weighted = stepper.reference_filter, as_matrices(stepper.objective.of_y).any((0, 1))
    low, high = jnp.where(weighted, low, -jnp.inf), jnp.where(weighted, high, jnp.inf)
    target = reference if shaping is None else shaping.gain * reference
    return (low < target) & (target < high)
