"""Gradient steps on fresh runs, with held-out runs to choose by, and a checkpoint."""

import time
from pathlib import Path
from typing import Any, NamedTuple

import jax
import numpy as np

from lpvdpc_jax.base.archive import StrPath, read_archive, write_archive
from lpvdpc_jax.base.checks import as_count, as_nonnegative
from lpvdpc_jax.base.keys import run_key
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.studies.identity import require_same, stamp, traced
from lpvdpc_jax.tuning.chance import Penalty, SpecEvaluator
from lpvdpc_jax.tuning.gradient import Evaluation, Evaluator
from lpvdpc_jax.tuning.history import (
    COUNTED,
    NO_GRADIENT,
    SECONDS,
    best_row,
    history_row,
    is_better,
    rank,
)

_VERSION = 4
_VALIDATE_EVERY = 5
_STUCK = 20  # Steps, after which the misses must have fallen by a quarter.


class Diverging(ValueError):
    """There is no run to start from."""


class Effort(NamedTuple):
    """As `tune` takes them."""

    steps: int
    runs: int
    validation_runs: int
    patience: int
    learning_rate: float

    def checked(self) -> "Effort":
        rate = float(as_nonnegative(self.learning_rate, "learning_rate", zero=False))
        return Effort(*map(as_count, self[:4], self._fields), rate)  # pyright: ignore[reportCallIssue]


def _default_optimizer(learning_rate: float, steps: int) -> Any:
    import optax

    # Far from the optimum the loss is flat and its gradient tiny. A short memory and no epsilon
    # keep the steps long there.
    schedule = optax.cosine_decay_schedule(learning_rate, steps, alpha=0.03)
    return optax.adam(schedule, b1=0.7, b2=0.9, eps=1e-30)


class Descent:
    """From the starting controller, or from `vector`. `vectors` has a row for each of `history`."""

    def __init__(
        self,
        evaluate: Evaluator,
        key: Any,
        effort: Effort,
        optimizer: Any = None,
        checkpoint: StrPath | None = None,
        vector: np.ndarray | None = None,
    ) -> None:
        self._began, self.evaluate, self._key, self._effort = (
            time.perf_counter(),
            evaluate,
            key,
            effort,
        )
        self.chance = evaluate.chance if isinstance(evaluate, SpecEvaluator) else None
        self._accepted = self.chance.accepted if self.chance else 0.0
        self._rule = optimizer or _default_optimizer(effort.learning_rate, effort.steps)
        self._checkpoint, self._penalty, self._sloped = checkpoint, Penalty(), np.zeros(2, bool)
        resumes = checkpoint is not None and Path(checkpoint).exists()
        stored = read_archive(checkpoint, "tuning", _VERSION) if checkpoint and resumes else None
        if stored and not stored[0].get("first_move"):
            evaluate.first_move = False
        self._seeded = float(vector is not None)
        self.vectors = np.array([evaluate.parameters.zero if vector is None else vector], float)
        self._moments, self.first = self._rule.init(self.vectors[0]), self.validated(0)
        none = Evaluation(np.nan, np.zeros(0), 0, 0, np.zeros(len(Status)))
        self.history = np.array([history_row(0, self._seconds(), none, self.first)], float)
        if checkpoint is not None:
            self._header = self._stamp()
            if stored:
                require_same(checkpoint, stored[0], self._header)
                self._resume(stored[0]["version"], stored[1])

    def _seconds(self) -> float:
        return time.perf_counter() - self._began

    def judged(self, row: int, key: Any, runs: int) -> Evaluation:
        return self.evaluate(self.vectors[row], 1.0 if row else self._seeded, key, runs)

    def validated(self, row: int) -> Evaluation:
        runs = max(self._effort.validation_runs, self.chance.held_out if self.chance else 0)
        return self.judged(row, run_key(self._key, 0), runs)

    @property
    def best(self) -> int:
        return best_row(self.history, self._accepted)

    @property
    def rank(self) -> tuple[float, ...]:
        return rank(self.history[self.best], self._accepted)

    def controller(self, row: int) -> Any:
        parameters = self.evaluate.parameters
        if not (row or self._seeded):
            return parameters.start
        return parameters.controller(jax.numpy.asarray(self.vectors[row]))

    def _stamp(self) -> dict[str, Any]:
        evaluate, vector, key = self.evaluate, self.vectors[0], self._key
        settings = self._effort._asdict() | {"key": jax.random.key_data(key).tolist()}
        settings |= {"free": evaluate.parameters.free, "pass_rate": self.chance and self.chance[0]}
        shared = evaluate._shared(vector, 1.0, key)

        def both() -> Any:
            terms = evaluate.terms(shared, evaluate.run(shared, 0))
            return terms, self._rule.update(vector, self._moments, vector)

        probe = np.append(self.first.loss, self.first.each_passed if self.chance else [])
        return stamp(settings, traced(both)[0], probe) | {"first_move": evaluate.first_move}

    def _save(self, path: StrPath) -> None:
        arrays = {f"optimizer{i}": leaf for i, leaf in enumerate(jax.tree.leaves(self._moments))}
        arrays["history"], arrays["passed"] = np.hsplit(self.history, [COUNTED])
        arrays |= {"vectors": self.vectors, "penalty": np.hstack(self._penalty)}
        write_archive(path, "tuning", _VERSION, self._header, arrays | {"sloped": self._sloped})

    def _resume(self, version: int, arrays: dict[str, np.ndarray]) -> None:
        # Version 1 counted no status, and version 2 all those that it had.
        uncounted = [(0, 0), (0, COUNTED - arrays["history"].shape[1])]
        history = np.pad(
            arrays["history"], uncounted, constant_values=np.nan if version == 1 else 0
        )
        self.history = np.hstack(
            [history, arrays.get("passed", np.full((len(history), 2), np.nan))]
        )
        if version < 4:  # They kept two vectors, and had no specifications.
            self.vectors = np.repeat(self.vectors, len(history), axis=0)
            self.vectors[self.best], self.vectors[-1] = arrays["best"], arrays["vector"]
            self._sloped[:] = self.vectors[-1].any()
        else:
            self.vectors, self._sloped = arrays["vectors"], arrays["sloped"].copy()
            self._penalty = Penalty(arrays["penalty"][0], arrays["penalty"][1:])
        tree = jax.tree.structure(self._moments)
        self._moments = tree.unflatten(arrays[f"optimizer{i}"] for i in range(tree.num_leaves))
        self._began -= history[-1, SECONDS]

    def _is_over(self) -> bool:
        history, (steps, _, _, patience, _) = self.history, self._effort
        if len(history) > steps or not self.vectors.size or np.isinf(self.first.loss):
            return True
        if len(history) <= patience + 1:
            return False
        # Along a bound, a lower loss that just misses is on its way to being the best.
        recent = history[-patience:] if self.chance else ()
        if any(is_better(rank(row)[1:], self.rank[1:]) for row in recent):
            return False
        return not is_better(self.rank, self._rank_before(patience))

    def _rank_before(self, steps: int) -> tuple[float, ...]:
        return rank(self.history[best_row(self.history[:-steps], self._accepted)], self._accepted)

    def _is_stuck(self) -> bool:
        step, missed = len(self.history) - 1, self.rank[0]
        if not self.chance or not step or step % _STUCK or missed <= self._accepted:
            return False
        return step <= self._effort.steps / 2 and missed > 0.75 * self._rank_before(_STUCK - 5)[0]

    def _stepped(self, vector: np.ndarray, found: Evaluation, update: Any) -> np.ndarray:
        gradient = found.gradient
        self._sloped |= [gradient.any(), np.any(found.violation)]
        if self.chance:
            self._penalty, gradient = self._penalty.combined(found, self.chance)
        if found.failed + found.no_gradient >= self._effort.runs and not gradient.any():
            return (vector + self.vectors[self.best]) / 2  # Nothing shows the way out, so go back.
        change, self._moments = update(gradient, self._moments, vector)
        return np.clip(vector + np.asarray(change), -40, 40)

    def run(self, progress: bool) -> "Descent":
        steps, update = self._effort.steps, jax.jit(self._rule.update)
        with progress_bar(steps, len(self.history) - 1, "step", progress) as bar:
            while not self._is_over():
                step = len(self.history)
                vector, key = self.vectors[-1], run_key(self._key, step)
                if isinstance(self.evaluate, SpecEvaluator) and self._is_stuck():
                    vector = self.evaluate.jumped(vector, key)
                found = self.evaluate.train(vector, key)
                self.vectors = np.vstack([self.vectors, self._stepped(vector, found, update)])
                due = step % _VALIDATE_EVERY == 0 or step == steps
                row = history_row(
                    step, self._seconds(), found, self.validated(step) if due else None
                )
                self.history = np.vstack([self.history, row])
                if due and self._checkpoint is not None:
                    self._save(self._checkpoint)
                bar.set_postfix_str(f"held-out loss {self.rank[-1]:.4g}", refresh=False)
                bar.update()
        return self

    def require_start(self, advice: str) -> None:
        if np.isinf(self.first.loss):
            raise Diverging(
                "Every run of the starting controller diverges or has a loss that is not finite, "
                "so there is no gradient. Check one with dpc.simulate, and start from a stable "
                f"one. {advice}".strip()
            )

    def complaint(self) -> str | None:
        """Why its gradients could not lead anywhere."""
        if len(self.history) == 1:
            return None
        if not self._sloped.any() and np.all(self.history[1:, [3, 6]].sum(1) >= self._effort.runs):
            return (
                f"No training run had a finite gradient, so tune returns its start. {NO_GRADIENT}"
            )
        if self.chance and not self._sloped[1] and self.rank[0] > self._accepted:
            return (
                "The gradient of the specifications was zero throughout. Bound a number that "
                "varies smoothly, and check that the free settings act on it."
            )
        if not self._sloped.any():
            return (
                "The gradient was zero throughout, so tune returns its start. A loss that counts, "
                "or that passes or fails, has none: give that as specs=. Else check that the free "
                "settings act on the loss."
            )
        return None
