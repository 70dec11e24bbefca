"""From a record to a predictor and its scheduling, with nothing to choose."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
from jaxtyping import Array, Float

from lpvdpc_jax.base.checks import as_count, require_float64
from lpvdpc_jax.base.keys import generator
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.control.linearized import Linearized
from lpvdpc_jax.data.dictionary import DataDictionary, as_experiments, with_function
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.learning.conversion import coefficients_of, function_of
from lpvdpc_jax.learning.equation import Equation, Named
from lpvdpc_jax.learning.exploration import Exploration, explore
from lpvdpc_jax.learning.scoring import held_out_score
from lpvdpc_jax.learning.search import best_lag
from lpvdpc_jax.learning.selection import LTI
from lpvdpc_jax.learning.steady_state import steady_curves
from lpvdpc_jax.learning.training import no_signals
from lpvdpc_jax.learning.validation import Validation
from lpvdpc_jax.plotting.learning import plot_learned
from lpvdpc_jax.prediction.learned import LearnedPredictor
from lpvdpc_jax.screening.screen import screen

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Learned(Tabular):
    """What `learn` returns.

    Attributes:
        predictor: For `Controller`, from the whole record.
        scheduling: The strategy to use with it: `Linearized`, with the chosen function.
        name: What was chosen: `"none (LTI)"`, a named function's terms, or `"learned"`.
        delay: Each input's dead time, in samples.
        validation: The errors on the held-out fifth of the record, beside an LTI predictor's.
    """

    predictor: LearnedPredictor
    scheduling: Linearized
    name: str
    delay: tuple[int, ...]
    validation: Validation
    _explored: Exploration = field(repr=False)
    _linear: Equation = field(repr=False)

    def simulate(self, history: Trajectory, u: Any, p: Any = None) -> Float[Array, "time ny"]:
        """The free run: the outputs of the `len(u)` samples that follow `history`.

        Args:
            history: At least `predictor.past` samples, of which the last count.
            u: Inputs of shape (time, nu).
            p: The external scheduling signals at those samples, if the record has any.
        """
        return self.predictor._simulate(history, u, p)

    def plot(self, ax: Any = None) -> "Figure":
        """For each output: the held-out errors, the free run, and the steady-state curve."""
        own = self._explored.equation
        equations = {"LTI": self._linear if self.validation.lpv else own, "LPV": own}
        curves = {
            name: steady_curves(equations[name], self._explored.trainer.record)
            for name in self.validation._scores()
        }
        return plot_learned(self.validation, curves, ax)

    def _summary(self) -> list[str]:
        shape, signals = self.predictor._shape, self._explored.equation.signals
        if isinstance(signals, Named):
            chosen = f"the named function {self.name}, which no network clearly beats"
        elif signals.count:
            count, samples = signals.count, signals.samples
            chosen = f"{count} learned signal{'s' * (count > 1)} of u and y at the "
            chosen += "present sample" if samples == 1 else f"last {samples} samples"
        else:
            chosen = "LTI" if not shape.np else "the record's own p alone"
            chosen += ", since no function of u and y clearly helps"
        delays = zip(shape.names.u, self.delay, strict=True)
        dead = ", ".join(f"{delay} for {name!r}" for name, delay in delays if delay)
        return [
            f"Chosen: {chosen}.",
            f"Lag {shape.lag}, {len(self._explored.equation.vector)} parameters. "
            + (f"Dead time in samples: {dead}." if dead else "No dead time."),
        ]

    def _table(self) -> Table:
        table = self.validation._table()
        return Table(table.title, table.rows, table.header, self._summary())


@one_blas_thread()
def learned_from(explored: Exploration, horizon: int) -> Learned:
    screening, trainer, found, equation, _ = explored
    record, delays = trainer.record, screening.delays
    schedule = function_of(equation, record, delays)
    experiments, past = with_function(screening.experiments, schedule), equation.lag + max(delays)
    dictionary = DataDictionary(experiments, past, horizon, delay=delays, period=screening.periods)
    predictor = LearnedPredictor(dictionary, coefficients_of(equation, record), schedule)

    score, measured = held_out_score(trainer, found.chosen.equation, horizon)
    linear, shape = found.linear.equation, predictor._shape
    if record.external.size:
        trainer = trainer.on(record.without_external())
        linear = best_lag(trainer, no_signals(trainer.record)).equation
    lti = held_out_score(trainer, linear, horizon)[0]
    validation = Validation(score if shape.np else None, lti, shape.names, shape.dt, measured)
    name = LTI if schedule is None else "learned"
    if isinstance(equation.signals, Named):
        name = ", ".join(equation.signals.schedule.names)
    return Learned(predictor, Linearized(schedule), name, delays, validation, explored, linear)


def learn(
    data: Trajectory | Sequence[Trajectory], horizon: int, *, key: Any = None, progress: bool = True
) -> Learned:
    """Find the dead times, the lag and the scheduling function, and fit a predictor with them.

    The record is screened first, for fillers, spikes, wrapped outputs and feedback. LTI or a named
    function is kept if a learned one is not clearly better on held-out samples.

    Args:
        data: One or several experiments. Their p, if any, are external signals, and are kept.
        horizon: The samples to predict, the present one included.
        key: A JAX random key for the search. The same key gives the same result.
        progress: Whether to show a progress bar.
    """
    require_float64("learn")
    experiments, horizon = as_experiments(data, "data"), as_count(horizon, "horizon")
    rng, screening = generator(jax.random.key(0) if key is None else key), screen(experiments)
    screening.tell(horizon)
    explored = explore(screening, horizon, rng, progress)
    explored.warn()
    return learned_from(explored, horizon)
