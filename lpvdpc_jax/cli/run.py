"""`lpvdpc run`."""

import argparse
import math
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from lpvdpc_jax.base.tables import rounded
from lpvdpc_jax.cli.report import Report, check_output
from lpvdpc_jax.cli.sessions import samples_in, signals_for, summary
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.evidence import health_in_words, in_words
from lpvdpc_jax.control.guard import Guard
from lpvdpc_jax.control.initial_input import at_rest
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.control.realtime import RealTime
from lpvdpc_jax.data.angles import between
from lpvdpc_jax.io.export.kernel import input_box
from lpvdpc_jax.io.links.file import LinkFile, read_link_file
from lpvdpc_jax.io.links.session import STOPPED, Decision, Moved, Sample, Session
from lpvdpc_jax.io.storage import controller_and_identity

_TOLD_ELSEWHERE = (Status.SOLVED, Status.MISTIMED, Status.NONFINITE, Status.FAULT)
_OVERRULED = 0.05  # Of an input's range.


def _moved(controller: Controller, index: int, file: LinkFile, name: str) -> Moved:
    point, thresholds = file.signals[name], controller._thresholds
    low, high = input_box(controller)[:, index].tolist()
    if not math.isfinite(high - low):
        raise ValueError(f"The controller does not limit {name}. Make it with --u-min and --u-max.")
    safe = point.safe
    if safe is None and thresholds is not None and thresholds.safe is not None:
        safe = float(np.asarray(thresholds.safe)[index])
    limits = f"the controller's limits of {low:g} to {high:g}. Change one of them."
    if safe is None:
        raise ValueError(f"{file.path}: {point.key}.safe is missing. Give the input to stop on.")
    if not low <= safe <= high:
        raise ValueError(f"{file.path}: {point.key}.safe is outside {limits}")
    if low < point.min or high > point.max:
        raise ValueError(f"{file.path}: the min and max of {point.key} are narrower than {limits}")
    return Moved((low, high), safe)


class _Pilot:
    """A controller, with the link file's names for its channels."""

    def __init__(self, path: str, file: LinkFile, log: Path | None, write: bool) -> None:
        controller, identity = controller_and_identity(path)
        if controller.guard is None:
            controller, identity = controller.replace(guard=Guard()), f"{identity} guarded"
        self.controller, shape = controller, controller.predictor._shape
        if not shape.dt:
            raise ValueError(f"{path} has no sampling time. Make it from its log with --dt.")
        names, external = shape.names, shape.names.p[shape.np - controller._externals() :]
        found = signals_for(file, [*names.u, *names.y, *external], "a channel of the controller")
        cuts = (0, shape.nu, shape.nu + shape.ny, None)
        self.u, self.y, self.p = (found[a:b] for a, b in pairwise(cuts))
        self.moved = {name: k for k, name in enumerate(self.u) if k not in controller.measured}
        tracked = [name for k, name in enumerate(self.y) if k not in controller.zones]
        for name in set(tracked) - set(file.setpoints):
            raise ValueError(f"{file.path}: setpoints.{name} is missing. Give a number or a place.")
        self.tracked, self.dt, self.periods = tracked, shape.dt, shape.periods
        moved = {name: _moved(controller, k, file, name) for name, k in self.moved.items() if write}
        groups = {"reference": tracked, "proposed": self.moved, "predicted": self.y}
        columns = [f"{word}.{name}" for word, group in groups.items() for name in group]
        columns += ["mode", "status", "health"]
        self.session = Session(file, self.dt, moved, list(self.moved), log, columns, controls=True)
        self.blank = [math.nan] * (len(columns) - 3)

        # All that compiles does so now, and not between two samples.
        rest = at_rest(controller, *(np.zeros(len(each)) for each in (self.u, self.y, self.p)))
        self.loop = RealTime._of_file(controller, rest, identity)
        self.held = np.zeros(shape.nu)  # The inputs that act, as far as is known.
        self.started, self.statuses = False, Counter[str]()
        self.squares, self.judged = np.zeros(shape.ny), np.zeros(shape.ny)

    def decide(self, sample: Sample) -> Decision:
        session, loop = self.session, self.loop
        u, y, p = (
            np.array([sample.signals[n] for n in names]) for names in (self.u, self.y, self.p)
        )
        mode = {True: "auto", False: "manual", None: ""}[sample.auto] if session.moved else "shadow"
        if not self.started:
            if not np.isfinite([*u, *y, *p, *sample.setpoints.values()]).all():
                blind = session.lasts("start", session.moved, "")
                return Decision(
                    {}, [*self.blank, mode, "", math.nan], "readings stay lost." * blind
                )
            self._start(u, y, p, mode)
        sent = np.array([sample.sent.get(name, math.nan) for name in self.u])
        self.held = np.where(np.isfinite(u), u, np.where(np.isfinite(sent), sent, self.held))
        if not sample.sent:
            loop._follow(self.held)
        reference = np.array([sample.setpoints.get(n, 0.0) for n in self.y])
        given = {"p": p, "disturbance": u[list(self.controller.measured)], "applied": self.held}
        present: Any = {name: values for name, values in given.items() if values.size}
        # Without its flag the plant may be anyone's, which must not go on for ever either.
        seen = y if sample.auto is not None or not session.moved else y * math.nan
        answer, status = loop.step(seen, reference, time=sample.number * self.dt, **present)
        predicted, health = np.asarray(loop._doubts.expected), loop.health or 0.0
        if status != Status.FAULT:
            errors = between(y, predicted, self.periods)
            self.squares += np.nan_to_num(errors) ** 2
            self.judged += np.isfinite(errors)
        inputs = {name: float(answer[k]) for name, k in self.moved.items()}
        cells = [*map(sample.setpoints.get, self.tracked), *inputs.values(), *predicted.tolist()]
        return Decision(inputs, [*cells, mode, status.name, health], self._judged(sample, status))

    def _start(self, u: np.ndarray, y: np.ndarray, p: np.ndarray, mode: str) -> None:
        self.loop.reset(at_rest(self.controller, u, y, p))
        self.started = True
        found = ", ".join(f"{name} = {u[k]:g}" for name, k in self.moved.items())
        doing = {"shadow": "Watching", "auto": "Taking over"}.get(mode, "Waiting for auto")
        self.session.tell(f"{doing}, at {found}.")

    def _judged(self, sample: Sample, status: Status) -> str:
        """Say what there is to say, and give the reason to stop if there is one."""
        session, self.statuses[status.name] = self.session, self.statuses[status.name] + 1
        if status not in _TOLD_ELSEWHERE and self.statuses[status.name] == 1:
            session.tell(f"{status.name}: {status.message}")
        if worn := " ".join(health_in_words(self.loop.health or 0.0)):
            session.lasts("health", True, worn)
        for name, sent in sample.sent.items():
            low, high = session.moved[name].bounds
            off = abs(sample.signals[name] - sent) > _OVERRULED * (high - low)
            if session.lasts(f"overruled {name}", off, ""):
                words = f"{name} does not read back as it is written. Does something else set it?"
                session.lasts(f"told {name}", True, words)
        if status != Status.FAULT:
            return ""
        reason = " ".join(["FAULT.", *in_words(self.loop._doubts, self.y)])
        if session.moved:
            return reason
        session.tell(f"{reason} With --write, it would have stopped here. It starts again.")
        self.started = False
        return ""


def run(args: argparse.Namespace) -> Report:
    check_output(args.log, args.controller, args.link)
    file = read_link_file(args.link)
    pilot = _Pilot(args.controller, file, args.log and Path(args.log), args.write)
    ending = pilot.session.run(pilot.decide, samples_in(args.seconds, pilot.dt))
    if pilot.statuses[Status.FAULT.name]:
        ending = ending._replace(code=ending.code or STOPPED)
    with np.errstate(invalid="ignore"):
        errors = dict(zip(pilot.y, np.sqrt(pilot.squares / pilot.judged).tolist(), strict=True))
    noise, health = np.asarray(pilot.controller._thresholds.noise), pilot.loop.health  # pyright: ignore[reportOptionalMemberAccess]
    rows = [
        (
            f"prediction of {name}",
            f"off by {rounded(error)} RMS; the record's noise is {rounded(own)}",
        )
        for (name, error), own in zip(errors.items(), noise, strict=True)
        if math.isfinite(error)
    ]
    rows.append(
        ("statuses", ", ".join(f"{n:,} {name}" for name, n in pilot.statuses.most_common()))
    )
    rows.append(("health", f"{health:.2f}; under 0.5, record and design again"))
    data = {"statuses": dict(pilot.statuses), "prediction_error": errors, "health": health}
    return summary(pilot.session, ending, args.log, rows, data)
