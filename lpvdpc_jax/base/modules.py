"""Changing a module without running its constructor's checks again."""

import contextlib
from collections.abc import Callable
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


def with_static(module: Module, **fields: Any) -> Module:
    """The same for fields that may be static."""
    vars(changed := object.__new__(type(module))).update(vars(module) | fields)
    return changed


def in_float32(tree: Any) -> Any:
    """A copy with 32-bit arrays in place of 64-bit ones."""
    narrower = {np.dtype("float64"): jnp.float32, np.dtype("int64"): jnp.int32}

    def narrow(leaf: Any) -> Any:
        kind = getattr(leaf, "dtype", None)
        return jnp.asarray(leaf, narrower[kind]) if kind in narrower else leaf

    return jax.tree.map(narrow, tree)


def with_array_floats(tree: Any) -> Any:
    """A copy whose Python floats are traced, where `jit` would compile them in."""
    return jax.tree.map(lambda leaf: np.float64(leaf) if type(leaf) is float else leaf, tree)


def floats_traced(compiled: Callable[..., Any]) -> Callable[..., Any]:
    """Python floats among the arguments do not compile again, unless a user's code needs values.

    It does for an `if` on one, or for `math.exp` of it.
    """
    concrete = set()

    def call(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        if float not in map(type, leaves) or tree in concrete:
            return compiled(*args)
        with contextlib.suppress(Exception):  # Any other mistake is raised again below.
            return compiled(*with_array_floats(args))
        found = compiled(*args)
        concrete.add(tree)
        return found

    return call
