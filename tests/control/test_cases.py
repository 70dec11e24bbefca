"""Faults that users of similar tools have met, each against a model-based oracle."""

import functools

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from tests.support.oracles import System, central_differences
from tests.support.samples import SAMPLES

HORIZON, STEPS, INF = 5, 24, np.inf
SYSTEM = System.random(0)
RNG = np.random.default_rng(0)
P = RNG.uniform(0, 1, (STEPS + HORIZON, 1))
REFERENCE = np.repeat([[0.0, 0.0], [1.0, -1.0], [-0.8, 0.9]], [6, 9, 9], axis=0)
REST = dpc.Trajectory(np.zeros((2, 2)), np.zeros((2, 2)), np.tile(P[0], (2, 1)))
OPEN = (-INF, INF)


@functools.cache
def predictor():
    return dpc.Predictor(dpc.DataDictionary(SYSTEM.record(150), 2, HORIZON))


def build(solver, Q=1.0, R=0.05, u=OPEN, y=OPEN, du=OPEN, base=None, **limits):
    """Always the same shapes, so that one compilation serves every test."""

    def pair(value):
        return jnp.broadcast_to(jnp.asarray(value, float), 2)

    boxes = (tuple(map(pair, box)) for box in (u, y, du))
    cost = dpc.Cost(pair(Q), pair(R))
    return dpc.Controller(base or predictor(), cost, dpc.Limits(*boxes, **limits), solver=solver)


def run_of(controller, reference=REFERENCE, system=SYSTEM, x0=(0.0, 0.0), p=P, noise=0 * REFERENCE):
    return dpc.simulate(controller, dpc.Scenario(system.plant, reference, x0, p=p, noise=noise))


def oracle_inputs(system=SYSTEM, reference=REFERENCE, p=P, Q=1.0, R=0.05, **limits):
    p = np.vstack([p[:1], p[:1], p])
    u, y = np.zeros((2, STEPS + 2, 2))
    padded = np.pad(reference, [(0, HORIZON), (0, 0)], mode="edge")
    for k in range(STEPS):
        y[k + 2] = system.respond(u[k : k + 3], y[k : k + 2], p[k : k + 3])[-1]
        history = dpc.Trajectory(u[k : k + 2], y[k : k + 2], p[k : k + 2])
        ahead = (padded[k : k + HORIZON], p[k + 2 : k + 2 + HORIZON])
        u[k + 2] = system.mpc(history, y[k + 2], *ahead, Q, R, **limits)[0]
    return u[2:]


def first_plan(controller, y=(0.0, 0.0), reference=(1.0, -1.0), history=REST, **more):
    reference = jnp.broadcast_to(jnp.asarray(reference, float), (HORIZON, 2))
    return controller.step(controller.init(history), y, reference, p=P[:HORIZON], **more)[1]


@pytest.mark.parametrize("seed", range(4))
def test_case_1_each_limit_binds_its_own_channel(solver, seed):
    system = System.random(seed)
    limits = {"u": ([-0.35, -0.6], [0.7, 0.3]), "y": ([-0.6, -0.5], [0.4, 0.7])}
    base = dpc.Predictor(dpc.DataDictionary(system.record(150), 2, HORIZON))
    run = run_of(build(solver, base=base, **limits), system=system)
    np.testing.assert_allclose(run.u, oracle_inputs(system, **limits), atol=1e-6)
    assert run.ok.all()
    assert np.all((run.u >= np.array(limits["u"][0])) & (run.u <= np.array(limits["u"][1])))
    assert np.isclose(run.y[:, None], np.array(limits["y"])).any()


def test_case_2_units_do_not_matter(solver):
    u, y = np.array([-0.4, 0.4]), np.array([-0.5, 0.5])
    plain = run_of(build(solver, u=u, y=y), x0=(3.0, -2.0))
    data, system = SYSTEM.record(150), System(SYSTEM.a, SYSTEM.b * 1e-8)
    record = dpc.Trajectory(data.u * 1e4, data.y * 1e-4, data.p)
    base = dpc.Predictor(dpc.DataDictionary(record, 2, HORIZON))
    controller = build(solver, 1e8, 0.05e-8, u * 1e4, y * 1e-4, base=base)
    scaled = run_of(controller, REFERENCE * 1e-4, system, (3e-4, -2e-4))
    np.testing.assert_allclose(scaled.u / 1e4, plain.u, atol=1e-8)
    np.testing.assert_array_equal(scaled.status, plain.status)
    assert not plain.ok.all()


@jax.jit
def loss_and_gradient(controller, reference):
    def loss(controller, reference):
        run = run_of(controller, reference)
        return jnp.mean(run.y**2) + jnp.mean(run.u**2), run

    return jax.value_and_grad(loss, (0, 1), has_aux=True, allow_int=True)(controller, reference)


def finite(tree):
    return all(np.isfinite(leaf).all() for leaf in jax.tree.leaves(tree) if leaf.dtype == float)


@pytest.mark.parametrize(
    "limits",
    [
        {},
        {"u": (-0.3, 0.3)},
        {"y": (-0.5, 0.5)},
        {"u": (-INF, 0.3), "y": (-0.5, INF)},
        {"u": ([0.1, -1], [0.1, 1])},
        {"y": ([0, -1], [0, 1])},
    ],
)
def test_case_3_any_mix_of_limits(solver, limits):
    (_, run), gradient = loss_and_gradient(build(solver, **limits), REFERENCE)
    assert run.ok.all()
    np.testing.assert_allclose(run.u, oracle_inputs(**limits), atol=1e-6)
    assert finite(gradient)


@pytest.mark.parametrize("limits", [None, dpc.Limits(u=(None, 0.3)), dpc.Limits(y=(-0.5, None))])
def test_case_3_limits_that_are_left_out(solver, limits):
    controller = dpc.Controller(predictor(), dpc.Cost(1.0, 0.05), limits, solver=solver)
    boxes = {name: getattr(limits, name, None) for name in "uy"}
    expected = SYSTEM.mpc(REST, np.zeros(2), [1, -1], P[:HORIZON], 1.0, 0.05, **boxes)
    np.testing.assert_allclose(first_plan(controller).u, expected, atol=1e-8)


def test_output_limits_count_from_their_onset(solver, tmp_path):
    """For the box each output has its own. A face takes the earliest of its outputs'."""
    early = np.arange(HORIZON)[:, None] < [3, 2]
    box = (-INF, np.where(early, INF, [0.3, 0.2]))
    wanted = SYSTEM.mpc(REST, np.zeros(2), [1, 1], P[:HORIZON], 1.0, 0.05, y=box)
    faces = (np.array([[1.0, 0], [0, 1], [1, 1]]), np.array([0.3, 0.2, INF]))
    controller = build(solver, y=(-INF, [0.3, INF]), y_polytope=faces, onset=[3, 2])
    dpc.save(tmp_path / "c.npz", controller)
    for path in (tmp_path / "c.npz", SAMPLES / "controller-v3-onset.npz"):
        plan = first_plan(dpc.load(path), reference=(1.0, 1.0))
        np.testing.assert_allclose(plan.u, wanted, atol=1e-8)
        assert plan.status == dpc.Status.RELAXED
        assert plan.excess[:3].any() and not plan.excess[3:].any()


def test_case_4_all_zero(solver):
    (_, run), gradient = loss_and_gradient(build(solver, u=(0, 1), y=(-1, 1)), 0 * REFERENCE)
    assert not run.u.any()
    assert run.ok.all()
    assert finite(gradient)


@pytest.mark.parametrize(("Q", "R"), [(1.0, 0.0), ([1.0, 0.0], 0.05), ([1.0, 0.0], 0.0)])
def test_case_5_semidefinite_weights(solver, Q, R):
    limits = {"u": (-0.6, 0.6), "y": (-0.9, 0.9)}
    (_, run), gradient = loss_and_gradient(build(solver, Q, R, **limits), REFERENCE)
    assert run.ok.all()
    assert finite(gradient)
    plan = first_plan(build(solver, Q, R, **limits))
    u = SYSTEM.mpc(REST, np.zeros(2), [1, -1], P[:HORIZON], Q, R + 1e-9, **limits)
    y = SYSTEM.respond(np.vstack([REST.u, u]), np.zeros((3, 2)), np.vstack([REST.p, P[:HORIZON]]))
    assert plan.cost == pytest.approx(np.sum(Q * (y[2:] - [1, -1]) ** 2) + R * np.sum(u**2), 1e-6)


def test_cases_6_and_17_a_start_outside_the_limits(solver):
    controller = build(solver, u=(-0.2, 0.2), y=([-9, -0.5], [9, 0.5]))
    run = run_of(controller, 0 * REFERENCE, x0=(0.0, 6.0))
    assert np.abs(run.u).max() == 0.2
    assert run.status[0] == dpc.Status.RELAXED
    assert run.ok[8:].all()
    assert "output 'y1' was broken most at step 0" in str(run)

    high = dpc.Trajectory(REST.u, REST.y + np.array([0, 6.0]), REST.p)
    plan = first_plan(controller, run.y[0], history=high)
    assert not plan.excess[:, 0].any()
    assert "output 'y1' is broken at step 0, 1" in plan.explain()


def test_broken_limits_are_broken_least(solver):
    from scipy.optimize import minimize

    high = dpc.Trajectory(REST.u, REST.y + np.array([0, 6.0]), REST.p)
    plan = first_plan(
        build(solver, u=(-0.2, 0.2), y=([-INF, -0.5], [INF, 0.5])), (0, 4), (5, 5), high
    )
    free, gain = SYSTEM.affine_map(high, [0, 4], P[:HORIZON])

    def excess(x):
        return np.sum(np.maximum(np.abs(free + gain @ x)[1::2] - 0.5, 0) ** 2)

    least = minimize(excess, np.zeros(10), bounds=[(-0.2, 0.2)] * 10, tol=1e-14).fun
    assert np.sum(plan.excess**2) == pytest.approx(least, 1e-6)


def test_an_output_that_no_input_affects_softens_no_other(solver):
    plan = first_plan(build(solver, y=(-0.5, 0.5)), y=(0.6, 0.0), reference=(5.0, 5.0))
    assert plan.status == dpc.Status.RELAXED
    assert np.abs(plan.y[1:]).max() == pytest.approx(0.5, abs=1e-12)


@pytest.mark.parametrize("signal", ["noise", "reference", "p"])
@pytest.mark.parametrize("value", [np.nan, np.inf])
def test_case_7_a_bad_sample(solver, signal, value):
    controller, reference = build(solver, u=(-0.6, 0.6)), np.full((STEPS, 2), 0.3)
    signals = {"noise": 0 * reference, "reference": reference.copy(), "p": np.full_like(P, 0.5)}
    clean = run_of(controller, **signals)
    signals[signal][8:10, 0] = value
    run = run_of(controller, **signals)
    assert np.all(run.status[8:10] == dpc.Status.NONFINITE)
    assert np.abs(run.u).max() <= 0.6
    if signal != "p":  # A bad p reaches this plant too, which then has no state to recover.
        assert run.ok[10:].all()
        np.testing.assert_allclose(run.u[-1], clean.u[-1], atol=1e-6)


def test_case_7_recovery_after_a_bad_p(solver):
    controller = build(solver, u=(-0.6, 0.6))
    state, statuses = controller.init(REST), []
    for p in (P[:5], P[:5] * np.nan, P[:5]):
        state, plan = controller.step(state, np.zeros(2), np.ones((5, 2)), p=p)
        statuses.append(plan.status)
        assert np.abs(plan.u).max() <= 0.6
    assert statuses == [dpc.Status.SOLVED, dpc.Status.NONFINITE, dpc.Status.SOLVED]


def test_case_8_one_diverging_plant_in_a_batch(solver):
    controller, factors = build(solver, u=(-0.5, 0.5), y=(-2, 2)), jnp.array([1.0, 1e20, 0.9, 9.0])

    def one(factor):
        return run_of(controller, system=System(factor * SYSTEM.a, SYSTEM.b))

    batch = jax.jit(jax.vmap(one))(factors)
    assert batch.diverged.tolist() == [False, True, False, True]
    assert np.abs(batch.u).max() <= 0.5
    assert not batch.ok[1::2, -1].any()
    for index in (0, 2):
        np.testing.assert_allclose(batch.u[index], one(factors[index]).u, atol=1e-12)


def test_case_9_an_iteration_limit_of_one(solver):
    plan = first_plan(
        build(type(solver)(max_iterations=1), u=(-0.3, 0.3), y=(-0.2, 0.2), du=(-0.1, 0.1))
    )
    assert plan.status == dpc.Status.ITERATION_LIMIT
    assert not plan.ok
    assert np.abs(plan.u).max() <= 0.3
    assert np.abs(np.diff(plan.u, axis=0, prepend=0)).max() <= 0.1 + 1e-15


def test_case_10_a_limit_that_binds_on_the_last_sample_only(solver):
    reference = np.outer([0, 0, 0, 0, 2.0], [1, 0])
    plan = first_plan(build(solver, y=(-1, 1)), reference=reference)
    assert np.isclose(plan.y[:, 0], 1).tolist() == [False] * 4 + [True]
    expected = SYSTEM.mpc(REST, np.zeros(2), reference, P[:HORIZON], 1.0, 0.05, y=(-1, 1))
    np.testing.assert_allclose(plan.u, expected, atol=1e-8)


def test_case_11_the_rate_limit_counts_from_the_applied_input(solver):
    controller = build(solver, u=(-1, 1), du=(-0.1, 0.05))
    np.testing.assert_allclose(
        run_of(controller).u, oracle_inputs(u=(-1, 1), du=(-0.1, 0.05)), atol=1e-6
    )
    plan = first_plan(controller, reference=(5.0, -5.0), applied=[-0.7, 0.4])
    np.testing.assert_allclose(plan.u[0], [-0.65, 0.3], atol=1e-12)
    conflict = first_plan(controller, applied=[3.0, 0.0])
    assert conflict.status == dpc.Status.INFEASIBLE
    assert conflict.u[0].tolist() == [1.0, 0.0]


def test_case_12_previews_act_on_the_same_sample_as_in_mpc(solver):
    p = np.where(np.arange(STEPS + HORIZON) < 18, 0.1, 0.9)[:, None]
    reference = np.where(np.arange(STEPS)[:, None] < 7, 0.0, [1.0, 0.5])
    run = run_of(build(solver), reference, p=p)
    np.testing.assert_allclose(run.u, oracle_inputs(reference=reference, p=p), atol=1e-9)
    assert np.flatnonzero(np.abs(run.u).max(1) > 1e-9)[0] == 7 - HORIZON + 1


@pytest.mark.parametrize("weight", 10.0 ** np.arange(10))
def test_case_14_slack_weights_are_never_infeasible(solver, weight):
    for R in (0.05, 0.0):
        controller = build(solver, R=R, u=(-0.2, 0.2), y=(-0.3, 0.3), slack_weight=weight)
        run = run_of(controller, x0=(5.0, -6.0))
        assert set(run.status.tolist()) == {dpc.Status.SOLVED, dpc.Status.RELAXED}


def test_case_15_gradients_with_every_kind_of_limit_active(solver):
    def of(x):
        return build(solver, x[0], x[1], (-x[2], x[2]), (-x[3], x[3]), (-x[4], x[4]))

    start = np.array([1.0, 0.05, 0.45, 0.62, 0.3])
    (_, run), (found, _) = loss_and_gradient(of(start), REFERENCE)
    for signal, limit in ((run.u, 0.45), (run.y, 0.62), (np.diff(run.u, axis=0), 0.3)):
        assert np.abs(signal).max() == pytest.approx(limit)
    boxes = (found.limits.u, found.limits.y, found.limits.rate)
    gradient = [found.cost.Q.sum(), found.cost.R.sum(), *((b[1] - b[0]).sum() for b in boxes)]
    expected = central_differences(lambda x: loss_and_gradient(of(x), REFERENCE)[0][0], start)
    np.testing.assert_allclose(gradient, expected, 1e-5)


def test_case_15_the_gradient_of_a_sum_is_the_sum_of_gradients(solver):
    def plan(reference):
        return first_plan(
            build(solver, u=(-0.4, 0.4), y=(-0.5, 0.5), du=(-0.3, 0.3)), reference=reference
        ).u

    pull = jax.jit(lambda weights: jax.vjp(plan, jnp.array([0.6, -0.2]))[1](weights)[0])
    first, second = RNG.normal(size=(2, HORIZON, 2))
    assert np.abs(pull(first)).max() > 0.01
    np.testing.assert_allclose(pull(first + second), pull(first) + pull(second), atol=1e-12)
