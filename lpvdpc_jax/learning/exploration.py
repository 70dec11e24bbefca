"""A screened record and all that the search found in it. `learn` and the twin start from this."""

import warnings
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.base.checks import DataWarning
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.data.diagnosis import FEEDTHROUGH_ADVICE, Unusable
from lpvdpc_jax.data.dictionary import DataDictionary
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.learning.confirmation import Regression, confirmed
from lpvdpc_jax.learning.equation import Equation
from lpvdpc_jax.learning.record import scaled
from lpvdpc_jax.learning.scoring import unrelated_outputs
from lpvdpc_jax.learning.search import STAGES, Found, search
from lpvdpc_jax.learning.selection import default_schedules
from lpvdpc_jax.learning.training import Trainer
from lpvdpc_jax.screening.screen import Screening

_FEWEST = 50  # Samples to learn from at all,
_FEW = 130  # and to judge the result by.
SHORT = "The record is too short to be sure of: too few samples can be held out."


class Exploration(NamedTuple):
    screening: Screening
    trainer: Trainer
    found: Found
    equation: Equation  # The chosen one, from the whole record.
    doubts: tuple[str, ...]  # What its user should be warned of.

    def warn(self) -> None:
        for doubt in self.doubts:
            warnings.warn(doubt, DataWarning, stacklevel=3)


def _checked(experiments: Sequence[Trajectory]) -> list[str]:
    """Refuse a record from which nothing can be learned, and give the doubts about any other."""
    if (samples := sum(max(0, len(each) - 4) for each in experiments)) < _FEWEST:
        raise Unusable(
            f"The record is too short to learn from: it has {sum(map(len, experiments))} samples. "
            "Record at least a few hundred in one piece, while the input moves."
        )
    diagnosis = DataDictionary(experiments, 2, 2).diagnose("recursive")
    if diagnosis.problems:
        raise Unusable(" ".join(diagnosis.problems))
    doubts = [f"{FEEDTHROUGH_ADVICE} Only select and fit take feedthrough."] * diagnosis.feedthrough
    return doubts + [f"{SHORT} Record for longer."] * (samples < _FEW)


@one_blas_thread()
def explore(
    screening: Screening, horizon: int, rng: np.random.Generator, progress: bool
) -> Exploration:
    """Raises `Unusable` if there is nothing to find."""
    doubts, names = _checked(screening.experiments), screening.experiments[0].names.y
    record = scaled(screening.experiments, screening.delays)
    trainer = Trainer(record, max(2, horizon - min(screening.delays)))
    schedules = list(default_schedules(names, screening.periods).values())
    with progress_bar(STAGES + 1, 0, "fit", progress, logged=True) as bar:
        found = search(trainer, schedules, rng, bar.update)
        unrelated = [repr(names[i]) for i in unrelated_outputs(trainer, found.chosen)]
        chosen = confirmed(found, screening, trainer, horizon, rng)
        if isinstance(chosen, Regression):
            screening, trainer, chosen, equation = chosen
            found = found._replace(linear=chosen)
        else:
            equation = trainer.final(chosen.equation)
    if unrelated:
        doubts.append(
            f"The output {', '.join(unrelated)} seems unrelated to the input: on held-out samples "
            "it is predicted as well without it. Check the columns, or record larger and longer "
            "steps."
        )
        if len(unrelated) == len(names):
            raise Unusable(doubts[-1])
    return Exploration(screening, trainer, found._replace(chosen=chosen), equation, tuple(doubts))
