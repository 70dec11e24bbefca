"""From a log and its flags to a record."""

import argparse
import copy
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Any

import numpy as np

from lpvdpc_jax.base.checks import require_finite
from lpvdpc_jax.base.tables import Table
from lpvdpc_jax.data.terms import Schedule, Term, parse_term
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.logs.names import UnknownColumnError, find
from lpvdpc_jax.logs.reader import Log, all_columns, column_indices, read_log
from lpvdpc_jax.logs.source import Source as Columns

_FORMAT = ("encoding", "separator", "decimal", "header_line", "sheet", "dayfirst")


def _term(text: str, table: Columns) -> Term:
    """A term whose channel is a column of the file, by its index or any name that --u takes."""

    def lookup(name: str) -> int | None:
        try:
            first, *more = find(table, name, "p")
        except UnknownColumnError:
            return None
        if more:
            raise ValueError(f"{name!r} has several columns. Name each, as {table.names[first]!r}.")
        return first

    bare = [re.sub(r"\s*[(\[].*[)\]]$", "", name) for name in table.names]
    for spelling in (table.names, bare, [str(index) for index in range(len(bare))]):
        with suppress(ValueError):
            return parse_term(text, spelling)
    return parse_term(text, table.names, lookup)


@dataclass(frozen=True)
class Source:
    """A log's experiments, whose p holds the external terms, and the terms in u and y."""

    log: Log
    experiments: list[Trajectory]
    schedule: Schedule | None
    search: str | None  # "auto" or "learn".

    def table(self) -> Table:
        first = self.experiments[0]
        rows = [
            ("read as", self.log.description),
            ("rows", self.log.rows),
            ("experiments", len(self.experiments)),
            ("dt", f"{first.dt:g} s" if first.dt else "unknown"),
            ("inputs", ", ".join(first.names.u)),
            ("outputs", ", ".join(first.names.y)),
        ]
        return Table("The log", rows, notes=self.log.notes)

    def data(self) -> dict[str, Any]:
        log, first = self.log, self.experiments[0]
        lengths = [len(experiment) for experiment in self.experiments]
        found = {"description": log.description, "rows": log.rows, "columns": log.columns}
        return found | {"experiments": lengths, "dt": first.dt, "notes": log.notes}


def with_columns(args: argparse.Namespace) -> tuple[argparse.Namespace, list[int], list[int]]:
    """With `--measured` among the inputs and `--zones` among the outputs, and their places there.

    Each may be listed there already, under any spelling. Else it comes last.
    """
    if not args.measured and not args.zones:
        return args, [], []
    wanted = {name: getattr(args, name) for name in ("u", "y", "measured", "zones")}
    found = column_indices(args.log, wanted, **{name: getattr(args, name) for name in _FORMAT})
    args, places = copy.copy(args), {}
    for flag, role in (("u", "measured"), ("y", "zones")):
        more = [index for index in dict.fromkeys(found[role]) if index not in found[flag]]
        setattr(args, flag, [*wanted[flag], *more])
        places[role] = [[*found[flag], *more].index(index) for index in dict.fromkeys(found[role])]
    return args, places["measured"], places["zones"]


def _read(args: argparse.Namespace, p: Any) -> Log:
    options = {name: getattr(args, name) for name in _FORMAT}
    time = None if str(args.time).lower() == "none" else args.time
    return read_log(args.log, u=args.u, y=args.y, p=p, time=time, dt=args.dt, **options)


def columns_of(args: argparse.Namespace, columns: list[str | int]) -> np.ndarray:
    """Further ones, at the samples of the log's experiments."""
    return np.vstack([each.p for each in _read(args, columns).experiments])


def load_source(args: argparse.Namespace) -> Source:
    options = {name: getattr(args, name) for name in _FORMAT}
    table = all_columns(args.log, **options) if args.p else None
    columns = table.names if table else ()
    search = "auto" if args.p == ["auto"] else None
    if "learn" in args.p and "learn" not in (name.casefold() for name in columns):
        search = "learn"
    terms = [_term(text, table) for text in args.p if table and text != search]
    channels = sorted({term.channel for term in terms})
    log = _read(args, channels or None)

    names = log.experiments[0].names
    own = [term for term in terms if columns[term.channel] in names.u + names.y]
    external = [term for term in terms if term not in own]
    labels = [term.spelled(columns[term.channel]) for term in external]
    skip, experiments = max((term.lag for term in external), default=0), []
    for each in (each for each in log.experiments if len(each) > skip):
        read, rest = np.asarray(each.p), each[skip:]
        with np.errstate(all="ignore"):
            values = [
                term.of(read[skip - term.lag : len(read) - term.lag, channels.index(term.channel)])
                for term in external
            ]
        for label, value in zip(labels, values, strict=True):
            require_finite(value, f"The term {label}", "Use one that is defined for this column.")
        p = np.stack(values, axis=1) if values else None
        experiments.append(Trajectory(rest.u, rest.y, p, each.dt, names=names._replace(p=labels)))
    if not experiments:
        raise ValueError(f"A term reads {skip} samples back, and the log is shorter. Record more.")
    if own and (search == "learn" or args.command == "design"):
        raise ValueError("Functions of u and y are learned here. Give --p only other columns.")
    spelled = [term.spelled(columns[term.channel]) for term in own]
    return Source(log, experiments, Schedule(spelled, names.y, names.u) if own else None, search)
