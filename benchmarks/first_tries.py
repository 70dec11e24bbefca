"""The first logs that people take of an oven, at 2 Hz. The plant is linear, with no dead time."""

from collections.abc import Callable
from dataclasses import dataclass

import numpy as np

import lpvdpc_jax as dpc

Law = Callable[[int, float], float]  # From the row and the temperature to the power.


@dataclass(frozen=True)
class Try:
    law: Callable[[], Law]
    gain: float = 4.0
    lags: tuple[float, float] = (260.0, 50.0)
    noise: float = 0.15

    def run(self, law: Law, rows: int = 1500) -> dpc.Trajectory:
        rng, core, wall, found = np.random.default_rng(0), 0.0, 0.0, []
        for k in range(rows):
            y = round(4 * (24 + wall + self.noise * rng.normal())) / 4
            found.append((u := float(np.clip(law(k, y), 0, 100)), y))
            core += 0.5 * (self.gain * u - core) / self.lags[0]
            wall += 0.5 * (core - wall) / self.lags[1]
        return dpc.Trajectory(*np.array(found).T, dt=0.5)

    def record(self) -> dpc.Trajectory:
        return self.run(self.law())

    def settled_error(self, controller: dpc.Controller, reference: float = 150.0) -> float:
        """In degrees, a quarter of an hour after a cold start."""
        past = controller.predictor.past
        loop = dpc.RealTime(controller, dpc.Trajectory(np.zeros(past), np.full(past, 24.0)))
        run = self.run(lambda _, y: loop.step(y, reference)[0][0], 2000)
        return float(abs(run.y[-200:].mean() - reference))


def _along_a_ramp() -> Law:
    total = 0.0

    def law(k: int, y: float) -> float:
        nonlocal total
        error = np.interp(k, [0, 350, 700, 900, 1200], [50, 55, 140, 165, 220]) - y
        total = np.clip(total + 0.01 * error, 0, 100)
        return float((5 * error + total) * (k < 1250))

    return law


TRIES = {
    "A single step": Try(lambda: lambda k, _: 60 * (k >= 50)),
    "A pulse": Try(lambda: lambda k, _: 100 * (40 <= k < 380), 6.0, (400.0, 35.0), 0.25),
    "A PI loop along a ramp": Try(_along_a_ramp, noise=1.0),
    "A step before the first row": Try(lambda: lambda k, _: 60),
}
