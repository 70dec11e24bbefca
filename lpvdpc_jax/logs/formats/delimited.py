"""Delimited text."""

import re
from collections.abc import Generator, Iterator
from contextlib import closing
from functools import partial

from lpvdpc_jax.logs.cells import Row, clean, is_comment, kind, kinds, quote, uncomment
from lpvdpc_jax.logs.formats.grid import Grid
from lpvdpc_jax.logs.formats.layout import find_layout, typical_shape
from lpvdpc_jax.logs.formats.lines import NUMERIC_LINE, Lines, TextFile, records, split_line
from lpvdpc_jax.logs.source import SEPARATORS


class Delimited(Grid):
    """The table that the first `lines` of a file show."""

    def __init__(self, file: TextFile, lines: Lines) -> None:
        options, text = file.options, dict(lines)
        separator = options.separator or _find_separator(lines[options.header_line or 0 :])

        def spellings(row: Row) -> Iterator[list[str]]:
            """Names with spaces in them, above cells that have only spaces between them."""
            line = uncomment(text[row[0]]).strip()
            yield from (line.split(mark) for mark in ",;" if mark in line)
            yield re.split(r"\s{2,}|\t", line)
            yield split_line(line, " ")
            yield re.findall(r"(?i)date time\b|\S+(?: [(\[][^)\]]*[)\]])?", line)

        def rows() -> Generator[Row]:
            with closing(file.lines(partial(split_line, separator=separator))) as every:
                yield from records(every, separator)

        spaced = separator == " "
        first = [_split_comment(row, text, separator) for row in records(lines, separator)]
        layout = find_layout(first, options.header_line, "line", spellings if spaced else None)
        name = next((key for key, mark in SEPARATORS.items() if mark == separator), repr(separator))
        self.separator, self.form = separator, f"{name}-separated"
        super().__init__(
            rows, first, layout, f"text, {file.description}, {self.form}", "line", spaced
        )
        self.point_is_usual = separator != ";"
        data = [cells for number, cells in first if number >= layout.start and kinds(cells)]
        self.aliases = _labels(data, layout.shape)
        if not layout.header and _starts_cut([cells[0] for cells in data[:20]]):
            self.notes.append(
                f"Line {layout.start} begins with {quote(data[0][0])}, unlike those below it. "
                "Remove it if the recording began in the middle of that line."
            )


def _labels(data: list[list[str]], shape: str) -> list[tuple[str, list[int]]]:
    """The words that name the values in every row, as in 'volts,1.5,speed,20'."""
    rows = [cells for cells in data if kinds(cells) == shape]
    words = {k: {clean(cells[k]) for cells in rows} for k, _ in enumerate(shape)}
    found = [k for k in words if shape[k : k + 2] == "tv" and len(words[k]) == 1]
    return [(words[k].pop().rstrip(":= "), [k + 1]) for k in found] if found[1:] else []


def _starts_cut(cells: list[str]) -> bool:
    """Whether the first cell may be the decimals of a number written like all the others."""
    first, *others = map(clean, cells or [""])
    decimals = {len(cell.partition(".")[2]) for cell in others}
    fixed = len(others) >= 10 and len(decimals) == 1
    return fixed and first.isdecimal() and int(first) > 0 and len(first) <= decimals.pop()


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
    above_data = NUMERIC_LINE.match(text.get(number + 1, ""))
    plain = not any(separator in text[k] for k in range(max(1, number - 5), number))
    return (number, ["#" + names[0], *names[1:]]) if names and above_data and plain else row
