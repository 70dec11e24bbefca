"""The results of Monte-Carlo studies."""

from collections.abc import Iterable
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.base.checks import as_count, require_choice
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.base.kinds import Panels
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.compiler.settings import using
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.plants.uncertain import Uncertain, require_uncertain
from lpvdpc_jax.plotting.studies import plot_fan, plot_histograms, plot_scatter
from lpvdpc_jax.simulation.drivers import Policy
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.job import Job
from lpvdpc_jax.studies.shares import share_interval, share_text
from lpvdpc_jax.studies.tally import Tally

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95, 0.99)
OLD_MOVEMENT = (
    "Its checkpoint is of an earlier release, so losses.movement() leaves out each run's first "
    "move, as it did there."
)


def column_names(draw: Any, metrics: Iterable[str], specs: Iterable[str]) -> tuple[str, ...]:
    """Those of the metrics, and then of the specifications. No column may hide another."""
    drawn = draw.names if isinstance(draw, Uncertain) else ()
    taken = ["loss", "diverged", *drawn, *metrics, *specs, *(f"{name} value" for name in specs)]
    if twice := [name for name in taken if taken.count(name) > 1]:
        raise ValueError(
            f"The name {twice[0]!r} is taken twice. Give each drawn value, metric and "
            "specification its own, and not 'loss' or 'diverged'."
        )
    return (*metrics, *specs)


@dataclass(frozen=True)
class Summary(Tabular):
    """A study in numbers. Means and the worst excess leave out the runs that diverged.

    Attributes:
        runs: How many there were.
        diverged: How many of them diverged, or had a loss that is not finite.
        mean_loss: The mean of the loss.
        loss_quantiles: Within 0.05 %, with diverged runs counted as infinite.
        rms_error: The RMS tracking error over all runs.
        limit_probability: The share of runs in which an output broke its limit, which one that
            diverged may have done too.
        limit_interval: Its exact 95 % confidence interval (Clopper and Pearson).
        worst_excess: The furthest that an output went beyond its limit, or NaN if every run
            diverged.
        extrapolated: In how many runs p left the range of the record.
        runs_by_status: For each status, the runs in which it occurred.
        steps_by_status: For each status, its steps in all runs.
        worst_runs: The indices of the 20 worst runs, for `Study.replay`.
        pass_probability: The share of runs that did not diverge, and met all specifications.
        pass_interval: Its exact 95 % confidence interval.
        pass_probabilities: The share for each specification alone.
        pass_intervals: Their intervals.
        means: For each metric and specification, the mean of its finite values.
        quantiles: Their quantiles, as for the loss.
        not_finite: How many runs diverged or had no finite value, as when they never settled.
    """

    runs: int
    diverged: int
    mean_loss: float
    loss_quantiles: dict[float, float]
    rms_error: float
    limit_probability: float
    limit_interval: tuple[float, float]
    worst_excess: float
    extrapolated: int
    runs_by_status: dict[str, int]
    steps_by_status: dict[str, int]
    worst_runs: tuple[int, ...]
    _notes: tuple[str, ...] = field(default=(), repr=False, compare=False)
    pass_probability: float = 1.0
    pass_interval: tuple[float, float] = (0.0, 1.0)
    pass_probabilities: dict[str, float] = field(default_factory=dict)
    pass_intervals: dict[str, tuple[float, float]] = field(default_factory=dict)
    means: dict[str, float] = field(default_factory=dict)
    quantiles: dict[str, dict[float, float]] = field(default_factory=dict)
    not_finite: dict[str, int] = field(default_factory=dict)

    def to_dict(self) -> dict[str, Any]:
        """The attributes by name."""
        return {name: value for name, value in asdict(self).items() if name != "_notes"}

    def _rows(self) -> list[tuple[str, Any]]:
        share, specs = share_text(self.limit_probability, self.limit_interval), []
        if self.pass_probabilities:
            specs = [
                ("met all specifications", share_text(self.pass_probability, self.pass_interval))
            ]
        for name, each in self.pass_probabilities.items():
            specs.append((f"met {name}", share_text(each, self.pass_intervals[name])))

        def spread(name: str) -> str:
            quantiles, lacking = self.quantiles[name], self.not_finite[name]
            text = f"median {quantiles[0.5]:.3g}, 95 % quantile {quantiles[0.95]:.3g}"
            return text + f", not finite in {lacking}" * bool(lacking)

        def of_the_rest(value: float) -> Any:
            return f"{value:.4g} without the diverged runs" if self.diverged else value

        return [
            *specs,
            *(
                (f"{name} value" if name in self.pass_intervals else name, spread(name))
                for name in self.means
            ),
            ("mean loss", of_the_rest(self.mean_loss)),
            *((f"loss, {100 * q:g} % quantile", self.loss_quantiles[q]) for q in (0.05, 0.5, 0.95)),
            ("RMS error", of_the_rest(self.rms_error)),
            ("broke a limit", f"{share} with the diverged runs" if self.diverged else share),
            ("worst limit excess", of_the_rest(self.worst_excess)),
            ("diverged", self.diverged),
            ("left the record's range", self.extrapolated),
        ]

    def _table(self) -> Table:
        failures = [
            (f"{name} steps", f"{self.steps_by_status[name]} in {runs} runs")
            for name, runs in self.runs_by_status.items()
            if runs and name != Status.SOLVED.name
        ]
        worst = ("worst runs", ", ".join(map(str, self.worst_runs[:5])))
        rows = [*self._rows(), *failures, worst]
        return Table(f"Study of {self.runs} runs", rows, notes=self._notes)


class Study(Tabular):
    """What `monte_carlo` returns. It keeps summaries, and recomputes any run on request.

    Where a method takes a `name`, that is "loss", or one of the study's metrics or specifications.
    """

    def __init__(self, job: Job, tally: Tally, names: tuple[str, ...] = ()) -> None:
        self._job, self._tally, self._names = job, tally, names
        self._specs = dict(zip(names[job.layout.metrics :], job.measures.specs, strict=True))

    @property
    def device(self) -> str:
        """Where it ran: "cpu" or "gpu". If that changed on the way, where its last runs did."""
        return self._tally.device

    def _column(self, name: str) -> int:
        require_choice(name, "name", names := ("loss", *self._names))
        return names.index(name)

    def summary(self) -> Summary:
        """The study in numbers."""
        tally, (means, squared) = self._tally, self._tally.means()
        runs, diverged, broke, extrapolated = tally.counts.tolist()
        passed, *each = (runs - diverged - tally.missed).tolist()
        notes = [self._job.advice()] * bool(diverged) + [OLD_MOVEMENT] * (not self._job.first_move)
        quantiles = [{q: tally.quantile(q, k) for q in _QUANTILES} for k in range(len(means))]
        return Summary(
            runs,
            diverged,
            float(means[0]),
            quantiles[0],
            float(np.sqrt(squared)),
            broke / runs,
            share_interval(broke, runs),
            float(tally.worst_excess) if runs > diverged else np.nan,
            extrapolated,
            {status.name: int(tally.status_runs[status]) for status in Status},
            {status.name: int(tally.status_steps[status]) for status in Status},
            tuple(self.worst()),
            tuple(filter(None, notes)),
            passed / runs,
            share_interval(passed, runs),
            {name: count / runs for name, count in zip(self._specs, each, strict=True)},
            {name: share_interval(n, runs) for name, n in zip(self._specs, each, strict=True)},
            dict(zip(self._names, means[1:].tolist(), strict=True)),
            dict(zip(self._names, quantiles[1:], strict=True)),
            dict(zip(self._names, (runs - tally.finite()[1:]).tolist(), strict=True)),
        )

    def quantile(self, q: float, name: str = "loss") -> float:
        """A quantile, for `q` from 0 to 1, of the values with this `name`."""
        if not 0 <= q <= 1:
            raise ValueError(f"q must be between 0 and 1, not {q}.")
        return self._tally.quantile(q, self._column(name))

    def worst(self, name: str = "loss") -> list[int]:
        """The indices of the 20 worst runs for this `name`, worst first, for `replay`.

        More is worse, but for a specification with a lower bound. Runs that diverged come first.
        "excess" gives the other runs by how far they went beyond an output's limit.
        """
        ranking = {"loss": 0, "excess": 1} | {x: 2 + k for k, x in enumerate(self._names)}
        require_choice(name, "name", tuple(ranking))
        return self._tally.worst[ranking[name]][:, 0].astype(int).tolist()

    def _index(self, index: int) -> Any:
        if as_count(index, "index", 0) >= self._tally.runs:
            raise ValueError(f"index must be below the study's {self._tally.runs} runs.")
        return jnp.asarray(index, jnp.int32)

    def replay(self, index: int) -> Run:
        """The run with this `index`, simulated again with all its signals."""
        return self._job.replay(self._index(index))

    def setting(self, index: int) -> tuple[Policy, Scenario]:
        """The controller and the scenario of the run with this `index`."""
        with using(self._job.settings):
            return self._job.setting(self._index(index))

    def plot(self, ax: "Panels | None" = None, runs: int = 500) -> "Figure":
        """A fan chart of outputs and inputs over the first `runs` runs, which it recomputes.

        Where the reference differs between runs, it shows the tracking error instead of y.
        `ax` is a list with one axes for each output and input.
        """
        u, y, reference = self._job.signals(min(as_count(runs, "runs"), self._tally.runs))
        return plot_fan(u, y, reference, self.replay(0), ax)

    def _bound(self, name: str) -> float | None:
        return float(self._specs[name].bound) if name in self._specs else None

    def histogram(self, ax: "Panels | None" = None, name: str = "loss") -> "Figure":
        """A histogram over all runs of the values with this `name`, on a new figure or on `ax`."""
        counted = {"": self._tally.histogram(self._column(name))}
        return plot_histograms(counted, ax, name, self._bound(name), self._tally.runs)

    def scatter(self, name: str = "loss", ax: "Panels | None" = None, runs: int = 2000) -> "Figure":
        """The values with this `name` against each value that an `Uncertain` drew.

        It shows the first `runs` runs. `ax` is a list with one axes for each drawn value.
        """
        require_uncertain(self._job.draw, "scatter")
        values, holds = (x[: as_count(runs, "runs")] for x in self._kept(name))
        return plot_scatter(self._drawn(len(values)), values, holds, name, self._bound(name), ax)

    def _kept(self, name: str) -> tuple[np.ndarray, np.ndarray]:
        """Each kept run's value, which is infinite if it diverged, and whether it passed."""
        found, column = self._tally.rows(), self._column(name)
        values, sound = np.c_[found.loss, found.values][:, column], np.asarray(found.diverged) == 0
        holds = dict(zip(self._specs, np.asarray(found.holds).T > 0, strict=True))
        return np.where(sound, values, np.inf), holds.get(name, sound)

    def _drawn(self, runs: int) -> dict[str, np.ndarray]:
        if not isinstance(draw := self._job.draw, Uncertain):
            return {}
        with using(self._job.settings), on_cpu():
            keys = jax.vmap(run_key, (None, 0))(self._job.key, np.arange(runs))
            values = jax.vmap(draw.values)(keys)
        return {name: np.asarray(values[name]) for name in draw.names}

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each run, up to the first 100,000.

        Each drawn value and each metric has a column by its name. That of a specification says
        whether it holds, and its metric is in "<name> value".
        """
        import pandas as pd

        found = self._tally.rows()
        columns = {name: getattr(found, name) for name in ("loss", "rms_error", "excess")}
        columns |= {name: getattr(found, name) > 0 for name in ("diverged", "extrapolated")}
        columns |= {status.name: found.steps[:, status].astype(int) for status in Status}
        columns |= self._drawn(len(found.loss))
        for name, values in zip(self._names, found.values.T, strict=True):
            spec = name in self._specs
            columns |= (
                {name: self._kept(name)[1], f"{name} value": values} if spec else {name: values}
            )
        return pd.DataFrame(columns).rename_axis("run")

    def _table(self) -> Table:
        return self.summary()._table()
