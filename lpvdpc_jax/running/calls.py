"""A controller's step with every argument present, as `RealTime` and exported C call it."""

import json
from collections.abc import Callable, Iterator

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base import cache
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.evidence import Doubts
from lpvdpc_jax.control.limits import BOXES, POLYTOPES, Limits
from lpvdpc_jax.control.plan import Plan
from lpvdpc_jax.control.state import State
from lpvdpc_jax.prediction.base import Shape
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.supervisor import Supervisor

BOUNDS = {name: (f"{name}_min", f"{name}_max") for name in BOXES}
BOUNDS |= {name: ("", f"{name}_max") for name in POLYTOPES}  # The faces themselves stay.


def named_bounds(limits: Limits) -> Iterator[tuple[str, np.ndarray]]:
    for field, names in BOUNDS.items():
        for name, bound in zip(names, getattr(limits, field) or (), strict=False):
            if name:
                yield name, np.asarray(bound)


def blank_arguments(controller: Controller) -> dict[str, np.ndarray]:
    """Zeros, and its own bounds and price. One that it does not take has no channels."""
    shape = controller.predictor._shape
    uses_u_reference = controller.offset_free is False and controller.terminal is None
    channels = {
        "reference": shape.ny,
        "p": controller._externals(),
        "disturbance": len(controller.measured),
        "u_reference": shape.nu * uses_u_reference,
    }
    given = {name: np.zeros((shape.calls, size)) for name, size in channels.items()}
    with jax.ensure_compile_time_eval():
        price = controller._own_price()
        given["price"] = np.zeros((shape.calls, 0)) if price is None else np.asarray(price)
        given |= dict(named_bounds(controller.limits._over(shape.calls, shape.nu, shape.ny)))
    sizes = {"y": shape.ny, "applied": shape.nu, "was_applied": 1, "time": int(bool(shape.dt))}
    return given | {name: np.zeros(size) for name, size in sizes.items()}


def limits_in(given: dict[str, Array], own: Limits) -> Limits:
    """`own`, with the bounds among these arguments."""
    fields = {}
    for field, names in BOUNDS.items():
        if pair := getattr(own, field):
            fields[field] = tuple(given.get(name, x) for name, x in zip(names, pair, strict=True))
    return replaced(own, **fields)


def remembered_shapes(recipe: str, shape: Shape, traced: Callable[[], Plan]) -> Plan:
    """Those of the plan that `advance` gives, from the cache if they are there."""
    if (entry := cache.fetch(name := cache.name_for("plan", recipe))) is None:
        plan = traced()
        kept = {name: x for name, x in vars(plan).items() if name not in ("_names", "_dt")}
        described = jax.tree.map(lambda x: {"shape": x.shape, "dtype": x.dtype.name}, kept)
        cache.keep(name, entry := json.dumps([described, plan._dt]).encode())
    fields, dt = json.loads(
        entry, object_hook=lambda x: jax.ShapeDtypeStruct(**x) if "dtype" in x else x
    )
    doubts, tube = fields.pop("_doubts"), fields.pop("tube")
    return Plan(
        **fields,
        _names=shape.names,
        _dt=dt,
        tube=tube and tuple(tube),
        _doubts=doubts and Doubts(*doubts),
    )


def advance(
    controller: Controller, given: dict[str, Array], state: State, built: Supervisor | None = None
) -> tuple[State, Plan]:
    """For bounds that are sound. The plan is as `Supervisor.step` gives it. NaN is no time."""
    supervisor = built or controller._supervisor()
    applied = jnp.where(given["was_applied"] > 0, given["applied"], state._last_input)
    u_reference, time, price = (
        given[name] if given[name].size else None for name in ("u_reference", "time", "price")
    )
    signals = (given["p"], applied, u_reference, given["disturbance"])
    sample = controller._sample(given["y"], given["reference"], *signals, time=time, price=price)
    return supervisor.step(state, sample._replace(limits=limits_in(given, supervisor.pacer.limits)))
