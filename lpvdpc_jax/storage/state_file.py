"""A running controller's state in a file, so that it goes on after a restart."""

import hashlib
import os
import time
import zipfile
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from lpvdpc_jax.base.archive import StrPath, read_archive, write_archive
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.state import State
from lpvdpc_jax.running.clock import longest_gap

_VERSION = 1
_RESTART = 60.0  # Seconds. A state is good for at least as long as a restart may take.


class Unused(ValueError):
    """Why a stored state cannot be used."""


def identity(path: StrPath) -> str:
    """Of a saved controller. Its archive's own dates do not count, so a copy is the same."""
    digest = hashlib.sha256()
    with zipfile.ZipFile(path) as archive:
        for name in sorted(archive.namelist()):
            digest.update(archive.read(name))
    return digest.hexdigest()


def _named(state: State) -> dict[str, Any]:
    """By name, so that a release that keeps more can still read what an earlier one kept."""
    leaves = jax.tree_util.tree_leaves_with_path(state)
    return {jax.tree_util.keystr(path): leaf for path, leaf in leaves}


def write_state(path: StrPath, owner: str, state: State) -> None:
    named = _named(state)
    sizes = {name: np.size(leaf) for name, leaf in named.items()}
    values = np.concatenate([np.ravel(leaf) for leaf in named.values()], dtype=float)
    header = {"controller": owner, "written": time.time(), "sizes": sizes}
    write_archive(path, "state", _VERSION, header, {"values": values})


class Stored(NamedTuple):
    state: State
    written: float  # Seconds since 1970.

    def resumed(self, now: float | None) -> State:
        """For a first sample at that time. A fault is never stale: it stays until a reset."""
        state, age = self.state, time.time() - self.written
        shape, clock = state._shape, state._clock
        if state._watch is not None and state._watch.faulty.any():
            return state
        longest = longest_gap(shape) * (shape.dt or 0)
        if clock is not None and now is not None and now >= clock.time:
            if (gap := now - float(clock.time)) > longest:
                raise Unused(f"it is stale: its last sample was {gap:.4g} s before this one")
        elif clock is not None:  # Another clock, as one that started with its process.
            state = replaced(state, _clock=clock._replace(time=np.full((), np.nan)))
        if abs(age) > max(longest, _RESTART):
            raise Unused(f"it is stale: it was written {age:.0f} s ago")
        return state


def read_state(path: StrPath, owner: str, like: State) -> Stored:
    try:
        header, arrays = read_archive(path, "state", _VERSION)
    except ValueError as error:
        raise Unused(f"it cannot be read ({error})") from None
    if header.get("controller") != owner:
        raise Unused("it belongs to another controller")
    try:
        ends = np.cumsum(list(header["sizes"].values()))
        found = dict(zip(header["sizes"], np.split(arrays["values"], ends[:-1]), strict=True))
        leaves = [
            np.asarray(found.get(name, leaf), leaf.dtype).reshape(leaf.shape)
            for name, leaf in _named(like).items()
        ]
        written = min(float(header["written"]), os.path.getmtime(path))
    except (KeyError, ValueError, TypeError, AttributeError) as error:
        raise Unused(f"it is damaged ({error})") from None
    return Stored(jax.tree.unflatten(jax.tree.structure(like), leaves), written)


def set_aside(path: StrPath) -> Path:
    """Out of the way of a new state, since it may be a file that its owner wants."""
    path = Path(path)
    names = (path.with_name(f"{path.name}.unused{number or ''}") for number in range(10**6))
    return path.rename(next(name for name in names if not name.exists()))
