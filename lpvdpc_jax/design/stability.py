"""Gain and delay margins of the loop, for small changes that meet no limit."""

import itertools
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from typing import Any, NamedTuple

import jax
import numpy as np
import scipy.linalg

from lpvdpc_jax.base.tables import Table, Tabular, rounded
from lpvdpc_jax.control.cost import as_matrices
from lpvdpc_jax.learning.identified import IdentifiedPlant
from lpvdpc_jax.learning.linearization import Linear, linear_system, slopes_at, slopes_near
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.parts import objective_of
from lpvdpc_jax.simulation.pid import PID, settings_at
from lpvdpc_jax.twin.ensemble import Ensemble

_POINTS = 7
_UNSTABLE = [1.0, 1.0, 0.0, 0.0]  # The margins of a loop that is not stable.
_FREQUENCIES = np.union1d(np.geomspace(1e-4, np.pi, 400), np.linspace(0.01, np.pi, 400))


@dataclass(frozen=True)
class Stability(Tabular):
    """The worst margins over set points, the ends of a measured p and the twin's models.

    They are at the plant's inputs, which all change together. An unstable loop has none left.

    Attributes:
        gain_margin: The factor by which the plant's gain may grow.
        lower_gain_margin: That to which it may shrink. It is zero unless the plant is unstable.
        phase_margin: In degrees.
        delay_margin: The dead time that the plant may gain, in the unit of the record's `dt`, or in
            samples if it has none.
        delay_steps: The same in steps of the controller.
    """

    gain_margin: float
    lower_gain_margin: float
    phase_margin: float
    delay_margin: float
    delay_steps: float

    def __str__(self) -> str:
        if np.isnan(self.gain_margin):
            return "Within its zones the loop feeds nothing back, so it has no linear margins."
        if self.gain_margin <= 1:
            return "At some of its set points, the loop is not stable on every model of the twin."
        gains = f"up to {self.gain_margin:.3g}"
        if self.lower_gain_margin > 0.01:
            gains = f"from {self.lower_gain_margin:.2g} to {self.gain_margin:.3g}"
        time = f" ({rounded(self.delay_margin)} s)" * (self.delay_margin != self.delay_steps)
        return (
            f"The loop stays stable with {gains} times the twin's gain, or with up to "
            f"{self.delay_steps:.3g} more samples of dead time{time}. "
            "It performs worse long before that."
        )

    def _table(self) -> Table:
        rows = [
            ("gain margin", self.gain_margin),
            *[("lower gain margin", self.lower_gain_margin)] * (self.lower_gain_margin > 0.01),
            ("phase margin, in degrees", self.phase_margin),
            ("delay margin, in samples", self.delay_steps),
        ]
        return Table("Stability margins, at the worst set point and model of the twin", rows)


class _Law(NamedTuple):
    """The controller as `x⁺ = a x + b y` and `u = c x + d y`, in scaled signals."""

    a: np.ndarray
    b: np.ndarray
    c: np.ndarray
    d: np.ndarray

    def response(self, z: np.ndarray) -> np.ndarray:
        upper, turn = scipy.linalg.schur(self.a, "complex")[:2]
        b, c = turn.conj().T @ self.b, self.c @ turn
        x = np.zeros((len(z), *b.shape), complex)
        for row in reversed(range(len(b))):
            x[:, row] = (b[row] + upper[row] @ x) / (z - upper[row, row])[:, None]
        return c @ x + self.d


def _law(controller: Controller, model: Linear, scale: np.ndarray) -> _Law:
    """What the QP gives where no limit binds, behind the observer."""
    assert controller.observer is not None
    objective: Any = jax.tree.map(np.asarray, objective_of(controller))
    (ny, size), nu, steps = model.c.shape, model.b.shape[1], len(objective.of_y)
    u_scale, y_scale = np.split(scale, [nu])
    gains, offset = (
        np.asarray(x) / y_scale[:, None] * y_scale for x in jax.tree.leaves(controller.observer)
    )
    correction = model.correction(
        gains, offset * float(controller.offset_free) / offset.diagonal().max()
    )
    free, gain, pulses = [model.c], np.zeros((steps - 1, ny, steps, nu)), model.pulses(steps - 1)
    for step in range(steps - 1):
        free.append(free[-1] @ model.a)
        gain[step:, :, step] = pulses[: steps - 1 - step]
    gain = gain.reshape(steps - 1, ny, -1)
    weighted = (np.asarray(as_matrices(objective.of_y))[1:] * np.outer(y_scale, y_scale)) @ gain
    scales, weighted = np.tile(u_scale, steps), weighted.reshape(-1, steps * nu).T
    hessian = weighted @ gain.reshape(-1, steps * nu) + objective.input_hessian * np.outer(
        scales, scales
    )
    first = np.linalg.pinv(hessian, hermitian=True)[:nu]
    # The plan starts from the corrected state one step on, and from the last input.
    of_next = -first @ weighted @ np.vstack(free[:-1])
    of_last = first[:, :nu] @ (
        np.asarray(as_matrices(objective.of_rate))[0] * np.outer(u_scale, u_scale)
    )
    predicted = model.a - correction @ model.c
    c, d = of_next @ predicted + of_last @ np.eye(size)[-nu:], of_next @ correction
    return _Law(predicted + model.b @ c, correction + model.b @ d, c, d)


def _margins(
    law: _Law, of_law: np.ndarray, weights: np.ndarray, delays: tuple[int, ...]
) -> list[float] | None:
    """The upper and the lower gain margin, the phase margin, and the delay margin in blocks.

    `None` if the plant's steady gain has the other sign. Integral action then gives one real pole
    beyond 1, whatever the tuning.
    """
    plant, nu, ny = linear_system(weights, delays), len(delays), len(weights)
    kept = np.delete(np.arange(len(plant.a)), plant.remembered + np.arange(ny))  # It has no offset.
    a, b, c = plant.a[np.ix_(kept, kept)], plant.b[kept], plant.c[:, kept]
    closed = np.block([[a + b @ law.d @ c, b @ law.c], [law.b @ c, law.a]])
    poles = np.linalg.eigvals(closed)
    if len(growing := poles[np.abs(poles) >= 1 + 1e-7]):
        return None if len(growing) == 1 and np.real(growing[0]) > 0 else _UNSTABLE
    back = np.exp(-1j * _FREQUENCIES[:, None])
    sums = np.einsum("fh,ohs->fos", back ** np.arange(weights.shape[1], 0, -1), weights)
    response = np.linalg.solve(
        np.eye(ny) - sums[..., nu:], sums[..., :nu] * (back ** np.array(delays))[:, None]
    )
    loci = np.linalg.eigvals(-of_law @ response)
    # Each eigenvalue goes on as the nearest one at the next frequency.
    start, nearest = loci[:-1], np.abs(loci[:-1, :, None] - loci[1:, None]).argmin(2)
    end = np.take_along_axis(loci[1:], nearest, axis=1)

    def crossings(before: np.ndarray, after: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
        crosses = before * after < 0
        share, row = before[crosses] / (before - after)[crosses], np.nonzero(crosses)[0]
        value = start[crosses] + share * (end - start)[crosses]
        return value, _FREQUENCIES[row] + share * np.diff(_FREQUENCIES)[row]

    at_the_end = loci[-1][np.abs(np.imag(loci[-1])) < 1e-9]
    real = np.real(np.append(crossings(np.imag(start), np.imag(end))[0], at_the_end))
    gains = -1 / real[real < -1e-12]
    value, frequency = crossings(np.abs(start) - 1, np.abs(end) - 1)
    phase = np.angle(-value)
    return [
        gains[gains > 1].min(initial=np.inf),
        gains[gains < 1].max(initial=0),
        np.degrees(np.abs(phase).min(initial=np.pi)),
        (phase % (2 * np.pi) / frequency).min(initial=np.inf),
    ]


def _worst(
    law_at: Callable[[np.ndarray, np.ndarray], _Law],
    twin: Ensemble,
    record: Record,
    ahead: float = 0.0,
) -> tuple[Stability, np.ndarray]:
    """For a law at each scaled point and p, which really acts so many blocks `ahead`.

    It leaves out a minority of models with a reversed gain, and gives their `[y, p]` too.
    """
    members, (offset, scale, p_offset, p_scale) = (
        list(map(twin.equation, range(len(twin.delays)))),
        record.scales,
    )
    count, order = _POINTS if twin.scheduled else 1, np.argsort(twin.set_points[:, 0])
    points = twin.rests[order[((np.arange(count) + 0.5) / count * len(order)).astype(int)]]
    found, reversed_at, z = list[list[float]](), [], np.exp(1j * _FREQUENCIES)
    for rest, p in itertools.product(points, twin.levels):
        point, external = (rest - offset) / scale, (p - p_offset) / p_scale
        law = law_at(point, external)
        response = law.response(z) * z[:, None, None] ** ahead
        for member, delays in zip(members, twin.delays, strict=True):
            weights = slopes_near(member, delays, record, point, external)
            margins = _margins(law, response, *_of_moved(weights, delays, twin))
            if margins == _UNSTABLE:  # Mean slopes belong to no one point, so those at rest decide.
                weights = slopes_at(member, point[None], external)[0]
                margins = _margins(law, response, *_of_moved(weights, delays, twin))
            found += [margins] if margins else []
            reversed_at += [] if margins else [np.append(rest[twin.nu :], p)]
    if len(reversed_at) >= len(found):
        found, reversed_at = [_UNSTABLE], []
    (upper, _, phase, delay), lower = np.min(found, axis=0).tolist(), np.max(found, axis=0)[1]
    delay *= twin.every
    return Stability(upper, float(lower), phase, delay * (twin.dt or 1), delay), np.array(
        reversed_at
    )


def _of_moved(
    weights: np.ndarray, delays: tuple[int, ...], twin: Ensemble
) -> tuple[np.ndarray, tuple[int, ...]]:
    return np.delete(weights, list(twin.measured), -1), tuple(delays[i] for i in twin.moved)


def stability_of(
    controller: Controller, plant: IdentifiedPlant, twin: Ensemble
) -> tuple[Stability, tuple[str, ...]]:
    """With a note on what the margins leave out. The controller predicts with `plant`."""
    if not len(twin.tracked):
        return Stability(*[np.nan] * 5), ()
    record = plant.record
    scale = np.delete(record.scales.scale, list(twin.measured))

    def law_at(point: np.ndarray, external: np.ndarray) -> _Law:
        weights = slopes_near(plant.equation, plant.delays, record, point, external)
        return _law(controller, linear_system(*_of_moved(weights, plant.delays, twin)), scale)

    stability, levels = _worst(law_at, twin, record)
    if not len(levels):
        return stability, ()
    spans = zip(
        twin.names.y + twin.names.p, levels.min(0).tolist(), levels.max(0).tolist(), strict=True
    )
    where = " and ".join(
        f"{name!r} near {low:.3g}" + f" to {high:.3g}" * (high > low) for name, low, high in spans
    )
    return stability, (
        f"With {where}, the twin's models disagree on the sign of the steady gain. No integral "
        "action suits both signs, so the margins leave out the models with the other one. Watch "
        "the loop there, or record slow steps there.",
    )


def stability_of_pid(
    pid: PID, pairs: Sequence[np.ndarray], twin: Ensemble, record: Record
) -> Stability:
    """It is taken in blocks, less the delay of their means, which it does not have."""
    (inputs, outputs, _), every, scale = pairs, twin.every, record.scales.scale

    def law_at(_: np.ndarray, external: np.ndarray) -> _Law:
        gain, *times = settings_at(pid, external * record.scales.p_scale + record.scales.p_offset)
        reset, derivative, lag = np.divide(times, twin.dt or 1)
        gain = gain * scale[twin.nu + outputs] / scale[inputs]
        stays, reads = np.diag((lag / (1 + lag)) ** every), np.eye(record.ny)[outputs]
        takes, none = (np.eye(len(gain)) - stays) @ reads, 0 * stays
        integral, rate = np.diag(gain * every / reset), np.diag(gain * derivative / every)
        drives, now = np.eye(twin.nu)[np.ix_(twin.moved, inputs)], np.diag(gain) + rate
        # The state is the filtered reading and the integral.
        a = np.block([[stays, none], [-integral @ stays, np.eye(len(gain))]])
        c = drives @ np.hstack([rate - now @ stays, np.eye(len(gain))])
        return _Law(a, np.vstack([takes, -integral @ takes]), c, -drives @ now @ takes)

    return _worst(law_at, twin, record, 1 - 1 / every)[0]
