"""The controllers for one equation and horizon, among which a tuning chooses."""

from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.base.checks import stored
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.home import Home
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.linearized import for_learned
from lpvdpc_jax.control.reference import ReferenceFilter
from lpvdpc_jax.design.aims import Weights, start_weights, weights_of
from lpvdpc_jax.design.backoff import GENTLE
from lpvdpc_jax.design.brief import Brief
from lpvdpc_jax.design.horizon import onset_of
from lpvdpc_jax.design.responses import scaled_gain
from lpvdpc_jax.learning.identified import IdentifiedPlant
from lpvdpc_jax.learning.kalman import Bandwidths
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.prediction.base import sizes_of
from lpvdpc_jax.qp.solver import ActiveSet
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.parts import without_record
from lpvdpc_jax.tuning.trials import FARTHEST
from lpvdpc_jax.twin.ensemble import Ensemble

_MOST_WEIGHTS = 3  # Beyond so many, the search moves those of all inputs together.
_HOMING = 2.0  # About the horizons in which spare inputs go back.
_ROOM = 1.0  # Times the twin's error over a horizon.
_LEAST_ROOM = 0.02  # Of a band.
# Of what the inputs can do within the horizon: less than this is within the doubt of a fit, and a
# limit that is kept by it turns noise into kicks. With a risk, the margin allows for more.
_FAINT, _FAINT_WITH_RISK = 0.02, 0.1
_MARGIN = 0.4
_BANDWIDTH = 0.5  # Doubling a frequency changes as much as four times a weight.
# With the least of each: a weight on the last sample, as a share of all others; the time constant
# of a reference filter; and the power of a move's place in the plan by which its weight grows.
_FINER = {"terminal": 0.0, "lag": 0.0, "tilt": -2.0}
_LAG = 0.03  # That time's unit, as a share of the time for a set point.


class Family(NamedTuple):
    """Controllers that differ in the logarithms of their weights and observer bandwidths.

    After those `size` settings come any `_FINER` ones, which at zero have no effect.
    """

    start: Controller
    plant: IdentifiedPlant
    weights: Weights | None  # `None` if they are the user's.
    hold: int  # Blocks.
    # Whether the job is known, so that all `_FINER` settings may move, and not only the first. A
    # filter that pays on steps would lag behind a ramp, and a weight for each step has a new shape.
    shaped: bool = False
    margins: bool = False  # Whether a setting before the observer's scales the zones' margins.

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
        return 2 + self.margins + sum(map(len, self.shares))

    @property
    def lower(self) -> np.ndarray:
        """The least of each setting."""
        aimless = len(self.start.zones) == sizes_of(self.start.predictor).ny
        count = 0 if self.weights is None or aimless else None if self.shaped else 1
        finer = list(_FINER.values())[:count]
        return np.append(np.full(self.size, -FARTHEST), finer)

    @property
    def starts(self) -> list[np.ndarray]:
        """An unstable plant needs a quick loop, and one with an inverse response a calm one."""
        calmer = np.zeros(len(self.lower))
        calmer[: len(self.shares[0])], calmer[self.size - 2] = 2.4, -1.2
        calmer[self.size - 2 - self.margins : self.size - 2] = 2.0
        return [0 * calmer, calmer, -calmer]

    def _settings(self, point: np.ndarray, all_finer: bool) -> dict[str, Any]:
        (inputs, outputs), shape = self.shares, sizes_of(self.start.predictor)
        ends = [len(inputs), len(inputs) + len(outputs), self.size - 2, self.size]
        of_u, of_y, of_margins, of_observer, finer = np.split(point, ends)
        bandwidths = Bandwidths(*np.array(Bandwidths()) * np.exp(_BANDWIDTH * of_observer))
        # The twin's own errors are small, and would let it take for ever over the plant's.
        settings: dict[str, Any] = {"observer": self.plant.observer(bandwidths, self.hold / 3)}
        if self.margins:
            backoff = np.asarray(self.start.limits.backoff) * np.exp(_MARGIN * of_margins)
            settings["limits"] = replaced(self.start.limits, backoff=stored(backoff))
        if self.weights is None:
            return settings
        tracking = np.exp(of_y @ outputs) * self.weights.tracking
        rate = np.exp(of_u @ inputs) * self.weights.movement
        last, lag, tilt = np.pad(finer, (0, len(_FINER) - len(finer)))
        terminal = shape.every * shape.horizon * last * tracking if all_finer or last else None
        if tilt or (all_finer and self.shaped):
            later = np.exp(tilt * np.log1p(np.arange(shape.calls) // shape.every))
            rate = (
                later[:, None, None] * np.diag(rate)
                if len(later) == len(rate)
                else np.outer(later, rate)
            )
        if lag or (all_finer and self.shaped):
            lag *= _LAG * self.hold * shape.every
            settings["reference_filter"] = ReferenceFilter(lag / (1 + lag))
        return settings | {"cost": Cost(tracking, 0.0, rate, terminal, self.start.cost.price)}

    def at(self, point: np.ndarray) -> Controller:
        """As a loop takes it: without record and checks, and of one shape at every point."""
        settings = self._settings(point, all_finer=True)
        gain = stored(np.array(min(1.0, np.asarray(settings["observer"].offset).diagonal().max())))
        return replaced(without_record(self.start), **settings, _bias_gain=gain)

    def controller(self, point: np.ndarray) -> Controller:
        return self.start.replace(**self._settings(point, all_finer=False), offset_free=True)

    def briefed(self, brief: Brief, twin: Ensemble) -> "Family":
        """With the user's weights, or with those to start a search from."""
        weights, own = start_weights(brief, twin), brief.cost
        cost = own or Cost(weights.tracking, 0.0, weights.movement)
        start = self.start.replace(cost=replaced(cost, price=self.start.cost.price))
        margins = brief.aimless and brief.limits.backoff is None
        return Family(
            start, self.plant, None if own else weights, self.hold, brief.knows_job, margins
        )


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
    if not brief.own_slack:
        limits = replaced(limits, slack_weight=stored(np.array(GENTLE)))
    if limits.backoff is not None or (brief.risk is not None and not brief.aimless):
        return limits
    margin, width = _ROOM * np.asarray(twin.errors.error), np.ptp(box, axis=0)[0]
    if brief.aimless:  # A price drives it from one limit to the other.
        margin = np.maximum(margin, _LEAST_ROOM * np.minimum(width, twin.spans))
    margin = np.minimum(margin, width / 10)
    return replaced(limits, backoff=stored(margin * np.isin(np.arange(len(margin)), brief.zones)))


def family_of(brief: Brief, plant: IdentifiedPlant, twin: Ensemble, horizon: int) -> Family:
    """For a horizon in samples, and a twin at the plant's own rate."""
    weights, every = weights_of(brief, twin), twin.every
    predictor, limits = plant.predictor(horizon), _with_room(brief, twin)
    if (limits.y or limits.y_polytope) and limits.onset is None:
        share = _FAINT if brief.risk is None or brief.aimless else _FAINT_WITH_RISK
        if (onset := onset_of(plant, twin, sizes_of(predictor).horizon, share)) is not None:
            limits = replaced(limits, onset=stored(every * onset.astype(float)))
    start = Controller(
        predictor,
        Cost(price=None if brief.price is None else brief.price.mean(0)),
        limits,
        scheduling=for_learned(plant.schedule(), brief.preview),
        solver=ActiveSet(),
        offset_free=True,
        observer=plant.observer(),
        measured=brief.measured,
        zones=brief.zones,
        home=_home(twin, plant.record, weights, horizon) if brief.price is None else None,
    )
    return Family(start, plant, None, twin.hold // every).briefed(brief, twin)
