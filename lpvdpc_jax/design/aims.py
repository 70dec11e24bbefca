"""What a design aims for: its set points, its weights and its default loss."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.control.cost import Cost, as_matrices, per_step
from lpvdpc_jax.control.limits import Limits, broken_by
from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.design.brief import Brief
from lpvdpc_jax.design.job import ends_of, samples_a_move
from lpvdpc_jax.design.output_limits import faces_of
from lpvdpc_jax.design.pricing import Stakes
from lpvdpc_jax.design.responses import scaled_gain
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.screening.screen import Screening
from lpvdpc_jax.simulation import losses
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.twin.ensemble import Ensemble

FEWEST_POINTS = 4
_TRAVEL = 0.01  # A move over an input's span costs as much as this error over one set point.
_LEAST_SHARE = 0.15
_HELD = 0.8  # The share of a record that its set points usually span.
_ABSOLUTE = 0.7
_BOLDER = 3.0  # Times its recorded span, the most that an input's moves count against.
_LEAST_JOB = 0.05  # Of the recorded span: what errors count against where a reference stays.
# In samples at full power: what a move over an input's range costs a controller for a price, and
# what an error of a whole span does. A price then pulls an output 0.25 % off its set point.
_CALM, _FIRST = 0.3, 200.0
_BILL = 0.2  # Its weight in the loss beside set points.


class Weights(NamedTuple):
    """One for each output, and one for each input."""

    tracking: np.ndarray
    movement: np.ndarray


def span_weights(screening: Screening, limits: Limits, bolder: Any = 1.0) -> Weights:
    """One over the square of each recorded span. An input's is at most that of its limits.

    A narrow record thus gets moves of the size that it has tried, or so much `bolder`.
    """
    assert limits.u is not None
    u, y, _ = joined(screening.experiments)
    turn = np.where(screening.periods, screening.periods, np.inf)
    width = np.ravel(np.subtract(limits.u[1], limits.u[0]))
    spans = (
        np.minimum(np.ptp(y, axis=0), turn),
        np.minimum(bolder * np.ptp(u, axis=0), np.where(width > 0, width, np.inf)),
    )
    return Weights(*(np.where(span > 0, span, 1) ** -2.0 for span in spans))


def _boldness(brief: Brief, twin: Ensemble) -> Any:
    """An input that holds the set points has been tried at the size of their steps.

    One that only drives an output between them, as with an integrator, has not: a gentle record
    says nothing against a harder push. Nor does it where the job is known.
    """
    recorded, resting = (np.ptp(np.asarray(x), axis=0) for x in (twin.recorded, twin.rests))
    wider = (_HELD * recorded / (resting + 1e-100))[: twin.nu]
    return _BOLDER if brief.references else wider.clip(1, _BOLDER)


def _free_shares(twin: Ensemble) -> np.ndarray:
    """Of each output's recorded span: how far its set point can move while the others stay.

    A resonance swings further than it can be held, and inputs that interact move all outputs far
    together. But an error counts against what one set point can span.
    """
    recorded = np.ptp(np.asarray(twin.recorded), axis=0)[twin.nu :]
    shares = np.clip(twin.spans / (_HELD * recorded + 1e-300), _LEAST_SHARE, 1)
    if 1 < len(twin.tracked) <= len(twin.moved):
        needed = np.linalg.pinv(scaled_gain(twin)[np.ix_(twin.tracked, twin.moved)])
        most = shares[twin.tracked]
        shares[twin.tracked] = np.clip(1 / (np.abs(needed).max(0) + 1e-300), _LEAST_SHARE, most)
        shares[list(twin.zones)] = shares.min()
    return shares


def _job_shares(brief: Brief, twin: Ensemble, tracking: np.ndarray) -> np.ndarray:
    """The same for the job. An output that is held counts nearly as those that move."""
    shares = np.ptp(ends_of(brief.references), axis=0) * np.sqrt(tracking)
    shares[list(twin.zones)] = shares.max()
    return np.maximum(shares, max(shares.max() / 2, _LEAST_JOB))


def samples_a_set_point(brief: Brief, twin: Ensemble) -> float:
    return samples_a_move(brief.references) if brief.references else twin.hold


def weights_of(brief: Brief, twin: Ensemble) -> Weights:
    """For each step. An input moves once in `every` of them, so by default that counts as often."""
    nu, ny, _ = map(len, brief.screening.experiments[0].names)
    moved = ~np.isin(np.arange(nu), brief.measured)
    if (cost := brief.cost) is None:
        tracking, movement = span_weights(brief.screening, brief.bounds, _boldness(brief, twin))
        shares = _job_shares(brief, twin, tracking) if brief.references else _free_shares(twin)
        return Weights(tracking / shares**2, twin.every * movement * moved)

    def diagonal(cost: Cost, name: str, channels: int) -> np.ndarray:
        if (weight := getattr(cost, name)) is None:
            return np.zeros(channels)
        spread = per_step(weight, name, brief.horizon or 1, channels)
        return np.asarray(as_matrices(spread)).mean(0).diagonal()

    movement = diagonal(cost, "R", nu) + diagonal(cost, "rate", nu)
    return Weights(diagonal(cost, "Q", ny), movement * moved)


def _from_the_second_move(loss: losses.Loss) -> losses.Loss:
    """A twin's run has several like steps, so a controller gains nothing by a wild first move."""
    return losses.as_loss(lambda run: loss(losses.without_first_move(run)))


def start_weights(brief: Brief, twin: Ensemble) -> Weights:
    """Of the controller. Beside a price, they are in its money."""
    weights = weights_of(brief, twin)
    if brief.price is None or brief.cost is not None:
        return weights
    worth = Stakes.of(twin, brief.bounds).widest * (_CALM if brief.aimless else _FIRST)
    return Weights(*(worth * each for each in weights))


def loss_of(brief: Brief, twin: Ensemble) -> losses.Loss:
    if brief.price is None or brief.loss:
        return _of_tracking(brief, twin)
    of_price = losses.as_loss(Stakes.of(twin, brief.bounds).loss)
    return of_price if brief.aimless else _of_tracking(brief, twin) + _BILL * of_price


def _of_tracking(brief: Brief, twin: Ensemble) -> losses.Loss:
    """Squares alone would hardly notice a lasting error, or an input that trembles with noise."""
    weights = weights_of(brief, twin)
    squares = losses.tracking(weights.tracking) + losses.movement(weights.movement)
    if brief.loss or brief.cost:
        return brief.loss or _from_the_second_move(squares)
    tracking, movement = np.sqrt(weights.tracking), np.sqrt(weights.movement / twin.every)
    hold = samples_a_set_point(brief, twin)

    def absolute(run: Run) -> Any:
        travel = (jnp.abs(jnp.diff(run.u, axis=0)) * movement).sum(1).mean() * hold
        return (jnp.abs(run.y - run.reference) * tracking).sum(1).mean() + _TRAVEL * travel

    return _from_the_second_move(squares) + _ABSOLUTE * losses.as_loss(absolute)


def allowed_points(twin: Ensemble, limits: Limits) -> np.ndarray:
    """Which of the twin's set points can be held within the limits, with a little to spare."""
    assert limits.u is not None
    (u, y), (lower, upper) = np.split(twin.rests, [twin.nu], axis=1), np.array(limits.u)
    spare = 0.02 * np.minimum(upper - lower, np.ptp(np.asarray(twin.recorded), axis=0)[: twin.nu])
    allowed = np.all(((u >= lower + spare) & (u <= upper - spare)) | (lower == upper), axis=1)
    if limits.u_polytope is not None:
        allowed &= np.all(u @ np.asarray(limits.u_polytope[0]).T <= limits.u_polytope[1], axis=1)
    if limits.y is None and limits.y_polytope is None:  # That spares compiling for this shape.
        return allowed
    return allowed & ~np.asarray(broken_by(limits, y, np.ptp(y, axis=0))).any(1)  # pyright: ignore[reportArgumentType]


def keeping(twin: Ensemble, points: np.ndarray) -> Ensemble:
    """With draws that use only these set points, unless they are too few."""
    return twin.keeping(points) if points.sum() >= FEWEST_POINTS else twin


def clear_of_margins(twin: Ensemble, controller: Controller) -> np.ndarray:
    y = twin.set_points
    within = [y @ face.normal <= face.offset - face.margin for face in faces_of(controller)]
    return np.all([np.ones(len(y), bool), *within], axis=0)
