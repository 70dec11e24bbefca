"""The record that the tests of log formats write, and the check that it came back."""

from datetime import datetime, timedelta

import numpy as np
import pytest

from lpvdpc_jax.logs.reader import read_log

COUNT = 60
U = np.random.default_rng(0).uniform(-1, 1, COUNT).round(2)
Y = (20 + np.cumsum(U)).round(2)
T = 0.002 * np.arange(COUNT)


def at(seconds):
    return datetime(2024, 3, 20, 12, 30) + timedelta(seconds=float(seconds))


def lines(line):
    """`line` takes the number of a sample, and its u and y as text."""
    return "".join(line(k, f"{U[k]:.2f}", f"{Y[k]:.2f}") + "\n" for k in range(COUNT))


def assert_record(source, step, notes=(), u="volts", y="speed", **options):
    """One experiment with U and Y, and one note that holds each of `notes`."""
    log = read_log(source, u=u, y=y, **options)
    (data,) = log.experiments
    np.testing.assert_array_equal(np.hstack([data.u, data.y]), np.c_[U, Y])
    assert data.dt == (step and pytest.approx(step, rel=0.01))
    assert len(log.notes) == len(notes), log.notes
    assert all(any(part in note for note in log.notes) for part in notes), log.notes
    return data
