"""Ordinary records that would mislead a fit, through `lpvdpc design` and `lpvdpc fit`."""

import contextlib
import io
import json
import tempfile
from collections.abc import Callable
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.report import table
from benchmarks.tasks import in_parallel
from lpvdpc_jax.cli.main import main

Advance = Callable[[float], float]  # From u to the next y.
Record = tuple[np.ndarray, np.ndarray]


def oven(delay: int = 0, u0: float = 0.0) -> Advance:
    """20 degrees, and half a degree for each percent of power, with a lag of 10 samples."""
    pole, queue, rise = np.exp(-0.1), [u0] * delay, 0.5 * u0

    def advance(u: float) -> float:
        nonlocal rise
        queue.append(u)
        rise = pole * rise + (1 - pole) * 0.5 * queue.pop(0)
        return 20 + rise

    return advance


def wrap(angle: Any) -> Any:
    return (angle + np.pi) % (2 * np.pi) - np.pi


def motor() -> Advance:
    """An angle that keeps turning, as a sensor from -π to π shows it."""
    speed = angle = 0.0

    def advance(u: float) -> float:
        nonlocal speed, angle
        angle, speed = angle + 0.05 * speed, 0.8 * speed + u
        return wrap(angle)

    return advance


def experiment(plant: Advance, y0: float, bounds: tuple, hold: int, noise: float) -> Record:
    rng = np.random.default_rng(0)
    u = np.repeat(rng.uniform(*bounds, 2000), hold)[:2000]
    return u, np.r_[y0, [plant(each) for each in u[:-1]]] + noise * rng.normal(size=2000)


def propeller_arm() -> Record:
    """A lightly damped arm under its PID, whose gain changes sign beyond 90 degrees."""
    rng, rows = np.random.default_rng(1), []
    angle, speed, thrust, total, last = 30.0, 0.0, 37.6, 37.6, 30.0
    for wanted in np.repeat(np.r_[30, rng.uniform(0, 105, 39)], 400):
        seen = angle + 0.02 * rng.normal()
        total += 0.0066 * (wanted - seen)
        power, last = np.clip(0.55 * (wanted - seen) + total - 20 * (seen - last), 0, 100), seen
        rows.append((power, seen))
        for _ in range(4):
            thrust += 0.025 * (power - thrust)
            speed += 0.0025 * (0.17 * thrust**2 - 480 * np.sin(np.radians(angle)) - 0.6 * speed)
            angle += 0.0025 * speed
    u, y = np.transpose(rows)
    return u, y


def dead_time(delay: int = 20) -> Record:
    return experiment(oven(delay), 20, (0, 100), 15, 0.05)


def fillers(value: float = -9999) -> Record:
    u, y = dead_time(0)
    y[[300, 900]] = value
    return u, y


def wrapped() -> Record:
    u, y = experiment(motor(), 0, (-1, 1), 10, 0.002)
    return u, wrap(y)


def closed_loop(shift: int = 0, steps: float = 0.0, dither: float = 0.0) -> Record:
    """A PI loop. With `shift=1`, each row has the y that follows its u."""
    rng, plant = np.random.default_rng(1), oven(u0=50)
    extra = np.random.default_rng(2).uniform(-1, 1, 2001)
    u, y, now, integral, load = [], [], 45.0, 50.0, 0.0
    for k in range(2000 + shift):
        load = 0.98 * load + 0.3 * rng.normal()
        y.append(now + load + 0.05 * rng.normal())
        error = 45 + steps * extra[k // 100] - y[-1]
        integral += 0.3 * error
        u.append(np.clip(4 * error + integral + dither * extra[k], 0, 100))
        now = plant(u[-1])
    return np.round(u[:2000], 2), np.round(y[shift:], 2)


def settled(controller: dpc.Controller, plant: Advance, y0: float, reference: float) -> np.ndarray:
    """The last 50 of 300 outputs, from rest."""
    past = controller.predictor.past
    loop, y = dpc.RealTime(controller, dpc.Trajectory(np.zeros(past), np.full(past, y0))), [y0]
    for _ in range(300):
        y.append(plant(loop.step(np.array(y[-1:]), np.array([reference]))[0][0]))
    return np.array(y[-50:])


class Fault(NamedTuple):
    record: Callable[[], Record]
    named: str  # What the command must say.
    plant: Callable[[], Advance] = oven
    y0: float = 20.0
    references: tuple[float, ...] = (45.0,)
    bounds: tuple[float, float] = (0, 100)


FAULTS = {
    "Dead time of 10": Fault(lambda: dead_time(10), "dead time of 10", lambda: oven(10)),
    "Dead time of 20": Fault(dead_time, "dead time of 20", lambda: oven(20)),
    "Two cells of -9999": Fault(fillers, "rows 300, 900"),
    "Two cells of 85": Fault(lambda: fillers(85), "rows 300, 900"),
    "A wrapped angle": Fault(wrapped, "2π", motor, 0.0, (1.0, 3.1), (-1, 1)),
    "A PI loop": Fault(closed_loop, "only follows"),
    "The same, with y a row early": Fault(lambda: closed_loop(1), "only follows"),
}


def through(command: str, name: str) -> str:
    fault, printed = FAULTS[name], io.StringIO()
    with tempfile.TemporaryDirectory() as folder, contextlib.redirect_stdout(printed):
        log, saved = f"{folder}/log.csv", f"{folder}/controller.npz"
        np.savetxt(log, np.column_stack(fault.record()), "%.10g", ",", header="u,y", comments="")
        flags = "--u u --y y --u-min {} --u-max {} --json".format(*fault.bounds)
        code = main([command, log, *flags.split(), "-o", saved])
        controller = dpc.load(saved) if Path(saved).exists() else None
    said = fault.named in json.dumps(json.loads(printed.getvalue()), ensure_ascii=False)
    text = f"{'Named' if said else 'Not named'}; exit {code}"
    if controller is None:
        return f"{text}; nothing saved"
    errors = (settled(controller, fault.plant(), fault.y0, r) - r for r in fault.references)
    return f"{text}; off by {max(np.abs(each).max() for each in errors):.1g}"


def measure(folder: Path) -> str:
    cells = in_parallel(through, [(each, name) for name in FAULTS for each in ("design", "fit")])
    rows = zip(FAULTS, cells[::2], cells[1::2], strict=True)
    return table(("Record", "`lpvdpc design`", "`lpvdpc fit`"), rows)
