"""Metrics, against python-control and on made-up signals."""

import control
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax import metrics
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.compiler.jit import machine_jit
from lpvdpc_jax.simulation.metrics import View
from tests.support.lag import DT, PI, lag
from tests.support.programs import first_order_controller

STEPS = metrics.overshoot(), metrics.settling_time(0.05), metrics.rise_time()


@pytest.fixture(scope="module")
def made_up():
    run = dpc.simulate(PI, dpc.Scenario(lag(), np.ones(5), preview=False))
    return lambda y, reference: replaced(run, y=jnp.c_[y], reference=jnp.c_[reference])


@machine_jit
def measured(run):
    return jnp.stack([metric(run) for metric in STEPS])


def response(damping):
    return control.step_response(control.tf(1, [1, 2 * damping, 1]), DT * np.arange(80)).outputs


def step_info(y):
    info = control.step_info(y, DT * np.arange(len(y)), yfinal=1.0, SettlingTimeThreshold=0.05)
    return np.array([info["Overshoot"] / 100, info["SettlingTime"], info["RiseTime"]])


@pytest.mark.parametrize("damping", [0.15, 0.5, 1.0, 2.5])
def test_one_step_agrees_with_step_info_in_any_units(made_up, damping):
    y = response(damping)
    for level, size in ((0, 1), (101_325, -300)):
        found = measured(made_up(level + size * y, np.full(80, level + size * 1.0)))
        np.testing.assert_allclose(found, step_info(y), atol=1e-9)


def test_of_several_steps_the_worst_counts(made_up):
    first, second = response(2.0), response(0.3)
    y = np.r_[np.full(10, 1e-4), 2 * first, 2 - 0.5 * second]  # That start is no step.
    run = made_up(y, np.repeat([0, 2, 1.5], [10, 80, 80]))
    np.testing.assert_allclose(measured(run), np.maximum(step_info(first), step_info(second)))


def test_a_ramp_is_one_step_and_rest_is_none(made_up):
    reference = np.minimum(np.arange(20) / 4, 1)
    y = np.r_[0, reference[:5], 1.1, np.ones(13)]
    assert measured(made_up(y, reference))[:2].tolist() == pytest.approx([0.1, 7 * DT - DT])
    rest = made_up(np.zeros(20), np.zeros(20))
    assert not measured(rest).any()
    assert not jax.grad(lambda y: STEPS[0](replaced(rest, y=y)))(rest.y).any()


def test_what_never_arrives_takes_for_ever_and_nan_meets_nothing(made_up):
    short = made_up(0.8 * response(1.0), np.ones(80))
    assert measured(short).tolist() == [0, np.inf, np.inf]
    lost = made_up(np.where(np.arange(80) < 70, response(1.0), np.nan), np.ones(80))
    assert not any(bool((metric <= 100)(lost)) for metric in STEPS[:2])


def test_leaving_early_for_a_previewed_step_is_not_unsettled():
    plant = dpc.plants.InputOutput(dpc.InputOutputModel([[-0.3]], [[0.5]]))
    controller = first_order_controller().replace(cost=dpc.Cost(1.0, rate=0.3))
    run = dpc.simulate(controller, dpc.Scenario(plant, np.repeat([1.0, 4.0], 15)))
    assert run.y[14, 0] > 1.3 and STEPS[0](run) < 0.15 and STEPS[1](run) < 6


def test_each_margin_is_positive_exactly_where_its_bound_is_broken(made_up):
    @machine_jit
    def both(run, spec):
        return spec(run), spec._margin(View(run))

    for damping in (0.2, 0.6, 1.5, 30):
        run = made_up(response(damping), np.ones(80))
        specs = [metric <= bound for metric in STEPS[1:] for bound in np.arange(0, 20, 0.75)]
        specs += [x <= bound for x in (STEPS[0], metrics.absolute_error()) for bound in (0.1, 2.5)]
        for spec in specs:
            holds, margin = both(run, spec)
            assert bool(holds) == bool(margin <= 0), (damping, spec)


def test_sums_channels_and_zones():
    model = dpc.InputOutputModel(-0.5 * np.eye(2)[None, None], np.eye(2)[None, None])
    limits = dpc.Limits(u=(-1, 1), y=(None, [9, 0.5]))
    controller = dpc.Controller(dpc.ModelPredictor(model, 3), dpc.Cost(1, 0.1), limits, zones=[1])
    plant, pid = dpc.plants.InputOutput(model), dpc.PID(0.4, 1.0, inputs=[0], like=controller)
    run = dpc.simulate(pid, dpc.Scenario(plant, np.ones((30, 2)), u0=[0.1, 0.4]))
    u, y = np.vstack([[0.1, 0.4], run.u]), np.asarray(run.y)
    for travel in (metrics.travel(), metrics.travel("u0")):
        assert travel(run) == pytest.approx(np.abs(np.diff(u.T)).sum())
    assert metrics.absolute_error(0)(run) == pytest.approx(np.abs(y[:, 0] - 1).sum())
    assert metrics.peak_excess("y1")(run) == pytest.approx(y[:, 1].max() - 0.5)
    assert metrics.peak_excess(0)(run) == metrics.overshoot(1)(run) == 0
    assert dpc.losses.movement()(run) == pytest.approx(np.sum(np.diff(u.T) ** 2) / 30)
    assert (2 * metrics.travel() + dpc.losses.effort(0.0))(run) == 2 * metrics.travel()(run)
    with pytest.raises(ValueError, match=r"'level', and there are only \('y0', 'y1'\)"):
        metrics.overshoot("level")(run)


@pytest.mark.parametrize(
    ("mistake", "words"),
    [
        (lambda _: 0 <= metrics.overshoot() <= 1, "give two specifications"),
        (lambda _: metrics.overshoot() <= np.nan, "one finite number"),
        (lambda _: metrics.settling_time(5), "such as 0.05"),
        (lambda run: metrics.of(lambda run: run.y)(run), "one number"),
        (lambda run: (dpc.losses.effort() + (lambda run: {"a": 1}))(run), "metrics="),
        (lambda _: first_order_controller().replace(horizon=9), "belong to the predictor"),
    ],
)
def test_mistakes_are_named(made_up, mistake, words):
    with pytest.raises((TypeError, ValueError), match=words):
        mistake(made_up(np.zeros(5), np.ones(5)))
