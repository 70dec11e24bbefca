"""A first-order lag under a PI controller, which compiles quickly."""

import numpy as np

import lpvdpc_jax as dpc

DT = 0.5
PI = dpc.PID(1.0, 1.5, limits=dpc.Limits(u=(-4, 4), y=(None, 1.15)))


def _update(t, x, u, args):
    return x + DT * (args["gain"] * u - x) / args["lag"]


def lag(gain=1.0, lag=3.0):
    return dpc.plants.Discrete(_update, DT, 1, args={"gain": gain, "lag": lag})


def build(key, gain, time):
    return dpc.Scenario(lag(gain, time), np.ones(50), noise=0.002, key=key)


DRAW = dpc.Uncertain(build, gain=(0.7, 1.4), time=(2.0, 4.0))
