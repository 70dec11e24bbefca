"""The trends in the log of a run."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lpvdpc_jax.plotting.figures import LIMIT, REFERENCE, axes_for
from lpvdpc_jax.plotting.lettering import lettered, plain
from lpvdpc_jax.plotting.runs import draw_limits

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_SHADES = {
    "manual": ("manual", "0.6"),
    "safe": ("waiting for a reset", "tab:red"),
    "shadow": ("only watching", "tab:olive"),
}


def _signal(panel: Any, history: Any, name: str, time: np.ndarray) -> None:
    """What was rejected is marked at the edge, so that it cannot flatten the rest."""
    output, moved = name in history.outputs, name in history.inputs
    values = history.valid(name) if output else history[name]
    panel.plot(time, values, "C0", linewidth=1, drawstyle="steps-post" if moved else "default")
    if name in history.tracked:
        panel.step(time, history.reference(name), where="post", label="set point", **REFERENCE)
    if moved and (watched := history.mode == "shadow").any():
        proposed = np.where(watched, history[f"proposed.{name}"], np.nan)
        panel.step(time, proposed, "C1", where="post", linewidth=1, label="proposed")
    box = [history[f"{end}.{name}"][:, None] for end in ("min", "max")]
    draw_limits(panel, time, box, 0, values)
    if output and (rows := history.rejected & np.isfinite(history[name])).any():
        ends, style = panel.get_ylim(), {"color": "C1", "clip_on": False, "label": "rejected"}
        panel.plot(time[rows], np.clip(history[name][rows], *ends), "x", **style)
        panel.set_ylim(ends)
    panel.set_ylabel(plain(name))


@lettered
def plot_history(history: Any) -> "Figure":
    names = list(dict.fromkeys([*history.outputs, *history.inputs, *history.signals]))
    figure, axes = axes_for(None, len(names) + 1, sharex=True)
    end = history.time[-1] + history.dt
    unit, size = ("h", 3600) if end > 18_000 else ("min", 60) if end > 1200 else ("s", 1)
    time, edges = history.time / size, np.r_[history.time, end] / size
    for panel, name in zip(axes, names, strict=False):
        _signal(panel, history, name, time)
    axes[-1].plot(time, history["health"], "C0", linewidth=1)
    axes[-1].axhline(0.5, **LIMIT)
    axes[-1].set(ylim=(0, 1.05), ylabel="health", xlabel=f"time ({unit})", xlim=edges[[0, -1]])
    stopped = history.begins((history.status == "FAULT") | (history.event != ""))
    marks = {
        "fault": (time[stopped], "tab:red"),
        "new run": (time[1:][np.diff(history.run) > 0], "k"),
    }
    for panel in axes:
        tall = {"transform": panel.get_xaxis_transform()}
        for mode, (label, color) in _SHADES.items():
            spells = edges[np.flatnonzero(np.diff(history.mode == mode, prepend=0, append=0))]
            if spans := [(a, b - a) for a, b in spells.reshape(-1, 2)]:
                panel.broken_barh(spans, (0, 1), facecolor=color, alpha=0.18, label=label, **tall)
        for label, (times, color) in marks.items():
            if times.size:
                panel.vlines(times, 0, 1, color, linewidth=1, label=label, clip_on=False, **tall)
    found = (zip(*panel.get_legend_handles_labels(), strict=True) for panel in axes)
    keys = {label: handle for pairs in found for handle, label in pairs}
    style = {"ncols": 5, "frameon": False, "fontsize": "small"}
    figure.legend(list(keys.values()), list(keys), loc="outside upper center", **style)
    return figure
