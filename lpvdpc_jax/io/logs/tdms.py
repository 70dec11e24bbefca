"""National Instruments' TDMS files. Channels are named `group.channel`."""

from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lpvdpc_jax.io.logs import limits
from lpvdpc_jax.io.logs.arrays import Arrays, Variable, example_of
from lpvdpc_jax.io.logs.source import Cells, decoding, import_extra
from lpvdpc_jax.io.logs.units import SECONDS, fold, is_time_name

# LabVIEW counts from 1904, and leaves the start of a waveform there if it is not known.
_UNKNOWN_BEFORE = np.datetime64("1905-01-01")


def open_tdms(path: Path) -> Arrays:
    nptdms = import_extra("nptdms", "TDMS")
    # Given a path, npTDMS would trust an index file beside it, which may be out of date.
    with decoding("TDMS"), open(path, "rb") as file, nptdms.TdmsFile.open(file) as tdms:
        channels = [each for group in tdms.groups() for each in group.channels() if len(each) > 1]
        variables = [_variable(path, channel) for channel in channels]
        cut = tdms.file_status.incomplete_final_segment
    limits.check_size(8 * sum(map(len, channels)), "The unpacked data")

    # A channel of times knows of gaps, whereas a waveform's increment is often left at 1.
    written = {
        (channel.group_name, len(channel)): variable.name
        for channel, variable in reversed(list(zip(channels, variables, strict=True)))
        if is_time_name(channel.name) or channel.dtype.kind == "M"
    }
    axes: dict[tuple[float, float, int], Variable] = {}
    for k, (channel, start) in enumerate(zip(channels, _starts(channels), strict=True)):
        clock = written.get((channel.group_name, len(channel)))
        if clock is None and (step := _increment(channel)):
            axis = (start, step, len(channel))
            made = Variable(f"{variables[k].name}.time", axis[2:], partial(_times, *axis), unit="s")
            clock = axes.setdefault(axis, made).name
        variables[k] = variables[k]._replace(clock=clock)
    source = Arrays([*variables, *axes.values()], "TDMS")
    if cut:
        source.notes.append("The file ends amid its last segment, and was read up to there.")
    return source


def _variable(path: Path, channel: Any) -> Variable:
    group, name = channel.group_name, channel.name
    return Variable(
        f"{group}.{name}",
        (len(channel),),
        partial(_load, path, group, name),
        example=str(channel[0]) if channel.dtype.kind == "O" else example_of(channel.dtype),
        aliases=(name, f"{group}/{name}"),
        unit=str(channel.properties.get("unit_string", "")),
    )


def _increment(channel: Any) -> float:
    """Seconds between the samples of a waveform, or 0 for any other channel."""
    step = channel.properties.get("wf_increment")
    unit = fold(str(channel.properties.get("wf_xunit_string") or "s"))
    return step * SECONDS.get(unit, 0.0) if isinstance(step, int | float) and step > 0 else 0.0


def _starts(channels: list[Any]) -> list[float]:
    """When each waveform begins, in seconds after the first."""
    stamps = [channel.properties.get("wf_start_time") for channel in channels]
    stamps = [s if isinstance(s, np.datetime64) and s > _UNKNOWN_BEFORE else None for s in stamps]
    first = min((stamp for stamp in stamps if stamp is not None), default=None)
    return [
        float(channel.properties.get("wf_start_offset", 0.0))
        + (
            0.0
            if stamp is None or first is None
            else float((stamp - first) / np.timedelta64(1, "s"))
        )
        for channel, stamp in zip(channels, stamps, strict=True)
    ]


def _times(start: float, step: float, count: int) -> np.ndarray:
    return start + step * np.arange(count)


def _load(path: Path, group: str, name: str) -> Cells:
    nptdms = import_extra("nptdms", "TDMS")
    with decoding("TDMS"), open(path, "rb") as file, nptdms.TdmsFile.open(file) as tdms:
        values = tdms[group][name][:]
    return list(map(str, values)) if values.dtype.kind == "O" else values
