"""TinyMPC's generated C++, for the plant of `osqp_c` as a state-space model."""

import importlib
import shutil
import subprocess
import sys
import tempfile
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

from benchmarks.problems import STEPS, Case
from tests.support.exported import run

_STEP_SIZES = (0.03, 0.1, 0.3, 1.0)  # Its rho. Which is best depends on the problem.


def state_rows(signals: np.ndarray) -> np.ndarray:
    """From rows of `[u before, y, references]`: the state `[y, y before, u before]`, and its
    references."""
    u, y, references = np.split(signals, [2, 4], axis=1)
    before = np.where(np.arange(len(y))[:, None] % STEPS, np.roll(y, 1, axis=0), y)
    references = references.reshape(len(y), -1, 2)
    earlier = np.concatenate([references[:, :1], references[:, :-1]], axis=1)
    wanted = np.concatenate([references, earlier, 0 * references], axis=2)
    return np.hstack([y, before, u, wanted.reshape(len(y), -1)])


def generated(case: Case) -> Iterator[tuple[float, str, list[Any]]]:
    """For each step size, a folder and the compiler's arguments. Nothing if it does not install."""
    with tempfile.TemporaryDirectory() as folder:
        # Apart and alone, since it asks for a SciPy that JAX has outgrown.
        install = [
            sys.executable,
            "-m",
            "pip",
            "install",
            "-q",
            "--no-deps",
            "-t",
            folder,
            "tinympc",
        ]
        if subprocess.run(install, check=False).returncode or not shutil.which("c++"):
            return
        sys.path.append(folder)
        tinympc, sources = (
            importlib.import_module("tinympc"),
            f"{folder}/tinympc/codegen/codegen_src",
        )
        flags = [
            "-DNDEBUG",
            "-w",
            f"-I{sources}",
            f"-I{sources}/include",
            f"-I{sources}/include/Eigen",
        ]
        parts = ("admm", "tiny_api", "rho_benchmark")
        run(
            "c++",
            "-O2",
            "-fPIC",
            "-c",
            *flags,
            *(f"{sources}/tinympc/{x}.cpp" for x in parts),
            folder=folder,
        )
        (b1, a1), (b2, a2) = case.plant.reshape(2, 2, 2, 2, 2)[:, :, 0].transpose(1, 2, 0, 3)
        a, b = np.zeros((6, 6)), np.vstack([b1, np.zeros((2, 2)), np.eye(2)])
        a[:2], a[2:4, :2] = np.hstack([a1, a2, b2]), np.eye(2)
        cost = case.controller.cost
        q, r = np.diag([float(cost.Q)] * 2 + [0.0] * 4), float(cost.R) * np.eye(2)
        for rho in _STEP_SIZES:
            own, solver = f"{folder}/{rho}/", tinympc.TinyMPC()
            # It adds rho to both weights, which would make it solve another problem.
            weights = (q - rho * np.eye(6), r - rho * np.eye(2))
            solver.setup(a, b, *weights, case.controller.predictor.horizon, rho=rho, max_iter=2000)
            solver._solver.codegen(own, False)  # Without building its Python extension.
            objects = [f"{folder}/{part}.o" for part in parts]
            driver = Path(__file__).with_suffix(".cpp")
            yield (
                rho,
                own,
                [
                    *flags,
                    "-I.",
                    f"-I{sources}/tinympc",
                    driver,
                    "src/tiny_data.cpp",
                    *objects,
                    "-lstdc++",
                ],
            )
