"""Plants that store energy or water, whose input has a price that changes by the hour.

They have no set point, only a band. The parameters are made up, and a sample is a quarter of an
hour.
"""

from collections.abc import Callable
from dataclasses import dataclass
from typing import Any

import numpy as np
from scipy.linalg import expm, toeplitz
from scipy.optimize import linprog
from scipy.signal import lfilter

DAY, DT = 96, 900.0


def wander(rng: Any, steps: int, memory: float) -> Any:
    return lfilter([np.sqrt(1 - memory**2)], [1, -memory], rng.standard_normal(steps))


def tariff(steps: int, rng: Any) -> np.ndarray:
    """Dear in the morning and the evening, around 1, and constant within an hour."""
    hour = np.arange(steps // 4 + 1) % 24
    peaks = 0.7 * np.exp(-(((hour - 8) / 2) ** 2)) + 1.1 * np.exp(-(((hour - 18.5) / 2.5) ** 2))
    return np.repeat((0.65 + peaks) * np.exp(0.25 * wander(rng, len(hour), 0.9)), 4)[:steps]


@dataclass(frozen=True)
class Store:
    name: str
    rates: tuple  # Rows of dx/dt for each hour, on [x, u, the measured load]. The output is x[0].
    x0: tuple  # At rest under u0 and the mean load.
    u0: float
    most: float  # Of u, which starts at zero.
    band: tuple
    load: tuple  # Its mean, its daily swing, and how far it wanders.
    noise: float
    unlogged: float = 0.02  # A wandering load on the input, as a share of its range.

    def matrices(self) -> tuple[np.ndarray, ...]:
        n = len(self.x0)
        whole = expm(np.vstack([self.rates, np.zeros((2, n + 2))]) / 4)
        return whole[:n, :n], whole[:n, n], whole[:n, n + 1]

    def weather(self, steps: int, rng: Any) -> np.ndarray:
        mean, swing, far = self.load
        slow = lfilter([0.1], [1, -0.9], wander(rng, steps, 0.99))
        return mean - swing * np.sin(2 * np.pi * np.arange(steps) / DAY) + far * slow

    def run(self, policy: Callable, load: np.ndarray, steps: int, rng: Any) -> np.ndarray:
        """u, true y and measured y, under `policy(k, measured y, state)`."""
        (A, B, E), x, rows = self.matrices(), np.array(self.x0, float), []
        for k, more in enumerate(self.unlogged * self.most * wander(rng, steps, 0.97)):
            seen = x[0] + self.noise * rng.standard_normal()
            rows.append((np.clip(policy(k, seen, x), 0, self.most), x[0], seen))
            x = A @ x + B * (rows[-1][0] + more) + E * load[k]
        return np.transpose(rows)

    def record(self, seed: int = 0, days: int = 28) -> tuple[np.ndarray, ...]:
        """u, the load and measured y, under a proportional thermostat, turned twice a day."""
        rng = np.random.default_rng([seed, 0])
        load, dial = self.weather(days * DAY, rng), rng.uniform(*self.band, 2 * days)
        gain = 1.5 * np.sign(self.matrices()[1][0]) * self.most / np.ptp(self.band)
        u, _, y = self.run(
            lambda k, y, _: self.u0 + gain * (dial[2 * k // DAY] - y), load, days * DAY, rng
        )
        return u, load, y

    def prices(self, seed: int = 0) -> np.ndarray:
        """A fortnight that is typical, and is not the task's."""
        return tariff(14 * DAY, np.random.default_rng([seed, 2]))

    def track(self, policy: Callable, days: int = 14) -> tuple[float, float]:
        """The bill, and the mean distance outside the band as a share of it.

        `policy(measured y, load, price, state)` sees three days of the load and the price. Only a
        yardstick may read the state.
        """
        rng, steps = np.random.default_rng([0, 1]), days * DAY
        load, price = self.weather(steps + 3 * DAY, rng), tariff(steps + 3 * DAY, rng)
        u, y, _ = self.run(
            lambda k, y, x: policy(y, load[k : k + 3 * DAY], price[k : k + 3 * DAY], x),
            load,
            steps,
            rng,
        )
        return float(u @ price[:steps]), float(
            np.abs(y - np.clip(y, *self.band)).mean() / np.ptp(self.band)
        )

    def cheapest(self, free: np.ndarray, pulse: np.ndarray, price: np.ndarray) -> float:
        """The first input of the cheapest plan that stays 5 % inside the band."""
        n, width, gain = len(free), np.ptp(self.band), toeplitz(pulse, 0 * pulse)
        rows = np.block([[gain, -np.eye(n)], [-gain, -np.eye(n)]])
        room = np.r_[self.band[1] - 0.05 * width - free, free - self.band[0] - 0.05 * width]
        bounds = [(0, self.most)] * n + [(0, None)] * n
        return linprog(
            np.r_[price[:n], np.full(n, 20 * self.most / width)], rows, room, bounds=bounds
        ).x[0]

    def ideal(self, priced: bool = True) -> Callable:
        """With the true model and state, a day ahead. Without the price it uses least."""
        A, B, E = self.matrices()
        powers = np.array([np.linalg.matrix_power(A, k)[0] for k in range(DAY + 1)])

        def policy(y: float, load: np.ndarray, price: np.ndarray, x: np.ndarray) -> float:
            free = powers[1:] @ x + np.convolve(powers @ E, load)[:DAY]
            return self.cheapest(
                free, powers[:-1] @ B, price if priced else 1 - 1e-6 * np.arange(DAY)
            )

        return policy


# fmt: off
STORES = {store.name: store for store in (
    # Air and a heated floor, under the outdoor temperature. °C, kW.
    Store("house", ((-0.55, 0.5, 0.0, 0.05), (0.1, -0.1, 0.1, 0.0)), (21.5, 23.25),
          1.75, 6.0, (20.0, 23.0), (4.0, 4.0, 3.0), 0.03),
    # A water tower, under the town's demand. m, m³/h.
    Store("tower", ((0.0, 0.004, -0.004),), (4.0,),
          60.0, 160.0, (2.5, 5.5), (60.0, 30.0, 8.0), 0.02),
)}
# fmt: on
