"""The results of Monte-Carlo studies."""

from collections.abc import Iterator, Mapping
from dataclasses import asdict, dataclass, field
from typing import TYPE_CHECKING, Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.base.checks import as_count
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.compiler.settings import using
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.plotting.studies import plot_fan, plot_histograms
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.job import Job
from lpvdpc_jax.studies.tally import Tally, unpack

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_QUANTILES = (0.05, 0.25, 0.5, 0.75, 0.95, 0.99)


def share_interval(count: int, total: int) -> tuple[float, float]:
    """The exact 95 % confidence interval of a share, after Clopper and Pearson."""
    from scipy.special import betaincinv

    low = float(betaincinv(count, total - count + 1, 0.025)) if count else 0.0
    return low, float(betaincinv(count + 1, total - count, 0.975)) if count < total else 1.0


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

    def to_dict(self) -> dict[str, Any]:
        """The attributes by name."""
        return {name: value for name, value in asdict(self).items() if name != "_notes"}

    def _rows(self) -> list[tuple[str, Any]]:
        low, high = (100 * bound for bound in self.limit_interval)
        share = f"{100 * self.limit_probability:.3g} % ({low:.3g} to {high:.3g} %)"

        def of_the_rest(value: float) -> Any:
            return f"{value:.4g} without the diverged runs" if self.diverged else value

        return [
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
    """What `monte_carlo` returns. It keeps summaries, and recomputes any run on request."""

    def __init__(self, job: Job, tally: Tally) -> None:
        self._job, self._tally = job, tally
        self._replay = eqx.filter_jit(lambda index: job.run(index))

    @property
    def device(self) -> str:
        """Where it ran: "cpu" or "gpu". If that changed on the way, where its last runs did."""
        return self._tally.device

    def summary(self) -> Summary:
        """The study in numbers."""
        tally = self._tally
        runs, diverged, broke, extrapolated = tally.counts.tolist()
        means = tally.sums() / (runs - diverged) if runs > diverged else np.full(2, np.nan)
        return Summary(
            runs,
            diverged,
            float(means[0]),
            {q: tally.quantile(q) for q in _QUANTILES},
            float(np.sqrt(means[1])),
            broke / runs,
            share_interval(broke, runs),
            float(tally.worst_excess) if runs > diverged else np.nan,
            extrapolated,
            {status.name: int(tally.status_runs[status]) for status in Status},
            {status.name: int(tally.status_steps[status]) for status in Status},
            tuple(int(index) for index in tally.worst[:, 0]),
            (advice,) if diverged and (advice := self._job.advice()) else (),
        )

    def quantile(self, q: float) -> float:
        """A quantile of the loss, for `q` from 0 to 1."""
        if not 0 <= q <= 1:
            raise ValueError(f"q must be between 0 and 1, not {q}.")
        return self._tally.quantile(q)

    def _index(self, index: int) -> Any:
        if as_count(index, "index", 0) >= self._tally.runs:
            raise ValueError(f"index must be below the study's {self._tally.runs} runs.")
        return jnp.asarray(index, jnp.int32)

    def replay(self, index: int) -> Run:
        """The run with this `index`, simulated again with all its signals."""
        with using(self._job.settings), on_cpu():
            return self._replay(self._index(index))

    def setting(self, index: int) -> tuple[Controller, Scenario]:
        """The controller and the scenario of the run with this `index`."""
        with using(self._job.settings):
            return self._job.setting(self._index(index))

    def plot(self, ax: Any = None, runs: int = 500) -> "Figure":
        """A fan chart of outputs and inputs over the first `runs` runs, which it recomputes.

        Where the reference differs between runs, it shows the tracking error instead of y.
        `ax` is a list with one axes for each output and input.
        """
        u, y, reference = self._job.signals(min(as_count(runs, "runs"), self._tally.runs))
        return plot_fan(u, y, reference, self.replay(0), ax)

    def histogram(self, ax: Any = None) -> "Figure":
        """A histogram of the loss over all runs, on a new figure or on `ax`."""
        return plot_histograms({"": self._tally.histogram()}, ax)

    def to_pandas(self) -> "pd.DataFrame":
        """One row for each run, up to the first 100,000."""
        import pandas as pd

        found = unpack(np.vstack(self._tally.kept))
        columns = {name: getattr(found, name) for name in ("loss", "rms_error", "excess")}
        columns |= {name: getattr(found, name) > 0 for name in ("diverged", "extrapolated")}
        columns |= {status.name: found.steps[:, status].astype(int) for status in Status}
        return pd.DataFrame(columns).rename_axis("run")

    def _table(self) -> Table:
        return self.summary()._table()


class Comparison(Tabular, Mapping[str, Study]):
    """What `compare` returns: a study for each name, all on the same draws."""

    def __init__(self, studies: dict[str, Study]) -> None:
        self._studies = studies

    def __getitem__(self, name: str) -> Study:
        return self._studies[name]

    def __iter__(self) -> Iterator[str]:
        return iter(self._studies)

    def __len__(self) -> int:
        return len(self._studies)

    def histogram(self, ax: Any = None) -> "Figure":
        """The histograms of the loss over each other, on a new figure or on `ax`."""
        return plot_histograms({name: study._tally.histogram() for name, study in self.items()}, ax)

    def to_pandas(self) -> "pd.DataFrame":
        """Each run's loss, with a column for each controller."""
        import pandas as pd

        return pd.DataFrame({name: study.to_pandas()["loss"] for name, study in self.items()})

    def _table(self) -> Table:
        summaries = [study.summary() for study in self.values()]
        columns = [dict(summary._rows()) for summary in summaries]
        rows = [(name, *(column[name] for column in columns)) for name in columns[0]]
        found = [unpack(np.vstack(study._tally.kept)) for study in self.values()]
        first, *others = (np.where(each.diverged > 0, np.inf, each.loss) for each in found)
        wins = (f"{100 * np.mean(other < first):.3g} % of runs" for other in others)
        rows.append(("better than the first in", "", *wins))
        notes = list(dict.fromkeys(note for summary in summaries for note in summary._notes))
        return Table("Controllers on the same draws", rows, ("", *map(str, self)), notes)
