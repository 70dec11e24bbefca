"""LPV data-driven predictive control in JAX. Every public name is listed here."""

from . import examples as examples, losses as losses, plants as plants, signals as signals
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
from .design.result import Design as Design
from .design.route import design as design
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
from .simulation.loop import simulate as simulate
from .simulation.run import Run as Run
from .storage.files import load as load, save as save
from .storage.programs import keep_compiled as keep_compiled
from .studies.monte_carlo import compare as compare, monte_carlo as monte_carlo
from .studies.study import Comparison as Comparison, Study as Study, Summary as Summary
from .tuning.tuning import Tuned as Tuned, tune as tune
from .twin.twin import Twin as Twin
