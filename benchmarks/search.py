"""Tuning to specifications, against Optuna's TPE around the same `monte_carlo`."""

import time
from pathlib import Path

import numpy as np

from benchmarks.report import alone, number, table
from benchmarks.spec_problems import PROBLEMS
from benchmarks.specs import studied, tuned
from lpvdpc_jax.tuning.parameters import Parameters

_RUNS, _PASSING, _RANGE, _AS_GOOD, _PATIENCE = 1000, 0.96, 5.0, 1.1, 10


def ours(name: str, free: str) -> list[float]:
    """The free numbers, the seconds until its runs pass and until it ends, and the loss."""
    problem = PROBLEMS[name]()
    began, found = time.perf_counter(), tuned(problem, getattr(problem, free), 0)
    history, seconds = found.history, time.perf_counter() - began
    first = min(history["seconds"][history["validation_passed"] >= _PASSING], default=np.inf)
    return [
        len(Parameters(problem.controller, getattr(problem, free)).zero),
        first,
        seconds,
        found.loss,
    ]


def theirs(name: str, free: str, aim: float, limit: float) -> list[float]:
    """The seconds until its runs pass and until their loss is at the `aim`, and its least loss."""
    import optuna

    problem = PROBLEMS[name]()
    parameters = Parameters(problem.controller, getattr(problem, free))
    names = list(map(str, range(len(parameters.zero))))
    optuna.logging.set_verbosity(optuna.logging.ERROR)
    search = optuna.create_study(sampler=optuna.samplers.TPESampler(seed=0))
    search.enqueue_trial(dict.fromkeys(names, 0.0))
    began, first, least = time.perf_counter(), np.inf, np.inf
    while least > aim and time.perf_counter() - began < limit:
        trial = search.ask()
        vector = np.array([trial.suggest_float(each, -_RANGE, _RANGE) for each in names])
        found = studied(problem, parameters.controller(vector), _RUNS)
        if found.pass_probability >= _PASSING:
            first, least = min(first, time.perf_counter() - began), min(least, found.mean_loss)
            search.tell(trial, -10 - 1 / found.mean_loss)  # TPE goes by the order alone.
        else:  # Each specification's own rate guides it while no run meets both.
            search.tell(
                trial, -found.pass_probability - np.mean([*found.pass_probabilities.values()])
            )
    return [first, time.perf_counter() - began if least <= aim else np.inf, least]


def measure(folder: Path) -> str:
    rows = []
    for name in PROBLEMS:
        for free in ("many", "few"):
            size, *own, loss = alone(__name__, f"ours({name!r}, {free!r})")
            limit = _PATIENCE * own[1]
            *times, least = alone(
                __name__, f"theirs({name!r}, {free!r}, {_AS_GOOD * loss}, {limit})"
            )
            row = [name, int(size)]
            for ours_, rival in zip(own, times, strict=True):
                over = "over " * (rival == np.inf)
                rival = limit if over else rival
                row += [f"{ours_:.1f}", f"{over}{rival:.1f}", over + number(rival / ours_)]
            rows.append((*row, least / loss if np.isfinite(least) else "none passed"))
    header = ("", "Free numbers", "Passes: `tune` (s)", "TPE (s)", "Ratio")
    header += ("Ends: `tune` (s)", "TPE is as good (s)", "Ratio", "TPE's loss over `tune`'s")
    return table(header, rows)
