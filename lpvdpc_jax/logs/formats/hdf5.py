"""HDF5 files, among them MATLAB's v7.3."""

import math
import re
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.formats.arrays import Arrays, Variable, example_of, is_signal
from lpvdpc_jax.logs.formats.structs import Node, Packed, Struct, open_structs
from lpvdpc_jax.logs.source import decoding

_KIND = ".mat or HDF5"
_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}
_LONGEST_LABEL = 1000


def open_hdf5(path: Path) -> Arrays:
    import h5py

    with decoding(_KIND), h5py.File(path, "r") as file:
        walker = _Walker(path, file)
        tree = walker.members(file)
        description = "mat v7.3" if file.userblock_size else "HDF5"
        objects = path if file.userblock_size and "#subsystem#" in file else None
    limits.check_size(walker.size, "The unpacked data")
    return open_structs(tree, description, objects)


class _Walker:
    """Turns groups into structs. Only labels and scalars are loaded."""

    def __init__(self, path: Path, file: Any) -> None:
        self._path, self._file = path, file
        self._seen = {file["/"].id}
        self.size = 0

    def members(self, group: Any) -> Struct:
        import h5py

        # Data kept in other files is not the user's to vouch for, and '#' marks MATLAB's own.
        own = (key for key in sorted(group) if key[0] != "#" or group.name != "/")
        linked = (key for key in own if isinstance(group.get(key, getlink=True), h5py.HardLink))
        struct: Struct = {}
        for key in linked:
            if group[key].id not in self._seen:
                self._seen.add(group[key].id)
                struct[key] = self._node(group[key])
        return struct

    def _node(self, item: Any) -> Node:
        import h5py

        if isinstance(item, h5py.Group):
            return None if "MATLAB_sparse" in item.attrs else self._group(item)
        if not isinstance(item, h5py.Dataset) or item.external or item.is_virtual:
            return None
        kind, shape = _attribute(item, "MATLAB_class") or "double", item.shape or ()
        if "MATLAB_empty" in item.attrs or item.shape is None:
            return None
        if kind == "char" and math.prod(shape) < _LONGEST_LABEL:
            return "".join(map(chr, np.ravel(item[()])))
        if kind not in _NUMERIC:
            return None
        if not is_signal(shape):
            return (
                np.ravel(item[()]).item() if item.size == 1 and item.dtype.kind in "iuf" else None
            )
        self.size += item.nbytes
        whole = Variable("", shape[::-1], partial(_load, self._path, item.ref, None, ""))
        if item.dtype.names and item.dtype.names != ("real", "imag"):
            return self._table(item, whole)
        if h5py.check_ref_dtype(item.dtype):
            return whole._replace(fault="This is a struct array. Choose one of its signals.")
        return self._dated(item, None, "kind") or whole

    def _group(self, group: Any) -> Node:
        import h5py

        struct = self.members(group)
        # A struct array has, for each field, references to the values of all its elements.
        fields = [field for field, node in struct.items() if isinstance(node, Variable)]
        lists = [group[field] for field in fields if h5py.check_ref_dtype(group[field].dtype)]
        if lists and len(lists) == len(struct) and self.size <= limits.MAX_BYTES:
            targets = [[self._target(ref) for ref in each[()].ravel()] for each in lists]
            items = [dict(zip(fields, nodes, strict=True)) for nodes in zip(*targets, strict=True)]
            return Packed(items, struct)
        for field in fields:
            # pandas keeps the names of a block's columns beside it.
            names = field.replace("_values", "_items")
            if field.endswith("_values") and names in fields and group[names].dtype.kind == "S":
                labels = [
                    name.decode(errors="replace") for name in group[names][: limits.MAX_COLUMNS]
                ]
                struct[field] = _with_labels(struct[field], labels)
        return struct

    def _target(self, reference: Any) -> Node:
        return self._node(self._file[reference]) if reference else None

    def _table(self, item: Any, whole: Variable) -> Packed:
        table: Struct = {}
        for field in item.dtype.names:
            dtype = item.dtype[field]
            load = partial(_load, self._path, item.ref, field, "")
            variable = Variable("", item.shape + dtype.shape, load)
            if dtype.kind in "SO" and item.ndim == 1:
                first = item[0][field]
                if isinstance(first, bytes):
                    table[field] = variable._replace(example=first.decode(errors="replace"))
            elif dtype.base.kind in "biuf" and is_signal(variable.shape):
                # pandas lists a block's names as a pickle, in whose text they can be found.
                labels = re.findall(r"(?m)^(?:\(lp0\n|a)V(.*)$", _attribute(item, f"{field}_kind"))
                dated = self._dated(item, field, f"{field}_kind")
                table[field] = dated or _with_labels(variable, labels)
        return Packed(table, whole._replace(fault="This is a table. Choose one of its fields."))

    def _dated(self, item: Any, field: str | None, attribute: str) -> Variable | None:
        """An index of pandas, whose integers stand for times."""
        match = re.match(r"(datetime64|timedelta64)(?:\[([mun]?s)\b)?", _attribute(item, attribute))
        if not match:
            return None
        dtype = f"{match[1]}[{match[2] or 'ns'}]"
        load = partial(_load, self._path, item.ref, field, dtype)
        return Variable("", item.shape, load, example_of(np.dtype(dtype)))


def _with_labels(node: Node, labels: list[str]) -> Node:
    return node._replace(labels=tuple(labels)) if isinstance(node, Variable) else node


def _attribute(item: Any, name: str) -> str:
    value = item.attrs.get(name, "")
    return value.decode(errors="replace") if isinstance(value, bytes) else str(value)


def _load(path: Path, reference: Any, field: str | None, dtype: str) -> np.ndarray:
    import h5py

    with decoding(_KIND), h5py.File(path, "r") as file:
        item: Any = file[reference]
        # MATLAB stores columns first.
        array = item[field] if field else np.asarray(item).T
        if array.dtype.names:
            return array["real"] + 1j * array["imag"]
        return array.astype(
            dtype or (bytes if array.dtype.kind == "O" else array.dtype), copy=False
        )
