import os
import subprocess
import sys

import jax.numpy as jnp
import numpy as np
import pytest

from lpvdpc_jax.base import cache
from lpvdpc_jax.compiler import engine
from lpvdpc_jax.compiler.program import Machine

SCRIPT = """
import jax
from lpvdpc_jax.base.cache import cache_folder
from lpvdpc_jax.storage.programs import keeping_programs

def run():
    jax.clear_caches()
    with keeping_programs():
        assert jax.jit(lambda x: 2 * x)(1.5) == 3

run()
(entry,) = (cache_folder() / "compiled").glob("*lambda*")
for length in (100, 0):
    entry.write_bytes(entry.read_bytes()[:length])
    run()
    assert len(entry.read_bytes()) > 100
"""


def test_a_truncated_program_is_stored_again(tmp_path):
    environment = os.environ | {"LPVDPC_CACHE": str(tmp_path)}
    del environment["JAX_COMPILATION_CACHE_DIR"]
    command = [sys.executable, "-W", "error::UserWarning", "-c", SCRIPT]
    subprocess.run(command, env=environment, check=True)


@pytest.fixture
def translations(tmp_path, monkeypatch):
    """Grows with each program that is compiled, and not taken from an empty cache."""
    found, translate = [], engine.translate
    monkeypatch.setenv("LPVDPC_CACHE", str(tmp_path))
    monkeypatch.setattr(engine, "translate", lambda *args: found.append(1) or translate(*args))
    return found


def assert_adds(values):
    machine = Machine(lambda x: x + jnp.array(values), 2)
    machine.run()
    np.testing.assert_array_equal(machine.host, values)


def test_machine_code_is_reused_unless_it_differs_or_is_damaged(translations):
    assert_adds([1.0, 2.0])
    assert_adds([1.0, 2.0])
    assert len(translations) == 1
    (entry,) = cache.programs_folder().iterdir()
    entry.write_bytes(entry.read_bytes()[:-9])
    for values, count in (([1.0, 2.0], 2), ([1.0, 2.0], 2), ([1.0, np.nextafter(2.0, 3)], 3)):
        assert_adds(values)
        assert len(translations) == count


@pytest.mark.skipif(os.name == "nt", reason="it has other permissions")
@pytest.mark.parametrize(
    ("folder", "entry", "used"),
    [
        (0o707, 0o644, False),
        (0o770, 0o644, False),
        (0o750, 0o664, False),
        (0o755, 0o644, True),
        (0o700, 0o664, True),
    ],
)
def test_code_that_another_user_can_write_is_not_taken(translations, folder, entry, used):
    assert_adds([1.0, 2.0])
    next(cache.programs_folder().iterdir()).chmod(entry)
    cache.programs_folder().chmod(folder)
    assert_adds([1.0, 2.0])
    assert len(translations) == (1 if used else 2)


def test_a_cache_that_cannot_be_made_costs_only_time(translations, tmp_path):
    (tmp_path / "compiled").write_text("in the way")
    assert_adds([1.0, 2.0])


def test_the_entries_that_were_used_last_stay(translations, monkeypatch):
    monkeypatch.setattr(cache, "_LARGEST", 2500)
    for age, name in enumerate("ab"):
        cache.keep(name, bytes(1000))
        os.utime(cache.programs_folder() / name, (age, age))
    assert cache.fetch("a") == bytes(1000)
    cache.keep("c", bytes(1000))
    assert sorted(entry.name for entry in cache.programs_folder().iterdir()) == ["a", "c"]
