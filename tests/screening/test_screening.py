import numpy as np
import pytest
from scipy.signal import lfilter

import lpvdpc_jax as dpc
from benchmarks import faults
from benchmarks.field_logs import CASES
from benchmarks.plants import PLANTS
from benchmarks.tasks import record
from lpvdpc_jax.learning.rate import find_every
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.screening.screen import screen


def screened(signals):
    return screen([dpc.Trajectory(*signals)])


@pytest.mark.parametrize("delay", [0, 1, 10, 20, 190])
def test_a_dead_time_is_measured(delay):
    assert screened(faults.dead_time(delay)).delays == (delay,)


def test_each_input_has_its_own_dead_time():
    u = np.repeat(np.random.default_rng(0).uniform(0, 100, (200, 2)), 10, axis=0)
    ovens = faults.oven(4), faults.oven(37)
    y = [40.0] + [ovens[0](a) + ovens[1](b) for a, b in u[:-1]]
    assert screened((u, y + 0.05 * np.random.default_rng(1).normal(size=2000))).delays == (4, 37)


def test_a_daily_input_gets_no_dead_time_of_nearly_a_day():
    rng, hours = np.random.default_rng(0), np.arange(3000) * 2 * np.pi / 96
    sun = np.maximum(np.sin(hours), 0) * (1 + 0.05 * rng.normal(size=3000))
    people = np.roll(sun, 89)  # A load that nobody logs, and that comes a little before the sun.
    heater = np.repeat(rng.uniform(0, 1, 300), 10)
    y = lfilter([0, 0.1], [1, -0.9], heater + 0.5 * sun + people) + 0.002 * rng.normal(size=3000)
    assert screened((np.c_[heater, sun], y)).delays == (0, 0)


def test_select_covers_a_dead_time_and_warns_of_settings_that_do_not():
    data = dpc.Trajectory(*faults.dead_time(20))
    assert dpc.select(data, 30, schedules={}).past > 20
    with pytest.warns(dpc.DataWarning) as caught:
        dpc.select(data, 10, past=[4], schedules={})
    said = " ".join(str(each.message) for each in caught)
    assert "horizon of at least 30" in said and "past of at least 22" in said


@pytest.mark.parametrize("value", [-9999, -127, 85])
def test_fillers_are_named_and_left_out(value):
    found = screened(faults.fillers(value))
    assert f"the filler {value} in rows 300, 900" in found.findings[0]
    assert [len(each) for each in found.experiments] == [300, 599, 1099]


def test_a_lone_spike_is_named():
    u, y = faults.dead_time(0)
    y[1234] += 6
    assert "in row 1234" in screened((u, y)).findings[0]


def test_true_steps_and_rests_on_a_limit_raise_no_alarm():
    u, y = faults.dead_time(0)
    noise = 0.05 * np.random.default_rng(0).normal(size=2000)
    for output in (np.roll(u, 1) + noise, np.clip(y, 30, 55), np.round(y)):
        found = screened((u, output))
        assert not found.findings and not found.refusals


@pytest.mark.parametrize("period", [2 * np.pi, 360, 4096])
def test_a_wrapped_output_is_unwrapped(period):
    u, y = faults.wrapped()
    seen = y * period / (2 * np.pi) % period
    seen = np.floor(seen) if period == 4096 else seen
    found = screened((u, seen))
    assert found.periods == (period,)
    expected = np.diff(np.unwrap(seen, period=period))
    np.testing.assert_allclose(np.diff(found.experiments[0].y[:, 0]), expected, atol=1e-9)


@pytest.mark.parametrize("shift", [0, 1])
def test_an_input_that_only_follows_is_refused(shift):
    data = dpc.Trajectory(*faults.closed_loop(shift))
    for call in (dpc.select, dpc.learn):
        with pytest.raises(ValueError, match="only follows the output"):
            call(data, 10)


@pytest.mark.parametrize("excitation", [{"steps": 8.0}, {"dither": 5.0}])
def test_an_excited_closed_loop_is_kept(excitation):
    found = screened(faults.closed_loop(**excitation))
    assert not found.refusals and not found.findings


@pytest.mark.parametrize("name", PLANTS)
def test_a_clean_record_raises_no_alarm(name):
    found, true = screen([record(PLANTS[name], samples=1000)]), PLANTS[name].delays or [(0, 0)]
    assert not found.repairs and not found.refusals
    assert true[0][1] - 1 <= max(found.delays) <= true[0][1]


def test_measured_records_raise_no_alarm(measured):
    for name, u, y in (
        ("disc.npz", "u", "th"),
        ("tanks.csv", "uEst", "yEst"),
        ("tclab_random.txt", [1, 2], [3, 4]),
        ("tclab_steps.txt", [1, 2], [3, 4]),
        ("dryer.dat", 0, 1),
    ):
        found = screen([dpc.read(measured / "rigs" / name, u=u, y=y)])
        assert not found.repairs and not found.refusals, name


@pytest.mark.parametrize("late", [-1, 0, 1])
def test_a_closed_loop_is_aligned_whichever_was_logged_first(late):
    u, y = faults.closed_loop(steps=8.0)
    found = screened((u[1:-1], y[1 - late :][:1998]))
    first = found.experiments[0]
    assert found.feedback > 0.1 and not found.refusals and bool(found.repairs) == bool(late)
    start = int(np.flatnonzero((u[:3] == first.u[0, 0]) & (y[:3] == first.y[0, 0]))[0])
    np.testing.assert_array_equal(first.y[:100, 0], y[start : start + 100])


def test_a_few_steps_are_no_feedback(measured):
    assert not screen(
        [dpc.read(measured / "rigs" / "tclab_steps.txt", u=[1, 2], y=[3, 4])]
    ).feedback


def test_a_false_first_reading_is_left_out():
    u, y = faults.dead_time(0)
    y[0] -= 15
    assert "in row 0," in screened((u, y)).findings[0]


def test_a_swing_over_the_top_does_not_make_the_plant_look_slow():
    data = record(PLANTS["pendulum"], samples=20_000)
    assert np.ptp(data.y) > 15
    assert find_every(screen([data])) == 1 and Record([data]).passes() > 50
    u, y = CASES["thermostat"].record()
    assert find_every(screen([dpc.Trajectory(u, y)])) > 2
