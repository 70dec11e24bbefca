"""The closed loop, as one scan."""

from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.checks import as_horizon, require_float64
from lpvdpc_jax.base.linalg import entry, mm
from lpvdpc_jax.base.modules import floats_traced, replaced
from lpvdpc_jax.compiler.jit import machine_jit
from lpvdpc_jax.control.cost import price_over
from lpvdpc_jax.control.limits import Limits, broken_by, clip
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.control.state import State
from lpvdpc_jax.data.angles import nearest
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.plants.faults import actuated, is_called, most_skipped, sensed
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.simulation.drivers import Driver, Given, Policy, as_tree, driver_for
from lpvdpc_jax.simulation.run import Roles, Run

_DIVERGED = 1e3
_STORED = 50_000  # Entries of tableaux that one run may keep for its gradient.


class _Rig(NamedTuple):
    """All but the controller, between two samples."""

    x: Any
    measurement: Array
    position: Array  # Of the actuators,
    read_back: Array  # and what they report.
    waited: Array  # Calls that were skipped since the last.


def _has_diverged(y: Array, reference: Array, scale: Array) -> Array:
    size = jnp.abs(jnp.where(jnp.isfinite(reference), reference, 0)).max(0) + jnp.abs(y[0]) + scale
    return ~jnp.all(jnp.abs(y) <= _DIVERGED * size)


def _within_zones(reference: Array, y: Array, limits: Limits, zones: tuple[int, ...]) -> Array:
    """With the nearest value inside as each zone's reference, so that its error is its excess."""
    if not zones:
        return reference
    inside = y if limits.y is None else clip(y, *limits.y)
    return jnp.where(np.isin(np.arange(y.shape[1]), zones), inside, reference)


def _price_of(scenario: Scenario, driver: Driver) -> Any:
    """For each sample and moved input: the scenario's, or else the controller's present one."""
    nu, price = driver.shape.nu, scenario.price
    if price is None:
        return (
            None
            if driver.price is None
            else jnp.tile(driver.price[0], (len(scenario.reference), 1))
        )
    moved = nu - len(driver.measured)
    if price.shape[1] not in (1, moved, nu):
        raise ValueError(
            f"The scenario's price has {price.shape[1]} channels. Give one for each of the {moved} "
            "moved inputs, and a row for each step."
        )
    return jnp.broadcast_to(price_over(price, len(price), nu, driver.measured), (len(price), moved))


def close_loop(controller: Any, scenario: Scenario) -> Run:
    """`simulate`, for callers that compile it themselves."""
    driver = driver_for(controller, scenario)
    shape, plant, faults = driver.shape, scenario.plant, scenario.faults
    steps, externals = len(scenario.reference), driver.externals
    skips = bool(most_skipped(faults))
    every = 1 if skips else shape.every  # Skipped calls shift the plans.

    def ahead(signal: Array, preview: bool = scenario.preview) -> Any:
        """A function from the step to what the controller sees of this signal."""
        if not preview or not signal.size:
            return lambda k: jnp.broadcast_to(entry(signal, k), (shape.calls, signal.shape[1]))
        padded = jnp.concatenate([signal, jnp.repeat(signal[-1:], shape.calls - 1, axis=0)])
        return lambda k: lax.dynamic_slice_in_dim(
            padded, k, shape.calls, allow_negative_indices=False
        )

    seen = jax.tree.map(ahead, (scenario.reference, scenario.u_reference, scenario.measured))
    price = _price_of(scenario, driver)
    seen += (None if scenario.price is None else ahead(price),)
    seen_p = ahead(scenario.p[:, :externals], driver.previews_p)
    changing = scenario.limits

    def sense(y: Array, last: Array, k: Array) -> Array:
        y = y if scenario.noise is None else y + entry(scenario.noise, k)
        if scenario.resolution is not None:
            y = jnp.round(y / scenario.resolution) * scenario.resolution
        return sensed(faults, y, last, k)

    def output(x: Any, u: Array, k: Array) -> Array:
        y = plant._output(x, u, entry(scenario.p, k), k)
        return (
            y if scenario.output_disturbance is None else y + entry(scenario.output_disturbance, k)
        )

    def advance(carry: tuple[_Rig, Any], k: Array, due: bool | None = None) -> tuple[Any, Any]:
        rig, before = carry
        y = rig.measurement if shape.feedthrough else output(rig.x, scenario.u0, k)
        measurement = y if shape.feedthrough else sense(y, rig.measurement, k)
        reference, u_reference, *forecasts = jax.tree.map(lambda signal: signal(k), seen)
        if (doubt := scenario._doubt) is not None and scenario.preview:
            share = as_horizon(doubt.share, "share", shape.calls, 1)
            forecasts = jax.tree.map(lambda x, e: x + share * ahead(e)(k), forecasts, [*doubt[:2]])
        limits = None if changing is None else changing._map_bounds(lambda b, _: ahead(b)(k))
        applied = rig.read_back if scenario.read_back else None
        time = k * (shape.dt or 1.0) if skips else None
        given = Given(seen_p(k), applied, u_reference, forecasts[0], limits, time, forecasts[1])
        state, plan = driver.step(before, measurement, reference, given, due)
        u, status, waited = plan.u[0], plan.status, rig.waited
        if skips:
            called = is_called(faults, k, waited) | (k == 0)
            state = jax.tree.map(lambda a, b: jnp.where(called, a, b), state, before)
            u = jnp.where(
                called | np.isin(np.arange(shape.nu), driver.measured), u, before._last_input
            )
            status = jnp.where(called, status, Status.MISTIMED).astype(jnp.int32)
            waited = jnp.where(called, 0, waited + 1)

        position, read_back = actuated(faults, u, rig.position, k)
        acting = position
        if scenario.disturbance is not None:
            acting += entry(scenario.disturbance, k)
        if shape.feedthrough:
            y = output(rig.x, acting, k)
            measurement = sense(y, rig.measurement, k)
        x = plant._advance(rig.x, acting, entry(scenario.p, k), k)
        signals = (u, y, measurement, plan.p[0], status)
        signals += (plan.cost, plan.extrapolated, plan.converged, plan.tube, plan.health)
        return (_Rig(x, measurement, position, read_back, waited), state), signals

    def block(carry: tuple[_Rig, State], index: Array) -> tuple[Any, Any]:
        """A call that plans, and those that hold its input. The last block may run over."""
        (rig, state), first = advance(carry, index * every, True)

        def changing(now: Any) -> tuple[Any, ...]:
            """What a call changes that does not plan."""
            return now._block._replace(plan=None), now._actuator, now._watch

        def whole(gathered: Any, actuator: Any, watch: Any) -> State:
            gathered = gathered._replace(plan=state._block.plan)
            return replaced(state, _block=gathered, _actuator=actuator, _watch=watch)

        def hold(carry: tuple[_Rig, Any], k: Array) -> tuple[Any, Any]:
            (rig, now), signals = advance((carry[0], whole(*carry[1])), k, False)
            return (rig, changing(now)), signals

        later = jnp.minimum(index * every + jnp.arange(1, every), steps - 1)
        (rig, parts), rest = lax.scan(hold, (rig, changing(state)), later)
        signals = jax.tree.map(lambda a, b: jnp.concatenate([a[None], b]), first, rest)
        return (rig, whole(*parts)), signals

    u0 = scenario.u0
    if scenario.measured is not None:
        place = jnp.eye(shape.nu)[np.array(driver.measured)]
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
    rig = _Rig(x, history.y[-1], history.u[-1], history.u[-1], jnp.zeros((), jnp.int32))
    start = (rig, driver.init(history))
    recorded = lax.scan(step, start, jnp.arange(plans))[1]
    if every > 1:
        recorded = jax.tree.map(lambda x: x.reshape(plans * every, *x.shape[2:])[:steps], recorded)
    u, y, measurement, p, status, cost, extrapolated, converged, tube, health = recorded

    limits, scale, reference = driver.limits, driver.scale, scenario.reference
    if shape.periods:
        reference = nearest(reference, y, shape.periods)
    reference = _within_zones(reference, y, limits, driver.zones)
    diverged = _has_diverged(y, reference, scale)
    excess, dt = broken_by(limits, y, scale), plant.dt or shape.dt
    signals = (u, y, measurement, p, reference, status, excess, cost, extrapolated, converged)
    roles = Roles(driver.measured, driver.zones, (shape.calls - 1) * scenario.preview)
    paid = None if price is None else price[:steps]
    described = (limits, shape.names, dt, plant._advice())
    return Run(*signals, diverged, *described, tube, health, history.u[-1], scale, roles, paid)


_compiled = floats_traced(machine_jit(close_loop))


def simulate(controller: Policy, scenario: Scenario) -> Run:
    """Run the closed loop. It works under `jit`, `vmap` and `grad`, and never raises mid-run.

    Args:
        controller: What closes the loop: a `Controller`, a `PID`, or a `Policy` of your own.
        scenario: The plant, the reference and all else that happens in the run.

    Returns:
        The signals and each step's status, with time first.

    Examples:
        >>> disc = dpc.examples.disc()
        >>> run = dpc.simulate(disc.controller, disc.scenario)
        >>> run.y.shape, bool(run.ok.all())
        ((160, 1), True)
    """
    require_float64("simulate")
    return _compiled(as_tree(controller), scenario)
