"""How each input moves each output on the twin, and what that rules out."""

import itertools
from collections.abc import Iterator
from typing import NamedTuple

import numpy as np
import scipy.optimize

from lpvdpc_jax.learning.filtering import forecast
from lpvdpc_jax.twin.ensemble import Ensemble

STEP = 0.1  # Of an input's recorded range.
_RUNAWAY = 20.0  # The most that an unstable plant's response is followed to grow.
_SETTLED = 3.0  # A loop is quicker than its plant.
_POINTS, _LEVELS = 24, 5
_ALIKE = 0.985  # The cosine between the effects of two inputs.
_TIED = 0.12  # Of the recorded ranges: the least by which set points can differ.
_NOTABLE = 0.3  # Of the largest entry in a direction.
_IDLE = 0.01  # Of an output's recorded range.


def _blocks(twin: Ensemble, holds: float = 1.0) -> int:
    """So many times the time for a set point, unless the plant runs away before."""
    lasting = np.log(_RUNAWAY) / np.log(max(twin.growth, 1 + 1e-9))
    return int(np.clip(lasting, 8, holds * twin.hold // twin.every))


def responses(
    twin: Ensemble, points: np.ndarray, holds: float = 1.0, p: np.ndarray | None = None
) -> np.ndarray:
    """From rest at these points, for a unit of each input: (member, point, block, ny, nu).

    The steps have a real size, since at rest dry friction's slope says nothing. They go up and
    down, and each way counts as far as it stays within the record. A measured `p` is by default at
    its mean.
    """
    nu, found, blocks = twin.nu, [], _blocks(twin, holds)
    low, high = np.asarray(twin.recorded)[:, :nu]
    size = STEP * (high - low)
    for member, delays in enumerate(twin.delays):
        equation, rests = twin.equation(member), np.asarray(twin.points)[member, points]
        offset, scale, p_offset, p_scale = equation.scales
        level = 0.0 if p is None else (p - p_offset[equation.terms :]) / p_scale[equation.terms :]
        steps = np.vstack([np.zeros(nu), np.diag(size), -np.diag(size)]) / scale[:nu]
        steps = steps[:, None] * (np.arange(blocks)[:, None] >= np.array(delays))
        start = np.repeat((rests - offset) / scale, len(steps), axis=0)
        u = start[:, None, :nu] + np.tile(steps, (len(rests), 1, 1))
        memory, external = (
            equation.resting(start, level),
            np.full((*u.shape[:2], equation.externals), level),
        )
        y = forecast(equation, memory, u, external).reshape(len(rests), len(steps), blocks, -1)
        up, down = np.split(np.moveaxis(y[:, 1:] - y[:, :1], 1, -1), 2, axis=-1)
        above, below = (
            np.clip(room / size, 1e-3, 1)[:, None, None]
            for room in (high - rests[:, :nu], rests[:, :nu] - low)
        )
        found.append((above * up - below * down) / (above + below) * scale[nu:, None] / size)
    return np.array(found)


def central_responses(twin: Ensemble) -> np.ndarray:
    """As (member, block, ny, nu)."""
    return responses(twin, np.array([twin.centre]))[:, 0]


def responses_against(twin: Ensemble, signal: int) -> tuple[np.ndarray, np.ndarray]:
    """Values of one measured p over its range, and the `central_responses` at each."""
    levels = np.tile(twin.levels[0], (_LEVELS, 1))
    levels[:, signal] = np.linspace(min(ends := twin.levels[:, signal]), max(ends), _LEVELS)
    found = [responses(twin, np.array([twin.centre]), p=level)[:, 0] for level in levels]
    return levels[:, signal], np.array(found)


class Gains(NamedTuple):
    """The ends of the `responses` from many points."""

    levels: np.ndarray  # (point, ny)
    gains: np.ndarray  # (member, point, ny, nu)
    blocks: int


def gains_of(twin: Ensemble) -> Gains:
    count = len(twin.set_points)
    points = np.argsort(twin.set_points[:, 0])[
        np.unique(np.linspace(0, count - 1, _POINTS, dtype=int))
    ]
    if not twin.scheduled:  # One point stands for all.
        ends = np.repeat(central_responses(twin)[:, None, -1], len(points), axis=1)
    else:
        ends = responses(twin, points)[:, :, -1]
    return Gains(twin.set_points[points], ends, _blocks(twin))


def scaled_gain(twin: Ensemble, holds: float = _SETTLED) -> np.ndarray:
    """Between shares of the recorded ranges, after so many times the time for a set point."""
    found = responses(twin, np.array([twin.centre]), holds)[:, 0, -1].mean(0)
    spans = np.ptp(np.asarray(twin.recorded), axis=0)
    return found * spans[: twin.nu] / spans[twin.nu :, None]


def pairing(twin: Ensemble) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Inputs, the output with a set point that each moves most, none twice, and those signs."""
    gain = scaled_gain(twin, 0.5)[np.ix_(twin.tracked, twin.moved)]
    outputs, inputs = scipy.optimize.linear_sum_assignment(-np.log(np.abs(gain) + 1e-300))
    return twin.moved[inputs], twin.tracked[outputs], np.where(gain[outputs, inputs] < 0, -1, 1)


def _listed(names: tuple[str, ...], indices: np.ndarray) -> str:
    *others, last = (repr(names[index]) for index in indices)
    return f"{', '.join(others)} and {last}" if others else last


def _of_set_points(twin: Ensemble, gain: np.ndarray, reach: np.ndarray) -> Iterator[str]:
    names, tracked, moved = twin.names, twin.tracked, twin.moved
    if len(tracked) > len(moved):
        yield (
            f"The set points of {_listed(names.y, tracked)} cannot all be held together by "
            f"{_listed(names.u, moved)} alone. Unless they suit each other, the controller settles "
            "between them. Make the less important outputs zones."
        )
        return
    directions, sizes, _ = np.linalg.svd((gain * reach)[np.ix_(tracked, moved)])
    if len(tracked) > 1 and sizes[-1] < min(_TIED, _TIED * sizes[0]):
        way, spans = directions[:, -1], np.ptp(np.asarray(twin.recorded), axis=0)[twin.nu :]
        way = way * np.sign(way[np.abs(way).argmax()])
        notable = np.flatnonzero(np.abs(way) > _NOTABLE * np.abs(way).max())
        changes = sizes[-1] / 2 * way * spans[tracked]
        words = " with ".join(f"{names.y[tracked[i]]!r} by {changes[i]:+.2g}" for i in notable)
        yield (
            f"Some set points of {_listed(names.y, tracked[notable])} cannot be held together: "
            f"to move {words} already takes the inputs from their middle to about their limits."
        )


def limitations(twin: Ensemble, lower: np.ndarray, upper: np.ndarray) -> Iterator[str]:
    """What the unit cannot do within these input limits, whatever its controller."""
    names, moved = twin.names, twin.moved
    if len(moved) == 1 == len(twin.tracked) or not len(twin.tracked):
        return
    gain, spans = scaled_gain(twin), np.ptp(np.asarray(twin.recorded), axis=0)[: twin.nu]
    reach = np.where(np.isin(np.arange(twin.nu), moved), (upper - lower) / spans, 0)
    yield from _of_set_points(twin, gain, reach)
    sizes = np.linalg.norm(gain, axis=0)
    for index in moved[sizes[moved] < _IDLE]:
        yield f"The input {names.u[index]!r} moves no output for long. Check it, or leave it out."
    for pair in map(np.array, itertools.combinations(moved[sizes[moved] >= _IDLE], 2)):
        if len(gain) > 1 and abs(gain[:, pair[0]] @ gain[:, pair[1]]) > _ALIKE * sizes[pair].prod():
            yield (
                f"The inputs {_listed(names.u, pair)} do nearly the same in the long run, so "
                "together they can hold little more than one of them can."
            )
    if (spare := len(moved) - len(twin.tracked)) > 0 and twin.price is None:
        yield (
            f"{_listed(names.u, moved)} are {spare} more than the set points need. As far as "
            "those allow, they go back slowly to their means in the record, and do not drift."
        )
