"""Whatever closes a loop, as the loop sees it: a `Controller`, or any other policy."""

import copy
import inspect
from typing import Any, NamedTuple, Protocol

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array, PyTree

from lpvdpc_jax.base.checks import as_count, require_type
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.limits import BOXES, POLYTOPES, Limits
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.program import typical, within_limits
from lpvdpc_jax.data.trajectory import Trajectory, channel_names
from lpvdpc_jax.plants.faults import most_skipped
from lpvdpc_jax.plants.scenario import Scenario
from lpvdpc_jax.prediction.base import Shape
from lpvdpc_jax.running.controller import Controller, indices_of

_PAST = 64  # Samples of history for a policy that does not say how many it needs.


class Policy(Protocol):
    """A control law in JAX: a `Controller`, a `PID`, or any object with these two methods.

    `step` is given `y` and `reference` as (ny,). It is also given those keywords of
    `Controller.step` that it takes and that the scenario has. These attributes count, if present:

    Attributes:
        limits: A `Limits`. The inputs are clipped to its bounds, and the outputs judged by it.
        horizon: Signals then come as previews of shape (horizon, channels).
        past: The samples of history that `init` needs, if that is over 64.
        measured: The indices of the inputs that it cannot move.
        zones: The indices of the outputs that have no set point.
    """

    def init(self, history: Trajectory, /) -> Any:
        """Its state, as any pytree of arrays, after the `history`."""

    def step(self, state: PyTree, y: Array, reference: Array, /) -> tuple[Any, Any]:
        """From its `state`, `y` and the `reference`: the next state, and the input or a `Plan`."""
        ...


@jax.tree_util.register_pytree_node_class
class Opened:
    """A plain object as a pytree of its attributes, so that a changed one is never missed."""

    def __init__(self, value: Any) -> None:
        self.value = value

    def tree_flatten(self) -> tuple[tuple[dict[str, Any]], type]:
        return (dict(vars(self.value)),), type(self.value)

    @classmethod
    def tree_unflatten(cls, kind: Any, children: Any) -> "Opened":
        vars(value := kind.__new__(kind)).update(children[0])
        return cls(value)


def is_policy(value: Any) -> bool:
    methods = (getattr(value, name, None) for name in ("init", "step"))
    return isinstance(value, Opened) or (
        not isinstance(value, type) and all(map(callable, methods))
    )


def as_tree(policy: Any, name: str = "controller") -> Any:
    """The policy as a pytree of all that a loop reads."""
    if isinstance(policy, Controller):
        return policy
    if not is_policy(policy):
        raise TypeError(
            f"{name} must be a Controller, a PID, or an object with init and step, not "
            f"{type(policy).__name__}."
        )
    plain = jax.tree_util.all_leaves([policy]) and hasattr(policy, "__dict__")
    return Opened(copy.copy(policy)) if plain else policy


def closed(tree: Any) -> Any:
    return tree.value if isinstance(tree, Opened) else tree


class Given(NamedTuple):
    """The optional arguments of `Controller.step`."""

    p: Array
    applied: Array | None
    u_reference: Array | None
    disturbance: Array | None
    limits: Limits | None
    time: Any
    price: Array | None


class Driver:
    """A `Controller`'s."""

    def __init__(self, controller: Controller, scenario: Scenario) -> None:
        self._controller, self.shape = controller, controller.predictor._shape
        self.measured, self.zones = controller.measured, controller.zones
        self.externals, self.previews_p = controller._externals(), controller.scheduling._previews()
        self.price = controller._own_price()
        _check(self, scenario)
        skipped = most_skipped(scenario.faults)
        self._supervisor = controller._supervisor()._replace(most_skipped=skipped)
        own, coverage = self._supervisor.pacer.limits, controller.predictor._coverage
        self.limits = own._map_bounds(lambda bound, _: bound[0])._overridden(scenario.limits)
        self.scale = typical(None if coverage is None else coverage.y_scale, own.y, self.shape.ny)

    def init(self, history: Trajectory) -> Any:
        return self._controller.init(history)

    def step(
        self, state: Any, y: Array, reference: Array, given: Given, due: bool | None
    ) -> tuple[Any, Plan]:
        given = given._replace(price=None) if self.price is None else given
        return self._supervisor.step(state, self._controller._sample(y, reference, *given), due)


class _Held(NamedTuple):
    own: Any
    last: Array

    @property
    def _last_input(self) -> Array:
        return self.last


class PolicyDriver(Driver):
    """Any other policy's. What it does not say of itself is taken from the scenario."""

    def __init__(self, policy: Any, scenario: Scenario) -> None:
        self._policy, ports = policy, scenario.plant._ports()
        self._previews = (horizon := getattr(policy, "horizon", None)) is not None
        self.externals, self.previews_p = scenario.p.shape[1], scenario.preview
        like = getattr(policy, "_like", None)
        names = channel_names(None, u=ports.nu, y=ports.ny, p=self.externals)
        self.shape = shape = Shape(
            max(_PAST, as_count(getattr(policy, "past", 1), "A policy's past")),
            as_count(horizon, "A policy's horizon") if self._previews else 1,
            1,
            ports.feedthrough,
            names if like is None else like.names._replace(p=names.p),
            (like and like.dt) or scenario.plant.dt,
            periods=like.periods if like else (),
        )
        self.measured = indices_of(getattr(policy, "measured", ()), shape.names.u, "measured")
        self.zones = indices_of(getattr(policy, "zones", ()), shape.names.y, "zones", True)
        self.price = None
        _check(self, scenario)
        require_type(own := getattr(policy, "limits", None) or Limits(), "limits", Limits, "Limits")
        own = own._over(shape.calls, shape.nu, shape.ny)
        self._own = own._map_bounds(lambda bound, _: bound[0])
        self.limits = merged(self._own, scenario.limits)
        self.scale = typical(getattr(policy, "_scale", None), own.y, shape.ny)

    def init(self, history: Trajectory) -> Any:
        history = Trajectory(history.u, history.y, history.p, history.dt or self.shape.dt)
        state = self._policy.init(history)
        # A state that starts as 0 or 0.0 must have the type that it gets later.
        return _Held(jax.tree.map(jnp.asarray, state), history.u[-1])

    def step(
        self, state: Any, y: Array, reference: Array, given: Given, due: bool | None
    ) -> tuple[Any, Plan]:
        def first(signal: Array, _: str = "") -> Array:
            return signal[0]

        now = None if given.limits is None else given.limits._map_bounds(first)
        options = given._asdict() | {"p": given.p if self.externals else None}
        if not self._previews:
            signals = {name: options[name] for name in ("p", "u_reference", "disturbance", "price")}
            options |= jax.tree.map(first, signals) | {"limits": now}
            reference = reference[0]
        taken = inspect.signature(self._policy.step).parameters
        takes_all = any(each.kind == each.VAR_KEYWORD for each in taken.values())
        options = {k: x for k, x in options.items() if x is not None and (takes_all or k in taken)}
        found = self._policy.step(state.own, y, reference, **options)
        if not isinstance(found, tuple) or len(found) != 2:
            raise TypeError("A policy's step must return a pair: its next state, and the input.")
        own, plan = found
        u = jnp.asarray(plan.u[0] if isinstance(plan, Plan) else plan, y.dtype)
        if u.size != self.shape.nu:
            raise ValueError(f"A policy's step must give {self.shape.nu} inputs, not {u.shape}.")
        box, rate = (
            jax.tree.map(lambda bound: bound[None], getattr(merged(self._own, now), name))
            for name in ("u", "rate")
        )
        u = within_limits(u.reshape(1, -1), state.last, box, rate)
        if given.disturbance is not None:
            u = u.at[0, np.array(self.measured)].set(given.disturbance[0])
        status = plan.status if isinstance(plan, Plan) else Status.SOLVED
        status = jnp.where(jnp.isfinite(u).all(), status, Status.NONFINITE)
        return _Held(own, u[0]), plain_plan(u, y[None], given.p[:1], status, self.shape)


def merged(own: Limits, given: Limits | None) -> Limits:
    """With the bounds that `given` sets in place of the own, whether or not there are such."""
    pairs = {name: getattr(given, name, None) for name in BOXES + POLYTOPES}
    return replaced(own, **{name: pair for name, pair in pairs.items() if pair}) if given else own


def plain_plan(u: Array, y: Array, p: Array, status: Any, shape: Shape) -> Plan:
    """That of a law which solves nothing."""
    status, no = jnp.asarray(status, jnp.int32), jnp.zeros((), bool)
    nothing = (jnp.zeros_like(y), jnp.zeros((), y.dtype), no, 0 * status, ~no)
    return Plan(u, y, p, status, *nothing, shape.names, shape.dt)


def driver_for(policy: Any, scenario: Scenario) -> Driver:
    policy = closed(as_tree(policy))
    require_type(scenario, "scenario", Scenario, "a Scenario")
    return (Driver if isinstance(policy, Controller) else PolicyDriver)(policy, scenario)


def _check(driver: Driver, scenario: Scenario) -> None:
    shape, ports, dt = driver.shape, scenario.plant._ports(), scenario.plant.dt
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
    if given != len(driver.measured):
        raise ValueError(
            f"The scenario's measured must give the controller's {len(driver.measured)} "
            f"measured inputs, not {given}. A PID takes its measured inputs from like=."
        )
    if driver.externals not in (0, scenario.p.shape[1]):
        raise ValueError(
            f"The scenario's p has {scenario.p.shape[1]} channels, and the controller has "
            f"{driver.externals} scheduling signals that no schedule(y) computes. Give those as p, "
            "or build the controller with scheduling=Frozen(schedule)."
        )
