"""A nonlinear plant that has the paper's form exactly, and its optimal plan by SciPy."""

import functools

import jax.numpy as jnp
import numpy as np
from scipy.optimize import minimize

import lpvdpc_jax as dpc
from tests.support.oracles import System

SYSTEM = System.random(0)
HORIZON = 5


def _p(u, y, xp=np):
    """Of the present input, the present output and the one before."""
    return 0.5 + 0.5 * xp.tanh(u[-1, :1] + 0.5 * y[-1, :1] - 0.5 * y[-2, 1:])


def _traced(u, y):
    return _p(u, y, jnp)


SCHEDULE = dpc.Windowed(_traced, samples=2)
REST = dpc.Trajectory(np.zeros((3, 2)), np.zeros((3, 2)))


def respond(u, known):
    """All outputs, of which the first three or more are `known`."""
    y = list(np.asarray(known))
    for k in range(len(y), len(u)):
        p = np.array([_p(u[: j + 1], np.array(y[: j + 1])) for j in (k - 2, k - 1, k - 1)])
        y.append(SYSTEM.respond(u[k - 2 : k + 1], y[-2:], p)[-1])
    return np.array(y)


def record(samples=150):
    u = np.random.default_rng(0).uniform(-1, 1, (samples, 2))
    return dpc.Trajectory(u, respond(u, REST.y))


@functools.cache
def predictor():
    return dpc.Predictor(dpc.DataDictionary(record().with_schedule(SCHEDULE), 2, HORIZON))


def optimum(history, newest, reference, Q=1.0, R=0.05, u=None, y=None, du=None):
    def outputs(x):
        inputs = np.vstack([history.u, x.reshape(-1, 2)])
        return respond(inputs, np.vstack([history.y, newest]))[-HORIZON:]

    def cost(x):
        return np.sum(Q * (outputs(x) - reference) ** 2) + R * np.sum(x**2)

    def room(x):
        plan = x.reshape(-1, 2)
        signals = (plan, outputs(x)[1:], np.diff(plan, axis=0, prepend=history.u[-1:]))
        boxes = (np.clip(box or (-1e3, 1e3), -1e3, 1e3) for box in (u, y, du))
        pairs = zip(signals, boxes, strict=True)
        return np.concatenate([[s - low, high - s] for s, (low, high) in pairs], axis=None)

    constraints = {"type": "ineq", "fun": room}
    options = {"constraints": constraints, "jac": "3-point", "options": {"maxiter": 300}}
    found = minimize(cost, np.zeros(2 * HORIZON), method="SLSQP", tol=1e-15, **options)
    assert room(found.x).min() > -1e-9
    return found.x.reshape(-1, 2), outputs(found.x)
