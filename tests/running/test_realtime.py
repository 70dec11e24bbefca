import contextlib
import copy
import functools

import jax
import numpy as np
import pytest

import lpvdpc_jax as dpc
from tests.support.programs import hoists_constants, long_horizon

EXAMPLES = {name: functools.cache(getattr(dpc.examples, name)) for name in ("disc", "academic")}


def history(name, y=0.0):
    p = np.zeros((2, EXAMPLES[name]().data.p.shape[1])) if name == "academic" else None
    return dpc.Trajectory(np.zeros((2, 1)), np.full((2, 1), y), p)


def real_time(controller, start, native=True):
    told = contextlib.nullcontext([]) if native else pytest.warns(RuntimeWarning, match="NATIVE=0")
    with pytest.MonkeyPatch.context() as patch, told as warnings:
        patch.setenv("LPVDPC_NATIVE", str(int(native)))
        running = dpc.RealTime(controller, start)
    assert running.fallback == (None if native else "LPVDPC_NATIVE=0")
    assert len(warnings) == (not native)
    return running


@functools.cache
def _shared(name, native):
    return real_time(EXAMPLES[name]().controller, history(name), native)


def fresh(name, native=True):
    running = _shared(name, native)
    running.reset(history(name))
    return running


def assert_follows_controller(name, controller, running):
    """In a loop around the controller's own prediction, with a knock and a lost measurement."""
    rng, state = np.random.default_rng(0), controller.init(history(name))
    y, statuses, saturated, u = np.zeros(1), set(), False, np.zeros(1)
    for k in range(50):
        reference, extras = np.full((5, 1), [0.5, -3.0, 3.0, 0.0, -0.4][k // 10]), {}
        if name == "academic":
            extras["p"] = rng.uniform(0, 0.5, (5, history(name).p.shape[1]))
        if k % 7 == 3:
            extras["applied"] = 0.8 * u
        if k % 9 == 4 and controller.offset_free is False:
            extras["u_reference"] = 0.1
        measured = {15: y * np.nan, 33: y + 30}.get(k, y)
        # With the defaults spelled out, the controller compiles once.
        defaults = {"applied": u, "u_reference": 0.0 if controller.offset_free is False else None}
        state, plan = controller.step(state, measured, reference, **defaults | extras)
        u, status = running.step(measured, reference, **extras)
        assert status is dpc.Status(int(plan.status))
        np.testing.assert_allclose(u, plan.u[0], rtol=0, atol=1e-9)
        for field in ("u", "y", "p", "excess", "cost", "extrapolated"):
            ours, theirs = getattr(running.plan, field), getattr(plan, field)
            np.testing.assert_allclose(ours, theirs, rtol=1e-9, atol=1e-9)
        statuses.add(status)
        saturated |= status is dpc.Status.SOLVED and running.plan.iterations > 0
        y = np.clip(np.asarray(plan.y[1]), -1.5, 1.5) + rng.normal(0, 1e-3, 1)
    assert saturated or isinstance(controller.solver, dpc.OSQP)
    assert statuses >= {dpc.Status.SOLVED, dpc.Status.RELAXED, dpc.Status.NONFINITE}


@pytest.mark.parametrize("name", [pytest.param("disc", marks=pytest.mark.newest), "academic"])
def test_active_set_follows_the_controller(name):
    assert_follows_controller(name, EXAMPLES[name]().controller, fresh(name))


def test_osqp_with_offset_free_and_a_rate_limit_follows_the_controller():
    limits = dpc.Limits(u=(-0.25, 0.25), y=(-1.0, 1.0), rate=(-0.1, 0.1))
    controller = EXAMPLES["disc"]().controller
    controller = controller.replace(solver=dpc.OSQP(), offset_free=True, limits=limits)
    assert_follows_controller("disc", controller, real_time(controller, history("disc")))


@pytest.mark.newest
def test_the_fallback_follows_the_controller():
    assert_follows_controller("disc", EXAMPLES["disc"]().controller, fresh("disc", native=False))


@pytest.mark.parametrize("native", [True, False])
def test_a_copy_goes_on_alone_from_the_same_state(native, monkeypatch):
    def begun():
        running = fresh("disc", native)
        running.step(0.01, 0.02, applied=0.1, u_reference=0.05)
        return running

    def go_on(running, y):
        return [running.step(y, 0.02)[0] for _ in range(3)]

    expected = {y: go_on(begun(), y) for y in (0.02, 0.025)}
    monkeypatch.setenv("LPVDPC_NATIVE", str(int(native)))
    original = begun()
    twin = copy.deepcopy(original)
    assert twin.fallback == original.fallback
    np.testing.assert_array_equal(twin.plan.u, original.plan.u)
    np.testing.assert_array_equal(go_on(twin, 0.025), expected[0.025])
    np.testing.assert_array_equal(go_on(original, 0.02), expected[0.02])
    assert not np.array_equal(*expected.values())


@pytest.mark.newest
@hoists_constants
def test_horizon_20_with_a_table_as_its_schedule_is_machine_code():
    controller, scenario = long_horizon()
    expected = dpc.simulate(controller, scenario)
    running = real_time(controller, dpc.Trajectory(np.zeros(4), np.zeros(4)))
    found = [running.step(y, scenario.reference[0])[0] for y in np.asarray(expected.y)]
    np.testing.assert_allclose(found, expected.u, atol=1e-9)
    assert expected.ok.all() and np.abs(found).max() == 0.25


@pytest.mark.parametrize(
    ("name", "bad", "message"),
    [
        ("disc", {"y": np.zeros(2)}, r"y must have shape \(1,\), not \(2,\)"),
        ("disc", {"y": None}, "y is missing"),
        ("disc", {"y": "high"}, "y must be an array of real numbers"),
        ("disc", {"y": np.array([1j])}, "y must be an array of real numbers"),
        ("disc", {"reference": np.zeros((4, 2))}, r"reference must have shape \(1,\) or \(time, 1"),
        ("disc", {"p": 1.0}, "takes no p"),
        ("disc", {"disturbance": np.ones(1)}, "takes no disturbance"),
        ("disc", {"u_reference": 0.2, "applied": np.ones(2)}, "applied must have shape"),
        ("academic", {"p": None}, "p is missing"),
        ("academic", {"p": np.zeros((3, 7))}, "p must have shape"),
    ],
)
def test_a_refused_argument_leaves_the_state(name, bad, message):
    good = {"y": 0.01, "reference": 0.02} | ({"p": 0.3} if name == "academic" else {})
    running = fresh(name)
    expected = [running.step(**good)[0] for _ in range(2)]
    running = fresh(name)
    running.step(**good)
    with pytest.raises(ValueError, match=message):
        running.step(**good | bad)
    np.testing.assert_array_equal(running.plan.u[0], expected[0])
    np.testing.assert_array_equal(running.step(**good)[0], expected[1])


@pytest.mark.parametrize(
    "form",
    [
        float,
        np.float32,
        np.array,
        lambda value: [value],
        lambda value: np.array([value], ">f8"),
        lambda value: jax.numpy.array([value]),
    ],
)
def test_every_form_of_a_number_is_taken(form):
    y, reference = 2.0**-8, 2.0**-6
    expected = fresh("disc").step(np.array([y]), np.full((5, 1), reference))[0]
    np.testing.assert_array_equal(fresh("disc").step(form(y), form(reference))[0], expected)


def test_one_channel_needs_no_axis():
    reference = np.linspace(0, 0.05, 5)
    expected = fresh("disc").step(0, reference[:, None])[0]
    np.testing.assert_array_equal(fresh("disc").step(0, reference)[0], expected)


def test_reset_starts_again():
    running = fresh("disc")
    first = running.step(0.0, 0.02)[0]
    running.step(np.nan, 0.3, applied=0.1, u_reference=0.2)
    running.reset(history("disc"))
    with pytest.raises(ValueError, match="no plan yet"):
        _ = running.plan
    np.testing.assert_array_equal(running.step(0.0, 0.02)[0], first)
    running.reset(history("disc", 0.01))
    assert running.step(0.0, 0.02)[0] != first


def test_results_outlast_the_next_step():
    running = fresh("disc")
    u, plan = running.step(0.0, 0.02)[0], running.plan
    kept = u.copy()
    assert running.step(0.01, -0.5)[0] != kept
    assert u == kept == plan.u[0]
    assert isinstance(plan, dpc.Plan) and isinstance(plan.u, np.ndarray) and plan.ok
