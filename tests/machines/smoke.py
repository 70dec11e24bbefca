"""What depends on the system, quickly and without pytest: `python -m tests.machines.smoke`."""

import contextlib
import ctypes
import json
import os
import platform
import subprocess
import sys
import tempfile
import time
import warnings
from pathlib import Path

import jax
import numpy as np
from llvmlite import binding

import lpvdpc_jax as dpc

PYTHON = json.loads(os.environ.get("SMOKE_PYTHON", "null")) or [sys.executable]
PIPES = {"stdin": subprocess.PIPE, "stdout": subprocess.PIPE, "stderr": subprocess.PIPE}
FIT = ["fit", "log.csv", "--u", "Δp", "--y", "temp", "--past", 1, "--horizon", 5]
FIT += ["--u-min", 0, "--u-max", 100, "--offset-free", "-o", "c.npz"]


def start(*words):
    return subprocess.Popen([*PYTHON, "-m", "lpvdpc_jax", *map(str, words)], **PIPES)


def command(*words, given=b"", code=0):
    with start(*words) as child:
        out, err = child.communicate(given)
    assert child.returncode == code, (child.returncode, err.decode(errors="replace"))
    return out + err


def machine_code_agrees_with_xla():
    disc = dpc.examples.disc()
    run = dpc.simulate(disc.controller, disc.scenario)
    history = dpc.Trajectory(np.zeros(2), np.full(2, -0.9))
    loop, state = dpc.RealTime(disc.controller, history), disc.controller.init(history)
    assert loop.fallback is None and run.ok.all()
    for y, reference in zip(np.asarray(run.y)[:40], np.asarray(run.reference), strict=False):
        state, plan = disc.controller.step(state, y, reference)
        np.testing.assert_allclose(loop.step(y, reference)[0], plan.u[0], atol=1e-8)
    for name in ("exp", "sin") if os.name == "nt" else ():
        wanted = ctypes.cast(getattr(ctypes.CDLL("ucrtbase"), name), ctypes.c_void_p).value
        assert binding.address_of_symbol(name) == wanted


def a_study_in_lanes_agrees_with_single_runs():
    disc = dpc.examples.disc()

    def draw(key):
        return dpc.Scenario(disc.scenario.plant, jax.random.uniform(key) * np.ones(20))

    costs = [
        dpc.monte_carlo(disc.controller, draw, 9, jax.random.key(0), chunk=size).to_pandas()
        for size in (1, 9)
    ]
    assert costs[0].equals(costs[1]) and len(costs[0]) == 9


def any_name_is_printed_into_a_pipe():
    u, y = np.repeat(np.random.default_rng(0).uniform(0, 100, 40), 5), [20.0]
    for each in u[:-1]:
        y.append(y[-1] + 0.1 * (20 + each - y[-1]))
    table = np.column_stack([0.25 * np.arange(len(u)), u, y])
    np.savetxt("log.csv", table, "%.12g", ",", header="time,Δp,temp", comments="", encoding="utf-8")
    said = command(*FIT)
    assert rb"\u0394p -> temp" in said or "Δp → temp".encode() in said, said


def step_holds_a_plant_at_rest():
    said = command("step", "c.npz", given=b'{"y": 60, "reference": 60, "applied": 40}\n')
    assert abs(json.loads(said.splitlines()[0])["u"][0] - 40) < 0.01, said


def a_file_in_use_loses_nothing():
    command("excite", "--names", "old", "-o", "input.csv")
    with open("input.csv") as held:
        said = command("excite", "-o", "input.csv", code=2 * (os.name == "nt"))
        assert held.readline() == "old\n"
    if os.name == "nt":
        assert b"input.csv: another program has it open" in said and b".part" not in said, said
        assert Path("input.unsaved.csv").read_text().startswith("u\n")


def a_closed_pipe_ends_the_command_quietly():
    with start("excite", "--samples", 100_000) as child:
        child.stdout.close()
        found = (child.stderr.read(), child.wait())
    assert found == (b"", 0), found


def run_moves_the_demo_plant_and_leaves_it_safe():
    with start("demo", "plant", "--port", 0) as demo:
        try:
            assert b"An oven answers" in demo.stderr.readline()
            text = Path("demo-plant.toml").read_text().replace("power", '"Δp"')
            Path("plant.toml").write_text(text, "utf-8")
            flags = [
                "--link",
                "plant.toml",
                "--write",
                "--seconds",
                2,
                "--log",
                "run.csv",
                "--json",
            ]
            result = json.loads(command("run", "c.npz", *flags).splitlines()[0])
        finally:
            demo.kill()
    assert result["safe"] and result["statuses"]["SOLVED"] >= 4, result
    assert dpc.read("run.csv", u="Δp", y="temp").u.max() > 50


CHECKS = (
    machine_code_agrees_with_xla,
    a_study_in_lanes_agrees_with_single_runs,
    any_name_is_printed_into_a_pipe,
    step_holds_a_plant_at_rest,
    a_file_in_use_loses_nothing,
    a_closed_pipe_ends_the_command_quietly,
    run_moves_the_demo_plant_and_leaves_it_safe,
)

if __name__ == "__main__":
    print(platform.platform(), "JAX", jax.__version__, flush=True)
    jax.config.update("jax_enable_x64", True)
    warnings.simplefilter("error", RuntimeWarning)  # A slow fallback gives one.
    with (
        tempfile.TemporaryDirectory(ignore_cleanup_errors=True) as folder,
        contextlib.chdir(folder),
    ):
        os.environ["LPVDPC_CACHE"] = str(Path(folder) / "cache")
        for check in CHECKS:
            began = time.perf_counter()
            check()
            print(
                f"ok, {time.perf_counter() - began:.0f} s: {check.__name__.replace('_', ' ')}",
                flush=True,
            )
