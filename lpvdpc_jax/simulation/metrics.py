"""Metrics of a run, and specifications on them.

A time counts samples, so its gradient is zero. Each metric therefore has a margin to a bound too:
a continuous stand-in, which is positive where the bound is broken, and about 1 where it is by far.
"""

import functools
from collections.abc import Callable, Mapping
from typing import Any, NamedTuple

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jax import lax
from jax.tree_util import Partial
from jaxtyping import Array

from lpvdpc_jax.base.checks import as_count, as_nonnegative, as_real, is_concrete, require_type
from lpvdpc_jax.control.limits import beyond
from lpvdpc_jax.simulation.losses import Scalar, one_number
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.simulation.steps import Responses, responses_of

Channel = int | str | None

_RISE = -0.9, -0.1  # The errors at 10 % and at 90 % of a step.
_LEAST_OVERSHOOT = 0.02  # The unit of its margin, if the bound is less.
_EXCESS = 0.1  # The same, as a share of the output's typical change.
_SAME_TIME = 1e-9  # Relative: three samples of 0.1 s are within 0.3 s.


class View:
    """A run, with what several metrics need of it computed once."""

    def __init__(self, run: Run) -> None:
        require_type(run, "A metric's argument", Run, "a Run")
        if run.y.ndim != 2:
            raise ValueError("This is a batch of runs. Use jax.vmap(metric)(runs).")
        self.run, self.dt = run, run.dt or 1.0

    @functools.cached_property
    def _responses(self) -> Responses:
        return responses_of(self.run)

    def responses(self, channel: Channel) -> Responses:
        return Responses(*(x[:, _picked(channel, self.run.names.y)] for x in self._responses))

    def samples(self, time: Any) -> Array:
        return jnp.floor(time / self.dt * (1 + _SAME_TIME))


def _picked(channel: Channel, names: tuple[str, ...]) -> slice:
    if channel is None:
        return slice(None)
    index = names.index(channel) if channel in names else channel
    if not isinstance(index, int) or index >= len(names):
        raise ValueError(f"A metric picks the channel {channel!r}, and there are only {names}.")
    return slice(index, index + 1)


class Metric(Scalar):
    """A JAX function from a `Run` to one number. Compare it with a number to get a `Spec`."""

    _name: str = eqx.field(static=True)
    _channel: Channel = eqx.field(static=True)
    _value: Callable[[View, Channel], Any]
    _stand_in: Callable[[View, Channel, Any], Array] | None = None

    def __call__(self, run: Run) -> Array:
        """Its value on one `run`."""
        return self._of(View(run))

    def _of(self, view: View) -> Array:
        value = one_number(self._value(view, self._channel), "A metric")
        return value if jnp.issubdtype(value.dtype, jnp.floating) else value.astype(float)

    def _margin(self, view: View, bound: Any) -> Array:
        if self._stand_in is None:
            return (self._of(view) - bound) / jnp.where(bound == 0, 1, jnp.abs(bound))
        return self._stand_in(view, self._channel, bound)

    def _spec(self, relation: str, bound: float) -> "Spec":
        value = as_real(bound, "The bound of a specification")
        if value.ndim or (is_concrete(value) and not np.isfinite(value)):
            raise ValueError(f"A metric is compared with one finite number, not {bound!r}.")
        return Spec(self, value, relation)

    def __le__(self, bound: float) -> "Spec":
        return self._spec("<=", bound)

    def __lt__(self, bound: float) -> "Spec":
        return self._spec("<", bound)

    def __ge__(self, bound: float) -> "Spec":
        return self._spec(">=", bound)

    def __gt__(self, bound: float) -> "Spec":
        return self._spec(">", bound)

    def __hash__(self) -> int:
        return hash(self._name)

    def __repr__(self) -> str:
        return self._name + ("" if self._channel is None else f" of {self._channel!r}")


class Spec(eqx.Module):
    """A bound on a metric, as `metrics.overshoot() <= 0.05`. A run that diverges meets none.

    Attributes:
        metric: What is bounded.
        bound: In the metric's unit.
    """

    metric: Metric
    bound: Array
    _relation: str = eqx.field(static=True)

    def __call__(self, run: Run) -> Array:
        """Whether one `run` meets it."""
        return self._holds(self.metric(run)) & ~run.diverged

    @property
    def _sign(self) -> int:
        """Whether more is worse."""
        return 1 if "<" in self._relation else -1

    def _holds(self, value: Array) -> Array:
        bound = jnp.asarray(self.bound, value.dtype)
        over, rounding = self._sign * (value - bound), 4 * jnp.finfo(value.dtype).eps * abs(bound)
        return over <= rounding if "=" in self._relation else over < -rounding

    def _margin(self, view: View) -> Array:
        return self._sign * self.metric._margin(view, self.bound)

    def __bool__(self) -> bool:
        raise TypeError("A specification has one bound. For a range, give two specifications.")

    def __repr__(self) -> str:
        bound = f"{float(self.bound):g}" if is_concrete(self.bound) else "..."
        return f"{self.metric!r} {self._relation} {bound}"


class Measures(NamedTuple):
    """The metrics and the specifications of a study, in the user's order."""

    metrics: tuple[Metric, ...] = ()
    specs: tuple[Spec, ...] = ()

    def of(self, view: View) -> tuple[list[Array], list[Array]]:
        """The values of both, and whether each specification holds."""
        own, bounded = ([x._of(view) for x in each] for each in (self.metrics, self._bounded()))
        holds = (spec._holds(value) for spec, value in zip(self.specs, bounded, strict=True))
        return own + bounded, [each & ~view.run.diverged for each in holds]

    def _bounded(self) -> list[Metric]:
        return [spec.metric for spec in self.specs]


def judged_by(specs: tuple[Spec, ...], run: Run) -> tuple[Array, Array, Array] | None:
    """Each one's value on a run, whether that holds, and its margin."""
    if not specs:
        return None
    values, holds = Measures((), specs).of(view := View(run))
    return jnp.stack(values), jnp.stack(holds), jnp.stack([x._margin(view) for x in specs])


def named(given: Any, what: str) -> dict[str, Any]:
    """A user's `metrics` or `specs`, checked."""
    example = "metrics.travel()" if what == "metrics" else "metrics.overshoot() <= 0.05"
    require_type(given, what, Mapping | None, f"a dict, such as {{'name': {example}}}")
    for name, value in (given or {}).items():
        require_type(name, f"A name in {what}", str, "a string")
        if not callable(value) or isinstance(value, Spec) != (what == "specs"):
            raise TypeError(f"{what}[{name!r}] must be such as {example}, not {value!r}.")
    return {name: x if what == "specs" else of(x) for name, x in (given or {}).items()}


def check_channels(
    specs: Mapping[str, Spec], inputs: tuple[str, ...], outputs: tuple[str, ...]
) -> None:
    for metric in (spec.metric for spec in specs.values()):
        _picked(metric._channel, inputs if metric._name == "travel" else outputs)


def _metric(name: str, channel: Channel, value: Any, stand_in: Any = None, *numbers: Any) -> Metric:
    if not isinstance(channel, str | None):
        channel = as_count(channel, "A channel, if not a name,", 0)
    return Metric(name, channel, Partial(value, *numbers), stand_in and Partial(stand_in, *numbers))


def _peak(view: View, channel: Channel) -> Array:
    error, _, judged, _ = view.responses(channel)
    return jnp.where(judged, error, -1).max()


def _overshoot(view: View, channel: Channel) -> Array:
    return jnp.maximum(_peak(view, channel), 0)


def _overshoot_margin(view: View, channel: Channel, bound: Any) -> Array:
    return (_peak(view, channel) - bound) / jnp.maximum(bound, _LEAST_OVERSHOOT)


def overshoot(output: Channel = None) -> Metric:
    """The largest overshoot over the run's steps of the reference, as a share of that step.

    A start away from the first set point counts as a step. A run without any gives 0.

    Args:
        output: An index or a name. By default the worst of all that have a set point.

    Examples:
        >>> disc = dpc.examples.disc()
        >>> calm = dpc.metrics.overshoot() <= 0.5
        >>> bool(calm(dpc.simulate(disc.controller, disc.scenario)))
        True
    """
    return _metric("overshoot", output, _overshoot, _overshoot_margin)


def _settling(band: Array, view: View, channel: Channel) -> Array:
    error, age, judged, last = view.responses(channel)
    outside = judged & ~(jnp.abs(error) < band)
    return view.dt * jnp.where(outside, jnp.where(last, np.inf, age + 1), 0).max()


def _settling_margin(band: Array, view: View, channel: Channel, bound: Any) -> Array:
    error, age, judged, last = view.responses(channel)
    late = judged & ((age >= view.samples(bound)) | last)
    return jnp.where(late, jnp.abs(error), 0).max() / band - 1


def settling_time(band: float = 0.02, output: Channel = None) -> Metric:
    """The longest time, in the unit of `dt`, from a step until the output stays near its set point.

    It is infinite if the output is not there when the next step comes, or the run ends.

    Args:
        band: How near, as a share of the step.
        output: As in `overshoot`.
    """
    if is_concrete(width := as_nonnegative(band, "band", zero=False)) and width >= 1:
        raise ValueError(f"band is a share of the step, such as 0.05 for 5 %, not {band}.")
    return _metric("settling time", output, _settling, _settling_margin, width)


def _rising(view: View, channel: Channel) -> tuple[Array, Array, Responses]:
    """The furthest that each response has come, and its samples from 10 % on."""

    def advance(carry: tuple[Array, Array], now: tuple[Array, ...]) -> Any:
        error, judged, last = now
        peak = jnp.where(judged, jnp.maximum(carry[0], error), -1)
        count = carry[1] + (peak >= _RISE[0])
        return (jnp.where(last, -1, peak), jnp.where(last, 0, count)), (peak, count)

    zero = jnp.zeros_like((found := view.responses(channel)).error[0])
    return *lax.scan(advance, (zero - 1, zero), (found.error, found.judged, found.last))[1], found


def _rise(view: View, channel: Channel) -> Array:
    peak, count, found = _rising(view, channel)
    return view.dt * jnp.where(peak >= _RISE[1], 0, jnp.where(found.last, np.inf, count)).max()


def _rise_margin(view: View, channel: Channel, bound: Any) -> Array:
    peak, count, found = _rising(view, channel)
    return jnp.where((count > view.samples(bound)) | found.last, peak, 0).min() / _RISE[1] - 1


def rise_time(output: Channel = None) -> Metric:
    """The longest time from 10 % to 90 % of a step, in the unit of `dt`, for this `output` or all.

    It is infinite if a response never gets to 90 %.
    """
    return _metric("rise time", output, _rise, _rise_margin)


def _absolute_error(view: View, channel: Channel) -> Array:
    run = view.run
    return view.dt * jnp.abs(run.y - run.reference)[:, _picked(channel, run.names.y)].sum()


def absolute_error(output: Channel = None) -> Metric:
    """The integral of `|y - reference|` over time (IAE), for this `output` or summed over all."""
    return _metric("absolute error", output, _absolute_error)


def _peak_excess(view: View, channel: Channel) -> Array:
    return view.run.excess[:, _picked(channel, view.run.names.y)].max()


def _excess_margin(view: View, channel: Channel, bound: Any) -> Array:
    run = view.run
    distance, scale = beyond(run._limits, run.y, jnp.asarray(run._scale))
    margins = jnp.maximum(distance - bound, -scale) / jnp.maximum(bound, _EXCESS * scale)
    return margins[:, _picked(channel, run.names.y)].max()


def peak_excess(output: Channel = None) -> Metric:
    """The furthest that this `output`, or any, goes beyond its limits, in its own units."""
    return _metric("peak excess", output, _peak_excess, _excess_margin)


def _travel(view: View, channel: Channel) -> Array:
    run = view.run
    moved = ~np.isin(np.arange(len(run.names.u)), run._roles.measured)
    return (jnp.abs(run._moves()) * moved)[:, _picked(channel, run.names.u)].sum()


def travel(output: Channel = None) -> Metric:
    """The sum of an input's moves from `u0` on, whichever way they go: what wears an actuator.

    Args:
        output: Here one of the controller's, so the index or the name of an input. By default the
            sum over all that it moves.
    """
    return _metric("travel", output, _travel)


def _own(function: Callable[[Run], Any], view: View, _: Channel) -> Any:
    return function(view.run)


def of(function: Callable[[Run], Any]) -> Metric:
    """A metric from a loss, or from any JAX `function` of a `Run`, so that it can be bounded."""
    require_type(function, "A metric", Callable, "a function of a Run")
    if isinstance(function, Metric):
        return function
    name = "loss" if isinstance(function, Scalar) else getattr(function, "__name__", "metric")
    function = function if isinstance(function, Scalar) else Partial(function)
    return _metric(name.replace("<lambda>", "metric"), None, _own, None, function)
