"""The rate at which a plant is worth planning for, which a logger's rarely is.

Much faster, noise looks like dynamics and a horizon sees nothing. The guide is the time in which
the recorded inputs can move an output by half its span. Half or twice the rate does about as well.
"""

import numpy as np

from lpvdpc_jax.data.blocks import slowed
from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.learning.arx import ArxSearch, Size
from lpvdpc_jax.learning.descent import Effort
from lpvdpc_jax.learning.linearization import Linear, central
from lpvdpc_jax.learning.record import Record, with_longer_rest
from lpvdpc_jax.prediction.equation import Equation
from lpvdpc_jax.screening.deadtime import dead_times
from lpvdpc_jax.screening.responses import swings_of
from lpvdpc_jax.screening.screen import Screening

MOST_EVERY = 100
_PLANS = 13  # In that time.
_FEWEST_BLOCKS = 80
_FEWEST_EACH = 12  # Blocks of a typical experiment.
_GROWTH = 1.15  # The most that an unstable plant may run away by in a block.
_ECHO = 0.2  # Of an input's innovations.


def slow_experiments(screening: Screening, every: int) -> list[Trajectory]:
    return [part for each in screening.experiments if len(part := slowed(each, every))]


def search_at(
    screening: Screening, every: int, start: Size | None = None, budget: float = np.inf
) -> ArxSearch:
    """Any `start` gives the order to begin with."""
    experiments = slow_experiments(screening, every)
    guesses = [tuple(delay // every for delay in screening.delays)]
    if averaged := every > 1 or screening.averaged:
        guesses.insert(0, dead_times(joined(experiments), list(map(len, experiments)))[0])
    # Within a block, a controller passes the sensor's noise on to the input. That block's input
    # would then seem to explain the very noise that it came from.
    return ArxSearch(
        Record(list(map(with_longer_rest, experiments))).curved(2, logarithmic=True),
        guesses,
        int(averaged and screening.feedback > _ECHO),
        start,
        Effort(budget),
    )


def _spans(u: np.ndarray, y: np.ndarray, periods: np.ndarray) -> np.ndarray:
    spans = np.array([swings_of(each, u)[0] for each in y.T])
    return np.minimum(spans, np.where(periods > 0, periods, np.inf))


def _recorded_time(y: np.ndarray, spans: np.ndarray) -> np.ndarray:
    """The samples in which the record itself moves each output by half its span: up, and down."""
    times = np.full((2, y.shape[1]), float(len(y)))
    for apart in np.unique(np.geomspace(1, max(1, len(y) // 2), 40).astype(int))[::-1]:
        change = np.quantile(y[apart:] - y[:-apart], [0.997, 0.003], axis=0) * [[1], [-1]]
        # Over enough samples that the plant, not the noise, has made the change.
        times = np.where(change > 0.35 * spans, apart * 0.5 * spans / (change + 1e-300), times)
    return times


def _response_time(system: Linear, record: Record, spans: np.ndarray) -> np.ndarray:
    """The same under a step of one input over its recorded range."""
    reach = np.abs(system.pulses(40 * _PLANS).cumsum(0) * np.ptp(record.u, axis=0)).max(2)
    reach = np.maximum.accumulate(np.pad(reach, [(1, 0), (0, 0)]))
    goals, times = np.minimum(0.5 * spans, 0.63 * reach[-1]), np.arange(len(reach))
    return np.array([np.interp(*pair, times) for pair in zip(goals, reach.T, strict=True)])


def _wanted(screening: Screening, every: int) -> float:
    """The samples in a block, as a linear equation at this rate has it."""
    arx = search_at(screening, every)
    record, equation = arx.record, arx.linear(search=False)[1].model.equation
    spans = _spans(
        record.u, record.y, np.array(screening.periods) / record.scales.scale[record.nu :]
    )
    system = central(equation, (0,) * record.nu)
    stable = np.log(_GROWTH) / np.log(max(system.growth(), 1 + 1e-9))
    return every * min(_response_time(system, record, spans).min() / _PLANS, stable)


def settling_blocks(record: Record, equation: Equation, points: np.ndarray) -> int:
    """The blocks that a step between two of these rows of `[u, y]` takes, with room to spare."""
    spans = np.ptp(points[:, record.nu :], axis=0)
    modelled = _response_time(central(equation, (0,) * record.nu), record, spans)
    return int(
        np.clip(8 * np.minimum(_recorded_time(record.y, spans), 1.5 * modelled).max(), 60, 500)
    )


def find_every(screening: Screening, most: int = MOST_EVERY) -> int:
    """The samples in a block. It leaves enough blocks to learn from."""
    (u, y, _), lengths = (
        joined(screening.experiments),
        np.array(list(map(len, screening.experiments))),
    )
    typical = np.average(lengths, weights=lengths)
    most = min(most, MOST_EVERY, len(y) // _FEWEST_BLOCKS, int(typical // _FEWEST_EACH))
    if most < 2:
        return 1
    size = max(1, len(y) // 2000)  # Means, or a noisy sensor would seem to be a quick plant.
    means = y[: len(y) // size * size].reshape(-1, size, y.shape[1]).mean(1)
    spans = np.minimum(*(_spans(u, x, np.array(screening.periods)) for x in (means, y)))
    time = size * _recorded_time(means, spans).min()
    every = int(np.clip(time / _PLANS, 1, most))
    # A gentle experiment makes the plant look slow, so an equation has the last word.
    while every > 1:
        before, every = every, int(np.clip(_wanted(screening, every), 1, every))
        if 2 * every > before:
            break
    return every
