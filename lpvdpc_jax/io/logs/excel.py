"""Excel workbooks."""

import datetime
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from decimal import Decimal
from itertools import islice
from pathlib import Path
from typing import Any

from lpvdpc_jax.io.logs import limits
from lpvdpc_jax.io.logs.grid import Grid
from lpvdpc_jax.io.logs.layout import find_layout, typical_shape
from lpvdpc_jax.io.logs.names import listing
from lpvdpc_jax.io.logs.options import Options
from lpvdpc_jax.io.logs.records import Row
from lpvdpc_jax.io.logs.source import decoding
from lpvdpc_jax.io.logs.units import fold


def open_workbook(path: Path, options: Options) -> Grid:
    with _workbook(path) as book:
        titles = [sheet.title for sheet in book.worksheets]
        titles = titles if options.sheet is None else [_find_sheet(titles, options.sheet)]
        heads = {title: _first_rows(book[title], options.header_line or 0) for title in titles}
    tables = [title for title in titles if typical_shape(heads[title]).count("v") > 1]
    if len(tables) > 1:
        raise ValueError(f"The sheets {listing(tables)} all hold tables. Set sheet to one of them.")
    if not titles:
        raise ValueError("The workbook has no worksheet. Save the log on one.")
    title = (tables or titles)[0]

    def rows() -> Generator[Row]:
        with _workbook(path) as book, closing(_rows(book[title])) as every:
            for number, cells in every:
                yield number, cells + [""] * (width - len(cells))

    # A sheet does not store the empty cells at the end of a row.
    width = max((len(cells) for _, cells in heads[title]), default=0)
    head = [(number, cells + [""] * (width - len(cells))) for number, cells in heads[title]]
    layout = find_layout(head, options.header_line, "row")
    return Grid(rows, head, layout, f"xlsx, sheet {title!r}", "row")


@contextmanager
def _workbook(path: Path) -> Iterator[Any]:
    import openpyxl

    # Given a path, openpyxl would judge the file by its suffix.
    with open(path, "rb") as file:
        with decoding(".xlsx"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=True, keep_links=False)
        with closing(book):
            yield book


def _find_sheet(titles: list[str], wanted: str | int) -> str:
    for title in titles:
        if isinstance(wanted, str) and fold(title) == fold(wanted):
            return title
    if str(wanted).isdecimal() and int(wanted) < len(titles):
        return titles[int(wanted)]
    raise ValueError(
        f"There is no sheet {wanted!r}. Set sheet to one of {listing(titles)}, or an index from 0."
    )


def _first_rows(sheet: Any, header_line: int) -> list[Row]:
    head, numeric, size = [], 0, 0
    with closing(_rows(sheet)) as rows:
        for number, cells in islice(rows, limits.MAX_HEAD_LINES):
            head.append((number, cells))
            numeric += number > header_line and any(cell[-1:].isdigit() for cell in cells)
            size += len(cells)
            if numeric >= 300 or size > 100_000:
                break
    return head


def _rows(sheet: Any) -> Generator[Row]:
    # Some programs state the sheet's size wrongly, which would cut it short.
    sheet.reset_dimensions()
    with closing(sheet.iter_rows(values_only=True)) as values:
        rows = enumerate(values, 1)
        while True:
            with decoding(".xlsx"):
                block = list(islice(rows, 100))
            if not block:
                return
            for number, row in block:
                cells = list(map(as_text, row))
                while cells and not cells[-1]:
                    cells.pop()
                yield number, cells


def as_text(value: Any) -> str:
    """A typed cell as text that has only one reading."""
    if isinstance(value, float | Decimal):
        # Digits and an exponent, so that no decimal mark is mistaken or taken as evidence.
        sign, digits, exponent = Decimal(str(value)).as_tuple()
        if not isinstance(exponent, int):
            return "nan"
        return f"{'-' * sign}{''.join(map(str, digits))}e{exponent}"
    if (
        isinstance(value, datetime.datetime)
        and value.time() == datetime.time()
        and not value.tzinfo
    ):
        return str(value.date())
    return "" if value is None else str(value)
