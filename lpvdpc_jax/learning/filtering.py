"""Running an equation and its observer along a record. With gains of zero, that is a simulation."""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax

from lpvdpc_jax.base.linalg import push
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

    memory: Memory  # What its prediction was made from,
    p: np.ndarray  # with the scheduling at each lag.
    errors: np.ndarray  # The measurement less that prediction, or zero where there is none.


def _output(equation: Equation, memory: Memory, p: Any, y: Any, predicted: Any) -> Any:
    output = equation.output(memory, p)
    output = jnp.where(output < FARTHEST, jnp.maximum(output, -FARTHEST), FARTHEST)
    return jnp.where(predicted, output, y)


@numpy_jit
def _filtered(equation: Equation, memory: Memory, rows: tuple[Any, ...]) -> tuple[Memory, Any]:
    def advance(memory: Memory, now: tuple[Any, ...]) -> tuple[Memory, Any]:
        (u, y, external, predicted), p = now, equation.scheduling(memory)
        output = _output(equation, memory, p, y, predicted)
        after = equation.observing(equation.following(memory, u, output, external), y - output)
        return after, (memory, p, y - output)

    return lax.scan(advance, memory, rows)


@numpy_jit
def _simulated(equation: Equation, start: tuple[Memory, Any], rows: tuple[Any, ...]) -> Any:
    """Without an observer no sample ever changes, so each one's p is computed once."""
    newest = equation._replace(coefficients=equation.coefficients[:, -1:])

    def advance(carry: tuple[Memory, Any], now: tuple[Any, ...]) -> tuple[Any, Any]:
        (memory, p), (u, y, external, predicted) = carry, now
        output = _output(equation, memory, equation.curved(p), y, predicted)
        memory = equation.following(memory, u, output, external)
        own = newest.sampled(Memory(memory.window[-equation.samples :], external[None], None))[0]
        return (memory, push(p, own)), (output, own)

    return lax.scan(advance, start, rows)


def _before_each(signal: np.ndarray, first: np.ndarray, count: int) -> np.ndarray:
    """A view of the samples before each, as (row, count, channel)."""
    longer = np.concatenate([np.broadcast_to(first, (count, len(first))), signal[:-1]])
    return np.lib.stride_tricks.sliding_window_view(longer, count, axis=0).swapaxes(1, 2)


def run(model: Model, record: Record, stream: Stream) -> Pass:
    equation, count = model.equation, len(stream.rows)
    open_loop = not (equation.gains.any() or equation.offset_gain.any())
    # A longer lag costs a simulation little, and saves a program.
    lag, units = (
        next((size for size in sizes if size >= own), own)
        for sizes, own in ((_LAGS[open_loop:], equation.lag), (_UNITS, equation.units))
    )
    padded = equation.padded(lag, max(equation.samples, _SAMPLES * (units > 0)), units)
    own = np.r_[: equation.units, units : padded.coefficients.shape[-1] - 1]
    signals, external = record.arriving(stream.rows, model.delays), record.external[stream.rows]
    (u, y), memory = np.split(signals, [record.nu], axis=1), padded.resting(signals[0])
    given = [
        np.concatenate([x, np.zeros((-count % _CHUNK, *x.shape[1:]), x.dtype)])
        for x in (u, y, external, stream.predicted)
    ]

    def chunked(function: Callable[..., Any], carry: Any) -> Any:
        parts = []
        for start in range(0, count, _CHUNK):
            carry, part = function(padded, carry, tuple(x[start : start + _CHUNK] for x in given))
            parts.append(part)
        return jax.tree.map(lambda *each: np.concatenate(each)[:count], *parts)

    if not open_loop:
        (window, external, offset), p, errors = chunked(_filtered, memory)
        memory = Memory(window[:, -equation.history :], external[:, -equation.lag :], offset)
        return Pass(memory, p[:, -equation.lag :, own], errors)
    with np.errstate(all="ignore"):
        first = padded.sampled(memory)
    outputs, p = chunked(_simulated, (memory, first))
    window = _before_each(np.hstack([u, outputs]), signals[0], equation.history)
    memory = Memory(window, _before_each(external, memory.external[0], equation.lag), 0 * y)
    own = own[own < p.shape[1]]
    p = equation.curved(_before_each(p[:, own], first[0, own], equation.lag))
    return Pass(memory, p, y - outputs)


def forecast(equation: Equation, memory: Memory, u: np.ndarray, external: np.ndarray) -> np.ndarray:
    """The outputs (start, step, ny) from many memories, for such signals as they arrive."""
    outputs = []
    with np.errstate(all="ignore"):
        for k in range(u.shape[1]):
            outputs.append(np.fmax(np.fmin(equation.output(memory), FARTHEST), -FARTHEST))
            memory = equation.following(memory, u[:, k], outputs[-1], external[:, k])
    return np.stack(outputs, axis=1)
