"""MATLAB files. The fields of a struct are named `struct.field`."""

import struct
import zlib
from collections.abc import Iterator
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np

from lpvdpc_jax.io.logs import limits
from lpvdpc_jax.io.logs.arrays import Arrays, Variable, is_signal
from lpvdpc_jax.io.logs.source import decoding

_ADVICE = (
    " Only numeric vectors and matrices are read, also within structs. Save the contents of a"
    " table, timeseries, iddata or cell array as such."
)
_COMPRESSED = 15
_NUMERIC = {"double", "single", "logical"} | {
    f"{sign}int{bits}" for sign in ("", "u") for bits in (8, 16, 32, 64)
}


def open_mat5(path: Path) -> Arrays:
    from scipy.io import loadmat

    with decoding(".mat"):
        size = _unpacked_size(path)
    limits.check_size(size, "The unpacked data")
    with decoding(".mat"), open(path, "rb") as file:
        content = {name: value for name, value in loadmat(file).items() if name[:2] != "__"}
    variables = [v for name, value in content.items() for v in _flatten(name, value)]
    return Arrays(variables, "mat v5", _ADVICE)


def _unpacked_size(path: Path) -> int:
    """The sum of the sizes that the variables declare, which SciPy does not tell."""
    total = 0
    with open(path, "rb") as file:
        tag = struct.Struct("<II" if file.read(128)[126:] == b"IM" else ">II")
        while len(head := file.read(8)) == 8:
            kind, size = tag.unpack(head)
            end = file.tell() + size
            if kind == _COMPRESSED:
                size = tag.unpack(zlib.decompressobj().decompress(file.read(1024), 8))[1]
            total += size
            file.seek(end)
    return total


def _flatten(name: str, value: Any) -> Iterator[Variable]:
    # Subclasses stand for MATLAB's objects, whose fields are private.
    if type(value) is not np.ndarray:
        return
    if value.dtype.names and value.size == 1:
        for field in value.dtype.names:
            yield from _flatten(f"{name}.{field}", value[field].item())
    elif value.dtype.kind in "biufc" and is_signal(value.shape):
        yield Variable(name, value.shape, lambda: value)


def open_mat73(path: Path) -> Arrays:
    import h5py

    variables, sizes = [], []

    def visit(name: str, item: Any) -> None:
        # Data kept in other files is not the user's to vouch for, and '#' marks MATLAB's own.
        if not isinstance(item, h5py.Dataset) or name[0] == "#" or item.external or item.is_virtual:
            return
        kind = item.attrs.get("MATLAB_class", "double")
        numeric = (kind.decode() if isinstance(kind, bytes) else kind) in _NUMERIC
        plain = "MATLAB_empty" not in item.attrs and "MATLAB_sparse" not in item.parent.attrs
        if numeric and plain and is_signal(item.shape or ()):
            load = partial(_load73, path, name)
            variables.append(Variable(name.replace("/", "."), item.shape[::-1], load))
            sizes.append(item.nbytes)

    with decoding(".mat"), h5py.File(path, "r") as file:
        file.visititems(visit)
    limits.check_size(sum(sizes), "The unpacked data")
    return Arrays(variables, "mat v7.3", _ADVICE)


def _load73(path: Path, name: str) -> np.ndarray:
    import h5py

    with decoding(".mat"), h5py.File(path, "r") as file:
        # MATLAB stores columns first.
        array = np.asarray(file[name]).T
        return array["real"] + 1j * array["imag"] if array.dtype.names else array
