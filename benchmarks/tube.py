"""`Tube` against the true worst case of random plants, and the time of its step."""

import dataclasses
import functools
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lpvdpc_jax as dpc
from benchmarks import problems
from benchmarks.report import table, timed
from tests.support.worst_case import Doubt

_PLANTS = 100
_LIMITS = dpc.Limits(u=(-2, 2), y=(-1, 1))


def guarantee(channels: int, signals: int, errors: bool) -> tuple[Any, ...]:
    ok, broken, widths = np.zeros(3, int), np.zeros(3, int), []
    for seed in range(_PLANTS):
        doubt = Doubt.random(seed, channels, channels, signals)
        doubt = dataclasses.replace(doubt, error=doubt.error * errors)
        strategies = (dpc.Frozen(), dpc.Robust(bounds=(0, 1), rate=doubt.rate), doubt.tube())
        plans = [doubt.plan(each, _LIMITS, np.array([1.5, -1.5])[:channels]) for each in strategies]
        found = [doubt.extremes(plan.u, search=plan.tube is not None) for plan in plans]
        solved = np.array([plan.ok for plan in plans])
        ok += solved
        broken += solved & (np.abs(found).max((1, 2, 3)) > 1 + 1e-6)
        widths.append(
            np.max(np.diff(plans[2].tube, axis=0)[0, -1] / np.diff(found[2], axis=0)[0, -1])
        )
    name = f"{channels} × {channels}, {signals} in p, {'with' if errors else 'no'} errors"
    cells = (f"{some} of {all}" for some, all in zip(broken, ok, strict=True))
    return name, *cells, f"{np.median(widths):.2f}; {max(widths):.2f}"


def _stepping(case: problems.Case, controller: dpc.Controller) -> Callable[[], Any]:
    """The time of `RealTime` in a closed loop, without the plant's."""
    reference = np.vstack([case.draw(jax.random.key(index)).reference for index in range(10)])
    rest = np.zeros((controller.predictor.past, reference.shape[1]))
    loop = dpc.RealTime(controller, dpc.Trajectory(rest, rest))

    def play() -> float:
        advance, now, spent = case.host_plant(rest[0]), rest[0], 0.0
        loop.reset(dpc.Trajectory(rest, rest))
        for wanted in reference:
            began = time.perf_counter()
            u = loop.step(now, wanted)[0]
            spent += time.perf_counter() - began
            now = advance(u)
        return spent

    return play


def speed(case: problems.Case, limit: float) -> tuple[Any, ...]:
    """p may cross its recorded range in 200 samples."""
    base, key = case.controller, jax.random.key(0)
    schedule, (_, scale, lower, upper, *_) = base.scheduling.schedule, base.predictor._coverage
    tube = dpc.Tube(schedule, bounds=(lower, upper), rate=(upper - lower) / 200, error=1e-4 * scale)
    limits = dpc.Limits(base.limits.u, (-limit, limit))
    both = [base.replace(scheduling=each, limits=limits) for each in (dpc.Frozen(schedule), tube)]

    def study(controller: dpc.Controller) -> Callable[[], float]:
        run = functools.partial(dpc.monte_carlo, controller, case.draw, progress=False)
        return lambda: timed(lambda: run(case.runs // 4, key))[0]

    jobs = [*map(study, both), *(_stepping(case, each) for each in both)]
    times = np.median([[job() for job in jobs] for _ in range(6)][1:], axis=0)
    runs = [dpc.simulate(both[1], case.draw(jax.random.key(index))) for index in range(20)]
    bound = np.mean([np.abs(np.array(run.tube)).max((0, 2, 3)) > 0.98 * limit for run in runs])
    ok = np.mean([run.ok for run in runs])
    shares = (f"{100 * share:.0f} %" for share in (bound, ok))
    return case.name, *shares, times[1] / times[0], times[3] / times[2]


def times() -> str:
    disc, rig, large = problems.paper_disc(), problems.rig_size(), problems.large()
    cases = ((disc, 1.0), (disc, 0.5), (rig, 1.0), (rig, 0.3), (large, 2.0), (large, 0.35))
    header = ("Problem", "Tube on a limit", "Steps `ok`", "`monte_carlo`", "`RealTime`")
    return table(header, [speed(*case) for case in cases])


def measure(folder: Path) -> str:
    header = ("Plants", "`Frozen`", "`Robust`", "`Tube`", "Width over the true one: median; worst")
    rows = [guarantee(*each) for each in ((1, 1, False), (1, 1, True), (2, 2, True))]
    return f"{table(header, rows)}\n\n{times()}"
