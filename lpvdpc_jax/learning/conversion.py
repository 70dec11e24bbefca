"""Between an equation in scaled signals and a predictor in the user's units."""

import numpy as np

from lpvdpc_jax.data.functions import AbstractWindowed, Network
from lpvdpc_jax.data.lifting import Lift
from lpvdpc_jax.learning.equation import Equation, Named, Units
from lpvdpc_jax.learning.record import Scaled
from lpvdpc_jax.learning.training import no_signals
from lpvdpc_jax.prediction.predictor import Predictor
from lpvdpc_jax.prediction.regression import physical


def function_of(
    equation: Equation, record: Scaled, delays: tuple[int, ...]
) -> AbstractWindowed | None:
    signals = equation.signals
    if isinstance(signals, Named):
        return signals.schedule
    assert isinstance(signals, Units)
    if not signals.count:
        return None
    weights = signals.direct.T.reshape(signals.count, signals.samples, -1) / record.scale
    return Network(weights, signals.weights[-1], record.offset, delays)


def coefficients_of(equation: Equation, record: Scaled) -> np.ndarray:
    """Of `[1, u, y]` and `[1, p]`, as (ny, lag, 1 + nu + ny, 1 + np)."""
    signals = equation.signals
    offset, scale = np.zeros(signals.count), np.ones(signals.count)
    if isinstance(signals, Named):
        offset, scale = signals.offset, signals.scale
    offset, scale = np.append(offset, record.p_offset), np.append(scale, record.p_scale)
    lift = Lift(np.append(0, record.offset), np.append(1, record.scale), offset, scale, None)
    padded = np.pad(equation.coefficients, [(0, 0), (0, 1), (0, 0), (0, 0)])
    found = physical(padded, lift, record.nu)
    found[..., 0] -= found[..., 1:] @ offset
    found[:, -2] += found[:, -1]  # The output's own offset.
    return found[:, :-1]


def equation_of(predictor: Predictor, record: Scaled) -> Equation:
    """For a recursive predictor without feedthrough, whose scheduling signals are all external."""

    def unscaling(offset: np.ndarray, scale: np.ndarray) -> np.ndarray:
        matrix = np.diag(np.append(1, scale))
        matrix[1:, 0] = offset
        return matrix

    signals = unscaling(record.offset, record.scale)
    basis = unscaling(record.p_offset - np.asarray(predictor._lift.p_offset), record.p_scale)
    found = signals.T @ np.asarray(predictor._coefficients)[0] @ basis
    found[:, -2, 0, 0] += found[:, -1, 0, 0] - record.offset[record.nu :]
    return Equation(found[:, :-1] / record.scale[record.nu :, None, None, None], no_signals(record))
