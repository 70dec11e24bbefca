"""Looking at compiled programs, and a controller whose constants are large."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.compiler.native import native_enabled

ANGLES = np.linspace(-3, 3, 200)

needs_native = pytest.mark.skipif(not native_enabled(), reason="the native loop is switched off")


def is_one_call(compiled):
    """Whether XLA's runtime is left with one marked call and no loop.

    The mark alone shows nothing, because XLA puts it on small parts of any program.
    """
    entry = compiled.as_text().split("ENTRY")[1]
    return entry.count(" call(") == 1 and "xla_cpu_small_call" in entry and " while(" not in entry


def tabled_sinc(y):
    return jnp.interp(y, ANGLES, np.sinc(ANGLES / np.pi))


@functools.cache
def long_horizon():
    """The disc at past 4 and horizon 20, and a scenario for it."""
    plant = dpc.plants.UnbalancedDisc()
    data = plant.record(dpc.signals.uniform(jax.random.key(0), 200, bounds=(-0.1, 0.1)))
    controller = dpc.Controller(
        dpc.Predictor(dpc.DataDictionary(data.with_schedule(tabled_sinc), 4, 20), 1e-8),
        dpc.Cost(1.0, 0.05),
        dpc.Limits(u=(-0.25, 0.25)),
        scheduling=dpc.Frozen(tabled_sinc),
        solver=dpc.ActiveSet(),
    )
    return controller, dpc.Scenario(plant, np.full(25, 0.5))
