"""Versioned files: a NumPy .npz archive with a JSON header, and no pickle."""

import json
import os
import zipfile
import zlib
from typing import Any

import numpy as np

from lpvdpc_jax.base.atomic import atomic_write

StrPath = str | os.PathLike[str]
_LARGEST = 4 << 30


def write_archive(
    path: StrPath, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    text = json.dumps({"format": f"lpvdpc-jax {kind}", "version": version, **header})
    members: Any = {"header": np.frombuffer(text.encode(), np.uint8)}
    members |= {name: np.asarray(array) for name, array in arrays.items()}
    with atomic_write(path) as file:
        np.savez(file, **members)


def read_archive(
    path: StrPath, kind: str, newest: int, **others: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file of this kind, of version `newest` or older.

    `others` are further kinds that will do, with their newest versions.
    """
    kinds = {kind: newest} | others
    foreign = f"{path} is not a saved {' or '.join(kinds)} of lpvdpc-jax. Check the file's name."
    with open(path, "rb") as file:
        if file.read(2) != b"PK":
            raise ValueError(foreign if file.tell() else f"{path} is empty. Save it again.")
        try:
            with zipfile.ZipFile(file) as archive:
                members = archive.infolist()
                known = "header.npy" in archive.namelist()
                known &= sum(member.file_size for member in members) <= _LARGEST
                arrays = {
                    member.filename.removesuffix(".npy"): np.lib.format.read_array(
                        archive.open(member), allow_pickle=False
                    )
                    for member in members
                    if known
                }
        except (
            zipfile.BadZipFile,
            zlib.error,
            EOFError,
            ValueError,
            OSError,
            MemoryError,
        ) as error:
            raise ValueError(
                f"{path} is truncated or damaged ({error}). Copy it or save it again."
            ) from None
    try:
        header = json.loads(arrays.pop("header").tobytes())
        newest = {f"lpvdpc-jax {name}": each for name, each in kinds.items()}[header["format"]]
        version = int(header["version"])
    except (KeyError, ValueError, TypeError):
        raise ValueError(foreign) from None
    if version > newest:
        raise ValueError(
            f"{path} has format version {version}, and this release reads up to {newest}. "
            "Upgrade lpvdpc-jax."
        )
    return header, arrays
