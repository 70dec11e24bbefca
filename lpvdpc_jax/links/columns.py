"""The columns of a session's log, beside its signals."""

from lpvdpc_jax.logs.units import split_unit

TIME, STAMP, EVENT = "time (s)", "utc", "event"
NO_EVENT = "none"  # An empty cell would mean that something was lost.
STATE = ("mode", "status", "health")
GROUPS = ("reference", "proposed", "predicted", "min", "max", "price")  # Each before ".name".


def is_own(name: str) -> bool:
    """Whether a reader would take a signal of this name for one of these."""
    bare = split_unit(name)[0]
    group, dot, _ = bare.partition(".")
    return group in GROUPS if dot else bare in ("time", STAMP, EVENT, *STATE)


def version_1(header: list[str]) -> list[str]:
    """Without what version 2 has added."""
    return [name for name in header if name != EVENT and not name.startswith(("min.", "max."))]
