"""Saving and loading a controller. `docs/files.md` describes the format."""

import dataclasses
import inspect
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.base.archive import StrPath, read_archive, write_archive
from lpvdpc_jax.base.checks import DataWarning, as_function, require_float64, require_type
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.guard import Guard
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.linearized import Linearized
from lpvdpc_jax.control.reference import ReferenceFilter
from lpvdpc_jax.control.scheduling import Extrapolated, Frozen, Iterated, Known, Robust
from lpvdpc_jax.control.terminal import Terminal
from lpvdpc_jax.control.tube import Tube
from lpvdpc_jax.data.dictionary import DataDictionary
from lpvdpc_jax.data.functions import Network, along, reach_of
from lpvdpc_jax.data.terms import Schedule, sinc
from lpvdpc_jax.data.trajectory import Names, Trajectory
from lpvdpc_jax.prediction.adaptation import Adaptation
from lpvdpc_jax.prediction.direct import Direct
from lpvdpc_jax.prediction.learned import LearnedPredictor
from lpvdpc_jax.prediction.models import InputOutputModel, ModelPredictor
from lpvdpc_jax.prediction.observer import Observer
from lpvdpc_jax.prediction.predictor import Offsets, Predictor
from lpvdpc_jax.qp.osqp import OSQP
from lpvdpc_jax.qp.solver import ActiveSet

_VERSION = 3
# A file is a tree of calls to these constructors. They keep working in every release, so it needs
# no knowledge of private fields. `Offsets`, `Network` and `LearnedPredictor` are not public, but
# files hold them to the same promise.
_CLASSES = {
    cls.__name__: cls
    for cls in (
        *(Controller, Cost, Limits, ReferenceFilter, Terminal, Adaptation, OSQP, ActiveSet),
        *(Known, Frozen, Iterated, Extrapolated, Robust, Linearized, Tube),
        *(Schedule, Network, LearnedPredictor, Observer, Guard),
        *(Trajectory, DataDictionary, Predictor, Offsets, Direct, InputOutputModel, ModelPredictor),
    )
}


def _arguments(value: Any) -> dict[str, Any]:
    """What the constructor needs to make this object again."""
    special = {}
    if isinstance(value, DataDictionary):
        special = {"data": value.experiments}
    elif isinstance(value, Schedule):
        special = {"terms": value.names}
    elif isinstance(value, LearnedPredictor):
        special = {"coefficients": value._coefficients[0, :, :-1]}
        special |= {"every": value._shape.every, "steps": value.horizon}
    elif isinstance(value, Predictor):
        special = {"affine": Offsets(value._lift.levels)}
    names = list(inspect.signature(type(value).__init__).parameters)[1:]
    return {name: special[name] if name in special else getattr(value, name) for name in names}


def _probe(controller: Controller) -> Any:
    """Outputs at which to recognise the scheduling function, or `(u, y)` if it reads more."""
    shape, reach = controller.predictor._shape, reach_of(controller.scheduling.schedule)
    dictionary, count = getattr(controller.predictor, "dictionary", None), 16 + reach.earlier
    if dictionary is None:
        u, y = (np.linspace(0.1, 0.9, count * n).reshape(count, n) for n in (shape.nu, shape.ny))
    else:
        record = max(dictionary.experiments, key=len)
        u, y = (np.asarray(x)[:: -(-len(record) // count)] for x in (record.u, record.y))
    return (u, y) if reach.of_input else y


def _values(schedule: Callable[..., Any], probe: Any) -> np.ndarray:
    u, y = probe if isinstance(probe, tuple) else (probe[:, :0], probe)
    return np.asarray(along(schedule, u, y, len(y)))


def save(path: StrPath, controller: Controller) -> None:
    """Write a controller, with its record and all settings, to one file. No pickle is used.

    Python code is not saved: a scheduling function that is not a `Schedule` or `dpc.sinc` must
    be passed to `load` again. Its parameters, if it is a module, are saved.
    """
    require_type(controller, "controller", Controller, "a Controller, after the path")
    arrays: dict[str, Any] = {}

    def encode(value: Any) -> Any:
        if eqx.is_array(value):
            arrays[name := f"array{len(arrays)}"] = value
            return {"array": name}
        if isinstance(value, Names):
            return {"mapping": value._asdict()}
        if isinstance(value, tuple):
            return [encode(item) for item in value]
        if type(value) in _CLASSES.values():
            arguments = {name: encode(item) for name, item in _arguments(value).items()}
            return {"class": type(value).__name__, "arguments": arguments}
        if value is None or isinstance(value, bool | int | float | str):
            return value
        if value is not controller.scheduling.schedule:
            raise ValueError(
                f"A {type(value).__name__} holds Python code, and cannot be saved. Save a "
                "controller that is made from a record or from an InputOutputModel."
            )
        if getattr(value, "func", None) is sinc:
            return {"function": "sinc"}
        y, parameters = _probe(controller), jax.tree.leaves(eqx.filter(value, eqx.is_array))
        return {"function": "user", "known": encode((y, _values(value, y), *parameters))}

    write_archive(path, "controller", _VERSION, {"controller": encode(controller)}, arrays)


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
            return node["mapping"]
        if "function" in node:
            return sinc if node["function"] == "sinc" else self._own_function(*self(node["known"]))
        arguments = {name: self(item) for name, item in node["arguments"].items()}
        return _CLASSES[node["class"]](**arguments)

    def _own_function(self, y: Any, p: np.ndarray, *parameters: np.ndarray) -> Any:
        self.schedule_used = True
        if self.schedule is None:
            raise _ScheduleError(
                "This controller uses your own scheduling function, which a file cannot hold. "
                "Pass it again: dpc.load(path, schedule=function). Or build it with dpc.Schedule."
            )
        own, rest = eqx.partition(as_function(self.schedule, "schedule"), eqx.is_array)
        leaves, tree = jax.tree.flatten(own)
        if [leaf.shape for leaf in leaves] == [leaf.shape for leaf in parameters]:
            own = jax.tree.unflatten(tree, map(jnp.asarray, parameters))
        schedule = eqx.combine(own, rest)
        alike = reach_of(schedule).of_input == isinstance(y, tuple)
        found = _values(schedule, y) if alike else np.zeros(0)
        if found.shape != p.shape or not np.allclose(found, p, 1e-9, 1e-12, equal_nan=True):
            raise _ScheduleError(
                "schedule gives other values than the function that this controller was saved "
                "with. Pass that one."
            )
        return schedule


class _ScheduleError(ValueError):
    """The caller's mistake, and not the file's."""


def load(path: StrPath, schedule: Callable[..., Any] | None = None) -> Controller:
    """Read a controller that `save` wrote.

    Args:
        path: The file.
        schedule: Your own scheduling function, if the controller was built with one. It is
            checked against values in the file, and a module gets its saved parameters back.
    """
    require_float64("Loading a controller")
    header, arrays = read_archive(path, "controller", _VERSION)
    decode = _Decoder(arrays, schedule)
    try:
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # They were given when it was built.
            controller = decode(header["controller"])
        require_type(controller, "its content", Controller, "a Controller")
    except _ScheduleError as error:
        raise ValueError(f"{path}: {error}") from None
    except (KeyError, TypeError, ValueError, AttributeError, RecursionError) as error:
        raise ValueError(
            f"{path} is damaged, or from a newer release ({type(error).__name__}: {error}). "
            "Save it again, or upgrade lpvdpc-jax."
        ) from None
    if schedule is not None and not decode.schedule_used:
        if controller.scheduling.schedule is None:
            raise ValueError(f"{path} holds a controller without a scheduling function. Pass none.")
        y = _probe(controller)
        decode._own_function(y, _values(controller.scheduling.schedule, y))
    return controller
