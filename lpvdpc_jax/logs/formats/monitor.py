"""Captures of serial monitors and terminals, whose lines have labels, stamps or both."""

import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import closing
from typing import NamedTuple

from lpvdpc_jax.logs.cells import NUMBER, Row, clean, is_comment, kind, match_stamp, quote
from lpvdpc_jax.logs.formats.delimited import Delimited
from lpvdpc_jax.logs.formats.grid import example
from lpvdpc_jax.logs.formats.labels import Field, fields
from lpvdpc_jax.logs.formats.layout import as_names
from lpvdpc_jax.logs.formats.lines import Lines, TextFile, split_line
from lpvdpc_jax.logs.source import Block, Source, in_blocks
from lpvdpc_jax.logs.units import split_unit

_STAMP = re.compile(
    r"\s*\"?(?:[\[(]\s*(?P<closed>[^\])]{4,40}?)\s*[\])]"
    r"|(?P<open>(?:\d+[-/.]\d+[-/.]\d+[ T])?\d\d?:\d\d:\d\d"
    r"(?:\.\d+|[,:]\d{3}(?=\s))?Z?(?: [AP]M)?))"
    r"(?:\s*(?P<arrow>-*>|→|:(?!\d)|-(?=\s))|\s*[,;|]|(?<=[\])])|(?=\s))\s*"
    # Terminals that log both directions mark the lines they received.
    r"(?P<received>(?:\[RX\]|RX ?:|\w{0,2}←\W?)(?: -(?= ))?\s*)?"
)
# Seconds since the start, which may be followed by those since the line before.
_SECONDS = re.compile(r"(\d+\.\d+)(?: \d+\.\d{6})?")
# A word, the seconds, and then labelled values, as in Klipper's 'Stats 12.0: temp=40'.
_HEADING = re.compile(r"[A-Za-z]+ (\d+\.\d+): (?=[^\W\d]\w*[:=])")
_ENCLOSED = re.compile(r"[(\[<{]([-+\d.e ]+(?:[,;][-+\d.e ]+)+)[)\]>}]?\s*")
_COLOUR = re.compile(r"\x1b\[[\d;]*[A-Za-z]")
_CLOCK = re.compile(r"(?:\d\d?:\d\d:\d\d|(?<=\d[ T])\d\d?:\d\d)[\d.:+-]*")
_ELEMENT = re.compile(r"(.+)\[\d+\]")
_LABEL = re.compile(r"[^\W\d][^\s:=]* *\d* *[:=]")


class Line(NamedTuple):
    """A line whose values begin at `start`. `marked` ones are plainly no row of a table."""

    text: str
    stamp: str
    start: int
    marked: bool

    @property
    def body(self) -> str:
        return self.text[self.start :]


def parse(text: str) -> Line:
    line = Line(_COLOUR.sub("", text), "", 0, False)
    if match := _STAMP.match(line.text):
        if match[0].count('"') == 1:
            # A spreadsheet quotes the stamp together with the first value.
            return parse(line.text.replace('"', "", 2))
        stamp = match["closed"] or match["open"]
        seconds = _SECONDS.fullmatch(stamp)
        if seconds or match_stamp(stamp):
            marked = bool(match["closed"] or match["arrow"] or match["received"])
            line = Line(line.text, seconds[1] if seconds else stamp, match.end(), marked)
    elif match := _HEADING.match(line.text):
        line = Line(line.text, match[1], match.end(), False)
    if match := _ENCLOSED.fullmatch(line.text, line.start):
        return Line(line.text[: match.end(1)], line.stamp, match.start(1), True)
    return line


def open_capture(file: TextFile, plain: Delimited | None) -> Source | None:
    """The capture, if this is one. `plain` is the file as a delimited table, if it reads so."""
    head = [parse(text) for _, text in file.head if clean(text) and not is_comment(text)]
    # The first lines may be a boot message.
    late = head[len(head) // 3 :][-200:]
    stamped = 2 * sum(bool(line.stamp) for line in late) > len(late)
    marked = 2 * sum(line.marked for line in late) > len(late)
    headed = (
        plain is not None and bool(plain.layout.header) and plain.separator != " " and not marked
    )
    if not headed and not file.options.header_line:
        reader = _Labelled(head, late, file.options.decimal)
        if len(reader.names) > 1:
            return Capture(file, reader, stamped, plain)
    if marked or (stamped and not (plain and headed and match_stamp(plain.examples[0]))):
        try:
            reader = _Unlabelled(file)
        except ValueError:
            return None
        if marked or not plain or _is_glued(plain, reader):
            return Capture(file, reader, stamped, plain)
    return None


def _is_glued(plain: Delimited, behind: "_Unlabelled") -> bool:
    """Whether the table's separator leaves values, or their names, in one cell."""
    joined = (kind(c) == "t" and re.fullmatch(r"[-+\d.,;:|/\s]+", c) for c in plain.examples)
    named = any(behind.names) and not plain.layout.header
    return any(joined) or (named and (plain.separator == " " or plain.form != behind.description))


class _Labelled:
    """Lines that name their values. A sample may take several lines, each with its own labels."""

    def __init__(self, head: Sequence[Line], late: Sequence[Line], decimal: str | None) -> None:
        text = "\n".join(line.body for line in late)
        commas = not re.search(r"\d\.\d|\d,\d+,\d|\d,[^\W\d]", text)
        self._decimal = decimal or ("," if commas else ".")
        labelled = [line for line in late if _LABEL.search(_CLOCK.sub(",", line.body))]
        counts = Counter(names for line in labelled if (names := self._names(line)))
        least = max(2, max(counts.values(), default=0) / 4)
        usual = [names for names, count in counts.items() if count >= least]
        usual = [names for names in usual if 2 * names.count("") <= len(names)]
        if 2 * sum(counts[names] for names in usual) <= sum(map(_has_digits, late)):
            usual = []
        # A line that lacks an optional value is not another kind of line.
        usual = [a for a in usual if not any(set(a) < set(b) for b in usual)]
        in_order = dict.fromkeys(map(self._names, head[:1000])) if usual[1:] else {}
        self._kinds = [names for names in in_order | dict.fromkeys(usual) if names in usual]
        self.names = [name for names in self._kinds for name in names]
        self.units, self.start, self.notes = [""] * len(self.names), 1, []
        self.description = "labelled values"

    def _names(self, line: Line) -> tuple[str, ...]:
        return tuple(field.name for field in self.fields(line))

    def fields(self, line: Line) -> list[Field]:
        return fields(line.text, self._decimal, line.start)

    def cells(self, line: Line) -> tuple[int, list[str]] | None:
        """The column at which a line's values begin, and those values. None for a message."""
        found = self.fields(line)
        names = [field.name for field in found]
        shared = [(len({*names} & {*own} - {""}), tuple(names) == own) for own in self._kinds]
        best = shared.index(max(shared))
        own, first = self._kinds[best], sum(map(len, self._kinds[:best]))
        if tuple(names) == own:
            return first, [field.value for field in found]
        if not shared[best][0]:
            recased = [name.lower() for name in names] == [name.lower() for name in own]
            return (first, [field.value for field in found]) if recased else None
        # A label that comes twice shows two lines run together.
        once = {f.name: f.value for f in found if names.count(f.name) == 1 == own.count(f.name)}
        # Nor can it be told which of a vector's values is lacking.
        return first, ["" if _ELEMENT.match(name) else once.get(name, "") for name in own]

    def is_header(self, line: Line) -> bool:
        return False


class _Unlabelled:
    """A delimited table behind the stamps."""

    def __init__(self, file: TextFile) -> None:
        lines = {number: parse(text) for number, text in file.head}
        bodies: Lines = [(number, line.body) for number, line in lines.items()]
        table = Delimited(file, bodies)
        layout, self._separator = table.layout, table.separator
        self._shape, self.start, self.notes = layout.shape, layout.start, layout.notes
        # A header that was typed in later may name the stamps too.
        extra = len(layout.names) == len(self._shape) + 1 and not lines[layout.header or 1].stamp
        self.names, self.units = layout.names[extra:], layout.units[extra:]
        self.description = table.form

    def fields(self, line: Line) -> list[Field]:
        return _located(line.text, split_line(line.body, self._separator), line.start)

    def cells(self, line: Line) -> tuple[int, list[str]] | None:
        cells, width = split_line(line.body, self._separator), len(self.names)
        found = "".join(map(kind, cells))
        if "v" not in found and ("t" in found or len(cells) < 2):
            return None
        if found[0] == "t" != self._shape[0] and len(cells) != width:
            return None
        if len(cells) < len(self._shape) or "v" in found[width:]:
            return 0, [""] * width
        return 0, (cells + [""] * width)[:width]

    def is_header(self, line: Line) -> bool:
        return as_names(split_line(line.body, self._separator)) == self.names


class Capture(Source):
    """The stamp and the values, numbered as the cells of the delimited table if there is one."""

    def __init__(
        self,
        file: TextFile,
        reader: _Labelled | _Unlabelled,
        stamped: bool,
        plain: Delimited | None,
    ) -> None:
        self._file, self._reader = file, reader
        lines = [parse(text) for number, text in file.head if number >= reader.start]
        whole = (line for line in reversed(lines[:-1] or lines) if _is_whole(reader.cells(line)))
        typical = next(whole, None)
        count = len(reader.names)
        # Each column's place among the values, after which comes the stamp.
        self._order: list[int | None] = [*[count] * stamped, *range(count)]
        cells = split_line(typical.text, plain.separator) if plain and typical else []
        tabular = sum(bool(NUMBER.fullmatch(clean(cell))) for cell in cells) > 1
        if typical and tabular:
            self._order = _as_cells(typical, cells, reader.fields(typical), self._order)
        elif typical and stamped and _HEADING.match(typical.text):
            self._order = [*range(count), count]
        names = [*reader.names, "stamp"]
        description = f"serial capture, {file.description}, {reader.description}"
        super().__init__(["" if k is None else names[k] for k in self._order], description, "line")
        self.units = tuple("" if k is None else [*reader.units, "s"][k] for k in self._order)
        self.arrival = self._order.index(count) if stamped else None
        indices = [index for index, place in enumerate(self._order) if place not in (None, count)]
        self.advice = f" The values are in columns {', '.join(map(str, indices))}."
        for index, place in enumerate(self._order):
            if place is None:
                self.unreadable[index] = f"Column {index} holds {quote(cells[index])}.{self.advice}"
            elif match := _ELEMENT.match(names[place]):
                self.matrices.setdefault(match[1], []).append(index)
        # The first label of a line may begin with the words of a logger.
        self.aliases = [(split_unit(self.names[k])[0].rpartition(" ")[2], [k]) for k in indices]
        if plain and tabular:
            self.aliases += [(name, [k]) for k, name in enumerate(plain.names[: len(self.names)])]
        data = [row for _, row in self._rows(file.head[:1000])]
        self.sample = [cell for row in data for cell in row]
        self.examples = tuple(example(data, index) for index in range(len(self.names)))
        self.notes = list(reader.notes)

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        def values(text: str) -> list[str]:
            return [field.value for field in self._reader.fields(parse(text))]

        with closing(self._file.lines(values, captured=True)) as lines:
            yield from in_blocks(self._rows(lines), columns)

    def _rows(self, lines: Iterator[tuple[int, str]] | Lines) -> Iterator[Row]:
        reader, width = self._reader, len(self._reader.names)
        place, row, filled = 0, [], width
        messages: list[tuple[int, str]] = []
        self.repeated_headers, several = [], False
        for number, text in lines:
            line = parse(text)
            if number < reader.start or not clean(line.body) or is_comment(line.body):
                continue
            found = reader.cells(line)
            if found is None:
                if reader.is_header(line):
                    self.repeated_headers.append(number)
                elif place and any(map(str.isalnum, line.body)):
                    messages.append((number, line.body))
                continue
            first, cells = found
            if first < filled:
                if place:
                    yield place, ["" if k is None else row[k] for k in self._order]
                place, row = number, [""] * width + [line.stamp]
            filled, several = first + len(cells), several or first > 0
            row[first:filled] = cells
        if place:
            yield place, ["" if k is None else row[k] for k in self._order]
        if messages:
            self.notes.append(
                f"Line {messages[0][0]}, {quote(messages[0][1])}, holds no sample, and was skipped"
                + (f", as were {len(messages) - 1:,} more." if messages[1:] else ".")
                + " If the board restarted there, save each run as its own file."
            )
        if several:
            self.notes.append(
                f"A sample takes several lines, and was taken to begin with {reader.names[0]!r}. "
                "If it begins with another, remove the lines above that one."
            )


def _has_digits(line: Line) -> bool:
    return any(map(str.isdigit, line.body))


def _is_whole(found: tuple[int, list[str]] | None) -> bool:
    return found is not None and found[0] == 0 and all(kind(cell) != "-" for cell in found[1])


def _located(text: str, cells: list[str], start: int) -> list[Field]:
    found = []
    for cell in cells:
        start = max(start, text.find(cell, start))
        found.append(Field("", cell, start))
        start += len(cell)
    return found


def _as_cells(
    line: Line, cells: list[str], values: list[Field], order: list[int | None]
) -> list[int | None]:
    """Each value at the index of the cell that holds it. Those that share a cell go last."""
    starts = {len(order) - 1: line.text.find(line.stamp)} if order[0] else {}
    starts |= {k: value.start for k, value in enumerate(values) if k in order}
    placed: list[int | None] = []
    for cell in _located(line.text, cells, 0):
        inside = [k for k, start in starts.items() if 0 <= start - cell.start < len(cell.value)]
        placed.append(inside[-1] if inside else None)
    return placed + [k for k in order if k not in placed]
