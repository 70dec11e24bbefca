"""The quadratic cost."""

from typing import Any

import equinox as eqx
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_array, as_real, is_concrete, over_horizon, require_finite


def _is_matrix(weight: Any) -> bool:
    return weight.ndim == 3 or (weight.ndim == 2 and weight.shape[0] == weight.shape[1])


def as_weight(value: Any, name: str) -> Array:
    weight = as_real(value, name)
    require_finite(weight, name)
    if weight.ndim > 3 or (weight.ndim == 3 and weight.shape[1] != weight.shape[2]):
        raise ValueError(
            f"{name} must be a scalar, a diagonal, a square matrix, or one of them for each step, "
            f"not of shape {weight.shape}."
        )
    if is_concrete(weight) and weight.size:
        least, size = weight.min(), np.abs(weight).max()
        if _is_matrix(weight):
            if np.abs(weight - weight.swapaxes(-1, -2)).max() > 1e-4 * size:
                raise ValueError(
                    f"{name} is read as a matrix, and is not symmetric. Make it symmetric, or "
                    "give a matrix for each step."
                )
            # Scaled, so that the units of one channel cannot hide another's negative weight.
            root = np.sqrt(np.abs(np.diagonal(weight, axis1=-2, axis2=-1)))[..., None]
            root = np.where(root > 0, root, 1)
            least = np.linalg.eigvalsh(weight / root / root.swapaxes(-1, -2)).min() + 1e-12
        if least < 0:
            raise ValueError(f"{name} must be positive semidefinite: it rewards some errors.")
    return as_array(weight, name)


def is_steady(weight: Array, channels: int) -> bool:
    """Whether `per_step` gives every step the same."""
    return weight.shape in ((), (1,), (channels,), (channels, channels))


def per_step(weight: Array, name: str, steps: int, channels: int) -> Array:
    """A weight as diagonals (steps, channels) or as matrices (steps, channels, channels)."""
    if _is_matrix(weight):
        if weight.shape in ((channels, channels), (steps, channels, channels)):
            symmetric = (weight + weight.swapaxes(-1, -2)) / 2
            return jnp.broadcast_to(symmetric, (steps, channels, channels))
    elif weight.shape in ((), (1,), (channels,), (steps, channels)):
        return jnp.broadcast_to(weight, (steps, channels))
    elif weight.shape in ((steps,), (steps, 1)):
        return jnp.broadcast_to(weight.reshape(steps, 1), (steps, channels))
    raise ValueError(
        f"{name} has shape {weight.shape}, which does not fit {channels} channels and {steps} "
        f"steps. Give a scalar, ({channels},) or ({channels}, {channels}), or one for each step."
    )


def as_matrices(weight: Array) -> Array:
    return (
        weight
        if weight.ndim == 3
        else weight[..., None] * np.eye(weight.shape[1], dtype=weight.dtype)
    )


def add(first: Array, second: Array) -> Array:
    """The sum of two results of `per_step`."""
    return first + second if first.ndim == second.ndim else as_matrices(first) + as_matrices(second)


def weigh(weight: Array, signal: Array) -> Array:
    """A result of `per_step` times an affine map of shape (steps, channels, columns)."""
    if weight.ndim == 2:
        return weight[..., None] * signal
    return (weight[..., None] * signal[:, None]).sum(2)


def price_over(price: Any, steps: int, nu: int, measured: tuple[int, ...]) -> Any:
    """Cut or held to `steps`, and without any columns for measured inputs."""
    price, moved = as_real(price, "price"), np.setdiff1d(np.arange(nu), measured)
    # A vector for the only moved input is a forecast, even if it is as long as all inputs.
    if measured and price.shape[-1:] == (nu,) and (price.ndim > 1 or len(moved) > 1):
        price = price[..., moved]
    return over_horizon(price, "price", steps, len(moved))


class Cost(eqx.Module):
    """The sum over the horizon of `|y - r|²_Q + |u - u_reference|²_R + |Δu|²_rate + price · u`.

    A weight is a scalar, a diagonal (n,), a matrix (n, n), or one of these for each step:
    (horizon,), (horizon, n) or (horizon, n, n). Where `horizon == n`, the first reading holds.
    Semidefinite weights are allowed.

    Args:
        Q: The weight of the tracking error.
        R: The weight of the input.
        rate: The weight of the input's change, the first one against the last applied input.
        terminal: Added to `Q` on the horizon's last sample.
        price: What one unit of each moved input costs for one sample. It may be negative. A step's
            own `price`, such as a forecast, replaces it.

    Examples:
        >>> cost = dpc.Cost(Q=[1.0, 0.1], rate=0.05)  # The first of two outputs counts more.
    """

    Q: Array
    R: Array
    rate: Array | None
    terminal: Array | None
    price: Array | None

    def __init__(
        self,
        Q: "ArrayLike" = 1.0,
        R: "ArrayLike" = 0.0,
        rate: "ArrayLike | None" = None,
        terminal: "ArrayLike | None" = None,
        price: "ArrayLike | None" = None,
    ) -> None:
        self.Q, self.R = as_weight(Q, "Q"), as_weight(R, "R")
        self.rate = None if rate is None else as_weight(rate, "rate")
        self.terminal = None if terminal is None else as_weight(terminal, "terminal")
        self.price = None if price is None else as_array(price, "price")
