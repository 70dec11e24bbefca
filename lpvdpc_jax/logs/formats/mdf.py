"""ASAM's MDF files, of version 3 or 4. Channels are named `group.channel`."""

import shutil
import tempfile
import traceback
from collections.abc import Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.formats.arrays import Arrays, Variable
from lpvdpc_jax.logs.source import decoding, import_extra

_TIME = 1  # What a master channel of version 4 counts. Others count an angle or a distance.
_UNFINISHED = slice(60, 62)  # Flags for the lengths and counts that are yet to be filled in.


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    asammdf = import_extra("asammdf", "MDF files")
    # Given a path, asammdf would go by the suffix.
    with open(path, "rb") as file, ExitStack() as stack:
        if any(file.read(64)[_UNFINISHED]):  # asammdf writes what the logger did not get to.
            file.seek(0)
            shutil.copyfileobj(file, copy := stack.enter_context(tempfile.TemporaryFile()))
            file = copy
        file.seek(0)
        with decoding("MDF"), _parsed(asammdf, file) as mdf:
            yield mdf


def _parsed(asammdf: Any, file: Any) -> Any:
    try:
        return asammdf.MDF(file)
    except Exception as error:
        # Left to the garbage collector, a half-made reader would fail to close, with a traceback.
        for frame, _ in traceback.walk_tb(error.__traceback__):
            reader: Any = frame.f_locals.get("self")
            if type(reader).__name__ in ("MDF2", "MDF3", "MDF4"):
                with suppress(AttributeError):
                    reader.close()
        raise


def open_mdf(path: Path) -> Arrays:
    variables = []
    with _opened(path) as mdf:
        for number, group in enumerate(mdf.groups):
            count, master = group.channel_group.cycles_nr, mdf.masters_db.get(number)
            title = getattr(group.channel_group, "acq_name", "") or f"group {number}"
            timed = master is not None and getattr(group.channels[master], "sync_type", 1) == _TIME
            clock = f"{title} {number}.time" if timed else None
            for index, channel in enumerate(group.channels if count > 1 else ()):
                name, load = f"{title}.{channel.name}", partial(_load, path, number, index)
                if clock and index == master:
                    variables.append(Variable(clock, (count,), load, unit="s"))
                else:
                    aliases = (channel.name,)
                    variables.append(Variable(name, (count,), load, aliases=aliases, clock=clock))
    limits.check_size(8 * max((each.shape[0] for each in variables), default=0), "A channel")
    source = Arrays(variables, "MDF")
    source.on_change = True
    return source


def _load(path: Path, group: int, index: int) -> np.ndarray:
    """In physical units. A sample that is marked invalid, or is a word like 'SNA', is missing."""
    with _opened(path) as mdf:
        signal = mdf.get(group=group, index=index, raw=True, ignore_invalidation_bits=True)
        values = signal.physical(ignore_value2text_conversions=True).samples
        lost = _has_no_value(signal)
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise ValueError(
            f"{signal.name!r} holds no single number a sample. Choose another channel."
        )
    if signal.invalidation_bits is not None:
        lost |= np.asarray(signal.invalidation_bits, bool)
    return np.where(lost, np.nan, values) if lost.any() else values


def _has_no_value(signal: Any) -> np.ndarray:
    """The samples that are words in a channel of numbers. A channel of states keeps its codes."""
    raw, values = signal.samples, signal.physical().samples
    if values.dtype.kind == "S":  # Words throughout, as from a sensor that never answered.
        scale: Any = getattr(signal.conversion, "referenced_blocks", {}).get("default_addr")
        return np.full(raw.shape, hasattr(scale, "convert") and scale.convert(2.0) != 2)
    if values.dtype.kind != "f" or not (lost := np.isnan(values)).any() or lost.all():
        return np.zeros(raw.shape, bool)
    counts, values = raw[~lost].astype(float), values[~lost]
    # A word may also name a value next to the others, such as a gear's 'neutral' or 'off' for 0.
    if np.array_equal(counts, values):
        lost &= (raw < counts.min() - 1) | (raw > counts.max() + 1)
    if np.allclose(values * counts.max(), counts * values[counts.argmax()]):
        lost &= (raw != 0) | (counts.min() > np.ptp(counts))
    return lost
