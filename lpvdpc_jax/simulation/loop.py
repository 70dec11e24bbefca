"""The closed loop, as one scan."""

from typing import Any

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.checks import require_float64, require_type
from lpvdpc_jax.base.linalg import entry, mm
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.compiler.jit import machine_jit
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.limits import broken_by
from lpvdpc_jax.control.program import typical
from lpvdpc_jax.control.state import State
from lpvdpc_jax.data.angles import nearest
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.simulation.run import Run

_DIVERGED = 1e3
_STORED = 50_000  # Entries of tableaux that one run may keep for its gradient.


def _check(controller: Controller, scenario: Scenario) -> None:
    require_type(controller, "controller", Controller, "a Controller")
    require_type(scenario, "scenario", Scenario, "a Scenario")
    shape, ports, dt = controller.predictor._shape, scenario.plant._ports(), scenario.plant.dt
    if (shape.nu, shape.ny) != ports[:2]:
        raise ValueError(
            f"The controller has {shape.nu} inputs and {shape.ny} outputs, and the plant has "
            f"{ports.nu} and {ports.ny}. Build the controller from a record of this plant."
        )
    if dt and shape.dt and abs(dt / shape.dt - 1) > 0.02:
        raise ValueError(
            f"The controller's record has dt = {shape.dt:g}, and the plant has dt = {dt:g}. "
            "Use one sampling time for both."
        )
    if ports.feedthrough and not shape.feedthrough:
        raise ValueError("The plant has feedthrough. Build the Predictor with feedthrough=True.")
    given = 0 if scenario.measured is None else scenario.measured.shape[1]
    if given != len(controller.measured):
        raise ValueError(
            f"The scenario's measured must give the controller's {len(controller.measured)} "
            f"measured inputs, not {given}."
        )


def has_diverged(y: Array, reference: Array, scale: Array) -> Array:
    size = jnp.abs(jnp.where(jnp.isfinite(reference), reference, 0)).max(0) + jnp.abs(y[0]) + scale
    return ~jnp.all(jnp.abs(y) <= _DIVERGED * size)


def close_loop(controller: Controller, scenario: Scenario) -> Run:
    """`simulate`, for callers that compile it themselves."""
    _check(controller, scenario)
    pacer, shape, plant = controller._pacer(), controller.predictor._shape, scenario.plant
    steps, externals, every = len(scenario.reference), pacer.stepper.externals, shape.every
    if externals not in (0, scenario.p.shape[1]):
        raise ValueError(
            f"The scenario's p has {scenario.p.shape[1]} channels, and the controller has "
            f"{externals} scheduling signals that no schedule(y) computes. Give those as p, or "
            "build the controller with scheduling=Frozen(schedule)."
        )

    def ahead(signal: Array, preview: bool = scenario.preview) -> Any:
        """A function from the step to what the controller sees of this signal."""
        if not preview or not signal.size:
            return lambda k: jnp.broadcast_to(entry(signal, k), (shape.calls, signal.shape[1]))
        padded = jnp.concatenate([signal, jnp.repeat(signal[-1:], shape.calls - 1, axis=0)])
        return lambda k: lax.dynamic_slice_in_dim(
            padded, k, shape.calls, allow_negative_indices=False
        )

    seen = jax.tree.map(ahead, (scenario.reference, scenario.u_reference, scenario.measured))
    seen_p = ahead(scenario.p[:, :externals], controller.scheduling._previews())
    changing = scenario.limits

    def sense(y: Array, k: Array) -> Array:
        y = y if scenario.noise is None else y + entry(scenario.noise, k)
        if scenario.resolution is None:
            return y
        return jnp.round(y / scenario.resolution) * scenario.resolution

    def output(x: Any, u: Array, k: Array) -> Array:
        y = plant._output(x, u, entry(scenario.p, k), k)
        return (
            y if scenario.output_disturbance is None else y + entry(scenario.output_disturbance, k)
        )

    def advance(carry: tuple[Any, State, Array], k: Array, due: bool = True) -> tuple[Any, Any]:
        x, state, previous = carry
        y = previous if shape.feedthrough else output(x, scenario.u0, k)
        measurement = previous if shape.feedthrough else sense(y, k)
        reference, u_reference, measured = jax.tree.map(lambda signal: signal(k), seen)
        limits = None if changing is None else changing._map_bounds(lambda b, _: ahead(b)(k))
        sample = controller._sample(
            measurement, reference, seen_p(k), None, u_reference, measured, limits
        )
        state, plan = pacer.step(state, sample, due)

        u = plan.u[0]
        acting = u if scenario.disturbance is None else u + entry(scenario.disturbance, k)
        if shape.feedthrough:
            y = output(x, acting, k)
            measurement = sense(y, k)
        x = plant._advance(x, acting, entry(scenario.p, k), k)
        signals = (u, y, measurement, plan.p[0], plan.status)
        signals += (plan.cost, plan.extrapolated, plan.converged, plan.tube)
        return (x, state, measurement), signals

    def block(carry: tuple[Any, State, Array], index: Array) -> tuple[Any, Any]:
        """A call that plans, and those that hold its input. The last block may run over."""
        (x, state, previous), first = advance(carry, index * every)

        def hold(carry: tuple[Any, Any, Array], k: Array) -> tuple[Any, Any]:
            x, gathered, previous = carry
            now = replaced(state, _block=gathered._replace(plan=planned))
            (x, now, previous), signals = advance((x, now, previous), k, False)
            return (x, now._block._replace(plan=None), previous), signals

        gathered: Any = state._block
        later, planned = jnp.minimum(index * every + jnp.arange(1, every), steps - 1), gathered.plan
        (x, gathered, previous), rest = lax.scan(
            hold, (x, gathered._replace(plan=None), previous), later
        )
        signals = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)
        return (x, replaced(state, _block=gathered._replace(plan=planned)), previous), signals

    u0 = scenario.u0
    if scenario.measured is not None:
        place = jnp.eye(shape.nu)[np.array(controller.measured)]
        u0 = jnp.where(place.any(0), mm(scenario.measured[0], place), u0)
    x, before = plant._start(scenario.x0, u0, scenario.p[0], shape.kept)
    history = scenario.history
    if history is None:
        if scenario.output_disturbance is not None:
            before += scenario.output_disturbance[0]
        held = (jnp.tile(value, (shape.kept, 1)) for value in (u0, scenario.p[0, :externals]))
        history = Trajectory(next(held), before, next(held))
    step: Any = advance if every == 1 else block
    if (plans := -(-steps // every)) * (shape.horizon * (shape.nu + shape.ny)) ** 2 > _STORED:
        # The backward pass then recomputes each step, and stores only the carry.
        step = jax.checkpoint(step, prevent_cse=False)  # pyright: ignore[reportPrivateImportUsage]
    start = (x, controller.init(history), history.y[-1])
    recorded = lax.scan(step, start, jnp.arange(plans))[1]
    if every > 1:
        recorded = jax.tree.map(lambda x: x.reshape(plans * every, *x.shape[2:])[:steps], recorded)
    u, y, measurement, p, status, cost, extrapolated, converged, tube = recorded

    limits = pacer.limits._map_bounds(lambda bound, _: bound[0])._overridden(changing)
    coverage = controller.predictor._coverage
    scale = typical(None if coverage is None else coverage.y_scale, pacer.limits.y, shape.ny)
    reference = scenario.reference
    if shape.periods:
        reference = nearest(reference, y, shape.periods)
    diverged = has_diverged(y, reference, scale)
    excess, dt = broken_by(limits, y, scale), plant.dt or shape.dt
    signals = (u, y, measurement, p, reference, status, excess, cost, extrapolated, converged)
    return Run(*signals, diverged, limits, shape.names, dt, plant._advice(), tube)


_compiled = machine_jit(close_loop)


def simulate(controller: Controller, scenario: Scenario) -> Run:
    """Run the closed loop. It works under `jit`, `vmap` and `grad`, and never raises mid-run."""
    require_float64("simulate")
    return _compiled(controller, scenario)
