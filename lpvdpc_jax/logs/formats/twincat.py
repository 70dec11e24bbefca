"""Text exports of TwinCAT Scope.

Each row of the header is a key followed by that property of the channels. The key stands above
every time column, and the channels up to the next key share that column.
"""

import re
from collections.abc import Generator
from contextlib import closing

from lpvdpc_jax.logs.cells import NUMBER, Row, clean
from lpvdpc_jax.logs.formats.grid import Grid
from lpvdpc_jax.logs.formats.layout import Layout, as_names
from lpvdpc_jax.logs.formats.lines import TextFile, split_line

_NAMES = re.compile(r'\s*"?Name"?(?: *([\t;,:|])| )', re.IGNORECASE)
_KEYS = {"sampletime[ms]", "data-type", "symbolname", "starttime of export", "starttime"}
# With full timestamps, times are ticks of 100 ns since 1601.
_LEAST_FULL_STAMP = 10**17


def open_scope(file: TextFile) -> Grid | None:
    """The channels, if this is such an export."""
    found = [(number, match) for number, line in file.head if (match := _NAMES.match(line))]
    if not found:
        return None
    separator = file.options.separator or found[0][1][1] or " "
    head = [(number, _cells(line, separator)) for number, line in file.head]
    start = next(
        (number for number, cells in head if number > found[0][0] and _is_sample(cells)), 0
    )
    if not start and len(_KEYS & {cells[0].lower() for _, cells in head if cells}) > 2:
        raise ValueError(
            "The file has the header of a TwinCAT Scope export, but no rows of data. Export the "
            "scope again, after it has recorded."
        )
    header = max((number for number, _ in found if number < start), default=0)
    if not header or file.options.header_line not in (None, header):
        return None
    above = {cells[0].lower(): cells for number, cells in head if number < start and cells}
    names, first = as_names(head[header - 1][1]), head[start - 1][1]
    if separator == " ":
        names = _spaced_names(names, len(first))
    clocks = [index for index, name in enumerate(names) if name.lower() == "name"]
    own_keys = _KEYS & set(above) and ("file" in above or "sampletime[ms]" in above)
    if not (own_keys and (found[1:] or "file" not in above)) and len(clocks) < 2:
        return None
    if len(first) > len(names):
        raise ValueError(
            f"Line {header} names {len(names)} columns, but line {start} has {len(first)}. Export "
            "the scope again, with a separator that is in no name and is not the decimal mark."
        )

    def rows() -> Generator[Row]:
        with closing(file.lines(lambda line: _cells(line, separator))) as lines:
            for number, line in lines:
                cells = _cells(line, separator)
                if number > start and cells == ["EOF"]:
                    return
                # The columns of slow channels end sooner.
                ragged = separator != " " and len(cells) in clocks
                yield number, cells + [""] * (len(names) - len(cells)) * ragged

    units = [""] * len(names)
    for clock in clocks:
        stamp = "".join(first[clock : clock + 1])
        names[clock] = f"time of {''.join(names[clock + 1 : clock + 2])}"
        units[clock] = "100ns" if stamp.isdecimal() and int(stamp) > _LEAST_FULL_STAMP else "ms"
    layout = Layout(names, units, header, start, "v" * len(names), [])
    grid = Grid(rows, head, layout, f"TwinCAT Scope, {file.description}", "line", separator == " ")
    grid.clocks = {k: max(clock for clock in clocks if clock <= k) for k in range(len(names))}
    grid.padded = grid.nested = True
    symbols = above.get("symbolname", [])
    grid.aliases = [("time", [0])]
    if len(symbols) == len(names):
        grid.aliases += [(symbol, [k]) for k, symbol in enumerate(symbols) if k not in clocks]
    return grid


def _cells(line: str, separator: str) -> list[str]:
    cells = list(map(clean, split_line(line, separator)))
    while cells and not cells[-1]:
        cells.pop()
    return cells


def _is_sample(cells: list[str]) -> bool:
    return len(cells) > 1 and bool(NUMBER.fullmatch(cells[0]))


def _spaced_names(words: list[str], width: int) -> list[str]:
    """Names with spaces in them can be told apart if each channel has its own time column."""
    if len(words) == width:
        return words
    if 2 * words.count("Name") != width:
        raise ValueError("The channels' names hold spaces. Export the scope again, with tabs.")
    channels = re.split(r"(?:^| )Name ", " ".join(words))[1:]
    return [name for channel in channels for name in ("Name", channel)]
