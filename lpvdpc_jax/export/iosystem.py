"""A controller as a discrete input-output system of python-control."""

from typing import Any

import jax
import numpy as np

from lpvdpc_jax.base.checks import require_type
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.compiler.packing import Packing
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.plants.linear import import_control
from lpvdpc_jax.running.controller import Controller


def to_iosystem(controller: Controller, history: Trajectory, name: str = "dpc") -> Any:
    """The controller as a discrete `control.NonlinearIOSystem`.

    Its inputs are `y[i]`, `r[i]`, then any external scheduling `p[i]`, measured inputs `d[i]` and
    `price[i]`, each held over the horizon. Its outputs are `u[i]` and `status`. Its state is
    measured from the one that follows `history`, so a simulation starts it at zero.

    Args:
        controller: The controller.
        history: The last `past` samples, as for `Controller.init`.
        name: That of the system, for `control.interconnect`.
    """
    control = import_control()
    require_type(controller, "controller", Controller, "a Controller")
    shape, start = controller.predictor._shape, controller.init(history)
    start = replaced(start, _clock=None)  # It gets no time, and an unset clock is not finite.
    sizes = {
        "y": shape.ny,
        "r": shape.ny,
        "p": controller._stepper().externals,
        "d": len(controller.measured),
        "price": (shape.nu - len(controller.measured)) * (controller.cost.price is not None),
    }
    packing = Packing(start)
    origin = packing.pack(start)

    @jax.jit
    def step(x: Any, signals: Any) -> Any:
        y, reference, p, d, price = jax.numpy.split(signals, np.cumsum(list(sizes.values()))[:-1])
        given = {"p": p, "disturbance": d, "price": price[None] if price.size else None}
        state, plan = controller.step(packing.unpack(origin + x), y, reference, **given)
        return packing.pack(state) - origin, packing.pack((plan.u[0], plan.status))

    def part(index: int) -> Any:
        return lambda t, x, u, params: np.array(
            step(np.asarray(x, float), np.asarray(u, float))[index]
        )

    return control.nlsys(
        part(0),
        part(1),
        inputs=[f"{kind}[{i}]" for kind, size in sizes.items() for i in range(size)],
        outputs=[*(f"u[{i}]" for i in range(shape.nu)), "status"],
        states=packing.size,
        dt=shape.dt or True,
        name=name,
    )
