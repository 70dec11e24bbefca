"""From a record and the input limits to a tuned and rehearsed controller, stage by stage."""

import sys
from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import jax
import numpy as np

from lpvdpc_jax.base.checks import as_array, as_count, require_float64, require_type
from lpvdpc_jax.base.keys import as_key, generator, run_key
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.guard import checked_safe
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.parts import without_record
from lpvdpc_jax.data.dictionary import as_experiments, joined
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.design.aims import FEWEST_POINTS, allowed_points, clear_of_margins, loss_of
from lpvdpc_jax.design.backoff import find_margins
from lpvdpc_jax.design.baseline import Baseline, tuned_pi
from lpvdpc_jax.design.brief import Brief, as_risk, first_step, prepared
from lpvdpc_jax.design.guarding import guard_for
from lpvdpc_jax.design.notes import notes_on
from lpvdpc_jax.design.rehearsal import Rehearsal, Script, Stage
from lpvdpc_jax.design.report import Work
from lpvdpc_jax.design.result import Design
from lpvdpc_jax.design.settings import Family, family_of, tuned_on
from lpvdpc_jax.design.stability import stability_of
from lpvdpc_jax.design.verdict import (
    Objection,
    causes_in,
    objections_to,
    objections_to_margins,
    objections_to_twin,
)
from lpvdpc_jax.learning.exploration import Exploration, Fit, explore
from lpvdpc_jax.learning.learned import learned_from
from lpvdpc_jax.plants.replica import Replica, replica_of
from lpvdpc_jax.plants.twin import as_twin
from lpvdpc_jax.prediction.base import sizes_of
from lpvdpc_jax.simulation import losses
from lpvdpc_jax.simulation.loop import close_loop
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.tuning.tuning import Tuned


class Modelled(NamedTuple):
    brief: Brief
    explored: Exploration
    twin: Replica  # With the set points that the limits allow.
    objections: list[Objection]  # Whatever the controller.


class Attempt(NamedTuple):
    """A tuned and rehearsed controller for one of the equations."""

    fit: Fit
    family: Family
    script: Script
    tuned: Tuned | None
    controller: Controller
    rehearsal: Rehearsal
    baseline: Baseline | None
    objections: list[Objection]


def modelled(brief: Brief, explored: Exploration, progress: bool) -> Modelled:
    twin = replica_of(explored, brief.key, progress)
    allowed = allowed_points(twin, brief.bounds)
    objections = list(objections_to_twin(twin, holds=allowed.sum() >= FEWEST_POINTS))
    return Modelled(
        brief,
        explored,
        twin.keeping(allowed) if allowed.sum() >= FEWEST_POINTS else twin,
        objections,
    )


def _runs(controller: Controller, twin: Replica) -> int:
    """As many in each trial as take about the usual time."""
    shape = sizes_of(controller.predictor)
    solves = 1 if controller.scheduling.schedule is None else 4
    size = shape.horizon * max(shape.nu, shape.ny) / 25
    return 16 if twin.hold / twin.every * solves * max(1, size) ** 2 < 600 else 8


def attempt(model: Modelled, fit: Fit, before: Attempt | None, progress: bool) -> Attempt:
    """All attempts share the first one's draws and its baseline."""
    brief, explored, twin, _ = model
    family = family_of(brief, explored, fit, twin)
    script = Script(twin, run_key(brief.key, 3), loss_of(brief, twin), _runs(family.start, twin))
    script = before.script if before else script
    stage = Stage(script, close_loop, family.at(np.zeros(family.size)))
    with progress_bar(None, 0, "trial", progress, logged=True) as bar:
        tuned = tuned_on(stage, family, bar.update)
    controller = tuned.controller if tuned else family.start
    baseline = before.baseline if before else tuned_pi(controller, script)
    rehearsal = stage.rehearse(without_record(controller))
    objections = objections_to(controller, twin, rehearsal, baseline)
    return Attempt(fit, family, script, tuned, controller, rehearsal, baseline, objections)


def best_attempt(model: Modelled, progress: bool) -> Attempt:
    """A loop that fails on the twin may be a large equation's fault, so simpler ones follow."""
    first, *simpler = model.explored.fits
    best = attempt(model, first, None, progress)
    for fit in simpler[-2:]:
        if not best.objections or model.objections:
            break
        other = attempt(model, fit, best, progress)
        best = min(
            best, other, key=lambda a: (len(a.objections), np.median(a.rehearsal.wrong.loss))
        )
    return best


def concluded(model: Modelled, chosen: Attempt) -> Design:
    """With the margins for a risk, if there is one, and then with another rehearsal."""
    brief, explored, twin = model.brief, model.explored.using(chosen.fit), model.twin
    controller, rehearsal, baseline, objections = chosen[4:]
    margins = []
    if brief.risk is not None:
        recorded = np.asarray(joined(brief.screening.experiments)[1])
        controller, margins = find_margins(
            controller, twin, recorded, brief.risk, run_key(brief.key, 4)
        )
    clear = clear_of_margins(twin, controller)
    if controller is not chosen.controller or not clear.all():
        twin = twin.keeping(clear) if clear.sum() >= FEWEST_POINTS else twin
        script, bare = chosen.script._replace(twin=twin), without_record(controller)
        rehearsal, baseline = (
            Stage(script, close_loop, bare).rehearse(bare),
            tuned_pi(controller, script),
        )
        objections = objections_to(controller, twin, rehearsal, None)
    if objections:
        objections = [
            *causes_in(chosen.family.record, twin.names.u, brief.screening.feedback),
            *objections,
        ]
    objections = (
        *model.objections,
        *objections,
        *objections_to_margins(margins, brief.risk or 0.0),
    )
    family, experiments = chosen.family, brief.screening.experiments
    seen = (family.own, family.record, experiments, twin, rehearsal.wrong)
    controller = controller.replace(guard=guard_for(controller, brief.safe, *seen))
    learned = learned_from(explored, chosen.fit, controller.predictor.horizon)
    stability = stability_of(controller, chosen.family.own, twin, chosen.family.record)
    notes = tuple(notes_on(explored, controller, twin))
    work = Work(
        brief.screening.experiments,
        twin,
        notes,
        objections,
        rehearsal,
        baseline,
        brief.risk,
        tuple(margins),
    )
    return Design(controller, as_twin(twin), learned, chosen.tuned, stability, work)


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
    control_dt: float | None = None,
    u_before: Any = None,
    safe: Any = None,
) -> Design:
    """Screen the record, learn from it, tune on its twin, rehearse, and give a verdict.

    Check `trusted` before you use the controller. A record from which none can be made at all
    raises a `ValueError` that says why.

    Args:
        data: One or several experiments. Their p, if any, are external signals.
        limits: With both bounds on every input. Any others are respected too.
        cost: Weights to keep. Then only the observer is tuned. The controller is offset-free, so
            R weighs the input's changes.
        horizon: One to keep, in steps. By default the shortest that serves, with the dead time.
        loss: What to tune for. The default is the error and the inputs' movement over their spans,
            both squared and as they are. With a `cost`, it is their squares with its weights.
        risk: The share of samples that may be beyond an output limit while the loop rides it.
            Each limit then gets the least margin that keeps to this on the twin, and no less
            than its own `backoff`. A default `slack_weight` may be lowered too. Without a risk,
            the limits hold for the prediction alone.
        key: A JAX random key. The same key gives the same result.
        progress: Whether to show the stages on standard error.
        control_dt: The time between the controller's steps, a multiple of the record's `dt`, which
            is the default. Horizons, previews, rate limits and histories count these steps.
        u_before: The input under which the plant rested until the first row, if the log starts
            with a step.
        safe: The inputs after a sensor has failed, for the controller's `Guard`. By default, those
            that last held a believed reading.
    """
    require_float64("design")
    require_type(cost, "cost", Cost | None, "a Cost")
    experiments = as_experiments(data, "data")
    key = as_key(jax.random.key(0) if key is None else key)
    nu, ny, _ = map(len, experiments[0].names)
    horizon = None if horizon is None else as_count(horizon, "horizon", 2)
    bounds = first_step(limits, horizon, nu, ny)
    loss = None if loss is None else losses.as_loss(loss)
    risk = None if risk is None else as_risk(risk, bounds)
    if safe is not None:
        checked_safe(as_array(safe, "safe"), experiments[0].names.u, bounds, ())
    screening = prepared(experiments, control_dt, u_before)
    brief = Brief(screening, limits, bounds, cost, horizon, loss, risk, key, safe)

    def stage(number: int, text: str) -> None:
        if progress:
            print(f"[{number}/4] {text}", file=sys.stderr, flush=True)

    stage(1, "Learning from the record")
    explored = explore(screening, horizon, generator(key), progress)
    stage(2, "Making the twin")
    model = modelled(brief, explored, progress)
    stage(3, "Tuning on the twin, and rehearsing on fresh draws")
    chosen = best_attempt(model, progress)
    stage(4, "Finding the margins")
    return concluded(model, chosen)
