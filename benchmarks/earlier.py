"""Beside an earlier commit: the wait for a first result, a gradient, and saturated runs."""

import io
import os
import subprocess
import sys
import tarfile
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks.report import table

ROOT = Path(__file__).resolve().parents[1]
EARLIER = "71730a0"
_ROUNDS = 2
_SET_UP = """
import time, jax, numpy as np
jax.config.update("jax_enable_x64", True)
import lpvdpc_jax as dpc
{keep}
disc, draw, key = dpc.examples.disc(), dpc.examples.draw_disc, jax.random.key(0)
controller = disc.controller
began = time.perf_counter()
jax.block_until_ready({call})
print(time.perf_counter() - began)
"""
_CALLS = {
    "`monte_carlo`": "dpc.monte_carlo(controller, draw, 100, key, progress=False)",
    "`simulate`": "dpc.simulate(controller, disc.scenario)",
    "`RealTime`": "dpc.RealTime(controller, dpc.Trajectory(np.zeros(2), np.zeros(2)))",
    "a step of `tune`": "dpc.tune(controller, draw, key, steps=1, progress=False)",
}


_WARM = """
import sys, jax, numpy as np
jax.config.update("jax_enable_x64", True)
import lpvdpc_jax as dpc
from benchmarks import problems
from benchmarks.report import best_of
package = dpc.tune.__module__.rpartition(".")[0]  # They have moved with it.
Evaluator = sys.modules[f"{package}.gradient"].Evaluator
Parameters = sys.modules[f"{package}.parameters"].Parameters
rig, hard, key = problems.rig_size(), problems.saturated(), jax.random.key(0)
parameters = Parameters(rig.controller, None)
evaluate = Evaluator(parameters, rig.draw, dpc.losses.tracking(), 64)
print(best_of(9, lambda: evaluate(parameters.zero, 1.0, key, 64)))
print(best_of(5, lambda: dpc.monte_carlo(hard.controller, hard.draw, 2000, key, progress=False)))
"""
_WARM_NAMES = ("`tune`'s gradient of 64 runs of the rig", "2,000 runs of the saturated rig")


def _environment(cache: str) -> dict[str, str]:
    """The package comes from the working directory, and the benchmarks from here."""
    return os.environ | {"LPVDPC_CACHE": cache, "PYTHONPATH": str(ROOT)}


def _warm(source: Path | str) -> np.ndarray:
    environment = _environment(os.environ.get("LPVDPC_CACHE", ""))
    output = subprocess.check_output([sys.executable, "-c", _WARM], cwd=source, env=environment)
    return np.array(output.split(), float)


def _seconds(source: Path | str, cache: str, call: str, keep: str = "") -> float:
    command = [sys.executable, "-c", _SET_UP.format(keep=keep, call=call)]
    return float(subprocess.check_output(command, cwd=source, env=_environment(cache)))


def _round(earlier: str, call: str) -> list[float]:
    with tempfile.TemporaryDirectory() as cache:
        keep = "dpc.keep_compiled()"
        return [_seconds(earlier, cache, call), *(_seconds(ROOT, cache, call, keep) for _ in "12")]


def _until_first_line(cache: str, *arguments: str) -> float:
    began = time.perf_counter()
    pipes = {"stdin": subprocess.PIPE, "stderr": subprocess.PIPE}
    with subprocess.Popen([sys.executable, *arguments], env=_environment(cache), **pipes) as child:
        child.stderr.readline()
        return time.perf_counter() - began


def _step_command() -> str:
    import lpvdpc_jax as dpc

    imports = ("-c", "import sys, lpvdpc_jax; print(file=sys.stderr)")
    with tempfile.TemporaryDirectory() as cache:
        dpc.save(path := f"{cache}/disc.npz", dpc.examples.disc().controller)
        step = ("-m", "lpvdpc_jax", "step", path)
        first = _until_first_line(cache, *step)
        pairs = [[_until_first_line(cache, *each) for each in (step, imports)] for _ in range(3)]
    again, importing = np.median(pairs, axis=0)
    return (
        f"`lpvdpc step` is ready after {first:.2g} s, and from then on after {again:.2g} s, which "
        f"is {again / importing:.2g} times as long as importing the package."
    )


def measure(folder: Path) -> str:
    archive = subprocess.check_output(["git", "archive", EARLIER, "lpvdpc_jax"], cwd=ROOT)
    rows = []
    with tempfile.TemporaryDirectory() as earlier, tarfile.open(fileobj=io.BytesIO(archive)) as tar:
        tar.extractall(earlier, filter="data")
        warm = zip(_WARM_NAMES, _warm(earlier), _warm(ROOT), strict=True)
        for name, call in _CALLS.items():
            then, now, again = np.mean([_round(earlier, call) for _ in range(_ROUNDS)], axis=0)
            rows.append((f"First call: {name}", then, now, now / then, again, again / then))
        for name, then, now in warm:
            rows.append((name, then, now, now / then, "", ""))
    header = ("", f"{EARLIER} (s)", "Now (s)", "Ratio", "A second process (s)", "Ratio")
    return f"{table(header, rows)}\n\n{_step_command()}"
