"""Checks that a controller's parts fit together."""

import warnings

import numpy as np

from lpvdpc_jax.base.checks import DataWarning, is_concrete
from lpvdpc_jax.control.scheduling import AbstractScheduling
from lpvdpc_jax.control.terminal import Terminal
from lpvdpc_jax.data.trajectory import apply_schedule
from lpvdpc_jax.prediction.adaptation import Adaptation
from lpvdpc_jax.prediction.base import AbstractPredictor
from lpvdpc_jax.prediction.predictor import Predictor

MAX_VARIABLES = 1000


def check_options(
    predictor: AbstractPredictor,
    offset_free: bool,
    terminal: Terminal | None,
    adaptation: Adaptation | None,
) -> None:
    shape = predictor._shape
    if shape.horizon < 2 and not shape.feedthrough:
        raise ValueError("With horizon 1 no input moves an output. Use a horizon of at least 2.")
    if (size := shape.horizon * max(shape.nu, shape.ny)) > MAX_VARIABLES:
        raise ValueError(
            f"horizon times the number of channels is {size}, and the limit is {MAX_VARIABLES}. "
            "Shorten the horizon, with a longer sampling time if need be."
        )
    if terminal is not None and shape.horizon <= shape.past:
        raise ValueError(
            f"terminal fixes the last {shape.past} samples, which leaves no freedom in a horizon "
            f"of {shape.horizon}. Use a horizon of at least {2 * shape.past + 1}."
        )
    if offset_free and isinstance(predictor, Predictor) and predictor.direct is not None:
        raise ValueError(
            "offset_free does not combine with a direct form, whose price on g leaves an offset. "
            "Drop one of them."
        )
    if adaptation is not None and getattr(predictor, "form", None) != "recursive":
        raise ValueError("adaptation needs a Predictor of the recursive form. Use that form.")


def check_schedule(predictor: AbstractPredictor, scheduling: AbstractScheduling) -> None:
    """Warn if the scheduling function is not the one that made the record's p."""
    computed = scheduling._computed(predictor._shape.ny, predictor._shape.np)
    if not computed or not isinstance(predictor, Predictor):
        return
    if not is_concrete((predictor.dictionary, scheduling)):
        return
    record = max(predictor.dictionary.experiments, key=len)
    stride = -(-len(record) // 1000)
    y, p = np.asarray(record.y)[::stride], np.asarray(record.p)[::stride, :computed]
    found = apply_schedule(scheduling._of_output, y)
    # Generous, because the recorded p may have been measured apart from a noisy y.
    if is_concrete(found) and not np.all(np.abs(np.asarray(found) - p).mean(0) <= p.std(0) + 1e-9):
        warnings.warn(
            "schedule(y) does not give the record's p, so the predictions will be wrong. Make p "
            "with the same function. Note that jnp.sinc is sin(πx)/(πx); dpc.sinc is sin(x)/x.",
            DataWarning,
            stacklevel=5,
        )
