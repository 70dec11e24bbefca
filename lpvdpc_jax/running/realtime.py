"""A controller for a plain Python loop."""

import functools
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_real, over_horizon, require_float64, require_type
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.compiler.jit import machine_jit
from lpvdpc_jax.compiler.packing import Packing, SharedBuffer
from lpvdpc_jax.compiler.program import tracing
from lpvdpc_jax.compiler.settings import current_settings
from lpvdpc_jax.control.cost import price_over
from lpvdpc_jax.control.evidence import Doubts
from lpvdpc_jax.control.limits import POLYTOPES, Limits
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.state import State
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.running.calls import advance, blank_arguments, named_bounds, remembered_shapes
from lpvdpc_jax.running.clock import NO_CLOCK
from lpvdpc_jax.running.controller import NO_PRICE, Controller

_STATUSES = tuple(Status)
_FLOAT = np.dtype(float)


class _Slot:
    """The place of one argument of `step` in the shared vector."""

    def __init__(self, name: str, view: np.ndarray, default: Any = None) -> None:
        self._name, self._view, self._default = name, view, 0.0 if default is None else default
        self._required = view.size > 0 and default is None
        # For each shape that is accepted, the view to assign it to.
        self._targets = {view.shape: view}
        if view.ndim == 2 and view.shape[1] == 1:
            self._targets[view.shape[:1]] = view[:, 0]
        self._targets[view.shape[-1:]] = view
        if view.size and (view.ndim == 2 or view.size == 1):
            self._targets[()] = view

    def put(self, value: Any) -> None:
        # The usual cases skip the general checks, which would cost as much as the step.
        if type(value) is np.ndarray and value.dtype is _FLOAT:
            shape = value.shape
        elif isinstance(value, float):
            shape = ()
        elif value is not None:
            value = as_real(value, self._name)
            shape = value.shape
        elif self._required:
            raise ValueError(f"{self._name} is missing. Pass its {self._view.shape[-1]} channels.")
        else:
            self._view[...] = self._default
            return
        target = self._targets.get(shape)
        if target is None:
            target = self._view
            value = over_horizon(value, self._name, *target.shape) if target.ndim == 2 else value
            if np.shape(value) != target.shape or not target.size:
                raise self._refusal(shape)
        target[...] = value

    def _refusal(self, shape: tuple[int, ...]) -> ValueError:
        view = self._view
        if not view.size:
            return ValueError(f"This controller takes no {self._name}. Leave it out.")
        shapes = f"{view.shape[-1:]}" + f" or (time, {view.shape[-1]})" * (view.ndim == 2)
        return ValueError(f"{self._name} must have shape {shapes}, not {shape}.")


def _checked(limits: Limits, own: Limits, views: dict[str, np.ndarray]) -> dict[str, np.ndarray]:
    own._require_like(limits)
    for name in POLYTOPES:
        if (pair := getattr(limits, name)) and not np.array_equal(pair[0], getattr(own, name)[0]):
            raise ValueError(f"RealTime can change b of {name}, but not A. Keep that.")
    bounds = {}
    for name, bound in named_bounds(limits):
        calls, channels = views[name].shape
        bounds[name] = bound[:, None] if (bound.shape, channels) == ((calls,), 1) else bound
        if bounds[name].shape not in ((), (1,), (channels,), (calls, 1), (calls, channels)):
            raise ValueError(
                f"The limit {name} has shape {bound.shape}. "
                f"Give a scalar, ({channels},) or ({calls}, {channels})."
            )
    return bounds


class RealTime:
    """Holds a controller's state, and takes and gives NumPy arrays.

    All compiling happens in the constructor. One object serves one thread. A copy compiles again,
    and goes on from the same state on its own.

    The step is machine code for the CPU that is called without JAX's runtime. XLA runs it instead,
    with the same results and a higher cost for each call, for the direct forms, which need LAPACK,
    if a schedule uses an unusual operation, or if `LPVDPC_NATIVE=0` is set. The constructor then
    gives a `RuntimeWarning`, and `fallback` says why.

    Args:
        controller: The controller to run.
        history: The last `past` samples, as for `Controller.init`.

    Examples:
        >>> at_rest = dpc.Trajectory(np.zeros(2), np.zeros(2))
        >>> loop = dpc.RealTime(dpc.examples.disc().controller, at_rest)
        >>> u, status = loop.step(y=0.0, reference=0.5)
        >>> status.name
        'SOLVED'
    """

    def __init__(self, controller: Controller, history: Trajectory) -> None:
        require_float64("RealTime")
        require_type(controller, "controller", Controller, "a Controller")
        self._set_up(controller, history, None)

    @classmethod
    def _of_file(cls, controller: Controller, history: Trajectory, identity: str) -> "RealTime":
        """The file's content says what the step is, so a second process need not even trace it."""
        loop = cls.__new__(cls)
        loop._set_up(controller, history, repr((identity, jax.__version__, current_settings())))
        return loop

    @on_cpu()
    def _set_up(self, controller: Controller, history: Trajectory, recipe: str | None) -> None:
        self._compile(controller, controller.init(history), recipe)
        if self.fallback is not None:
            warnings.warn(
                f"RealTime cannot use its own machine code, because of {self.fallback}. Each step "
                "goes through JAX's runtime instead, which gives the same results more slowly. "
                "Check that it keeps up with your sampling time.",
                RuntimeWarning,
                stacklevel=4,
            )

    def _compile(self, controller: Controller, start: State, recipe: str | None = None) -> None:
        self._controller = controller
        given = blank_arguments(controller)
        advanced = jax.jit(functools.partial(advance, controller))

        def traced() -> Plan:
            with tracing():
                return jax.eval_shape(advanced, given, start)[1]

        plan = traced() if recipe is None else remembered_shapes(recipe, start._shape, traced)
        # Everything lives in one vector, so that a call converts and allocates nothing.
        self._packing = packing = Packing((start, plan, given))

        def step(vector: Array) -> Array:
            state, _, given = packing.unpack(vector)
            return packing.pack(advanced(given, state))

        self._buffer = SharedBuffer(step, packing.size, recipe)
        self._state, planned, views = packing.views(self._buffer.host)
        self._y, self._p, self._disturbance = (
            _Slot(name, views[name]) for name in ("y", "p", "disturbance")
        )
        self._applied, self._u_reference, self._price = (
            _Slot(name, views[name], given[name]) for name in ("applied", "u_reference", "price")
        )
        aimless = len(controller.zones) == len(given["y"])
        self._reference = _Slot("reference", views["reference"], 0.0 if aimless else None)
        self._price.put(None)
        self._was_applied, self._time = views["was_applied"], views["time"]
        self._time[:] = np.nan
        self._clock, self._views = _Slot("time", self._time, 0.0), views
        self._own_bounds = {name: given[name] for name, _ in named_bounds(controller.limits)}
        self._limit(None)
        self._health, self._lost = planned.health, planned._lost_set_points
        self._u, self._status = planned.u[0], planned.status
        self._required = any(given[name].size for name in ("p", "disturbance"))
        self._stale = False  # Whether optional arguments of an earlier call are still in place.
        for _ in range(3):  # The first calls load code and fill caches.
            self._load(start)
            self._buffer.run()
        self._planned = True
        _ = self.plan
        self._load(start)

    def __getstate__(self) -> tuple[Controller, np.ndarray, State, bool]:
        # The code and the views belong to one vector, so a copy must make its own.
        return self._controller, self._buffer.host.copy(), self._snapshot, self._planned

    @on_cpu()
    def __setstate__(self, saved: tuple[Controller, np.ndarray, State, bool]) -> None:
        require_float64("RealTime")
        controller, host, state, planned = saved
        self._compile(controller, state)
        self._buffer.host[:] = host
        self._planned, self._stale = planned, True
        self._limit(None)

    @property
    def fallback(self) -> str | None:
        """Why each step goes through JAX's runtime, or None if it is our own machine code."""
        return self._buffer.fallback

    @on_cpu()
    def reset(self, history: Trajectory) -> None:
        """Start again from another `history`, without compiling."""
        self._load(self._controller.init(history))

    def _load(self, state: State) -> None:
        for view, value in zip(jax.tree.leaves(self._state), jax.tree.leaves(state), strict=True):
            view[...] = value
        self._planned = False

    def step(
        self,
        y: "ArrayLike",
        reference: "ArrayLike | None" = None,
        *,
        p: "ArrayLike | None" = None,
        applied: "ArrayLike | None" = None,
        u_reference: "ArrayLike | None" = None,
        disturbance: "ArrayLike | None" = None,
        time: "ArrayLike | None" = None,
        limits: Limits | None = None,
        price: "ArrayLike | None" = None,
    ) -> tuple[np.ndarray, Status]:
        """The input to apply, of shape (nu,), and the status.

        `y`, `reference`, `p`, `applied`, `u_reference`, `disturbance`, `time`, `limits` and `price`
        are as in `Controller.step`. One that is refused leaves the state as it was.
        """
        self._y.put(y)
        self._reference.put(reference)
        extras = (
            p is not None
            or applied is not None
            or u_reference is not None
            or disturbance is not None
            or time is not None
            or limits is not None
            or price is not None
        )
        if extras or self._required or self._stale:
            self._stale = True
            self._p.put(p)
            self._disturbance.put(disturbance)
            self._u_reference.put(u_reference)
            self._applied.put(applied)
            self._price.put(price if price is None else self._of_moved(price))
            self._was_applied[0] = applied is not None
            if time is not None and not self._time.size:
                raise ValueError(NO_CLOCK)
            if self._time.size:
                self._clock.put(np.nan if time is None else time)
            if limits is not self._limits:
                self._limit(limits)
            self._stale = extras
        self._buffer.run()
        self._planned = True
        return self._u.copy(), _STATUSES[int(self._status.item())]

    def _of_moved(self, price: Any) -> Any:
        view, measured = self._views["price"], self._controller.measured
        if not view.size:
            raise ValueError(NO_PRICE)
        if getattr(price, "shape", None) in (view.shape, view.shape[:1] * (view.shape[1] == 1)):
            return price
        return price_over(price, len(view), view.shape[1] + len(measured), measured)

    def _limit(self, limits: Limits | None) -> None:
        """A `Limits` is checked when it is made, so the step need not screen these."""
        bounds = self._own_bounds
        if limits is not None:
            require_type(limits, "limits", Limits, "a Limits")
            bounds = bounds | _checked(limits, self._controller.limits, self._views)
        for name, bound in bounds.items():
            self._views[name][...] = bound
        self._limits = limits

    @property
    def health(self) -> float | None:
        """That of the last plan, or `None` without a guard. It costs less than `plan.health`."""
        if self._health is None:
            return None
        return float(self._health) if self._planned else 1.0

    def _follow(self, u: np.ndarray) -> None:
        """Take `u` for the last answer. Or moves that nobody made would add up, and give a bump."""
        last: Any = self._state._last_input
        last[...] = u

    @property
    def _doubts(self) -> Doubts:
        """The guard's, about the last readings. Unlike `plan`, this takes no time."""
        return jax.tree.map(np.array, self._state._watch.doubts)

    @property
    def _lost_set_points(self) -> np.ndarray:
        """For each output, whether the guard took the last step's for lost. As quick."""
        if self._lost is None or not self._planned:
            return np.zeros(self._controller.predictor._shape.ny, bool)
        return np.asarray(self._lost) != 0

    @property
    def _snapshot(self) -> State:
        return self._packing.unpack(self._buffer.host.copy())[0]

    @property
    def plan(self) -> Plan:
        """The whole plan of the last step, with NumPy arrays."""
        if not self._planned:
            raise ValueError("There is no plan yet. Call step first.")
        state, plan, _ = self._packing.unpack(self._buffer.host.copy())
        if self._controller.every == 1 and plan.status != Status.FAULT:
            return plan
        return jax.tree.map(np.array, _in_calls(self._controller._without_record(), state, plan))


@machine_jit
def _in_calls(controller: Controller, state: State, plan: Plan) -> Plan:
    return controller._supervisor().in_calls(state, plan)
