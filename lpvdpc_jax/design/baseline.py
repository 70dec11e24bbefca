"""A PID loop for each set point, on the same twin and for the same loss."""

import functools
from typing import NamedTuple

import numpy as np

from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.design.rehearsal import Rehearsal, Script, Stage
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.parts import without_record
from lpvdpc_jax.simulation.pid import PID, SETTINGS
from lpvdpc_jax.tuning.gradient import Evaluation
from lpvdpc_jax.tuning.simplex import simplex_search

# Logarithms of the gain, its reset rate, its derivative time and its filter's, and the set-point
# weight.
_STARTS = np.array(
    [
        (-1, 0, 0, 0, 0),
        (1, -1, 0, 0, 0),
        (2.5, 0, 1, -1, 0),
        (-3.5, 3, -2, 0, 0),
        (0, -2.5, 0, 0, 0),
        (0, -1, 2, -1, 0),
        (0.5, 0.5, 0, 0, -2),
    ]
)
_ALONE = 2  # The most loops that each get settings of their own.


class Baseline(NamedTuple):
    pid: PID
    rehearsal: Rehearsal


def tuned_pid(controller: Controller, script: Script) -> Baseline | None:
    """The best gains that a search finds, and their rehearsal. A PID keeps no input polytope."""
    twin, controller, (inputs, outputs, signs) = (
        script.twin,
        without_record(controller),
        script.pairs,
    )
    if controller.limits.u_polytope is not None:
        return None
    spans, loops = np.ptp(np.asarray(twin.recorded), axis=0), len(inputs)
    paired = PID(1.0, inputs=inputs.tolist(), outputs=outputs.tolist(), like=controller)

    def gains(sign: int, point: np.ndarray) -> PID:
        size, reset, rate, smooth, weight = np.broadcast_to(point.reshape(5, -1), (5, loops))
        gain = sign * signs * spans[inputs] / spans[twin.nu + outputs] * np.exp(size)
        times = twin.hold * np.exp([-reset, rate, smooth]) / [[4], [80], [150]]
        settings = (gain, *times * (twin.dt or 1), np.clip(0.6 + 0.3 * weight, 0, 1))
        return replaced(paired, **dict(zip(SETTINGS, settings, strict=True)))

    starts = np.repeat(_STARTS, loops if loops <= _ALONE else 1, axis=1)
    stage = Stage(script, gains(1, starts[0]))

    def trial(sign: int, point: np.ndarray) -> Evaluation:
        return stage.trial(gains(sign, point))

    # The gain at the record's middle may have another sign than at most set points. All starts
    # have a say, since a lightly damped plant runs away under either sign without a derivative.
    sign = min(
        (1, -1), key=lambda s: min((e.failed, e.loss) for e in (trial(s, x) for x in starts))
    )
    best = gains(sign, simplex_search(functools.partial(trial, sign), list(starts)))
    return Baseline(best, stage.rehearse(best))
