"""Plans for a price against HiGHS and Clarabel, on random problems."""

from pathlib import Path
from typing import Any

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.priced_problems import KINDS, compared, drawn
from benchmarks.report import table
from benchmarks.tasks import in_parallel

_SIZES = ((8, 2, 2), (24, 2, 2), (48, 1, 1), (96, 2, 1))  # The horizon, inputs and outputs.
_EACH = 42


def _of_size(index: int) -> Any:
    def one(kind: str, seed: int) -> tuple[float, ...]:
        problem, solver = drawn(seed, kind, *_SIZES[index]), (dpc.OSQP, dpc.ActiveSet)[index % 2]
        plan = problem.plan(problem.controller(solver=solver()))
        return *compared(problem, plan, kind in (KINDS[0], KINDS[-1])), not plan.ok

    return np.array([[one(kind, 100 + seed) for seed in range(_EACH)] for kind in KINDS])


def measure(folder: Path) -> str:
    found, rows = np.hstack(in_parallel(_of_size, zip(range(len(_SIZES))))), []
    for kind, (right, *errors, relaxed) in zip(KINDS, found.swapaxes(1, 2), strict=True):
        cost, excess, distance = (float(each.max()) for each in errors)
        counts = f"{right.sum():.0f} of {len(right)}", int(relaxed.sum())
        rows.append((kind, *counts, cost, excess, distance or "not unique"))
    header = ("Kind", "Right status", "Band out of reach", "Worst error in the cost")
    return table((*header, "Worst excess", "Worst error in u"), rows)
