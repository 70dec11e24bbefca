"""The wait for a first result, and for the command."""

import os
import subprocess
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.report import table

_SET_UP = """
import time, jax, numpy as np
jax.config.update("jax_enable_x64", True)
from lpvdpc_jax import *
keep_compiled()
disc, draw, key = examples.disc(), examples.draw_disc, jax.random.key(0)
controller = disc.controller
began = time.perf_counter()
jax.block_until_ready({call})
print(time.perf_counter() - began)
"""
_CALLS = {
    "`monte_carlo`": "monte_carlo(controller, draw, 100, key, progress=False)",
    "`simulate`": "simulate(controller, disc.scenario)",
    "`RealTime`": "RealTime(controller, Trajectory(np.zeros(2), np.zeros(2)))",
    "A step of `tune`": "tune(controller, draw, key, steps=1, progress=False)",
}


def _first_and_second(call: str) -> list[float]:
    command = [sys.executable, "-c", _SET_UP.format(call=call)]
    with tempfile.TemporaryDirectory() as cache:
        environment = os.environ | {"LPVDPC_CACHE": cache}
        return [float(subprocess.check_output(command, env=environment)) for _ in range(2)]


def _until_first_line(cache: str, *arguments: str) -> float:
    began, environment = time.perf_counter(), os.environ | {"LPVDPC_CACHE": cache}
    pipes = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.STDOUT}
    with subprocess.Popen([sys.executable, *arguments], env=environment, **pipes) as child:
        child.stdout.readline()
        return time.perf_counter() - began


def _step_command() -> str:
    import lpvdpc_jax as dpc

    with tempfile.TemporaryDirectory() as cache:
        dpc.save(path := f"{cache}/disc.npz", dpc.examples.disc().controller)
        step = ("-m", "lpvdpc_jax", "step", path)
        first = _until_first_line(cache, *step)
        commands = (step, ("-c", "import jax; print()"), ("-m", "lpvdpc_jax", "--help"))
        rounds = [[_until_first_line(cache, *each) for each in commands] for _ in range(3)]
    again, importing, helping = np.median(rounds, axis=0)
    return (
        f"`lpvdpc step` is ready after {first:.2g} s, and from then on after {again:.2g} s, which "
        f"is {again / importing:.2g} times as long as importing JAX. `lpvdpc --help` takes "
        f"{helping:.1g} s."
    )


def measure(folder: Path) -> str:
    rows = [(name, *_first_and_second(call)) for name, call in _CALLS.items()]
    return f"{table(('', 'First process (s)', 'Second (s)'), rows)}\n\n{_step_command()}"
