"""Summaries of a study that are updated chunk by chunk, in bounded memory."""

import itertools
from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.backends.base import Counting, Part
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.simulation.losses import Loss
from lpvdpc_jax.simulation.metrics import Measures, View
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies import exact_sum

KEPT_RUNS = 100_000
WORST_RUNS = 20
# Values are counted in bins of this relative width, from 1e-40 to 1e40 and of either sign.
_BIN = 1e-3
_BINS = int(np.log(1e80) / _BIN)
_SPARSE = ("digits", "bins")
_FIRST = 5  # The entries of a row before its steps.


class Outcome(NamedTuple):
    """What is kept of one run."""

    loss: Array
    rms_error: Array
    excess: Array
    diverged: Array
    extrapolated: Array
    steps: Array  # How many had each status.
    values: Array  # Of the metrics, and then of the specifications' metrics.
    holds: Array  # Whether each specification does.


def steps_by_status(run: Run) -> Array:
    return jnp.sum(run.status[:, None] == np.arange(len(Status)), axis=0)


def outcome(run: Run, loss: Loss, measures: Measures) -> Array:
    """An `Outcome` as one vector."""
    value, (values, holds) = loss(run), measures.of(View(run))
    diverged = run.diverged | ~jnp.isfinite(value)
    first = jnp.stack([value, run.rms_error, run.excess.max(), diverged, run.extrapolated.any()])
    more = [*values, *(each & ~diverged for each in holds)]
    return jnp.hstack([first, steps_by_status(run), *more], dtype=jnp.float64)


class Layout(NamedTuple):
    """Of a study's rows, and of the table of integers that they add up to."""

    metrics: int = 0
    signs: tuple[int, ...] = ()  # For each specification, whether more is worse.

    @property
    def values(self) -> int:
        return self.metrics + len(self.signs)

    def places(self) -> dict[str, slice]:
        sizes = {
            "counts": 4,  # Runs, and those that diverged, broke a limit, or extrapolated.
            "status_steps": len(Status),
            "status_runs": len(Status),
            "missed": 1 + len(self.signs),  # By runs that did not diverge: any, and each.
            "digits": (2 + self.values) * exact_sum.SLOTS,
            "bins": (1 + self.values) * (2 * _BINS + 1),
        }
        ends = np.cumsum(list(sizes.values())).tolist()
        return {name: slice(end - sizes[name], end) for name, end in zip(sizes, ends, strict=True)}

    def unpack(self, rows: Any) -> Outcome:
        ends = np.cumsum([_FIRST, len(Status), self.values, len(self.signs)]).tolist()
        rest = (rows[..., start:stop] for start, stop in itertools.pairwise(ends))
        return Outcome._make([*(rows[..., k] for k in range(_FIRST)), *rest])

    def amounts(self, xp: Any, rows: Any) -> tuple[Any, Any, Any]:
        """What runs add to the table, in NumPy or JAX: to its first slots, and to which others."""
        found, places = self.unpack(rows), self.places()
        diverged, steps = found.diverged > 0, found.steps.astype(np.int64)
        broke = (found.excess > 0) | (diverged & xp.isnan(found.excess))
        flags = xp.stack([xp.ones_like(broke), diverged, broke, found.extrapolated > 0], -1)
        missed = (found.holds == 0) & ~diverged[..., None]
        # A run that diverged adds nothing to the sums or to the histograms, nor does infinity.
        values = xp.concatenate([found.loss[..., None], found.values], -1)
        values = xp.where(counted := xp.isfinite(values) & ~diverged[..., None], values, 0.0)
        squared = xp.where(diverged, 0.0, found.rms_error**2)[..., None]
        terms = xp.concatenate([values[..., :1], squared, values[..., 1:]], -1)
        slots, digits = exact_sum.digits_of(xp, terms)
        level = xp.clip(xp.ceil(xp.log(xp.maximum(xp.abs(values) * 1e40, 1)) / _BIN), 0, _BINS)
        middles = places["bins"].start + _BINS + (2 * _BINS + 1) * np.arange(1 + self.values)
        first = [flags, steps, steps > 0, missed.any(-1, keepdims=True), missed]
        bins = middles + (xp.sign(values) * level).astype(np.int64)
        return (
            xp.concatenate(first, -1, dtype=np.int64),
            xp.concatenate([places["digits"].start + slots, bins], -1),
            xp.concatenate([digits, counted], -1, dtype=np.int64),
        )

    def badness(self, xp: Any, rows: Any) -> Any:
        """By which runs are ranked: the loss, the excess, and each value. NaN is the worst."""
        found = self.unpack(rows)
        signed = found.values * np.array([1] * self.metrics + list(self.signs))
        values = xp.concatenate([xp.stack([found.loss, found.excess], -1), signed], -1)
        # The worst excess is that of a run that did not diverge.
        instead = np.where(np.arange(2 + self.values) == 1, -np.inf, np.inf)
        return xp.where((found.diverged > 0)[..., None] | xp.isnan(values), instead, values)

    def _counted(self, row: Array, index: Array, bars: Array) -> tuple[Array, Array, Array]:
        first, slots, amounts = self.amounts(jnp, row)
        notable = (self.badness(jnp, row) > bars).any()
        return notable, jnp.append(jnp.arange(len(first)), slots), jnp.append(first, amounts)

    def counting(self) -> Counting:
        return Counting(self._counted, self.places()["bins"].stop, bars=2 + self.values)


class Tally:
    """The running summary. Parts must come in the order of their runs.

    Its counts and sums are integers in one table, so they do not depend on who added which runs.
    A histogram's `column` is 0 for the loss, and the values follow.
    """

    def __init__(self, layout: Layout) -> None:
        self.layout, self._places = layout, layout.places()
        self._table = np.zeros(self._places["bins"].stop, np.int64)
        self.counts, self.status_steps, self.status_runs, self.missed, self._digits, bins = (
            self._table[place] for place in self._places.values()
        )
        self._bins, self.worst_excess = bins.reshape(1 + layout.values, -1), 0.0
        self.worst = [np.zeros((0, 2))] * (2 + layout.values)  # Rows of (index, badness).
        self.kept: list[np.ndarray] = []
        self.device = "cpu"

    @property
    def runs(self) -> int:
        return int(self.counts[0])

    def rows(self) -> Outcome:
        return self.layout.unpack(np.vstack(self.kept))

    def finite(self) -> np.ndarray:
        """For each column, the runs that did not diverge and have a finite value."""
        return self._bins.sum(1)

    def means(self) -> tuple[np.ndarray, float]:
        """Of each column over those runs, and of the squared RMS error."""
        sums, counts = exact_sum.totals(self._digits), self.finite()
        counts = np.where(counts > 0, counts, np.nan)
        return np.delete(sums, 1) / counts, sums[1] / counts[0]

    def bars(self) -> np.ndarray:
        """The badness that a later run must exceed to be among the worst."""
        return np.array([x[-1, 1] if len(x) == WORST_RUNS else -np.inf for x in self.worst])

    def add(self, part: Part) -> None:
        rows, self.device = part.results, part.device
        if self.runs < KEPT_RUNS:
            self.kept.append(rows[: KEPT_RUNS - self.runs].copy())
        if part.counts is None:
            with np.errstate(over="ignore"):
                first, slots, amounts = self.layout.amounts(np, rows)
            self._table[: first.shape[1]] += first.sum(0)
            np.add.at(self._table, slots.ravel(), amounts.ravel())
        else:
            self._table[part.counts[0]] += part.counts[1]
        self._rank(part.indices, rows)

    def _rank(self, indices: np.ndarray, rows: np.ndarray) -> None:
        worse = (badness := self.layout.badness(np, rows)) > self.bars()
        self.worst_excess = float(badness[:, 1].max(initial=self.worst_excess))
        for k in np.flatnonzero(worse.any(0)):
            new = np.stack([indices, badness[:, k]], 1)[worse[:, k]]
            ranked = np.vstack([self.worst[k], new])
            self.worst[k] = ranked[np.argsort(-ranked[:, 1], kind="stable")[:WORST_RUNS]]

    def histogram(self, column: int = 0) -> tuple[np.ndarray, np.ndarray]:
        """The centre and the count of each occupied bin, in rising order."""
        level = (occupied := np.flatnonzero(bins := self._bins[column])) - _BINS
        return np.sign(level) * np.exp((np.abs(level) - 0.5) * _BIN) / 1e40, bins[occupied]

    def quantile(self, q: float, column: int = 0) -> float:
        """Within 0.05 %, with diverged runs counted as infinite."""
        centres, counts = self.histogram(column)
        position = np.searchsorted(np.cumsum(counts), max(1, np.ceil(q * self.runs)))
        return float(centres[position]) if position < len(centres) else np.inf

    def to_arrays(self) -> dict[str, np.ndarray]:
        arrays: dict[str, Any] = {name: self._table[place] for name, place in self._places.items()}
        for name in _SPARSE:
            occupied = np.flatnonzero(arrays[name])
            arrays[name] = np.stack([occupied, arrays[name][occupied]])
        width = _FIRST + len(Status) + self.layout.values + len(self.layout.signs)
        kept = np.vstack([np.zeros((0, width)), *self.kept])
        arrays["kept"], arrays["measured"] = np.hsplit(kept, [_FIRST + len(Status)])
        arrays |= {f"worst{k or ''}": ranked for k, ranked in enumerate(self.worst)}
        return arrays | {"worst_excess": np.array(self.worst_excess)}

    @staticmethod
    def from_arrays(layout: Layout, arrays: dict[str, np.ndarray], device: str) -> "Tally":
        if "sums" in arrays:  # Versions 1 and 2 kept them rounded.
            arrays = arrays | {"digits": np.stack(exact_sum.digits_of(np, arrays["sums"]))}
        tally, kept = Tally(layout), arrays["kept"]
        arrays = {"missed": np.zeros(1, int), "measured": kept[:, :0]} | arrays  # Before version 4.
        for name, place in tally._places.items():  # An older release had fewer statuses.
            slots, amounts = arrays[name] if name in _SPARSE else (slice(len(x := arrays[name])), x)
            tally._table[place][slots] = amounts
        kept = np.pad(kept, [(0, 0), (0, _FIRST + len(Status) - kept.shape[1])])
        tally.kept, tally.device = [np.hstack([kept, arrays["measured"]])], device
        tally._rank(
            np.arange(len(kept)), tally.kept[0]
        )  # Before version 4, only losses were ranked.
        tally.worst = [arrays.get(f"worst{k or ''}", x) for k, x in enumerate(tally.worst)]
        tally.worst_excess = float(arrays["worst_excess"])
        return tally
