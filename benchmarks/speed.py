"""Closed-loop steps a second, beside the peers, at several sizes."""

import functools
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lpvdpc_jax as dpc
from benchmarks import problems
from benchmarks.c_loop import CLoop
from benchmarks.numpy_daqp import NumpyController, host_loop
from benchmarks.peers import PaperInCvxpy, Qpax
from benchmarks.problems import STEPS, Case
from benchmarks.report import best_of, number, table, timed
from lpvdpc_jax.base.threads import one_blas_thread

KEY = jax.random.key(0)
_CHECKED = 20  # Runs whose inputs are compared.
_ROUNDS = 7
_HEADER = ("", "µs a step", "Steps a second", "Times the baseline", "Compile (s)", "Error in u")


class Race:
    """Times each entrant in turn with the baseline, so that a drifting machine cancels out."""

    def __init__(self, case: Case) -> None:
        self.case, self.rows = case, []
        scenarios = [case.draw(jax.random.fold_in(KEY, index)) for index in range(_CHECKED)]
        self.starts = [
            (
                np.zeros(s.reference.shape[1]) if s.x0 is None else np.array(s.x0[:1]),
                np.array(s.reference),
            )
            for s in scenarios
        ]
        self.baseline = NumpyController(case)
        self.inputs = self._baseline_round()[1]
        self.active = self.baseline.constrained / (_CHECKED * STEPS)
        times = [self._baseline_round()[0] for _ in range(_ROUNDS)]
        self.pace = float(np.median(times))
        self._add("NumPy and DAQP (the baseline)", self.pace, 1.0, "", "")

    def _add(self, name: str, pace: float, ratio: float, compiling: Any, error: Any) -> None:
        self.rows.append((name, pace, 1e6 / pace, ratio, compiling, error))

    def _baseline_round(self) -> tuple[float, np.ndarray]:
        with one_blas_thread():  # Threads only slow matrices this small down.
            seconds, inputs = timed(
                lambda: [host_loop(self.case, self.baseline, *s) for s in self.starts]
            )
        return 1e6 * seconds / (_CHECKED * STEPS), np.array(inputs)

    def _alternate(self, work: Callable[[], Any], runs: int, rounds: int) -> tuple[float, float]:
        """The median µs a step, and the median ratio to the baseline round that follows."""
        pairs = [(timed(work)[0], self._baseline_round()[0]) for _ in range(rounds)]
        seconds, baseline = np.transpose(pairs)
        pace = 1e6 * seconds / (runs * STEPS)
        return float(np.median(pace)), float(np.median(baseline / pace))

    def _error(self, inputs: np.ndarray) -> float:
        return float(np.abs(inputs - self.inputs[: len(inputs)]).max())

    def compiled(self, name: str, solver: Any, share: float = 1.0, rounds: int = _ROUNDS) -> None:
        case, runs = self.case, max(4, int(share * self.case.runs))
        controller = case.controller.replace(solver=solver)
        study = functools.partial(
            dpc.monte_carlo, controller, case.draw, key=KEY, progress=False, devices="cpu"
        )
        compiling, first = timed(lambda: study(4))
        pace, ratio = self._alternate(lambda: study(runs), runs, rounds)
        inputs = first._job.signals(min(_CHECKED, runs))[0]
        self._add(name, pace, ratio, compiling, self._error(inputs))

    def in_c(self) -> None:
        case, peer = self.case, CLoop(self.case)
        drawn = jax.vmap(lambda i: case.draw(jax.random.fold_in(KEY, i)))(np.arange(case.runs))
        references = np.array(drawn.reference)
        starts = np.zeros(references[:, 0].shape) if drawn.x0 is None else np.array(drawn.x0[:, :1])
        peer.prepare(starts, references)
        best = min(
            (functools.partial(peer, flag) for flag in (True, False)),
            key=lambda work: best_of(2, work),
        )
        pace, ratio = self._alternate(best, case.runs, _ROUNDS)
        self._add("The loop in C around DAQP", pace, ratio, "", self._error(peer.inputs[:_CHECKED]))

    def vectorised(self, name: str, solver: Any, share: float, rounds: int) -> None:
        case, runs = self.case, max(_CHECKED, int(share * self.case.runs))
        controller, indices = case.controller.replace(solver=solver), np.arange(runs)

        def inputs(index: Any) -> Any:
            return dpc.simulate(controller, case.draw(jax.random.fold_in(KEY, index))).u

        compiling, batch = timed(lambda: jax.jit(jax.vmap(inputs)).lower(indices).compile())
        error = self._error(np.asarray(batch(indices))[:_CHECKED])
        self._add(name, *self._alternate(lambda: batch(indices), runs, rounds), compiling, error)

    def in_python(self, name: str, kind: Any, steps: int) -> None:
        def set_up() -> Any:
            peer = kind(self.case)
            host_loop(self.case, peer, start, reference[:1])
            peer.failures = 0
            return peer

        start, reference = self.starts[0]
        compiling, peer = timed(set_up)
        with one_blas_thread():
            seconds, inputs = timed(lambda: host_loop(self.case, peer, start, reference, steps))
        error = number(float(np.abs(inputs - self.inputs[0, :steps]).max()))
        error += f", {peer.failures} of {steps} steps failed" * bool(peer.failures)
        self._add(
            name, 1e6 * seconds / steps, self.pace * steps / (1e6 * seconds), compiling, error
        )

    def report(self) -> str:
        ours = next(row[1] for row in self.rows if "ActiveSet" in row[0])
        faster = [row[0] for row in self.rows if row[1] < ours]
        verdict = f" Faster than `ActiveSet` here: {', '.join(faster)}." * bool(faster)
        title = (
            f"**{self.case.name}.** Limits are active on {100 * self.active:.0f} % of the steps."
        )
        return f"{title}{verdict}\n\n{table(_HEADER, self.rows)}"


def measure(folder: Path) -> str:
    reports = []
    for case, steps in (
        (problems.paper_disc(), 100),
        (problems.rig_size(), 10),
        (problems.saturated(), 0),
        (problems.large(), 5),
    ):
        race = Race(case)
        race.compiled("`monte_carlo`, `ActiveSet`", dpc.ActiveSet())
        race.compiled("`monte_carlo`, `OSQP` (jaxopt)", dpc.OSQP(), 0.4, 3)
        race.in_c()
        if steps:
            race.compiled("qpax in our loop", Qpax(), 0.003, 2)
            race.vectorised("qpax under `jit` and `vmap`", Qpax(), 0.003, 2)
            race.in_python("The paper's QP in CVXPY (Clarabel)", PaperInCvxpy, steps)
        reports.append(race.report())
    return "\n\n".join(reports)
