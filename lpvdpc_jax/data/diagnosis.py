"""Whether a record suffices for a predictor and, if not, why."""

import itertools
from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np

from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.data.lifting import centred_lift, fold_roots, window_starts
from lpvdpc_jax.data.trajectory import Names

_RANK_TOLERANCE = 1e-12
_LEAST_VARIATION = 1e-3  # Of a scheduling signal, relative to its mean.


@dataclass(frozen=True)
class Diagnosis(Tabular):
    """The verdict on a record. Print it for advice.

    Attributes:
        form: The predictor form that was judged.
        samples: The samples in all experiments.
        samples_needed: The fewest that can meet the rank condition, in as many experiments.
        rank: The rank of the Hankel matrix of (u, p⊗u, y, p⊗y).
        rank_needed: `order + depth * (nu + np * (nu + ny))`.
        order: The plant's order as given, as read off exact data, or else `past * ny`.
        singular_values: Of that matrix with scaled rows, relative to the largest.
        input_exciting: The paper's test, on (u, p⊗u) alone. It is necessary, not sufficient.
        feedthrough: Whether the output seems to depend on the input of the same sample.
        problems: Why the record does not suffice, each with its remedy.
        advice: What else is worth knowing.
    """

    form: str
    samples: int
    samples_needed: int
    rank: int
    rank_needed: int
    order: int
    singular_values: np.ndarray
    input_exciting: bool
    feedthrough: bool
    problems: tuple[str, ...]
    advice: tuple[str, ...]

    @property
    def sufficient(self) -> bool:
        """Whether no problem was found."""
        return not self.problems

    def _table(self) -> Table:
        weakest = self.singular_values[min(self.rank_needed, len(self.singular_values)) - 1]
        rows = [
            ("samples", f"{self.samples} (at least {self.samples_needed} needed)"),
            ("rank of the lifted data", f"{self.rank} ({self.rank_needed} needed)"),
            ("weakest needed direction", f"{weakest:.1e} of the strongest"),
            ("the paper's input test", "passed" if self.input_exciting else "failed"),
        ]
        verdict = "suffice" if self.sufficient else "do not suffice"
        title = f"The data {verdict} for the {self.form} form."
        return Table(title, rows, notes=self.problems + self.advice)


FEEDTHROUGH_ADVICE = (
    "The output follows the input of the same sample. If the plant has feedthrough, pass "
    "feedthrough=True. Otherwise the record is shifted by a sample, or was made under feedback."
)


def rank_needed(depth: int, nu: int, ny: int, np_: int, order: int) -> int:
    return order + depth * (nu + np_ * (nu + ny))


def samples_needed(lengths: Sequence[int], depth: int, rank: int) -> int:
    """The total length at which these experiments, with the longest extended, give `rank`."""
    windows = len(window_starts(lengths, depth))
    return sum(lengths) + rank - windows + max(0, depth - 1 - max(lengths))


def too_short(lengths: Sequence[int], needed: int) -> str:
    return (
        f"The record is too short: it has {sum(lengths)} samples and needs at least {needed}. "
        "Record for longer, or lower past, the horizon or the number of scheduling signals."
    )


def _channel_problems(signals: Sequence[np.ndarray], names: Names) -> list[str]:
    problems, varying = [], []
    for kind, signal, labels in zip("uyp", signals, names, strict=True):
        word = {"u": "Input", "y": "Output", "p": "Scheduling signal"}[kind]
        for label, column in zip(labels, signal.T, strict=True):
            mean, spread = abs(column.mean()), column.std()
            if kind == "p" and spread <= _LEAST_VARIATION * mean:
                state = "is constant" if np.ptp(column) == 0 else "hardly varies"
                problems.append(
                    f"{word} {label!r} {state} (mean {mean:.4g}, standard deviation "
                    f"{spread:.1e}). Record over its whole range, or leave it out."
                )
            elif spread <= 1e-12 * mean:
                problems.append(f"{word} {label!r} is constant. Excite it, or leave it out.")
            else:
                varying.append((kind, label, (column - column.mean()) / spread))
    for (kind, label, a), (other_kind, other, b) in itertools.combinations(varying, 2):
        # A scheduling signal may well equal an output.
        if (kind == "p") == (other_kind == "p") and abs(a @ b) / len(a) > 1 - 1e-10:
            problems.append(
                f"Channel {other!r} duplicates {label!r}, up to scale and offset. "
                "Leave one out, or vary them independently."
            )
    return problems


def _singular_values(columns: np.ndarray) -> np.ndarray:
    values = np.linalg.svd(columns.reshape(len(columns), -1), compute_uv=False)
    return values / (values[0] or 1)


def _rank(columns: np.ndarray) -> int:
    return int(np.sum(_singular_values(columns) > _RANK_TOLERANCE))


def _residual(regressors: np.ndarray, targets: np.ndarray) -> np.ndarray:
    fit = np.linalg.lstsq(regressors, targets, rcond=_RANK_TOLERANCE)[0]
    return np.linalg.norm(targets - regressors @ fit, axis=0)


def _has_feedthrough(root: np.ndarray, nu: int) -> bool:
    """Whether the newest input explains most of what the past leaves unexplained."""
    past = root[:, :-1].reshape(len(root), -1)
    newest, targets = root[:, -1, 1 : 1 + nu].reshape(len(root), -1), root[:, -1, 1 + nu :, 0]
    without, with_input = _residual(past, targets), _residual(np.hstack([past, newest]), targets)
    inexact = without > 1e-8 * np.linalg.norm(targets, axis=0)
    return bool(np.any(inexact & (with_input < 0.2 * without)))


def diagnose(
    signals: Sequence[np.ndarray],
    lengths: Sequence[int],
    names: Names,
    past: int,
    depth: int,
    form: str,
    given_order: int | None,
) -> Diagnosis:
    """Judge the joined signals (u, y, p) for windows of `depth` samples."""
    nu, ny, np_ = (signal.shape[1] for signal in signals)
    lift, problems = centred_lift(*signals), _channel_problems(signals, names)

    def roots(depth: int) -> tuple[np.ndarray, np.ndarray, int]:
        starts = window_starts(lengths, depth)
        if not len(starts):
            nothing = np.zeros((1, depth, 1 + nu + ny, 1 + np_))
            return nothing, nothing[:, :, 1:], 0
        centred = fold_roots(signals, lift, [starts], depth)[0]
        return centred, lift.convert(centred, lift.variant(False))[:, :, 1:], len(starts)

    # Products such as y0 * y1 and y1 * y0 coincide on every trajectory if p is y itself.
    of_outputs = roots(1)[1][:, 0, nu:]
    twins = 0 if problems else min(of_outputs[0].size, sum(lengths)) - _rank(of_outputs)

    def free_rows(depth: int) -> int:
        return rank_needed(depth, nu, ny, np_, 0) - twins * depth

    def free_rows_excited(root: np.ndarray) -> bool:
        free = np.ones((nu + ny, 1 + np_), bool)
        free[nu:, 0] = False  # Only the outputs themselves are bound by the plant.
        return _rank(root[:, :, free]) >= free_rows(root.shape[1])

    centred, shallow, shallow_windows = roots(past + 1)
    shallow_free = free_rows(past + 1)
    # The rank of exact data stops growing with their length, and so shows the order.
    shown = _rank(shallow) < shallow_windows and free_rows_excited(shallow)
    order: int = min(_rank(shallow) - shallow_free, past * ny) if shown else past * ny
    order = order if given_order is None else given_order

    _, root, windows = (None, shallow, shallow_windows) if depth == past + 1 else roots(depth)
    rank, needed = _rank(root), free_rows(depth) + order
    length = samples_needed(lengths, depth, needed)
    if windows < needed:
        problems.insert(0, too_short(lengths, length))
    elif not problems and (rank < needed or 3 * _rank(root[:, :, :nu, 0]) <= 2 * depth * nu):
        problems.append(
            "The signals are not rich enough, although the record is long enough. Use an input "
            "with more frequencies, such as dpc.signals.prbs, and add it to any feedback."
        )

    feedthrough = shallow_windows > 2 * len(centred) and _has_feedthrough(centred, nu)
    advice = [FEEDTHROUGH_ADVICE] if feedthrough else []
    if windows < needed and depth > past + 1:
        fewer = samples_needed(lengths, past + 1, shallow_free + order)
        advice.append(f"The recursive form, Predictor's default, needs {fewer} samples.")
    if rank > needed:
        advice.append(
            "No model of this size fits the data exactly. Noise fills any rank, so judge the "
            "record by its held-out error too: see dpc.validate."
        )
    inputs = root[:, :, :nu]
    exciting = _rank(inputs) == inputs[0].size
    if not problems and not free_rows_excited(root):
        advice.append(
            "Some input patterns never occur, as with a band-limited input. Keep the "
            "regularization on, and give the cost a rate weight so that the plans avoid them."
        )
    return Diagnosis(
        form,
        sum(lengths),
        length,
        rank,
        needed,
        order,
        _singular_values(root),
        exciting,
        feedthrough,
        tuple(problems),
        tuple(advice),
    )
