"""A controller that is called at every sample, and plans once in several."""

import json

import jax
import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.prediction.learned import LearnedPredictor
from tests.support import paced
from tests.support.exported import Library, missing
from tests.support.paced import EVERY, HORIZON
from tests.support.samples import SAMPLES

PLANT = dpc.plants.Discrete(lambda t, x, u, _: 0.96 * x + 0.04 * u, dt=0.5, states=1)
NOISE = 0.02 * np.random.default_rng(0).normal(size=(150, 1))
REFERENCE = np.repeat([0.5, -0.2], 75)
LIMITS = dpc.Limits((-1, 0.8), (None, 0.45), (-0.1, 0.05))


@pytest.fixture(scope="module")
def limited():
    controller = paced.controller(limits=LIMITS)
    return controller, dpc.simulate(
        controller, dpc.Scenario(PLANT, REFERENCE, noise=NOISE, preview=False)
    )


def test_it_is_the_slow_controller_on_means_with_its_input_held(solver):
    readings = 5 * NOISE[: 1 + 5 * EVERY, 0]
    means = np.append(np.zeros(EVERY - 1), readings).reshape(-1, EVERY).mean(1)
    slow = paced.inputs(paced.controller(1, solver=solver), means)
    ours = paced.inputs(paced.controller(solver=solver), readings)
    np.testing.assert_allclose(ours, np.repeat(slow, EVERY)[: len(ours)], atol=1e-6)


def test_horizons_plans_and_histories_count_calls(limited):
    controller = limited[0]
    assert (controller.every, controller.predictor.horizon) == (EVERY, HORIZON)
    past = controller.predictor.past
    plan = controller.step(controller.init(paced.at_rest(controller)), 0.0, np.full(HORIZON, 0.3))[
        1
    ]
    assert plan.u.shape == plan.y.shape == (HORIZON, 1) and past >= 2 * EVERY
    np.testing.assert_allclose(plan.u[:3, 0], [0.05, 0.1, 0.15])
    with pytest.raises(ValueError, match=str(past)):
        controller.init(paced.at_rest(controller)[1:])


def test_limits_hold_for_each_call(limited):
    run = limited[1]
    moves = np.diff(run.u[:, 0], prepend=0)
    assert moves.max() == pytest.approx(0.05) and moves.min() == pytest.approx(-0.1)
    assert run.u.max() == pytest.approx(0.8) and 0.43 < run.y.max() < 0.49


def test_step_real_time_a_study_and_a_saved_file_give_the_same_inputs(limited, tmp_path):
    controller, run = limited
    dpc.save(tmp_path / "c.npz", controller)
    loaded, rest = dpc.load(tmp_path / "c.npz"), paced.at_rest(controller)
    loop, state = dpc.RealTime(loaded, rest), loaded.init(rest)
    for y, reference, u in zip(np.asarray(run.y) + NOISE, REFERENCE, run.u, strict=True):
        state, plan = loaded.step(state, y, reference)
        np.testing.assert_allclose([plan.u[0], loop.step(y, reference)[0]], [u, u], atol=1e-9)
    np.testing.assert_allclose(loop.plan.y, plan.y, atol=1e-9)
    scenario = dpc.Scenario(PLANT, REFERENCE, noise=NOISE, preview=False)
    study = dpc.monte_carlo(loaded, lambda _: scenario, 4, jax.random.key(0), progress=False)
    assert study.summary().mean_loss == pytest.approx(float(run.rms_error) ** 2)


@pytest.mark.skipif(bool(missing("cc")), reason="there is no C compiler")
@pytest.mark.parametrize(
    ("precision", "offset", "tolerance"), [("float64", 0, 1e-9), ("float32", 1000, 2e-3)]
)
def test_exported_c_gives_them_too(limited, tmp_path, precision, offset, tolerance):
    limits = dpc.Limits(LIMITS.u, (None, 0.45 + offset), LIMITS.rate)
    assert dpc.export_c(
        paced.controller(limits=limits, offset=offset), tmp_path, precision=precision
    ).passed
    assert "every 0.5 s" in (tmp_path / "controller.h").read_text()
    run, library = limited[1], Library(tmp_path)
    library.init(0.0, offset)
    readings = zip(np.asarray(run.y) + NOISE + offset, REFERENCE + offset, strict=True)
    np.testing.assert_allclose([library.step(*each)[0] for each in readings], run.u, atol=tolerance)


def test_the_kept_sample_of_version_3_gives_its_inputs():
    expected = json.loads((SAMPLES / "controller-v3-inputs.json").read_text())["paced"]
    for controller in (
        dpc.load(SAMPLES / "controller-v3-paced.npz"),
        paced.controller(limits=LIMITS),
    ):
        np.testing.assert_allclose(
            paced.inputs(controller, 0.01 * np.arange(13), 0.1), expected, atol=1e-7
        )


def test_a_preview_acts_once_it_is_within_the_horizon():
    run = dpc.simulate(paced.controller(), dpc.Scenario(PLANT, np.repeat([0.0, 0.5], 50)))
    first = int(np.argmax(np.abs(run.u[:, 0]) > 1e-9))
    assert 50 - HORIZON < first <= 50 - HORIZON + EVERY


def test_a_lost_reading_is_said_at_once_and_has_no_say_in_the_mean():
    controller = paced.controller()
    readings = np.array([0.0, 0.1, np.nan, 0.1, 0.1, 0.1])
    np.testing.assert_allclose(
        *(paced.inputs(controller, y) for y in (readings, np.nan_to_num(readings, nan=0.1)))
    )
    loop = dpc.RealTime(controller, paced.at_rest(controller))
    assert [loop.step(y, 0.5)[1] == dpc.Status.NONFINITE for y in readings] == list(
        np.isnan(readings)
    )


def test_limits_that_change_hold_between_plans():
    controller = paced.controller()
    state, plan = controller.step(controller.init(paced.at_rest(controller)), 0.0, 0.9)
    assert plan.u[0, 0] == pytest.approx(1)
    assert controller.step(state, 0.0, 0.9, limits=dpc.Limits((-0.2, 0.2)))[1].u[0, 0] == 0.2


def test_an_angle_is_averaged_across_its_jump():
    wrapped = paced.controller().replace(
        predictor=paced.predictor(period=1.0), observer=paced.OBSERVER
    )
    readings = np.linspace(0, 0.7, 17)
    seen = paced.inputs(wrapped, (readings + 0.5) % 1 - 0.5, 0.4)
    np.testing.assert_allclose(seen, paced.inputs(paced.controller(), readings, 0.4), atol=1e-9)


def test_a_measured_input_and_an_external_signal_are_averaged_too():
    rng = np.random.default_rng(0)
    record = dpc.Trajectory(*(rng.uniform(-1, 1, (60, size)) for size in (2, 1, 1)))
    coefficients = np.array([[0, 0.2, 0.1, 0.7], [0, 0, 0, 0.2]]).T[None, None]
    y, p, load = np.repeat(rng.uniform(-0.3, 0.3, (3, 5)), EVERY, axis=1)
    y, found = np.roll(y, 1 - EVERY), []
    for every in (EVERY, 1):
        predictor = LearnedPredictor(dpc.DataDictionary(record, 1, 6), coefficients, None, every)
        controller = dpc.Controller(
            predictor, dpc.Cost(EVERY / every, 0.0, 0.5), measured=[1], solver=dpc.ActiveSet()
        )
        past, step = predictor.past, EVERY // every
        loop = dpc.RealTime(
            controller, dpc.Trajectory(np.zeros((past, 2)), np.full(past, y[0]), np.zeros(past))
        )
        signals = zip(y[::step], p[::step], load[::step], strict=True)
        found.append([loop.step(a, 0.5, p=b, disturbance=c)[0] for a, b, c in signals])
    np.testing.assert_allclose(found[0], np.repeat(found[1], EVERY, axis=0), atol=1e-9)


def test_a_tube_is_refused_by_name():
    with pytest.raises(ValueError, match="Tube"):
        paced.controller(limits=LIMITS).replace(scheduling=dpc.Tube(error=0.01))
