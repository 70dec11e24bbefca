"""Weights, limits and the other arguments of a controller."""

import cvxpy as cp
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from tests.support.oracles import System, solve_precisely

SYSTEM = System.random(0)
DATA = SYSTEM.record(150)
HISTORY, NEWEST, P = DATA[20:22], DATA.y[22], DATA.p[22:26]
RNG = np.random.default_rng(1)


def build(cost=None, limits=None, solver=None, data=DATA, feedthrough=False, **options):
    predictor = dpc.Predictor(dpc.DataDictionary(data, 2, 4), feedthrough=feedthrough)
    cost, solver = cost or dpc.Cost(1.0, 0.1), solver or dpc.ActiveSet()
    return dpc.Controller(predictor, cost, limits, solver=solver, **options)


def plan_of(controller, **more):
    return controller.step(controller.init(HISTORY), NEWEST, [1.0, -1.0], p=P, **more)[1]


def definite(*shape):
    root = RNG.normal(size=(*shape, 2, 2))
    return root @ root.swapaxes(-1, -2)


@pytest.mark.parametrize(
    "kind", ["matrix", "diagonal per step", "scalar per step", "matrix per step"]
)
def test_every_shape_of_weight(kind):
    def draw():
        if kind.startswith("matrix"):
            return (weight := definite(*[4] * ("step" in kind))), weight
        weight = RNG.uniform(0.1, 2, (4, 2) if kind.startswith("diagonal") else 4)
        return weight, weight.reshape(4, -1, 1) * np.eye(2)

    (Q, full_Q), (R, full_R), (rate, full_rate), terminal = draw(), draw(), draw(), definite()
    u_reference = RNG.normal(size=(4, 2))
    plan = plan_of(build(dpc.Cost(Q, R, rate, terminal)), u_reference=u_reference)
    full_Q = full_Q + np.array([0, 0, 0, 1])[:, None, None] * terminal
    expected = SYSTEM.mpc(HISTORY, NEWEST, [1, -1], P, full_Q, full_R, full_rate, u_ref=u_reference)
    np.testing.assert_allclose(plan.u, expected, atol=1e-9)
    terms = (
        plan.y - np.array([1, -1]),
        plan.u - u_reference,
        np.diff(plan.u, axis=0, prepend=HISTORY.u[-1:]),
    )
    weights = (np.broadcast_to(w, (4, 2, 2)) for w in (full_Q, full_R, full_rate))
    assert plan.cost == pytest.approx(
        sum(np.einsum("ti,tij,tj", e, w, e) for e, w in zip(terms, weights, strict=True))
    )


def test_polytopes_back_off_and_limits_that_change(solver):
    faces, upper = (
        np.array([[1.0, -1.0], [1.0, 2.0]]),
        np.array([[9, 9], [9, 9], [0.2, 9], [9, 9.0]]),
    )
    limits = dpc.Limits(
        y=(-9, 9), u_polytope=(faces, [0.9, 0.3]), y_polytope=(faces[:1], 3.0), backoff=0.05
    )
    later = dpc.Limits(y=(-9, upper), y_polytope=(faces[:1], [[9.0], [9.0], [9.0], [0.8]]))
    plan = plan_of(build(limits=limits, solver=solver), limits=later)
    free, gain = SYSTEM.affine_map(HISTORY, NEWEST, P)
    x = cp.Variable(8)
    u, y = cp.reshape(x, (4, 2), "C"), cp.reshape(free + gain @ x, (4, 2), "C")
    constraints = [
        u @ faces.T <= np.tile([0.9, 0.3], (4, 1)),
        y[2, 0] <= 0.15,
        y[3] @ faces[0] <= 0.8,
    ]
    solve_precisely(
        cp.sum_squares(y - np.tile([1, -1], (4, 1))) + 0.1 * cp.sum_squares(x), constraints
    )
    assert all(np.max(each.dual_value) > 1e-3 for each in constraints)
    np.testing.assert_allclose(plan.u, u.value, atol=1e-7)
    assert plan.ok


def test_a_scenarios_limits_are_previewed_and_kept():
    upper = np.where(np.arange(30)[:, None] < 15, 2.0, [0.3, 0.6])
    limits = dpc.Limits(y=(-2, upper))
    scenario = dpc.Scenario(SYSTEM.plant, np.ones((30, 2)), p=DATA.p[:40], limits=limits)
    run = dpc.simulate(build(limits=dpc.Limits(y=(-2, 2))), scenario)
    assert run.ok.all()
    assert np.all(run.y[10] > 0.7)
    np.testing.assert_allclose(run.y[15:], upper[15:], atol=1e-9)


def test_measured_disturbances_are_previewed_and_not_moved(solver):
    d = RNG.normal(size=(4, 1))
    controller = build(limits=dpc.Limits(u=(-0.5, 0.5)), measured=["u0"], solver=solver)
    box = (np.hstack([d, np.full_like(d, -0.5)]), np.hstack([d, np.full_like(d, 0.5)]))
    expected = SYSTEM.mpc(HISTORY, NEWEST, [1, -1], P, 1.0, 0.1, u=box)
    np.testing.assert_allclose(plan_of(controller, disturbance=d).u, expected, atol=1e-9)


def test_a_scenario_gives_the_measured_inputs_to_the_plant():
    d = RNG.normal(size=20)
    run = dpc.simulate(
        build(measured=[1]), dpc.Scenario(SYSTEM.plant, np.zeros((20, 2)), p=0.5, measured=d)
    )
    np.testing.assert_array_equal(run.u[:, 1], d)
    np.testing.assert_allclose(
        run.y, SYSTEM.respond(np.asarray(run.u), run.y[:2], run.p), atol=1e-12
    )


def test_feedthrough_plans_the_present_output_too():
    system, limits = System.random(0, feedthrough=True), dpc.Limits(y=(-0.6, 0.6))
    controller = build(limits=limits, data=system.record(150), feedthrough=True)
    run = dpc.simulate(
        controller, dpc.Scenario(system.plant, np.tile([1.0, -1], (12, 1)), p=DATA.p[:20])
    )
    assert np.abs(run.y).max() == pytest.approx(0.6)
    history = dpc.Trajectory(run.u[5:7], run.y[5:7], run.p[5:7])
    expected = system.mpc(history, None, [1, -1], DATA.p[7:11], 1.0, 0.1, y=(-0.6, 0.6))
    np.testing.assert_allclose(run.u[7], expected[0], atol=1e-8)


def test_the_reference_filter():
    plan = plan_of(build(reference_filter=dpc.ReferenceFilter(0.5, [2.0, 1.0])))
    target = np.array([2.0, -1.0])
    filtered = target + 0.5 ** np.arange(1, 5)[:, None] * (HISTORY.y[-1] - target)
    np.testing.assert_allclose(
        plan.u, SYSTEM.mpc(HISTORY, NEWEST, filtered, P, 1.0, 0.1), atol=1e-9
    )


def test_a_problem_beyond_working_precision_is_never_ok():
    model = dpc.InputOutputModel([[-3.0]], [[1.0]])
    controller = dpc.Controller(
        dpc.ModelPredictor(model, 40), dpc.Cost(1.0, 1.0), solver=dpc.ActiveSet()
    )
    plan = controller.step(controller.init(dpc.Trajectory([0.0], [0.0])), 1.0, 0.0)[1]
    assert not plan.ok
    assert np.isfinite(plan.u).all()


@pytest.mark.parametrize(
    ("call", "message"),
    [
        (lambda: dpc.Cost(Q=[[1, 2], [2, 1]]), "Q must be positive semidefinite"),
        (lambda: dpc.Cost(R=-1), "R must be positive semidefinite"),
        (lambda: dpc.Cost(rate=np.nan), "rate holds NaN"),
        (lambda: dpc.Cost(Q=[[1, 1], [0, 1]]), "Q is read as a matrix, and is not symmetric"),
        (lambda: build(dpc.Cost(Q=[1, 2, 3])), r"Q has shape \(3,\)"),
        (lambda: dpc.Limits(u=(1, -1)), "lower limit on u is above"),
        (lambda: dpc.Limits(y=([0, 2], 1)), "lower limit on y is above"),
        (lambda: dpc.Limits(y=(np.nan, 1)), "limit on y is NaN"),
        (lambda: dpc.Limits(u=3), "limits on u must be a pair"),
        (lambda: dpc.Limits(rate=(0.1, 1)), "rate must allow"),
        (lambda: build(limits=dpc.Limits(u=(np.zeros(3), 1))), "limit on u has shape"),
        (lambda: build(measured=[0, 1]), "measured must list"),
        (lambda: build(timing="late"), "timing must be one of"),
        (lambda: build(offset_free=2.0), "offset_free must be"),
        (lambda: build(scheduling=dpc.Frozen(lambda y: y)), "schedule returns shape"),
        (lambda: build().init(HISTORY[:1]), "history has 1 samples"),
        (lambda: build().step(build().init(HISTORY), 0.0, 0.0, p=P), r"y must have shape \(2,\)"),
        (lambda: build().step(build().init(HISTORY), NEWEST, np.ones(4), p=P), "reference must"),
        (lambda: build().step(build().init(HISTORY), NEWEST, 0.0), "p: this controller has 1"),
        (lambda: plan_of(build(), limits=dpc.Limits(u=(0, 1))), "built without"),
    ],
)
def test_bad_input_is_named(call, message):
    with pytest.raises(ValueError, match=message):
        call()


def test_another_scheduling_function_than_the_records_is_noticed(disc):
    with pytest.warns(dpc.DataWarning, match="jnp.sinc"):
        disc.controller.replace(scheduling=dpc.Frozen(jnp.sinc))
