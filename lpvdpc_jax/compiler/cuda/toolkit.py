"""From a kernel's LLVM text to a GPU's machine code, with libdevice and ptxas."""

import importlib.util
import os
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import NamedTuple

from lpvdpc_jax.compiler.cuda.driver import Failure

_NEWEST = 80  # The architecture that LLVM writes for. ptxas takes that to any later one.


class Toolkit(NamedTuple):
    ptxas: Path
    libdevice: Path


def _folders(cuda_version: int) -> Iterator[Path]:
    """Those of NVIDIA's wheels, which JAX's extras install, and then the system's."""
    wheels = importlib.util.find_spec("nvidia")
    for place in (wheels and wheels.submodule_search_locations) or ():
        # A driver loads no code of a later major version.
        yield from (Path(place, f"cu{version}") for version in range(cuda_version, 12, -1))
        yield Path(place, "cuda_nvcc")
    yield from (Path(os.environ[name]) for name in ("CUDA_HOME", "CUDA_ROOT") if name in os.environ)
    if on_path := shutil.which("ptxas"):
        yield Path(on_path).resolve().parents[1]
    yield Path("/usr/local/cuda")


def find_toolkit(cuda_version: int) -> Toolkit:
    for folder in _folders(cuda_version):
        found = Toolkit(folder / "bin" / "ptxas", folder / "nvvm" / "libdevice" / "libdevice.10.bc")
        if all(path.is_file() for path in found):
            return found
    raise Failure(
        f"ptxas and libdevice were not found (install the extra cuda{min(cuda_version, 13)}, or "
        "set CUDA_HOME)"
    )


def _output(name: str, command: list[object], given: str = "") -> str:
    try:
        done = subprocess.run(
            list(map(str, command)), input=given, capture_output=True, text=True, errors="replace"
        )
    except OSError as error:
        raise Failure(f"{name} cannot be started ({error})") from error
    if done.returncode:
        lines = done.stderr.strip().splitlines() or [f"exit code {done.returncode}"]
        said = next((line for line in lines if "error" in line.lower()), lines[-1])
        raise Failure(f"{name} failed ({said.strip()})")
    return done.stdout


def ptx_of(text: str, toolkit: Toolkit, architecture: int) -> str:
    script, target = Path(__file__).with_name("ptx.py"), f"sm_{min(architecture, _NEWEST)}"
    command = [sys.executable, "-P", script, toolkit.libdevice, target]
    return _output(f"LLVM with {toolkit.libdevice}", command, text)


def assembled(ptx: str, toolkit: Toolkit, architecture: int) -> bytes:
    """The driver could do this too, but not so that Ctrl-C ends it or that our cache keeps it."""
    with tempfile.TemporaryDirectory() as folder:
        source, code = Path(folder, "run.ptx"), Path(folder, "run.cubin")
        source.write_text(ptx, encoding="ascii")
        _output("ptxas", [toolkit.ptxas, f"-arch=sm_{architecture}", source, "-o", code])
        return code.read_bytes()
