"""Feedback in a log: how much, in which rows, and whether anything else moves the plant."""

from collections.abc import Sequence

import numpy as np

from lpvdpc_jax.data.lifting import centred_lift, window_starts
from lpvdpc_jax.screening.responses import memory_of

_OWN_LAGS, _LAW_LAGS, _AHEAD = 20, 4, 5
_FEWEST, _MOST = 120, 20_000
_FEWEST_MOVES = 10  # Fewer go with any output by chance.
_LAGS = 8
_LONG_LAGS = 40  # Of an input, so that the output cannot stand in for a smooth one's past.
_SURE = 5.0  # A t-value that chance does not give.
_RETURNS = 20  # How often an output at one set point forgets its value, at least.
_REMEDY = "Record again with steps of the set point, or with dither added to the input."
UNDETERMINED = (
    "The input only follows the output, as under feedback, so the record shows the controller and "
    f"cannot determine the plant. {_REMEDY}"
)


def refusal(name: str) -> str:
    return (
        f"Input {name!r} only follows the output, as under feedback in a closed loop at one set "
        f"point, so nothing excites the plant and the record shows the controller. {_REMEDY} If "
        "the plant has feedthrough instead, say so."
    )


def _left(targets: np.ndarray, *columns: np.ndarray) -> np.ndarray:
    flat = np.hstack(
        [np.ones((len(targets), 1)), *(each.reshape(len(targets), -1) for each in columns)]
    )
    return targets - flat @ np.linalg.lstsq(flat, targets, rcond=1e-10)[0]


def _windows(signals: Sequence[np.ndarray], lengths: Sequence[int], size: int) -> np.ndarray:
    """Of the scaled `[u, y]`, as (window, sample, channel)."""
    scaled = centred_lift(*signals).signals(*signals[:2])[:, 1:]
    return scaled[window_starts(lengths, size)[:_MOST, None] + np.arange(size)]


def feedback_share(signals: Sequence[np.ndarray], lengths: Sequence[int]) -> float:
    """The largest share of an input's innovations that the outputs explain, if beyond chance."""
    nu, windows = signals[0].shape[1], _windows(signals, lengths, _LONG_LAGS + 1)
    shares = [0.0]
    for index in range(nu * (len(windows) >= _FEWEST)):
        now = windows[:, -1, index]
        if np.count_nonzero(np.diff(now)) < _FEWEST_MOVES:
            continue
        free = (now > now.min()) & (now < now.max())  # A limit hides the law, unless it is a relay.
        rows = windows[free] if free.sum() >= 2 * _FEWEST else windows
        now, before = rows[:, -1, index], rows[:, :-1, :nu]
        # An input that is mostly held cannot pass on the present reading, but may act on it.
        held = bool(np.mean(now == before[:, -1, index]) > 0.5)
        y, innovation = rows[:, -_LAGS : rows.shape[1] - held, nu:], _left(now, before).var()
        share = 1 - _left(now, before, y).var() / innovation if innovation > 1e-12 else 0.0
        # A few large moves make chance larger.
        chance = (y[0].size + 8 * np.sqrt(2 * y[0].size)) * (1 + 2 * held)
        shares += [share] * bool(share * (len(rows) - before[0].size) > chance)
    return float(max(shares))


def _effect(move: np.ndarray, answer: np.ndarray) -> tuple[float, float]:
    """What a move does to an output, and the doubt of that, from the moves that no noise gave.

    Steps and dither are not Gaussian, so the fourth cumulant sees them alone.
    """
    move, unit = move / move.std(), move.std()
    probe = move**3 - 3 * move
    if (strength := probe @ move) == 0:
        return 0.0, np.inf
    slope = probe @ answer / strength
    doubt = max(
        np.linalg.norm(probe * (answer - slope * move)), np.linalg.norm(probe) * answer.std()
    )
    return float(slope / unit), float(doubt / abs(strength) / unit)


def rows_late(signals: Sequence[np.ndarray], lengths: Sequence[int]) -> int:
    """For a loop that moves its input at every row: how much later y is logged than it should be.

    It is -1 if a row holds the y that follows its u, and 1 if u follows from the y of the next row.
    """
    nu, windows = signals[0].shape[1], _windows(signals, lengths, _LAGS + 2)
    if len(windows) < 2 * _FEWEST:
        return 0
    past, votes = windows[:, :_LAGS], set()
    for index, output in np.ndindex(nu, signals[1].shape[1]):
        u, y = windows[..., index], windows[..., nu + output]
        if np.mean(u[:, -1] == u[:, -2]) > 0.5:
            continue
        for late, known in ((1, (past, windows[:, -2, nu:])), (-1, (past,))):
            move, answer = _left(np.column_stack([u[:, -2], y[:, -1 - (late < 0)]]), *known).T
            if min(move.std(), answer.std()) < 1e-6 or np.mean(answer**4) > 6 * answer.var() ** 2:
                continue  # Exact data show no noise, and an output's own outliers look like steps.
            effect, doubt = _effect(move, answer)
            plain = move @ answer / (move @ move)
            echoed = abs(plain - effect) > _SURE * doubt and effect / plain < 0.3
            if (late > 0 and echoed and _is_law(move, answer)) or (
                late < 0 and abs(effect) > _SURE * doubt
            ):
                votes.add(late)
    return votes.pop() if len(votes) == 1 else 0


def _is_law(move: np.ndarray, answer: np.ndarray) -> bool:
    """Whether the usual small moves go closely with the output's."""
    usual = np.abs(move) < np.quantile(np.abs(move), 0.9)
    return bool(abs(np.corrcoef(move[usual], answer[usual])[0, 1]) > 0.7)


def followers(
    signals: Sequence[np.ndarray], lengths: Sequence[int], feedthrough: bool
) -> list[int]:
    """The inputs that a linear law gives from the outputs, with no set-point step and no dither."""
    nu, scaled = signals[0].shape[1], centred_lift(*signals).signals(*signals[:2])[:, 1:]
    # An output that travels, as along a ramp, is not held at one set point.
    if min(map(memory_of, scaled.T[nu:])) * _RETURNS > len(scaled):
        return []
    windows, found = _windows(signals, lengths, _OWN_LAGS + 1 + _AHEAD), []
    for index, recorded in enumerate(scaled.T[:nu]):
        recent = windows[:, _OWN_LAGS - _LAW_LAGS : _OWN_LAGS + 1, index]
        free = np.all(
            (recent > recorded.min()) & (recent < recorded.max()), axis=1
        )  # No limit acts.
        if (
            free.sum() < _FEWEST + _OWN_LAGS * (scaled.shape[1] - nu)
            or np.mean(np.diff(recorded) == 0) > 0.5
        ):
            continue
        u, y = windows[free, :, index], windows[free, :, nu:]
        now, before = u[:, _OWN_LAGS], u[:, :_OWN_LAGS]
        innovation = _left(now, before).std()
        # The output of the same row counts, and so the order of logging does not.
        seen = y[:, _OWN_LAGS - _LAW_LAGS : _OWN_LAGS + 1 - feedthrough]
        own = _left(now, before[:, -2:], seen)
        # Logged a row late, a law with integral action looks like a plant that no input can hold.
        late = y[:, _OWN_LAGS - _LAW_LAGS : _OWN_LAGS + 2]
        integrates = (
            _left(now - before[:, -1], late).std()
            < 0.02 * innovation
            < 0.04 * _left(now, late).std()
        )
        if integrates and innovation > 1e-3:
            found.append(index)
            continue
        steps = np.abs(own).max() > max(10 * np.median(np.abs(own)), 2 * innovation)
        if not 1e-3 < innovation < 0.95 * now.std() or steps or own.std() > 0.5 * innovation:
            continue
        # What is left may be the logger's own noise. Unlike dither, that does not move the plant.
        later, known = y[:, -1], (y[:, : _OWN_LAGS + 1], before)
        effect = 1 - _left(later, *known, own).var(0) / (_left(later, *known).var(0) + 1e-300)
        if own.std() < 0.05 * innovation or effect.max() * len(now) < 15:
            found.append(index)
    return found
