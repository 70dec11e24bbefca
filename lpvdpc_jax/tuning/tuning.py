"""Tuning a controller by gradients through the closed loop."""

import dataclasses
import warnings
from collections.abc import Callable, Mapping
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np
from jaxtyping import PRNGKeyArray

from lpvdpc_jax.backends.choice import Devices, checked
from lpvdpc_jax.base.archive import StrPath
from lpvdpc_jax.base.checks import as_scalar, require_float64
from lpvdpc_jax.base.keys import as_key, run_key
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.simulation.drivers import Policy
from lpvdpc_jax.simulation.losses import Loss, as_loss
from lpvdpc_jax.simulation.metrics import Spec, named
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.job import Draw, check_draw
from lpvdpc_jax.studies.shares import share_interval
from lpvdpc_jax.studies.study import OLD_MOVEMENT
from lpvdpc_jax.tuning.chance import Chance, SpecEvaluator
from lpvdpc_jax.tuning.descent import Descent, Effort
from lpvdpc_jax.tuning.gradient import Evaluator
from lpvdpc_jax.tuning.history import Tuned, best_row, is_better, summed_up
from lpvdpc_jax.tuning.horizon import best_horizon
from lpvdpc_jax.tuning.parameters import Free
from lpvdpc_jax.tuning.policies import parameters_of

if TYPE_CHECKING:
    import optax

_CHOOSING, _PROVING = 2**31 - 1, 2**31 - 2  # Streams of the key, beyond any step's.
_ANOTHER_HORIZON = 0.01  # The share of the loss that it must save.


def _safe_row(descent: Descent, chance: Chance, key: Any) -> int:
    """The held-out runs chose among many, and so flatter the best. Others check that choice."""
    accepted = chance.accepted * np.array([1, 0.75, 0.5, 0])
    rows, missed = list(dict.fromkeys(best_row(descent.history, x) for x in accepted)), {}
    for row in rows if len(rows) > 1 else ():
        missed[row] = 1 - descent.judged(row, run_key(key, _CHOOSING), chance.proof).passed
        if missed[row] <= chance.accepted:
            break
    return min(missed, key=missed.__getitem__, default=rows[0])


def _proof(
    descent: Descent, row: int, chance: Chance, names: list[str], key: Any
) -> dict[str, Any]:
    """The fields of `Tuned`, from runs that took no part in any choice."""
    found = descent.judged(row, run_key(key, _PROVING), runs := chance.proof)
    interval = share_interval(round(found.passed * runs), runs)
    met = interval[0] >= chance.pass_rate
    return {
        "met": met,
        "pass_rate": chance.pass_rate,
        "pass_probability": found.passed,
        "pass_interval": interval,
        "pass_probabilities": dict(zip(names, found.each_passed.tolist(), strict=True)),
        "obstacle": None if met else names[np.argmin(found.each_passed)],
    }


def _as_chance(pass_rate: float | None, specs: Mapping[str, Spec]) -> Chance | None:
    if pass_rate is not None and not specs:
        raise ValueError("pass_rate needs specs. Give those, or leave it out.")
    if (
        not 0
        < (rate := float(as_scalar(0.95 if pass_rate is None else pass_rate, "pass_rate")))
        < 1
    ):
        raise ValueError(
            f"pass_rate must be a share between 0 and 1, such as 0.95, not {pass_rate}. No number "
            "of runs proves that all pass: worst_case searches for one that does not."
        )
    return Chance(rate) if specs else None


@on_cpu()
def tune(
    controller: Policy,
    draw: Draw,
    key: "PRNGKeyArray",
    *,
    loss: Loss | Callable[[Run], Any] | None = None,
    free: Free | None = None,
    steps: int = 200,
    runs: int = 32,
    validation_runs: int = 128,
    patience: int = 60,
    learning_rate: float = 0.3,
    optimizer: "optax.GradientTransformation | None" = None,
    checkpoint: StrPath | None = None,
    progress: bool = True,
    devices: Devices = None,
    specs: Mapping[str, Spec] | None = None,
    pass_rate: float | None = None,
) -> Tuned:
    """Tune a controller for a loss, and to specifications, on fresh scenarios at each step.

    It returns the best controller on held-out scenarios, never one worse there than the start.
    Runs that diverge are counted and left out of the gradient, and a controller with fewer of
    them always ranks higher. Runs without a finite gradient are counted and left out too.
    With `specs`, the pass rate comes first, and the loss is then made as low as that allows.

    Args:
        controller: Where to start: a `Controller`, a `PID` or a `Policy`.
        draw: A JAX function from a key to a `Scenario`.
        key: A JAX random key.
        loss: From `dpc.losses`, or any JAX function of a `Run`. The default is `tracking()`.
        free: What may change: a list from `"Q"`, `"R"`, `"rate"`, `"terminal"`,
            `"regularization"`, `"backoff"`, `"reference_pole"`, `"reference_gain"`, `"schedule"`,
            `"horizon"`, `"offset_free"` and `"observer"`, which includes that. In a dict, each
            weight takes its structure: `"scalar"`, `"diagonal"` (the default), `"full"` or
            `"per_step"`; the others take `None`. The default is Q, R and the rate weight if there
            is one. For a PID or a policy they are names of attributes: by default the gain and the
            times that it has, or all its floats but `dt`.
        steps: The most gradient steps.
        runs: Fresh scenarios that each step differentiates.
        validation_runs: Held-out scenarios, which are run every five steps. Specifications take
            as many more of both as their pass rate needs.
        patience: Stop after this many steps without a better held-out loss.
        learning_rate: The first step size, in logarithms of the settings.
        optimizer: An optax optimiser to use instead of Adam with a cosine schedule.
        checkpoint: A file that keeps the progress. If it exists, tuning resumes.
        progress: Whether to show a progress bar.
        devices: As in `monte_carlo`. By default a GPU is taken only for thousands of `runs`.
        specs: By name, bounds on metrics, such as `metrics.overshoot() <= 0.05`.
        pass_rate: The share of scenarios that must meet all of them. The default is 0.95.

    Returns:
        The tuned `controller`, its loss before and after, and the history. With `specs`, also
        whether they are `met`, and else the `obstacle`.

    Examples:
        >>> start, draw = dpc.examples.disc().controller, dpc.examples.draw_disc
        >>> tuned = dpc.tune(start, draw, jax.random.key(0), steps=10)
        >>> tuned.loss < tuned.initial_loss
        True
    """
    require_float64("tune")
    effort = Effort(steps, runs, validation_runs, patience, learning_rate).checked()
    key, loss, specs, devices = as_key(key), as_loss(loss), named(specs, "specs"), checked(devices)
    chance, plant = _as_chance(pass_rate, specs), check_draw(draw, key)[1].plant

    def descended(start: Any) -> Descent:
        # It may stop after `patience` steps, and a GPU must have paid by then.
        given = (parameters_of(start, free, plant), draw, loss, runs, min(steps, patience), devices)
        evaluate = SpecEvaluator([*specs.values()], chance, *given) if chance else Evaluator(*given)
        path = checkpoint
        if path is not None and start is not controller:
            path = Path(path).with_suffix(f".{start.predictor.horizon}{Path(path).suffix}")
        descent = Descent(evaluate, key, effort, optimizer, path)
        if start is controller:
            descent.require_start(plant._advice())
        return descent.run(progress)

    if (
        isinstance(controller, Controller)
        and "horizon" in parameters_of(controller, free, plant).free
    ):
        tried = best_horizon(
            controller,
            descended,
            lambda descent: descent.controller(descent.best),
            lambda new, old: is_better(new.rank, old.rank, _ANOTHER_HORIZON),
        )
        horizons = {x.controller(0).predictor.horizon: float(x.rank[-1]) for x in tried}
    else:
        tried, horizons = [descended(controller)], {}

    first, last = tried[0].first, tried[-1]
    row = _safe_row(last, chance, key) if chance else last.best
    best = last.validated(row) if row else last.first
    tuned = summed_up(last.controller(row), last.history, first, best, last.evaluate.batch, row)
    proof = _proof(last, row, chance, list(specs), key) if chance else {}
    for each in tried:
        each.evaluate.close()
    notes = [OLD_MOVEMENT] * (not last.evaluate.first_move)
    if complaint := tried[0].complaint():
        warnings.warn(complaint, RuntimeWarning, stacklevel=3)
        notes.append(complaint)
    more = {"initial_loss": first.loss, "horizons": horizons, "_notes": tuple(notes)}
    return dataclasses.replace(tuned, **proof, **more)
