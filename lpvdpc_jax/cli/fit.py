"""`lpvdpc fit`."""

import argparse
from typing import Any

import numpy as np

from lpvdpc_jax.cli.choice import check_width, choose, describe
from lpvdpc_jax.cli.logs import load_source
from lpvdpc_jax.cli.report import Report, check_output, joined_text
from lpvdpc_jax.cli.settings import SOLVERS, limits_of, values
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.linearized import Linearized, for_learned
from lpvdpc_jax.control.scheduling import AbstractScheduling, Frozen, Iterated
from lpvdpc_jax.data.functions import reach_of
from lpvdpc_jax.prediction.predictor import Predictor
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.storage.files import save


def _strategy(args: argparse.Namespace, predictor: Predictor, schedule: Any) -> AbstractScheduling:
    if args.iterated:
        if schedule is None and args.p != ["auto"]:
            raise ValueError("--iterated needs a --p that is a function of an output.")
        return Iterated(schedule)
    if predictor._is_learned():
        return for_learned(schedule)
    if args.linearized or reach_of(schedule).of_input:
        return Linearized(schedule)
    return Frozen(schedule)


def _cost(args: argparse.Namespace, predictor: Predictor) -> Cost:
    u_scale, y_scale = map(np.asarray, predictor._coverage[:2])
    nu, ny = len(u_scale), len(y_scale)
    rate = values(args, "rate", nu, 0.1 / u_scale**2 if args.R is None else None)
    tracking, effort = values(args, "Q", ny, y_scale**-2), values(args, "R", nu, 0.0)
    return Cost(tracking, effort, rate, values(args, "terminal", ny), values(args, "price", nu))


def run(args: argparse.Namespace) -> Report:
    check_output(args.output, args.log)
    check_width(args)
    source = load_source(args)
    names = source.experiments[0].names
    limits = limits_of(args, len(names.u), len(names.y))
    choice = choose(source, args)
    (log, search, diagnosis), data = choice.parts(source), choice.data(source) | {"output": None}
    if not choice.diagnosis.sufficient:
        return Report(joined_text([log, diagnosis, "Nothing was saved."]), data, 1)
    if args.regularization is None:
        predictor = choice.predictor(args.feedthrough)
    else:
        predictor = Predictor(choice.dictionary, args.regularization, feedthrough=args.feedthrough)
    controller = Controller(
        predictor,
        _cost(args, predictor),
        limits,
        scheduling=_strategy(args, predictor, choice.schedule),
        solver=SOLVERS[args.solver](),
        offset_free=args.offset_free,
        observer=getattr(choice.search, "observer", None),
        moves=args.moves,
    )
    save(args.output, controller)

    lines = [f"Saved {args.output}"]
    if names.p:
        lines.append(f"Each step needs p: the values of {', '.join(names.p)}.")
    if limits.u is None:
        lines.append("The input is not limited. Set --u-min and --u-max before you drive a rig.")
    data |= {"output": args.output, "predictor": describe(predictor), "external": names.p}
    return Report(joined_text([log, search, predictor, controller, "\n".join(lines)]), data)
