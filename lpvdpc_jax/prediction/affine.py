"""Affine maps: signals as a function of the decision variables.

The last axis of a map multiplies `[1, x]`, so a cost is a Gram matrix and a limit is a slice.
"""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array


def constant(values: Array, columns: int) -> Array:
    """The map that gives `values` whatever the variables."""
    return jnp.where(np.arange(columns) == 0, values[..., None], 0)


def widen(affine: Array, columns: int) -> Array:
    """The same map, with further variables that it ignores."""
    return jnp.pad(affine, [(0, 0)] * (affine.ndim - 1) + [(0, columns - affine.shape[-1])])


def selector(steps: int, channels: int) -> np.ndarray:
    """The linear part of the map from the variables to the moved inputs."""
    return np.eye(steps * channels).reshape(steps, channels, -1)
