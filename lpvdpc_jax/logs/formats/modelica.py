"""Simulation results of Dymola and OpenModelica, which are .mat files of v4."""

from functools import partial
from typing import Any

import numpy as np

from lpvdpc_jax.logs.formats.arrays import Arrays, Variable
from lpvdpc_jax.logs.source import decoding

_KIND = "Modelica result"


def open_result(content: dict[str, Any]) -> Arrays:
    """Each variable by its name, on the simulation's output grid."""
    with decoding(_KIND):
        kind, version, _, layout, *_ = [*_strings(content["Aclass"]), "", "", ""]
    if kind != "Atrajectory":
        raise ValueError(f"This Modelica file holds {kind!r}. Give the result of a simulation.")

    def matrix(name: str) -> np.ndarray:
        return content[name].T if layout == "binTrans" else content[name]

    with decoding(_KIND):
        if version == "1.0":
            names, data = _strings(matrix("names")), matrix("data")
            places = [(2, column + 1) for column in range(len(names))]
        else:
            names, data = _strings(matrix("name")), matrix("data_2")
            places = matrix("dataInfo")[:, :2].astype(int).tolist()
        rows, between = _output_rows(data[:, 0])
        listed = list(zip(names, places, strict=True))

    def load(block: int, column: int) -> np.ndarray:
        """Block 0 is time and block 1 has the constants. A negative column is a negated alias."""
        with decoding(_KIND):
            if block == 1:
                return np.full(len(rows), np.sign(column) * matrix("data_1")[0, abs(column) - 1])
            return np.sign(column) * data[rows, abs(column) - 1] if block else data[rows, 0]

    variables = [
        Variable(name, rows.shape, partial(load, *place), clock=names[0])
        for name, place in listed
        if place[0] <= 2
    ]
    variables[0] = variables[0]._replace(unit="s")
    source = Arrays(variables, _KIND)
    if between:
        source.notes.append(
            f"{between:,} instants between the points of the output grid, such as events, were "
            "left out. If an input changes at them, simulate with an output interval that fits it."
        )
    return source


def _strings(letters: np.ndarray) -> list[str]:
    """The rows of a matrix of UTF-8 bytes, which end at a zero or are padded with spaces."""
    codes = np.ascontiguousarray(letters).view(np.uint32) if letters.dtype.kind == "U" else letters
    rows = (row.tobytes().partition(b"\0")[0] for row in codes.astype(np.uint8))
    return [row.decode(errors="replace").strip() for row in rows]


def _output_rows(stored: np.ndarray) -> tuple[np.ndarray, int]:
    """The rows on the output grid, and how many instants lie between them.

    An event is written before and after it happens. The later row holds until the next sample.
    """
    times = stored.astype(float) - stored[0]
    noise = max(2 * float(np.spacing(np.abs(stored).max())), 1e-9 * times[-1])
    rows = np.flatnonzero(np.r_[np.diff(times) > noise, True])
    events, times = np.diff(rows, prepend=-1) > 1, times[rows]
    for step in sorted({*_usual_step(times, noise), *_usual_step(times[~events], noise)}):
        # The stop time, if it is on the grid, gives the step to more digits.
        for period in (times[-1] / max(1, round(times[-1] / step)), step):
            count = np.rint(times / period)
            on_grid = np.abs(times - count * period) <= 2 * noise + 1e-4 * period
            complete = len(np.unique(count[on_grid])) >= 0.9 * count[-1]
            if complete and (on_grid | events)[:-1].all():
                kept = rows[on_grid][np.diff(count[on_grid], append=np.inf) > 0]
                return kept, int((~on_grid).sum())
    return rows, 0


def _usual_step(times: np.ndarray, noise: float) -> list[float]:
    """The commonest step, if there is any."""
    steps = np.sort(np.diff(times))
    alike = np.split(steps, np.flatnonzero(np.diff(steps) > noise) + 1)
    return [float(max(reversed(alike), key=len).mean())] if len(steps) else []
