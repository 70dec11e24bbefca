"""One value in a device, and how it is stored there."""

import math
from dataclasses import dataclass
from typing import NamedTuple

import numpy as np

Bounds = tuple[float, float]
NUMBERS = ("int16", "uint16", "int32", "uint32", "float32", "float64")
TEXT = "text"
_DIGITS = 7  # Of a number in text. A small board's parser overflows on many more.


class Reading(NamedTuple):
    stored: float
    stamp: object = None  # It changes when the device has measured anew.


@dataclass(frozen=True)
class Point:
    """Its value is `scale * stored + offset`. `key` is its place in the link file."""

    key: str
    name: str
    register: int = 0
    table: str = "holding"
    words: str = "high"
    node: str = ""
    label: str = ""
    column: int | None = None
    type: str | None = None  # `None` where only the device knows.
    scale: float = 1.0
    offset: float = 0.0
    safe: float | None = None
    min: float = -math.inf
    max: float = math.inf
    stale: float = math.inf
    bit: int | None = None  # Of a flag, like the next.
    invert: bool = False
    track: bool = True  # Of an applied input: whether its command follows it in manual.

    @property
    def section(self) -> str:
        return self.key.partition(".")[0]

    def value(self, stored: float) -> float:
        stored = stored if self.bit is None else int(stored) >> self.bit & 1
        return float(not stored) if self.invert else self.scale * stored + self.offset

    def check_bit(self, kind: str) -> None:
        bits = 8 * np.dtype(kind).itemsize if "int" in kind else 0
        if self.bit is not None and self.bit >= bits:
            raise ValueError(
                f"{self.key}.bit is {self.bit}, which a {kind} does not have. Give a bit of a "
                "whole number, counted from 0"
            )

    def _ends(self, bounds: Bounds) -> list[float]:
        return sorted((bound - self.offset) / self.scale for bound in bounds)

    def grain(self, kind: str, bounds: Bounds) -> float:
        """The step between stored values, at its coarsest within these bounds."""
        largest = max(map(abs, self._ends(bounds))) or 1.0
        if kind == TEXT:
            return 10.0 ** (math.floor(math.log10(largest)) + 1 - _DIGITS)
        if kind.startswith("float"):
            return math.ulp(largest) * (2**29 if kind == "float32" else 1)
        return 1.0

    def stored(self, value: float, kind: str, bounds: Bounds) -> float:
        """The nearest that this type holds within the bounds. Raises if they do not fit it."""
        grain, (low, high) = self.grain(kind, bounds), self._ends(bounds)
        # A bound of 100 at a scale of 0.01 is 10,000, whatever the division has rounded.
        slack = 0.0 if kind.startswith("float") else 1e-9
        first, last = math.ceil(low / grain - slack), math.floor(high / grain + slack)
        least, most = _range_of(kind)
        if first * grain < least or last * grain > most or first > last:
            holds = sorted(map(self.value, (least, most)))
            raise ValueError(
                f"{self.key} must take {bounds[0]:g} to {bounds[1]:g}, but as {kind} with a scale "
                f"of {self.scale:g} it holds {holds[0]:g} to {holds[1]:g}, in steps of "
                f"{abs(self.scale) * grain:g}. Change its type, its scale or the limits."
            )
        value = float(not value) if self.invert else value
        count = min(max(round((value - self.offset) / self.scale / grain), first), last)
        return float(f"{count * grain:.{_DIGITS}g}") if kind == TEXT else count * grain


def _range_of(kind: str) -> Bounds:
    if kind in ("bool", TEXT):
        return (0, 1) if kind == "bool" else (-1e9, 1e9)
    limits = np.finfo(kind) if kind.startswith("float") else np.iinfo(kind)
    return float(limits.min), float(limits.max)


def typed(stored: float, kind: str) -> float | int | bool:
    """As the plain Python type that a library wants for it."""
    return bool(stored) if kind == "bool" else int(stored) if "int" in kind else float(stored)
