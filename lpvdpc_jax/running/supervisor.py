"""One call of a controller: its clock, its actuator and its guard, around the planning."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.evidence import Evidence
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.plan import ON_TIME, Plan, Status
from lpvdpc_jax.control.state import Recent, Sample, Screen, State
from lpvdpc_jax.data.angles import between
from lpvdpc_jax.guard.set_points import valid_set_points
from lpvdpc_jax.guard.settings import Thresholds
from lpvdpc_jax.guard.watch import Watcher
from lpvdpc_jax.running.actuator import Actuator
from lpvdpc_jax.running.clock import Clock
from lpvdpc_jax.running.pacing import Pacer

_UNLIMITED = 4.0  # Typical changes, which stand in for the range of an input without limits.


def _chosen(condition: Any, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


def _if_due(due: Any, change: Callable[[], Any], unchanged: Any) -> Any:
    if isinstance(due, bool):
        return change() if due else unchanged
    return lax.cond(due, change, lambda: unchanged)


class Supervisor(NamedTuple):
    """Without a guard, a time or an applied input, it only passes each call on."""

    pacer: Pacer
    thresholds: Thresholds | None
    zones: tuple[int, ...]
    most_skipped: int | None = None  # If that is known, a gradient can pass through a gap.

    @property
    def _watcher(self) -> Watcher | None:
        if self.thresholds is None:
            return None
        return Watcher(*lax.stop_gradient((self.thresholds, self.pacer.stepper)))

    @property
    def _moved(self) -> np.ndarray:
        return np.isin(np.arange(self.pacer.shape.nu), self.pacer.stepper.moved)

    def _width(self, otherwise: Any) -> Any:
        """Of each input's own limits, where they have one."""
        if (box := self.pacer.limits.u) is None:
            return otherwise
        width = lax.stop_gradient(box[1][0] - box[0][0])
        return jnp.where((width > 0) & (width < np.inf), width, otherwise)

    def start(self, history: Recent) -> State:
        """The state after these samples, whose p may be the external signals alone."""
        state = self.pacer.start(history)
        u, watcher = state._last_input, self._watcher
        return replaced(
            state,
            _clock=Clock.unset(u) if self.pacer.shape.dt else None,
            _actuator=None if state._bias is None else Actuator.at(u, state._recent.y[-1]),
            _watch=None if watcher is None else watcher.start(lax.stop_gradient(state)),
        )

    def step(self, state: State, sample: Sample, due: Any = None) -> tuple[State, Plan]:
        """As `Pacer.step`."""
        pacer, before, limits = self.pacer, state, sample.limits or self.pacer.limits
        shape, watcher, last = pacer.shape, self._watcher, state._last_input
        actuator = None if sample.applied is None else state._actuator
        if watcher is not None and sample.applied is not None:  # A read-back can lie too.
            wild = self._moved & (jnp.abs(sample.applied - last) > 2 * self._width(np.inf))
            sample = sample._replace(applied=jnp.where(wild, jnp.nan, sample.applied))
        acted = start = last if sample.applied is None else Screen()(sample.applied, last)
        if actuator is not None and sample.applied is not None:
            # A rate limit is a promise about the applied input, and is not loosened lightly.
            reported, wary = jnp.where(self._moved, acted, last), limits.rate is not None
            widest = self._width(_UNLIMITED * pacer.stepper.scales()[0])
            actuator, *counted = actuator.told(last, reported, shape.calls, widest, wary)
            acted, start = (jnp.where(self._moved, each, acted) for each in counted)
            lost = ~jnp.isfinite(sample.applied)  # That still shows in the status.
            sample = sample._replace(applied=jnp.where(lost, jnp.nan, acted), last=start)

        clock, passed, lateness, skipped, overrun = state._clock, None, None, 0, None
        if sample.time is not None:
            clock, passed, lateness = clock.at(lax.stop_gradient(sample.time), shape)
            skipped = jnp.maximum(passed - 1, 0)
            state, overrun = pacer.skipped(state, skipped, acted, self.most_skipped)
        watch, recent, lost_set_points = state._watch, state._recent, None
        if watcher is not None:
            seen = lax.stop_gradient((recent.y[-1], sample.reference))
            meant = valid_set_points(watcher.stepper, watcher.thresholds.jump, *seen)
            reference, lost_set_points = jnp.where(meant, sample.reference, jnp.nan), ~meant.all(0)
            sample = sample._replace(reference=reference, sound=sample.sound & meant.all())
        wanted = Screen()(sample.reference[0], state._reference)
        wanted = jnp.where(np.isin(np.arange(shape.ny), self.zones), jnp.nan, wanted)
        if watcher is not None:
            seen = lax.stop_gradient((state, sample.y, wanted, acted, limits))
            watch, valid = watcher.judged(*seen, skipped)
            sample = sample._replace(y=jnp.where(valid, sample.y, jnp.nan))

        if actuator is not None:
            error = between(wanted, sample.y, shape.periods)
            actuator = actuator.trimmed(error, pacer.stepper.scales(), shape.calls)
            sample = sample._replace(trim=actuator.trim)

        planning = True if state._block is None else state._block.phase == 0 if due is None else due
        state, plan = pacer.step(state, sample, due)
        state = state if overrun is None else pacer.caught_up(state, overrun, acted)
        u = plan.u[0]
        if actuator is not None:
            scale = pacer.stepper.scales()[0]
            actuator = _chosen(planning, actuator.planned(start, u - start, scale), actuator)
            u = self._carrying(u, actuator.carried, start, limits)
            state = replaced(state, _actuator=actuator)
        status = jnp.where(sample.sound, plan.status, Status.NONFINITE)
        if watcher is not None:
            memories = lax.stop_gradient((recent, state._recent))
            watch = _if_due(planning, lambda: watcher.planned(watch, *memories), watch)
            safe = pacer.towards(watcher.safe_input(watch), start, limits)
            u = jnp.where(watch.faulty.any() & self._moved, safe, u)
        state = replaced(state._with_last_input(u), _watch=watch)

        if passed is not None and lateness is not None:  # Too early a call changes nothing.
            kept = jnp.where(self._moved, pacer.towards(last, start, limits), u)
            state, u = _chosen(passed == 0, (before._with_last_input(kept), kept), (state, u))
            state = replaced(state, _clock=clock)
            mistimed = (status == Status.SOLVED) & (jnp.abs(lateness) > ON_TIME)
            status = jnp.where(mistimed, Status.MISTIMED, status)
        plan = replaced(plan, _lateness=lateness, _lost_set_points=lost_set_points)
        return state, self._reported(state, plan, u, status)

    def _carrying(self, u: Array, carried: Array, start: Array, limits: Limits) -> Array:
        further = self.pacer.towards(u + carried, start, limits)
        wanted = self._moved & (carried != 0)
        if limits.u_polytope is not None:
            normals, offsets = limits.u_polytope
            wanted &= jnp.all((normals * jnp.where(wanted, further, u)).sum(1) <= offsets[0])
        return jnp.where(wanted, further, u)

    def _reported(self, state: State, plan: Plan, u: Array, status: Array) -> Plan:
        fields: dict[str, Any] = {}
        if (watch := state._watch) is not None:
            suspect = jnp.any(watch.doubts.evidence == Evidence.SUSPECT)
            status = jnp.where(suspect, Status.SUSPECT, status)
            status = jnp.where(watch.faulty.any(), Status.FAULT, status)
            fields |= {"health": watch.health, "_doubts": watch.doubts}
        inputs = jnp.concatenate([u[None], plan.u[1:]])
        return replaced(plan, u=inputs, status=status.astype(jnp.int32), **fields)

    def in_calls(self, state: State, plan: Plan) -> Plan:
        """The plan of the `step` that gave this state, with a row for each call from that one."""
        plan = self.pacer.in_calls(state, plan)
        if state._watch is None:
            return plan
        faulty = state._watch.faulty.any() & self._moved
        return replaced(plan, u=jnp.where(faulty, plan.u[0], plan.u))
