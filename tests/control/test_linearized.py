"""`Linearized` against SciPy on the true nonlinear plant, with the cases of `test_cases.py`."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from tests.support.nonlinear import HORIZON, REST, SCHEDULE, optimum, predictor, respond
from tests.support.oracles import central_differences

INF = np.inf
OPEN = (-INF, INF)
STEP = np.tile([1.0, -1.0], (HORIZON, 1))
HIGH = dpc.Trajectory(REST.u, REST.y + np.array([0, 6.0]))


def build(solver, Q=1.0, R=0.05, u=OPEN, y=OPEN, du=OPEN, iterations=40, **limits):
    """Always the same shapes, so that one compilation serves every test."""

    def pair(value):
        return jnp.broadcast_to(jnp.asarray(value, float), 2)

    limits = dpc.Limits(*(tuple(map(pair, box)) for box in (u, y, du)), **limits)
    options = {"scheduling": dpc.Linearized(SCHEDULE, iterations), "solver": solver}
    return dpc.Controller(predictor(), dpc.Cost(pair(Q), pair(R)), limits, **options)


def step(controller, state, y, reference, applied=None):
    applied = state.history.u[-1] if applied is None else applied
    return controller.step(state, np.asarray(y, float), reference, applied=jnp.asarray(applied))


def first_plan(controller, y=(0, 0), reference=STEP, history=REST, applied=None):
    return step(controller, controller.init(history), y, reference, applied)[1]


@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"u": ([-0.35, -0.6], [0.7, 0.3]), "y": ([-0.6, -0.5], [0.4, 0.7])},
        {"u": (-INF, 0.3), "y": (-0.5, INF)},
        {"u": ([0.1, -1], [0.1, 1])},
        {"du": (-0.1, 0.05)},
        {"Q": np.array([1.0, 0.0])},
    ],
)
def test_the_converged_plan_is_the_nonlinear_optimum(solver, limits):
    plan = first_plan(build(solver, **limits))
    u, y = optimum(REST, np.zeros(2), STEP, **limits)
    assert plan.ok and plan.converged
    np.testing.assert_allclose(plan.u, u, atol=1e-5)
    np.testing.assert_allclose(plan.y, y, atol=1e-5)


def test_holding_p_fixed_gives_another_plan():
    controller = build(dpc.ActiveSet()).replace(scheduling=dpc.Iterated(SCHEDULE, 20))
    assert np.abs(first_plan(controller).u - optimum(REST, np.zeros(2), STEP)[0]).max() > 1e-3


def test_a_preview_and_a_limit_on_the_last_sample(solver):
    reference = np.outer([0, 0, 0, 0, 2.0], [1, 0])
    plan = first_plan(build(solver, y=(-1, 1)), reference=reference)
    assert np.isclose(plan.y[:, 0], 1).tolist() == [False] * 4 + [True]
    expected = optimum(REST, np.zeros(2), reference, y=(-1, 1))[0]
    np.testing.assert_allclose(plan.u, expected, atol=1e-5)


def test_zero_signals_and_a_zero_weight(solver):
    plan = first_plan(build(solver, u=(0, 1), y=(-1, 1)), reference=0 * STEP)
    assert plan.ok and np.abs(plan.u).max() < 1e-12
    plan = first_plan(build(solver, R=0.0), reference=0.3 * STEP)
    assert plan.ok
    np.testing.assert_allclose(plan.y[1:], 0.3 * STEP[1:], atol=1e-6)


@pytest.mark.parametrize("weight", [1.0, 1e4, 1e9])
def test_a_start_outside_the_limits_is_relaxed_and_named(solver, weight):
    controller = build(solver, u=(-0.2, 0.2), y=([-9, -0.5], [9, 0.5]), slack_weight=weight)
    plan = first_plan(controller, (0, 4), 0 * STEP, HIGH)
    assert plan.status == dpc.Status.RELAXED
    assert np.abs(plan.u).max() <= 0.2 and plan.u[0, 1] == -0.2
    assert "output 'y1' is broken at step 0, 1" in plan.explain()


def test_a_bad_sample_is_never_ok_and_the_loop_recovers(solver):
    controller = build(solver, u=(-0.6, 0.6))
    state, statuses = controller.init(REST), []
    for y, reference in (([0, 0], 1), ([np.nan, 0], 1), ([0.5, 0], np.nan), ([0.5, 0], 1)):
        state, plan = step(controller, state, y, reference * STEP)
        statuses.append(dpc.Status(int(plan.status)).name)
        assert np.abs(plan.u).max() <= 0.6
    assert statuses == ["SOLVED", "NONFINITE", "NONFINITE", "SOLVED"]


def test_the_rate_counts_from_the_applied_input(solver):
    plan = first_plan(build(solver, du=(-0.1, 0.05)), reference=5 * STEP, applied=[-0.7, 0.4])
    np.testing.assert_allclose(plan.u[0], [-0.65, 0.3], atol=1e-12)


def test_an_unconverged_plan_says_so_and_keeps_its_limits():
    controller = build(dpc.ActiveSet(max_iterations=1), u=(-0.3, 0.3), y=(-0.2, 0.2), iterations=1)
    plan = first_plan(controller)
    assert plan.status == dpc.Status.ITERATION_LIMIT and not plan.converged
    assert np.abs(plan.u).max() <= 0.3
    true = respond(np.vstack([REST.u, plan.u]), np.zeros((4, 2)))[3:]
    np.testing.assert_allclose(plan.y, true, atol=1e-9)


def test_derivatives_in_a_batch_with_active_limits():
    def first_input(x):
        limits = {"u": (-0.9, x[1]), "y": (-x[2], 2.0), "du": (-0.5, x[3])}
        controller = build(dpc.ActiveSet(), x[0], iterations=3, **limits)
        return first_plan(controller, reference=0.7 * STEP).u.sum()

    x = np.array([1.0, 0.45, 0.6, 0.3])
    pairs = jax.jit(jax.vmap(lambda x, dx: jax.jvp(first_input, (x,), (dx,))))
    slopes = pairs(np.tile(x, (4, 1)), np.eye(4))[1]
    expected = central_differences(lambda x: pairs(np.tile(x, (4, 1)), np.eye(4))[0][0], x)
    assert np.all(np.abs(expected) > 1e-3)
    np.testing.assert_allclose(slopes, expected, rtol=1e-5)


def _outside_the_dead_zone(u, y):
    return jnp.maximum(u[-1] - 0.4, 0)


def test_a_dead_zone_does_not_hold_the_plan():
    u = np.random.default_rng(0).uniform(-1, 1, 100)
    y = np.zeros(100)
    for k in range(99):
        y[k + 1] = 0.7 * y[k] + max(u[k] - 0.4, 0)
    schedule = dpc.Windowed(_outside_the_dead_zone)
    dictionary = dpc.DataDictionary(dpc.Trajectory(u, y).with_schedule(schedule), 1, 6)
    controller = dpc.Controller(
        dpc.Predictor(dictionary),
        dpc.Cost(1.0, rate=1e-3),
        dpc.Limits(u=(-1, 1)),
        scheduling=dpc.Linearized(schedule),
        solver=dpc.ActiveSet(),
    )
    plan = controller.step(controller.init(dpc.Trajectory([0.0], [0.0])), 0.0, 0.5)[1]
    assert plan.y[-1, 0] == pytest.approx(0.5, abs=0.01)
    assert plan.u[-2, 0] == pytest.approx(0.4 + 0.3 * 0.5, abs=0.01)


def test_every_strategy_takes_no_function():
    u = np.random.default_rng(0).uniform(-1, 1, 60)
    data = dpc.Trajectory(u, np.convolve(u, [0, 1, 0.5])[:60])
    linear = dpc.Predictor(dpc.DataDictionary(data, 2, 3))
    base = dpc.Controller(linear, dpc.Cost(), solver=dpc.ActiveSet())
    controllers = (base.replace(scheduling=each(None)) for each in (dpc.Iterated, dpc.Linearized))
    plans = [each.step(each.init(data), 0.0, 1.0)[1].u for each in (base, *controllers)]
    np.testing.assert_allclose(plans[1:], [plans[0]] * 2, atol=1e-12)
