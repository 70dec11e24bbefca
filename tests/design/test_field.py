"""Logs as people take them, with the loop closed on the true plant."""

import control
import numpy as np
import pytest
from scipy.signal import lfilter

import lpvdpc_jax as dpc
from benchmarks.field import costs
from benchmarks.field_logs import CASES
from benchmarks.first_tries import TRIES
from benchmarks.guard import kinds
from lpvdpc_jax.design.notes import _of_the_rest

pytestmark = pytest.mark.filterwarnings("error")
POWER = dpc.Limits((0, 100))


def design(data, limits=POWER, **options):
    return dpc.design(data, limits, progress=False, **options)


def responses(controller, readings, reference, u0, y0):
    past = controller.predictor.past
    loop = dpc.RealTime(controller, dpc.Trajectory(np.full(past, u0), np.full(past, y0)))
    return np.array([loop.step(float(y), reference)[0][0] for y in readings])


@pytest.fixture(scope="module")
def single():
    return design(TRIES["A single step"].record())


def test_a_single_step_gives_a_modest_controller_and_a_note(single):
    said = " ".join(single.findings)
    assert single.trusted and "never seen" in said and "dead time of" not in said
    assert "the fit assumes" not in said
    assert single.controller.every > 5 and single.learned.name == "none (LTI)"
    assert TRIES["A single step"].settled_error(single.controller) < 0.5


def test_a_brief_rest_that_the_fit_prolongs_is_told():
    u, rng = np.r_[np.zeros(8), np.ones(92)], np.random.default_rng(0)
    y = lfilter([0, 0.1], [1, -0.9], u) + 0.001 * rng.normal(size=100)
    with pytest.warns(dpc.DataWarning, match="too short"):
        plant = dpc.learn(dpc.Trajectory(u, y), 10, progress=False)._plant
    (note,) = _of_the_rest(plant, list(plant.screening.experiments))
    assert f"assumes {len(plant.record) - 100} more rows" in note and len(plant.record) > 100


def test_an_offset_and_a_reversed_input_change_nothing(single):
    data = TRIES["A single step"].record()
    other = design(dpc.Trajectory(-data.u, data.y + 101_325, dt=data.dt), dpc.Limits((-100, 0)))
    readings = np.linspace(124, 128, 100)
    ours = responses(single.controller, readings, 130.0, 25.0, 124.0)
    theirs = responses(other.controller, readings + 101_325, 101_455.0, -25.0, 101_449.0)
    assert other.trusted and np.ptp(ours) > 2
    np.testing.assert_allclose(-theirs, ours, atol=0.02 * np.ptp(ours))


def test_a_step_before_the_first_row_needs_the_input_before_it():
    first = TRIES["A step before the first row"]
    with pytest.raises(ValueError, match=r"Log some rest first.*u_before"):
        design(first.record())
    result = design(first.record(), u_before=0, horizon=240)
    assert result.trusted and result.controller.predictor.horizon == 240
    assert first.settled_error(result.controller) < 0.5


def test_control_dt_gives_a_controller_for_that_rate():
    case = CASES["staircase"]
    data = dpc.Trajectory(*case.record(), dt=case.dt)
    result = design(data, control_dt=8.0)
    assert result.trusted and result.twin.dt == 8.0
    slow = type(case)(**vars(case) | {"dt": 8.0, "delay": 2, "hold": 150, "substeps": 4})
    assert costs(slow, result.controller)[0] < 1.15 * case.yardstick(6, 100)
    for wrong, message in ((5.0, "whole multiple"), (0.0, "whole multiple"), (400.0, "under 50")):
        with pytest.raises(ValueError, match=message):
            design(data, control_dt=wrong)
    with pytest.raises(ValueError, match="no dt"):
        design(dpc.Trajectory(data.u, data.y), control_dt=8.0)


@pytest.mark.parametrize(("name", "late"), [("routine operation", 1), ("drum level", 0)])
@pytest.mark.long
def test_a_log_under_feedback_gives_a_controller_as_good_as_the_best_pid(name, late):
    case = CASES[name]
    u, y = case.record()
    result = design(dpc.Trajectory(u[late:], y[: len(y) - late], dt=case.dt))
    nominal, stronger, _ = np.array(costs(case, result.controller)) / case.yardstick(8, 200)
    assert result.trusted and nominal < 1.15 and stronger < 1.6
    assert result.twin.reliable and result.twin.drift[0] > 0


@pytest.mark.parametrize("pole", [0.9, 1.04])
def test_the_margins_are_python_controls(pole):
    rng, rows, level, sent = np.random.default_rng(0), [], 0.0, 0.0
    for reference in np.repeat(rng.uniform(-1, 1, 40), 25):
        y = level + 0.002 * rng.normal()
        rows.append((2 * (reference - y) + 0.3 * rng.normal(), y))
        level, sent = pole * level + 0.1 * sent, rows[-1][0]
    result = design(dpc.Trajectory(*np.array(rows).T, dt=0.1), dpc.Limits((-9, 9)), horizon=16)
    assert result.controller.every == 1

    # The controller's transfer function, from its answer to a pulse. It integrates once.
    pulses = [responses(result.controller, h * np.eye(600)[0], 0.0, 0.0, 0.0) for h in (1e-3, 0)]
    taps, omega = np.diff(np.subtract(*pulses), prepend=0) / 1e-3, np.geomspace(1e-3, 3.1, 1500)
    z = np.exp(1j * omega)
    loop = -np.polyval(taps[::-1], 1 / z) / (1 - 1 / z) * 0.1 / (z * (z - pole))
    gains, phases, _, _, crossovers, _ = control.stability_margins(control.frd(loop, omega), True)
    ours = result.stability
    assert ours.gain_margin == pytest.approx(gains[gains > 1].min(), rel=0.03)
    assert ours.lower_gain_margin == pytest.approx(gains[gains < 1].max(initial=0), abs=0.02)
    assert (ours.lower_gain_margin > 0) == (pole > 1)
    assert ours.phase_margin == pytest.approx(phases.min(), rel=0.03)
    assert ours.delay_margin == pytest.approx(
        0.1 * np.min(np.radians(phases) / crossovers), rel=0.04
    )


@pytest.mark.long
def test_a_sensor_that_holds_its_readings_is_seen_to_fall_out_whatever_the_horizon():
    case = CASES["slow analyser"]
    data = dpc.Trajectory(*case.record(0), dt=case.dt)
    controller = design(data, dpc.Limits(case.bounds), horizon=60).controller
    found = kinds(case.name, controller)
    assert found["falls out"] and found["lost"] and controller.guard.bridge < 60
