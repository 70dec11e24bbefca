"""Scenarios, runs, and derivatives through the closed loop."""

import dataclasses

import equinox as eqx
import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from tests.support.oracles import System, central_differences


class Stretched(eqx.Module):
    factor: jax.Array

    def __call__(self, y):
        return dpc.sinc(self.factor * y)


def example_run(name, example, solver, x):
    """One number for each kind of quantity, all 1 at the nominal point."""
    Q, R, rate, u_max, y_max, du, reference, ridge, record_y, record_u, stretch, start, gain = x
    data, wiggle = example.data, 1e-3 * np.sin(np.arange(len(example.data)) ** 2)[:, None]
    u, y = data.u + record_u * wiggle, data.y + record_y * wiggle
    if name == "disc":
        schedule, sizes = Stretched(stretch), (0.25, 0.5, 0.3)
        record = dpc.Trajectory(u, y).with_schedule(schedule)
        plant, scheduling = dpc.plants.UnbalancedDisc(gain=25.5 * gain), dpc.Frozen(schedule)
        scenario = dpc.Scenario(plant, reference * np.repeat([0.6, -0.3], 20), [-0.4 * start, 0.0])
    else:
        record, sizes, scheduling = (
            dpc.Trajectory(u, y, data.p**stretch),
            (3.0, 0.6, 2.0),
            dpc.Known(),
        )
        model = example.scenario.plant.model
        plant = dpc.plants.InputOutput(dpc.InputOutputModel(model.a, gain * model.b))
        steps = reference * np.repeat([0.8, -0.5], 15)
        scenario = dpc.Scenario(plant, steps, 0.2 * start, p=example.scenario.p)
    predictor = dpc.Predictor(dpc.DataDictionary(record, 2, 5), 1e-5 * ridge, affine=False)
    limits = dpc.Limits(*((-a * b, a * b) for a, b in zip(sizes, (u_max, y_max, du), strict=True)))
    cost = dpc.Cost(Q, 0.01 * R, 0.002 * rate)
    controller = dpc.Controller(predictor, cost, limits, scheduling=scheduling, solver=solver)
    return dpc.simulate(controller, scenario), sizes


@pytest.mark.parametrize("name", ["academic", "disc"])
def test_gradients_of_every_quantity_agree_with_central_differences(request, name, solver):
    example = request.getfixturevalue(name)
    if name == "academic":  # p ** stretch has no derivative at p = 0.
        data = example.data
        example = dpc.examples.Example(
            dpc.Trajectory(data.u, data.y, data.p + 1e-9), *list(vars(example).values())[1:]
        )

    def loss(x):
        run, sizes = example_run(name, example, solver, x)
        peaks = [jnp.abs(signal).max() for signal in (run.u, run.y, jnp.diff(run.u, axis=0))]
        return jnp.mean((run.y - 0.1) ** 2) + 0.1 * jnp.mean(run.u**2), jnp.stack(peaks) / np.array(
            sizes
        )

    # Each solver takes one mode on each example, which halves the compiling.
    forward = isinstance(solver, dpc.OSQP) == (name == "disc")
    mode = jax.jacfwd if forward else jax.jacrev
    both = jax.jit(mode(lambda x: (loss(x)[0], loss(x)), has_aux=True))
    gradient, (_, peaks) = both(jnp.ones(13))
    assert np.all(peaks > 0.995)
    expected = central_differences(lambda x: both(jnp.asarray(x))[1][0], np.ones(13), 1e-5)
    assert np.abs(expected).min() > 1e-7
    np.testing.assert_allclose(gradient, expected, 1e-5)


def test_gradients_stay_finite_on_rank_deficient_data_and_relaxed_steps(academic):
    data = academic.data

    def loss(y, ridge):
        record = dpc.Trajectory(data.u, y, data.p)
        predictor = dpc.Predictor(
            dpc.DataDictionary(record, 3, 4), ridge, form="multistep", affine=False
        )
        scenario = dpc.Scenario(academic.scenario.plant, np.ones(10), 9.0, p=academic.scenario.p)
        run = dpc.simulate(academic.controller.replace(predictor=predictor), scenario)
        return jnp.mean(run.y**2), run.status

    (by_y, by_ridge), status = jax.jit(jax.grad(loss, (0, 1), has_aux=True))(data.y, 0.0)
    assert dpc.Status.RELAXED in status.tolist()
    assert np.isfinite(by_y).all()
    assert np.isfinite(by_ridge)
    assert np.abs(by_y).max() > 0


def test_a_long_run_is_checkpointed_and_has_the_same_gradient(disc):
    def loss(Q, steps):
        scenario = dpc.Scenario(disc.scenario.plant, np.full(steps, 0.5), [-0.9, 0.0])
        run = dpc.simulate(disc.controller.replace(cost=dpc.Cost(Q, 0.05)), scenario)
        return jnp.sum(run.y[:50] ** 2)

    long = jax.jit(jax.grad(lambda Q: loss(Q, 5000))).lower(0.1).compile()
    assert long.memory_analysis().temp_size_in_bytes < 5000 * 8 * 60
    expected = central_differences(lambda x: loss(x[0], 60), [0.1])
    np.testing.assert_allclose(long(0.1), expected[0], 1e-5)


def test_a_scenarios_signals_act_where_they_should():
    system, rng = System.random(1, 1, 1, 0), np.random.default_rng(0)
    controller = dpc.Controller(
        dpc.ModelPredictor(system.model, 4), dpc.Cost(1.0, 0.1), solver=dpc.ActiveSet()
    )
    noise, before, after = 0.1 * rng.normal(size=(3, 20, 1))
    options = {
        "noise": noise,
        "disturbance": before,
        "output_disturbance": after,
        "resolution": 0.01,
    }
    scenario = dpc.Scenario(
        system.plant, np.repeat([0, 1.0], 10), u_reference=0.3, preview=False, **options
    )
    run = dpc.simulate(controller, scenario)
    inner = run.y - after
    np.testing.assert_allclose(inner, system.respond(run.u + before, inner[:2], run.p), atol=1e-12)
    np.testing.assert_allclose(run.measurement, np.round(run.y + noise, 2), atol=1e-12)
    history = dpc.Trajectory(run.u[7:9], run.measurement[7:9])
    expected = system.mpc(history, run.measurement[9], 0.0, np.zeros((4, 0)), 1.0, 0.1, u_ref=0.3)
    np.testing.assert_allclose(run.u[9], expected[0], atol=1e-10)


def test_runs_with_and_without_scheduling_share_a_figure(disc):
    lpv = dpc.simulate(disc.controller, disc.scenario)
    lti = dataclasses.replace(lpv, p=lpv.p[:, :0], names=lpv.names._replace(p=()))
    for first, second, panels in ((lpv, lti, 3), (lti, lpv, 2)):
        figure = second.plot(first.plot())
        assert len(figure.axes) == panels
        assert sum(line.get_gid() == "run" for line in figure.axes[1].lines) == 2


def test_a_run_plots_tabulates_and_animates(disc):
    run = dpc.simulate(disc.controller, disc.scenario)
    figure = run.plot(run.plot(label="$a^$"), label="_b")
    figure.canvas.draw()  # This fails if a label is read as mathematics.
    assert [panel.get_ylabel() for panel in figure.axes] == ["angle", "voltage", "sinc(angle)"]
    assert len(figure.axes[0].get_legend().texts) == 4
    np.testing.assert_array_equal(figure.axes[1].lines[0].get_ydata(), run.u[:, 0])
    frame = run.to_pandas()
    assert (frame["angle"].iloc[0], frame["status"].iloc[0], frame.index[1]) == (
        -0.9,
        "SOLVED",
        0.075,
    )
    assert "RMS error" in run._repr_html_()
    short = jax.tree.map(lambda leaf: leaf[:3] if leaf.shape[:1] == (160,) else leaf, run)
    assert short.animate()._repr_html_().count("data:image/png") == 3


def test_mismatched_parts_are_named(disc, academic):
    plant = disc.scenario.plant
    for call, message in [
        (lambda: dpc.Scenario(plant, np.ones((5, 2))), "reference must have shape"),
        (lambda: dpc.Scenario(plant, np.ones(5), noise=0.1), "needs a key"),
        (lambda: dpc.Scenario(academic.scenario.plant, np.ones(5)), "p must give"),
        (
            lambda: dpc.simulate(disc.controller, dpc.Scenario(plant, np.ones(5), 0.0)),
            "x0 must have",
        ),
        (
            lambda: dpc.simulate(disc.controller, dpc.Scenario(plant.rig(), np.ones(5))),
            "dt = 0.075",
        ),
        (lambda: dpc.simulate(academic.controller, disc.scenario), "scheduling=Frozen"),
    ]:
        with pytest.raises(ValueError, match=message):
            call()
