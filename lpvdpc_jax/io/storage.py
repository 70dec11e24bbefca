"""Saving and loading a controller, a design or a twin. `docs/files.md` has the format."""

import dataclasses
import os
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.base.archive import StrPath, read_archive, write_archive
from lpvdpc_jax.base.checks import as_function, require_float64
from lpvdpc_jax.base.errors import DataWarning
from lpvdpc_jax.control.constructors import made, name_of
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.encoding import VERSIONS, encoded, probe_of, values_at
from lpvdpc_jax.data.functions import reach_of
from lpvdpc_jax.data.terms import sinc
from lpvdpc_jax.data.trajectory import Names
from lpvdpc_jax.io.state_file import identity

if TYPE_CHECKING:
    from lpvdpc_jax.design.result import Design
    from lpvdpc_jax.plants.twin import Twin


def save(path: StrPath, controller: "Controller | Design | Twin") -> None:
    """Write a controller, a design or a twin to one file, with all settings. No pickle is used.

    A controller and a design keep their record. Python code is not saved: a scheduling function
    that is not a `Schedule` or `dpc.sinc` must be passed to `load` again. Its parameters, if it is
    a module, are saved.
    """
    if (name_of(controller) or "").lower() not in VERSIONS:
        example = "a Controller, a Design or a Twin, after the path"
        raise TypeError(f"controller must be {example}, not {type(controller).__name__}.")
    write_archive(path, *encoded(controller))


@dataclasses.dataclass
class _Decoder:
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
        if "items" in node:
            return {name: self(item) for name, item in node["items"].items()}
        if "key" in node:
            return jax.random.wrap_key_data(self(node["key"]), impl=node["kind"])
        if "function" in node:
            return sinc if node["function"] == "sinc" else self._own_function(*self(node["known"]))
        arguments = {name: self(item) for name, item in node["arguments"].items()}
        return made(node["class"], arguments)

    def _own_function(self, y: Any, p: np.ndarray, *parameters: np.ndarray) -> Any:
        self.schedule_used = True
        if self.schedule is None:
            raise _Mistake(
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
            raise _Mistake(
                "schedule gives other values than the function that this controller was saved "
                "with. Pass that one."
            )
        return schedule


class _Mistake(ValueError):
    """The caller's mistake, and not the file's."""


def load(path: StrPath, schedule: Callable[..., Any] | None = None) -> Any:
    """Read what `save` wrote: a `Controller`, a `Design` or a `Twin`.

    Args:
        path: The file.
        schedule: Your own scheduling function, if the controller was built with one. It is
            checked against values in the file, and a module gets its saved parameters back.
    """
    return _loaded(path, schedule, whole=True)


def load_controller(path: StrPath, trusted: bool = True) -> Controller:
    """That of a design is taken without making the rest. To run a plant, it must be `trusted`."""
    if not isinstance(found := _loaded(path, None, False, trusted), Controller):
        raise ValueError(
            f"{path} holds a twin, and no controller. Give a controller's or a design's file."
        )
    return found


def controller_and_identity(path: StrPath) -> tuple[Controller, str]:
    """Code is cached by that identity, so it must not be another file's that took its place."""
    before = os.stat(path) if os.path.exists(path) else None
    controller, owner, after = load_controller(path), identity(path), os.stat(path)
    if before is None or (before.st_ino, before.st_mtime_ns) != (after.st_ino, after.st_mtime_ns):
        raise ValueError(f"{path} was replaced while it was read. Start again.")
    return controller, owner


def _loaded(
    path: StrPath, schedule: Callable[..., Any] | None, whole: bool, trusted: bool = True
) -> Any:
    require_float64("Loading a controller")
    others = {name: VERSIONS[name] for name in ("design", "twin")}
    header, arrays = read_archive(path, "controller", VERSIONS["controller"], **others)
    decode, kind = _Decoder(arrays, schedule), header["format"].split()[-1]
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # They were given when it was built.
            tree = header[kind]
            if kind == "design" and not whole:
                if trusted and tree["arguments"]["_work"]["arguments"]["objections"]:
                    raise _Mistake(
                        "This design is not trusted, and its report says why. To run it anyway, "
                        "save its controller alone, as 'lpvdpc design --force' does."
                    )
                tree, kind = tree["arguments"]["controller"], "controller"
            found = decode(tree)
        if name_of(found) != kind.title():
            raise TypeError(f"its content is no {kind}")
    except _Mistake as error:
        raise ValueError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"{path} is damaged, or from a newer release ({type(error).__name__}: {error}). "
            "Save it again, or upgrade lpvdpc-jax."
        ) from None
    if schedule is not None and not decode.schedule_used:
        controller: Any = found.controller if kind == "design" else found
        if kind == "twin" or controller.scheduling.schedule is None:
            raise ValueError(f"{path} holds a {kind} without a scheduling function. Pass none.")
        y = probe_of(controller)
        decode._own_function(y, values_at(controller.scheduling.schedule, y))
    return found
