"""A scaled record, and the stretches of it that an equation runs over."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.base.eager import to_host
from lpvdpc_jax.data.curves import Curves
from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.prediction.equation import Scales
from lpvdpc_jax.screening.responses import swings_of

BLOCKS = 15  # Every fifth is held out, so that both parts cover the record's range.
_BLOCKS_WITH_P = 80
_SHORTEST_BLOCK, _LONGEST_BLOCK = 20, 400
RICH = 4.0  # Passes of the outputs over their range, from which a record can carry a network.
_FLAT = 0.03  # Of an output's range.
_FEW_MOVES = 4  # A step within a block shows as two.
_STRETCH = 500  # Rows, into which a record is cut that is too long to be taken whole.


class Stream(NamedTuple):
    """Stretches end to end. Each starts with some rows whose outputs are taken as they are."""

    rows: np.ndarray
    predicted: np.ndarray  # False for those.
    fitted: np.ndarray  # Whether its error counts in the fit,
    held_out: np.ndarray  # or in the judgement.

    def whole(self) -> "Stream":
        """With nothing held out."""
        return self._replace(fitted=self.predicted, held_out=self.held_out & False)

    def judged(self) -> "Stream":
        """The stretches that have a held-out row."""
        stretch = np.cumsum(np.diff(self.predicted.astype(int), prepend=1) < 0)
        kept = np.isin(stretch, stretch[self.held_out]) | ~self.held_out.any()
        return Stream(*(part[kept] for part in self))


def _moments(signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spread = signal.std(0)
    return signal.mean(0), np.where(spread > 0, spread, 1)


def levels_of(p: np.ndarray) -> np.ndarray:
    """Rows of the external signals: their mean, and one near each end of each."""
    ends = np.argsort(p, axis=0)[[int(0.02 * len(p)), int(0.98 * len(p))]]
    return np.vstack([p.mean(0), p[ends.ravel()]])


def with_rest(data: Trajectory, rows: int, u: np.ndarray) -> Trajectory:
    """After this many rows under that input, at its first reading."""
    signals = joined([data])
    starts = (u, signals[1][0], signals[2][0])
    longer = (np.vstack([np.tile(x, (rows, 1)), s]) for x, s in zip(starts, signals, strict=True))
    return Trajectory(*longer, dt=data.dt, names=data.names)


def with_longer_rest(data: Trajectory) -> Trajectory:
    """A step test that starts with a brief rest, as if it had waited for longer.

    That point is all that it shows of the gain, and a few rows would not hold the fit to it.
    """
    u, y, _ = joined([data])
    moves, wanted = np.flatnonzero(np.diff(u, axis=0).any(1)), len(u) // 4
    if not 0 < len(moves) <= _FEW_MOVES or not 1 <= (rest := moves[0]) < wanted:
        return data
    largest = np.abs(y[rest + 1 :] - y[: -rest - 1]).max(0)
    still = np.all(
        np.ptp(y[: rest + 2], axis=0) < np.minimum(largest / 4, _FLAT * np.ptp(y, axis=0))
    )
    return with_rest(data, wanted - rest, u[0]) if still else data


class Record:
    """Experiments end to end, with zero mean and unit variance."""

    curves: Curves | None = None  # Those of every equation that is made for it.

    def __init__(self, experiments: Sequence[Trajectory]) -> None:
        self.experiments, (u, y, p) = tuple(experiments), joined(experiments)
        self.nu, self.ny, both = u.shape[1], y.shape[1], np.hstack([u, y])
        self.scales = Scales(*_moments(both), *_moments(p))
        self.signals = (both - self.scales.offset) / self.scales.scale
        self.external = (p - self.scales.p_offset) / self.scales.p_scale
        self.lengths = np.array([len(each) for each in experiments])
        self.starts = np.cumsum(self.lengths) - self.lengths
        self._first = np.repeat(self.starts, self.lengths)
        self._swings = [swings_of(each, self.u) for each in self.y.T]
        # A rich record can spare its first rows, and its first level may be too brief to show.
        poor, parts = self.passes() < RICH, np.split(self.signals, self.starts[1:])
        self._rests = np.array([poor and self._rested(each) for each in parts])
        blocks = 5 * max(BLOCKS // 5, round(len(u) / _LONGEST_BLOCK / 5))
        if p.size:  # Nor may one part hold all that there is of an end of p.
            blocks = max(blocks, 5 * min(_BLOCKS_WITH_P // 5, len(u) // _SHORTEST_BLOCK // 5))
        self._part = np.arange(len(u)) * blocks // len(u) % 5
        self.held_out = self._part == 3

    def __len__(self) -> int:
        return len(self.signals)

    @property
    def u(self) -> np.ndarray:
        return self.signals[:, : self.nu]

    @property
    def y(self) -> np.ndarray:
        return self.signals[:, self.nu :]

    def _rested(self, signals: np.ndarray) -> bool:
        """Whether nothing moves before an input does, so that the time before is known too."""
        moved = np.any(signals[:, : self.nu] != signals[0, : self.nu], axis=1)
        before = signals[: 1 + int(moved.argmax()), self.nu :]
        flat = np.ptp(before, axis=0) < _FLAT * np.ptp(self.y, axis=0)
        return bool(moved.any() and flat.all())

    @property
    def levels(self) -> np.ndarray:
        return levels_of(self.external)

    def memory(self) -> int:
        """The samples after which the slowest output has mostly forgotten its value."""
        return max(memory for _, memory, _ in self._swings)

    def passes(self) -> float:
        """How often the least active output has crossed its range, beyond its noise."""
        size = max(1, self.memory() // 4)
        means = self.y[: len(self) // size * size].reshape(-1, size, self.ny).mean(1)
        usual = [span if jumps else np.inf for span, _, jumps in self._swings]
        spans = np.minimum(np.ptp(means, axis=0), usual)
        return float((np.abs(np.diff(means, axis=0)).sum(0) / (spans + 1e-300)).min())

    def holding_out(self, part: int) -> "Record":
        """The same record, with another of its five interleaved parts held out."""
        other = copy.copy(self)
        other.held_out = self._part == part
        return other

    def held_out_parts(self, count: int) -> np.ndarray:
        """Where each stretch begins, among the `count` held-out rows that a free run predicts.

        It skips the first rows of each experiment, and the count tells how many.
        """
        rows = np.flatnonzero(self.held_out)
        ages = rows - self._first[rows]
        ages[np.repeat(self._rests, self.lengths)[rows] & (ages > 0)] = len(self)
        rows = np.sort(rows[np.argsort(-ages, kind="stable")[:count]])
        return np.flatnonzero(np.diff(rows, prepend=-2) > 1)

    def with_inputs(self, u: np.ndarray) -> "Record":
        other = copy.copy(self)
        other.signals = np.hstack([u, self.y])
        return other

    def of_output(self, output: int) -> "Record":
        other, kept = copy.copy(self), [*range(self.nu), self.nu + output]
        other.ny, other.signals, other._swings = 1, self.signals[:, kept], [self._swings[output]]
        other.scales = self.scales._replace(
            offset=self.scales.offset[kept], scale=self.scales.scale[kept]
        )
        return other

    def curved(self, degree: int, logarithmic: bool) -> "Record":
        """With curves of the external signals. Without a degree, coefficients are affine."""
        other, p = copy.copy(self), joined(self.experiments)[2]
        other.curves = None
        if degree and p.size:
            other.curves = to_host(Curves.between(p.min(0), p.max(0), degree, logarithmic))
        return other

    def without_external(self) -> "Record":
        other = self.curved(0, False)
        other.external = self.external[:, :0]
        other.scales = self.scales._replace(p_offset=np.zeros(0), p_scale=np.zeros(0))
        return other

    def arriving(self, rows: np.ndarray, delays: tuple[int, ...]) -> np.ndarray:
        """`[u, y]` at those rows, with each input after its dead time."""
        found = self.signals.take(rows, axis=0)
        for channel in np.flatnonzero(delays):
            late = np.maximum(rows - delays[channel], self._first[rows])
            found[..., channel] = self.signals[late, channel]
        return found

    def windows(self, samples: int, delays: tuple[int, ...], most: int = 4000) -> np.ndarray:
        """Flattened windows of `[u, y]`, with the oldest sample first."""
        last = np.arange(0, len(self), -(-len(self) // most))[:, None]
        rows = np.maximum(last + np.arange(1 - samples, 1), self._first[last])
        return self.arriving(rows, delays).reshape(len(rows), -1)

    def _spans(self, skip: int) -> list[tuple[int, int]]:
        """The rows that count. What came before the first `skip` is not known, but after a rest."""
        firsts = self.starts + np.where(self._rests, 1, skip)
        spans = zip(firsts.tolist(), (self.starts + self.lengths).tolist(), strict=True)
        return [(first, end) for first, end in spans if first < end]

    def pieces(self, history: int, length: int, rows: int, skip: int) -> Stream:
        """Evenly spread stretches of one length, with about `rows` predicted samples in all.

        With one `skip`, equations of any history and dead time are judged on the same samples.
        """
        spans, found = self._spans(skip), []
        length = min(length, max(end - first for first, end in spans))
        stride = max(1.0, sum(end - first for first, end in spans) * length / rows)
        for first, end in spans:
            last = max(first, end - length)
            starts = np.linspace(first, last, 1 + int(np.ceil((last - first) / stride)))
            found += [(start, min(start + length, end)) for start in starts.round().astype(int)]
        return self._stream(found, history)

    def consecutive(self, history: int, length: int, skip: int) -> Stream:
        """Stretches of up to `length` that hold each sample once."""
        return self._stream(self._cut(length, skip), history)

    def through(self, history: int, most: int, skip: int) -> Stream:
        """Each experiment in one go. Of over `most` rows, the stretches where the inputs move."""
        spans = self._spans(skip)
        if sum(end - first for first, end in spans) > most:
            spans = sorted(
                self._cut(_STRETCH, skip),
                key=lambda s: -self.u[slice(*s)].var(0).sum() * (s[1] - s[0]),
            )
            sizes = np.cumsum([end - first for first, end in spans])
            spans = sorted(spans[: max(1, int((sizes <= most).sum()))])
        return self._stream(spans, history)

    def _cut(self, length: int, skip: int) -> list[tuple[int, int]]:
        spans = self._spans(skip)
        return [
            (at, min(at + length, end)) for first, end in spans for at in range(first, end, length)
        ]

    def _stream(self, spans: Sequence[tuple[int, int]], history: int) -> Stream:
        first, end = np.array(spans).T
        sizes = end - first + history
        place = np.arange(sizes.sum()) - np.repeat(np.cumsum(sizes) - sizes, sizes) - history
        first = np.repeat(first, sizes)
        rows, predicted = np.maximum(first + place, self._first[first]), place >= 0
        held_out = self.held_out[rows]
        return Stream(rows, predicted, predicted & ~held_out, predicted & held_out)
