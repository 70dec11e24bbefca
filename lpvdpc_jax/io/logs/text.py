"""Delimited text."""

import re
from collections.abc import Generator, Iterator, Sequence
from contextlib import closing
from pathlib import Path

from lpvdpc_jax.io.logs import limits
from lpvdpc_jax.io.logs.cells import clean, is_comment, kind, uncomment
from lpvdpc_jax.io.logs.encoding import GUESS, detect_encoding, numbered_lines
from lpvdpc_jax.io.logs.grid import Grid
from lpvdpc_jax.io.logs.layout import find_layout, typical_shape
from lpvdpc_jax.io.logs.options import SEPARATORS, Options
from lpvdpc_jax.io.logs.records import Row, records, split_line

Lines = Sequence[tuple[int, str]]

_NUMERIC_LINE = re.compile(r'[\s"|;,]*[-+.]?\d')
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x19]")


def open_text(path: Path, head: bytes, options: Options) -> Grid:
    encoding = options.encoding or detect_encoding(head)
    lines = _first_lines(path, encoding, options.header_line or 0)
    separator = options.separator or _find_separator(lines[options.header_line or 0 :])
    text = dict(lines)

    def spellings(row: Row) -> Iterator[list[str]]:
        """Names with spaces in them, above cells that have only spaces between them."""
        line = uncomment(text[row[0]]).strip()
        yield from (line.split(mark) for mark in ",;" if mark in line)
        yield re.split(r"\s{2,}|\t", line)
        yield split_line(line, " ")
        yield re.findall(r"(?i)date time\b|\S+(?: [(\[][^)\]]*[)\]])?", line)

    def rows() -> Generator[Row]:
        with closing(numbered_lines(path, encoding)) as every:
            yield from records(every, separator)

    spaced = separator == " "
    first = [_split_comment(row, text, separator) for row in records(lines, separator)]
    layout = find_layout(first, options.header_line, "line", spellings if spaced else None)
    name = next((name for name, mark in SEPARATORS.items() if mark == separator), repr(separator))
    guessed = options.encoding is None and encoding == GUESS
    description = f"text, {encoding}{' (guessed)' * guessed}, {name}-separated"
    grid = Grid(rows, first, layout, description, "line", spaced)
    grid.point_is_usual = separator != ";"
    grid.names_guessed = guessed
    if guessed or "\ufffd" in "".join(grid.names):
        grid.advice += " If they look garbled, set encoding."
    return grid


def _first_lines(path: Path, encoding: str, header_line: int) -> Lines:
    """The preamble, and enough of the data to tell its layout."""
    lines, numeric, size = [], 0, 0
    with closing(numbered_lines(path, encoding)) as every:
        for number, line in every:
            lines.append((number, line))
            size += len(line)
            numeric += number > header_line and bool(_NUMERIC_LINE.match(line))
            enough = numeric >= 300 or (size > 2**18 and numeric >= 5) or size > 2**22
            if enough or number >= limits.MAX_HEAD_LINES:
                break
    text = "".join(line.strip("\0") for _, line in lines)
    if not text.strip():
        raise ValueError("The file is empty. Give a log with one row for each sample.")
    if len(_CONTROL.findall(text)) > len(text) / 50:
        raise ValueError(
            f"This is not {encoding} text, nor a .mat, .npz or .xlsx file. "
            "Export the log as CSV, or set encoding."
        )
    return lines


def _find_separator(lines: Lines) -> str:
    """The separator that leaves most digits in cells that are whole numbers or timestamps."""

    def score(separator: str) -> int:
        rows = (cells for _, cells in records(lines, separator) if len(cells) > 1)
        values = (cell for cells in rows if not is_comment(cells[0]) for cell in cells)
        return sum(sum(map(str.isdigit, cell)) for cell in values if kind(cell) == "v")

    scores = {mark: score(mark) for mark in SEPARATORS.values()}
    # Spaces also part the words of titles and remarks, so they must win by a margin.
    best = max(scores, key=lambda mark: scores[mark] * (0.5 if mark == " " else 1))
    if scores[" "] > scores[best] and not _parts_rows(lines, best):
        return " "
    return " " if best == "\t" and _aligned_with_tabs(lines) else best


def _parts_rows(lines: Lines, separator: str) -> bool:
    """Whether the cells of a typical row are whole, rather than several numbers run together."""
    rows = list(records(lines, separator))
    shape = typical_shape(rows)
    last = next((cells for _, cells in reversed(rows) if len(cells) >= len(shape)), [])
    joined = (kind(c) == "t" and {*map(kind, c.split())} == {"v"} for c in last)
    return len(shape) > 1 and not any(joined)


def _aligned_with_tabs(lines: Lines) -> bool:
    """Whether tabs are repeated to line up the columns, rather than to mark empty cells."""
    rows = [cells for _, cells in records(lines, "\t") if cells[1:] and not is_comment(cells[0])]
    filled = {tuple(k for k, cell in enumerate(cells) if clean(cell)) for cells in rows}
    filled = {columns for columns in filled if len(columns) > 1}
    headed = any(all(kind(cell) != "v" for cell in cells) for cells in rows)
    return headed and len(filled) > 1 and len(set(map(len, filled))) == 1


def _split_comment(row: Row, text: dict[int, str], separator: str) -> Row:
    """A commented header may have a separator of its own, as `numpy.savetxt` allows."""
    number, cells = row
    if separator == " " or not cells or not is_comment(cells[0]) or len(cells) > 1:
        return row
    line = uncomment(text[number]).strip()
    names = next((line.split(mark) for mark in "\t;," if mark in line), line.split())
    above_data = _NUMERIC_LINE.match(text.get(number + 1, ""))
    plain = not any(separator in text[k] for k in range(max(1, number - 5), number))
    return (number, ["#" + names[0], *names[1:]]) if names and above_data and plain else row
