"""The course of a tuning, and its result."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lpvdpc_jax.backends.batch import Batch
from lpvdpc_jax.base.kinds import Panels
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.plotting.studies import plot_history
from lpvdpc_jax.studies.shares import percent, share_text
from lpvdpc_jax.tuning.gradient import Evaluation

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_COLUMNS = ("step", "seconds", "loss", "failed", "validation_loss", "validation_failed")
_COLUMNS += ("no_gradient", *(status.name for status in Status))  # From version 2 on.
COUNTED = len(_COLUMNS)
_COLUMNS += ("passed", "validation_passed")  # With specifications.
SECONDS, _LOSS, _FAILED = map(_COLUMNS.index, ("seconds", "validation_loss", "validation_failed"))
_PROGRESS = 1e-4  # The relative gain that counts against stopping early.
NO_GRADIENT = (
    "Look in the plant, the schedule and the loss for a function with an infinite slope, such as "
    "a square root or a norm at zero."
)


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
        met: Whether fresh runs prove the `pass_rate`: the lower end of `pass_interval` reaches it.
            Without specifications this and the following are `None` or empty. With them, the
            history has the shares `passed` and `validation_passed` too.
        pass_rate: What was asked for.
        pass_probability: The share of those fresh runs that met all specifications.
        pass_interval: Its exact 95 % confidence interval.
        pass_probabilities: The share for each specification alone.
        obstacle: If they are not met, the specification that most runs miss.
        horizons: With a free horizon, the held-out loss of each that was tried. The history is that
            of the one returned.
    """

    controller: Any
    initial_loss: float
    loss: float
    best_step: int
    history: dict[str, np.ndarray] = field(repr=False)
    initial_steps_by_status: dict[str, int] = field(default_factory=dict)
    steps_by_status: dict[str, int] = field(default_factory=dict)
    device: str = "cpu"
    met: bool | None = None
    pass_rate: float | None = None
    pass_probability: float | None = None
    pass_interval: tuple[float, float] | None = None
    pass_probabilities: dict[str, float] = field(default_factory=dict)
    obstacle: str | None = None
    horizons: dict[int, float] = field(default_factory=dict)
    _notes: tuple[str, ...] = field(default=(), repr=False)

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The loss, and any pass rate, against the step, on a new figure or an `ax` for each."""
        return plot_history(self.history, self.best_step, ax, self.pass_rate)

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
        if self.horizons:
            tried = ", ".join(f"{loss:.4g} at {n}" for n, loss in sorted(self.horizons.items()))
            notes.append(
                f"The horizon is {self.controller.predictor.horizon}. The loss was {tried}."
            )
        if self.pass_rate is not None:
            passed = self.history["validation_passed"][[0, self.best_step]]
            rows.append(("held-out runs that met all", *(f"{percent(x)} %" for x in passed)))
            rows += [
                (f"fresh runs that met {name}", "", f"{percent(share)} %")
                for name, share in self.pass_probabilities.items()
            ]
            notes.insert(0, self._verdict())
        if count := int(np.nansum(self.history.get("no_gradient", 0))):
            notes.append(f"{count} training runs had no finite gradient. {NO_GRADIENT}")
        for status in list(Status)[1:]:
            name, count = status.name, int(np.nansum(self.history.get(status.name, 0)))
            held_out = self.initial_steps_by_status.get(name, 0), self.steps_by_status.get(name, 0)
            if any(held_out):
                rows.append((f"held-out {name} steps", *held_out))
            if count:
                notes.append(f"{count} steps of the training runs were {name}: {status.message}")
        return Table("Tuning", rows, ("", "before", "after"), [*notes, *self._notes])

    def _verdict(self) -> str:
        assert self.pass_rate and self.pass_probability is not None and self.pass_interval
        found = share_text(self.pass_probability, self.pass_interval)
        text = (
            f"{found} of fresh runs meet all specifications, and {percent(self.pass_rate)} % must."
        )
        if self.met:
            return f"Met: {text}"
        return (
            f"Not met: {text} Most in the way is {self.obstacle!r}. Loosen that, or make more "
            "settings free. A study's scatter shows which plants miss it."
        )


def _by_name(steps: np.ndarray) -> dict[str, int]:
    return {status.name: int(steps[status]) for status in Status}


def history_row(
    step: int, seconds: float, found: Evaluation, held_out: Evaluation | None
) -> list[float]:
    loss, failed, passed = (
        (held_out.loss, held_out.failed, held_out.passed) if held_out else [np.nan] * 3
    )
    counts = (found.no_gradient, *found.steps)
    return [step, seconds, found.loss, found.failed, loss, failed, *counts, found.passed, passed]


def rank(row: np.ndarray, accepted: float = 0.0) -> tuple[float, ...]:
    """Misses beyond the `accepted` share come first. Then failures, which the mean cannot see."""
    return np.fmax(1 - row[-1], accepted), row[_FAILED], row[_LOSS]


def best_row(history: np.ndarray, accepted: float = 0.0) -> int:
    validated = np.flatnonzero(~np.isnan(history[:, _LOSS]))
    return int(min(validated, key=lambda row: rank(history[row], accepted)))


def is_better(now: tuple[float, ...], then: tuple[float, ...], by: float = _PROGRESS) -> bool:
    """Of two ranks, with a loss that is lower by this share."""
    return now < (*then[:-1], then[-1] - by * abs(then[-1]))


def summed_up(
    controller: Any,
    history: np.ndarray,
    first: Evaluation,
    best: Evaluation,
    batch: Batch,
    row: int | None = None,
) -> Tuned:
    """From rows of `history_row`, and the held-out runs of the start and of the best `row`."""
    names = _COLUMNS[: COUNTED if np.isnan(first.passed) else None]
    columns: dict[str, np.ndarray] = dict(zip(names, history.T, strict=False))
    columns |= {name: columns[name].astype(int) for name in ("step", "failed")}
    row = best_row(history) if row is None else row
    losses = float(history[0, _LOSS]), float(history[row, _LOSS])
    steps = _by_name(first.steps), _by_name(best.steps)
    return Tuned(controller, *losses, row, columns, *steps, batch.backend.device)
