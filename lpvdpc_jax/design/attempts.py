"""From a twin to a tuned, rehearsed and guarded controller. A saved design can do this again."""

import operator
from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.backends.choice import Devices
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.base.tables import Table
from lpvdpc_jax.compiler.parallel import in_threads
from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.design.aims import clear_of_margins, keeping, loss_of
from lpvdpc_jax.design.backoff import find_margins
from lpvdpc_jax.design.baseline import Baseline, tuned_pid
from lpvdpc_jax.design.brief import Brief
from lpvdpc_jax.design.candidates import standings
from lpvdpc_jax.design.figures import Figures, figures_of, priced_run
from lpvdpc_jax.design.guarding import guard_for
from lpvdpc_jax.design.job import job_on
from lpvdpc_jax.design.on_the_job import job_figures, job_notes
from lpvdpc_jax.design.pricing import Stakes
from lpvdpc_jax.design.rehearsal import Outcome, Stage
from lpvdpc_jax.design.responses import pairing
from lpvdpc_jax.design.saving import (
    Saving,
    bills_table,
    objections_to_saving,
    saving_notes,
    saving_of,
)
from lpvdpc_jax.design.script import Script
from lpvdpc_jax.design.settings import Family
from lpvdpc_jax.design.stability import Stability, stability_of, stability_of_pid
from lpvdpc_jax.design.tournament import Entrant, has_room, staged, tournament
from lpvdpc_jax.design.verdict import (
    Objection,
    causes_in,
    margin_notes,
    noise_notes,
    objections_to,
    objections_to_margins,
    objections_to_stability,
    objections_to_twin,
)
from lpvdpc_jax.learning.identified import IdentifiedPlant
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.parts import without_record
from lpvdpc_jax.simulation.pid import PID
from lpvdpc_jax.tuning.history import Tuned
from lpvdpc_jax.twin.ensemble import Ensemble

_MOST_JUDGED = 3  # Of the candidates, while each in turn meets objections.


class Attempt(NamedTuple):
    """A tuned and rehearsed controller."""

    family: Family
    script: Script
    tuned: Tuned | None
    controller: Controller
    outcome: Outcome
    baseline: Baseline | None
    objections: list[Objection]
    stability: tuple[Stability, tuple[str, ...]]  # With its notes.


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
    saving: Saving | None = None


def script_for(brief: Brief, twin: Ensemble, devices: Devices) -> Script:
    box = np.asarray(brief.bounds.u)[:, 0]
    job = job_on(twin, brief.references, box) if brief.references else None
    stakes = None if brief.price is None else Stakes.of(twin, brief.bounds)
    varied = job is None and brief.loss is None and brief.cost is None and stakes is None
    asked = (job, brief.preview, tuple((brief.specs or {}).values()), varied, stakes)
    asked += (brief.risk if brief.aimless else None,)
    return Script(twin, run_key(brief.key, 3), loss_of(brief, twin), pairing(twin), devices, *asked)


def _judged(
    brief: Brief,
    plant: IdentifiedPlant,
    script: Script,
    controller: Controller,
    outcome: Outcome,
    baseline: Baseline | None,
) -> tuple[list[Objection], tuple[Stability, tuple[str, ...]]]:
    objections = objections_to(controller, script.twin, outcome, baseline, list(brief.specs or ()))
    objections += objections_to_saving(script, outcome)
    stability = stability_of(controller, plant, script.twin)
    return objections or list(objections_to_stability(stability[0])), stability


def attempt(brief: Brief, entrant: Entrant, before: Attempt | None = None) -> Attempt:
    """Attempts on one twin share their rival."""
    family, stage, script = entrant.family, entrant.stage, entrant.stage.script

    def rival() -> Baseline | None:
        shared = before and before.script.twin is script.twin
        return before.baseline if before and shared else tuned_pid(family.start, script)

    jobs: list[Callable[[], Any]] = [rival, entrant.tuned, lambda: stage.of_steps]
    baseline, (point, tuned), _ = in_threads(operator.call, jobs)
    controller, outcome = family.controller(point), stage.rehearse(family.at(point))
    judged = _judged(brief, family.plant, script, controller, outcome, baseline)
    return Attempt(family, script, tuned, controller, outcome, baseline, *judged)


def best_attempt(
    brief: Brief,
    plants: Sequence[IdentifiedPlant],
    twins: Mapping[int, Ensemble],
    tick: Callable[[], object],
    devices: Devices,
) -> tuple[Attempt, Table]:
    """The winner's, unless it meets objections and one of the next meets fewer."""
    scripts = {every: script_for(brief, twin, devices) for every, twin in twins.items()}
    entrants = tournament(brief, plants, twins, scripts[min(twins)], tick)
    attempts, last = dict[Entrant, Attempt](), None
    for entrant in entrants[:_MOST_JUDGED]:
        own, script = entrant, scripts[entrant.family.plant.every]
        if script is not entrant.stage.script:  # The margins and the guard need its own rate.
            own = Entrant(
                *staged(entrant.family, script),
                tick,
                [entrant.family.starts[0], entrant.trials.best],
            )
        if entrant.dropped:
            own.search()
        attempts[entrant] = last = attempt(brief, own, last)
        if not last.objections or any(objections_to_twin(script.twin, brief)):
            break
        if not has_room([*entrants, own], later=True):
            break
    chosen = min(attempts, key=lambda each: len(attempts[each].objections))
    return attempts[chosen], standings(entrants, list(attempts), chosen)


def concluded(
    brief: Brief, chosen: Attempt, candidates: Table
) -> tuple[Controller, Stability, Work]:
    """With the margins for a risk, if there is one, and then with another rehearsal."""
    family, script, _, controller, outcome, baseline, objections, (stability, doubts) = chosen
    plant, twin, margins, risk = (
        family.plant,
        script.twin,
        [],
        None if brief.aimless else brief.risk,
    )
    if risk is not None:
        recorded, key = np.asarray(joined(plant.screening.experiments)[1]), run_key(brief.key, 4)
        given = (recorded, risk, key, script.devices, brief.own_slack)
        controller, margins = find_margins(controller, twin, *given)
    clear, names = clear_of_margins(twin, controller), list(brief.specs or ())
    if controller is not chosen.controller or not (clear.all() or brief.aimless):
        twin, bare = keeping(twin, clear), without_record(controller)
        script = script._replace(twin=twin)
        outcome, baseline = Stage(script, bare).rehearse(bare), tuned_pid(controller, script)
        objections, (stability, doubts) = _judged(
            brief, plant, script, controller, outcome, baseline
        )
    if objections:
        objections = [*causes_in(plant.record, twin, plant.screening.feedback), *objections]
    allowed = chosen.script.twin
    of_margins = objections_to_margins(margins, risk or 0.0)
    objections = (*objections_to_twin(allowed, brief), *objections, *of_margins)
    guard = guard_for(controller, brief.safe, plant, twin, (outcome.steps or outcome).mismatched)
    controller = controller.replace(guard=guard)
    theirs = baseline and stability_of_pid(baseline.pid, script.pairs, twin, plant.record)
    figures = figures_of(controller, script, (outcome, stability), baseline, theirs, margins, risk)
    figures = figures._replace(
        candidates=candidates, **job_figures(script, names, outcome, baseline)
    )
    if outcome.flat is not None:
        figures = figures._replace(
            bills=bills_table(script, outcome), priced_run=priced_run(outcome)
        )
    # A user's loss and specifications are code, which no file holds. Another tuning brings its own.
    kept = (
        brief._replace(loss=None, specs=None, screening=plant.screening),
        family._replace(plant=plant.finished()),
    )
    notes = (
        *saving_notes(script, outcome),
        *job_notes(script, brief, outcome),
        *margin_notes(margins, risk),
        *doubts,
    )
    notes += () if objections else tuple(noise_notes(outcome, twin, controller))
    found = (objections, notes, figures, brief.loss is not None, baseline and baseline.pid)
    return controller, stability, Work(*kept, allowed, twin, *found, saving_of(outcome))
