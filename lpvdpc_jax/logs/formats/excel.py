"""Excel workbooks."""

import re
import zipfile
from collections.abc import Generator, Iterator
from contextlib import closing, contextmanager
from itertools import islice
from pathlib import Path
from typing import Any

from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.cells import Row, as_text
from lpvdpc_jax.logs.formats.grid import Grid
from lpvdpc_jax.logs.formats.layout import find_layout, typical_shape
from lpvdpc_jax.logs.names import listing
from lpvdpc_jax.logs.source import Options, decoding
from lpvdpc_jax.logs.units import fold


def open_workbook(path: Path, options: Options) -> Grid:
    with _workbook(path) as book:
        titles = [sheet.title for sheet in book.worksheets]
        titles = titles if options.sheet is None else [_find_sheet(titles, options.sheet)]
        cached = {title: _first_rows(book[title], options.header_line or 0) for title in titles}
    pending = _uncalculated(path, cached)
    heads = {title: _filled_in(cached[title], pending[title]) for title in titles}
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
    grid = Grid(rows, head, layout, f"xlsx, sheet {title!r}", "row")
    for column, numbers in pending[title].items():
        numbers = [number for number in numbers if number >= layout.start]
        if numbers[1:] and column < len(grid.names):
            grid.unreadable[column] = (
                f"{grid.names[column]!r} holds formulas that were never calculated, from row "
                f"{numbers[0]} on. Open the workbook in a spreadsheet program, and save it."
            )
    return grid


def _uncalculated(path: Path, heads: dict[str, list[Row]]) -> dict[str, dict[int, list[int]]]:
    """For each sheet and column, the first rows whose formula has no saved value."""
    with decoding(".xlsx"), zipfile.ZipFile(path) as archive:
        # Some writers save 0 for each formula, and ask the next program to calculate them all.
        zeros = re.search(rb'fullCalcOnLoad="(1|true)"', archive.read("xl/workbook.xml"))
    pending: dict[str, dict[int, list[int]]] = {title: {} for title in heads}
    with _workbook(path) as values, _workbook(path, values=False) as formulas, decoding(".xlsx"):
        for title, head in heads.items():
            sheets, saved = (values[title], formulas[title]), {}
            for sheet in sheets:
                sheet.reset_dimensions()
            rows = zip(*(sheet.iter_rows(max_row=len(head) or 1) for sheet in sheets), strict=True)
            for number, pair in enumerate(rows, 1):
                for column, (cell, formula) in enumerate(zip(*pair, strict=True)):
                    # A formula that gave empty text has the type of text.
                    if formula.data_type == "f" and cell.data_type == "n":
                        saved[number, column] = cell.value
            blank = (None, 0) if zeros and not any(saved.values()) else (None,)
            for (number, column), value in saved.items():
                if value in blank:
                    pending[title].setdefault(column, []).append(number)
    return pending


def _filled_in(head: list[Row], pending: dict[int, list[int]]) -> list[Row]:
    """With numbers in columns of uncalculated formulas, so that their table is found."""
    rows = {number: list(cells) for number, cells in head}
    for column, numbers in pending.items():
        for number in numbers if numbers[1:] else ():
            rows[number] += [""] * (column + 1 - len(rows[number]))
            rows[number][column] = "0"
    return list(rows.items())


@contextmanager
def _workbook(path: Path, values: bool = True) -> Iterator[Any]:
    import openpyxl

    # Given a path, openpyxl would judge the file by its suffix.
    with open(path, "rb") as file:
        with decoding(".xlsx"):
            book = openpyxl.load_workbook(file, read_only=True, data_only=values, keep_links=False)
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
