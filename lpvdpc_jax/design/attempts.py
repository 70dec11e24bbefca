"""From a twin to a tuned, rehearsed and guarded controller. A saved design can do this again."""

import operator
from collections.abc import Callable
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.backends.choice import Devices
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.compiler.parallel import in_threads
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.parts import without_record
from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.design.aims import FEWEST_POINTS, clear_of_margins, loss_of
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
)
from lpvdpc_jax.plants.replica import Replica
from lpvdpc_jax.prediction.base import sizes_of
from lpvdpc_jax.simulation.loop import close_loop
from lpvdpc_jax.tuning.tuning import Tuned


class Modelled(NamedTuple):
    brief: Brief
    twin: Replica  # With the set points that the limits allow.
    objections: tuple[Objection, ...]  # Whatever the controller.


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

    model: Modelled
    family: Family
    twin: Replica  # With the set points that the margins allow too.
    objections: tuple[Objection, ...]
    margins: tuple[str, ...]
    figures: Figures
    own_loss: bool = False  # Whether the user gave one.


def _runs(controller: Controller, twin: Replica) -> int:
    """As many in each trial as take about the usual time."""
    shape = sizes_of(controller.predictor)
    solves = 1 if controller.scheduling.schedule is None else 4
    size = shape.horizon * max(len(twin.moved), shape.ny) / 25
    return 16 if twin.hold / twin.every * solves * max(1, size) ** 2 < 600 else 8


def attempt(
    model: Modelled, family: Family, before: Attempt | None, progress: bool, devices: Devices
) -> Attempt:
    """All attempts share the first one's draws and its baseline."""
    brief, twin, _ = model
    key, runs = run_key(brief.key, 3), _runs(family.start, twin)
    script = before.script if before else script_for(twin, key, loss_of(brief, twin), runs, devices)

    def tuning() -> tuple[Stage, Tuned | None]:
        stage = Stage(script, close_loop, family.at(np.zeros(family.size)))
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


def concluded(model: Modelled, chosen: Attempt) -> tuple[Controller, Stability, Work]:
    """With the margins for a risk, if there is one, and then with another rehearsal."""
    brief, twin, _ = model
    family, script, _, controller, rehearsal, baseline, objections = chosen
    margins, experiments = [], brief.screening.experiments
    if brief.risk is not None:
        recorded, key = np.asarray(joined(experiments)[1]), run_key(brief.key, 4)
        controller, margins = find_margins(
            controller, twin, recorded, brief.risk, key, script.devices
        )
    clear = clear_of_margins(twin, controller)
    if controller is not chosen.controller or not clear.all():
        twin = twin.keeping(clear) if clear.sum() >= FEWEST_POINTS else twin
        script, bare = script._replace(twin=twin), without_record(controller)
        rehearsal = Stage(script, close_loop, bare).rehearse(bare)
        baseline, objections = (
            tuned_pid(controller, script),
            objections_to(controller, twin, rehearsal, None),
        )
    if objections:
        objections = [*causes_in(family.record, twin, brief.screening.feedback), *objections]
    objections = (
        *model.objections,
        *objections,
        *objections_to_margins(margins, brief.risk or 0.0),
    )
    seen = (family.own, family.record, experiments, twin, rehearsal.wrong)
    controller = controller.replace(guard=guard_for(controller, brief.safe, *seen))
    stability = stability_of(controller, family.own, twin, family.record)
    theirs = baseline and stability_of_pid(baseline.pid, script.pairs, twin, family.record)
    figures = figures_of(
        controller, script, (rehearsal, stability), baseline, theirs, margins, brief.risk
    )
    # A user's loss is code, which no file holds, and another tuning brings its own.
    model = model._replace(brief=brief._replace(loss=None))
    notes = tuple(margin_notes(margins, brief.risk))
    work = Work(model, family, twin, objections, notes, figures, brief.loss is not None)
    return controller, stability, work
