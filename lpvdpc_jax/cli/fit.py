"""Make a controller from a log, and save it.

Weights and limits take one value, or one for each channel.
"""

import argparse
from dataclasses import asdict
from typing import Any

import numpy as np

from lpvdpc_jax.cli.logs import add_log_flags, choose, describe, load_source
from lpvdpc_jax.cli.report import Report, check_output
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.cost import Cost
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.control.scheduling import Frozen, Iterated
from lpvdpc_jax.io.storage import save
from lpvdpc_jax.prediction.predictor import Predictor
from lpvdpc_jax.qp.osqp import OSQP
from lpvdpc_jax.qp.solver import ActiveSet

SOLVERS = {"active-set": ActiveSet, "osqp": OSQP}


def add_solver_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--solver", choices=SOLVERS, default="active-set", help="default: active-set"
    )


def configure(parser: argparse.ArgumentParser) -> None:
    add_log_flags(parser)
    add = parser.add_argument
    add("-o", "--output", required=True, metavar="FILE", help="where to save the controller")
    add("--regularization", type=float, help="the ridge (default: chosen by held-out error)")
    add("--offset-free", action="store_true", help="remove steady errors")
    add(
        "--iterated",
        action="store_true",
        help="let p follow the predicted outputs, not stay frozen",
    )
    add_solver_flag(parser)
    add = parser.add_argument_group("weights and limits").add_argument
    for flag, text in (
        ("Q", "weight of the tracking error (default: 1 / the output's variance)"),
        ("R", "weight of the input (default: 0)"),
        ("rate", "weight of the input's change (default: 0.1 / the input's variance, unless --R)"),
        ("terminal", "added to Q on the last sample"),
        ("u-min", "lower limit of the input"),
        ("u-max", "upper limit of the input"),
        ("y-min", "lower limit of the output"),
        ("y-max", "upper limit of the output"),
        ("rate-max", "the most that the input changes in a sample"),
    ):
        add(f"--{flag}", type=float, nargs="+", metavar="X", help=text)


def _controller(args: argparse.Namespace, predictor: Predictor, schedule: Any) -> Controller:
    u_scale, y_scale = map(np.asarray, predictor._coverage[:2])

    def values(name: str, channels: int, default: Any = None) -> Any:
        given = getattr(args, name)
        if given is not None and len(given) not in (1, channels):
            raise ValueError(f"--{name.replace('_', '-')} takes one value, or {channels}.")
        return default if given is None else np.broadcast_to(given, channels)

    def box(kind: str, channels: int) -> Any:
        bounds = values(f"{kind}_min", channels), values(f"{kind}_max", channels)
        return None if bounds[0] is None and bounds[1] is None else bounds

    nu, ny = len(u_scale), len(y_scale)
    rate = values("rate", nu, 0.1 / u_scale**2 if args.R is None else None)
    cost = Cost(values("Q", ny, y_scale**-2), values("R", nu, 0.0), rate, values("terminal", ny))
    fastest = values("rate_max", nu)
    if args.iterated and schedule is None:
        raise ValueError("--iterated needs a --p that is a function of an output.")
    return Controller(
        predictor,
        cost,
        Limits(box("u", nu), box("y", ny), None if fastest is None else (-fastest, fastest)),
        scheduling=Iterated(schedule) if args.iterated else Frozen(schedule),
        solver=SOLVERS[args.solver](),
        offset_free=args.offset_free,
    )


def run(args: argparse.Namespace) -> Report:
    check_output(args.output, args.log)
    source = load_source(args)
    dictionary, schedule, _ = choose(source, source.experiments, args)
    diagnosis = dictionary.diagnose("recursive")
    verdict = asdict(diagnosis) | {"sufficient": diagnosis.sufficient}
    data = {"log": source.data(), "diagnosis": verdict, "output": None}
    if not diagnosis.sufficient:
        return Report(f"{source.table().text()}\n\n{diagnosis}\n\nNothing was saved.", data, 1)
    ridge = "auto" if args.regularization is None else args.regularization
    predictor = Predictor(dictionary, ridge, feedthrough=args.feedthrough)
    controller = _controller(args, predictor, schedule)
    save(args.output, controller)

    lines = [f"Saved {args.output}"]
    if external := source.experiments[0].names.p:
        lines.append(f"Each step needs p: the values of {', '.join(external)}.")
    if controller.limits.u is None:
        lines.append("The input is not limited. Set --u-min and --u-max before you drive a rig.")
    parts = (source.table().text(), predictor, controller, "\n".join(lines))
    data |= {"output": args.output, "predictor": describe(predictor), "external": external}
    return Report("\n\n".join(map(str, parts)), data)
