"""Figures of one closed loop, and of one plan."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lpvdpc_jax.plotting.figures import (
    LIMIT,
    REFERENCE,
    axes_for,
    legend_above,
    listed,
    long_time_axis,
    time_axis,
)
from lpvdpc_jax.plotting.lettering import lettered, plain

if TYPE_CHECKING:
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure


def draw_limits(ax: Any, time: np.ndarray, box: Any, channel: int, signal: np.ndarray) -> None:
    """Draw the finite bounds of one channel, unless they are so far away as to flatten it."""
    finite = signal[np.isfinite(signal)]
    label = "limit"
    for bound in box or ():
        values = np.broadcast_to(np.asarray(bound)[..., channel], time.shape)
        near = np.abs(values - finite.mean()) <= 10 * np.ptp(finite) if finite.size else False
        if np.any(near):
            ax.step(time, np.where(near, values, np.nan), where="post", label=label, **LIMIT)
            label = None


def draw_price(ax: Any, time: np.ndarray, price: np.ndarray, names: list[str]) -> None:
    for name, column, shade in zip(names, price.T, np.linspace(0.15, 0.7, len(names)), strict=True):
        ax.step(time, column, where="post", color=str(shade), linewidth=1, label=plain(name))
    ax.set_ylabel("price")
    if len(names) > 1:
        legend_above(ax)


def draw_tubes(ax: Any, time: np.ndarray, edges: np.ndarray, every: int, color: str) -> None:
    """Those of every so many plans, from `edges` of shape (side, plan, horizon).

    A tube that explodes must not flatten what is drawn already.
    """
    bottom, top = ax.get_ylim()
    for first in range(0, edges.shape[1], every):
        ahead = time[first : first + edges.shape[2]]
        lower, upper = np.clip(
            edges[:, first, : len(ahead)], 3 * bottom - 2 * top, 3 * top - 2 * bottom
        )
        label = None if first else "tube"
        ax.fill_between(ahead, lower, upper, color=color, alpha=0.2, linewidth=0, label=label)


@lettered
def plot_plan(plan: Any, ax: Any, limits: Any) -> "Figure":
    u, y = np.asarray(plan.u), np.asarray(plan.y)
    if y.ndim != 2:
        raise ValueError("This is a batch of plans. Pick one: jax.tree.map(lambda a: a[0], plan).")
    figure, axes = axes_for(ax, y.shape[1] + u.shape[1], sharex=True)
    (time, unit), panels = time_axis(len(y), plan._dt), iter(axes)
    for kind, signals in (("y", y), ("u", u)):
        for channel, name in enumerate(getattr(plan._names, kind)):
            panel, signal = next(panels), signals[:, channel]
            drawn = "default" if kind == "y" else "steps-post"
            panel.plot(time, signal, color="C0", drawstyle=drawn, label="plan")
            if kind == "y" and plan.tube is not None:
                signal = np.asarray(plan.tube)[..., channel]
            draw_limits(panel, time, getattr(limits, kind, None), channel, signal.ravel())
            if signal.ndim == 2:
                panel.update_datalim([(time[0], edge) for edge in signal[:, :2].ravel()])
                panel.autoscale_view()
                draw_tubes(panel, time, signal[:, None], 1, "C0")
            panel.set_ylabel(plain(name))
    legend_above(axes[0])
    axes[-1].set_xlabel(unit)
    return figure


@lettered
def plot_run(run: Any, ax: Any, label: str | None) -> "Figure":
    u, y, p, reference = (np.asarray(signal) for signal in (run.u, run.y, run.p, run.reference))
    if y.ndim != 2:
        raise ValueError("This is a batch of runs. Pick one: jax.tree.map(lambda a: a[0], run).")
    ny, nu = y.shape[1], u.shape[1]
    # An LTI run and an LPV run may share a figure, which has a panel for p or has none.
    given = 0 if ax is None else len(listed(ax))
    priced = run.price is not None and given not in (ny + nu, ny + nu + bool(p.shape[1]))
    panels = given - priced if given - priced - ny - nu in (0, 1) else ny + nu + bool(p.shape[1])
    figure, axes = axes_for(ax, panels + priced, sharex=True)
    scheduling = run.names.p if panels > ny + nu else ()
    time, unit = (long_time_axis if priced else time_axis)(len(y), run.dt)
    if priced and not (top := axes.pop(0)).lines:
        draw_price(top, time, np.asarray(run.price), [run.names.u[i] for i in run._moved])
    earlier = sum(line.get_gid() == "run" for line in axes[0].lines)
    style = {"color": f"C{earlier}", "linestyle": "--" if earlier % 2 else "-", "gid": "run"}
    troubled = ~np.asarray(run.ok)

    for channel, panel in enumerate(axes[:ny]):
        panel.plot(time, y[:, channel], label=plain(label or "output"), **style)
        if not earlier:
            if channel not in run._roles.zones:
                panel.step(
                    time, reference[:, channel], where="post", label="reference", **REFERENCE
                )
            draw_limits(panel, time, run._limits.y, channel, y[:, channel])
        if run.tube is not None:
            edges = np.asarray(run.tube)[..., channel]
            draw_tubes(panel, time, edges, max(edges.shape[2], len(y) // 40), style["color"])
        if troubled.any():
            marks = {"color": style["color"], "label": "step not ok", "markersize": 5}
            panel.plot(time[troubled], y[troubled, channel], "x", **marks)
    for channel, panel in enumerate(axes[ny : ny + nu]):
        panel.step(time, u[:, channel], where="post", **style)
        if not earlier:
            draw_limits(panel, time, run._limits.u, channel, u[:, channel])
    for channel, name in enumerate(scheduling):
        shade = {"alpha": 1 / (1 + channel), "label": None if earlier else plain(name)}
        axes[-1].plot(time, p[:, channel], **style | shade)
    last = scheduling if len(scheduling) < 2 else ["scheduling"]
    for panel, name in zip(axes, [*run.names.y, *run.names.u, *last], strict=False):
        panel.set_ylabel(panel.get_ylabel() or plain(name))
    if len(scheduling) > 1:
        legend_above(axes[-1])
    legend_above(axes[0])
    axes[-1].set_xlabel(unit)
    return figure


def animate_disc(run: Any, output: int) -> "FuncAnimation":
    import matplotlib.pyplot as plt
    from matplotlib.animation import FuncAnimation
    from matplotlib.patches import Circle

    class Playable(FuncAnimation):
        def _repr_html_(self) -> str:
            return self.to_jshtml()

    angle, target = np.asarray(run.y)[:, output], np.asarray(run.reference)[:, output]
    figure, ax = plt.subplots(figsize=(2.6, 2.8), dpi=70, layout="constrained")
    plt.close(figure)  # Or Jupyter shows a still beside the animation.
    ax.set(xlim=(-1.15, 1.15), ylim=(-1.15, 1.15), aspect="equal")
    ax.axis("off")
    ax.add_patch(Circle((0, 0), 1, facecolor="0.92", edgecolor="0.5"))
    (wanted,) = ax.plot([], [], **REFERENCE)
    (arm,) = ax.plot([], [], "o-", markevery=[1], markersize=14, linewidth=2)
    title = ax.set_title(" ", fontsize="medium")
    time, unit = time_axis(len(angle), run.dt)

    def draw(k: int) -> list[Any]:
        wanted.set_data([0, 1.1 * np.sin(target[k])], [0, -1.1 * np.cos(target[k])])
        arm.set_data([0, 0.78 * np.sin(angle[k])], [0, -0.78 * np.cos(angle[k])])
        title.set_text(f"{unit}: {time[k]:.2f}")
        return [wanted, arm, title]

    stride = -(-len(angle) // 100)
    interval = 1000 * stride * (run.dt or 0.05)
    return Playable(figure, draw, frames=range(0, len(angle), stride), interval=interval)
