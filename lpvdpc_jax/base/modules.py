"""Changing a module without running its constructor's checks again."""

from typing import Any, TypeVar

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

Module = TypeVar("Module", bound=eqx.Module)


def replaced(module: Module, **fields: Any) -> Module:
    """A copy with other values in these fields."""
    return eqx.tree_at(
        lambda module: [getattr(module, name) for name in fields],
        module,
        list(fields.values()),
        is_leaf=lambda node: node is None,
    )


def in_float32(tree: Any) -> Any:
    """A copy with 32-bit arrays in place of 64-bit ones."""
    narrower = {np.dtype("float64"): jnp.float32, np.dtype("int64"): jnp.int32}

    def narrow(leaf: Any) -> Any:
        kind = getattr(leaf, "dtype", None)
        return jnp.asarray(leaf, narrower[kind]) if kind in narrower else leaf

    return jax.tree.map(narrow, tree)
