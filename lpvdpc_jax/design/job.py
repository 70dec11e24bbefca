"""The job that a controller is designed for: what it will follow, and what it must meet."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.base.checks import as_signal, require_finite
from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.learning.steady_state import Roles, nearest_rest
from lpvdpc_jax.screening.screen import Screening
from lpvdpc_jax.twin.ensemble import SET_POINTS, Ensemble

_LONGEST = 3000  # Blocks of a run.
_MOST_PIECES = 8
_NEAREST = 16  # Of the twin's set points, so many stand for a job that hardly moves.
_BEYOND = 0.05  # Of an output's recorded range.
GUESSED = 0.5  # The same, from which the twin is no guide at all.

References = tuple[np.ndarray, ...]


def as_references(given: Any, ny: int, zones: tuple[int, ...], rows: int) -> References:
    """Each as (step, ny), at one step in `rows` samples. A zone's column is zero."""
    if given is None:
        return ()
    tracked = np.setdiff1d(np.arange(ny), zones)

    def is_profile(item: Any) -> bool:
        return np.ndim(item) > 1 or (np.ndim(item) == 1 and len(item) not in (ny, len(tracked)))

    def checked(profile: Any) -> np.ndarray:
        signal = np.asarray(as_signal(profile, "reference", finite=False))
        if signal.shape[1] not in (ny, len(tracked)) or len(signal) < 2:
            raise ValueError(
                f"reference must have shape (time, {len(tracked)}), with a row for each sample of "
                f"the record's dt, not {signal.shape}. Give several as a list."
            )
        whole = np.zeros((len(signal), ny))
        whole[:, tracked] = signal[:, tracked] if signal.shape[1] == ny else signal
        require_finite(whole, "reference")
        return whole[::rows]

    several = isinstance(given, Sequence) and len(given) and all(map(is_profile, given))
    return tuple(map(checked, given if several else [given]))


def ends_of(references: References) -> np.ndarray:
    """The least and the most of each output."""
    rows = np.vstack(references)
    return np.array([rows.min(0), rows.max(0)])


def share_of_record(references: References, screening: Screening) -> float:
    """How much of a recorded range the job spans, in the output that it moves most."""
    if not references:
        return 1.0
    spans = np.ptp(joined(screening.experiments)[1], axis=0)
    return float(np.max(np.ptp(ends_of(references), axis=0) / (spans + 1e-300)))


def samples_a_move(references: References) -> float:
    """How long a job takes over a move by half of its range, as a set point lasts in steps."""
    travel = sum(np.abs(np.diff(each, axis=0)).sum(0) for each in references)
    moves = np.max(2 * travel / (np.ptp(ends_of(references), axis=0) + 1e-300))
    return sum(map(len, references)) / max(moves, SET_POINTS * len(references))


def near_points(twin: Ensemble, references: References) -> np.ndarray:
    """Which of the twin's set points lie within the job's range."""
    y = twin.set_points
    away = (np.abs(y - np.clip(y, *ends_of(references))) / twin.spans)[:, twin.tracked].max(1)
    return away <= np.sort(away)[:_NEAREST].max()


def beyond_the_record(twin: Ensemble, references: References) -> Iterator[tuple[float, str]]:
    """For each output that the job takes there: by what share of the range, and the words."""
    recorded = np.asarray(twin.recorded)[:, twin.nu :]
    for output in twin.tracked if references else ():
        (low, high), (least, most) = ends_of(references)[:, output], recorded[:, output]
        if (share := max(least - low, high - most) / (most - least + 1e-300)) > _BEYOND:
            words = f"The reference takes {twin.names.y[output]!r} from {low:.4g} to {high:.4g}"
            yield share, f"{words}, and the record has it only from {least:.4g} to {most:.4g}."


class Job(NamedTuple):
    """The references as runs on a twin. Shorter ones hold their last value."""

    references: np.ndarray  # (run, step, ny)
    starts: np.ndarray  # (run, member, `[u, y]`): at rest on the first value.
    cut: bool  # Whether those are only pieces of what was given.


def job_on(twin: Ensemble, references: References, box: np.ndarray) -> Job:
    """`box` has the inputs' lower and upper limits."""
    steps = max(min(max(map(len, references)), _LONGEST * twin.every), twin.hold // 2)
    pieces = [each[at : at + steps] for each in references for at in range(0, len(each), steps)]
    cut = len(pieces) > min(len(references), _MOST_PIECES)
    if len(pieces) > _MOST_PIECES:
        pieces.sort(key=lambda piece: -(np.abs(np.diff(piece, axis=0)) / twin.spans).sum())
    runs = np.array(
        [np.pad(x, [(0, steps - len(x)), (0, 0)], "edge") for x in pieces[:_MOST_PIECES]]
    )
    first, tracked = runs[:, 0, twin.tracked], twin.nu + twin.tracked
    away = (twin.rests[:, tracked] - first[:, None]) / twin.spans[twin.tracked]
    seeds, starts = np.asarray(twin.points)[:, (away**2).sum(-1).argmin(1)], []
    for member, points in enumerate(seeds):
        equation, points[:, tracked] = twin.equation(member), first
        offset, scale, *_ = equation.scales
        rests = nearest_rest(equation, (points - offset) / scale, Roles(twin.measured))
        rests = np.where(np.isfinite(rests), rests * scale + offset, points)
        rests[:, tracked], rests[:, : twin.nu] = first, rests[:, : twin.nu].clip(*box)
        starts.append(rests)
    return Job(runs, np.stack(starts, 1), cut)
