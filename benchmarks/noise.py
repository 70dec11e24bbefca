"""Closed-loop cost of each form under output noise, relative to the model-based controller's."""

import warnings
from collections.abc import Callable
from concurrent.futures import ThreadPoolExecutor
from pathlib import Path
from typing import Any, NamedTuple

import equinox as eqx
import jax
import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import table
from lpvdpc_jax.base.threads import cores

_RECORDS, _PILOTS, _SAMPLES, _STEPS, _HORIZON = 100, 5, 200, 60, 5
_FAILED = 10  # Times the model-based cost.
_WEIGHTS = tuple(10.0 ** np.arange(-5, 3))


class _Form(NamedTuple):
    options: dict[str, Any]
    direct: Callable[[float], dpc.Direct] | None = None
    past: int | None = 2  # None leaves it, and whether to schedule, to `select`.
    samples: int = _SAMPLES


_FORMS = {
    "Recursive (the default)": _Form({}),
    "Recursive, no ridge": _Form({"regularization": 0.0}),
    "Recursive, past 6": _Form({}, past=6),
    "Recursive, by `select`": _Form({}, past=None),
    "Multi-step": _Form({"form": "multistep"}),
    "Multi-step, past 6": _Form({"form": "multistep"}, past=6),
    "Direct, 2-norm": _Form({}, lambda w: dpc.Direct(two_norm=w)),
    "Direct, projection": _Form({}, lambda w: dpc.Direct(projection=w)),
    "Direct, 2-norm and slack": _Form({}, lambda w: dpc.Direct(two_norm=w, slack=1e3 * w)),
    "Direct, 1-norm, 60 samples": _Form({}, lambda w: dpc.Direct(one_norm=w), samples=60),
}


class _Trial(NamedTuple):
    data: dpc.Trajectory
    scenario: dpc.Scenario
    model_based_cost: float


def _cost(controller: dpc.Controller, scenario: dpc.Scenario) -> float:
    run, cost = jax.device_get(dpc.simulate(controller, scenario)), controller.cost
    tracking, effort = np.sum((run.y - run.reference) ** 2), np.sum(run.u**2)
    return np.inf if run.diverged else float(cost.Q) * tracking + float(cost.R) * effort


def _trial(example: dpc.examples.Example, decibels: int, index: int) -> _Trial:
    plant, external = example.scenario.plant, example.scenario.p.shape[1] > 0
    first, second, third = jax.random.split(jax.random.key(index), 3)
    if external:
        p, u = plant.scheduling(_SAMPLES), dpc.signals.uniform(first, _SAMPLES, bounds=(-2.0, 2.0))
    else:  # This band covers the angles that the loop visits, and does not spin the disc.
        p, u = None, dpc.signals.multisine(first, _SAMPLES, bounds=(-0.25, 0.25), band=(0.01, 0.3))
    noise = plant.record(u, p).y.std() * 10 ** (-decibels / 20)
    data = plant.record(u, p, noise=noise, key=second)
    reference = np.repeat([0.5, -0.5, 0.0], _STEPS // 3)
    scenario = dpc.Scenario(plant, reference, p=p, noise=noise, key=third)
    data = data if external else data.with_schedule(dpc.sinc)
    return _Trial(data, scenario, _cost(example.baseline, scenario))


def _selected(like: dpc.Controller, trial: _Trial) -> dpc.Controller:
    if trial.scenario.p.shape[1]:
        return like.replace(predictor=dpc.select(trial.data, _HORIZON, schedules={}).predictor)
    record = dpc.Trajectory(trial.data.u, trial.data.y)
    chosen = dpc.select(record, _HORIZON, schedules={"sinc": dpc.sinc})
    return like.replace(predictor=chosen.predictor, scheduling=dpc.Frozen(chosen.schedule))


def _given(like: dpc.Controller, form: _Form, weight: float, trial: _Trial) -> dpc.Controller:
    dictionary = dpc.DataDictionary(trial.data[: form.samples], form.past, _HORIZON)
    direct = form.direct and form.direct(weight)
    predictor = dpc.Predictor(dictionary, direct=direct, **form.options)
    # `replace` would check the same settings again for each record.
    return eqx.tree_at(lambda controller: controller.predictor, like, predictor)


def _ratios(like: dpc.Controller, form: _Form, weight: float, trials: list[_Trial]) -> np.ndarray:
    def ratio(trial: _Trial) -> float:
        controller = (
            _selected(like, trial) if form.past is None else _given(like, form, weight, trial)
        )
        return _cost(controller, trial.scenario) / trial.model_based_cost

    ignored = warnings.catch_warnings(action="ignore", category=dpc.DataWarning)
    with ignored, ThreadPoolExecutor(cores()) as pool:
        return np.array([ratio(trials[0]), *pool.map(ratio, trials[1:])])  # The first compiles.


def _cell(like: dpc.Controller, form: _Form, trials: list[_Trial]) -> str:
    weight = 0.0
    if form.direct is not None:
        weight = min(_WEIGHTS, key=lambda w: np.median(_ratios(like, form, w, trials[_RECORDS:])))
    ratios = _ratios(like, form, weight, trials[:_RECORDS])
    figures = np.median(ratios), np.quantile(ratios, 0.9, method="higher")
    shown = (f"{value:.2f}" if value < _FAILED else f"{value:,.0f}" for value in figures)
    return f"{' / '.join(shown)} / {np.sum(ratios > _FAILED)}"


def measure(folder: Path) -> str:
    tables = []
    examples = {"Example 1": dpc.examples.academic(), "The paper's disc": dpc.examples.disc()}
    for name, example in examples.items():
        levels = [
            [_trial(example, decibels, index) for index in range(_RECORDS + _PILOTS)]
            for decibels in (60, 40, 20)
        ]
        rows = [
            (label, *(_cell(example.controller, form, trials) for trials in levels))
            for label, form in _FORMS.items()
        ]
        tables.append(table((name, "60 dB", "40 dB", "20 dB"), rows))
    return "\n\n".join(tables)
