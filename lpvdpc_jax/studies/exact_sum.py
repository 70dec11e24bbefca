"""Sums of floats without rounding, so that any threads may add their terms in any order.

A term's 53 bits go, in two halves, to the two integers that stand for its power of two. Those hold
2**36 terms.
"""

from fractions import Fraction
from typing import Any

import numpy as np

_POWERS, _FRACTION, _LOW = 2048, 52, 26
SLOTS = 2 * _POWERS  # Of one sum.


def digits_of(xp: Any, terms: Any) -> tuple[Any, Any]:
    """Slots and the integers to add to them, in NumPy or JAX. The last axis is that of the sums."""
    bits = terms.view(np.int64)
    power = (bits >> _FRACTION) & (_POWERS - 1)
    whole = (bits & (2**_FRACTION - 1)) + xp.where(power > 0, 2**_FRACTION, 0)
    # Infinity and NaN only leave a mark, which no term of the other sign takes back.
    sign = xp.where((bits < 0) & (power < _POWERS - 1), -1, 1)
    first = SLOTS * np.arange(terms.shape[-1]) + 2 * xp.maximum(power, 1)
    halves = [sign * (whole & (2**_LOW - 1)), sign * (whole >> _LOW)]
    return xp.concatenate([first, first + 1], -1), xp.concatenate(halves, -1)


def totals(table: np.ndarray) -> np.ndarray:
    """Each sum, rounded once. It is NaN if a term was not finite."""

    def total(digits: np.ndarray) -> float:
        if digits[-2:].any():
            return np.nan
        used = map(int, np.flatnonzero(digits))
        exact = Fraction(sum(int(digits[k]) << (k // 2 + _LOW * (k % 2)) for k in used), 2**1075)
        return float(exact) if abs(exact) < 2**1023 else np.inf if exact > 0 else -np.inf

    return np.array([total(digits) for digits in table.reshape(-1, SLOTS)])
