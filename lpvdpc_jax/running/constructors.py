"""The classes that a saved controller may name, and the arguments that make each again."""

import importlib
import inspect
from typing import Any

from lpvdpc_jax.data.dictionary import DataDictionary
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.prediction.learned import LearnedPredictor
from lpvdpc_jax.prediction.predictor import Offsets, Predictor

# Each keeps its name and its arguments in every release, as the kept samples check.
_CLASSES = {
    "control.cost": "Cost",
    "control.home": "Home",
    "control.limits": "Limits",
    "control.linearized": "Linearized",
    "control.reference": "ReferenceFilter",
    "control.scheduling": "Extrapolated Frozen Iterated Known Robust",
    "control.terminal": "Terminal",
    "control.tube": "Tube",
    "data.curves": "Curves",
    "data.dictionary": "DataDictionary",
    "data.functions": "Network",
    "data.terms": "Schedule",
    "data.trajectory": "Trajectory",
    "guard.settings": "Guard",
    "prediction.adaptation": "Adaptation",
    "prediction.direct": "Direct",
    "prediction.learned": "LearnedPredictor",
    "prediction.models": "InputOutputModel ModelPredictor",
    "prediction.observer": "Observer",
    "prediction.predictor": "Offsets Predictor",
    "qp.osqp": "OSQP",
    "qp.solver": "ActiveSet",
    "running.controller": "Controller",
}
HOMES = {name: f"lpvdpc_jax.{home}" for home, names in _CLASSES.items() for name in names.split()}


def name_of(value: Any) -> str | None:
    """That of its class, if a file may name it."""
    name = type(value).__name__
    return name if HOMES.get(name) == type(value).__module__ else None


def class_named(name: str) -> Any:
    return getattr(importlib.import_module(HOMES[name]), name)


def arguments_of(value: Any) -> dict[str, Any]:
    """What the constructor needs to make this object again."""
    if isinstance(value, tuple):
        return value._asdict()  # pyright: ignore[reportAttributeAccessIssue]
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
