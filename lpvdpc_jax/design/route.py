"""From a record and the input limits to a tuned and rehearsed controller."""

import functools
import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.base.checks import as_count, as_scalar, require_float64, require_type
from lpvdpc_jax.base.keys import as_key, generator, run_key
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.cost import Cost, as_matrices, per_step
from lpvdpc_jax.control.limits import Limits, broken_by
from lpvdpc_jax.data.diagnosis import Unusable
from lpvdpc_jax.data.dictionary import as_experiments, joined
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.design.backoff import LEAST_RISK, find_margins
from lpvdpc_jax.design.baseline import tuned_pi
from lpvdpc_jax.design.horizon import choose_horizon
from lpvdpc_jax.design.output_limits import faces_of
from lpvdpc_jax.design.rehearsal import Script, rehearse
from lpvdpc_jax.design.result import Design, Work
from lpvdpc_jax.design.verdict import Objection, objections_to, objections_to_margins
from lpvdpc_jax.learning.exploration import SHORT, explore
from lpvdpc_jax.learning.learned import learned_from
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.plants.twin import Twin
from lpvdpc_jax.qp.solver import ActiveSet
from lpvdpc_jax.screening.screen import USUAL_HORIZON, Screening, screen
from lpvdpc_jax.simulation import losses
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.tuning.parameters import Parameters
from lpvdpc_jax.tuning.tuning import Diverging, Tuned, tune

_FEWEST_POINTS = 4
_LOAD = 0.02  # Of each input's recorded span.


class _Weights(NamedTuple):
    """One for each output, and one for each input."""

    tracking: np.ndarray
    movement: np.ndarray


def _first_step(limits: Limits, horizon: int | None, nu: int, ny: int) -> Limits:
    """The limits with bounds of shape (1, channels), which must hold every input."""
    require_type(limits, "limits", Limits, "a Limits, such as Limits(u=(0, 100))")
    found = limits._over(horizon or 1, nu, ny)._map_bounds(lambda bound, _: bound[:1])
    if found.u is None or not np.isfinite(found.u).all():
        raise ValueError("design needs a lower and an upper limit on each input. Give both.")
    return found


def _as_risk(risk: Any, limits: Limits) -> float:
    risk = float(as_scalar(risk, "risk"))
    if not LEAST_RISK <= risk <= 0.5:
        raise ValueError(
            f"risk must be a share from {LEAST_RISK:g} to 0.5, such as 0.01 for 1 %, not {risk:g}."
        )
    bounds = [*(limits.y or ()), *(limits.y_polytope or ())[1:]]
    if not any(np.isfinite(bound).any() for bound in bounds):
        raise ValueError("risk is that of breaking an output limit, and there is none. Give one.")
    return risk


def span_weights(screening: Screening, limits: Limits) -> _Weights:
    """One over the square of each output's recorded span, and of that of each input's limits."""
    assert limits.u is not None
    u, y, _ = joined(screening.experiments)
    turn = np.where(screening.periods, screening.periods, np.inf)
    width = np.ravel(np.subtract(limits.u[1], limits.u[0]))
    spans = np.minimum(np.ptp(y, axis=0), turn), np.where(width > 0, width, np.ptp(u, axis=0))
    return _Weights(*(np.where(span > 0, span, 1) ** -2.0 for span in spans))


def _weights_of(cost: Cost, steps: int, nu: int, ny: int) -> _Weights:
    def diagonal(name: str, channels: int) -> np.ndarray:
        weight = getattr(cost, name)
        if weight is None:
            return np.zeros(channels)
        return np.asarray(as_matrices(per_step(weight, name, steps, channels))).mean(0).diagonal()

    return _Weights(diagonal("Q", ny), diagonal("R", nu) + diagonal("rate", nu))


def _allowed_points(twin: Twin, limits: Limits) -> np.ndarray:
    """Which of the twin's set points can be held within the limits, with a little to spare."""
    assert limits.u is not None
    u, y = np.split(np.asarray(twin._points).mean(0), [len(twin._delays)], axis=1)
    lower, upper = limits.u
    spare = 0.02 * (upper - lower)
    allowed = np.all(((u >= lower + spare) & (u <= upper - spare)) | (lower == upper), axis=1)
    if limits.u_polytope is not None:
        allowed &= np.all(u @ np.asarray(limits.u_polytope[0]).T <= limits.u_polytope[1], axis=1)
    return allowed & ~np.asarray(broken_by(limits, y, np.ptp(y, axis=0))).any(1)  # pyright: ignore[reportArgumentType]


def _clear_of_margins(twin: Twin, controller: Controller) -> np.ndarray:
    y = np.asarray(twin._points).mean(0)[:, len(twin._delays) :]
    within = [y @ face.normal <= face.offset - face.margin for face in faces_of(controller)]
    return np.all([np.ones(len(y), bool), *within], axis=0)


def _effort(controller: Controller, twin: Twin) -> float:
    """The share of the usual number of runs that takes about the usual time."""
    shape = controller.predictor._shape
    solves = 1 if controller.scheduling.schedule is None else 4
    size = shape.horizon * max(shape.nu, shape.ny) / 25
    return min(1.0, 200 / (twin._hold * solves * max(1, size) ** 2))


def _with_load(twin: Twin, key: Any) -> Scenario:
    """A draw in which an unknown load sets in halfway through the second set point.

    Every plant meets loads that its record did not show. Without one, the offset filter would be
    tuned to do nothing.
    """
    scenario, nu = twin._scenario(key), len(twin._delays)
    load = _LOAD * (twin._record.upper - twin._record.lower)[:nu]
    load *= jax.random.rademacher(run_key(key, 0), (nu,))
    begun = jnp.arange(len(scenario.reference))[:, None] >= 1.5 * twin._hold
    return replaced(scenario, disturbance=begun * load)


def _tuned(
    start: Controller, twin: Twin, key: Any, loss: losses.Loss, free: list[str], progress: bool
) -> Tuned | None:
    """`None` if every run diverges, which the rehearsal will show."""
    # A gradient costs about a run for each setting.
    runs = int(
        np.clip(2 * round(8 * _effort(start, twin) / len(Parameters(start, free).zero)), 2, 8)
    )
    options: dict[str, Any] = {"steps": 25, "runs": runs, "validation_runs": 3 * runs}
    draw = functools.partial(_with_load, twin)
    try:
        return tune(
            start, draw, key, loss=loss, free=free, patience=15, progress=progress, **options
        )
    except Diverging:
        return None


def design(
    data: Trajectory | Sequence[Trajectory],
    limits: Limits,
    *,
    cost: Cost | None = None,
    horizon: int | None = None,
    loss: losses.Loss | Callable[[Run], Any] | None = None,
    risk: float | None = None,
    key: Any = None,
    progress: bool = True,
) -> Design:
    """Screen the record, learn from it, tune on its twin, rehearse, and give a verdict.

    Check `trusted` before you use the controller. A record from which none can be made at all
    raises a `ValueError` that says why.

    Args:
        data: One or several experiments. Their p, if any, are external signals.
        limits: With both bounds on every input. Any others are respected too.
        cost: Weights to keep. Then only the gain of the offset filter is tuned. The controller is
            offset-free, so R weighs the input's changes.
        horizon: One to keep. By default the shortest that serves, with the dead time.
        loss: What to tune for. The default is tracking plus movement, each over the square of its
            signal's span, or with the weights of `cost` if that is given.
        risk: The share of samples that may be beyond an output limit while the loop rides it.
            Each limit then gets the least margin that keeps to this on the twin, and no less
            than its own `backoff`. A default `slack_weight` may be lowered too. Without a risk,
            the limits hold for the prediction alone.
        key: A JAX random key. The same key gives the same result.
        progress: Whether to show the stages on standard error.
    """
    require_float64("design")
    require_type(cost, "cost", Cost | None, "a Cost")
    experiments = as_experiments(data, "data")
    key = as_key(jax.random.key(0) if key is None else key)
    nu, ny, _ = map(len, experiments[0].names)
    horizon = None if horizon is None else as_count(horizon, "horizon", 2)
    bounds = _first_step(limits, horizon, nu, ny)
    loss = None if loss is None else losses.as_loss(loss)
    risk = None if risk is None else _as_risk(risk, bounds)

    def stage(number: int, text: str) -> None:
        if progress:
            print(f"[{number}/{4 + (risk is not None)}] {text}", file=sys.stderr, flush=True)

    screening = screen(experiments)
    if screening.refusals:
        raise Unusable(" ".join(screening.refusals))
    weights = (
        span_weights(screening, bounds) if cost is None else _weights_of(cost, horizon or 1, nu, ny)
    )
    loss = loss or losses.tracking(weights.tracking) + losses.movement(weights.movement)
    stage(1, "Learning from the record")
    judged = horizon or max(screening.delays) + USUAL_HORIZON
    explored = explore(screening, judged, generator(key), progress)

    stage(2, "Making the twin")
    twin, objections = Twin(explored, key=key, progress=progress), []  # pyright: ignore[reportArgumentType]
    if (allowed := _allowed_points(twin, bounds)).sum() >= _FEWEST_POINTS:
        twin = twin._keeping(allowed)
    else:
        reason = "The record shows no set point that can be held within the limits."
        objections.append(Objection(reason, "Record steps within them, or check the limits."))
    doubts = [doubt for doubt in explored.doubts if not doubt.startswith(SHORT)]
    if len(doubts) < len(explored.doubts):
        objections.append(Objection(SHORT, "Record at least several hundred samples."))
    horizon = horizon or choose_horizon(explored, np.asarray(twin._points).mean(0), *weights)
    learned = learned_from(explored, horizon)

    stage(3, "Tuning on the twin")
    controller = Controller(
        learned.predictor,
        cost or Cost(Q=weights.tracking, R=0.0, rate=weights.movement),
        limits,
        scheduling=learned.scheduling,
        solver=ActiveSet(),
        offset_free=True,
    )
    free = ["offset_free", *(["rate"] + ["Q"] * (ny > 1) if cost is None else [])]
    tuned = _tuned(controller, twin, run_key(key, 2), loss, free, progress)
    controller = controller if tuned is None else tuned.controller

    margins = []
    if risk is not None:
        stage(4, "Finding the margins")
        recorded = np.asarray(joined(screening.experiments)[1])
        controller, margins = find_margins(controller, twin, recorded, risk, run_key(key, 4))
    if (clear := _clear_of_margins(twin, controller)).sum() >= _FEWEST_POINTS:
        twin = twin._keeping(clear)

    stage(4 + (risk is not None), "Rehearsing on fresh draws")
    script = Script(twin, run_key(key, 3), max(20, round(120 * _effort(controller, twin))))
    rehearsal = rehearse(controller, script, loss)
    objections += objections_to(controller, twin, rehearsal)
    objections += objections_to_margins(margins, risk or 0.0)
    baseline = tuned_pi(controller, script, loss) if nu == ny == 1 else None
    notes = (*screening.findings, *screening.uncovered(horizon), *doubts)
    work = Work(
        tuple(experiments), notes, tuple(objections), rehearsal, baseline, risk, tuple(margins)
    )
    return Design(controller, twin, learned, tuned, work)
