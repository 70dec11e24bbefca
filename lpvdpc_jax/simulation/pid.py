"""PID loops, to set beside a predictive controller."""

from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import (
    as_array,
    as_count,
    as_horizon,
    as_nonnegative,
    as_real,
    as_sample,
    is_concrete,
    require_type,
    stored,
)
from lpvdpc_jax.base.kinds import Bounds
from lpvdpc_jax.base.linalg import mm
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.program import within_limits
from lpvdpc_jax.data.angles import nearest
from lpvdpc_jax.data.trajectory import Trajectory, channel_names
from lpvdpc_jax.prediction.base import Shape
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.parts import first_limits
from lpvdpc_jax.simulation.drivers import merged, plain_plan
from lpvdpc_jax.simulation.gain_schedule import as_schedule, in_words, place_of, scheduled

SETTINGS = ("gain", "integral_time", "derivative_time", "filter_time", "set_point_weight")
LAW = (
    "u = Kp (b r − f + ∫(r − f) dt / Ti − Td df/dt), without windup, where f is the reading "
    "behind a filter with the time constant Tf. Kp is in the input's units for one of the output's."
)


class _State(NamedTuple):
    u: Array
    y: Array  # The last finite readings.
    level: Array  # Each loop's filtered reading,
    total: Array  # and its integral, in the input's units.
    dt: Array
    place: Array  # Of p within its range.


def _time(value: Any, name: str, integral: bool = False) -> Array:
    time = as_real(value, name)
    if is_concrete(time) and not np.all(time > 0 if integral else (time >= 0) & (time < np.inf)):
        remedy = "positive. Give None for no integral" if integral else "finite, and zero or more"
        raise ValueError(f"{name} is {value!r}, and must be {remedy}.")
    return stored(time)


def _first(limits: Limits) -> Limits:
    return limits._map_bounds(lambda bound, _: bound[0] if bound.ndim > 1 else bound)


class PID(Tabular, eqx.Module):
    """PID loops, for `simulate`, the studies and `tune`. Each setting is a number, or one a loop.

    The law is `u = gain * (b * r - f + ∫(r - f) dt / integral_time - derivative_time * df/dt)`,
    where f is the filtered reading and b the set point's weight. The integral is forward Euler's,
    and at a limit it is calculated back with the integral time. The start has no bump. Times are in
    the unit of the plant's `dt`, or in samples if it has none.

    Args:
        gain: In the input's units for one of the output's. It is negative if more input lowers y.
        integral_time: `None` or infinity gives no integral action.
        derivative_time: The derivative acts on the reading alone.
        limits: It keeps the bounds on the inputs and their rate. Those on y only judge the run.
        filter_time: The time constant of a first-order filter on the reading.
        set_point_weight: b. Under 1 it overshoots less, and rejects loads as well as before.
        inputs: The index of each loop's input. By default all that can be moved, in their order.
            One without a loop stays where it starts.
        outputs: The index of each loop's output. By default all that have a set point.
        like: A controller whose names, `dt`, measured inputs, zones and wrapping angles it takes,
            and by default its limits.
        p_range: `(lower, upper)` of the measured p, for a gain schedule. The settings above then
            hold in its middle, which for a positive p is the geometric one.
        p_factors: How many times as large the gain, the integral time and the derivative time are
            at the upper end, as (3, np). At the lower end they are as many times smaller.
        feedforward: What is added to each loop's input at the upper end, as (loops, np).
        lead: By how many samples it follows a previewed reference early. They need not be whole.

    Examples:
        >>> disc = dpc.examples.disc()
        >>> pid = dpc.PID(0.2, integral_time=0.5, derivative_time=0.3, like=disc.controller)
        >>> dpc.simulate(pid, disc.scenario).u.shape
        (160, 1)
    """

    gain: Array
    integral_time: Array
    derivative_time: Array
    limits: Limits
    filter_time: Array
    set_point_weight: Array
    inputs: tuple[int, ...] | None = eqx.field(static=True)
    outputs: tuple[int, ...] | None = eqx.field(static=True)
    measured: tuple[int, ...] = eqx.field(static=True)
    zones: tuple[int, ...] = eqx.field(static=True)
    _like: Shape | None = eqx.field(static=True)
    _scale: Array | None
    p_range: tuple[Array, Array] | None
    p_factors: Array | None
    feedforward: Array | None
    lead: Array | None
    horizon: int | None = eqx.field(static=True)

    def __init__(
        self,
        gain: "ArrayLike",
        integral_time: "ArrayLike | None" = None,
        derivative_time: "ArrayLike" = 0.0,
        limits: Limits | None = None,
        *,
        filter_time: "ArrayLike" = 0.0,
        set_point_weight: "ArrayLike" = 1.0,
        inputs: Sequence[int] | None = None,
        outputs: Sequence[int] | None = None,
        like: Controller | None = None,
        p_range: "Bounds | None" = None,
        p_factors: "ArrayLike | None" = None,
        feedforward: "ArrayLike | None" = None,
        lead: float | None = None,
    ) -> None:
        require_type(limits, "limits", Limits | None, "a Limits")
        require_type(like, "like", Controller | None, "a Controller")
        self.gain, integral_time = (
            as_array(gain, "gain"),
            np.inf if integral_time is None else integral_time,
        )
        self.integral_time = _time(integral_time, "integral_time", integral=True)
        self.derivative_time = _time(derivative_time, "derivative_time")
        self.filter_time = _time(filter_time, "filter_time")
        self.set_point_weight = as_array(set_point_weight, "set_point_weight")
        self.limits = limits or (first_limits(like) if like else Limits())
        if self.limits.u_polytope is not None:
            raise ValueError("A PID cannot keep a u_polytope. Give it limits with bounds alone.")
        self.inputs, self.outputs = (
            None if given is None else tuple(as_count(i, name, 0) for i in np.ravel(given).tolist())
            for name, given in (("inputs", inputs), ("outputs", outputs))
        )
        self.measured, self.zones = (like.measured, like.zones) if like else ((), ())
        coverage = like and like.predictor._coverage
        self._like = like.predictor._shape if like else None
        self._scale = coverage.y_scale if coverage else None
        self.p_range, self.p_factors, self.feedforward = as_schedule(
            p_range, p_factors, feedforward
        )
        self.lead = None if lead is None else as_nonnegative(lead, "lead")
        self.horizon = None if lead is None else int(np.ceil(lead)) + 1
        if lead is not None:
            self.limits = _first(self.limits)

    def _place(self, p: Any, last: Array) -> Array:
        return last if self.p_range is None else place_of(p, self.p_range, last)

    def _at(self, place: Array) -> tuple[Any, ...]:
        """The gain, both times, and the feedforward."""
        own = (self.gain, self.integral_time, self.derivative_time)
        if self.p_factors is None or self.feedforward is None:
            return *own, 0.0
        return scheduled(own, self.p_factors, self.feedforward, place)

    def _loops(self, nu: int, ny: int) -> tuple[np.ndarray, np.ndarray]:
        moved, tracked = np.setdiff1d(range(nu), self.measured), np.setdiff1d(range(ny), self.zones)
        inputs, outputs = np.array(self.inputs or moved), np.array(self.outputs or tracked)
        distinct = len(set(inputs) & set(moved)) == len(inputs) == len(outputs)
        if not distinct or outputs.max() >= ny:
            raise ValueError(
                f"The PID pairs the inputs {inputs.tolist()} with the outputs {outputs.tolist()}, "
                f"of {nu} and {ny}. Give inputs= and outputs= with one index for each loop."
            )
        for name in SETTINGS:
            if getattr(self, name).shape not in ((), (1,), inputs.shape):
                raise ValueError(
                    f"{name} must be one number, or one for each of {len(inputs)} loops."
                )
        return inputs, outputs

    def init(self, history: Trajectory) -> Any:
        """The state that follows the last sample of `history`, whose `dt` is that of the times."""
        require_type(history, "history", Trajectory, "a Trajectory")
        u, y = jnp.asarray(history.u[-1]), jnp.asarray(history.y[-1])
        inputs, outputs = self._loops(len(u), len(y))
        place = jnp.zeros(len(self.p_range[0]) if self.p_range else 0)
        place = self._place(history.p[-1], place)
        gain, _, _, forward = self._at(place)
        total = u[inputs] - gain * (self.set_point_weight - 1) * y[outputs] - forward
        dt = history.dt or (self._like and self._like.dt) or 1.0
        return _State(u, y, y[outputs], total, jnp.asarray(dt, u.dtype), place)

    def step(
        self,
        state: "tuple[Array, ...]",
        y: "ArrayLike",
        reference: "ArrayLike",
        *,
        applied: "ArrayLike | None" = None,
        disturbance: "ArrayLike | None" = None,
        limits: Limits | None = None,
        p: "ArrayLike | None" = None,
    ) -> tuple[Any, Plan]:
        """One sample. A loop whose reading or set point is not finite holds its input.

        Args:
            state: From `init`, or from the previous step.
            y: The measurement, as (ny,).
            reference: The set points, as (ny,). With a `lead`, this and the next signals may be
                previews.
            applied: The input that really acted in the previous sample, if not the planned one.
            disturbance: The measured inputs. It only hands them on.
            limits: Bounds that replace its own for this step.
            p: The measured signals of its gain schedule.

        Returns:
            The next state, and a plan of one sample, whose `u[0]` to apply.
        """
        state = _State(*state)
        if self.horizon is not None and self.lead is not None:

            def ahead(value: Any, name: str, channels: int) -> Array:
                return as_horizon(value, name, self.horizon or 1, channels)

            shares = jnp.maximum(1 - jnp.abs(np.arange(self.horizon) - self.lead), 0)[:, None]
            reference = jnp.where(
                shares > 0, shares * ahead(reference, "reference", len(state.y)), 0
            ).sum(0)
            p = None if p is None or self.p_range is None else ahead(p, "p", len(state.place))[0]
            if disturbance is not None:
                disturbance = ahead(disturbance, "disturbance", len(self.measured))[0]
            limits = limits and _first(limits)
        return self._step(state, y, reference, applied, disturbance, limits, p)

    def _step(self, state: _State, y: Any, reference: Any, *given: Any) -> tuple[_State, Plan]:
        (last, seen, level, total, dt, before), (applied, disturbance, limits, p) = state, given
        (inputs, outputs), like = self._loops(nu := len(last), ny := len(seen)), self._like
        y, reference = as_sample(y, "y", ny), as_sample(reference, "reference", ny)
        finite = jnp.isfinite(y) & jnp.isfinite(reference)
        y, reference = jnp.where(jnp.isfinite(y), y, seen), jnp.where(finite, reference, seen)
        if like and like.periods:
            y = nearest(y, seen, like.periods)
            reference = nearest(reference, y, like.periods)
        gain, reset, derivative, forward = self._at(now := self._place(p, before))
        reset, good, aim = reset / dt, finite[outputs], reference[outputs]
        if self.p_range is not None:  # Another gain must not move the input while the loop rests.
            total += (self._at(before)[0] - gain) * (self.set_point_weight - 1) * level
        if applied is not None:
            applied = as_sample(applied, "applied", nu)
            applied = jnp.where(jnp.isfinite(applied), applied, last)
            total, last = total + (applied - last)[inputs] / jnp.maximum(reset, 1), applied

        level += (change := (y[outputs] - level) / (1 + self.filter_time / dt))
        wanted = self.set_point_weight * aim - level - derivative / dt * change
        wanted = jnp.where(good, total + gain * wanted + forward, last[inputs])
        place = jnp.eye(nu)[inputs]
        bounds = merged(self.limits, limits)._over(1, nu, ny)
        u = jnp.where(place.any(0), mm(wanted, place), last)
        u = within_limits(u[None], last, bounds.u, bounds.rate)[0]
        if disturbance is not None:
            loads = as_sample(disturbance, "disturbance", len(self.measured))
            u = u.at[np.array(self.measured, int)].set(loads)
        total += jnp.where(good, gain * (aim - level) / reset, 0)
        total += (u[inputs] - wanted) / jnp.maximum(reset, 1)

        status = jnp.where(good.all(), Status.SOLVED, Status.NONFINITE)
        names = like.names._replace(p=()) if like else channel_names(None, u=nu, y=ny, p=0)
        shape = Shape(1, 1, 1, False, names, like.dt if like else None)
        plan = plain_plan(u[None], y[None], jnp.zeros((1, 0)), status, shape)
        return _State(u, y, level, total, dt, now), plan

    def _table(self) -> Table:
        settings = jax.tree.map(np.atleast_1d, [getattr(self, name) for name in SETTINGS])
        rows = np.stack(np.broadcast_arrays(*settings), 1).tolist()
        return Table("PID", rows, ("Kp", "Ti", "Td", "Tf", "b"), [LAW, *extras_in_words(self)])


def settings_at(pid: PID, p: np.ndarray) -> list[np.ndarray]:
    """The gain and the three times, for these measured signals."""
    settings = pid._at(pid._place(p, jnp.zeros(len(p))))
    return [np.asarray(each) for each in (*settings[:3], pid.filter_time)]


def extras_in_words(pid: PID) -> Iterator[str]:
    if pid.lead is not None:
        yield f"It follows a previewed reference {float(pid.lead):.3g} samples early."
    if pid.p_range is not None:
        names = pid._like.names.p if pid._like else ()
        yield from in_words(pid.p_range, pid.p_factors, pid.feedforward, names)
