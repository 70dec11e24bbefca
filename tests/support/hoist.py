"""A drive whose gain and lag go as 1/p, and the job that it is designed for."""

import numpy as np

import lpvdpc_jax as dpc

DT, NOISE = 0.5, 0.002
CORNERS = [(0, 0.0), (10, 0.0), (10, 0.5), (40, 0.5), (40, -0.3), (70, -0.3), (85, 0.4), (110, 0.4)]
REFERENCE = np.interp(DT * np.arange(221) + 1e-9, *np.transpose(CORNERS))
FLAGS = ["--u", "u", "--y", "speed", "--p", "<mass>", "--u-min", -4, "--u-max", 4, "--preview"]


def advance(t, x, u, _, p):
    return x + 0.25 / p * (u / p - x)


PLANT = dpc.plants.Discrete(advance, dt=DT, states=1, scheduling=1)


def masses(steps, seed):
    rng = np.random.default_rng(seed)
    levels = np.repeat(rng.permutation(np.geomspace(0.7, 3, steps // 100 + 2)), 2)
    return np.interp(np.arange(steps), 50 * np.arange(len(levels)), levels)


def record(rows=1000, seed=0):
    rng, p, y = np.random.default_rng(seed), masses(rows, seed), np.zeros(rows)
    u = np.repeat(rng.uniform(-1, 1, rows // 8), 8) * p
    for k in range(rows - 1):
        y[k + 1] = advance(0, y[k], u[k], None, p[k])
    return u, y + NOISE * rng.normal(size=rows), p


def write_files(folder):
    table = np.column_stack([DT * np.arange(1000), *record()])
    np.savetxt(folder / "log.csv", table, "%.8g", ",", header="time,u,speed,<mass>", comments="")
    np.savetxt(folder / "job.csv", CORNERS, "%g", ",", header="time (s),speed", comments="")
    return [folder / "log.csv", *FLAGS, "--reference", folder / "job.csv"]


def inputs_of(controller):
    """A few steps with previews that are shorter than the horizon."""
    past, inputs = controller.predictor.past, []
    state = controller.init(dpc.Trajectory(np.zeros(past), np.zeros(past), np.ones(past)))
    for k in range(3):
        state, plan = controller.step(state, 0.01 * k, [0.0, 0.1, 0.2], p=[[1.0], [1.5], [2.5]])
        inputs.append(plan.u[0, 0])
    return np.array(inputs)
