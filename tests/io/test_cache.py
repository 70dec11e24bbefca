import os
import subprocess
import sys

SCRIPT = """
import jax
from lpvdpc_jax.io.cache import cache_folder, keeping_programs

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
