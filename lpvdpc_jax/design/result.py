"""What `design` returns."""

from collections.abc import Callable, Mapping
from dataclasses import dataclass, field, replace
from typing import TYPE_CHECKING, Any

import numpy as np

from lpvdpc_jax.backends.choice import Devices, checked
from lpvdpc_jax.base.archive import StrPath
from lpvdpc_jax.base.atomic import atomic_write
from lpvdpc_jax.base.checks import require_float64, require_type
from lpvdpc_jax.base.kinds import Panels
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.design.attempts import Work, attempt, concluded, script_for
from lpvdpc_jax.design.brief import checked_specs
from lpvdpc_jax.design.candidates import NOT_KEPT, Candidates, standings
from lpvdpc_jax.design.guarding import guard_notes
from lpvdpc_jax.design.report import body, headline
from lpvdpc_jax.design.saving import Saving
from lpvdpc_jax.design.stability import Stability
from lpvdpc_jax.design.tournament import Entrant, staged
from lpvdpc_jax.learning.learned import Learned
from lpvdpc_jax.plotting.design import plot_priced, plot_stairs
from lpvdpc_jax.plotting.pages import framed, page
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.simulation.losses import Loss, as_loss
from lpvdpc_jax.simulation.metrics import Spec
from lpvdpc_jax.simulation.pid import PID
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.tuning.history import Tuned
from lpvdpc_jax.twin.twin import Twin, as_twin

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
        stability: The gain and delay margins. They are NaN if all outputs are zones.
    """

    controller: Controller
    twin: Twin
    learned: Learned
    tuned: Tuned | None
    stability: Stability
    _work: Work = field(repr=False)
    _notes: tuple[str, ...] = field(repr=False)
    _source: Table | None = field(default=None, repr=False)  # How a log was read.

    @property
    def trusted(self) -> bool:
        """Whether nothing speaks against the controller, for its `set_points`."""
        return not self._work.objections

    @property
    def device(self) -> str:
        """Where its closed loops were tuned: "cpu" or "gpu"."""
        return self.tuned.device if self.tuned else "cpu"

    @property
    def pid(self) -> PID | None:
        """The rival in the report, tuned on the twin for the same loss. A `u_polytope` has none."""
        return self._work.pid

    @property
    def candidates(self) -> Candidates:
        """What was rehearsed in model, rate and horizon, and how each did."""
        return Candidates(self._work.figures.candidates or NOT_KEPT)

    @property
    def saving(self) -> Saving | None:
        """What planning for the `price` saves on the twin, or `None` if it was given none."""
        return self._work.saving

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
            *work.margins,
            *[str(self.stability)] * (not work.brief.aimless),
            *self._notes,
            *guard_notes(self.controller, work.twin),
        )

    def report(self, path: StrPath) -> None:
        """Write the report to `path`: one HTML file, with no script and no outside resource."""
        text = page("Controller report", body(self, self._work, self._notes, self._source))
        with atomic_write(path) as file:
            file.write(text.encode(errors="replace"))

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The job, or steps, on the twin beside the PID's, on a new figure or an `ax` each.

        With a price it is one run, beside the same at a flat price.
        """
        figures = self._work.figures
        if figures.priced_run is not None:
            return plot_priced(figures.priced_run, self.controller, ax)
        if figures.job_runs is not None:
            return plot_stairs(figures.job_runs, figures.pid_job_runs, self.controller, ax)
        return plot_stairs(figures.stairs, figures.pid_stairs, self.controller, ax)

    @on_cpu()
    def retune(
        self,
        loss: Loss | Callable[[Run], Any] | None = None,
        *,
        cost: Cost | None = None,
        progress: bool = True,
        devices: Devices = None,
        specs: Mapping[str, Spec] | None = None,
    ) -> "Design":
        """Tune, rehearse and judge again, for the same model, horizon, reference and preview.

        Args:
            loss: As in `design`. The earlier one is not kept.
            cost: The same.
            progress: Whether to show a progress bar.
            devices: As in `design`.
            specs: As in `design`. The earlier ones are not kept.

        Returns:
            Another design. This one stays as it is.
        """
        require_float64("retune")
        require_type(cost, "cost", Cost | None, "a Cost")
        brief = self._work.brief._replace(loss=None if loss is None else as_loss(loss), cost=cost)
        twin = self._work.allowed
        brief = brief._replace(specs=checked_specs(specs, twin.names))
        family = self._work.family.briefed(brief, twin)
        with progress_bar(None, 0, "trial", progress, logged=True) as bar:
            entrant = Entrant(
                *staged(family, script_for(brief, twin, checked(devices))), bar.update
            )
            entrant.search()
            chosen = attempt(brief, entrant)
        controller, stability, work = concluded(brief, chosen, standings([entrant], [], entrant))
        found = {"controller": controller, "tuned": chosen.tuned, "stability": stability}
        return replace(self, **found, twin=as_twin(work.twin), _work=work)

    def _table(self) -> Table:
        figures = self._work.figures
        table = figures.bills or figures.job or figures.performance
        assert table is not None
        title = "\n".join([headline(self._work), *self.findings, "", table.title])
        return Table(title, table.rows, table.header, table.notes)

    def _repr_html_(self) -> str:
        return framed(body(self, self._work, self._notes, self._source))
