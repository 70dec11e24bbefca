"""Checks on what users pass in. Values are checked when concrete, shapes always."""

import numbers
from collections.abc import Callable
from typing import Any, cast

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
from jax.core import Tracer
from jaxtyping import Array


def has_float64() -> bool:
    return jax.dtypes.canonicalize_dtype(np.float64) == np.float64


def require_float64(what: str) -> None:
    if not has_float64():
        raise RuntimeError(
            f"{what} needs float64. Add this line before you create any array: "
            'jax.config.update("jax_enable_x64", True)'
        )


def is_concrete(tree: Any) -> bool:
    """Whether values can be inspected, which they cannot under `jit`, `vmap` or `grad`."""
    return not any(isinstance(leaf, Tracer) for leaf in jax.tree.leaves(tree))


def as_real(value: Any, name: str) -> Any:
    """A float64 NumPy array, or a floating tracer. NumPy keeps checks alive inside `jit`."""
    try:
        array = np.asarray(value) if is_concrete(value) else jnp.asarray(value)
        if value is None or array.dtype.kind in "cUSMm":
            raise TypeError(f"got {value if value is None else array.dtype}")
        if isinstance(array, np.ndarray):
            return array.astype(np.float64, copy=False)
        return array if jnp.issubdtype(array.dtype, jnp.floating) else array.astype(float)
    except (TypeError, ValueError) as error:
        raise ValueError(f"{name} must be an array of real numbers ({error}).") from None


def stored(array: Any) -> Array:
    """An array for a module's field. Without float64 it stays NumPy, so that no digit is lost."""
    if not isinstance(array, np.ndarray):
        return array
    if not has_float64():
        return array.copy()  # pyright: ignore[reportReturnType]
    with jax.ensure_compile_time_eval():
        return jax.device_put(array.copy())  # `jnp.array` would compile for each new shape.


def as_array(value: Any, name: str) -> Array:
    """A finite array for a module's field."""
    array = as_real(value, name)
    require_finite(array, name)
    return stored(array)


def as_signal(value: Any, name: str, *, finite: bool = True) -> Array:
    """An array of shape (time, channel); one dimension means one channel."""
    array = as_real(value, name)
    if array.ndim not in (1, 2):
        raise ValueError(f"{name} must have shape (time, channel) or (time,), not {array.shape}.")
    if finite:
        require_finite(array, name, "Remove those samples, and split the record there.")
    return stored(array[:, None] if array.ndim == 1 else array)


def as_sample(value: Any, name: str, channels: int) -> Array:
    """One value for each channel."""
    array = jnp.atleast_1d(as_real(value, name))
    if array.shape != (channels,):
        raise ValueError(f"{name} must have shape ({channels},), not {array.shape}.")
    return array


def as_preview(value: Any, name: str, steps: int, channels: int) -> Array:
    """A (steps, channels) array, from that or from one sample to hold."""
    array = jnp.asarray(as_real(value, name))
    if channels == 1 and array.shape == (steps,):
        return array[:, None]
    if array.shape not in ((), (channels,), (1, channels), (steps, channels)):
        raise ValueError(
            f"{name} must have shape ({steps}, {channels}), or ({channels},) to hold one value, "
            f"not {array.shape}."
        )
    return jnp.broadcast_to(array, (steps, channels))


def over_horizon(value: Any, name: str, steps: int, channels: int) -> Any:
    """A preview of any length, cut to `steps` or held to them. Other shapes stay as they are."""
    array = as_real(value, name)
    rows = array[:, None] if channels == 1 and array.ndim == 1 else array
    if rows.ndim != 2 or rows.shape[1] != channels or len(rows) in (0, steps):
        return array
    return rows[np.minimum(np.arange(steps), len(rows) - 1)]


def as_horizon(value: Any, name: str, steps: int, channels: int) -> Array:
    """A (steps, channels) array, from a preview of any length or from one sample to hold."""
    return as_preview(over_horizon(value, name, steps, channels), name, steps, channels)


def as_count(value: Any, name: str, least: int = 1) -> int:
    if isinstance(value, bool) or not isinstance(value, numbers.Integral) or int(value) < least:
        raise ValueError(f"{name} must be a whole number of at least {least}, not {value!r}.")
    return int(value)


def as_scalar(value: Any, name: str) -> Array:
    array = as_array(value, name)
    if array.ndim:
        raise ValueError(f"{name} must be one number, not of shape {array.shape}.")
    return array


def as_nonnegative(value: Any, name: str, *, zero: bool = True) -> Array:
    """A finite scalar that is positive, or zero if `zero` allows it."""
    array = as_real(value, name)
    if array.ndim or (is_concrete(array) and not (0 < array < np.inf or (zero and array == 0))):
        kind = "zero or positive" if zero else "positive"
        raise ValueError(f"{name} must be one finite number, {kind}, not {value!r}.")
    return stored(array)


def as_function(value: Any, name: str) -> Callable[..., Any]:
    """A callable that is a pytree, so that its owner passes through plain `jax.jit`."""
    if not callable(value):
        raise TypeError(f"{name} must be a function, not {type(value).__name__}.")
    if isinstance(value, eqx.Module | jax.tree_util.Partial):
        return cast("Callable[..., Any]", value)
    return jax.tree_util.Partial(value)


def require_finite(array: Any, name: str, remedy: str = "Give finite numbers.") -> None:
    if is_concrete(array) and not np.isfinite(array).all():
        first = np.argwhere(~np.isfinite(np.atleast_1d(array)))[0]
        raise ValueError(f"{name} holds NaN or infinity, first at index {first[0]}. {remedy}")


def require_choice(value: Any, name: str, choices: tuple[Any, ...]) -> None:
    if value not in choices:
        raise ValueError(f"{name} must be one of {', '.join(map(repr, choices))}, not {value!r}.")


def require_type(value: Any, name: str, kind: Any, example: str) -> None:
    if not isinstance(value, kind):
        raise TypeError(f"{name} must be {example}, not {type(value).__name__}.")
