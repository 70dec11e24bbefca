"""The figure of a learned predictor."""

from collections.abc import Mapping
from typing import TYPE_CHECKING, Any

import numpy as np

from lpvdpc_jax.plotting.figures import axes_for, legend_above
from lpvdpc_jax.plotting.lettering import lettered, plain
from lpvdpc_jax.plotting.studies import plot_validation

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_COLORS = {"LTI": "C1", "LPV": "C0"}


@lettered
def plot_learned(
    validation: Any, curves: Mapping[str, tuple[np.ndarray, np.ndarray]], ax: Any
) -> "Figure":
    """The validation's two columns, and one for each input with the outputs at rest."""
    names = validation.names
    figure, axes = axes_for(ax, len(names.y), 2 + len(names.u))
    grid = np.reshape(np.array(axes, object), (len(names.y), -1))
    plot_validation(validation, grid[:, :2])
    grid[-1, 1].set_xlabel(grid[-1, 1].get_xlabel() + ", held-out parts")
    for (output, index), panel in np.ndenumerate(grid[:, 2:]):
        for label in sorted(curves):
            u, y = curves[label]
            style = {"color": _COLORS[label], "label": label, "zorder": 2 + (label == "LPV")}
            panel.plot(u[index], y[index, :, output], **style)
        if all(np.isfinite(y[index]).mean() < 0.1 for _, y in curves.values()):
            text = "It does not come to rest\nunder most inputs."
            panel.text(0.5, 0.5, text, ha="center", va="center", transform=panel.transAxes)
        panel.set_ylabel(f"{plain(names.y[output])} at rest")
    for panel, name in zip(grid[-1, 2:], names.u, strict=True):
        panel.set_xlabel(plain(name) + ", others at their mean" * (len(names.u) > 1))
    legend_above(grid[0, 2])
    return figure
