"""Figures of studies, of tuning and of validation."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lpvdpc_jax.plotting.figures import REFERENCE, axes_for, legend_above, time_axis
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
def plot_histograms(counted: Mapping[str, tuple[np.ndarray, np.ndarray]], ax: Any) -> "Figure":
    """Histograms from the centres and counts of much finer bins."""
    figure, (panel,) = axes_for(ax, 1)
    values = np.concatenate([centres for centres, _ in counted.values()])
    if not len(values):
        raise ValueError("Every run diverged, so there is no loss to draw. Try study.replay(0).")
    low, high = values.min(), values.max()
    wide = low > 0 and high > 100 * low
    edges = np.geomspace(low, high, 61) if wide else np.histogram_bin_edges(values, 60)
    for name, (centres, counts) in counted.items():
        panel.hist(centres, edges, weights=counts, alpha=0.6, label=plain(str(name)))
    panel.set(xscale="log" if wide else "linear", xlabel="loss", ylabel="runs")
    if any(counted):
        legend_above(panel)
    return figure


@lettered
def plot_history(history: Mapping[str, np.ndarray], best: int, ax: Any) -> "Figure":
    figure, (panel,) = axes_for(ax, 1)
    step, held_out = history["step"], history["validation_loss"]
    seen = ~np.isnan(held_out)
    panel.plot(step, history["loss"], color="C0", alpha=0.4, label="fresh scenarios")
    panel.plot(step[seen], held_out[seen], "o-", color="C1", markersize=3, label="held out")
    panel.plot([best], held_out[step == best], "*", color="C3", markersize=12, label="returned")
    positive = np.all(held_out[seen] > 0) and np.max(held_out[seen]) > 5 * np.min(held_out[seen])
    panel.set(xlabel="step", ylabel="loss", yscale="log" if positive else "linear")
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
