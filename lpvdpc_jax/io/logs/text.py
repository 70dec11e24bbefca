"""Text files, and which kind of log each is."""

from pathlib import Path

from lpvdpc_jax.io.logs.delimited import Delimited
from lpvdpc_jax.io.logs.lines import TextFile
from lpvdpc_jax.io.logs.monitor import open_capture
from lpvdpc_jax.io.logs.options import Options
from lpvdpc_jax.io.logs.source import Source
from lpvdpc_jax.io.logs.twincat import open_scope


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
