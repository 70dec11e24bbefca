"""The latency of one step, called from Python."""

import time
from pathlib import Path

import jax
import numpy as np

import lpvdpc_jax as dpc
from benchmarks import problems
from benchmarks.numpy_daqp import NumpyController
from benchmarks.report import table, timed
from lpvdpc_jax.base.threads import one_blas_thread

_HORIZONS = (12, 25, 48, 50, 100, 200)


@one_blas_thread()  # For the baseline's sake. Our step calls no BLAS.
def _latencies(case: problems.Case, runs: int) -> list[tuple]:
    past, horizon = case.controller.predictor.past, case.controller.predictor.horizon

    def rest(y: np.ndarray) -> dpc.Trajectory:
        return dpc.Trajectory(np.zeros((past, len(y))), np.tile(y, (past, 1)))

    baseline = NumpyController(case)
    compiling, ours = timed(lambda: dpc.RealTime(case.controller, rest(np.zeros(baseline.nu))))
    times, inputs = {"ours": [], "baseline": []}, {"ours": [], "baseline": []}
    for index in range(runs):
        scenario = case.draw(jax.random.key(index))
        start = np.zeros(baseline.nu) if scenario.x0 is None else np.array(scenario.x0[:1])
        padded = np.pad(scenario.reference, [(0, horizon), (0, 0)], mode="edge")
        ours.reset(rest(start))
        baseline.reset(start)
        for name, step in (("ours", ours.step), ("baseline", baseline.step)):
            advance, y = case.host_plant(start), start
            for k in range(problems.STEPS):
                window = padded[k : k + horizon]
                reference = window if name == "ours" else window[1:].ravel()
                began = time.perf_counter()
                answer = step(y, reference)
                times[name].append(1e6 * (time.perf_counter() - began))
                inputs[name].append(answer[0] if name == "ours" else answer)
                y = advance(inputs[name][-1])
    mine, theirs = (np.percentile(times[name], [50, 99]) for name in times)
    error = float(np.abs(np.subtract(inputs["ours"], inputs["baseline"])).max())
    return [
        (case.name, "NumPy and DAQP", *theirs, "", "", ""),
        ("", "`RealTime`", *mine, "{:.2f}, {:.2f}".format(*mine / theirs), compiling, error),
    ]


def measure(folder: Path) -> str:
    cases = ((problems.paper_disc(), 200), (problems.rig_size(), 100), (problems.large(), 20))
    header = (
        "Problem",
        "",
        "Median (µs)",
        "99th percentile (µs)",
        "Ratios",
        "Compile (s)",
        "Error in u",
    )
    sizes = table(header, [row for case in cases for row in _latencies(*case)])
    medians = np.array(
        [[row[2] for row in _latencies(problems.rig_size(horizon=n), 6)] for n in _HORIZONS]
    )
    rows = [("NumPy and DAQP", *medians[:, 0]), ("`RealTime`", *medians[:, 1])]
    powers = np.diff(np.log(medians[:, 1])) / np.diff(np.log(_HORIZONS))
    overall = np.polyfit(np.log(_HORIZONS), np.log(medians[:, 1]), 1)[0]
    return (
        f"{sizes}\n\n{table(('The rig: median (µs) at horizon', *map(str, _HORIZONS)), rows)}\n\n"
        f"Our time grows as the horizon to the power {overall:.1f} over this range, and "
        f"{powers[-1]:.1f} over its last doubling."
    )
