"""The set points and limits that an operator or a profile changes while `lpvdpc run` goes on."""

import math
from typing import Any

import numpy as np

from lpvdpc_jax.base.tables import rounded
from lpvdpc_jax.control.evidence import SPANS
from lpvdpc_jax.control.limits import Limits
from lpvdpc_jax.links.file import LinkFile
from lpvdpc_jax.links.messages import Messages
from lpvdpc_jax.links.points import Bounds
from lpvdpc_jax.links.session import Sample
from lpvdpc_jax.logs.profiles import read_profile
from lpvdpc_jax.running.controller import Controller

_NEAR = 0.01  # Of the recorded range: noise and rounding decide that much.


def recorded(controller: Controller, outputs: list[str]) -> dict[str, Bounds]:
    """The range of each output in the record. An angle has no outside."""
    coverage, periods = controller.predictor._coverage, controller.predictor._shape.periods
    ends = [] if coverage is None else np.array(coverage.y_range).T.tolist()
    return {outputs[k]: (a, b) for k, (a, b) in enumerate(ends) if not (periods and periods[k])}


def judge_set_points(
    values: dict[str, float], refused: set[str], ranges: dict[str, Bounds], messages: Messages
) -> None:
    """Name those that the guard has `refused`, and those that it follows beyond the record."""
    for name, value in values.items():
        if math.isnan(value):  # The link has said why.
            continue
        key, (low, high) = f"setpoints.{name}", ranges.get(name, (-math.inf, math.inf))
        record = f"the record's {rounded(low)} to {rounded(high)}" if name in ranges else "reason"
        words = (
            f"{key} is lost: it reads {value:g}, far outside {record}. The last good one holds. "
            "Check its type, its scale and the order of its words."
        )
        messages.lasts(f"refused {name}", name in refused, words, f"{key} is back.")
        near = _NEAR * (high - low)
        words = (
            f"warning: {key} is {value:g}, outside {record}. It is followed, but the controller "
            "is not trusted there."
        )
        outside = name not in refused and not low - near <= value <= high + near
        messages.lasts(f"outside {name}", outside, words)


class Narrowing:
    """The link file's `[limits]`. They narrow the controller's own, and never widen them.

    Attributes:
        now: The limits of each moved input, and of each output if the controller has any.
        sides: The names and ends of those that are not open.
        limits: The same for a step, or `None` while they are the controller's own.
    """

    def __init__(
        self, controller: Controller, file: LinkFile, inputs: list[str], outputs: list[str]
    ) -> None:
        shape = controller.predictor._shape
        own = controller.limits._over(shape.calls, shape.nu, shape.ny)
        self._boxes = {k: np.array(box) for k, box in (("u", own.u), ("y", own.y)) if box}
        self._channels = {
            name: (kind, k)
            for kind, names in (("u", inputs), ("y", outputs))
            for k, name in enumerate(names)
            if kind in self._boxes and not (kind == "u" and k in controller.measured)
        }
        self._ranges = recorded(controller, outputs)
        self._own = {n: self._boxes[kind][:, 0, k] for n, (kind, k) in self._channels.items()}
        self.now: dict[str, Bounds] = {n: (float(a), float(b)) for n, (a, b) in self._own.items()}
        self.limits: Limits | None = None
        self.sides = [
            (name, end)
            for name, own in self.now.items()
            for end, bound in zip(("min", "max"), own, strict=True)
            if math.isfinite(bound) or (name, end) in file.limits
        ]
        self._names = list(dict.fromkeys(name for name, _ in file.limits))
        for name in self._names:
            if name not in self._channels:
                raise ValueError(
                    f"{file.path}: limits.{name} has no limit of the controller to narrow. Design "
                    "it with a wide one, such as by --y-max, or leave this out."
                )
            fixed = {key: x for key, x in file.limits.items() if isinstance(x, float)}
            if flaw := self._flaw(name, *self._wanted(name, fixed)):
                raise ValueError(f"{file.path}: limits.{name} {flaw}. Change it.")

    def _wanted(self, name: str, values: dict[tuple[str, str], float]) -> Bounds:
        """A side that is lost stays as it was."""
        own, now = self._own[name].tolist(), self.now[name]
        read: list[Any] = [values.get((name, "min"), own[0]), values.get((name, "max"), own[1])]
        low, high = (old if math.isnan(x) else x for x, old in zip(read, now, strict=True))
        return max(low, own[0]), min(high, own[1])

    def _flaw(self, name: str, low: float, high: float) -> str:
        """A wild limit would drive the plant as a wild set point does."""
        (least, most), own = self._ranges.get(name, (-math.inf, math.inf)), self._own[name]
        far = SPANS * (most - least)
        if low > min(high, max(own[0], most + far)) or high < min(own[1], least - far):
            reason = "which is no range" if low > high else "far outside the record"
            return f"would give {low:g} to {high:g}, {reason}"
        return ""

    def update(self, values: dict[tuple[str, str], float], messages: Messages) -> None:
        before = dict(self.now)
        for name in self._names:
            flaw = self._flaw(name, *(wanted := self._wanted(name, values)))
            words = f"limits.{name} is lost: it {flaw}. The last good ones hold."
            messages.lasts(f"flawed {name}", flaw, words, f"limits.{name} is back.")
            self.now[name] = self.now[name] if flaw else wanted
        if self.now != before:
            boxes: Any = {kind: box.copy() for kind, box in self._boxes.items()}
            for name in self._names:
                kind, k = self._channels[name]
                boxes[kind][..., k] = boxes[kind][..., k].clip(*self.now[name])
            self.limits = Limits(**{kind: tuple(box) for kind, box in boxes.items()})


class Profile:
    """Set points from a file. Its time runs only while the controller has the plant, or watches."""

    def __init__(self, path: str, controller: Controller, outputs: list[str]) -> None:
        shape, ranges = controller.predictor._shape, recorded(controller, outputs)
        self._tracked = [k for k in range(shape.ny) if k not in controller.zones]
        self._names = [outputs[k] for k in self._tracked]
        spellings = [(outputs[k], shape.names.y[k]) for k in self._tracked]
        values = read_profile(path, spellings, shape.dt)
        self._values = np.zeros((len(values), shape.ny))
        self._values[:, self._tracked] = values
        for name, column in zip(self._names, values.T, strict=True):
            low, high = ranges.get(name, (-math.inf, math.inf))
            if max(low - column.min(), column.max() - high) >= SPANS * (high - low):
                raise ValueError(
                    f"{path} takes {name} from {column.min():g} to {column.max():g}, far outside "
                    f"the record's {rounded(low)} to {rounded(high)}. Check its units."
                )
        # A controller that was tuned without a preview has not been judged with one.
        self._ahead = shape.calls if controller.scheduling._previews() else 1
        self._place, self._ran = 0, None

    def at(self, sample: Sample, running: bool, messages: Messages) -> np.ndarray:
        """The reference from now on. The sample is given the present set points."""
        if running and self._ran is not None:
            self._place += sample.number - self._ran
        self._ran, last = sample.number if running else None, len(self._values) - 1
        messages.lasts(
            "profile", self._place > last, "The profile has ended. Its last value holds."
        )
        rows = self._values[min(self._place, last) :][: self._ahead if running else 1]
        sample.setpoints.update(zip(self._names, rows[0, self._tracked].tolist(), strict=True))
        return rows
