"""The classes that a saved file may name, and the arguments that make each again.

A file is a tree of calls to these constructors. The public ones keep working in every release. The
kept samples hold the others to the same promise: a new field needs a default, and none is renamed.
"""

import importlib
import inspect
from typing import Any

import jax

from lpvdpc_jax.base.checks import stored
from lpvdpc_jax.data.dictionary import DataDictionary
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.prediction.learned import LearnedPredictor
from lpvdpc_jax.prediction.predictor import Offsets, Predictor

# By name, so that a controller is loaded without importing all that designs one.
_CLASSES = {
    "base.tables": "Table",
    "control.controller": "Controller",
    "control.cost": "Cost",
    "control.guard": "Guard",
    "control.home": "Home",
    "control.limits": "Limits",
    "control.linearized": "Linearized",
    "control.reference": "ReferenceFilter",
    "control.scheduling": "Extrapolated Frozen Iterated Known Robust",
    "control.terminal": "Terminal",
    "control.tube": "Tube",
    "data.dictionary": "DataDictionary",
    "data.functions": "Network",
    "data.terms": "Schedule",
    "data.trajectory": "Trajectory",
    "design.aims": "Weights",
    "design.attempts": "Modelled Work",
    "design.brief": "Brief",
    "design.figures": "Figures Stairs",
    "design.result": "Design",
    "design.settings": "Family",
    "design.stability": "Stability",
    "design.verdict": "Objection",
    "learning.learned": "Learned",
    "learning.record": "Record",
    "learning.scoring": "Settled",
    "learning.validation": "Score Validation",
    "plants.replica": "Errors Replica",
    "plants.twin": "Twin",
    "prediction.adaptation": "Adaptation",
    "prediction.direct": "Direct",
    "prediction.equation": "Equation Scales",
    "prediction.learned": "LearnedPredictor",
    "prediction.models": "InputOutputModel ModelPredictor",
    "prediction.observer": "Observer",
    "prediction.predictor": "Offsets Predictor",
    "qp.osqp": "OSQP",
    "qp.solver": "ActiveSet",
    "screening.screen": "Screening",
    "tuning.tuning": "Tuned",
}
_HOMES = {name: f"lpvdpc_jax.{home}" for home, names in _CLASSES.items() for name in names.split()}


def name_of(value: Any) -> str | None:
    """That of its class, if a file may name it."""
    name = type(value).__name__
    return name if _HOMES.get(name) == type(value).__module__ else None


def made(name: str, arguments: dict[str, Any]) -> Any:
    found = getattr(importlib.import_module(_HOMES[name]), "as_twin" if name == "Twin" else name)(
        **arguments
    )
    # A replica's arrays are indexed within a trace, which NumPy's cannot be.
    return jax.tree.map(stored, found) if name == "Replica" else found


def arguments_of(value: Any) -> dict[str, Any]:
    """What the constructor needs to make this object again."""
    if name_of(value) == "Twin":
        return {"replica": value._replica}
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
