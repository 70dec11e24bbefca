"""Judging a controller on one of `benchmarks.plants`, and running many such jobs at once."""

import multiprocessing
import warnings
from collections.abc import Callable, Iterable
from concurrent.futures import ProcessPoolExecutor
from typing import Any, NamedTuple

import jax
import numpy as np

import lpvdpc_jax as dpc
from benchmarks.plants import Plant
from lpvdpc_jax.base.threads import cores, one_blas_thread


class Outcome(NamedTuple):
    cost: float
    settled: float  # The worst RMS error over a set point's last 10 samples, in % of their span.


def record(plant: Plant, seed: int = 0, samples: int = 2000) -> dpc.Trajectory:
    return dpc.Trajectory(*plant.record(seed, samples), dt=plant.dt)


def controller_for(plant: Plant, predictor: Any, scheduling: Any) -> dpc.Controller:
    """With the plant's own weights and limits."""
    cost, limits = dpc.Cost(plant.Q, rate=plant.rate), dpc.Limits(plant.bounds)
    options = {"scheduling": scheduling, "solver": dpc.ActiveSet(), "offset_free": True}
    return dpc.Controller(predictor, cost, limits, **options)


def _policy(controller: dpc.Controller, history: dpc.Trajectory) -> Callable[..., np.ndarray]:
    """For a run so short that `RealTime` would not repay its compiling."""
    state = controller.init(history)

    def step(y: np.ndarray, reference: np.ndarray) -> np.ndarray:
        nonlocal state
        state, plan = controller.step(state, y, reference)
        return np.asarray(plan.u[0])

    return step


def outcome(plant: Plant, controller: dpc.Controller, seed: int = 0, span: Any = None) -> Outcome:
    """The plant's task from rest, without a preview."""
    rest = (plant.u0, plant.output(np.array(plant.x0)))
    history = dpc.Trajectory(*(np.tile(value, (controller.predictor.past, 1)) for value in rest))
    step = _policy(controller._without_record(), history)
    cost, _, y = plant.track(lambda k, y, *_: step(y, plant.reference[k]), seed)
    ends = (y - plant.reference).reshape(-1, 50, y.shape[1])[:, -10:]
    errors = np.sqrt((ends**2).mean(1)) / (
        np.ptp(plant.reference, axis=0) if span is None else span
    )
    return Outcome(float(cost), 100 * float(errors.max()))


def _alone(function: Callable[..., Any], arguments: tuple[Any, ...]) -> Any:
    with warnings.catch_warnings(), one_blas_thread():  # Each core has a process already.
        warnings.simplefilter("ignore", dpc.DataWarning)
        result = function(*arguments)
    jax.clear_caches()
    print(arguments, result, flush=True)
    return result


def in_parallel(function: Callable[..., Any], jobs: Iterable[tuple[Any, ...]]) -> list[Any]:
    """A process for each core, for figures that are not times."""
    with ProcessPoolExecutor(cores(), multiprocessing.get_context("spawn")) as pool:
        return [job.result() for job in [pool.submit(_alone, function, each) for each in jobs]]
