"""Cells as exact floats, whichever mark is the decimal one."""

import math
import re
from array import array
from collections.abc import Iterable, Sequence

import numpy as np

from lpvdpc_jax.logs.cells import GROUPING, MISSING, NUMBER, clean, quote
from lpvdpc_jax.logs.source import Cells

_OTHER = {".": ",", ",": "."}
SWITCHES = {"true": 1.0, "false": 0.0, "on": 1.0, "off": 0.0}
_TWO_READINGS = re.compile(r"[-+−]?[1-9]\d{0,2}([.,])\d{3}")
_WRITTEN_WITH = {
    mark: re.compile(
        rf"[-+−]?(?:[1-9]\d{{0,2}}(?:[{other}{GROUPING}]\d{{3}})+|\d*)(?:[{mark}]\d*)?"
        r"(?:[ed][-+−]?\d+)?",
        re.IGNORECASE,
    )
    for mark, other in _OTHER.items()
}
_PLAIN = {
    mark: str.maketrans("−dD" + mark, "-ee.", other + GROUPING) for mark, other in _OTHER.items()
}


def marks_in(cells: Iterable[str]) -> set[str]:
    """The decimal marks that these cells prove."""
    numbers = (cell for cell in map(clean, cells) if len(cell) < 100 and NUMBER.fullmatch(cell))
    return {marks[0] for marks in map(_readings, numbers) if len(marks) == 1}


def _readings(number: str) -> list[str]:
    return [mark for mark, pattern in _WRITTEN_WITH.items() if pattern.fullmatch(number)]


class Numbers:
    """One column, gathered block by block. Missing cells become NaN.

    A cell such as 1,234 has two readings. It is kept as a fraction until the whole column has
    been seen, since any later cell may prove which mark is the decimal one.
    """

    def __init__(self, name: str, place: str, decimal: str | None) -> None:
        self._name, self._place = name, place
        self._mark = decimal
        self._proof = f"decimal is set to {decimal!r}"
        self._parts: list[np.ndarray] = []
        self._count = 0
        self._doubtful = {mark: array("q") for mark in _OTHER}
        self._first_doubt: dict[str, str] = {}

    @property
    def marks(self) -> set[str]:
        return {self._mark} if self._mark else set()

    def add(self, cells: Cells, places: Sequence[int] | np.ndarray) -> None:
        if isinstance(cells, np.ndarray):
            if cells.dtype.kind not in "biuf":
                raise ValueError(
                    f"{self._name!r} holds {cells.dtype} values. Choose a column of real numbers."
                )
            values = cells.astype(np.float64)
        else:
            try:
                values = self._all_at_once(cells)
            except ValueError:
                rows = enumerate(zip(cells, places, strict=True), self._count)
                values = np.array([self._one(cell, place, row) for row, (cell, place) in rows])
        self._parts.append(values)
        self._count += len(values)

    def _all_at_once(self, cells: Sequence[str]) -> np.ndarray:
        text = "".join(cells)
        # `float` would take 1_000.
        if any(mark in text for mark in "_.," if mark != self._mark):
            raise ValueError
        if self._mark == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        if "" in cells:
            cells = [cell or "nan" for cell in cells]
        return np.fromiter(map(float, cells), np.float64, len(cells))

    def _one(self, cell: str, place: int, row: int) -> float:
        cell = clean(cell)
        if not self._mark and (match := _TWO_READINGS.fullmatch(cell)):
            if not self._doubtful[match[1]]:
                self._first_doubt[match[1]] = self._where(cell, place)
            self._doubtful[match[1]].append(row)
            return float(cell.translate(_PLAIN[match[1]]))
        if cell.lower() in MISSING:
            return math.nan
        if cell.lower() in SWITCHES:
            return SWITCHES[cell.lower()]
        marks = _readings(cell) if len(cell) < 400 and NUMBER.fullmatch(cell) else []
        if not marks:
            raise ValueError(
                f"{self._where(cell, place)}, which is not a number. "
                "Correct the cell, or empty it to mark the sample as missing."
            )
        if self._mark and self._mark not in marks:
            raise ValueError(
                f"{self._where(cell, place)}, with the decimal mark {marks[0]!r}, but "
                f"{self._proof}. Use one decimal mark throughout the column."
            )
        if not self._mark and len(marks) == 1:
            self._mark, self._proof = marks[0], f"{self._place} {place} has {quote(cell)}"
        return float(cell.translate(_PLAIN[self._mark or "."]))

    def _where(self, cell: str, place: int) -> str:
        return f"On {self._place} {place}, {self._name!r} is {quote(cell)}"

    def finish(self, elsewhere: set[str], point_is_usual: bool, notes: list[str]) -> np.ndarray:
        """The values, given the decimal marks that the other columns prove."""
        values = np.concatenate(self._parts)
        for mark, where in self._first_doubt.items():
            rows = np.array(self._doubtful[mark])
            proven = self.marks or elsewhere
            # Points in some cells and not in others, as in 999 and 1.000, look like thousands.
            uniform = len(rows) == np.isfinite(values).sum()
            if proven == {mark} or (not proven and mark == "." and point_is_usual and uniform):
                continue
            if len(proven) != 1:
                raise ValueError(
                    f"{where}, where {mark!r} may mark decimals or thousands, and no other number "
                    "settles it. Set decimal to '.' or ','."
                )
            values[rows] = np.rint(values[rows] * 1000)
            if not self._mark:
                notes.append(
                    f"{where}. This {mark!r} was read as a thousands mark, since other columns "
                    f"have the decimal mark {_OTHER[mark]!r}. Set decimal to {_OTHER[mark]!r} "
                    "to confirm it."
                )
        return values
