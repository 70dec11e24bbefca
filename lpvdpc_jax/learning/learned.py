"""From a record to a predictor and its scheduling, with nothing to choose."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import numpy as np
from jaxtyping import Array, Float

from lpvdpc_jax.base.checks import as_count, require_float64
from lpvdpc_jax.base.keys import generator
from lpvdpc_jax.base.tables import Table, Tabular, table_of
from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.control.linearized import Linearized, for_learned
from lpvdpc_jax.data.blocks import blocks_for
from lpvdpc_jax.data.dictionary import DataDictionary, as_experiments, with_function
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.learning.conversion import coefficients_of, function_of
from lpvdpc_jax.learning.exploration import Exploration, Fit, explore
from lpvdpc_jax.learning.kalman import Haste, observer_for
from lpvdpc_jax.learning.ladder import Ladder
from lpvdpc_jax.learning.linearization import central, slopes_at
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.learning.scoring import Settled, held_out_score, settled
from lpvdpc_jax.learning.selection import LTI
from lpvdpc_jax.learning.steady_state import steady_curves
from lpvdpc_jax.learning.validation import Validation
from lpvdpc_jax.plotting.learning import plot_learned
from lpvdpc_jax.prediction.equation import Equation
from lpvdpc_jax.prediction.learned import LearnedPredictor, free_run
from lpvdpc_jax.prediction.observer import Observer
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
        observer: For `Controller`, to filter the measurements as the record suggests.
        dead_times: Each path's, in samples, as (ny, nu). It is NaN where the record shows no path.
    """

    predictor: LearnedPredictor
    scheduling: Linearized
    name: str
    delay: tuple[int, ...]
    validation: Validation
    observer: Observer
    dead_times: np.ndarray
    _record: Record = field(repr=False)
    _equations: dict[str, Equation] = field(repr=False)  # Those of the validation.
    _summary: tuple[str, ...] = field(repr=False)

    def simulate(self, history: Trajectory, u: Any, p: Any = None) -> Float[Array, "time ny"]:
        """The free run: the outputs of the `len(u)` samples that follow `history`.

        Args:
            history: At least `predictor.past` samples, of which the last count.
            u: Inputs of shape (time, nu).
            p: The external scheduling signals at those samples, if the record has any.
        """
        return free_run(self.predictor, history, u, p)

    def plot(self, ax: Any = None) -> "Figure":
        """For each output: the held-out errors, the free run, and the steady-state curve."""
        return plot_learned(self.validation, self._starts(), self._curves(), ax)

    def _curves(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        return {name: steady_curves(each, self._record) for name, each in self._equations.items()}

    def _starts(self) -> np.ndarray:
        """Of the held-out stretches, which the validation has end to end."""
        every, measured = self.predictor._shape.every, self.validation._measured  # pyright: ignore[reportPrivateUsage]
        return every * self._record.held_out_parts(len(measured) // every)

    def _table(self) -> Table:
        table = table_of(self.validation)
        return Table(table.title, table.rows, table.header, self._summary)


def _summary(fit: Fit, every: int, dead: dict[str, int], tried: bool) -> tuple[str, ...]:
    equation = fit.model.equation
    if equation.named:
        chosen = (
            f"the named function {', '.join(equation.named.names)}, which no network clearly beats"
        )
    elif count := equation.units:
        chosen = f"{count} learned signal{'s' * (count > 1)} of u and y at the "
        chosen += "present sample" if equation.samples == 1 else f"last {equation.samples} samples"
    else:
        chosen = "the record's own p alone" if equation.externals else "LTI"
        why = "the record supports no" if tried else "the unit is too large to try a"
        chosen += f", since {why} function of u and y"
    times = ", ".join(f"{delay} for {name!r}" for name, delay in dead.items() if delay)
    return (
        f"Chosen: {chosen}.",
        *[f"It works on the means of {every} samples."] * (every > 1),
        f"Lag {equation.lag}, {len(fit.model.vector)} parameters. "
        + (f"Dead time in samples: {times}." if times else "No dead time."),
    )


def path_delays(own: Settled, delays: tuple[int, ...], every: int) -> np.ndarray:
    """From each input's shortest one, in samples."""
    equation = own.equation
    acts = central(equation, (0,) * equation.nu).pulses(equation.history + equation.ny) != 0
    return np.where(acts.any(0), delays + every * acts.argmax(0), np.nan)


def observer_of(
    own: Settled, record: Record, haste: Haste | None = None, patience: float = np.inf
) -> Observer:
    """For the equation's mean slopes over the record."""
    weights = slopes_at(own.equation, record.signals[:: -(-len(record) // 200)]).mean(0)
    return observer_for(own.equation, weights, own.noise + 1e-12, haste or Haste(), patience)


def predictor_of(explored: Exploration, own: Settled, horizon: int) -> LearnedPredictor:
    """For a horizon in samples."""
    equation, delays, every = own.equation, own.delays, explored.every
    schedule, past = function_of(equation, delays), equation.lag + max(delays)
    experiments, periods = with_function(explored.experiments, schedule), explored.screening.periods
    dictionary = DataDictionary(
        experiments, past, blocks_for(horizon, every), delay=delays, period=periods
    )
    return LearnedPredictor(dictionary, coefficients_of(equation), schedule, every, horizon)


@one_blas_thread()
def learned_from(explored: Exploration, fit: Fit, horizon: int) -> Learned:
    ladder, every, first = explored.ladder, explored.every, explored.screening.experiments[0]
    own = settled(fit.model, ladder)
    predictor, equation = predictor_of(explored, own, horizon), own.equation
    score, measured = held_out_score(fit.without(3, ladder), ladder, horizon, every)
    if fit.model.scheduled or equation.externals:
        plain = ladder
        if equation.externals:
            plain = Ladder(ladder.record.without_external(), ladder.guesses, ladder.least_delay)
        linear = plain.refitted(plain.linear()[1].model, plain.record)
        scores = score, held_out_score(linear, plain, horizon, every)[0]
        equations = {"LPV": equation, "LTI": settled(linear, plain).equation}
    else:
        scores, equations = (None, score), {"LTI": equation}
    validation = Validation(*scores, predictor.dictionary.names, first.dt, measured)
    name = (
        "learned" if equation.units else ", ".join(equation.named.names) if equation.named else LTI
    )
    delays = explored.dead_times(fit)
    summary = _summary(fit, every, dict(zip(first.names.u, delays, strict=True)), ladder.can_bend)
    found = (
        for_learned(predictor.schedule),
        name,
        delays,
        validation,
        observer_of(own, ladder.record),
        path_delays(own, delays, every),
    )
    return Learned(predictor, *found, ladder.record, equations, summary)


def learn(
    data: Trajectory | Sequence[Trajectory], horizon: int, *, key: Any = None, progress: bool = True
) -> Learned:
    """Find the dead times, the lag and the scheduling function, and fit a predictor with them.

    The record is screened first, for fillers, spikes, wrapped outputs and feedback. The search
    starts from the smallest equation, and adds scheduling as far as the record supports it. If the
    log is far faster than the plant, the predictor works on means of several samples.

    Args:
        data: One or several experiments. Their p, if any, are external signals, and are kept.
        horizon: The samples to predict, the present one included.
        key: A JAX random key for the search. The same key gives the same result.
        progress: Whether to show a progress bar.
    """
    require_float64("learn")
    experiments, horizon = as_experiments(data, "data"), as_count(horizon, "horizon")
    with on_cpu():
        rng, screening = generator(jax.random.key(0) if key is None else key), screen(experiments)
        explored = explore(screening, horizon, rng, progress, plans=False)
        explored.screening.tell(horizon)
        explored.warn()
        return learned_from(explored, explored.fits[0], horizon)
