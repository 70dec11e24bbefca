"""Choosing `past` and the scheduling function by held-out error."""

# It reaches into the regression of a `Predictor`, whose parts are not for users.
# pyright: reportPrivateUsage=false

import warnings
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import numpy as np

from lpvdpc_jax.base.checks import as_count, as_function
from lpvdpc_jax.base.errors import DataWarning
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.data.dictionary import (
    MAX_FEATURES,
    DataDictionary,
    as_experiments,
    joined,
    with_function,
)
from lpvdpc_jax.data.functions import on_windows, reach_of
from lpvdpc_jax.data.lifting import window_starts
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.learning.validation import HELPS, without_scheduling
from lpvdpc_jax.prediction.fitting import Record
from lpvdpc_jax.prediction.predictor import Offsets, Predictor, shape_of
from lpvdpc_jax.prediction.regression import Follower, regressors
from lpvdpc_jax.screening.screen import UNRELATED, Screening, screen

if TYPE_CHECKING:
    import pandas as pd

_LAGS = (1, 2, 3, 4, 6, 8, 12)
_COVERED_BY_LAGS = 2  # Samples of dead time.
_AS_GOOD = 1.05
_MOST_SAMPLES = 50_000  # More would only take longer to rank the candidates.
LTI = "none (LTI)"


class TooShort(ValueError):
    """No candidate can be judged on this record."""


class _Candidate(NamedTuple):
    name: str
    past: int
    folds: np.ndarray  # The mean squared error in each.

    @property
    def error(self) -> float:
        return max(float(np.sqrt(self.folds.mean())), 1e-9)  # Below this, all are exact.


@dataclass(frozen=True)
class Selection(Tabular):
    """What `select` returns.

    Attributes:
        predictor: The chosen predictor, from the whole record.
        schedule: Its function, for a strategy such as `Frozen`, or `None`.
        name: The name of the chosen scheduling.
        errors: For each scheduling tried, the held-out RMS error over the horizon at each
            `past`, relative to the outputs' standard deviation.
    """

    predictor: Predictor
    schedule: Callable[..., Any] | None
    name: str
    errors: dict[str, dict[int, float]]

    @property
    def past(self) -> int:
        """The chosen `past`."""
        return self.predictor.past

    def _past_of_last(self) -> int:
        """The `past` for the last scheduling that was tried, whether or not it was chosen."""
        errors = list(self.errors.values())[-1]
        if len(errors) < 2:
            raise TooShort("The record is too short to compare two values of past.")
        return min(past for past in errors if errors[past] <= _AS_GOOD * min(errors.values()))

    def to_pandas(self) -> "pd.DataFrame":
        """The errors, with a row for each `past`."""
        import pandas as pd

        return pd.DataFrame(self.errors).rename_axis("past")

    def _table(self) -> Table:
        pasts = sorted({past for errors in self.errors.values() for past in errors})
        rows = [
            (name, *(f"{errors[past]:.3g}" if past in errors else "" for past in pasts))
            for name, errors in self.errors.items()
        ]
        notes = [f"Chosen: past {self.past}, scheduling {self.name}."]
        if any(delays := self.predictor.dictionary.delay):
            notes.append(f"That past holds a dead time of {', '.join(map(str, delays))} samples.")
        if self.name == LTI and len(self.errors) > 1:
            notes.append("The LPV terms do not clearly help on this record.")
        header = ("scheduling", *(f"past {past}" for past in pasts))
        return Table("Relative held-out error over the horizon", rows, header, notes)


def default_schedules(outputs: tuple[str, ...], periods: Sequence[float]) -> dict[str, Schedule]:
    families = (["{}"], ["{}^2"], ["{}", "{}^2"], ["sinc({})"], ["sinc({})", "cos({})"])
    terms = [[form.format(name) for form in family for name in outputs] for family in families]
    angles = [name for name, period in zip(outputs, periods, strict=True) if period == 2 * np.pi]
    terms += [[f"{f}({name})" for f in ("sin", "cos") for name in angles]] * bool(angles)
    return {", ".join(each): Schedule(each, outputs) for each in terms}


def _simplest(candidates: list[_Candidate]) -> _Candidate:
    """The first one that is about as good as the best."""
    least = min(candidate.error for candidate in candidates)
    return next(candidate for candidate in candidates if candidate.error <= _AS_GOOD * least)


def _follower(schedule: Any) -> Follower | None:
    if schedule is None:
        return None
    if isinstance(schedule, Schedule):
        return Follower(schedule._values, reach_of(schedule).samples)
    compiled = eqx.filter_jit(lambda u, y: on_windows(schedule, u, y))
    return Follower(lambda u, y: np.asarray(compiled(u, y)), reach_of(schedule).samples)


def _record(dictionary: DataDictionary, feedthrough: bool, follower: Follower | None) -> Record:
    aligned, shape = dictionary._aligned(), shape_of(dictionary, "recursive", feedthrough)
    return Record(joined(aligned.experiments), aligned.lengths, shape, follower)


def _held_out(
    dictionary: DataDictionary, feedthrough: bool, follower: Follower | None
) -> np.ndarray | None:
    """Each fold's error, or `None` if the record is too short to judge this size."""
    (nu, ny, np_), lag = map(len, dictionary.names), dictionary.past - max(dictionary.delay)
    if (lag + 1) * (1 + nu + ny) * (1 + np_) > MAX_FEATURES // 4:
        return None
    shape = shape_of(dictionary, "recursive", feedthrough)
    if len(window_starts(dictionary.lengths, shape.past + 1)) < 1.5 * regressors(shape):
        return None
    record = _record(dictionary, feedthrough, follower)
    fit = record.fit()
    errors = record.held_out_errors(fit.lift.levels[None], np.reshape(fit.ridge, 1), follower)
    return errors.mean((1, 2, 3))


def delays_for(screening: Screening, past: Any) -> tuple[int, ...]:
    """The dead times to set apart. A given past counts as before, and lags cover short ones."""
    apart = past is None and max(screening.delays) > _COVERED_BY_LAGS
    return screening.delays if apart else (0,) * len(screening.delays)


def select(
    data: Trajectory | Sequence[Trajectory],
    horizon: int,
    *,
    past: int | Sequence[int] | None = None,
    schedules: Mapping[str, Callable[..., Any]] | None = None,
    feedthrough: bool = False,
    progress: bool = True,
) -> Selection:
    """Choose `past` and the scheduling of a recursive predictor by four-fold validation.

    The record is screened first, as for `learn`. The smallest `past` within 5 % of the best wins.
    Scheduling must beat the LTI predictor by a tenth overall, and in every fold.

    Args:
        data: The record. Its p, if any, must be external signals, and is a candidate too.
        horizon: The samples over which errors count.
        past: The values to try. The default is 1, 2, 3, 4, 6, 8 and 12, beyond the dead time.
        schedules: Functions by name. The default is y, y², both, sinc y, and sinc y with
            cos y; pass `{}` for none.
        feedthrough: As for `Predictor`.
        progress: Whether to show a progress bar.

    Returns:
        The chosen `predictor` and `schedule`, and a table of all that was tried.
    """
    screening = screen(as_experiments(data, "data"), feedthrough)
    pasts = None if past is None else sorted(as_count(each, "past") for each in np.ravel(past))
    screening.tell(as_count(horizon, "horizon"), pasts[-1] if pasts else None)
    selection = select_from(screening, horizon, pasts, schedules, feedthrough, progress)
    if selection.name == LTI and not screening.responds:
        warnings.warn(UNRELATED, DataWarning, stacklevel=2)
    return selection


@one_blas_thread()
def select_from(
    screening: Screening,
    horizon: int,
    pasts: Sequence[int] | None,
    schedules: Mapping[str, Callable[..., Any]] | None,
    feedthrough: bool,
    progress: bool,
) -> Selection:
    """`select`, after the screening."""
    experiments, delays = screening.experiments, delays_for(screening, pasts)
    pasts = [max(delays) + lag for lag in _LAGS] if pasts is None else pasts
    names, settings = experiments[0].names, {"delay": delays, "period": screening.periods}
    given = default_schedules(names.y, screening.periods) if schedules is None else schedules
    options: dict[str, Any] = {LTI: None} | ({", ".join(names.p): None} if names.p else {})
    options |= {
        ", ".join([name, *names.p]): as_function(f, "A schedule") for name, f in given.items()
    }

    def scheduled(name: str, experiments: Sequence[Trajectory]) -> Sequence[Trajectory]:
        if name == LTI:
            return without_scheduling(experiments)
        return with_function(experiments, options[name])

    share = min(1, _MOST_SAMPLES / max(1, sum(map(len, experiments))))
    sample = [
        each[: max(round(share * len(each)), 4 * (horizon + max(delays)))] for each in experiments
    ]
    tried: dict[str, list[_Candidate]] = {}
    with progress_bar(len(options) * len(pasts), 0, "fit", progress, logged=True) as bar:
        for name, schedule in options.items():
            record, follower, tried[name] = scheduled(name, sample), _follower(schedule), []
            for past in pasts:
                dictionary = DataDictionary(record, past, horizon, **settings)
                if (folds := _held_out(dictionary, feedthrough, follower)) is not None:
                    tried[name].append(_Candidate(name, past, folds))
                bar.update()
    if not tried[LTI]:
        raise TooShort("The record is too short to hold any of it out. Record for longer.")

    lti = _simplest(tried[LTI])
    best = min(tried[LTI], key=lambda candidate: candidate.error)
    lpv = [_simplest(each) for name, each in tried.items() if each and name != LTI]
    lpv = [
        each for each in lpv if each.error <= HELPS * best.error and np.all(each.folds < best.folds)
    ]
    chosen = _simplest(lpv) if lpv else lti
    schedule, record = options[chosen.name], scheduled(chosen.name, experiments)
    dictionary = DataDictionary(record, chosen.past, horizon, **settings)
    errors = {name: {each.past: each.error for each in found} for name, found in tried.items()}
    return Selection(fitted(dictionary, schedule, feedthrough), schedule, chosen.name, errors)


@one_blas_thread()
def fitted(dictionary: DataDictionary, schedule: Any, feedthrough: bool) -> Predictor:
    """The predictor whose ridge and offsets are judged with the function itself."""
    if schedule is None:
        return Predictor(dictionary, feedthrough=feedthrough)
    fit = _record(dictionary, feedthrough, _follower(schedule)).fit()
    offsets: Any = Offsets(fit.lift.levels)
    return Predictor(dictionary, fit.ridge, feedthrough=feedthrough, affine=offsets)
