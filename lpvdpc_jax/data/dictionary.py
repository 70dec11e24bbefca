"""The data dictionary: recorded experiments and the window that is slid over them."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, Float

from lpvdpc_jax.base.checks import (
    as_count,
    as_real,
    is_concrete,
    require_choice,
    require_float64,
    require_type,
    stored,
)
from lpvdpc_jax.base.eager import namespace, to_host
from lpvdpc_jax.base.kinds import Signals
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.data.angles import unwrapped
from lpvdpc_jax.data.diagnosis import Diagnosis, diagnose
from lpvdpc_jax.data.functions import Function, delayed, reach_of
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


def split(
    experiments: Sequence[Trajectory], share: float
) -> tuple[list[Trajectory], list[Trajectory]]:
    """The first `share` of all samples, and the rest."""
    remaining, first, rest = round(share * sum(map(len, experiments))), [], []
    for experiment in experiments:
        cut = max(0, min(remaining, len(experiment)))
        first.append(experiment[:cut])
        rest.append(experiment[cut:])
        remaining -= cut
    return [each for each in first if len(each)], [each for each in rest if len(each)]


def with_function(experiments: Sequence[Trajectory], schedule: Function) -> list[Trajectory]:
    """The experiments that are long enough for a function, with its values put before their p."""
    if schedule is None:
        return list(experiments)
    usable = [each for each in experiments if len(each) > reach_of(schedule).earlier]
    return [each.with_schedule(schedule) for each in usable or experiments]


def arriving(experiments: Sequence[Trajectory], delays: tuple[int, ...]) -> list[Trajectory]:
    """The experiments with each input moved later by its delay."""
    dead, found = max(delays), []
    for each in experiments:
        if len(each) > dead:
            u, y, p = to_host((each.u, each.y, each.p))
            u = delayed(u, delays, len(u) - dead)
            found.append(Trajectory(u, y[dead:], p[dead:], each.dt, names=each.names))
    return found


class DataDictionary(Tabular, eqx.Module):
    """Recorded experiments of one plant, and the sizes of the predictor's window.

    Args:
        data: A trajectory, or a list of them of any lengths. No window crosses from one
            experiment to the next.
        past: The samples that fix the initial state: at least the plant's lag, plus the longest
            `delay`.
        horizon: The samples to predict, the present one included.
        delay: The dead time in samples, for all inputs or for each: `u[k]` first acts on
            `y[k + 1 + delay]`. It costs no parameters and no data.
        period: For an output that wraps, such as 2π for an angle, or one for each output, with
            zero for none. The record is unwrapped, and a controller takes the short way round.
    """

    experiments: tuple[Trajectory, ...]
    past: int = eqx.field(static=True)
    horizon: int = eqx.field(static=True)
    delay: tuple[int, ...] = eqx.field(static=True)
    period: tuple[float, ...] = eqx.field(static=True)

    def __init__(
        self,
        data: Trajectory | Sequence[Trajectory],
        past: int,
        horizon: int,
        *,
        delay: int | Sequence[int] = 0,
        period: float | Sequence[float] = 0,
    ) -> None:
        require_float64("A DataDictionary")
        self.experiments = as_experiments(data, "data")
        self.past = as_count(past, "past")
        self.horizon = as_count(horizon, "horizon")
        if not max(self.lengths):
            raise ValueError("data holds no samples. Record an experiment first.")
        nu, delays = len(self.names.u), np.ravel(delay).tolist()
        if len(delays) not in (1, nu):
            raise ValueError(f"delay must be one number, or one for each of the {nu} inputs.")
        self.delay = tuple(as_count(each, "delay", 0) for each in delays) * (nu // len(delays))
        if (dead := max(self.delay)) >= self.past:
            raise ValueError(f"past counts the delay of {dead} too. Give {dead} plus the lag.")
        if dead >= max(self.lengths):
            raise ValueError(f"The record is shorter than the delay of {dead}. Record for longer.")
        ny, periods = len(self.names.y), np.ravel(as_real(period, "period"))
        if len(periods) not in (1, ny) or not np.all((periods >= 0) & (periods < np.inf)):
            raise ValueError(f"period must be zero or positive, once or for each of {ny} outputs.")
        self.period = tuple(np.broadcast_to(periods, ny).tolist())
        if any(self.period):
            self.experiments = tuple(
                replaced(each, y=stored(unwrapped(to_host(each.y), self.period)))
                for each in self.experiments
            )

    def _with(self, data: Sequence[Trajectory]) -> "DataDictionary":
        """The same window over other experiments."""
        return DataDictionary(data, self.past, self.horizon, delay=self.delay, period=self.period)

    def _aligned(self) -> "DataDictionary":
        """The dictionary of the inputs as they arrive, which has no dead time."""
        if not (dead := max(self.delay)):
            return self
        return DataDictionary(
            arriving(self.experiments, self.delay), self.past - dead, self.horizon
        )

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
        depth = self.past - max(self.delay) + (self.horizon if form == "multistep" else 1)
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
        aligned, depth = self._aligned(), self._depth(form)
        signals = joined(aligned.experiments)
        return diagnose(signals, aligned.lengths, self.names, aligned.past, depth, form, order)

    def _windows(self) -> list[Any]:
        aligned, depth = self._aligned(), self._depth("multistep")
        starts = window_starts(aligned.lengths, depth)
        return take_windows(joined(aligned.experiments), starts, depth)

    def hankel(self, signal: Literal["u", "y", "pu", "py"]) -> Float[Array, "rows windows"]:
        """The paper's Hankel matrix of a `signal`, u, y, p⊗u or p⊗y, of depth `past + horizon`."""
        require_choice(signal, "signal", ("u", "y", "pu", "py"))
        u, y, p = self._windows()
        values = u if signal.endswith("u") else y
        if signal.startswith("p"):
            values = p[..., :, None] * values[..., None, :]
        return jnp.asarray(values).reshape(len(u), int(np.prod(values.shape[1:]))).T

    def recover_g(self, history: "Trajectory", plan: "Signals") -> Float[Array, " windows"]:
        """The paper's g: the least combination of recorded windows that gives this plan.

        Args:
            history: The samples before the plan: `state.history` from before the step.
            plan: A `Plan`, or a `Trajectory` of `horizon` samples.
        """
        if len(history.u) < self.past or len(plan.u) != self.horizon:
            raise ValueError(f"history needs {self.past} samples, and plan {self.horizon}.")
        lift = centred_lift(*joined(self.experiments)).variant(False)
        u, y, p = (jnp.vstack([getattr(history, name), getattr(plan, name)]) for name in "uyp")
        depth = self._depth("multistep")
        target = lift(delayed(u, self.delay, depth), y[-depth:], p[-depth:]).ravel()
        columns = lift(*self._windows()).reshape(-1, len(target)).T
        return jnp.linalg.lstsq(columns, target, rcond=1e-13)[0]

    def _table(self) -> Table:
        rows = [
            ("samples", " + ".join(map(str, self.lengths[:8])) + " + …" * (len(self.lengths) > 8)),
            ("past, horizon", f"{self.past}, {self.horizon}"),
            *((kind, ", ".join(names) or "none") for kind, names in self.names._asdict().items()),
        ]
        rows += [("dead time", ", ".join(map(str, self.delay)))] * any(self.delay)
        rows += [("wraps at", ", ".join(f"{each:g}" for each in self.period))] * any(self.period)
        return Table("Data dictionary", rows + ([("dt", self.dt)] if self.dt else []))
