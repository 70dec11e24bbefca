"""The figure of a rehearsal."""

from typing import TYPE_CHECKING, Any

import numpy as np

from lpvdpc_jax.plotting.figures import REFERENCE, axes_for, legend_above, plain, time_axis
from lpvdpc_jax.plotting.runs import draw_limits

if TYPE_CHECKING:
    from matplotlib.figure import Figure


def plot_stairs(runs: Any, other: Any, controller: Any, ax: Any) -> "Figure":
    """Runs with the same reference as a fan, and the median of those of a PI controller."""
    shape = controller.predictor._shape
    limits = controller.limits._over(shape.calls, shape.nu, shape.ny)._map_bounds(lambda b, _: b[0])
    figure, axes = axes_for(ax, shape.ny + shape.nu, sharex=True)
    (time, unit), panels = time_axis(runs.y.shape[1], shape.dt), iter(axes)
    time = time * shape.every  # A rehearsal keeps one sample of each block.
    for kind in "yu":
        for channel, name in enumerate(getattr(shape.names, kind)):
            panel = next(panels)
            values = np.nan_to_num(getattr(runs, kind)[..., channel], posinf=1e30, neginf=-1e30)
            least, low, median, high, most = np.quantile(values, [0, 0.25, 0.5, 0.75, 1], axis=0)
            shade = {"color": "C0", "linewidth": 0}
            panel.fill_between(time, least, most, alpha=0.2, label="all runs", **shade)
            panel.fill_between(time, low, high, alpha=0.4, label="half of them", **shade)
            panel.plot(time, median, color="C0", label="median", zorder=3)
            if other is not None:
                theirs = np.median(getattr(other, kind)[..., channel], axis=0)
                panel.plot(time, theirs, color="C1", linewidth=1, label="PI, median")
            if kind == "y":
                wanted = np.nanmedian(runs.reference[..., channel], axis=0)
                panel.step(time, wanted, where="post", label="reference", **REFERENCE)
                room = np.ptp(wanted)  # A run that diverges must not flatten the others.
                bottom, top = panel.get_ylim()
                if room and top - bottom > 4 * room:
                    panel.set_ylim(max(bottom, wanted.min() - room), min(top, wanted.max() + room))
            draw_limits(panel, time, getattr(limits, kind), channel, median)
            panel.set_ylabel(plain(name))
    legend_above(axes[0])
    axes[-1].set_xlabel(unit)
    return figure
