"""Keeping what XLA compiles, in the folder of our own programs."""

import contextlib
import glob
import re
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import jax

from lpvdpc_jax.base.cache import programs_folder, trim

_UNREADABLE = r"Error reading persistent compilation cache entry for '(.*?)': "


def keep_compiled() -> Path | None:
    """Let later processes reuse what JAX compiles, too. Call it before any other work.

    `simulate`, `monte_carlo`, `tune` and `RealTime` keep their code for the CPU anyway. This covers
    the rest: `Controller.step`, your own `jit`, `vmap` and `grad`, and accelerators. It changes
    JAX's settings for the whole process, unless JAX has been given a cache of its own.

    Returns:
        The folder, or `None` if JAX has its own or ours cannot be written.
    """
    folder = programs_folder()
    if folder is None or jax.config.values["jax_compilation_cache_dir"] not in (None, str(folder)):
        return None
    trim(folder)
    jax.config.update("jax_compilation_cache_dir", str(folder))
    jax.config.update("jax_persistent_cache_min_compile_time_secs", 0.0)
    return folder


@contextlib.contextmanager
def keeping_programs() -> Iterator[None]:
    """`keep_compiled`, and mend what is damaged.

    JAX writes an entry in place and never writes it again, so a full disk or a kill leaves one
    that it warns of for ever. Removing it at that warning lets JAX store the program anew.
    """
    if (folder := keep_compiled()) is None:
        yield
        return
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
