"""Choosing `past` and the scheduling function by held-out error."""

from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.base.checks import as_count, as_function
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.data.dictionary import MAX_FEATURES, DataDictionary, as_experiments, joined
from lpvdpc_jax.data.lifting import window_starts
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.identification.validation import HELPS, without_scheduling
from lpvdpc_jax.prediction.fitting import Record
from lpvdpc_jax.prediction.predictor import Predictor, shape_of
from lpvdpc_jax.prediction.regression import regressors

if TYPE_CHECKING:
    import pandas as pd

_PASTS = (1, 2, 3, 4, 6, 8, 12)
_AS_GOOD = 1.05
_MOST_SAMPLES = 50_000  # More would only take longer to rank the candidates.
_LTI = "none (LTI)"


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
        schedule: Its function of the output, for `Frozen` or `Iterated`, or `None`.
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
        if self.name == _LTI and len(self.errors) > 1:
            notes.append("The LPV terms do not clearly help on this record.")
        header = ("scheduling", *(f"past {past}" for past in pasts))
        return Table("Relative held-out error over the horizon", rows, header, notes)


def _default_schedules(outputs: tuple[str, ...]) -> dict[str, Callable[..., Any]]:
    families = (["{}"], ["{}^2"], ["{}", "{}^2"], ["sinc({})"], ["sinc({})", "cos({})"])
    terms = ([form.format(name) for form in family for name in outputs] for family in families)
    return {", ".join(each): Schedule(each, outputs) for each in terms}


def _simplest(candidates: list[_Candidate]) -> _Candidate:
    """The first one that is about as good as the best."""
    least = min(candidate.error for candidate in candidates)
    return next(candidate for candidate in candidates if candidate.error <= _AS_GOOD * least)


def _held_out(dictionary: DataDictionary, feedthrough: bool, schedule: Any) -> np.ndarray | None:
    """Each fold's error, or `None` if the record is too short to judge this size."""
    nu, ny, np_ = map(len, dictionary.names)
    if (dictionary.past + 1) * (1 + nu + ny) * (1 + np_) > MAX_FEATURES // 4:
        return None
    shape = shape_of(dictionary, "recursive", feedthrough)
    if len(window_starts(dictionary.lengths, shape.past + 1)) < 1.5 * regressors(shape):
        return None
    record = Record(joined(dictionary.experiments), dictionary.lengths, shape)
    fit = record.fit()
    errors = record.held_out_errors(fit.lift.levels[None], np.reshape(fit.ridge, 1), schedule)
    return errors.mean((1, 2, 3))


def select(
    data: Trajectory | Sequence[Trajectory],
    horizon: int,
    *,
    past: int | Sequence[int] | None = None,
    schedules: Mapping[str, Callable[..., Any]] | None = None,
    feedthrough: bool = False,
) -> Selection:
    """Choose `past` and the scheduling of a recursive predictor by four-fold validation.

    The smallest `past` within 5 % of the best wins. Scheduling must beat the LTI predictor by a
    tenth overall, and in every fold.

    Args:
        data: The record. Its p, if any, must be external signals, and is a candidate too.
        horizon: The samples over which errors count.
        past: The values to try. The default is 1, 2, 3, 4, 6, 8 and 12.
        schedules: Functions of y by name. The default is y, y², both, sinc y, and sinc y with
            cos y; pass `{}` for none.
        feedthrough: As for `Predictor`.
    """
    experiments = as_experiments(data, "data")
    pasts = _PASTS if past is None else sorted(as_count(each, "past") for each in np.ravel(past))
    names = experiments[0].names
    given = _default_schedules(names.y) if schedules is None else schedules
    options: dict[str, Any] = {_LTI: None} | ({", ".join(names.p): None} if names.p else {})
    options |= {
        ", ".join([name, *names.p]): as_function(f, "A schedule") for name, f in given.items()
    }

    def scheduled(name: str, experiments: Sequence[Trajectory]) -> Sequence[Trajectory]:
        if name == _LTI:
            return without_scheduling(experiments)
        return [
            each.with_schedule(options[name]) if options[name] else each for each in experiments
        ]

    share = min(1, _MOST_SAMPLES / max(1, sum(map(len, experiments))))
    sample = [each[: max(round(share * len(each)), 4 * horizon)] for each in experiments]
    tried: dict[str, list[_Candidate]] = {}
    for name, schedule in options.items():
        batched = eqx.filter_jit(jax.vmap(lambda y, f=schedule: jnp.atleast_1d(f(y))))
        on_host = None if schedule is None else lambda y, f=batched: np.asarray(f(y))
        record = scheduled(name, sample)
        found = (
            (p, _held_out(DataDictionary(record, p, horizon), feedthrough, on_host)) for p in pasts
        )
        tried[name] = [_Candidate(name, p, folds) for p, folds in found if folds is not None]
    if not tried[_LTI]:
        raise TooShort("The record is too short to hold any of it out. Record for longer.")

    lti = _simplest(tried[_LTI])
    best = min(tried[_LTI], key=lambda candidate: candidate.error)
    lpv = [_simplest(each) for name, each in tried.items() if each and name != _LTI]
    lpv = [
        each for each in lpv if each.error <= HELPS * best.error and np.all(each.folds < best.folds)
    ]
    chosen = _simplest(lpv) if lpv else lti
    dictionary = DataDictionary(scheduled(chosen.name, experiments), chosen.past, horizon)
    errors = {name: {each.past: each.error for each in found} for name, found in tried.items()}
    return Selection(
        Predictor(dictionary, feedthrough=feedthrough), options[chosen.name], chosen.name, errors
    )
