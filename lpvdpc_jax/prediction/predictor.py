"""The data-driven predictor."""

import warnings
from collections.abc import Sequence
from typing import Any, Literal

import equinox as eqx
import jax
import numpy as np
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_nonnegative, is_concrete, require_choice, require_type, stored
from lpvdpc_jax.base.eager import frozen, namespace, to_host
from lpvdpc_jax.base.errors import DataWarning
from lpvdpc_jax.base.modules import with_static
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.data import diagnosis
from lpvdpc_jax.data.dictionary import DataDictionary, Form, joined
from lpvdpc_jax.data.lifting import Lift, window_starts
from lpvdpc_jax.prediction.base import (
    AbstractPredictor,
    Coverage,
    Prediction,
    Shape,
    Window,
)
from lpvdpc_jax.prediction.direct import MAX_SPARSE_WINDOWS, Direct, Reduced, predict_direct, reduce
from lpvdpc_jax.prediction.equation import affine_weights
from lpvdpc_jax.prediction.fitting import Record
from lpvdpc_jax.prediction.regression import one_constant, physical


class Offsets:
    """Stands for `affine` to repeat an earlier choice exactly, whatever would be chosen now."""

    def __init__(self, levels: Any) -> None:
        self.levels = levels


def shape_of(dictionary: DataDictionary, form: Form, feedthrough: bool) -> Shape:
    lag = dictionary.past - max(dictionary.delay)
    sizes = (lag, dictionary.horizon, dictionary._depth(form) - lag)
    shape = Shape(*sizes, feedthrough, dictionary.names, dictionary.dt, dictionary.delay)
    return shape._replace(periods=dictionary.period) if any(dictionary.period) else shape


def coverage_of(signals: Sequence[Any], lift: Lift, shape: Shape) -> Coverage:
    (u, y, p), spread = frozen((list(signals), lift.scale[1:]))
    y_scale = spread[shape.nu :]
    if shape.periods:  # Many turns do not make a change of one any smaller.
        y_scale = namespace(y).minimum(y_scale, np.where(shape.periods, shape.periods, np.inf) / 4)
    ranges = ((y.min(0), y.max(0)), (u.min(0), u.max(0)))
    return Coverage(spread[: shape.nu], y_scale, p.min(0), p.max(0), *ranges)


def _check_data(dictionary: DataDictionary, form: Form, shape: Shape, affine: bool) -> None:
    """Warn if the data do not suffice, and fail if they hold no window at all."""
    lengths, depth = dictionary.lengths, shape.span + 1
    windows = len(window_starts(lengths, depth))
    rank = diagnosis.rank_needed(depth, shape.nu, shape.ny, shape.np, shape.lag * shape.ny)
    if affine:
        rank += 1 + depth * shape.np
    short = diagnosis.too_short(lengths, diagnosis.samples_needed(lengths, depth, rank))
    if not windows:
        raise ValueError(short)
    problems = [short] if windows < rank else []
    if is_concrete(dictionary):
        report = dictionary.diagnose(form)
        problems = list(report.problems) or problems * affine
        if report.feedthrough and not shape.feedthrough:
            problems.append(diagnosis.FEEDTHROUGH_ADVICE)
    if problems:
        message = f"The {form} predictor may be wrong. {' '.join(problems)}"
        warnings.warn(message, DataWarning, stacklevel=5)


class Predictor(Tabular, AbstractPredictor):
    """The paper's data-driven simulation, with g eliminated once, offline.

    Warns with a `DataWarning` if the data do not suffice for the form.

    Args:
        dictionary: The record and the window.
        regularization: The ridge on the scaled data. `"auto"` takes none for exact data, and
            otherwise the strongest one that does not hurt the held-out error.
        form: `"recursive"` applies one equation again and again. `"multistep"` has one for each
            sample of the horizon, as the paper does, and needs more data.
        feedthrough: Whether an input acts on the output of the same sample.
        affine: Whether to fit offsets, which signals far from zero need. `"auto"` decides by
            the held-out error over the horizon.
        direct: Weights that make a controller solve a direct regularised form instead. These
            use the multi-step window, and no offsets unless `affine=True`.

    Attributes:
        regularization: The ridge in use.
        affine: Whether offsets are in use.

    Examples:
        >>> data = dpc.examples.academic().data
        >>> predictor = dpc.Predictor(dpc.DataDictionary(data, past=2, horizon=5))
        >>> y = predictor(data[:10], data.u[10:15], data.p[10:15])
        >>> np.allclose(y, data.y[10:15])
        True
    """

    dictionary: DataDictionary
    regularization: Array
    affine: Array
    direct: Direct | None
    form: Form = eqx.field(static=True)
    _coefficients: Array
    _lift: Lift
    _reduced: Reduced | None
    _coverage: Coverage
    _shape: Shape = eqx.field(static=True)

    def __init__(
        self,
        dictionary: DataDictionary,
        regularization: "Literal['auto'] | ArrayLike" = "auto",
        *,
        form: Form = "recursive",
        feedthrough: bool = False,
        affine: bool | Literal["auto"] = "auto",
        direct: Direct | None = None,
    ) -> None:
        require_type(dictionary, "dictionary", DataDictionary, "a DataDictionary")
        require_type(direct, "direct", Direct | None, "a Direct or None")
        repeated = affine if isinstance(affine, Offsets) else None
        if repeated is None:
            require_choice(affine, "affine", ("auto", True, False))
        require_choice(form, "form", ("recursive", "multistep"))
        if isinstance(regularization, str):
            require_choice(regularization, "regularization, if not a number,", ("auto",))
            ridge = None
        else:
            ridge = to_host(as_nonnegative(regularization, "regularization"))
        if direct is not None:
            form, affine = "multistep", affine is True
            if any(dictionary.delay):
                raise ValueError("The direct forms take no delay. Cover it with past alone.")
        shape = shape_of(dictionary, form, bool(feedthrough))
        aligned = dictionary._aligned()
        signals = joined(aligned.experiments)
        with one_blas_thread():
            _check_data(aligned, form, shape, affine is True)
            record = Record(signals, aligned.lengths, shape)
            if repeated is None:
                fit = record.fit(ridge, None if affine == "auto" else bool(affine))
            else:
                fit = record.fit_with(to_host(repeated.levels), ridge)
        reduced = None
        if direct is not None and direct.one_norm is None:
            reduced = reduce(fit.root * np.sqrt(record.windows), keep_g=False)
        elif direct is not None:
            if record.windows > MAX_SPARSE_WINDOWS:
                raise ValueError(
                    f"one_norm keeps a variable for each of the {record.windows} windows, and "
                    f"takes at most {MAX_SPARSE_WINDOWS}. Shorten the record, or use two_norm."
                )
            reduced = reduce(one_constant(fit.lift(*dictionary._windows())), keep_g=True)

        coverage = coverage_of(signals, record.lift, shape)
        coefficients = physical(fit.coefficients, fit.lift, shape.nu)
        arrays = (fit.ridge, fit.lift.levels[0] > 0, coefficients, fit.lift, reduced, coverage)
        (
            self.regularization,
            self.affine,
            self._coefficients,
            self._lift,
            self._reduced,
            self._coverage,
        ) = jax.tree.map(stored, to_host(arrays))
        self.dictionary, self.direct, self.form, self._shape = dictionary, direct, form, shape

    @property
    def feedthrough(self) -> bool:
        """Whether an input acts on the output of the same sample."""
        return self._shape.feedthrough

    def _weights(self, p: Array) -> Array:
        return affine_weights(self._coefficients[: len(p)], p - self._lift.p_offset)

    def _is_one_equation(self) -> bool:
        return self._shape.rows == 1 and self.direct is None

    def _shifts(self) -> bool:
        # Each sample's weight follows that sample's p alone, so the past leaves the gain alone.
        return self._is_one_equation()

    def _predict(self, window: Window) -> Prediction:
        if self.direct is None or self._reduced is None:
            return Prediction(self._roll(window))
        return predict_direct(self.direct, self._reduced, self._lift, window)

    def _refitted(self, dictionary: DataDictionary, regularization: Any) -> "Predictor":
        """A predictor with the same options, from other data or with another ridge."""
        affine: Any = Offsets(self._lift.levels)
        with warnings.catch_warnings():
            warnings.simplefilter("ignore", DataWarning)  # Its owner has been told already.
            return Predictor(
                dictionary,
                regularization,
                form=self.form,
                feedthrough=self.feedthrough,
                affine=affine,
                direct=self.direct,
            )

    def _over(self, horizon: int) -> "Predictor":
        dictionary = with_static(self.dictionary, horizon=horizon)
        return self._refitted(dictionary, self.regularization)

    def _table(self) -> Table:
        rows = [
            ("form", "direct" if self.direct else self.form),
            ("past, horizon", f"{self.past}, {self.horizon}"),
            ("scheduling", ", ".join(self._shape.names.p) or "none (LTI)"),
            ("regularization", float(self.regularization)),
            ("offsets", "fitted" if self.affine else "none"),
        ]
        dead = ", ".join(str(delay * self._shape.every) for delay in self._shape.delays)
        rows += [("dead time", dead)] * bool(self._shape.dead)
        return Table("Data-driven predictor", rows)
