"""Looking at compiled programs, and controllers to compile."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.compiler.native import native_enabled

ANGLES = np.linspace(-3, 3, 200)

needs_native = pytest.mark.skipif(not native_enabled(), reason="the native loop is switched off")
hoists_constants = pytest.mark.skipif(
    jax.__version_info__ < (0, 12), reason="only a newer JAX passes constants as arguments"
)


def is_one_call(compiled):
    """Whether XLA's runtime is left with our marked call and no loop.

    XLA marks small loops by itself, but does not forbid inlining them.
    """
    entry = compiled.as_text().split("ENTRY")[1]
    ours = 'inlineable="false",xla_cpu_small_call="true"'
    return entry.count(" call(") == 1 and ours in entry and " while(" not in entry


def first_order_controller(**options):
    """One that compiles quickly."""
    predictor = dpc.ModelPredictor(dpc.InputOutputModel([[-0.3]], [[0.5]]), 3)
    return dpc.Controller(predictor, dpc.Cost(1.0, 0.1), **{"solver": dpc.ActiveSet()} | options)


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
