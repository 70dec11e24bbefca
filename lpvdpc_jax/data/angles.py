"""Outputs that wrap, as an angle does. A period of zero means that one does not."""

from collections.abc import Sequence
from typing import Any

import numpy as np

from lpvdpc_jax.base.eager import namespace


def whole_turns(difference: Any, periods: Sequence[float]) -> Any:
    """The multiple of each channel's period that is nearest to `difference`."""
    xp = namespace(difference)
    period = np.asarray(periods, difference.dtype)
    return xp.where(period > 0, period * xp.round(difference / np.where(period > 0, period, 1)), 0)


def nearest(values: Any, anchor: Any, periods: Sequence[float]) -> Any:
    """The same angles, within half a turn of `anchor`."""
    return values - whole_turns(values - anchor, periods)


def between(a: Any, b: Any, periods: Sequence[float]) -> Any:
    """`a - b` the short way round. No periods at all mean that nothing wraps."""
    return a - b - whole_turns(a - b, periods) if periods else a - b


def unwrapped(y: Any, periods: Sequence[float]) -> Any:
    """A signal (time, channel) that takes the short way from each sample to the next."""
    xp = namespace(y)
    return y - xp.cumsum(whole_turns(xp.diff(y, axis=0, prepend=y[:1]), periods), axis=0)
