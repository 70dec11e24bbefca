"""What a controller's step returns."""

import enum
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jaxtyping import Array, Bool, Float, Int

from lpvdpc_jax.base.frames import signal_frame
from lpvdpc_jax.base.kinds import Panels
from lpvdpc_jax.control.evidence import Doubts, health_in_words, in_words, lost_in_words
from lpvdpc_jax.data.trajectory import Names
from lpvdpc_jax.plotting.runs import plot_plan

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

    from lpvdpc_jax.control.limits import Limits

ON_TIME = 0.3  # Of a sample, to either side.


class Status(enum.IntEnum):
    """How a step ended. Compare arrays with it: `run.status == Status.RELAXED`."""

    SOLVED = 0
    RELAXED = 1
    ITERATION_LIMIT = 2
    INACCURATE = 3
    INFEASIBLE = 4
    NONFINITE = 5
    SUSPECT = 6
    FAULT = 7
    MISTIMED = 8

    @property
    def message(self) -> str:
        """What happened, and what to try."""
        return _MESSAGES[self]


_MESSAGES = {
    Status.SOLVED: "Solved, with every limit met.",
    Status.RELAXED: (
        "The output limits or the terminal constraint cannot be met, and the plan breaks them "
        "least. Try a longer horizon, wider input limits or a back-off."
    ),
    Status.ITERATION_LIMIT: (
        "The solver reached its iteration limit, so the plan is not optimal. Raise max_iterations, "
        "or the iterations of Linearized."
    ),
    Status.INACCURATE: (
        "The answer failed the optimality check: the problem is too ill-conditioned. Try a "
        "shorter horizon, a larger R or more regularization."
    ),
    Status.INFEASIBLE: (
        "The hard constraints contradict each other, so the last input is held within its "
        "limits. Check the rate limit against the input limits and the applied input."
    ),
    Status.NONFINITE: (
        "A measurement, reference, scheduling value or prediction was NaN or infinite, or a guard "
        "refused a set point. The plan uses the last good values. Check where they come from, or "
        "whether the loop has diverged."
    ),
    Status.SUSPECT: (
        "A reading is not one that the plant can have given, so its prediction stands in for it. "
        "If this happens often, check the sensor and its wiring."
    ),
    Status.FAULT: (
        "A sensor has failed, or the plant does not answer. The inputs go to their safe values, "
        "and stay there until a reset. Find the cause first."
    ),
    Status.MISTIMED: (
        "The sample came late or early. Skipped ones are bridged by prediction, and a call that "
        "is over half a sample early keeps the last input. Call at the controller's dt."
    ),
}


def limit_names(names: Names, columns: int) -> list[str]:
    """What each column of an `excess` array is about."""
    faces = [f"face {i} of the output polytope" for i in range(columns - len(names.y))]
    return [f"output {name!r}" for name in names.y] + faces


class Plan(eqx.Module):
    """The optimal inputs over the horizon, and what they lead to. Apply `u[0]`.

    Attributes:
        u: The inputs, always finite and within their limits.
        y: The predicted outputs.
        p: The scheduling that the prediction assumed.
        status: A `Status`, as an integer array.
        excess: How far each predicted output lies beyond its limits, and then each face of the
            output polytope. With `Robust` scheduling, the worst over its sequences, and with
            `Tube`, that of the tube's edges.
        cost: The value of the cost.
        extrapolated: Whether p left the range that the record covered, by over 5 % of that range.
            With a learned predictor, u and y count too.
        iterations: The solver's changes of the active set.
        converged: Whether the last iteration of `Iterated` or `Linearized` moved no input by more
            than 0.1 % of its spread in the record. Always true for the other strategies.
        tube: With `Tube`, `(lower, upper)` for the true outputs, each shaped as `y`. Else `None`.
        health: With a `Guard`, a slow measure of how well the record still describes the plant.
            It starts at 1, and under 0.5 it is time to design again. Else `None`.
    """

    u: Float[Array, "horizon nu"]
    y: Float[Array, "horizon ny"]
    p: Float[Array, "horizon np"]
    status: Int[Array, ""]
    excess: Float[Array, "horizon limits"]
    cost: Float[Array, ""]
    extrapolated: Bool[Array, ""]
    iterations: Int[Array, ""]
    converged: Bool[Array, ""]
    _names: Names = eqx.field(static=True)
    _dt: float | None = eqx.field(static=True)
    tube: tuple[Array, Array] | None = None
    health: Float[Array, ""] | None = None
    _doubts: Doubts | None = None
    _lateness: Array | None = None  # In samples.
    _lost_set_points: Bool[Array, " ny"] | None = None  # With a guard.

    @property
    def ok(self) -> Bool[Array, ""]:
        """Whether the stated problem was solved with every limit met."""
        return self.status == Status.SOLVED

    def explain(self) -> str:
        """The status in words, with the channel and the step of each limit that is broken."""
        sentences = [Status(int(self.status)).message]
        if self._doubts is not None:
            sentences += in_words(self._doubts, self._names.y)
        if self._lost_set_points is not None:
            sentences += lost_in_words(self._lost_set_points, self._names.y)
        if self.status == Status.FAULT:
            return " ".join(sentences)
        if self._lateness is not None and abs(late := float(self._lateness)) > ON_TIME:
            sentences.append(f"It is {abs(late):.3g} samples {'late' if late > 0 else 'early'}.")
        if self.health is not None:
            sentences += health_in_words(float(self.health))
        excess: Any = np.asarray(self.excess)
        for name, column in zip(limit_names(self._names, excess.shape[1]), excess.T, strict=True):
            if (column > 0).any():
                steps = ", ".join(map(str, np.flatnonzero(column > 0)))
                sentences.append(
                    f"The limit on {name} is broken at step {steps} of the horizon, "
                    f"by up to {np.nanmax(column):.3g}."
                )
        if self.tube is not None and (excess > 0).any():
            sentences.append(
                "It is the tube that does not fit, so the limits are not guaranteed there. A "
                "shorter horizon, or a smaller rate or error, makes it narrower."
            )
        if self.extrapolated:
            sentences.append("The scheduling is outside the range that the record covered.")
        if not self.converged:
            sentences.append("The plan has not converged. More iterations would refine it.")
        return " ".join(sentences)

    def plot(self, ax: "Panels | None" = None, limits: "Limits | None" = None) -> "Figure":
        """Plot the predicted outputs, their tube if there is one, and the inputs.

        Args:
            ax: A list with one axes for each output and input.
            limits: To draw too, such as `controller.limits`.
        """
        sizes = (self.u.shape[-2], self.u.shape[-1], self.y.shape[-1])
        return plot_plan(self, ax, None if limits is None else limits._over(*sizes))

    def to_pandas(self) -> "pd.DataFrame":
        """One column for each channel, indexed by the time from now."""
        return signal_frame(zip(self._names, (self.u, self.y, self.p), strict=True), self._dt)
