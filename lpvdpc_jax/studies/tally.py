"""Summaries of a study that are updated chunk by chunk, in bounded memory."""

from dataclasses import dataclass, field, fields
from typing import NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.simulation.losses import Loss
from lpvdpc_jax.simulation.run import Run

KEPT_RUNS = 100_000
WORST_RUNS = 20
# Losses are counted in bins of this relative width, from 1e-40 to 1e40 and of either sign.
_BIN = 1e-3
_BINS = int(np.log(1e80) / _BIN)


class Outcome(NamedTuple):
    """What is kept of one run."""

    loss: Array
    rms_error: Array
    excess: Array
    diverged: Array
    extrapolated: Array
    steps: Array  # How many had each status.


def steps_by_status(run: Run) -> Array:
    return jnp.sum(run.status[:, None] == np.arange(len(Status)), axis=0)


def outcome(run: Run, loss: Loss) -> Array:
    """An `Outcome` as one vector."""
    value = loss(run)
    diverged = run.diverged | ~jnp.isfinite(value)
    values = jnp.stack([value, run.rms_error, run.excess.max(), diverged, run.extrapolated.any()])
    return jnp.concatenate([values, steps_by_status(run)]).astype(jnp.float64)


def unpack(rows: np.ndarray) -> Outcome:
    return Outcome._make([*rows.T[:5], rows[:, 5:]])


@dataclass
class Tally:
    """The running summary. Chunks must come in the order of their runs."""

    counts: np.ndarray = field(default_factory=lambda: np.zeros(4, np.int64))
    sums: np.ndarray = field(default_factory=lambda: np.zeros(2))
    worst_excess: np.ndarray = field(default_factory=lambda: np.zeros(()))
    status_steps: np.ndarray = field(default_factory=lambda: np.zeros(len(Status), np.int64))
    status_runs: np.ndarray = field(default_factory=lambda: np.zeros(len(Status), np.int64))
    bins: np.ndarray = field(default_factory=lambda: np.zeros(2 * _BINS + 1, np.int64))
    worst: np.ndarray = field(default_factory=lambda: np.zeros((0, 2)))  # (index, loss)
    kept: list[np.ndarray] = field(default_factory=list)

    @property
    def runs(self) -> int:
        return int(self.counts[0])

    def add(self, rows: np.ndarray) -> None:
        first, found = self.runs, unpack(rows)
        diverged = np.asarray(found.diverged) > 0
        losses, excess = np.asarray(found.loss)[~diverged], np.asarray(found.excess)
        broke = (excess > 0) | (diverged & np.isnan(excess))
        self.counts += [len(rows), diverged.sum(), broke.sum(), int(found.extrapolated.sum())]
        # One after the other, so that the rounding does not depend on the chunks.
        terms = np.stack([losses, np.asarray(found.rms_error)[~diverged] ** 2], axis=1)
        self.sums = np.cumsum(np.vstack([self.sums, terms]), axis=0)[-1]
        self.worst_excess = np.maximum(self.worst_excess, excess[~diverged].max(initial=0))
        self.status_steps += found.steps.sum(0).astype(np.int64)
        self.status_runs += (found.steps > 0).sum(0)
        with np.errstate(divide="ignore"):
            level = np.clip(np.ceil(np.log(np.abs(losses) * 1e40) / _BIN), 0, _BINS)
        np.add.at(self.bins, (_BINS + np.sign(losses) * level).astype(int), 1)

        ranked = np.stack([first + np.arange(len(rows)), np.where(diverged, np.inf, found.loss)], 1)
        ranked = np.vstack([self.worst, ranked])
        self.worst = ranked[np.argsort(-ranked[:, 1], kind="stable")[:WORST_RUNS]]
        if first < KEPT_RUNS:
            self.kept.append(rows[: KEPT_RUNS - first].copy())

    def histogram(self) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the count of each occupied bin, in rising order."""
        occupied = np.flatnonzero(self.bins)
        level = occupied - _BINS
        return np.sign(level) * np.exp((np.abs(level) - 0.5) * _BIN) / 1e40, self.bins[occupied]

    def quantile(self, q: float) -> float:
        """Within 0.05 %, with diverged runs counted as infinite."""
        centres, counts = self.histogram()
        position = np.searchsorted(np.cumsum(counts), max(1, np.ceil(q * self.runs)))
        return float(centres[position]) if position < len(centres) else np.inf

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays = {item.name: getattr(self, item.name) for item in fields(self)}
        occupied = np.flatnonzero(self.bins)
        kept = np.vstack([np.zeros((0, 5 + len(Status))), *self.kept])
        return arrays | {"bins": np.stack([occupied, self.bins[occupied]]), "kept": kept}

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray]) -> "Tally":
        plain = {name: np.array(arrays[name]) for name in arrays.keys() - {"bins", "kept"}}
        newer = len(Status) - len(plain["status_steps"])  # Statuses that version 1 lacks.
        plain |= {name: np.pad(plain[name], (0, newer)) for name in ("status_steps", "status_runs")}
        tally = Tally(**plain, kept=[np.pad(arrays["kept"], [(0, 0), (0, newer)])])
        tally.bins[arrays["bins"][0]] = arrays["bins"][1]
        return tally
