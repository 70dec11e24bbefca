"""Small tables, as text for a terminal, as HTML for Jupyter, and as CSV."""

import codecs
import csv
import io
import math
import sys
import unicodedata
from collections.abc import Sequence
from dataclasses import dataclass
from html import escape

RESPELL = "lpvdpc.respell"  # A handler for the letters that a code page lacks.
_PLAINER = {"→": "->", "−": "-", "…": "...", "µ": "u", "π": " pi", "²": "^2", "±": "+-"}


def _respelled(error: UnicodeError) -> tuple[str, int]:
    assert isinstance(error, UnicodeEncodeError)
    letters = error.object[error.start : error.end].translate(str.maketrans(_PLAINER))
    return letters.encode("ascii", "backslashreplace").decode(), error.end


codecs.register_error(RESPELL, _respelled)


def printable(text: str) -> str:
    """As standard output can take it. Redirected on Windows, that has a code page."""
    encoding = getattr(sys.stdout, "encoding", None) or "utf-8"
    return text.encode(encoding, RESPELL).decode(encoding)


def rounded(value: float) -> str:
    """To three digits, and with no exponent for a mere thousand."""
    return f"{float(f'{value:.3g}'):g}"


def _cell(value: object) -> str:
    if isinstance(value, float):
        return f"{value:.12g}" if math.isfinite(value) else ""
    # A spreadsheet would take it for a formula. Our reader strips the space again.
    return " " * str(value).startswith(("=", "+", "-", "@")) + str(value)


def csv_line(cells: Sequence[object]) -> str:
    csv.writer(text := io.StringIO(), lineterminator="\n").writerow(map(_cell, cells))
    return text.getvalue()


def _width(text: str) -> int:
    """In a terminal, where a Chinese letter takes two places and a separate accent none."""
    spacing = [letter for letter in text if not unicodedata.combining(letter)]
    return sum(2 if unicodedata.east_asian_width(letter) in "WF" else 1 for letter in spacing)


def _padded(text: str, width: int) -> str:
    return text + " " * (width - _width(text))


@dataclass(frozen=True)
class Table:
    """A title, rows of cells, and sentences below them."""

    title: str
    rows: Sequence[Sequence[object]]
    header: Sequence[str] = ()
    notes: Sequence[str] = ()

    def _cells(self) -> list[list[str]]:
        rows = [self.header, *self.rows] if self.header else self.rows
        return [[f"{c:.4g}" if isinstance(c, float) else str(c) for c in row] for row in rows]

    def text(self) -> str:
        cells = self._cells()
        widths = [max(map(_width, column)) for column in zip(*cells, strict=True)]
        lines = ["  " + "  ".join(map(_padded, row, widths)).rstrip() for row in cells]
        return "\n".join([self.title, *lines, *self.notes])

    def html(self) -> str:
        lines = []
        for index, row in enumerate(self._cells()):
            tag = "th" if self.header and index == 0 else "td"
            cells = (f'<{tag} style="text-align:left">{escape(c)}</{tag}>' for c in row)
            lines.append(f"<tr>{''.join(cells)}</tr>")
        notes = "".join(f"<p>{escape(note)}</p>" for note in self.notes)
        return f"<div><b>{escape(self.title)}</b><table>{''.join(lines)}</table>{notes}</div>"


class Tabular:
    """Gives a class that has `_table` its printed and its Jupyter form."""

    def _table(self) -> Table:
        raise NotImplementedError

    def __str__(self) -> str:
        return printable(self._table().text())

    def _repr_html_(self) -> str:
        return self._table().html()

    def _repr_mimebundle_(self, **_: object) -> dict[str, str]:
        # IPython would otherwise take the dataclass's repr, which lists every private array.
        return {"text/plain": str(self)}


def table_of(value: Tabular) -> Table:
    return value._table()
