"""The one equation: its hand-written derivatives, and its three users."""

from dataclasses import replace

import jax
import numpy as np
import pytest
import scipy.signal

import lpvdpc_jax as dpc
from lpvdpc_jax.learning.arx import ArxSearch
from lpvdpc_jax.learning.filtering import run
from lpvdpc_jax.learning.model import blank, whitening
from lpvdpc_jax.learning.record import Record
from lpvdpc_jax.learning.sensitivity import jacobian


def random_model(channels, units, samples, observed, named, degree=0):
    rng, (nu, ny, externals) = np.random.default_rng(0), channels
    parts = [
        dpc.Trajectory(*(rng.normal(size=(rows, size)) for size in channels)) for rows in (50, 30)
    ]
    record, delays = Record(parts).curved(degree, True), tuple(range(nu))
    schedule = dpc.Schedule("tanh(a)", list("ab")[:ny]) if named else None
    model = blank(record, delays, 3, samples, schedule)
    model = replace(model, whiten=whitening(record, samples, delays))
    for _ in range(units):
        model = model.with_unit(rng.normal(size=samples * (nu + ny)), 0.3, True)
    model = model.observing(observed, 0.4, 0.2) if observed else model
    assert model.equation.externals == externals
    return model.moved(0.03 * rng.normal(size=len(model.vector))), record


@pytest.mark.parametrize(
    "kind",
    [
        ((1, 1, 0), 0, 1, 2, False),
        ((1, 1, 0), 2, 2, 0, False),
        ((2, 2, 1), 2, 3, 3, False),
        ((1, 2, 1), 0, 1, 1, True),
        ((1, 1, 2), 1, 1, 2, False, 3),
        ((1, 1, 1), 0, 1, 0, True, 2),
    ],
    ids=["observer", "units", "all with two outputs", "named", "curves", "curves, simulated"],
)
def test_the_derivatives_are_those_of_finite_differences(kind):
    model, record = random_model(*kind)
    stream = record.pieces(model.equation.history, 20, 60, 8)
    ours = jacobian(model, run(model, record, stream), stream)
    for column, step in zip(ours, 1e-6 * np.eye(len(ours)), strict=True):
        lower, upper = (run(model.moved(s), record, stream).errors for s in (-step, step))
        expected = ((lower - upper) / 2e-6)[stream.predicted]
        np.testing.assert_allclose(column[stream.predicted], expected, atol=1e-6)


def test_numpy_and_jax_give_the_same_step():
    model, record = random_model((2, 2, 1), 2, 3, 3, False)
    stream = record.consecutive(model.equation.history, 50, 8)
    memory, _, errors = run(model, record, stream)
    predicted = (record.y[stream.rows] - errors)[stream.predicted]
    for output in (model.equation.output, jax.jit(model.equation.output)):
        np.testing.assert_allclose(output(memory)[stream.predicted], predicted, atol=1e-12)


@pytest.mark.parametrize("pole", [0.9, 1.0, 1.05])
def test_a_plant_is_found_under_feedback_and_a_wandering_load(pole):
    rng, rows, level, load = np.random.default_rng(0), [], 0.0, 0.0
    for reference in np.repeat(rng.uniform(-1, 1, 60), 30):
        y = level + 0.03 * rng.normal()
        rows.append((u := 1.5 * (reference - y), y))
        load += 0.003 * rng.normal()
        level = pole * level + 0.2 * u + load
    record = Record([dpc.Trajectory(*np.array(rows).T)])
    size, fit = ArxSearch(record, [(0,)]).linear()
    equation, scale = fit.model.equation, record.scales.scale
    _, of_u, of_y = equation.coefficients[0, ::-1, :, 0].T
    assert size.order == 1 and equation.offset_gain[0, 0] > 0.01
    pulse = scipy.signal.lfilter(of_u * scale[1] / scale[0], [1, *-of_y], np.eye(8)[0])
    np.testing.assert_allclose(pulse, 0.2 * pole ** np.arange(8), rtol=0.06)


def test_a_stretch_too_short_to_predict_gives_no_rows():
    """As between two lost readings that are close together."""
    model, record = random_model((1, 1, 0), 2, 2, 0, False)
    memory = run(model, record, record.consecutive(model.equation.history, 50, 8))[0]
    none = memory._replace(window=memory.window[:0], external=memory.external[:0], offset=0.0)
    assert model.equation.output(none).shape == (0, 1)
