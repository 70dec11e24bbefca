"""Summaries of a study that are updated chunk by chunk, in bounded memory."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.backends.base import Counting, Part
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.simulation.losses import Loss
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies import exact_sum

KEPT_RUNS = 100_000
WORST_RUNS = 20
# Losses are counted in bins of this relative width, from 1e-40 to 1e40 and of either sign.
_BIN = 1e-3
_BINS = int(np.log(1e80) / _BIN)
_SIZES = {
    "counts": 4,  # Runs, and those that diverged, broke a limit, or left the record's range.
    "status_steps": len(Status),
    "status_runs": len(Status),
    "digits": 2 * exact_sum.SLOTS,
    "bins": 2 * _BINS + 1,
}
_ENDS = np.cumsum(list(_SIZES.values())).tolist()
_PLACES = {name: slice(end - _SIZES[name], end) for name, end in zip(_SIZES, _ENDS, strict=True)}
_SPARSE = ("digits", "bins")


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


def unpack(rows: Any) -> Outcome:
    return Outcome._make([*(rows[..., k] for k in range(5)), rows[..., 5:]])


def _amounts(xp: Any, rows: Any) -> tuple[Any, Any, Any]:
    """What runs add to the table, in NumPy or JAX: to its first slots, and to which others."""
    found = unpack(rows)
    diverged, steps = found.diverged > 0, found.steps.astype(np.int64)
    broke = (found.excess > 0) | (diverged & xp.isnan(found.excess))
    flags = xp.stack([xp.ones_like(broke), diverged, broke, found.extrapolated > 0], -1)
    # A run that diverged adds nothing to the sums or to the histogram.
    terms = xp.where(diverged[..., None], 0.0, xp.stack([found.loss, found.rms_error**2], -1))
    slots, digits = exact_sum.digits_of(xp, terms)
    loss = terms[..., :1]
    level = xp.clip(xp.ceil(xp.log(xp.maximum(xp.abs(loss) * 1e40, 1)) / _BIN), 0, _BINS)
    place = _PLACES["bins"].start + _BINS + (xp.sign(loss) * level).astype(np.int64)
    return (
        xp.concatenate([flags, steps, steps > 0], -1, dtype=np.int64),
        xp.concatenate([_PLACES["digits"].start + slots, place], -1),
        xp.concatenate([digits, ~diverged[..., None]], -1, dtype=np.int64),
    )


def _counted(row: Array, index: Array, bars: Array) -> tuple[Array, Array, Array]:
    found, (first, slots, amounts) = unpack(row), _amounts(jnp, row)
    worse = (found.loss > bars[0]) | (found.excess > bars[1])
    notable = jnp.where(found.diverged > 0, bars[0] < np.inf, worse)
    return notable, jnp.append(jnp.arange(len(first)), slots), jnp.append(first, amounts)


COUNTING = Counting(_counted, sum(_SIZES.values()), bars=2)


class Tally:
    """The running summary. Parts must come in the order of their runs.

    Its counts and sums are integers in one table, so they do not depend on who added which runs.
    """

    def __init__(self) -> None:
        self._table = np.zeros(COUNTING.slots, np.int64)
        self.counts, self.status_steps, self.status_runs, self._digits, self.bins = (
            self._table[place] for place in _PLACES.values()
        )
        self.worst_excess, self.worst = 0.0, np.zeros((0, 2))  # (index, loss)
        self.kept: list[np.ndarray] = []
        self.device = "cpu"

    @property
    def runs(self) -> int:
        return int(self.counts[0])

    def sums(self) -> np.ndarray:
        """Of the loss and of the squared RMS error."""
        return exact_sum.totals(self._digits)

    def bars(self) -> np.ndarray:
        """The loss and the excess that a later run must exceed to be among the worst."""
        full = len(self.worst) == WORST_RUNS
        return np.array([self.worst[-1, 1] if full else -np.inf, self.worst_excess])

    def add(self, part: Part) -> None:
        rows, found, self.device = part.results, unpack(part.results), part.device
        if self.runs < KEPT_RUNS:
            self.kept.append(rows[: KEPT_RUNS - self.runs].copy())
        if part.counts is None:
            with np.errstate(over="ignore"):
                first, slots, amounts = _amounts(np, rows)
            self._table[: first.shape[1]] += first.sum(0)
            np.add.at(self._table, slots.ravel(), amounts.ravel())
        else:
            self._table[part.counts[0]] += part.counts[1]
        diverged = np.asarray(found.diverged) > 0
        self.worst_excess = float(np.max(found.excess[~diverged], initial=self.worst_excess))
        losses = np.where(diverged, np.inf, found.loss)
        worse = losses > self.bars()[0]
        ranked = np.vstack([self.worst, np.stack([part.indices[worse], losses[worse]], 1)])
        self.worst = ranked[np.argsort(-ranked[:, 1], kind="stable")[:WORST_RUNS]]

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
        arrays = {name: self._table[place] for name, place in _PLACES.items()}
        for name in _SPARSE:
            arrays[name] = np.stack(
                [occupied := np.flatnonzero(arrays[name]), arrays[name][occupied]]
            )
        kept = np.vstack([np.zeros((0, 5 + len(Status))), *self.kept])
        return arrays | {
            "worst_excess": np.array(self.worst_excess),
            "worst": self.worst,
            "kept": kept,
        }

    @staticmethod
    def from_arrays(arrays: dict[str, np.ndarray], device: str) -> "Tally":
        if "sums" in arrays:  # Versions 1 and 2 kept them rounded.
            arrays = arrays | {"digits": np.stack(exact_sum.digits_of(np, arrays["sums"]))}
        tally = Tally()
        for name, place in _PLACES.items():  # An older release had fewer statuses.
            slots, amounts = arrays[name] if name in _SPARSE else (slice(len(x := arrays[name])), x)
            tally._table[place][slots] = amounts
        tally.kept = [
            np.pad(arrays["kept"], [(0, 0), (0, 5 + len(Status) - arrays["kept"].shape[1])])
        ]
        tally.worst_excess, tally.worst = float(arrays["worst_excess"]), np.array(arrays["worst"])
        tally.device = device
        return tally
