"""Fit the equations to a record, and choose the ridge and the offsets by held-out error."""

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
from lpvdpc_jax.prediction.regression import forecast, one_constant, regress, regressors

RIDGES = 10.0 ** np.array([-14, -12, -10, -9, -8, -7, -6, -5, -4, -3, -2, -1])
_FOLDS = 4
_CHECKS = 128  # Held-out windows in each fold.
_AS_GOOD = 1.03  # An error within this factor of the least is no worse.
_EXACT = 1e-9


class Fit(NamedTuple):
    """Scaled coefficients, and what they were made with."""

    coefficients: Any
    lift: Lift
    root: Any
    ridge: Any
    affine: Any


class Record:
    """A record, reduced to one square root for each of a few consecutive folds."""

    def __init__(self, signals: Sequence[Any], lengths: Sequence[int], shape: Shape) -> None:
        self.signals, self.lengths, self.shape = signals, lengths, shape
        self.lift = centred_lift(*signals)
        starts = window_starts(lengths, shape.span + 1)
        self.windows = len(starts)
        self.folds = np.array_split(starts, min(_FOLDS, self.windows))
        roots = fold_roots(signals, self.lift, self.folds, shape.span + 1)
        self.roots = roots / np.sqrt(self.windows)

    def fit(self, ridge: Any = None, affine: bool | None = None) -> Fit:
        """The fit to the whole record. `None` means: choose."""
        chosen = affine
        if ridge is None or affine is None:
            chosen, best = self._choose(ridge, affine)
            ridge = best if ridge is None else ridge
        root, lift = _variant(_merged(self.roots), self.lift, chosen)
        return Fit(regress(root, ridge, self.shape), lift, root, ridge, chosen)

    def _choose(self, ridge: Any, affine: bool | None) -> tuple[Any, Any]:
        xp = namespace(self.roots, ridge)
        shape, lift = self.shape, frozen(self.lift)
        if affine is None:
            enough = self.windows > regressors(shape, shape.rows - 1)
            kinds = np.array([False, True] if enough else [False])
        else:
            kinds = np.array([affine])
        whole = _merged(frozen(self.roots))
        exact = xp.stack([self._is_exact(whole, lift, bool(kind)) for kind in kinds])
        if xp is np and exact.any():
            return kinds[exact.argmax()], 0.0

        ridges = RIDGES if ridge is None else xp.reshape(frozen(ridge), 1)
        errors = self.held_out_errors(kinds, ridges).mean(0) ** 0.5
        # The offsets cost data and extrapolate badly, so they must earn their place, except for
        # signals far from zero: there a fit without them is right by coincidence at best.
        far = xp.any(xp.abs(lift.offset) > 3 * lift.scale)
        least = errors.min(1)
        kind = xp.argmin(least * xp.where(kinds == far, 1, _AS_GOOD**2))
        # A controller pushes where the data never went, so take the strongest harmless ridge.
        strongest = xp.max(xp.where(errors[kind] <= _AS_GOOD * least[kind], ridges, 0))
        kind = xp.where(exact.any(), exact.argmax(), kind)
        return xp.asarray(kinds)[kind], xp.where(exact.any(), 0.0, strongest)

    def _is_exact(self, whole: Any, lift: Lift, affine: bool) -> Any:
        """Whether the first equation holds to rounding, in more windows than it has unknowns."""
        shape = self.shape._replace(rows=1)
        root, variant = _variant(whole[:, : shape.past + 1], lift, affine)
        fitted = root.reshape(len(root), -1) @ regress(root, 0.0, shape).reshape(shape.ny, -1).T
        error = ((root[:, -1, 1 + shape.nu :, 0] - fitted) ** 2).sum(0)
        spread = (lift.scale / variant.scale)[1 + shape.nu :]
        unknowns = regressors(shape) - (0 if affine else (shape.past + 1) * (1 + shape.np))
        return (error < (_EXACT * spread) ** 2).all() & (self.windows > unknowns)

    def held_out_errors(self, kinds: Any, ridges: Any) -> Any:
        """Mean squared errors over the horizon, relative to variance, as (fold, kind, ridge)."""
        xp = namespace(self.roots, ridges)
        shape = self.shape
        signals, centred, roots = frozen((list(self.signals), self.lift, self.roots))
        depth = min(shape.past + shape.horizon, max(self.lengths))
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
            u, y, p = take_windows(signals, starts, depth)

            def kind_errors(affine: Any) -> Any:
                root, lift = _variant(others, centred, affine)

                def error(ridge: Any) -> Any:
                    predicted = forecast(regress(root, ridge, shape), lift, shape.past, u, y, p)
                    miss = (predicted - y[:, shape.past :]) / centred.scale[1 + shape.nu :]
                    return xp.mean(xp.where(xp.abs(miss) < 1e6, miss, 1e6) ** 2)

                return each(xp, error, ridges)

            return each(xp, kind_errors, kinds)

        with np.errstate(all="ignore"):
            return each(xp, fold_errors, (1 - np.eye(len(picks)), np.stack(picks)))


def _merged(roots: Any) -> Any:
    size = roots.shape[1]
    return square_root(roots.reshape(-1, size)).reshape(roots.shape[1:])


def _variant(root: Any, centred: Lift, affine: Any) -> tuple[Any, Lift]:
    lift = centred.variant(affine)
    return one_constant(centred.convert(root, lift)), lift
