"""Tuning a controller by gradients through the closed loop."""

import time
import warnings
from collections.abc import Callable
from dataclasses import dataclass, field
from pathlib import Path
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from lpvdpc_jax.backends.batch import Batch
from lpvdpc_jax.backends.choice import Devices, checked
from lpvdpc_jax.base.archive import StrPath, read_archive, write_archive
from lpvdpc_jax.base.checks import as_count, as_nonnegative, require_float64, require_type
from lpvdpc_jax.base.keys import as_key, run_key
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.plotting.studies import plot_history
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.simulation.losses import Loss, as_loss
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.identity import require_same, stamp, traced
from lpvdpc_jax.studies.job import Draw, check_draw
from lpvdpc_jax.tuning.gradient import Evaluation, Evaluator
from lpvdpc_jax.tuning.parameters import Free, Parameters

if TYPE_CHECKING:
    import optax
    import pandas as pd
    from matplotlib.figure import Figure

_VERSION = 3
_VALIDATE_EVERY = 5
_PROGRESS = 1e-4  # The relative gain that counts against stopping early.
_COLUMNS = ("step", "seconds", "loss", "failed", "validation_loss", "validation_failed")
_COLUMNS += ("no_gradient", *(status.name for status in Status))  # From version 2 on.
_SECONDS, _LOSS, _FAILED = map(_COLUMNS.index, ("seconds", "validation_loss", "validation_failed"))
_NO_GRADIENT = (
    "Look in the plant, the schedule and the loss for a function with an infinite slope, such as "
    "a square root or a norm at zero."
)


class Diverging(ValueError):
    """There is no run to start from."""


@dataclass(frozen=True)
class Tuned(Tabular):
    """What `tune` returns.

    Attributes:
        controller: The best one on the held-out scenarios, which may be the starting one.
        initial_loss: The starting controller's held-out loss.
        loss: That of `controller`.
        best_step: The step that gave it, or 0.
        history: Arrays with an entry for the start and for each step: `step`, `seconds`, `loss`
            and `failed` on its fresh scenarios, and `validation_loss` and `validation_failed`
            after it, which are NaN where nothing was validated. Of the fresh scenarios,
            `no_gradient` counts the runs with a loss but no finite gradient, and each status's
            name counts its steps. Those are NaN for what a checkpoint of version 1 held.
        initial_steps_by_status: For each status, its steps in the starting controller's held-out
            runs.
        steps_by_status: The same for `controller`.
        device: Where the runs were made: "cpu" or "gpu".
    """

    controller: Controller
    initial_loss: float
    loss: float
    best_step: int
    history: dict[str, np.ndarray] = field(repr=False)
    initial_steps_by_status: dict[str, int] = field(default_factory=dict)
    steps_by_status: dict[str, int] = field(default_factory=dict)
    device: str = "cpu"

    def plot(self, ax: Any = None) -> "Figure":
        """The losses against the step, on a new figure or on `ax`."""
        return plot_history(self.history, self.best_step, ax)

    def to_pandas(self) -> "pd.DataFrame":
        """The history, with one row for each step."""
        import pandas as pd

        return pd.DataFrame(self.history).set_index("step")

    def _table(self) -> Table:
        failed = self.history["validation_failed"]
        rows = [
            ("held-out loss", self.initial_loss, self.loss),
            ("failed held-out runs", int(failed[0]), int(failed[self.best_step])),
        ]
        steps, lost = len(failed) - 1, int(self.history["failed"].sum())
        notes = [f"The best was step {self.best_step} of {steps}. {lost} training runs failed."]
        if count := int(np.nansum(self.history.get("no_gradient", 0))):
            notes.append(f"{count} training runs had no finite gradient. {_NO_GRADIENT}")
        for status in list(Status)[1:]:
            name, count = status.name, int(np.nansum(self.history.get(status.name, 0)))
            held_out = self.initial_steps_by_status.get(name, 0), self.steps_by_status.get(name, 0)
            if any(held_out):
                rows.append((f"held-out {name} steps", *held_out))
            if count:
                notes.append(f"{count} steps of the training runs were {name}: {status.message}")
        return Table("Tuning", rows, ("", "before", "after"), notes)


def _by_name(steps: np.ndarray) -> dict[str, int]:
    return {status.name: int(steps[status]) for status in Status}


def history_row(
    step: int, seconds: float, found: Evaluation, held_out: Evaluation | None
) -> list[float]:
    validated = (np.nan, np.nan) if held_out is None else (held_out.loss, held_out.failed)
    return [step, seconds, found.loss, found.failed, *validated, found.no_gradient, *found.steps]


def summed_up(
    controller: Controller, history: np.ndarray, first: Evaluation, best: Evaluation, batch: Batch
) -> Tuned:
    """From rows of `history_row`, and the held-out runs of the start and of the best row."""
    columns: dict[str, np.ndarray] = dict(zip(_COLUMNS, history.T, strict=True))
    columns |= {name: columns[name].astype(int) for name in ("step", "failed")}
    row = best_row(history)
    losses = float(history[0, _LOSS]), float(history[row, _LOSS])
    steps = _by_name(first.steps), _by_name(best.steps)
    return Tuned(controller, *losses, row, columns, *steps, batch.backend.device)


def _default_optimizer(learning_rate: float, steps: int) -> Any:
    import optax

    # Far from the optimum the loss is flat and its gradient tiny. A short memory and no epsilon
    # keep the steps long there.
    schedule = optax.cosine_decay_schedule(learning_rate, steps, alpha=0.03)
    return optax.adam(schedule, b1=0.7, b2=0.9, eps=1e-30)


def best_row(history: np.ndarray) -> int:
    """Fewest failures first, because the mean over the other runs cannot see them."""
    losses, failures = history[:, _LOSS], history[:, _FAILED]
    return int(min(np.flatnonzero(~np.isnan(losses)), key=lambda row: (failures[row], losses[row])))


def _stalled(history: np.ndarray, patience: int) -> bool:
    if len(history) <= patience + 1:
        return False
    now, then = history[best_row(history)], history[best_row(history[:-patience])]
    wanted = then[_LOSS] - _PROGRESS * abs(then[_LOSS])
    return now[_FAILED] == then[_FAILED] and now[_LOSS] >= wanted


@on_cpu()
def tune(
    controller: Controller,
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
) -> Tuned:
    """Tune a controller for a loss, on fresh scenarios at each step.

    It returns the best controller on held-out scenarios, never one worse there than the start.
    Runs that diverge are counted and left out of the gradient, and a controller with fewer of
    them always ranks higher. Runs without a finite gradient are counted and left out too.

    Args:
        controller: Where to start.
        draw: A JAX function from a key to a `Scenario`.
        key: A JAX random key.
        loss: From `dpc.losses`, or any JAX function of a `Run`. The default is `tracking()`.
        free: What may change: a list from `"Q"`, `"R"`, `"rate"`, `"terminal"`,
            `"regularization"`, `"backoff"`, `"reference_pole"`, `"reference_gain"`, `"schedule"`,
            `"offset_free"` and `"observer"`, which includes it. In a dict, each weight takes its
            structure: `"scalar"`, `"diagonal"` (the default), `"full"` or `"per_step"`; the others
            take `None`. The default is Q, R and the rate weight if there is one.
        steps: The most gradient steps.
        runs: Fresh scenarios in each step.
        validation_runs: Held-out scenarios, which are run every five steps.
        patience: Stop after this many steps without a better held-out loss.
        learning_rate: The first step size, in logarithms of the settings.
        optimizer: An optax optimiser to use instead of Adam with a cosine schedule.
        checkpoint: A file that keeps the progress. If it exists, tuning resumes.
        progress: Whether to show a progress bar.
        devices: As in `monte_carlo`. By default a GPU is taken only for thousands of `runs`.

    Returns:
        The tuned `controller`, its loss before and after, and the history.

    Examples:
        >>> start, draw = dpc.examples.disc().controller, dpc.examples.draw_disc
        >>> tuned = dpc.tune(start, draw, jax.random.key(0), steps=10)
        >>> tuned.loss < tuned.initial_loss
        True
    """
    began = time.perf_counter()
    require_float64("tune")
    require_type(controller, "controller", Controller, "a Controller")
    key, parameters = as_key(key), Parameters(controller, free)
    plant = check_draw(draw, key)[1].plant
    counts = {
        "steps": steps,
        "runs": runs,
        "validation_runs": validation_runs,
        "patience": patience,
    }
    settings: dict[str, Any] = {name: as_count(value, name) for name, value in counts.items()}
    rate = float(as_nonnegative(learning_rate, "learning_rate", zero=False))
    rule: Any = optimizer or _default_optimizer(rate, steps)
    update = jax.jit(rule.update)
    # It may stop after `patience` steps, and a GPU must have paid by then.
    evaluate = Evaluator(
        parameters, draw, as_loss(loss), runs, min(steps, patience), checked(devices)
    )

    def validate(vector: np.ndarray, seeded: float = 1.0) -> Evaluation:
        return evaluate(vector, seeded, run_key(key, 0), validation_runs)

    vector = best = np.asarray(parameters.zero)
    moments, first, header = rule.init(vector), validate(vector, 0.0), {}
    if first.failed == validation_runs:
        raise Diverging(
            "Every run of the starting controller diverges or has a loss that is not finite, so "
            "there is no gradient. Check one with dpc.simulate, and start from a stable one. "
            f"{plant._advice()}".strip()
        )
    history = np.zeros((1, len(_COLUMNS)))
    history[0, :6] = 0, time.perf_counter() - began, np.nan, 0, first.loss, first.failed
    if checkpoint is not None:
        settings |= {"key": jax.random.key_data(key).tolist(), "free": parameters.free}
        settings["learning_rate"] = rate
        shared = evaluate._shared(vector, 1.0, key)
        both = traced(lambda: (evaluate.run(*shared), rule.update(vector, moments, vector)))
        header = stamp(settings, both[0], first.loss)
        if Path(checkpoint).exists():
            stored, arrays = read_archive(checkpoint, "tuning", _VERSION)
            require_same(checkpoint, stored, header)
            vector, best, history = arrays["vector"], arrays["best"], arrays["history"]
            # Version 1 counted no status, and version 2 all those that it had.
            uncounted = [(0, 0), (0, len(_COLUMNS) - history.shape[1])]
            filler = np.nan if stored["version"] == 1 else 0
            history = np.pad(history, uncounted, constant_values=filler)
            tree = jax.tree.structure(moments)
            moments = tree.unflatten(arrays[f"optimizer{i}"] for i in range(tree.num_leaves))
            began -= history[-1, _SECONDS]

    with progress_bar(steps, len(history) - 1, "step", progress) as bar:
        while (step := len(history)) <= steps and not _stalled(history, patience):
            found = evaluate(vector, 1.0, run_key(key, step), runs)
            if found.failed + found.no_gradient == runs and not found.gradient.any():
                vector = (vector + best) / 2  # No gradient shows the way out, so go back.
            else:
                change, moments = update(found.gradient, moments, vector)
                vector = np.clip(vector + np.asarray(change), -40, 40)
            due = step % _VALIDATE_EVERY == 0 or step == steps
            held_out = validate(vector) if due else None
            row = history_row(step, time.perf_counter() - began, found, held_out)
            history = np.vstack([history, row])
            leader = best_row(history)
            best = vector if leader == step else best
            if due and checkpoint is not None:
                arrays = {f"optimizer{i}": leaf for i, leaf in enumerate(jax.tree.leaves(moments))}
                arrays |= {"vector": vector, "best": best, "history": history}
                write_archive(checkpoint, "tuning", _VERSION, header, arrays)
            bar.set_postfix_str(f"held-out loss {history[leader, _LOSS]:.4g}", refresh=False)
            bar.update()

    row = best_row(history)
    result = parameters.controller(jax.numpy.asarray(best)) if row else controller
    tuned = summed_up(result, history, first, validate(best) if row else first, evaluate.batch)
    evaluate.batch.close()
    if not row and np.all((tuned.history["failed"] + tuned.history["no_gradient"])[1:] == runs):
        message = (
            f"No training run had a finite gradient, so tune returns its start. {_NO_GRADIENT}"
        )
        warnings.warn(message, RuntimeWarning, stacklevel=3)
    return tuned
