import jax
import numpy as np
import pytest

import lpvdpc_jax as dpc
from tests.support.oracles import System


@pytest.mark.parametrize("form", ["recursive", "multistep"])
def test_errors_are_those_of_the_predictor_itself(form):
    system = System.random(1, 1, 1)
    predictor = dpc.Predictor(dpc.DataDictionary(system.record(300, noise=0.02), 2, 4), form=form)
    test = system.record(30, seed=1, noise=0.02)
    found = dpc.validate(predictor, test)
    misses = [
        predictor(test[k : k + 2], test.u[k + 2 : k + 6], test.p[k + 2 : k + 6])
        - test.y[k + 2 : k + 6]
        for k in range(25)
    ]
    np.testing.assert_allclose(found.lpv.multi_step, np.sqrt(np.mean(np.square(misses), axis=0)))
    y = np.array(test.y)
    for k in range(2, 30):
        recent = dpc.Trajectory(test.u[k - 2 : k], y[k - 2 : k], test.p[k - 2 : k])
        y[k] = predictor(recent, np.zeros(4), np.zeros(4))[0]
    np.testing.assert_allclose(found.lpv.free_run, np.sqrt(np.mean((y - test.y)[2:] ** 2)))
    assert found.lpv_helps
    assert found.to_pandas().loc["free run", ("LPV", "y")] == found.lpv.free_run[0]
    assert len(found.plot().axes[1].lines) == 3


def test_useless_scheduling_is_called_so():
    lti = System.random(1, 1, 1, 0).record(400, noise=0.05)
    data = dpc.Trajectory(lti.u, lti.y, np.random.default_rng(7).normal(size=400))
    found = dpc.validate(dpc.Predictor(dpc.DataDictionary(data[:300], 2, 4)), data[300:])
    assert not found.lpv_helps
    assert "do not help" in str(found)
    chosen = dpc.select(data, 4, past=[1, 2, 3])
    assert (chosen.schedule, chosen.predictor.dictionary.names.p) == (None, ())
    assert "do not clearly help" in str(chosen)


def test_a_diverging_free_run_is_reported():
    rng = np.random.default_rng(0)
    y = rng.normal(size=201)  # An unstable plant, held by whatever input that takes.
    data = dpc.Trajectory(y[1:] - 1.5 * y[:-1], y[:-1] + 1e-3 * rng.normal(size=200))
    found = dpc.validate(dpc.Predictor(dpc.DataDictionary(data[:100], 1, 3)), data[100:])
    assert found.lti.diverged
    assert found.lti.free_run[0] == np.inf
    assert found.lti.multi_step.max() < 0.02
    assert "diverged" in str(found)


def test_select_finds_the_true_past_and_scheduling():
    model = dpc.InputOutputModel([[-0.9, 0.5], [0.3, 0.0]], [[1.0, 0.0], [0.5, 0.3]])
    plant = dpc.plants.InputOutput(model, dpc.Schedule("cos(y)"))
    data = plant.record(dpc.signals.uniform(jax.random.key(0), 400))
    candidates = {name: dpc.Schedule(name) for name in ("y", "cos(y)", "y^2")}
    chosen = dpc.select(data, 5, past=[1, 2, 3, 4], schedules=candidates)
    assert (chosen.past, chosen.name) == (2, "cos(y)")
    assert chosen.errors["y"][2] > 0.01  # A p that equals y must not give the answer away.
    held_out = plant.record(dpc.signals.uniform(jax.random.key(1), 100))
    assert dpc.validate(chosen.predictor, held_out, chosen.schedule).lpv.free_run[0] < 1e-9


def test_the_rig_20_samples_ahead(rig):
    predictor = dpc.Predictor(dpc.DataDictionary(rig.data[:2000], past=4, horizon=20))
    found = dpc.validate(predictor, rig.data[28_000:])
    assert found.lpv.multi_step[19, 0] <= 0.05
    assert found.lti.multi_step[19, 0] == pytest.approx(0.14, abs=0.02)


def test_the_rig_with_its_speed_reaches_the_published_network(rig):
    y = np.column_stack([rig.data.y[1:], np.diff(rig.data.y, axis=0) / rig.data.dt])
    data = dpc.Trajectory(rig.data.u[1:], y, names={"y": ["th", "w"]})
    friction = dpc.Schedule(["sinc(th)", "cos(th)", "tanh(w)"], ["th", "w"])
    dictionary = dpc.DataDictionary(data[:1999].with_schedule(friction), past=6, horizon=20)
    found = dpc.validate(dpc.Predictor(dictionary, 1e-4), data[27_999:], friction).lpv
    assert found.multi_step[0, 0] <= 0.0038
    assert found.free_run[0] <= 0.027
