"""Scheduling functions of inputs and earlier samples, dead times and periods in a dictionary."""

import numpy as np
import pytest

import lpvdpc_jax as dpc

U, Y = np.random.default_rng(0).uniform(-1, 1, (2, 80, 1))
DATA = dpc.Trajectory(U, Y, names={"u": ["valve"], "y": ["flow"]})


def test_terms_in_inputs_and_earlier_samples():
    schedule = dpc.Schedule(["valve^2", "tanh(flow[-2])", "valve[-1]"], "flow", "valve")
    expected = np.hstack([U[2:] ** 2, np.tanh(Y[:-2]), U[1:-1]])
    np.testing.assert_allclose(schedule(Y, U), expected)
    record = DATA.with_schedule(schedule)
    np.testing.assert_allclose(record.p[-78:], expected)
    assert record.names.p == ("valve^2", "tanh(flow[-2])", "valve[-1]")
    with pytest.raises(ValueError, match="Pass u as well"):
        schedule(Y)


def test_a_window_ends_with_the_present_sample():
    schedule = dpc.Windowed(lambda u, y: u[-1] * (y[-1] - y[0]), samples=2)
    np.testing.assert_allclose(schedule(Y, U), U[1:] * np.diff(Y, axis=0))
    with pytest.raises(ValueError, match="Give a longer record"):
        DATA[:1].with_schedule(schedule)


def test_a_dead_time_costs_no_data():
    y = np.zeros(80)
    for k in range(31, 80):
        y[k] = 0.8 * y[k - 1] + U[k - 31, 0]
    data = dpc.Trajectory(U, y)
    predictor = dpc.Predictor(dpc.DataDictionary(data[:45], 31, 35, delay=30))
    np.testing.assert_allclose(predictor(data[:45], U[45:])[:, 0], y[45:], atol=1e-8)
