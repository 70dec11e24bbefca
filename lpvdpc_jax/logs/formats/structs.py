"""Nested structs as named arrays, with the labels and times that Simulink and dSPACE give them."""

from collections import Counter
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import NamedTuple, TypeAlias

import numpy as np

from lpvdpc_jax.logs.formats.arrays import Arrays, Variable
from lpvdpc_jax.logs.formats.objects import objects_in
from lpvdpc_jax.logs.units import is_time_name

Struct: TypeAlias = "dict[str, Node]"
Node: TypeAlias = "Struct | list[Struct] | Packed | Variable | str | float | None"

_ADVICE = (
    " Numeric vectors and matrices are read, also within structs, as are MATLAB's tables and"
    " timeseries. Save the contents of an iddata or a cell array as such."
)


class Packed(NamedTuple):
    """A table or a struct array of HDF5, with stand-ins for the datasets that hold it."""

    content: Node
    stand_ins: Node


class _BesideObjects(Arrays):
    """The plain arrays of a file that holds objects too."""

    def __init__(self, variables: list[Variable], description: str, path: Path) -> None:
        super().__init__(variables, description, _ADVICE)
        self._open = partial(_with_objects, variables, description, path)

    def fuller(self) -> Arrays:
        return self._open()


def _with_objects(variables: list[Variable], description: str, path: Path) -> Arrays:
    found, advice = objects_in(path)
    source = Arrays(variables + found, description, advice or _ADVICE)
    source.on_change = True
    return source


def open_structs(tree: Struct, description: str, objects: Path | None = None) -> Arrays:
    """Plain arrays come first, so that tables and struct arrays do not move their indices.

    `objects` is the file, if it holds any of MATLAB's.
    """
    found = list(_fields("", tree, False))
    plain = [variable for variable, inner in found if not inner]
    # A stand-in only holds a place, which matters if plain arrays can be chosen around it.
    readable = [k for k, variable in enumerate(plain) if not variable.fault]
    axes = sum(size > 1 for k in readable for size in plain[k].shape)
    last = readable[-1] if axes > 1 else -1
    plain = [variable for k, variable in enumerate(plain) if k < last or not variable.fault]
    inner = [variable for variable, inner in found if inner and not variable.fault]
    if objects is None:
        return Arrays(plain + inner, description, _ADVICE)
    return (_BesideObjects if plain + inner else _with_objects)(plain + inner, description, objects)


def _walk(name: str, node: Node, inner: bool) -> Iterator[tuple[Variable, bool]]:
    """Each array, and whether it lies within a table or a struct array."""
    if isinstance(node, Variable):
        yield node._replace(name=name), inner
    elif isinstance(node, Packed):
        yield from _walk(name, node.stand_ins, inner)
        yield from _walk(name, node.content, True)
    elif isinstance(node, list):
        yield from _fields(f"{name}.", _as_columns(node), True)
        for number, item in enumerate(node, 1):
            yield from _fields(f"{name}({number}).", item, True)
    elif isinstance(node, dict):
        yield from _fields(f"{name}.", node, inner)


def _as_columns(items: list[Struct]) -> Struct:
    """The fields of a struct array that has an element for each sample."""
    if any(isinstance(node, Variable) for node in items[0].values()):
        return {}
    columns = {field: [item[field] for item in items] for field in items[0]}
    return {
        field: Variable("", (len(items),), partial(np.array, values))
        for field, values in columns.items()
        if all(isinstance(value, int | float) for value in values)
    }


def _fields(prefix: str, struct: Struct, inner: bool) -> Iterator[tuple[Variable, bool]]:
    labels, clocks = _recording(prefix, struct)
    times = [prefix + field for field in struct if is_time_name(field) or field == "t"]
    for field, node in struct.items():
        for variable, within in _walk(prefix + field, node, inner):
            name = variable.name
            if name in clocks.values():
                variable = variable._replace(unit="s")
            elif name in clocks:
                variable = variable._replace(clock=clocks[name])
            elif inner and len(times) == 1 and not variable.clock:
                variable = variable._replace(clock=times[0])
            if spellings := labels.get(name):
                first, *others = [*spellings, name] if within else [name, *spellings]
                variable = variable._replace(name=first, aliases=tuple(others))
            yield variable, within


def _recording(prefix: str, struct: Struct) -> tuple[dict[str, list[str]], dict[str, str]]:
    """The labels and the time vector of each signal, if this struct holds labelled signals."""
    labels, clocks = {}, {}
    rasters = [(path, axis) for path, axis in _items(prefix, struct, "X") if "Data" in axis]
    for field in struct:
        items = _items(prefix, struct, field)
        counts = Counter(_label(item) for _, item in items)
        for path, item in items:
            if field == "signals" and "values" in item:
                name = f"{path}.values"
                clocks[name] = prefix + "time"
            elif field == "Y" and "Data" in item and rasters:
                name = f"{path}.Data"
                if raster := _raster(item, rasters):
                    clocks[name] = f"{raster}.Data"
            elif field != "X" and (key := _key(item, "data", "values", "value")):
                name = f"{path}.{key}"
            else:
                continue
            # ControlDesk calls most signals 'In1' or 'Out1', and only the block tells them apart.
            label, block = _label(item), _text(item, "path") or _text(item, "blockname")
            spellings = [
                label,
                block and label and f"{block}/{label}",
                block or label.rpartition("/")[0],
            ]
            spellings = spellings if counts[label] == 1 else [*spellings[1:], label]
            labels[name] = [prefix + spelling for spelling in spellings if spelling]
    return labels, clocks


def _raster(signal: Struct, rasters: list[tuple[str, Struct]]) -> str:
    """The time axis of a ControlDesk signal, by its number or else by its name."""
    number = signal.get("XIndex", 1 if len(rasters) == 1 else 0)
    if isinstance(number, int | float) and 1 <= number <= len(rasters):
        return rasters[int(number) - 1][0]
    name = _text(signal, "raster")
    named = [path for path, axis in rasters if name in (_text(axis, "raster"), _label(axis))]
    return named[0] if name and len(named) == 1 else ""


def _items(prefix: str, struct: Struct, field: str) -> list[tuple[str, Struct]]:
    node = struct.get(field)
    node = node.content if isinstance(node, Packed) else node
    if isinstance(node, list):
        return [(f"{prefix}{field}({number})", item) for number, item in enumerate(node, 1)]
    return [(prefix + field, node)] if isinstance(node, dict) else []


def _key(item: Struct, *names: str) -> str:
    return next((key for key in item if key.lower() in names), "")


def _text(item: Struct, name: str) -> str:
    value = item.get(_key(item, name))
    return " ".join(value.replace('"', "").split()).strip("<>") if isinstance(value, str) else ""


def _label(item: Struct) -> str:
    return _text(item, "label") or _text(item, "name") or _text(item, "title")
