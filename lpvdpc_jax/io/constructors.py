"""The classes that a saved file may name, and the arguments that make each again.

A file is a tree of calls to these constructors. The public ones keep working in every release. The
kept samples hold the others to the same promise: a new field needs a default, and none is renamed.
"""

import inspect
from collections.abc import Callable
from typing import Any

import jax

from lpvdpc_jax.base.checks import stored
from lpvdpc_jax.base.tables import Table
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.guard import Guard
from lpvdpc_jax.control.home import Home
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.linearized import Linearized
from lpvdpc_jax.control.reference import ReferenceFilter
from lpvdpc_jax.control.scheduling import Extrapolated, Frozen, Iterated, Known, Robust
from lpvdpc_jax.control.terminal import Terminal
from lpvdpc_jax.control.tube import Tube
from lpvdpc_jax.data.dictionary import DataDictionary
from lpvdpc_jax.data.functions import Network
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.design.aims import Weights
from lpvdpc_jax.design.attempts import Modelled, Work
from lpvdpc_jax.design.brief import Brief
from lpvdpc_jax.design.figures import Figures, Stairs
from lpvdpc_jax.design.result import Design
from lpvdpc_jax.design.settings import Family
from lpvdpc_jax.design.stability import Stability
from lpvdpc_jax.design.verdict import Objection
from lpvdpc_jax.learning.learned import Learned
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.learning.scoring import Settled
from lpvdpc_jax.learning.validation import Score, Validation
from lpvdpc_jax.plants.replica import Errors, Replica
from lpvdpc_jax.plants.twin import Twin, as_twin
from lpvdpc_jax.prediction.adaptation import Adaptation
from lpvdpc_jax.prediction.direct import Direct
from lpvdpc_jax.prediction.equation import Equation, Scales
from lpvdpc_jax.prediction.learned import LearnedPredictor
from lpvdpc_jax.prediction.models import InputOutputModel, ModelPredictor
from lpvdpc_jax.prediction.observer import Observer
from lpvdpc_jax.prediction.predictor import Offsets, Predictor
from lpvdpc_jax.qp.osqp import OSQP
from lpvdpc_jax.qp.solver import ActiveSet
from lpvdpc_jax.screening.screen import Screening
from lpvdpc_jax.tuning.tuning import Tuned

CLASSES = (
    *(Controller, Cost, Limits, ReferenceFilter, Terminal, Adaptation, OSQP, ActiveSet),
    *(Known, Frozen, Iterated, Extrapolated, Robust, Linearized, Tube),
    *(Schedule, Network, LearnedPredictor, Observer, Guard, Home),
    *(Trajectory, DataDictionary, Predictor, Offsets, Direct, InputOutputModel, ModelPredictor),
    *(Twin, Replica, Errors, Equation, Scales),
    *(Design, Learned, Validation, Score, Record, Tuned, Stability, Table),
    *(Work, Modelled, Brief, Screening, Objection, Family, Settled, Weights, Figures, Stairs),
)


def _replica(**fields: Any) -> Replica:
    """Its arrays are indexed within a trace, which NumPy's cannot be."""
    return jax.tree.map(stored, Replica(**fields))


MAKERS: dict[str, Callable[..., Any]] = {cls.__name__: cls for cls in CLASSES}
MAKERS |= {"Twin": as_twin, "Replica": _replica}


def arguments_of(value: Any) -> dict[str, Any]:
    """What the constructor needs to make this object again."""
    if isinstance(value, Twin):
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
