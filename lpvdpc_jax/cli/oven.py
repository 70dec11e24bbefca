"""The made-up plant of `lpvdpc demo design`: a gas oven with a curved valve and a long pipe."""

from collections.abc import Callable

import numpy as np

from lpvdpc_jax.base.atomic import atomic_write

_ROWS, _DT, _DELAY = 1500, 10, 4


def oven() -> Callable[[float], float]:
    """From the valve's opening in percent to the next temperature. It starts cold and shut."""
    pipe, wall, air = [0.0] * _DELAY, 0.0, 0.0

    def advance(valve: float) -> float:
        nonlocal wall, air
        pipe.append(valve / 100)
        air += 0.4 * (wall - air)
        wall += 0.15 * (220 * pipe.pop(0) ** 2 - wall)
        return 20 + air

    return advance


def write_log(path: str) -> None:
    """Random steps, with a noisy sensor that twice reports a filler."""
    rng, advance = np.random.default_rng(0), oven()
    valve = np.repeat(rng.uniform(0, 100, _ROWS), rng.integers(6, 30, _ROWS))[:_ROWS].round(1)
    temperature = np.array([20, *map(advance, valve[:-1])]) + 0.5 * rng.normal(size=_ROWS)
    temperature[[412, 1093]] = -9999
    table = np.column_stack([_DT * np.arange(_ROWS), valve, temperature.round(2)])
    with atomic_write(path) as file:
        file.write("time (s),valve (%),temperature (°C)\n".encode())
        np.savetxt(file, table, "%g", ",")
