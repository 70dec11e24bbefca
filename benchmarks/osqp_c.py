"""An exported LTI controller on this machine, beside the code that OSQP and TinyMPC generate."""

import ctypes
import tempfile
from pathlib import Path
from typing import Any

import jax
import numpy as np
import osqp
import scipy.sparse

import lpvdpc_jax as dpc
from benchmarks import tinympc_c
from benchmarks.numpy_daqp import NumpyController, host_loop
from benchmarks.problems import random_case
from benchmarks.report import best_of, table
from tests.support.exported import run

_RUNS, _SIZE = 10, 3.0  # Set points this many times the usual ones make the limits bind.
_OURS = """
#include "controller.c"
void solve_all(int steps, const controller_real *rows, controller_real *u) {
    static controller_state state;
    static const controller_real zero[CONTROLLER_NU];
    enum { ROW = CONTROLLER_NU + CONTROLLER_NY * (1 + CONTROLLER_HORIZON) };
    for (int k = 0; k < steps; k++, rows += ROW) {
        const controller_real *y = rows + CONTROLLER_NU;
        controller_signals signals = {{y + CONTROLLER_NY, CONTROLLER_HORIZON}, .applied = rows};
        if (k % 100 == 0) controller_init(&state, zero, y);
        controller_step_with(&state, y, &signals, u + k * CONTROLLER_NU);
    }
}
"""


class _Listener(NumpyController):
    """Notes each step's signals and QP."""

    def __init__(self, case: Any) -> None:
        super().__init__(case)
        self.signals, self.vectors = [], []

    def step(self, y: np.ndarray, reference: np.ndarray) -> np.ndarray:
        self.signals.append(np.hstack([self.u, y, y, reference]))
        return super().step(y, reference)

    def _daqp(self, *problem: np.ndarray) -> np.ndarray:
        self.hessian, gradient, self.gain, upper, lower = problem
        self.vectors.append(np.hstack([gradient, lower, upper]))
        return super()._daqp(*problem)


def _built(folder: str, *arguments: Any) -> tuple[Any, float, float]:
    """The function, and the bytes that are constant and that are not."""
    run("cc", "-O2", "-fPIC", "-shared", *arguments, "-lm", "-o", "loop.so", folder=folder)
    text, data, bss = map(float, run("size", "loop.so", folder=folder).split()[6:9])
    return ctypes.CDLL(f"{folder}/loop.so").solve_all, text, data + bss


def measure(folder: Path) -> str:
    case = random_case("", 2, 10, 0.0, 0)
    heard, rows = _Listener(case), []
    references = [_SIZE * np.array(case.draw(jax.random.key(k)).reference) for k in range(_RUNS)]
    expected = np.vstack([host_loop(case, heard, np.zeros(2), each) for each in references])
    steps, n, found = len(expected), heard.n, np.zeros(expected.shape, np.float32)

    def row(name: str, built: tuple[Any, float, float], *arguments: Any) -> float:
        seconds = best_of(20, lambda: built[0](steps, *arguments, found.ctypes))
        error = float(np.abs(found - expected).max())
        rows.append((name, 1e6 * seconds / steps, error, *built[1:]))
        return error

    with tempfile.TemporaryDirectory() as scratch:
        dpc.export_c(case.controller, scratch)
        Path(scratch, "loop.c").write_text(_OURS)
        row("`export_c`", _built(scratch, "loop.c"), np.float32(heard.signals).ctypes)
    constraints = scipy.sparse.csc_matrix(np.vstack([np.eye(n), heard.gain]))
    hessian, vectors = scipy.sparse.csc_matrix(np.triu(heard.hessian)), np.float32(heard.vectors)
    for tolerance in (1e-3, 1e-5, 1e-6):
        with tempfile.TemporaryDirectory() as scratch:
            solver, (gradient, *bounds) = (
                osqp.OSQP(),
                np.split(heard.vectors[0], [n, 2 * n + heard.rows]),
            )
            options = {"eps_abs": tolerance, "eps_rel": tolerance, "check_termination": 5}
            solver.setup(hessian, gradient, constraints, *bounds, verbose=False, **options)
            solver.solve()  # It adapts its step size, which the generated code then keeps.
            solver.codegen(scratch, use_float=True, force_rewrite=True, extension_name=None)
            sources = [
                Path(__file__).with_suffix(".c"),
                "workspace.c",
                *Path(scratch).glob("src/*.c"),
            ]
            built = _built(scratch, "-I.", "-Iinc/public", "-Iinc/private", *sources)
            row(f"OSQP, tolerance {tolerance:g}", built, n, n + heard.rows, 2, vectors.ctypes)
    states, tiny = tinympc_c.state_rows(np.array(heard.signals)), {1e-3: [], 1e-5: []}
    limits = [
        ctypes.c_double(box[1]) for box in (case.controller.limits.u, case.controller.limits.y)
    ]
    for rho, own, arguments in tinympc_c.generated(case):
        built = _built(own, *arguments)
        for tolerance, tried in tiny.items():
            name = f"TinyMPC, tolerance {tolerance:g}, ρ = {rho:g}"
            row(name, built, ctypes.c_double(tolerance), *limits, states.ctypes)
            tried.append((*rows.pop()[:-1], "on the heap"))
    rows += [min(tried, key=lambda row: row[1]) for tried in tiny.values() if tried]
    header = ("", "µs a step", "Error in u", "Code and constants (bytes)", "Variables (bytes)")
    active = 100 * heard.constrained / steps
    return f"Limits are active on {active:.0f} % of the steps.\n\n{table(header, rows)}"
