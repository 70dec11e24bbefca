"""National Instruments' TDMS files. Channels are named `group.channel`.

Each segment of the file may give a waveform a new start or rate.
"""

from collections import defaultdict
from functools import partial
from pathlib import Path
from typing import Any, BinaryIO, NamedTuple

import numpy as np

from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.formats.arrays import Arrays, Variable, example_of
from lpvdpc_jax.logs.source import Cells, decoding, import_extra
from lpvdpc_jax.logs.units import SECONDS, fold, is_time_name

# LabVIEW counts from 1904, and leaves the start of a waveform there if it is not known.
_UNKNOWN_BEFORE = np.datetime64("1905-01-01")


def open_tdms(path: Path) -> Arrays:
    nptdms = import_extra("nptdms", "TDMS files")
    # Given a path, npTDMS would trust an index file beside it, which may be out of date.
    with decoding("TDMS"), open(path, "rb") as file:
        stretches = stretches_in(file)
        file.seek(0)
        with nptdms.TdmsFile.open(file) as tdms:
            channels = [x for group in tdms.groups() for x in group.channels() if len(x) > 1]
            variables = [_variable(path, channel) for channel in channels]
            cut = tdms.file_status.incomplete_final_segment
            dated = [x.path for x in channels if x.dtype.kind == "M" and x[0] != x[-1]]
    limits.check_size(8 * sum(map(len, channels)), "The unpacked data")

    # A channel of times knows of gaps, whereas a waveform's increment is often left at 1.
    clocks = {
        (channel.group_name, len(channel)): variable.name
        for channel, variable in reversed(list(zip(channels, variables, strict=True)))
        if channel.path in dated or (is_time_name(channel.name) and channel.dtype.kind != "M")
    }
    stamps = (each.stamp for own in stretches.values() for each in own)
    origin = min((stamp for stamp in stamps if stamp is not None), default=None)
    axes: dict[Any, Variable] = {}
    for k, channel in enumerate(channels):
        clock, count = clocks.get((channel.group_name, len(channel))), len(channel)
        if clock is None and channel.path in stretches:
            own = written(stretches[channel.path], count)
            as_dates, fault = bool(dated) and own[0].stamp is not None, rate_change(own)
            made = Variable(
                f"{variables[k].name}.time",
                (count,),
                partial(times_of, own, count, origin, as_dates),
                example="00:00:00" if as_dates else "0",
                unit="s",
                fault=fault and f"{variables[k].name!r} {fault}",
            )
            clock = axes.setdefault((own, count), made).name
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


def _load(path: Path, group: str, name: str) -> Cells:
    nptdms = import_extra("nptdms", "TDMS files")
    with decoding("TDMS"), open(path, "rb") as file, nptdms.TdmsFile.open(file) as tdms:
        values = tdms[group][name][:]
    return list(map(str, values)) if values.dtype.kind == "O" else values


class Stretch(NamedTuple):
    """The samples from number `first` on begin `offset` seconds after `stamp`, if that is known."""

    first: int
    stamp: np.datetime64 | None
    offset: float
    step: float


def _stretch(first: int, properties: dict[str, Any]) -> Stretch | None:
    step, stamp = properties.get("wf_increment"), properties.get("wf_start_time")
    unit = SECONDS.get(fold(str(properties.get("wf_xunit_string") or "s")), 0.0)
    if not (unit and isinstance(step, int | float) and step > 0):
        return None
    stamp = stamp.as_datetime64() if stamp and hasattr(stamp, "as_datetime64") else None
    stamp = stamp if stamp is not None and stamp > _UNKNOWN_BEFORE else None
    return Stretch(first, stamp, unit * float(properties.get("wf_start_offset", 0.0)), unit * step)


def stretches_in(file: BinaryIO) -> dict[str, list[Stretch]]:
    """For the path of each waveform. npTDMS shows only a property's last value, so we listen in."""
    found: dict[str, list[Stretch]] = defaultdict(list)
    counts: dict[str, int] = {}

    class Listener(import_extra("nptdms.reader", "TDMS files").TdmsReader):
        def _update_object_properties(self, *arguments: Any) -> None:
            super()._update_object_properties(*arguments)
            for path in arguments[0] or ():
                now = _stretch(counts.get(path, 0), self.object_metadata[path].properties)
                if now and not (found[path] and found[path][-1][1:] == now[1:]):
                    found[path] = [*(x for x in found[path] if x.first < now.first), now]
            counts.update((path, each.num_values) for path, each in self.object_metadata.items())

    Listener(file).read_metadata()
    return {path: own for path, own in found.items() if own}


def written(stretches: list[Stretch], count: int) -> tuple[Stretch, ...]:
    """Those that hold samples. Timing that was set only after the samples counts for them."""
    kept = [each for each in stretches if each.first < count] or stretches[-1:]
    return (kept[0]._replace(first=0), *kept[1:])


def rate_change(stretches: tuple[Stretch, ...]) -> str:
    """Why the waveform has no one sampling time, if it has none."""
    usual = stretches[0].step
    for each in stretches:
        if abs(each.step / usual - 1) > 0.01:
            return (
                f"changes its sampling time from {usual:g} s to {each.step:g} s at row "
                f"{each.first}. Save each part as a file of its own, or give time=None and dt."
            )
    return ""


def times_of(
    stretches: tuple[Stretch, ...], count: int, origin: np.datetime64 | None, dated: bool
) -> np.ndarray:
    """In seconds after `origin`, or as dates."""
    parts: list[np.ndarray] = []
    for each, end in zip(stretches, [*(x.first for x in stretches[1:]), count], strict=True):
        start = each.offset
        if each.stamp is not None and origin is not None:
            start += float((each.stamp - origin) / np.timedelta64(1, "s"))
        # A stamp that is off by under a sample is the writer's jitter.
        if parts and abs(start - (following := parts[-1][-1] + each.step)) < 0.75 * each.step:
            start = following
        parts.append(start + each.step * np.arange(end - each.first))
    seconds = np.concatenate(parts)
    return np.add(origin, np.rint(1e9 * seconds).astype("m8[ns]")) if dated and origin else seconds
