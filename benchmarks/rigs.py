"""Held-out error on measured records: automatic settings beside the LTI predictor."""

from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import MEASURED, table

_HORIZON = 20
_DISC_DT = 0.025
_ALL = slice(None)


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


def _errors(
    predictor: dpc.Predictor, schedule: Any, test: dpc.Trajectory, outputs: slice = _ALL
) -> list[float]:
    # The same samples are predicted, whatever past each predictor has.
    found = dpc.validate(predictor, test[12 - predictor.past :], schedule)
    score = found.lpv or found.lti
    errors = score.multi_step[0], score.multi_step[-1], score.free_run
    return [float(np.sqrt(np.mean(error[outputs] ** 2))) for error in errors]


def _row(name: str, settings: str, ours: list[float], lti: list[float]) -> tuple[Any, ...]:
    pairs = list(zip(ours, lti, strict=True))
    cells = (f"{a:.3g} ({b:.3g})".replace("inf", "diverged") for a, b in pairs)
    return name, settings, *cells, max(1.0 if a == b else a / b for a, b in pairs)


def _with_speed(path: Path) -> Iterator[tuple[Any, ...]]:
    """The disc with the manual's recipe for dry friction. Only the angle's errors count."""
    disc = dpc.read(path, u="u", y="th")
    y = np.column_stack([disc.y[1:], np.diff(disc.y, axis=0) / _DISC_DT])
    data = dpc.Trajectory(disc.u[1:], y, names={"y": ["th", "w"]})
    build, test = data[:1999], data[27_999:]  # The first row has no speed.
    schedule = dpc.Schedule(["sinc(th)", "cos(th)", "tanh(w)"], ["th", "w"])
    terms, angle = ", ".join(schedule.names), slice(1)
    lti = _errors(dpc.select(build, _HORIZON, schedules={}).predictor, None, test, angle)
    chosen = dpc.select(build, _HORIZON, schedules={terms: schedule})
    errors = _errors(chosen.predictor, chosen.schedule, test, angle)
    yield _row("disc.csv, with its speed w", f"{chosen.past}; {chosen.name}", errors, lti)
    dictionary = dpc.DataDictionary(build.with_schedule(schedule), 6, _HORIZON)
    errors = _errors(dpc.Predictor(dictionary, regularization=1e-4), schedule, test, angle)
    yield _row("The same, `regularization=1e-4`", f"6 (given); {terms}", errors, lti)


def measure(folder: Path) -> str | None:
    if not MEASURED.is_dir():
        return None
    rows: list[Any] = []
    for name, build, test in _records(MEASURED / "rigs"):
        chosen, lti = dpc.select(build, _HORIZON), dpc.select(build, _HORIZON, schedules={})
        errors = (_errors(each.predictor, each.schedule, test) for each in (chosen, lti))
        rows.append(_row(name, f"{chosen.past}; {chosen.name}", *errors))
    rows += _with_speed(MEASURED / "rigs" / "disc.csv")
    header = (
        "Record",
        "Chosen past; p",
        "1 ahead (LTI)",
        "20 ahead (LTI)",
        "Free run (LTI)",
        "Worst ratio to LTI",
    )
    return table(header, rows)
