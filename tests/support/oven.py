"""An oven at 130 degrees, whose sensor or heater goes wrong. A kept sample is its design."""

from typing import NamedTuple

import numpy as np

import lpvdpc_jax as dpc
from tests.support.samples import SAMPLES

DT, SET_POINT, HOLDING = 2.0, 130.0, 52.1
SAMPLE = SAMPLES / "controller-v3-guarded.npz"


def _rates(x, u, gain=1.0, loss=0.0):
    """A sensor behind a core that loses more when it is hot."""
    rise = x[1] - 20
    return (x[1] - x[0]) / 15, (2.4 * gain * u - (1 + loss) * rise - rise**2 / 800) / 120


def run(policy, steps, start=SET_POINT, u=HOLDING, change=lambda k: {}):
    """The true temperatures under `policy(k, reading)`, which acts three samples later."""
    rng, x, sent, found = np.random.default_rng(0), np.array([start, start]), [u] * 3, []
    for k in range(steps):
        found.append(x[0])
        sent.append(policy(k, round(x[0] + 0.1 * rng.normal(), 2)))
        for _ in range(2):
            x = x + DT / 2 * np.array(_rates(x, sent[-4], **change(k)))
    return np.array(found)


def log():
    rng, readings = np.random.default_rng(1), []
    u = np.repeat(rng.uniform(0, 100, 60).round(1), rng.integers(5, 70, 60))[:2000]
    run(lambda k, y: (readings.append(y), u[k])[1], len(u))
    return dpc.Trajectory(u, readings, dt=DT, names={"u": ["heater"], "y": ["temp"]})


def at_rest(controller, u=HOLDING, y=SET_POINT):
    past = controller.predictor.past
    return dpc.Trajectory(np.full(past, u), np.full(past, y))


class Trace(NamedTuple):
    temp: np.ndarray
    u: np.ndarray
    status: np.ndarray

    @property
    def ok(self):
        return self.status == dpc.Status.SOLVED


def closed(loop, rest, sensor=None, actuator=None, *, steps=700, told=True, called=1, **options):
    """With the fault from step 100 on. `loop` is a `RealTime`, or anything like it."""
    loop.reset(rest)
    reference, more = options.pop("reference", None), options.pop("more", lambda k: {})
    acting, answers = float(rest.u[-1, 0]), []

    def policy(k, y):
        nonlocal acting
        if k % called:
            answers.append(answers[-1])
            return acting
        y = sensor(k - 100, y) if sensor and k >= 100 else y
        given = {"applied": acting} if told else {}
        u, status = loop.step(y, reference(k) if reference else SET_POINT, **given, **more(k))
        answers.append((u[0], status))
        acting = actuator(u[0]) if actuator and k >= 100 else u[0]
        return acting

    temp = run(policy, steps, float(rest.y[-1, 0]), float(rest.u[-1, 0]), **options)
    return Trace(temp, *np.array(answers).T)
