"""Sensors that lie and plants that surprise, in `RealTime`, exported C and a study alike."""

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax import Status
from lpvdpc_jax.control.evidence import Evidence
from tests.support import oven, paced
from tests.support.exported import Library, missing
from tests.support.oracles import System


@pytest.fixture(scope="module")
def controller():
    return dpc.load(oven.SAMPLE)


@pytest.fixture(scope="module")
def running(controller):
    return dpc.RealTime(controller, oven.at_rest(controller))


@pytest.fixture(scope="module")
def exported(controller, tmp_path_factory):
    if missing("cc"):
        pytest.skip("there is no C compiler")
    folder = tmp_path_factory.mktemp("c")
    assert dpc.export_c(controller, folder).passed
    return Library(folder)


@pytest.fixture(params=["running", "exported"])
def loop(request):
    return request.getfixturevalue(request.param)


@pytest.fixture
def closed(loop, controller):
    def run(*faults, rest=None, **options):
        return oven.closed(loop, rest or oven.at_rest(controller), *faults, **options)

    return run


def noisy(level):
    rng = np.random.default_rng(3)
    return lambda k, y: level(k) + 0.1 * rng.normal()


@pytest.mark.parametrize(
    ("sensor", "noticed", "hottest", "evidence", "words"),
    [
        (lambda k, y: 25.0, 0, 131, Evidence.IMPOSSIBLE, "cannot have given: at last 25, where 1"),
        (noisy(lambda k: 25.0), 0, 131, Evidence.IMPOSSIBLE, "cannot have given"),
        (lambda k, y: 118.0, 0, 131, Evidence.IMPOSSIBLE, "at last 118"),
        (lambda k, y: 128.0, 90, 140, Evidence.STUCK, "stayed at 128, while the inputs should"),
        (lambda k, y: np.nan, 0, 131, Evidence.LOST, "there was no reading of 'temp'"),
        (noisy(lambda k: 25 + 105 * np.exp(-k / 10)), 200, 215, Evidence.STUCK, "stayed at 2"),
    ],
    ids=["falls out", "falls out and flickers", "jumps and dies", "freezes", "is lost", "slides"],
)
def test_a_failed_sensor_ends_on_the_input_that_held(
    closed, loop, sensor, noticed, hottest, evidence, words
):
    trace = closed(sensor)
    assert trace.ok[:100].all()
    assert not trace.ok[100 + noticed :].any()
    assert trace.temp.max() < hottest
    assert trace.status[-1] == Status.FAULT
    assert trace.u[-1] == pytest.approx(oven.HOLDING, abs=0.3)
    if isinstance(loop, Library):
        assert loop.reading(0) == evidence
    else:
        assert "'temp'" in loop.plan.explain()
        assert words in loop.plan.explain()
        np.testing.assert_array_equal(loop.plan.u, trace.u[-1])


def test_a_fault_stays_until_a_reset(closed):
    assert np.all(closed(lambda k, y: 25.0 if k < 60 else y).status[160:] == Status.FAULT)
    assert closed().ok.all()


def test_a_reading_that_freezes_at_full_power_does_not_leave_the_heater_on(closed):
    trace = closed(lambda k, y: y if k < 12 else 137.0, reference=lambda k: 130 + 50 * (k >= 100))
    assert (trace.u[111], trace.status[-1]) == (100, Status.FAULT)
    assert trace.u[-1] == pytest.approx(oven.HOLDING, abs=1)
    assert trace.temp.max() < 170


def test_a_heater_that_does_not_answer_is_switched_off(closed, controller):
    cold = oven.at_rest(controller, 0.0, 20.0)
    trace = closed(rest=cold, change=lambda k: {"gain": 0.0}, steps=120)
    assert (trace.u.max(), trace.u[-1], trace.status[-1]) == (100, 0, Status.FAULT)


def test_a_wild_reading_is_as_a_lost_one_and_a_short_loss_is_bridged(closed):
    wild, null = (closed(lambda k, y, z=z: y if k else z) for z in (6553.5, np.nan))
    np.testing.assert_array_equal(wild.u, null.u)
    assert (np.flatnonzero(~wild.ok).tolist(), wild.status[100]) == ([100], Status.SUSPECT)
    gap = closed(lambda k, y: np.nan if k < 25 else y)
    assert gap.ok[128:].all()
    assert np.abs(np.r_[wild.temp, gap.temp] - 130).max() < 0.5


@pytest.mark.parametrize("wild", [2.7e23, 3276.7, -3276.8])
def test_a_wild_set_point_is_as_a_lost_one_and_is_named(closed, loop, wild):
    def under(value, steps):
        return closed(reference=lambda k: value if 100 <= k < 200 else 140.0, steps=steps)

    trace, null = under(wild, 300), under(np.nan, 300)
    np.testing.assert_array_equal(trace.u, null.u)
    assert np.flatnonzero(trace.status).tolist() == list(range(100, 200))
    assert set(trace.status[100:200]) == {Status.NONFINITE}
    assert np.abs(trace.temp[100:] - 140).max() < 0.5
    for value, lost in ((wild, True), (400.0, False)):  # The record ends at 188.5.
        assert under(value, 102).ok[-1] != lost
        if isinstance(loop, Library):
            assert loop.set_point_lost(0) == lost
        else:
            assert loop._lost_set_points.tolist() == [lost]
            assert ("set point of 'temp' counts as lost" in loop.plan.explain()) == lost


def test_a_lost_set_point_hides_no_reason_to_be_still(running, controller):
    """A coarse sensor rests on the last good one, while the input works against a load."""
    options = {"change": lambda k: {"loss": 0.7 * min(k, 600) / 600}, "steps": 700}
    rest, coarse = oven.at_rest(controller), lambda k, y: 2.0 * round(y / 2)
    good = oven.closed(running, rest, coarse, **options)
    lost = oven.closed(running, rest, coarse, reference=lambda k: 9e9 if k else 130, **options)
    np.testing.assert_allclose(lost.u, good.u, atol=1e-9)


def test_only_set_points_that_cannot_be_meant_are_lost():
    """The record lies about 1000. The last output has no weight, and the second a far limit."""
    rng, y = np.random.default_rng(0), np.zeros((101, 3))
    for k, u in enumerate(inputs := rng.uniform(-1, 1, (100, 3))):
        y[k + 1] = 0.5 * y[k] + 0.5 * u
    record = dpc.Trajectory(inputs, 1000 + y[:-1], names={"y": ["a", "b", "c"]})
    controller = dpc.Controller(
        dpc.Predictor(dpc.DataDictionary(record, 1, 3), affine=True),
        dpc.Cost([1.0, 1.0, 0.0], 0.01),
        dpc.Limits((-1, 1), y=(None, [1e20, 1100, np.inf])),
        solver=dpc.ActiveSet(),
        offset_free=True,
        guard=dpc.Guard(),
    )
    rest = dpc.Trajectory(np.zeros((1, 3)), np.full((1, 3), 1000.0))
    loop, usual = dpc.RealTime(controller, rest), [1000, 1000, 0]
    for reference, lost in [
        (usual, ""),
        ([1004, 1100, 1e9], ""),
        ([1100, 1000, 0], "a"),
        ([1000, 1200, 0], "b"),
        ([usual, usual, [0, 900, 0]], "ab"),
    ]:
        assert (loop.step(rest.y[0], reference)[1] == Status.NONFINITE) == bool(lost)
        assert "".join(name for name in "abc" if f"of '{name}'" in loop.plan.explain()) == lost

    loop.reset(rest)  # The offset still learns a load.
    y = np.zeros(3)
    for k in range(150):
        y = 0.5 * y + 0.5 * loop.step(1000 + y, [0, 0, 0] if k else usual)[0] + 0.05
    assert np.abs(y[:2]).max() < 1e-4


@pytest.mark.parametrize(
    "surprise",
    [
        {"change": lambda k: {"loss": 0.7 * (k >= 100)}},
        {"change": lambda k: {"loss": 3.0 * (100 <= k < 130)}},
        {"change": lambda k: {"loss": 0.7 * min(k, 300) / 300}},
        {"change": lambda k: {"gain": 0.55}, "reference": lambda k: 170 if k < 200 else 130},
        {"change": lambda k: {"gain": 1.5}, "reference": lambda k: 80 if k < 200 else 130},
        {"sensor": lambda k, y: y - 15 * (k < 150)},
        {"sensor": lambda k, y: round(y + 0.3) - 0.3},
        {"sensor": lambda k, y: 2.0 * round(y / 2)},
    ],
    ids=["load", "door", "ramp", "weak", "strong", "step", "coarse", "coarse and content"],
)
def test_a_true_surprise_is_no_fault(running, controller, surprise):
    trace = oven.closed(running, oven.at_rest(controller), steps=1000, **surprise)
    assert (~trace.ok).sum() <= 6
    assert trace.temp[-100:].mean() == pytest.approx(130, abs=1)


def test_inputs_that_cancel_are_no_fault_but_a_stuck_reading_is():
    """The second output is a small difference. On the plant, its gains make that nothing."""
    rng, y, gains = np.random.default_rng(0), np.zeros((301, 2)), np.array([[1, 0.3], [0.6, 1]])
    for k, u in enumerate(inputs := np.repeat(rng.uniform(-0.3, 0.3, (30, 2)), 10, axis=0)):
        y[k + 1] = 0.8 * y[k] + 0.2 * gains @ u
    controller = dpc.Controller(
        dpc.Predictor(dpc.DataDictionary(dpc.Trajectory(inputs, y[:-1]), 1, 5)),
        dpc.Cost(1.0, 0.1),
        dpc.Limits((-1, 1), rate=(-0.02, 0.02)),
        solver=dpc.ActiveSet(),
        offset_free=True,
        guard=dpc.Guard(noise=0.002),
    )
    loop = dpc.RealTime(controller, rest := dpc.Trajectory(np.zeros((1, 2)), np.zeros((1, 2))))

    def faults(second, reference):
        loop.reset(rest)
        y, plant = np.zeros(2), np.array([gains[0], second])
        for _ in range(300):
            u, status = loop.step(y + 0.002 * rng.normal(size=2), reference)
            y = 0.8 * y + 0.2 * plant @ u
        return status == Status.FAULT

    assert not faults([0.8, 0.8], [2, -2])
    assert faults([0, 0], [0, -0.3])
    assert loop._doubts.evidence.tolist() == [Evidence.SOUND, Evidence.STUCK]


def test_health_falls_slowly_as_the_plant_leaves_its_record(closed, loop):
    def health(gain, steps):
        closed(change=lambda k: {"gain": gain}, steps=steps)
        return loop.health

    assert health(1.0, 700) > 0.95
    assert health(0.6, 700) < 0.5 < 0.7 < health(0.6, 40)


def test_a_study_injects_the_faults_and_agrees_with_real_time(controller, running):
    plant = dpc.plants.Discrete(lambda t, x, u, _: x + (20 + 2.11 * u - x) / 60, oven.DT, states=1)
    settings = {"u0": oven.HOLDING, "noise": 0.1, "read_back": True}

    def draw(key):
        start = jax.random.randint(key, (), 60, 80)
        faults = [dpc.Fault("stepped", 2.0), dpc.Fault("skipped", 2, start=20, stop=40)]
        faults += [dpc.Fault("reads", 900.0, start=10, stop=11), dpc.Fault("lost", start=start)]
        return dpc.Scenario(plant, np.full(160, 133.0), [130.0], key=key, faults=faults, **settings)

    study = dpc.monte_carlo(controller, draw, 4, jax.random.key(0), progress=False)
    assert study.summary().runs_by_status["FAULT"] == 4
    assert study.summary().steps_by_status["SUSPECT"] == 4
    run = dpc.simulate(controller, study.setting(0)[1])
    running.reset(oven.at_rest(controller))
    called, u = [k for k in range(160) if not 20 <= k < 40 or (k - 19) % 3 == 0], np.asarray(run.u)
    for k in called:
        applied = 2 * np.round(u[k - 1] / 2) if k else oven.HOLDING
        found = running.step(
            np.asarray(run.measurement[k]), 133.0, applied=applied, time=k * oven.DT
        )
        assert (found[0], found[1]) == (pytest.approx(u[k], abs=1e-8), run.status[k])
    assert running.health == pytest.approx(float(run.health[-1]))


def test_a_guard_that_does_not_fire_changes_no_input_and_no_gradient(solver):
    plant = dpc.plants.Discrete(lambda t, x, u, _: 0.85 * x + 0.15 * u, 2.0, states=1)
    scenario = dpc.Scenario(plant, np.full(12, 0.3), [0.0], noise=0.003, key=jax.random.key(0))

    def both(guard):
        own = paced.controller(1, solver=solver, guard=guard)

        def loss(rate):
            run = dpc.simulate(eqx.tree_at(lambda c: c.cost.rate, own, rate), scenario)
            return jnp.sum((run.y - run.reference) ** 2)

        return np.array(jax.jit(jax.value_and_grad(loss))(own.cost.rate))

    bare = both(None)
    assert abs(bare[1]) > 1e-4
    np.testing.assert_allclose(both(dpc.Guard(0.0)), bare, rtol=1e-12)


@pytest.mark.parametrize("form", [{}, {"form": "multistep", "feedthrough": True}])
def test_the_fault_names_its_channel_and_keeps_to_the_rate(form):
    system = System.random(0)
    record = system.record(150, 0, noise=0.002)
    record = dpc.Trajectory(record.u, record.y, record.p, names={"y": ["top", "bottom"]})
    predictor = dpc.Predictor(dpc.DataDictionary(record, 2, 4), **form)
    guard, limits = dpc.Guard([0.5, -0.5], bridge=3), dpc.Limits((-1, 1), rate=(-0.2, 0.2))
    controller = dpc.Controller(predictor, dpc.Cost(), limits, solver=dpc.ActiveSet(), guard=guard)
    p = np.full((30, record.p.shape[1]), 0.1)
    fault = dpc.Fault("lost", start=10, channel=1)
    scenario = dpc.Scenario(system.plant, np.full((30, 2), 0.2), p=p, faults=fault)
    run = dpc.simulate(controller, scenario)
    first = 10 + bool(form)  # With feedthrough, a reading comes a step later.
    assert run.status.tolist() == [0] * first + [Status.NONFINITE] * 3 + [Status.FAULT] * (
        27 - first
    )
    assert np.abs(np.diff(run.u, axis=0)).max() <= 0.2 + 1e-12
    np.testing.assert_allclose(run.u[-1], [0.5, -0.5])
    if not form:
        state = controller.init(dpc.Trajectory(np.zeros((2, 2)), np.zeros((2, 2)), p[:2]))
        for _ in range(4):
            state, plan = controller.step(state, [0.0, np.nan], 0.0, p=p[0])
        assert plan.explain().endswith("For 4 steps, there was no reading of 'bottom'.")


def test_another_guard_keeps_the_designed_thresholds(controller):
    other = controller.replace(guard=dpc.Guard(0.0, bridge=9)).guard
    assert (other.safe, other.bridge, other.jump) == (0, 9, controller.guard.jump)
    assert controller.replace(guard=None).guard is None


def test_mistakes_are_named(controller):
    model = dpc.ModelPredictor(System.academic().model, 3)
    for make, message in [
        (
            lambda: controller.replace(guard=dpc.Guard(-5)),
            "'heater', outside its limits of 0 to 100",
        ),
        (lambda: controller.replace(guard=dpc.Guard([0, 0])), r"safe has shape \(2,\)"),
        (lambda: dpc.design(oven.log(), dpc.Limits((10, 90)), safe=0), "outside its limits"),
        (lambda: dpc.Guard(jump=0), "jump must be positive"),
        (lambda: dpc.Guard(np.nan), "safe holds NaN"),
        (lambda: dpc.Controller(model, dpc.Cost(), guard=dpc.Guard()), "Give the guard its jump"),
        (lambda: dpc.Fault("melted"), "kind must be one of"),
        (lambda: dpc.Fault("reads"), "needs a value"),
        (lambda: dpc.Fault("frozen", 1.0), "takes no value"),
    ]:
        with pytest.raises(ValueError, match=message):
            make()


def dead_band(width):
    position = [oven.HOLDING]

    def actuator(u):
        position[0] = u if abs(u - position[0]) > width else position[0]
        return position[0]

    return actuator


@pytest.mark.parametrize(
    ("actuator", "within"),
    [(lambda u: 10.0 * round(u / 10), 2), (lambda u: 100.0 * (u > 50), 4), (dead_band(5), 1)],
    ids=["stepped", "relay", "dead band"],
)
def test_applied_leaves_no_lasting_error_and_never_does_worse(closed, actuator, within):
    def errors(told):
        trace = closed(None, actuator, told=told, reference=lambda k: 133.0, steps=900)
        return trace.temp[-500:] - 133

    told = errors(True)
    assert abs(told.mean()) < 0.2
    assert np.abs(told).max() < min(within, np.abs(errors(False)).max())


def test_a_biased_read_back_leaves_no_error_and_a_wild_one_none(running, controller):
    running.reset(oven.at_rest(controller))
    rng, sent = np.random.default_rng(0), [oven.HOLDING]

    def policy(k, y):
        applied = 6553.5 if k == 600 else sent[-1] + 3 + 0.3 * rng.normal()
        sent.append(running.step(y, 130.0, applied=applied)[0][0])
        return sent[-1]

    assert np.abs(oven.run(policy, 800)[-300:] - 130).max() < 0.3


def test_applied_still_prevents_windup(closed):
    def settling(told):
        trace = closed(
            None, lambda u: min(u, 60.0), told=told, reference=lambda k: 180 - 50 * (k >= 300)
        )
        return np.abs(trace.temp[300:] - 130).sum()

    assert settling(True) < 0.8 * settling(False)


@pytest.mark.parametrize("called", [2, 5])
def test_skipped_calls_are_said_and_bridged(closed, called):
    options = {"called": called, "reference": lambda k: 130 + 20 * (k >= 200), "steps": 400}
    timed, blind = closed(**options, more=lambda k: {"time": 1e9 + k * oven.DT}), closed(**options)
    assert np.all(timed.status[called:] == Status.MISTIMED)
    assert np.abs(timed.temp[100:200] - 130).max() < 0.3
    assert timed.temp.max() < 150 + 0.5 * (blind.temp.max() - 150)


def test_jitter_passes_and_an_early_call_changes_nothing(running, controller):
    def inputs(times):
        running.reset(oven.at_rest(controller))
        answers = [running.step(130.0 + round(t / 2) % 3 / 9, 135.0, time=t) for t in times]
        return np.array([u[0] for u, _ in answers]), [status for _, status in answers]

    beats = 2.0 * np.arange(40)
    usual, jittered = inputs(beats), inputs(1.001 * beats + np.resize([0, 0.25, -0.25], 40))
    np.testing.assert_array_equal(jittered[0], usual[0])
    assert set(jittered[1]) == {Status.SOLVED}
    u, status = inputs(np.insert(beats, 11, 20.4))
    np.testing.assert_array_equal(u, np.insert(usual[0], 11, usual[0][10]))
    assert np.flatnonzero(status).tolist() == [11]
    for time, words in ((84.0, "2 samples late"), (3.0, "samples early"), (1e30, "samples late")):
        assert running.step(130.0, 135.0, time=time)[1] == Status.MISTIMED
        assert words in running.plan.explain()


@pytest.mark.parametrize("every", [1, 4])
def test_a_gap_is_as_lost_readings_under_a_held_input(every):
    """The oracle holds the input by a rate limit of zero."""
    limits, held = dpc.Limits((-1, 1), rate=(-2, 2)), dpc.Limits(rate=(0, 0))
    own = paced.controller(every, limits)
    loop, dt = dpc.RealTime(own, paced.at_rest(own)), own.predictor._shape.dt

    def after(skip):
        loop.reset(paced.at_rest(own))
        for k in range(3 * every):
            if k <= every or not skip:
                y = 0.01 * k if k <= every else np.nan
                loop.step(y, 0.5, time=k * dt, limits=held if k > every else None)
        return [loop.step(0.2, 0.5, time=k * dt)[0][0] for k in range(3 * every, 6 * every)]

    np.testing.assert_allclose(after(True), after(False), atol=1e-10)


def test_limits_change_without_compiling(closed, loop, controller):
    tight = dpc.Limits(u=(0, 60), y=(None, 135), rate=(-2, 2))
    trace = closed(reference=lambda k: 150, more=lambda k: {"limits": tight} if k < 300 else {})
    assert (trace.u[:300].max(), trace.u.max()) == (60, pytest.approx(90, abs=10))
    assert np.abs(np.diff(trace.u[:300])).max() == pytest.approx(2, abs=1e-4)
    assert trace.temp[200:300] == pytest.approx(135, abs=0.5)
    if isinstance(loop, Library):
        assert (
            loop.step(150.0, 150.0, limits=dpc.Limits(y_polytope=([[1]], 9)))[1] == Status.NONFINITE
        )
        return
    state, rising = controller.init(rest := oven.at_rest(controller)), np.linspace(55, 70, 33)
    loop.reset(rest)
    for k, limits in enumerate([tight, None, dpc.Limits(u=(0, rising)), tight]):
        state, plan = controller.step(
            state, 130.0, 150.0, limits=limits or controller.limits, time=4.0 * k
        )
        assert loop.step(130.0, 150.0, limits=limits, time=4.0 * k)[0] == pytest.approx(
            np.asarray(plan.u[0]), abs=1e-9
        )
    for wrong, message in (
        (dpc.Limits(u=([0, 0], 1)), "u_min"),
        (dpc.Limits(y_polytope=([[1]], 9)), "without"),
    ):
        with pytest.raises(ValueError, match=message):
            loop.step(130.0, 150.0, limits=wrong)
