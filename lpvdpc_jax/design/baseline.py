"""A PI loop for each input, on the same twin and for the same loss."""

import functools
from typing import NamedTuple

import numpy as np
import scipy.optimize

from lpvdpc_jax.control.controller import Controller
from lpvdpc_jax.control.parts import without_record
from lpvdpc_jax.design.rehearsal import Rehearsal, Script, Stage
from lpvdpc_jax.learning.linearization import central
from lpvdpc_jax.plants.replica import Replica
from lpvdpc_jax.simulation.pi import close_pi
from lpvdpc_jax.tuning.gradient import Evaluation
from lpvdpc_jax.tuning.simplex import simplex_search

# The logarithms of the gain and of its reset rate, and the set-point weight.
_STARTS = ((-1.0, 0.0, 0.0), (1.0, -1.0, 0.0), (2.5, 0.0, 0.0), (-3.5, 3.0, 0.0), (0.0, -2.5, 0.0))


class Baseline(NamedTuple):
    """For each input, `u = Kp · (weight · r - y) + Ki · Σ (r - y)`, which does not wind up."""

    proportional: np.ndarray
    integral: np.ndarray  # For each sample.
    weight: np.ndarray
    outputs: np.ndarray  # The one that each input controls.
    rehearsal: Rehearsal


def _pairs(twin: Replica) -> tuple[np.ndarray, np.ndarray]:
    """The output that each input moves most, none twice, and the sign of that."""
    system = central(twin.equation(0), twin.delays[0])
    response = system.pulses(twin.hold // twin.every // 2).sum(0).T
    inputs, outputs = scipy.optimize.linear_sum_assignment(-np.log(np.abs(response) + 1e-300))
    return outputs, np.where(response[inputs, outputs] < 0, -1, 1)


def tuned_pi(controller: Controller, script: Script) -> Baseline | None:
    """For as many inputs as outputs: the best gains that a search finds, and their rehearsal."""
    twin, controller, loops = script.twin, without_record(controller), script.twin.nu
    if loops != len(twin.names.y) or controller.limits.u_polytope is not None:
        return None
    (outputs, signs), spans = _pairs(twin), np.ptp(np.asarray(twin.recorded), axis=0)
    stage = Stage(script, functools.partial(close_pi, controller, outputs), np.zeros((3, loops)))

    def gains(sign: int, point: np.ndarray) -> np.ndarray:
        size, reset, weight = point.reshape(3, loops)
        proportional = sign * signs * spans[:loops] / spans[loops + outputs] * np.exp(size)
        integral = proportional * np.exp(reset) * 4 / twin.hold
        return np.array([proportional, integral, np.clip(0.6 + 0.3 * weight, 0, 1)])

    def trial(sign: int, point: np.ndarray) -> Evaluation:
        return stage.trial(gains(sign, point))

    # The gain at the record's mean may have another sign than at most set points.
    starts = list(np.repeat(_STARTS, loops, axis=1))
    sign = min(
        (1, -1), key=lambda s: min((e.failed, e.loss) for e in (trial(s, x) for x in starts[:2]))
    )
    best = gains(sign, simplex_search(functools.partial(trial, sign), starts))
    return Baseline(best[0], best[1], best[2], outputs, stage.rehearse(best))
