"""The ideal on `benchmarks.plants`: nonlinear MPC that knows the model and the state."""

import dataclasses
import functools
from typing import Any

import casadi as ca
import numpy as np

from benchmarks.plants import PLANTS


@functools.cache
def ideal_cost(name: str, setpoints: tuple | None = None) -> float:
    """The task's cost. As for `Controller`, the horizon starts now, and has no preview."""
    ca.GlobalOptions.setNumpyMode(-1)  # A ufunc of a symbol gives a symbol.
    plant = dataclasses.replace(PLANTS[name], setpoints=setpoints or PLANTS[name].setpoints)
    nu, nx, ny = len(plant.u0), len(plant.x0), plant.reference.shape[1]
    depth, steps = len(plant.memory), plant.horizon - 1
    moves, given = ca.SX.sym("u", steps * nu), ca.SX.sym("p", nx + ny + depth * nu)

    def entries(vector: Any) -> np.ndarray:
        array = np.empty(vector.numel(), object)
        for index in range(len(array)):
            array[index] = vector[index]
        return array

    x, reference, before = np.split(entries(given), [nx, nx + ny])
    inputs, cost = list(before.reshape(depth, nu)), 0
    for u in entries(moves).reshape(steps, nu):
        cost += plant.rate * np.sum((u - inputs[-1]) ** 2)
        inputs.append(u)
        x = plant.advance(x, inputs)
        cost += plant.Q * sum((y - r) ** 2 for y, r in zip(plant.output(x), reference, strict=True))
    options = {"print_time": False, "ipopt": {"print_level": 0, "sb": "yes", "max_iter": 60}}
    solver = ca.nlpsol("ideal", "ipopt", {"x": moves, "p": given, "f": cost}, options)
    plan = np.tile(plant.u0, steps)

    def policy(k: int, y: np.ndarray, x: np.ndarray, inputs: list[np.ndarray]) -> np.ndarray:
        known = np.concatenate([x, plant.reference[k], *inputs[-depth:]])
        lower, upper = plant.bounds
        # One start stalls in a dead zone. Its kinks also keep IPOPT from calling a plan optimal.
        starts = (plan, lower, upper) if setpoints is None else (plan,)
        found = (solver(x0=start, p=known, lbx=lower, ubx=upper) for start in starts)
        best = np.ravel(min(found, key=lambda answer: float(answer["f"]))["x"])
        plan[:] = np.concatenate([best[nu:], best[-nu:]])
        return np.clip(best[:nu], lower, upper)

    return float(plant.track(policy)[0])
