"""A price, blocked moves and long plans, against HiGHS, Clarabel and the condensed QP."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.optimize import minimize
from scipy.signal import lfilter

import lpvdpc_jax as dpc
from benchmarks import horizons
from benchmarks.priced_problems import KINDS, compared, drawn
from lpvdpc_jax.control import ways
from lpvdpc_jax.control.blocking import Blocking
from lpvdpc_jax.prediction.learned import LearnedPredictor
from tests.support.oracles import central_differences

REST = dpc.Trajectory(np.zeros((1, 2)), np.zeros(1))
PRICE = np.repeat(np.tile([1.0, 0.4, -0.2, 2.0, 1.5, 0.7], 5), 4) + 0.01 * np.sin(np.arange(120))
TANK = dpc.plants.Discrete(
    lambda t, x, u, _: 0.95 * x + 0.2 * u[0] - 0.1 * u[1], dt=1.0, states=1, inputs=2
)


def store(cost=None, horizon=24, scale=(1.0, 1.0), **options):
    """A leaking tank with a measured draw, which only has to stay within its band."""
    u, y = scale
    model = dpc.InputOutputModel([[[[-0.95]]]], np.array([[[[0.2, -0.1]]]]) * y / u)
    limits = dpc.Limits((0, u), (0.5 * y, 1.5 * y), (-0.5 * u, 0.5 * u))
    predictor, cost = dpc.ModelPredictor(model, horizon), cost or dpc.Cost(price=1.0)
    return dpc.Controller(predictor, cost, limits, measured=[1], zones=[0], **options)


def scenario(price=PRICE, **options):
    return dpc.Scenario(
        TANK, np.zeros(60), 1.0, u0=[0.4, 0.3], measured=0.3, price=price, **options
    )


@pytest.mark.parametrize(
    ("size", "solver"), [((40, 1, 1), dpc.ActiveSet), ((14, 2, 2), dpc.OSQP), ((3, 2, 2), dpc.OSQP)]
)
def test_plans_agree_with_highs_and_clarabel(size, solver):
    for kind, seed in ((kind, seed) for kind in KINDS for seed in range(6)):
        problem = drawn(seed, kind, *size)
        plan = problem.plan(problem.controller(solver=solver()))
        found = compared(problem, plan, kind in ("linear", "quadratic"))
        assert found.right_status and max(found[1:3]) < 1e-7 and found[3] < 1e-5, (kind, seed)


@pytest.mark.parametrize(("moves", "kind"), [(6, "linear"), ((1, 3, 8, 2), "quadratic")])
def test_blocked_plans_are_the_best_of_their_kind(moves, kind):
    blocking = Blocking.of(moves, 30)
    assert blocking.starts == ((0, 1, 2, 4, 8, 15) if moves == 6 else (0, 1, 4, 12))
    for problem in (drawn(seed, kind, 30, 2, 1) for seed in range(5)):
        plan = problem.plan(problem.controller(moves=moves))
        found = compared(problem, plan, True, blocking.selector(2).reshape(60, -1))
        assert found.right_status and max(found[1:]) < 1e-6
        assert float(plan.cost) == pytest.approx(problem.cost(plan.u))


def test_blocked_moves_without_a_price():
    problem = drawn(4, "quadratic", 30)._replace(tracking=1.0, price=np.zeros((30, 1)))
    problem = problem._replace(
        band=problem.band + np.linspace(0, 1.2, 30)[:, None] * [[[1]], [[2]]]
    )
    own = problem.controller(moves=5).replace(cost=dpc.Cost(1.0, rate=problem.movement))
    state = own.init(dpc.Trajectory(np.zeros(2), np.zeros(2)))
    best = problem.optimum(Blocking.of(5, 30).selector(1)[:, 0])
    assert np.ptp(best) > 0.01
    np.testing.assert_allclose(own.step(state, 0.0, 0.0)[1].u, best, atol=1e-6)
    assert not Blocking.of(30, 30).blocks and Blocking.of((2, 9, 4), 6, 5).starts == (0, 1, 3)


@pytest.mark.parametrize("learned", [False, True])
def test_a_long_plan_is_that_of_the_condensed_qp(learned, monkeypatch):
    """With noise that puts the output beyond its limit, so that steps are relaxed too."""

    def loop(most):  # Another limit is traced anew.
        own = horizons.controller(60, False, learned, solver=dpc.ActiveSet(most))
        running, rng = (
            dpc.RealTime(own, dpc.Trajectory(np.zeros(2), np.zeros(2))),
            np.random.default_rng(0),
        )
        y, rows = 0.0, []
        for reference in np.repeat([2.0, -2.0], 90):
            u, status = running.step(y, reference)
            y = running.plan.y[1, 0] + 0.002 * rng.normal()
            rows.append((*u, status))
        return np.array(rows), running._snapshot._warm

    found, warm = loop(5000)
    monkeypatch.setattr(ways, "_SOLVES", np.inf)
    expected, none = loop(5001)
    assert warm is not None and none is None and set(found[:, 1]) >= {0, 1}
    np.testing.assert_allclose(found, expected, atol=1e-5)


def test_a_loop_buys_when_it_is_cheap_and_keeps_its_band():
    run, flat = (dpc.simulate(store(), scenario(x)) for x in (PRICE, 1.0))
    assert run.ok.all() and not run.excess.any() and run.y.min() == pytest.approx(0.5)
    assert float(run.bill) == pytest.approx(PRICE[:60] @ run.u[:, 0])
    assert run.bill < 0.5 * PRICE[:60] @ flat.u[:, 0]
    # At a flat price it rides its lower limit, and does not chatter there.
    np.testing.assert_allclose(flat.u[30:, 0], 0.275, atol=1e-7)
    assert "price u0" in run.to_pandas() and "bill" in str(run)
    assert [each.get_ylabel() for each in run.plot().axes] == ["price", "y", "u0", "u1"]


def test_ties_go_to_the_calmest_plan():
    model = dpc.InputOutputModel([[-1.0]], [[1.0]])
    limits = dpc.Limits((0, 1), (np.append(np.full(11, -1.0), 3.3), None))
    own = dpc.Controller(dpc.ModelPredictor(model, 12), dpc.Cost(price=2.0), limits, zones=[0])
    plan = own.step(own.init(dpc.Trajectory(np.zeros(1), np.zeros(1))), 0.0)[1]
    np.testing.assert_allclose(plan.u[:, 0], [0.3] * 11 + [0], atol=1e-7)


def test_step_real_time_and_a_saved_copy_agree_in_any_units(tmp_path):
    run, own = dpc.simulate(store(), scenario()), store()
    history = dpc.Trajectory([[0.4, 0.3]], [1.0])
    dpc.save(tmp_path / "c.npz", store(dpc.Cost(price=1e-3), scale=(1e4, 1e-4)))
    loop = dpc.RealTime(dpc.load(tmp_path / "c.npz"), dpc.Trajectory([[4e3, 3e3]], [1e-4]))
    state = own.init(history)
    for k, y in enumerate(np.asarray(run.y)):
        state, plan = own.step(state, y, disturbance=0.3, price=PRICE[k:])
        u, _ = loop.step(1e-4 * y, disturbance=3e3, price=1e-3 * PRICE[k:])
        np.testing.assert_allclose([plan.u[0], u / 1e4], [run.u[k]] * 2, atol=1e-6)


def test_trouble_is_a_status():
    loop = dpc.RealTime(store(), REST)
    u, status = loop.step(0.0, disturbance=0.3)
    assert status == dpc.Status.RELAXED and u[0] == pytest.approx(0.5)
    loop.reset(REST)
    expected = loop.step(1.0, disturbance=0.3, price=[0.1, 1.0])
    loop.reset(REST)
    u, status = loop.step(1.0, disturbance=0.3, price=[0.1, np.nan])
    assert status == dpc.Status.NONFINITE and expected[1] == 0 and u[0] == expected[0][0] > 0
    hurried = store(solver=dpc.ActiveSet(1))
    plan = hurried.step(hurried.init(REST), 1.0, disturbance=0.3)[1]
    assert plan.status == dpc.Status.ITERATION_LIMIT and 0 <= plan.u[0, 0] <= 0.5
    plan = hurried.replace(solver=None).step(
        hurried.init(REST), 1.0, disturbance=0.3, applied=[3, 0]
    )[1]
    assert plan.status == dpc.Status.INFEASIBLE and plan.u[0, 0] == 1


def test_mistakes_are_named():
    plain = store().replace(cost=dpc.Cost(), zones=[])
    for match, call in {
        "unless there is a price": lambda: store(dpc.Cost()),
        "price must have shape": lambda: store(dpc.Cost(price=np.ones((4, 3)))),
        "NaN": lambda: dpc.Cost(price=np.nan),
        "whole number": lambda: store(moves=0),
        r"Cost\(price": lambda: plain.step(plain.init(REST), 0, 0, disturbance=0, price=1.0),
        "reference is missing": lambda: plain.step(plain.init(REST), 0, disturbance=0),
        "3 channels": lambda: dpc.simulate(store(), scenario(np.ones((60, 3)))),
        "no price": lambda: dpc.simulate(plain, scenario(None)).bill,
    }.items():
        with pytest.raises(ValueError, match=match):
            call()


@pytest.mark.parametrize("moves", [None, 6])
def test_gradients_agree_with_finite_differences(moves):
    def bill(x):
        own = store(dpc.Cost(rate=x[0], price=1.0), 12, moves=moves)
        own = own.replace(limits=dpc.Limits((0, x[1]), (x[2], 1.5), (-0.5, x[3])))
        run = dpc.simulate(own, scenario(PRICE + x[4] * np.cos(np.arange(120))))
        return run.bill + jnp.sum(run.y**2)

    x, bill = np.array([0.3, 0.9, 0.6, 0.35, 0.1]), jax.jit(bill)
    expected = central_differences(bill, x)
    assert np.all(np.abs(expected) > 0.01)
    np.testing.assert_allclose(jax.jit(jax.grad(bill))(x), expected, 1e-5)


def test_a_study_gives_each_run_its_own_bill():
    def draw(key):
        return scenario(PRICE + jax.random.normal(key, (120,)), noise=0.01, key=key)

    key, own = jax.random.key(0), store(offset_free=True)
    study = dpc.monte_carlo(own, draw, 6, key, loss=lambda run: run.bill, progress=False)
    alone = [dpc.simulate(own, draw(jax.random.fold_in(key, i))).bill for i in range(6)]
    np.testing.assert_allclose(study.to_pandas()["loss"], alone, 1e-7)


@pytest.mark.parametrize("moves", [None, 5])
def test_with_diminishing_returns_it_reaches_the_nonlinear_optimum(moves):
    """Each linear program alone would jump from one vertex to another."""
    schedule, coefficients = dpc.Schedule(["u"], ["y"], ["u"]), np.zeros((1, 1, 3, 2))
    coefficients[0, 0] = [[-0.05, 0], [0.2, -0.06], [0.98, 0]]
    data = dpc.Trajectory(*np.random.default_rng(0).uniform(0, 1, (2, 100)))
    dictionary = dpc.DataDictionary(data.with_schedule(schedule), 1, 16)
    own = dpc.Controller(
        LearnedPredictor(dictionary, coefficients, schedule),
        dpc.Cost(price=1.0),
        dpc.Limits((0, 1), (0.4, 1)),
        scheduling=dpc.Linearized(schedule, 40),
        zones=[0],
        moves=moves,
    )
    price, blocks = 1 + 0.3 * np.sin(np.arange(16)), Blocking.of(moves, 16).selector(1)[:, 0]
    plan = own.step(own.init(dpc.Trajectory(np.full(2, 0.3), np.full(2, 0.5))), 0.5, price=price)[1]

    def room(x):
        u = (blocks @ x)[:-1]
        return lfilter([1], [1, -0.98], 0.2 * u - 0.06 * u**2 - 0.05, zi=[0.49])[0] - 0.4

    best = minimize(
        lambda x: price @ blocks @ x,
        np.full(blocks.shape[1], 0.5),
        bounds=[(0, 1)] * blocks.shape[1],
        constraints={"type": "ineq", "fun": room},
        tol=1e-12,
    )
    assert plan.ok and float(plan.cost) == pytest.approx(best.fun, 1e-6)
    np.testing.assert_allclose(plan.u[:, 0], blocks @ best.x, atol=2e-3)


def test_a_tuning_keeps_the_price_and_lowers_the_bill():
    own = store(dpc.Cost(rate=30.0, price=1.0), 12)
    options = {"steps": 8, "runs": 4, "validation_runs": 4, "free": ["rate"], "progress": False}
    tuned = dpc.tune(own, lambda _: scenario(), jax.random.key(0), loss=lambda x: x.bill, **options)
    assert tuned.controller.cost.price == 1 and tuned.loss < tuned.initial_loss - 0.1


@pytest.mark.parametrize("form", [{"form": "multistep"}, {"direct": dpc.Direct(two_norm=1e-6)}])
def test_other_predictors_give_the_models_loop(form):
    data = TANK.record(np.random.default_rng(0).uniform(0, 1, (300, 2)))
    own, predictor = store(horizon=10), dpc.Predictor(dpc.DataDictionary(data, 1, 10), **form)
    found, expected = (dpc.simulate(x, scenario()) for x in (own.replace(predictor=predictor), own))
    assert found.ok.all()
    np.testing.assert_allclose(found.u, expected.u, atol=1e-6)
