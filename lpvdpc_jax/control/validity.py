"""Checks that a controller's parts fit together."""

import warnings

import jax
import numpy as np

from lpvdpc_jax.base.checks import is_concrete
from lpvdpc_jax.base.errors import DataWarning
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.linearized import Linearized
from lpvdpc_jax.control.scheduling import AbstractScheduling
from lpvdpc_jax.control.terminal import Terminal
from lpvdpc_jax.control.tube import Tube
from lpvdpc_jax.data.functions import Network, along, reach_of
from lpvdpc_jax.prediction.adaptation import Adaptation
from lpvdpc_jax.prediction.base import AbstractPredictor
from lpvdpc_jax.prediction.observer import Observer
from lpvdpc_jax.prediction.predictor import Predictor

MAX_VARIABLES = 1000
_CHECKED = 100_000  # Samples at which a scheduling function is compared with the record.


def check_options(
    predictor: AbstractPredictor,
    offset_free: bool,
    terminal: Terminal | None,
    adaptation: Adaptation | None,
) -> None:
    shape = predictor._shape
    if shape.horizon < 2 and not shape.feedthrough:
        raise ValueError("With horizon 1 no input moves an output. Use a horizon of at least 2.")
    if (size := shape.horizon * max(shape.nu, shape.ny)) > MAX_VARIABLES:
        raise ValueError(
            f"horizon times the number of channels is {size}, and the limit is {MAX_VARIABLES}. "
            "Shorten the horizon, with a longer sampling time if need be."
        )
    if terminal is not None and shape.horizon <= shape.past:
        raise ValueError(
            f"terminal fixes the last {shape.past} samples, which leaves no freedom in a horizon "
            f"of {shape.horizon}. Use a horizon of at least {2 * shape.past + 1}."
        )
    if offset_free and isinstance(predictor, Predictor) and predictor.direct is not None:
        raise ValueError(
            "offset_free does not combine with a direct form, whose price on g leaves an offset. "
            "Drop one of them."
        )
    if adaptation is not None and getattr(predictor, "form", None) != "recursive":
        raise ValueError("adaptation needs a Predictor of the recursive form. Use that form.")
    if adaptation is not None and predictor._is_learned():
        raise ValueError(
            "adaptation refits on the one-step error, which would undo what learn has fitted. "
            "Use offset_free, or a Predictor from select."
        )


def check_observer(
    predictor: AbstractPredictor,
    observer: Observer | None,
    scheduling: AbstractScheduling,
    adaptation: Adaptation | None,
) -> None:
    if observer is None:
        return
    shape = predictor._shape
    if shape.rows > 1 or shape.feedthrough or adaptation is not None:
        raise ValueError(
            "observer needs a predictor of the recursive form, without feedthrough or adaptation."
        )
    if isinstance(scheduling, Tube):
        raise ValueError("Tube's guarantee starts from the readings themselves. Drop observer.")
    samples, ny = observer.gains.shape[:2]
    if ny != shape.ny or samples > shape.past + 1:
        raise ValueError(
            f"observer has gains for {samples} samples of {ny} outputs, and the predictor has at "
            f"most {shape.past + 1} of {shape.ny}. Use the observer that came with it."
        )
    if is_concrete(observer) and np.asarray(observer.offset).diagonal().max() <= 0:
        raise ValueError("The observer's offset needs a positive gain on its diagonal.")


def check_dead_time(predictor: AbstractPredictor, measured: tuple[int, ...]) -> None:
    shape = predictor._shape
    for index, (name, delay) in enumerate(zip(shape.names.u, shape.delays, strict=False)):
        if index not in measured and shape.horizon < delay + 2 - shape.feedthrough:
            warnings.warn(
                f"Input {name!r} has a dead time of {delay * shape.every} samples, so it moves no "
                f"output within a horizon of {shape.calls}. Use a horizon of at least "
                f"{(delay + 10) * shape.every}.",
                DataWarning,
                stacklevel=5,
            )


def check_turning(predictor: AbstractPredictor, limits: Limits) -> None:
    shape = predictor._shape
    if not shape.periods or not is_concrete(limits):
        return
    limited = np.zeros(shape.ny, bool)
    with jax.ensure_compile_time_eval():
        limits = limits._over(shape.calls, shape.nu, shape.ny)
    for bound in limits.y or ():
        limited |= np.isfinite(bound).any(0)
    if limits.y_polytope is not None:
        limited |= np.any(np.asarray(limits.y_polytope[0]) != 0, axis=0)
    for index in np.flatnonzero(limited & (np.array(shape.periods) > 0)):
        raise ValueError(
            f"Output {shape.names.y[index]!r} wraps, so a limit on it has no one meaning. Drop "
            "that limit, or unwrap the output yourself, in the record and in the loop."
        )


def check_schedule(predictor: AbstractPredictor, scheduling: AbstractScheduling) -> None:
    """Refuse or warn of a strategy or a function that does not belong to the predictor."""
    schedule, linearized = scheduling.schedule, isinstance(scheduling, Linearized)
    computed = scheduling._computed(predictor._shape)
    scheduling._check(predictor)
    if not computed or not isinstance(predictor, Predictor):
        return
    if linearized and predictor.direct is not None:
        raise ValueError("Linearized does not combine with a direct form. Use Iterated there.")
    if isinstance(schedule, Network) and not linearized:
        warnings.warn(
            f"{type(scheduling).__name__} holds a learned p fixed, and the gain with p fixed is "
            "not the plant's, so the loop may fail. Use scheduling=learned.scheduling.",
            DataWarning,
            stacklevel=5,
        )
    record, earlier = max(predictor.dictionary.experiments, key=len), reach_of(schedule).earlier
    if not is_concrete((predictor.dictionary, scheduling)) or len(record) <= earlier:
        return
    u, y, p = (np.asarray(signal)[:_CHECKED] for signal in (record.u, record.y, record.p))
    found, p = along(schedule, u, y), p[earlier:, :computed]
    # Generous, because the recorded p may have been measured apart from a noisy y.
    if is_concrete(found) and not np.all(np.abs(found - p).mean(0) <= p.std(0) + 1e-9):
        warnings.warn(
            "schedule(y) does not give the record's p, so the predictions will be wrong. Make p "
            "with the same function. Note that jnp.sinc is sin(πx)/(πx); dpc.sinc is sin(x)/x.",
            DataWarning,
            stacklevel=5,
        )
