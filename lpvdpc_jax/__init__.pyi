"""LPV data-driven predictive control in JAX. Every public name is listed here."""

from . import (
    examples as examples,
    losses as losses,
    metrics as metrics,
    plants as plants,
    signals as signals,
)
from .base.errors import DataWarning as DataWarning
from .control.cost import Cost as Cost
from .control.home import Home as Home
from .control.limits import Limits as Limits
from .control.linearized import Linearized as Linearized
from .control.plan import Plan as Plan, Status as Status
from .control.reference import ReferenceFilter as ReferenceFilter
from .control.scheduling import (
    Extrapolated as Extrapolated,
    Frozen as Frozen,
    Iterated as Iterated,
    Known as Known,
    Robust as Robust,
)
from .control.state import State as State
from .control.terminal import Terminal as Terminal
from .control.tube import Tube as Tube
from .data.diagnosis import Diagnosis as Diagnosis
from .data.dictionary import DataDictionary as DataDictionary
from .data.functions import Windowed as Windowed
from .data.terms import Schedule as Schedule, sinc as sinc
from .data.trajectory import Trajectory as Trajectory
from .design.candidates import Candidates as Candidates
from .design.result import Design as Design
from .design.route import design as design
from .design.saving import Saving as Saving
from .design.stability import Stability as Stability
from .export.fmu import export_fmu as export_fmu
from .export.iosystem import to_iosystem as to_iosystem
from .export.route import Exported as Exported, export_c as export_c
from .guard.settings import Guard as Guard
from .learning.learned import Learned as Learned, learn as learn
from .learning.selection import Selection as Selection, select as select
from .learning.validation import Score as Score, Validation as Validation, validate as validate
from .logs.reader import read as read
from .plants.faults import Fault as Fault
from .plants.scenario import Scenario as Scenario
from .plants.uncertain import Uncertain as Uncertain
from .prediction.adaptation import Adaptation as Adaptation
from .prediction.direct import Direct as Direct
from .prediction.models import (
    InputOutputModel as InputOutputModel,
    ModelPredictor as ModelPredictor,
    StateSpaceModel as StateSpaceModel,
)
from .prediction.observer import Observer as Observer
from .prediction.predictor import Predictor as Predictor
from .qp.osqp import OSQP as OSQP
from .qp.solver import ActiveSet as ActiveSet
from .running.controller import Controller as Controller
from .running.realtime import RealTime as RealTime
from .simulation.drivers import Policy as Policy
from .simulation.loop import simulate as simulate
from .simulation.pid import PID as PID
from .simulation.run import Run as Run
from .storage.files import load as load, save as save
from .storage.programs import keep_compiled as keep_compiled
from .studies.comparison import Comparison as Comparison
from .studies.monte_carlo import compare as compare, monte_carlo as monte_carlo
from .studies.sensitivity import Sensitivity as Sensitivity, sensitivity as sensitivity
from .studies.study import Study as Study, Summary as Summary
from .studies.worst_case import WorstCase as WorstCase, worst_case as worst_case
from .tuning.history import Tuned as Tuned
from .tuning.own import value_and_grad as value_and_grad
from .tuning.tradeoff import Tradeoff as Tradeoff, tradeoff as tradeoff
from .tuning.tuning import tune as tune
from .twin.twin import Twin as Twin
