"""`lpvdpc step`."""

import argparse
import json
import sys
from pathlib import Path
from typing import Any, BinaryIO

import equinox as eqx
import numpy as np

from lpvdpc_jax.cli.report import check_output, json_line
from lpvdpc_jax.control.evidence import health_in_words
from lpvdpc_jax.control.limits import BOXES, POLYTOPES, Limits
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.data.functions import reach_of
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.initial_input import at_rest, excludes_zero, resting_input
from lpvdpc_jax.running.realtime import RealTime
from lpvdpc_jax.storage.files import controller_and_identity
from lpvdpc_jax.storage.state_file import Stored, Unused, read_state, set_aside, write_state

_SIGNALS = ("y", "reference", "p", "applied", "u_reference", "disturbance", "time", "price")
_LONGEST_LINE = 1 << 20


def _numbers(value: Any, name: str) -> np.ndarray:
    """Numbers in nested lists. `null` is a missing sample."""
    cells = np.array(value, dtype=object)
    if not all(cell is None or type(cell) in (int, float) for cell in cells.flat):
        raise ValueError(f"{name} must be a number, or lists of numbers of equal length.")
    return np.array(value, dtype=float)


def _limits(given: Any, own: Limits) -> Limits:
    """A box is `[lower, upper]`, where `null` is an open side. A polytope is its b."""
    if not isinstance(given, dict) or not set(given) <= {*BOXES, *POLYTOPES}:
        keys = ", ".join(BOXES + POLYTOPES)
        raise ValueError(
            f'limits must be an object such as {{"u": [0, 80]}}, with keys from {keys}.'
        )
    fields = {}
    for name, value in given.items():
        label = f"limits.{name}"
        if name in POLYTOPES:
            if (faces := getattr(own, name)) is None:
                raise ValueError(f"This controller has no {name}. Leave it out of limits.")
            fields[name] = (faces[0], _numbers(value, label))
        elif isinstance(value, list) and len(value) == 2:
            sides = zip((_numbers(side, label) for side in value), (-np.inf, np.inf), strict=True)
            fields[name] = tuple(np.where(np.isnan(side), none, side) for side, none in sides)
        else:
            raise ValueError(f"{label} must be [lower, upper].")
    return Limits(**fields)


def _parse(line: bytes, own: Limits, tracks: bool) -> tuple[dict[str, Any], bool]:
    try:
        message = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"The line is not JSON ({error}). Send one object on each line.") from None
    if not isinstance(message, dict) or not {"y", *["reference"] * tracks} <= set(message):
        raise ValueError('Send an object with "y"' + ' and "reference"' * tracks + ".")
    reset = message.pop("reset", False)
    if not isinstance(reset, bool):
        raise ValueError("reset must be true or false.")
    limits = (
        {} if (given := message.pop("limits", None)) is None else {"limits": _limits(given, own)}
    )
    if unknown := set(message) - set(_SIGNALS):
        known = ", ".join(_SIGNALS)
        raise ValueError(f"Unknown keys {sorted(unknown)}. Use {known}, limits and reset.")
    return {name: _numbers(value, name) for name, value in message.items()} | limits, reset


class _Session:
    def __init__(self, controller: Controller, owner: str) -> None:
        self.controller, self.started = controller, False
        self.stored: Stored | None = None
        self.messages: list[str] = []  # For the next answer.
        shape = controller.predictor._shape
        channels = (shape.nu, shape.ny, shape.np)
        self.loop = RealTime._of_file(
            controller, at_rest(controller, *map(np.zeros, channels)), owner
        )
        self.infers_input, self.hold = excludes_zero(controller), eqx.filter_jit(resting_input)
        # Terms in an input may be sent as p, although the controller computes them.
        computes_all = not controller._externals()
        self.ignores_p = computes_all and reach_of(controller.scheduling.schedule).of_input

    def _start(self, signals: dict[str, Any], resume: bool = False) -> None:
        """Start from the stored state, or else from rest."""
        self.loop._limit(signals.get("limits"))  # A line that is refused must change nothing.
        sample = self.controller._sample(**{"reference": None} | signals | {"limits": None})
        if resume and self.stored is not None:
            try:
                self.loop._load(
                    self.stored.resumed(None if sample.time is None else float(sample.time))
                )
            except Unused as reason:
                self.stored = None
                self.tell(f"The stored state is not used, since {reason}. Starting from rest.")
            else:
                self.started = True
                return
        u = np.zeros(self.controller.predictor._shape.nu)
        if sample.applied is not None:
            u = np.array(sample.applied)
        u[list(self.controller.measured)] = sample.disturbance[0]
        if not all(np.isfinite(value).all() for value in (u, sample.y, sample.external)):
            raise ValueError("The first sample must have no missing value. Send it again.")
        y, external = np.asarray(sample.y), np.asarray(sample.external[0])
        if sample.applied is None and self.infers_input:
            u = np.asarray(self.hold(self.controller._without_record(), u, y, external))
            self.messages.append(
                f"Zero is outside the input limits, so the plant is taken to have rested under "
                f"the input that holds y: {', '.join(f'{each:.6g}' for each in u)}. "
                'Send "applied" on the first line if you know it.'
            )
        self.loop.reset(at_rest(self.controller, u, y, external))
        self.started = True

    def tell(self, text: str) -> None:
        print(f"lpvdpc: {text}", file=sys.stderr, flush=True)
        self.messages.append(text)

    def answer(self, line: bytes) -> dict[str, Any]:
        try:
            tracks = len(self.controller.zones) < self.controller.predictor._shape.ny
            signals, reset = _parse(line, self.controller.limits, tracks)
            if self.ignores_p:
                signals.pop("p", None)
            if reset or not self.started:
                self._start(signals, resume=not reset)
            u, status = self.loop.step(**signals)
        except (ValueError, OverflowError) as error:
            return {"error": str(error)}
        answer = {"u": u, "status": status.name, "ok": status == Status.SOLVED}
        messages, self.messages = self.messages, []
        if (health := self.loop.health) is not None:
            answer["health"] = round(health, 3)
        if status != Status.SOLVED:
            messages.insert(0, self.loop.plan.explain())
        elif health is not None:
            messages += health_in_words(health)
        return answer | ({"message": " ".join(messages)} if messages else {})

    def warm_up(self) -> None:
        """Compile what a first line would, so that it is answered as fast as the rest."""
        shape, externals = self.controller.predictor._shape, self.controller._externals()
        sizes = {"y": shape.ny, "reference": shape.ny, "p": externals}
        sizes["disturbance"] = len(self.controller.measured)
        self._start({name: np.ones(size) for name, size in sizes.items() if size})
        self.started, self.messages = False, []


class _Keeper:
    """Keeps a session's state in a file. A file that fails never stops the controller."""

    def __init__(self, path: str, owner: str, session: _Session) -> None:
        self.path, self.owner, self.session, self.failing = path, owner, session, False
        if not Path(path).exists():
            return
        try:
            session.stored = read_state(path, self.owner, session.loop._snapshot)
        except Unused as reason:
            moved = f"It is now {set_aside(path).name}. Starting from rest."
            session.tell(f"The stored state is not used, since {reason}. {moved}")

    def write(self) -> None:
        try:
            write_state(self.path, self.owner, self.session.loop._snapshot)
        except OSError as error:
            if not self.failing:
                self.session.tell(f"The state cannot be kept ({error}). The controller goes on.")
            self.failing = True
        else:
            self.failing = False


def _skip_line(stream: BinaryIO) -> None:
    while (rest := stream.readline(_LONGEST_LINE)) and not rest.endswith(b"\n"):
        pass


def run(args: argparse.Namespace) -> None:
    if args.state is not None:
        check_output(args.state, args.controller)
    controller, owner = controller_and_identity(args.controller)
    session = _Session(controller, owner)
    session.warm_up()
    keeper = None if args.state is None else _Keeper(args.state, owner, session)
    print("lpvdpc: ready", file=sys.stderr, flush=True)
    while line := sys.stdin.buffer.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE and not line.endswith(b"\n"):
            _skip_line(sys.stdin.buffer)
            answer = {"error": "The line is longer than 1 MiB. Send one sample on each line."}
        else:
            answer = session.answer(line)
        if keeper is not None and "u" in answer:  # First, since a kill may follow the answer.
            keeper.write()
        print(json_line(answer), flush=True)
