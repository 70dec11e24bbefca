"""A controller's step with every argument present, as `RealTime` and exported C call it."""

import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.plan import Plan
from lpvdpc_jax.control.state import State


def blank_arguments(controller: Controller) -> dict[str, np.ndarray]:
    """Zeros in their shapes. One that this controller does not take has no channels."""
    shape = controller.predictor._shape
    uses_u_reference = controller.offset_free is False and controller.terminal is None
    channels = {
        "reference": shape.ny,
        "p": shape.np - controller.scheduling._computed(shape),
        "disturbance": len(controller.measured),
        "u_reference": shape.nu * uses_u_reference,
    }
    given = {name: np.zeros((shape.calls, size)) for name, size in channels.items()}
    sizes = {"y": shape.ny, "applied": shape.nu, "was_applied": 1}
    return given | {name: np.zeros(size) for name, size in sizes.items()}


def advance(controller: Controller, given: dict[str, Array], state: State) -> tuple[State, Plan]:
    """The plan is as `Pacer.step` gives it."""
    last = state._recent.u[-1] if state._block is None else state._block.last_u
    applied = jnp.where(given["was_applied"] > 0, given["applied"], last)
    u_reference = given["u_reference"] if given["u_reference"].size else None
    signals = (given["p"], applied, u_reference, given["disturbance"])
    sample = controller._sample(given["y"], given["reference"], *signals)
    return controller._pacer().step(state, sample)
