"""A small controller that plans once in several steps. The kept sample was made from it."""

import numpy as np

import lpvdpc_jax as dpc
from lpvdpc_jax.prediction.learned import LearnedPredictor

EVERY, HORIZON = 4, 21
OBSERVER = dpc.Observer([0.6, 0.3], 0.2)


def predictor(every=EVERY, offset=0.0, **options):
    """Of y[k] = 1.2 y[k-1] - 0.35 y[k-2] + 0.1 u[k-1] + 0.05 u[k-2], for y less the offset."""
    rng = np.random.default_rng(0)
    record = dpc.Trajectory(rng.uniform(-1, 1, 60), offset + rng.uniform(-1, 1, 60), dt=0.5 * EVERY)
    coefficients = np.array([[0, 0.05, -0.35], [0.15 * offset, 0.1, 1.2]])[None, :, :, None]
    return LearnedPredictor(dpc.DataDictionary(record, 2, 6, **options), coefficients, None, every)


def controller(every=EVERY, limits=None, offset=0.0, **options):
    options = {"solver": dpc.ActiveSet(), "offset_free": True, "observer": OBSERVER} | options
    cost = dpc.Cost(EVERY / every, 0.0, 0.5)
    return dpc.Controller(predictor(every, offset), cost, limits or dpc.Limits((-1, 1)), **options)


def at_rest(controller, u=0.0, y=0.0):
    past = controller.predictor.past
    return dpc.Trajectory(np.full(past, u), np.full(past, y))


def inputs(controller, readings, reference=0.5, **signals):
    state, found = controller.init(at_rest(controller)), []
    for y in readings:
        state, plan = controller.step(state, y, reference, **signals)
        found.append(plan.u[0, 0])
    return np.array(found)
