import subprocess
import sys

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from tests.support.oracles import System

FORMS = pytest.mark.parametrize("form", ["recursive", "multistep"])


def error(predictor, data):
    past, end = predictor.past, predictor.past + predictor.horizon
    predicted = predictor(data[:past], data.u[past:end], data.p[past:end])
    return np.abs(predicted - data.y[past:end]).max()


@FORMS
@pytest.mark.parametrize("feedthrough", [False, True])
@pytest.mark.parametrize(("nu", "ny", "np_", "past"), [(1, 1, 0, 2), (2, 3, 2, 2), (2, 1, 1, 4)])
def test_exact_data_stay_exact(form, feedthrough, nu, ny, np_, past):
    system = System.random(1, nu, ny, np_, feedthrough)
    parts = [system.record(samples, seed) for seed, samples in enumerate((90, 5, 60))]
    dictionary = dpc.DataDictionary(parts, past, 5)
    predictor = dpc.Predictor(dictionary, form=form, feedthrough=feedthrough)
    assert predictor.regularization == 0
    assert error(predictor, system.record(12, seed=9)) < 1e-10
    assert error(dpc.ModelPredictor(system.model, 5, past), system.record(12, seed=9)) < 1e-13


@pytest.mark.parametrize(("form", "samples"), [("multistep", 43), ("recursive", 19)])
def test_each_form_is_exact_from_its_rank_condition_and_warns_before(academic, form, samples):
    def build(samples):
        return dpc.Predictor(dpc.DataDictionary(academic.data[:samples], 2, 5), form=form)

    assert error(build(samples), System.academic().record(7)) < 1e-9
    with pytest.warns(dpc.DataWarning, match=f"too short.*at least {samples}") as caught:
        build(samples - 1)
    assert caught[0].filename == __file__
    with pytest.raises(ValueError, match="too short"):
        build(2)


def test_unmodelled_feedthrough_is_noticed():
    data = System.random(1, feedthrough=True).record(200)
    with pytest.warns(dpc.DataWarning, match="feedthrough=True"):
        dpc.Predictor(dpc.DataDictionary(data, 2, 5))


@FORMS
@pytest.mark.parametrize(("noise", "bound"), [(0.0, 1e-8), (0.003, 0.03)])
def test_signals_far_from_zero(form, noise, bound):
    system = System.random(2)

    def shifted(data):
        return dpc.Trajectory(data.u + 50, data.y + np.array([300, -2000]), data.p + 20)

    dictionary = dpc.DataDictionary(shifted(system.record(600, noise=noise)), 2, 5)
    predictor = dpc.Predictor(dictionary, form=form)
    assert predictor.affine
    assert error(predictor, shifted(system.record(7, seed=5))) < bound


def test_a_p_that_equals_y_does_not_stand_in_for_it():
    system = System.random(2, 1, 1, 0)

    def warm(data):
        return dpc.Trajectory(data.u, data.y + 30).with_schedule(lambda y: y)

    predictor = dpc.Predictor(dpc.DataDictionary(warm(system.record(600, noise=0.003)), 2, 5))
    test = warm(system.record(7, seed=5))
    frozen = np.tile(test.p[1], (5, 1))
    assert np.abs(predictor(test[:2], test.u[2:], frozen) - test.y[2:]).max() < 0.03


def test_the_ridge_is_the_textbook_one():
    data = System.random(3, 1, 1, 0).record(80, noise=0.1)
    u, y = (np.asarray(s)[:, 0] / np.sqrt(np.mean(np.asarray(s) ** 2)) for s in (data.u, data.y))
    rows = np.stack([u[:-2], y[:-2], u[1:-1], y[1:-1]], axis=1)
    theta = np.linalg.solve(rows.T @ rows / 78 + 0.05 * np.eye(4), rows.T @ y[2:] / 78)
    predictor = dpc.Predictor(dpc.DataDictionary(data, 2, 1), 0.05, affine=False)
    expected = rows[0] @ theta * data.y[2, 0] / y[2]
    assert predictor(data[:2], [0.0])[0, 0] == pytest.approx(float(expected), 1e-10)


def test_case_16_no_option_is_dead():
    system = System.random(4)
    data, test = system.record(300, noise=0.05), system.record(12, seed=3)

    def build(record=data, past=2, **options):
        return dpc.Predictor(
            dpc.DataDictionary(record, past, 5), **{"regularization": 1e-6} | options
        )

    variants = [
        build(),
        build(system.record(300, seed=1, noise=0.05)),
        build(past=3),
        build(regularization=0.1),
        build(form="multistep"),
        build(feedthrough=True),
        build(affine=True),
    ]
    outputs = [np.asarray(each(test[:3], test.u[3:8], test.p[3:8])) for each in variants]
    assert all(np.abs(other - outputs[0]).max() > 1e-5 for other in outputs[1:])


def test_a_traced_fit_equals_the_plain_one():
    data = System.random(5, 1, 1).record(120, noise=0.02)

    def fit(y):
        predictor = dpc.Predictor(dpc.DataDictionary(dpc.Trajectory(data.u, y, data.p), 2, 4))
        return predictor.regularization, predictor(data[:2], data.u[2:6], data.p[2:6])

    ridges, outputs = jax.jit(jax.vmap(fit))(jnp.stack([data.y, data.y + 40]))
    for index, y in enumerate((data.y, data.y + 40)):
        assert ridges[index] == fit(y)[0] > 0
        np.testing.assert_allclose(outputs[index], fit(y)[1], 1e-9)


def test_blocks_give_the_same_fit_as_one_factorisation(monkeypatch):
    dictionary = dpc.DataDictionary(System.random(5).record(500, noise=0.02), 2, 4)
    whole = dpc.Predictor(dictionary)
    monkeypatch.setattr("lpvdpc_jax.data.lifting._BLOCK", 17)
    np.testing.assert_allclose(
        dpc.Predictor(dictionary)._coefficients, whole._coefficients, atol=1e-11
    )


def test_state_space_model_is_rk4_with_frozen_p():
    def matrices(p):
        return (
            jnp.array([[0, 1], [-4 * p[0], -0.5]]),
            jnp.array([[0], [3.0]]),
            jnp.array([[1.0, 0]]),
        )

    def dynamics(t, x, u, args, p):
        return matrices(p)[0] @ x + matrices(p)[1] @ u

    plant = dpc.plants.ODE(
        dynamics, 0.1, 2, output=lambda t, x, u, args, p: x[0], scheduling=1, substeps=1
    )
    data = plant.record(*np.random.default_rng(0).uniform(size=(2, 12)), x0=[1.0, -2.0])
    for past in (None, 4):
        assert (
            error(dpc.ModelPredictor(dpc.StateSpaceModel(matrices, 1, 0.1), 6, past), data) < 1e-11
        )
    hidden = dpc.StateSpaceModel(lambda p: (np.eye(2), np.ones((2, 1)), np.eye(1, 2)))
    with pytest.raises(ValueError, match="not observable"):
        dpc.ModelPredictor(hidden, 5)


def test_wrong_shapes_name_the_argument(academic):
    predictor, data = academic.controller.predictor, academic.data
    with pytest.raises(ValueError, match=r"u_future must have shape \(5, 1\)"):
        predictor(data[:2], data.u[:4], data.p[:5])
    with pytest.raises(ValueError, match="p_future"):
        predictor(data[:2], data.u[:5])
    with pytest.raises(ValueError, match="history has 1 samples"):
        predictor(data[:1], data.u[:5], data.p[:5])


def test_import_is_silent_and_float32_names_the_line_to_add():
    code = """
import sys, jax, lpvdpc_jax as dpc
assert not jax.config.jax_enable_x64
assert not {"matplotlib", "pandas", "jaxopt", "diffrax", "optax", "llvmlite"} & set(sys.modules)
data = dpc.Trajectory([0.1] * 9, [1.0] * 9)
assert float(data.u[0, 0]) == 0.1
try:
    dpc.DataDictionary(data, 2, 3)
except RuntimeError as error:
    print(error)
"""
    done = subprocess.run(
        [sys.executable, "-W", "error", "-c", code], capture_output=True, text=True
    )
    assert done.stderr == ""
    assert 'jax.config.update("jax_enable_x64", True)' in done.stdout
