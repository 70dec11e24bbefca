"""NumPy archives."""

import math
import zipfile
from functools import partial
from pathlib import Path

import numpy as np
from numpy.lib import format as npy

from lpvdpc_jax.base.archive import checked_array, members_of
from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.formats.arrays import Arrays, Variable, example_of, is_signal
from lpvdpc_jax.logs.source import decoding

_ADVICE = " Only vectors and matrices are read. Pickled objects are never loaded."


def open_npz(path: Path) -> Arrays:
    headers = {}
    with decoding(".npz"), zipfile.ZipFile(path) as archive:
        names = [member.filename for member in members_of(archive)]
        for member in (name for name in names if name.endswith(".npy")):
            with archive.open(member) as file:
                old = npy.read_magic(file) == (1, 0)
                headers[member] = (npy.read_array_header_1_0 if old else npy.read_array_header_2_0)(
                    file
                )
    size = sum(math.prod(shape) * dtype.itemsize for shape, _, dtype in headers.values())
    limits.check_size(size, "The unpacked data")
    variables = []
    for member, (shape, _, dtype) in headers.items():
        if dtype.hasobject or not is_signal(shape):
            continue
        for field in dtype.names or [None]:
            kind, load = dtype[field] if field else dtype, partial(_load, path, member, field)
            if not kind.shape:
                name = member.removesuffix(".npy") + (f".{field}" if field else "")
                example = str(load().astype(str).flat[0]) if kind.kind in "US" else example_of(kind)
                variables.append(Variable(name, shape, load, example))
    return Arrays(variables, "npz", _ADVICE)


def _load(path: Path, member: str, field: str | None) -> np.ndarray:
    with decoding(".npz"), zipfile.ZipFile(path) as archive:
        array = checked_array(archive, member)
    return array[field] if field else array
