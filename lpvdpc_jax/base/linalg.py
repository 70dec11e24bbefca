"""Dense kernels. For XLA, small ones avoid BLAS and LAPACK, whose calls would cost more than they.

While a function is traced `for_machine`, some call their namesakes in `compiler.kernels` instead.
"""

import functools
import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import jax.scipy.linalg as jsl
import numpy as np
from jax import lax
from jaxtyping import Array

LAPACK_FROM = 49  # Rows from which a library factorisation wins despite the call.
_BLAS_FROM = 40_000  # Multiplications from which a library product does.
_UNROLLED_UP_TO = 8

for_machine = jax.make_user_context(False)


def _kernel(name: str, like: Any, *arguments: Array) -> Any:
    results = jax.tree.map(lambda array: jax.ShapeDtypeStruct(array.shape, array.dtype), like)
    return jax.ffi.ffi_call(f"lpvdpc_{name}", results, vmap_method="sequential")(*arguments)


def _factor(matrix: Array) -> tuple[Array, Array]:
    return _kernel("factor", (matrix, jax.ShapeDtypeStruct((len(matrix),), matrix.dtype)), matrix)


@jax.custom_jvp
def _invert(matrix: Array) -> Array:
    return _kernel("invert", matrix, *_factor(matrix))


@jax.custom_jvp
def _solve(matrix: Array, right: Array) -> Array:
    return _kernel("solve", right, *_factor(matrix), right)


_invert.defjvps(lambda change, inverse, _: -mm(mm(inverse, change), inverse))
_solve.defjvps(
    lambda change, x, matrix, _: -mm(_invert(matrix), mm(change, x)),
    lambda change, _, matrix, __: mm(_invert(matrix), change),
)


def in_any_run(flag: Array) -> Array:
    """True if `flag` is, and perhaps otherwise: runs that go side by side all get one answer.

    A branch on it keeps them together. It must change nothing for a run whose own flag is false.
    """
    return _kernel("any_run", flag, flag) if for_machine.value else flag


def seldom(flag: Array) -> Array:
    """`flag`, for a branch that most steps do not take. A GPU's code for it is short, not quick."""
    return _kernel("seldom", flag, flag) if for_machine.value else flag


def by_precision(like: Any, double: float, single: float) -> float:
    """A tolerance that suits the floating type of `like`."""
    return double if like.dtype == jnp.float64 else single


def computed(*arrays: Array) -> tuple[Array, ...]:
    """The same arrays, but in memory.

    XLA inlines cheap expressions into the loops that use them, even where each entry is then
    computed many times and the loop no longer vectorises. It looks through
    `lax.optimization_barrier`, but not through a branch. This one is always taken.
    """
    if for_machine.value or max(array.size for array in arrays) <= _UNROLLED_UP_TO:
        return arrays
    return _computed(*arrays)


@jax.custom_jvp
def _computed(*arrays: Array) -> tuple[Array, ...]:
    first = arrays[0].ravel()[0]
    always = (first == first) | jnp.isnan(first)
    return lax.cond(always, lambda: arrays, lambda: tuple(map(jnp.sin, arrays)))


_computed.defjvp(lambda arrays, tangents: (_computed(*arrays), tuple(tangents)))


def mm(a: Array, b: Array) -> Array:
    """`a @ b` for a matrix or vector on either side."""
    if for_machine.value:
        sides = (((a.ndim - 1,), (0,)), ((), ()))
        return lax.dot_general(a, b, sides, preferred_element_type=jnp.result_type(a, b))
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


def stretch(signal: Array, k: Array | int, size: int) -> Array:
    """`signal[k : k + size]`, which is known to be in range."""
    return lax.dynamic_slice_in_dim(signal, k, size, allow_negative_indices=False)


def taken(array: Array, rows: np.ndarray) -> Array:
    """`array[rows]`, in the form that our compiler resolves while it unrolls."""
    axes = lax.GatherDimensionNumbers(
        tuple(range(rows.ndim, rows.ndim + array.ndim - 1)), (0,), (0,)
    )
    table, sizes = rows[..., None].astype(np.int32), (1, *array.shape[1:])
    return lax.gather(array, table, axes, sizes, mode="promise_in_bounds")


def for_each(function: Callable[[Any], Any], items: Any) -> Any:
    """`vmap` for XLA. Our machine code does better with one item at a time, in registers."""
    return lax.map(function, items) if for_machine.value else jax.vmap(function)(items)


def inverse_spd(matrix: Array) -> Array:
    """The inverse of a symmetric positive definite matrix."""
    if for_machine.value:
        return _invert(matrix)
    if len(matrix) >= LAPACK_FROM:
        root = lax.linalg.cholesky(matrix, symmetrize_input=False)
        root = jsl.solve_triangular(root, jnp.eye(len(matrix), dtype=root.dtype), lower=True)
        return mm(root.T, root)
    return -lax.fori_loop(0, len(matrix), lambda k, swept: sweep(swept, k), matrix)


def solve_spd(matrix: Array, right: Array) -> tuple[Array, Array]:
    """Solve a symmetric positive definite system. Also gives the pivots of the elimination."""
    size = len(right)
    if for_machine.value:
        return _solve(matrix, right), _factor(lax.stop_gradient(matrix))[1]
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


def pivoted_solver(matrix: Array, *, library: bool) -> Callable[[Array], Array]:
    """Factorise a square matrix with row pivoting. The result solves for one vector."""
    if library and not for_machine.value:
        return functools.partial(jsl.lu_solve, jsl.lu_factor(matrix))
    size = len(matrix)
    index = jnp.arange(size, dtype=jnp.int32)

    def eliminate(carry: tuple[Array, Array], k: Array) -> tuple[tuple[Array, Array], Array]:
        """Rows stay where they are. `turn` says at which column each was the pivot's."""
        work, turn = carry
        column = entry(work, k, axis=1)
        best = lax.argmax(jnp.where(turn == size, jnp.abs(column), -1), 0, jnp.int32)
        turn = jnp.where(index == best, k, turn)
        shares = jnp.where(turn == size, column / entry(column, best), 0)
        row = jnp.where(index > k, entry(work, best), 0)
        return (work - shares[:, None] * row, turn), best

    (work, turn), order = lax.scan(eliminate, (matrix, jnp.full_like(index, size)), index)

    def solve(right: Array) -> Array:
        def forward(rest: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
            k, row = now
            column = entry(work, k, axis=1)
            return rest - jnp.where(
                turn > k, column * (entry(rest, row) / entry(column, row)), 0
            ), None

        def backward(x: Array, now: tuple[Array, Array]) -> tuple[Array, None]:
            k, row = now
            own = entry(work, row)
            return jnp.where(index == k, (entry(rest, row) - mm(own, x)) / entry(own, k), x), None

        rest = lax.scan(forward, right, (index, order))[0]
        return lax.scan(backward, jnp.zeros_like(right), (index, order), reverse=True)[0]

    return solve


def diagonal(matrix: Array) -> Array:
    """The diagonal, without the gather that `jnp.diagonal` becomes."""
    return matrix.reshape(-1)[:: len(matrix) + 1]


def add_diagonal(matrix: Array, values: Array) -> Array:
    return jnp.where(jnp.eye(len(matrix), dtype=bool), matrix + values, matrix)


def push(window: Array, sample: Array) -> Array:
    """Drop the oldest row of `window` and append `sample`."""
    return jnp.concatenate([window[1:], sample[None]])
