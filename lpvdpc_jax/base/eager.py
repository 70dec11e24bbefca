"""Run one piece of array code in NumPy on concrete values, and in JAX under a transformation.

Fitting a predictor is a one-off, so compiling it would take a hundred times longer than
doing it. Yet the same code must be traceable, for gradients and for a fresh record in each run.
"""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax

from lpvdpc_jax.base.checks import is_concrete


def namespace(*trees: Any) -> Any:
    """`numpy` if every value is concrete, else `jax.numpy`."""
    return np if is_concrete(trees) else jnp


def to_host(tree: Any) -> Any:
    """The tree with its concrete arrays as NumPy arrays."""
    return jax.tree.map(lambda leaf: np.asarray(leaf) if is_concrete(leaf) else leaf, tree)


def frozen(tree: Any) -> Any:
    """The tree without derivatives."""
    return tree if is_concrete(tree) else lax.stop_gradient(tree)


def scan(xp: Any, step: Callable[[Any, Any], tuple[Any, Any]], carry: Any, xs: Any) -> Any:
    """`lax.scan`, or a Python loop that does the same."""
    if xp is jnp:
        return lax.scan(step, carry, xs)
    leaves, tree = jax.tree.flatten(xs)
    results = []
    for items in zip(*leaves, strict=True):
        carry, result = step(carry, jax.tree.unflatten(tree, items))
        results.append(result)
    return carry, jax.tree.map(lambda *parts: np.stack(parts), *results)


def each(xp: Any, function: Callable[[Any], Any], xs: Any) -> Any:
    """`function` of each entry along the first axis, one after the other."""
    return scan(xp, lambda _, x: (None, function(x)), None, xs)[1]


def solve_upper(upper: Any, right: Any) -> Any:
    if is_concrete((upper, right)):
        import scipy.linalg  # A learned controller starts without it.

        return scipy.linalg.solve_triangular(upper, right, check_finite=False)
    return jsl.solve_triangular(upper, right)
