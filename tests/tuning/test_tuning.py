import shutil

import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.signal import lfilter

import lpvdpc_jax as dpc
from lpvdpc_jax.base.archive import read_archive
from lpvdpc_jax.base.modules import replaced
from lpvdpc_jax.examples import draw_disc
from lpvdpc_jax.tuning import tuning
from lpvdpc_jax.tuning.gradient import Evaluator
from lpvdpc_jax.tuning.parameters import Parameters
from tests.support.oracles import System, central_differences
from tests.support.programs import first_order_controller
from tests.support.samples import SAMPLES, sample_tuning

KEY, losses = jax.random.key(0), dpc.losses


@pytest.mark.parametrize(
    "loss", [None, losses.tracking() + 2 * losses.movement()], ids=["default", "smooth"]
)
@pytest.mark.long
def test_a_ratio_that_is_1000_times_off_reaches_the_best_of_a_grid(disc, loss):
    def with_ratio(ratio):
        return disc.controller.replace(cost=dpc.Cost(np.array([0.05 * ratio]), np.array([0.05])))

    def judge(controller):
        return (
            dpc.monte_carlo(controller, draw_disc, 400, jax.random.key(9), loss=loss)
            .summary()
            .mean_loss
        )

    ratios = np.geomspace(1e-2, 1e3, 61)
    grid = [judge(with_ratio(ratio)) for ratio in ratios]
    best = ratios[np.argmin(grid)]
    assert ratios[0] < best < ratios[-1]
    for factor in (1e-3, 1e3):
        # Tracking alone hardly minds too high a ratio, which saturates the input.
        assert judge(with_ratio(best * factor)) > (1.02 if loss else 1.005) * min(grid)
        tuned = dpc.tune(with_ratio(best * factor), draw_disc, KEY, loss=loss)
        assert judge(tuned.controller) <= 1.01 * min(grid)
        assert tuned.loss == np.nanmin(tuned.history["validation_loss"]) <= tuned.initial_loss
        if loss or factor < 1:  # The remaining start is on that plateau, within 1 % already.
            assert tuned.loss < tuned.initial_loss
        assert len(tuned.to_pandas()) < 201  # It stopped early.
    assert len(tuned.plot().axes[0].lines) == 3


def scaled_sinc(factor, y):
    return dpc.sinc(factor * y)


def test_every_free_setting_has_the_right_gradient_and_tuning_returns_what_it_validated(disc):
    schedule = jax.tree_util.Partial(scaled_sinc, jnp.array(1.0))
    start = disc.controller.replace(
        scheduling=dpc.Frozen(schedule), limits=dpc.Limits((-0.25, 0.25), (-0.6, 0.6))
    )
    start = start.replace(predictor=dpc.Predictor(start.predictor.dictionary, 1e-5))
    free = {"Q": "per_step", "R": "full", "rate": "scalar", "terminal": None}
    free |= dict.fromkeys(
        ["regularization", "backoff", "reference_pole", "reference_gain", "schedule"]
    )
    loss = losses.tracking() + losses.worst(losses.effort(), 0.4)

    def draw(key):
        return draw_disc(key, steps=24)

    parameters = Parameters(start, free)
    evaluate, zero = Evaluator(parameters, draw, loss, 5), np.zeros(13)
    expected = central_differences(lambda x: evaluate(x, 1.0, KEY, 5).loss, zero, 1e-5)
    assert np.count_nonzero(np.abs(expected) > 1e-9) == 12  # Q has no say on the present output.
    np.testing.assert_allclose(evaluate(zero, 1.0, KEY, 5).gradient, expected, 1e-4, 1e-9)

    def by_hand(controller):
        runs = [dpc.simulate(controller, draw(jax.random.fold_in(KEY, i))) for i in range(5)]
        efforts = sorted(float(jnp.mean(run.u**2)) for run in runs)
        return np.mean([run.rms_error**2 for run in runs]) + np.mean(efforts[-2:])

    vector = np.random.default_rng(0).normal(size=13)
    assert evaluate(zero, 0.0, KEY, 5).loss == pytest.approx(by_hand(start), 1e-8)
    assert evaluate(vector, 1.0, KEY, 5).loss == pytest.approx(
        by_hand(parameters.controller(vector)), 1e-8
    )


@pytest.mark.parametrize("structure", ["scalar", "diagonal", "full", "per_step"])
def test_weights_are_valid_by_construction(structure):
    Q = np.array([[2.0, -1e3], [-1e3, 1e6]])
    start = dpc.Controller(dpc.ModelPredictor(System.random(0).model, 4), dpc.Cost(Q, [1.0, 3.0]))
    parameters = Parameters(start, {"Q": structure, "R": structure})
    np.testing.assert_allclose(
        np.broadcast_to(parameters.controller(parameters.zero).cost.Q, (4, 2, 2))[1], Q
    )
    for vector in 3 * np.random.default_rng(0).normal(size=(10, len(parameters.zero))):
        assert np.linalg.eigvalsh(parameters.controller(jnp.asarray(vector)).cost.Q).min() > 0


def test_failed_runs_are_counted_and_a_bad_step_is_never_returned(academic):
    controller = academic.baseline.replace(cost=dpc.Cost(1.0, 5.0), limits=None)

    def draw(key):
        disturbance = jnp.where(jax.random.uniform(key) < 0.3, jnp.nan, 0.0)
        return dpc.Scenario(
            academic.scenario.plant, np.ones(8), p=np.zeros((8, 2)), disturbance=disturbance
        )

    tuned = dpc.tune(controller, draw, KEY, steps=10, runs=8, validation_runs=8)
    assert 0 < tuned.history["failed"].sum() < 80
    assert tuned.loss < 0.5 * tuned.initial_loss

    import optax

    uphill = dpc.tune(
        controller, draw, KEY, steps=5, runs=8, validation_runs=8, optimizer=optax.scale(5.0)
    )
    assert uphill.history["validation_loss"][-1] > uphill.initial_loss == uphill.loss
    assert uphill.controller is controller


@pytest.mark.long
def test_a_stiff_solver_leaves_out_the_runs_that_diverge_and_no_others(monkeypatch):
    def is_bad(key):
        return jax.random.uniform(key) < 0.3

    def draw(key):
        def tank(t, x, u, args):
            return u - 2 * jnp.sqrt(x) + args * x**2

        plant = dpc.plants.ODE(tank, 1.0, 1, args=500.0 * is_bad(key), solver=diffrax.Kvaerno5())
        return dpc.Scenario(plant, np.full(5, 0.5), x0=[0.0], disturbance=0.3)

    made = []  # Compiling a second one for the gradient would double the test's time.
    monkeypatch.setattr(tuning, "Evaluator", lambda *args: made.append(Evaluator(*args)) or made[0])
    tuned = dpc.tune(first_order_controller(), draw, KEY, steps=5, runs=6, validation_runs=6)
    keys = [jax.random.fold_in(KEY, step) for step in range(1, 6)]
    bad = [sum(int(is_bad(jax.random.fold_in(key, i))) for i in range(6)) for key in keys]
    assert tuned.history["failed"][1:].tolist() == bad and sum(bad) > 0
    assert not tuned.history["no_gradient"].any()
    assert tuned.best_step == 5 and tuned.loss < tuned.initial_loss
    key, zero = keys[np.argmax(bad)], np.zeros(2)
    expected = central_differences(lambda x: made[0](x, 1.0, key, 6).loss, zero, 1e-3)
    np.testing.assert_allclose(made[0](zero, 1.0, key, 6).gradient, expected, 1e-4)


def test_runs_without_a_gradient_and_steps_that_are_not_solved_are_counted():
    plant = dpc.plants.Discrete(lambda t, x, u, args: 0.1 * x + 0.1 * u, 1.0, 1)
    limits = dpc.Limits(u=(-1.0, 1.0))
    start = first_order_controller(limits=limits, solver=dpc.ActiveSet(max_iterations=1))

    def draw(key):
        return dpc.Scenario(plant, 30 * (-1.0) ** np.arange(6))

    def kinked(run):
        return run.rms_error + jnp.sqrt(jnp.sum((0 * run.u) ** 2))

    with pytest.warns(RuntimeWarning, match="No training run had a finite gradient"):
        tuned = dpc.tune(start, draw, KEY, loss=kinked, steps=2, runs=3, validation_runs=4)
    count = int(np.sum(dpc.simulate(start, draw(KEY)).status == dpc.Status.ITERATION_LIMIT))
    assert count > 0 and tuned.controller is start
    assert tuned.history["no_gradient"].tolist() == [0, 3, 3]
    assert tuned.history["ITERATION_LIMIT"].tolist() == [0, 3 * count, 3 * count]
    assert tuned.steps_by_status == tuned.initial_steps_by_status
    assert tuned.steps_by_status["ITERATION_LIMIT"] == 4 * count
    assert "6 training runs had no finite gradient" in str(tuned)
    assert f"{6 * count} steps of the training runs were ITERATION_LIMIT" in str(tuned)


@pytest.fixture(scope="module")
def uninterrupted():
    return sample_tuning(None)


@pytest.mark.parametrize("version", [1, 2, 3])
def test_the_kept_checkpoints_resume_to_the_same_result(version, uninterrupted, tmp_path):
    path = shutil.copy(SAMPLES / f"tuning-v{version}.npz", tmp_path)
    stored = read_archive(path, "tuning", version)[1]["history"]
    resumed, fresh = sample_tuning(path), uninterrupted
    assert len(stored) == 11
    np.testing.assert_array_equal(resumed.history["seconds"][:11], stored[:, 1])
    np.testing.assert_allclose(resumed.history["loss"], fresh.history["loss"], 1e-8)
    np.testing.assert_allclose(resumed.controller.cost.R, fresh.controller.cost.R, 1e-8)
    counted = [np.nan] * 11 if version == 1 else [0] + [32] * 10
    np.testing.assert_array_equal(resumed.history["SOLVED"], counted + [32] * 10)
    assert resumed.steps_by_status["SOLVED"] == 64 and "0 training runs failed" in str(resumed)


@pytest.fixture
def two_steps(disc):
    """A made-up run that overshoots each of two steps, with its reference and its outputs."""
    reference, y = np.array([[1, 1, 1, 0, 0.0], [0, 1.2, 0.9, 0.5, -0.3]])[..., None]
    run = dpc.simulate(disc.controller, dpc.Scenario(disc.scenario.plant, reference))
    run = replaced(
        run, y=jnp.asarray(y), u=jnp.arange(5.0)[:, None], excess=jnp.asarray(y > 1, float)
    )
    return run, reference, y


def test_the_ready_losses(two_steps):
    run, reference, y = two_steps
    assert losses.tracking(2.0)(run) == pytest.approx(2 * np.mean((y - reference) ** 2))
    assert losses.overshoot()(run) == pytest.approx((0.2**2 + 0.3**2) / 5)
    assert [
        each(run) for each in (losses.effort(), losses.movement(), losses.excess())
    ] == pytest.approx([6, 4 / 5, 0.2])
    wanted = lfilter([0, 0.3, 0.1], [1, -0.8, 0.2], reference, axis=0)
    assert losses.following([0, 0.3, 0.1], [1, -0.8, 0.2])(run) == pytest.approx(
        np.mean((y - wanted) ** 2)
    )
    total = sum([losses.effort(), 3 * losses.movement()]) + (lambda run: run.y.max())
    assert total(run) == pytest.approx(6 + 3 * 4 / 5 + 1.2)


def test_overshoot_takes_no_rounding_error_for_a_step(two_steps):
    run, reference, _ = two_steps
    wanted = pytest.approx((0.2**2 + 0.3**2) / 5)
    rounded = reference + 2e-16 * np.array([0, -1, 0, 0, 1])[:, None]
    assert losses.overshoot()(replaced(run, reference=jnp.asarray(rounded))) == wanted

    @jax.jit
    def compiled(levels, scale):
        return losses.overshoot()(replaced(run, reference=scale * levels))

    for scale in (0.3, 0.7, 0.8):
        assert compiled(reference / scale, scale) == wanted


def test_bad_arguments_are_named(disc):
    for options, message in [
        ({"free": ["limits"]}, "Each name in free"),
        ({"free": {"Q": "banded"}}, r"free\['Q'\]"),
        ({"free": ["schedule"]}, "has no parameters"),
        ({"steps": 0}, "steps must be"),
    ]:
        with pytest.raises(ValueError, match=message):
            dpc.tune(disc.controller, draw_disc, KEY, **options)
    with pytest.raises(TypeError, match="key must be"):
        dpc.tune(disc.controller, draw_disc, 0)
