"""National Instruments' TDMS files. Channels are named `group.channel`."""

from functools import partial
from pathlib import Path
from typing import Any

from lpvdpc_jax.io.logs import limits
from lpvdpc_jax.io.logs.arrays import Arrays, Variable, example_of
from lpvdpc_jax.io.logs.source import Cells, decoding, import_extra
from lpvdpc_jax.io.logs.units import is_time_name
from lpvdpc_jax.io.logs.waveforms import rate_change, stretches_in, times_of, written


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
