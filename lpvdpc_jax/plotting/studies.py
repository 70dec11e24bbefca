"""Figures of studies, of tuning and of validation."""

from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

from lpvdpc_jax.plotting.figures import LIMIT, REFERENCE, axes_for, legend_above, time_axis
from lpvdpc_jax.plotting.lettering import lettered, plain
from lpvdpc_jax.plotting.runs import draw_limits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@lettered
def plot_fan(u: np.ndarray, y: np.ndarray, reference: np.ndarray, first: Any, ax: Any) -> "Figure":
    """Quantiles over runs, for signals of shape (run, time, channel)."""
    figure, axes = axes_for(ax, y.shape[2] + u.shape[2], sharex=True)
    time, unit = time_axis(y.shape[1], first.dt)
    finite = np.isfinite(y).all((1, 2))
    if not finite.any():
        raise ValueError("Every run diverged, so there is no fan to draw. Try study.replay(0).")

    def fan(panel: Any, signal: np.ndarray, name: str) -> np.ndarray:
        levels = np.quantile(signal[finite], [0.01, 0.1, 0.25, 0.5, 0.75, 0.9, 0.99], axis=0)
        for index, (share, alpha) in enumerate([(98, 0.15), (80, 0.25), (50, 0.4)]):
            style = {"color": "C0", "alpha": alpha, "linewidth": 0, "label": f"{share} % of runs"}
            panel.fill_between(time, levels[index], levels[-1 - index], **style)
        panel.plot(time, levels[3], color="C0", label="median")
        panel.set_ylabel(plain(name))
        return levels

    for channel, name in enumerate(first.names.y):
        wanted = reference[..., channel]
        if np.ptp(wanted, axis=0).any():
            fan(axes[channel], y[..., channel] - wanted, f"{name} − reference")
        else:
            levels = fan(axes[channel], y[..., channel], name)
            axes[channel].step(time, wanted[0], where="post", label="reference", **REFERENCE)
            draw_limits(axes[channel], time, first._limits.y, channel, levels)
    for channel, (panel, name) in enumerate(zip(axes[y.shape[2] :], first.names.u, strict=True)):
        draw_limits(panel, time, first._limits.u, channel, fan(panel, u[..., channel], name))
    legend_above(axes[0])
    axes[-1].set_xlabel(unit)
    return figure


@lettered
def plot_histograms(
    counted: Mapping[str, tuple[np.ndarray, np.ndarray]],
    ax: Any,
    name: str,
    bound: float | None,
    runs: int,
) -> "Figure":
    """Histograms from the centres and counts of much finer bins."""
    figure, (panel,) = axes_for(ax, 1)
    values = np.concatenate([centres for centres, _ in counted.values()])
    if not len(values):
        raise ValueError(
            f"Every run diverged or has no finite {name}, so there is none to draw. Try "
            "study.replay(0)."
        )
    low, high = values.min(), values.max()
    wide = low > 0 and high > 100 * low
    edges = np.geomspace(low, high, 61) if wide else np.histogram_bin_edges(values, 60)
    for label, (centres, counts) in counted.items():
        lacking = f" ({runs - counts.sum()} not finite)" * bool(runs > counts.sum())
        panel.hist(centres, edges, weights=counts, alpha=0.6, label=plain(f"{label}{lacking}"))
    if bound is not None:
        panel.axvline(bound, label="bound", **LIMIT)
    panel.set(xscale="log" if wide else "linear", xlabel=plain(name), ylabel="runs")
    if panel.get_legend_handles_labels()[0]:
        legend_above(panel)
    return figure


@lettered
def plot_scatter(
    drawn: Mapping[str, np.ndarray],
    values: np.ndarray,
    holds: np.ndarray,
    name: str,
    bound: float | None,
    ax: Any,
) -> "Figure":
    """Values that are not finite are marked along the top."""
    columns = next(n for n in (3, 2, 1) if len(drawn) % n == 0)
    figure, axes = axes_for(ax, len(drawn) // columns, columns)
    finite, dots = np.isfinite(values), {"markersize": 3, "alpha": 0.5, "linestyle": "none"}
    for panel, (label, x) in zip(axes, drawn.items(), strict=True):
        passing = finite & holds
        panel.plot(
            x[passing], values[passing], "o", label="run" if bound is None else "met", **dots
        )
        if (failing := finite & ~holds).any():
            panel.plot(x[failing], values[failing], "s", color="C1", label="not met", **dots)
        if not finite.all():
            top = {"transform": panel.get_xaxis_transform(), "label": "not finite", "color": "C3"}
            panel.plot(x[~finite], np.full(np.sum(~finite), 0.98), "^", **top | dots)
        if bound is not None:
            panel.axhline(bound, **LIMIT)
        panel.set(xlabel=plain(label), ylabel=plain(name), ymargin=0.1)
    legend_above(axes[0])
    return figure


@lettered
def plot_pairs(values: Mapping[str, np.ndarray], name: str, ax: Any) -> "Figure":
    figure, (panel,) = axes_for(ax, 1)
    (first, theirs), *others = values.items()
    for label, ours in others:
        lacking = np.sum(~np.isfinite(ours + theirs))
        label = f"{label}" + f" ({lacking} not finite)" * bool(lacking)
        panel.plot(theirs, ours, "o", markersize=3, alpha=0.5, label=plain(label))
    panel.axline((np.mean(panel.get_xlim()),) * 2, slope=1, label="the same", **REFERENCE)
    panel.set(xlabel=plain(f"{name} of {first}"), ylabel=plain(name))
    legend_above(panel)
    return figure


@lettered
def plot_indices(names: Sequence[str], indices: np.ndarray, title: str, ax: Any) -> "Figure":
    """From rows of the first and the total index, and then the ends of their intervals."""
    figure, (panel,) = axes_for(ax, 1)
    if ax is None:
        figure.set_figheight(1.3 + 0.45 * len(names))
    places = np.argsort(np.argsort(indices[:, 1]))
    for k, label in enumerate(("alone (first)", "with others (total)")):
        error = indices[:, 3 + 2 * k] - indices[:, k]
        panel.barh(places + 0.2 - 0.4 * k, indices[:, k], 0.38, xerr=error, label=label)
    panel.set_yticks(places, map(plain, names))
    panel.set(xlabel=f"share of the variance of {plain(title)}", xlim=(0, None))
    legend_above(panel)
    return figure


@lettered
def plot_history(
    history: Mapping[str, np.ndarray], best: int, ax: Any, pass_rate: float | None
) -> "Figure":
    figure, axes = axes_for(ax, 1 if pass_rate is None else 2, sharex=True)
    step, seen = history["step"], ~np.isnan(history["validation_loss"])
    for panel, name, factor in zip(axes, ("loss", "passed"), (1, 100), strict=False):
        fresh, held_out = factor * history[name], factor * history[f"validation_{name}"]
        panel.plot(step, fresh, color="C0", alpha=0.4, label="fresh scenarios")
        panel.plot(step[seen], held_out[seen], "o-", color="C1", markersize=3, label="held out")
        panel.plot([best], held_out[step == best], "*", color="C3", markersize=12, label="returned")
    losses = history["validation_loss"][seen]
    positive = np.all(losses > 0) and losses.max() > 5 * losses.min()
    axes[0].set(ylabel="loss", yscale="log" if positive else "linear")
    if pass_rate is not None:
        axes[1].axhline(100 * pass_rate, **LIMIT)
        axes[1].set_ylabel("met all (%)")
    axes[-1].set_xlabel("step")
    legend_above(axes[0])
    return figure


@lettered
def plot_front(names: Sequence[str], values: np.ndarray, start: np.ndarray, ax: Any) -> "Figure":
    figure, (panel,) = axes_for(ax, 1)
    panel.plot(*values.T, "o-", label="tuned")
    panel.plot(*start, "x", color="C1", label="start")
    for index, point in enumerate(values):
        panel.annotate(str(index), point, (4, 4), textcoords="offset points", fontsize="small")
    wide = (values.min(0) > 0) & (values.max(0) > 20 * values.min(0))
    scales = np.where(wide, "log", "linear").tolist()
    panel.set(xlabel=plain(names[0]), ylabel=plain(names[1]), xscale=scales[0], yscale=scales[1])
    legend_above(panel)
    return figure


@lettered
def plot_validation(validation: Any, ax: Any) -> "Figure":
    names, measured = validation.names.y, validation._measured
    figure, axes = axes_for(ax, len(names), 2)
    shown = slice(0, max(400, 10 * len(validation.lti.multi_step)))  # More would blur the curves.
    time, unit = time_axis(len(measured[shown]), validation.dt)
    scores = {"LTI": validation.lti, "LPV": validation.lpv}
    for channel, name in enumerate(names):
        left, right = axes[2 * channel : 2 * channel + 2]
        right.plot(time, measured[shown, channel], color="0.65", linewidth=2.5, label="measured")
        limits = right.get_ylim()
        for (label, score), color in zip(scores.items(), ("C1", "C0"), strict=True):
            if score is not None:
                errors = score.multi_step[:, channel]
                left.plot(
                    1 + np.arange(len(errors)), errors, "o-", markersize=3, color=color, label=label
                )
                label += " (diverged)" * score.diverged
                right.plot(
                    time, score._simulated[shown, channel], color=color, linewidth=1, label=label
                )
        left.set(ylabel=f"RMS error of {plain(name)}", ylim=(0, None))
        left.locator_params(axis="x", integer=True)
        margin = 0.15 * (limits[1] - limits[0])
        right.set(ylabel=plain(name), ylim=(limits[0] - margin, limits[1] + margin))
    axes[-2].set_xlabel("samples ahead")
    axes[-1].set_xlabel(f"{unit} in a free run")
    legend_above(axes[0])
    legend_above(axes[1])
    return figure
