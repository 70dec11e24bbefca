"""The result of one closed loop."""

from typing import TYPE_CHECKING, Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lpvdpc_jax.base.frames import signal_frame
from lpvdpc_jax.base.kinds import Panels
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.control.evidence import health_in_words
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.plan import Status, limit_names
from lpvdpc_jax.data.trajectory import Names
from lpvdpc_jax.plotting.runs import animate_disc, plot_run

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.animation import FuncAnimation
    from matplotlib.figure import Figure


class Roles(NamedTuple):
    """What a metric must know of the controller."""

    measured: tuple[int, ...] = ()
    zones: tuple[int, ...] = ()
    preview: int = 0  # The samples by which it sees a change of the reference early.


class Run(Tabular, eqx.Module):
    """The signals of one closed loop, each with time first.

    Attributes:
        u: The inputs that the controller gave.
        y: The plant's outputs, without noise.
        measurement: The outputs as the sensor gave them.
        p: The scheduling at each step.
        reference: What y should follow. For a zone, that is the nearest value within its limits.
        status: Each step's `Status`, as integers.
        excess: How far each output was beyond its limits, then each face of the output polytope.
        cost: Each step's optimal cost.
        extrapolated: Whether p was outside the range that the record covered.
        converged: Whether each step's plan had converged, as in `Plan`.
        diverged: Whether y became NaN, or a thousand times larger than the reference, the start
            and the recorded outputs.
        tube: With `Tube`, `(lower, upper)` of each step's plan, as (steps, horizon, ny).
        health: With a `Guard`, that of each step's plan.
        u0: The input before the run, from which the first move counts.
        price: Of the moved inputs, if the scenario or the controller has one.
    """

    u: Float[Array, "steps nu"]
    y: Float[Array, "steps ny"]
    measurement: Float[Array, "steps ny"]
    p: Float[Array, "steps np"]
    reference: Float[Array, "steps ny"]
    status: Int[Array, " steps"]
    excess: Float[Array, "steps limits"]
    cost: Float[Array, " steps"]
    extrapolated: Bool[Array, " steps"]
    converged: Bool[Array, " steps"]
    diverged: Bool[Array, ""]
    _limits: Limits
    names: Names = eqx.field(static=True)
    dt: float | None = eqx.field(static=True)
    _advice: str = eqx.field(static=True, default="")  # The plant's, in case it diverges.
    tube: tuple[Array, Array] | None = None
    health: Float[Array, " steps"] | None = None
    u0: Float[Array, " nu"] | None = None
    _scale: Array | None = None  # Of a typical change of each output.
    _roles: Roles = eqx.field(static=True, default=Roles())
    price: Float[Array, "steps moved"] | None = None

    @property
    def bill(self) -> Float[Array, ""]:
        """The sum of `price · u` over the run."""
        if self.price is None:
            raise ValueError("This run has no price. Give the Scenario or the Cost one.")
        return (self.price * self.u[..., self._moved]).sum((-2, -1))

    @property
    def _moved(self) -> np.ndarray:
        return np.setdiff1d(np.arange(len(self.names.u)), self._roles.measured)

    @property
    def ok(self) -> Bool[Array, " steps"]:
        """Whether each step was solved with every limit met."""
        return self.status == Status.SOLVED

    @property
    def rms_error(self) -> Float[Array, ""]:
        """The root mean square of `y - reference`."""
        return jnp.sqrt(jnp.mean((self.y - self.reference) ** 2, axis=(-2, -1)))

    def _moves(self) -> Array:
        if self.u0 is None:
            return jnp.diff(self.u, axis=0)
        return jnp.diff(self.u, axis=0, prepend=self.u0[None])

    def plot(self, ax: "Panels | None" = None, label: str | None = None) -> "Figure":
        """Plot outputs, reference, inputs, limits and scheduling, and some plans' tubes.

        Args:
            ax: The figure of another run to draw over, or a list with one axes for each output
                and input, and one for the scheduling if there is any. A price comes first.
            label: This run's name in the legend.
        """
        return plot_run(self, ax, label)

    def animate(self, output: int = 0) -> "FuncAnimation":
        """Show the `output` with this index as the angle of the disc. It plays in Jupyter."""
        return animate_disc(self, output)

    def to_pandas(self) -> "pd.DataFrame":
        """One column for each channel and reference, and the status by name."""
        references = [f"reference {name}" for name in self.names.y]
        signals = (self.u, self.y, self.p, self.reference)
        frame = signal_frame(zip((*self.names, references), signals, strict=True), self.dt)
        for index, place in enumerate(self._moved if self.price is not None else ()):
            column: Any = np.asarray(self.price)[:, index]
            frame.insert(
                frame.shape[1], f"price {self.names.u[place]}", column, allow_duplicates=True
            )
        names: Any = [Status(code).name for code in np.asarray(self.status)]
        frame.insert(frame.shape[1], "status", names, allow_duplicates=True)
        return frame

    def _table(self) -> Table:
        if self.status.ndim > 1:
            return Table(f"Runs in a batch of shape {self.status.shape[:-1]}", [])
        status, excess = np.asarray(self.status), np.asarray(self.excess)
        errors = np.sqrt(np.mean(np.asarray(self.y - self.reference) ** 2, axis=0)).tolist()
        rows = [(f"RMS error of {name}", e) for name, e in zip(self.names.y, errors, strict=True)]
        rows.append(("worst limit excess", float(excess.max())))
        rows += [("bill", float(self.bill))] if self.price is not None else []
        notes = [f"The loop diverged. {self._advice}".strip()] if self.diverged else []
        for code in map(Status, np.unique(status)):
            rows.append((f"steps {code.name}", int((status == code).sum())))
            if code != Status.SOLVED:
                notes.append(f"First at step {np.argmax(status == code)}: {code.message}")
        if count := int(np.sum(~np.asarray(self.converged))):
            rows.append(("steps not converged", count))
        for name, column in zip(limit_names(self.names, excess.shape[1]), excess.T, strict=True):
            if (column > 0).any():
                notes.append(f"The limit on {name} was broken most at step {np.nanargmax(column)}.")
        if self.health is not None:
            rows.append(("health at the end", float(self.health[-1])))
            notes += health_in_words(float(self.health[-1]))
        if count := int(self.extrapolated.sum()):
            notes.append(f"The scheduling left the record's range on {count} steps.")
        return Table(f"Run of {len(status)} steps", rows, notes=notes)
