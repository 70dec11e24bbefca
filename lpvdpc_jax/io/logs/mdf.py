"""ASAM's MDF files, of version 3 or 4. Channels are named `group.channel`."""

from collections.abc import Iterator
from contextlib import contextmanager
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lpvdpc_jax.io.logs import limits
from lpvdpc_jax.io.logs.arrays import Arrays, Variable
from lpvdpc_jax.io.logs.source import decoding, import_extra

_TIME = 1  # What a master channel of version 4 counts. Others count an angle or a distance.


@contextmanager
def _opened(path: Path) -> Iterator[Any]:
    asammdf = import_extra("asammdf", "MDF files")
    # Given a path, asammdf would go by the suffix.
    with decoding("MDF"), open(path, "rb") as file, asammdf.MDF(file) as mdf:
        yield mdf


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
    """In physical units. A sample that is marked invalid is missing."""
    with _opened(path) as mdf:
        signal = mdf.get(group=group, index=index, raw=True, ignore_invalidation_bits=True)
        values = signal.physical(ignore_value2text_conversions=True).samples
    if values.ndim != 1 or values.dtype.kind not in "biuf":
        raise ValueError(
            f"{signal.name!r} holds no single number a sample. Choose another channel."
        )
    invalid = signal.invalidation_bits
    return values if invalid is None else np.where(invalid, np.nan, values)
