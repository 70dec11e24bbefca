import dataclasses

import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from tests.support.oracles import System
from tests.support.worst_case import Doubt

LIMITS = dpc.Limits(u=(-2, 2), y=(-1, 1))


def assert_within(extremes, lower, upper):
    assert np.all(extremes[0] >= np.asarray(lower) - 1e-8)
    assert np.all(extremes[1] <= np.asarray(upper) + 1e-8)


@pytest.mark.parametrize("sizes", [(1, 1, 1), (2, 2, 2), (1, 1, 1, True)], ids=str)
def test_ok_plans_keep_their_limits_under_every_corner_and_an_optimiser(sizes):
    kept = 0
    for seed in range(12):
        doubt, reference = Doubt.random(seed, *sizes), np.array([1.5, -1.5])[: sizes[1]]
        plan = doubt.plan(doubt.tube(), LIMITS, reference)
        extremes = doubt.extremes(plan.u, search=seed < 3)
        assert_within(extremes, *plan.tube)
        if plan.ok:
            assert_within(extremes, -1, 1)
            kept += np.abs(extremes).max() > 0.9  # And it does not stay further off than it must.
    assert kept >= 9


def test_frozen_and_robust_break_a_limit_that_the_tube_keeps(solver):
    doubt = dataclasses.replace(Doubt.random(1), error=0.0)
    robust = dpc.Robust(bounds=(0, 1), rate=doubt.rate)
    plans = [doubt.plan(each, LIMITS, 1.5) for each in (dpc.Frozen(), robust)]
    plans.append(doubt.plan(doubt.tube(), LIMITS, 1.5, solver=solver))
    frozen, robust, tube = (doubt.extremes(plan.u).max() for plan in plans)
    assert all(plan.ok for plan in plans)
    assert frozen > robust > 1.005 and 0.95 < tube <= 1
    assert plans[0].tube is None


def test_without_doubt_it_is_frozen_and_with_errors_alone_it_is_exact():
    doubt = dataclasses.replace(Doubt.random(0), rate=0.0, error=0.0)
    frozen = doubt.plan(dpc.Frozen(), LIMITS, 1.5)
    np.testing.assert_allclose(doubt.plan(doubt.tube(), LIMITS, 1.5).u, frozen.u, atol=1e-12)
    doubt.error = 0.05
    plan = doubt.plan(doubt.tube(), LIMITS, 1.5)
    np.testing.assert_allclose(plan.tube, doubt.extremes(plan.u, search=False), atol=1e-12)


def test_a_tube_that_does_not_fit_is_reported_with_its_channel_and_step():
    doubt = dataclasses.replace(Doubt.random(0), error=0.8)
    plan = doubt.plan(doubt.tube(), LIMITS, 1.5)
    assert plan.status == dpc.Status.RELAXED
    assert np.abs(plan.u).max() <= 2 and np.abs(plan.y).max() < 1
    assert_within(doubt.extremes(plan.u, search=False)[:, :2], -1, 1)
    assert "output 'y' is broken at step 2, 3, 4" in plan.explain() and "tube" in plan.explain()


def test_the_faces_of_a_polytope_hold_too():
    doubt = Doubt.random(1, 2, 2)
    limits = dpc.Limits(u=(-2, 2), y_polytope=([[1.0, -1.0]], 1.0))
    plan = doubt.plan(doubt.tube(), limits, np.array([1.5, -1.5]))
    lower, upper = doubt.extremes(plan.u, search=False)
    assert plan.ok and 0.9 < (upper[:, 0] - lower[:, 1]).max() <= 1


@pytest.fixture(scope="module")
def loop():
    """A plant with a dead time, whose p and error jump about as far as they may."""
    system, rng, steps = System.random(3, 1, 1), np.random.default_rng(0), 300
    u, p = rng.uniform(-1, 1, (200, 1)), rng.uniform(0, 1, (200, 1))
    y = system.respond(np.roll(u, 1, axis=0), np.zeros((2, 1)), p)
    predictor = dpc.Predictor(dpc.DataDictionary(dpc.Trajectory(u, y, p), 3, 8, delay=1))
    tube = dpc.Tube(bounds=(0, 1), rate=0.1, error=0.02)
    options = {"scheduling": tube, "solver": dpc.ActiveSet(), "offset_free": 0.5}
    controller = dpc.Controller(predictor, dpc.Cost(rate=0.1), LIMITS, **options)
    p = [0.5]
    for move in np.repeat(rng.choice([-0.1, 0.1], steps // 3), 3):
        p.append(np.clip(p[-1] + move, 0, 1))
    errors = np.repeat(rng.choice([-0.02, 0.02], steps // 10), 10)

    def drive(step):
        u, y, ps, plans = [0.0] * 3, [0.0] * 3, [0.5] * 2 + p, []
        for k in range(steps):
            plans.append(step(np.array(y[-1:]), np.array([1.5 * (-1) ** (k // 100)]), [p[k]]))
            u.append(float(plans[-1].u[0, 0]))
            window = (np.c_[u[-3:]], np.c_[y[-2:]], np.c_[[*ps[k + 1 : k + 3], 0]])
            y.append(system.respond(*window)[-1, 0] + errors[k])
        return np.array(y[2:]), plans

    return controller, dpc.Trajectory(np.zeros(3), np.zeros(3), np.full(3, 0.5)), drive


def test_a_saved_offset_free_loop_with_dead_time_never_leaves_its_limits(loop, tmp_path):
    controller, history, drive = loop
    dpc.save(tmp_path / "tube.npz", controller)
    running = dpc.RealTime(dpc.load(tmp_path / "tube.npz"), history)

    def step(y, reference, p):
        running.step(y, reference, p=np.array(p))
        return running.plan

    y, plans = drive(step)
    assert running.fallback is None and np.mean([plan.ok for plan in plans]) > 0.9
    assert 0.95 < np.abs(y).max() <= 1
    lower, upper = np.array([plan.tube for plan in plans])[..., 0].swapaxes(0, 1)
    assert_within(np.array([y[1:]] * 2), lower[:, 1], upper[:, 1])


def test_it_is_exported(loop, tmp_path):
    assert dpc.export_c(loop[0], tmp_path, precision="float64").passed is not False
    assert (tmp_path / "controller.c").stat().st_size


def test_a_signal_that_reads_the_present_input_is_known_a_sample_late():
    doubt = Doubt.random(2)
    schedule = dpc.Windowed(lambda u, y: u[-1], 1)
    predictor = dpc.ModelPredictor(doubt.system.model, 4)
    limits = dpc.Limits(rate=(-0.3, 0.3))
    controller = dpc.Controller(
        predictor, dpc.Cost(), limits, scheduling=dpc.Tube(schedule, rate=0.3)
    )
    plan = controller.step(controller.init(dpc.Trajectory(np.zeros(2), np.zeros(2))), 0.0, 5.0)[1]
    u = np.vstack([np.zeros((2, 1)), plan.u])
    y = doubt.system.respond(u, np.zeros((3, 1)), u)[2:]
    assert abs(y[1, 0] - plan.y[1, 0]) > 1e-3
    assert_within(np.array([y, y]), *plan.tube)


def test_plots_draw_the_tube_and_nan_passes(disc):
    tube = dpc.Tube(dpc.sinc, bounds=(0.8, 1.0), rate=0.02, error=1e-3)
    controller = disc.controller.replace(scheduling=tube)
    noise = np.where(np.arange(60) == 20, np.nan, 0)
    run = dpc.simulate(controller, dpc.Scenario(disc.scenario.plant, np.full(60, 1.2), noise=noise))
    assert np.flatnonzero(~run.ok).tolist() == [20] and 0.9 < run.y.max() < 1
    assert "tube" in run.plot().axes[0].get_legend_handles_labels()[1]
    doubt = Doubt.random(0)
    figure = doubt.plan(doubt.tube(), LIMITS, 1.5).plot(limits=LIMITS)
    assert {"tube", "limit"} <= set(figure.axes[0].get_legend_handles_labels()[1])


def test_what_it_cannot_guarantee_is_refused(disc):
    dictionary = dpc.DataDictionary(System.random(0, 1, 1).record(200), 2, 4)
    model = dpc.StateSpaceModel(lambda p: (p[None], jnp.eye(1), jnp.eye(1)), 1)
    for predictor, tube, message in (
        (dpc.Predictor(dictionary, form="multistep"), dpc.Tube(rate=1), "recursive form"),
        (dpc.ModelPredictor(model, 4), dpc.Tube(rate=1), "affine in p"),
        (dpc.Predictor(dictionary), dpc.Tube(error=1), "bounds, rate, or both"),
        (dpc.Predictor(dictionary), dpc.Tube(rate=[1, 2]), "rate of Tube"),
        (dpc.Predictor(dictionary), dpc.Tube(rate=1, error=[1, 2]), "error of Tube"),
    ):
        with pytest.raises(ValueError, match=message):
            dpc.Controller(predictor, dpc.Cost(), scheduling=tube)
    with pytest.raises(ValueError, match="error must be zero or positive"):
        dpc.Tube(error=-1)
