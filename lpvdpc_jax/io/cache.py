"""Where downloads and compiled programs are kept."""

import contextlib
import glob
import os
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

_UNREADABLE = r"Error reading persistent compilation cache entry for '(.*?)': "


def cache_folder() -> Path:
    default = Path(os.environ.get("XDG_CACHE_HOME") or Path.home() / ".cache") / "lpvdpc-jax"
    return Path(os.environ.get("LPVDPC_CACHE") or default)


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """Keep compiled programs in our folder, unless JAX has been given another.

    JAX writes an entry in place and never writes it again, so a full disk or a kill leaves one
    that it warns of for ever. Removing it at that warning lets JAX store the program anew.
    """
    folder = cache_folder() / "compiled"
    with contextlib.suppress(OSError):  # A read-only home costs only the compile time.
        folder.mkdir(parents=True, exist_ok=True)
    given = jax.config.values["jax_compilation_cache_dir"]
    if given not in (None, str(folder)) or not os.access(folder, os.W_OK):
        yield
        return
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    show = warnings.showwarning

    def mend(message: Any, *details: Any, **more: Any) -> None:
        match = re.match(_UNREADABLE, str(message))
        if match is None or not _removed(folder, match[1]):
            show(message, *details, **more)

    with warnings.catch_warnings():
        warnings.filterwarnings("always", _UNREADABLE)
        warnings.showwarning = mend
        yield


def _removed(folder: Path, program: str) -> bool:
    """Remove the entries of this name, since JAX does not say which of them is damaged."""
    entries = list(folder.glob(f"{glob.escape(program)}-*-cache"))
    try:
        for entry in entries:
            entry.unlink(missing_ok=True)
    except OSError:
        return False
    return bool(entries)
