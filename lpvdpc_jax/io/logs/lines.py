"""A text file: its first lines, and all lines but one that was cut short."""

import re
from collections import deque
from collections.abc import Callable, Generator, Sequence
from contextlib import closing
from pathlib import Path

from lpvdpc_jax.io.logs import limits
from lpvdpc_jax.io.logs.cells import clean, kind, kinds, quote
from lpvdpc_jax.io.logs.encoding import GUESS, detect_encoding, numbered_lines
from lpvdpc_jax.io.logs.options import Options

Lines = Sequence[tuple[int, str]]

NUMERIC_LINE = re.compile(r'[\s"|;,]*[-+.]?\d')
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_DECIMALS = re.compile(r"[-+]?\d*(?:[.,](\d*))?(e[-+]?\d*)?", re.IGNORECASE)


class TextFile:
    """`head` is the preamble, and enough of the data to tell its layout."""

    def __init__(self, path: Path, start: bytes, options: Options) -> None:
        self._path, self._encoding = path, options.encoding or detect_encoding(start)
        self.options = options
        self.guessed = options.encoding is None and self._encoding == GUESS
        self.description = self._encoding + " (guessed)" * self.guessed
        self.notes: list[str] = []
        self.head = self._first_lines(options.header_line or 0)

    def lines(
        self, split: Callable[[str], list[str]], captured: bool = False
    ) -> Generator[tuple[int, str]]:
        """Without a last line that has no end and less in it than the lines before.

        `split` gives a line's cells. A `captured` stream is likelier to be cut than a saved table.
        """
        recent: deque[str] = deque(maxlen=20)
        with closing(numbered_lines(self._path, self._encoding)) as every:
            for number, line, ended in every:
                if not ended and _is_cut(split(line), list(map(split, recent)), captured):
                    self.notes.append(
                        f"Line {number}, {quote(line)}, seems cut short, and was left out. "
                        "End it with a line break if it is whole."
                    )
                    return
                recent.append(line)
                yield number, line

    def _first_lines(self, header_line: int) -> Lines:
        lines, numeric, size = [], 0, 0
        with closing(numbered_lines(self._path, self._encoding)) as every:
            for number, line, _ in every:
                lines.append((number, line))
                size += len(line)
                numeric += number > header_line and bool(NUMERIC_LINE.match(line))
                enough = numeric >= 300 or (size > 2**18 and numeric >= 5) or size > 2**22
                if enough or number >= limits.MAX_HEAD_LINES:
                    break
        text = "".join(line.strip("\0") for _, line in lines)
        if not text.strip():
            raise ValueError("The file is empty. Give a log with one row for each sample.")
        # A board's boot loader talks at another baud rate, which spoils only the first lines.
        later = "".join(line.strip("\0") for _, line in lines[len(lines) // 2 :])
        if all(len(_CONTROL.findall(part)) > len(part) / 50 for part in (text, later or text)):
            raise ValueError(
                f"This is not {self._encoding} text, nor a .mat, HDF5, .npz, .xlsx, Parquet or "
                "TDMS file. Export the log as CSV, or set encoding."
            )
        return lines


def _is_cut(cells: list[str], before: list[list[str]], captured: bool) -> bool:
    before = [row for row in before if "v" in kinds(row)]
    if len(before) < 5 or not cells or (kind(cells[0]) == "t" and kind(before[-1][0]) != "t"):
        return False
    if len(cells) < min(map(len, before)):
        return "v" in kinds(cells)
    column = len(cells) - 1
    lengths = [_length(row[column]) for row in before if column < len(row)]
    known, own = sorted(filter(None, lengths)), _length(cells[column])
    if not own or len(known) < 5:
        return False
    if captured:
        return own < known[len(known) // 2] if known[-1][1] else own < known[0]
    return len(known) >= 10 and known[0][:2] == known[-1][:2] and own[:2] < known[0][:2]


def _length(cell: str) -> tuple[int, int, int] | None:
    """How far a number goes: its exponent, its decimals, or else its digits."""
    match = _DECIMALS.fullmatch(clean(cell))
    if not match or not match[0]:
        return None
    decimals = len(match[1] or "")
    return len(match[2] or ""), decimals, 0 if decimals else len(match[0].lstrip("+-"))
