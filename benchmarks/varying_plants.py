"""Plants whose dynamics follow a measured signal p, and tasks whose reference moves.

As in `field_logs`, the equations use only ufuncs, and the parameters are made up.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np

from benchmarks.field_logs import TRAVEL, least_cost, oven, random_steps


@dataclass(frozen=True)
class Varying:
    name: str
    rhs: Callable  # (x, u, p) -> dx/dt. The output is x[0].
    x0: tuple  # At rest under u0 and p0.
    u0: float
    dt: float
    bounds: tuple
    experiment: Callable  # (case, rng) -> policy(k, measured y)
    rows: int
    reference: np.ndarray  # The task's, sample by sample.
    noise: float
    p0: float = 1.0
    spread: tuple | None = None  # The least and the largest p. With none, the plant has no p.
    pace: int = 200  # p goes to a new level about once in this many samples,
    ramp: int = 40  # and takes this many to get there.
    delay: int = 0  # At p0.
    carried: bool = False  # Whether the dead time is a volume that p has to fill.
    preview: bool = False  # Whether the controller may see the future reference.
    load: float = 0.04  # The task's unlogged load on the input, as a share of its range.

    def schedule(self, steps: int, rng: np.random.Generator) -> np.ndarray:
        """p visits each third of its range in turn, in a random order."""
        if self.spread is None:
            return np.full(steps, self.p0)
        count = steps // self.pace + 2
        thirds = np.concatenate([rng.permutation(3) for _ in range(count)])[:count]
        low, high = np.log(self.spread)
        levels = np.r_[self.p0, np.exp(low + (high - low) * (thirds + rng.random(count)) / 3)]
        starts = self.pace * (np.arange(count) + rng.uniform(0.3, 0.7, count))
        return np.interp(
            np.arange(steps),
            np.c_[starts, starts + self.ramp].ravel(),
            np.c_[levels[:-1], levels[1:]].ravel(),
        )

    def run(
        self,
        policy: Callable,
        p: np.ndarray,
        rng: np.random.Generator,
        load: Callable = lambda k: 0.0,
        many: tuple = (),
    ) -> np.ndarray:
        """u, true y and measured y, under `policy(k, measured y)`."""
        x, ones, h = (
            np.multiply.outer(np.array(self.x0, float), np.ones(many)),
            np.ones(many),
            self.dt,
        )
        filled = np.cumsum(p / self.p0 if self.carried else np.ones(len(p)))
        source = (
            np.interp(filled - self.delay, np.r_[0, filled], np.arange(-1, len(p)))
            .round()
            .astype(int)
        )
        sent, rows = np.full((len(p) + 1, *many), self.u0, float), []
        for k, white in enumerate(rng.standard_normal(len(p))):
            seen = x[0] + self.noise * white
            sent[k] = np.clip(policy(k, seen), *self.bounds) * ones
            rows.append((sent[k], x[0], seen))
            u = sent[source[k]] + load(k)
            a = np.array(self.rhs(x, u, p[k]))
            b = np.array(self.rhs(x + h / 2 * a, u, p[k]))
            c = np.array(self.rhs(x + h / 2 * b, u, p[k]))
            x = np.clip(
                x + h / 6 * (a + 2 * b + 2 * c + np.array(self.rhs(x + h * c, u, p[k]))), -1e6, 1e6
            )
        return np.moveaxis(np.array(rows), 1, 0)

    def record(self, seed: int = 0) -> tuple[Any, ...]:
        """The log: u, measured y, and p or None."""
        rng = np.random.default_rng([seed, 0])
        p = self.schedule(self.rows, rng)
        u, _, y = self.run(self.experiment(self, rng), p, rng)
        return u, y, None if self.spread is None else p

    def track(self, policy: Callable, many: tuple = ()) -> tuple[Any, ...]:
        """The task, for `policy(measured y, reference, p)`: its cost, u and true y.

        The policy gets the present p alone. It gets the reference from now on if there is a
        preview, and else its present value, as an array of one.
        """
        r, rng, span = self.reference, np.random.default_rng([0, 1]), np.ptp(self.bounds)
        p, ahead = self.schedule(len(r), rng), np.r_[r, np.full(len(r), r[-1])]
        seen = lambda k, y: policy(y, ahead[k : k + (len(r) if self.preview else 1)], p[k])  # noqa: E731
        u, y, _ = self.run(seen, p, rng, lambda k: self.load * span * (k >= 0.6 * len(r)), many)
        travel = np.abs(np.diff(u, axis=0, prepend=self.u0)).sum(0) / span / 8
        return np.abs(y.T - r).mean(-1) / np.ptp(r) + TRAVEL * travel, u, y

    def pid(
        self,
        gain: Any,
        reset: Any,
        rate: Any = 0.0,
        smooth: Any = 0.0,
        weight: Any = 1.0,
        powers: Any = (0, 0, 0),
        forward: Any = 0.0,
        lead: Any = 0,
        push: Any = 0.0,
    ) -> Callable:
        """Its gain and its two times go as `powers` of p, and p is fed `forward`.

        With a preview it follows the reference `lead` samples early, and is `push`ed by its slope.
        """
        level, last, total = self.x0[0], self.x0[0], self.u0

        def policy(y: Any, r: np.ndarray, p: float) -> Any:
            nonlocal total, level, last
            share = p / self.p0
            k, slow, quick = (
                each * share**power for each, power in zip((gain, reset, rate), powers, strict=True)
            )
            r, slope = (np.take(r, lead + j, mode="clip") for j in (0, 1))
            change = (y - level) / (1 + smooth)
            level, total, last = level + change, total + k * (weight - 1) * (r - last), r
            wanted = (
                total
                + k * (r - level - quick * change + push * (slope - r))
                + forward * (share - 1)
            )
            u = np.clip(wanted, *self.bounds)
            total = total + (k * (r - level) + u - wanted) / (1 + slow)
            return u

        return policy

    @np.errstate(over="ignore")
    def yardstick(self, scheduled: bool = True, rounds: int = 40, many: int = 500) -> float:
        """The cost of the best such PID that a search finds on the true plant and this task."""
        span, n = np.ptp(self.bounds), len(self.reference) / 8
        centre = np.r_[
            np.log([span / np.ptp(self.reference), n / 8, n / 60, n / 100, 0.7]),
            np.zeros(4),
            np.log([n / 30, n / 30]),
        ]

        def costs(sign: np.ndarray, tried: np.ndarray) -> np.ndarray:
            (gain, *times), (lead, push) = np.exp(tried.T[:5]), np.exp(tried.T[9:])
            on_p, lead = scheduled * tried.T[5:9], lead.clip(0, n).astype(int)
            policy = self.pid(sign * gain, *times, on_p[:3], span * on_p[3], lead, push)
            return self.track(policy, (many,))[0]

        widths = [2, 1.5, 2, 1.5, 0.5, 1, 0.7, 0.7, 0.3, 1.5, 1.5]
        return least_cost(costs, centre, widths, (0.6, 0.01), rounds, many)


def under_pid(gains: tuple, levels: tuple, holds: tuple, dither: float = 0.0) -> Callable:
    """Set-point steps under a fixed, mediocre controller. The set point is not logged."""

    def experiment(case: Varying, rng: np.random.Generator) -> Callable:
        r = np.repeat(rng.uniform(*levels, case.rows), rng.integers(*holds, case.rows))
        extra, pid = dither * np.repeat(rng.uniform(-1, 1, case.rows), 5), case.pid(*gains)
        return lambda k, y: pid(y, r[k : k + 1], case.p0) + extra[k]

    return experiment


def steps(hold: int, *levels: float) -> np.ndarray:
    return np.repeat(np.array(levels, float), hold)


def profile(*corners: tuple) -> np.ndarray:
    """Straight lines through (sample, value) pairs."""
    return np.interp(np.arange(corners[-1][0]), *np.transpose(corners))


def heater(x: Any, u: Any, p: Any) -> list[Any]:
    """Water that flows at p: gain, lag and dead time all go as 1 / p. °C, %, s."""
    return [(x[1] - x[0]) / 6, (p * (15 - x[1]) + 0.9 * u) / 25]


def lane(x: Any, u: Any, p: Any) -> list[Any]:
    """A car's offset, heading, side speed and yaw rate at the speed p. m, degrees, s."""
    front, rear = 8e4 * (np.radians(x[4]) - (x[2] + 1.2 * x[3]) / p), 9e4 * (1.5 * x[3] - x[2]) / p
    return [
        x[2] + p * x[1],
        x[3],
        (front + rear) / 1500 - p * x[3],
        (1.2 * front - 1.5 * rear) / 2600,
        (u - x[4]) / 0.1,
    ]


def winder(x: Any, u: Any, p: Any) -> list[Any]:
    """The rim's speed on a roll of radius p. m/s, Nm, s."""
    return [(x[1] * p - 0.25 * x[0]) / (0.15 + 160 * p**4), (u - x[1]) / 0.05]


def crane(x: Any, u: Any, p: Any) -> list[Any]:
    """A load on a rope of length p, under a trolley whose speed is set. m, m/s, s."""
    return [x[1], 9.81 / p * (x[2] - x[0]) - 0.04 * x[1], x[3], (u - x[3]) / 0.3]


def turbine(x: Any, u: Any, p: Any) -> list[Any]:
    """A rotor above its rated wind p. rpm, degrees, s."""
    return [
        (0.036 * p**2 * (1 - x[1] / (14 + 0.7 * p) - 0.03 * (x[0] - 12)) - 4.608) / 3.5,
        (u - x[1]) / 0.4,
    ]


def airframe(x: Any, u: Any, p: Any) -> list[Any]:
    """The angle of attack at the dynamic pressure p. Degrees, s."""
    return [
        x[1] - 0.9 * p * x[0],
        p * (9 * x[2] - 7 * x[0]) - 0.7 * np.sqrt(p) * x[1],
        (u - x[2]) / 0.05,
    ]


def axis(x: Any, u: Any, p: Any) -> list[Any]:
    """A feed axis with dry friction, behind a spring. mm, V, s."""
    return [
        x[1],
        2500 * (x[2] - x[0]) - 6 * x[1],
        x[3],
        (50 * u - x[3] - 12 * np.tanh(x[3] / 15)) / 0.05,
    ]


_T = np.arange(1600) / 200
_HEATER = dict(
    rhs=heater,
    x0=(51.0, 51.0),
    u0=40.0,
    dt=2.0,
    bounds=(0.0, 100.0),
    noise=0.12,
    spread=(0.35, 1.6),
    pace=220,
    delay=6,
    carried=True,
)
CASES = {
    case.name: case
    for case in (
        Varying(
            "heater, bumped",
            **_HEATER,
            experiment=random_steps(20, 90, (5, 70)),
            rows=4000,
            reference=steps(150, 58, 45, 52, 62, 42, 55, 48, 60),
        ),
        Varying(
            "heater, in service",
            **_HEATER,
            experiment=under_pid((0.25, 22), (40, 64), (120, 260)),
            rows=6000,
            reference=steps(150, 58, 45, 52, 62, 42, 55, 48, 60),
        ),
        Varying(
            "lane",
            lane,
            (0.0,) * 5,
            0.0,
            0.04,
            (-4.0, 4.0),
            under_pid((0.35, 400, 32, 1.0, 0.5), (-2, 2), (150, 320), 0.25),
            6000,
            steps(180, 1.5, -1, 0, 1.8, -1.5, 0.5, -0.5, 1),
            0.005,
            18.0,
            (8.0, 34.0),
            300,
            150,
            delay=1,
            load=0.02,
        ),
        Varying(
            "winder",
            winder,
            (2.0, 2.5),
            2.5,
            0.05,
            (-25.0, 25.0),
            under_pid((5, 60), (1, 4), (120, 300), 1.0),
            6000,
            steps(150, 3, 1.5, 2.5, 3.5, 2, 1.2, 3.2, 2.2),
            0.01,
            0.2,
            (0.08, 0.42),
            400,
            380,
            delay=2,
        ),
        Varying(
            "crane",
            crane,
            (0.0,) * 4,
            0.0,
            0.1,
            (-1.5, 1.5),
            random_steps(15, 60, (-0.6, 0.6)),
            4000,
            steps(160, 3, -2, 0, 4, 1, -3, 2, 0),
            0.01,
            5.0,
            (2.0, 12.0),
            260,
            120,
            load=0.01,
        ),
        Varying(
            "turbine",
            turbine,
            (12.0, 12.6),
            12.6,
            0.2,
            (0.0, 30.0),
            under_pid((-2.0, 40), (11, 13), (100, 250), 1.0),
            5000,
            steps(150, 12.5, 11.5, 12, 13, 11, 12.5, 12, 11.5),
            0.015,
            16.0,
            (13.0, 24.0),
            90,
            50,
            delay=1,
        ),
        Varying(
            "airframe",
            airframe,
            (0.0,) * 3,
            0.0,
            0.025,
            (-20.0, 20.0),
            random_steps(25, 110, (-9, 9)),
            5000,
            steps(140, 6, -2, 3, 9, 0, -4, 7, 2),
            0.05,
            2.0,
            (0.6, 7.0),
            280,
            200,
            delay=1,
        ),
        Varying(
            "solder profile",
            lambda x, u, p: oven(x, u),
            (20.0, 20.0),
            0.0,
            2.0,
            (0.0, 100.0),
            random_steps(80, 260),
            2400,
            profile(
                (0, 20),
                (60, 20),
                (260, 130),
                (380, 150),
                (520, 200),
                (570, 200),
                (800, 110),
                (900, 110),
            ),
            0.15,
            delay=8,
            preview=True,
        ),
        Varying(
            "contour",
            axis,
            (0.0,) * 4,
            0.0,
            0.005,
            (-10.0, 10.0),
            under_pid((0.1, 400), (-40, 40), (100, 260), 1.5),
            5000,
            15 * (1 - np.cos(2.5 * _T + 0.5 * _T**2)),
            0.01,
            delay=1,
            preview=True,
            load=0.02,
        ),
    )
}
