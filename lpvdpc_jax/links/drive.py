"""All that a session writes to the plant, and whether the plant has taken it."""

import math
import time
from collections import Counter
from contextlib import suppress
from time import perf_counter
from typing import NamedTuple

from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.links.file import LinkFile
from lpvdpc_jax.links.link import Link, Refused, Unreached
from lpvdpc_jax.links.messages import Messages
from lpvdpc_jax.links.points import Bounds, Point

_COARSE = 20  # Levels of an input.
_ECHO = 0.01  # Of an input's range, by which a device may round it.
_OFF = 0.05  # Of that range, beyond which it is not as it was written.
_OVERRULED = 3  # Samples in a row, which no late line of a board explains.
_SCAN = 0.1  # Seconds in which a PLC may undo a write, or a board take an earlier one.


class Moved(NamedTuple):
    """An input that the session writes."""

    bounds: Bounds
    safe: float


class Drive:
    """It is given its `link` once there is one.

    Attributes:
        auto: The last that was known of that flag.
        overruled: The inputs whose own place has not kept what was written there.
    """

    link: Link

    def __init__(
        self, file: LinkFile, moved: dict[str, Moved], dt: float, messages: Messages
    ) -> None:
        self._file, self._moved, self._dt, self._messages = file, moved, dt, messages
        self.points = file.written(list(moved)) if moved else []
        self.auto, self.overruled = False, set[str]()
        self._toggle, self._misses = False, Counter[str]()
        self._tracked = {name for name in moved if name in file.applied}
        self._tracked = {name for name in self._tracked if file.applied[name].track}
        self._commands: dict[str, list[float]] = {}  # What each one's place was left at, or read.
        self._gaps: dict[str, float] = {}
        for point in filter(lambda each: each.type, self.points):
            self._stored(point, 0.0)

    def _bounds(self, point: Point) -> Bounds:
        if point.section == "signals":
            return self._moved[point.name].bounds
        return 0, max(Status) if point.key == "report.status" else 1

    def _share(self, name: str, difference: float) -> float:
        low, high = self._moved[name].bounds
        return abs(difference) / (high - low or 1.0)

    def _stored(self, point: Point, value: float, within: Bounds | None = None) -> float:
        kind = self._file.protocol.type_of(point)
        if within is not None:
            with suppress(ValueError):  # They are too narrow to hold any of its levels.
                return point.stored(value, kind, within)
        return point.stored(value, kind, self._bounds(point))

    def check(self) -> None:
        """That each fits its place, whose type may be known only once connected."""
        for point in self.points:
            low, high = (self._stored(point, bound) for bound in self._bounds(point))
            grain = point.grain(self._file.protocol.type_of(point), self._bounds(point))
            graded = point.section == "signals" or point.key == "report.health"
            if graded and 0 < (levels := abs(high - low) / grain) < _COARSE:
                words = f"{point.key} has only {levels + 1:g} levels. Check its scale."
                self._messages.tell(f"warning: {words}")

    def write(
        self, inputs: dict[str, float], within: dict[str, Bounds], deadline: float
    ) -> tuple[dict[str, float], str]:
        """With the heartbeat. Gives what was sent, and the reason to stop if there is one."""
        points, sent, trouble = self._file.signals, {}, ""
        stored = {points[n]: self._stored(points[n], x, within.get(n)) for n, x in inputs.items()}
        rounded = {point.name: point.value(x) for point, x in stored.items()}
        for name, value in rounded.items():
            self._commands[name] = [*self._commands.get(name, [])[-1:], value]
        if (heartbeat := self._file.heartbeat) is not None:
            stored[heartbeat] = self._stored(heartbeat, float(not self._toggle))
        try:
            if stored:
                self.link.write(stored, deadline)
        except (Refused, Unreached) as error:
            trouble = str(error)
        else:
            sent, self._toggle = rounded, not self._toggle
        words = f"A write failed: {trouble}.", "Writing works again."
        failing = self._messages.lasts("write", trouble, *words)
        return sent, f"the inputs cannot be written: {trouble}." * failing

    def report(self, fault: bool, state: dict[str, float], deadline: float) -> None:
        """Apart from the inputs, so that a place which refuses this does not stop those."""
        values = {point: state[name] for name, point in self._file.report.items() if name in state}
        values |= {self._file.fault: float(fault)} if self._file.fault else {}
        trouble = ""
        try:
            if values:
                self.link.write({at: self._stored(at, x) for at, x in values.items()}, deadline)
        except (Refused, Unreached) as error:
            trouble = str(error)
        self._messages.lasts("report", trouble, f"The plant cannot be told the status: {trouble}.")

    def compare(self, sent: dict[str, float], signals: dict[str, float]) -> None:
        """What the last sample wrote, with what this one reads."""
        for name, value in sent.items():
            off = self._share(name, signals[name] - value) > _OFF
            self._misses[name] = off * (self._misses[name] + 1)
            if self._misses[name] >= _OVERRULED and name not in self._file.applied:
                self.overruled.add(name)
            if self._messages.lasts(f"overruled {name}", off):
                words = f"{name} does not read back as it is written. Does something else set it?"
                self._messages.lasts(f"told {name}", True, words)

    def tracking(self, signals: dict[str, float], deadline: float) -> dict[str, float]:
        """In manual, the commands to bring to the applied inputs. Or auto would begin on old ones.

        A command that someone else changes may be how the operator steers, so it is left to them.
        """
        points, values, inputs = [self._file.signals[name] for name in self._tracked], {}, {}
        with suppress(Refused, Unreached):
            values = self.link.read(points, deadline)[0] if points else {}
        for point, command in values.items():
            name, (low, high) = point.name, self._moved[point.name].bounds
            if math.isnan(command + signals[name]):
                continue
            if all(
                self._share(name, command - x) > _ECHO for x in self._commands.get(name, [command])
            ):
                self._tracked.remove(name)
                continue
            gap = self._share(name, min(max(signals[name], low), high) - command)
            # A valve that is still on its way to the command closes the gap.
            if gap > _OFF and gap >= self._gaps.get(name, math.inf):
                inputs[name] = signals[name]
            self._commands[name], self._gaps[name] = [command], gap
        return inputs

    def _read(self, points: list[Point]) -> dict[Point, float]:
        """Anew, for which a board that prints rarely may need most of a sample."""
        wait = max(self._file.timeout, self._dt * self._file.protocol.streams)
        return self.link.read(points, perf_counter() + wait, anew=True)[0]

    def _in_manual(self) -> bool:
        """Asked again, since an operator may have taken over while the link was lost."""
        if (flag := self._file.auto) is not None:
            with suppress(Refused, Unreached):
                value = self.link.read([flag], perf_counter() + self._file.timeout)[0][flag]
                self.auto = self.auto and value != 0
        return not self.auto

    def _leave(self, names: list[str]) -> dict[str, str]:
        """One try at the safe inputs. For those that do not read back as that, the reason."""
        file, failed, wanted = self._file, {}, {}
        # One by one, so that an input which is refused does not keep the others from safety.
        for name, point in zip(names, map(file.signals.__getitem__, names), strict=True):
            try:
                stored = self._stored(point, self._moved[name].safe)
                self._commands[name] = [*self._commands.get(name, [])[-1:], point.value(stored)]
                self.link.write({point: stored}, perf_counter() + min(file.timeout, file.give_up))
                wanted[name] = point.value(stored)
            except (Refused, Unreached, ValueError) as error:
                failed[name] = str(error)
        time.sleep(_SCAN)
        places = {n: [file.signals[n], *filter(None, [file.applied.get(n)])] for n in wanted}
        try:
            values = self._read([x for own in places.values() for x in own]) if wanted else {}
        except (Refused, Unreached) as error:
            return failed | dict.fromkeys(wanted, f"nothing confirms it: {error}")
        for name, value in wanted.items():
            # The applied input may lag, so it counts only where the command cannot be read.
            found = [values[point] for point in places[name] if not math.isnan(values[point])]
            if not found or self._share(name, found[0] - value) > _ECHO:
                failed[name] = f"{name} reads back as " + (f"{found[0]:g}" if found else "nothing")
            elif self._share(name, found[-1] - value) > _OFF:
                self._messages.tell(
                    f"applied.{name} still reads {found[-1]:g}. See that it follows."
                )
        return failed

    def make_safe(self, tries: int = 2, seconds: float = 0.0) -> tuple[bool | None, str]:
        """At least so often and for so long. `None` if it is not for us to."""
        end, failed = perf_counter() + seconds, dict.fromkeys(self._moved, "")
        while failed and (tries > 0 or perf_counter() < end):
            if self._in_manual():
                return None, "The plant is in manual, so its inputs were left alone."
            failed, tries = self._leave(list(failed)), tries - 1
        listed = ", ".join(f"{name} = {self._moved[name].safe:g}" for name in failed or self._moved)
        if failed:
            return False, (
                f"THE SAFE INPUTS COULD NOT BE WRITTEN ({listed}): {next(iter(failed.values()))}. "
                "The last ones may still act. Make the plant safe by hand."
            )
        return True, f"The safe inputs were written: {listed}."
