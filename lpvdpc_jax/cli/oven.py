"""The made-up plant of `lpvdpc demo design`: a gas oven with a curved valve and a long pipe."""

from collections.abc import Callable

import numpy as np

from lpvdpc_jax.base.atomic import atomic_write

DT, _DELAY = 0.5, 24
_STEPS, _HOLD = (0, 40, 70, 100, 55, 20), 900


def oven() -> Callable[[float], float]:
    """From the valve's opening in percent to the next temperature. It starts cold and shut."""
    pipe, wall, air = [0.0] * _DELAY, 0.0, 0.0

    def advance(valve: float) -> float:
        nonlocal wall, air
        pipe.append(valve / 100)
        air += DT / 25 * (wall - air)
        wall += DT / 120 * (110 * (opening := pipe.pop(0)) * (1 + opening) - wall)
        return 20 + air

    return advance


def write_log(path: str) -> None:
    """Five steps at 2 Hz, from a coarse and noisy sensor that twice reports a filler."""
    rng, advance = np.random.default_rng(0), oven()
    valve = np.repeat(_STEPS, _HOLD)[_HOLD - 120 :]
    temperature = np.array([20, *map(advance, valve[:-1])]) + 0.3 * rng.normal(size=len(valve))
    temperature = np.round(4 * temperature) / 4
    temperature[[1412, 3093]] = -9999
    table = np.column_stack([DT * np.arange(len(valve)), valve, temperature])
    with atomic_write(path) as file:
        file.write("time (s),valve (%),temperature (°C)\n".encode())
        np.savetxt(file, table, "%g", ",")
