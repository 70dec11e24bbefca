"""A PID, and a user's own policy, in the loop."""

import math

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from tests.support.lag import DRAW, DT, PI, lag
from tests.support.programs import first_order_controller, first_order_draw

KEY = jax.random.key(0)


class Integral:
    limits = dpc.Limits(u=(0, 1.2))

    def __init__(self, gain):
        self.gain = gain

    def init(self, history):
        return history.u[-1]

    def step(self, state, y, reference):
        return (u := state + self.gain * (reference - y)), u


def test_a_pid_is_the_plain_loop():
    gain, reset, rate, smooth, weight = 2.0, 1.5, 0.4, 0.3, 0.7
    limits = dpc.Limits(u=(-0.5, 1.6), rate=(-0.9, 0.9))
    pid = dpc.PID(gain, reset, rate, limits, filter_time=smooth, set_point_weight=weight)
    reference, noise = np.repeat([1.4, 0.1], 30), 0.01 * np.random.default_rng(0).normal(size=60)
    run = dpc.simulate(pid, dpc.Scenario(lag(), reference, [0.2], u0=0.2, noise=noise))
    x = u = level = 0.2
    total, inputs = u - gain * (weight - 1) * level, []
    for r, n in zip(reference, noise, strict=True):
        slope = (x + n - level) / (DT + smooth)
        level += DT * slope
        wanted = total + gain * (weight * r - level - rate * slope)
        inputs.append(u := min(max(wanted, u - 0.9, -0.5), u + 0.9, 1.6))
        total += DT / reset * (gain * (r - level) + u - wanted)
        x += DT * (u - x) / 3
    np.testing.assert_allclose(run.u[:, 0], inputs, atol=1e-12)
    assert max(inputs) == 1.6 and run.ok.all() and run.u0 == 0.2


def test_a_pid_holds_through_lost_readings_and_keeps_changing_limits():
    noise, upper = np.where(np.arange(60) // 3 == 2, np.nan, 0), np.repeat([0.8, 4.0], 30)
    scenario = dpc.Scenario(lag(), np.ones(60), noise=noise, limits=dpc.Limits(u=(0, upper)))
    run = dpc.simulate(PI, scenario)
    assert run.status[5:10].tolist() == [0, *[dpc.Status.NONFINITE] * 3, 0]
    assert run.u[:30].max() == 0.8 and run.u.max() < 1.5  # Nothing has wound up.
    assert abs(run.y[-1, 0] - 1) < 0.02


def test_a_policy_that_hands_on_to_a_controller_gives_its_run():
    class Wrapped:
        controller, horizon = first_order_controller(), 3

        def init(self, history):
            return self.controller.init(history)

        def step(self, state, y, reference, **more):
            return self.controller.step(state, y, reference, **more)

    scenario = dpc.Scenario(first_order_draw(KEY).plant, np.repeat([0.0, 1.0], 5), u_reference=0.2)
    ours, theirs = (dpc.simulate(each, scenario) for each in (Wrapped(), Wrapped.controller))
    np.testing.assert_allclose(ours.u, theirs.u, atol=1e-12)


def test_a_plain_object_is_studied_and_tuned_and_never_stale(programs):
    policy, scenario = Integral(0.02), DRAW(KEY)
    slow = dpc.simulate(policy, scenario)
    policy.gain = 0.5
    quick = dpc.simulate(policy, scenario)
    assert (slow.u[0, 0], quick.u[0, 0]) == pytest.approx((0.02, 0.5), 0.02)
    assert quick.u.max() == 1.2 and len(programs) == 1
    tuned = dpc.tune(Integral(0.02), DRAW, KEY, steps=30)
    assert isinstance(tuned.controller, Integral) and tuned.controller.gain > 0.05
    both = dpc.compare({"a": Integral(0.02), "b": tuned.controller}, DRAW, 50, KEY)
    assert both.difference().loc["b", "high"] < 0
    assert both["a"].replay(3).rms_error == pytest.approx(both["a"].to_pandas().rms_error[3])


def test_floats_in_a_plants_args_compile_once_unless_their_values_are_needed(programs):
    for gain in (1.0, 2.0):
        run = dpc.simulate(PI, dpc.Scenario(lag(gain), np.ones(7)))
        assert run.y[1, 0] == pytest.approx(gain * DT / 3)
    assert len(programs) == 1

    def update(t, x, u, rate):
        return math.exp(-rate) * u if rate > 0 else u

    for rate in (1.0, 2.0):
        plant = dpc.plants.Discrete(update, DT, 1, args=rate)
        for y in (dpc.simulate(PI, dpc.Scenario(plant, np.ones(3))).y, plant.record(np.ones(3)).y):
            assert y[1, 0] == pytest.approx(math.exp(-rate))


def test_debug_nans_lets_a_healthy_step_pass(disc):
    with jax.debug_nans(True):
        state = disc.controller.init(disc.data)
        assert disc.controller.step(state, disc.data.y[-1], 0.3)[1].ok


def _with_step(step):
    return type("Policy", (Integral,), {"step": step})(1.0)


@pytest.mark.parametrize(
    ("make", "words"),
    [
        (lambda: dpc.PID(1.0, 0.0), "None for no integral"),
        (lambda: dpc.PID([1.0, 2.0]), "one for each of 1 loops"),
        (lambda: dpc.PID(1.0, outputs=[1]), "Give inputs= and outputs="),
        (lambda: dpc.PID(1.0, limits=dpc.Limits(u_polytope=([[1]], [1]))), "bounds alone"),
        (lambda: Integral, "an object with init and step"),
        (lambda: _with_step(lambda self, state, y, r: y), "must return a pair"),
        (lambda: _with_step(lambda self, state, y, r: (state, jnp.ones(2))), "must give 1 inputs"),
    ],
)
def test_mistakes_are_named(make, words):
    with pytest.raises((TypeError, ValueError), match=words):
        dpc.simulate(make(), DRAW(KEY))


def test_what_takes_only_a_controller_refuses_a_pid(tmp_path):
    for use in (dpc.RealTime, lambda pid, _: dpc.save(tmp_path / "a", pid), dpc.export_c):
        with pytest.raises(TypeError, match="not PID"):
            use(PI, tmp_path)


def test_a_scheduled_pid_has_its_factors_at_the_ends_and_no_bump_between():
    options = {"set_point_weight": 0.5, "p_range": (2.0, 8.0), "p_factors": [3.0, 0.5, 2.0]}
    pid, readings = dpc.PID(2.0, 4.0, 0.5, **options), 300 + np.array([0, 0.1, 0.3, 0.2])

    def inputs(policy, p, readings=readings):
        state, found = policy.init(dpc.Trajectory([1.0], [300.0], [p[0]])), []
        for y, now in zip(readings, p, strict=True):
            state, plan = policy.step(state, y, 300.0, p=now)
            found.append(plan.u[0, 0])
        return np.array(found)

    for p, settings in ((4.0, (2.0, 4.0, 0.5)), (8.0, (6.0, 2.0, 1.0)), (2.0, (2 / 3, 8.0, 0.25))):
        fixed = dpc.PID(*settings, set_point_weight=0.5)
        np.testing.assert_allclose(inputs(pid, [p] * 4), inputs(fixed, [p] * 4), rtol=1e-9)
    wandering, resting = [4.0, 8.0, np.nan, 2.0], np.full(4, 300.0)
    np.testing.assert_allclose(inputs(pid, wandering, resting), 1)
    forward = dpc.PID(2.0, 4.0, **options, feedforward=0.25)
    np.testing.assert_allclose(inputs(forward, wandering, resting), [1, 1.25, 1.25, 0.75])
    with pytest.raises(ValueError, match="Give it the measured p"):
        pid.init(dpc.Trajectory([1.0], [300.0]))


def test_a_pid_with_a_lead_follows_the_reference_that_much_earlier():
    reference = np.repeat([0.0, 1.0], 20)
    early = np.interp(np.arange(40) + 2.5, np.arange(40), reference)
    runs = (
        dpc.simulate(dpc.PID(2.0, 1.5, lead=lead), dpc.Scenario(lag(), wanted))
        for lead, wanted in ((2.5, reference), (None, early))
    )
    np.testing.assert_allclose(*(run.u for run in runs), atol=1e-12)
