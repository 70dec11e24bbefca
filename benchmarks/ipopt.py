"""A learned controller in a study, beside CasADi and IPOPT on the same predictor."""

import functools
from pathlib import Path
from typing import Any

import casadi
import jax
import numpy as np

import lpvdpc_jax as dpc
from benchmarks.plants import PLANTS, Plant
from benchmarks.report import best_of, table, timed
from benchmarks.tasks import record

KEY, HORIZON, RUNS = jax.random.key(0), 20, 400
_HORIZONS = (25, 50, 120, 200)


class Ipopt:
    """Single shooting with exact derivatives, from the shifted plan, for one input and output."""

    def __init__(self, plant: Plant, learned: dpc.Learned) -> None:
        network, theta = learned.predictor.schedule, np.asarray(learned.predictor._coefficients)
        weights, bias, centre = map(np.array, (network.weights, network.bias, network.centre))
        self.past, self.bounds, lags = learned.predictor.past, plant.bounds, theta.shape[2] - 1
        dead, read = learned.predictor._shape.dead, max(network.delays, default=0)
        moves, given = casadi.SX.sym("u", HORIZON), casadi.SX.sym("given", 2 * self.past + 2)
        *known, reference = casadi.vertsplit(given)
        u, y, p = known[: self.past] + casadi.vertsplit(moves), known[self.past :], {}

        def basis(k: int) -> Any:
            if k not in p:
                samples = range(k + 1 - weights.shape[1], k + 1)
                window = casadi.vcat([casadi.vertcat(u[j - read], y[j]) - centre for j in samples])
                p[k] = casadi.vertcat(
                    1, casadi.tanh(casadi.DM(weights.reshape(len(bias), -1)) @ window + bias)
                )
            return p[k]

        for k in range(self.past + 1, self.past + HORIZON):
            pairs = zip(theta[0, 0], range(k - lags, k), strict=False)
            y.append(
                sum(
                    casadi.horzcat(1, u[j - dead], y[j]) @ casadi.DM(own) @ basis(j)
                    for own, j in pairs
                )
            )
        cost = plant.Q * casadi.sumsqr(casadi.vcat(y[self.past :]) - reference)
        cost += plant.rate * casadi.sumsqr(casadi.diff(casadi.vcat(u[self.past - 1 :])))
        options = {"print_level": 0, "sb": "yes", "tol": 1e-6, "warm_start_init_point": "yes"}
        options |= {"mu_init": 1e-5}
        problem = {"x": moves, "p": given, "f": cost}
        self.solver = casadi.nlpsol("plan", "ipopt", problem, {"ipopt": options, "print_time": 0})

    def along(self, run: dpc.Run, u0: float) -> np.ndarray:
        """Its input at each sample of a run from rest, given that run's past."""
        u, y = np.asarray(run.u)[:, 0], np.asarray(run.measurement)[:, 0]
        u, y = np.pad(u, (self.past, 0), constant_values=u0), np.pad(y, (self.past, 0), "edge")
        start, found = {"x0": np.full(HORIZON, u0)}, []
        for k, reference in enumerate(np.asarray(run.reference)[:, 0]):
            given = np.hstack([u[k : k + self.past], y[k : k + self.past + 1], reference])
            best = self.solver(p=given, lbx=self.bounds[0], ubx=self.bounds[1], **start)
            plan, dual = (np.ravel(best[name]) for name in ("x", "lam_x"))
            start = {"x0": np.append(plan[1:], plan[-1]), "lam_x0": np.append(dual[1:], 0)}
            found.append(plan[0])
        return np.array(found)


def _controller(plant: Plant, predictor: Any) -> dpc.Controller:
    cost, limits = dpc.Cost(plant.Q, rate=plant.rate), dpc.Limits(plant.bounds)
    return dpc.Controller(predictor, cost, limits, solver=dpc.ActiveSet())


def _by_horizon(plant: Plant, learned: dpc.Learned, draw: Any) -> list[Any]:
    """The time of a step of the same equation, and the power of the horizon that it grows as."""
    own, times = learned.predictor, []
    for horizon in _HORIZONS:
        experiments, shape = own.dictionary.experiments, own._shape
        dictionary = dpc.DataDictionary(
            experiments, own.dictionary.past, horizon, delay=shape.delays
        )
        longer = type(own)(dictionary, own._coefficients[0, :, :-1], own.schedule)
        study = functools.partial(dpc.monte_carlo, _controller(plant, longer), draw, progress=False)
        seconds = best_of(3, functools.partial(study, RUNS // 4, KEY))
        times.append(1e6 * seconds / (RUNS // 4 * len(draw(KEY).reference)))
    return [*times, np.polyfit(np.log(_HORIZONS), np.log(times), 1)[0]]


def _rows(name: str) -> tuple[tuple[Any, ...], ...]:
    plant = PLANTS[name]
    data = record(plant)
    learned, twin = dpc.learn(data, HORIZON, progress=False), dpc.Twin(data, progress=False)
    controller, draw = _controller(plant, learned.predictor), twin.draw()
    study = dpc.monte_carlo(controller, draw, 4, KEY, progress=False)
    peer, run, u0 = Ipopt(plant, learned), study.replay(0), float(study.setting(0)[1].u0[0])
    pairs = []
    for _ in range(3):
        ours = timed(lambda: dpc.monte_carlo(controller, draw, RUNS, KEY, progress=False))[0]
        theirs, inputs = timed(lambda: peer.along(run, u0))
        pairs.append((ours / RUNS, theirs))
    ours, theirs = 1e6 * np.median(pairs, axis=0) / len(run.u)
    distance = np.median(np.abs(inputs - run.u[:, 0])) / np.ptp(plant.bounds)
    beside = (name, ours, theirs, theirs / ours, float(distance))
    return beside, (name, *_by_horizon(plant, learned, draw))


def measure(folder: Path) -> str:
    header = ("Plant", "`monte_carlo` (µs a step)", "IPOPT (µs a step)", "Ratio", "Distance in u")
    beside, longer = zip(*map(_rows, ("valve", "vusse")), strict=True)
    horizons = ("µs a step at horizon", *map(str, _HORIZONS), "Power of the horizon")
    return f"{table(header, beside)}\n\n{table(horizons, longer)}"
