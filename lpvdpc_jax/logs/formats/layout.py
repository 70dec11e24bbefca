"""Where the header, the units and the data stand among the first rows of a table."""

import re
import unicodedata
from collections import Counter
from collections.abc import Callable, Iterable, Sequence
from typing import NamedTuple

from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.cells import (
    Row,
    clean,
    is_comment,
    kind,
    kinds,
    match_stamp,
    quote,
    uncomment,
)
from lpvdpc_jax.logs.units import is_units_row

# The ways to read a row as names, the likeliest first.
Spellings = Callable[[Row], Iterable[list[str]]]


class Layout(NamedTuple):
    """`shape` is the `kinds` of a typical row of data, and `start` the place of the first."""

    names: list[str]
    units: list[str]
    header: int | None
    start: int
    shape: str
    notes: list[str]


def typical_shape(rows: Iterable[Row]) -> str:
    """The kinds of cell in the rows that hold most of the values. Empty if none holds any."""
    weights: Counter[str] = Counter()
    for _, cells in rows:
        if cells and not is_comment(cells[0]) and "v" in (shape := kinds(cells)):
            # Settings above a table are a label followed by values.
            weights[shape] += shape.count("v") * (1 if shape[0] == "t" else 3)
    return max(reversed(weights), key=weights.__getitem__, default="")


def as_names(cells: Sequence[str]) -> list[str]:
    names = []
    for index, cell in enumerate(cells):
        name = clean(cell)
        if index == 0:
            name = uncomment(name) or name
        if len(name) > 2 and name[0] == name[-1] and name[0] in "'\"":
            name = name[1:-1]
        names.append(unicodedata.normalize("NFC", re.sub(r"\s*\n\s*", " ", name)))
    return names


def find_layout(
    rows: Sequence[Row], header_line: int | None, place: str, spellings: Spellings | None = None
) -> Layout:
    """`spellings` is for text between spaces, whose names must be as many as its cells."""
    rows = [row for row in rows if any(map(clean, row[1]))]
    body = [row for row in rows if row[0] > (header_line or 0)]
    shape = typical_shape(body)
    if not shape:
        if complaint := bare_header(rows, place):
            raise ValueError(complaint)
        below = f" below {place} {header_line}" if header_line else ""
        raise ValueError(
            f"No table of numbers was found{below} in the first {limits.MAX_HEAD_LINES:,} "
            f"{place}s. Give a log with one row for each sample, and check separator, encoding "
            "and header_line."
        )
    limits.check_columns(len(shape))
    first = next(number for number, cells in body if _fits(cells, shape))
    if "t" in shape:
        first = _first_of_tags(body, first)
    data = [cells for number, cells in body if number >= first and _fits(cells, shape)]
    widest = max(len(kinds(cells)) for cells in data)

    def as_header(row: Row) -> list[str] | None:
        if spellings is None:
            return names if _covers(names := as_names(row[1]), shape) else None
        readings = map(as_names, spellings(row))
        return next((names for names in readings if len(names) in (len(shape), widest)), None)

    above = [row for row in rows if row[0] < first]
    header, names = None, []
    if header_line:
        given = next((row for row in above if row[0] == header_line), None)
        if given is None:
            raise ValueError(f"header_line is {header_line}, but that {place} is empty.")
        header, names = header_line, as_header(given) or as_names(given[1])
    elif header_line is None:
        header, names = _find_header(above, shape, as_header)
        # Points in the numbers show that commas do not mark decimals.
        if header is None and above and spellings is None and "." not in "".join(data[0]):
            _refuse_short_header(above[-1], first, shape, place)

    units, start, notes = [], first, []
    # Without a header, only the adjoining row can be data that is damaged or incomplete.
    for number, cells in [row for row in above if row[0] > header] if header else above[-1:]:
        found = kinds(cells)
        if header and not units and is_units_row(as_names(cells), names) and found[:1] != "v":
            units = as_header((number, cells)) or as_names(cells)
        elif is_comment(cells[0]) or not (header or len(cells) >= len(shape)):
            continue
        elif _starts_like(found, shape) and (header or "v" in found[1:] or "t" not in found):
            start = number
            break
        elif "v" in found:
            notes.append(
                f"{place.capitalize()} {number} holds both text and numbers, and was skipped. "
                "Correct it if it is a sample."
            )
    counted = [clean(cell) for cell in data[0] if clean(cell)]
    numbered = counted == [str(index) for index in range(len(counted))]
    if header is None and header_line is None and numbered and data[1:]:
        notes.append(
            f"{place.capitalize()} {first} was read as data, but may number the columns. Set "
            f"header_line to {first} if it does, or to 0 if it does not."
        )

    while names and not names[-1]:
        names.pop()
    width = max(len(names), len(shape)) if header else widest
    limits.check_columns(width)
    names, units = ((cells + [""] * width)[:width] for cells in (names, units))
    return Layout(names, units, header, start, shape, notes)


def _fits(cells: list[str], shape: str) -> bool:
    """Whether a row is plainly one of the data."""
    found = kinds(cells)
    pairs = list(zip(found, shape, strict=False))
    if is_comment(cells[0]) or ("t", "v") in pairs or pairs[:1] == [("t", "-")]:
        return False
    return 2 * pairs.count(("v", "v")) > shape.count("v") and 2 * len(cells) > len(shape)


def _first_of_tags(rows: Sequence[Row], first: int) -> int:
    """A historian's rows may begin with a tag whose values are words, such as 'on'."""

    def pattern(cells: list[str]) -> list[bool]:
        return [bool(match_stamp(clean(cell))) for cell in cells[: len(kinds(cells))]]

    usual = next(pattern(cells) for number, cells in rows if number == first)
    for number, cells in reversed([row for row in rows if row[0] < first]):
        if not any(usual) or pattern(cells) != usual or is_comment(cells[0]):
            break
        first = number
    return first


def _starts_like(found: str, shape: str) -> bool:
    """Whether a row may be data with holes or faults, as opposed to a label and its values."""
    key = shape.index("v")
    if "v" not in found:
        return "t" not in found
    return found[key : key + 1] != "t" and (found[0] != "t" or shape[0] == "t")


def _covers(names: list[str], shape: str) -> bool:
    """Whether there are names for most columns, which a title padded with separators lacks."""
    named = sum(bool(name) for name in names[: len(shape)])
    columns = len(shape) - shape.count("-")
    return len(names) >= len(shape) and named >= min(2, columns) and 2 * named >= columns


def _find_header(
    above: Sequence[Row], shape: str, as_header: Callable[[Row], list[str] | None]
) -> tuple[int | None, list[str]]:
    """The nearest row of words above the data, or the one before it if that one holds units."""
    candidates = [(row, names) for row in above[-50:] if (names := as_header(row))]
    worded = [
        (row, names)
        for row, names in candidates
        if "v" not in (found := kinds(names)) and "t" in found and re.search(r"\w", "".join(names))
    ]
    # A remark between a plain header and the data is not a second header.
    plain = [item for item in worded if not is_comment(item[0][1][0])]
    if plain and len(worded[-1][1]) != len(plain[-1][1]):
        worded = plain
    if len(worded) > 1 and is_units_row(worded[-1][1], worded[-2][1], _is_message(worded[-2][0])):
        worded.pop()
    if worded:
        return worded[-1][0][0], worded[-1][1]
    # Channels may be numbered, as in 'time,1,2'.
    for row, names in candidates[-1:]:
        counted = all(name.isdecimal() or kind(name) != "v" for name in names)
        if row is above[-1] and counted and not _starts_like(kinds(names), shape):
            return row[0], names
    return None, []


def _is_message(row: Row) -> bool:
    """Whether a row reads as a sentence or as settings, as those of a boot message do."""
    return bool(re.search(r"[:=] ?\d|, .* \w|(?:\.\.|!)$", ",".join(row[1]).strip()))


def bare_header(rows: Sequence[Row], place: str) -> str:
    """A complaint if the rows end with names, and maybe units, that no data follow."""
    split = [(number, re.split(r"[,;|\t]", "\t".join(cells))) for number, cells in rows]
    split = [(number, cells) for number, cells in split if kinds(cells)]
    shape = kinds(split[-1][1]) if split else ""
    alike = [(number, cells) for number, cells in split if len(kinds(cells)) == len(shape)]
    worded = [(number, cells) for number, cells in alike if "v" not in kinds(cells)]
    if shape.count("t") < 2 or "v" in shape or worded[2:] or alike[20:]:
        return ""
    number, names = worded[0]
    return (
        f"The file has a header on {place} {number}, beginning with "
        f"{quote(next(filter(clean, names)))}, but no rows of data. Record the log again, and let "
        "the logger write its samples before it stops."
    )


def _refuse_short_header(row: Row, first: int, shape: str, place: str) -> None:
    number, cells = row
    found = kinds(cells)
    if found.count("t") > 1 and "v" not in found and len(cells) < len(shape):
        raise ValueError(
            f"{place.capitalize()} {number} has {len(found)} names, but {place} {first} has "
            f"{len(shape)} cells. If commas mark both decimals and columns, save the log with "
            f"another separator. Otherwise set header_line to {number} to name the first "
            "columns, or to 0 for no names."
        )
