"""Several equations for one record, each without one fifth of it."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.compiler.parallel import in_threads
from lpvdpc_jax.learning.exploration import Exploration
from lpvdpc_jax.learning.model import Model
from lpvdpc_jax.learning.scoring import Settled, forecasts, settled
from lpvdpc_jax.learning.steady_state import rest_alike

MEMBERS = 5


class Ensemble(NamedTuple):
    """The errors are RMS values of predictions over a horizon, for each scaled output."""

    members: list[Settled]
    error: np.ndarray  # Of each member, on the rows that it was not fitted to.
    expected: np.ndarray  # On the others: what noise and unlogged loads account for.
    spread: np.ndarray  # Of the members about their mean.


def _member(explored: Exploration, part: int) -> Model:
    """A network from another start may stray under a held input, where the record rarely is."""
    fit, ladder = explored.fits[0], explored.ladder
    model = fit.without(part, ladder)
    if len(fit.starts) == 1 or rest_alike(model.equation, fit.model.equation, ladder.record):
        return model
    return fit._replace(starts=fit.starts[:1]).without(part, ladder)


@one_blas_thread()
def ensemble_of(explored: Exploration, tick: Callable[[], object]) -> Ensemble:
    ladder = explored.ladder

    def member(part: int) -> tuple[Settled, np.ndarray, list[np.ndarray]]:
        model, held_out = _member(explored, part), ladder.record.holding_out(part).held_out
        ahead = forecasts(model, ladder, explored.usual_horizon)
        squares = [ahead.overall(rows) ** 2 for rows in (held_out, ~held_out)]
        tick()
        return settled(model, ladder), ahead.errors[ahead.rows >= 0], squares

    members, runs, squares = zip(*in_threads(member, range(MEMBERS)), strict=True)
    error, expected = np.sqrt(np.mean(squares, axis=0))
    return Ensemble(list(members), error, expected, np.sqrt(np.var(runs, axis=0, ddof=1).mean(0)))
