import gc
import itertools
import math
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax
from jax.scipy import special
from jax.scipy.interpolate import RegularGridInterpolator

from lpvdpc_jax.base.linalg import taken
from lpvdpc_jax.compiler import engine
from lpvdpc_jax.compiler.packing import Packing, SharedBuffer
from lpvdpc_jax.compiler.program import Machine, Program

pytestmark = pytest.mark.newest

SPECIAL = [np.nan, np.inf, -np.inf, 0.0, -0.0, 1.0, -1.0, 0.5, -2.5, 3.0, 7.0, 1e30, -1e30]
PAIRS = np.array(list(itertools.product(SPECIAL, repeat=2))).T
COMPARISONS = [lax.eq, lax.ne, lax.lt, lax.le, lax.gt, lax.ge]
ARITHMETIC = [lax.add, lax.sub, lax.mul, lax.div, lax.rem, lax.max, lax.min]
BITWISE = [lax.bitwise_and, lax.bitwise_or, lax.bitwise_xor]
EXACT = [lax.neg, lax.abs, lax.sign, lax.square]
ROUNDING = [lax.floor, lax.ceil, lax.round, jnp.rint, lax.is_finite]
FUNCTIONS = [lax.sqrt, lax.rsqrt, lax.exp, lax.expm1, lax.log, lax.log1p, lax.sin, lax.cos]
FUNCTIONS += [lax.tan, lax.tanh, lax.sinh, lax.cosh, lax.asin, lax.acos, lax.atan]
FUNCTIONS += [lax.asinh, lax.acosh, lax.atanh, lax.cbrt, lax.erf, lax.erfc, lax.logistic]
FUNCTIONS += [lax.exp2, jnp.log2]
SHIFTS = [lax.shift_left, lax.shift_right_logical, lax.shift_right_arithmetic]
TYPES = [jnp.float64, jnp.float32, jnp.int64, jnp.int32, jnp.int16, jnp.int8, jnp.bool_]
TYPES += [jnp.uint64, jnp.uint32, jnp.uint8]


@pytest.fixture(autouse=True)
def _translate(monkeypatch):
    monkeypatch.delenv("LPVDPC_NATIVE", raising=False)


def assert_as_jax(function, cases, rtol=1e-13):
    """`function` gives JAX's results for each tuple of arrays in `cases`, alone and in lanes."""
    jitted = jax.jit(function)
    own = [np.stack(column) for column in zip(*cases, strict=True)]
    lanes = Program(lambda _, own: function(*own), (), cases[0], len(cases), True)([], own)
    packing = Packing((cases[0], jitted(*cases[0])))

    def step(vector):
        given = packing.unpack(vector)[0]
        return packing.pack((given, function(*given)))

    machine = Machine(step, packing.size)
    given, found = packing.views(machine.host)
    for run, case in enumerate(cases):
        for view, value in zip(given, case, strict=True):
            view[...] = value
        machine.run()
        results = zip(*map(jax.tree.leaves, (found, lanes, jitted(*case))), strict=True)
        for k, (alone, together, theirs) in enumerate(results):
            for ours in (alone, together[run].astype(float)):
                np.testing.assert_allclose(ours, np.asarray(theirs, float), rtol, err_msg=str(k))


@pytest.mark.parametrize(("dtype", "rtol"), [(jnp.float64, 1e-13), (jnp.float32, 1e-5)])
def test_elementwise_on_floats(dtype, rtol):
    def function(a, b):
        a, b = a.astype(dtype), b.astype(dtype)
        binary = [f(a, b) for f in [*ARITHMETIC, *COMPARISONS, lax.atan2, lax.pow, jnp.copysign]]
        unary = [f(a) for f in [*EXACT, *ROUNDING, *FUNCTIONS]]
        zero_signs = [1 / f(a) for f in [*EXACT[:3], *ROUNDING[:4]]]
        return binary, unary, zero_signs, lax.clamp(b, a, dtype(2)), lax.select(a[70] > 0, a, b)

    assert_as_jax(function, [tuple(PAIRS)], rtol)


@pytest.mark.parametrize("dtype", [jnp.int64, jnp.int32, jnp.int8, jnp.uint64, jnp.uint8])
def test_elementwise_on_integers(dtype):
    def function(a, b):
        if jnp.issubdtype(dtype, jnp.unsignedinteger):  # Negative numbers then set the top bit.
            a, b = a.astype(int), b.astype(int)
        a, b = a.astype(dtype), b.astype(dtype)
        binary = [f(a, b) for f in [*ARITHMETIC, *COMPARISONS, *BITWISE, *SHIFTS]]
        unary = [f(a) for f in [jnp.negative, jnp.abs, lax.sign, lax.square, jnp.invert]]
        return binary, unary, lax.clamp(b, a, dtype(2))

    assert_as_jax(function, [tuple(PAIRS)], 0)


def test_our_own_tanh_is_the_c_librarys_to_rounding():
    x = np.concatenate([np.geomspace(1e-300, 30, 2000), np.linspace(-21, 21, 20_001)])
    found = Program(lambda _, x: jnp.tanh(x), (), x[0], len(x), True)([], [x])
    np.testing.assert_allclose(found, list(map(math.tanh, x)), rtol=7e-16)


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


def _nested(x, i):
    """A search with a step that halves, whose loops and branches lie inside each other."""

    def descend(row):
        def halved(row):
            return lax.while_loop(lambda r: r.max() > 1, lambda r: r.at[r.argmax()].divide(2), row)

        def move(state):
            row, k = state
            return lax.cond(row[k] > 0, halved, lambda r: r.at[k].set(jnp.sign(r[0])), row), k + 1

        return lax.while_loop(lambda state: state[1] < 3 + i % 2, move, (row, 0))

    finite = jnp.nan_to_num(x, posinf=5, neginf=-5)
    return descend(finite[0, 0]), jax.vmap(descend)(finite[1])


def _scatters(x, i):
    some, rows = jnp.stack([i, 1 - i, 2 + 0 * i]), np.array([2, 0, 2])
    window = lax.ScatterDimensionNumbers((1, 2), (0,), (0, 2))
    starts = jnp.stack([some[:2] % 2, some[1:]], 1)
    return (
        (x.at[0, 1].set(7.0), x.at[:, rows[:2]].set(x[:, 1:]), x.at[i, :, 1:3].set(-x[0, :, :2])),
        [getattr(x.at[:, rows], name)(x[::-1]) for name in ("add", "multiply", "min", "max")],
        [x.at[1, rows, some].add(x[0, 0, :3], mode=mode) for mode in ("drop", "clip")],
        (x.at[:, i.astype(jnp.uint8)].set(0.0), (x > 0).at[i].set(True)),
        jax.vmap(lambda row, k: row.at[k].add(1.5))(x[0], some),
        lax.scatter_add(x, starts, x[:, :, :2], window),  # With windows that stick out.
    )


def _windows(x, i):
    cumulative = (lax.cumsum, lax.cumprod, lax.cummax)
    options = ((1, 2, 2), (1, 1, 2), ((0, 0), (1, 0), (1, 2)), (1, 2, 1), (1, 1, 2))
    return (
        [f(x, axis, reverse) for f in cumulative for axis in (0, 2) for reverse in (False, True)],
        (jnp.cumsum(x > 0), jnp.cumsum(x[:1], 0), lax.reduce_window(x, 0.0, lax.add, *options)),
        lax.reduce_window(x, -np.inf, lax.max, (2, 2, 1), (1, 1, 1), "VALID"),
    )


STRUCTURES = {
    "layout": lambda x, i: (
        (x.transpose(2, 0, 1), x.T.reshape(6, 4), (x + 1).reshape(2, 1, 3, 4), x[::-1, :, ::-1]),
        (x[1:, ::2, 1::2], x[:, :1] * x[:1], lax.broadcast_in_dim(x[0], (3, 2, 4), (0, 2))),
        (jnp.concatenate([x, x[:, :0], -x], 1), lax.optimization_barrier(x)),
        lax.pad(x, x[0, 0, 0], [(1, 0, 0), (0, 2, 1), (1, 1, 2)]),
        lax.pad(x, 9.0, [(-1, 1, 0), (-1, -1, 1), (2, -3, 2)]),
        lax.pad(x, 9.0, [(-2, 1, 0), (0, 0, 0), (0, 0, 0)]),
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
        jnp.take_along_axis(x, jnp.argmax(x, 1, keepdims=True) + i, 1),
        jax.vmap(lambda a, k: lax.dynamic_slice(a, (k, i), (2, 2)), (1, 0))(x, jnp.arange(3) - i),
    ),
    "nested": _nested,
    "scatters": _scatters,
    "windows": _windows,
    "sorting": lambda x, i: (
        [f(x, axis=axis) for f in (jnp.sort, jnp.argsort) for axis in (None, 1)],
        (jnp.searchsorted(np.linspace(-2, 2, 9), x), lax.sort((x > 0, x), num_keys=2)),
    ),
    "reductions": lambda x, i: [
        [f(x, axis) for f in (jnp.sum, jnp.prod, jnp.max, jnp.min, jnp.argmax, jnp.argmin)]
        + [jnp.any(x > 1, axis), jnp.all(x < 1, axis), jnp.argmax(x > 0, axis)]
        for axis in (None, 0, 2)
    ],
    "products": lambda x, i: (
        (x[0] @ x[1].T, x @ x[0, 0], x[0, 0] @ x[1, 1]),
        (jnp.einsum("bij,bkj->bik", x, x), jnp.einsum("ijb,ijc->cb", x, x)),
        jnp.dot(x[0].astype(np.float32), x[1, 0].astype(np.float32), preferred_element_type=float),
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


def _in_place(x):
    """Carries that read themselves and each other, where an entry must not be written twice."""

    def turn(_, carry):
        a, b, c, d = carry
        return 2 * a + b, b - a[1], c[::-1] + c[0], jnp.roll(d, 1, -1) - a

    return lax.fori_loop(0, 3, turn, (x, x, x, -x)), lax.scan(lambda c, row: (c + row, c), x[0], x)


@pytest.mark.parametrize("shape", [(2, 5), (9, 8), (13, 22), (31, 3)])
def test_lengths_that_vectors_and_tiles_do_not_divide(shape):
    def function(x, y):
        products = (x @ y.T, x.T @ y, x @ y[0], x[:, 0] @ y, x[1:, :-1] @ y[:, 1:].T, x[1] @ y[1])
        reduced = [f(x, axis) for f in (jnp.sum, jnp.argmax, jnp.min) for axis in (None, 0, 1)]
        padded = (jnp.pad(x, (1, 2)), jnp.hstack([x, 2 * y]), jnp.where(jnp.eye(*shape) > 0, x, y))
        return products, reduced, padded, jnp.any(x > 1.8, -1), _in_place(x)

    rng = np.random.default_rng(0)
    assert_as_jax(function, [tuple(rng.integers(-8, 9, (2, *shape)) / 4) for _ in range(5)], 0)


def test_random_draws():
    def function(seed):
        key = jax.random.fold_in(jax.random.key(1), seed)
        draws = (jax.random.normal, jax.random.uniform, jax.random.rademacher)
        return [draw(key, (5,)) for draw in draws], jax.random.permutation(key, 6)

    assert_as_jax(function, [(np.array(seed),) for seed in range(6)], 1e-12)


GRID = np.linspace(-2, 2, 200)  # Too large for JAX to keep inside a program by itself.
WEIGHTS = np.random.default_rng(0).normal(size=(2, 16, 16)) / 4


def _network(x):
    def layers(z):
        hidden = jnp.tanh(
            WEIGHTS[0] @ jnp.zeros(16).at[np.array([1, 5, 6])].set(z[np.array([2, 0, 2])])
        )
        return jax.nn.sigmoid(WEIGHTS[1] @ hidden)[::5]

    points = x.reshape(2, 3)
    return [jax.vmap(mode(layers))(points) for mode in (jax.jacfwd, jax.jacrev, jax.hessian)]


SCHEDULES = {
    "tables": lambda x: (
        [jnp.interp(x, GRID, np.cos(GRID), period=period) for period in (None, 4.5)],
        RegularGridInterpolator((GRID[::13], GRID[::13]), WEIGHTS[0])(x.reshape(3, 2)),
    ),
    "pieces": lambda x: (
        jnp.piecewise(x, [x < -1, x > 1], [jnp.sin, 2.0, jnp.square]),
        (jnp.digitize(x, GRID), jnp.median(x), jnp.unwrap(3 * x), jnp.nextafter(x, 1.0) - x),
    ),
    "curves": lambda x: (
        (jnp.sinc(x), jnp.polyval(GRID[:4], x), special.erf(x), special.ndtr(x)),
        (jax.nn.softplus(x), jax.nn.gelu(x, approximate=False), jax.nn.softmax(x)),
    ),
    "network": _network,
}


@pytest.mark.parametrize("name", SCHEDULES)
def test_ordinary_scheduling_functions(name):
    cases = [(x,) for x in 1.5 * np.random.default_rng(0).normal(size=(10, 6))]
    assert_as_jax(SCHEDULES[name], cases, 1e-10)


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
        (lambda x: jnp.linalg.cholesky(x.reshape(2, 2)).ravel(), "a call of lapack"),
        (lambda x: jnp.sort(jnp.tile(x, 200))[::200], "a sort of over"),
        (lambda x: jnp.abs(x + 1j), "type"),
        (lambda x: jnp.convolve(x, x, "same"), "convolution"),
        (lambda x: jax.debug.callback(lambda: None) or x, "callback"),
    ],
)
def test_unknown_operations_fall_back(function, reason):
    assert_falls_back(function, reason)


def test_the_switch_falls_back(monkeypatch):
    monkeypatch.setenv("LPVDPC_NATIVE", "0")
    assert_falls_back(jnp.sin, "LPVDPC_NATIVE")


def test_an_error_in_the_translator_falls_back(monkeypatch):
    monkeypatch.setattr(engine, "translate", lambda module, form: ("no LLVM", None))
    assert_falls_back(jnp.cosh, "unexpected RuntimeError")


def test_an_error_in_the_function_is_raised():
    with pytest.raises(TypeError, match="reshape"):
        SharedBuffer(lambda x: x.reshape(3), 4)


def test_another_default_backend_changes_nothing(monkeypatch):
    monkeypatch.setattr(jax, "default_backend", lambda: "gpu")
    assert SharedBuffer(jnp.sin, 4).fallback is None


def test_a_missing_llvmlite_falls_back(monkeypatch):
    monkeypatch.setitem(sys.modules, "llvmlite.binding", None)
    assert_falls_back(jnp.sin, "llvmlite")


def test_loops_whose_arrays_are_unrolled():
    def advance(carry, row):
        a, b = carry
        picked = taken(a, np.array([[2, 0], [1, 1]]))
        mixed = jnp.einsum("bij,bjk->bki", picked.reshape(2, 4, 2), b) * 0.2
        spread = lax.pad(mixed[:, ::-1, ::2], row[0], [(0, 0, 0), (1, 0, 0), (0, 1, 1)])
        a = jnp.concatenate([a[1:], jnp.tanh(spread.max(0).sum(0, keepdims=True) + row)])
        return (a, jnp.where(b > 0, b.swapaxes(0, 1), mixed[..., 1:3] + 1.0 * b)), spread.prod(1)

    rng = np.random.default_rng(0)
    cases = [tuple(rng.normal(size=s) for s in ((3, 4), (2, 2, 2), (5, 4))) for _ in range(5)]
    assert_as_jax(lambda a, b, rows: lax.scan(advance, (a, b), rows), cases, 1e-10)
