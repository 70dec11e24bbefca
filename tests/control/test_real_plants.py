"""Offsets, unknown future scheduling, the terminal constraint and adaptation."""

import jax
import jax.numpy as jnp
import numpy as np
import pytest

import lpvdpc_jax as dpc
from tests.support.oracles import System, central_differences

KEY = jax.random.key(0)


@pytest.mark.parametrize("form", ["recursive", "multistep"])
def test_offset_free_disc_with_a_disturbance_and_a_wrong_gain(disc, solver, form):
    plant = dpc.plants.UnbalancedDisc(gain=0.8 * disc.scenario.plant.gain)
    scenario = dpc.Scenario(plant, np.full(300, 0.5), disturbance=np.repeat([0, 0.05], [60, 240]))
    predictor = dpc.Predictor(disc.controller.predictor.dictionary, form=form)
    controller = disc.controller.replace(predictor=predictor, solver=solver, offset_free=True)
    assert np.abs(dpc.simulate(controller, scenario).y[-50:] - 0.5).max() <= 1e-4
    if form == "recursive" and isinstance(solver, dpc.ActiveSet):
        assert np.abs(dpc.simulate(disc.controller, scenario).y[-1] - 0.5) > 0.01


def test_offset_free_winds_nothing_up(disc):
    controller = disc.controller.replace(limits=dpc.Limits(u=(-0.03, 0.03)), offset_free=True)

    def recovery(stuck):
        reference = np.repeat([0.0, 1.0, 0.2], [600 - stuck, stuck, 150])
        scenario = dpc.Scenario(disc.scenario.plant, reference, disturbance=-0.005, preview=False)
        run = dpc.simulate(controller, scenario)
        assert np.all(run.u[550:600] == 0.03)
        return run.y[600:]

    np.testing.assert_allclose(recovery(200), recovery(590), atol=1e-4)
    assert abs(recovery(590)[-1, 0] - 0.2) < 1e-4


def test_offset_free_on_the_rigs_model_with_its_encoder(rig):
    scenario = dpc.Scenario(
        rig.scenario.plant, rig.scenario.reference, resolution=2 * np.pi / 2000, preview=False
    )
    run = dpc.simulate(rig.controller.replace(offset_free=True), scenario)
    error = np.abs(run.y - run.reference).reshape(5, 80)[:, -20:].mean(1)
    assert error.max() <= 0.02


def test_swing_up_needs_the_lpv_terms():
    from benchmarks.swing_up import swing_up

    runs = swing_up()
    upright = {name: np.abs(run.y[-40:] - np.pi).max() for name, run in runs.items()}
    assert upright["LPV"] < 0.02
    assert upright["LTI DeePC"] > 0.2
    assert np.abs(runs["LPV"].u).max() <= 10


MODEL = System(
    np.array([[-0.9, 0.5, 0.1], [0.3, 0, 0]])[..., None, None],
    np.array([[1, 0.2, -0.3], [0.5, 0.3, 0]])[..., None, None],
)


def mixed(scheduling, solver, **options):
    """A plant whose p is cos y and then an external signal."""
    plant = dpc.plants.InputOutput(MODEL.model, jnp.cos)
    u, p = dpc.signals.uniform(KEY, 200, 2).T
    data = plant.record(u, p).with_schedule(jnp.cos)
    predictor = dpc.Predictor(dpc.DataDictionary(data, 2, 5))
    limits = dpc.Limits(u=(-1, 1), y=(-0.8, 0.8))
    return plant, dpc.Controller(
        predictor, dpc.Cost(1.0, 0.1), limits, scheduling=scheduling, solver=solver, **options
    )


def first_plan(controller, external, before=(0.0, 0.0, 0.0)):
    history = dpc.Trajectory(np.zeros(3), np.zeros(3), np.array(before))
    return controller.step(controller.init(history), 0.0, 1.0, p=external)[1]


def test_iterated_scheduling_predicts_the_nonlinear_plant(solver):
    external = np.linspace(0, 0.5, 5)
    plant, controller = mixed(dpc.Iterated(jnp.cos, 25, preview=True), solver)
    plan = first_plan(controller, external)
    np.testing.assert_allclose(plan.y, plant.record(plan.u, external).y, atol=1e-7)
    np.testing.assert_allclose(plan.p, np.hstack([np.cos(plan.y), external[:, None]]), atol=1e-7)


def test_frozen_known_and_extrapolated_take_external_signals_as_they_say():
    external, before = np.array([0.09, 0.5, 0.6, 0.7, 0.8]), (0.0, 0.01, 0.04)
    expected = [
        (dpc.Frozen(jnp.cos), np.full(5, 0.09)),
        (dpc.Known(jnp.cos), external),
        (dpc.Extrapolated(jnp.cos, degree=2, window=4), np.arange(3, 8) ** 2 / 100),
    ]
    for scheduling, p in expected:
        controller = mixed(scheduling, dpc.ActiveSet())[1]
        plan = first_plan(controller, external, before)
        np.testing.assert_allclose(plan.p, np.stack([np.ones(5), p], axis=1), atol=1e-12)
        assert not plan.extrapolated
    outside = first_plan(controller, external + 2, before)
    assert outside.extrapolated
    assert "outside the range" in outside.explain()


def test_robust_limits_hold_for_every_drawn_sequence(solver):
    robust = dpc.Robust(jnp.cos, bounds=([0.6, -1], 1), rate=[0.1, 0.2], samples=6)
    plan = first_plan(mixed(robust, solver)[1], np.zeros(5))
    sequences = np.asarray(robust.sequences([1.0, 0.0], 5))
    assert np.all(np.abs(np.diff(sequences, axis=1)) <= np.array([0.1, 0.2]) + 1e-12)
    assert sequences[..., 0].min() == pytest.approx(0.6)
    u = np.vstack([np.zeros((2, 1)), plan.u])
    outputs = [MODEL.respond(u, np.zeros((3, 1)), np.vstack([p[:1], p[:1], p])) for p in sequences]
    assert plan.ok
    assert np.max(outputs) == pytest.approx(0.8)
    assert plan.y[-1, 0] < 0.79


def test_terminal_constraint_stays_feasible_and_its_cost_never_rises(academic, solver):
    controller = academic.controller.replace(terminal=dpc.Terminal(every_p=True), solver=solver)
    plant, rng = academic.scenario.plant, np.random.default_rng(0)
    feasible = 0
    while feasible < 200:
        p = plant.scheduling(35, rng.integers(40))
        scenario = dpc.Scenario(
            plant, np.full(30, rng.choice([0, 5.0])), rng.uniform(-1, 1, (2, 1)), p=p
        )
        run = dpc.simulate(controller, scenario)
        if run.ok[0]:
            feasible += 1
            assert run.ok.all()
            assert np.diff(run.cost).max() <= 1e-9 * run.cost[0]
            assert abs(run.y[-1, 0]) < 1e-6


def test_the_artificial_set_point_reaches_a_far_reference():
    system = System.random(2, 1, 1)
    predictor = dpc.Predictor(dpc.DataDictionary(system.record(80), 2, 6))
    limits = dpc.Limits(u=(-9, 9), y=(-4, 4), rate=(-0.05, 0.05))
    controller = dpc.Controller(
        predictor, dpc.Cost(1.0, 0.1), limits, terminal=dpc.Terminal(), solver=dpc.ActiveSet()
    )
    for reference, end in ((3.0, 3.0), (50.0, 4.0)):
        run = dpc.simulate(controller, dpc.Scenario(system.plant, np.full(150, reference), p=0.5))
        assert run.ok.all()
        assert np.diff(run.cost).max() <= 1e-9 * run.cost[0]
        assert run.y[-1, 0] == pytest.approx(end, abs=1e-5)


def drifting(adaptation, solver, reference, noise):
    """A plant whose gain doubles at the start."""
    system = System.random(2, 1, 1, 0)
    predictor = dpc.Predictor(dpc.DataDictionary(system.record(100, noise=0.002), 2, 5))
    controller = dpc.Controller(
        predictor,
        dpc.Cost(1.0, 0.0, 0.1),
        dpc.Limits(u=(-2, 2)),
        adaptation=adaptation,
        solver=solver,
    )
    changed = System(system.a, 2 * system.b)
    return dpc.simulate(
        controller, dpc.Scenario(changed.plant, reference, noise=noise, key=KEY, preview=False)
    )


@pytest.mark.parametrize(
    ("options", "solver"), [({"window": 40}, dpc.ActiveSet()), ({"forgetting": 0.95}, dpc.OSQP())]
)
def test_adaptation_learns_and_keeps_what_it_learnt_while_the_plant_sits_still(options, solver):
    busy = np.repeat(np.random.default_rng(0).uniform(-1, 1, 40), 5)
    reference = np.concatenate(
        [busy, np.full(30, 0.5), np.full(20, -1), np.full(3000, 0.5), np.full(20, -1)]
    )
    run = drifting(dpc.Adaptation(**options), solver, reference, 0.002)
    fixed = drifting(None, dpc.ActiveSet(), reference, 0.002)
    assert np.abs(run.y[-10:] + 1).mean() < 0.03 < 0.1 < np.abs(fixed.y[-10:] + 1).mean()
    np.testing.assert_allclose(run.y[-20:], run.y[230:250], atol=0.03)


@pytest.mark.parametrize(
    "options",
    [
        lambda x: {
            "scheduling": dpc.Iterated(jnp.cos),
            "offset_free": x[0],
            "adaptation": dpc.Adaptation(forgetting=x[1]),
        },
        lambda x: {
            "scheduling": dpc.Robust(jnp.cos, bounds=(-1, 1), rate=x[0], samples=2),
            "terminal": dpc.Terminal(100 * x[1]),
        },
        lambda x: {"scheduling": dpc.Tube(jnp.cos, bounds=(-1, 1), rate=x[0], error=x[1] / 50)},
        lambda x: {
            "scheduling": dpc.Extrapolated(jnp.cos),
            "reference_filter": dpc.ReferenceFilter(*x),
        },
    ],
)
def test_features_work_under_jit_vmap_and_grad(options):
    plant, controller = mixed(dpc.Frozen(jnp.cos), dpc.ActiveSet())
    scenario = dpc.Scenario(
        plant, np.repeat([0.5, 1.0, -0.4], 5), p=np.linspace(0, 0.3, 15), disturbance=0.05
    )

    def value(x):
        return jnp.mean(dpc.simulate(controller.replace(**options(x)), scenario).u ** 2)

    both, start = jax.jit(jax.vmap(jax.value_and_grad(value))), np.array([0.1, 0.9])
    expected = central_differences(lambda x: both(x[None])[0][0], start)
    assert np.abs(expected).min() > 1e-7
    np.testing.assert_allclose(both(start[None])[1][0], expected, 1e-5)
