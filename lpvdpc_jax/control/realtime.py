"""A controller for a plain Python loop."""

from typing import Any

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.checks import as_real, require_float64, require_type
from lpvdpc_jax.base.native import compile_native
from lpvdpc_jax.base.packing import Packing, SharedBuffer
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.state import State
from lpvdpc_jax.data.trajectory import Trajectory

_STATUSES = tuple(Status)


class RealTime:
    """Holds a controller's state, and takes and gives NumPy arrays.

    All compiling happens in the constructor. One object serves one thread.

    Args:
        controller: The controller to run.
        history: The last `past` samples, as for `Controller.init`.
    """

    def __init__(self, controller: Controller, history: Trajectory) -> None:
        require_float64("RealTime")
        require_type(controller, "controller", Controller, "a Controller")
        self._controller = controller
        stepper, shape = controller._stepper(), controller.predictor._shape
        uses_u_reference = controller.offset_free is False and controller.terminal is None
        channels = {
            "reference": shape.ny,
            "p": stepper.externals,
            "disturbance": len(controller.measured),
            "u_reference": shape.nu * uses_u_reference,
        }
        given = {name: np.zeros((shape.horizon, size)) for name, size in channels.items()}
        given |= {
            "y": np.zeros(shape.ny),
            "applied": np.zeros(shape.nu),
            "was_applied": np.zeros(1),
        }

        def advance(given: dict[str, Array], state: State) -> tuple[State, Plan]:
            applied = jnp.where(given["was_applied"] > 0, given["applied"], state._recent.u[-1])
            u_reference = given["u_reference"] if uses_u_reference else None
            signals = (given["p"], applied, u_reference, given["disturbance"])
            return stepper.step(state, controller._sample(given["y"], given["reference"], *signals))

        # Everything lives in one vector, because each array that crosses into JAX costs more
        # than the whole step of a small problem.
        state = controller.init(history)
        plan = eqx.filter_eval_shape(advance, given, state)[1]
        self._packing = packing = Packing((given, state, plan))

        def step(vector: Array) -> Array:
            given, state, _ = packing.unpack(vector)
            return lax.dynamic_update_slice(vector, packing.pack(advance(given, state)), (first,))

        first = sum(value.size for value in given.values())
        example = jnp.zeros(packing.size)
        self._buffer = SharedBuffer(compile_native(step, example, donate=(0,)), packing.size)
        self._given, self._state, planned = packing.views(self._buffer.host)
        self._y, self._reference = self._given["y"], self._given["reference"]
        self._u, self._status = planned.u[0], planned.status
        self._required = any(channels[name] for name in ("p", "disturbance"))
        self._stale = self._planned = False
        for _ in range(3):  # The first calls load code and fill caches.
            self.reset(history)
            self._buffer.run()
        self.reset(history)

    def reset(self, history: Trajectory) -> None:
        """Start again from another history, without compiling."""
        state = self._controller.init(history)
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
        # The usual case skips the general checks, which would cost as much as the step.
        for view, value, name in ((self._y, y, "y"), (self._reference, reference, "reference")):
            if (
                type(value) is np.ndarray
                and value.dtype == float
                and value.shape == view.shape[-value.ndim :]
            ):
                view[...] = value
            else:
                self._put(name, value)
        extras = (
            p is not None
            or applied is not None
            or u_reference is not None
            or disturbance is not None
        )
        if extras or self._required or self._stale:
            self._stale = True
            self._put("p", p)
            self._put("disturbance", disturbance)
            self._put("u_reference", u_reference, 0.0)
            self._put("applied", applied, 0.0)
            self._given["was_applied"][0] = applied is not None
            self._stale = extras
        self._buffer.run()
        self._planned = True
        return self._u.copy(), _STATUSES[int(self._status)]

    def _put(self, name: str, value: Any, default: float | None = None) -> None:
        view = self._given[name]
        if value is None:
            if view.size and default is None:
                raise ValueError(f"{name} is missing. Pass its {view.shape[-1]} channels.")
            view[...] = default or 0.0
            return
        if type(value) is float and view.shape[-1] == 1:
            view[...] = value
            return
        array = as_real(value, name)
        if not view.size and array.size:
            raise ValueError(f"This controller takes no {name}. Leave it out.")
        array = array[:, None] if view.shape == (*array.shape, 1) and array.ndim else array
        held = array.ndim == 0 and (view.ndim == 2 or view.size == 1)
        if not held and array.shape not in (view.shape, view.shape[-1:]):
            shapes = " or ".join(map(str, dict.fromkeys([view.shape[-1:], view.shape])))
            raise ValueError(f"{name} must have shape {shapes}, not {array.shape}.")
        view[...] = array

    @property
    def plan(self) -> Plan:
        """The whole plan of the last step, with NumPy arrays."""
        if not self._planned:
            raise ValueError("There is no plan yet. Call step first.")
        return self._packing.unpack(self._buffer.host.copy())[2]
