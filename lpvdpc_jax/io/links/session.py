"""One stay at a plant: each sample is read, decided, written and logged, and it ends safely."""

import math
import time
import traceback
from collections import Counter
from collections.abc import Callable, Sequence
from contextlib import ExitStack, closing, suppress
from datetime import UTC, datetime
from pathlib import Path
from time import perf_counter
from typing import NamedTuple

from lpvdpc_jax.io.links.beat import Beat
from lpvdpc_jax.io.links.file import LinkFile
from lpvdpc_jax.io.links.journal import Journal, Messages, check_log
from lpvdpc_jax.io.links.link import Link, Refused, Unreached
from lpvdpc_jax.io.links.points import Bounds, Point

_READ, _WRITE = 0.5, 0.9  # Of a sample, by when each must be done.
_FEWEST = 10  # Samples, for which a trouble is borne however short `give_up` is.
_COARSE = 20  # Levels of an input.
_ECHO = 0.01  # Of its range, by which a board may round an input that it prints.
_SAID = 10  # Times that a trouble is told of. From then on, only each hundredth is.
STOPPED, NOT_SAFE = 1, 3


class Moved(NamedTuple):
    """An input that the session writes."""

    bounds: Bounds
    safe: float


class Sample(NamedTuple):
    """What was read, with NaN for what was lost."""

    number: int
    signals: dict[str, float]
    setpoints: dict[str, float]
    auto: bool | None  # `None` if the flag was lost.
    sent: dict[str, float]  # What the last sample wrote, if that was confirmed.


class Decision(NamedTuple):
    inputs: dict[str, float]  # They are written only in auto.
    cells: Sequence[object] = ()
    stop: str = ""  # The reason to.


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
    ) -> None:
        self.file, self.moved, self.beat, self.lost = file, moved, Beat(dt), 0
        self.journal: Journal | None = None
        self._inputs, self._log, self._controls = inputs, log, controls
        self._header = ["time (s)", *file.signals, *columns, "utc"]
        self._setpoints = file.setpoints if controls else {}
        self._places = file.signals | file.applied
        self._written = file.written(list(moved)) if moved else []
        read = [*self._places.values(), *self._setpoints.values(), file.auto]
        self._points = [each for each in read if isinstance(each, Point)]
        self._troubles: dict[str, int] = {}  # Those that last, and for how many samples they have.
        self._spells = Counter[str]()
        self._waiting: tuple[int, dict[str, float], list[object]] | None = None
        self._auto, self._toggle, self._sent = False, False, dict[str, float]()
        for point in filter(lambda each: each.type, self._written):
            self._stored(point, 0.0)
        if log is not None:
            check_log(log, self._header, append=controls)

    def tell(self, text: str) -> None:
        self._messages.put(text)

    def lasts(self, trouble: str, present: object, words: str, over: str = "") -> bool:
        """Say when a trouble begins and when it is over. True once it has lasted for too long."""
        if not present:
            if self._troubles.pop(trouble, 0) and over and self._spells[trouble] <= _SAID:
                self.tell(over)
            return False
        self._troubles[trouble] = count = self._troubles.get(trouble, 0) + 1
        if count == 1 and words:
            self._spells[trouble] = spells = self._spells[trouble] + 1
            if spells <= _SAID or spells % _SAID**2 == 0:
                self.tell(words + f" That has now happened {spells:,} times." * (spells >= _SAID))
        return self._too_long(trouble)

    def _too_long(self, trouble: str) -> bool:
        return self._troubles.get(trouble, 0) > max(_FEWEST, self.file.give_up / self.beat.dt)

    def _stored(self, point: Point, value: float) -> float:
        bounds = (0, 1) if point is self.file.heartbeat else self.moved[point.name].bounds
        return point.stored(value, self.file.protocol.type_of(point), bounds)

    def run(self, decide: Callable[[Sample], Decision], count: float) -> Ending:
        """For `count` samples. If it cannot begin, it raises, and has written nothing."""
        with ExitStack() as stack:
            stack.enter_context(self.beat.undisturbed())
            self._messages = Messages()
            stack.callback(self._messages.finish)
            points = list(dict.fromkeys(self._points + self._written))
            link = Link(self.file.protocol, points, self.beat.dt, self.file.give_up)
            self._link = stack.enter_context(closing(link))
            self._begin()
            if self._log is not None and self.beat.caught is None:
                self.journal = Journal(self._log, self._header)
                stack.callback(self.journal.finish)
            try:
                code, reason = self._loop(decide, count)
            except BaseException as error:
                self.tell("".join(traceback.format_exception(error)).rstrip())
                code, reason = STOPPED, f"Stopped by an error: {error!r}."
            self.tell(reason)
            safe, words = self._make_safe()
            self.tell(words)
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
                break
            if perf_counter() > end:
                raise OSError(
                    f"Cannot read {address}: {why}. Check the device, and {self.file.path}. "
                    "Nothing was written."
                )
            time.sleep(0.02)
        else:
            return
        for name, (bounds, _) in self.moved.items():
            point = self.file.signals[name]
            ends = [self._stored(point, bound) for bound in bounds]
            grain = point.grain(self.file.protocol.type_of(point), bounds)
            if 0 < (levels := abs(ends[1] - ends[0]) / grain) < _COARSE:
                self.tell(f"warning: {point.key} has only {levels + 1:g} levels. Check its scale.")
        self._auto = self.file.auto is None or bool(values[self.file.auto])

    def _loop(self, decide: Callable[[Sample], Decision], count: float) -> tuple[int, str]:
        dt, timeout, before = self.beat.dt, self.file.timeout, -1
        for number, due in self.beat.samples(count):
            late = "This computer has fallen behind, and samples were skipped."
            self.lasts("skipping", number > before + 1, late)
            before, (sample, answered) = number, self._read(number, due + min(_READ * dt, timeout))
            self._note(sample)
            inputs, cells, stop = decide(sample)
            stop, self._sent = stop or self._beyond(sample), {}
            # A device that is not answering would find the input later, in its buffer.
            if self.moved and answered and not stop:
                deadline = min(due + _WRITE * dt, perf_counter() + timeout)
                stop = self._write(inputs if sample.auto else {}, deadline)
            stamp = datetime.now(UTC).isoformat(timespec="milliseconds")
            self._waiting = number, sample.signals | self._sent, [*cells, stamp]
            if self._sent or not self._inputs:
                self._note(None)
            if stop := stop or self._unlogged():
                return STOPPED, f"Stopped: {stop}"
        if (caught := self.beat.caught) is not None:
            return 128 + caught, f"Stopped by {caught.name}."
        return 0, "Done."

    def _read(self, number: int, deadline: float) -> tuple[Sample, bool]:
        try:
            (values, lost), trouble = self._link.read(self._points, deadline), ""
        except Unreached as error:
            values, lost, trouble = dict.fromkeys(self._points, math.nan), {}, str(error)
        address = self.file.protocol.address
        self.lasts("link", trouble, f"{address} is lost: {trouble}.", f"{address} is back.")
        for point in () if trouble else self._points:
            words = f"{point.key} is lost: {lost.get(point)}.", f"{point.key} is back."
            self.lasts(point.key, point in lost, *words)
        self.lost += bool(trouble or lost)
        flag = 1.0 if self.file.auto is None else values[self.file.auto]
        auto = None if math.isnan(flag) else bool(flag)
        if auto is not None and auto != self._auto:
            self._auto = auto
            self.tell(f"The plant is in {'auto' if auto else 'manual'}.")
        signals = {name: values[point] for name, point in self._places.items()}
        setpoints = {
            n: values[x] if isinstance(x, Point) else x for n, x in self._setpoints.items()
        }
        return Sample(number, signals, setpoints, auto, self._sent), not trouble

    def _beyond(self, sample: Sample) -> str:
        """The reason to stop at a limit, while the plant is ours."""
        for name, point in self.file.signals.items() if self.moved and self._auto else ():
            value = sample.signals[name]
            if name not in self.moved and (value < point.min or value > point.max):
                limit = point.min if value < point.min else point.max
                return f"{name} is {value:g}, beyond its limit of {limit:g}."
            if self._too_long(point.key) and math.isfinite(min(point.max, -point.min)):
                return f"{name} has been lost for too long, so its limit cannot be watched."
        return ""

    def _write(self, inputs: dict[str, float], deadline: float) -> str:
        """The reason to stop, if writing has failed for too long."""
        values, trouble = {self.file.signals[name]: x for name, x in inputs.items()}, ""
        if self.file.heartbeat is not None:
            values[self.file.heartbeat] = float(not self._toggle)
        stored = {point: self._stored(point, value) for point, value in values.items()}
        try:
            if stored:
                self._link.write(stored, deadline)
        except (Refused, Unreached) as error:
            trouble = str(error)
        else:
            points, self._toggle = self.file.signals, not self._toggle
            self._sent = {name: points[name].value(stored[points[name]]) for name in inputs}
        failing = self.lasts(
            "write", trouble, f"A write failed: {trouble}.", "Writing works again."
        )
        return f"the inputs cannot be written: {trouble}." if failing else ""

    def _note(self, following: Sample | None) -> None:
        """Log the row that waits. An input that was not ours shows only in the next reading."""
        if self._waiting is None or self.journal is None:
            return
        (number, signals, rest), self._waiting = self._waiting, None
        for name in () if self._sent else self._inputs:
            signals[name] = following.signals[name] if following else signals[name]
        self.journal.add([number * self.beat.dt, *signals.values(), *rest])

    def _unlogged(self) -> str:
        trouble = self.journal and self.journal.trouble
        words = f"{self._log} cannot be written: {trouble}."
        if self._controls and self.moved:
            self.lasts("log", trouble, f"{words} The controller goes on.", "The log goes on.")
            return ""
        return words if trouble else ""

    def _leave(self, point: Point, value: float) -> None:
        deadline = perf_counter() + min(self.file.timeout, self.file.give_up)
        self._link.write({point: self._stored(point, value)}, deadline)
        low, high = self.moved[point.name].bounds
        if not self.file.protocol.confirms:
            found = self._link.read([point], deadline)[0][point]
            if not abs(found - value) <= _ECHO * (high - low):
                raise Unreached(f"{point.key} does not read back as that")

    def _in_manual(self) -> bool:
        """Asked anew, since an operator may have taken over while the link was lost."""
        if (flag := self.file.auto) is not None:
            with suppress(Refused, Unreached):
                value = self._link.read([flag], perf_counter() + self.file.timeout)[0][flag]
                self._auto = self._auto and value != 0
        return not self._auto

    def _make_safe(self) -> tuple[bool | None, str]:
        if not self.moved or not self.beat.taken:
            return None, "Nothing was written to the plant."
        points = {self.file.signals[name]: each.safe for name, each in self.moved.items()}
        end, failed = perf_counter() + self.file.give_up, dict[Point, str]()
        # One by one, so that an input which is refused does not keep the others from safety.
        while True:
            if self._in_manual():
                return None, "The plant is in manual, so its inputs were left alone."
            for point in failed.copy() or points:
                try:
                    self._leave(point, points[point])
                    failed.pop(point, None)
                except (Refused, Unreached, ValueError) as error:
                    failed[point] = str(error)
            if not failed or perf_counter() > end:
                break
            time.sleep(0.05)
        listed = ", ".join(f"{point.name} = {points[point]:g}" for point in failed or points)
        if failed:
            why = next(iter(failed.values()))
            return False, (
                f"THE SAFE INPUTS COULD NOT BE WRITTEN ({listed}): {why}. The last ones may still "
                "act. Make the plant safe by hand."
            )
        return True, f"The safe inputs were written: {listed}."
