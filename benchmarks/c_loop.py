"""Building and calling `c_loop.c`. It needs a C compiler, and fetches DAQP's sources with pip."""

import ctypes
import functools
import os
import subprocess
import sys
import tarfile
import tempfile
from concurrent.futures import ThreadPoolExecutor
from importlib.metadata import version
from pathlib import Path

import numpy as np

from benchmarks.problems import STEPS, Case
from lpvdpc_jax.base.threads import cores

# DAQP's own flags without its timers, and all that this processor has.
_CC = (os.environ.get("CC", "cc"), "-O3", "-march=native", "-fPIC", "-fno-math-errno")
_CC += ("-fassociative-math", "-fno-signed-zeros", "-fno-trapping-math")
_CC += ("-fno-semantic-interposition",)


@functools.cache
def _daqp() -> tuple[tempfile.TemporaryDirectory[str], list[str]]:
    """Where it is built, and the compiler's arguments that link to it."""
    folder = Path((kept := tempfile.TemporaryDirectory()).name)
    fetch = ("download", "-q", "--no-deps", "--no-binary", "daqp", f"daqp=={version('daqp')}")
    subprocess.run([sys.executable, "-m", "pip", *fetch], cwd=folder, check=True)
    with tarfile.open(next(folder.glob("*.tar.gz"))) as archive:
        archive.extractall(folder, filter="data")
    headers = f"-I{next(folder.glob('*/csrc/include'))}"
    subprocess.run([*_CC, headers, "-c", *folder.glob("*/csrc/src/*.c")], cwd=folder, check=True)
    return kept, [headers, *map(str, folder.glob("*.o")), "-lm"]


class CLoop:
    """Its scenarios are drawn beforehand, and it keeps no summary."""

    def __init__(self, case: Case) -> None:
        controller, predictor = case.controller, case.controller.predictor
        theta = np.asarray(predictor._coefficients)[0]
        sizes = {"CHANNELS": len(theta), "PAST": predictor.past, "HORIZON": predictor.horizon}
        sizes |= {"STEPS": STEPS, "DISC": len(case.plant) == 4, "VARYING": theta.shape[-1] > 1}
        macros = [f"-D{name}={value:d}" for name, value in sizes.items()]
        folder, daqp = _daqp()
        library = Path(folder.name) / f"{''.join(macros)}.so"
        source = Path(__file__).with_suffix(".c")
        subprocess.run([*_CC, *macros, "-shared", source, *daqp, "-o", library], check=True)
        self._study, self._horizon = ctypes.CDLL(str(library)).study, predictor.horizon

        cost, limits = controller.cost, controller.limits
        theta = np.moveaxis(np.pad(theta, [(0, 0)] * 3 + [(0, 2 - theta.shape[-1])]), -1, 0)
        weights = np.array([cost.R, 0.0 if cost.rate is None else cost.rate]) / cost.Q
        offset = np.sum(predictor._lift.p_offset)
        self._problem = np.hstack([theta.ravel(), offset, weights, limits.u, limits.y, case.plant])

    def prepare(self, starts: np.ndarray, references: np.ndarray) -> None:
        padded = np.pad(references, [(0, 0), (0, self._horizon), (0, 0)], mode="edge")
        self.inputs = np.zeros(references.shape)
        self._shares = [np.array_split(x, 4 * cores()) for x in (starts, padded, self.inputs)]

    def __call__(self, shortcut: bool) -> None:
        def share(*arrays: np.ndarray) -> int:
            problem, *pointers = (ctypes.c_void_p(x.ctypes.data) for x in (self._problem, *arrays))
            return self._study(problem, len(arrays[0]), shortcut, *pointers)

        with ThreadPoolExecutor(cores()) as pool:
            if failures := sum(pool.map(share, *self._shares)):
                raise RuntimeError(f"DAQP failed on {failures} steps.")
