"""Telling whether two jobs are the same: to reuse a compilation, or to resume from a file."""

import hashlib
import re
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from lpvdpc_jax.base.archive import StrPath
from lpvdpc_jax.base.cache import name_for


class Identical:
    """Makes any object a dictionary key by its identity, and keeps it alive."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def __hash__(self) -> int:
        return id(self.value)

    def __eq__(self, other: object) -> bool:
        return isinstance(other, Identical) and other.value is self.value


def traced(function: Callable[..., Any], *args: Any) -> tuple[str, Any]:
    """A digest of what `function` computes now, and the shapes of its result.

    It changes with any global that the function reads, as after editing a notebook's cell, but
    not with the numbers in `args`.
    """
    # A fresh wrapper, because JAX remembers the trace of a function that it has seen.
    jaxpr, shapes, static = eqx.filter_make_jaxpr(lambda *args: function(*args))(*args)
    digest = hashlib.sha256(re.sub(r" at 0x[0-9a-f]+", "", str(jaxpr)).encode())
    literals = (getattr(var, "val", None) for eqn in jaxpr.eqns for var in eqn.invars)
    returned = (getattr(var, "val", None) for var in jaxpr.jaxpr.outvars)
    for value in (*jaxpr.consts, *literals, *returned, *jax.tree.leaves(static)):
        if isinstance(value, jax.Array) and jax.numpy.issubdtype(value.dtype, jax.dtypes.prng_key):
            value = jax.random.key_data(value)
        if hasattr(value, "__array__") or isinstance(value, int | float):
            digest.update(np.asarray(value).tobytes())
    return digest.hexdigest(), eqx.combine(shapes, static)


def stamp(settings: dict[str, Any], digest: str, probe: Any) -> dict[str, Any]:
    """What a checkpoint records of its job. `probe` is the result of its first few runs."""
    values = np.nan_to_num(np.asarray(probe, float), nan=-1.0, posinf=-2.0, neginf=-3.0)
    return {
        "settings": settings,
        "build": name_for(jax.__version__),  # Only the same code gives the same digests.
        "digest": digest,
        "probe": values.ravel().tolist(),
    }


def require_same(path: StrPath, stored: dict[str, Any], now: dict[str, Any]) -> None:
    """Refuse a checkpoint of another job. Across releases, the probe decides that."""
    differences = [
        name for name, value in stored["settings"].items() if now["settings"].get(name) != value
    ]
    then, probe = np.array(stored["probe"]), np.array(now["probe"])
    alike = then.shape == probe.shape and np.allclose(then, probe, rtol=1e-6, atol=1e-12)
    if stored["build"] == now["build"]:
        alike &= stored["digest"] == now["digest"]
    if differences or not alike:
        what = ", ".join(differences) or "the controller, the draw, the loss or a metric"
        raise ValueError(
            f"{path} was made with other settings: {what} changed. Restore them to resume, or "
            "give another checkpoint file to start anew."
        )
