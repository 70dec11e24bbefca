"""Simulated plants in plain NumPy, each with a seeded experiment and a tracking task.

The equations use only ufuncs, so that `benchmarks.ideal` can run them on CasADi's symbols.
The first five follow textbook models, whose parameters were not checked against their papers.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np


@dataclass(frozen=True)
class Plant:
    name: str
    rhs: Callable  # (x, u) -> dx/dt
    output: Callable  # x -> y
    x0: tuple  # At rest under u0.
    u0: tuple
    dt: float
    substeps: int  # Of RK4.
    bounds: tuple  # (lower, upper), the same for each input.
    hold: tuple  # The experiment holds each random level for this many samples, (least, most).
    noise: float  # Standard deviation, about 0.5 % of the recorded range.
    setpoints: tuple  # Each is held for 50 samples.
    horizon: int
    Q: float  # About 1 / (span of the setpoints)^2.
    rate: float  # About 1 / (span of the bounds)^2.
    levels: tuple | None = None  # The experiment's (lower, upper), if not `bounds`.
    delays: tuple | None = None  # rhs gets one u for each (input, samples of delay).

    @property
    def reference(self) -> np.ndarray:
        return np.repeat(np.reshape(self.setpoints, (len(self.setpoints), -1)), 50, axis=0)

    @property
    def memory(self) -> list[np.ndarray]:
        """The input history before the start, oldest first."""
        return [np.array(self.u0)] * (1 + max((d for _, d in self.delays or ()), default=0))

    def advance(self, x: Any, us: list[Any]) -> np.ndarray:
        """The state one sample later. `us` is the input history, and us[-1] is applied now."""
        u = [us[-1 - d][i] for i, d in self.delays] if self.delays else us[-1]
        h, f = self.dt / self.substeps, lambda x: np.array(self.rhs(x, u))
        for _ in range(self.substeps):
            a = f(x)
            b = f(x + h / 2 * a)
            c = f(x + h / 2 * b)
            x = x + h / 6 * (a + 2 * b + 2 * c + f(x + h * c))
        return x

    def run(self, policy: Callable, steps: int, rng: np.random.Generator) -> tuple[np.ndarray, ...]:
        """u, true y and measured y under `policy(k, measured y, true x, input history)`."""
        x, us, ys, seen = np.array(self.x0), self.memory, [], []
        for k in range(steps):
            ys.append(np.array(self.output(x)))
            seen.append(ys[-1] + self.noise * rng.standard_normal(len(ys[-1])))
            us.append(np.array(policy(k, seen[-1], x, us)))
            x = self.advance(x, us)
        return np.array(us[-steps:]), np.array(ys), np.array(seen)

    def record(self, seed: int = 0, samples: int = 2000) -> tuple[np.ndarray, np.ndarray]:
        """The open-loop experiment: u and measured y, each (samples, channels)."""
        rng, columns = np.random.default_rng([seed, 0]), []
        for _ in self.u0:
            levels = rng.uniform(*(self.levels or self.bounds), samples)
            columns.append(
                np.repeat(levels, rng.integers(*self.hold, samples, endpoint=True))[:samples]
            )
        u = np.column_stack(columns)
        return u, self.run(lambda k, *_: u[k], samples, rng)[2]

    def track(self, policy: Callable, seed: int = 0) -> tuple[float, np.ndarray, np.ndarray]:
        """The task: its cost on the true outputs, u and true y."""
        u, y, _ = self.run(policy, len(self.reference), np.random.default_rng([seed, 1]))
        moves = np.diff(u, axis=0, prepend=[self.u0])
        return self.Q * np.sum((y - self.reference) ** 2) + self.rate * np.sum(moves**2), u, y


def tanks(h: Any, v: Any) -> list[Any]:  # After Johansson's four tanks, minimum phase. cm, V, s.
    q = [
        a * np.sqrt(2 * 981 * np.fmax(level, 1e-9))
        for a, level in zip((0.071, 0.057) * 2, h, strict=True)
    ]
    return [
        (q[2] - q[0] + 0.7 * 3.33 * v[0]) / 28,
        (q[3] - q[1] + 0.6 * 3.35 * v[1]) / 32,
        (0.4 * 3.35 * v[1] - q[2]) / 28,
        (0.3 * 3.33 * v[0] - q[3]) / 32,
    ]


def cstr(x: Any, q: Any) -> list[Any]:  # After Lightbody and Irwin. mol/l, K, l/min, min.
    r = 7.2e10 * x[0] * np.exp(-1e4 / x[1])
    return [1 - x[0] - r, (350 - x[1]) * (1 + 0.01 * q[0] * (1 - np.exp(-700 / q[0]))) + 200 * r]


def vusse(c: Any, f: Any) -> list[Any]:  # Van de Vusse's reactor. The gain is 0 at 77.5 / h.
    return [f[0] * (10 - c[0]) - 50 * c[0] - 10 * c[0] ** 2, 50 * c[0] - (100 + f[0]) * c[1]]


def valve(x: Any, u: Any) -> list[Any]:  # An equal-percentage valve, rangeability 50.
    return [(50 ** (u[0] - 1) - x[0]) / 5, (x[0] - x[1]) / 2]


def pendulum(x: Any, u: Any) -> list[Any]:  # m = l = 1, with viscous and dry friction.
    return [x[1], u[0] - 9.81 * np.sin(x[0]) - 1.5 * x[1] - 0.2 * np.tanh(10 * x[1])]


def dead_zone(
    x: Any, u: Any
) -> list[Any]:  # A motor's speed, behind a drive that ignores a quarter of its range.
    drive = np.fmax(u[0] - 0.25, 0) + np.fmin(u[0] + 0.25, 0)
    return [(drive - x[0]) / 1.5, (x[0] - x[1]) / 4]


def lags(x: Any, u: Any) -> list[Any]:
    return [(u[0] - x[0]) / 6, (x[0] - x[1]) / 2]


def titration(x: Any) -> list[Any]:  # Fifteen times as steep at its middle as at its ends.
    return [7 + 2.5 * np.tanh(6 * x[1]) + x[1]]


def conveyor(
    x: Any, u: Any
) -> list[Any]:  # A dryer at the end of a belt, which loses more heat when hot.
    return [(u[0] - x[0] - 0.6 * x[0] ** 2) / 8]


def mixer(
    x: Any, u: Any
) -> list[Any]:  # Hot and cold water into one tank: its level and its temperature.
    flow = u[0] + u[1]
    return [(flow - np.sqrt(np.fmax(x[0], 1e-9))) / 5, (u[0] - flow * x[1]) / (4 + 4 * x[0])]


def _outflow(level: Any) -> Any:
    return np.sqrt(np.fmax(level, 1e-9))


def drum(x: Any, u: Any) -> list[Any]:  # On its side, so widest in the middle.
    return [(x[1] - _outflow(x[0])) / (8 + 50 * x[0] * (1.3 - x[0])), (u[0] ** 2 - x[1]) / 4]


def cone(x: Any, u: Any) -> list[Any]:
    return [(u[0] - _outflow(x[0])) / (6 + 25 * x[0] ** 2)]


def two_levels(x: Any, u: Any) -> list[Any]:
    return [(_outflow(x[1]) - _outflow(x[0])) / 15, (u[0] - _outflow(x[1])) / 10]


# fmt: off
PLANTS = {p.name: p for p in (
    Plant("tanks", tanks, lambda h: [h[0], h[1]], (12.263, 12.783, 1.634, 1.409), (3.0, 3.0),
          dt=10.0, substeps=4, bounds=(0.5, 4.5), hold=(5, 25), noise=0.1,
          horizon=15, Q=0.01, rate=0.06,
          setpoints=((15, 14), (9, 11), (4, 4), (8, 6), (16, 17))),
    Plant("cstr", cstr, lambda x: [x[0]], (0.1, 438.54), (103.41,),
          dt=0.1, substeps=10, bounds=(90.0, 110.0), hold=(4, 20), noise=4e-4,
          horizon=15, Q=280.0, rate=0.0025,
          setpoints=(0.12, 0.09, 0.065, 0.1, 0.125), levels=(90.0, 109.0)),
    Plant("vusse", vusse, lambda c: [c[1]], (3.0, 1.117), (34.286,),
          dt=0.004, substeps=4, bounds=(5.0, 120.0), hold=(4, 20), noise=0.005,
          horizon=20, Q=3.0, rate=7.5e-5,
          setpoints=(0.9, 1.2, 0.7, 1.0, 1.25)),
    Plant("valve", valve, lambda x: [x[1]], (0.14142, 0.14142), (0.5,),
          dt=1.0, substeps=2, bounds=(0.0, 1.0), hold=(5, 25), noise=0.005,
          horizon=20, Q=2.0, rate=1.0,
          setpoints=(0.4, 0.8, 0.3, 0.06, 0.6), delays=((0, 3),)),
    Plant("pendulum", pendulum, lambda x: [x[0]], (0.0, 0.0), (0.0,),
          dt=0.05, substeps=2, bounds=(-12.0, 12.0), hold=(4, 12), noise=0.02,
          horizon=20, Q=0.06, rate=0.0017,
          setpoints=(1.0, 2.0, 0.5, -2.0, -1.2), levels=(-10.5, 10.5)),
    Plant("dead zone", dead_zone, lambda x: [x[1]], (0.0, 0.0), (0.0,),
          dt=1.0, substeps=2, bounds=(-1.0, 1.0), hold=(5, 25), noise=0.007,
          horizon=15, Q=1.0, rate=0.25,
          setpoints=(0.1, 0.5, 0.0, -0.5, -0.08)),
    Plant("steep output", lags, titration, (0.0, 0.0), (0.0,),
          dt=1.0, substeps=2, bounds=(-1.0, 1.0), hold=(5, 25), noise=0.03,
          horizon=20, Q=0.03, rate=0.25,
          setpoints=(9.0, 7.0, 4.2, 6.0, 9.9)),
    Plant("dead time", conveyor, lambda x: [x[0]], (0.5,), (0.65,),
          dt=1.0, substeps=2, bounds=(0.0, 2.0), hold=(5, 30), noise=0.005,
          horizon=30, Q=2.0, rate=0.25,
          setpoints=(0.9, 0.6, 0.25, 0.7, 1.0), delays=((0, 15),)),
    Plant("two inputs", mixer, lambda x: [x[0], x[1]], (1.0, 0.5), (0.5, 0.5),
          dt=1.0, substeps=2, bounds=(0.1, 1.0), hold=(5, 30), noise=0.005,
          horizon=20, Q=2.0, rate=1.2,
          setpoints=((1.4, 0.5), (1.0, 0.7), (0.6, 0.6), (0.8, 0.3), (1.5, 0.4))),
)}
# Levels behind a long dead time. The drum's pump lags too, so its response starts softly.
_LEVEL: dict[str, Any] = {"dt": 1.0, "substeps": 2, "noise": 0.004, "horizon": 60}
_LEVEL |= {"Q": 2.0, "rate": 1.0}
LEVELS = {p.name: p for p in (
    Plant("drum", drum, lambda x: [x[0]], (0.4096, 0.64), (0.8,), bounds=(0.3, 1.1),
          hold=(20, 80), setpoints=(0.1, 0.7), delays=((0, 36),), **_LEVEL),
    Plant("cone", cone, lambda x: [x[0]], (0.36,), (0.6,), bounds=(0.1, 1.1),
          hold=(10, 50), setpoints=(0.1, 0.75), delays=((0, 18),), **_LEVEL),
    Plant("two levels", two_levels, lambda x: [x[0]], (0.36, 0.36), (0.6,), bounds=(0.1, 1.1),
          hold=(15, 70), setpoints=(0.15, 0.7), delays=((0, 15),), **_LEVEL),
)}
# fmt: on
TEXTBOOK = tuple(PLANTS)[:5]
