import subprocess
import sys
from pathlib import Path

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from jax import lax

from lpvdpc_jax.compiler import native
from lpvdpc_jax.compiler.native import compile_native
from tests.support.programs import is_one_call

pytestmark = pytest.mark.newest

TABLE = np.linspace(0, 1, 2000)  # JAX would pass it as an argument, and XLA not mark its loop.


@pytest.fixture(autouse=True)
def _by_default(monkeypatch):
    monkeypatch.delenv("LPVDPC_NATIVE", raising=False)


def compiled(body):
    """A loop around `body`, once its result has been checked."""

    def loop(x, count):
        return lax.fori_loop(0, count, lambda _, x: body(jnp.cos(x)) * TABLE, x)

    program, expected = compile_native(loop, jnp.ones(2000), jnp.array(3)), jnp.ones(2000)
    for _ in range(3):
        expected = body(jnp.cos(expected)) * TABLE
    np.testing.assert_allclose(program(jnp.ones(2000), jnp.array(3))[1], expected, 1e-12)
    return program


def test_a_large_constant_leaves_the_loop_in_one_piece_and_the_switch_does_not(monkeypatch):
    assert is_one_call(compiled(jnp.sin))
    monkeypatch.setenv("LPVDPC_NATIVE", "0")
    assert not is_one_call(compiled(jnp.sin))


SCATTER = """
import jax
jax.config.update("jax_enable_x64", True)
from tests.compiler.test_native import compiled, is_one_call, np
assert is_one_call(compiled(lambda x: x.at[np.array([9, 4, 9])].add(x[:3])))
"""


def test_a_scatter_does_so_too_with_the_code_generator_that_users_get():
    subprocess.run([sys.executable, "-c", SCATTER], check=True, cwd=Path(__file__).parents[2])


def test_an_obstacle_is_named(monkeypatch):
    with pytest.warns(RuntimeWarning, match="it uses sort"):
        compiled(jnp.sort)
    monkeypatch.setattr(native, "_OPTIONS", {"no_such_option": True})
    with pytest.warns(RuntimeWarning, match="XLA refused it.*no_such_option"):
        compiled(jnp.sin)
    monkeypatch.setattr(jax, "__version_info__", (9, 0, 0))
    with pytest.warns(RuntimeWarning, match="untested"):
        assert not is_one_call(compiled(jnp.sin))
