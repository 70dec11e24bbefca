"""What the layers above need to know of a controller, and its users do not."""

from lpvdpc_jax.compiler.jit import machine_jit
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.objective import Objective
from lpvdpc_jax.running.controller import Controller


def without_record(controller: Controller) -> Controller:
    """The same without the record, which no step reads, so that a loop need not carry it."""
    return controller._without_record()


def objective_of(controller: Controller) -> Objective:
    """Its weights, over the blocks of its horizon."""
    return _objective(controller._without_record())


@machine_jit  # Taken one by one, each of its operations would be compiled.
def _objective(controller: Controller) -> Objective:
    return controller._stepper().objective


def first_step_of(limits: Limits, horizon: int, nu: int, ny: int) -> Limits:
    """With bounds of shape (1, channels)."""
    return limits._over(horizon, nu, ny)._map_bounds(lambda bound, _: bound[:1])


def first_limits(controller: Controller) -> Limits:
    shape = controller.predictor._shape
    return first_step_of(controller.limits, shape.calls, shape.nu, shape.ny)
