"""From an identified plant to its twin's members, each fitted without one fifth of the record."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lpvdpc_jax.base.checks import stored
from lpvdpc_jax.base.keys import generator
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.base.threads import one_blas_thread
from lpvdpc_jax.compiler.parallel import in_threads
from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.learning.identified import IdentifiedPlant
from lpvdpc_jax.learning.linearization import central, rings
from lpvdpc_jax.learning.rate import settling_blocks
from lpvdpc_jax.learning.scoring import forecasts
from lpvdpc_jax.learning.steady_state import Roles, operating_points, rest_alike
from lpvdpc_jax.twin.ensemble import Ensemble, Errors

_MEMBERS = 5
_KEPT = 4000  # Blocks of the inputs and external signals.


@one_blas_thread()
def _members(
    plant: IdentifiedPlant, tick: Callable[[], object]
) -> tuple[list[IdentifiedPlant], np.ndarray]:
    """With three RMS errors over a horizon, for each scaled output.

    Those are on the rows that a member was not fitted to, on the others, and about their mean.
    """
    fit, record = plant.fit, plant.record
    assert fit is not None

    def member(part: int) -> tuple[IdentifiedPlant, np.ndarray, list[np.ndarray]]:
        model, held_out = fit.without(part), record.holding_out(part).held_out
        # A network from another start may stray under a held input, where the record rarely is.
        if fit.starts[1:] and not rest_alike(model.equation, fit.model.equation, record):
            model = fit._replace(starts=fit.starts[:1]).without(part)
        if record.external.size and rings(model.equation, record):
            model = fit.model
        ahead = forecasts(model, fit.arx, plant.usual_horizon)
        squares = [ahead.overall(rows) ** 2 for rows in (held_out, ~held_out)]
        tick()
        found = IdentifiedPlant.of(fit._replace(model=model), plant.every, plant.screening)
        return found, ahead.errors[ahead.rows >= 0], squares

    members, runs, squares = zip(*in_threads(member, range(_MEMBERS)), strict=True)
    variance = np.var(runs, axis=0, ddof=1).mean(0)
    return list(members), np.sqrt([*np.mean(squares, axis=0), variance])


def _pole(member: IdentifiedPlant) -> np.ndarray:
    """That at which the innovations keep the offset as wide as it was in the record."""
    kick = member.equation.offset_gain.diagonal() * member.noise
    return np.sqrt(np.clip(1 - (kick / (member.drift + 1e-300)) ** 2, 0.25, 1))


def ensemble_of(plant: IdentifiedPlant, key: Any, progress: bool, roles: Roles) -> Ensemble:
    record, screening, every = plant.record, plant.screening, plant.every
    with progress_bar(_MEMBERS, 0, "model", progress, logged=True) as bar:
        members, (error, expected, spread) = _members(plant, bar.update)
    equations, linear = [member.equation for member in members], (plant, *plant.simpler)[-1]
    offset, scale, *_ = record.scales
    y_scale = scale[record.nu :]
    turns, rng = np.array(screening.periods) / y_scale, generator(jax.random.fold_in(key, 1))
    points = operating_points([plant.equation, *equations], record, turns, rng, roles)[1:]
    sizes = np.max([(each.lag, each.samples, each.units) for each in equations], axis=0).tolist()
    stacked = jax.tree.map(lambda *parts: np.stack(parts), *(e.padded(*sizes) for e in equations))

    # Of an error one step ahead, the observer takes some as the plant's. The rest is the sensor's.
    sensor = plant.noise * np.sqrt(
        every * (1 - np.clip(plant.equation.gains[0].diagonal(), 0, 0.9))
    )
    drift = np.sqrt(np.maximum(expected**2 - plant.noise**2, 0))
    model = np.sqrt(np.maximum(error**2 - expected**2, 0) + spread**2)
    errors = Errors._make([*(each * y_scale for each in (error, spread, sensor, drift)), model])
    u, y, p = joined(screening.experiments)
    both = np.hstack([u, y])
    arrays = (
        stacked,
        np.array([member.noise for member in members]),
        np.array(list(map(_pole, members))),
        points * scale + offset,
        np.array([both.min(0), both.max(0)]),
        np.hstack([u, p])[: _KEPT * every],
        errors,
    )
    hold = max(plant.delays) + settling_blocks(record, plant.equation, points.mean(0))
    growth = central(linear.equation, linear.delays).growth()
    dt = next((each.dt for each in screening.experiments if each.dt), None)
    delays, names = tuple(member.delays for member in members), screening.experiments[0].names
    fields: list[Any] = [*jax.tree.map(stored, arrays), delays, every, hold * every]
    fields += [growth, names, dt, roles.measured, tuple(zone for zone, *_ in roles.zones)]
    return Ensemble(*fields)
