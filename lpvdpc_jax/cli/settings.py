"""The flags for a controller's solver, weights and limits."""

import argparse
from collections.abc import Mapping
from typing import Any

import numpy as np

from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.qp.osqp import OSQP
from lpvdpc_jax.qp.solver import ActiveSet

SOLVERS = {"active-set": ActiveSet, "osqp": OSQP}
_LIMITS = {
    "u-min": "lower limit of the input",
    "u-max": "upper limit of the input",
    "y-min": "lower limit of the output",
    "y-max": "upper limit of the output",
    "rate-max": "the most that the input changes in a sample",
}


def add_solver_flag(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "--solver", choices=SOLVERS, default="active-set", help="default: active-set"
    )


def add_weight_flags(parser: argparse.ArgumentParser, weights: Mapping[str, str]) -> None:
    add = parser.add_argument_group("weights and limits").add_argument
    for flag, text in {**weights, "terminal": "added to Q on the last sample", **_LIMITS}.items():
        add(f"--{flag}", type=float, nargs="+", metavar="X", help=text)


def values(args: argparse.Namespace, name: str, channels: int, default: Any = None) -> Any:
    """A flag's value for each channel."""
    given = getattr(args, name)
    if given is not None and len(given) not in (1, channels):
        raise ValueError(f"--{name.replace('_', '-')} takes one value, or {channels}.")
    return default if given is None else np.broadcast_to(given, channels)


def limits_of(args: argparse.Namespace, nu: int, ny: int) -> Limits:
    def box(kind: str, channels: int) -> Any:
        bounds = values(args, f"{kind}_min", channels), values(args, f"{kind}_max", channels)
        return None if bounds[0] is None and bounds[1] is None else bounds

    fastest = values(args, "rate_max", nu)
    return Limits(box("u", nu), box("y", ny), None if fastest is None else (-fastest, fastest))
