"""A linear equation for several signals: a dead time and an order for each path, or no path.

Each output has its own equation, whose paths share their poles. One denominator for each path
would multiply up to a polynomial of so high an order that no observer could be solved for it.
"""

from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.compiler.parallel import in_threads
from lpvdpc_jax.learning.descent import least_squares, regressed, solve
from lpvdpc_jax.learning.filtering import run
from lpvdpc_jax.learning.linearization import QUICK
from lpvdpc_jax.learning.model import Candidate, Model, blank
from lpvdpc_jax.learning.record import Record, Stream

_MOST_ORDER = 4
_ROUNDS = 4
_LATEST = 8, 40  # The longest dead time that is tried lies between these.
_RINGING = 0.1  # For each row: what an equation with a quick mode must gain.
_CLEAR = 10.0  # What a path or a pole must gain beyond the price of its parameters.


class Paths(NamedTuple):
    """Into one output. Each input acts at so many `taps` after its delay."""

    order: int
    delays: tuple[int, ...]
    taps: tuple[int, ...]


class Judge(NamedTuple):
    """One output's record, and how equations are fitted and scored on it."""

    record: Record
    stream: Callable[[int], Stream]
    refined: Callable[[Model], Candidate]
    least_delay: int


def _shaped(record: Record, paths: Paths) -> Model:
    model = blank(record, paths.delays, lag := max(paths.order, *paths.taps))
    ages = np.arange(lag, 0, -1)[:, None]
    model.free[0] &= (ages <= np.array([1, *paths.taps, paths.order]))[..., None]
    return model


def _placed(models: Sequence[Model], record: Record, delays: Sequence[int], lag: int) -> Model:
    """The equations of single outputs as one, whose inputs have these shorter delays."""
    whole, nu = blank(record, tuple(delays), lag), record.nu
    equation, free = whole.equation, np.zeros_like(whole.free)
    for output, model in enumerate(models):
        own, later = model.equation, [0, *np.subtract(model.delays, delays), 0]
        for signal, column in enumerate([*range(1 + nu), 1 + nu + output]):
            (rows,) = np.nonzero(model.free[0, :, signal].any(-1))
            place = (output, rows + lag - own.lag - later[signal], column)
            equation.coefficients[place] = own.coefficients[0, rows, signal]
            free[place] = model.free[0, rows, signal]
        equation.gains[: model.observed, output, output] = own.gains[: model.observed, 0, 0]
        equation.offset_gain[output, output] = own.offset_gain[0, 0]
    return replace(whole, free=free, observed=max(model.observed for model in models))


def _poles(model: Model) -> np.ndarray:
    return np.roots(np.append(1, -model.equation.coefficients[0, ::-1, -1, 0]))


def _rings(model: Model) -> bool:
    """A quick mode that only fits the noise nearly cancels, yet a controller would excite it."""
    poles = _poles(model)
    return bool(np.any((np.abs(poles) > 0.6) & (np.abs(np.angle(poles)) > QUICK)))


def _with_pole(record: Record, paths: Paths, model: Model) -> tuple[Paths, Model]:
    """The same responses with one more pole, which each path may then make its own use of.

    From a regression, the new pole would fit the noise, and not the paths' different lags.
    """
    old, nu = model.equation.coefficients[0, ::-1], record.nu
    pole = np.clip(np.abs(_poles(model)).max(), 0.1, 0.99) ** 1.5
    paths = Paths(paths.order + 1, paths.delays, tuple(n + (n > 0) for n in paths.taps))
    new = _shaped(record, paths)
    product = np.pad(old, [(0, 1), (0, 0), (0, 0)]) - pole * np.pad(old, [(1, 0), (0, 0), (0, 0)])
    product[0, 1 + nu, 0] += pole
    product[:, 0], product[0, 0] = 0, (1 - pole) * old[0, 0]
    gains = np.pad(model.equation.gains[: model.observed], [(0, 1), (0, 0), (0, 0)], mode="edge")
    new = new.observing(paths.order, 0.0, (1 - pole) * model.equation.offset_gain[0, 0])
    new.equation.gains[: paths.order] = gains
    return paths, new.changed(coefficients=product[None, ::-1] * new.free)


def _chosen(judge: Judge, paths: Paths, model: Model, latest: int) -> tuple[Paths, Model]:
    """The best delay and taps of each path in turn, to second order about this fit.

    With the observer held, the errors are linear in the taps, so one Jacobian judges them all.
    """
    record, nu, least = judge.record, judge.record.nu, judge.least_delay
    wide = _placed([model], record, (least,) * nu, lag := latest + _MOST_ORDER + 1)
    wide.free[0, :, 1 : 1 + nu, 0] = True
    wide.free[..., 1:] &= wide.equation.coefficients[..., 1:] != 0
    stream = judge.stream(lag)
    columns, residual = least_squares(wide, run(wide, record, stream), stream)
    places = np.zeros(wide.free.shape, int)
    places[wide.free] = np.arange(wide.free.sum())
    taps = places[0, ::-1, 1 : 1 + nu, 0].T  # (input, age)
    kept = np.setdiff1d(np.arange(len(columns)), taps)
    target = wide.vector @ columns - residual
    gram, right, total, rows = columns @ columns.T, columns @ target, target @ target, len(target)
    # The observer's gains are far from linear, so they may move only a little.
    gains = np.arange(len(columns) - wide.observed - 1, len(columns))
    stiffness = gram[gains, gains] + 1e-9
    gram[gains, gains] += stiffness
    right[gains] += stiffness * wide.vector[gains]
    total += stiffness @ wide.vector[gains] ** 2

    def used(choice: Sequence[tuple[int, int]]) -> np.ndarray:
        return np.concatenate(
            [kept, *(taps[j, d - least :][:n] for j, (d, n) in enumerate(choice))]
        )

    choice = list(zip(paths.delays, paths.taps, strict=True))
    for index in [*range(nu)] * 2:
        choice[index] = (least, 0)
        others, own = used(choice), taps[index]
        fit = solve(
            gram[np.ix_(others, others)], 0.0, np.c_[gram[np.ix_(others, own)], right[others]]
        )
        left = np.c_[gram[np.ix_(own, own)], right[own]] - gram[np.ix_(own, others)] @ fit
        error, best = max(total - right[others] @ fit[:, -1], 1e-14 * total, 1e-300), 0.0
        for count in range(1, paths.order + 2):
            at = np.arange(latest - least + 1)[:, None] + np.arange(count)
            blocks, pull = left[at[:, :, None], at[:, None]], left[at, -1]
            blocks += (1e-12 * gram[own, own].max() + 1e-300) * np.eye(count)
            gained = (pull * np.linalg.solve(blocks, pull[..., None])[..., 0]).sum(1) / error
            scores = rows * np.log(np.clip(1 - gained, 1e-12, 1)) + count * np.log(rows) + _CLEAR
            if scores.min() < best:
                best, choice[index] = scores.min(), (least + int(scores.argmin()), count)
    values, final = np.zeros(len(gram)), used(choice)
    values[final] = solve(gram[np.ix_(final, final)], 0.0, right[final])
    moved = wide.moved(values - wide.vector).equation
    paths = Paths(paths.order, *zip(*choice, strict=True))
    model = _shaped(record, paths).observing(paths.order, 0.0, moved.offset_gain[0, 0])
    for signal, later in enumerate([0, *np.subtract(paths.delays, least), 0]):
        rows_kept = moved.coefficients[0, : lag - later, signal][-model.equation.lag :]
        model.equation.coefficients[0, :, signal] = rows_kept * model.free[0, :, signal]
    model.equation.gains[: paths.order] = moved.gains[: paths.order]
    return paths, model


def _of_one_output(judge: Judge, guess: tuple[int, ...], most_order: int) -> Model:
    record, found = judge.record, dict[Paths, tuple[Model, float]]()
    longest = int(record.lengths.max()) // 6
    latest = max(*guess, min(int(np.clip(max(guess) + record.memory(), *_LATEST)), longest))

    def fit(paths: Paths, *starts: Model) -> Model:
        model = _shaped(record, paths)
        plain = regressed(model, record, judge.stream(model.equation.history))
        fits = map(judge.refined, (plain.observing(paths.order, 1.0, 0.02), *starts))
        scored = ((f.model, f.bic + _RINGING * len(record) * _rings(f.model)) for f in fits)
        model, score = min(scored, key=lambda each: each[1])
        found[paths] = model, score + _CLEAR * (np.count_nonzero(paths.taps) + paths.order)
        return model

    model = fit(paths := Paths(1, guess, (2,) * record.nu))
    for order in range(1, min(most_order, _MOST_ORDER) + 1):
        for _ in range(_ROUNDS):
            paths, start = _chosen(judge, paths, model, latest)
            if paths in found:
                break
            model = fit(paths, start)
        if min(found, key=lambda each: found[each][1]).order < order - (order == 2):
            break
        paths = min((each for each in found if each.order == order), key=lambda p: found[p][1])
        if order < min(most_order, _MOST_ORDER):
            paths, start = _with_pole(record, paths, found[paths][0])
            model = fit(paths, start)
    return min(found.values(), key=lambda each: each[1])[0]


def by_paths(
    record: Record, judges: Sequence[Judge], guess: tuple[int, ...], most_order: int
) -> Model:
    """From a judge for each output, and a first estimate of each input's dead time."""
    models = in_threads(lambda judge: _of_one_output(judge, guess, most_order), judges)
    own = np.array([model.delays for model in models])
    taps = np.array([model.free[0, :, 1 : 1 + record.nu, 0].sum(0) for model in models])
    delays = np.where(taps.any(0), np.where(taps, own, own.max()).min(0), judges[0].least_delay)
    lag = max(np.where(taps, own - delays + taps, 0).max(), *(m.equation.lag for m in models))
    return _placed(models, record, delays.tolist(), int(lag))
