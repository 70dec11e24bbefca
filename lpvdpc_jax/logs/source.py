"""What every format offers to the reader, and the options that it is read with."""

import importlib
import io
import re
import warnings
from abc import ABC, abstractmethod
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from dataclasses import dataclass
from itertools import islice
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.base.checks import as_count, require_choice

SEPARATORS = {"tab": "\t", "semicolon": ";", "bar": "|", "comma": ",", "space": " "}
Cells = Sequence[str] | np.ndarray

_BLOCK = 4096
_IN_USE = re.compile("unable to lock file|already open for write")  # HDF5's words.


@dataclass(frozen=True)
class Options:
    """See `read`. `None` means that the file decides."""

    encoding: str | None = None
    separator: str | None = None
    decimal: str | None = None
    header_line: int | None = None
    sheet: str | int | None = None
    dayfirst: bool | None = None

    def __post_init__(self) -> None:
        require_choice(self.decimal, "decimal", (None, ".", ","))
        require_choice(self.dayfirst, "dayfirst", (None, True, False))
        if self.header_line is not None:
            as_count(self.header_line, "header_line", least=0)
        if self.separator is not None:
            given = str(self.separator)
            separator = {**SEPARATORS, r"\t": "\t"}.get(given.lower(), given)
            if len(separator) != 1 or separator.isalnum() or separator in '"\r\n':
                raise ValueError(
                    f"separator must be one character, such as ';', or 'tab' or 'space', "
                    f"not {self.separator!r}."
                )
            object.__setattr__(self, "separator", separator)
        if self.encoding is not None:
            try:
                io.TextIOWrapper(io.BytesIO(), self.encoding)
            except (LookupError, TypeError):
                raise ValueError(
                    f"encoding must name a text encoding, such as 'utf-8' or 'cp1252', "
                    f"not {self.encoding!r}."
                ) from None


class Block(NamedTuple):
    """Consecutive rows: where each stands in the file, and the cells of each column."""

    places: Sequence[int] | np.ndarray
    columns: Sequence[Cells]


class Source(ABC):
    """Named columns that are read on demand, a block of rows at a time."""

    def __init__(self, names: Sequence[str], description: str, place: str) -> None:
        self.names = tuple(name or f"column {index}" for index, name in enumerate(names))
        self.description = description
        self.place = place  # What this format calls a row in messages.
        self.units = ("",) * len(names)
        self.examples = ("",) * len(names)  # One cell of each column, if it is text or a date.
        self.sample: list[str] = []  # Cells of all columns, which may show the decimal mark.
        self.point_is_usual = True
        self.matrices: dict[str, list[int]] = {}
        self.aliases: list[tuple[str, list[int]]] = []  # Tried if no name matches.
        self.nested = False  # Whether names are paths, whose ends are enough.
        self.unreadable: dict[int, str] = {}  # Why a column cannot be chosen.
        self.clocks: dict[int, int] = {}  # Each column's own time column, if the format has such.
        self.padded = False  # Whether slow channels are filled up with blanks or repeated rows.
        self.on_change = False  # Whether signals with their own times may leave out repeats.
        self.arrival: int | None = None  # The column of stamps that a terminal added.
        self.advice = ""  # What to try when a name is not found.
        self.names_guessed = False
        self.notes: list[str] = []
        # Known once the blocks have been read.
        self.repeated_headers: list[int] = []
        self.hollow_rows: list[int] = []

    @abstractmethod
    def blocks(self, columns: Sequence[int]) -> Iterator[Block]: ...

    def fuller(self) -> "Source | None":
        """With further columns that are dear to open, so are tried only if a name is not found."""
        return None

    def same_length(self, first: int, second: int) -> bool:
        return True


def in_blocks(rows: Iterable[tuple[int, list[str]]], columns: Sequence[int]) -> Iterator[Block]:
    """The chosen cells of numbered rows."""
    rest = iter(rows)
    while True:
        places, picked = [], []
        for number, cells in islice(rest, _BLOCK):
            places.append(number)
            picked += [cells[index] for index in columns]
        if not places:
            return
        yield Block(places, [picked[k :: len(columns)] for k in range(len(columns))])


class MissingExtraError(ImportError, ValueError):
    """A `ValueError` too, like every other refusal of a file."""


def import_extra(module: str, kind: str) -> Any:
    try:
        return importlib.import_module(module)
    except ImportError as error:
        raise MissingExtraError(
            f"Reading {kind} needs {module.partition('.')[0]}. Install the extra 'formats': "
            'pip install "lpvdpc-jax[formats]"'
        ) from error


@contextmanager
def decoding(kind: str) -> Iterator[None]:
    """Around a library that reads a binary format. Damage raises almost any error in those."""
    try:
        with warnings.catch_warnings():
            # They warn of styles and objects, which hold no signals.
            warnings.simplefilter("ignore")
            yield
    except (ImportError, MemoryError):
        raise
    except Exception as error:
        if isinstance(error, BlockingIOError | PermissionError) or _IN_USE.search(str(error)):
            raise ValueError(
                f"This {kind} file is open in another program, such as its logger. Close it there "
                "first."
            ) from error
        raise ValueError(
            f"This {kind} file is damaged or incomplete. Copy it again, or save it again."
        ) from error
