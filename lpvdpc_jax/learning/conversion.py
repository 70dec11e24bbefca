"""From an equation in scaled signals to a predictor's parts, in the user's units."""

import numpy as np

from lpvdpc_jax.data.functions import AbstractWindowed, Network
from lpvdpc_jax.data.lifting import Lift
from lpvdpc_jax.prediction.equation import Equation
from lpvdpc_jax.prediction.regression import physical


def function_of(equation: Equation, delays: tuple[int, ...]) -> AbstractWindowed | None:
    if not equation.units:
        return equation.named
    offset, scale, *_ = equation.scales
    return Network(equation.weights / scale, equation.bias, offset, delays)


def coefficients_of(equation: Equation) -> np.ndarray:
    """Of `[1, u, y]` and `[1, p]`, as (ny, lag, 1 + nu + ny, 1 + np)."""
    scales, units = equation.scales, (equation.units, 0)
    offset, scale = np.pad(scales.p_offset, units), np.pad(scales.p_scale, units, constant_values=1)
    lift = Lift(np.append(0, scales.offset), np.append(1, scales.scale), offset, scale, None)
    padded = np.pad(equation.coefficients, [(0, 0), (0, 1), (0, 0), (0, 0)])
    found = physical(padded, lift, equation.nu)
    found[..., 0] -= found[..., 1:] @ offset
    found[:, -2] += found[:, -1]  # The output's own offset.
    return found[:, :-1]
