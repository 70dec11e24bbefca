"""Whether `tune` meets specifications, and whether its word on that is true."""

from pathlib import Path
from typing import Any

import jax
import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import table
from benchmarks.spec_problems import PROBLEMS, Problem

_RATE, _KEYS, _TRUTH = 0.95, 20, 100_000


def studied(problem: Problem, controller: Any, runs: int) -> dpc.Summary:
    options = {"specs": problem.specs, "loss": problem.loss, "progress": False}
    return dpc.monte_carlo(
        controller, problem.draw, runs, jax.random.key(1000), **options
    ).summary()


def tuned(problem: Problem, free: Any, seed: int) -> dpc.Tuned:
    options = {"loss": problem.loss, "specs": problem.specs, "pass_rate": _RATE, "free": free}
    return dpc.tune(
        problem.controller, problem.draw, jax.random.key(seed), progress=False, **options
    )


def measure(folder: Path) -> str:
    rows = []
    for name, make in PROBLEMS.items():
        problem = make()
        claims = [x for seed in range(_KEYS) if (x := tuned(problem, problem.many, seed)).met]
        start, *true = (
            100 * studied(problem, controller, _TRUTH).pass_probability
            for controller in (problem.controller, *(each.controller for each in claims))
        )
        false, spread = np.sum(np.less(true, 100 * _RATE)), f"{min(true):.1f} to {max(true):.1f} %"
        rows.append((name, f"{start:.0f} %", f"{len(claims)} of {_KEYS}", false, spread))
        print(rows[-1], flush=True)
    return table(("", "The start passes", "`met`", "False ones", "Their true rates"), rows)
