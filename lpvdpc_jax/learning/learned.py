"""From a record to a predictor and its scheduling, with nothing to choose."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING

import jax
import numpy as np
from jaxtyping import Array, Float, PRNGKeyArray
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_count, require_float64
from lpvdpc_jax.base.keys import generator
from lpvdpc_jax.base.kinds import Panels
from lpvdpc_jax.base.tables import Table, Tabular, table_of
from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.control.linearized import Linearized, for_learned
from lpvdpc_jax.data.dictionary import as_experiments
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.learning.arx import ArxSearch
from lpvdpc_jax.learning.identified import Fit, IdentifiedPlant
from lpvdpc_jax.learning.scoring import centred, held_out_score
from lpvdpc_jax.learning.search import identify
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
        name: What it is scheduled on: `"learned"` signals, a named function's terms, the names of
            the record's own p, or `"none (LTI)"`.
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
    _plant: IdentifiedPlant = field(repr=False)
    _linear: Equation = field(repr=False)  # To compare with, unless it is linear itself.
    _summary: tuple[str, ...] = field(repr=False)

    def simulate(
        self, history: Trajectory, u: "ArrayLike", p: "ArrayLike | None" = None
    ) -> Float[Array, "time ny"]:
        """The free run: the outputs of the `len(u)` samples that follow `history`.

        Args:
            history: At least `predictor.past` samples, of which the last count.
            u: Inputs of shape (time, nu).
            p: The external scheduling signals at those samples, if the record has any.
        """
        return free_run(self.predictor, history, u, p)

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The held-out errors, free run and steady state. `ax` has three axes for each output."""
        return plot_learned(self.validation, self._starts(), self._curves(), ax)

    def _curves(self) -> dict[str, tuple[np.ndarray, np.ndarray]]:
        equations = {"LPV": self._plant.equation} if self.validation.lpv else {}
        equations["LTI"] = self._linear
        return {name: steady_curves(each, self._plant.record) for name, each in equations.items()}

    def _starts(self) -> np.ndarray:
        """Of the held-out stretches, which the validation has end to end."""
        every, measured = self._plant.every, self.validation._measured  # pyright: ignore[reportPrivateUsage]
        return every * self._plant.record.held_out_parts(len(measured) // every)

    def _table(self) -> Table:
        table = table_of(self.validation)
        return Table(table.title, table.rows, table.header, self._summary)


def _summary(plant: IdentifiedPlant, fit: Fit) -> tuple[str, ...]:
    equation, names = plant.equation, plant.screening.experiments[0].names
    if equation.named:
        terms = ", ".join(equation.named.names)
        chosen = f"the named function {terms}"
    elif count := equation.units:
        chosen = f"{count} learned scheduling signal{'s' * (count > 1)}, from u and y at the "
        chosen += "present sample" if equation.samples == 1 else f"last {equation.samples} samples"
    else:
        chosen = "the record's own p alone" if equation.externals else "LTI"
        why = "the record supports no" if fit.arx.can_schedule else "the unit is too large to try a"
        chosen += f", since {why} function of u and y"
    if curves := equation.curves:
        chosen += f". The coefficients are curves of degree {curves.degree} in {', '.join(names.p)}"
    dead = zip(names.u, plant.screening.delays, strict=True)
    times = ", ".join(f"{delay} for {name!r}" for name, delay in dead if delay)
    return (
        f"Chosen: {chosen}.",
        *[f"It works on the means of {plant.every} samples."] * (plant.every > 1),
        f"Model order {equation.lag}, {len(fit.model.vector)} parameters. "
        + (f"Dead time in samples: {times}." if times else "No dead time."),
    )


@one_blas_thread()
def learned_from(plant: IdentifiedPlant, horizon: int) -> Learned:
    """The plant as a predictor, with its errors on the held-out part beside a linear one's."""
    fit = plant.fit
    assert fit is not None
    arx, equation, first = fit.arx, plant.equation, plant.screening.experiments[0]
    predictor = plant.predictor(horizon)
    score, measured = held_out_score(fit.without(3), arx, horizon, plant.every)
    scores, linear = (None, score), equation
    if fit.model.scheduled or equation.externals:
        if equation.externals:
            arx = ArxSearch(arx.record.without_external(), arx.guesses, arx.least_delay)
        model = arx.refitted(arx.linear()[1].model, arx.record)
        scores = score, held_out_score(model, arx, horizon, plant.every)[0]
        linear = centred(model, arx)[0]
    validation = Validation(*scores, predictor.dictionary.names, first.dt, measured)
    terms = equation.named.names if equation.named else first.names.p
    name = "learned" if equation.units else ", ".join(terms) or LTI
    scheduling, delays = for_learned(predictor.schedule), plant.screening.delays
    found = (scheduling, name, delays, validation, plant.observer(), plant.dead_times())
    return Learned(predictor, *found, plant.finished(), linear, _summary(plant, fit))


def learn(
    data: Trajectory | Sequence[Trajectory],
    horizon: int,
    *,
    key: "PRNGKeyArray | None" = None,
    progress: bool = True,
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

    Returns:
        The `predictor`, `scheduling` and `observer` for a `Controller`, and their held-out errors.

    Examples:
        >>> pipe = dpc.plants.Discrete(lambda t, x, u, _: x + 0.4 * (u - x), dt=1.0, states=1)
        >>> u = dpc.signals.uniform(jax.random.key(0), 200, hold=10)
        >>> data = pipe.record(u, noise=0.005, key=jax.random.key(1))
        >>> dpc.learn(data, horizon=10, progress=False).name
        'none (LTI)'
    """
    require_float64("learn")
    experiments, horizon = as_experiments(data, "data"), as_count(horizon, "horizon")
    with on_cpu():
        rng, screening = generator(jax.random.key(0) if key is None else key), screen(experiments)
        plant = identify(screening, horizon, rng, progress, plans=False)
        plant.screening.tell(horizon)
        plant.warn()
        return learned_from(plant, horizon)
