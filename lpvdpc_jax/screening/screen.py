"""Screening a record for what would mislead a fit, before anything is fitted."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpvdpc_jax.base.checks import is_concrete
from lpvdpc_jax.base.errors import DataWarning, Unusable
from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.data.angles import unwrapped, whole_turns
from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.data.trajectory import Names, Trajectory
from lpvdpc_jax.screening.deadtime import dead_times
from lpvdpc_jax.screening.feedback import feedback_share, followers, refusal, rows_late
from lpvdpc_jax.screening.glitches import bridged, fillers, spikes
from lpvdpc_jax.screening.wrapping import period_of

AFTER_DEAD_TIME = 10  # Samples of response that an automatic horizon holds at least.
USUAL_HORIZON = 15  # Beyond the dead time, to judge by before any horizon is known.
UNRELATED = (
    "The output seems unrelated to the input: no delay shows a response. Check the columns, or "
    "record larger and longer steps."
)
_LISTED = 8
_MOVED = {
    -1: "Each row holds the output that follows its input, so the outputs are moved a row later.",
    1: "Each input follows from the next row's output, so the outputs are moved a row earlier.",
}


@dataclass(frozen=True)
class Screening:
    """A record as it should be fitted, and what was found in it.

    Attributes:
        experiments: Unwrapped, and split where samples are left out.
        delays: Each input's dead time.
        periods: Each output's period, or zero.
        repairs: What was changed.
        refusals: Why no controller can come of it.
        responds: Whether any output clearly responds to an input, as far as that can be told.
        feedback: The largest share of an input's innovations that the outputs explain, or zero.
        averaged: Whether each input is a mean of several rows of the log.
        log: `[u, y, p]` of all experiments as they were given, with NaN where samples are left out.
        left_out: Their values, with NaN elsewhere, or no rows at all if there are none.
        log_dt: The time between those rows.
    """

    experiments: tuple[Trajectory, ...]
    delays: tuple[int, ...]
    periods: tuple[float, ...]
    repairs: tuple[str, ...]
    refusals: tuple[str, ...]
    responds: bool
    feedback: float
    log: np.ndarray
    left_out: np.ndarray
    log_dt: float | None
    averaged: bool = False

    @property
    def findings(self) -> tuple[str, ...]:
        """The repairs and the dead times, in words."""
        first = self.experiments[0]
        return self.repairs + tuple(
            f"Input {name!r} has a dead time of {delay} sample{'s' * (delay > 1)}"
            + (f" ({delay * first.dt:g} s)." if first.dt else ".")
            for name, delay in zip(first.names.u, self.delays, strict=True)
            if delay
        )

    def uncovered(self, horizon: int, past: int | None = None) -> list[str]:
        """What to say of a horizon or a past that the dead time leaves too little of."""
        dead, notes = max(self.delays), []
        start = f"The record shows a dead time of {dead} samples, which"
        if dead and horizon < dead + min(AFTER_DEAD_TIME, max(3, dead // 2)):
            notes.append(
                f"{start} a horizon of {horizon} does not cover. "
                f"Use a horizon of at least {dead + AFTER_DEAD_TIME}."
            )
        if dead and past is not None and past <= dead:
            notes.append(
                f"{start} past = {past} does not cover. Use a past of at least {dead + 2}, "
                "or leave it out."
            )
        return notes

    def tell(self, horizon: int, past: int | None = None) -> None:
        """Raise and warn, for a caller that a user has called."""
        if self.refusals:
            raise Unusable(" ".join(self.refusals))
        for note in (*self.repairs, *self.uncovered(horizon, past)):
            warnings.warn(note, DataWarning, stacklevel=3)


def _left_out(name: str, masks: Sequence[np.ndarray], values: np.ndarray) -> str:
    places = []
    for number, mask in enumerate(masks, 1):
        edges = np.flatnonzero(np.diff(mask, prepend=False, append=False)).reshape(-1, 2)
        where = f" of experiment {number}" * (len(masks) > 1)
        places += [(f"{a}" if b == a + 1 else f"{a} to {b - 1}") + where for a, b in edges]
    listed = ", ".join(places[:_LISTED]) + f" and {len(places) - _LISTED} more" * (
        len(places) > _LISTED
    )
    many, distinct = len(values) > 1, np.unique(values)
    what = f"the filler {distinct[0]:g}" if many and len(distinct) == 1 else "fillers or spikes"
    what = what if many else f"a filler or spike of {distinct[0]:g}"
    return (
        f"{name!r} holds {what} in row{'s' * many} {listed}, counted from 0. "
        f"{'They are' if many else 'It is'} left out as missing."
    )


class _Repair:
    """Copies of the experiments as `[u, y, p]`, in which missing samples are bridged."""

    def __init__(self, experiments: Sequence[Trajectory]) -> None:
        self.names: Names = experiments[0].names
        self.nu, self.ny = len(self.names.u), len(self.names.y)
        self.recorded = [np.hstack(joined([each])) for each in experiments]
        self.tables = [table.copy() for table in self.recorded]
        self.missing = [np.zeros(table.shape, bool) for table in self.tables]

    def drop_fillers(self, column: int) -> None:
        is_output = self.nu <= column < self.nu + self.ny
        whole, ends = np.vstack(self.tables), np.cumsum([len(table) for table in self.tables])
        found = fillers(whole[:, column], whole[:, : self.nu] if is_output else None)
        for table, missing, part in zip(
            self.tables, self.missing, np.split(found, ends[:-1]), strict=True
        ):
            missing[:, column] = part
            # Held, since a line from one end of a wrapped range to the other would hide the jump.
            last = np.maximum.accumulate(np.where(part, part.argmin(), np.arange(len(part))))
            table[:, column] = table[last, column]

    def unwrap(self, column: int) -> float:
        outputs = [table[:, column] for table in self.tables]
        period = period_of([table[:, : self.nu] for table in self.tables], outputs)
        middle = (max(map(np.max, outputs)) + min(map(np.min, outputs))) / 2
        for table in self.tables if period else ():
            y = unwrapped(table[:, [column]], [period])
            middle = y.mean(0) if np.ndim(middle) == 0 and np.ptp(y) < period else middle
            table[:, [column]] = y - whole_turns(y.mean(0) - middle, [period])
        return period

    def drop_spikes(self, column: int) -> None:
        for table, missing in zip(self.tables, self.missing, strict=True):
            y = bridged(table[:, column], missing[:, column])
            missing[:, column] |= spikes(y, table[:, : self.nu])
            table[:, column] = bridged(y, missing[:, column])

    def move_outputs(self, late: int) -> None:
        """Put each y beside the u that was applied after it, which costs one row."""
        own, others = (slice(1, None), slice(-1))[::late]
        is_output = np.isin(np.arange(self.tables[0].shape[1]), self.nu + np.arange(self.ny))
        for parts in (self.tables, self.missing):
            parts[:] = [np.where(is_output, part[own], part[others]) for part in parts]

    def notes(self) -> list[str]:
        missing, recorded = np.vstack(self.missing), np.vstack(self.recorded)
        return [
            _left_out(
                name,
                [each[:, column] for each in self.missing],
                recorded[missing[:, column], column],
            )
            for column, name in enumerate(name for names in self.names for name in names)
            if missing[:, column].any()
        ]

    def signals(self, table: np.ndarray) -> list[np.ndarray]:
        return np.split(table, [self.nu, self.nu + self.ny], axis=1)

    def pieces(self, dt: float | None) -> tuple[Trajectory, ...]:
        found = []
        for table, missing in zip(self.tables, self.missing, strict=True):
            edges = np.flatnonzero(np.diff(~missing.any(1), prepend=False, append=False))
            for start, end in edges.reshape(-1, 2):
                u, y, p = self.signals(table[start:end])
                found.append(Trajectory(u, y, p, dt, names=self.names))
        return tuple(found)


def screen(experiments: Sequence[Trajectory], feedthrough: bool = False) -> Screening:
    """Leave out glitches, unwrap, look for feedback, and measure the dead times, in that order."""
    if not is_concrete(experiments):
        raise TypeError("A record's values are read here. Call this outside jit, vmap and grad.")
    if not any(map(len, experiments)):
        raise ValueError("data holds no samples. Record an experiment first.")
    experiments = [each for each in experiments if len(each)]
    repair, names = _Repair(experiments), experiments[0].names
    outputs, lengths = range(repair.nu, repair.nu + repair.ny), [len(each) for each in experiments]
    with one_blas_thread():
        for column in range(sum(map(len, names))):
            repair.drop_fillers(column)
        periods = tuple(map(repair.unwrap, outputs))
        for column in outputs:
            repair.drop_spikes(column)
        signals = repair.signals(np.vstack(repair.tables))
        following = followers(signals, lengths, feedthrough)
        late = 0 if following or feedthrough else rows_late(signals, lengths)
        notes, log, missing = repair.notes(), np.vstack(repair.recorded), np.vstack(repair.missing)
        if late:
            repair.move_outputs(late)
            signals, lengths = repair.signals(np.vstack(repair.tables)), [n - 1 for n in lengths]
        feedback = feedback_share(signals, lengths)
        delays, responds = dead_times(signals, lengths)
    repairs = notes + [
        f"Output {name!r} wraps, with jumps of {period:g}{' (2π)' * (period == 2 * np.pi)}. "
        "It is unwrapped, and a controller takes the short way round."
        for name, period in zip(names.y, periods, strict=True)
        if period
    ]
    repairs += [_MOVED[late]] if late else []
    refusals = tuple(refusal(names.u[index]) for index in following)
    dt = next((each.dt for each in experiments if each.dt), None)
    if repairs:
        experiments = repair.pieces(dt)
    if following or feedthrough or max(delays) + 8 > max(map(len, experiments)):
        delays = (0,) * repair.nu
    return Screening(
        tuple(experiments),
        delays,
        periods,
        tuple(repairs),
        refusals,
        responds or feedthrough,
        feedback,
        np.where(missing, np.nan, log),
        np.where(missing, log, np.nan)[: len(log) * missing.any()],
        dt,
    )
