"""The paper's difference equation with its observer, for NumPy and JAX alike.

A fit, the twin and a controller all take their output from `affine_weights` and `weighted`, and
their correction from `observer.corrected`. A controller does so in the user's units.
"""

from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.base.eager import namespace
from lpvdpc_jax.data.curves import Curves, with_curves
from lpvdpc_jax.data.functions import on_windows
from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.prediction.observer import corrected


def affine_weights(coefficients: Any, p: Any) -> Any:
    """Weights (..., ny, lag, `[1, u, y]`) from coefficients of `[1, p]`, for p (..., lag, np)."""
    terms = (coefficients[..., 1 + j] * p[..., None, :, None, j] for j in range(p.shape[-1]))
    weights = sum(terms, coefficients[..., 0])
    return namespace(weights, p).broadcast_to(weights, (*p.shape[:-2], *coefficients.shape[-4:-1]))


def weighted(weights: Any, window: Any) -> Any:
    """The output that those weights give for a window (..., lag, `[u, y]`)."""
    xp = namespace(weights, window)
    signals = xp.concatenate([xp.ones((*window.shape[:-1], 1), window.dtype), window], axis=-1)
    return (weights * signals[..., None, :, :]).sum((-1, -2))


class Scales(NamedTuple):
    """A scaled signal is `(signal - offset) / scale`."""

    offset: Any  # Of `[u, y]`.
    scale: Any
    p_offset: Any  # Of the named terms, then of the external signals.
    p_scale: Any


class Memory(NamedTuple):
    """What an equation needs of the samples so far, oldest first."""

    window: Any  # (history, `[u, y]`), with the inputs as they arrive after their dead time.
    external: Any  # (lag, external signals)
    offset: Any  # (ny,): the integrating disturbance.


class Equation(NamedTuple):
    """`y[k] = offset + Σ coefficients[:, -i] · ([1, u, y] ⊗ [1, p])[k - i]`, in scaled signals.

    p holds the units `tanh(weights · window + bias)`, the named terms, the external signals, and
    the curves of the newest of those.
    """

    coefficients: Any  # (ny, lag, 1 + nu + ny, 1 + np)
    weights: Any  # (units, samples, nu + ny)
    bias: Any
    gains: Any  # The observer's, as in `Observer`: (history, ny, ny),
    offset_gain: Any  # and (ny, ny).
    scales: Scales
    named: Schedule | None = None  # Of the newest outputs.
    curves: Curves | None = None

    @property
    def ny(self) -> int:
        return self.coefficients.shape[-4]

    @property
    def nu(self) -> int:
        return self.weights.shape[-1] - self.ny

    @property
    def lag(self) -> int:
        return self.coefficients.shape[-3]

    @property
    def units(self) -> int:
        return self.weights.shape[-3]

    @property
    def samples(self) -> int:
        """How many of them a unit reads."""
        return self.weights.shape[-2]

    @property
    def history(self) -> int:
        return self.lag + self.samples - 1

    @property
    def terms(self) -> int:
        return len(self.named.names) if self.named else 0

    @property
    def externals(self) -> int:
        return self.scales.p_offset.shape[-1] - self.terms

    def arguments(self, window: Any) -> Any:
        """What the units read at each lag, as (..., lag, samples × channels)."""
        parts = [window[..., j : j + self.lag, :] for j in range(self.samples)]
        return namespace(window).concatenate(parts, axis=-1)

    def named_terms(self, y: Any) -> Any:
        """Scaled, for scaled outputs (..., ny)."""
        offset, scale, p_offset, p_scale = self.scales
        y = (y * scale[self.nu :] + offset[self.nu :])[..., None, :]
        values = on_windows(self.named, y[..., :0], y)
        return (values - p_offset[: self.terms]) / p_scale[: self.terms]

    def scheduling(self, memory: Memory) -> Any:
        """p at each lag. Here and below, a memory may have leading axes."""
        return self.curved(self.sampled(memory))

    def curved(self, p: Any) -> Any:
        """All of p, from the `sampled` part."""
        offset, scale = (part[self.terms :] for part in self.scales[2:])
        return with_curves(self.curves, p, p[..., -1, self.units + self.terms :] * scale + offset)

    def sampled(self, memory: Memory) -> Any:
        """The part of p that each sample keeps as it grows older."""
        xp, parts = namespace(self, memory), [memory.external]
        if self.named:
            parts.insert(0, self.named_terms(memory.window[..., -self.lag :, self.nu :]))
        if self.units:
            z, weights = self.arguments(memory.window), self.weights.reshape(self.units, -1)
            if xp is np:  # One large product, where a stack of small ones would be slow.
                sums = (z.reshape(-1, z.shape[-1]) @ weights.T).reshape(*z.shape[:-1], self.units)
            else:
                sums = (z[..., None, :] * weights).sum(-1)
            parts.insert(0, xp.tanh(sums + self.bias))
        return xp.concatenate(parts, axis=-1)

    def output(self, memory: Memory, p: Any = None) -> Any:
        """The prediction of the next sample. The memory's `scheduling` may be known."""
        weights = affine_weights(self.coefficients, self.scheduling(memory) if p is None else p)
        return weighted(weights, memory.window[..., -self.lag :, :]) + memory.offset

    def following(self, memory: Memory, u: Any, y: Any, external: Any) -> Memory:
        """The memory one sample later."""
        xp = namespace(memory, u, y, external)
        window, external = (
            xp.concatenate([old[..., 1:, :], new[..., None, :]], axis=-2)
            for old, new in zip(memory, (xp.concatenate([u, y], axis=-1), external), strict=False)
        )
        return Memory(window, external, memory.offset)

    def observing(self, memory: Memory, error: Any) -> Memory:
        """One memory, after its newest output has been measured this far from its prediction."""
        u, y = memory.window[:, : self.nu], memory.window[:, self.nu :]
        y, offset = corrected(self.gains, self.offset_gain, y, memory.offset, error)
        return Memory(namespace(y).concatenate([u, y], axis=-1), memory.external, offset)

    def resting(self, point: Any, external: Any = 0.0) -> Memory:
        """The memory after rest at a `[u, y]`."""
        xp, batch = namespace(point, external), point.shape[:-1]
        window = xp.broadcast_to(point[..., None, :], (*batch, self.history, point.shape[-1]))
        external = xp.broadcast_to(external, (*batch, self.lag, self.externals))
        return Memory(window, external, xp.zeros((*batch, self.ny)))

    def imbalance(self, point: Any, external: Any = 0.0) -> Any:
        """How far the output moves after such a rest. It is zero at a point of rest."""
        return self.output(self.resting(point, external)) - point[..., self.nu :]

    def padded(self, lag: int, samples: int, units: int) -> "Equation":
        """The same in larger NumPy arrays, so that equations can share one compiled program."""
        *_, signals, bases = self.coefficients.shape
        coefficients = np.zeros((self.ny, lag, signals, bases + units - self.units))
        bases = np.r_[: 1 + self.units, 1 + units : coefficients.shape[-1]]
        coefficients[:, lag - self.lag :, :, bases] = self.coefficients
        weights, bias = np.zeros((units, samples, self.nu + self.ny)), np.zeros(units)
        weights[: self.units, samples - self.samples :], bias[: self.units] = (
            self.weights,
            self.bias,
        )
        gains = np.zeros((lag + samples - 1, self.ny, self.ny))
        gains[: self.history] = self.gains
        return self._replace(coefficients=coefficients, weights=weights, bias=bias, gains=gains)
