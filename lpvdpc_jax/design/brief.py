"""What `design` is asked for, checked, and the record at the rate of the controller's steps."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.base.checks import as_sample, as_scalar, require_finite, require_type, stored
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.data.blocks import input_means
from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.data.trajectory import Names, Trajectory
from lpvdpc_jax.design.backoff import LEAST_RISK
from lpvdpc_jax.design.job import References
from lpvdpc_jax.learning.record import with_rest
from lpvdpc_jax.learning.search import check_horizon
from lpvdpc_jax.learning.steady_state import Roles
from lpvdpc_jax.running.parts import first_step_of
from lpvdpc_jax.screening.screen import Screening, screen
from lpvdpc_jax.simulation.losses import Loss
from lpvdpc_jax.simulation.metrics import Spec, check_channels, named

MOST_MOVED, MOST_MEASURED, MOST_OUTPUTS = 8, 4, 8


class Brief(NamedTuple):
    screening: Screening
    limits: Limits
    bounds: Limits  # Those of the first step, each of shape (1, channels).
    cost: Cost | None
    horizon: int | None
    loss: Loss | None
    risk: float | None
    key: Any
    safe: Any
    measured: tuple[int, ...]
    zones: tuple[int, ...]
    own_slack: bool  # Whether the limits' `slack_weight` is the user's.
    references: References = ()
    preview: bool = False
    specs: dict[str, Spec] | None = None
    price: np.ndarray | None = None

    @property
    def aimless(self) -> bool:
        """Whether all outputs are zones."""
        return len(self.zones) == len(self.screening.experiments[0].names.y)

    @property
    def knows_job(self) -> bool:
        return bool(self.references or self.specs) and not self.aimless

    @property
    def roles(self) -> Roles:
        box: Any = self.bounds.y
        zones = tuple((i, float(box[0][0, i]), float(box[1][0, i])) for i in self.zones)
        return Roles(self.measured, zones)


def check_size(names: Names, measured: tuple[int, ...]) -> None:
    sizes = (len(names.u) - len(measured), len(measured), len(names.y))
    if np.any(np.greater(sizes, (MOST_MOVED, MOST_MEASURED, MOST_OUTPUTS))):
        raise ValueError(
            "This unit is too large, with {} moved inputs, {} measured ones and {} outputs. design "
            "takes at most {}, {} and {}. Split it into parts that hardly interact.".format(
                *sizes, MOST_MOVED, MOST_MEASURED, MOST_OUTPUTS
            )
        )


def for_all(values: Any, chosen: np.ndarray, otherwise: Any) -> np.ndarray:
    """From a value for each channel, or for each that is `chosen`."""
    values = np.asarray(values, float)
    if values.shape[-1:] != (chosen.sum(),) or chosen.all():
        return values
    wider = np.full((*values.shape[:-1], len(chosen)), otherwise, float)
    wider[..., chosen] = values
    return wider


def without_measured(limits: Limits, nu: int, measured: tuple[int, ...]) -> Limits:
    """With open bounds for those inputs, whether any were given or not."""
    require_type(limits, "limits", Limits, "a Limits, such as Limits(u=(0, 100))")
    moved, fields = ~np.isin(np.arange(nu), measured), {}
    for name in ("u", "rate") if measured else ():
        if (pair := getattr(limits, name)) is not None:
            sides = [
                (for_all(x, moved, 0), end) for x, end in zip(pair, (-np.inf, np.inf), strict=True)
            ]
            if all(
                x.shape[-1:] in ((), (1,), (nu,)) for x, _ in sides
            ):  # Else it is refused later.
                fields[name] = tuple(stored(np.where(moved, *side)) for side in sides)
    return replaced(limits, **fields) if fields else limits


def first_step(
    limits: Limits,
    horizon: int | None,
    names: Names,
    measured: tuple[int, ...],
    zones: tuple[int, ...],
) -> Limits:
    """The limits with bounds of shape (1, channels), which must hold every moved input and zone."""
    if horizon is not None:
        check_horizon(horizon, names)
    found = first_step_of(limits, horizon or 1, len(names.u), len(names.y))
    if found.u is None or not np.isfinite(np.delete(found.u, list(measured), axis=-1)).all():
        raise ValueError("design needs a lower and an upper limit on each input. Give both.")
    for zone in zones:
        if found.y is None or not np.isfinite(np.asarray(found.y)[..., zone]).any():
            raise ValueError(f"The zone {names.y[zone]!r} has no limit to keep to. Give it one.")
    return found


def checked_specs(specs: Any, names: Names) -> dict[str, Spec]:
    """A channel that does not exist is told before the work."""
    check_channels(specs := named(specs, "specs"), names.u, names.y)
    return specs


def as_risk(risk: Any, limits: Limits) -> float:
    risk = float(as_scalar(risk, "risk"))
    if not LEAST_RISK <= risk <= 0.5:
        raise ValueError(
            f"risk must be a share from {LEAST_RISK:g} to 0.5, such as 0.01 for 1 %, not {risk:g}."
        )
    bounds = [*(limits.y or ()), *(limits.y_polytope or ())[1:]]
    if not any(np.isfinite(bound).any() for bound in bounds):
        raise ValueError("risk is that of breaking an output limit, and there is none. Give one.")
    return risk


def rows_of(control_dt: Any, experiments: Sequence[Trajectory]) -> int:
    """The record's rows in one of the controller's steps."""
    if control_dt is None:
        return 1
    wanted, dt = (
        float(as_scalar(control_dt, "control_dt")),
        next((e.dt for e in experiments if e.dt), None),
    )
    if dt is None:
        raise ValueError("control_dt is a time, and the record has no dt. Give the record one.")
    rows = max(1, round(wanted / dt)) if np.isfinite(wanted) else 1
    if not abs(wanted / (rows * dt) - 1) <= 0.02:  # As for any two sampling times.
        raise ValueError(
            f"control_dt must be a whole multiple of the record's dt of {dt:g}, and {wanted:g} is "
            f"not. Try {rows * dt:g}."
        )
    if rows > max(map(len, experiments)) / 50:
        raise ValueError(
            f"control_dt = {wanted:g} leaves under 50 samples of the record. Use a shorter one, or "
            "record for longer."
        )
    return rows


def _stepped(screening: Screening, rows: int, dt: float) -> Screening:
    """As a controller sees it that is stepped once in `rows`: one reading, and a held input."""

    def thinned(data: Trajectory) -> Trajectory:
        (u, y, p), count = joined([data]), len(data) // rows
        u, p = (input_means(signal, rows, count) for signal in (u, p))
        return Trajectory(u, y[::rows][:count], p, dt, names=data.names)

    experiments = tuple(thinned(each) for each in screening.experiments if len(each) >= rows)
    delays = tuple(delay // rows for delay in screening.delays)
    return dataclasses.replace(screening, experiments=experiments, delays=delays, averaged=True)


def _with_rest(screening: Screening, u_before: Any) -> Screening:
    """With a stretch of rest before the first experiment, at its first reading."""
    first, *others = screening.experiments
    before = as_sample(u_before, "u_before", len(first.names.u))
    require_finite(before, "u_before")
    first = with_rest(first, max(10, len(first) // 10), np.asarray(before))
    note = "The plant is taken to have rested before the first row."
    return dataclasses.replace(
        screening, experiments=(first, *others), repairs=(*screening.repairs, note)
    )


def prepared(
    experiments: Sequence[Trajectory], rows: int, control_dt: Any, u_before: Any
) -> Screening:
    """Glitches show best at the log's own rate, so the screening comes first."""
    screening = screen(experiments)
    screening = screening if u_before is None else _with_rest(screening, u_before)
    return screening if rows == 1 else _stepped(screening, rows, float(control_dt))
