"""Dense kernels. Small ones avoid BLAS and LAPACK, so that a whole loop compiles to one function.

See `base.native` for why that pays.
"""

import math
from typing import Any

import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array

LAPACK_FROM = 49  # Rows from which a library factorisation wins despite the call.
_BLAS_FROM = 1500  # Multiplications from which a library product does.


def by_precision(like: Any, double: float, single: float) -> float:
    """A tolerance that suits the floating type of `like`."""
    return double if like.dtype == jnp.float64 else single


def mm(a: Array, b: Array) -> Array:
    """`a @ b` for a matrix or vector on either side."""
    if a.size * math.prod(b.shape[1:]) >= _BLAS_FROM:
        # GPUs round float32 products to fewer bits unless told otherwise.
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    return (a * b).sum(-1) if b.ndim == 1 else (a[..., None] * b).sum(-2)


def sweep(matrix: Array, k: Array, direction: Array | float = 1.0) -> Array:
    """Exchange unknown `k` of a symmetric system with its right-hand side; -1 undoes that."""
    hit = jnp.arange(len(matrix)) == k
    row = lax.dynamic_index_in_dim(matrix, k, keepdims=False, allow_negative_indices=False)
    column = jnp.where(hit, -direction, row)
    scaled = column * (1 / entry(row, k))
    return jnp.where(hit[:, None] | hit, 0, matrix) - column[:, None] * scaled


def entry(array: Array, k: Array) -> Array:
    """`array[k]` for an index known to be in range."""
    return lax.dynamic_index_in_dim(array, k, keepdims=False, allow_negative_indices=False)


def inverse_spd(matrix: Array) -> Array:
    """The inverse of a symmetric positive definite matrix."""
    if len(matrix) >= LAPACK_FROM:
        root = jsl.solve_triangular(jnp.linalg.cholesky(matrix), jnp.eye(len(matrix)), lower=True)
        return mm(root.T, root)
    return -lax.fori_loop(0, len(matrix), lambda k, swept: sweep(swept, k), matrix)


def solve_pivoted(matrix: Array, right: Array, *, library: bool) -> Array:
    """Solve a square system by elimination with row pivoting."""
    if library:
        return jnp.linalg.solve(matrix, right)
    size = len(matrix)
    index = jnp.arange(size)

    def eliminate(k: Array, work: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(entry(work.T, k)), -1))
        row = entry(work, best) / entry(entry(work, best), k)
        work = jnp.where((index == best)[:, None], entry(work, k), work)
        below = jnp.where(index > k, entry(work.T, k), 0)
        return jnp.where((index == k)[:, None], row, work - below[:, None] * row)

    upper = lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, right]))

    def substitute(step: Array, solution: Array) -> Array:
        k = size - 1 - step
        above = jnp.where(index < k, entry(upper.T, k), 0)
        return solution - above[:, None] * entry(solution, k)

    return lax.fori_loop(0, size, substitute, upper[:, size:])


def diagonal(matrix: Array) -> Array:
    """The diagonal, without the gather that `jnp.diagonal` becomes."""
    return matrix.reshape(-1)[:: len(matrix) + 1]


def add_diagonal(matrix: Array, values: Array) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + values, matrix)


def push(window: Array, sample: Array) -> Array:
    """Drop the oldest row of `window` and append `sample`."""
    return jnp.concatenate([window[1:], sample[None]])
