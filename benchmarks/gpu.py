"""Studies and gradients on a GPU, beside this machine's CPU, XLA and qpax. It needs a GPU."""

import functools
import os
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any
from unittest import mock

import jax
import numpy as np

import lpvdpc_jax as dpc
from benchmarks import problems
from benchmarks.peers import Qpax
from benchmarks.plants import PLANTS
from benchmarks.report import best_of, in_fresh_process, table, timed
from benchmarks.tasks import record
from lpvdpc_jax.backends.choice import is_cuda
from lpvdpc_jax.base.threads import cores
from lpvdpc_jax.compiler.devices import local
from lpvdpc_jax.tuning.gradient import Evaluator
from lpvdpc_jax.tuning.parameters import Parameters

KEY = jax.random.key(0)
SECONDS = 3.0  # A timed study is at least so long, which hides its start and its kept rows.
GRADIENTS, QPAX_RUNS = 32_768, 8192


def _learned() -> tuple[Any, Any]:
    result = dpc.design(record(plant := PLANTS["valve"]), dpc.Limits(plant.bounds), progress=False)
    return result.controller, result.twin.draw()


def _plain(case: Callable[[], problems.Case]) -> tuple[Any, Any]:
    return (made := case()).controller, made.draw


CASES: dict[str, Callable[[], tuple[Any, Any]]] = {
    "Disc": lambda: _plain(problems.paper_disc),
    "Rig": lambda: _plain(problems.rig_size),
    "Saturated": lambda: _plain(problems.saturated),
    "4 × 4": lambda: _plain(problems.large),
    "LTI": lambda: _plain(lambda: problems.random_case("", 2, 10, 0.0, 0)),
    "Learned": _learned,
}


def _rate(controller: Any, draw: Any, devices: str) -> tuple[float, np.ndarray]:
    """Millions of steps a second with the summary, and the first runs' losses."""

    def study(runs: int) -> tuple[Any, Any]:
        found = dpc.monte_carlo(controller, draw, runs, KEY, devices=devices, progress=False)
        assert found.device == devices
        return found.summary(), found

    runs, losses = 64, study(64)[1].to_pandas()["loss"].to_numpy()
    while True:
        study(runs)  # XLA compiles for each size of chunk.
        if (seconds := timed(functools.partial(study, runs))[0]) >= SECONDS:
            return runs * len(draw(KEY).reference) / seconds / 1e6, losses
        runs = int(runs * min(30.0, 1.5 * SECONDS / seconds))


def _qpax(controller: Any, draw: Any) -> float:
    theirs, indices = controller.replace(solver=Qpax()), np.arange(QPAX_RUNS)
    batch = jax.jit(
        jax.vmap(lambda i: dpc.simulate(theirs, draw(jax.random.fold_in(KEY, i))).rms_error)
    )
    return QPAX_RUNS * len(draw(KEY).reference) / best_of(2, lambda: batch(indices)) / 1e6


def _row(name: str) -> tuple[Any, ...]:
    controller, draw = CASES[name]()
    (cpu, expected), (gpu, found) = (_rate(controller, draw, x) for x in ("cpu", "gpu"))
    with mock.patch.dict(os.environ, LPVDPC_NATIVE="0"):
        xla = _rate(controller, draw, "gpu")[0]
    qpax = _qpax(controller, draw) if name in ("Disc", "Rig") else ""
    return name, gpu, cpu, xla, qpax, float(np.abs(found / expected - 1).max())


def _gradient(devices: str) -> float:
    parameters = Parameters(dpc.examples.disc().controller, None)
    loss = dpc.losses.tracking()
    evaluate = Evaluator(parameters, dpc.examples.draw_disc, loss, GRADIENTS, 1, devices)
    seconds = best_of(4, lambda: evaluate(np.zeros(2), 1.0, KEY, GRADIENTS))
    assert evaluate.batch.backend.device == devices
    return seconds


def small_work(name: str) -> list[float]:
    """The first call in a process."""
    disc, draw = dpc.examples.disc(), dpc.examples.draw_disc
    study = functools.partial(dpc.monte_carlo, disc.controller, draw, key=KEY, progress=False)
    calls = {
        "design": _learned,
        "tune": lambda: dpc.tune(disc.controller, draw, KEY, progress=False),
        "simulate": lambda: dpc.simulate(disc.controller, disc.scenario),
        "monte_carlo": lambda: study(1000),
        "kernel": lambda: study(64, devices="gpu"),
    }
    return [timed(calls[name])[0]]


def _fresh(name: str, times: int = 1, **settings: str) -> list[float]:
    # This process holds JAX's share of the card's memory.
    settings |= {"XLA_PYTHON_CLIENT_PREALLOCATE": "false"}
    with tempfile.TemporaryDirectory() as cache:
        call = f"small_work({name!r})"
        return [
            in_fresh_process(__name__, call, LPVDPC_CACHE=cache, **settings)[0]
            for _ in range(times)
        ]


def measure(folder: Path) -> str:
    if not (cards := list(filter(is_cuda, local("gpu")))):
        return ""
    header = ("Million steps a second", "Our kernel", "Our CPU code", "XLA", "qpax", "Difference")
    rates, (gpu, cpu) = table(header, map(_row, CASES)), map(_gradient, ("gpu", "cpu"))
    small = [
        (f"`{name}`", (seen := _fresh(name)[0]), seen / _fresh(name, JAX_PLATFORMS="cpu")[0])
        for name in ("design", "tune", "simulate", "monte_carlo")
    ]
    first, cached = _fresh("kernel", 2)
    return "\n\n".join(
        [
            f"{len(cards)} × {cards[0].device_kind}, beside {cores()} cores.",
            rates,
            f"The value and gradient of {GRADIENTS:,} runs of the disc take {gpu:.2g} s, and "
            f"{cpu / gpu:.2g} times as long on the CPU. A first kernel is ready in {first:.2g} s, "
            f"and a cached one in {cached:.2g} s.",
            table(("Small work", "With the GPU (s)", "Times that without"), small),
        ]
    )
