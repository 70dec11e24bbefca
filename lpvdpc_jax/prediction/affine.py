"""Affine maps: signals as a function of the decision variables.

The last axis of a map multiplies `[1, x]`, so a cost is a Gram matrix and a limit is a slice.
"""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import mm


class Affine(NamedTuple):
    """A map in its two parts. Where the gain never changes, a loop can then prepare its QP once."""

    free: Array
    gain: Array

    @staticmethod
    def of(maps: Array) -> "Affine":
        return Affine(maps[..., 0], maps[..., 1:])

    def joined(self) -> Array:
        return jnp.concatenate([self.free[..., None], self.gain], axis=-1)

    def map(self, function: Callable[..., Array], *others: "Affine") -> "Affine":
        """For a linear function of the leading axes."""
        return jax.tree.map(function, self, *others)

    def at(self, x: Array) -> Array:
        return self.free + mm(self.gain, x)


def shifted(pulses: Array) -> Array:
    """The gain (step, ny, variable) of a plant whose response to every step's inputs is that to
    the first step's, `pulses`, but later."""
    steps, ny, moved = pulses.shape
    backwards = jnp.pad(pulses[::-1], [(0, steps - 1), (0, 0), (0, 0)]).swapaxes(0, 1)
    rows = backwards.reshape(ny, -1)

    def at(first: Array) -> Array:
        return lax.dynamic_slice_in_dim(rows, first, steps * moved, 1, allow_negative_indices=False)

    return jax.vmap(at)(moved * jnp.arange(steps)[::-1])


def constant(values: Array, columns: int) -> Array:
    """The map that gives `values` whatever the variables."""
    return jnp.where(np.arange(columns) == 0, values[..., None], 0)


def widen(affine: Array, columns: int) -> Array:
    """The same map, with further variables that it ignores."""
    return jnp.pad(affine, [(0, 0)] * (affine.ndim - 1) + [(0, columns - affine.shape[-1])])


def selector(steps: int, channels: int) -> np.ndarray:
    """The linear part of the map from the variables to the moved inputs."""
    return np.eye(steps * channels).reshape(steps, channels, -1)
