"""The figures of a learned predictor: one for a notebook, and three that fit a report's page."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lpvdpc_jax.plotting.design import _sized
from lpvdpc_jax.plotting.figures import axes_for, legend_above, time_axis
from lpvdpc_jax.plotting.lettering import lettered, plain
from lpvdpc_jax.plotting.studies import plot_validation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

Curves = Mapping[str, tuple[np.ndarray, np.ndarray]]

_COLORS = {"LTI": "C1", "LPV": "C0"}
_COLUMNS = 3
_MOST_BLOCKS = 150  # In a panel. More would blur the curves.


def _draw_rests(grid: np.ndarray, names: Any, curves: Curves, styles: Mapping[str, Any]) -> None:
    for (output, index), panel in np.ndenumerate(grid):
        for name, style in styles.items():
            u, y = curves[name]
            panel.plot(u[index], y[index, :, output], **style)
        if all(np.isfinite(y[index]).mean() < 0.1 for _, y in curves.values()):
            text = "It does not come to rest\nunder most inputs."
            panel.text(0.5, 0.5, text, ha="center", va="center", transform=panel.transAxes)
        panel.set_ylabel(f"{plain(names.y[output])} at rest")
    for panel, name in zip(grid[-1], names.u, strict=True):
        panel.set_xlabel(plain(name) + ", others at their mean" * (len(names.u) > 1))


@lettered
def plot_learned(validation: Any, starts: np.ndarray, curves: Curves, ax: Any) -> "Figure":
    """The validation's two columns, and one for each input with the outputs at rest."""
    names = validation.names
    figure, axes = axes_for(ax, len(names.y), 2 + len(names.u))
    grid = np.reshape(np.array(axes, object), (len(names.y), -1))
    earlier = {line for panel in grid[:, 1] for line in panel.lines}
    plot_validation(validation, grid[:, :2])
    for line in {line for panel in grid[:, 1] for line in panel.lines} - earlier:
        # A line from one held-out part to the next would show a jump that the plant never made.
        points = line.get_xydata()
        line.set_data(np.insert(points, starts[1:][starts[1:] < len(points)], np.nan, axis=0).T)
    grid[-1, 1].set_xlabel(grid[-1, 1].get_xlabel() + ", held-out parts")
    styles = {name: {"color": _COLORS[name], "label": name} for name in _COLORS if name in curves}
    _draw_rests(grid[:, 2:], names, curves, styles)
    legend_above(grid[0, 2])
    return figure


def _styles(validation: Any) -> dict[str, dict[str, str]]:
    """The chosen predictor is drawn last."""
    if validation.lpv is None:
        return {"LTI": {"color": "C0", "label": "predictor (LTI)"}}
    return {
        "LTI": {"color": "C1", "label": "linear, to compare (LTI)"},
        "LPV": {"color": "C0", "label": "predictor (LPV)"},
    }


def _scores(validation: Any) -> list[tuple[Any, dict[str, str]]]:
    return [(validation._scores()[name], style) for name, style in _styles(validation).items()]


def _legend(figure: "Figure") -> None:
    handles = figure.axes[0].get_legend_handles_labels()
    figure.legend(*handles, loc="outside upper left", ncols=3, frameon=False)


@lettered
def plot_free_runs(learned: Any) -> "Figure":
    """Some held-out parts, each in a column. The panels of an output have the same scale."""
    validation, every = learned.validation, learned.predictor._shape.every
    starts = learned._starts()
    measured, spans = validation._measured, np.c_[starts, [*starts[1:], len(validation._measured)]]
    spans = spans[np.ptp(spans, axis=1) >= np.ptp(spans, axis=1).max() / 4]  # Not the scraps.
    spans = spans[np.linspace(0, len(spans) - 1, min(len(spans), _COLUMNS)).astype(int)]
    parts = [slice(first, min(end, first + _MOST_BLOCKS * every), every) for first, end in spans]
    figure, grid = _sized(len(validation.names.y), len(parts), sharex="col")
    for output, (row, name) in enumerate(zip(grid, validation.names.y, strict=True)):
        ends = []
        for panel, part in zip(row, parts, strict=True):
            time, unit = time_axis(len(seen := measured[part, output]), validation.dt)
            panel.plot(time * every, seen, ".", color="0.45", markersize=4, label="measured")
            for score, style in _scores(validation):
                style["label"] += ", diverged" * score.diverged
                run = score._simulated[part, output]
                panel.plot(time * every, run, linewidth=1.2, **style)
                # A run that strays far must not flatten the others.
                near = np.abs(run - measured[part, output]) <= np.ptp(measured[:, output])
                seen = np.r_[seen, run[near]]
            ends.append((seen.min(), seen.max()))
            figure.supxlabel(f"{unit} within a held-out part", fontsize="medium")
        half = 0.55 * np.ptp(ends, axis=1).max() or 1
        for panel, middle in zip(row, np.mean(ends, axis=1), strict=True):
            panel.set_ylim(middle - half, middle + half)
        row[0].set_ylabel(plain(name))
    _legend(figure)
    return figure


@lettered
def plot_errors(learned: Any) -> "Figure":
    """Against the time ahead, with a point for each block and a panel for each output."""
    validation, every = learned.validation, learned.predictor._shape.every
    count = len(validation.names.y)
    figure, grid = _sized(rows := -(-count // _COLUMNS), -(-count // rows))
    for output, (panel, name) in enumerate(zip(grid.flat, validation.names.y, strict=False)):
        for score, style in _scores(validation):
            errors = score.multi_step[::every, output]
            ahead = every * (validation.dt or 1) * (1 + np.arange(len(errors)))
            panel.plot(ahead, errors, "o-", markersize=3, **style)
        panel.set_title(plain(name), fontsize="medium")
        panel.locator_params(axis="x", integer=not validation.dt)
        panel.set(xlim=(0, None), ylim=(0, 1.1 * panel.get_ylim()[1]))
    for panel in grid.flat[count:]:
        panel.remove()
    figure.supxlabel(f"{'seconds' if validation.dt else 'samples'} ahead", fontsize="medium")
    figure.supylabel("RMS error", fontsize="medium")
    _legend(figure)
    return figure


@lettered
def plot_rests(learned: Any) -> "Figure":
    """Each output at rest, against each input."""
    names = learned.validation.names
    figure, grid = _sized(len(names.y), len(names.u), sharex="col")
    _draw_rests(grid, names, learned._curves(), _styles(learned.validation))
    _legend(figure)
    return figure
