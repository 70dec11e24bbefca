"""`Linearized` by stages, against the condensed QP that `OSQP` always gets."""

import jax
import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.control import by_stages
from lpvdpc_jax.data.functions import Network
from lpvdpc_jax.prediction.learned import LearnedPredictor
from tests.support.oracles import central_differences

DELAYS = (2, 1, 0)


def learned(horizon):
    """Two moved inputs with their own dead times, a measured one, and two outputs."""
    rng = np.random.default_rng(0)
    network = Network(rng.normal(size=(2, 2, 5)) / 2, rng.normal(size=2), np.zeros(5), DELAYS)
    coefficients = rng.normal(size=(2, 2, 6, 3)) * [0.06, 0.03, 0.03]
    coefficients[:, -1, 1:, 0] += [[0.3, 0, 0.1, 0.7, 0], [0, 0.3, 0, 0, 0.7]]
    data = dpc.Trajectory(rng.uniform(-1, 1, (300, 3)), rng.uniform(-1, 1, (300, 2)))
    dictionary = dpc.DataDictionary(data.with_schedule(network), 4, horizon, delay=DELAYS)
    return LearnedPredictor(dictionary, coefficients, network)


def inputs_of(controller):
    """Around its own prediction, with noise, a load, and a set point that is out of reach."""
    rng, past = np.random.default_rng(1), controller.predictor.past
    loop = dpc.RealTime(controller, dpc.Trajectory(np.zeros((past, 3)), np.zeros((past, 2))))
    y, rows = np.zeros(2), []
    for k, reference in enumerate(np.repeat([[0.5, -0.3], [4.0, 0.2], [-0.4, 0.6]], 15, axis=0)):
        u, status = loop.step(y, reference, disturbance=0.3 * (k > 20))
        rows.append([*u, status, loop.plan.cost])
        y = loop.plan.y[1] + 0.01 * rng.normal(size=2)
    return np.array(rows)


CASES = {
    "bounds": (dpc.Cost([[1.0, 0.2], [0.2, 2.0]], 0.02, 0.3, 5.0), {}, {}),
    "no input weight": (dpc.Cost(1.0), {}, {"timing": "paper"}),
    "other limits": (dpc.Cost(1.0, rate=0.3), {"y": (-0.8, 0.8), "rate": (-0.4, 0.4)}, {}),
}


@pytest.mark.parametrize("name", CASES)
def test_both_ways_give_the_same_loop(name, monkeypatch):
    cost, limits, options = CASES[name]
    predictor, calls, solve = learned(24), [], by_stages.solve_stages
    monkeypatch.setattr(by_stages, "solve_stages", lambda *a: calls.append(1) or solve(*a))
    controller = dpc.Controller(
        predictor,
        cost,
        dpc.Limits((-0.9, 0.9), **limits),
        scheduling=dpc.Linearized(predictor.schedule),
        measured=[2],
        **options,
    )
    expected = inputs_of(controller)
    assert not calls and np.isclose(np.abs(expected[:, :2]), 0.9).any()
    found = inputs_of(controller.replace(solver=dpc.ActiveSet()))
    assert calls
    np.testing.assert_allclose(found, expected, 1e-9, 1e-6 if name == "no input weight" else 1e-9)


def test_a_tolerance_changes_little_and_is_saved(tmp_path):
    cost, limits = dpc.Cost(1.0, rate=0.3), dpc.Limits((-0.9, 0.9))
    quick = dpc.Controller(learned(24), cost, limits, solver=dpc.ActiveSet(), measured=[2])
    exact = quick.replace(scheduling=dpc.Linearized(quick.scheduling.schedule))
    dpc.save(tmp_path / "c.npz", quick)
    assert dpc.load(tmp_path / "c.npz").scheduling.tolerance == quick.scheduling.tolerance > 0
    assert 1e-9 < np.abs(inputs_of(quick) - inputs_of(exact))[:, :2].max() < 0.005
    with pytest.raises(ValueError, match="tolerance"):
        dpc.Linearized(None, tolerance=-1.0)


def test_derivatives_on_the_vectorised_path():
    predictor = learned(12)
    rest = dpc.Trajectory(np.zeros((predictor.past, 3)), np.zeros((predictor.past, 2)))

    def planned(x):
        cost, limits = dpc.Cost(x[0], rate=0.3), dpc.Limits((-0.9, x[1]))
        controller = dpc.Controller(predictor, cost, limits, solver=dpc.ActiveSet(), measured=[2])
        step = controller.step(controller.init(rest), np.zeros(2), x[2:], disturbance=0.1)
        return step[1].u.sum()

    both, x = jax.jit(jax.vmap(jax.value_and_grad(planned))), np.array([1.0, 0.5, 0.7, -0.2])
    expected = central_differences(lambda x: both(x[None])[0][0], x)
    assert np.all(np.abs(expected) > 1e-3)
    np.testing.assert_allclose(both(x[None])[1][0], expected, 1e-5)
