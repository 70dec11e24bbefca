import contextlib
import io
import warnings

import jax
import numpy as np
import pytest

import lpvdpc_jax as dpc
from tests.support.oracles import System, central_differences, paper_problem

SQUARED = [
    {"two_norm": 0.3},
    {"projection": 20.0},
    {"two_norm": 0.1, "slack": 50.0},
    {"two_norm": 0.05, "projection": 5.0, "slack": 200.0},
]
SPARSE = [{"one_norm": 0.05}, {"one_norm": 0.02, "two_norm": 0.1, "slack": 100.0}]


def plan_of(data, history, p, solver, timing, newest, **direct):
    predictor = dpc.Predictor(dpc.DataDictionary(data, 2, 4), direct=dpc.Direct(**direct))
    limits = dpc.Limits(u=(-0.6, 0.6), y=(-0.8, 0.8))
    controller = dpc.Controller(predictor, dpc.Cost(2.0, 0.1), limits, solver=solver, timing=timing)
    return controller.step(controller.init(history), newest, 1.0, p=p)[1]


def setting(np_, noise=0.05):
    system = System.random(6, 1, 1, np_)
    test = system.record(6, seed=2)
    history = dpc.Trajectory(0.3 * test.u[:2], 0.3 * test.y[:2], test.p[:2])
    return system.record(50, noise=noise), history, test.p[2:], 0.3 * test.y[2]


@pytest.mark.parametrize(
    ("np_", "timing", "solver", "forms"),
    [
        (1, "paper", dpc.ActiveSet(), SQUARED + SPARSE),
        (1, "newest", dpc.OSQP(), SQUARED[2:] + SPARSE[1:]),
        (0, "newest", dpc.ActiveSet(), SQUARED[:2] + SPARSE[:1]),
    ],
)
def test_each_form_equals_its_literal_problem(np_, timing, solver, forms):
    data, history, p, newest = setting(np_)
    for direct in forms:
        plan = plan_of(data, history, p, solver, timing, newest, **direct)
        known = newest if timing == "newest" else None
        u, y = paper_problem(data, history, 1.0, p, 2.0, 0.1, 0.6, 0.8, known, **direct)
        assert plan.ok, direct
        assert np.isclose(np.abs(u).max(), 0.6) or np.isclose(np.abs(y).max(), 0.8)
        np.testing.assert_allclose(plan.u[:, 0], u, atol=1e-6, err_msg=str(direct))
        np.testing.assert_allclose(plan.y[-len(y) :, 0], y, atol=1e-6, err_msg=str(direct))


@pytest.mark.parametrize("direct", [SQUARED[3], SPARSE[1]])
def test_every_product_asks_for_the_highest_precision(direct):
    data, history, p, newest = setting(1)
    predictor = dpc.Predictor(dpc.DataDictionary(data, 2, 4), direct=dpc.Direct(**direct))
    controller = dpc.Controller(predictor, dpc.Cost(2.0, 0.1), solver=dpc.ActiveSet())
    step = jax.jit(lambda state: controller.step(state, newest, 1.0, p=p))
    lines = step.lower(controller.init(history)).as_text().splitlines()
    products = [line for line in lines if "dot_general" in line]
    assert products and all("[HIGHEST, HIGHEST]" in line for line in products)


def test_a_light_one_norm_on_nearly_exact_data_has_no_bias():
    """g is then large and its problem almost linear, so any ridge left on it would show."""
    data, history, p, newest = setting(1, noise=1e-3)
    plan = plan_of(data, history, p, dpc.ActiveSet(), "paper", newest, one_norm=1e-4)
    u, _ = paper_problem(data, history, 1.0, p, 2.0, 0.1, 0.6, 0.8, None, one_norm=1e-4)
    assert plan.ok
    np.testing.assert_allclose(plan.u[:, 0], u, atol=1e-6)


@pytest.mark.parametrize(("a", "b", "c"), [(1e7, 1e-6, 1.0), (1e-6, 1e7, 1.0), (1.0, 1.0, 1e-14)])
def test_the_units_of_u_y_and_the_cost_do_not_matter(a, b, c):
    data, history, p, newest = setting(1)
    expected = plan_of(data, history, p, dpc.ActiveSet(), "newest", newest, **SQUARED[3])
    data, history = (dpc.Trajectory(a * each.u, b * each.y, each.p) for each in (data, history))
    direct = dpc.Direct(two_norm=0.05 * c, projection=5 * c, slack=200 * c / b**2)
    controller = dpc.Controller(
        dpc.Predictor(dpc.DataDictionary(data, 2, 4), direct=direct),
        dpc.Cost(2 * c / b**2, 0.1 * c / a**2),
        dpc.Limits(u=(-0.6 * a, 0.6 * a), y=(-0.8 * b, 0.8 * b)),
        solver=dpc.ActiveSet(),
    )
    plan = controller.step(controller.init(history), b * newest, b, p=p)[1]
    np.testing.assert_allclose(plan.u / a, expected.u, atol=1e-9)


def test_projection_leaves_exact_data_exact():
    data, history, p, newest = setting(1, noise=0.0)
    plan = plan_of(data, history, p, dpc.ActiveSet(), "paper", newest, projection=1.0)
    model = System.random(6, 1, 1, 1).mpc(
        history, None, 1.0, p, 2.0, 0.1, u=(-0.6, 0.6), y=(-0.8, 0.8)
    )
    np.testing.assert_allclose(plan.u, model, atol=1e-6)


def test_lti_matches_deepctools():
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        from deepctools import deepctools

    data, history, p, newest = setting(0)
    plan = plan_of(data, history, p, dpc.ActiveSet(), "paper", newest, two_norm=0.1, slack=50.0)
    with contextlib.redirect_stdout(io.StringIO()), warnings.catch_warnings():
        warnings.simplefilter("ignore")
        peer = deepctools(
            *(1, 1, 50, 2, 4, np.array(data.u), np.array(data.y), 2 * np.eye(4), 0.1 * np.eye(4)),
            lambda_g=0.1 * np.eye(45),
            lambda_y=50 * np.eye(2),
            sp_change=False,
            us=np.zeros(1),
            ys=np.ones(1),
            ineqconidx={"u": [0], "y": [0]},
            ineqconbd={"lbu": [-0.6], "ubu": [0.6], "lby": [-0.8], "uby": [0.8]},
        )
        options = {"ipopt.tol": 1e-12, "ipopt.print_level": 0, "print_time": 0, "ipopt.sb": "yes"}
        peer.init_RDeePCsolver(uloss="u", opts=options)
        u = peer.solver_step(np.array(history.u), np.array(history.y))[0]
    np.testing.assert_allclose(plan.u[:, 0], np.ravel(u), atol=1e-6)


@pytest.mark.parametrize("names", [("two_norm", "projection", "slack"), ("one_norm", "two_norm")])
def test_gradients_under_jit_and_vmap(names):
    data, history, p, newest = setting(1)

    def value(weights):
        direct = dict(zip(names, weights, strict=True))
        return (plan_of(data, history, p, dpc.ActiveSet(), "newest", newest, **direct).u ** 2).sum()

    both = jax.jit(jax.vmap(jax.value_and_grad(value)))
    start = np.array([0.05, 2.0, 30.0])[: len(names)]
    expected = central_differences(lambda w: both(w[None])[0][0], start)
    np.testing.assert_allclose(both(start[None])[1][0], expected, 1e-5, 1e-8)


def test_the_size_of_a_step_does_not_depend_on_the_record():
    def sizes(samples, **options):
        dictionary = dpc.DataDictionary(System.random(6, 1, 1).record(samples, noise=0.05), 2, 4)
        controller = dpc.Controller(dpc.Predictor(dictionary, **options), dpc.Cost())
        return [leaf.shape for leaf in jax.tree.leaves(controller._stepper())]

    for options in ({}, {"form": "multistep"}, {"direct": dpc.Direct(two_norm=1.0)}):
        assert sizes(60, **options) == sizes(900, **options)
    with pytest.raises(ValueError, match="at most 300"):
        sizes(900, direct=dpc.Direct(one_norm=1.0))
    with pytest.raises(ValueError, match="positive two_norm"):
        dpc.Direct(slack=1.0)
