import jax
import numpy as np
import pytest
from IPython.core.formatters import DisplayFormatter

import lpvdpc_jax as dpc
from tests.support.oracles import System, hankel

KEY = jax.random.key(0)


def academic_record(samples):
    plant = dpc.plants.Academic()
    return plant.record(dpc.signals.uniform(KEY, 60), plant.scheduling(60))[:samples]


def diagnose(data, past=2, horizon=5, **options):
    return dpc.DataDictionary(data, past, horizon).diagnose(**options)


def test_example_1_needs_43_samples():
    short, enough = diagnose(academic_record(42)), diagnose(academic_record(43))
    assert (short.sufficient, short.samples_needed, short.rank) == (False, 43, 36)
    assert "at least 43" in str(short)
    assert (enough.sufficient, enough.rank, enough.rank_needed) == (True, 37, 37)


def test_the_papers_test_passes_too_early():
    assert [diagnose(academic_record(n)).input_exciting for n in (26, 27)] == [False, True]
    assert not diagnose(academic_record(27)).sufficient


def test_a_past_longer_than_the_lag_asks_for_no_impossible_rank():
    report = diagnose(academic_record(60), past=4)
    assert (report.sufficient, report.order) == (True, 2)


def test_repeating_an_experiment_adds_nothing():
    assert not diagnose([academic_record(42)] * 3).sufficient


@pytest.mark.parametrize(
    ("change", "message"),
    [
        (lambda u, y, p: (u * [1, 0] + 2, y, p), "Input 'u1' is constant"),
        (lambda u, y, p: (u, y * [0, 1], p), "Output 'y0' is constant"),
        (lambda u, y, p: (u[:, [0, 0]] * [1, -3], y, p), "'u1' duplicates 'u0'"),
        (lambda u, y, p: (u, y, 0.5 + 1e-6 * p), "'p' hardly varies"),
        (lambda u, y, p: (np.sin(np.arange(300)[:, None] * [0.3, 0.7]), y, p), "not rich enough"),
    ],
)
def test_diagnosis_names_the_cause(change, message):
    data = System.random(0).record(300, noise=0.01)
    assert diagnose(data).sufficient
    report = diagnose(dpc.Trajectory(*change(*map(np.asarray, (data.u, data.y, data.p)))))
    assert not report.sufficient
    assert message in str(report)


def test_outputs_as_scheduling_are_no_fault():
    data = System.random(0, np_=0).record(300, noise=0.01).with_schedule(lambda y: y)
    assert diagnose(data, past=3, form="recursive").sufficient


def test_no_window_crosses_from_one_experiment_to_the_next():
    system = System.random(1)
    parts = [system.record(samples, seed) for seed, samples in enumerate((30, 3, 12))]
    dictionary = dpc.DataDictionary(parts, 2, 3)
    expected = np.concatenate([hankel(np.asarray(parts[i].y), 5) for i in (0, 2)], axis=-1)
    np.testing.assert_array_equal(dictionary.hankel("y"), expected.reshape(10, -1))
    first = np.kron(parts[0].p[0], parts[0].u[0])
    np.testing.assert_array_equal(dictionary.hankel("pu")[:2, 0], first)


def test_trajectory_shapes_names_and_frames():
    data = dpc.Trajectory([1, 2, 3], [4, 5, 6], dt=0.5, names={"y": ["<b>angle"]})
    assert (data.u.shape, data.p.shape, len(data[1:])) == ((3, 1), (3, 0), 2)
    assert data.to_pandas().loc[1.0, "<b>angle"] == 6
    shown = DisplayFormatter().format(data)[0]
    assert "&lt;b&gt;angle" in shown["text/html"]
    assert shown["text/plain"] == str(data)


@pytest.mark.parametrize(
    ("build", "message"),
    [
        (lambda: dpc.Trajectory([1, np.nan], [1, 2]), "u holds NaN or infinity, first at index 1"),
        (lambda: dpc.Trajectory([1, 2], [1, 2], [np.inf, 1]), "p holds NaN"),
        (lambda: dpc.Trajectory(np.ones(4), np.ones((1, 4))), "y has 1 samples and u has 4"),
        (lambda: dpc.Trajectory(np.ones((2, 1, 1)), [1, 2]), "u must have shape"),
        (lambda: dpc.Trajectory(["a"], [1]), "u must be an array of real numbers"),
        (lambda: dpc.Trajectory([1], [1], dt=0), "dt must be"),
        (lambda: dpc.DataDictionary(academic_record(9), 0, 5), "past must be"),
        (lambda: dpc.DataDictionary([academic_record(9), dpc.Trajectory([1], [1])], 2, 5), "same"),
        (lambda: diagnose(academic_record(9), horizon=10_000), "the limit is 2000"),
        (lambda: dpc.Schedule("__import__('os')"), "Cannot read the term"),
        (lambda: dpc.signals.uniform(KEY, 5, bounds=(1, -1)), "bounds has a lower"),
    ],
)
def test_bad_input_is_named(build, message):
    with pytest.raises(ValueError, match=message):
        build()


def test_schedule_and_sinc():
    schedule = dpc.Schedule(["sinc(Th)", " w ^2", "cos(th)^2"], ["th", "w"])
    np.testing.assert_allclose(schedule(np.array([2.0, -3])), [np.sin(2) / 2, 9, np.cos(2) ** 2])
    x = np.array([0, 1e-5, 9e-4, 1.1e-3, 3])
    np.testing.assert_allclose(dpc.sinc(x), np.sinc(x / np.pi), 1e-15)
    assert jax.grad(jax.grad(dpc.sinc))(0.0) == pytest.approx(-1 / 3)


def test_excitation_signals():
    bounds = ([-1.0, 2.0], [3.0, 2.5])
    levels = np.asarray(dpc.signals.uniform(KEY, 99, 2, bounds=bounds, hold=4))
    assert levels.shape == (99, 2)
    assert np.all((levels >= bounds[0]) & (levels <= bounds[1]))
    assert len(np.unique(levels[:, 0])) == 25

    bits = np.asarray(dpc.signals.prbs(KEY, 127))[:, 0]
    assert {bits @ np.roll(bits, shift) for shift in range(1, 127)} == {-1}

    waves = np.asarray(dpc.signals.multisine(KEY, 100, band=(0.1, 0.3)))[:, 0]
    spectrum = np.abs(np.fft.rfft(waves))
    np.testing.assert_allclose(
        spectrum / spectrum[5], (np.arange(51) >= 5) & (np.arange(51) <= 15), atol=1e-12
    )
    assert np.abs(waves).max() == pytest.approx(1)
