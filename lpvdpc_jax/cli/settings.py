"""The flags for a controller's solver, weights and limits."""

import argparse
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.qp.osqp import OSQP
from lpvdpc_jax.qp.solver import ActiveSet

SOLVERS = {"active-set": ActiveSet, "osqp": OSQP}


class Only(NamedTuple):
    """The channels for which alone a flag may give values, and what the others then get."""

    channels: Sequence[int]
    otherwise: float


def values(
    args: argparse.Namespace,
    name: str,
    channels: int,
    default: Any = None,
    only: Only | None = None,
) -> Any:
    """A flag's value for each channel."""
    given = getattr(args, name)
    if (
        given
        and only
        and 0 < len(only.channels) < channels
        and len(given) in (1, len(only.channels))
    ):
        found = np.full(channels, only.otherwise)
        found[list(only.channels)] = given
        return found
    if given is not None and len(given) not in (1, channels):
        raise ValueError(f"--{name.replace('_', '-')} takes one value, or {channels}.")
    return default if given is None else np.broadcast_to(given, channels)


def limits_of(
    args: argparse.Namespace, nu: int, ny: int, moved: Sequence[int] = (), zones: Sequence[int] = ()
) -> Limits:
    """With `moved` inputs or `zones`, a flag with fewer values than channels is for those alone."""

    def box(kind: str, channels: int, chosen: Sequence[int]) -> Any:
        ends = (("min", -np.inf), ("max", np.inf))
        bounds = tuple(
            values(args, f"{kind}_{end}", channels, only=Only(chosen, far)) for end, far in ends
        )
        return None if bounds[0] is None and bounds[1] is None else bounds

    fastest = values(args, "rate_max", nu, only=Only(moved, np.inf))
    return Limits(
        box("u", nu, moved), box("y", ny, zones), None if fastest is None else (-fastest, fastest)
    )
