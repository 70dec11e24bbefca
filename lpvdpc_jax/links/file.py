"""Reading a link file. Whatever is wrong with it is found here, before anything connects."""

import importlib
import os
import tomllib
from collections.abc import Sequence
from dataclasses import dataclass
from pathlib import Path
from typing import Any

from lpvdpc_jax.links import keys
from lpvdpc_jax.links.columns import is_own
from lpvdpc_jax.links.link import Protocol
from lpvdpc_jax.links.points import Point
from lpvdpc_jax.logs.units import split_unit

_PROTOCOLS = {"modbus": "Modbus", "opcua": "OpcUa", "serial": "Serial"}
_SECTIONS = ["link", "signals", "setpoints", "applied", "flags", "limits", "report"]
_FLAGS: dict[str, Any] = dict.fromkeys(("auto", "heartbeat", "fault", "reset"), keys.FLAG)
_REPORT = {"status": {}, "health": keys.VALUE}
_GIVE_UP, _TIMEOUT = 5.0, 2.0


@dataclass(frozen=True)
class LinkFile:
    """`applied` has the signals that are read back from another place than they are written to.

    `limits` is by a signal's name, and then "min" or "max".
    """

    path: Path
    protocol: Protocol
    timeout: float
    give_up: float
    signals: dict[str, Point]
    setpoints: dict[str, Point | float]
    applied: dict[str, Point]
    auto: Point | None
    heartbeat: Point | None
    fault: Point | None
    reset: Point | None
    limits: dict[tuple[str, str], Point | float]
    report: dict[str, Point]

    @property
    def inputs(self) -> list[str]:
        """The signals that have a safe value."""
        return [name for name, point in self.signals.items() if point.safe is not None]

    def find(self, name: str, role: str) -> str:
        """The signal for a channel, whose name may have a unit that the file leaves out."""
        alike = [own for own in self.signals if split_unit(own)[0] == split_unit(name)[0]]
        if name not in self.signals and len(alike) != 1:
            hint = keys.hint(name, self.signals)
            raise ValueError(f"{self.path}: [signals] lacks {name!r}, which is {role}. {hint}")
        return name if name in self.signals else alike[0]

    def written(self, inputs: Sequence[str]) -> list[Point]:
        """These signals and what the plant is told, if all can be written."""
        points = [*(self.signals[name] for name in inputs), *self.report.values()]
        points += filter(None, [self.heartbeat, self.fault])
        for point in points:
            if point.bit is not None:
                raise ValueError(
                    f"{self.path}: {point.key}.bit cannot be written, since that would overwrite "
                    "the other bits. Give it a place of its own."
                )
            if point.table in ("input", "discrete"):
                raise ValueError(
                    f'{self.path}: {point.key}.table is "{point.table}", which cannot be written. '
                    "Give a holding register or a coil."
                )
        return points


def read_link_file(path: str | os.PathLike[str]) -> LinkFile:
    path = Path(path)
    try:
        content = path.read_bytes()
    except OSError as error:
        raise OSError(f"Cannot read the link file {path}: {error.strerror}.") from None
    # PowerShell writes UTF-16, and Notepad may put a mark in front.
    encoding = "utf-16" if content[:2] in (b"\xff\xfe", b"\xfe\xff") else "utf-8-sig"
    try:
        return _from(tomllib.loads(content.decode(encoding)), path)
    except UnicodeDecodeError:
        raise ValueError(f"{path} is not UTF-8. Save it as that.") from None
    except tomllib.TOMLDecodeError as error:
        raise ValueError(
            f"{path} is not TOML: {error}. Put texts in quotes, and names with spaces too."
        ) from None
    except ValueError as error:
        raise ValueError(f"{path}: {error}") from None


def _protocol(kind: str) -> type[Protocol]:
    try:
        return getattr(importlib.import_module(f"{__package__}.{kind}"), _PROTOCOLS[kind])
    except ModuleNotFoundError as error:
        raise ValueError(
            f"link.kind is \"{kind}\", which needs {error.name}. Install the extra 'plant': "
            'pip install "lpvdpc-jax[plant]"'
        ) from None


def _from(content: dict[str, Any], path: Path) -> LinkFile:
    rules = dict.fromkeys(_SECTIONS, keys.TABLE) | {"version": keys.VERSION}
    link = keys.checked(content, "", rules, "link", "signals")["link"]
    keys.checked({k: link[k] for k in link if k == "kind"}, "link.", {"kind": keys.KIND}, "kind")
    keys.checked(link, "link.", keys.LINK[link["kind"]], "address")
    protocol = _protocol(link["kind"])(link, path.parent)
    points: list[Point] = []

    def point(key: str, name: str, given: Any, more: dict[str, keys.Rule]) -> Point:
        keys.checked(given, f"{key}.", keys.PLACE[link["kind"]] | more)
        points.append(_ordered(protocol.point(key, name, given)))
        return points[-1]

    def wanted(key: str, name: str, given: Any) -> Point | float:
        return float(given) if keys.NUMBER.holds(given) else point(key, name, given, keys.RANGED)

    def named(section: str, known: dict[str, Any]) -> dict[str, Point]:
        given = content.get(section, {})
        for name in given.keys() - known.keys():
            raise ValueError(f"{section}.{name} is not a known key. {keys.hint(name, known)}")
        return {name: point(f"{section}.{name}", name, given[name], known[name]) for name in given}

    for name in filter(is_own, content["signals"]):
        raise ValueError(f"signals.{name} is named like one of the log's own columns. Rename it.")
    signals = named("signals", dict.fromkeys(content["signals"], keys.SIGNAL))
    for section in ("setpoints", "applied", "limits"):
        for name in content.get(section, {}).keys() - signals.keys():
            raise ValueError(f"{section}.{name} is not in [signals]. {keys.hint(name, signals)}")
    setpoints = {n: wanted(f"setpoints.{n}", n, x) for n, x in content.get("setpoints", {}).items()}
    applied = named("applied", dict.fromkeys(signals, keys.APPLIED))
    limits = {
        (name, end): wanted(f"limits.{name}.{end}", name, given)
        for name, ends in content.get("limits", {}).items()
        for end, given in keys.checked(ends, f"limits.{name}.", keys.LIMITS).items()
    }
    flags, report = named("flags", _FLAGS), named("report", _REPORT)
    owners: dict[object, list[Point]] = {}
    for each in points:
        for place in protocol.places(each):
            for other in owners.setdefault(place, []):
                if not _may_share(other, each):
                    raise ValueError(f"{each.key} overlaps {other.key}. Give each its own place.")
            owners[place].append(each)
    times = (link.get("timeout", _TIMEOUT), link.get("give_up", _GIVE_UP))
    auto, heartbeat, fault, reset = map(flags.get, _FLAGS)
    parts = (signals, setpoints, applied, auto, heartbeat, fault, reset, limits, report)
    return LinkFile(path, protocol, *times, *parts)


def _may_share(first: Point, later: Point) -> bool:
    """Flags may share a status word, which may also be logged whole."""
    logged = first.section == "signals" and first.safe is None
    return later.bit not in (None, first.bit) and (first.bit is not None or logged)


def _ordered(point: Point) -> Point:
    if point.min >= point.max:
        raise ValueError(f"{point.key}.min is not below its max. Change one of them.")
    if point.safe is not None and not point.min <= point.safe <= point.max:
        raise ValueError(f"{point.key}.safe is outside its min and max. Change one of them.")
    return point
