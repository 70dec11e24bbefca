"""Dense kernels. Small ones avoid BLAS and LAPACK, so that a whole loop compiles to one function.

See `compiler.native` for why that pays.
"""

import math
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
from jax import lax
from jaxtyping import Array

LAPACK_FROM = 49  # Rows from which a library factorisation wins despite the call.
_BLAS_FROM = 40_000  # Multiplications from which a library product does.
_UNROLLED_UP_TO = 8


def by_precision(like: Any, double: float, single: float) -> float:
    """A tolerance that suits the floating type of `like`."""
    return double if like.dtype == jnp.float64 else single


@jax.custom_jvp
def computed(*arrays: Array) -> tuple[Array, ...]:
    """The same arrays, but in memory.

    XLA inlines cheap expressions into the loops that use them, even where each entry is then
    computed many times and the loop no longer vectorises. It looks through
    `lax.optimization_barrier`, but not through a branch. This one is always taken.
    """
    if max(array.size for array in arrays) <= _UNROLLED_UP_TO:
        return arrays
    first = arrays[0].ravel()[0]
    always = (first == first) | jnp.isnan(first)
    return lax.cond(always, lambda: arrays, lambda: tuple(map(jnp.sin, arrays)))


computed.defjvp(lambda arrays, tangents: (computed(*arrays), tuple(tangents)))


def mm(a: Array, b: Array) -> Array:
    """`a @ b` for a matrix or vector on either side."""
    if a.size * math.prod(b.shape[1:]) >= _BLAS_FROM or max(a.size, b.size) >= LAPACK_FROM**2:
        # GPUs round float32 products to fewer bits unless told otherwise.
        return jnp.matmul(a, b, precision=lax.Precision.HIGHEST)
    if b.ndim == 1:
        return (a * b).sum(-1)
    if a.ndim == 2 and min(len(a), b.shape[1]) > _UNROLLED_UP_TO:
        a, b = computed(a, b)
        return computed((a[..., None] * b).sum(-2))[0]
    return (a[..., None] * b).sum(-2)


def sweep(matrix: Array, k: Array, direction: Array | float = 1.0) -> Array:
    """Exchange unknown `k` of a symmetric system with its right-hand side; -1 undoes that."""
    hit = jnp.arange(len(matrix)) == k
    row = entry(matrix, k)
    column = jnp.where(hit, -direction, row)
    column, scaled, keep = computed(column, column * (1 / entry(row, k)), (~hit).astype(row.dtype))
    return matrix * keep[:, None] * keep - column[:, None] * scaled


def entry(array: Array, k: Array, axis: int = 0) -> Array:
    """Indexing, for an index that is known to be in range."""
    return lax.dynamic_index_in_dim(array, k, axis, keepdims=False, allow_negative_indices=False)


def inverse_spd(matrix: Array) -> Array:
    """The inverse of a symmetric positive definite matrix."""
    if len(matrix) >= LAPACK_FROM:
        root = lax.linalg.cholesky(matrix, symmetrize_input=False)
        root = jsl.solve_triangular(root, jnp.eye(len(matrix), dtype=root.dtype), lower=True)
        return mm(root.T, root)
    return -lax.fori_loop(0, len(matrix), lambda k, swept: sweep(swept, k), matrix)


def solve_spd(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve a symmetric positive definite system. Also gives the pivots of the elimination."""
    size = len(right)
    if size >= LAPACK_FROM:
        root = lax.linalg.cholesky(matrix, symmetrize_input=False)
        return jsl.cho_solve((root, True), right), diagonal(root) ** 2
    work = jnp.hstack([matrix, right[:, None]])
    if size <= _UNROLLED_UP_TO:
        rows, pivots, x = [], [], right[:0]
        for _ in range(size):
            pivots.append(work[0, 0])
            rows.append(work[0, 1:] * (1 / work[0, 0]))
            work = work[1:, 1:] - work[1:, :1] * rows[-1]
        for row in reversed(rows):
            x = jnp.concatenate([row[-1:] - mm(row[:-1], x), x])
        return x, jnp.stack(pivots)

    index = jnp.arange(size + 1)

    def factor(k: Array, upper: Array) -> Array:
        row = entry(work, k) - mm(entry(upper, k, axis=1), upper)
        row = jnp.where(index >= k, row * lax.rsqrt(entry(row, k)), 0)
        return lax.dynamic_update_index_in_dim(upper, row, k, 0, allow_negative_indices=False)

    upper = lax.fori_loop(0, size, factor, jnp.zeros_like(work))
    roots = diagonal(upper[:, :size])
    inverse_roots = 1 / roots

    def substitute(step: Array, x: Array) -> Array:
        k = size - 1 - step
        value = entry(x, k) * entry(inverse_roots, k)
        return jnp.where(index[:size] == k, value, x - value * entry(upper, k, axis=1))

    return lax.fori_loop(0, size, substitute, upper[:, size]), roots**2


def solve_pivoted(matrix: Array, right: Array, *, library: bool) -> Array:
    """Solve a square system by elimination with row pivoting."""
    if library:
        return jnp.linalg.solve(matrix, right)
    size = len(matrix)
    index = jnp.arange(size)

    def eliminate(k: Array, work: Array) -> Array:
        best = jnp.argmax(jnp.where(index >= k, jnp.abs(entry(work, k, axis=1)), -1))
        row = entry(work, best) / entry(entry(work, best), k)
        work = jnp.where((index == best)[:, None], entry(work, k), work)
        below = jnp.where(index > k, entry(work, k, axis=1), 0)
        return jnp.where((index == k)[:, None], row, work - below[:, None] * row)

    upper = lax.fori_loop(0, size, eliminate, jnp.hstack([matrix, right]))

    def substitute(step: Array, solution: Array) -> Array:
        k = size - 1 - step
        above = jnp.where(index < k, entry(upper, k, axis=1), 0)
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
