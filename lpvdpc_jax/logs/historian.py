"""Historians' long format: a row for each tag and time, in a table of any format."""

import re
from collections.abc import Iterator, Sequence
from itertools import compress

import numpy as np

from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.cells import NUMBER, clean, kind, match_stamp, quote
from lpvdpc_jax.logs.clock import time_columns
from lpvdpc_jax.logs.loading import date_column, load
from lpvdpc_jax.logs.names import listing
from lpvdpc_jax.logs.numeric import SWITCHES
from lpvdpc_jax.logs.series import Series
from lpvdpc_jax.logs.source import Block, Cells, Options, Source
from lpvdpc_jax.logs.units import split_unit

# These match names in lower case, with all but the letters taken out.
_TAG = re.compile(
    r"(?:tag|var|variable|entity|field|measurement|sensor|signal|channel|parameter|point|item|key"
    r"|metric|topic|node|series|device|attribute|datapoint)(?:name|id|path|index|key)?|name"
)
_VALUES = (
    r"(?:var|tag|num|numeric|raw)?val(?:ue)?|wert|messwert|valeur|valor",
    "reading|state",
)
# Some keep a column for each type of value, and fill one of them.
_TYPED = re.compile(
    r"(?:int|long|float|double|real|bool|boolean)(?:val|value|v)|value(?:int|float)"
)
_TIME = re.compile(r"time|timestamp|tstamp|ts")
_QUALITY = re.compile(r"\w*quality\w*|validity|dataintegrity|status(?:code)?")
_REMARK = re.compile(r"\w*units?\w*|uom|descr\w*|comments?|notes?|result")
_BAD = re.compile(r"bad|invalid|error|fail|fault|timed?.?out|disconnect|offline", re.IGNORECASE)
_DENIED = re.compile(r"\b(?:no|not|without)[ _-]?(?:error|fail|fault)|default", re.IGNORECASE)
_STATUS_CODE = re.compile(r"-?\d{10}|0x[\da-f]{8}", re.IGNORECASE)


def open_tags(table: Source) -> "Tags | None":
    """The table with its tags as further columns, if it is in long format."""
    columns = [k for k in range(len(table.names)) if table.same_length(0, k)]
    words = {
        k: re.sub(r"[\W\d_]", "", split_unit(table.names[k])[0].split(".")[-1]) for k in columns
    }
    stamps = [k for k in columns if match_stamp(table.examples[k])]
    named = [k for k in columns if _TIME.fullmatch(words[k])] + time_columns(table, [])
    times = [k for k in named if k in stamps] or stamps or named
    times = [k for k in times if k not in {date_column(table, time) for time in times}]
    quality = [k for k in columns if _QUALITY.fullmatch(words[k])]
    rest = [k for k in columns if k not in {*stamps, *named, *quality, *table.unreadable}]
    rest = [k for k in rest if not _REMARK.fullmatch(words[k])]
    values = _value_columns(table, {k: words[k] for k in rest})
    if not (times and values):
        return None
    rest = [k for k in rest if k not in values]
    texts = [k for k in rest if kind(table.examples[k]) == "t"]
    keys = [k for k in texts if _TAG.fullmatch(words[k])]
    keys = keys or [k for k in rest if _TAG.fullmatch(words[k])] or _recurring(table, texts)
    if not keys:
        return None
    found: dict[tuple[str, ...], None] = {}
    for block in table.blocks(keys):
        found |= dict.fromkeys(_keys(block.columns))
        if len(found) > limits.MAX_COLUMNS:
            return None
    tags = [key for key in found if any(key)]
    return Tags(table, keys, tags, values, times[0], quality[:1]) if tags[1:] else None


def _value_columns(table: Source, words: dict[int, str]) -> list[int]:
    """The columns that are named as values, or else the only one with numbers."""
    named = [k for pattern in _VALUES for k in words if re.fullmatch(pattern, words[k])]
    typed = [k for k in words if _TYPED.fullmatch(words[k])]
    numeric = [k for k in words if NUMBER.fullmatch(table.examples[k])]
    numeric = [k for k in numeric if not _TAG.fullmatch(words[k])]
    return typed or named[:1] or numeric * (len(numeric) == 1)


def _recurring(table: Source, columns: list[int]) -> list[int]:
    """Without the columns that give each row a text of its own."""
    block = next(table.blocks(columns), None) if columns else None
    cells = zip(columns, block.columns if block else (), strict=False)
    return [k for k, column in cells if 2 * len(set(_texts(column))) <= len(column)]


class Tags(Source):
    """The table's own columns keep their indices, and the tags follow."""

    def __init__(
        self,
        table: Source,
        keys: list[int],
        tags: list[tuple[str, ...]],
        values: list[int],
        time: int,
        quality: list[int],
    ) -> None:
        # Of several columns, such as a device and its field, those that differ make the name.
        telling = [k for k in range(len(keys)) if len({tag[k] for tag in tags}) > 1] or [0]
        names = [".".join(tag[k] for k in telling) for tag in tags]
        by = listing([table.names[k] for k in keys])
        super().__init__([*table.names, *names], f"{table.description}, tags in {by}", table.place)
        self.first = len(table.names)
        self.units = table.units + self.units[self.first :]
        self.examples = table.examples + self.examples[self.first :]
        self.sample, self.point_is_usual = table.sample, table.point_is_usual
        self.notes, self.nested, self.on_change = table.notes, True, True
        self.aliases = [(part, [k]) for k, tag in enumerate(tags, self.first) for part in tag]
        self._table, self._keys, self._tags = table, keys, tags
        self._values, self._time, self._quality = values, time, quality
        self._wanted: dict[tuple[str, ...], int] = {}
        self._owners: list[int] = []
        self._codes: list[str] = []

    def series(
        self, signals: Sequence[int], time: int | None, options: Options
    ) -> dict[int, Series]:
        if min(signals) < self.first or (time or 0) >= self.first:
            raise ValueError(
                f"The table has a row for each tag and time. Choose u, y and p among the tags "
                f"{listing(self.names[self.first :])}, and time among the columns."
            )
        time = self._time if time is None else time
        self._wanted = {self._tags[index - self.first]: index for index in signals}
        self._owners, self._codes = [], []
        loaded = load(self, self._values, [time], options)
        values = np.where(self._rejected(), np.nan, np.fmax.reduce([*loaded.signals.values()]))
        every = Series(time, loaded.times[time], values, loaded.places)
        series, owners = {}, np.array(self._owners)
        for index in signals:
            rows = np.flatnonzero(owners == index)
            steps = np.diff(every.times.values[rows])
            if (steps < 0).any() and (steps > 0).any():
                self.notes.append(
                    f"The rows of {self.names[index]!r} are out of order, and were sorted by time. "
                    "If the clock was set back, export the log in UTC."
                )
            rows = rows[::-1] if (steps < 0).sum() > (steps > 0).sum() else rows
            series[index] = every.take(rows[np.argsort(every.times.values[rows], kind="stable")])
        return series

    def blocks(self, columns: Sequence[int]) -> Iterator[Block]:
        """The rows of the wanted tags."""
        for block in self._table.blocks([*columns, *self._quality, *self._keys]):
            owners = [self._wanted.get(key) for key in _keys(block.columns[-len(self._keys) :])]
            mine = np.array([owner is not None for owner in owners], bool)
            self._owners += (owner for owner in owners if owner is not None)
            cells = [
                column[mine] if isinstance(column, np.ndarray) else list(compress(column, mine))
                for column in block.columns[: -len(self._keys)]
            ]
            if self._quality:
                self._codes += _texts(cells.pop())
            for values in (cells[columns.index(k)] for k in self._values):
                if isinstance(values, list):
                    values[:] = map(_without_words, values)
            yield Block(np.asarray(block.places)[mine], cells)

    def _rejected(self) -> np.ndarray | bool:
        """The rows that the quality column marks as bad."""
        codes = set(self._codes) - {""}
        bad = {code for code in codes if _is_bad(code)}
        if "192" in codes:  # OPC's code for a good value. Those below 64 are bad.
            bad |= {code for code in codes if code.isdecimal() and int(code) < 64}
        if len(others := sorted(codes - bad)) > 1:
            self.notes.append(
                f"Rows with the values {listing(others)} in {quote(self.names[self._quality[0]])} "
                "were all taken as good. Empty the values of those that are not."
            )
        return bool(bad) and np.array([code in bad for code in self._codes])


def _is_bad(code: str) -> bool:
    """By its words, or by the top bit of an OPC UA status code."""
    if _STATUS_CODE.fullmatch(code):
        return bool(int(code, 16 if "x" in code.lower() else 10) & 1 << 31)
    return bool(_BAD.search(_DENIED.sub("", code)))


def _texts(cells: Cells) -> list[str]:
    if isinstance(cells, np.ndarray):
        return [str(cell).removesuffix(".0") for cell in cells.tolist()]
    return list(map(clean, cells))


def _keys(columns: Sequence[Cells]) -> Iterator[tuple[str, ...]]:
    return zip(*map(_texts, columns), strict=True)


def _without_words(cell: str) -> str:
    """A historian writes a state such as 'unavailable' or 'I/O Timeout' for a missing value."""
    return cell if any(map(str.isdigit, cell)) or clean(cell).lower() in SWITCHES else ""
