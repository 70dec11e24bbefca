"""The data dictionary: recorded experiments and the window that is slid over them."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvdpc_jax.base.checks import (
    as_count,
    is_concrete,
    require_choice,
    require_float64,
    require_type,
)
from lpvdpc_jax.base.eager import namespace, to_host
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.data.diagnosis import Diagnosis, diagnose
from lpvdpc_jax.data.lifting import centred_lift, take_windows, window_starts
from lpvdpc_jax.data.trajectory import Names, Trajectory

Form = Literal["recursive", "multistep"]

# A factorisation takes memory as the square of this, and time as its cube.
MAX_FEATURES = 2000


def as_experiments(data: Trajectory | Sequence[Trajectory], name: str) -> tuple[Trajectory, ...]:
    """One or several experiments of the same plant, as a tuple."""
    experiments = tuple(data) if isinstance(data, list | tuple) else (data,)
    if not experiments:
        raise ValueError(f"{name} holds no experiment. Give at least one Trajectory.")
    for experiment in experiments:
        require_type(experiment, name, Trajectory, "a Trajectory or a list of them")
    checked: Any = experiments
    if len({tuple(map(len, experiment.names)) for experiment in checked}) > 1:
        raise ValueError(f"The experiments in {name} must have the same channels of u, y and p.")
    times = [experiment.dt for experiment in checked if experiment.dt]
    if times and max(times) > 1.02 * min(times):
        raise ValueError(
            f"The experiments in {name} have different dt, from {min(times):g} to "
            f"{max(times):g}. Resample them to one sampling time."
        )
    return checked


def joined(experiments: Sequence[Trajectory]) -> list[Any]:
    """u, y and p of all experiments end to end, in NumPy unless they are traced."""
    parts = to_host([(experiment.u, experiment.y, experiment.p) for experiment in experiments])
    return [namespace(signal).concatenate(signal) for signal in zip(*parts, strict=True)]


class DataDictionary(Tabular, eqx.Module):
    """Recorded experiments of one plant, and the sizes of the predictor's window.

    Args:
        data: A trajectory, or a list of them of any lengths. No window crosses from one
            experiment to the next.
        past: The samples that fix the initial state: at least the plant's lag.
        horizon: The samples to predict, the present one included.
    """

    experiments: tuple[Trajectory, ...]
    past: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)

    def __init__(self, data: Trajectory | Sequence[Trajectory], past: int, horizon: int) -> None:
        require_float64("A DataDictionary")
        self.experiments = as_experiments(data, "data")
        self.past = as_count(past, "past")
        self.horizon = as_count(horizon, "horizon")
        if not max(self.lengths):
            raise ValueError("data holds no samples. Record an experiment first.")

    @property
    def lengths(self) -> tuple[int, ...]:
        """The samples in each experiment."""
        return tuple(map(len, self.experiments))

    @property
    def names(self) -> Names:
        """The channels' names, as `.u`, `.y` and `.p`."""
        return self.experiments[0].names

    @property
    def dt(self) -> float | None:
        """The sampling time, if the record has one."""
        return next((experiment.dt for experiment in self.experiments if experiment.dt), None)

    def _depth(self, form: Form) -> int:
        """The samples in a window of this form."""
        require_choice(form, "form", ("recursive", "multistep"))
        depth = self.past + (self.horizon if form == "multistep" else 1)
        nu, ny, np_ = map(len, self.names)
        features = depth * (1 + nu + ny) * (1 + np_)
        if features > MAX_FEATURES:
            raise ValueError(
                f"A window of the {form} form would hold {features} lifted values, and the limit "
                f"is {MAX_FEATURES}. Lower past or the number of channels"
                + (", or use the recursive form." if form == "multistep" else ".")
            )
        return depth

    def diagnose(self, form: Form = "multistep", order: int | None = None) -> Diagnosis:
        """Whether the data suffice and, if not, why.

        Args:
            form: `"multistep"` tests the paper's whole window, `past + horizon`. `"recursive"`
                tests `past + 1`, which takes fewer data.
            order: The plant's order, if known.
        """
        if not is_concrete(self):
            raise TypeError("diagnose() reads values. Call it outside jit, vmap and grad.")
        order = None if order is None else as_count(order, "order", 0)
        signals, depth = joined(self.experiments), self._depth(form)
        return diagnose(signals, self.lengths, self.names, self.past, depth, form, order)

    def _windows(self) -> list[Any]:
        depth = self._depth("multistep")
        return take_windows(joined(self.experiments), window_starts(self.lengths, depth), depth)

    def hankel(self, signal: Literal["u", "y", "pu", "py"]) -> Float[Array, "rows windows"]:
        """The paper's Hankel matrix of u, y, p⊗u or p⊗y, of depth `past + horizon`."""
        require_choice(signal, "signal", ("u", "y", "pu", "py"))
        u, y, p = self._windows()
        values = u if signal.endswith("u") else y
        if signal.startswith("p"):
            values = p[..., :, None] * values[..., None, :]
        return jnp.asarray(values).reshape(len(u), int(np.prod(values.shape[1:]))).T

    def recover_g(self, history: Any, plan: Any) -> Float[Array, " windows"]:
        """The paper's g: the least combination of recorded windows that gives this plan.

        Args:
            history: The samples before the plan: `state.history` from before the step.
            plan: A `Plan`, or a `Trajectory` of `horizon` samples.
        """
        if len(history.u) < self.past or len(plan.u) != self.horizon:
            raise ValueError(f"history needs {self.past} samples, and plan {self.horizon}.")
        lift = centred_lift(*joined(self.experiments)).variant(False)
        window = [
            jnp.vstack([getattr(history, name)[-self.past :], getattr(plan, name)])
            for name in "uyp"
        ]
        target = lift(*window).ravel()
        columns = lift(*self._windows()).reshape(-1, len(target)).T
        return jnp.linalg.lstsq(columns, target, rcond=1e-13)[0]

    def _table(self) -> Table:
        rows = [
            ("samples", " + ".join(map(str, self.lengths[:8])) + " + …" * (len(self.lengths) > 8)),
            ("past, horizon", f"{self.past}, {self.horizon}"),
            *((kind, ", ".join(names) or "none") for kind, names in self.names._asdict().items()),
        ]
        return Table("Data dictionary", rows + ([("dt", self.dt)] if self.dt else []))
