"""A water tower that is sampled each hour, so that a day is a short plan."""

import numpy as np

import lpvdpc_jax as dpc

NAMES = {"u": ["pump", "demand"], "y": ["level"]}
BAND, DAY = (2.5, 5.5), 24


def days(count, seed):
    """The demand and the price."""
    rng, hours = np.random.default_rng(seed), 2 * np.pi * np.arange(count * DAY) / DAY
    demand = 60 + 25 * np.sin(hours) + np.repeat(rng.normal(0, 4, count), DAY)
    return demand, (1 + 0.5 * np.sin(hours - 0.5)) * np.exp(0.1 * rng.normal(size=len(hours)))


def run(policy, demand, steps):
    """The pump, the level and its readings, under `policy(k, reading)`."""
    rng, level, rows = np.random.default_rng(1), 4.0, []
    for k in range(steps):
        reading = level + 0.01 * rng.normal()
        rows.append((np.clip(policy(k, reading), 0, 160), level, reading))
        level += 0.004 * (rows[-1][0] - demand[k])
    return np.transpose(rows)


def log():
    """With its prices."""
    (demand, price), dial = days(20, 0), np.random.default_rng(0).uniform(*BAND, 40)
    u, _, y = run(lambda k, y: 60 + 70 * (dial[k // 12] - y), demand, len(demand))
    return dpc.Trajectory(np.c_[u, demand], y, dt=3600.0, names=NAMES), price


def at_rest(controller):
    past = controller.predictor.past
    return dpc.Trajectory(np.full((past, 2), 60.0), np.full(past, 4.0))


def loop(controller, steps=12, flat=False):
    """The bill, the pump and the level."""
    running, (demand, price) = dpc.RealTime(controller, at_rest(controller)), days(40, 5)

    def policy(k, y):
        return running.step(y, disturbance=demand[k:], price=None if flat else price[k:])[0][0]

    u, y, _ = run(policy, demand, steps)
    return u @ price[:steps], u, y
