"""The machine's own factorisations, and when `machine_jit` leaves a call to XLA."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from lpvdpc_jax.base.linalg import in_any_run, inverse_spd, solve_spd
from lpvdpc_jax.compiler import engine
from lpvdpc_jax.compiler.banded import solve_banded
from lpvdpc_jax.compiler.jit import machine_jit
from lpvdpc_jax.compiler.program import Program

pytestmark = pytest.mark.newest


def systems(n, count=6):
    rng = np.random.default_rng(n)
    roots = rng.normal(size=(count, n, n + 2))
    return [roots @ roots.swapaxes(1, 2), rng.normal(size=(count, n))]


def in_machine(function, own, lanes):
    first = [column[0] for column in own]
    return Program(lambda _, own: function(*own), (), first, len(own[0]), lanes)([], own)


@pytest.mark.parametrize("lanes", [False, True])
@pytest.mark.parametrize("n", [1, 2, 5, 9, 20, 37, 50])
def test_kernels_agree_with_lapack(n, lanes):
    matrices, rights = systems(n)
    (x, pivots), inverse = in_machine(
        lambda a, b: (solve_spd(a, b), inverse_spd(a)), [matrices, rights], lanes
    )
    expected = np.linalg.inv(matrices)
    np.testing.assert_allclose(inverse, expected, atol=1e-11)
    np.testing.assert_allclose(x, np.einsum("rij,rj->ri", expected, rights), atol=1e-11)
    np.testing.assert_allclose(pivots, np.linalg.cholesky(matrices).diagonal(0, 1, 2) ** 2, 1e-11)


def test_kernels_have_the_plain_functions_derivatives():
    def value(root, right):
        return jnp.sum(jnp.sin(solve_spd(root @ root.T, right)[0] @ inverse_spd(root.T @ root)))

    own, slopes = systems(4), jax.grad(value, (0, 1))
    for ours, plain in zip(in_machine(slopes, own, True), jax.vmap(slopes)(*own), strict=True):
        np.testing.assert_allclose(ours, plain, 1e-7, 1e-10)


def test_a_branch_for_any_run_is_taken_by_those_beside_it():
    flags = np.array([0, 0, 1, 0, 0, 0, 0, 0, 1]) > 0
    taken = in_machine(lambda flag: lax.cond(in_any_run(flag), lambda: 1, lambda: 0), [flags], True)
    assert taken.tolist() == [1, 1, 1, 1, 0, 0, 0, 0, 1]


def test_machine_jit_compiles_once_and_leaves_transformations_to_xla(monkeypatch):
    programs, code = [], engine.Code.__init__
    monkeypatch.setattr(engine.Code, "__init__", lambda *args: programs.append(1) or code(*args))
    power = machine_jit(lambda x, exponent: x**exponent)
    assert [power(jnp.array(x), 2) for x in (2.0, 3.0)] == [4, 9]
    assert isinstance(power(jnp.array(2.0), 2), jax.Array) and len(programs) == 1
    assert jax.grad(power)(2.0, 3) == 12 and len(programs) == 1
    assert power(jnp.array(2.0), 3) == 8 and len(programs) == 2
    np.testing.assert_allclose(machine_jit(jnp.linalg.inv)(2 * jnp.eye(2)), jnp.eye(2) / 2)


def test_machine_jit_tells_its_own_errors_from_the_functions(monkeypatch):
    with pytest.raises(TypeError, match="reshape"):
        machine_jit(lambda x: x.reshape(3))(jnp.ones(4))
    monkeypatch.setattr(engine, "translate", lambda module, form: ("no LLVM", None))
    with pytest.warns(RuntimeWarning, match="unexpected RuntimeError"):
        assert machine_jit(lambda x: 7 * x)(jnp.ones(())) == 7


@pytest.mark.parametrize("sizes", [(1, 1, 1), (3, 5, 9), (37, 200, 7)])
def test_the_banded_solve_agrees_with_lapack(sizes, monkeypatch):
    count, size, width = sizes
    rng = np.random.default_rng(0)
    band, sides = rng.normal(size=(size, width)) / width, rng.normal(size=(count, size))
    ours = solve_banded(band, sides.copy())
    monkeypatch.setenv("LPVDPC_NATIVE", "0")
    np.testing.assert_allclose(ours, solve_banded(band, sides), atol=1e-12)
