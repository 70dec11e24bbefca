"""One step of the controller: take a sample in, learn from it, plan, and remember."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base.linalg import push
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.angles import continued, first_turn, short_way
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.objective import Objective
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.planner import Planner, input_maps
from lpvdpc_jax.control.reference import ReferenceFilter
from lpvdpc_jax.control.scheduling import AbstractScheduling, Guess
from lpvdpc_jax.control.state import Recent, Sample, Screen, State
from lpvdpc_jax.control.terminal import Terminal
from lpvdpc_jax.data.functions import delayed, newest, reach_of
from lpvdpc_jax.prediction.adaptation import Adaptation, Memory
from lpvdpc_jax.prediction.base import AbstractPredictor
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
    terminal: Terminal | None
    reference_filter: ReferenceFilter | None
    adaptation: Adaptation | None
    memory: Memory | None
    measured: tuple[int, ...] = eqx.field(static=True)
    use_newest: bool = eqx.field(static=True)

    @property
    def moved(self) -> np.ndarray:
        return np.setdiff1d(np.arange(self.predictor._shape.nu), self.measured)

    @property
    def externals(self) -> int:
        shape = self.predictor._shape
        return shape.np - self.scheduling._computed(shape)

    def start(self, recent: Recent) -> State:
        """The state after these samples, of which there are at least `past`."""
        shape = self.predictor._shape
        learns = self.bias_gain is not None or self.adaptation is not None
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
        filtered = None if self.reference_filter is None else y

        planned = None
        if self.scheduling._iterates():
            planned = jnp.broadcast_to(recent.u[-1], (shape.horizon, shape.nu))

        def problem() -> Any:
            p = jnp.zeros((shape.horizon, shape.np))
            nothing = jnp.zeros((shape.horizon, len(self.measured)))
            sample = Sample(y, expected, p, nothing, limits=self.limits)
            planner = self._planner(self.predictor, recent, sample, bias)
            return self.scheduling._task(planner, p).problem

        warm = self.scheduling._first_warm(
            self.solver._init(lambda: jax.eval_shape(problem)), shape
        )
        return State(recent, expected, planned, y, filtered, bias, age, self.memory, warm, shape)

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
            input_maps(shape.horizon, self.moved, self.measured, sample.disturbance),
            sample.reference,
            sample.u_reference,
            tuple(self.moved.tolist()),
            predictor._shifts() and self.scheduling._holds(self.externals),
        )

    def _rescheduled(self, recent: Recent) -> Recent:
        """The same samples, with the last p computed from them where the function is defined."""
        computed, p = newest(self.scheduling.schedule, recent.u, recent.y), recent.p[-1]
        computed = jnp.concatenate([computed, p[len(computed) :]])
        return recent._replace(
            p=_with_last(recent.p, jnp.where(jnp.isfinite(computed), computed, p))
        )

    def _screen(self, state: State, sample: Sample) -> tuple[Recent, Sample, Array]:
        """The memory and the sample without NaN, the latter with all of p as `external`."""
        shape, recent, screen = self.predictor._shape, state._recent, Screen()
        schedule = self.scheduling.schedule
        y = screen(sample.y, state._expected[0 if shape.feedthrough else 1])
        if sample.applied is not None:
            recent = recent._replace(u=_with_last(recent.u, screen(sample.applied, recent.u[-1])))
        if shape.feedthrough:  # The measurement belongs to the previous sample.
            recent = recent._replace(y=_with_last(recent.y, y))
        if shape.feedthrough or (sample.applied is not None and reach_of(schedule).of_input):
            recent = self._rescheduled(recent)
        computed = newest(schedule, _with_more(recent.u, recent.u[-1]), _with_more(recent.y, y))
        external = sample.external if self.scheduling._previews() else sample.external[:1]
        p = jnp.hstack([jnp.broadcast_to(computed, (len(external), len(computed))), external])
        p = jnp.broadcast_to(screen(p, recent.p[-1]), (shape.horizon, shape.np))
        limits = self.limits
        if sample.limits is not None:
            given = limits._overridden(sample.limits)._over(shape.horizon, shape.nu, shape.ny)
            limits = screen.limits(given, limits)
        disturbance = sample.disturbance
        if self.measured:
            disturbance = screen(disturbance, recent.u[-1, np.array(self.measured)])
        u_reference = sample.u_reference
        u_reference = None if u_reference is None else screen(u_reference, recent.u[-1])
        reference = screen(sample.reference, state._reference)
        return recent, Sample(y, reference, p, disturbance, None, u_reference, limits), screen.clean

    def _learn(
        self, state: State, recent: Recent, y: Array, p: Array, clean: Array
    ) -> tuple[AbstractPredictor, Array | None, Memory | None]:
        """The predictor, its bias and its dictionary, after the newest complete window."""
        predictor: Any = self.predictor
        shape, bias, memory = predictor._shape, state._bias, state._memory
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
        recent, sample, clean = self._screen(state, sample)
        predictor, bias, memory = self._learn(state, recent, sample.y, sample.external[0], clean)
        reference, filtered = sample.reference, state._filtered
        if shape.periods:
            reference = short_way(reference, sample.y, shape.periods)
        if self.reference_filter is not None and filtered is not None:
            reference = self.reference_filter._apply(filtered, reference)
            filtered = reference[0]
        planner = self._planner(predictor, recent, sample._replace(reference=reference), bias)
        held = scheduling._future(sample.external, recent.p, predictor._coverage)
        previous = Guess(state._planned, state._expected)
        guess = jax.tree.map(lambda signal: push(signal, signal[-1]), previous)
        plan, warm = scheduling._plan(planner, held, guess, state._warm)
        status = jnp.where(clean, plan.status, Status.NONFINITE).astype(jnp.int32)
        plan = replaced(plan, status=status)

        expected = jnp.where(jnp.isfinite(plan.y), plan.y, sample.y)
        now = (plan.u[0], expected[0] if shape.feedthrough else sample.y, held[0])
        recent = Recent(*map(push, recent, now))
        if reach_of(scheduling.schedule).of_input:
            recent = self._rescheduled(recent)
        planned = None if state._planned is None else plan.u
        age = None if state._age is None else jnp.minimum(state._age + 1, shape.rows)
        kept = (sample.reference[0], filtered, bias, age, memory, warm)
        return State(recent, expected, planned, *kept, shape), plan
