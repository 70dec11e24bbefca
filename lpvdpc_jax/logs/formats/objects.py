"""MATLAB's objects, as mat-io decodes them: tables, timeseries, and whatever holds those."""

from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lpvdpc_jax.logs.formats.arrays import Variable, example_of, is_signal
from lpvdpc_jax.logs.formats.frame import variables_of
from lpvdpc_jax.logs.source import decoding, import_extra
from lpvdpc_jax.logs.units import SECONDS, is_time_name

# Properties by which a Dataset, a Signal or a SimulationOutput holds its content. Users see none.
_HOLDERS = {"Storage_", "Elements", "Values", "Data", "any"}


def objects_in(path: Path) -> tuple[list[Variable], str]:
    """The signals, and advice about the objects that gave none."""
    import pandas as pd

    variables, unread = [], []
    # Importing mat-io sets this option for good, which would change the user's own frames.
    with decoding(".mat"), pd.option_context("future.infer_string", True):
        matio = import_extra("matio", "MATLAB's objects")
        for name, value in matio.load_from_mat(path).items():
            found = [] if name.startswith("__") else list(_walk(name, value, set()))
            variables += found
            if not found and (kind := getattr(value, "classname", None)):
                unread.append(
                    f" {name!r} is a MATLAB {kind}, which is not read. Save its signals as vectors "
                    "or as a timetable, with save, or as CSV, with writetimetable."
                )
    return variables, "".join(unread[:3])


def _walk(name: str, value: Any, seen: set[int]) -> Iterator[Variable]:
    if id(value) in seen:  # Handles may refer to each other.
        return
    seen = seen | {id(value)}
    if hasattr(value, "columns"):
        yield from _table(name, value)
    elif (fields := _fields(value)) is not None:
        if "TimeInfo" in fields:
            yield from _timeseries(name, fields)
            return
        for field, inner in fields.items():
            hidden = field in _HOLDERS and hasattr(value, "classname")
            yield from _walk(name if hidden else f"{name}.{field}", inner, seen)
    elif isinstance(value, np.ndarray) and (value.dtype == object or value.dtype.names):
        for number, item in enumerate(value.ravel("F"), 1):
            label = _text((_fields(item) or {}).get("Name"))
            yield from _walk(f"{name}.{label}" if label else f"{name}({number})", item, seen)


def _fields(value: Any) -> dict[str, Any] | None:
    """Of one object or struct."""
    if isinstance(properties := getattr(value, "properties", None), dict):
        # A class that saves itself puts all its properties into this one.
        return _fields(properties.get("any")) or properties
    if isinstance(value, np.ndarray | np.void) and value.dtype.names and value.size == 1:
        item = np.ravel(value)[0]
        return {field: item[field] for field in value.dtype.names}
    return None


def _text(value: Any) -> str:
    is_text = isinstance(value, np.ndarray) and value.size == 1 and value.dtype.kind in "UT"
    return str(value.item()) if is_text else ""


def _table(name: str, frame: Any) -> Iterator[Variable]:
    variables = variables_of(frame)
    times = [each.name for each in variables if is_time_name(each.name)]
    times = [variables[-1].name] if frame.index.dtype.kind in "Mm" else times
    clock = f"{name}.{times[0]}" if len(times) == 1 else None
    return (each._replace(name=f"{name}.{each.name}", clock=clock) for each in variables)


def _first(*arrays: Any) -> np.ndarray:
    """The first that holds numbers. MATLAB's releases keep them under different names."""
    numeric = (x for x in arrays if isinstance(x, np.ndarray) and x.dtype.kind in "biuf")
    return next((x for x in numeric if x.size), np.zeros(0))


def _timeseries(name: str, fields: dict[str, Any]) -> Iterator[Variable]:
    import pandas as pd

    data, info = _first(fields.get("Data_"), fields.get("Data")), _fields(fields["TimeInfo"]) or {}
    if not is_signal(data.shape):
        return
    count, times = max(data.shape), _first(fields.get("Time_"), info.get("Time_")).ravel()
    start, step = _first(info.get("Start_")), _first(info.get("Increment_"))
    if not times.size and start.size == step.size == 1 and _first(info.get("Length")) == count:
        times = start.item() + step.item() * np.arange(count)
    scale = SECONDS.get(_text(info.get("Units")) or "seconds")
    if len(times) != count or scale is None:
        fault = f"The times of {name!r} cannot be read. Save its Time, in seconds, and its Data."
        yield Variable(name, data.shape, partial(np.asarray, data), fault=fault)
        return
    times = scale * times
    if date := _text(info.get("StartDate")):
        times = (pd.Timestamp(date) + pd.to_timedelta(times, "s")).to_numpy()
    aliases, clock = tuple(filter(None, [_text(fields.get("Name"))])), f"{name}.Time"
    yield Variable(name, data.shape, partial(np.asarray, data), aliases=aliases, clock=clock)
    yield Variable(clock, (count,), partial(np.asarray, times), example_of(times.dtype), unit="s")
