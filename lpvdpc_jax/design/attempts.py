"""From a twin to a tuned, rehearsed and guarded controller. A saved design can do this again."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.backends.choice import Devices
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.compiler.parallel import in_threads
from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.design.aims import clear_of_margins, keeping, loss_of
from lpvdpc_jax.design.backoff import find_margins
from lpvdpc_jax.design.baseline import Baseline, tuned_pid
from lpvdpc_jax.design.brief import Brief
from lpvdpc_jax.design.figures import Figures, figures_of
from lpvdpc_jax.design.guarding import guard_for
from lpvdpc_jax.design.rehearsal import Rehearsal, Script, Stage, script_for
from lpvdpc_jax.design.settings import Family, tuned_on
from lpvdpc_jax.design.stability import Stability, stability_of, stability_of_pid
from lpvdpc_jax.design.verdict import (
    Objection,
    causes_in,
    margin_notes,
    objections_to,
    objections_to_margins,
    objections_to_stability,
    objections_to_twin,
)
from lpvdpc_jax.prediction.base import sizes_of
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.parts import without_record
from lpvdpc_jax.simulation.pid import PID
from lpvdpc_jax.tuning.history import Tuned
from lpvdpc_jax.twin.ensemble import Ensemble


class Attempt(NamedTuple):
    """A tuned and rehearsed controller for one of the equations."""

    family: Family
    script: Script
    tuned: Tuned | None
    controller: Controller
    rehearsal: Rehearsal
    baseline: Baseline | None
    objections: list[Objection]


class Work(NamedTuple):
    """What the verdict and the report rest on, and what another tuning starts from."""

    brief: Brief
    family: Family
    allowed: Ensemble  # With the set points that the limits allow,
    twin: Ensemble  # and with those that the margins allow too.
    objections: tuple[Objection, ...]
    margins: tuple[str, ...]
    figures: Figures
    own_loss: bool = False  # Whether the user gave one.
    pid: PID | None = None


def _runs(controller: Controller, twin: Ensemble) -> int:
    """As many in each trial as take about the usual time."""
    shape = sizes_of(controller.predictor)
    solves = 1 if controller.scheduling.schedule is None else 4
    size = shape.horizon * max(len(twin.moved), shape.ny) / 25
    return 16 if twin.hold / twin.every * solves * max(1, size) ** 2 < 600 else 8


def attempt(
    brief: Brief,
    twin: Ensemble,
    family: Family,
    before: Attempt | None,
    progress: bool,
    devices: Devices,
) -> Attempt:
    """All attempts share the first one's draws and its baseline."""
    key, runs = run_key(brief.key, 3), _runs(family.start, twin)
    script = before.script if before else script_for(twin, key, loss_of(brief, twin), runs, devices)

    def tuning() -> tuple[Stage, Tuned | None]:
        stage = Stage(script, family.at(np.zeros(family.size)))
        with progress_bar(None, 0, "trial", progress, logged=True) as bar:
            return stage, tuned_on(stage, family, bar.update)

    def rival() -> Baseline | None:
        return before.baseline if before else tuned_pid(family.start, script)

    jobs: list[Callable[[], Any]] = [tuning, rival]
    (stage, tuned), baseline = in_threads(operator.call, jobs)
    controller = tuned.controller if tuned else family.start
    rehearsal = stage.rehearse(without_record(controller))
    objections = objections_to(controller, twin, rehearsal, baseline)
    return Attempt(family, script, tuned, controller, rehearsal, baseline, objections)


def concluded(brief: Brief, chosen: Attempt) -> tuple[Controller, Stability, Work]:
    """With the margins for a risk, if there is one, and then with another rehearsal."""
    family, script, _, controller, rehearsal, baseline, objections = chosen
    plant, twin, margins, risk = family.plant, script.twin, [], brief.risk
    if risk is not None:
        recorded, key = np.asarray(joined(plant.screening.experiments)[1]), run_key(brief.key, 4)
        controller, margins = find_margins(controller, twin, recorded, risk, key, script.devices)
    clear = clear_of_margins(twin, controller)
    if controller is not chosen.controller or not clear.all():
        twin, bare = keeping(twin, clear), without_record(controller)
        script = script._replace(twin=twin)
        rehearsal = Stage(script, bare).rehearse(bare)
        baseline = tuned_pid(controller, script)
        objections = objections_to(controller, twin, rehearsal, None)
    stability, doubts = stability_of(controller, plant, twin)
    if objections := objections or list(objections_to_stability(stability)):
        objections = [*causes_in(plant.record, twin, plant.screening.feedback), *objections]
    allowed = chosen.script.twin
    of_margins = objections_to_margins(margins, risk or 0.0)
    objections = (*objections_to_twin(allowed, brief.bounds), *objections, *of_margins)
    guard = guard_for(controller, brief.safe, plant, twin, rehearsal.mismatched)
    controller = controller.replace(guard=guard)
    theirs = baseline and stability_of_pid(baseline.pid, script.pairs, twin, plant.record)
    own = (rehearsal, stability)
    figures = figures_of(controller, script, own, baseline, theirs, margins, risk)
    # A user's loss is code, which no file holds, and another tuning brings its own.
    kept = (
        brief._replace(loss=None, screening=plant.screening),
        family._replace(plant=plant.finished()),
    )
    notes, own_loss = (*margin_notes(margins, risk), *doubts), brief.loss is not None
    found = (objections, notes, figures, own_loss, baseline and baseline.pid)
    return controller, stability, Work(*kept, allowed, twin, *found)
