"""LPV data-driven predictive control in JAX. Every public name is listed here."""

from lpvdpc_jax import examples, losses, plants, signals
from lpvdpc_jax.base.checks import DataWarning
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.guard import Guard
from lpvdpc_jax.control.home import Home
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.linearized import Linearized
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.realtime import RealTime
from lpvdpc_jax.control.reference import ReferenceFilter
from lpvdpc_jax.control.scheduling import Extrapolated, Frozen, Iterated, Known, Robust
from lpvdpc_jax.control.state import State
from lpvdpc_jax.control.terminal import Terminal
from lpvdpc_jax.control.tube import Tube
from lpvdpc_jax.data.diagnosis import Diagnosis
from lpvdpc_jax.data.dictionary import DataDictionary
from lpvdpc_jax.data.functions import Windowed
from lpvdpc_jax.data.terms import Schedule, sinc
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.design.result import Design
from lpvdpc_jax.design.route import design
from lpvdpc_jax.design.stability import Stability
from lpvdpc_jax.io.cache import keep_compiled
from lpvdpc_jax.io.export.route import Exported, export_c
from lpvdpc_jax.io.iosystem import to_iosystem
from lpvdpc_jax.io.logs.reader import read
from lpvdpc_jax.io.storage import load, save
from lpvdpc_jax.learning.learned import Learned, learn
from lpvdpc_jax.learning.selection import Selection, select
from lpvdpc_jax.learning.validation import Score, Validation, validate
from lpvdpc_jax.plants.faults import Fault
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.plants.twin import Twin
from lpvdpc_jax.prediction.adaptation import Adaptation
from lpvdpc_jax.prediction.direct import Direct
from lpvdpc_jax.prediction.models import InputOutputModel, ModelPredictor, StateSpaceModel
from lpvdpc_jax.prediction.observer import Observer
from lpvdpc_jax.prediction.predictor import Predictor
from lpvdpc_jax.qp.osqp import OSQP
from lpvdpc_jax.qp.solver import ActiveSet
from lpvdpc_jax.simulation.loop import simulate
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.monte_carlo import compare, monte_carlo
from lpvdpc_jax.studies.study import Comparison, Study, Summary
from lpvdpc_jax.tuning.tuning import Tuned, tune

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
