"""Held-out error on measured records: automatic settings beside the LTI predictor."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import MEASURED, table

_HORIZON = 20


def _records(folder: Path) -> Iterator[tuple[str, dpc.Trajectory, dpc.Trajectory]]:
    for suffix in ("csv", "mat", "npz"):
        disc = dpc.read(folder / f"disc.{suffix}", u="u", y="th")
        yield f"disc.{suffix}", disc[:2000], disc[28_000:]
    yield "disc.csv, 28,000 rows", disc[:28_000], disc[28_000:]
    yield (
        "tanks.csv",
        *(dpc.read(folder / "tanks.csv", u=f"u{s}", y=f"y{s}") for s in ("Est", "Val")),
    )
    for name, u, y in (
        ("tclab_random.txt", [1, 2], [3, 4]),
        ("tclab_steps.txt", [1, 2], [3, 4]),
        ("dryer.dat", 0, 1),
    ):
        data = dpc.read(folder / name, u=u, y=y)
        yield name, data[: int(0.7 * len(data))], data[int(0.7 * len(data)) :]


def _errors(selection: dpc.Selection, test: dpc.Trajectory) -> list[float]:
    # The same samples are predicted, whatever past each predictor has.
    found = dpc.validate(selection.predictor, test[12 - selection.past :], selection.schedule)
    score = found.lpv or found.lti
    return [
        float(np.sqrt(np.mean(e**2)))
        for e in (score.multi_step[0], score.multi_step[-1], score.free_run)
    ]


def measure(folder: Path) -> str | None:
    if not MEASURED.is_dir():
        return None
    rows: list[Any] = []
    for name, build, test in _records(MEASURED / "rigs"):
        chosen, lti = dpc.select(build, _HORIZON), dpc.select(build, _HORIZON, schedules={})
        ours, theirs = _errors(chosen, test), _errors(lti, test)
        cells = (
            f"{a:.3g} ({b:.3g})".replace("inf", "diverged")
            for a, b in zip(ours, theirs, strict=True)
        )
        worst = max(1.0 if a == b else a / b for a, b in zip(ours, theirs, strict=True))
        rows.append((name, f"{chosen.past}; {chosen.name}", *cells, worst))
    header = (
        "Record",
        "Chosen past; p",
        "1 ahead (LTI)",
        "20 ahead (LTI)",
        "Free run (LTI)",
        "Worst ratio to LTI",
    )
    return table(header, rows)
