"""Tuning to specifications, along a trade-off, and in a user's own loop."""

import shutil

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax import losses, metrics
from lpvdpc_jax.base.archive import read_archive
from lpvdpc_jax.tuning.descent import Descent
from lpvdpc_jax.tuning.horizon import with_horizon
from tests.support.lag import DRAW, PI, lag
from tests.support.programs import first_order_controller
from tests.support.samples import SAMPLES, sample_movement, sample_specs

KEY, FRESH = jax.random.key(0), jax.random.key(1)
SPECS = {"calm": metrics.overshoot() <= 0.03, "quick": metrics.settling_time(0.05) <= 8.0}
GRID = [
    dpc.PID(a, b, limits=PI.limits)
    for a in np.geomspace(0.8, 4, 9)
    for b in np.geomspace(2.5, 5, 7)
]


def judged(controller, runs=1000):
    options = {"specs": SPECS, "loss": losses.movement()}
    return dpc.monte_carlo(controller, DRAW, runs, FRESH, **options).summary()


def test_specifications_are_met_at_a_loss_as_low_as_a_grids():
    tuned = dpc.tune(PI, DRAW, KEY, loss=losses.movement(), specs=SPECS, pass_rate=0.95)
    found = judged(tuned.controller, 50_000)
    assert judged(PI).pass_probability < 0.1 and 0.95 < found.pass_probability < 0.99
    assert tuned.met and tuned.obstacle is None and tuned.pass_interval[0] >= 0.95
    assert tuned.pass_probability == pytest.approx(found.pass_probability, abs=0.01)
    assert found.mean_loss < 1.1 * min(
        x.mean_loss for x in map(judged, GRID) if x.pass_probability > 0.96
    )
    assert "Met: " in str(tuned) and len(tuned.plot().axes) == 2


def test_what_cannot_be_met_is_named_and_a_step_without_a_slope_is_warned_of():
    specs = {
        "easy": metrics.travel() <= 99,
        "never": metrics.of(lambda run: jnp.sum(run.y < 0.5)) <= 0,
    }
    with pytest.warns(RuntimeWarning, match="specifications was zero throughout"):
        tuned = dpc.tune(PI, DRAW, KEY, specs=specs, steps=10)
    assert (tuned.met, tuned.obstacle) == (False, "never") and "in the way is 'never'" in str(tuned)
    with pytest.warns(RuntimeWarning, match="give that as specs="):
        assert (
            dpc.tune(PI, DRAW, KEY, loss=lambda run: 1.0 - SPECS["calm"](run), steps=5).controller
            is PI
        )


def test_a_rate_that_is_just_out_of_reach_is_not_claimed():
    # No setting changes the first sample's response, and it passes on 94.5 % of the plants.
    draw = dpc.Uncertain(lambda key, start: dpc.Scenario(lag(), np.ones(3), [start]), start=(0, 1))
    specs = {"low": metrics.of(lambda run: run.y[0, 0] + 1e-9 * run.u[0, 0]) <= 0.945}
    tuned = dpc.tune(PI, draw, KEY, specs=specs, steps=5)
    assert not tuned.met and tuned.pass_interval[0] < 0.945 < tuned.pass_interval[1]


def test_the_horizon_is_lengthened_where_that_pays():
    model = dpc.InputOutputModel([[-0.9]], [[0.1]])
    start = dpc.Controller(
        dpc.ModelPredictor(model, 2), dpc.Cost(1.0, rate=3.0), solver=dpc.ActiveSet()
    )

    def draw(key):
        return dpc.Scenario(dpc.plants.InputOutput(model), jax.random.uniform(key) * np.ones(30))

    with pytest.MonkeyPatch.context() as patch:
        patch.setattr("lpvdpc_jax.tuning.horizon._MOST_TRIED", 3)
        tuned = dpc.tune(start, draw, KEY, free="horizon", validation_runs=8)
    assert tuned.controller.predictor.horizon == 4 and list(tuned.horizons) == [2, 3, 4]
    again = dpc.monte_carlo(tuned.controller, draw, 8, jax.random.fold_in(KEY, 0)).summary()
    assert tuned.loss == pytest.approx(again.mean_loss) and tuned.loss < 0.7 * tuned.initial_loss


@pytest.mark.parametrize("name", ["v2-learned", "v3-paced", "v3-guarded", "v3-onset"])
def test_another_horizon_keeps_the_rest_of_a_controller(name, tmp_path):
    start = dpc.load(SAMPLES / f"controller-{name}.npz")
    dpc.save(tmp_path / "c.npz", with_horizon(start, 2 * start.predictor.horizon))
    longer = dpc.load(tmp_path / "c.npz")
    assert longer.predictor.horizon == 2 * start.predictor.horizon
    back = with_horizon(longer, start.predictor.horizon)
    for pair in zip(*map(jax.tree.leaves, (back, start)), strict=True):
        np.testing.assert_allclose(*pair, 1e-6, 1e-9)


def test_a_curve_compiles_once_and_no_grid_point_beats_it(programs):
    both = {"error": losses.tracking(), "moves": losses.movement()}
    front = dpc.tradeoff(PI, DRAW, KEY, both, points=6)
    table, held_out = front.to_pandas(), jax.random.fold_in(KEY, 0)
    assert len(programs) == 1 and len(front.controllers) == 6
    assert (np.sign(table.diff()[1:]) == [1, -1]).all(axis=None)

    def measured(pid):
        found = dpc.monte_carlo(pid, DRAW, 128, held_out, metrics=both).summary().means
        return list(found.values())

    np.testing.assert_allclose(measured(front.controllers[2]), table.loc[2])
    grid = np.array(list(map(measured, GRID)))
    assert not (grid[:, None] < 0.97 * table.values).all(2).any()
    assert len(front.plot().axes[0].texts) == 6


def test_value_and_grad_is_jaxs_and_compiles_once(programs):
    def error(parameters, key):
        network, gain = parameters
        shaped = jax.vmap(network)(np.linspace(0, 1, 6)[:, None])
        controller = first_order_controller().replace(cost=dpc.Cost(gain, 0.1))
        plant = dpc.plants.InputOutput(dpc.InputOutputModel([[-0.4]], [[0.5]]))
        run = dpc.simulate(controller, dpc.Scenario(plant, shaped, noise=0.1, key=key))
        return jnp.mean((run.y - 1) ** 2)

    network, both = eqx.nn.MLP(1, 1, 4, 1, jnp.tanh, key=KEY), dpc.value_and_grad(error)
    both((network, 2.0), FRESH, runs=3)
    found = both((network, 1.0), KEY, runs=70)
    assert len(programs) == 1
    keys = jax.vmap(jax.random.fold_in, (None, 0))(KEY, jnp.arange(70))
    mean = eqx.filter_value_and_grad(lambda x: jax.vmap(lambda key: error(x, key))(keys).mean())
    expected = eqx.filter_jit(mean)((network, jnp.array(1.0)))
    assert eqx.tree_equal(found, expected, rtol=1e-9, atol=1e-14)


def test_value_and_grad_tells_of_jit_and_of_a_run_that_failed():
    both = dpc.value_and_grad(lambda x, key: jnp.sqrt(x - jax.random.uniform(key)))
    with pytest.warns(RuntimeWarning, match="Call it outside"):
        np.testing.assert_allclose(jax.jit(both)(2.0, KEY), both(2.0, KEY))
    with pytest.warns(RuntimeWarning, match="of 64 runs have no finite"):
        assert np.isnan(both(0.5, KEY)[0])


@pytest.mark.parametrize(
    ("options", "words"),
    [
        ({"pass_rate": 0.9}, "needs specs"),
        ({"specs": SPECS, "pass_rate": 1.0}, "worst_case"),
        ({"free": "Q"}, "'integral_time'"),
    ],
)
def test_mistakes_are_named(options, words):
    with pytest.raises(ValueError, match=words):
        dpc.tune(PI, DRAW, KEY, **options)


def test_the_kept_checkpoint_with_specifications_resumes(tmp_path):
    stored = read_archive(path := shutil.copy(SAMPLES / "tuning-v4.npz", tmp_path), "tuning", 4)[1]
    resumed = sample_specs(path, True)
    assert len(stored["passed"]) == 11 and len(resumed.history["step"]) == 21 and resumed.met
    np.testing.assert_array_equal(resumed.history["passed"][:11], stored["passed"][:, 0])


def test_an_interruption_changes_nothing(tmp_path, monkeypatch):
    def tuned(**more):
        return dpc.tune(PI, DRAW, KEY, specs=SPECS, pass_rate=0.8, steps=20, **more)

    def interrupt(descent, path):
        save(descent, path)
        raise KeyboardInterrupt

    save = Descent._save
    with monkeypatch.context() as patch, pytest.raises(KeyboardInterrupt):
        patch.setattr(Descent, "_save", interrupt)
        tuned(checkpoint=tmp_path / "a.npz")
    resumed, fresh = tuned(checkpoint=tmp_path / "a.npz"), tuned()
    np.testing.assert_array_equal(resumed.history["loss"], fresh.history["loss"])
    assert resumed.pass_interval == fresh.pass_interval


def test_an_old_checkpoint_goes_on_without_the_first_move(tmp_path):
    resumed = sample_movement(shutil.copy(SAMPLES / "tuning-v3-movement.npz", tmp_path), True)
    old = sample_movement(None, True, lambda run: jnp.mean(jnp.diff(run.u, axis=0) ** 2))
    np.testing.assert_allclose(resumed.history["loss"], old.history["loss"], 1e-8)
    assert "first move" in str(resumed)
