"""A PID loop for each set point, on the same twin and for the same loss."""

from collections.abc import Iterable
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.design.rehearsal import Outcome, Stage
from lpvdpc_jax.design.script import Script
from lpvdpc_jax.running.controller import Controller
from lpvdpc_jax.running.parts import without_record
from lpvdpc_jax.simulation.pid import PID, SETTINGS
from lpvdpc_jax.tuning.trials import FARTHEST, Trials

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
_LEAD = 3  # So many times the longest lead make the time for a set point.
_LEADS = -2.5, -0.5  # To start from, as logits of a share of that.
_FACTOR, _FORWARD = 0.7, 0.2  # Units of a schedule: of a logarithm, and of an input's span.
_TRIALS, _SECONDS = 18, 4.0  # The most for each setting, and the most work for a search.


class Baseline(NamedTuple):
    pid: PID
    outcome: Outcome


def tuned_pid(controller: Controller, script: Script) -> Baseline | None:
    """The best settings that a search finds, and their outcome. A PID keeps no input polytope,
    and needs a set point."""
    twin, controller, (inputs, outputs, signs) = (
        script.twin,
        without_record(controller),
        script.pairs,
    )
    if controller.limits.u_polytope is not None or not len(inputs):
        return None
    spans, loops = np.ptp(np.asarray(twin.recorded), axis=0), len(inputs)
    p, starts = (
        np.asarray(twin.given)[:, twin.nu :],
        np.repeat(_STARTS, loops if loops <= _ALONE else 1, axis=1),
    )
    options: Any = {"p_range": (p.min(0), p.max(0))} if p.size else {}
    options |= {"lead": twin.hold // _LEAD} if script.preview else {}
    paired = PID(1.0, inputs=inputs.tolist(), outputs=outputs.tolist(), like=controller, **options)
    fixed, signals = starts.shape[1], p.shape[1]
    shared = fixed + script.preview  # The settings at every p.

    def gains(sign: int, point: np.ndarray) -> PID:
        size, reset, rate, smooth, weight = np.broadcast_to(
            point[:fixed].reshape(5, -1), (5, loops)
        )
        gain = sign * signs * spans[inputs] / spans[twin.nu + outputs] * np.exp(size)
        times = twin.hold * np.exp([-reset, rate, smooth]) / [[4], [80], [150]]
        settings = (gain, *times * (twin.dt or 1), np.clip(0.6 + 0.3 * weight, 0, 1))
        fields = dict[str, Any](zip(SETTINGS, settings, strict=True))
        if script.preview:
            fields["lead"] = np.array(options["lead"] / (1 + np.exp(-point[fixed])))
        if signals:
            on_p = point[shared:].reshape(4, signals)
            fields["p_factors"] = np.exp(_FACTOR * on_p[:3])
            fields["feedforward"] = _FORWARD * spans[inputs, None] * on_p[3]
        return replaced(paired, **fields)

    starts = np.pad(starts, [(0, 0), (0, script.preview + 4 * signals)])
    if script.preview:
        starts = np.vstack(
            [starts + lead * (np.arange(starts.shape[1]) == fixed) for lead in _LEADS]
        )
    stage = Stage(script, gains(1, starts[0]))
    most = min(_TRIALS * starts.shape[1], stage.trials_in(_SECONDS))

    def trials_of(sign: int, starts: Iterable[np.ndarray], specs: bool) -> Trials:
        return Trials(lambda point: stage.trial(gains(sign, point), specs=specs), starts)

    def searched(trials: Trials) -> np.ndarray:
        trials.simplex(shared, min(most, _TRIALS * shared))
        if signals:
            trials.descend(np.full(starts.shape[1], -FARTHEST), most)
        return trials.best

    # The gain at the record's middle may have another sign than at most set points. All starts
    # have a say, since a lightly damped plant runs away under either sign without a derivative.
    both = {sign: trials_of(sign, starts, specs=False) for sign in (1, -1)}
    sign = min(both, key=lambda s: (both[s].least.failed, both[s].least.loss))
    point = searched(both[sign])
    if script.specs:  # Only now, since from a poor start they lead to a sluggish loop.
        point = searched(trials_of(sign, [point], specs=True))
    best = gains(sign, point)
    return Baseline(best, stage.rehearse(best))
