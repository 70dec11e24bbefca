"""A controller for one equation: its horizon, and its weights and observer from the twin."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.base.checks import stored
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.home import Home
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.linearized import for_learned
from lpvdpc_jax.design.aims import Weights, weights_of
from lpvdpc_jax.design.backoff import GENTLE
from lpvdpc_jax.design.brief import Brief
from lpvdpc_jax.design.horizon import choose_horizon, onset_of
from lpvdpc_jax.design.rehearsal import Stage
from lpvdpc_jax.design.responses import scaled_gain
from lpvdpc_jax.learning.identified import IdentifiedPlant
from lpvdpc_jax.learning.kalman import Bandwidths
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.prediction.base import sizes_of
from lpvdpc_jax.qp.solver import ActiveSet
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.parts import without_record
from lpvdpc_jax.tuning.gradient import Evaluation
from lpvdpc_jax.tuning.history import Tuned, best_row, history_row, summed_up
from lpvdpc_jax.tuning.simplex import simplex_search
from lpvdpc_jax.twin.ensemble import Ensemble

_MOST_WEIGHTS = 3  # Beyond so many, the search moves those of all inputs together.
_HOMING = 2.0  # About the horizons in which spare inputs go back.
_ROOM = 1.0  # Times the twin's error over a horizon.
# Of what the inputs can do within the horizon: less than this is within the doubt of a fit, and a
# limit that is kept by it turns noise into kicks. With a risk, the margin allows for more.
_FAINT, _FAINT_WITH_RISK = 0.02, 0.1
_BANDWIDTH = 0.5  # Doubling a frequency changes as much as four times a weight.


class Family(NamedTuple):
    """Controllers that differ in the logarithms of their weights and observer bandwidths."""

    start: Controller
    plant: IdentifiedPlant
    weights: Weights | None  # `None` if they are the user's.
    hold: int  # Blocks.

    @property
    def shares(self) -> tuple[np.ndarray, np.ndarray]:
        """Which weights each setting moves: as (setting, nu), and as (further setting, ny)."""
        nu, ny = map(len, sizes_of(self.start.predictor).names[:2])
        inputs = np.delete(np.eye(nu), list(self.start.measured), axis=0)
        outputs = np.delete(np.eye(ny), list(self.start.zones), axis=0)[1:]
        if self.weights is None:
            return inputs[:0], outputs[:0]
        if len(inputs) + len(outputs) > _MOST_WEIGHTS:
            return inputs.sum(0, keepdims=True), outputs[:0]
        return inputs, outputs

    @property
    def size(self) -> int:
        return 2 + sum(map(len, self.shares))

    def at(self, point: np.ndarray) -> Controller:
        """Without its record and without checks, as a loop takes it."""
        bandwidths = Bandwidths(*np.array(Bandwidths()) * np.exp(_BANDWIDTH * point[-2:]))
        # The twin's own errors are small, and would let it take for ever over the plant's.
        observer = self.plant.observer(bandwidths, self.hold / 3)
        cost, (inputs, outputs) = self.start.cost, self.shares
        if self.weights is not None:
            tracking = np.exp(point[len(inputs) : -2] @ outputs) * self.weights.tracking
            cost = Cost(
                tracking, 0.0, np.exp(point[: len(inputs)] @ inputs) * self.weights.movement
            )
        gain = stored(np.array(min(1.0, np.asarray(observer.offset).diagonal().max())))
        return replaced(without_record(self.start), cost=cost, observer=observer, _bias_gain=gain)

    def costing(self, cost: Cost | None, weights: Weights) -> "Family":
        """With the user's weights, or with those to start a search from."""
        start = self.start.replace(cost=cost or Cost(weights.tracking, 0.0, weights.movement))
        return self._replace(start=start, weights=None if cost else weights)

    def controller(self, point: np.ndarray) -> Controller:
        bare = self.at(point)
        return self.start.replace(cost=bare.cost, observer=bare.observer, offset_free=True)


def _home(twin: Ensemble, record: Record, weights: Weights, horizon: int) -> Home | None:
    """A weight on the combinations of inputs that move no output with a set point."""
    moved, spare = twin.moved, len(twin.moved) - len(twin.tracked)
    if spare <= 0:
        return None
    spans = np.ptp(np.asarray(twin.recorded), axis=0)[moved]
    idle = np.zeros((spare, twin.nu))
    idle[:, moved] = (
        np.linalg.svd(scaled_gain(twin)[np.ix_(twin.tracked, moved)])[2][-spare:] / spans
    )
    size = np.mean(weights.movement[moved] * spans**2) / (_HOMING * horizon**2)
    return Home(record.scales.offset[: twin.nu], size * idle.T @ idle)


def _with_room(brief: Brief, twin: Ensemble) -> Limits:
    """A zone is ridden for long, so it gets a margin, unless the user has seen to that."""
    limits, box = brief.limits, brief.bounds.y
    if not brief.zones or box is None:
        return limits
    if limits.slack_weight == Limits().slack_weight:
        limits = replaced(limits, slack_weight=stored(np.array(GENTLE)))
    if limits.backoff is not None or brief.risk is not None:
        return limits
    margin = np.minimum(_ROOM * np.asarray(twin.errors.error), np.ptp(box, axis=0)[0] / 10)
    return replaced(limits, backoff=stored(margin * np.isin(np.arange(len(margin)), brief.zones)))


def family_of(brief: Brief, plant: IdentifiedPlant, twin: Ensemble) -> Family:
    weights, every = weights_of(brief, twin), twin.every
    blocks = weights._replace(tracking=every * weights.tracking)
    horizon = brief.horizon or (choose_horizon(plant, twin, blocks) - 1) * every + 1
    predictor, limits = plant.predictor(horizon), _with_room(brief, twin)
    if (limits.y or limits.y_polytope) and limits.onset is None:
        share = _FAINT if brief.risk is None else _FAINT_WITH_RISK
        if (onset := onset_of(plant, twin, sizes_of(predictor).horizon, share)) is not None:
            limits = replaced(limits, onset=stored(every * onset.astype(float)))
    start = Controller(
        predictor,
        Cost(),
        limits,
        scheduling=for_learned(plant.schedule()),
        solver=ActiveSet(),
        offset_free=True,
        observer=plant.observer(),
        measured=brief.measured,
        zones=brief.zones,
        home=_home(twin, plant.record, weights, horizon),
    )
    return Family(start, plant, None, twin.hold // every).costing(brief.cost, weights)


def tuned_on(stage: Stage, family: Family, tick: Callable[[], object]) -> Tuned | None:
    """`None` if every run diverges, which the rehearsal will show.

    Derivatives would take longer to compile than these few settings take to search, and near the
    edge of stability they overflow.
    """
    began, zero, rows = time.perf_counter(), np.zeros(family.size), []

    def evaluate(point: np.ndarray, held_out: Evaluation | None = None) -> Evaluation:
        found = stage.trial(family.at(point))
        rows.append(history_row(len(rows), time.perf_counter() - began, found, held_out))
        tick()
        return found

    evaluate(zero, first := stage.trial(family.at(zero), held_out=True))
    # An unstable plant needs a quick loop, and one with an inverse response a calm one.
    nu = len(family.shares[0])
    calmer = np.concatenate([np.full(nu, 2.4), np.zeros(family.size - nu - 2), [-1.2, 0]])
    best = simplex_search(evaluate, [zero, calmer, -calmer])
    evaluate(best, last := stage.trial(family.at(best), held_out=True))
    if not best_row(history := np.array(rows)):
        best, last = zero, first
    if not np.isfinite(last.loss):
        return None
    return summed_up(family.controller(best), history, first, last, stage.batch)
