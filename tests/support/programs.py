"""Controllers to compile."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc

ANGLES = np.linspace(-3, 3, 200)

hoists_constants = pytest.mark.skipif(
    jax.__version_info__ < (0, 12), reason="only a newer JAX passes constants as arguments"
)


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
