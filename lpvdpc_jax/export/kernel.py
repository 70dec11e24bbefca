"""The generated part of the source: starting and stepping, on one vector."""

import itertools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array

from lpvdpc_jax.base.modules import in_float32, replaced
from lpvdpc_jax.compiler.engine import expanded
from lpvdpc_jax.compiler.packing import Packing
from lpvdpc_jax.compiler.printer import Printer, array_of
from lpvdpc_jax.compiler.program import lowered, tracing
from lpvdpc_jax.compiler.translation import Form, translate
from lpvdpc_jax.compiler.values import dtype_of
from lpvdpc_jax.control.limits import Limits, clip, is_sound
from lpvdpc_jax.control.plan import Plan, Status
from lpvdpc_jax.control.state import Screen
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.export.avr import stand_ins
from lpvdpc_jax.export.centring import Origin, bound_shift, centred
from lpvdpc_jax.running.calls import BOUNDS, advance, blank_arguments
from lpvdpc_jax.running.controller import Controller


class Kernel(NamedTuple):
    code: str  # It defines begin_prepare, begin_run, advance_prepare and advance_run.
    members: list[str]  # Of the state. The vector is at the start of the one for real numbers.
    places: dict[str, int]  # Of each argument and answer in the vector.


def input_box(controller: Controller, dtype: Any = float) -> np.ndarray:
    """The limits of the input that is applied, rounded inwards. Measured inputs have none."""
    shape = controller.predictor._shape
    box = controller.limits._over(shape.calls, shape.nu, shape.ny).u
    exact = np.outer([-np.inf, np.inf], np.ones(shape.nu)) if box is None else np.array(box)[:, 0]
    exact[:, list(controller.measured)] = [[-np.inf], [np.inf]]
    with np.errstate(over="ignore"):
        rounded = exact.astype(dtype)
    outside = np.array([rounded[0] < exact[0], rounded[1] > exact[1]])
    return np.where(outside, np.nextafter(rounded, rounded[::-1]), rounded)


def arguments_of(controller: Controller) -> dict[str, np.ndarray]:
    """Each bound has one row, and counts while its field's entry in `limited` is set.

    So does the price while `priced` is.
    """
    blank = blank_arguments(controller)
    for name in filter(None, itertools.chain(*BOUNDS.values())):
        blank[name] = blank[name][:1] if name in blank else np.zeros((1, 0))
    return blank | {
        "limited": np.zeros(len(BOUNDS)),
        "priced": np.zeros(int(blank["price"].size > 0)),
    }


def _bounds(
    own: Limits, given: dict[str, Array]
) -> tuple[dict[str, Array], dict[str, Array], Array]:
    """The bounds for each call, which of them are the caller's, and whether all of those count."""
    bounds, taken, sound = {}, {}, jnp.ones((), bool)
    for wanted, (field, names) in zip(given["limited"] > 0, BOUNDS.items(), strict=True):
        if (pair := getattr(own, field)) is None:
            sound &= ~wanted
            continue
        valid = is_sound(field, given[names[0] or names[1]], given[names[1]])
        taken[field], sound = wanted & valid, sound & (~wanted | valid.all())
        for name, bound in zip(names, pair, strict=True):
            if name:
                bounds[name] = jnp.where(taken[field], given[name], bound)
    return bounds, taken, sound


def _shifts(controller: Controller, origin: Origin) -> dict[str, np.ndarray]:
    measured = origin.u[list(controller.measured)]
    shifts = {"y": origin.y, "reference": origin.reference, "disturbance": measured}
    for field, names in BOUNDS.items():
        if getattr(controller.limits, field):
            shifts |= dict.fromkeys(names, bound_shift(controller.limits, field, origin))
    return shifts | {"applied": origin.u, "u_reference": origin.u}


def _answers(state: Any, u: Array, status: Array, plan: Plan | None = None) -> dict[str, Array]:
    watch, none = state._watch, jnp.zeros(state._shape.ny, jnp.int32)
    lost = None if plan is None else plan._lost_set_points
    return {
        "u": u,
        "status": status,
        "extrapolated": status < 0 if plan is None else plan.extrapolated,
        "lost_set_points": none > 0 if lost is None else lost,
        "health": jnp.ones((), u.dtype) if watch is None else watch.health,
        "evidence": none if watch is None else watch.doubts.evidence,
    }


def generate(controller: Controller, single: bool, state_type: str) -> Kernel:
    kind = "float" if single else "double"
    box, blank = input_box(controller, dtype_of(kind)), arguments_of(controller)
    controller = controller._without_record()
    controller, origin = centred(controller) if single else (controller, Origin.zero(controller))
    controller = in_float32(controller) if single else controller
    shifts, past = _shifts(controller, origin), controller.predictor.past

    def moved(given: dict[str, Array]) -> dict[str, Array]:
        return {name: x - shifts.get(name, 0) if x.size else x for name, x in given.items()}

    def begin(given: dict[str, Array]) -> tuple[Any, dict[str, Array]]:
        own, screen = moved(given), Screen()
        rest = (own["applied"], own["y"], own["p"][0])
        u, y, p = (jnp.tile(screen(x, 0.0), (past, 1)) for x in rest)
        state = controller.init(Trajectory(u, y, p))
        status = jnp.where(screen.clean, Status.SOLVED, Status.NONFINITE)
        return state, _answers(state, given["applied"], status)

    def step(given: dict[str, Array], state: Any) -> tuple[Any, dict[str, Array]]:
        if state._clock is not None:  # The time comes as that since the last call, to keep digits.
            state = replaced(state, _clock=state._clock._replace(time=0 * state._clock.behind))
        own = moved(given)
        if (usual := controller._own_price()) is not None:
            own["price"] = jnp.where(own["priced"] > 0, own["price"], usual)
        bounds, taken, sound = _bounds(supervisor.pacer.limits, own)
        state, plan = advance(controller, own | bounds, state, supervisor)
        ends = box  # Moving back from the origin may round beyond a limit.
        if "u" in taken:
            theirs = taken["u"] & ~np.isin(np.arange(box.shape[1]), controller.measured)
            ends = jnp.where(theirs, jnp.vstack([given["u_min"], given["u_max"]]), box)
        status = jnp.where(sound, plan.status, jnp.maximum(plan.status, Status.NONFINITE))
        return state, _answers(state, clip(plan.u[0] + origin.u, *ends), status, plan)

    printer, functions, sizes = Printer(narrow=single), [], dict[str, int]()
    with jax.enable_x64(not single):
        supervisor = controller._supervisor()  # Built now, its weights lie in flash, not in RAM.
        with tracing():
            shapes = jax.eval_shape(lambda given: (*begin(given), given), blank)
        packing = Packing(shapes)
        for prefix, function in (("begin", lambda given, _: begin(given)), ("advance", step)):

            def packed(vector: Array, function: Any = function) -> Array:
                state, _, given = packing.unpack(vector)
                return packing.pack(function(given, state))

            module = lowered(packed, np.zeros(packing.size, dtype_of(kind))).compiler_ir()
            text, layout = translate(expanded(module), Form(in_place=True, plain=True))
            assert layout.arguments == [0]
            functions.append(printer.functions(text, prefix, state_type))
            sizes |= {name: max(size, sizes.get(name, 0)) for name, size in layout.sizes.items()}
    code = "\n\n".join(functions)
    members = [
        f"{printer.type_of(name)} {array_of(name)}[{size // dtype_of(name).itemsize}];"
        for name, size in sorted(sizes.items())
        if size and array_of(name) in code
    ]
    _, answers, given = packing.views(np.arange(packing.size))
    places = {name: int(x.flat[0]) if x.size else 0 for name, x in (given | answers).items()}
    return Kernel(f"{stand_ins(code)}{printer.preamble(code)}\n\n{code}", members, places)
