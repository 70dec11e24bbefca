"""A controller, a design or a twin as the content of its file. `docs/files.md` has the format."""

import hashlib
import io
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.base.archive import write_members
from lpvdpc_jax.control.constructors import arguments_of, name_of
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.data.functions import along, reach_of
from lpvdpc_jax.data.terms import sinc
from lpvdpc_jax.data.trajectory import Names

VERSIONS = {"controller": 3, "design": 1, "twin": 1}


def probe_of(controller: Controller) -> Any:
    """Outputs at which to recognise the scheduling function, or `(u, y)` if it reads more."""
    shape, reach = controller.predictor._shape, reach_of(controller.scheduling.schedule)
    dictionary, count = getattr(controller.predictor, "dictionary", None), 16 + reach.earlier
    if dictionary is None:
        u, y = (np.linspace(0.1, 0.9, count * n).reshape(count, n) for n in (shape.nu, shape.ny))
    else:
        record = max(dictionary.experiments, key=len)
        u, y = (np.asarray(x)[:: -(-len(record) // count)] for x in (record.u, record.y))
    return (u, y) if reach.of_input else y


def values_at(schedule: Callable[..., Any], probe: Any) -> np.ndarray:
    u, y = probe if isinstance(probe, tuple) else (probe[:, :0], probe)
    return np.asarray(along(schedule, u, y, len(y)))


def encoded(saved: Any) -> tuple[str, int, dict[str, Any], dict[str, Any]]:
    """The kind of its archive, the version, the header and the arrays."""
    own: Any = getattr(saved, "controller", saved)
    arrays: dict[int, tuple[str, Any]] = {}  # By identity, since a design shares many.

    def encode(value: Any) -> Any:
        if isinstance(value, np.generic):
            return value.item()
        if isinstance(value, jax.Array) and jnp.issubdtype(value.dtype, jax.dtypes.prng_key):
            return {
                "key": encode(jax.random.key_data(value)),
                "kind": str(jax.random.key_impl(value)),
            }
        if eqx.is_array(value):
            return {"array": arrays.setdefault(id(value), (f"array{len(arrays)}", value))[0]}
        if isinstance(value, Names):
            return {"mapping": value._asdict()}
        if name_of(value):
            arguments = {name: encode(item) for name, item in arguments_of(value).items()}
            return {"class": type(value).__name__, "arguments": arguments}
        if isinstance(value, tuple | list):
            return [encode(item) for item in value]
        if isinstance(value, dict):
            return {"items": {name: encode(item) for name, item in value.items()}}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if value is not own.scheduling.schedule:
            raise ValueError(
                f"A {type(value).__name__} holds Python code, and cannot be saved. Save a "
                "controller that is made from a record or from an InputOutputModel."
            )
        if getattr(value, "func", None) is sinc:
            return {"function": "sinc"}
        y, parameters = probe_of(own), jax.tree.leaves(eqx.filter(value, eqx.is_array))
        return {
            "function": "user",
            "known": encode((y, values_at(own.scheduling.schedule, y), *parameters)),
        }

    tree, kind = encode(saved), type(saved).__name__.lower()
    return kind, VERSIONS[kind], {kind: tree}, dict(arrays.values())


def checksum(saved: Any) -> str:
    """The SHA-256 of the file that `save` writes."""
    write_members(file := io.BytesIO(), *encoded(saved))
    return hashlib.sha256(file.getbuffer()).hexdigest()
