"""Reading a log into trajectories."""

import math
import numbers
import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, TypeAlias

import numpy as np

from lpvdpc_jax.base.errors import DataWarning
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.logs.changes import as_changes
from lpvdpc_jax.logs.clock import choose_clock, time_columns
from lpvdpc_jax.logs.formats.detection import open_source
from lpvdpc_jax.logs.historian import Tags, open_tags
from lpvdpc_jax.logs.loading import Loaded, load
from lpvdpc_jax.logs.names import Column, Columns, UnknownColumnError, find, listing, select
from lpvdpc_jax.logs.series import join, load_series
from lpvdpc_jax.logs.source import MissingExtraError, Options, Source
from lpvdpc_jax.logs.splitting import split

if TYPE_CHECKING:
    import pandas as pd

PathOrFrame: TypeAlias = "str | os.PathLike[str] | pd.DataFrame"


@dataclass(frozen=True)
class Log:
    """The experiments in a log, and how it was read.

    Attributes:
        experiments: The unbroken stretches of the record.
        rows: Rows of data in the file, including those that were left out.
        columns: The names of all columns in the file.
        description: One line with the format, encoding, separator, header and time column.
        notes: What `read` warns of.
    """

    experiments: list[Trajectory]
    rows: int
    columns: tuple[str, ...]
    description: str
    notes: tuple[str, ...]


def read(
    source: PathOrFrame,
    *,
    u: Columns,
    y: Columns,
    p: Columns | None = None,
    time: Column | None = "auto",
    dt: float | None = None,
    encoding: str | None = None,
    separator: str | None = None,
    decimal: str | None = None,
    header_line: int | None = None,
    sheet: str | int | None = None,
    dayfirst: bool | None = None,
) -> Trajectory | list[Trajectory]:
    """Read a log: text, a .mat, HDF5, .npz, .xlsx, Parquet, TDMS or MDF file, or a pandas frame.

    The options from `encoding` on are found from the file. Set one when a message asks for it.

    Args:
        source: A path or a frame.
        u: The inputs: a column's name, its index from 0, or a list of these. Names match
            regardless of case and surrounding space.
        y: The outputs.
        p: The scheduling signals.
        time: The time column. `"auto"` finds an evident one, and `None` uses none.
        dt: The sampling time in seconds. It overrides the time column, which still shows gaps.
            Signals that each have their own times are brought to this one.
        encoding: The encoding of text, such as `"cp1251"`.
        separator: One character, `"tab"`, or `"space"` for runs of spaces and tabs.
        decimal: The decimal mark, `"."` or `","`.
        header_line: The line or sheet row with the names, counted from 1, or 0 for none.
        sheet: The name of a worksheet, or its index from 0.
        dayfirst: Whether 01/02/2024 is the first of February.

    Returns:
        A trajectory, or a list of them if gaps or missing cells split the record.

    Raises:
        ValueError: The content is faulty or ambiguous. The message says where, and what to do.
        ImportError: The format needs the extra `formats`, which is not installed.
        OSError: The file cannot be opened.

    Warns:
        DataWarning: The record was split, rows were left out, or something was assumed.

    Examples:
        >>> _ = Path("log.csv").write_text("time (s);pump;level\\n0;1;2,5\\n0,5;0;2,7\\n1;0;2,6\\n")
        >>> data = dpc.read("log.csv", u="pump", y="level")
        >>> data.dt, data.y.shape
        (0.5, (3, 1))
    """
    log = read_log(
        source,
        u=u,
        y=y,
        p=p,
        time=time,
        dt=dt,
        encoding=encoding,
        separator=separator,
        decimal=decimal,
        header_line=header_line,
        sheet=sheet,
        dayfirst=dayfirst,
    )
    for note in log.notes:
        warnings.warn(_prefix(source) + note, DataWarning, stacklevel=2)
    return log.experiments if len(log.experiments) > 1 else log.experiments[0]


def read_log(
    source: PathOrFrame,
    *,
    u: Columns,
    y: Columns,
    p: Columns | None = None,
    time: Column | None = "auto",
    dt: float | None = None,
    **options: Any,
) -> Log:
    """As `read`, with an account of the reading in place of warnings."""
    if dt is not None and not (isinstance(dt, numbers.Real) and 0 < float(dt) < math.inf):
        raise ValueError(f"dt must be a positive sampling time in seconds or None, not {dt!r}.")
    settings = Options(**options)
    with naming(source):
        wanted = {"u": u, "y": y, "p": [] if p is None else p}
        table, roles = _choose(open_source(source, settings), wanted)
        if not (roles["u"] and roles["y"]):
            raise ValueError(f"u and y each need a column. Choose from {listing(table.names)}.")
        signals = [index for indices in roles.values() for index in indices]
        loaded = _load(table, signals, roles["y"], time, dt, settings)
        asked = time != "auto" or isinstance(table, Tags) or signals[0] in table.clocks
        clock = choose_clock(table, loaded, dt, asked)
        pieces, breaks = split(table, loaded, clock)

    names = {role: [table.names[index] for index in indices] for role, indices in roles.items()}
    arrays = [np.column_stack([loaded.signals[k] for k in role]) for role in roles.values() if role]
    step = clock.dt if clock and dt is None else dt
    experiments = []
    for rows in pieces:
        inputs, outputs, *scheduling = (array[rows] for array in arrays)
        experiments.append(Trajectory(inputs, outputs, *scheduling, dt=step, names=names))
    notes = [
        *table.notes,
        *_doubtful_names(table, wanted),
        *(clock.notes if clock else ()),
        *breaks,
    ]
    description = f"{table.description}, {clock.description if clock else 'no time column'}"
    return Log(
        experiments, len(loaded.places), table.names, description, tuple(dict.fromkeys(notes))
    )


def column_names(source: PathOrFrame, **options: Any) -> tuple[str, ...]:
    """The names of all columns, and of a historian's tags. Takes the format options of `read`."""
    return all_columns(source, **options).names


def all_columns(source: PathOrFrame, **options: Any) -> Source:
    """The same, with the other names by which they can be found."""
    settings = Options(**options)
    with naming(source):
        table = open_source(source, settings)
        with suppress(MissingExtraError):
            table = table.fuller() or table
        return open_tags(table) or table


def column_indices(
    source: PathOrFrame, wanted: dict[str, Columns], **options: Any
) -> dict[str, list[int]]:
    """Those of the columns for each role, so that two spellings can be seen to mean the same."""
    settings = Options(**options)
    with naming(source):
        return _choose(open_source(source, settings), wanted)[1]


def _choose(table: Source, wanted: dict[str, Any]) -> tuple[Source, dict[str, list[int]]]:
    """The columns of each role. Tags take a pass over the file, so they are tried second."""
    try:
        return table, {role: select(table, columns, role) for role, columns in wanted.items()}
    except UnknownColumnError:
        if isinstance(table, Tags) or (more := open_tags(table) or table.fuller()) is None:
            raise
    return _choose(more, wanted)


def _load(
    table: Source,
    signals: list[int],
    outputs: list[int],
    time: Column | None,
    dt: float | None,
    options: Options,
) -> Loaded:
    """The signals row by row, which takes joining them if each has its own times."""
    times = _time_columns(table, time, signals)
    own = {table.clocks.get(index) for index in signals}
    several = len(own) > 1 or table.padded or table.on_change
    if isinstance(table, Tags):
        series = table.series(signals, None if time in ("auto", None) else times[0], options)
    elif None not in own and several and _among_clocks(table, times):
        series = load_series(table, signals, options)
    else:
        loaded = load(table, signals, times, options)
        # A terminal's stamps say when a line came, and not when its values changed.
        own = [index for index in times if index != table.arrival]
        if not own or (series := as_changes(table, loaded, own[0], outputs)) is None:
            return loaded
    loaded = join(table, series, outputs, dt)
    return loaded._replace(times={}) if time is None else loaded


def _among_clocks(table: Source, times: list[int]) -> bool:
    return set(times) <= set(table.clocks.values())


def _time_columns(table: Source, time: Column | None, signals: list[int]) -> list[int]:
    if time is None:
        return []
    if time == "auto":
        own = sorted({table.clocks[index] for index in signals if index in table.clocks})
        return own or time_columns(table, signals)
    found = find(table, time, "time")
    if len(found) > 1:
        raise ValueError(f"time takes one column: {listing([table.names[k] for k in found])}.")
    return found


def _doubtful_names(table: Source, wanted: dict[str, Any]) -> list[str]:
    """A name that the user spelled out confirms a guessed encoding. An index does not."""
    if not table.names_guessed:
        return []
    for role, columns in wanted.items():
        for index in select(table, columns, role):
            name = table.names[index]
            if not all(
                c.isascii() or c in "°µ²³" or c.lower() in str(wanted).lower() for c in name
            ):
                return [f"The text is not UTF-8. If the name {name!r} is garbled, set encoding."]
    return []


def _prefix(source: Any) -> str:
    return f"{os.fspath(source)}: " if isinstance(source, str | os.PathLike) else ""


@contextmanager
def naming(source: Any) -> Iterator[None]:
    """Put the file's name in front of a complaint about its content."""
    try:
        yield
    except MissingExtraError:
        raise
    except ValueError as error:
        raise ValueError(f"{_prefix(source)}{error}") from error.__cause__
