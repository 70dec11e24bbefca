"""One stay at a plant: each sample is read, decided, written and logged, and it ends safely."""

import math
import time
import traceback
from collections.abc import Callable, Mapping, Sequence
from contextlib import ExitStack, closing
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter
from typing import Any, NamedTuple, TypeVar

from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.links.beat import Beat
from lpvdpc_jax.links.columns import EVENT, NO_EVENT, STAMP, TIME
from lpvdpc_jax.links.drive import Drive, Moved
from lpvdpc_jax.links.file import LinkFile
from lpvdpc_jax.links.journal import Journal, header_for
from lpvdpc_jax.links.link import Link, Refused, Unreached
from lpvdpc_jax.links.messages import Messages
from lpvdpc_jax.links.points import Bounds, Point

Key = TypeVar("Key")
_READ, _WRITE = 0.5, 0.9  # Of a sample, by when each must be done.
_FEWEST = 10  # Samples, for which a trouble is borne however short `give_up` is.
STOPPED, NOT_SAFE = 1, 3


class Sample(NamedTuple):
    """What was read, with NaN for what was lost."""

    number: int
    signals: dict[str, float]
    setpoints: dict[str, float]
    limits: dict[tuple[str, str], float]
    auto: bool | None  # `None` if the flag was lost.
    reset: float
    sent: dict[str, float]  # What the last sample wrote in auto, if the device took that.
    waiting: bool = False  # For a reset. A decision then only follows the plant.


class Decision(NamedTuple):
    inputs: dict[str, float]  # They are written only in auto.
    cells: dict[str, object] = {}  # noqa: RUF012
    stop: str = ""  # The reason to.
    within: dict[str, Bounds] = {}  # noqa: RUF012


class Ending(NamedTuple):
    code: int
    reason: str
    safe: bool | None  # Whether the safe inputs were written. `None` if it was not for us to.


class Session:
    """Nothing connects until `run`.

    Args:
        file: The link file.
        dt: The seconds of a sample.
        moved: The inputs to write, by their names in the file. With none, nothing is written.
        inputs: The signals that are logged as they held from each sample on.
        log: Where to, if anywhere.
        columns: The names of a decision's cells.
        controls: Whether this is control, which follows set points and outlasts its log.
        stay: Whether a stop waits on the safe inputs for a reset.
    """

    def __init__(
        self,
        file: LinkFile,
        dt: float,
        moved: dict[str, Moved],
        inputs: Sequence[str],
        log: Path | None,
        columns: Sequence[str] = (),
        controls: bool = False,
        stay: bool = False,
    ) -> None:
        self.file, self.moved, self.beat, self.lost = file, moved, Beat(dt), 0
        self.journal: Journal | None = None
        self.messages = Messages(max(_FEWEST, file.give_up / dt))
        self.stops = 0
        self._drive = Drive(file, moved, dt, self.messages)
        self._inputs, self._log, self._controls, self._stay = inputs, log, controls, stay
        header = [TIME, *file.signals, *columns, STAMP]
        self._header = header if log is None else header_for(log, header, append=controls)
        self._setpoints, self._limits = (file.setpoints, file.limits) if controls else ({}, {})
        self._places = file.signals | file.applied
        read = [*self._places.values(), *self._setpoints.values(), *self._limits.values()]
        read += [file.auto, file.reset if stay else None]
        self._points = [each for each in read if isinstance(each, Point)]
        self._row: dict[str, object] | None = None  # It may wait for the next reading.
        self._sent, self._slow = dict[str, float](), ""
        self._halted, self._safe, self._armed = False, False, False

    def run(self, decide: Callable[[Sample], Decision], count: float) -> Ending:
        """For `count` samples. If it cannot begin, it raises, and has written nothing."""
        with ExitStack() as stack:
            stack.enter_context(self.beat.undisturbed())
            stack.enter_context(self.messages)
            points = list(dict.fromkeys(self._points + self._drive.points))
            link = Link(self.file.protocol, points, self.beat.dt, self.file.give_up)
            self._link = self._drive.link = stack.enter_context(closing(link))
            self._begin()
            if self._log is not None and self.beat.caught is None:
                self.journal = Journal(self._log, self._header)
                stack.callback(self.journal.finish)
            try:
                code, reason = self._loop(decide, count)
            except BaseException as error:
                self.messages.tell("".join(traceback.format_exception(error)).rstrip())
                code, reason = STOPPED, f"Stopped by an error: {error!r}."
            self.messages.tell(reason)
            safe = self._make_safe(fault=code == STOPPED or self._halted)
            self._note(None)
        return Ending(NOT_SAFE if safe is False else code, reason, safe)

    def _begin(self) -> None:
        """Wait for one whole reading, as a board that resets needs, and check what will be sent."""
        end, address = perf_counter() + self.file.give_up, self.file.protocol.address
        while self.beat.caught is None:
            try:
                values, lost = self._link.read(self._points, perf_counter() + self.file.timeout)
                why = "; ".join(f"{point.key} is lost: {why}" for point, why in lost.items())
            except Refused as error:
                raise OSError(f"{address} refuses: {error}. Nothing was written.") from None
            except Unreached as error:
                values, why = {}, str(error)
            if not why:
                self._drive.check()
                self._drive.auto = self.file.auto is None or bool(values[self.file.auto])
                return
            if perf_counter() > end:
                raise OSError(
                    f"Cannot read {address}: {why}. Check the device, and {self.file.path}. "
                    "Nothing was written."
                )
            time.sleep(0.02)

    def _loop(self, decide: Callable[[Sample], Decision], count: float) -> tuple[int, str]:
        dt, timeout, before = self.beat.dt, self.file.timeout, -1
        for number, due in self.beat.samples(count):
            why = self._slow or "This computer has fallen behind"
            skipped = number > before + 1 and not self._halted
            self.messages.lasts("skipping", skipped, f"{why}, and samples were skipped.")
            before, (sample, answered) = number, self._read(number, due + min(_READ * dt, timeout))
            self._note(sample)
            self._drive.compare(sample.sent, sample.signals)
            beyond = self._beyond(sample)
            decision = self._decided(decide, sample, answered)
            stop = "" if self._halted else decision.stop or beyond
            self._sent, cells = {}, decision.cells
            # A device that is not answering would find the input later, in its buffer.
            if self.moved and answered and not stop:
                stop = self._write(sample, decision, due + _WRITE * dt)
            self._show(sample, cells)
            self._row = {TIME: number * dt, **sample.signals, **self._sent, **cells}
            stamp = datetime.now(UTC).isoformat(timespec="milliseconds")
            self._row |= {EVENT: stop or cells.get(EVENT) or NO_EVENT, STAMP: stamp}
            if not self._unknown():
                self._note(None)
            if stop := stop or self._unlogged():
                if not self._stay:
                    return STOPPED, f"Stopped: {stop}"
                self._halt(stop)
        if (caught := self.beat.caught) is not None:
            return 128 + caught, f"Stopped by {caught.name}."
        return (STOPPED, "Done, and still without a reset.") if self._halted else (0, "Done.")

    def _read(self, number: int, deadline: float) -> tuple[Sample, bool]:
        try:
            (values, lost), trouble = self._link.read(self._points, deadline), ""
        except Unreached as error:
            values, lost, trouble = dict.fromkeys(self._points, math.nan), {}, str(error)
        address, lasts = self.file.protocol.address, self.messages.lasts
        lasts("link", trouble, f"{address} is lost: {trouble}.", f"{address} is back.")
        for point in () if trouble else self._points:
            holds = " The last good one holds." * (point.section in ("setpoints", "limits"))
            words = f"{point.key} is lost: {lost.get(point)}.{holds}", f"{point.key} is back."
            lasts(point.key, point in lost, *words)
        self.lost += bool(trouble or lost)
        flag = 1.0 if self.file.auto is None else values[self.file.auto]
        auto = None if math.isnan(flag) else bool(flag)
        if auto is not None and auto != self._drive.auto:
            self._drive.auto = auto
            self.messages.tell(f"The plant is in {'auto' if auto else 'manual'}.")

        def found(places: Mapping[Key, Point | float]) -> dict[Key, float]:
            return {key: values[x] if isinstance(x, Point) else x for key, x in places.items()}

        reset = values.get(self.file.reset, math.nan) if self.file.reset else math.nan
        parts = found(self._places), found(self._setpoints), found(self._limits)
        return Sample(number, *parts, auto, reset, self._sent), not trouble

    def _beyond(self, sample: Sample) -> str:
        """The reason to stop at a limit, while the plant is ours."""
        reasons = []
        for name, point in self.file.signals.items():
            value, limited = sample.signals[name], math.isfinite(min(point.max, -point.min))
            if name not in self.moved and (value < point.min or value > point.max):
                limit = point.min if value < point.min else point.max
                reasons.append(f"{name} is {value:g}, beyond its limit of {limit:g}.")
            if self.messages.lasts(f"unwatched {name}", limited and math.isnan(value)):
                reasons.append(
                    f"{name} has been lost for too long, so its limit cannot be watched."
                )
        return reasons[0] if reasons and self.moved and self._drive.auto else ""

    def _decided(
        self, decide: Callable[[Sample], Decision], sample: Sample, answered: bool
    ) -> Decision:
        if self._halted:
            sample = sample._replace(sent={}, waiting=not self._is_reset(sample, answered))
        began, decision = time.process_time(), decide(sample)
        # By the work that was done, which a busy or suspended computer does not add to.
        work, dt = 1000 * (time.process_time() - began), 1000 * self.beat.dt
        words = f"The controller's step took {work:.0f} ms of a sample's {dt:g}"
        self._slow = words * (work > (_WRITE - _READ) * dt)
        if not self._halted:
            return decision
        cells: dict[str, object] = {k: x for k, x in decision.cells.items() if "reference." in k}
        cells |= {"mode": "manual" if sample.auto is False else "safe", "status": "FAULT"}
        return Decision({name: each.safe for name, each in self.moved.items()}, cells)

    def _halt(self, reason: str) -> None:
        self.messages.tell(f"Stopped: {reason}")
        self._halted, self._armed, self.stops = True, False, self.stops + 1
        self._safe = self._make_safe(fault=True) is not False
        self.messages.tell("Waiting for flags.reset to go from 0 to 1.")

    def _is_reset(self, sample: Sample, answered: bool) -> bool:
        """Only a rising edge since the stop counts, so that a flag left on starts nothing."""
        if answered and not self._safe:
            safe, words = self._drive.make_safe(tries=1)
            self._safe = safe is not False
            if self._safe:
                self.messages.tell(words)
        if self._armed and abs(sample.reset) > 0:
            self.messages.tell("The reset has come.")
            self._halted = False
        self._armed |= sample.reset == 0
        return not self._halted

    def _write(self, sample: Sample, decision: Decision, end: float) -> str:
        """The reason to stop, if writing has failed for too long."""

        def deadline(spare: float = 0.0) -> float:
            return min(end - spare * self.beat.dt, perf_counter() + self.file.timeout)

        inputs, stop = decision.inputs if sample.auto else {}, ""
        if sample.auto is False:
            inputs = self._drive.tracking(sample.signals, deadline(_WRITE - _READ))
        # While the safe inputs do not hold, the heartbeat stops, and the plant's watchdog acts.
        if self._safe or not self._halted:
            sent, stop = self._drive.write(inputs, decision.within, deadline())
            self._sent = sent if sample.auto else {}
        else:
            end = math.inf  # The try at them may have taken the whole sample.
        self._drive.report(self._halted, self._state(decision.cells), deadline())
        return "" if self._halted else stop

    def _state(self, cells: dict[str, Any]) -> dict[str, float]:
        state: dict[str, float] = {"status": Status[cells["status"]]} if cells.get("status") else {}
        return state | ({"health": cells["health"]} if "health" in cells else {})

    def _show(self, sample: Sample, cells: dict[str, Any]) -> None:
        """The state comes first, since a narrow terminal cuts the end."""

        def number(value: float) -> str:
            return "lost" if math.isnan(value) else f"{value:.5g}"

        state = [cells.get("mode", ""), cells.get("status", "")]
        state += [f"health {cells['health']:.2f}"] if "health" in cells else []
        parts = [f"{sample.number * self.beat.dt:.0f} s", " ".join(filter(None, state))]
        for name, value in (sample.signals | self._sent).items():
            goal = f" (set {number(sample.setpoints[name])})" if name in sample.setpoints else ""
            parts.append(f"{name} {number(value)}{goal}")
        self.messages.show(" | ".join(filter(None, parts)))

    def _unknown(self) -> list[str]:
        """An input that was not ours, or that the device overrules, shows in the next reading."""
        return [n for n in self._inputs if n not in self._sent or n in self._drive.overruled]

    def _note(self, following: Sample | None) -> None:
        """Log the row that waits."""
        row, self._row = self._row, None
        if row is not None and self.journal is not None:
            row |= {name: following.signals[name] for name in self._unknown() if following}
            self.journal.add([row.get(name, "") for name in self._header])

    def _unlogged(self) -> str:
        trouble = self.journal and self.journal.trouble
        words = f"{self._log} cannot be written: {trouble}."
        if self._controls and self.moved:
            self.messages.lasts(
                "log", trouble, f"{words} The controller goes on.", "The log goes on."
            )
            return ""
        return words if trouble else ""

    def _make_safe(self, fault: bool) -> bool | None:
        if not self.moved or not self.beat.taken:
            self.messages.tell("Nothing was written to the plant.")
            return None
        safe, words = self._drive.make_safe(seconds=self.file.give_up)
        self.messages.tell(words)
        if fault or safe is False:
            state: dict[str, float] = {"status": Status.FAULT} if self._controls else {}
            self._drive.report(True, state, perf_counter() + self.file.timeout)
        return safe
