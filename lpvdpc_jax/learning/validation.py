"""How well a predictor does on data that it has not seen."""

# It reaches into the regression of a `Predictor`, whose parts are not for users.
# pyright: reportPrivateUsage=false

import warnings
from collections.abc import Callable, Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import equinox as eqx
import numpy as np
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.checks import as_function, require_type
from lpvdpc_jax.base.errors import DataWarning
from lpvdpc_jax.base.kinds import Panels
from lpvdpc_jax.base.tables import Table, Tabular
from lpvdpc_jax.data.blocks import slowed
from lpvdpc_jax.data.dictionary import as_experiments, joined
from lpvdpc_jax.data.functions import signal_count
from lpvdpc_jax.data.lifting import take_windows, window_starts
from lpvdpc_jax.data.trajectory import Names, Trajectory
from lpvdpc_jax.plotting.studies import plot_validation
from lpvdpc_jax.prediction.base import Shape, check_history
from lpvdpc_jax.prediction.predictor import Predictor
from lpvdpc_jax.prediction.rollout import Start, follow

if TYPE_CHECKING:
    import pandas as pd
    from matplotlib.figure import Figure

HELPS = 0.9  # The LPV terms help if they cut the error to this share of the LTI predictor's.
_MOST_WINDOWS = 20_000
DIVERGED = 10  # Ranges of the measured output.


@dataclass(frozen=True)
class Score:
    """One predictor's RMS errors on held-out data, in the outputs' units.

    Attributes:
        multi_step: Of shape (horizon, ny). Row i is the error i + 1 samples ahead.
        free_run: Of shape (ny,), for a simulation from the inputs alone. Infinite if it diverged.
        diverged: Whether that simulation strayed by more than ten times the outputs' range.
    """

    multi_step: np.ndarray
    free_run: np.ndarray
    diverged: bool
    _simulated: np.ndarray = field(repr=False)


@dataclass(frozen=True)
class Validation(Tabular):
    """What `validate` returns.

    Attributes:
        lpv: The predictor's score, or `None` if it has no scheduling.
        lti: The score of an LTI predictor from the same record, with automatic settings.
    """

    lpv: Score | None
    lti: Score
    names: Names
    dt: float | None
    _measured: np.ndarray = field(repr=False)

    @property
    def lpv_helps(self) -> bool:
        """Whether the LPV terms cut the error over the horizon by a tenth or more."""
        if self.lpv is None:
            return False
        spread = self._measured.std(0) + 1e-300
        lpv, lti = (np.linalg.norm(score.multi_step / spread) for score in (self.lpv, self.lti))
        return bool(lpv <= HELPS * lti and lti > 1e-8)

    def plot(self, ax: "Panels | None" = None) -> "Figure":
        """The error against the step ahead, and the free run. `ax` has two axes for each output."""
        return plot_validation(self, ax)

    def _scores(self) -> dict[str, Score]:
        return {"LTI": self.lti} if self.lpv is None else {"LPV": self.lpv, "LTI": self.lti}

    def to_pandas(self) -> "pd.DataFrame":
        """A row for each step ahead and for the free run, and a column for each output."""
        import pandas as pd

        index = pd.Index([*range(1, len(self.lti.multi_step) + 1), "free run"], name="ahead")
        frames = {
            name: pd.DataFrame(
                np.vstack([score.multi_step, score.free_run]), index, pd.Index(self.names.y)
            )
            for name, score in self._scores().items()
        }
        return pd.concat(frames, axis=1)

    def _table(self) -> Table:
        rows = [
            (
                output,
                name,
                *map(float, score.multi_step[[0, -1], channel]),
                "diverged" if score.diverged else float(score.free_run[channel]),
            )
            for channel, output in enumerate(self.names.y)
            for name, score in self._scores().items()
        ]
        header = ("output", "predictor", "1 ahead", f"{len(self.lti.multi_step)} ahead", "free run")
        verdict = "help." if self.lpv_helps else "do not help here. Drop p, or try another."
        notes = [] if self.lpv is None else [f"The LPV terms {verdict}"]
        return Table("RMS error on held-out data", rows, header, notes)


def _outputs(
    predictor: Predictor, schedule: Any, signals: Sequence[Array], past: int, free: bool
) -> Array:
    """The outputs after the first `past`. A `free` run needs only the first equation."""
    (u, y, p), shape = signals, predictor._shape
    own = signal_count(schedule, shape.nu, shape.ny, shape.np)
    start = Start(u[:past], y[:past], p[:past])
    return follow(predictor, schedule, start, u[past:], p[past:, own:], first_equation=free).y


_free_run = eqx.filter_jit(_outputs)


@eqx.filter_jit
def _forecasts(predictor: Predictor, schedule: Any, windows: list[Array], past: int) -> Array:
    def one(window: list[Array]) -> Array:
        return _outputs(predictor, schedule, window, past, False)

    return lax.map(one, windows, batch_size=min(64, len(windows[0])))


def _score(
    predictor: Predictor, experiments: Sequence[Trajectory], schedule: Any, shape: Shape
) -> Score:
    """On experiments at the rate of `shape`, which is that of the predictor under test."""
    past, depth = shape.past, shape.past + shape.horizon
    starts = window_starts([len(experiment) for experiment in experiments], depth)
    starts = starts[:: -(-len(starts) // _MOST_WINDOWS)]
    windows = take_windows(joined(experiments), starts, depth)
    # One compilation serves each group of experiments whose lengths share a power of two.
    runs = []
    for experiment in experiments:
        padding = [(0, (1 << (len(experiment) - 1).bit_length()) - len(experiment)), (0, 0)]
        signals: Any = [np.pad(signal, padding, mode="edge") for signal in joined([experiment])]
        run = _free_run(predictor, schedule, signals, past, True)
        runs.append(np.asarray(run)[: len(experiment) - past])
    simulated, measured = np.vstack(runs), _after_start(experiments, past)
    with np.errstate(all="ignore"):
        miss = np.asarray(_forecasts(predictor, schedule, windows, past)) - windows[1][:, past:]
        multi_step = np.nan_to_num(np.sqrt(np.mean(miss**2, axis=0)), nan=np.inf, posinf=np.inf)
        reach = DIVERGED * np.maximum(np.ptp(measured, axis=0), predictor._coverage.y_scale)
        diverged = not np.all(np.abs(simulated - measured) <= np.asarray(reach))
        free_run = np.sqrt(np.mean((simulated - measured) ** 2, axis=0))
    multi_step, simulated = (np.repeat(x, shape.every, axis=0) for x in (multi_step, simulated))
    return Score(
        multi_step[: shape.calls], np.where(diverged, np.inf, free_run), diverged, simulated
    )


def _after_start(experiments: Sequence[Trajectory], past: int) -> np.ndarray:
    return np.vstack([np.asarray(experiment.y)[past:] for experiment in experiments])


def without_scheduling(experiments: Sequence[Trajectory]) -> list[Trajectory]:
    return [
        Trajectory(each.u, each.y, dt=each.dt, names=each.names._replace(p=()))
        for each in experiments
    ]


def validate(
    predictor: Predictor,
    data: Trajectory | Sequence[Trajectory],
    schedule: Callable[..., Any] | None = None,
) -> Validation:
    """The multi-step and free-run errors on held-out data, beside an LTI predictor's.

    Args:
        predictor: The predictor to judge.
        data: Experiments that are not in its dictionary.
        schedule: The function that gives the first scheduling signals, if any. With it, they
            follow the predicted outputs. Without it the recorded p is used, which flatters the
            predictor if p depends on y. A learned predictor brings its own.

    Returns:
        RMS errors in the outputs' units, which print as a table.
    """
    require_type(predictor, "predictor", Predictor, "a Predictor")
    shape, dictionary = predictor._shape, predictor.dictionary
    depth = shape.past + shape.horizon
    experiments = [
        slowed(each, shape.every, shape.periods) for each in as_experiments(data, "data")
    ]
    if not (experiments := [each for each in experiments if len(each) >= depth]):
        least = (depth + 1) * shape.every - 1
        raise ValueError(f"data is too short. Hold out at least past + horizon = {least} samples.")
    schedule = predictor._own_schedule() if schedule is None else as_function(schedule, "schedule")
    if schedule is not None and experiments[0].p.shape[1] < shape.np:
        experiments = [each._scheduled(schedule, len(each)) for each in experiments]
    check_history(experiments[0], shape._replace(every=1), shape.np, "data")
    score = _score(predictor, experiments, schedule, shape)
    measured = np.repeat(_after_start(experiments, shape.past), shape.every, axis=0)
    if not shape.np:
        return Validation(None, score, shape.names, shape.dt, measured)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", DataWarning)  # The LPV predictor has said it all.
        plain = dictionary._with(without_scheduling(dictionary.experiments))
        lti = Predictor(plain, form=predictor.form, feedthrough=shape.feedthrough)
    lti_score = _score(lti, without_scheduling(experiments), None, shape)
    return Validation(score, lti_score, shape.names, shape.dt, measured)
