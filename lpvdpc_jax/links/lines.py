"""The lines that a board prints. They have no checksum, so their form must show any damage."""

import re
from typing import Any

Place = str | int  # A label, or else a column.
LABEL = r"[^\s,;:=]+"
_CELL = re.compile(rf"(?:({LABEL})[:=])?([-+]?(?:(?:\d+\.?\d*|\.\d+)(?:e[-+]?\d+)?|nan|inf))", re.I)
_FORMS = 100  # That are remembered. Noise must not fill the memory with labels.


class Damaged(Exception):
    """With the reason."""


class Lines:
    """Takes each line whole or not at all."""

    def __init__(self, wanted: set[Place]) -> None:
        self._wanted, self._width = wanted, 0
        self._company: dict[Place, set[Place]] = {}  # What has shared a line with each.
        self._forms: dict[Place, tuple[list[Place], bool]] = {}  # The last, by its first place.

    def taken(self, line: bytes) -> dict[Place, float]:
        """The values that are wanted. Raises `Damaged`."""
        cells = self._cells(line)
        places, own = list(cells), self._wanted & cells.keys()
        # Without labels, a separator that is lost or added would shift the columns.
        width, self._width = self._width, len(cells)
        # A reset cuts a line anywhere. Within its last number, only the lost decimals show that.
        decimals = "." in cells[places[-1]]
        before, had_decimals = self._forms.pop(places[0], ([], False))
        self._forms = self._forms if len(self._forms) < _FORMS else {}
        self._forms[places[0]] = places, decimals
        if 0 in cells and len(cells) != width:
            raise Damaged("the one before it had another count of numbers")
        if places == before[: len(places)] and (
            places != before or (had_decimals and not decimals and cells[places[-1]][-1].isdigit())
        ):
            raise Damaged("it seems cut short")
        for place in own:
            for lacking in self._company.get(place, own) - own:
                raise Damaged(f"it lacks {lacking!r}, which came with {place!r} before")
        if places == before:  # Two lines that once ran together set no rule.
            self._company |= dict.fromkeys(own, own)
        return {place: float(cells[place]) for place in own}

    def _cells(self, line: bytes) -> dict[Place, str]:
        text = re.sub(r" *([:=]) *", r"\1", line.decode(errors="replace").strip())
        cells: dict[Place, str] = {}
        for column, cell in enumerate(re.split(r"\s*[,;\s]\s*", text.rstrip(",;"))):
            match: Any = _CELL.fullmatch(cell)
            if not match or "\ufffd" in cell:
                raise Damaged(f"{cell[:40]!a} is not a plain number, or a label and one")
            # A decimal comma or a stray space splits a number, whose rest then has no label.
            if not match[1] and column not in self._wanted and str in map(type, cells):
                raise Damaged(f"{cell[:40]!a} has no label")
            if (place := match[1] or column) in cells:
                raise Damaged(f"it has {place[:40]!a} twice")  # pyright: ignore[reportIndexIssue]
            cells[place] = match[2]
        return cells
