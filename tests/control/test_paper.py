"""The paper's two examples, and the rig."""

import jax
import numpy as np
import pytest

import lpvdpc_jax as dpc
from tests.support.oracles import System, paper_problem


@pytest.mark.parametrize("form", ["recursive", "multistep"])
def test_example_1_equals_the_model_based_loop(academic, solver, form):
    assert len(academic.data) == 48
    predictor = dpc.Predictor(academic.controller.predictor.dictionary, form=form)
    run = dpc.simulate(
        academic.controller.replace(predictor=predictor, solver=solver), academic.scenario
    )
    model = dpc.simulate(academic.baseline, academic.scenario)
    np.testing.assert_allclose(run.u, model.u, atol=1e-6)
    np.testing.assert_allclose(run.y, model.y, atol=1e-6)
    assert run.ok.all()
    assert np.abs(run.u).max() == 5
    assert run.y.max() == pytest.approx(1)
    truth = System.academic().respond(np.asarray(run.u), run.y[:2], np.asarray(run.p))
    np.testing.assert_allclose(run.y, truth, atol=1e-12)


def test_one_step_equals_the_papers_qp_and_g_is_recovered(academic, solver):
    controller = academic.controller.replace(solver=solver, timing="paper")
    history, p = academic.data[10:12], academic.data.p[12:17]
    state = controller.init(history)
    _, plan = controller.step(state, academic.data.y[12], 1.2, p=p)
    u, y = paper_problem(academic.data, history, 1.2, p, 10.0, 0.001, 5.0, 1.0)
    np.testing.assert_allclose(plan.u[:, 0], u, atol=1e-6)
    np.testing.assert_allclose(plan.y[:, 0], y, atol=1e-6)
    assert y.max() == pytest.approx(1)

    dictionary = controller.predictor.dictionary
    g = dictionary.recover_g(state.history, plan)
    np.testing.assert_allclose(dictionary.hankel("u") @ g, np.append(history.u, plan.u), atol=1e-9)
    products = np.vstack([history.p, p]) * np.vstack([history.y, plan.y])
    np.testing.assert_allclose(dictionary.hankel("py") @ g, products.ravel(), atol=1e-9)

    _, other = controller.step(state, academic.data.y[12] + 0.1, 1.2, p=p)
    np.testing.assert_array_equal(other.u, plan.u)  # The paper's timing ignores this sample.


def test_example_2_is_within_2_percent_of_lpv_mpc(disc, solver):
    assert len(disc.data) == 34
    run = dpc.simulate(disc.controller.replace(solver=solver), disc.scenario)
    model = dpc.simulate(disc.baseline, disc.scenario)
    assert run.y[0, 0] == -0.9
    assert run.ok.all()
    assert np.abs(run.u).max() == 0.25
    assert np.abs(run.y).max() <= 1
    assert run.rms_error**2 == pytest.approx(float(model.rms_error**2), 0.02)


def test_references_beyond_the_limit_keep_the_input_limit(disc, solver):
    controller = disc.controller.replace(cost=dpc.Cost(1.0, 0.05), solver=solver)
    run = dpc.simulate(
        controller, dpc.Scenario(disc.scenario.plant, np.repeat([1.1, -1.1] * 2, 40), [-0.9, 0])
    )
    assert set(run.status.tolist()) == {dpc.Status.SOLVED, dpc.Status.RELAXED}
    assert np.abs(run.u).max() == 0.25


def test_the_measured_record_controls_the_rigs_model(rig, solver):
    assert dpc.simulate(rig.controller.replace(solver=solver), rig.scenario).rms_error <= 0.17


def test_a_python_loop_equals_simulate_and_compiles_once(disc):
    traces = []

    def schedule(y):
        traces.append(1)
        return dpc.sinc(y)

    controller = disc.controller.replace(scheduling=dpc.Frozen(schedule))
    run = dpc.simulate(disc.controller, disc.scenario)
    state = controller.init(dpc.Trajectory(np.zeros(2), np.full(2, -0.9)))
    for k in range(45):
        state, plan = controller.step(state, float(run.y[k, 0]), run.reference[k : k + 5])
        np.testing.assert_allclose(plan.u[0], run.u[k], atol=1e-12)
        before = len(traces) if k == 0 else before
    assert len(traces) == before
    assert jax.jit(lambda c, s: c.step(s, run.y[45], 0.0)[1].ok)(controller, state)
