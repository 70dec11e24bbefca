"""The figures of a design: its log, its twin's paths and its rehearsal."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lpvdpc_jax.base.tables import rounded
from lpvdpc_jax.plotting.figures import REFERENCE, axes_for, legend_above, long_time_axis, time_axis
from lpvdpc_jax.plotting.lettering import lettered, plain
from lpvdpc_jax.plotting.runs import draw_limits, draw_price

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHADE = {"color": "C0", "linewidth": 0}


def _sized(rows: int, columns: int = 1, **sharing: Any) -> tuple["Figure", np.ndarray]:
    """Panels that get smaller as they get many, so that a unit fits a page."""
    import matplotlib.pyplot as plt

    size = (max(7.5, 1.9 * columns), 1.0 + rows * (1.8 if rows <= 3 else 1.2))
    figure, axes = plt.subplots(
        rows, columns, figsize=size, layout="constrained", squeeze=False, **sharing
    )
    for panel in axes.flat:
        panel.grid(True, alpha=0.25)
    return figure, axes


@lettered
def plot_log(log: np.ndarray, left_out: np.ndarray, names: Any, dt: float | None) -> "Figure":
    """Columns of `[u, y, p]`. What was left out is marked, at the edge if it lies beyond."""
    nu, ny = len(names.u), len(names.y)
    labels, (time, unit) = (*names.u, *names.y, *names.p), time_axis(len(log), dt)
    figure, axes = _sized(len(labels), sharex=True)
    order, marked = [*range(nu, nu + ny), *range(nu), *range(nu + ny, len(labels))], False
    for panel, column in zip(axes[:, 0], order, strict=True):
        panel.plot(time, log[:, column], color="C0", linewidth=0.8)
        panel.set_ylabel(plain(labels[column]))
        if (rows := np.flatnonzero(np.isfinite(left_out[:, column]))).size:
            ends = panel.get_ylim()
            style = {"color": "tab:red", "clip_on": False, "label": "left out"}
            panel.plot(time[rows], np.clip(left_out[rows, column], *ends), "x", **style)
            panel.set_ylim(ends)
            if not marked:
                legend_above(panel)
            marked = True
    axes[-1, 0].set_xlabel(unit)
    return figure


def _paths(names: Any, **sharing: Any) -> tuple["Figure", np.ndarray]:
    """A row for each output, and a column for each input."""
    figure, axes = _sized(len(names.y), len(names.u), **sharing)
    for panel, name in zip(axes[0], names.u, strict=True):
        panel.set_title(f"per unit of {plain(name)}", fontsize="medium")
    for panel, name in zip(axes[:, 0], names.y, strict=True):
        panel.set_ylabel(plain(name))
    for panel in axes.flat:
        panel.axhline(0, color="0.4", linewidth=0.6)
        panel.tick_params(labelsize="small")
    return figure, axes


def _band(panel: Any, x: np.ndarray, members: np.ndarray) -> None:
    panel.fill_between(x, members.min(0), members.max(0), alpha=0.3, **_SHADE)
    panel.plot(x, np.median(members, axis=0), color="C0", linewidth=1.2)


@lettered
def plot_paths(
    responses: np.ndarray, dead_times: np.ndarray, names: Any, every: int, dt: float | None
) -> "Figure":
    """From step responses (member, block, ny, nu), and dead times in samples."""
    figure, axes = _paths(names, sharex=True)
    time, unit = time_axis(responses.shape[1], dt)
    for (output, index), panel in np.ndenumerate(axes):
        _band(panel, time * every, (path := responses[:, :, output, index]))
        dead = float(dead_times[output, index])
        text = f"dead time {rounded(dead * (dt or 1))}{' s' * bool(dt)}" if dead >= 0 else "no path"
        height, side = (0.1, "bottom") if np.median(path[:, -1]) >= 0 else (0.9, "top")
        panel.text(0.97, height, text, ha="right", va=side, size="small", transform=panel.transAxes)
    figure.supxlabel(unit, fontsize="medium")
    return figure


@lettered
def plot_against_p(
    levels: np.ndarray, responses: np.ndarray, signal: int, names: Any, every: int, dt: float | None
) -> "Figure":
    """From step responses (level, member, block, ny, nu) at those levels of one measured p."""
    import matplotlib.pyplot as plt

    figure, axes = _paths(names, sharex=True)
    time, unit = time_axis(responses.shape[2], dt)
    colours = plt.get_cmap("viridis")(np.linspace(0, 0.9, len(levels)))
    for (output, index), panel in np.ndenumerate(axes):
        for level, paths, colour in zip(
            levels, responses[..., output, index], colours, strict=True
        ):
            panel.fill_between(
                time * every, paths.min(0), paths.max(0), alpha=0.25, color=colour, lw=0
            )
            panel.plot(time * every, np.median(paths, axis=0), color=colour, label=rounded(level))
    handles, labels = axes[0, 0].get_legend_handles_labels()
    figure.legend(handles, labels, title=plain(names.p[signal]), loc="outside right center")
    figure.supxlabel(unit, fontsize="medium")
    return figure


@lettered
def plot_gains(levels: np.ndarray, gains: np.ndarray, names: Any) -> "Figure":
    """Gains (member, point, ny, nu), each against its output's level (point, ny)."""
    figure, axes = _paths(names, sharex="row")
    for (output, index), panel in np.ndenumerate(axes):
        order = np.argsort(levels[:, output])
        _band(panel, levels[order, output], gains[:, order, output, index])
    level = plain(names.y[0]) if len(names.y) == 1 else "that row's output"
    figure.supxlabel(f"{level} at rest", fontsize="medium")
    return figure


@lettered
def plot_priced(run: Any, controller: Any, ax: Any) -> "Figure":
    """The price, the moved inputs and the outputs, beside those at a flat price."""
    shape = controller.predictor._shape
    limits = controller.limits._over(shape.calls, shape.nu, shape.ny)._map_bounds(lambda b, _: b[0])
    moved = [i for i in range(shape.nu) if i not in controller.measured]
    shown, rows = (
        [*(("u", i) for i in moved), *(("y", i) for i in range(shape.ny))],
        1 + len(moved) + shape.ny,
    )
    figure, axes = axes_for(_sized(rows, sharex=True)[1] if ax is None else ax, rows)
    time, unit = long_time_axis(len(run.price), shape.dt, shape.every)
    draw_price(axes[0], time, run.price, [shape.names.u[i] for i in moved])
    for panel, (kind, channel) in zip(axes[1:], shown, strict=True):
        own, flat = getattr(run, kind)[..., channel]
        drawn = "steps-post" if kind == "u" else "default"
        panel.plot(time, flat, color="C1", linewidth=0.9, drawstyle=drawn, label="at a flat price")
        panel.plot(time, own, color="C0", drawstyle=drawn, label="this controller")
        draw_limits(panel, time, getattr(limits, kind), channel, own)
        panel.set_ylabel(plain(getattr(shape.names, kind)[channel]))
    legend_above(axes[1])
    axes[-1].set_xlabel(unit)
    return figure


@lettered
def plot_stairs(runs: Any, other: Any, controller: Any, ax: Any) -> "Figure":
    """Quantiles of runs with the same reference as a fan, and the median of a PID's."""
    shape = controller.predictor._shape
    limits = controller.limits._over(shape.calls, shape.nu, shape.ny)._map_bounds(lambda b, _: b[0])
    shown = [("y", i) for i in range(shape.ny)]
    shown += [("u", i) for i in range(shape.nu) if i not in controller.measured]
    figure, axes = axes_for(_sized(len(shown), sharex=True)[1] if ax is None else ax, len(shown))
    time, unit = time_axis(len(runs.reference), shape.dt)
    time = time * shape.every  # A rehearsal keeps one sample of each block.
    for panel, (kind, channel) in zip(axes, shown, strict=True):
        least, low, median, high, most = getattr(runs, kind)[..., channel]
        panel.fill_between(time, least, most, alpha=0.2, label="all runs", **_SHADE)
        panel.fill_between(time, low, high, alpha=0.4, label="half of them", **_SHADE)
        panel.plot(time, median, color="C0", label="median", zorder=3)
        if other is not None:
            theirs = getattr(other, kind)[2, :, channel]
            panel.plot(time, theirs, color="C1", linewidth=1, label="PID, median")
        if kind == "y" and channel not in controller.zones:
            wanted = runs.reference[:, channel]
            panel.step(time, wanted, where="post", label="reference", **REFERENCE)
            room = np.ptp(wanted)  # A run that diverges must not flatten the others.
            bottom, top = panel.get_ylim()
            if room and top - bottom > 4 * room:
                panel.set_ylim(max(bottom, wanted.min() - room), min(top, wanted.max() + room))
        draw_limits(panel, time, getattr(limits, kind), channel, median)
        panel.set_ylabel(plain(getattr(shape.names, kind)[channel]))
    legend_above(axes[0])
    axes[-1].set_xlabel(unit)
    return figure
