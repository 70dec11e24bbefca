"""Controllers and arrays as the content of a file, and back. `docs/files.md` has the format."""

import dataclasses
import hashlib
import io
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.base.archive import write_members
from lpvdpc_jax.base.checks import as_function
from lpvdpc_jax.data.functions import along, reach_of
from lpvdpc_jax.data.terms import sinc
from lpvdpc_jax.data.trajectory import Names
from lpvdpc_jax.running.constructors import arguments_of, class_named, name_of
from lpvdpc_jax.running.controller import Controller

VERSIONS = {"controller": 5, "design": 4, "twin": 4}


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


def values_at(schedule: Any, probe: Any) -> np.ndarray:
    u, y = probe if isinstance(probe, tuple) else (probe[:, :0], probe)
    return np.asarray(along(schedule, u, y, len(y)))


def encoded(kind: str, content: Any) -> tuple[str, int, dict[str, Any], dict[str, Any]]:
    """The kind of its archive, the version, the header and the arrays."""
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
            return {name: encode(item) for name, item in value.items()}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if kind != "controller" or value is not content.scheduling.schedule:
            raise ValueError(
                f"A {type(value).__name__} holds Python code, and cannot be saved. Save a "
                "controller that is made from a record or from an InputOutputModel."
            )
        if getattr(value, "func", None) is sinc:
            return {"function": "sinc"}
        y, parameters = probe_of(content), jax.tree.leaves(eqx.filter(value, eqx.is_array))
        return {"function": "user", "known": encode((y, values_at(value, y), *parameters))}

    return kind, VERSIONS[kind], {kind: encode(content)}, dict(arrays.values())


def checksum(controller: Controller) -> str:
    """The SHA-256 of the file that `save` writes."""
    write_members(file := io.BytesIO(), *encoded("controller", controller))
    return hashlib.sha256(file.getbuffer()).hexdigest()


@dataclasses.dataclass
class Decoder:
    """Makes the objects of a header again. `schedule` is the user's function, if one was given."""

    arrays: dict[str, np.ndarray]
    schedule: Callable[..., Any] | None
    schedule_used: bool = False

    def __call__(self, node: Any) -> Any:
        if isinstance(node, list):
            return tuple(map(self, node))
        if not isinstance(node, dict):
            return node
        if "array" in node:
            return self.arrays[node["array"]]
        if "mapping" in node:
            return Names(**{name: tuple(each) for name, each in node["mapping"].items()})
        if "key" in node:
            return jax.random.wrap_key_data(self(node["key"]), impl=node["kind"])
        if "function" in node:
            return sinc if node["function"] == "sinc" else self.own_function(*self(node["known"]))
        if "class" in node:
            return class_named(node["class"])(**self(node["arguments"]))
        return {name: self(item) for name, item in node.items()}

    def own_function(self, y: Any, p: np.ndarray, *parameters: np.ndarray) -> Any:
        self.schedule_used = True
        if self.schedule is None:
            raise Mistake(
                "This controller uses your own scheduling function, which a file cannot hold. "
                "Pass it again: dpc.load(path, schedule=function). Or build it with dpc.Schedule."
            )
        own, rest = eqx.partition(as_function(self.schedule, "schedule"), eqx.is_array)
        leaves, tree = jax.tree.flatten(own)
        if [leaf.shape for leaf in leaves] == [leaf.shape for leaf in parameters]:
            own = jax.tree.unflatten(tree, map(jnp.asarray, parameters))
        schedule = eqx.combine(own, rest)
        alike = reach_of(schedule).of_input == isinstance(y, tuple)
        found = values_at(schedule, y) if alike else np.zeros(0)
        if found.shape != p.shape or not np.allclose(found, p, 1e-9, 1e-12, equal_nan=True):
            raise Mistake(
                "schedule gives other values than the function that this controller was saved "
                "with. Pass that one."
            )
        return schedule


class Mistake(ValueError):
    """The caller's mistake, and not the file's."""
