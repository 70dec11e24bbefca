"""What `record` and `run` share."""

import math
from typing import Any

from lpvdpc_jax.base.tables import Table, rounded
from lpvdpc_jax.cli.report import Report
from lpvdpc_jax.links.file import LinkFile
from lpvdpc_jax.links.session import Ending, Session


def samples_in(seconds: float | None, dt: float) -> float:
    if seconds is not None and not 0 < seconds < math.inf:
        raise ValueError(f"--seconds must be positive, not {seconds:g}.")
    return math.inf if seconds is None else math.ceil(seconds / dt - 1e-9)


def signals_for(file: LinkFile, names: list[str], role: str) -> list[str]:
    found = [file.find(name, role) for name in names]
    if twice := [name for name in found if found.count(name) > 1]:
        raise ValueError(f"{file.path}: signals.{twice[0]} fits two channels. Give each its own.")
    return found


def summary(
    session: Session, ending: Ending, log: str | None, rows: list[Any], data: dict[str, Any]
) -> Report:
    beat, dropped = session.beat, session.journal.dropped if session.journal else 0
    late = beat.lateness(0.99)
    rows = [
        ("samples", f"{beat.taken:,} of {beat.dt:g} s; {session.lost:,} with a lost reading"),
        ("timing", f"99 % within {rounded(1000 * late)} ms; {beat.skipped:,} skipped"),
        *rows,
    ]
    if session.journal is not None:
        rows.append(("log", f"{log}" + f", which lacks {dropped:,} rows" * bool(dropped)))
    data = data | {"samples": beat.taken, "lost": session.lost, "skipped": beat.skipped}
    data |= {"lateness": late, "log": log, "unlogged": dropped}
    data |= {"ending": ending.reason, "safe": ending.safe}
    return Report(Table("Summary", rows).text(), data, ending.code)
