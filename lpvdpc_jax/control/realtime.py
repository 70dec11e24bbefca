"""A controller for a plain Python loop."""

import functools
import warnings
from typing import Any

import jax
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base.checks import as_real, require_float64, require_type
from lpvdpc_jax.compiler.devices import device_of
from lpvdpc_jax.compiler.jit import machine_jit
from lpvdpc_jax.compiler.packing import Packing, SharedBuffer
from lpvdpc_jax.compiler.program import tracing
from lpvdpc_jax.control.calls import advance, blank_arguments
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.state import State
from lpvdpc_jax.data.trajectory import Trajectory

_STATUSES = tuple(Status)
_FLOAT = np.dtype(float)


class _Slot:
    """The place of one argument of `step` in the shared vector."""

    def __init__(self, name: str, view: np.ndarray, *, optional: bool) -> None:
        self._name, self._view = name, view
        self._required = view.size > 0 and not optional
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
            self._view.fill(0.0)
            return
        target = self._targets.get(shape)
        if target is None:
            raise self._refusal(shape)
        target[...] = value

    def _refusal(self, shape: tuple[int, ...]) -> ValueError:
        view = self._view
        if not view.size:
            return ValueError(f"This controller takes no {self._name}. Leave it out.")
        shapes = " or ".join(map(str, dict.fromkeys([view.shape[-1:], view.shape])))
        return ValueError(f"{self._name} must have shape {shapes}, not {shape}.")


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
    """

    def __init__(self, controller: Controller, history: Trajectory) -> None:
        require_float64("RealTime")
        require_type(controller, "controller", Controller, "a Controller")
        self._compile(controller, controller.init(history))
        if self.fallback is not None:
            warnings.warn(
                f"RealTime cannot use its own machine code, because of {self.fallback}. Each step "
                "goes through JAX's runtime instead, which gives the same results more slowly. "
                "Check that it keeps up with your sampling time.",
                RuntimeWarning,
                stacklevel=2,
            )

    def _compile(self, controller: Controller, start: State) -> None:
        self._controller = controller
        given = blank_arguments(controller)
        advanced = jax.jit(functools.partial(advance, controller))

        # Everything lives in one vector, so that a call converts and allocates nothing.
        with tracing():
            plan = jax.eval_shape(advanced, given, start)[1]
        self._packing = packing = Packing((given, start, plan))

        def step(vector: Array) -> Array:
            given, state, _ = packing.unpack(vector)
            return packing.pack((given, *advanced(given, state)))

        self._buffer = SharedBuffer(step, packing.size, device_of(controller))
        views, self._state, planned = packing.views(self._buffer.host)
        self._y, self._reference, self._p, self._disturbance = (
            _Slot(name, views[name], optional=False)
            for name in ("y", "reference", "p", "disturbance")
        )
        self._applied, self._u_reference = (
            _Slot(name, views[name], optional=True) for name in ("applied", "u_reference")
        )
        self._was_applied = views["was_applied"]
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
        host = self._buffer.host.copy()
        return self._controller, host, self._packing.unpack(host)[1], self._planned

    def __setstate__(self, saved: tuple[Controller, np.ndarray, State, bool]) -> None:
        require_float64("RealTime")
        controller, host, state, planned = saved
        self._compile(controller, state)
        self._buffer.host[:] = host
        self._planned, self._stale = planned, True

    @property
    def fallback(self) -> str | None:
        """Why each step goes through JAX's runtime, or None if it is our own machine code."""
        return self._buffer.fallback

    def reset(self, history: Trajectory) -> None:
        """Start again from another history, without compiling."""
        self._load(self._controller.init(history))

    def _load(self, state: State) -> None:
        for view, value in zip(jax.tree.leaves(self._state), jax.tree.leaves(state), strict=True):
            view[...] = value
        self._planned = False

    def step(
        self,
        y: Any,
        reference: Any,
        *,
        p: Any = None,
        applied: Any = None,
        u_reference: Any = None,
        disturbance: Any = None,
    ) -> tuple[np.ndarray, Status]:
        """The input to apply, of shape (nu,), and the status. Arguments as in `Controller.step`.

        An argument that is refused leaves the state as it was.
        """
        self._y.put(y)
        self._reference.put(reference)
        extras = (
            p is not None
            or applied is not None
            or u_reference is not None
            or disturbance is not None
        )
        if extras or self._required or self._stale:
            self._stale = True
            self._p.put(p)
            self._disturbance.put(disturbance)
            self._u_reference.put(u_reference)
            self._applied.put(applied)
            self._was_applied[0] = applied is not None
            self._stale = extras
        self._buffer.run()
        self._planned = True
        return self._u.copy(), _STATUSES[int(self._status.item())]

    @property
    def plan(self) -> Plan:
        """The whole plan of the last step, with NumPy arrays."""
        if not self._planned:
            raise ValueError("There is no plan yet. Call step first.")
        _, state, plan = self._packing.unpack(self._buffer.host.copy())
        if self._controller.every == 1:
            return plan
        return jax.tree.map(np.array, _in_calls(self._controller._without_record(), state, plan))


@machine_jit
def _in_calls(controller: Controller, state: State, plan: Plan) -> Plan:
    return controller._pacer().in_calls(state, plan)
