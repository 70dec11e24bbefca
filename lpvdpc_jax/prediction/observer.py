"""How a measurement corrects what an equation remembers."""

from typing import Any

import equinox as eqx
from jaxtyping import Array, Float
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_array, as_real
from lpvdpc_jax.base.eager import namespace


class Observer(eqx.Module):
    """Corrects a controller's memory by a share of each prediction error, as a Kalman filter does.

    Without one each reading counts in full, which is `gains=[1]`. The gains belong to one
    predictor: take them from `learn` or `design`, and move them with `tune`.

    Args:
        gains: What the predicted output and each remembered one gain for a unit of error, newest
            first. Of shape (samples, ny, ny), or (samples,) for one output.
        offset: The same for the offset that `offset_free` adds to the equation, as (ny, ny). If
            `offset_free` is a number, this is scaled to have that as its largest diagonal entry.
    """

    gains: Float[Array, "samples ny ny"]
    offset: Float[Array, "ny ny"]

    def __init__(self, gains: "ArrayLike", offset: "ArrayLike" = 0.1) -> None:
        stack, square = as_real(gains, "gains"), as_real(offset, "offset")
        stack = stack[:, None, None] if stack.ndim == 1 else stack
        if stack.ndim != 3 or stack.shape[1] != stack.shape[2] or not stack.size:
            raise ValueError(f"gains must have shape (samples, ny, ny), not {stack.shape}.")
        if square.shape not in ((), stack.shape[1:]):
            raise ValueError(f"offset must be a scalar or have shape {stack.shape[1:]}.")
        square = square if square.ndim else square * namespace(square).eye(stack.shape[1])
        self.gains, self.offset = as_array(stack, "gains"), as_array(square, "offset")


def corrected(
    gains: Any, offset_gain: Any, outputs: Any, offset: Any, error: Any
) -> tuple[Any, Any]:
    """The outputs, from the oldest to the predicted one, and the offset after an error."""
    xp = namespace(gains, outputs, error)
    change = xp.pad((gains[::-1] * error).sum(-1), [(len(outputs) - len(gains), 0), (0, 0)])
    return outputs + change, offset + (offset_gain * error).sum(-1)
