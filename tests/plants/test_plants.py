import control
import diffrax
import jax
import jax.numpy as jnp
import numpy as np
import pytest
from scipy.integrate import solve_ivp
from scipy.signal import cont2discrete, dlsim

import lpvdpc_jax as dpc
from tests.support.oracles import central_differences

A, B, C = np.array([[0, 1], [-40.0, -0.7]]), np.array([[0], [25.0]]), np.array([[1.0, 0]])
ALTERNATING = (-1.0) ** np.arange(40)


def linear(t, x, u, args):
    return args * A @ x + B @ u


def position(t, x, u, args):
    return x[0]


def exact_response():
    return dlsim(cont2discrete((A, B, C, np.zeros((1, 1))), 0.2), ALTERNATING, x0=[1, 0])[1]


@pytest.mark.parametrize("options", [{}, {"solver": diffrax.Dopri8()}, {"substeps": 200}])
def test_case_13_an_alternating_input_meets_an_exact_hold(options):
    plant = dpc.plants.ODE(linear, 0.2, 2, output=position, args=1.0, **options)
    np.testing.assert_allclose(plant.record(ALTERNATING, x0=[1, 0]).y, exact_response(), atol=1e-8)


def test_an_ode_has_both_modes_of_derivative():
    def value(x):
        plant = dpc.plants.ODE(linear, 0.2, 2, output=position, args=x[0])
        return plant.record(ALTERNATING[:5], x0=[x[1], 0]).y[-1, 0]

    expected = central_differences(jax.jit(value), [1.0, 0.5], 1e-5)
    for mode in (jax.jacfwd, jax.grad):
        np.testing.assert_allclose(jax.jit(mode(value))(jnp.array([1.0, 0.5])), expected, 1e-5)


def tank(t, x, u, a):
    return u - a * jnp.sqrt(x)


def by_scipy(field, x0, duration):
    found = solve_ivp(lambda t, x: field(x), (0, duration), [x0], "LSODA", rtol=1e-12, atol=1e-13)
    return found.y[0, -1]


def test_a_rejected_step_an_empty_start_and_a_failed_run_spoil_no_gradient():
    def level(point):
        plant = dpc.plants.ODE(tank, 1.0, 1, args=point[0])
        return plant.record(jnp.full(4, point[1]), x0=point[2:]).y[3, 0]

    # The last tank is pumped empty, and then leaves its domain.
    points = np.array([[2, 0.3, 1], [0.5, 0.3, 0], [2, -1, 1]])
    found = jax.jit(jax.vmap(jax.grad(level)))(points)
    assert found[0, 0] == pytest.approx(-0.0225, 1e-3)
    for point, gradient in zip(points[:2], found, strict=False):
        expected = central_differences(
            lambda v, x0=point[2]: by_scipy(lambda x: v[1] - v[0] * np.sqrt(abs(x)), x0, 3),
            point[:2],
            1e-4,
        )
        np.testing.assert_allclose(gradient[:2], expected, 1e-5)
    assert np.isnan(found[2]).all()


def test_the_gradient_holds_where_a_flow_turns():
    def valve(t, x, u, a):
        return u - a * jnp.sign(x) * jnp.sqrt(jnp.abs(x))

    def level(a):
        return dpc.plants.ODE(valve, 1.0, 1, args=a).record(-np.ones(2), x0=[1.0]).y[1, 0]

    expected = central_differences(
        lambda a: by_scipy(lambda x: -1 - a[0] * np.sign(x) * np.sqrt(abs(x)), 1, 1), [0.7], 1e-4
    )
    assert jax.grad(level)(0.7) == pytest.approx(expected[0], 1e-3)


def test_a_fast_plant_at_rest_has_its_exact_first_and_second_derivatives():
    def response(u, pole):
        plant = dpc.plants.ODE(lambda t, x, u, a: u - a * x, 0.2, 1, args=pole)
        return plant.record(jnp.full(2, u)).y[1, 0]

    gain, change = jax.jit(jax.value_and_grad(jax.jacfwd(response), 1))(0.0, 40.0)
    assert gain == pytest.approx((1 - np.exp(-8)) / 40, 1e-5)
    assert change == pytest.approx((9 * np.exp(-8) - 1) / 40**2, 1e-3)


@jax.custom_vjp
def reverse_only(x):
    return 2 * x


reverse_only.defvjp(lambda x: (2 * x, None), lambda _, pull: (2 * pull,))


@pytest.mark.parametrize(("count", "twice"), [(100, lambda x: 2 * x), (1, reverse_only)])
def test_many_parameters_and_a_custom_reverse_rule_have_gradients(count, twice):
    def end(weights):
        plant = dpc.plants.ODE(lambda t, x, u, w: -twice(w.mean() * x), 0.5, 1, args=weights)
        return plant.record(np.zeros(2), x0=[1.0]).y[1, 0]

    np.testing.assert_allclose(jax.grad(end)(jnp.ones(count)), -np.exp(-1) / count, 1e-8)


def test_a_stiff_plant_is_told_of_the_step_limit_and_the_stiff_solver():
    def record(**options):
        plant = dpc.plants.ODE(lambda t, x, u, args: (u - x) / 1e-5, 0.2, 1, **options)
        return plant.record(ALTERNATING[:4]).y[1:, 0]

    for options, limit in (({}, "max_steps=4096"), ({"substeps": 20}, "substeps=20")):
        with pytest.raises(ValueError, match=f"{limit} .*Kvaerno5"):
            record(**options)
    for options in ({"max_steps": 20_000}, {"solver": diffrax.Kvaerno5()}):
        np.testing.assert_allclose(record(**options), ALTERNATING[:3], atol=1e-8)
    with pytest.raises(ValueError, match="max_steps must be"):
        record(max_steps=0)


def test_time_runs_on_and_a_failed_integration_is_not_passed_off():
    clock = dpc.plants.ODE(lambda t, x, u, args: 2 * t + u * x**2, 0.5, 1)
    np.testing.assert_allclose(clock.record(np.zeros(4)).y[:, 0], [0, 0.25, 1, 2.25], atol=1e-9)
    with pytest.raises(ValueError, match="plant's output holds NaN"):
        clock.record(np.full(4, 100.0))


@pytest.mark.parametrize(
    ("plant", "parameters", "size", "tolerance"),
    [
        (
            dpc.plants.UnbalancedDisc,
            (0.07 * 9.8 * 0.42e-3 / 2.2e-4, 1 / 0.6, 15.3 / 0.6, 0),
            0.25,
            1e-6,
        ),
        (dpc.plants.UnbalancedDisc.rig, (11.33985**2, 1.332834, 28.13616, 6.06273), 3.0, 1e-3),
    ],
)
def test_the_discs_follow_their_published_equations(plant, parameters, size, tolerance):
    gravity, damping, gain, friction = parameters
    inputs, x, expected = size * np.sin(np.arange(30) / 3), [-0.9, 0.0], []

    def field(t, x, u):
        return [
            x[1],
            gain * u - gravity * np.sin(x[0]) - damping * x[1] - friction * np.tanh(x[1] / 1e-3),
        ]

    for u in inputs:
        expected.append(x[0])
        x = solve_ivp(field, (0, plant().dt), x, "LSODA", args=(u,), rtol=1e-11, atol=1e-12).y[
            :, -1
        ]
    np.testing.assert_allclose(
        plant().record(inputs, x0=[-0.9, 0]).y[:, 0], expected, atol=tolerance
    )


def test_systems_of_python_control_are_plants():
    nonlinear = control.nlsys(
        lambda t, x, u, params: A @ x + B @ u,
        lambda t, x, u, params: x[:1],
        states=2,
        inputs=1,
        outputs=1,
    )
    for system in (control.ss(A, B, C, 0), nonlinear):
        found = dpc.plants.from_control(system, 0.2).record(ALTERNATING, x0=[1, 0])
        np.testing.assert_allclose(found.y, exact_response(), atol=1e-8)
    discrete = control.tf([2, 1], [1, -0.5], 0.1)
    found = dpc.plants.from_control(discrete).record(ALTERNATING)
    np.testing.assert_allclose(
        found.y[:, 0], control.forced_response(discrete, U=ALTERNATING).outputs
    )
    assert found.dt == 0.1
    with pytest.raises(ValueError, match="Give its sampling time"):
        dpc.plants.from_control(control.tf(1, [1, 1]))


def test_the_controller_is_a_system_of_python_control():
    system = control.ss(A, B, C, 0).sample(0.2)
    plant = dpc.plants.from_control(system)
    data = plant.record(dpc.signals.uniform(jax.random.key(0), 40))
    predictor = dpc.Predictor(dpc.DataDictionary(data, 2, 5))
    controller = dpc.Controller(
        predictor, dpc.Cost(1.0, 0.01), dpc.Limits(u=(-1, 1)), solver=dpc.ActiveSet()
    )
    block = dpc.to_iosystem(controller, dpc.Trajectory(np.zeros(2), np.zeros(2)))
    loop = control.interconnect(
        [system, block], inputs=["r[0]"], outputs=["y[0]"], ignore_outputs=["status"]
    )
    found = control.input_output_response(loop, 0.2 * np.arange(15), np.full(15, 0.5))
    expected = dpc.simulate(controller, dpc.Scenario(plant, np.full(15, 0.5)))
    np.testing.assert_allclose(np.ravel(found.outputs), expected.y[:, 0], atol=1e-10)
