import gc
import itertools
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from lpvdpc_jax.compiler.engine import Machine
from lpvdpc_jax.compiler.packing import Packing, SharedBuffer

SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 7.0, 1e30, -1e30]
PAIRS = np.array(list(itertools.product(SPECIAL, repeat=2))).T
COMPARISONS = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge]
ARITHMETIC = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min]
BITWISE = [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor]
EXACT = [lax.neg, lax.abs, lax.sign, lax.square]
ROUNDING = [lax.floor, lax.ceil, lax.round, jnp.rint, lax.is_finite]
FUNCTIONS = [lax.sqrt, lax.rsqrt, lax.exp, lax.expm1, lax.log, lax.log1p, lax.sin, lax.cos]
FUNCTIONS += [lax.tan, lax.tanh, lax.sinh, lax.cosh, lax.asin, lax.acos, lax.atan]
TYPES = [jnp.float64, jnp.float32, jnp.int64, jnp.int32, jnp.int16, jnp.int8, jnp.bool_]


@pytest.fixture(autouse=True)
def _translate(monkeypatch):
    monkeypatch.delenv("LPVDPC_NATIVE", raising=False)


def assert_as_jax(function, cases, rtol=1e-13):
    """`function` gives JAX's results for each tuple of arrays in `cases`."""
    jitted = jax.jit(function)
    packing = Packing((cases[0], jitted(*cases[0])))

    def step(vector):
        given = packing.unpack(vector)[0]
        return packing.pack((given, function(*given)))

    machine = Machine(step, packing.size)
    given, found = packing.views(machine.host)
    for case in cases:
        for view, value in zip(given, case, strict=True):
            view[...] = value
        machine.run()
        pairs = zip(jax.tree.leaves(found), jax.tree.leaves(jitted(*case)), strict=True)
        for k, (ours, theirs) in enumerate(pairs):
            np.testing.assert_allclose(ours, np.asarray(theirs, float), rtol, err_msg=f"result {k}")


@pytest.mark.parametrize(("dtype", "rtol"), [(jnp.float64, 1e-13), (jnp.float32, 1e-5)])
def test_elementwise_on_floats(dtype, rtol):
    def function(a, b):
        a, b = a.astype(dtype), b.astype(dtype)
        binary = [f(a, b) for f in [*ARITHMETIC, *COMPARISONS, lax.atan2, lax.pow]]
        unary = [f(a) for f in [*EXACT, *ROUNDING, *FUNCTIONS]]
        zero_signs = [1 / f(a) for f in [*EXACT[:3], *ROUNDING[:4]]]
        return binary, unary, zero_signs, lax.clamp(b, a, dtype(2)), lax.select(a[70] > 0, a, b)

    assert_as_jax(function, [tuple(PAIRS)], rtol)


@pytest.mark.parametrize("dtype", [jnp.int64, jnp.int32, jnp.int8])
def test_elementwise_on_integers(dtype):
    def function(a, b):
        a, b = a.astype(dtype), b.astype(dtype)
        binary = [f(a, b) for f in [*ARITHMETIC, *COMPARISONS, *BITWISE]]
        return binary, [f(a) for f in [*EXACT, lax.bitwise_not]], lax.clamp(b, a, dtype(2))

    assert_as_jax(function, [tuple(PAIRS)], 0)


def test_elementwise_on_booleans():
    def function(a, b):
        a, b = a > 0, b > 0
        return [f(a, b) for f in [*COMPARISONS, *BITWISE, lax.max, lax.min, jnp.add]], ~a

    assert_as_jax(function, [tuple(PAIRS)], 0)


def test_conversions():
    def function(a):
        return [a.astype(first).astype(then) for first in TYPES for then in TYPES]

    assert_as_jax(function, [(np.array([*SPECIAL, 300.7, -40000.2]),)], 0)


def _loops(x, i):
    swapped = lax.fori_loop(0, jnp.clip(i, 0, 5), lambda _, c: (c[1], c[0][::-1]), (x, 2 * x))
    shifted = lax.fori_loop(0, 3, lambda _, c: (c[1], c[0] + x[0, 0, 0]), (x[1, 1, 1], x[0, 1, 2]))

    def outer(carry, row):
        inner = lax.while_loop(lambda c: c[0] < i % 4, lambda c: (c[0] + 1, c[1] + row), (0, carry))
        return inner[1], carry.T

    return swapped, shifted, lax.scan(outer, x[0], x, reverse=True)


STRUCTURES = {
    "layout": lambda x, i: (
        (x.transpose(2, 0, 1), x.T.reshape(6, 4), (x + 1).reshape(2, 1, 3, 4), x[::-1, :, ::-1]),
        (x[1:, ::2, 1::2], x[:, :1] * x[:1], lax.broadcast_in_dim(x[0], (3, 2, 4), (0, 2))),
        (jnp.concatenate([x, x[:, :0], -x], 1), lax.optimization_barrier(x)),
        lax.pad(x, x[0, 0, 0], [(1, 0, 0), (0, 2, 1), (1, 1, 2)]),
    ),
    "constants": lambda x, i: (
        (x + np.array([np.nan, -np.inf, 0.1, 2]), i * np.array([-3, 4], np.int32)),
        ((x > 0) & np.array([True, False, False, True]), jnp.full(3, True), jnp.eye(3, 4)),
        x.astype(np.float32) * np.array([0.1, 3, np.inf, -1], np.float32),
    ),
    "empty": lambda x, i: (x[:, :0].sum(1), jnp.pad(x[0, 0, :0], 1), x[0, :, :0] @ x[1, :0]),
    "indexing": lambda x, i: (
        (lax.dynamic_slice(x, (i, 1, -i), (1, 2, 2)), x[i], x[:, np.array([2, 0])]),
        lax.dynamic_update_slice(x, -x[:1, :2, :2], (i, i, 1)),
        x.at[jnp.stack([i, -i]), :, jnp.stack([1, i])].get(mode="clip"),
        jnp.take(x, jnp.array([[0, 1], [2, 3]]) + i, axis=2),
    ),
    "reductions": lambda x, i: [
        [f(x, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin)]
        + [jnp.any(x > 1, axis), jnp.all(x < 1, axis), jnp.argmax(x > 0, axis)]
        for axis in (None, 0, 2)
    ],
    "products": lambda x, i: (
        (x[0] @ x[1].T, x @ x[0, 0], x[0, 0] @ x[1, 1]),
        (jnp.einsum("bij,bkj->bik", x, x), jnp.einsum("ijb,ijc->cb", x, x)),
    ),
    "branches": lambda x, i: (
        lax.switch(i, [lambda: x, lambda: -x, lambda: x[::-1]]),
        lax.cond(x[0, 0, 0] > 0, lambda: (i, x > 0), lambda: (-i, x < 0)),
    ),
    "loops": _loops,
}


@pytest.mark.parametrize("name", STRUCTURES)
def test_array_operations(name):
    rng, cases = np.random.default_rng(0), []
    for k, i in enumerate([0, 1, 2, 3, -1, -2, 9, -9, 2**30, -(2**30)]):
        x = rng.integers(-8, 9, (2, 3, 4)) / 4  # With ties, and without rounding.
        x.flat[rng.choice(x.size, k % 5)] = rng.choice([np.nan, np.inf, -np.inf], k % 5)
        cases.append((x, np.array(i)))
    assert_as_jax(STRUCTURES[name], cases, 0)


def test_the_result_may_read_any_entry_of_the_vector_it_replaces():
    machine = Machine(lambda x: x[::-1], 5)
    machine.host[:] = range(5)
    machine.run()
    assert machine.host.tolist() == [4, 3, 2, 1, 0]


def test_machines_are_independent_and_last_as_long_as_run():
    machines = [Machine(lambda x, k=k: x + k, 2) for k in range(3)]
    host, run = machines[1].host, machines[1].run
    machines.append(machines)  # A cycle is freed in no particular order.
    del machines
    gc.collect()
    run()
    assert host.tolist() == [1, 1]


def test_a_result_of_another_shape_is_refused():
    with pytest.raises(ValueError, match="like its argument"):
        Machine(lambda x: jnp.tile(x, 2), 3)


def assert_falls_back(function, reason):
    buffer, x = SharedBuffer(function, 4), np.array([4.0, 1.0, 0.5, 3.0])
    assert reason in buffer.fallback
    buffer.host[:] = x
    buffer.run()
    np.testing.assert_allclose(buffer.host, function(jnp.asarray(x)), 1e-13)


@pytest.mark.parametrize(
    ("function", "reason"),
    [
        (lambda x: jnp.linalg.cholesky(x.reshape(2, 2)).ravel(), "custom_call"),
        (jnp.sort, "sort"),
        (lambda x: jnp.abs(x + 1j), "type"),
        (lambda x: x.astype(jnp.uint8).astype(float), "type"),
        (lambda x: lax.pad(x, 0.0, [(-1, 1, 0)]), "negative padding"),
    ],
)
def test_unknown_operations_fall_back(function, reason):
    assert_falls_back(function, reason)


def test_the_switch_falls_back(monkeypatch):
    monkeypatch.setenv("LPVDPC_NATIVE", "0")
    assert_falls_back(jnp.sin, "LPVDPC_NATIVE")


def test_another_backend_falls_back(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert_falls_back(jnp.sin, "gpu")


def test_a_missing_llvmlite_falls_back(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    assert_falls_back(jnp.sin, "llvmlite")
