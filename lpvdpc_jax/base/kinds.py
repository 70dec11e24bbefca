"""The types of public arguments. Signatures quote them, so that Jupyter shows these short names."""

from collections.abc import Sequence
from typing import TYPE_CHECKING, Any, Protocol, TypeAlias

from numpy.typing import ArrayLike

if TYPE_CHECKING:
    import numpy as np
    from matplotlib.axes import Axes
    from matplotlib.figure import Figure

Bounds: TypeAlias = Sequence[ArrayLike | None]  # A pair.
Panels: TypeAlias = "Axes | Sequence[Axes] | np.ndarray | Figure"


class Signals(Protocol):
    """A `Trajectory`, a `Plan` or a `Run`."""

    u: Any
    y: Any
    p: Any
