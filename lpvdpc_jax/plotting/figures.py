"""What all figures share."""

import os
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from lpvdpc_jax.base.atomic import atomic_write

if TYPE_CHECKING:
    from matplotlib.figure import Figure

LIMIT = {"color": "tab:red", "linestyle": ":", "linewidth": 1.2}
REFERENCE = {"color": "0.25", "linestyle": "--", "linewidth": 1.0}


def listed(ax: Any) -> list[Any]:
    return list(ax.axes) if hasattr(ax, "savefig") else list(np.ravel(ax))


def axes_for(ax: Any, rows: int, columns: int = 1, sharex: bool = False) -> tuple["Figure", Any]:
    """The user's axes, or those of their figure, or those of a new figure."""
    import matplotlib.pyplot as plt

    if ax is None:
        size = (max(7.5, 4.8 * columns), 1.9 * rows + 1.2)
        ax = plt.subplots(rows, columns, figsize=size, sharex=sharex, layout="constrained")[1]
    axes = listed(ax)
    if len(axes) != rows * columns:
        raise ValueError(f"ax must hold {rows * columns} axes for this plot, not {len(axes)}.")
    for each in axes:
        each.grid(True, alpha=0.25)
    return axes[0].figure, axes


def time_axis(steps: int, dt: float | None) -> tuple[np.ndarray, str]:
    return np.arange(steps) * (dt or 1), "time (s)" if dt else "sample"


def long_time_axis(steps: int, dt: float | None, every: int = 1) -> tuple[np.ndarray, str]:
    """In hours if it lasts some, as tariffs count."""
    time, unit = time_axis(steps, dt)
    hours = dt and steps * every * dt > 6 * 3600
    return (every * time / 3600, "time (h)") if hours else (every * time, unit)


def legend_above(ax: Any) -> None:
    """A legend that cannot cover the curves."""
    ax.legend(loc="lower left", bbox_to_anchor=(0, 1), ncols=5, frameon=False, fontsize="small")


def save_figure(figure: "Figure", path: str | os.PathLike[str]) -> None:
    with atomic_write(path) as file:
        figure.savefig(file, format=Path(path).suffix[1:] or "png", dpi=130)
