"""Held-out loss against wall time: gradients, Optuna's TPE and random search."""

import time
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import table
from lpvdpc_jax.backends.batch import Batch
from lpvdpc_jax.tuning.gradient import Evaluator
from lpvdpc_jax.tuning.parameters import Parameters

FREE = {"Q": "per_step", "R": "per_step", "rate": "scalar", "reference_gain": None}
LOSS = dpc.losses.tracking() + 10 * dpc.losses.overshoot() + 20 * dpc.losses.movement()
_SEEDS, _SECONDS, _RUNS, _RANGE = 5, 30.0, 128, 7.0


def _simulator(parameters: Parameters) -> Any:
    """The loop that `tune` differentiates, compiled afresh in the same way but for values only."""
    evaluator = Evaluator(parameters, dpc.examples.draw_disc, LOSS, _RUNS)

    def value(shared: Any, index: Any) -> Any:
        return LOSS(evaluator.run(shared, index))

    def shared(vector: Any, key: Any, seeded: float = 1.0) -> Any:
        return evaluator._shared(vector, seeded, key)

    batch = Batch(value, shared(parameters.zero, jax.random.key(0)), _RUNS)
    return lambda vector, key, runs, seeded=1.0: batch.gather(
        shared(vector, key, seeded), 0, runs
    ).mean()


def _search(parameters: Parameters, seed: int, guided: bool) -> list[tuple[float, np.ndarray]]:
    """When each improvement came, for a search that starts from the paper's weights too."""
    import optuna

    jax.clear_caches()
    began, size, key = time.perf_counter(), len(parameters.zero), jax.random.key(seed)
    simulate, best, found, rng = _simulator(parameters), np.inf, [], np.random.default_rng(seed)
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    study = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=seed))
    study.enqueue_trial({str(i): 0.0 for i in range(size)})
    while time.perf_counter() - began < _SECONDS:
        if guided:
            trial = study.ask()
            vector = np.array([trial.suggest_float(str(i), -_RANGE, _RANGE) for i in range(size)])
        else:
            vector = rng.uniform(-_RANGE, _RANGE, size) * bool(found)
        value = simulate(vector, key, _RUNS)
        if guided:
            study.tell(trial, value)
        if value < best:
            best = value
            found.append((time.perf_counter() - began, vector))
    return found


def _gradients(controller: dpc.Controller, seed: int) -> list[tuple[float, np.ndarray]]:
    """The same for `tune`, by noting the vectors that it validates."""
    jax.clear_caches()
    began, found, best, original = time.perf_counter(), [], np.inf, Evaluator.__call__

    def noting(self: Evaluator, vector: Any, seeded: float, key: Any, runs: int) -> Any:
        nonlocal best
        result = original(self, vector, seeded, key, runs)
        if runs == _RUNS and seeded and result.loss < best:
            best = result.loss
            found.append((time.perf_counter() - began, vector))
        return result

    Evaluator.__call__ = noting
    try:
        dpc.tune(
            controller,
            dpc.examples.draw_disc,
            jax.random.key(seed),
            loss=LOSS,
            free=FREE,
            progress=False,
        )
    finally:
        Evaluator.__call__ = original
    return found


def measure(folder: Path) -> str:
    import matplotlib.pyplot as plt

    controller = dpc.examples.disc().controller
    parameters = Parameters(controller, FREE)
    judge, fresh = _simulator(parameters), jax.random.key(1000)
    paper = judge(parameters.zero, fresh, 2048, 0.0)
    methods = {
        "`tune`": lambda seed: _gradients(controller, seed),
        "Optuna's TPE": lambda seed: _search(parameters, seed, True),
        "Random search": lambda seed: _search(parameters, seed, False),
    }
    curves = {
        name: [
            np.array([(t, judge(x, fresh, 2048)) for t, x in method(seed)])
            for seed in range(_SEEDS)
        ]
        for name, method in methods.items()
    }
    aims = [curve[-1, 1] for curve in curves["Optuna's TPE"]]
    figure, ax = plt.subplots(figsize=(7, 3.2), layout="constrained")
    rows = []
    for index, (name, runs) in enumerate(curves.items()):
        for seed, curve in enumerate(runs):
            style = {"color": f"C{index}", "alpha": 0.7, "label": None if seed else name.strip("`")}
            ax.step([*curve[:, 0], _SECONDS], [*curve[:, 1], curve[-1, 1]], where="post", **style)
        final = np.array([curve[-1, 1] for curve in runs])
        reached = np.median(
            [min(c[c[:, 1] <= aim, 0], default=np.inf) for c, aim in zip(runs, aims, strict=True)]
        )
        spread = f"{np.median(final):.5f} ({final.min():.5f} to {final.max():.5f})"
        gain, first = (
            f"{100 * (1 - np.median(final) / paper):.1f} %",
            np.median([c[0, 0] for c in runs]),
        )
        rows.append(
            (name, spread, gain, float(first), float(reached) if np.isfinite(reached) else "never")
        )
    least = min(curve[-1, 1] for curve in curves["`tune`"])
    ax.set(
        xlabel="seconds, with compiling",
        ylabel="held-out loss",
        xlim=(0, _SECONDS),
        ylim=(0.99 * least, 1.2 * least),
    )
    ax.legend()
    figure.savefig(folder / "images" / "tuning.png", dpi=100)
    header = (
        "",
        "Final held-out loss: median (range)",
        "Gain over the paper's weights",
        "First result (s)",
        "Reaches TPE's final loss (s)",
    )
    start = f"{len(parameters.zero)} free parameters. The paper's weights give {paper:.5f}."
    return f"{start}\n\n{table(header, rows)}"
