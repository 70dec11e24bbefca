"""Shaping the reference before the controller sees it."""

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_array, is_concrete


class ReferenceFilter(eqx.Module):
    """`f[k] = pole * f[k-1] + (1 - pole) * gain * r[k]`, started from the last output.

    Args:
        pole: From 0, no smoothing, to below 1. A scalar, or one for each output.
        gain: The steady gain, which can make up for the offset that R leaves.
    """

    pole: Array
    gain: Array

    def __init__(self, pole: "ArrayLike" = 0.0, gain: "ArrayLike" = 1.0) -> None:
        self.pole, self.gain = as_array(pole, "pole"), as_array(gain, "gain")
        if is_concrete(pole) and not np.all((np.asarray(pole) >= 0) & (np.asarray(pole) < 1)):
            raise ValueError(f"pole must be at least 0 and below 1, not {pole!r}.")

    def _apply(self, last: Array, reference: Array) -> Array:
        for name, value in (("pole", self.pole), ("gain", self.gain)):
            if value.shape not in ((), last.shape):
                raise ValueError(f"{name} of the filter must be a scalar or {last.shape}.")

        def advance(filtered: Array, now: Array) -> tuple[Array, Array]:
            filtered = self.pole * filtered + (1 - self.pole) * self.gain * now
            return filtered, filtered

        return lax.scan(advance, last, reference)[1]
