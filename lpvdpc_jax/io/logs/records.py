"""Lines as rows of cells."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain

from lpvdpc_jax.io.logs.cells import kind

Row = tuple[int, list[str]]

_MOST_LINES_IN_A_CELL = 20
# Between spaces, a timestamp is one cell.
_WORD = re.compile(r'"([^"]*)"|((?:\d+[-/.]\w+[-/.]\d+ )?\d+:\d[^ \t]*(?: [AaPp][Mm]\b)?|[^ \t]+)')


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
