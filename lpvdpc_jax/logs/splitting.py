"""Cutting a record into experiments, and saying where and why."""

import numpy as np

from lpvdpc_jax.logs import limits
from lpvdpc_jax.logs.clock import Clock
from lpvdpc_jax.logs.loading import Loaded
from lpvdpc_jax.logs.source import Source

_SHOWN = 5


def split(source: Source, loaded: Loaded, clock: Clock | None) -> tuple[list[slice], list[str]]:
    """The rows of each experiment, and what the user should be told."""
    places, place = loaded.places, source.place
    columns = loaded.signals | ({clock.column: clock.seconds} if clock else {})
    complete = np.ones(len(places), bool)
    causes: list[tuple[int, str]] = []
    count = 0
    for index, values in columns.items():
        name, missing = source.names[index], ~np.isfinite(values)
        if missing.all():
            raise ValueError(f"{name!r} holds no numbers. Choose another column.")
        complete &= ~missing
        starts, ends = _runs(missing, missing[1:] & missing[:-1])
        count += len(starts)
        for start, end in zip(starts[:_SHOWN], ends, strict=False):
            first, last = places[start], places[end - 1]
            where = f"on {place} {first}" if first == last else f"on {place}s {first} to {last}"
            if start and places[start - 1] == first:  # A row that was made up within a gap.
                where = f"after {place} {first}"
            causes.append((start, f"{name!r} is missing {where}"))

    # A header may be repeated on each page, so it marks a restart only if no clock says better.
    restarts = np.diff(np.searchsorted(source.repeated_headers, places)) > 0
    jumps = clock.jumps if clock else restarts
    count += jumps.sum()
    for row in np.flatnonzero(jumps)[:_SHOWN] + 1:
        cause = _jump(clock, row) if clock else "the header is repeated above"
        causes.append((row, f"{cause} {place} {places[row]}"))

    shown = [cause for _, cause in sorted(causes)[:_SHOWN]]
    why = "; ".join(shown + [f"and {count - len(shown):,} more"] * int(count > len(shown)))
    starts, ends = _runs(complete, complete[1:] & complete[:-1] & ~jumps)
    useful = ends - starts > 1
    if not useful.any():
        raise ValueError(
            f"No two consecutive {place}s are complete{why and ': '}{why}. "
            "Give a record in which the chosen columns are sampled together."
        )
    if useful.sum() > limits.MAX_EXPERIMENTS:
        raise ValueError(
            f"The record falls into {useful.sum():,} experiments, and the limit is "
            f"{limits.MAX_EXPERIMENTS:,}: {why}. Fill in or resample the record first."
        )
    pieces = [slice(int(a), int(b)) for a, b in zip(starts[useful], ends[useful], strict=True)]

    notes = []
    if causes:
        kept = int((ends - starts)[useful].sum())
        outcome = f"split into {len(pieces):,} experiments" if len(pieces) > 1 else "trimmed"
        lone = " A single row between two breaks is left out." if not useful.all() else ""
        notes.append(
            f"The record was {outcome}, keeping {kept:,} of {len(places):,} rows: {why}.{lone}"
        )
    hollow = [row for row in source.hollow_rows if places[0] < row < places[-1]]
    if hollow and not clock:
        notes.append(
            f"The empty cells of {place} {hollow[0]}, and any rows like it, were skipped. There is "
            "no time column to show whether a sample was lost. If so, write NaN in those cells."
        )
    return pieces, notes


def _runs(members: np.ndarray, joined: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The starts and ends of runs of members, where `joined[k]` ties row k to row k + 1."""
    starts = np.flatnonzero(members & ~np.r_[False, joined])
    return starts, np.flatnonzero(members & ~np.r_[joined, False]) + 1


def _jump(clock: Clock, row: int) -> str:
    step = clock.seconds[row] - clock.seconds[row - 1]
    if clock.coarse and step == 0:
        return "too few or too many rows share the stamp on"
    if step > 0:
        return f"time advances by {step:.6g} s instead of {clock.dt:g} s on"
    return f"time goes back by {-step:.6g} s on" if step else "time repeats on"
