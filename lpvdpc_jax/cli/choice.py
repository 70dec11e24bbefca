"""What `check` and `fit` share: one choice of predictor for a log, and one verdict on it."""

import argparse
import dataclasses
import warnings
from typing import Any

import jax
import numpy as np

from lpvdpc_jax.base.errors import DataWarning, Unusable
from lpvdpc_jax.base.keys import generator
from lpvdpc_jax.cli.flags import HOLDOUT
from lpvdpc_jax.cli.logs import Source
from lpvdpc_jax.data.diagnosis import Diagnosis
from lpvdpc_jax.data.dictionary import DataDictionary, split, with_function
from lpvdpc_jax.data.trajectory import Names
from lpvdpc_jax.learning.learned import Learned, learned_from
from lpvdpc_jax.learning.rate import slow_experiments
from lpvdpc_jax.learning.search import check_horizon, identify
from lpvdpc_jax.learning.selection import Selection, TooShort, delays_for, fitted, select_from
from lpvdpc_jax.learning.validation import Validation, validate
from lpvdpc_jax.prediction.predictor import Predictor
from lpvdpc_jax.screening.screen import AFTER_DEAD_TIME, UNRELATED, Screening, screen

_NEAR_SPREAD = 0.7
_WIDE = 20  # Columns. Of fewer, some may be matrices, which only the file tells.


@dataclasses.dataclass(frozen=True)
class Choice:
    """The settings for a log. `search` is what chose them, if its table is worth printing."""

    screening: Screening
    dictionary: DataDictionary
    schedule: Any
    diagnosis: Diagnosis
    search: Selection | Learned | None
    validation: Validation | None

    def predictor(self, feedthrough: bool) -> Predictor:
        """From the whole log."""
        if self.search is not None:
            return self.search.predictor
        return fitted(self.dictionary, self.schedule, feedthrough)

    def parts(self, source: Source) -> list[Any]:
        """What both commands print first."""
        log = source.table()
        log = dataclasses.replace(log, notes=(*log.notes, *self.screening.findings))
        return [log.text(), self.search, self.diagnosis]

    def data(self, source: Source) -> dict[str, Any]:
        found, screening = dataclasses.asdict(self.diagnosis), self.screening
        measured = {"delay": screening.delays, "period": screening.periods}
        return {
            "log": source.data(),
            "screening": measured | {"findings": screening.findings},
            "diagnosis": found | {"sufficient": self.diagnosis.sufficient},
        }


def describe(predictor: Predictor) -> dict[str, Any]:
    """A predictor's settings, for JSON."""
    sizes = {"past": predictor.past, "horizon": predictor.horizon, "form": predictor.form}
    fit = {"regularization": predictor.regularization, "affine": predictor.affine}
    return sizes | fit | predictor.dictionary.names._asdict()


def _held_out(
    dictionary: DataDictionary, schedule: Any, feedthrough: bool, share: float
) -> Validation | None:
    """The errors on the record's end, of a predictor with these settings from the rest."""
    built, tested = split(dictionary.experiments, 1 - share)
    if (
        min(max(map(len, part), default=0) for part in (built, tested))
        < dictionary.past + dictionary.horizon
    ):
        return None
    if not (start := dictionary._with(built)).diagnose("recursive").sufficient:
        return None
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The diagnosis is printed in full.
        return validate(fitted(start, schedule, feedthrough), tested, schedule)


def _poorly_predicted(validation: Validation, screening: Screening) -> list[str]:
    errors = (validation.lpv or validation.lti).multi_step[
        : max(screening.delays) + AFTER_DEAD_TIME
    ]
    spreads = np.vstack([each.y for each in screening.experiments]).std(0)
    return [
        f"On held-out samples, {name!r} is predicted {len(errors)} ahead with an error of "
        f"{error:.3g}, which is near its own spread of {spread:.3g} or above. Check the columns, "
        "try --p learn, or record larger and longer steps."
        for name, error, spread in zip(validation.names.y, errors[-1], spreads, strict=True)
        if not error < _NEAR_SPREAD * spread
    ]


def _selected(
    source: Source, screening: Screening, horizon: int, args: argparse.Namespace
) -> tuple[DataDictionary, Any, Selection | None]:
    schedule, past, selection = source.schedule, args.past, None
    delays, automatic = delays_for(screening, past), source.search == "auto"
    if (automatic or past is None) and not screening.refusals:
        given = {} if schedule is None else {", ".join(schedule.names): schedule}
        options = (past and [past], None if automatic else given, args.feedthrough, True)
        try:
            selection = select_from(screening, horizon, *options)
            schedule = selection.schedule if automatic else schedule
            past = selection.past if automatic else selection._past_of_last()
        except TooShort:
            pass  # The diagnosis will say how much data it takes.
    record, past = (
        with_function(screening.experiments, schedule),
        max(delays) + 2 if past is None else past,
    )
    dictionary = DataDictionary(record, past, horizon, delay=delays, period=screening.periods)
    return dictionary, schedule, selection if automatic else None


def check_width(args: argparse.Namespace) -> None:
    """From the flags alone, since a log of hundreds of columns takes seconds to read."""
    if len(args.u) + len(args.y) > _WIDE:
        horizon = AFTER_DEAD_TIME if args.horizon is None else args.horizon
        check_horizon(horizon, Names(args.u, args.y, ()), None if "learn" in args.p else 1)


def _check_size(source: Source, horizon: int, past: int | None) -> None:
    """The screening of a wide log takes minutes, so the limits are tested before it too."""
    check_horizon(horizon, source.experiments[0].names, None if source.search == "learn" else 1)
    DataDictionary(source.experiments, 1 if past is None else past, horizon)._depth("recursive")


def choose(source: Source, args: argparse.Namespace, holdout: float = HOLDOUT) -> Choice:
    """Screen the log, choose whatever the flags leave open, and judge the result."""
    for flag in ("past", "feedthrough", "regularization", "iterated"):
        if source.search == "learn" and getattr(args, flag, None) not in (None, False):
            raise ValueError(f"--{flag} does not combine with --p learn. Leave it out.")
    _check_size(source, AFTER_DEAD_TIME if args.horizon is None else args.horizon, args.past)
    screening = screen(source.experiments, args.feedthrough)
    horizon = max(screening.delays) + AFTER_DEAD_TIME if args.horizon is None else args.horizon
    _check_size(source, horizon, args.past)
    for note in screening.uncovered(horizon, args.past):
        warnings.warn(note, DataWarning, stacklevel=1)
    problems, search, validation = list(screening.refusals), None, None
    if source.search == "learn" and not problems:
        try:
            plant = identify(screening, horizon, generator(jax.random.key(0)), True)
            plant.warn()
            search = learned_from(plant, horizon)
            screening = plant.screening
        except Unusable as error:
            problems.append(str(error))
    if search is not None:
        dictionary, schedule = search.predictor.dictionary, search.scheduling.schedule
        # The weight decay settles what the rank of the learned signals leaves open.
        diagnosis = dictionary._with(
            slow_experiments(screening, search.predictor._shape.every)
        ).diagnose("recursive")
        validation = search.validation
    else:
        if problems:
            screening = dataclasses.replace(screening, refusals=tuple(problems))
        dictionary, schedule, search = _selected(source, screening, horizon, args)
        diagnosis = dictionary.diagnose("recursive")
        if diagnosis.sufficient and not problems:
            validation = _held_out(dictionary, schedule, args.feedthrough, holdout)
            problems += [UNRELATED] * (not screening.responds and not dictionary.names.p)
    if validation is not None and not problems:
        problems += _poorly_predicted(validation, screening)
    problems = tuple(dict.fromkeys([*problems, *diagnosis.problems]))
    diagnosis = dataclasses.replace(diagnosis, problems=problems)
    return Choice(screening, dictionary, schedule, diagnosis, search, validation)
