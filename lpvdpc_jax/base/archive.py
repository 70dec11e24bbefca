"""Versioned files: a NumPy .npz archive with a JSON header, and no pickle."""

import io
import json
import os
import zipfile
from typing import Any, BinaryIO

import numpy as np

from lpvdpc_jax.base.atomic import atomic_write

StrPath = str | os.PathLike[str]
_LARGEST = 4 << 30
_ENTRY = b"PK\x01\x02"  # How each entry of a zip directory begins.


def write_members(
    file: BinaryIO, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    text = json.dumps({"format": f"lpvdpc-jax {kind}", "version": version, **header})
    members: Any = {"header": np.frombuffer(text.encode(), np.uint8)}
    members |= {name: np.asarray(array) for name, array in arrays.items()}
    np.savez(file, **members)


def write_archive(
    path: StrPath, kind: str, version: int, header: dict[str, Any], arrays: dict[str, Any]
) -> None:
    with atomic_write(path) as file:
        write_members(file, kind, version, header, arrays)


def members_of(archive: zipfile.ZipFile) -> list[zipfile.ZipInfo]:
    """The directory has no checksum, so it is compared with each member's own header."""
    for member in archive.infolist():
        archive.open(member).close()
        if _ENTRY in member.extra + member.comment:  # A wrong length hides the later entries.
            raise zipfile.BadZipFile("its directory is incomplete")
    return archive.infolist()


def checked_array(archive: zipfile.ZipFile, member: zipfile.ZipInfo | str) -> np.ndarray:
    """The checksum is tested at a member's end, which NumPy misses if the header is damaged."""
    return np.lib.format.read_array(io.BytesIO(archive.read(member)), allow_pickle=False)


def _arrays_in(file: BinaryIO) -> dict[str, np.ndarray]:
    """Nothing is unpacked from an archive without a header."""
    with zipfile.ZipFile(file) as archive:
        members = members_of(archive)
        if "header.npy" not in archive.namelist():
            return {}
        if sum(member.file_size for member in members) > _LARGEST:
            raise ValueError(f"it would unpack to over {_LARGEST >> 30} GiB")
        return {
            each.filename.removesuffix(".npy"): checked_array(archive, each) for each in members
        }


def read_archive(
    path: StrPath, kind: str, newest: int, **others: int
) -> tuple[dict[str, Any], dict[str, np.ndarray]]:
    """The header and the arrays of a file of this kind, of version `newest` or older.

    `others` are further kinds that will do, with their newest versions.
    """
    kinds = {kind: newest} | others
    foreign = f"{path} is not a saved {' or '.join(kinds)} of lpvdpc-jax. Check the file's name."
    with open(path, "rb") as file:
        if not (start := file.read(2)):
            raise ValueError(f"{path} is empty. Save it again.")
        if start != b"PK" and not zipfile.is_zipfile(file):
            raise ValueError(foreign)
        try:
            arrays = _arrays_in(file)
        except Exception as error:  # Damage raises almost any error in zipfile.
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
