"""When a reading is valid, and what a controller does once a sensor has failed."""

from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_array, as_count, is_concrete, stored
from lpvdpc_jax.base.eager import namespace, to_host
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.prediction.base import AbstractPredictor

_SIZES = ("noise", "jump", "impossible", "still")
_COUNTS = ("patience", "bridge")
BAND = 6.0  # Standard deviations of noise, within which a reading has not moved.
_QUIETEST = 2e-4  # Of an output's span, like the next three.
_JUMP, IMPOSSIBLE, _STILL = 0.1, 0.25, 0.05
_NOISE_ROWS = 5000


class Guard(eqx.Module):
    """Keeps a controller from acting on a sensor that lies. It replaces no safety interlock.

    A reading that the plant cannot have given is replaced by its prediction, with the status
    `SUSPECT`. Readings that stay impossible, stay lost, or stay still while the inputs should have
    moved them, give `FAULT`: the inputs go to their safe values, and stay there until a reset.

    `design` sets every threshold. Those left out follow from the predictor's record. Each size is
    in the outputs' units, with one value or one for each output.

    Args:
        safe: The inputs after a fault, within their limits. By default, the last ones that held a
            valid measurement at its set point.
        noise: The standard deviation of the sensor's noise.
        jump: A reading that is this much further from its prediction than recent ones is suspect.
            If the next ones bear it out, it is accepted after all.
        impossible: One that leaps this far is never accepted.
        still: How far the inputs should have moved a reading before it counts as stuck.
        patience: The steps for which it may be stuck.
        bridge: The steps for which readings may be lost. They may be impossible for a third of it.

    Examples:
        >>> guarded = dpc.examples.disc().controller.replace(guard=dpc.Guard(safe=0.0))
    """

    safe: Array | None
    noise: Array | None
    jump: Array | None
    impossible: Array | None
    still: Array | None
    patience: int | None = eqx.field(static=True)
    bridge: int | None = eqx.field(static=True)

    def __init__(
        self,
        safe: "ArrayLike | None" = None,
        *,
        noise: "ArrayLike | None" = None,
        jump: "ArrayLike | None" = None,
        impossible: "ArrayLike | None" = None,
        still: "ArrayLike | None" = None,
        patience: int | None = None,
        bridge: int | None = None,
    ) -> None:
        self.safe = None if safe is None else as_array(safe, "safe")
        sizes = map(_size, (noise, jump, impossible, still), _SIZES)
        self.noise, self.jump, self.impossible, self.still = sizes
        self.patience, self.bridge = (
            None if value is None else as_count(value, name)
            for value, name in zip((patience, bridge), _COUNTS, strict=True)
        )

    def replace(self, **settings: Any) -> "Guard":
        """A guard with these `settings` changed: `guard.replace(bridge=10)`."""
        kept = {name: getattr(self, name) for name in ("safe", *_SIZES, *_COUNTS)}
        return Guard(**kept | settings)


def _size(value: Any, name: str) -> Array | None:
    size = None if value is None else as_array(value, name)
    if size is not None and is_concrete(size) and not np.all(np.asarray(size) > 0):
        raise ValueError(f"{name} must be positive, not {value!r}. Leave it out for the default.")
    return size


def inheriting(guard: Guard, old: Guard) -> Guard:
    """With the old one's thresholds in place of those that were left out."""
    left_out = (name for name in _SIZES + _COUNTS if getattr(guard, name) is None)
    return guard.replace(**{name: getattr(old, name) for name in left_out})


class Thresholds(NamedTuple):
    """A guard with nothing left out, and with a value for each channel."""

    safe: Any
    noise: Any
    jump: Any
    impossible: Any
    still: Any
    patience: Any
    bridge: Any


def _recorded_noise(predictor: AbstractPredictor) -> Any:
    """From third differences, of which a smooth signal leaves little."""
    dictionary = getattr(predictor, "dictionary", None)
    if dictionary is None or len(y := max(dictionary.experiments, key=len).y) < 4:
        return 0.0
    y = to_host(y)[:_NOISE_ROWS]
    xp = namespace(y)
    deviation = xp.quantile(xp.abs(xp.diff(y, 3, axis=0)), 0.25, axis=0) / 0.3186
    # A quick plant leaves much, and would hide faults from the guard.
    return xp.minimum(deviation * np.sqrt(predictor._shape.every / 20), 0.01 * xp.ptp(y, axis=0))


def _spread(value: Any, name: str, channels: int) -> Any:
    value = to_host(value)
    if value.shape not in ((), (1,), (channels,)):
        raise ValueError(
            f"The guard's {name} has shape {value.shape}. Give 1 or {channels} values."
        )
    return namespace(value).broadcast_to(value, (channels,))


def checked_safe(
    safe: Any, names: tuple[str, ...], limits: Limits, measured: tuple[int, ...]
) -> Any:
    """For each input, from a value for each or for each that is moved. Bounds have rows here."""
    safe, moved = to_host(safe), np.setdiff1d(np.arange(len(names)), measured)
    if safe.shape == moved.shape:
        safe = safe @ np.eye(len(names))[moved]
    safe = _spread(safe, "safe", len(names))
    if not is_concrete((safe, limits)):
        return safe
    for index in moved if limits.u else ():
        lower, upper = (float(np.asarray(bound)[0, index]) for bound in limits.u or ())
        if not lower <= safe[index] <= upper:
            raise ValueError(
                f"safe is {safe[index]:g} for {names[index]!r}, outside its limits of "
                f"{lower:g} to {upper:g}, which always hold. Change one of them."
            )
    if limits.u_polytope is not None and not measured:
        normals, offsets = to_host(limits.u_polytope)
        if np.any(normals @ safe > offsets[0] + 1e-9 * np.abs(offsets[0])):
            raise ValueError("safe is outside u_polytope, which always holds. Change one of them.")
    return safe


def bridge_for(horizon: int, every: int) -> int:
    """In steps, as the horizon is."""
    return max(30 * every, 2 * horizon)


def filled(guard: Guard, predictor: AbstractPredictor) -> Guard:
    """With every threshold, and each size for each output."""
    shape, coverage = predictor._shape, to_host(predictor._coverage)
    noise, jump, impossible, still = (
        None if (size := getattr(guard, name)) is None else _spread(size, name, shape.ny)
        for name in _SIZES
    )
    if coverage is None and jump is None:
        raise ValueError(
            "A model has no record to tell the size of its outputs. Give the guard its jump: "
            "the least error of a prediction that makes a reading suspect."
        )
    xp = namespace(guard, predictor)
    span: Any = jump / _JUMP if coverage is None else coverage.y_range[1] - coverage.y_range[0]  # pyright: ignore[reportOptionalOperand]
    if shape.periods:
        span = xp.minimum(span, np.where(shape.periods, shape.periods, np.inf))
    if noise is None:
        noise = xp.maximum(_recorded_noise(predictor), _QUIETEST * span)
    jump = xp.maximum(_JUMP * span, 10 * noise) if jump is None else jump
    impossible = xp.maximum(IMPOSSIBLE * span, 2 * jump) if impossible is None else impossible
    still = xp.maximum(_STILL * span, 3 * BAND * noise) if still is None else still
    patience = guard.patience or (5 + shape.dead // 2) * shape.every
    bridge = guard.bridge or bridge_for(shape.calls, shape.every)
    sizes = dict(zip(_SIZES, (noise, jump, impossible, still), strict=True))
    return guard.replace(**sizes, patience=patience, bridge=bridge)


def thresholds_of(
    guard: Guard, predictor: AbstractPredictor, limits: Limits, measured: tuple[int, ...]
) -> Thresholds:
    guard, shape, safe = filled(guard, predictor), predictor._shape, None
    if guard.safe is not None:
        with jax.ensure_compile_time_eval():
            limits = limits._over(shape.calls, shape.nu, shape.ny)
        safe = stored(checked_safe(guard.safe, shape.names.u, limits, measured))
    counts = (stored(np.array(float(getattr(guard, name)))) for name in _COUNTS)
    return Thresholds(safe, *(getattr(guard, name) for name in _SIZES), *counts)
