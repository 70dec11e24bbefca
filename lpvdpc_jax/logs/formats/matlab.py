"""MATLAB files of v4 to v7."""

import struct
import zlib
from collections import Counter
from pathlib import Path
from typing import Any

import numpy as np

from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.formats.arrays import Arrays, Variable, is_signal
from lpvdpc_jax.logs.formats.modelica import open_result
from lpvdpc_jax.logs.formats.structs import Node, open_structs
from lpvdpc_jax.logs.source import decoding

_COMPRESSED = 15


def is_mat4(head: bytes) -> bool:
    """v4 has no signature, so this asks whether a matrix's header and name come first."""
    for order, machine in (("<", 0), (">", 1000)):
        kind, rows, columns, imaginary, length = struct.unpack(order + "5i", head[:20].ljust(20))
        known = 0 <= kind - machine <= 52 and kind % 10 <= 2 and imaginary in (0, 1)
        if known and min(rows, columns) >= 0 and 1 < length < 256 and head[20:21].strip(b"\0"):
            return head[19 + length : 20 + length] == b"\0" or head[20 : 20 + length].isalnum()
    return False


def open_mat4(path: Path) -> Arrays:
    from scipy.io import loadmat, whosmat

    with decoding(".mat"), open(path, "rb") as file:
        counts = Counter(name for name, _, _ in whosmat(file))
        # A Modelica result's descriptions are often most of the file.
        names = [name for name in counts if name != "description" or "Aclass" not in counts]
        content = loadmat(file, variable_names=names, chars_as_strings=False)
    name, count = counts.most_common(1)[0]
    if count > 1:
        raise ValueError(f"The file has {count} variables named {name!r}. Save them as one matrix.")
    if "Aclass" in content:
        return open_result(content)
    return open_structs(_tree(content), "mat v4")


def open_mat5(path: Path) -> Arrays:
    from scipy.io import loadmat, whosmat

    with decoding(".mat"):
        size = _unpacked_size(path)
    limits.check_size(size, "The unpacked data")
    with decoding(".mat"), open(path, "rb") as file:
        try:
            content = loadmat(file)
        except OSError:  # SciPy reads past the end of a function handle that is empty.
            names = [name for name, _, kind in whosmat(file) if kind != "function"]
            content = loadmat(file, variable_names=names)
    objects = "__function_workspace__" in content  # SciPy's name for where MATLAB keeps them.
    return open_structs(_tree(content), "mat v5", path if objects else None)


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


def _tree(content: dict[str, Any]) -> dict[str, Node]:
    return {name: _node(value) for name, value in content.items() if name[:2] != "__"}


def _node(value: Any) -> Node:
    # Subclasses stand for MATLAB's objects, whose fields are private.
    if type(value) is not np.ndarray or not value.size:
        return None
    if fields := value.dtype.names:
        items = [{field: _node(item[field]) for field in fields} for item in value.ravel("F")]
        return items if len(items) > 1 else items[0]
    if value.dtype.kind in "biufc" and is_signal(value.shape):
        return Variable("", value.shape, lambda: value)
    return value.item() if value.size == 1 and value.dtype.kind in "iufU" else None
