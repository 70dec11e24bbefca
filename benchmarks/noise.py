"""Closed-loop cost of each form under output noise, relative to the model-based controller's."""

import warnings
from pathlib import Path
from typing import Any

import jax
import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import table

_RECORDS, _PILOTS, _SAMPLES, _STEPS = 100, 5, 200, 60
_FAILED = 10  # Times the model-based cost.
_WEIGHTS = (1e-3, 1e-2, 1e-1, 1.0, 1e1, 1e2)
_FORMS = {
    "Recursive (the default)": lambda w: {},
    "Recursive, no ridge": lambda w: {"regularization": 0.0},
    "Multi-step": lambda w: {"form": "multistep"},
    "Direct, 2-norm": lambda w: {"direct": dpc.Direct(two_norm=w)},
    "Direct, projection": lambda w: {"direct": dpc.Direct(projection=w)},
    "Direct, 2-norm and slack": lambda w: {"direct": dpc.Direct(two_norm=w, slack=1e3 * w)},
    "Direct, 1-norm (60 samples)": lambda w: {"direct": dpc.Direct(one_norm=w)},
}


class _Trials:
    """Records and scenarios of one example at one noise level, with the model-based costs."""

    def __init__(self, example: dpc.examples.Example, decibels: int) -> None:
        self.example, self.trials = example, []
        plant, external = example.scenario.plant, example.scenario.p.shape[1] > 0
        reference = np.repeat([0.5, -0.5, 0.0], _STEPS // 3)
        for index in range(_RECORDS + _PILOTS):
            first, second, third = jax.random.split(jax.random.key(index), 3)
            p = plant.scheduling(_SAMPLES) if external else None
            if external:
                u = dpc.signals.uniform(first, _SAMPLES, bounds=(-2.0, 2.0))
            else:  # This band covers the angles that the loop visits, and does not spin the disc.
                u = dpc.signals.multisine(first, _SAMPLES, bounds=(-0.25, 0.25), band=(0.01, 0.3))
            noise = plant.record(u, p).y.std() * 10 ** (-decibels / 20)
            data = plant.record(u, p, noise=noise, key=second)
            scenario = dpc.Scenario(plant, reference, p=p, noise=noise, key=third)
            data = data if external else data.with_schedule(dpc.sinc)
            self.trials.append((data, scenario, self._cost(example.baseline, scenario)))

    def _cost(self, controller: dpc.Controller, scenario: dpc.Scenario) -> float:
        run, cost = jax.device_get(dpc.simulate(controller, scenario)), controller.cost
        value = float(cost.Q) * np.sum((run.y - run.reference) ** 2) + float(cost.R) * np.sum(
            run.u**2
        )
        return np.inf if run.diverged else value

    def ratios(self, options: dict[str, Any], trials: slice) -> np.ndarray:
        direct, found = options.get("direct"), []
        samples = 60 if direct is not None and direct.one_norm is not None else _SAMPLES
        for data, scenario, baseline in self.trials[trials]:
            with warnings.catch_warnings(action="ignore", category=dpc.DataWarning):
                predictor = dpc.Predictor(dpc.DataDictionary(data[:samples], 2, 5), **options)
                found.append(
                    self._cost(self.example.controller.replace(predictor=predictor), scenario)
                    / baseline
                )
        return np.array(found)

    def cell(self, form: Any) -> str:
        weight = None
        if (direct := form(1.0).get("direct")) is not None:
            weights = _WEIGHTS if direct.one_norm is None else _WEIGHTS[:3]
            weight = min(
                weights, key=lambda w: np.median(self.ratios(form(w), slice(_RECORDS, None)))
            )
        ratios = self.ratios(form(weight), slice(_RECORDS))
        high = np.quantile(ratios, 0.9, method="higher")
        return f"{np.median(ratios):.2f}, {high:.2f}, {np.sum(ratios > _FAILED)}"


def measure(folder: Path) -> str:
    tables = []
    for name, example in (
        ("Example 1", dpc.examples.academic()),
        ("The paper's disc", dpc.examples.disc()),
    ):
        levels = [_Trials(example, decibels) for decibels in (60, 40, 20)]
        rows = [
            (form, *(level.cell(options) for level in levels)) for form, options in _FORMS.items()
        ]
        tables.append(table((name, "60 dB", "40 dB", "20 dB"), rows))
    return "\n\n".join(tables)
