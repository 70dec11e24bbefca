"""An equation, its dead times, and which of its numbers a fit may move."""

from dataclasses import dataclass, replace
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.data.terms import Schedule
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.prediction.equation import Equation


@dataclass(frozen=True)
class Model:
    """A fit moves the `free` coefficients, then the units' weights, then the observer's gains.

    Attributes:
        whiten: The coordinates of those weights, in which a difference of samples is as easy to
            reach as a level. `None` keeps the units as they are.
        observed: How many of the gains are fitted, with the offset's if any. Each output's error
            corrects that output alone.
    """

    equation: Equation
    delays: tuple[int, ...]
    free: np.ndarray
    whiten: np.ndarray | None = None
    observed: int = 0

    @property
    def scheduled(self) -> bool:
        """Whether it has scheduling signals of its own."""
        return bool(self.equation.units or self.equation.terms)

    def _parts(self) -> list[np.ndarray]:
        equation, weights = self.equation, np.zeros(0)
        if self.whiten is not None:
            direct = equation.weights.reshape(equation.units, len(self.whiten))
            weights = np.column_stack([equation.bias, np.linalg.solve(self.whiten, direct.T).T])
        gains = np.concatenate([equation.gains[: self.observed], equation.offset_gain[None]])
        gains = gains.diagonal(axis1=1, axis2=2)[: self.observed and None]
        return [equation.coefficients[self.free], weights, gains]

    @property
    def vector(self) -> np.ndarray:
        return np.concatenate([part.ravel() for part in self._parts()])

    def moved(self, step: np.ndarray) -> "Model":
        equation, parts = self.equation, self._parts()
        steps = np.split(step, np.cumsum([part.size for part in parts])[:-1])
        own, weights, gains = (a + b.reshape(a.shape) for a, b in zip(parts, steps, strict=True))
        changes: dict[str, Any] = {"coefficients": equation.coefficients.copy()}
        changes["coefficients"][self.free] = own
        if self.whiten is not None:
            changes["weights"] = (weights[:, 1:] @ self.whiten.T).reshape(equation.weights.shape)
            changes["bias"] = weights[:, 0]
        if self.observed:
            gains = gains[:, :, None] * np.eye(equation.ny)
            changes["gains"] = np.concatenate([gains[:-1], equation.gains[self.observed :]])
            changes["offset_gain"] = np.maximum(gains[-1], 0)  # Below zero, the offset runs away.
        return self.changed(**changes)

    def changed(self, **fields: Any) -> "Model":
        """With other values in these fields of its equation."""
        return replace(self, equation=self.equation._replace(**fields))

    def with_unit(self, weights: np.ndarray, bias: float, free: Any) -> "Model":
        """With one more unit, which has no effect yet."""
        old, place = self.equation, 1 + self.equation.units
        model = self.changed(
            coefficients=np.insert(old.coefficients, place, 0.0, axis=-1),
            weights=np.concatenate([old.weights, weights.reshape(1, *old.weights.shape[1:])]),
            bias=np.append(old.bias, bias),
        )
        return replace(model, free=np.insert(self.free, place, free, axis=-1))

    def open_loop(self) -> "Model":
        """Without its observer, so that it simulates."""
        gains = {name: 0 * getattr(self.equation, name) for name in ("gains", "offset_gain")}
        return replace(self.changed(**gains), observed=0)

    def observing(self, samples: int, gain: float, offset_gain: float) -> "Model":
        """With an observer to be fitted, which starts by correcting the newest output alone."""
        eye, gains = np.eye(self.equation.ny), np.zeros_like(self.equation.gains)
        gains[0] = gain * eye
        return replace(self.changed(gains=gains, offset_gain=offset_gain * eye), observed=samples)


class Candidate(NamedTuple):
    """A model and how it fared in a search. Lower is better."""

    model: Model
    error: float  # RMS, relative to the outputs' spread.
    bic: float = np.nan  # Of a fit one step ahead.
    room: float = 1.0  # The share of the error that any equation could save: white noise stays.


def whitening(record: Record, samples: int, delays: tuple[int, ...]) -> np.ndarray:
    z = record.windows(samples, delays)
    variances, directions = np.linalg.eigh(z.T @ z / len(z))
    return directions / np.sqrt(variances + 1e-3)


def blank(
    record: Record,
    delays: tuple[int, ...],
    lag: int,
    samples: int = 1,
    named: Schedule | None = None,
) -> Model:
    """An equation of zeros, with room for units that read `samples`."""
    scales, ny, width = record.scales, record.ny, record.nu + record.ny
    if named is not None:
        values = np.asarray(
            named(record.y * scales.scale[record.nu :] + scales.offset[record.nu :])
        )
        spread = values.std(0) + 1e-12 * np.abs(values).max(0) + 1e-300
        p_offset, p_scale = (
            np.append(values.mean(0), scales.p_offset),
            np.append(spread, scales.p_scale),
        )
        scales = scales._replace(p_offset=p_offset, p_scale=p_scale)
    curved = record.curves.count if record.curves else 0
    coefficients = np.zeros((ny, lag, 1 + width, 1 + len(scales.p_offset) + curved))
    free = np.ones(coefficients.shape, bool)
    if curved:  # The curves are a load just once. The signals themselves give it its dynamics.
        free[:, :, 1:, -curved - record.external.shape[1] : -curved] = False
        free[:, :-1, 0, -curved:] = False
    units = (np.zeros((0, samples, width)), np.zeros(0))
    gains = (np.zeros((lag + samples - 1, ny, ny)), np.zeros((ny, ny)))
    return Model(Equation(coefficients, *units, *gains, scales, named, record.curves), delays, free)
