"""Run a saved controller: one JSON line in, one JSON line out.

In: {"y": [0.1], "reference": [0.5]}, and optionally "p", "applied", "u_reference",
"disturbance" and "reset". Out: {"u": [0.2], "status": "SOLVED", "ok": true}, or {"error": "..."}.
The plant is taken to have rested at the first measurement, under "applied". Without that, under
zero, or under the input that holds the measurement if the limits exclude zero.
"""

import argparse
import json
import sys
from typing import Any, BinaryIO

import equinox as eqx
import numpy as np

from lpvdpc_jax.cli.report import json_line
from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.initial_input import excludes_zero, resting_input
from lpvdpc_jax.control.plan import Status
from lpvdpc_jax.control.realtime import RealTime
from lpvdpc_jax.data.functions import reach_of
from lpvdpc_jax.data.trajectory import Trajectory
from lpvdpc_jax.io.storage import load

_SIGNALS = ("y", "reference", "p", "applied", "u_reference", "disturbance")
_LONGEST_LINE = 1 << 20


def configure(parser: argparse.ArgumentParser) -> None:
    parser.add_argument(
        "controller", metavar="FILE", help="from 'lpvdpc design', 'fit' or dpc.save"
    )


def _numbers(value: Any, name: str) -> np.ndarray:
    """Numbers in nested lists. `null` is a missing sample."""
    cells = np.array(value, dtype=object)
    if not all(cell is None or type(cell) in (int, float) for cell in cells.flat):
        raise ValueError(f"{name} must be a number, or lists of numbers of equal length.")
    return np.array(value, dtype=float)


def _parse(line: bytes) -> tuple[dict[str, np.ndarray], bool]:
    try:
        message = json.loads(line)
    except (ValueError, RecursionError) as error:
        raise ValueError(f"The line is not JSON ({error}). Send one object on each line.") from None
    if not isinstance(message, dict) or not {"y", "reference"} <= set(message):
        raise ValueError('Send an object with "y" and "reference".')
    reset = message.pop("reset", False)
    if not isinstance(reset, bool):
        raise ValueError("reset must be true or false.")
    if unknown := set(message) - set(_SIGNALS):
        raise ValueError(f"Unknown keys {sorted(unknown)}. Use {', '.join(_SIGNALS)} and reset.")
    return {name: _numbers(value, name) for name, value in message.items()}, reset


class _Session:
    def __init__(self, controller: Controller) -> None:
        self.controller, self.started = controller, False
        shape = controller.predictor._shape
        channels = (shape.nu, shape.ny, shape.np)
        self.loop = RealTime(controller, self._rest(*map(np.zeros, channels)))
        self.infers_input, self.hold = excludes_zero(controller), eqx.filter_jit(resting_input)
        # Terms in an input may be sent as p, although the controller computes them.
        computes_all = not controller._stepper().externals
        self.ignores_p = computes_all and reach_of(controller.scheduling.schedule).of_input

    def _rest(self, *sample: np.ndarray) -> Trajectory:
        u, y, p = (np.tile(value, (self.controller.predictor.past, 1)) for value in sample)
        return Trajectory(u, y, p)

    def _start(self, signals: dict[str, np.ndarray]) -> dict[str, str]:
        """Start from rest. The result is what to add to the answer."""
        sample, note = self.controller._sample(**signals), {}  # pyright: ignore[reportArgumentType]
        u = np.zeros(self.controller.predictor._shape.nu)
        if sample.applied is not None:
            u = np.array(sample.applied)
        u[list(self.controller.measured)] = sample.disturbance[0]
        if not all(np.isfinite(value).all() for value in (u, sample.y, sample.external)):
            raise ValueError("The first sample must have no missing value. Send it again.")
        y, external = np.asarray(sample.y), np.asarray(sample.external[0])
        if sample.applied is None and self.infers_input:
            u = np.asarray(self.hold(self.controller._without_record(), u, y, external))
            note["message"] = (
                f"Zero is outside the input limits, so the plant is taken to have rested under "
                f"the input that holds y: {', '.join(f'{each:.6g}' for each in u)}. "
                'Send "applied" on the first line if you know it.'
            )
        self.loop.reset(self._rest(u, y, external))
        self.started = True
        return note

    def answer(self, line: bytes) -> dict[str, Any]:
        try:
            signals, reset = _parse(line)
            if self.ignores_p:
                signals.pop("p", None)
            note = self._start(signals) if reset or not self.started else {}
            u, status = self.loop.step(**signals)
        except (ValueError, OverflowError) as error:
            return {"error": str(error)}
        if status != Status.SOLVED:
            note = {"message": " ".join([self.loop.plan.explain(), *note.values()])}
        return {"u": u, "status": status.name, "ok": status == Status.SOLVED} | note

    def warm_up(self) -> None:
        """Compile what a first line would, so that it is answered as fast as the rest."""
        shape, externals = self.controller.predictor._shape, self.controller._stepper().externals
        sizes = {"y": shape.ny, "reference": shape.ny, "p": externals}
        sizes["disturbance"] = len(self.controller.measured)
        self._start({name: np.ones(size) for name, size in sizes.items() if size})
        self.started = False


def _skip_line(stream: BinaryIO) -> None:
    while (rest := stream.readline(_LONGEST_LINE)) and not rest.endswith(b"\n"):
        pass


def run(args: argparse.Namespace) -> None:
    session = _Session(load(args.controller))
    session.warm_up()
    print("lpvdpc: ready", file=sys.stderr, flush=True)
    while line := sys.stdin.buffer.readline(_LONGEST_LINE):
        if len(line) == _LONGEST_LINE and not line.endswith(b"\n"):
            _skip_line(sys.stdin.buffer)
            answer = {"error": "The line is longer than 1 MiB. Send one sample on each line."}
        else:
            answer = session.answer(line)
        print(json_line(answer), flush=True)
