"""`design` once on each of six further plants, told the job."""

from pathlib import Path

from benchmarks.further_plants import FURTHER
from benchmarks.report import table
from benchmarks.tasks import in_parallel
from benchmarks.varying import cells, results, yardstick


def measure(folder: Path) -> str:
    found, best = results(list(FURTHER), 1, True), in_parallel(yardstick, zip(FURTHER))
    rows = [
        (name, f"{own:.4f}", cells(each, own), f"{each[0, 2]:.0f}")
        for name, own, each in zip(FURTHER, best, found, strict=True)
    ]
    return table(("Plant", "Best PID", "Cost over it", "Seconds"), rows)
