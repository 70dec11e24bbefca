"""Which of an `Uncertain`'s values a metric depends on, by Sobol's indices."""

import dataclasses
import warnings
from collections.abc import Callable
from typing import TYPE_CHECKING, Any

import jax.numpy as jnp
import numpy as np
from jaxtyping import PRNGKeyArray

from lpvdpc_jax.backends.choice import Demand, Devices, checked
from lpvdpc_jax.base.checks import as_count, require_float64
from lpvdpc_jax.base.keys import as_key, generator
from lpvdpc_jax.base.kinds import Panels
from lpvdpc_jax.base.linalg import entry
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.plants.uncertain import Uncertain, require_uncertain
from lpvdpc_jax.plotting.studies import plot_indices
from lpvdpc_jax.simulation.losses import as_loss
from lpvdpc_jax.simulation.metrics import Measures, Spec, View, of
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.job import Job, Source

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_BLOCK = 2**14  # Points of the sequence that a call is given.
_COLUMNS = ("first", "total", "first_low", "first_high", "total_low", "total_high")


@dataclasses.dataclass(frozen=True)
class Sensitivity(Tabular):
    """What `sensitivity` returns. Each index is a share of the metric's variance.

    Attributes:
        first: For each value, the share that it explains alone.
        total: The share that goes if it is fixed. That includes what it does together with others.
        rest: The total index of all that `build` takes from its key, such as the noise.
        left_out: The points at which a run diverged, or had no finite value.
        device: Where it ran: "cpu" or "gpu".
    """

    first: dict[str, float]
    total: dict[str, float]
    rest: float
    left_out: int
    device: str
    _indices: np.ndarray = dataclasses.field(repr=False, compare=False)  # The rest's come last.
    _title: str = dataclasses.field(repr=False)
    _notes: tuple[str, ...] = dataclasses.field(repr=False)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each value, with `first`, `total` and the ends of their 95 % intervals."""
        import pandas as pd

        labels: Any = {"index": list(self.first), "columns": _COLUMNS}
        return pd.DataFrame(self._indices[:-1], **labels)

    def _labels(self) -> list[str]:
        return [*self.first, "(noise and the rest)"]

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """Both indices as bars with their intervals, on a new figure or on `ax`."""
        return plot_indices(self._labels(), self._indices, self._title, ax)

    def _table(self) -> Table:
        def text(*numbers: float) -> str:
            return "{:.2f} ({:.2f} to {:.2f})".format(*np.round(numbers, 2) + 0.0)

        rows = [
            (name, text(*row[[0, 2, 3]]), text(*row[[1, 4, 5]]))
            for name, row in zip(self._labels(), self._indices, strict=True)
        ]
        order = np.argsort(-self._indices[:, 1], kind="stable")
        note = "Sobol's indices are shares of its variance. In brackets are 95 % intervals."
        header = ("", "alone (first)", "with others (total)")
        return Table(
            f"What moves {self._title}", [rows[k] for k in order], header, [note, *self._notes]
        )


def job_for(controller: Source, draw: Uncertain, metric: Any, key: Any, what: str) -> Job:
    """With the one metric or specification."""
    require_float64(what)
    require_uncertain(draw, what)
    measures = Measures((), (metric,)) if isinstance(metric, Spec) else Measures((of(metric),))
    return Job(controller, draw, as_loss(None), as_key(key), False, measures)


def _value(job: Job, index: Any, points: Any, first: Any) -> Any:
    """A point has a run at A, one at B, and one at A with each value, and then the key, of B."""
    row, kind = divmod(index, (size := points.shape[-1]) + 3)
    a, b = entry(jnp.asarray(points), row)
    of_b = (kind == 1) | (kind == 2 + jnp.arange(size + 1))
    run = job.run(2 * (first + row) + of_b[-1], jnp.where(of_b[:-1], b, a))
    (value,), holds = job.measures.of(View(run))
    return holds[0].astype(float) if holds else jnp.where(run.diverged, jnp.nan, value)


def _indices(values: np.ndarray) -> np.ndarray:
    """Saltelli's and Jansen's estimators. The intervals are those of independent points."""
    a, b, *mixed = (values - values[:, :2].mean()).T
    variance = (a**2 + b**2) / 2
    found = []
    for terms in (b * (mixed - a), (mixed - a) ** 2 / 2):
        index = terms.mean(1) / variance.mean()
        error = (terms - index[:, None] * variance).std(1, ddof=1) / variance.mean()
        found.append(index + np.array([[0], [-1.96], [1.96]]) * error / np.sqrt(len(a)))
    return np.stack([found[0][0], found[1][0], *found[0][1:], *found[1][1:]], 1)


@on_cpu()
def sensitivity(
    controller: Source,
    draw: Uncertain,
    metric: Callable[[Run], Any],
    runs: int,
    key: "PRNGKeyArray",
    *,
    devices: Devices = None,
    progress: bool = True,
) -> Sensitivity:
    """Find how much of a metric's variance each uncertain value causes.

    Args:
        controller: As in `monte_carlo`.
        draw: Its values are varied.
        metric: A metric, a loss, or any JAX function of a `Run`. For a specification it is whether
            that holds, which also serves where runs diverge or never settle.
        runs: Points of a scrambled Sobol' sequence. Each takes a closed loop for every value, and
            three more. The intervals are on the safe side, most of all for a power of two.
        key: A JAX random key.
        devices: As in `monte_carlo`.
        progress: Whether to show a progress bar.

    Returns:
        Sobol's first-order and total indices, with their intervals.

    Examples:
        >>> def build(key, gain, step):
        ...     return dpc.Scenario(dpc.plants.UnbalancedDisc(gain=gain), step * np.ones(40))
        >>> draw = dpc.Uncertain(build, gain=(24, 26), step=(0.1, 0.8))
        >>> error, key = dpc.metrics.absolute_error(), jax.random.key(0)
        >>> found = dpc.sensitivity(dpc.examples.disc().controller, draw, error, 512, key)
        >>> found.total["step"] > 0.9
        True
    """
    from scipy.stats import qmc

    job, runs = job_for(controller, draw, metric, key, "sensitivity"), as_count(runs, "runs", 2)
    size, each = len(draw.names), len(draw.names) + 3
    sequence, found, batch = qmc.Sobol(2 * size, rng=generator(key)), [], None
    with progress_bar(runs * each, 0, "run", progress) as bar:
        for first in range(0, runs, _BLOCK):
            points = sequence.random(_BLOCK).reshape(-1, size, 2).swapaxes(1, 2) + 2.0**-31
            more, demand = (points, np.int32(first)), Demand(runs * each)
            batch = batch or job.compiled(_value, *more, devices=checked(devices), demand=demand)
            for part in batch.parts((job.shared(), *more), 0, min(_BLOCK, runs - first) * each):
                found.append(part.results)
                bar.update(part.runs)
    assert batch is not None
    batch.close()

    values, notes = np.concatenate(found).reshape(runs, each), []
    if lost := runs - len(values := values[np.isfinite(values).all(1)]):
        notes.append(
            f"At {lost} of {runs} points a run diverged or had no finite value, and the indices "
            "leave those out. To count them, give a specification: metric <= bound."
        )
        if len(values) < 2:
            raise ValueError(notes[0])
        warnings.warn(notes[0], RuntimeWarning, stacklevel=3)
    if np.ptp(values[:, :2]) <= 1e-12 * np.abs(values).max():
        notes.append(f"It is {values[0, 0]:.4g} at every point, so nothing moves it.")
        indices = np.zeros((size + 1, len(_COLUMNS)))
    else:
        indices = _indices(values)
    first, total = (dict(zip(draw.names, x, strict=True)) for x in indices[:-1, :2].T.tolist())
    title, device = repr((job.measures.metrics + job.measures.specs)[0]), batch.backend.device
    return Sensitivity(
        first, total, float(indices[-1, 1]), lost, device, indices, title, tuple(notes)
    )
