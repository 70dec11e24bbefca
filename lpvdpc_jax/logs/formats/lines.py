"""A text file as numbered lines, and lines as rows of cells."""

import codecs
import csv
import re
from collections import deque
from collections.abc import Callable, Generator, Iterable, Iterator, Sequence
from contextlib import closing
from itertools import chain
from pathlib import Path

import chardet

from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.cells import Row, clean, kind, kinds, quote
from lpvdpc_jax.logs.source import Options

Lines = Sequence[tuple[int, str]]

NUMERIC_LINE = re.compile(r'[\s"|;,]*[-+.]?\d')
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")
_DECIMALS = re.compile(r"[-+]?\d*(?:[.,](\d*))?(e[-+]?\d*)?", re.IGNORECASE)
GUESS = "cp1252"
# Digits and separators are the same in all code pages, so a wrong guess spoils only names.
_ENCODINGS = (GUESS, "ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be")
_ENCODINGS += ("utf-32", "utf-32-le", "utf-32-be")
_MOST_LINES_IN_A_CELL = 20
# Between spaces, a timestamp is one cell.
_WORD = re.compile(r'"([^"]*)"|((?:\d+[-/.]\w+[-/.]\d+ )?\d+:\d[^ \t]*(?: [AaPp][Mm]\b)?|[^ \t]+)')


class TextFile:
    """`head` is the preamble, and enough of the data to tell its layout."""

    def __init__(self, path: Path, start: bytes, options: Options) -> None:
        self._path, self._encoding = path, options.encoding or _encoding_of(start)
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


def _encoding_of(start: bytes) -> str:
    text = start.replace(bytes(8), b"")  # A logger that loses power leaves runs of zeros.
    found = chardet.detect(text, max_bytes=2**20, include_encodings=_ENCODINGS)["encoding"]
    return codecs.lookup(found or GUESS).name.removesuffix("-sig").replace("ascii", "utf-8")


def numbered_lines(path: Path, encoding: str) -> Generator[tuple[int, str, bool]]:
    """Lines without their ends, and whether they had one.

    Bytes that cannot be decoded never pass for part of a number.
    """
    with open(path, encoding=encoding, errors="replace") as file:
        number = 0
        try:
            while line := file.readline(limits.MAX_LINE + 1):
                number += 1
                ended, line = line[-1] == "\n", line.removesuffix("\n")
                if len(line) > limits.MAX_LINE:
                    raise ValueError(
                        f"Line {number} is longer than the limit of {limits.MAX_LINE:,} "
                        "characters. Save the log with one sample on each line."
                    )
                yield number, line.removeprefix("\ufeff"), ended
        except UnicodeError:
            raise ValueError(f"The text is not {encoding}. Set encoding to another.") from None


def split_line(line: str, separator: str) -> list[str]:
    """The cells of one record. The separator ' ' stands for any run of spaces and tabs."""
    if separator == " ":
        if '"' in line or ":" in line or not line.isascii():
            return [quoted or plain for quoted, plain in _WORD.findall(line)]
        return line.split()
    if '"' in line and not _ends_in_quotes(line, separator):
        try:
            return next(csv.reader([line], delimiter=separator, skipinitialspace=True))
        except csv.Error:
            pass
    return line.split(separator)


def records(lines: Iterable[tuple[int, str]], separator: str) -> Iterator[Row]:
    """Rows with their line numbers. A stray quote stays in its cell and swallows no rows."""
    rest, returned = iter(lines), []
    while item := (returned.pop() if returned else next(rest, None)):
        number, line = item
        if '"' in line and separator != " " and _ends_in_quotes(line, separator):
            joined, taken = line, []
            for following in chain((returned.pop() for _ in returned[:]), rest):
                taken.append(following)
                first, more, _ = following[1].partition('"')[0].partition(separator)
                if (more and kind(first) == "v") or len(taken) > _MOST_LINES_IN_A_CELL:
                    break
                joined += "\n" + following[1]
                if not _ends_in_quotes(joined, separator):
                    line, taken = joined, []
                    break
            returned += reversed(taken)
        yield number, split_line(line, separator)


def _ends_in_quotes(line: str, separator: str) -> bool:
    if line.count('"') % 2 == 0:
        return False
    before = line.replace('""', "").rpartition('"')[0].rstrip(" ")
    return not before or before.endswith(separator)
