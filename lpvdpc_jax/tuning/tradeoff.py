"""The curve between two losses that conflict."""

import dataclasses
import itertools
import warnings
from collections.abc import Callable, Mapping
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
from jaxtyping import PRNGKeyArray

from lpvdpc_jax.backends.choice import Devices, checked
from lpvdpc_jax.base.checks import as_count, require_float64, require_type
from lpvdpc_jax.base.keys import as_key
from lpvdpc_jax.base.kinds import Panels
from lpvdpc_jax.base.progress import progress_bar
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.plotting.studies import plot_front
from lpvdpc_jax.simulation.drivers import Policy
from lpvdpc_jax.simulation.losses import as_loss
from lpvdpc_jax.simulation.run import Run
from lpvdpc_jax.studies.job import Draw, check_draw
from lpvdpc_jax.tuning.descent import Descent, Effort
from lpvdpc_jax.tuning.gradient import Evaluator
from lpvdpc_jax.tuning.parameters import Free
from lpvdpc_jax.tuning.policies import parameters_of

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

_OTHER = 0.01  # At an end of the curve, the other loss counts this much, relative to the start.


@dataclasses.dataclass(frozen=True)
class Tradeoff(Tabular):
    """What `tradeoff` returns. On the held-out scenarios, no point beats another in both losses.

    Attributes:
        controllers: From the best for the first loss to the best for the second.
        losses: For each name, the held-out loss of each controller.
        initial_losses: Those of the starting controller.
        device: Where the runs were made: "cpu" or "gpu".
    """

    controllers: list[Any] = dataclasses.field(repr=False)
    losses: dict[str, np.ndarray]
    initial_losses: dict[str, float]
    device: str
    _notes: tuple[str, ...] = dataclasses.field(repr=False)

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The curve with each point's index, and the start, on a new figure or on `ax`."""
        values, start = np.stack([*self.losses.values()], 1), [*self.initial_losses.values()]
        return plot_front(list(self.losses), values, np.array(start), ax)

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each controller, and a column for each loss."""
        import pandas as pd

        return pd.DataFrame(self.losses).rename_axis("point")

    def _table(self) -> Table:
        rows: Any = [
            (k, *map(float, x)) for k, x in enumerate(zip(*self.losses.values(), strict=True))
        ]
        rows.append(("start", *self.initial_losses.values()))
        return Table("Trade-off on held-out scenarios", rows, ("", *self.losses), self._notes)


class _Point(NamedTuple):
    losses: tuple[float, float]
    descent: Descent

    @property
    def vector(self) -> np.ndarray:
        return self.descent.vectors[self.descent.best]


def _ends(gap: tuple[_Point, _Point]) -> tuple[float, ...]:
    return gap[0].losses + gap[1].losses


def _width(gap: tuple[_Point, _Point]) -> np.ndarray:
    return np.abs(np.subtract(gap[1].losses, gap[0].losses))


def _front(points: list[_Point]) -> list[_Point]:
    found: list[_Point] = []
    for point in sorted(points, key=lambda point: point.losses):
        if not found or point.losses[1] < found[-1].losses[1]:
            found.append(point)
    return found


@on_cpu()
def tradeoff(
    controller: Policy,
    draw: Draw,
    key: "PRNGKeyArray",
    losses: Mapping[str, Callable[[Run], Any]],
    *,
    points: int = 6,
    free: Free | None = None,
    steps: int = 100,
    runs: int = 32,
    validation_runs: int = 128,
    learning_rate: float = 0.3,
    progress: bool = True,
    devices: Devices = None,
) -> Tradeoff:
    """Tune controllers along the curve between two losses (the Pareto front), compiling once.

    It tunes for each end, and then for the weighted sum that fills the widest gap, from between
    that gap's neighbours. A stretch that bulges away from the origin cannot be reached in this way.

    Args:
        controller: Where to start.
        draw: A JAX function from a key to a `Scenario`.
        key: A JAX random key.
        losses: Two, by name. Each is a loss, a smooth metric, or any JAX function of a `Run`.
        points: How many controllers. There are fewer if the losses hardly conflict.
        free: As in `tune`, but for the horizon.
        steps: The gradient steps for each end. A point between them takes a third as many.
        runs: As in `tune`.
        validation_runs: The same.
        learning_rate: The same.
        progress: Whether to show a progress bar.
        devices: As in `tune`.

    Returns:
        The `controllers`, and both losses of each.

    Examples:
        >>> disc, draw = dpc.examples.disc().controller, dpc.examples.draw_disc
        >>> both = {"error": dpc.losses.tracking(), "moves": dpc.losses.movement()}
        >>> len(dpc.tradeoff(disc, draw, jax.random.key(0), both, points=3, steps=20).controllers)
        3
    """
    require_float64("tradeoff")
    require_type(losses, "losses", Mapping, "a dict of two losses by name")
    if len(losses) != 2:
        raise ValueError(f"losses must name two, not {len(losses)}. Add some up.")
    effort = Effort(steps, runs, validation_runs, steps, learning_rate).checked()
    key, points, (first, second) = (
        as_key(key),
        as_count(points, "points", 2),
        map(as_loss, losses.values()),
    )
    parameters = parameters_of(controller, free, plant := check_draw(draw, key)[1].plant)
    if "horizon" in parameters.free:
        raise ValueError("The horizon cannot be free in a tradeoff. Choose it with tune first.")
    evaluate = Evaluator(parameters, draw, first + second, runs, 2 * steps, checked(devices))

    def weigh(weights: Any) -> None:
        evaluate.loss = float(weights[0]) * first + float(weights[1]) * second

    def both(descent: Descent, row: int) -> tuple[float, float]:
        a, b = (weigh(weights) or descent.validated(row).loss for weights in np.eye(2))
        return a, b

    def tuned(weights: Any, effort: Effort, vector: np.ndarray | None = None) -> _Point:
        weigh(weights)
        descent = Descent(evaluate, key, effort, vector=vector).run(progress=False)
        bar.update()
        return _Point(both(descent, descent.best), descent)

    (start := Descent(evaluate, key, effort)).require_start(plant._advice())
    sizes = np.abs(initial := both(start, 0))
    inner = effort._replace(steps=-(-steps // 3), learning_rate=effort.learning_rate / 2)
    with progress_bar(points, 0, "point", progress) as bar:
        ends = np.array([[1, _OTHER], [_OTHER, 1]]) / np.where(sizes > 0, sizes, 1)
        found, filled = [tuned(weights, effort) for weights in ends], set()
        while len(front := _front(found)) < points and len(found) < 2 * points:
            whole = np.abs(np.subtract(front[-1].losses, front[0].losses))
            gaps = [pair for pair in itertools.pairwise(front) if _ends(pair) not in filled]
            if not gaps:
                break
            left, right = gap = max(gaps, key=lambda pair: np.linalg.norm(_width(pair) / whole))
            filled.add(_ends(gap))
            found.append(tuned(_width(gap)[::-1], inner, (left.vector + right.vector) / 2))
    evaluate.close()

    notes = [x for x in dict.fromkeys(point.descent.complaint() for point in found[:2]) if x]
    if len(front) < points:
        notes.append(
            f"Only {len(front)} of {points} points were found that differ, so with these free "
            "settings the losses hardly conflict, or the curve has a gap."
        )
    if notes:
        warnings.warn(" ".join(notes), RuntimeWarning, stacklevel=3)
    controllers = [point.descent.controller(point.descent.best) for point in front]
    values = (np.array([point.losses for point in front]).T, initial)
    by_name: Any = (dict(zip(losses, each, strict=True)) for each in values)
    return Tradeoff(controllers, *by_name, evaluate.batch.backend.device, tuple(notes))  # pyright: ignore[reportCallIssue]
