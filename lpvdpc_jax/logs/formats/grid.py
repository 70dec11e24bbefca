"""Rows of text cells, from a text file or a worksheet, as a source."""

import re
from collections.abc import Callable, Generator, Iterator, Sequence
from contextlib import closing

from lpvdpc_jax.logs.cells import Row, clean, is_comment, kind, kinds, quote
from lpvdpc_jax.logs.formats.layout import Layout, as_names, bare_header
from lpvdpc_jax.logs.source import Block, Source, in_blocks
from lpvdpc_jax.logs.units import fold

_STARTS_AS_VALUE = re.compile(r" *[-+]?[.,]?\d").match
_SUMMARY = re.compile(r"(totals?|sum|mean|average|avg|median|min|max|std|stdev|count)\b", re.I)


class Grid(Source):
    """A table whose `rows` are streamed. `spaced` rows cannot show which cell is empty."""

    def __init__(
        self,
        rows: Callable[[], Generator[Row]],
        head: Sequence[Row],
        layout: Layout,
        description: str,
        place: str,
        spaced: bool = False,
    ) -> None:
        header = f"header on {place} {layout.header}" if layout.header else "no header"
        super().__init__(layout.names, f"{description}, {header}", place)
        self._rows, self.layout, self._spaced = rows, layout, spaced
        self._key = layout.shape.index("v")
        self._headings = {_letters(layout.names), _letters(layout.units)} - {""}
        self._headings |= {_letters(cells) for number, cells in head if number < layout.start}
        self.units = tuple(layout.units)
        self.notes += layout.notes
        self.advice = f" If the names are on another {place}, set header_line to its number."
        data = [cells for number, cells in head if number >= layout.start and self._is_data(cells)]
        if not layout.shape.startswith("v") and (complaint := bare_header(head, place)):
            # The settings above the header were taken for the table.
            self.advice = f" {complaint}"
        self.sample = [cell for cells in data for cell in cells]
        self.examples = tuple(example(data, index) for index in range(len(self.names)))

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        return in_blocks(self._data(), columns)

    def _data(self) -> Iterator[Row]:
        """The rows that are samples, each with a cell for every column."""
        start, width, key = self.layout.start, len(self.names), self._key
        footer: Row | None = None
        short: list[int] = []
        with closing(self._rows()) as rows:
            for number, cells in rows:
                if number < start:
                    continue
                plain = key == 0 and cells and _STARTS_AS_VALUE(cells[0]) and len(cells) > 1
                if not plain and not self._is_data(cells):
                    if self._is_text(number, cells):
                        footer = footer or (number, cells)
                    continue
                if footer:
                    raise ValueError(
                        f"{self.place.capitalize()} {footer[0]} holds "
                        f"{_opening(footer[1])} amid the data. Remove it or begin it with "
                        "'#'. If another table starts there, save that one as its own file, or "
                        "set header_line to its header."
                    )
                if len(cells) != width:
                    cells = self._to_width(number, cells, short)
                yield number, cells
        if short:
            reading = "missing" if self._spaced else "lacking its last cells"
            self.notes.append(
                f"{self.place.capitalize()} {short[0]} has too few cells, and was read as {reading}"
                + (f", as were {len(short) - 1:,} more." if short[1:] else ".")
            )
        if footer:
            self.notes.append(
                f"The text from {self.place} {footer[0]} on, {_opening(footer[1])}, follows "
                "the data and was skipped."
            )

    def _is_data(self, cells: list[str]) -> bool:
        if not cells or is_comment(cells[0]):
            return False
        if len(cells) > self._key and _STARTS_AS_VALUE(cells[self._key]):
            return self.layout.shape[0] == "t" or not _SUMMARY.match(clean(cells[0]))
        found, shape = kinds(cells), self.layout.shape
        if _letters(cells) in self._headings:
            return False
        if "v" in found:
            labelled = found[0] == "t" and shape[0] != "t"
            return not (labelled and (len(cells) < len(shape) or _SUMMARY.match(clean(cells[0]))))
        # A row of NaN is a lost sample, and so is one with only its status filled in.
        holes = all(pair[1] == "t" for pair in zip(found, shape, strict=False) if pair[0] == "t")
        ruled = all(clean(cell).startswith("---") for cell in cells if clean(cell))
        return holes and len(cells) >= len(shape) and not ruled

    def _is_text(self, number: int, cells: list[str]) -> bool:
        """Whether a row that is not data needs accounting for. Records those that mark breaks."""
        letters = _letters(cells)
        if not any(map(clean, cells)):
            if len(cells) > 1:
                self.hollow_rows.append(number)
        elif letters and letters == _letters(self.layout.names):
            self.repeated_headers.append(number)
        elif letters and not is_comment(cells[0]):
            return letters not in self._headings
        return False

    def _to_width(self, number: int, cells: list[str], short: list[int]) -> list[str]:
        width, shape = len(self.names), self.layout.shape
        extra = "".join(map(kind, cells[width:]))
        # Words past the last column are a remark, unless they pushed text into a number's place.
        shifted = "t" in extra and "t" in shape[:-1]
        if ("v" in extra and not (self._spaced and shape[-1] == "t")) or shifted:
            raise ValueError(
                f"{self.place.capitalize()} {number} has {len(kinds(cells))} cells, but the table "
                f"has {width} columns. Correct the {self.place}, or name every column. If commas "
                "mark both decimals and columns, save the log with another separator."
            )
        if len(cells) <= shape.rindex("v"):
            short.append(number)
            if self._spaced:
                return [""] * width
        return cells + [""] * (width - len(cells))


def _letters(cells: Sequence[str]) -> str:
    """A row's words, by which a repeated heading is known however it was split."""
    return re.sub(r"[\W_]", "", fold("".join(as_names(cells))))


def _opening(cells: list[str]) -> str:
    return quote(next(filter(clean, cells)))


def example(data: Sequence[list[str]], index: int) -> str:
    filled = (clean(cells[index]) for cells in data if index < len(cells))
    return next((cell for cell in filled if kind(cell) != "-"), "")
