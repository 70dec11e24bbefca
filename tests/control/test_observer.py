import jax
import numpy as np
import pytest

import lpvdpc_jax as dpc
from tests.support import paced
from tests.support.oracles import central_differences

PLANT = dpc.plants.Discrete(lambda t, x, u, _: 0.96 * x + 0.04 * u, dt=0.5, states=1)
READINGS = 0.2 * np.random.default_rng(0).normal(size=12)


def test_it_is_the_plain_filter_in_front_of_a_least_squares_plan(solver):
    def following(y, u, offset):
        return 1.2 * y[-1] - 0.35 * y[-2] + 0.1 * u[-1] + 0.05 * u[-2] + offset

    def residuals(moves, y, u, offset):
        y, u = list(y), list(u)
        for move in moves:
            u.append(u[-1] + move)
            y.append(following(y, u, offset))
        return np.append(2 * (np.array(y[-5:]) - 0.5), np.sqrt(0.5) * moves)

    y, u, offset = [0.0, 0.0], [0.0, 0.0], 0.0
    for reading in READINGS:
        y.append(following(y, u, offset))
        error = reading - y[-1]
        y[-1], y[-2], offset = y[-1] + 0.6 * error, y[-2] + 0.3 * error, offset + 0.2 * error
        free = residuals(np.zeros(5), y, u, offset)
        gain = np.array([residuals(move, y, u, offset) - free for move in np.eye(5)]).T
        u.append(u[-1] - np.linalg.lstsq(gain, free)[0][0])
    controller = paced.controller(1, dpc.Limits(), solver=solver)
    np.testing.assert_allclose(paced.inputs(controller, READINGS), u[2:], atol=1e-5)


def test_a_gain_of_one_believes_every_reading():
    plain = paced.controller(1, observer=None, offset_free=False)
    believing = plain.replace(observer=dpc.Observer([1.0]))
    np.testing.assert_allclose(*(paced.inputs(c, READINGS) for c in (plain, believing)), atol=1e-12)


def test_it_takes_over_from_a_loaded_plant_without_a_bump():
    controller = paced.controller()
    plan = controller.step(controller.init(paced.at_rest(controller, 0.3, 0.7)), 0.7, 0.7)[1]
    np.testing.assert_allclose(plan.u, 0.3, atol=1e-9)


def test_it_recovers_from_lost_and_absurd_readings():
    readings = [0.0, np.nan, 1e308, -1e308, np.inf, *np.zeros(60)]
    controller = paced.controller(1)
    loop = dpc.RealTime(controller, paced.at_rest(controller))
    u, statuses = zip(*(loop.step(y, 0.0) for y in readings), strict=True)
    assert np.abs(u).max() <= 1 and statuses[1] == dpc.Status.NONFINITE
    assert statuses[-1] == dpc.Status.SOLVED


def noisy(key):
    noise = 0.1 * jax.random.normal(key, (80, 1))
    return dpc.Scenario(PLANT, np.full(80, 0.4), noise=noise, disturbance=0.1)


def test_the_loop_has_the_derivative_of_finite_differences_by_its_gains():
    controller = paced.controller(limits=dpc.Limits((-0.6, 0.6), rate=(-0.1, 0.1)))

    def error(gains):
        changed = controller.replace(observer=dpc.Observer(gains[:2], gains[2]))
        return dpc.simulate(changed, noisy(jax.random.key(0))).rms_error

    gains = np.array([0.6, 0.3, 0.2])
    np.testing.assert_allclose(jax.grad(error)(gains), central_differences(error, gains), rtol=1e-4)


def test_tune_moves_its_gains():
    start = paced.controller(observer=dpc.Observer([1.0, 0.0], 0.5))
    loss = dpc.losses.tracking() + 10 * dpc.losses.movement()
    options = {"loss": loss, "free": "observer", "steps": 30, "progress": False}
    tuned = dpc.tune(start, noisy, jax.random.key(0), **options)
    assert tuned.loss < 0.7 * tuned.initial_loss and tuned.controller.observer.gains[0, 0, 0] < 0.95
    with pytest.raises(ValueError, match="has none"):
        dpc.tune(start.replace(observer=None), noisy, jax.random.key(0), **options)


@pytest.mark.parametrize(
    ("gains", "message"),
    [
        (np.ones((2, 2)), "shape"),
        (np.ones((1, 2, 2)), "output"),
        (np.ones(9), "samples"),
        ([np.nan], "NaN|finite"),
    ],
)
def test_gains_that_do_not_fit_are_refused(gains, message):
    with pytest.raises(ValueError, match=message):
        paced.controller(observer=dpc.Observer(gains))
