"""What `design` is asked for, checked, and the record at the rate of the controller's steps."""

import dataclasses
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.base.checks import as_sample, as_scalar, require_finite, require_type
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.parts import first_step_of
from lpvdpc_jax.data.blocks import input_means
from lpvdpc_jax.data.dictionary import joined
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.design.backoff import LEAST_RISK
from lpvdpc_jax.learning.record import with_rest
from lpvdpc_jax.screening.screen import Screening, screen
from lpvdpc_jax.simulation.losses import Loss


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


def first_step(limits: Limits, horizon: int | None, nu: int, ny: int) -> Limits:
    """The limits with bounds of shape (1, channels), which must hold every input."""
    require_type(limits, "limits", Limits, "a Limits, such as Limits(u=(0, 100))")
    found = first_step_of(limits, horizon or 1, nu, ny)
    if found.u is None or not np.isfinite(found.u).all():
        raise ValueError("design needs a lower and an upper limit on each input. Give both.")
    return found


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


def _rows_of(control_dt: Any, experiments: Sequence[Trajectory]) -> int:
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


def prepared(experiments: Sequence[Trajectory], control_dt: Any, u_before: Any) -> Screening:
    """Glitches show best at the log's own rate, so the screening comes first."""
    rows = 1 if control_dt is None else _rows_of(control_dt, experiments)
    screening = screen(experiments)
    screening = screening if u_before is None else _with_rest(screening, u_before)
    return (
        screening
        if control_dt is None or rows == 1
        else _stepped(screening, rows, float(control_dt))
    )
