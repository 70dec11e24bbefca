"""Specifications that must hold in a share of the runs: a chance constraint beside the loss.

Few runs are near a bound, and only those say how to pass more. So each step first makes many runs
without derivatives, and then differentiates the ones that matter.
"""

import functools
import math
import operator
from collections.abc import Sequence
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jaxtyping import Array
from scipy.special import expit

from lpvdpc_jax.backends.batch import Batch
from lpvdpc_jax.backends.choice import Demand
from lpvdpc_jax.base.keys import generator
from lpvdpc_jax.base.linalg import entry
from lpvdpc_jax.compiler.parallel import in_threads
from lpvdpc_jax.simulation.losses import overall
from lpvdpc_jax.simulation.metrics import Measures, Spec, View
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.tally import steps_by_status
from lpvdpc_jax.tuning.gradient import Evaluation, Evaluator, Shared

_SOFTNESS = 0.1, 0.02  # Of the interquartile range of a margin, and at least.
_SAFE = 12.0  # So many times that within its bound, a run pulls no more.
_GAINS = (
    2.0,
    0.1,
)  # Proportional and integral, from the log of the misses to the log of the penalty.
_MOST_PENALTY = 3.0  # The logarithm of its integral part.
_JUMPS, _REACH = 48, 2.0  # Random trials when the descent is stuck, and their spread.
_MEMORY = 0.8  # Of the gradients' sizes.


class Chance(NamedTuple):
    """Tuning aims at fewer misses than are allowed, so that fresh runs can prove the pass rate."""

    pass_rate: float

    def _runs(self, misses: int) -> int:
        """Among which so many may miss."""
        return math.ceil(round(misses / (1 - self.pass_rate), 6))

    screened = property(lambda self: self._runs(12))  # In each step.
    held_out = property(lambda self: self._runs(50))
    proof = property(lambda self: self._runs(400))  # They prove the rate if 90 % of that many miss.
    aim = property(lambda self: 0.62 * (1 - self.pass_rate))
    accepted = property(lambda self: 0.75 * (1 - self.pass_rate))


class Penalty(NamedTuple):
    """How much the violation counts against the loss, when both gradients have the same size."""

    # It starts low and rises. The violation alone would lead to a needlessly violent loop.
    integral: Any = -1.5
    sizes: Any = (0.0, 0.0)

    def combined(self, found: Evaluation, chance: Chance) -> tuple["Penalty", np.ndarray]:
        both = np.stack([found.gradient, found.violation])
        now = np.linalg.norm(both, axis=1)
        sizes = np.where(self.sizes, _MEMORY * np.array(self.sizes) + (1 - _MEMORY) * now, now)
        error = np.log((1 - found.passed + 0.1 * chance.aim) / (1.1 * chance.aim))
        error = min(error, 1.0)
        integral = np.clip(self.integral + _GAINS[1] * error, -_MOST_PENALTY, _MOST_PENALTY)
        share = expit(integral + _GAINS[0] * error)
        return Penalty(integral, sizes), [1 - share, share] / np.maximum(sizes, 1e-300) @ both


def _pulls(margins: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """The slope of a soft count of the misses, for each run and margin, and each run's share in it.

    It falls slowly beyond the bound, so that a start which misses by far is still drawn in.
    """
    lower, upper = np.quantile(margins, [0.25, 0.75], axis=0)
    soft = np.maximum(_SOFTNESS[0] * (upper - lower), _SOFTNESS[1])
    # Without an end, a bound that is far from binding would steer once its gradient is scaled up.
    slopes = (margins > -_SAFE * soft) * expit(margins / soft) / (soft + np.maximum(margins, 0))
    return slopes, (slopes * np.maximum(soft, margins)).sum(1)


class SpecEvaluator(Evaluator):
    """A call judges without derivatives. `train` gives two gradients, of `runs` runs each."""

    def __init__(self, specs: Sequence[Spec], chance: Chance, *given: Any) -> None:
        super().__init__(*given)
        self._measures, self.chance, runs = Measures((), tuple(specs)), chance, self._demand.runs
        self._screened, terms = max(runs, chance.screened), len(self.loss._tails) + len(specs)
        self._blank = (np.zeros(2 * runs, np.int32), np.ones((2 * runs, terms)))

    @functools.cached_property
    def _batches(self) -> list[Batch]:
        runs, calls, _ = self._demand
        many, chosen = Demand(self._screened, calls), Demand(2 * runs, calls)
        jobs: Any = [
            lambda: self._compiled(self._screen, many, self._blank),
            lambda: self._differentiating(chosen, self._blank),
        ]
        return list(in_threads(operator.call, jobs))

    @property
    def batch(self) -> Batch:  # pyright: ignore[reportIncompatibleVariableOverride]
        return self._batches[0]

    def close(self) -> None:
        for batch in self._batches:
            batch.close()

    def _shared(self, vector: Any, seeded: float, key: Any, more: Any = ()) -> Shared:
        return super()._shared(vector, seeded, key, (self._measures, *(more or self._blank)))

    def _terms(self, shared: Shared, view: View) -> Array:
        margins = [spec._margin(view) for spec in shared.more[0].specs]
        return jnp.hstack([shared.loss._parts(view.run), *margins])

    def terms(self, shared: Shared, run: Run) -> Array:
        return self._terms(shared, View(run))

    def _task(self, shared: Shared, index: Array) -> tuple[Array, Array]:
        indices, rows = (entry(jnp.asarray(x), index % len(x)) for x in shared.more[1:])
        return indices, rows[None]

    def _screen(self, shared: Shared, index: Array) -> tuple[Array, Array, Array]:
        view = View(run := self.run(shared, index))
        terms = jnp.where(run.diverged, jnp.nan, self._terms(shared, view))
        return terms, jnp.stack(shared.more[0].of(view)[1]), steps_by_status(run)

    def _judge(self, shared: Shared, runs: int) -> tuple[Evaluation, np.ndarray, np.ndarray]:
        """Also the loss's parts and the margins of each run."""
        terms, holds, steps = self.batch.gather(shared, 0, runs)
        parts, margins = np.hsplit(terms, [len(self.loss._tails)])
        good: Any = np.isfinite(parts).all(1)
        holds &= good[:, None]
        loss = overall(self.loss, parts[good]) if good.any() else np.inf
        none, passed = np.zeros(len(shared.vector)), (float(holds.all(1).mean()), holds.mean(0))
        found = Evaluation(loss, none, int(np.sum(~good)), 0, steps.sum(0), *passed, none)
        return found, parts, margins

    def __call__(self, vector: Any, seeded: float, key: Any, runs: int) -> Evaluation:
        return self._judge(self._shared(vector, seeded, key), runs)[0]

    def jumped(self, vector: np.ndarray, key: Any) -> np.ndarray:
        """The best of some random points about `vector` and about the start, or `vector` itself.

        The misses have local minima, and plateaus where a weight has ceased to matter.
        """
        rng, settings = generator(key), self.parameters.unravel(vector)

        def trial(centre: np.ndarray) -> np.ndarray:
            moves = jax.tree.map(lambda x: np.full(x.shape, rng.normal(0, _REACH)), settings)
            return centre + np.concatenate([x.ravel() for x in jax.tree.leaves(moves)])

        def passed(point: np.ndarray) -> float:
            return self(point, 1.0, key, self._screened).passed

        return max([vector, *(trial(vector * (k % 2)) for k in range(_JUMPS))], key=passed)

    def train(self, vector: Any, key: Any) -> Evaluation:
        found, parts, margins = self._judge(self._shared(vector, 1.0, key), self._screened)
        if not len(good := np.flatnonzero(np.isfinite(parts).all(1))):
            return found
        runs, size = self._demand.runs, parts.shape[1]
        slopes, shares = _pulls(
            np.nan_to_num(margins[good], nan=1e100, posinf=1e100, neginf=-1e100)
        )
        nearest, first = np.argsort(-shares, kind="stable")[:runs], good[:runs]
        indices, rows = (np.zeros_like(each) for each in self._blank)
        indices[: (count := len(first))], indices[count : 2 * count] = first, good[nearest]
        rows[:count, :size] = self.loss._shares(parts[first])
        rows[count : 2 * count, size:] = slopes[nearest]
        shared = self._shared(vector, 1.0, key, (indices, rows))
        gradients = self._batches[1].gather(shared, 0, 2 * count)[1]
        (gradient, lost), (violation, more) = (
            self._summed(shared, half, np.ones((count, 1))) for half in np.split(gradients, 2)
        )
        return found._replace(gradient=gradient, violation=violation, no_gradient=lost + more)
