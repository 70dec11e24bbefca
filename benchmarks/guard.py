"""A designed controller's guard: failing sensors and actuators on every plant, and false alarms."""

import tempfile
import time
from collections.abc import Callable
from dataclasses import dataclass, replace
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np

import lpvdpc_jax as dpc
from benchmarks.field_logs import CASES, Case
from benchmarks.plants import PLANTS, TEXTBOOK
from benchmarks.report import table
from benchmarks.tasks import in_parallel, record

NAMES = (*CASES, *TEXTBOOK)
_STEPS = 72_000  # For each of the 14 field tasks.
_GAINS = (0.7, 1.4)


@dataclass(frozen=True)
class Rig:
    """Either kind of plant, at rest, with the first set point of its task."""

    run: Callable  # (policy(k, measured y), steps) -> true y
    u0: np.ndarray
    y0: np.ndarray
    target: np.ndarray
    span: float
    bounds: tuple
    hold: int
    dt: float

    @staticmethod
    def of(name: str) -> "Rig":
        rng = np.random.default_rng
        if case := CASES.get(name):

            def field(policy: Callable, steps: int) -> np.ndarray:
                return case.run(lambda k, y: policy(k, np.array([y]))[0], steps, rng(0))[1][:, None]

            start = map(np.atleast_1d, (case.u0, case.x0[0], float(case.setpoints[0])))
            return Rig(field, *start, np.ptp(case.setpoints), case.bounds, case.hold, case.dt)
        plant = PLANTS[name]

        def textbook(policy: Callable, steps: int) -> np.ndarray:
            return plant.run(lambda k, y, *_: policy(k, y), steps, rng(0))[1]

        start = map(np.array, (plant.u0, plant.output(plant.x0), 1.0 * plant.reference[0]))
        return Rig(textbook, *start, np.ptp(plant.reference[:, 0]), plant.bounds, 100, plant.dt)


def _rest(controller: dpc.Controller, u: Any, y: Any) -> dpc.Trajectory:
    return dpc.Trajectory(*(np.tile(x, (controller.predictor.past, 1)) for x in (u, y)))


class Trial(NamedTuple):
    """From the fault on."""

    error: np.ndarray  # Of the first output, as a share of the set points' span.
    status: np.ndarray

    @property
    def latched(self) -> bool:
        return bool(self.status[-1] == dpc.Status.FAULT)

    @property
    def until_fault(self) -> float:
        return np.abs(self.error[: np.argmax(self.status == dpc.Status.FAULT) + 1]).max()

    @property
    def late(self) -> np.ndarray:
        return self.error[len(self.error) // 3 :]


def kinds(name: str, controller: dpc.Controller) -> dict[str, Any]:
    rig = Rig.of(name)
    rest, (low, high) = _rest(controller, rig.u0, rig.y0), rig.bounds
    loop, first = dpc.RealTime(controller, rest), np.arange(len(rig.y0)) == 0

    def trial(
        sensor: Callable | None = None,
        actuator: Callable | None = None,
        told: bool = True,
        called: int = 1,
        holds: int = 3,
    ) -> Trial:
        loop.reset(rest)
        u, statuses = rig.u0, []

        def policy(k: int, y: np.ndarray) -> np.ndarray:
            nonlocal u
            if (since := k - rig.hold) >= 0 and since % called:
                return u
            y = np.where(first, sensor(since, y), y) if sensor and since >= 0 else y
            u, status = loop.step(y, rig.target, applied=u if told else None, time=k * rig.dt)
            statuses.extend([status] * (since >= 0))
            return (u := actuator(u) if actuator and since >= 0 else u)

        with np.errstate(all="ignore"):
            y = rig.run(policy, (1 + holds) * rig.hold)[rig.hold :]
        return Trial((y[:, 0] - rig.target[0]) / rig.span, np.array(statuses))

    def stepped(share: float) -> Callable:
        return lambda u: low + share * (high - low) * np.round((u - low) / (share * (high - low)))

    found: dict[str, Any] = {}
    out = trial(lambda k, y: rig.target - 0.85 * rig.span, holds=1)
    found["falls out"] = out.latched and not np.any(out.status == dpc.Status.SOLVED)
    lost = trial(lambda k, y: np.nan, holds=1)
    short = trial(lambda k, y: np.nan if k < 5 else y, holds=1)
    found["lost"] = lost.latched and short.status[-1] == dpc.Status.SOLVED
    wild = trial(lambda k, y: y + 50 * rig.span * (k == 0), holds=1)
    null = trial(lambda k, y: y if k else np.nan, holds=1)
    alike = np.allclose(wild.error, null.error, atol=1e-9)
    found["wild"] = alike and np.flatnonzero(wild.status).tolist() == [0]
    frozen = trial(lambda k, y: rig.target - 0.02 * rig.span)
    found["frozen"] = frozen.until_fault if frozen.latched else np.inf
    for label, share in (("stepped", 0.1), ("relay", 1.0)):
        told, alone = (trial(None, stepped(share), told) for told in (True, False))
        found[label] = [(t.late.mean(), t.late.std()) for t in (told, alone)]
    skipping, usual = trial(called=2, holds=1), trial(holds=1)
    said = np.all(skipping.status[1:] == dpc.Status.MISTIMED)
    found["skipped"] = np.abs(skipping.error - usual.error).max() if said else np.inf
    return found


def false_alarms(case: Case, controller: dpc.Controller, steps: int = _STEPS) -> np.ndarray:
    """The steps by status, with gains over the whole range and fresh noise in each run."""
    rest = _rest(controller, case.u0, case.x0[0])
    loop, counts = dpc.RealTime(controller, rest), np.zeros(len(dpc.Status), int)

    def policy(y: Any, reference: Any) -> float:
        u, status = loop.step(float(y), float(reference))
        counts[status] += 1
        return u[0]

    for seed, gain in enumerate(np.geomspace(*_GAINS, max(2, -(-steps // len(case.reference))))):
        loop.reset(rest)
        plant = replace(case, rhs=lambda x, u, g=gain: case.rhs(x, case.u0 + g * (u - case.u0)))
        plant.track(policy, seed)
    return counts


def price(name: str, controller: dpc.Controller) -> float:
    """The time of a step in `RealTime` over that without the guard, on the same readings."""
    rig = Rig.of(name)
    rest, readings = _rest(controller, rig.u0, rig.y0), []
    loops = [dpc.RealTime(each, rest) for each in (controller, controller.replace(guard=None))]
    rig.run(lambda k, y: (readings.append(y), loops[0].step(y, rig.target)[0])[1], rig.hold)

    def timed(loop: dpc.RealTime) -> float:
        loop.reset(rest)
        began = time.perf_counter()
        for y in readings:
            loop.step(y, rig.target)
        return time.perf_counter() - began

    guarded, bare = np.min([list(map(timed, loops)) for _ in range(40)], axis=0)
    return guarded / bare


def _judged(name: str, path: Path) -> tuple[dict[str, Any], np.ndarray | None]:
    if case := CASES.get(name):
        data, bounds = dpc.Trajectory(*case.record(0), dt=case.dt), case.bounds
    else:
        data, bounds = record(PLANTS[name]), PLANTS[name].bounds
    controller = dpc.design(data, dpc.Limits(bounds), progress=False).controller
    dpc.save(path, controller)
    return kinds(name, controller), false_alarms(case, controller) if case else None


def row(name: str, found: dict[str, Any]) -> tuple[str, ...]:
    def percent(share: float) -> str:
        return f"{100 * share:.1f}" if abs(share) < 1 else "lost"

    def both(label: str) -> str:
        told, alone = (f"{percent(abs(mean))} ± {percent(std)}" for mean, std in found[label])
        return f"{told} ({alone})".replace("lost ± lost", "lost")

    wrong = [label for label in ("falls out", "lost", "wild") if not found[label]]
    return (
        name,
        "wrong: " + ", ".join(wrong) if wrong else "right",
        "missed" if np.isinf(found["frozen"]) else percent(found["frozen"]),
        both("stepped"),
        both("relay"),
        percent(found["skipped"]),
    )


def measure(folder: Path) -> str:
    with tempfile.TemporaryDirectory() as saved:
        paths = {name: Path(saved, f"{name}.npz") for name in NAMES}
        found, counts = zip(*in_parallel(_judged, paths.items()), strict=True)
        prices = [price(name, dpc.load(path)) for name, path in paths.items()]
    rows = [(*row(*each), f"{p:.2f}") for *each, p in zip(NAMES, found, prices, strict=True)]
    header = ("Plant", "Falls out, lost, wild", "Frozen", "Steps of 10 %", "Relay", "Skipped")
    counts = np.sum([each for each in counts if each is not None], axis=0)
    return (
        f"{table((*header, 'Time'), rows)}\n\nIn {counts.sum():,} steps of the field tasks, "
        f"{counts[dpc.Status.FAULT]} were `FAULT` and {counts[dpc.Status.SUSPECT]} `SUSPECT`."
    )
