"""Signals as pandas frames."""

from collections.abc import Iterable, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np

if TYPE_CHECKING:
    import pandas as pd


def signal_frame(signals: Iterable[tuple[Sequence[str], Any]], dt: float | None) -> "pd.DataFrame":
    """Named (time, channel) arrays side by side, indexed by time, or by sample without `dt`."""
    import pandas as pd

    names, arrays = zip(*signals, strict=True)
    values = np.hstack(arrays)
    samples = np.arange(len(values))
    index = pd.Index(samples * dt, name="time") if dt else pd.Index(samples, name="sample")
    return pd.DataFrame(values, index, pd.Index([name for group in names for name in group]))
