"""Time and memory against the number of runs and the length of the record."""

import functools
import tempfile
from pathlib import Path

import jax
import numpy as np

import lpvdpc_jax as dpc
from benchmarks.problems import STEPS, paper_disc
from benchmarks.report import best_of, in_fresh_process, peak_gib, table, timed

KEY = jax.random.key(0)


def many_runs() -> list[float]:
    case = paper_disc()
    study = functools.partial(dpc.monte_carlo, case.controller, case.draw, key=KEY, progress=False)
    study(4)
    fewer = float(np.median([timed(lambda: study(100_000))[0] for _ in range(3)]))
    before = peak_gib()
    return [10 * fewer, before, timed(lambda: study(1_000_000))[0], peak_gib()]


def long_record(path: str) -> list[float]:
    """From a file to a controller, and then the time of that controller's step."""
    case = paper_disc()

    def build(data: dpc.Trajectory) -> dpc.Controller:
        dictionary = dpc.DataDictionary(data.with_schedule(dpc.sinc), 2, 5)
        return case.controller.replace(
            predictor=dpc.Predictor(dictionary), scheduling=dpc.Frozen(dpc.sinc)
        )

    reading, data = timed(lambda: dpc.read(path, u="u", y="y"))
    building, controller = timed(lambda: build(data))
    peak = peak_gib()
    study = functools.partial(dpc.monte_carlo, controller, case.draw, 20_000, KEY, progress=False)
    return [reading, building, peak, 1e6 * best_of(4, study) / (20_000 * STEPS)]


def measure(folder: Path) -> str:
    figures = in_fresh_process(__name__, "many_runs()")
    rows = [("100,000", *figures[:2], 1.0), ("1,000,000", *figures[2:], figures[2] / figures[0])]
    runs = table(
        ("Runs of 100 steps", "µs a run", "Peak memory (GiB)", "Time a run, relative"), rows
    )

    u = dpc.signals.uniform(KEY, 1_000_000, bounds=(-0.25, 0.25), hold=3)
    data = dpc.plants.UnbalancedDisc().record(u, noise=1e-3, key=jax.random.key(1))
    columns, rows = np.column_stack([0.075 * np.arange(len(u)), data.u, data.y]), []
    with tempfile.TemporaryDirectory() as scratch:
        for count in (1_000, 250_000, 1_000_000):
            path = str(Path(scratch) / "log.csv")
            np.savetxt(path, columns[:count], "%.10g", ",", header="time,u,y", comments="")
            rows.append((f"{count:,}", *in_fresh_process(__name__, f"long_record({path!r})")))
    header = (
        "Rows in a CSV file",
        "Read (s)",
        "Build (s)",
        "Peak memory (GiB)",
        "µs a step afterwards",
    )
    return f"{runs}\n\n{table(header, rows)}"
