"""Systems of python-control as plants."""

from typing import TYPE_CHECKING, Any

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base.linalg import mm
from lpvdpc_jax.plants.discrete import Discrete

if TYPE_CHECKING:
    import control


def import_control() -> Any:
    try:
        import control
    except ImportError:
        raise ImportError("This needs python-control. Install it: pip install control") from None
    return control


def _update(t: Any, x: Array, u: Array, matrices: tuple[Array, ...]) -> Array:
    return mm(matrices[0], x) + mm(matrices[1], u)


def _output(t: Any, x: Array, u: Array, matrices: tuple[Array, ...]) -> Array:
    return mm(matrices[2], x) + (mm(matrices[3], u) if len(matrices) > 3 else 0)


def _on_host(system: Any, dt: float | None) -> Discrete:
    """A nonlinear system's NumPy code cannot be traced, so the loop calls back into it."""
    from scipy.integrate import solve_ivp

    def advance(t: Any, x: Any, u: Any) -> Any:
        if not system.isctime(strict=True):
            return system.dynamics(t, x, u)
        found = solve_ivp(
            lambda t, x: system.dynamics(t, x, u), (t, t + dt), x, rtol=1e-10, atol=1e-10
        )
        return found.y[:, -1] if found.success else np.full_like(x, np.nan)

    def callback(function: Any, size: int) -> Any:
        def host(t: Any, x: Any, u: Any) -> np.ndarray:
            # Zeros in place of u, since the plant is taken to have no feedthrough.
            u = np.array(u) if function is advance else np.zeros(u.shape)
            return np.asarray(function(float(t), np.array(x), u), x.dtype).reshape(size)

        def call(t: Any, x: Array, u: Array, _: None) -> Array:
            result = jax.ShapeDtypeStruct((size,), x.dtype)
            return jax.pure_callback(host, result, t, x, u, vmap_method="sequential")

        return call

    x, u = np.full(system.nstates, 0.4321), np.ones(system.ninputs)
    if not np.array_equal(system.output(0, x, u), system.output(0, x, 0 * u), equal_nan=True):
        raise ValueError("system is nonlinear with feedthrough. Write it as a dpc.plants.ODE.")
    output = callback(system.output, system.noutputs)
    return Discrete(
        callback(advance, system.nstates), dt, system.nstates, system.ninputs, output=output
    )


def from_control(system: "control.InputOutputSystem", dt: float | None = None) -> Discrete:
    """A plant from a system of python-control.

    A continuous linear system is discretised exactly, with a zero-order hold. A nonlinear one
    runs its own NumPy code, so it is slow and has no derivatives.

    Args:
        system: A `StateSpace`, a `TransferFunction` or a `NonlinearIOSystem`.
        dt: The sampling time, for a continuous system.
    """
    control = import_control()
    if not isinstance(system, control.TransferFunction | control.NonlinearIOSystem):
        raise TypeError(f"system must be a system of python-control, not {type(system).__name__}.")
    if system.isctime(strict=True):
        if dt is None:
            raise ValueError("system is continuous. Give its sampling time as dt.")
    elif system.dt is not None and system.dt is not True:
        if dt is not None and not np.isclose(dt, system.dt):
            raise ValueError(f"system has dt = {system.dt}, not {dt}. Leave dt out.")
        dt = system.dt
    if not isinstance(system, control.LTI):
        return _on_host(system, dt)
    linear = control.ss(system)
    linear = linear.sample(dt, "zoh") if linear.isctime(strict=True) else linear
    feedthrough = bool(np.any(linear.D))
    matrices = tuple(map(jnp.asarray, (linear.A, linear.B, linear.C, linear.D)[: 3 + feedthrough]))
    sizes = (linear.nstates, linear.ninputs)
    return Discrete(_update, dt, *sizes, output=_output, args=matrices, feedthrough=feedthrough)
