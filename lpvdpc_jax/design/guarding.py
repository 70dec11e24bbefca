"""A designed controller's guard: its thresholds, and what the report says of it."""

from collections.abc import Iterator
from typing import Any

import numpy as np

from lpvdpc_jax.base.tables import Table
from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.design.rehearsal import Runs
from lpvdpc_jax.guard.settings import IMPOSSIBLE, Guard, bridge_for, filled
from lpvdpc_jax.learning.identified import IdentifiedPlant
from lpvdpc_jax.prediction.equation import Memory
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.screening.responses import quantum
from lpvdpc_jax.twin.ensemble import Ensemble

_LEAST_JUMP = 0.04  # Of an output's range: a sensor on the plant may be coarser than in the log.
_SPARE = 1.5
_SETTLES = 0.999  # What stays of a free response after a block.
_ROWS = 4000


def _errors(plant: IdentifiedPlant, signals: np.ndarray, external: np.ndarray) -> np.ndarray:
    """Of the equation one step ahead, along one stretch of scaled `[u, y]`."""
    equation, lags = plant.equation, np.pad(plant.delays, (0, plant.equation.ny))
    rows = np.arange(equation.history + lags.max(), len(signals))[:: -(-len(signals) // _ROWS)]
    before = rows[:, None] + np.arange(-equation.history, 0)
    windows = signals[before[..., None] - lags, np.arange(len(lags))]
    predicted = equation.output(Memory(windows, external[before[:, -equation.lag :]], 0.0))
    return signals[rows, equation.nu :] - predicted


def _worst_error(plant: IdentifiedPlant, runs: Runs) -> np.ndarray:
    """In the user's units, and beyond any steady load."""
    offset, scale, p_offset, p_scale = (record := plant.record).scales
    recorded = zip(
        *(np.split(x, record.starts[1:]) for x in (record.signals, record.external)), strict=True
    )
    # Runs that went astray show what a controller does wrong, and not what a plant can do.
    best = [i for i in np.argsort(runs.loss)[: len(runs.loss) * 3 // 4] if runs.loss[i] < np.inf]
    rehearsed = [
        ((np.hstack([runs.u[i], runs.y[i]]) - offset) / scale, (runs.p[i] - p_offset) / p_scale)
        for i in best
    ]
    worst = np.zeros(record.ny)
    for stretches in filter(None, (list(recorded), rehearsed)):
        errors = np.vstack([_errors(plant, *stretch) for stretch in stretches])
        worst = np.fmax(worst, np.quantile(np.abs(errors - np.median(errors, 0)), 0.998, axis=0))
    return worst * scale[record.nu :]


def _sensor(y: np.ndarray) -> tuple[float, int]:
    """The step to which it rounds, and the samples for which it usually holds a reading."""
    changes = np.flatnonzero(np.diff(y))
    if len(changes) < 2:
        return 0.0, 1
    return quantum(y), int(np.median(np.diff(changes)))


def guard_for(
    controller: Controller, safe: Any, plant: IdentifiedPlant, twin: Ensemble, runs: Runs
) -> Guard:
    """It lets pass all that the record showed, and the rehearsal under plant mismatch."""
    y = joined(plant.screening.experiments)[1]
    steps, holds = np.array([_sensor(column) for column in y.T]).T
    span, every = np.ptp(y, axis=0), plant.every
    noise = np.maximum(np.maximum(np.asarray(twin.errors.noise), steps / 3), 2e-4 * span)
    jump = np.max([_LEAST_JUMP * span, 8 * noise, _SPARE * _worst_error(plant, runs)], axis=0)
    # A horizon that was lengthened because it pays says nothing of how long it may run blind.
    bridge = bridge_for(min(controller.predictor.horizon, plant.usual_horizon * every), every)
    guard: Any = filled(Guard(safe, noise=noise, jump=jump, bridge=bridge), controller.predictor)
    # A reading's leeway allows for the error before a leap, so `jump` need not count twice.
    leap = np.minimum(guard.impossible, np.maximum(IMPOSSIBLE * span, _SPARE * jump))
    return guard.replace(impossible=leap, patience=guard.patience + 2 * int(holds.max() - 1))


def _safe_in_words(controller: Controller, twin: Ensemble) -> str:
    guard: Any = controller.guard
    if guard.safe is None:
        return "the last values that held a valid measurement at its set point (no safe ones given)"
    moved = [name for i, name in enumerate(twin.names.u) if i not in controller.measured]
    names = moved if np.size(guard.safe) in (1, len(moved)) else twin.names.u
    values = zip(names, np.broadcast_to(guard.safe, len(names)), strict=True)
    return ", ".join(f"{name} = {value:.4g}" for name, value in values if name in moved)


def guard_notes(controller: Controller, twin: Ensemble) -> Iterator[str]:
    yield (
        "A guard watches the readings. After a sensor's fault, and until a reset, the inputs go "
        f"to {_safe_in_words(controller, twin)}. It replaces no safety interlock."
    )
    if twin.growth > _SETTLES:
        yield "This plant does not settle by itself, so no constant input holds it after a fault."


def guard_table(controller: Controller, twin: Ensemble) -> Table:
    guard: Any = controller.guard

    def lasting(steps: int) -> str:
        return f"{steps} steps" + (f" ({steps * twin.dt:.4g} s)" if twin.dt else "")

    sizes = {
        "suspect, if this much further from its prediction than lately": guard.jump,
        "impossible, if it leaps this far": guard.impossible,
        "stuck, if it stays while it should have moved this far": guard.still,
        "its noise": guard.noise,
    }
    rows = [(label, *np.asarray(size).tolist()) for label, size in sizes.items()]
    note = (
        "A suspect reading is replaced by its prediction, and accepted if the next ones bear it "
        f"out. It is a fault if readings are lost for over {lasting(guard.bridge)}, impossible for "
        f"over {lasting(max(guard.bridge // 3, 2, controller.every))}, or stuck for "
        f"{lasting(guard.patience)}. A sensor that drifts, or is a little off, looks like a load."
    )
    header = ("a reading is", *twin.names.y)
    return Table("The guard", rows, header, [note, *guard_notes(controller, twin)])
