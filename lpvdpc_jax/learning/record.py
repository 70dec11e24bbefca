"""A scaled record, cut into pieces to simulate, of which a fifth of the rows is held out."""

import copy
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
import scipy.signal

from lpvdpc_jax.data.dictionary import arriving, joined
from lpvdpc_jax.data.trajectory import Trajectory

BLOCKS = 15  # Every fifth is held out, so that both parts cover the record's range.
_LONGEST_BLOCK = 400


class Pieces(NamedTuple):
    """Stretches of a record, each of some measured samples and then those to be simulated."""

    signals: np.ndarray  # (piece, sample, [1, u, y])
    external: np.ndarray  # (piece, sample, signal)
    fitted: np.ndarray  # (piece, simulated sample): whether its error counts in the fit,
    held_out: np.ndarray  # or in the judgement.


def _moments(signal: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    spread = signal.std(0)
    return signal.mean(0), np.where(spread > 0, spread, 1)


class Scaled:
    """Experiments end to end, with zero mean and unit variance, and inputs after their dead time.

    Args:
        signals: The joined u, y and external p.
        lengths: Of the experiments.
        like: Another record, whose scaling to take.
    """

    def __init__(
        self, signals: Sequence[np.ndarray], lengths: Sequence[int], like: "Scaled | None"
    ) -> None:
        u, y, p = signals
        self.nu, self.ny, self.lengths = u.shape[1], y.shape[1], tuple(lengths)
        both = np.hstack([u, y])
        self.offset, self.scale = (like.offset, like.scale) if like else _moments(both)
        self.p_offset, self.p_scale = (like.p_offset, like.p_scale) if like else _moments(p)
        self.signals = np.hstack([np.ones((len(u), 1)), (both - self.offset) / self.scale])
        self.external = (p - self.p_offset) / self.p_scale
        blocks = 5 * max(BLOCKS // 5, round(len(u) / _LONGEST_BLOCK / 5))
        self.part = np.arange(len(u)) * blocks // len(u) % 5
        self.held_out = self.part == 3

    def __len__(self) -> int:
        return len(self.signals)

    def memory(self) -> int:
        """The samples after which the slowest output has mostly forgotten its value."""
        outputs = self.signals[:, -self.ny :].T
        likeness = (scipy.signal.correlate(y, y)[len(y) - 1 :] / len(y) for y in outputs)
        return max(int(np.argmax(each < 1 / np.e)) for each in likeness)

    def holding_out(self, part: int) -> "Scaled":
        """The same record, with another of its five interleaved parts held out."""
        other = copy.copy(self)
        other.held_out = self.part == part
        return other

    def without_external(self) -> "Scaled":
        other = copy.copy(self)
        other.external = self.external[:, :0]
        return other

    def with_inputs(self, u: np.ndarray) -> "Scaled":
        other = copy.copy(self)
        other.signals = np.hstack([self.signals[:, :1], u, self.signals[:, 1 + self.nu :]])
        return other

    def pieces(self, history: int, length: int, rows: int, skip: int = 0) -> Pieces:
        """Evenly spread pieces with about `rows` simulated samples in all.

        None starts within `skip` samples of its experiment's start, so that equations with
        different histories can be judged on the same samples.
        """
        skip, ends = max(skip, history), np.cumsum(self.lengths)
        length = max(1, min(length, max(self.lengths) - skip))
        # A short experiment is one piece, whose missing end does not count.
        spans = [(end - size + skip, end) for size, end in zip(self.lengths, ends, strict=True)]
        spans = [(first, end) for first, end in spans if first < end]
        stride = max(1.0, sum(end - first for first, end in spans) * length / rows)
        starts, stops = [], []
        for first, end in spans:
            last = max(first, end - length)
            count = 1 + int(np.ceil((last - first) / stride))
            starts.append(np.linspace(first, last, count).round().astype(int))
            stops.append(np.full(count, end))
        return self._cut(np.concatenate(starts), np.concatenate(stops), history, length)

    def consecutive(self, history: int, length: int, skip: int) -> Pieces:
        """Pieces of up to `length` that hold each sample once, but for the first `skip`."""
        ends, length = np.cumsum(self.lengths), min(length, max(self.lengths) - skip)
        starts = [
            np.arange(end - size + skip, end, length)
            for size, end in zip(self.lengths, ends, strict=True)
        ]
        return self._cut(
            np.concatenate(starts), np.repeat(ends, list(map(len, starts))), history, length
        )

    def _cut(self, start: np.ndarray, stop: np.ndarray, history: int, length: int) -> Pieces:
        index, stop = start[:, None] + np.arange(-history, length), stop[:, None]
        inside, index = (index < stop)[:, history:], np.minimum(index, stop - 1)
        held_out = self.held_out[index[:, history:]]
        return Pieces(
            self.signals[index], self.external[index], inside & ~held_out, inside & held_out
        )

    def windows(self, samples: int, rows: int = 4000) -> np.ndarray:
        """Windows of `[u, y]`, flattened with the oldest sample first."""
        signals = self.pieces(samples - 1, 1, rows).signals
        return signals[..., 1:].reshape(len(signals), -1)


def scaled(
    experiments: Sequence[Trajectory], delays: tuple[int, ...], like: Scaled | None = None
) -> Scaled:
    aligned = arriving(experiments, delays)
    return Scaled(joined(aligned), [len(each) for each in aligned], like)
