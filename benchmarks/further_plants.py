"""Plants of kinds that `varying_plants` lacks. Their parameters are made up."""

from typing import Any

import numpy as np

from benchmarks.field_logs import random_steps
from benchmarks.varying_plants import Varying, profile, steps, under_pid


def hydro(x: Any, u: Any, p: Any) -> list[Any]:
    """A water turbine's power at the head p, which first moves the wrong way. MW, %, s."""
    power = 0.5 * p**1.5 * (3 * x[1] - 2 * x[2])
    return [(power - x[0]) / 3, (x[2] - x[1]) * np.sqrt(p) / 1.2, (u - x[2]) / 0.8]


def ship(x: Any, u: Any, p: Any) -> list[Any]:
    """A ship's heading at the speed p, with a turn rate that saturates. Degrees, m/s, s."""
    turning = 0.012 * p * x[2] - x[1] - 0.4 * x[1] ** 3
    return [x[1], turning * p / 90, (u - x[2]) / 2]


def cold_store(x: Any, u: Any, p: Any) -> list[Any]:
    """A cold room under the outdoor temperature p, which more power cools. °C, %, K, minutes."""
    return [((p - 273) - x[0]) / 60 - x[1], (u * (330 - p) / 4800 - x[1]) / 4]


def fermenter(x: Any, u: Any, p: Any) -> list[Any]:
    """Dissolved oxygen under a stirrer, as the biomass p takes more of it. %, 100 rpm, g/l, s."""
    transfer = 0.001 * x[2] ** 2 * (100 - x[1])
    return [(x[1] - x[0]) / 12, transfer - 0.15 * p * x[1] / (2 + np.abs(x[1])), (u - x[2]) / 3]


def gimbal(x: Any, u: Any, p: Any) -> list[Any]:
    """A camera that scans, on a motor against a cable's spring. Degrees, V, s."""
    return [x[1], 400 * x[2] - 25 * x[0] - 3 * x[1], (u - x[2]) / 0.01]


def cell(x: Any, u: Any, p: Any) -> list[Any]:
    """A cell's voltage under a current, with a resistance that falls as p warms it. V, A, K, s."""
    resistance = 0.02 * np.exp(2500 * (1 / p - 1 / 298))
    voltage = 3.6 + x[1] + resistance * u
    return [(voltage - x[0]) / 1.5, (1.5 * resistance * u - x[1]) / (600 * resistance)]


_SCAN = profile((0, 0), (40, 0), *((100 + 130 * k, 20 * (-1) ** k) for k in range(8)), (1080, 0))
_OXYGEN = 50.0
_STIRRED = float(np.sqrt(0.15 * 8 / (2 + _OXYGEN) * _OXYGEN / 0.05))
FURTHER = {
    case.name: case
    for case in (
        Varying(
            "hydro", hydro, (25.0, 50.0, 50.0), 50.0, 0.4, (0.0, 100.0),
            random_steps(25, 90, (25, 80)), 3500, steps(120, 29, 22, 26, 31, 20, 27, 23, 30),
            0.08, 1.0, (0.7, 1.3), 300, 200,
        ),
        Varying(
            "ship", ship, (0.0,) * 3, 0.0, 1.0, (-30.0, 30.0),
            under_pid((1.0, 600, 10, 1.0), (-30, 30), (150, 300), 4.0), 5000,
            steps(170, 15, -10, 0, 25, 5, -20, 10, 0), 0.1, 7.0, (3.5, 11.0), 350, 120, delay=1,
        ),
        Varying(
            "cold store", cold_store, (-5.0, 25 / 60), 2000 / 37, 1.0, (0.0, 100.0),
            under_pid((-4.0, 60), (-10, 0), (150, 300), 5.0), 5000,
            steps(160, -8, -3, -6, -9, -2, -5, -7, -4), 0.04, 293.0, (283.0, 300.0), 300, 200,
            delay=3,
        ),
        Varying(
            "fermenter", fermenter, (_OXYGEN, _OXYGEN, _STIRRED), _STIRRED, 2.0, (1.0, 12.0),
            under_pid((0.03, 20), (30, 70), (100, 220), 0.4), 5000,
            steps(130, 40, 60, 35, 55, 65, 45, 30, 50), 0.3, 8.0, (3.0, 16.0), 400, 380,
        ),
        Varying(
            "gimbal", gimbal, (0.0,) * 3, 0.0, 0.01, (-5.0, 5.0),
            random_steps(10, 70, (-1.2, 1.2)), 3000, _SCAN, 0.02, delay=2, preview=True, load=0.02,
        ),
        Varying(
            "cell", cell, (3.6, 0.0), 0.0, 0.5, (-10.0, 10.0), random_steps(15, 80, (-5, 5)), 3000,
            steps(110, 3.75, 3.5, 3.65, 3.8, 3.45, 3.6, 3.7, 3.55), 0.002, 298.0, (268.0, 313.0),
            260, 200, delay=1,
        ),
    )
}  # fmt: skip
