"""A controller for one equation: its horizon, and its weights and observer from the twin."""

import time
from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.base.checks import stored
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.linearized import Linearized
from lpvdpc_jax.control.parts import without_record
from lpvdpc_jax.design.aims import Weights, weights_of
from lpvdpc_jax.design.brief import Brief
from lpvdpc_jax.design.horizon import choose_horizon
from lpvdpc_jax.design.rehearsal import Stage
from lpvdpc_jax.learning.conversion import function_of
from lpvdpc_jax.learning.exploration import Exploration, Fit
from lpvdpc_jax.learning.kalman import Haste
from lpvdpc_jax.learning.learned import observer_of, predictor_of
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.learning.scoring import Settled, settled
from lpvdpc_jax.plants.replica import Replica
from lpvdpc_jax.qp.solver import ActiveSet
from lpvdpc_jax.tuning.gradient import Evaluation
from lpvdpc_jax.tuning.simplex import simplex_search
from lpvdpc_jax.tuning.tuning import Tuned, best_row, history_row, summed_up

_HASTE = 0.5  # Doubling a frequency changes as much as four times a weight.


class Family(NamedTuple):
    """Controllers that differ in the logarithms of their weights and of their observer's haste."""

    start: Controller
    own: Settled
    record: Record
    weights: Weights | None  # `None` if they are the user's.
    hold: int  # Blocks.

    @property
    def size(self) -> int:
        return 2 + (0 if self.weights is None else sum(map(len, self.weights)) - 1)

    def at(self, point: np.ndarray) -> Controller:
        """Without its record and without checks, as a loop takes it."""
        load, jolt = np.array(Haste()[:2]) * np.exp(_HASTE * point[-2:])
        # The twin's own errors are small, and would let it take for ever over the plant's.
        haste = Haste(load, jolt, self.hold / 3)
        observer, cost = observer_of(self.own, self.record, haste), self.start.cost
        if self.weights is not None:
            movement, tracking = np.split(np.exp(point[:-2]), [len(self.weights.movement)])
            tracking = np.append(1, tracking) * self.weights.tracking
            cost = Cost(tracking, 0.0, movement * self.weights.movement)
        gain = stored(np.array(min(1.0, np.asarray(observer.offset).diagonal().max())))
        return replaced(without_record(self.start), cost=cost, observer=observer, _bias_gain=gain)

    def controller(self, point: np.ndarray) -> Controller:
        bare = self.at(point)
        return self.start.replace(cost=bare.cost, observer=bare.observer, offset_free=True)


def family_of(brief: Brief, explored: Exploration, fit: Fit, twin: Replica) -> Family:
    own, record, every = settled(fit.model, explored.ladder), explored.ladder.record, twin.every
    weights = weights_of(brief, every)
    blocks = weights._replace(tracking=every * weights.tracking)
    horizon = brief.horizon or (choose_horizon(own, twin.rests, blocks) - 1) * every + 1
    start = Controller(
        predictor_of(explored, own, horizon),
        brief.cost or Cost(Q=weights.tracking, R=0.0, rate=weights.movement),
        brief.limits,
        scheduling=Linearized(function_of(own.equation, own.delays)),
        solver=ActiveSet(),
        offset_free=True,
        observer=observer_of(own, record),
    )
    return Family(start, own, record, None if brief.cost else weights, twin.hold // every)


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
    nu = 0 if family.weights is None else len(family.weights.movement)
    calmer = np.concatenate([np.full(nu, 2.4), np.zeros(family.size - nu - 2), [-1.2, 0]])
    best = simplex_search(evaluate, [zero, calmer, -calmer])
    evaluate(best, last := stage.trial(family.at(best), held_out=True))
    if not best_row(history := np.array(rows)):
        best, last = zero, first
    return (
        summed_up(family.controller(best), history, first, last) if np.isfinite(last.loss) else None
    )
