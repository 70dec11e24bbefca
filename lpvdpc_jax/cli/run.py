"""`lpvdpc run`."""

import argparse
import dataclasses
import math
import time
from collections import Counter
from itertools import pairwise
from pathlib import Path
from typing import Any

import numpy as np

from lpvdpc_jax.base.tables import rounded
from lpvdpc_jax.cli.forecast import Forecast
from lpvdpc_jax.cli.report import Report, check_output
from lpvdpc_jax.cli.sessions import samples_in, signals_for, summary
from lpvdpc_jax.cli.steering import Narrowing, Profile, judge_set_points, recorded
from lpvdpc_jax.control.evidence import Evidence, health_in_words, in_words
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.data.angles import between
from lpvdpc_jax.export.kernel import input_box
from lpvdpc_jax.guard.settings import Guard
from lpvdpc_jax.links.columns import EVENT, STATE
from lpvdpc_jax.links.drive import Moved
from lpvdpc_jax.links.file import LinkFile, read_link_file
from lpvdpc_jax.links.session import STOPPED, Decision, Sample, Session
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.initial_input import at_rest
from lpvdpc_jax.running.realtime import RealTime
from lpvdpc_jax.storage.files import controller_and_identity

_TOLD_ELSEWHERE = (Status.SOLVED, Status.MISTIMED, Status.NONFINITE, Status.FAULT)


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

    def __init__(self, args: argparse.Namespace, file: LinkFile) -> None:
        path, write, profile, log = args.controller, args.write, args.profile, args.log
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
        self.profile = None if profile is None else Profile(profile, controller, self.y)
        file = dataclasses.replace(file, setpoints={}) if self.profile else file
        for name in () if self.profile else set(tracked) - set(file.setpoints):
            raise ValueError(f"{file.path}: setpoints.{name} is missing. Give a number or a place.")
        self.tracked, self.dt, self.periods = tracked, shape.dt, shape.periods
        moved = {name: _moved(controller, k, file, name) for name, k in self.moved.items() if write}
        self.ranges = recorded(controller, self.y)
        self.narrowing = Narrowing(controller, file, self.u, self.y)
        self.forecast = args.forecast and Forecast(
            args.forecast, controller, self.u, self.p, args.time_zone
        )
        self.flat = None if (own := controller._own_price()) is None else np.asarray(own)
        groups = {"reference": tracked, "proposed": self.moved, "predicted": self.y}
        groups |= {} if self.flat is None else {"price": self.moved}
        columns = [f"{word}.{name}" for word, group in groups.items() for name in group]
        columns += [f"{end}.{name}" for name, end in self.narrowing.sides]
        columns += [*STATE, EVENT]
        self.session = Session(
            file, self.dt, moved, list(self.moved), log and Path(log), columns, True, args.stay
        )

        # All that compiles does so now, and not between two samples.
        rest = at_rest(controller, *(np.zeros(len(each)) for each in (self.u, self.y, self.p)))
        self.loop = RealTime._of_file(controller, rest, identity)
        self.held = np.zeros(shape.nu)  # The inputs that act, as far as is known.
        self.mode, self.status = "", Status.SOLVED  # The last that were known.
        self.started, self.statuses = False, Counter[str]()
        self.squares, self.judged = np.zeros(shape.ny), np.zeros(shape.ny)

    def decide(self, sample: Sample) -> Decision:
        session, loop = self.session, self.loop
        u, y, p = (
            np.array([sample.signals[n] for n in names]) for names in (self.u, self.y, self.p)
        )
        mode = {True: "auto", False: "manual", None: ""}[sample.auto] if session.moved else "shadow"
        mode = "safe" if sample.waiting else mode
        self.narrowing.update(sample.limits, session.messages)
        # It has followed the plant while it waited, and so knows the load, unless it was misled.
        reset = self.mode == "safe" and not sample.waiting
        self.started &= not (reset and self.status == Status.SUSPECT)
        announce = reset or not (self.started or sample.waiting)
        if not self.started:
            read = [*u, *y, *p, *sample.setpoints.values(), *sample.limits.values()]
            lost = not np.isfinite(read).all()
            unread = session.messages.lasts("start", lost and session.moved)
            if lost:
                return Decision({}, {"mode": mode}, "readings stay lost." * unread)
            loop.reset(at_rest(self.controller, u, y, p))
            self.started = True
        elif (self.mode, mode) == ("manual", "auto"):
            # Since the switch, a PLC may have passed on a command from before the manual spell.
            stale = [name in self.moved and name in session.file.applied for name in self.u]
            u = np.where(stale, self.held, u)
        self.mode = mode or self.mode
        sent = np.array([sample.sent.get(name, math.nan) for name in self.u])
        self.held = np.where(np.isfinite(u), u, np.where(np.isfinite(sent), sent, self.held))
        if announce:
            found = ", ".join(f"{name} = {self.held[k]:g}" for name, k in self.moved.items())
            doing = {"shadow": "Watching", "auto": "Taking over"}.get(mode, "Waiting for auto")
            session.messages.tell(f"{doing}, at {found}.")
        if not sample.sent:
            loop._follow(self.held)
        reference = np.array([sample.setpoints.get(n, 0.0) for n in self.y])
        if self.profile is not None:
            reference = self.profile.at(sample, self.mode in ("auto", "shadow"), session.messages)
        given = {"p": p, "disturbance": u[list(self.controller.measured)], "applied": self.held}
        price = self._with_forecast(given)
        present: Any = {name: values for name, values in given.items() if values.size}
        # Without its flag the plant may be anyone's, which must not go on for ever either.
        seen = y if sample.auto is not None or not session.moved else y * math.nan
        present |= {"time": sample.number * self.dt, "limits": self.narrowing.limits}
        answer, status = loop.step(seen, reference, **present)
        self.status, self.started, doubts = status, status != Status.FAULT, loop._doubts
        errors = between(y, doubts.expected, self.periods)
        counted = (
            np.isfinite(errors)
            & (doubts.evidence == Evidence.SOUND)
            & self.started
            & (not sample.waiting)
        )
        self.squares += np.where(counted, errors, 0) ** 2
        self.judged += counted
        refused = {self.y[k] for k in np.flatnonzero(loop._lost_set_points)}
        wanted = {name: sample.setpoints[name] for name in self.tracked}
        judge_set_points(wanted, refused, self.ranges, session.messages)

        inputs = {name: float(answer[k]) for name, k in self.moved.items()}
        # An angle is predicted on the turn of its reading.
        predicted = np.where(np.isfinite(errors) & bool(self.periods), y - errors, doubts.expected)
        groups = {
            "reference": {name: x for name, x in wanted.items() if name not in refused},
            "proposed": inputs,
            "predicted": dict(zip(self.y, predicted.tolist(), strict=True)),
            "price": {} if price is None else dict(zip(self.moved, price[0].tolist(), strict=True)),
            "min": {name: low for name, (low, _) in self.narrowing.now.items()},
            "max": {name: high for name, (_, high) in self.narrowing.now.items()},
        }
        cells: Any = {f"{word}.{n}": x for word, group in groups.items() for n, x in group.items()}
        fault = "" if sample.waiting else self._judged(status)
        cells |= {"mode": mode, "status": status.name, "health": loop.health or 0.0, EVENT: fault}
        return Decision(inputs, cells, fault * bool(session.moved), self.narrowing.now)

    def _with_forecast(self, given: dict[str, np.ndarray]) -> np.ndarray | None:
        """Put it in place of the present values, and give the price."""
        messages, now = self.session.messages, time.time()
        if not self.forecast:
            words = "warning: there is no --forecast, so the price is flat and nothing is saved."
            messages.lasts("forecast", self.flat is not None, words)
            return self.flat
        self.forecast.update(now, messages)
        loads = [self.u[k] for k in self.controller.measured]
        for key, names in (("disturbance", loads), ("p", self.p)):
            given[key] = self.forecast.signals(now, names, given[key])
        if (price := self.forecast.price(now)) is not None:
            given["price"] = price
        return price

    def _judged(self, status: Status) -> str:
        """Say what there is to say, and give the evidence of a fault if there is one."""
        messages, self.statuses[status.name] = self.session.messages, self.statuses[status.name] + 1
        if status not in _TOLD_ELSEWHERE and self.statuses[status.name] == 1:
            messages.tell(f"{status.name}: {status.message}")
        if worn := " ".join(health_in_words(self.loop.health or 0.0)):
            messages.lasts("health", True, worn)
        if status != Status.FAULT:
            return ""
        reason = " ".join(["FAULT.", *in_words(self.loop._doubts, self.y)])
        if not self.session.moved:
            messages.tell(f"{reason} With --write, it would have stopped here. It starts again.")
        return reason


def run(args: argparse.Namespace) -> Report:
    check_output(args.log, args.controller, args.link, args.profile, args.forecast)
    file = read_link_file(args.link)
    if args.stay and not args.write:
        raise ValueError("--stay needs --write. A run that only watches goes on by itself.")
    if args.stay and file.reset is None:
        raise ValueError(f"{file.path}: flags.reset is missing. Give the flag that --stay awaits.")
    if args.time_zone and not args.forecast:
        raise ValueError("--time-zone is that of a --forecast. Give both, or neither.")
    pilot = _Pilot(args, file)
    ending = pilot.session.run(pilot.decide, samples_in(args.seconds, pilot.dt))
    if pilot.statuses[Status.FAULT.name] and not args.stay:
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
    rows += [("stops", f"{pilot.session.stops:,}")] * args.stay
    data = {"statuses": dict(pilot.statuses), "prediction_error": errors, "health": health}
    data |= {"stops": pilot.session.stops} if args.stay else {}
    return summary(pilot.session, ending, args.log, rows, data)
