"""What `design` returns."""

from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import numpy as np

from lpvdpc_jax.base.archive import StrPath
from lpvdpc_jax.base.atomic import atomic_write
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.design.guarding import guard_notes
from lpvdpc_jax.design.report import Work, framed, headline, page, performance
from lpvdpc_jax.design.stability import Stability
from lpvdpc_jax.design.verdict import margin_notes
from lpvdpc_jax.learning.learned import Learned
from lpvdpc_jax.plants.twin import Twin
from lpvdpc_jax.plotting.design import plot_stairs
from lpvdpc_jax.tuning.tuning import Tuned

if TYPE_CHECKING:
    from matplotlib.figure import Figure


@dataclass(frozen=True)
class Design(Tabular):
    """What `design` returns. Jupyter shows its report.

    Attributes:
        controller: Tuned, offset-free, and with an observer, a guard and the `ActiveSet` solver.
        twin: Its draws keep to set points that the limits allow.
        learned: The predictor, and its held-out errors.
        tuned: The course of the tuning, or `None` if every run diverged from the start.
        stability: The gain and delay margins.
    """

    controller: Controller
    twin: Twin
    learned: Learned
    tuned: Tuned | None
    stability: Stability
    _work: Work = field(repr=False)

    @property
    def trusted(self) -> bool:
        """Whether nothing speaks against the controller, for its `set_points`."""
        return not self._work.objections

    @property
    def set_points(self) -> tuple[np.ndarray, np.ndarray]:
        """The least and the most of each output for which the verdict holds."""
        levels = self._work.twin.set_points
        return levels.min(0), levels.max(0)

    @property
    def findings(self) -> tuple[str, ...]:
        """Each objection with its remedy, then the margins and what the record showed."""
        work = self._work
        objections = (" ".join(each) for each in work.objections)
        return (
            *objections,
            *margin_notes(work.margins, work.risk),
            str(self.stability),
            *work.notes,
            *guard_notes(self.controller, work.twin),
        )

    def report(self, path: StrPath) -> None:
        """Write the report: one HTML file, with no script and no outside resource."""
        text = page(self, self._work).encode()
        with atomic_write(path) as file:
            file.write(text)

    def plot(self, ax: Any = None) -> "Figure":
        """Step responses on the twin as a fan. With as many inputs as outputs, PI loops' too."""
        work = self._work
        other = work.baseline and work.baseline.rehearsal.stairs
        return plot_stairs(work.rehearsal.stairs, other, self.controller, ax)

    def _table(self) -> Table:
        table = performance(self, self._work)
        title = "\n".join([headline(self._work), *self.findings, "", table.title])
        return Table(title, table.rows, table.header, table.notes)

    def _repr_html_(self) -> str:
        return framed(self, self._work)
