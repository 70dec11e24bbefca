"""The values of an `Uncertain` under which a metric is worst."""

import dataclasses
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import PRNGKeyArray

from lpvdpc_jax.backends.choice import Demand, Devices, checked
from lpvdpc_jax.base.checks import as_count
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.base.kinds import Panels
from lpvdpc_jax.base.linalg import entry
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.plants.uncertain import Uncertain
from lpvdpc_jax.simulation.metrics import View
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.job import Job, Source
from lpvdpc_jax.studies.sensitivity import job_for

if TYPE_CHECKING:
    from matplotlib.figure import Figure

_STARTS, _STEPS = 16, 40
_FIRST_STEP, _LONGER, _SHORTER = 0.1, 1.3, 0.5  # In the unit cube, after Riedmiller's Rprop.
_TAIL = 1e-3  # Of a distribution that has no end.


@dataclasses.dataclass(frozen=True)
class WorstCase(Tabular):
    """What `worst_case` returns. It is the worst that was found, and no proof that none is worse.

    Attributes:
        values: The uncertain values, by name.
        value: The metric there. It is infinite if the loop diverges.
        run: That closed loop.
        scenario: Its scenario, to try another controller on.
        drawn: The metric in the worst of the random draws, where the search began.
    """

    values: dict[str, float]
    value: float
    run: Run = dataclasses.field(repr=False)
    scenario: Scenario = dataclasses.field(repr=False)
    drawn: float
    _title: str = dataclasses.field(repr=False)
    _places: tuple[str, ...] = dataclasses.field(repr=False)
    _notes: tuple[str, ...] = dataclasses.field(repr=False)

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The run, on a new figure or on `ax`, as in `Run.plot`."""
        return self.run.plot(ax, "worst case")

    def _table(self) -> Table:
        rows = [(*pair, x) for pair, x in zip(self.values.items(), self._places, strict=True)]
        notes = [f"The worst random draw had {self.drawn:.4g}.", *self._notes]
        notes += ["The loop diverges there."] * bool(self.run.diverged)
        return Table(f"Worst {self._title}: {self.value:.4g}", rows, notes=notes)


def _judged(job: Job, index: Any, starts: Any, units: Any, drawing: Any) -> tuple[Any, ...]:
    """A draw, or a start at its point: how bad it is, its stand-in, that one's slope, the point."""
    draw: Any = job.draw
    slot, (metrics, specs) = jnp.minimum(index, _STARTS - 1), job.measures
    index = jnp.where(drawing, index, entry(jnp.asarray(starts), slot))
    unit = jnp.where(drawing, draw._unit(run_key(job.key, index)), entry(jnp.asarray(units), slot))
    metric, sign = (specs[0].metric, specs[0]._sign) if specs else (metrics[0], 1)

    def stand_in(unit: Any) -> tuple[Any, Any]:
        value = metric._of(view := View(job.run(index, unit)))
        # The margin to its present value grows with whatever makes it worse, also for a time.
        margin = sign * metric._margin(view, lax.stop_gradient(jnp.minimum(value, 1e100)))
        return margin, jnp.where(view.run.diverged | jnp.isnan(value), jnp.inf, sign * value)

    (margin, badness), slope = jax.value_and_grad(stand_in, has_aux=True)(unit)
    return badness, margin, slope, unit


@on_cpu()
def worst_case(
    controller: Source,
    draw: Uncertain,
    metric: Callable[[Run], Any],
    key: "PRNGKeyArray",
    *,
    runs: int = 1024,
    devices: Devices = None,
) -> WorstCase:
    """Search an `Uncertain`'s values for the worst of a metric, by gradient from the worst draws.

    Each start keeps its own noise. A value is searched up to the ends of its range. Without an end,
    that is to its 0.1 % or 99.9 % quantile, or as far as a start lies.

    Args:
        controller: As in `monte_carlo`.
        draw: Its values are varied.
        metric: A metric, a loss, or any JAX function of a `Run`, of which more is worse. Or a
            specification, which says what is worse.
        key: A JAX random key.
        runs: The random draws, which are those of a study with that key. The 16 worst are starts.
        devices: As in `monte_carlo`.

    Returns:
        The `values`, the metric's `value` there, and the `run`.

    Examples:
        >>> def build(key, gain):
        ...     return dpc.Scenario(dpc.plants.UnbalancedDisc(gain=gain), np.full(40, 0.5))
        >>> draw, error = dpc.Uncertain(build, gain=(15, 30)), dpc.metrics.absolute_error()
        >>> dpc.worst_case(dpc.examples.disc().controller, draw, error, jax.random.key(0)).values
        {'gain': 15.0}
    """
    job, runs = job_for(controller, draw, metric, key, "worst_case"), as_count(runs, "runs")
    blank = (np.zeros(_STARTS, np.int32), np.zeros((_STARTS, len(draw.names))), np.array(True))
    batch = job.compiled(_judged, *blank, devices=checked(devices), demand=Demand(runs), most=256)
    found = batch.gather((job.shared(), *blank), 0, runs)
    starts = np.resize(np.lexsort((-found[1], -found[0]))[:_STARTS], _STARTS).astype(np.int32)
    badness, margin, slope, units = (each[starts] for each in found)
    tails = np.where(draw._has_ends(), 0, _TAIL)
    lowest, highest = np.minimum(tails[0], units), np.maximum(1 - tails[1], units)

    drawn, best, blind = badness[0], (badness[0], margin[0], starts[0], units[0]), True
    lengths, before = np.full(units.shape, _FIRST_STEP), np.zeros(units.shape)
    for _ in range(_STEPS):
        blind &= not (direction := np.sign(np.nan_to_num(slope))).any()
        lengths = np.minimum(1, lengths * np.where(direction * before < 0, _SHORTER, _LONGER))
        units, before = np.clip(units + lengths * direction, lowest, highest), direction
        shared = (job.shared(), starts, units, np.array(False))
        badness, margin, slope, _ = batch.gather(shared, 0, _STARTS)
        tried = zip(badness, margin, starts, units, strict=True)
        best = max([best, *tried], key=lambda each: (each[0], np.nan_to_num(each[1], nan=np.inf)))
    batch.close()

    (worst, _, index, unit), (metrics, specs) = best, job.measures
    values = {name: float(value) for name, value in draw._values(unit).items()}
    places = tuple("at an end of its range" * (x in (0, 1)) for x in unit.tolist())
    sign, title = (specs[0]._sign, repr(specs[0].metric)) if specs else (1, repr(metrics[0]))
    notes = ("It has no gradient at any start, so this is only the worst draw.",) * blind
    run, scenario = job.replay(index, unit), job.setting(index, unit)[1]
    return WorstCase(
        values, float(sign * worst), run, scenario, float(sign * drawn), title, places, notes
    )
