"""What `design` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from lpvdpc_jax.base.archive import StrPath
from lpvdpc_jax.base.atomic import atomic_write
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.design.backoff import Margin
from lpvdpc_jax.design.baseline import Baseline
from lpvdpc_jax.design.rehearsal import Rehearsal
from lpvdpc_jax.design.report import framed, page, performance
from lpvdpc_jax.design.verdict import Objection, margin_notes
from lpvdpc_jax.learning.learned import Learned
from lpvdpc_jax.plants.twin import Twin
from lpvdpc_jax.plotting.design import plot_stairs
from lpvdpc_jax.tuning.tuning import Tuned

if TYPE_CHECKING:
    from matplotlib.figure import Figure


class Work(NamedTuple):
    """What the verdict and the report rest on."""

    experiments: tuple[Trajectory, ...]
    notes: tuple[str, ...]
    objections: tuple[Objection, ...]
    rehearsal: Rehearsal
    baseline: Baseline | None
    risk: float | None
    margins: tuple[Margin, ...]
    source: Table | None = None  # How a log was read.


@dataclass(frozen=True)
class Design(Tabular):
    """What `design` returns. Jupyter shows its report.

    Attributes:
        controller: Tuned, offset-free, and with the `ActiveSet` solver.
        twin: Its draws keep to set points that the limits allow.
        learned: The predictor, and its held-out errors.
        tuned: The course of the tuning, or `None` if every run diverged from the start.
    """

    controller: Controller
    twin: Twin
    learned: Learned
    tuned: Tuned | None
    _work: Work = field(repr=False)

    @property
    def trusted(self) -> bool:
        """Whether nothing speaks against the controller, for set points in the recorded range."""
        return not self._work.objections

    @property
    def findings(self) -> tuple[str, ...]:
        """Each objection with its remedy, then the margins and what the record showed."""
        work = self._work
        objections = (" ".join(each) for each in work.objections)
        return (*objections, *margin_notes(work.margins, work.risk), *work.notes)

    def report(self, path: StrPath) -> None:
        """Write the report: one HTML file, with no script and no outside resource."""
        text = page(self).encode()
        with atomic_write(path) as file:
            file.write(text)

    def plot(self, ax: Any = None) -> "Figure":
        """Step responses on the twin as a fan. For one input and output, a PI loop's too."""
        work = self._work
        other = work.baseline and work.baseline.rehearsal.stairs
        return plot_stairs(work.rehearsal.stairs, other, self.controller, ax)

    def _headline(self) -> str:
        if not self.trusted:
            return "Not trusted."
        levels = np.asarray(self.twin._points).mean(0)[:, len(self.twin._delays) :]
        spans = zip(self.twin._names.y, levels.min(0), levels.max(0), strict=True)
        where = " and ".join(f"{name} from {low:.4g} to {high:.4g}" for name, low, high in spans)
        return f"Trusted, for set points of {where}."

    def _table(self) -> Table:
        table = performance(self)
        title = "\n".join([self._headline(), *self.findings, "", table.title])
        return Table(title, table.rows, table.header, table.notes)

    def _repr_html_(self) -> str:
        return framed(self)
