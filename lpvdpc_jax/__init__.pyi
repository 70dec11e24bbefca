"""LPV data-driven predictive control in JAX. Every public name is listed here."""

from . import examples, losses, plants, signals
from .base.errors import DataWarning
from .control.controller import Controller
from .control.cost import Cost
from .control.guard import Guard
from .control.home import Home
from .control.limits import Limits
from .control.linearized import Linearized
from .control.plan import Plan, Status
from .control.realtime import RealTime
from .control.reference import ReferenceFilter
from .control.scheduling import Extrapolated, Frozen, Iterated, Known, Robust
from .control.state import State
from .control.terminal import Terminal
from .control.tube import Tube
from .data.diagnosis import Diagnosis
from .data.dictionary import DataDictionary
from .data.functions import Windowed
from .data.terms import Schedule, sinc
from .data.trajectory import Trajectory
from .design.result import Design
from .design.route import design
from .design.stability import Stability
from .io.cache import keep_compiled
from .io.export.fmu import export_fmu
from .io.export.route import Exported, export_c
from .io.iosystem import to_iosystem
from .io.logs.reader import read
from .io.storage import load, save
from .learning.learned import Learned, learn
from .learning.selection import Selection, select
from .learning.validation import Score, Validation, validate
from .plants.faults import Fault
from .plants.scenario import Scenario
from .plants.twin import Twin
from .prediction.adaptation import Adaptation
from .prediction.direct import Direct
from .prediction.models import InputOutputModel, ModelPredictor, StateSpaceModel
from .prediction.observer import Observer
from .prediction.predictor import Predictor
from .qp.osqp import OSQP
from .qp.solver import ActiveSet
from .simulation.loop import simulate
from .simulation.run import Run
from .studies.monte_carlo import compare, monte_carlo
from .studies.study import Comparison, Study, Summary
from .tuning.tuning import Tuned, tune

__all__ = [
    "OSQP",
    "ActiveSet",
    "Adaptation",
    "Comparison",
    "Controller",
    "Cost",
    "DataDictionary",
    "DataWarning",
    "Design",
    "Diagnosis",
    "Direct",
    "Exported",
    "Extrapolated",
    "Fault",
    "Frozen",
    "Guard",
    "Home",
    "InputOutputModel",
    "Iterated",
    "Known",
    "Learned",
    "Limits",
    "Linearized",
    "ModelPredictor",
    "Observer",
    "Plan",
    "Predictor",
    "RealTime",
    "ReferenceFilter",
    "Robust",
    "Run",
    "Scenario",
    "Schedule",
    "Score",
    "Selection",
    "Stability",
    "State",
    "StateSpaceModel",
    "Status",
    "Study",
    "Summary",
    "Terminal",
    "Trajectory",
    "Tube",
    "Tuned",
    "Twin",
    "Validation",
    "Windowed",
    "compare",
    "design",
    "examples",
    "export_c",
    "export_fmu",
    "keep_compiled",
    "learn",
    "load",
    "losses",
    "monte_carlo",
    "plants",
    "read",
    "save",
    "select",
    "signals",
    "simulate",
    "sinc",
    "to_iosystem",
    "tune",
    "validate",
]
