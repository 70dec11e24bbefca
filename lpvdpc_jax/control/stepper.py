"""One step of the controller: take a sample in, learn from it, plan, and remember."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base.linalg import diagonal, push
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.angles import continued, first_turn, short_way
from lpvdpc_jax.control.blocking import Blocking
from lpvdpc_jax.control.limits import Limits, Pair
from lpvdpc_jax.control.objective import Objective
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.planner import Planner
from lpvdpc_jax.control.program import typical
from lpvdpc_jax.control.reference import ReferenceFilter
from lpvdpc_jax.control.scheduling import AbstractScheduling, Guess
from lpvdpc_jax.control.state import Recent, Sample, Screen, State
from lpvdpc_jax.control.terminal import Terminal
from lpvdpc_jax.control.ways import Way, moved_on, none_active
from lpvdpc_jax.data.functions import along, delayed, newest, reach_of
from lpvdpc_jax.prediction.adaptation import Adaptation, Memory
from lpvdpc_jax.prediction.base import AbstractPredictor
from lpvdpc_jax.prediction.observer import Observer, corrected
from lpvdpc_jax.prediction.rollout import Start
from lpvdpc_jax.qp.solver import AbstractSolver


def _with_last(window: Array, sample: Array) -> Array:
    return jnp.concatenate([window[:-1], sample[None]])


def _with_more(window: Array, sample: Array) -> Array:
    return jnp.concatenate([window, sample[None]])


class Stepper(eqx.Module):
    """A controller with its weights and limits spread over the horizon, once for a whole loop."""

    predictor: AbstractPredictor
    objective: Objective
    limits: Limits
    scheduling: AbstractScheduling
    solver: AbstractSolver
    bias_gain: Array | None
    observer: Observer | None
    terminal: Terminal | None
    reference_filter: ReferenceFilter | None
    adaptation: Adaptation | None
    memory: Memory | None
    measured: tuple[int, ...] = eqx.field(static=True)
    use_newest: bool = eqx.field(static=True)
    priced: bool = eqx.field(static=True)
    blocking: Blocking = eqx.field(static=True)

    @property
    def moved(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.predictor._shape.nu), self.measured)

    @property
    def externals(self) -> int:
        shape = self.predictor._shape
        return shape.np - self.scheduling._computed(shape)

    def scales(self) -> Pair:
        """By its own limits, so that those of one step leave the factorisation as it is."""
        shape, coverage = self.predictor._shape, self.predictor._coverage
        u_spread, y_spread = (None, None) if coverage is None else coverage[:2]
        u_scale = typical(u_spread, self.limits.u, shape.nu)
        return u_scale, typical(y_spread, self.limits.y, shape.ny)

    def start(self, recent: Recent) -> State:
        """The state after at least `past` samples, whose p may be the external signals alone."""
        shape, schedule = self.predictor._shape, self.scheduling.schedule
        if recent.p.shape[1] < shape.np:
            computed = along(schedule, recent.u, recent.y, len(recent.y))
            recent = recent._replace(p=jnp.hstack([computed, recent.p]))
        learns = self.observer is None and (
            self.bias_gain is not None or self.adaptation is not None
        )
        length = max(
            shape.past,
            self.scheduling._memory(),
            reach_of(self.scheduling.schedule).earlier + 1,
            learns * (shape.span + shape.feedthrough + shape.past - shape.lag),
        )
        padding = [(max(0, length - len(recent.u)), 0), (0, 0)]
        age = jnp.asarray(min(len(recent.u), length) - shape.past, jnp.int32) if learns else None
        recent = Recent(*(jnp.pad(signal[-length:], padding, mode="edge") for signal in recent))
        if shape.periods:
            recent = first_turn(self.predictor, self.scheduling.schedule, recent)
        y = recent.y[-1]
        expected = jnp.broadcast_to(y, (shape.horizon, shape.ny))
        bias = None if self.bias_gain is None else jnp.zeros((shape.rows, shape.ny))
        if self.observer is not None and bias is not None:
            # A plant that has rested shows its load, so the loop takes over without a bump.
            rested = jnp.all(recent.u == recent.u[-1]) & jnp.all(recent.y == y)
            load = y - self.following(recent)
            bias = jnp.where(rested & jnp.isfinite(load), load, bias)
        filtered = None if self.reference_filter is None else y

        planned = None
        if self.scheduling._iterates():
            planned = jnp.broadcast_to(recent.u[-1], (shape.horizon, shape.nu))

        def problem() -> Any:
            return self.scheduling._task(*self._idle(recent, bias)).problem

        idle = self._idle(recent, bias)[0]
        if self.scheduling._way(idle) is Way.INTERIOR:
            warm = none_active(idle)
        else:
            warm = self.solver._init(lambda: jax.eval_shape(problem))
        warm = self.scheduling._first_warm(warm, idle)
        return State(recent, expected, planned, y, filtered, bias, age, self.memory, warm, shape)

    def _idle(self, recent: Recent, bias: Array | None) -> tuple[Planner, Array]:
        """A planner and a scheduling that serve only for their shapes."""
        shape = self.predictor._shape
        reference, p, nothing = (
            jnp.zeros((shape.horizon, size)) for size in (shape.ny, shape.np, len(self.measured))
        )
        sample = Sample(recent.y[-1], reference, p, nothing, limits=self.limits)
        sample = sample._replace(
            price=jnp.zeros((len(p), len(self.moved))) if self.priced else None
        )
        return self._planner(self.predictor, recent, sample, bias), p

    def blank(self, state: State) -> Plan:
        """A plan of the right shapes."""
        return Planner.blank(*self._idle(state._recent, state._bias))

    def _planner(
        self, predictor: AbstractPredictor, recent: Recent, sample: Sample, bias: Array | None
    ) -> Planner:
        shape = predictor._shape
        assert sample.limits is not None
        return Planner(
            predictor,
            self.objective,
            sample.limits,
            self.terminal,
            self.solver,
            Start(*recent, sample.y if self.use_newest and not shape.feedthrough else None, bias),
            sample.disturbance,
            sample.reference,
            sample.u_reference,
            recent.u[-1] if sample.last is None else sample.last,
            self.scales(),
            sample.price,
            self.blocking,
            tuple(self.moved.tolist()),
            predictor._shifts() and self.scheduling._holds(self.externals),
        )

    def scheduled(self, recent: Recent, count: int | None = None) -> Recent:
        """The same samples, with the last p computed from them where the function is defined."""
        count, (u, y, p) = count or self.predictor._shape.lag, recent
        own = along(self.scheduling.schedule, u, y, count)
        own = jnp.hstack([own, p[-count:, own.shape[1] :]])
        return Recent(u, y, jnp.vstack([p[:-count], jnp.where(jnp.isfinite(own), own, p[-count:])]))

    def output(self, recent: Recent) -> Array:
        """What the equation gives for the last of these samples, but for the offset."""
        shape = self.predictor._shape
        missing = [(max(0, shape.span + 1 + shape.dead - len(recent.u)), 0), (0, 0)]
        u, y, p = (jnp.pad(signal, missing, mode="edge") for signal in recent)
        y = _with_last(y[-shape.span - 1 :], jnp.zeros_like(y[0]))
        u, p = delayed(u, shape.delays, shape.span + 1), p[-shape.span - 1 :]
        return -self.predictor._residuals(u, y, p[None])[0]

    def following(self, recent: Recent) -> Array:
        """The same for the sample that follows them, with u and p held."""
        return self.output(Recent(*(_with_more(signal, signal[-1]) for signal in recent)))

    def _observed(self, recent: Recent, bias: Array | None, y: Array) -> tuple[Recent, Any, Array]:
        """The memory, the offset and the present output, corrected by the readings that exist."""
        assert self.observer is not None
        gains, offset_gain = self.observer.gains, self.observer.offset
        offset = jnp.zeros_like(y) if bias is None else bias[0]
        if self.bias_gain is not None:
            offset_gain *= self.bias_gain / diagonal(offset_gain).max()
        predicted = self.following(recent) + offset
        error = jnp.where(jnp.isfinite(y), y, predicted) - predicted
        outputs, offset = corrected(
            gains, offset_gain, _with_more(recent.y, predicted), offset, error
        )
        # After an overflow it starts again from the reading, or it would never recover.
        sound = jnp.isfinite(outputs).all() & jnp.isfinite(offset).all()
        outputs = jnp.where(sound, outputs, jnp.where(jnp.isfinite(y), y, recent.y[-1]))
        bias = None if bias is None else jnp.where(sound, offset, 0)[None]
        return self.scheduled(recent._replace(y=outputs[:-1])), bias, outputs[-1]

    def _measure(self, state: State, sample: Sample, screen: Screen) -> tuple[Recent, Any, Array]:
        """The memory, the offset and the present output, after the measurement and `applied`."""
        shape, recent, schedule = self.predictor._shape, state._recent, self.scheduling.schedule
        y = screen(sample.y, state._expected[0 if shape.feedthrough else 1])
        if sample.applied is not None:
            recent = recent.with_input(screen(sample.applied, recent.u[-1]))
        if shape.feedthrough:  # The measurement belongs to the previous sample.
            recent = recent._replace(y=_with_last(recent.y, y))
        if shape.feedthrough or (sample.applied is not None and reach_of(schedule).of_input):
            recent = self.scheduled(recent, 1)
        if self.observer is None:
            return recent, state._bias, y
        return self._observed(recent, state._bias, sample.y)

    def _screen(self, recent: Recent, sample: Sample, screen: Screen) -> Sample:
        """The sample without NaN in the plant's signals, and with all of p as `external`."""
        shape, schedule, y = self.predictor._shape, self.scheduling.schedule, sample.y
        computed = newest(schedule, _with_more(recent.u, recent.u[-1]), _with_more(recent.y, y))
        external = sample.external if self.scheduling._previews() else sample.external[:1]
        p = jnp.hstack([jnp.broadcast_to(computed, (len(external), len(computed))), external])
        p = jnp.broadcast_to(screen(p, recent.p[-1]), (shape.horizon, shape.np))
        limits = self.limits if sample.limits is None else sample.limits
        disturbance = sample.disturbance
        if self.measured:
            disturbance = screen(disturbance, recent.u[-1, np.array(self.measured)])
        return sample._replace(external=p, disturbance=disturbance, limits=limits)

    def _learn(
        self, state: State, recent: Recent, bias: Array | None, y: Array, p: Array, clean: Array
    ) -> tuple[AbstractPredictor, Array | None, Memory | None]:
        """The predictor, its bias and its dictionary, after the newest complete window."""
        predictor: Any = self.predictor
        shape, memory = predictor._shape, state._memory
        if state._age is None:
            return predictor, bias, memory
        if not shape.feedthrough:  # The newest input is not chosen yet, and has no weight.
            recent = Recent(*map(_with_more, recent, (recent.u[-1], y, p)))
        u, y, p = (signal[-shape.span - 1 :] for signal in recent)
        u = delayed(recent.u, shape.delays, shape.span + 1)
        valid = clean & (state._age >= np.arange(shape.rows) + shape.feedthrough)
        if self.adaptation is not None and memory is not None:
            memory = self.adaptation._update(predictor, memory, u, y, p, valid[0])
            predictor = replaced(predictor, _coefficients=memory.coefficients)
        if self.bias_gain is not None and bias is not None:
            # The error is that of the applied input, so saturation winds nothing up.
            error = predictor._residuals(u, y, jnp.broadcast_to(p, (shape.rows, *p.shape)))
            updated = bias + self.bias_gain * (error - bias)
            bias = jnp.where(valid[:, None] & jnp.isfinite(updated), updated, bias)
        return predictor, bias, memory

    def step(self, state: State, sample: Sample) -> tuple[State, Plan]:
        shape, scheduling = self.predictor._shape, self.scheduling
        if shape.periods:
            state, y = continued(self.predictor, scheduling.schedule, state, sample.y)
            sample = sample._replace(y=y)
        recent, bias, y = self._measure(state, sample, screen := Screen())
        sample = self._screen(recent, sample._replace(y=y), screen)
        clean, start = screen.clean, recent
        predictor, bias, memory = self._learn(state, recent, bias, y, sample.external[0], clean)
        # Only now, since the offset must go on following a load while a set point is lost.
        sample = sample._replace(reference=screen(sample.reference, state._reference))
        if sample.u_reference is not None:
            sample = sample._replace(u_reference=screen(sample.u_reference, recent.u[-1]))
        if self.observer is not None and not self.use_newest:  # The correction must wait too.
            start = recent._replace(y=state._recent.y, p=state._recent.p)
        offset = bias if self.use_newest or self.observer is None else state._bias
        reference, filtered = sample.reference, state._filtered
        reference = reference if sample.trim is None else reference + sample.trim
        if shape.periods:
            reference = short_way(reference, sample.y, shape.periods)
        if self.reference_filter is not None and filtered is not None:
            reference = self.reference_filter._apply(filtered, reference)
            filtered = reference[0]
        planner = self._planner(predictor, start, sample._replace(reference=reference), offset)
        held = scheduling._future(sample.external, recent.p, predictor._coverage)
        previous = Guess(state._planned, state._expected)
        guess = jax.tree.map(lambda signal: push(signal, signal[-1]), previous)
        plan, warm = scheduling._plan(planner, held, guess, moved_on(state._warm))
        status = jnp.where(screen.clean, plan.status, Status.NONFINITE).astype(jnp.int32)
        plan = replaced(plan, status=status)

        expected = jnp.where(jnp.isfinite(plan.y), plan.y, sample.y)
        now = (plan.u[0], expected[0] if shape.feedthrough else sample.y, held[0])
        recent = Recent(*map(push, recent, now))
        if reach_of(scheduling.schedule).of_input:
            recent = self.scheduled(recent, 1)
        planned = None if state._planned is None else plan.u
        age = None if state._age is None else jnp.minimum(state._age + 1, shape.rows)
        kept = (sample.reference[0], filtered, bias, age, memory, warm)
        others = (state._block, state._clock, state._actuator, state._watch)
        return State(recent, expected, planned, *kept, shape, *others), plan

    def coasted(self, state: State, acted: Array, u: Array) -> State:
        """A sample later without a reading or a plan: after `acted`, and with `u` from now on."""
        recent = self.scheduled(state._recent.with_input(acted), 1)
        recent = self.scheduled(
            Recent(*map(_with_more, recent, (u, recent.y[-1], recent.p[-1]))), 1
        )
        y = self.output(recent) + (0 if state._bias is None else state._bias[0])
        y = jnp.where(jnp.isfinite(y), y, recent.y[-1])
        recent = self.scheduled(recent._replace(y=_with_last(recent.y, y)), 1)
        expected = push(state._expected, state._expected[-1])
        return replaced(
            state,
            _recent=Recent(*(signal[1:] for signal in recent)),
            _expected=expected - expected[0] + y,
            _planned=None if state._planned is None else push(state._planned, state._planned[-1]),
        )
