"""The predictive controller."""

from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import (
    as_count,
    as_horizon,
    as_nonnegative,
    as_preview,
    as_real,
    as_sample,
    is_concrete,
    over_horizon,
    require_choice,
    require_type,
)
from lpvdpc_jax.base.eager import namespace, to_host
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.control.blocking import Blocking, Moves, as_moves
from lpvdpc_jax.control.cost import Cost, is_steady, price_over
from lpvdpc_jax.control.home import Home
from lpvdpc_jax.control.limits import Limits, screened
from lpvdpc_jax.control.linearized import for_learned
from lpvdpc_jax.control.objective import Objective
from lpvdpc_jax.control.plan import Plan
from lpvdpc_jax.control.reference import ReferenceFilter
from lpvdpc_jax.control.scheduling import AbstractScheduling, Known
from lpvdpc_jax.control.state import Recent, Sample, State
from lpvdpc_jax.control.stepper import Stepper
from lpvdpc_jax.control.terminal import Terminal
from lpvdpc_jax.control.tube import Tube
from lpvdpc_jax.control.validity import (
    check_dead_time,
    check_observer,
    check_options,
    check_schedule,
    check_turning,
)
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.guard.settings import Guard, Thresholds, inheriting, thresholds_of
from lpvdpc_jax.prediction.adaptation import Adaptation, Memory
from lpvdpc_jax.prediction.base import AbstractPredictor, check_history
from lpvdpc_jax.prediction.observer import Observer
from lpvdpc_jax.qp.osqp import OSQP
from lpvdpc_jax.qp.solver import AbstractSolver
from lpvdpc_jax.running.clock import NO_CLOCK
from lpvdpc_jax.running.pacing import Pacer, block_cost, block_limits
from lpvdpc_jax.running.supervisor import Supervisor

NO_PRICE = "price: this controller has none. Leave it out, or build it with Cost(price=...)."
_BIAS_GAIN = 0.1
_STRATEGIES = {
    "Known": "Known: the scheduling is previewed",
    "Frozen": "Frozen: the scheduling is held",
    "Linearized": "Linearized: the scheduling follows the plan",
}
_SETTINGS = (
    *("predictor", "cost", "limits", "scheduling", "solver", "offset_free", "timing"),
    *("terminal", "measured", "reference_filter", "adaptation", "observer", "guard"),
    *("zones", "home", "moves"),
)


class Controller(Tabular, eqx.Module):
    """A constrained predictive controller. It holds no state: `step` takes and returns it.

    Args:
        predictor: A `Predictor`, or a `ModelPredictor` for the model-based baseline.
        cost: The weights.
        limits: The limits, if any.
        scheduling: How p is taken over the horizon. The default is `Known()`, and
            `Linearized` for a predictor from `learn`.
        solver: `OSQP()`, the default, or the faster `ActiveSet()`.
        offset_free: Whether to remove steady errors. The prediction error is then filtered and
            fed back, and R weighs the input's changes. A number sets the filter's gain, which
            is 0.1 for `True`, or the observer's own; lower it if the loop does not settle.
        timing: With `"newest"`, the measurement of a step acts on that step's input. With
            `"paper"` it acts one step later.
        terminal: A terminal equality constraint.
        measured: The inputs, by index or name, that are measured disturbances and cannot be
            moved. Their entries in weights and in limits on u and its rate are ignored.
        reference_filter: A filter and gain on the reference.
        adaptation: Updates the dictionary while the loop runs.
        observer: Filters the measurements. Without one, every reading counts in full.
        guard: Keeps it from acting on a sensor that has failed.
        zones: The outputs, by index or name, that have no set point and only keep to their limits.
            Their references and their entries in weights are ignored.
        home: Where spare inputs go back to.
        moves: How often the inputs may change in a plan. The first move lasts one step, and later
            ones ever longer. Or a list of how many steps each lasts.

    Examples:
        >>> predictor = dpc.examples.disc().controller.predictor
        >>> cost, limits = dpc.Cost(Q=0.1, R=0.05), dpc.Limits(u=(-0.25, 0.25))
        >>> controller = dpc.Controller(predictor, cost, limits, scheduling=dpc.Frozen(dpc.sinc))
    """

    predictor: AbstractPredictor
    cost: Cost
    limits: Limits
    scheduling: AbstractScheduling
    solver: AbstractSolver
    timing: str = eqx.field(static=True)
    terminal: Terminal | None
    measured: tuple[int, ...] = eqx.field(static=True)
    reference_filter: ReferenceFilter | None
    adaptation: Adaptation | None
    observer: Observer | None
    guard: Guard | None
    zones: tuple[int, ...] = eqx.field(static=True)
    home: Home | None
    moves: Moves = eqx.field(static=True)
    _thresholds: Thresholds | None
    _bias_gain: Array | None
    _memory: Memory | None

    def __init__(
        self,
        predictor: AbstractPredictor,
        cost: Cost,
        limits: Limits | None = None,
        *,
        scheduling: AbstractScheduling | None = None,
        solver: AbstractSolver | None = None,
        offset_free: "bool | ArrayLike" = False,
        timing: Literal["newest", "paper"] = "newest",
        terminal: Terminal | None = None,
        measured: Sequence[int | str] = (),
        reference_filter: ReferenceFilter | None = None,
        adaptation: Adaptation | None = None,
        observer: Observer | None = None,
        guard: Guard | None = None,
        zones: Sequence[int | str] = (),
        home: Home | None = None,
        moves: int | Sequence[int] | None = None,
    ) -> None:
        for name, value, kind, example in (
            ("predictor", predictor, AbstractPredictor, "a Predictor or a ModelPredictor"),
            ("cost", cost, Cost, "a Cost"),
            ("limits", limits, Limits | None, "a Limits"),
            ("scheduling", scheduling, AbstractScheduling | None, "a strategy, as Frozen(f)"),
            ("solver", solver, AbstractSolver | None, "OSQP() or ActiveSet()"),
            ("terminal", terminal, Terminal | None, "a Terminal"),
            ("reference_filter", reference_filter, ReferenceFilter | None, "a ReferenceFilter"),
            ("adaptation", adaptation, Adaptation | None, "an Adaptation"),
            ("observer", observer, Observer | None, "an Observer, such as learned.observer"),
            ("guard", guard, Guard | None, "a Guard, such as Guard(safe=0.0)"),
            ("home", home, Home | None, "a Home"),
        ):
            require_type(value, name, kind, example)
        require_choice(timing, "timing", ("newest", "paper"))
        self.predictor, self.cost, self.limits = predictor, cost, limits or Limits()
        if scheduling is None:
            own = predictor._own_schedule()
            scheduling = Known() if own is None else for_learned(own)
        self.scheduling, self.solver = scheduling, solver or OSQP()
        self.timing, self.terminal, self.reference_filter = timing, terminal, reference_filter
        self.measured = indices_of(measured, predictor._shape.names.u, "measured")
        self.zones = indices_of(zones, predictor._shape.names.y, "zones", cost.price is not None)
        self.home, self.moves = home, as_moves(moves)
        check_observer(predictor, observer, self.scheduling, adaptation)
        self.observer, self._bias_gain = observer, _bias_gain(offset_free, observer)
        check_options(predictor, self._bias_gain is not None, terminal, adaptation)
        check_dead_time(predictor, self.measured)
        check_turning(predictor, self.limits)
        check_schedule(predictor, self.scheduling)
        self.guard, self._thresholds = guard, None
        if guard is not None:
            self._thresholds = thresholds_of(guard, predictor, self.limits, self.measured)
        self.adaptation = adaptation
        self._memory = None if adaptation is None else adaptation._start(predictor)  # pyright: ignore[reportArgumentType]

    def __check_init__(self) -> None:
        # Wrong shapes fail now, not in a loop.
        eqx.filter_eval_shape(lambda own: (own._stepper(), own._own_price()), self)

    @property
    def offset_free(self) -> Any:
        """The gain of the offset filter, or `False`."""
        return False if self._bias_gain is None else self._bias_gain

    @property
    def every(self) -> int:
        """It plans once in this many steps, on their mean, and holds the input in between."""
        return self.predictor._shape.every

    def replace(self, **settings: Any) -> "Controller":
        """A controller with these `settings` changed: `controller.replace(cost=Cost(Q=2.0))`.

        An observer belongs to its predictor, so it is dropped with that, and for a `Tube`. So
        do a guard's thresholds. Another guard keeps those that it does not set itself.
        """
        if "horizon" in settings or "past" in settings:
            raise TypeError(
                "The horizon and the past belong to the predictor. Replace that with one from "
                "DataDictionary(data, past, horizon) or learn(data, horizon=), or let "
                "tune(free=['horizon']) choose the horizon."
            )
        if unknown := sorted(set(settings) - set(_SETTINGS)):
            raise TypeError(f"{unknown[0]} is no setting. Replace one of {', '.join(_SETTINGS)}.")
        kept = {name: getattr(self, name) for name in _SETTINGS}
        another = settings.get("predictor", self.predictor) is not self.predictor
        if another or isinstance(settings.get("scheduling"), Tube):
            settings = {"observer": None} | settings
        if settings.get("observer", self.observer) is not self.observer:
            kept["offset_free"] = self._bias_gain is not None  # Its gain went with the observer.
        if self.guard is not None and another:
            kept["guard"] = Guard(self.guard.safe)
        elif self.guard is not None and isinstance(guard := settings.get("guard"), Guard):
            settings["guard"] = inheriting(guard, self.guard)
        return Controller(**kept | settings)

    def _without_record(self) -> "Controller":
        """The same without the record, which no step reads, so that a loop need not carry it."""
        if getattr(self.predictor, "dictionary", None) is None:
            return self
        return replaced(self, predictor=replaced(self.predictor, dictionary=None))

    def _externals(self) -> int:
        """How many scheduling signals each step must be given."""
        return self.predictor._shape.np - self.scheduling._computed(self.predictor._shape)

    def _own_price(self) -> Array | None:
        """The cost's, for each call and moved input."""
        if (price := self.cost.price) is None:
            return None
        shape = self.predictor._shape
        price = price[None] if price.shape == (shape.nu,) else price
        price = price_over(price, shape.calls, shape.nu, self.measured)
        return as_preview(price, "price", shape.calls, shape.nu - len(self.measured))

    def _stepper(self) -> Stepper:
        return self._pacer().stepper

    def _supervisor(self) -> Supervisor:
        return Supervisor(self._pacer(), self._thresholds, self.zones)

    def _pacer(self) -> Pacer:
        shape, shaping = self.predictor._shape, self.reference_filter
        moved = np.setdiff1d(np.arange(shape.nu), self.measured)
        offset_free, set_point = self._bias_gain is not None, self.terminal is not None
        cost = block_cost(self.cost, shape, offset_free)
        limits = self.limits._over(shape.calls, shape.nu, shape.ny)
        if shaping is not None and shape.every > 1:
            shaping = replaced(shaping, pole=shaping.pole**shape.every)
        blocking = Blocking.of(self.moves, shape.horizon, shape.every)
        stepper = Stepper(
            self._without_record().predictor,
            Objective.of(
                cost, shape, moved, offset_free, set_point, self.zones, self.home, blocking
            ),
            block_limits(limits, shape),
            self.scheduling,
            self.solver,
            self._bias_gain,
            self.observer,
            self.terminal,
            shaping,
            self.adaptation,
            self._memory,
            self.measured,
            self.timing == "newest",
            self.cost.price is not None,
            blocking,
        )
        return Pacer(stepper, limits, shape)

    def init(self, history: Trajectory) -> State:
        """The state that follows `history`, the last `past` samples or more.

        `history.p` holds all scheduling signals, or only the external ones.
        """
        shape = self.predictor._shape
        require_type(history, "history", Trajectory, "a Trajectory")
        computed = self.scheduling._computed(shape)
        partial = computed > 0 and history.p.shape[1] == shape.np - computed
        check_history(history, shape, shape.np - computed * partial)
        return _start(self, Recent(history.u, history.y, history.p))

    def step(
        self,
        state: State,
        y: "ArrayLike",
        reference: "ArrayLike | None" = None,
        *,
        p: "ArrayLike | None" = None,
        applied: "ArrayLike | None" = None,
        u_reference: "ArrayLike | None" = None,
        disturbance: "ArrayLike | None" = None,
        limits: Limits | None = None,
        time: "ArrayLike | None" = None,
        price: "ArrayLike | None" = None,
    ) -> tuple[State, Plan]:
        """Plan from one measurement.

        A signal over the horizon has shape (time, channels), or (channels,) to hold one value. A
        shorter one than the horizon holds its last value, and a longer one is cut.

        Args:
            state: From `init`, or from the previous step.
            y: The measurement of this sample, as (ny,). With feedthrough that cannot exist before
                its input does, so pass the one of the previous sample.
            reference: The reference over the horizon, which starts at this sample. Only a
                controller whose outputs are all zones needs none.
            p: The external scheduling signals over the horizon.
            applied: The input that really acted in the previous sample, if not the planned one.
            u_reference: The input that R measures from, over the horizon. Zero by default.
            disturbance: The `measured` inputs over the horizon.
            limits: Bounds that replace the controller's own for this step.
            time: That of the measurement, in the units of `dt` and from any origin. With it, calls
                that are late, early or skipped are noticed and bridged.
            price: Of the moved inputs over the horizon, in place of the cost's own. That also
                stands in for any NaN.

        Returns:
            The next state, and the plan, whose `u[0]` to apply.

        Examples:
            >>> disc = dpc.examples.disc()
            >>> state = disc.controller.init(disc.data)
            >>> state, plan = disc.controller.step(state, y=disc.data.y[-1], reference=0.5)
            >>> plan.u.shape
            (5, 1)
        """
        require_type(state, "state", State, "the State from controller.init or controller.step")
        if state._shape != self.predictor._shape or (state._watch is None) != (self.guard is None):
            raise ValueError("state comes from another kind of controller. Call init again.")
        shape = self.predictor._shape

        # As arrays of one length, so that neither a number nor a preview is new to compile.
        def ahead(value: Any, name: str, channels: int) -> Any:
            return None if value is None else over_horizon(value, name, shape.calls, channels)

        # Counting the external signals takes a trace, so a preview's own width stands in.
        given = np.zeros(0) if p is None else as_real(p, "p")
        signals = given.shape[-1] if given.ndim == 2 else int(shape.np == 1)
        return _step(
            self,
            state,
            as_real(y, "y"),
            ahead(reference, "reference", shape.ny),
            ahead(p, "p", signals),
            None if applied is None else as_real(applied, "applied"),
            ahead(u_reference, "u_reference", shape.nu),
            ahead(disturbance, "disturbance", len(self.measured)),
            limits,
            None if time is None else as_real(time, "time"),
            None if price is None else price_over(price, shape.calls, shape.nu, self.measured),
        )

    def _sample(
        self,
        y: Any,
        reference: Any,
        p: Any = None,
        applied: Any = None,
        u_reference: Any = None,
        disturbance: Any = None,
        limits: Limits | None = None,
        time: Any = None,
        price: Any = None,
    ) -> Sample:
        """The arguments of `step`, checked and in full shapes."""
        shape = self.predictor._shape
        externals = self._externals()

        def required(value: Any, name: str, channels: int, what: str) -> Array:
            if value is None and not channels:
                return jnp.zeros((shape.calls, 0))
            if value is None or (not channels and np.size(value)):
                remedy = "Pass them" if channels else "Leave it out"
                raise ValueError(f"{name}: this controller has {channels} {what}. {remedy}.")
            return ahead(value, name, channels)

        def ahead(value: Any, name: str, channels: int) -> Array:
            return as_horizon(value, name, shape.calls, channels)

        require_type(limits, "limits", Limits | None, "a Limits")
        sound: Any = True
        if limits is not None:
            own = self.limits._over(*(sizes := (shape.calls, shape.nu, shape.ny)))
            limits, sound = screened(own._overridden(limits)._over(*sizes), own)
        if time is not None and not shape.dt:
            raise ValueError(NO_CLOCK)
        if u_reference is not None:
            if self._bias_gain is not None or self.terminal is not None:
                raise ValueError("u_reference has no effect with offset_free or terminal. Drop it.")
            u_reference = ahead(u_reference, "u_reference", shape.nu)
        own = self._own_price()
        if price is not None:
            if own is None:
                raise ValueError(NO_PRICE)
            price = ahead(
                price_over(price, len(own), shape.nu, self.measured), "price", own.shape[1]
            )
            own, sound = (
                jnp.where(jnp.isfinite(price), price, own),
                sound & jnp.isfinite(price).all(),
            )
        if reference is None and len(self.zones) < shape.ny:
            raise ValueError("reference is missing. Give the set points.")
        reference = ahead(0.0 if reference is None else reference, "reference", shape.ny)
        if self.zones:
            reference = jnp.where(np.isin(np.arange(shape.ny), self.zones), 0, reference)
        return Sample(
            as_sample(y, "y", shape.ny),
            reference,
            required(p, "p", externals, "scheduling signals that no schedule(y) computes"),
            required(disturbance, "disturbance", len(self.measured), "measured inputs"),
            None if applied is None else as_sample(applied, "applied", shape.nu),
            u_reference,
            limits,
            time=None if time is None else as_sample(time, "time", 1)[0],
            sound=sound,
            price=own,
        )

    def _table(self) -> Table:
        def text(value: Any) -> str:
            style: Any = {"float_kind": "{:.5g}".format}
            return np.array2string(np.asarray(value), formatter=style, threshold=12).replace(
                "\n", ""
            )

        names, strategy = self.predictor._shape.names, type(self.scheduling).__name__
        rows = [
            ("inputs → outputs", f"{', '.join(names.u)} → {', '.join(names.y)}"),
            *[("measured", ", ".join(names.u[i] for i in self.measured))] * bool(self.measured),
            *[("zones", ", ".join(names.y[i] for i in self.zones))] * bool(self.zones),
            ("past, horizon", f"{self.predictor.past}, {self.predictor.horizon}"),
            *[("plans once in", f"{self.every} steps")] * (self.every > 1),
            (
                "scheduling",
                ", ".join(names.p) or "none (LTI)",
            ),
            *[("over the horizon", _STRATEGIES.get(strategy, strategy))] * bool(names.p),
            ("solver", type(self.solver).__name__),
        ]
        for name in ("Q", "R", "rate", "terminal"):
            if (weight := getattr(self.cost, name)) is not None:
                channels = len(names.y if name in ("Q", "terminal") else names.u)
                ends = (
                    f"{text(weight[0])} to {text(weight[-1])} along the horizon"
                    if weight.ndim
                    else ""
                )
                rows.append(
                    (f"weight {name}", text(weight) if is_steady(weight, channels) else ends)
                )
        rows += [("price", text(self.cost.price))] if self.cost.price is not None else []
        rows += [("moves", str(self.moves))] if self.moves else []
        for name in ("u", "y", "rate"):
            if (box := getattr(self.limits, name)) is not None:
                rows.append((f"limits on {name}", f"{text(box[0])} to {text(box[1])}"))
        if self.limits.backoff is not None:
            lower, upper = np.broadcast_to(self.limits.backoff, (2, len(names.y)))
            rows.append(("backoff", f"{text(lower)} from the lower, {text(upper)} from the upper"))
        if self.limits.onset is not None:
            rows.append(("output limits from step", text(self.limits.onset)))
        if self.limits.face_backoff is not None:
            rows.append(("backoff from each face", text(self.limits.face_backoff)))
        if self.guard is not None:
            safe = self.guard.safe
            rows.append(
                ("input after a fault", "the last that held" if safe is None else text(safe))
            )
        return Table("Controller" + ", offset-free" * (self._bias_gain is not None), rows)


def indices_of(
    chosen: Sequence[int | str], names: tuple[str, ...], what: str, priced: bool = False
) -> tuple[int, ...]:
    """For `measured` among the inputs, or `zones` among the outputs. A price needs no set point."""
    kind = "inputs" if what == "measured" else "outputs"
    given = [chosen] if isinstance(chosen, int | str) else [] if chosen is None else list(chosen)
    if unknown := [item for item in given if isinstance(item, str) and item not in names]:
        raise ValueError(f"{what} names {unknown[0]!r}, but the {kind} are {names}. Use those.")
    indices = [
        names.index(item) if isinstance(item, str) else as_count(item, f"An entry of {what}", 0)
        for item in given
    ]
    valid = len(set(indices)) == len(indices) and set(indices) <= set(range(len(names)))
    if not valid or (len(indices) == len(names) and not priced):
        rule = "" if priced else ", and not all" + " unless there is a price" * (what == "zones")
        raise ValueError(f"{what} must list some of the {kind} {names}, once each{rule}.")
    return tuple(indices)


def _bias_gain(offset_free: Any, observer: Observer | None) -> Array | None:
    if offset_free is None or isinstance(offset_free, bool | np.bool_):
        if not offset_free:
            return None
        own = _BIAS_GAIN if observer is None else to_host(observer.offset).diagonal().max()
        return jnp.asarray(namespace(own).minimum(own, 1), float)
    gain = as_nonnegative(offset_free, "offset_free, if not True or False,", zero=False)
    if is_concrete(gain) and float(gain) > 1:
        raise ValueError(f"offset_free must be True, False or a gain up to 1, not {offset_free}.")
    return gain


@eqx.filter_jit
def _start(controller: Controller, recent: Recent) -> State:
    return controller._supervisor().start(recent)


@eqx.filter_jit
def _step(controller: Controller, state: State, *arguments: Any) -> tuple[State, Plan]:
    supervisor, sample = controller._supervisor(), controller._sample(*arguments)
    if sample.applied is None and state._actuator is not None:  # It may have come last time.
        sample = sample._replace(applied=state._last_input)
    state, plan = supervisor.step(state, sample)
    return state, supervisor.in_calls(state, plan)
