"""The made-up plant of `lpvdpc demo house`: rooms over a heated floor, and an hourly tariff."""

import numpy as np

from lpvdpc_jax.base.atomic import atomic_write

_DT, _DAY, _DAYS = 900, 96, 28
_TARIFF = (14, 13, 12, 12, 13, 17, 26, 35, 37, 31, 25, 21)  # For each hour, until noon
_TARIFF += (19, 18, 20, 24, 32, 43, 47, 41, 31, 24, 19, 16)  # and after.


def write_log(path: str) -> None:
    """A month under a thermostat whose dial is turned twice a day. Prices are cents for a kWh."""
    rng, rows = np.random.default_rng(0), _DAY * _DAYS
    days = np.arange(rows) / _DAY
    weather = np.interp(days, np.arange(_DAYS + 1), rng.normal(3.0, 3.0, _DAYS + 1))
    outdoor = weather - 3.5 * np.cos(2 * np.pi * (days - 0.15))
    market = np.exp(np.interp(np.arange(24 * _DAYS) / 8, np.arange(90), rng.normal(0, 0.2, 90)))
    price = np.repeat(np.tile(_TARIFF, _DAYS) * market, _DAY // 24)
    dial, visitors = np.repeat(rng.uniform(20, 23, 2 * _DAYS), _DAY // 2), 0.0
    room, floor, table = 21.0, 23.5, []
    for k in range(rows):
        reading = round(room + 0.03 * rng.normal(), 2)
        power = float(np.clip(2.5 + 4 * (dial[k] - reading), 0, 8))
        table.append((k * _DT, power, outdoor[k], reading, price[k]))
        visitors = 0.97 * visitors + 0.03 * rng.normal()
        rising = 0.10 * (floor - room) + 0.014 * (outdoor[k] - room) + 0.05 * visitors
        room, floor = room + rising, floor + 0.022 * (power + room - floor)
    with atomic_write(path) as file:
        file.write("time (s),power (kW),outdoor (°C),room (°C),price (ct/kWh)\n".encode())
        np.savetxt(file, table, "%.7g", ",")
