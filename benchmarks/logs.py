"""`lpvdpc design` on first tries and on measured logs, with loops closed on other models."""

import contextlib
import io
import random
import tempfile
import time
from collections.abc import Callable
from pathlib import Path
from typing import Any

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.first_tries import TRIES
from benchmarks.report import MEASURED, table
from benchmarks.tasks import in_parallel
from lpvdpc_jax.cli import design as command
from lpvdpc_jax.cli.flags import build_parser

_LOGS = {
    "Reflow oven, one step": ("logs/reflow_step.log", ["pwm_controller"], ["Temperature"], 0, 100),
    "Reflow oven, under PI": ("logs/reflow_oven.log", ["PWM controller"], [2], 0, 100),
    "TCLab, steps": ("rigs/tclab_steps.txt", [1, 2], [3, 4], 0, 100),
    "Cascaded tanks": ("rigs/tanks.csv", ["uEst"], ["yEst"], 0, 10),
    "Hair dryer": ("rigs/dryer.dat", [0], [1], 3.41, 6.41),
    "Disc, 2,000 rows": ("rigs/disc.csv", ["u"], ["th"], -3, 3),
}
_HEATED = np.repeat([[40.0, 32.0], [50.0, 42.0], [45.0, 36.0]], 600, axis=0)


def _designed(log: Any, u: list[Any], y: list[Any], low: float, high: float, *more: str) -> Any:
    """The command's report and its design, if there is one."""
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stderr(io.StringIO()):
        flags = [log, "--u", *u, "--y", *y, "--u-min", low, "--u-max", high, *more]
        flags = [*map(str, flags), "-o", f"{folder}/c.npz"]
        return command.designed(build_parser().parse_args(["design", *flags]))


def _cells(report: Any, result: dpc.Design | None) -> list[Any]:
    if result is None or not result.trusted:
        return [f"Refused: {report.data['findings'][0].split('. ')[0].rstrip('.')}", "", ""]
    rows = {name: cells for name, *cells in result._work.figures.performance.rows}
    ratio = np.divide(*rows["loss under plant mismatch, median"])
    return ["Trusted", result.controller.every, f"{ratio:.2f}"]


def first_try(name: str, *flags: str) -> tuple[Any, ...]:
    data = TRIES[name].record()
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(log := f"{folder}/log.txt", np.hstack([data.u, data.y]))
        report, result = _designed(log, [0], [1], 0, 100, *flags)
    true = f"{TRIES[name].settled_error(result.controller):.2f} °C off" if result else ""
    return name + f", with `{' '.join(flags)}`" * bool(flags), *_cells(report, result), true


def _tclab(policy: Callable[[int, np.ndarray], Any], rows: int) -> dpc.Trajectory:
    from tclab import TCLabModel

    random.seed(0)
    with contextlib.redirect_stdout(io.StringIO()):
        lab, found = TCLabModel(synced=False), []
    for second in range(rows):
        lab.update(second)
        u = policy(second, y := np.array([lab.T1, lab.T2]))
        lab.U1, lab.U2 = u
        found.append((u, y))
    return dpc.Trajectory(*np.swapaxes(found, 0, 1), dt=1.0)


def _on_the_tclab(controller: dpc.Controller) -> str:
    past = controller.predictor.past
    loop = dpc.RealTime(controller, dpc.Trajectory(np.zeros((past, 2)), np.full((past, 2), 21.0)))
    run = _tclab(lambda k, y: loop.step(y, _HEATED[k])[0], len(_HEATED))
    ends = np.reshape(run.y - _HEATED, (-1, 600, 2))[:, -100:]
    return f"{np.sqrt((ends**2).mean(1)).max():.2f} °C off"


def _on_the_disc(result: dpc.Design) -> str:
    reference = np.repeat(np.clip([0.0, 0.5, -0.5, 0.3, -0.2], *result.set_points), 80)
    plant, encoder = dpc.plants.UnbalancedDisc.rig(), 2 * np.pi / 2000
    scenario = dpc.Scenario(plant, reference, resolution=encoder, preview=False)
    run = dpc.simulate(result.controller, scenario)
    ends = np.reshape(run.y - run.reference, (-1, 80))[:, -20:]
    return f"{np.sqrt((ends**2).mean(1)).max():.3f} rad off"


def measured(name: str) -> tuple[Any, ...]:
    file, *flags = _LOGS[name]
    with tempfile.TemporaryDirectory() as folder:
        log = MEASURED / file
        if "disc" in file:
            lines = log.read_text().splitlines(keepends=True)[:2001]
            (log := Path(folder) / "disc.csv").write_text("".join(lines))
        report, result = _designed(log, *flags, *["--dt", "0.025"] * ("disc" in file))
    true = _on_the_disc(result) if "disc" in file else ""
    return (
        name,
        *_cells(report, result),
        _on_the_tclab(result.controller) if "tclab" in file else true,
    )


def simulated_tclab() -> tuple[Any, ...]:
    """Each heater is stepped in turn, and then both back."""
    data = _tclab(lambda k, _: (60 * (30 <= k < 1200), 70 * (600 <= k < 1500)), 1800)
    with tempfile.TemporaryDirectory() as folder:
        np.savetxt(log := f"{folder}/log.txt", np.hstack([data.u, data.y]))
        began = time.perf_counter()
        report, result = _designed(log, [0, 1], [2, 3], 0, 100)
    name = f"TCLab's simulator, steps ({time.perf_counter() - began:.0f} s to design)"
    return name, *_cells(report, result), _on_the_tclab(result.controller)


def measure(folder: Path) -> str | None:
    if not MEASURED.is_dir():
        return None
    rows = in_parallel(first_try, [*zip(TRIES), ([*TRIES][-1], "--u-before", "0")])
    rows += [*in_parallel(measured, zip(_LOGS)), simulated_tclab()]
    return table(
        ("Log", "Verdict", "`every`", "Loss over PID's", "Settled, on another model"), rows
    )
