"""Telling a file's format by its content, since suffixes are often wrong."""

import os
import stat
import sys
import zipfile
from pathlib import Path
from typing import Any

from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.formats.delimited import Delimited
from lpvdpc_jax.logs.formats.excel import open_workbook
from lpvdpc_jax.logs.formats.frame import open_frame, open_parquet
from lpvdpc_jax.logs.formats.hdf5 import open_hdf5
from lpvdpc_jax.logs.formats.lines import TextFile
from lpvdpc_jax.logs.formats.matlab import is_mat4, open_mat4, open_mat5
from lpvdpc_jax.logs.formats.mdf import open_mdf
from lpvdpc_jax.logs.formats.monitor import open_capture
from lpvdpc_jax.logs.formats.npz import open_npz
from lpvdpc_jax.logs.formats.sysid import is_sysid, open_sysid
from lpvdpc_jax.logs.formats.tdms import open_tdms
from lpvdpc_jax.logs.formats.twincat import open_scope
from lpvdpc_jax.logs.source import Options, Source, decoding

_HDF5 = b"\x89HDF\r\n\x1a\n"
_REFUSED = {
    b"\xd0\xcf\x11\xe0": "an .xls or password-protected workbook. Save it as plain .xlsx or CSV",
    b"\x1f\x8b": "compressed with gzip. Unpack it first",
    b"\x93NUMPY": "a single .npy array. Save named arrays with numpy.savez",
    b"TDSh": "the index of a TDMS file. Give the .tdms file beside it",
    b"WPILOG": "a data log of WPILib. Export it as a CSV table with its Data Log Tool",
    b"# Created by Octave": "in Octave's text format. Save it with the option -v7",
}


def open_source(source: Any, options: Options) -> Source:
    # Whoever has a frame has imported pandas.
    pandas = sys.modules.get("pandas")
    if pandas and isinstance(source, pandas.DataFrame):
        return open_frame(source)
    if not isinstance(source, str | os.PathLike):
        raise ValueError(f"source must be a path or a pandas frame, not {type(source).__name__}.")
    path = Path(os.path.expanduser(source))
    head = _first_bytes(path)
    for signature, reason in _REFUSED.items():
        if head.startswith(signature):
            raise ValueError(f"The file is {reason}.")
    if head.startswith((b"PK\x03\x04", b"PK\x05\x06")):
        return _open_archive(path, options)
    if _HDF5 in (head[:8], head[512:520]):
        return open_hdf5(path)
    if head.startswith(b"PAR1"):
        return open_parquet(path)
    if head.startswith(b"TDSm"):
        return open_tdms(path)
    if head.startswith((b"MDF     ", b"UnFinMF ")) and b"\0" in head[:64]:
        return open_mdf(path)
    if is_sysid(head):
        return open_sysid(path)
    if head[124:128] in (b"\x00\x01IM", b"\x01\x00MI"):
        return open_mat5(path)
    if is_mat4(head):
        return open_mat4(path)
    if path.suffix.lower() == ".mat" and b"\0" in head[:20]:
        raise ValueError("This is not a .mat file of v4 to v7.3. Save it with the option -v7.")
    return open_text(path, head, options)


def _first_bytes(path: Path) -> bytes:
    try:
        status = path.stat()
        if stat.S_ISREG(status.st_mode):
            limits.check_size(status.st_size, "The file")
            with open(path, "rb") as file:
                return file.read(2**20)
    except OSError as error:
        raise type(error)(
            f"Cannot read {path}: {error.strerror}. Check the path and its permissions."
        ) from None
    raise OSError(f"Cannot read {path}: it is not a regular file. Give the name of a log file.")


def _open_archive(path: Path, options: Options) -> Source:
    with decoding(".npz or .xlsx"), zipfile.ZipFile(path) as archive:
        sizes = {member.filename: member.file_size for member in archive.infolist()}
    limits.check_size(sum(sizes.values()), "The unpacked data")
    if "xl/workbook.xml" in sizes:
        return open_workbook(path, options)
    if not sizes or any(name.endswith(".npy") for name in sizes):
        return open_npz(path)
    raise ValueError(
        "This archive is neither .xlsx nor .npz. Unpack it, or, if it is a spreadsheet, save it "
        "as .xlsx or CSV."
    )


def open_text(path: Path, head: bytes, options: Options) -> Source:
    file = TextFile(path, head, options)
    source = open_scope(file) or _capture_or_table(file)
    # The file adds its notes while it is read.
    file.notes = source.notes
    source.names_guessed = file.guessed
    if file.guessed or "\ufffd" in "".join(source.names):
        source.advice += " If they look garbled, set encoding."
    return source


def _capture_or_table(file: TextFile) -> Source:
    try:
        table = Delimited(file, file.head)
    except ValueError:
        if capture := open_capture(file, None):
            return capture
        raise
    return open_capture(file, table) or table
