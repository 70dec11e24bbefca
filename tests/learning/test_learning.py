import jax
import numpy as np
import pytest

import lpvdpc_jax as dpc
from benchmarks import faults, friction
from benchmarks.ideal import ideal_cost
from benchmarks.plants import LEVELS, PLANTS
from benchmarks.tasks import controller_for, outcome, record
from lpvdpc_jax.learning.arx import ArxSearch
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.plotting.learning import plot_free_runs
from tests.support.oracles import System, central_differences

VALVE = PLANTS["valve"]
RNG = np.random.default_rng(0)
STEPS = np.repeat(RNG.uniform(-1, 1, 100), 6)


def learn(*arguments, **options):
    return dpc.learn(*arguments, progress=False, **options)


def free_run_error(learned, test):
    past = learned.predictor.past + 2
    p = test.p[past:] if test.p.size else None
    return np.sqrt(np.mean((learned.simulate(test[:past], test.u[past:], p) - test.y[past:]) ** 2))


@pytest.fixture(scope="module")
def learned():
    data = record(VALVE, samples=1200)
    return learn([data[:700], data[700:]], VALVE.horizon)


@pytest.fixture(scope="module")
def controller(learned):
    return controller_for(VALVE, learned.predictor, learned.scheduling)


def test_a_valves_curve_and_dead_time_are_learned(learned):
    assert (learned.name, learned.delay) == ("learned", (3,))
    assert free_run_error(learned, record(VALVE, 1, 400)) < 1.3 * VALVE.noise
    assert np.all(learned.validation.lpv.free_run < 0.2 * learned.validation.lti.free_run)
    assert "Dead time in samples: 3" in str(learned) and "LTI" in str(learned)
    assert len(learned.plot().axes) == 3


def test_each_plotted_free_run_is_one_stretch_of_the_record(learned):
    y, panels = np.asarray(record(VALVE, samples=1200).y)[:, 0], plot_free_runs(learned).axes
    assert len(panels) == 3
    for dots in (panel.lines[0].get_ydata() for panel in panels):
        first = np.abs(y - dots[0]).argmin()
        assert len(dots) > 20 and dots == pytest.approx(y[first : first + len(dots)])


def test_a_dead_time_that_screening_sees_too_short_is_followed_to_its_end():
    assert ArxSearch(Record([record(LEVELS["drum"])]), [(31,)]).relocated().guesses == [(36,)]


def test_the_free_run_is_aligned_as_the_predictor_and_takes_a_long_history(learned):
    test, past = record(VALVE, 1, 100), learned.predictor.past
    ahead = learned.predictor(test[50 - past : 50], test.u[50:70])
    np.testing.assert_allclose(learned.simulate(test[:50], test.u[50:])[:20], ahead, atol=1e-12)


def test_the_loop_is_near_the_ideal_after_saving(controller, tmp_path):
    dpc.save(tmp_path / "c.npz", controller)
    loaded = dpc.load(tmp_path / "c.npz")
    np.testing.assert_array_equal(
        loaded.predictor._coefficients, controller.predictor._coefficients
    )
    cost, settled = outcome(VALVE, loaded)
    assert cost < 1.05 * ideal_cost("valve") and settled < 3


def test_beyond_the_record_it_says_so_and_stays_bounded(learned, controller):
    past = learned.predictor.past
    for level, outside in ((0.14, False), (2.5, True)):
        history = dpc.Trajectory(np.full(past, 0.5), np.full(past, level))
        plan = controller.step(controller.init(history), level, 0.3)[1]
        assert bool(plan.extrapolated) == outside
        assert plan.ok and np.abs(plan.y).max() < 1.2 * max(level, 0.3)
    assert np.abs(learned.simulate(history, np.full(200, 3.0))).max() < 20


def test_holding_a_learned_p_fixed_warns(learned):
    with pytest.warns(dpc.DataWarning, match="holds a learned p fixed"):
        controller_for(VALVE, learned.predictor, dpc.Frozen(learned.scheduling.schedule))


def test_the_free_run_has_the_derivative_of_finite_differences(learned):
    history = record(VALVE, 1, 30)

    def end(u):
        return learned.simulate(history, u)[-1, 0]

    u = np.linspace(0.2, 0.9, 10)
    np.testing.assert_allclose(jax.grad(end)(u), central_differences(end, u), atol=1e-8)


def test_the_same_key_gives_the_same_result():
    data = record(PLANTS["steep output"], samples=250)
    first, again, other = (learn(data, 10, key=jax.random.key(seed)) for seed in (1, 1, 2))
    errors = [free_run_error(each, data) for each in (first, again, other)]
    assert errors[0] == errors[1] != errors[2]


def test_a_linear_plant_stays_lti():
    u, y = faults.dead_time(150)
    found = learn(dpc.Trajectory(u[:900], y[:900]), 160)
    assert (found.name, found.delay) == ("none (LTI)", (150,))
    assert found.scheduling.schedule is None and "Chosen: LTI" in str(found)


def test_a_named_function_is_kept_if_it_is_as_good():
    y = np.zeros(600)
    for k in range(599):
        y[k + 1] = (0.6 + 0.2 * y[k]) * y[k] + 0.15 * STEPS[k]
    assert learn(dpc.Trajectory(STEPS, y), 10).name == "y"


def test_an_external_signal_works_beside_the_learned_ones():
    def experiment(seed):
        u = np.repeat(np.random.default_rng(seed).uniform(-1, 1, 120), 5)
        p, y = np.sin(np.arange(600) / (7 + seed)), np.zeros(600)
        for k in range(599):
            y[k + 1] = (0.6 + 0.3 * p[k]) * y[k] + np.tanh(3 * u[k])
        return dpc.Trajectory(u, y + 0.01 * np.random.default_rng(seed).normal(size=600), p)

    found = learn(experiment(0), 10)
    assert found.name == "learned" and free_run_error(found, experiment(1)) < 0.03
    with pytest.raises(ValueError, match="external signals"):
        found.simulate(experiment(1)[:20], np.zeros(5))


@pytest.mark.parametrize(
    ("u", "y", "message"),
    [
        (STEPS[:30], STEPS[:30].cumsum(), "too short"),
        (np.ones(600), RNG.normal(size=600), "constant"),
        (STEPS, np.ones(600), "constant"),
        (STEPS[:300], RNG.normal(size=300), "unrelated"),
        (STEPS[:300], RNG.normal(size=300).cumsum(), "unrelated"),
    ],
)
def test_a_record_that_shows_nothing_is_refused(u, y, message):
    with pytest.raises(ValueError, match=message):
        learn(dpc.Trajectory(u, y), 10)


def test_a_short_record_warns():
    with pytest.warns(dpc.DataWarning, match="too short to be sure"):
        learn(System.random(0, 1, 1, 0).record(100, noise=0.01), 5)


def test_offsets_are_judged_over_the_horizon():
    """On a lightly damped cubic spring, offsets that help one step ahead can spoil twenty."""
    plant = dpc.plants.ODE(
        lambda t, x, u, _: jax.numpy.array([x[1], u[0] - x[0] - x[0] ** 3 - 0.1 * x[1]]),
        dt=0.1,
        states=2,
        output=lambda t, x, u, _: x[:1],
        substeps=2,
    )
    data = plant.record(np.tile(STEPS, 3) * 0.5, noise=1e-4, key=jax.random.key(0))
    data, schedule = dpc.Trajectory(data.u + 0.01, data.y + 0.01), dpc.Schedule("y^2")
    dictionary = dpc.DataDictionary(data[:1200].with_schedule(schedule), 2, 20)
    automatic, *forced = (
        dpc.validate(dpc.Predictor(dictionary, affine=affine), data[1200:], schedule)
        for affine in ("auto", True, False)
    )
    errors = [each.lpv.multi_step[-1, 0] for each in forced]
    assert automatic.lpv.multi_step[-1, 0] < 1.1 * min(errors)


def test_the_measured_disc_is_predicted_and_controlled(rig):
    data = dpc.Trajectory(rig.data.u, rig.data.y, dt=rig.data.dt)
    found = learn(data[:2000], 12)
    assert free_run_error(found, data[28_000:]) < 0.033
    # Other keys give 0.003 to 0.012. A loop that hunts under the dry friction gives 0.1.
    assert friction.settled_error(rig, found.predictor, found.scheduling) < 0.03


def test_no_member_of_the_measured_discs_twin_shakes_at_rest(rig):
    twin = dpc.Twin(dpc.Trajectory(rig.data.u, rig.data.y)[:2000], progress=False)
    assert twin.reliable
    for member in range(5):
        y = twin._ensemble.member(member).record(np.repeat([-2.0, -1.0, 1.0], 300)).y
        assert np.ptp(y.reshape(3, 300)[:, -30:], axis=1).max() < 0.005
