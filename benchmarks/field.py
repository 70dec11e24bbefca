"""`design` on logs as people take them, against the best PID for the true plant and task."""

import time
from concurrent.futures import ThreadPoolExecutor
from dataclasses import replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.field_logs import CASES, Case
from benchmarks.report import alone, peak_gib, table
from benchmarks.tasks import in_parallel

RECORDS = 3
_MORE_GAIN, _MORE_DELAY = 1.3, 2
_NEAR = 1.15


class Result(NamedTuple):
    trusted: float
    cost: float
    with_gain: float
    with_delay: float
    every: float
    seconds: float
    gib: float


def cost_of(case: Case, loop: dpc.RealTime, rest: dpc.Trajectory) -> float:
    loop.reset(rest)
    return float(case.track(lambda y, r: loop.step(float(y), float(r))[0][0])[0])


def costs(case: Case, controller: dpc.Controller) -> list[float]:
    """On the true plant, with more gain, and with more dead time."""
    past = controller.predictor.past
    rest = dpc.Trajectory(np.full(past, case.u0), np.full(past, case.x0[0]))
    loop = dpc.RealTime(controller, rest)
    stronger = replace(case, rhs=lambda x, u: case.rhs(x, case.u0 + _MORE_GAIN * (u - case.u0)))
    later = replace(case, delay=case.delay + _MORE_DELAY)
    return [cost_of(plant, loop, rest) for plant in (case, stronger, later)]


def designed(name: str, seed: int) -> Result:
    case = CASES[name]
    data, began = dpc.Trajectory(*case.record(seed), dt=case.dt), time.perf_counter()
    result = dpc.design(data, dpc.Limits(case.bounds), progress=False)
    spent = time.perf_counter() - began, peak_gib()
    return Result(
        float(result.trusted), *costs(case, result.controller), result.controller.every, *spent
    )


def yardstick(name: str) -> float:
    return CASES[name].yardstick()


def measure(folder: Path) -> str:
    rows: list[Any] = []
    ratios, with_gain = [], []
    calls = [f"designed({name!r}, {seed})" for name in CASES for seed in range(RECORDS)]
    with ThreadPoolExecutor(2) as pool:
        results = np.reshape(
            list(pool.map(alone, [__name__] * len(calls), calls)), (len(CASES), RECORDS, -1)
        )
    yardsticks = in_parallel(yardstick, zip(CASES))
    for name, best, result in zip(CASES, yardsticks, results, strict=True):
        found = Result(*result.T)
        each = zip(found.cost / best, found.trusted, strict=True)
        cells = ", ".join(f"{cost:.2f}{'' if trusted else ' (refused)'}" for cost, trusted in each)
        worst = (f"{np.max(part) / best:.2f}" for part in (found.with_gain, found.with_delay))
        spent = f"{np.max(found.seconds):.0f}", f"{np.max(found.gib):.2f}"
        rows.append((name, f"{best:.4f}", cells, *worst, int(np.median(found.every)), *spent))
        ratios += list(np.where(found.trusted, found.cost / best, np.inf))
        with_gain += list(np.divide(found.with_gain, best))
    near = np.array(ratios) <= _NEAR
    header = ("Log", "Best PID", "Cost over it, three records", "30 % more gain")
    header += ("2 more samples of delay", "`every`", "Seconds", "GiB")
    return (
        f"{table(header, rows)}\n\n{near.sum()} of {len(near)} are trusted and within {_NEAR} "
        f"of the best PID, and the median is {np.median(ratios):.2f}. With 30 % more gain, "
        f"the worst of those costs {np.max(np.array(with_gain)[near]):.2f}."
    )
