"""Studies of several controllers on the same draws."""

import warnings
from collections.abc import Iterator, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lpvdpc_jax.base.checks import as_count
from lpvdpc_jax.base.kinds import Panels
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.plotting.studies import plot_histograms, plot_pairs
from lpvdpc_jax.studies.shares import percent
from lpvdpc_jax.studies.study import Study

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure


class _Difference(NamedTuple):
    mean: float
    low: float
    high: float
    left_out: int = 0

    def text(self, factor: float = 1.0) -> str:
        return "{:+.3g} ({:+.3g} to {:+.3g})".format(*(factor * x for x in self[:3]))


def _of_shares(first: Study, other: Study, name: str) -> _Difference:
    """Bonett and Price's interval, which holds also where few pairs differ."""
    gaps = other._kept(name)[1].astype(int) - first._kept(name)[1]
    won, lost = ((np.sum(gaps == sign) + 1) / (len(gaps) + 2) for sign in (1, -1))
    half = 1.96 * np.sqrt((won + lost - (won - lost) ** 2) / (len(gaps) + 2))
    return _Difference(gaps.mean(), max(-1, won - lost - half), min(1, won - lost + half))


def _difference(first: Study, other: Study, name: str) -> _Difference:
    from scipy.special import stdtrit

    if name in first._specs:
        return _of_shares(first, other, name)
    pairs, column = (
        np.stack([study._kept(name)[0] for study in (first, other)]),
        first._column(name),
    )
    gaps = np.diff(pairs[:, np.isfinite(pairs).all(0)], axis=0)[0]
    if (count := len(gaps)) < 2:
        return _Difference(gaps[0] if count else np.nan, -np.inf, np.inf, pairs.shape[1] - count)
    mean, tallies = gaps.mean(), (first._tally, other._tally)
    if all(tally.finite()[column] == tally.runs for tally in tallies):  # Then all runs count.
        before, after = (tally.means()[0][column] for tally in tallies)
        mean, count = after - before, tallies[0].runs
    half = stdtrit(len(gaps) - 1, 0.975) * gaps.std(ddof=1) / np.sqrt(count)
    return _Difference(mean, mean - half, mean + half, pairs.shape[1] - len(gaps))


def _without(count: int, name: str) -> str:
    return (
        f"The difference of {name} leaves out {count} draws on which a run diverged, or had no "
        "finite value. A specification counts those too."
    )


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

    def _differences(self, name: str) -> list[_Difference]:
        first, *others = self.values()
        first._column(name)
        return [_difference(first, other, name) for other in others]

    def difference(self, name: str = "loss") -> "pd.DataFrame":
        """Each other controller's values less the first one's, paired draw by draw.

        Args:
            name: "loss", a metric, or a specification, whose share of passing runs is compared.

        Returns:
            A row for each, with the `mean` and its 95 % confidence interval from `low` to `high`.
            Shares, and values that are not all finite, are compared on the first 100,000 runs.
        """
        import pandas as pd

        found = self._differences(name)
        if most := max((each.left_out for each in found), default=0):
            warnings.warn(_without(most, name), RuntimeWarning, stacklevel=2)
        labels: Any = {"index": list(self)[1:], "columns": ["mean", "low", "high"]}
        return pd.DataFrame([each[:3] for each in found], dtype=float, **labels)

    def plot(self, ax: "Panels | None" = None, name: str = "loss", runs: int = 2000) -> "Figure":
        """Each other's values with this `name` against the first one's, in the first `runs` draws.

        Below the diagonal it has the less. It goes on a new figure, or on `ax`.
        """
        runs = as_count(runs, "runs")
        return plot_pairs({k: x._kept(name)[0][:runs] for k, x in self.items()}, name, ax)

    def histogram(self, ax: "Panels | None" = None, name: str = "loss") -> "Figure":
        """The histograms of the values with this `name` over each other, on a figure or on `ax`."""
        column = (first := next(iter(self.values())))._column(name)
        counted = {label: study._tally.histogram(column) for label, study in self.items()}
        return plot_histograms(counted, ax, name, first._bound(name), first._tally.runs)

    def to_pandas(self) -> "pd.DataFrame":
        """Each run's loss, with a column for each controller."""
        import pandas as pd

        return pd.DataFrame({name: study._tally.rows().loss for name, study in self.items()})

    def _table(self) -> Table:
        summaries, (study, *_) = [study.summary() for study in self.values()], self.values()
        columns = zip(*(summary._rows() for summary in summaries), strict=True)
        rows = [(cells[0][0], *(value for _, value in cells)) for cells in columns]
        notes = [note for summary in summaries for note in summary._notes]
        found = self._differences("loss")
        rows.append(("loss less the first's", "", *(each.text() for each in found)))
        notes += [_without(each.left_out, "the loss") for each in found if each.left_out]
        for name in study._specs:
            gains = (each.text(100) + " points" for each in self._differences(name))
            rows.append((f"met {name}, less the first", "", *gains))
        first, *others = (study._kept("loss")[0] for study in self.values())
        runs = "runs" if len(first) == summaries[0].runs else f"the first {len(first):,} runs"
        wins = (f"{percent(float(np.mean(other < first)))} % of {runs}" for other in others)
        rows.append(("better than the first in", "", *wins))
        notes.append("In brackets are 95 % confidence intervals. Differences are paired by draw.")
        header = ("", *map(str, self))
        return Table("Controllers on the same draws", rows, header, list(dict.fromkeys(notes)))
