"""Running an equation and its observer along a record. With gains of zero, that is a simulation."""

from typing import Any, NamedTuple

import jax.numpy as jnp
import numpy as np
from jax import lax

from lpvdpc_jax.compiler.jit import numpy_jit
from lpvdpc_jax.learning.model import Model
from lpvdpc_jax.learning.record import Record, Stream
from lpvdpc_jax.prediction.equation import Equation, Memory

FARTHEST = 30.0  # Standard deviations at which a diverging prediction is held.
_CHUNK = 1024
# A search tries dozens of sizes, and compiling each would take longer than fitting it. So an
# equation is padded to the next of these lags and numbers of units.
_LAGS, _UNITS, _SAMPLES = (4, 8, 12), (0, 4, 8), 3


class Pass(NamedTuple):
    """For each row of a stream."""

    memory: Memory  # What its prediction was made from.
    errors: np.ndarray  # The measurement less that prediction, or zero where there is none.


def _chunk(equation: Equation, memory: Memory, rows: tuple[Any, ...]) -> tuple[Memory, Any]:
    def advance(memory: Memory, now: tuple[Any, ...]) -> tuple[Memory, Any]:
        u, y, external, predicted = now
        output = equation.output(memory)
        output = jnp.where(output < FARTHEST, jnp.maximum(output, -FARTHEST), FARTHEST)
        output = jnp.where(predicted, output, y)
        after = equation.observing(equation.following(memory, u, output, external), y - output)
        return after, (memory, y - output)

    return lax.scan(advance, memory, rows)


_compiled = numpy_jit(_chunk)


def run(model: Model, record: Record, stream: Stream) -> Pass:
    equation, count = model.equation, len(stream.rows)
    lag, units = (
        next((size for size in sizes if size >= own), own)
        for sizes, own in ((_LAGS, equation.lag), (_UNITS, equation.units))
    )
    padded = equation.padded(lag, max(equation.samples, _SAMPLES * (units > 0)), units)
    rows, predicted = (np.pad(x, (0, -count % _CHUNK)) for x in (stream.rows, stream.predicted))
    signals = record.arriving(rows, model.delays)
    given = (signals[:, : record.nu], signals[:, record.nu :], record.external[rows], predicted)
    memory, parts = padded.resting(signals[0]), []
    for start in range(0, count, _CHUNK):
        memory, (before, errors) = _compiled(
            padded, memory, tuple(x[start : start + _CHUNK] for x in given)
        )
        window, external, offset = before
        parts.append((window[:, -equation.history :], external[:, -equation.lag :], offset, errors))
    *before, errors = (np.concatenate(each)[:count] for each in zip(*parts, strict=True))
    return Pass(Memory(*before), errors)


def forecast(equation: Equation, memory: Memory, u: np.ndarray, external: np.ndarray) -> np.ndarray:
    """The outputs (start, step, ny) from many memories, for such signals as they arrive."""
    outputs = []
    with np.errstate(all="ignore"):
        for k in range(u.shape[1]):
            outputs.append(np.fmax(np.fmin(equation.output(memory), FARTHEST), -FARTHEST))
            memory = equation.following(memory, u[:, k], outputs[-1], external[:, k])
    return np.stack(outputs, axis=1)
