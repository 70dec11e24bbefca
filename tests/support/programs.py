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


def first_order_draw(key):
    """A plant for it. About one in three hundred is unstable."""
    pole, level = jax.random.uniform(key, (2,))
    model = dpc.InputOutputModel(-jnp.where(pole < 0.003, 30, pole).reshape(1, 1), [[0.5]])
    return dpc.Scenario(dpc.plants.InputOutput(model), jnp.full(8, 0.1 + 0.4 * level))


def rough(key):
    """Some runs break a limit, and about one plant in twenty is unstable."""
    first, second = jax.random.split(key)
    like = dpc.examples.draw_disc(first, steps=40)
    damping = jnp.where(jax.random.uniform(second) < 0.05, -30.0, 1.7)
    plant = dpc.plants.UnbalancedDisc(damping=damping)
    return dpc.Scenario(plant, 1.5 * like.reference, like.x0, noise=like.noise)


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
