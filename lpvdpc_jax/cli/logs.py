"""What `check` and `fit` share: from a log and its flags to a record and a predictor."""

import argparse
import re
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np

from lpvdpc_jax.base.checks import require_finite
from lpvdpc_jax.base.tables import Table
from lpvdpc_jax.data.dictionary import DataDictionary
from lpvdpc_jax.data.terms import Schedule, Term, parse_term
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.identification.selection import Selection, TooShort, select
from lpvdpc_jax.io.logs.reader import Log, column_names, read_log
from lpvdpc_jax.prediction.predictor import Predictor

_FORMAT = ("encoding", "separator", "decimal", "header_line", "sheet", "dayfirst")


def _column(text: str) -> str | int:
    return int(text) if text.isdecimal() else text


def _truth(text: str) -> bool:
    if text.lower() not in ("true", "false"):
        raise argparse.ArgumentTypeError("give true or false")
    return text.lower() == "true"


def add_log_flags(parser: argparse.ArgumentParser) -> None:
    add, several = parser.add_argument, {"nargs": "+", "action": "extend"}
    add("log", metavar="LOG", help="text, .mat, HDF5, .npz, .xlsx, Parquet or TDMS")
    for flag, what in (("--u", "inputs"), ("--y", "outputs")):
        text = f"the {what}, by name or by index from 0"
        add(flag, required=True, type=_column, metavar="COLUMN", help=text, **several)  # pyright: ignore[reportArgumentType]
    text = "scheduling: columns, or terms such as 'sinc(th)' and 'th^2'; or 'auto' to try some"
    add("--p", default=[], metavar="TERM", help=text, **several)  # pyright: ignore[reportArgumentType]
    add("--past", type=int, help="samples that fix the state (default: chosen by held-out error)")
    add("--horizon", type=int, default=10, help="samples to predict (default: 10)")
    add("--feedthrough", action="store_true", help="an input acts on the same sample's output")
    add = parser.add_argument_group("reading the log (found from the file by default)").add_argument
    add("--time", type=_column, default="auto", metavar="COLUMN", help="the time column, or 'none'")
    add("--dt", type=float, help="the sampling time in seconds")
    add("--encoding", help="such as cp1251")
    add("--separator", help="one character, 'tab' or 'space'")
    add("--decimal", help="'.' or ','")
    add("--header-line", type=int, help="the line with the names, from 1, or 0 for none")
    add("--sheet", type=_column, help="a worksheet's name or index")
    add("--dayfirst", type=_truth, help="true if 01/02/2024 is the first of February")


def _term(text: str, columns: tuple[str, ...]) -> Term:
    """A term whose channel is a column of the file, by its name, bare name or index."""
    bare = [re.sub(r"\s*[(\[].*[)\]]$", "", name) for name in columns]
    errors = []
    for spelling in (columns, bare, [str(index) for index in range(len(columns))]):
        try:
            return parse_term(text, spelling)
        except ValueError as error:
            errors.append(error)
    raise errors[0]


def _spelled(term: Term, name: str) -> str:
    text = f"{term.function}({name})" if term.function else name
    return text if term.power == 1 else f"{text}^{term.power:g}"


@dataclass(frozen=True)
class Source:
    """A log's experiments, whose p holds the external terms, and the terms in the outputs."""

    log: Log
    experiments: list[Trajectory]
    schedule: Schedule | None
    automatic: bool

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


def load_source(args: argparse.Namespace) -> Source:
    options = {name: getattr(args, name) for name in _FORMAT}
    automatic = args.p == ["auto"]
    columns = column_names(args.log, **options) if args.p else ()
    terms = [] if automatic else [_term(text, columns) for text in args.p]
    time = None if str(args.time).lower() == "none" else args.time
    channels = sorted({term.channel for term in terms})
    log = read_log(
        args.log, u=args.u, y=args.y, p=channels or None, time=time, dt=args.dt, **options
    )

    names = log.experiments[0].names
    own = [term for term in terms if columns[term.channel] in names.y]
    external = [term for term in terms if term not in own]
    labels = [_spelled(term, columns[term.channel]) for term in external]
    experiments = []
    for each in log.experiments:
        values = [term._replace(channel=channels.index(term.channel))(each.p) for term in external]
        for label, value in zip(labels, values, strict=True):
            require_finite(value, f"The term {label}", "Use one that is defined for this column.")
        p = np.stack(values, axis=1) if values else None
        experiments.append(Trajectory(each.u, each.y, p, each.dt, names=names._replace(p=labels)))
    schedule = (
        Schedule([_spelled(term, columns[term.channel]) for term in own], names.y) if own else None
    )
    return Source(log, experiments, schedule, automatic)


def choose(
    source: Source, experiments: Sequence[Trajectory], args: argparse.Namespace
) -> tuple[DataDictionary, Any, Selection | None]:
    """The dictionary and the scheduling function, with whatever the flags leave open chosen."""
    schedule, past, selection = source.schedule, args.past, None
    if source.automatic or past is None:
        given = {} if schedule is None else {", ".join(schedule.names): schedule}
        options = {"past": past, "feedthrough": args.feedthrough}
        try:
            selection = select(
                experiments, args.horizon, schedules=None if source.automatic else given, **options
            )
            schedule = selection.schedule if source.automatic else schedule
            past = selection.past if source.automatic else selection._past_of_last()
        except TooShort:
            past = past or 2  # The diagnosis will say how much data that takes.
    scheduled = [each.with_schedule(schedule) if schedule else each for each in experiments]
    return DataDictionary(scheduled, past, args.horizon), schedule, selection


def describe(predictor: Predictor) -> dict[str, Any]:
    """A predictor's settings, for JSON."""
    sizes = {"past": predictor.past, "horizon": predictor.horizon, "form": predictor.form}
    fit = {"regularization": predictor.regularization, "affine": predictor.affine}
    return sizes | fit | predictor.dictionary.names._asdict()
