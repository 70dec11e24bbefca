"""One step of the controller: take a sample in, learn from it, plan, and remember."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import push
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.objective import Objective
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.planner import Planner, input_maps
from lpvdpc_jax.control.reference import ReferenceFilter
from lpvdpc_jax.control.scheduling import AbstractScheduling, Iterated, Robust
from lpvdpc_jax.control.state import Recent, Sample, Screen, State
from lpvdpc_jax.control.terminal import Terminal
from lpvdpc_jax.prediction.adaptation import Adaptation, Memory
from lpvdpc_jax.prediction.base import AbstractPredictor, Window
from lpvdpc_jax.qp.solver import AbstractSolver


def _with_last(window: Array, sample: Array) -> Array:
    return jnp.concatenate([window[:-1], sample[None]])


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
        return shape.np - self.scheduling._computed(shape.ny, shape.np)

    def start(self, recent: Recent) -> State:
        """The state after these samples, of which there are at least `past`."""
        shape = self.predictor._shape
        learns = self.bias_gain is not None or self.adaptation is not None
        length = max(
            shape.past, self.scheduling._memory(), learns * (shape.span + shape.feedthrough)
        )
        padding = [(max(0, length - len(recent.u)), 0), (0, 0)]
        age = jnp.asarray(min(len(recent.u), length) - shape.past, jnp.int32) if learns else None
        recent = Recent(*(jnp.pad(signal[-length:], padding, mode="edge") for signal in recent))
        y = recent.y[-1]
        expected = jnp.broadcast_to(y, (shape.horizon, shape.ny))
        bias = None if self.bias_gain is None else jnp.zeros((shape.rows, shape.ny))
        filtered = None if self.reference_filter is None else y

        def problem() -> Any:
            p = jnp.zeros((shape.horizon, shape.np))
            nothing = jnp.zeros((shape.horizon, len(self.measured)))
            window = self._window(recent, y, p, nothing, bias)
            return self._planner(self.predictor, self.limits, expected, None).task(window).problem

        warm = self.solver._init(lambda: jax.eval_shape(problem))
        return State(recent, expected, y, filtered, bias, age, self.memory, warm, shape)

    def _window(
        self, recent: Recent, y: Array, p: Array, disturbance: Array, bias: Array | None
    ) -> Window:
        shape = self.predictor._shape
        u_past, y_past, p_past = (signal[-shape.past :] for signal in recent)
        inputs = input_maps(shape.horizon, self.moved, self.measured, disturbance)
        newest = y if self.use_newest and not shape.feedthrough else None
        return Window(u_past, y_past, jnp.vstack([p_past, p]), inputs, newest, bias)

    def _planner(
        self, predictor: AbstractPredictor, limits: Limits, reference: Array, u_reference: Any
    ) -> Planner:
        robust = self.scheduling if isinstance(self.scheduling, Robust) else None
        return Planner(
            predictor,
            self.objective,
            limits,
            self.terminal,
            robust,
            self.solver,
            reference,
            u_reference,
            tuple(self.moved.tolist()),
        )

    def _screen(self, state: State, sample: Sample) -> tuple[Recent, Sample, Array]:
        """The memory and the sample without NaN, the latter with all of p as `external`."""
        shape, recent, screen = self.predictor._shape, state._recent, Screen()
        y = screen(sample.y, state._expected[0 if shape.feedthrough else 1])
        computed = self.scheduling._of_output(y)
        external = sample.external if self.scheduling._previews() else sample.external[:1]
        p = jnp.hstack([jnp.broadcast_to(computed, (len(external), len(computed))), external])
        p = jnp.broadcast_to(screen(p, recent.p[-1]), (shape.horizon, shape.np))
        if sample.applied is not None:
            recent = recent._replace(u=_with_last(recent.u, screen(sample.applied, recent.u[-1])))
        if shape.feedthrough:  # The measurement belongs to the previous sample.
            last_p = jnp.concatenate([p[0, : len(computed)], recent.p[-1, len(computed) :]])
            recent = recent._replace(y=_with_last(recent.y, y), p=_with_last(recent.p, last_p))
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
            newest = (recent.u[-1], y, p)
            recent = Recent(
                *(jnp.vstack([old, new]) for old, new in zip(recent, newest, strict=True))
            )
        u, y, p = (signal[-shape.span - 1 :] for signal in recent)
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
        recent, sample, clean = self._screen(state, sample)
        predictor, bias, memory = self._learn(state, recent, sample.y, sample.external[0], clean)
        reference, filtered = sample.reference, state._filtered
        if self.reference_filter is not None and filtered is not None:
            reference = self.reference_filter._apply(filtered, reference)
            filtered = reference[0]
        assert sample.limits is not None
        planner = self._planner(predictor, sample.limits, reference, sample.u_reference)
        held = scheduling._future(sample.external, recent.p, predictor._coverage)

        def solve(p: Array, warm: Any) -> tuple[Plan, Any]:
            return planner.plan(self._window(recent, sample.y, p, sample.disturbance, bias), warm)

        if isinstance(scheduling, Iterated):

            def refine(carry: tuple[Array, Any], _: None) -> tuple[tuple[Array, Any], Plan]:
                plan, warm = solve(scheduling._along(held, carry[0]), carry[1])
                return (plan.y, warm), plan

            shifted = push(state._expected, state._expected[-1])
            (_, warm), plans = lax.scan(
                refine, (shifted, state._warm), length=scheduling.iterations
            )
            plan = jax.tree.map(lambda leaf: leaf[-1], plans)
        else:
            plan, warm = solve(held, state._warm)
        status = jnp.where(clean, plan.status, Status.NONFINITE).astype(jnp.int32)
        plan = replaced(plan, status=status)

        expected = jnp.where(jnp.isfinite(plan.y), plan.y, sample.y)
        newest = (plan.u[0], expected[0] if shape.feedthrough else sample.y, held[0])
        recent = Recent(*map(push, recent, newest))
        age = None if state._age is None else jnp.minimum(state._age + 1, shape.rows)
        state = State(
            recent, expected, sample.reference[0], filtered, bias, age, memory, warm, shape
        )
        return state, plan
