"""`design` on plants with a measured p or a moving reference, against the best scheduled PID."""

import time
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.further_plants import FURTHER
from benchmarks.report import alone, table
from benchmarks.tasks import in_parallel
from benchmarks.varying_plants import CASES, Varying

RECORDS = 3
PLANTS = CASES | FURTHER


def record(case: Varying, seed: int = 0) -> dpc.Trajectory:
    return dpc.Trajectory(*case.record(seed), dt=case.dt)


def cost_of(case: Varying, controller: dpc.Controller) -> float:
    past, levels = controller.predictor.past, (case.u0, case.x0[0], *[case.p0] * bool(case.spread))
    loop = dpc.RealTime(controller, dpc.Trajectory(*(np.full(past, x) for x in levels)))

    def policy(y: float, reference: np.ndarray, p: float) -> float:
        return loop.step(float(y), reference, p=float(p) if case.spread else None)[0][0]

    return float(case.track(policy)[0])


def designed(name: str, seed: int, told: bool = True) -> tuple[float, ...]:
    """Whether it is trusted, its cost and its seconds. The task always has its own preview."""
    case, job = PLANTS[name], dict[str, Any]()
    if told:
        job = {"reference": case.reference, "preview": case.preview}
    data, began = record(case, seed), time.perf_counter()
    result = dpc.design(data, dpc.Limits(case.bounds), progress=False, **job)
    seconds = time.perf_counter() - began
    return float(result.trusted), cost_of(case, result.controller), seconds


def yardstick(name: str) -> float:
    return PLANTS[name].yardstick()


def results(names: list[str], seeds: int, told: bool) -> np.ndarray:
    """As (plant, record, figure), each in a process of its own and two at a time."""
    calls = [f"designed({name!r}, {seed}, {told})" for name in names for seed in range(seeds)]
    with ThreadPoolExecutor(2) as pool:
        return np.reshape(list(pool.map(alone, [__name__] * len(calls), calls)), (-1, seeds, 3))


def cells(found: np.ndarray, best: float) -> str:
    return ", ".join(f"{cost / best:.2f}{' (refused)' * (not ok)}" for ok, cost, _ in found)


def measure(folder: Path) -> str:
    told, untold = (results(list(CASES), RECORDS, each) for each in (True, False))
    best = np.array(in_parallel(yardstick, zip(CASES)))
    rows = [
        (name, f"{own:.4f}", cells(a, own), cells(b, own), f"{max(*a[:, 2], *b[:, 2]):.0f}")
        for name, own, a, b in zip(CASES, best, told, untold, strict=True)
    ]
    with_p = [case.spread is not None for case in CASES.values()]
    ratios = (told[..., 1] / best[:, None])[with_p]
    header = ("Plant", "Best PID", "Cost over it, told the job", "Not told", "Seconds")
    return (
        f"{table(header, rows)}\n\nTold the job, {told[with_p, :, 0].sum():.0f} of the "
        f"{ratios.size} with a measured p are trusted. Their median is {np.median(ratios):.2f}, "
        f"and the worst costs {ratios.max():.2f}."
    )
