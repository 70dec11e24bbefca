"""The random keys of studies and of their runs."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np


def as_key(key: Any) -> Any:
    """A typed key, from either kind of JAX key."""
    if isinstance(key, jax.Array | np.ndarray):
        if jnp.issubdtype(key.dtype, jax.dtypes.prng_key) and key.shape == ():
            return key
        if key.dtype == np.uint32 and key.shape == (2,):
            return jax.random.wrap_key_data(jnp.asarray(key))
    raise TypeError(f"key must be one JAX random key, such as jax.random.key(0), not {key!r}.")


def generator(key: Any) -> np.random.Generator:
    """A NumPy generator that the key determines."""
    return np.random.default_rng(np.asarray(jax.random.key_data(as_key(key))))


def run_key(key: Any, index: Any) -> Any:
    """A run's key, which depends on the study's key and the run's index alone."""
    return jax.random.fold_in(key, index)
