"""Fit the equations to a record, and choose the ridge and the offsets by held-out error."""

import itertools
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.base.eager import each, frozen, namespace
from lpvdpc_jax.data.lifting import (
    Lift,
    centred_lift,
    fold_roots,
    square_root,
    take_windows,
    window_starts,
)
from lpvdpc_jax.prediction.base import Shape
from lpvdpc_jax.prediction.regression import Follower, forecast, one_constant, regress, regressors

RIDGES = 10.0 ** np.array([-14, -12, -10, -9, -8, -7, -6, -5, -4, -3, -2, -1])
_FOLDS = 4
_CHECKS = 128  # Held-out windows in each fold.
_AS_GOOD = 1.03  # An error within this factor of the least is no worse.
_BETTER = 1.1
_EXACT = 1e-9
_DEGREE = 4


class Fit(NamedTuple):
    """Scaled coefficients, and what they were made with."""

    coefficients: Any
    lift: Lift
    root: Any
    ridge: Any


class Record:
    """A record, reduced to one square root for each of a few consecutive folds.

    Choices are judged over the horizon, along which a p that depends on y must follow the
    prediction: as recorded, it would give the answer away. Without a `follower`, a polynomial
    stands in for the function that made it.
    """

    def __init__(
        self,
        signals: Sequence[Any],
        lengths: Sequence[int],
        shape: Shape,
        follower: Follower | None = None,
    ) -> None:
        self.signals, self.lengths, self.shape, self.follower = signals, lengths, shape, follower
        self.lift = centred_lift(*signals)
        starts = window_starts(lengths, shape.span + 1)
        self.windows = len(starts)
        self.folds = np.array_split(starts, min(_FOLDS, self.windows))
        roots = fold_roots(signals, self.lift, self.folds, shape.span + 1)
        self.roots = roots / np.sqrt(self.windows)

    def fit_with(self, levels: Any, ridge: Any) -> Fit:
        root, lift = _variant(_merged(self.roots), self.lift, levels)
        return Fit(regress(root, ridge, self.shape), lift, root, ridge)

    def fit(self, ridge: Any = None, affine: bool | None = None) -> Fit:
        """The fit to the whole record. `None` means: choose."""
        xp = namespace(self.roots, ridge)
        shape, lift = self.shape, frozen(self.lift)
        # A p that follows from y must not stand in for y: frozen, it would freeze the dynamics.
        own, stand_in = self._follows_output()
        everything = xp.ones(1 + shape.np)
        external = xp.concatenate([everything[:1], 1.0 - own])
        kinds = [0 * everything, external, external if shape.feedthrough else everything]
        if affine is None and self.windows <= regressors(shape, shape.rows - 1):
            affine = False
        kinds = xp.stack(kinds if affine is None else kinds[1:] if affine else kinds[:1])
        if affine is False and ridge is not None:
            return self.fit_with(kinds[0], ridge)
        whole = _merged(frozen(self.roots))
        exact = each(xp, lambda levels: self._is_exact(whole, lift, levels), kinds)

        kind, strongest = 0, 0.0
        if (ridge is None or affine is None) and not (xp is np and exact.any()):
            ridges = RIDGES if ridge is None else xp.reshape(frozen(ridge), 1)
            tried = kinds[: 2 if affine is None else 1]
            errors = self.held_out_errors(tried, ridges, self.follower or stand_in)
            overall = errors.mean((0, -1)) ** 0.5
            least = overall.min(1)
            # Offsets must earn their place, except for signals far from zero: there a fit
            # without them is right by coincidence at best.
            far = xp.any(xp.abs(lift.offset) > 2 * lift.scale)
            kind = xp.argmin(least * xp.where(np.arange(len(least)) == far, 1, _BETTER))
            # A controller pushes where the data never went, so take the strongest harmless ridge.
            harmless = overall[kind] <= _AS_GOOD * overall[kind].min()
            strongest = xp.max(xp.where(harmless, ridges, 0))
        levels = kinds[xp.where(exact.any(), exact.argmax(), kind)]
        return self.fit_with(
            levels, xp.where(exact.any(), 0.0, strongest) if ridge is None else ridge
        )

    def _follows_output(self) -> tuple[Any, Follower | None]:
        """Which scheduling signals the outputs explain for the most part, and how."""
        stride = -(-sum(self.lengths) // 4096)
        (y, p), lift = frozen(([signal[::stride] for signal in self.signals[1:]], self.lift))
        xp, first = namespace(y, p, lift), 1 + self.shape.nu
        lower, upper, p = y.min(0), y.max(0), lift.basis(p)[:, 1:]

        def terms(y: Any, degree: int) -> Any:
            # A polynomial says nothing outside the range that it was fitted on.
            y = (xp.clip(y, lower, upper) - lift.offset[first:]) / lift.scale[first:]
            powers = itertools.accumulate([y] * degree, operator.mul)
            return xp.concatenate([xp.ones_like(y[..., :1]), *powers], axis=-1)

        quadratic = terms(y, 2)
        own = ((p - quadratic @ (xp.linalg.pinv(quadratic) @ p)) ** 2).mean(0) < 0.2
        if not self.shape.np or (xp is np and not own.any()):
            return own, None
        weights = xp.linalg.pinv(terms(y, _DEGREE)) @ p * own * lift.p_scale
        return own, Follower(lambda _, y: terms(y[..., -1, :], _DEGREE) @ weights)

    def _is_exact(self, whole: Any, lift: Lift, levels: Any) -> Any:
        """Whether the first equation holds to rounding, in more windows than it has unknowns."""
        shape = self.shape._replace(rows=1)
        root, variant = _variant(whole[:, : shape.lag + 1], lift, levels)
        fitted = root.reshape(len(root), -1) @ regress(root, 0.0, shape).reshape(shape.ny, -1).T
        error = ((root[:, -1, 1 + shape.nu :, 0] - fitted) ** 2).sum(0)
        spread = (lift.scale / variant.scale)[1 + shape.nu :]
        unknowns = regressors(shape) - (shape.lag + shape.feedthrough) * (1 - levels).sum()
        return (error < (_EXACT * spread) ** 2).all() & (self.windows > unknowns)

    def held_out_errors(self, kinds: Any, ridges: Any, follower: Follower | None) -> Any:
        """Mean squared errors relative to the variance, as (fold, levels, ridge, step ahead)."""
        xp = namespace(self.roots, ridges)
        shape = self.shape
        signals, centred, roots = frozen((list(self.signals), self.lift, self.roots))
        depth = min(shape.lag + shape.horizon, max(self.lengths))
        starts = window_starts(self.lengths, depth)
        picks = []
        for fold in self.folds:
            inside = starts[(starts >= fold[0]) & (starts <= fold[-1])]
            inside = inside if len(inside) else starts[[np.abs(starts - fold[0]).argmin()]]
            count = min(_CHECKS, len(self.folds[0]))
            picks.append(inside[np.linspace(0, len(inside) - 1, count).round().astype(int)])

        def fold_errors(fold: tuple[Any, Any]) -> Any:
            kept, starts = fold
            others = _merged(roots * kept[:, None, None, None, None])
            windows = take_windows(signals, starts, depth)

            def kind_errors(levels: Any) -> Any:
                root, lift = _variant(others, centred, levels)
                coefficients = each(xp, lambda ridge: regress(root, ridge, shape), ridges)
                predicted = forecast(coefficients, lift, shape.lag, windows, follower)
                miss = (predicted - windows[1][:, shape.lag :]) / centred.scale[1 + shape.nu :]
                return xp.mean(xp.where(xp.abs(miss) < 1e6, miss, 1e6) ** 2, axis=(1, 3))

            return each(xp, kind_errors, kinds)

        with np.errstate(all="ignore"):
            return each(xp, fold_errors, (1 - np.eye(len(picks)), np.stack(picks)))


def _merged(roots: Any) -> Any:
    size = roots.shape[1]
    return square_root(roots.reshape(-1, size)).reshape(roots.shape[1:])


def _variant(root: Any, centred: Lift, levels: Any) -> tuple[Any, Lift]:
    lift = centred.variant(levels)
    return one_constant(centred.convert(root, lift)), lift
