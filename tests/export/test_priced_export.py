"""A price and its forecast in C, in an FMU and in `lpvdpc step`."""

import contextlib
import io
import json
import sys

import numpy as np
import pytest
from fmpy.validation import validate_fmu

import lpvdpc_jax as dpc
from lpvdpc_jax.cli.main import main
from tests.export.test_fmu import Instance
from tests.support import tower
from tests.support.exported import Library, missing, run
from tests.support.samples import SAMPLES

needs_c = pytest.mark.skipif(bool(missing("cc")), reason="there is no C compiler")
STEPS, AHEAD = 30, 20
DEMAND, PRICE = tower.days(3, 5)


@pytest.fixture(scope="module")
def controller():
    return dpc.load(SAMPLES / "design-v4.npz").controller


def inputs(step):
    """Of `step(k, y, the coming demand, the coming price)`, which are shorter than the horizon."""
    return tower.run(lambda k, y: step(k, y, DEMAND[k:][:AHEAD], PRICE[k:][:AHEAD]), DEMAND, STEPS)[
        0
    ]


@pytest.fixture(scope="module")
def expected(controller):
    first, past = tower.run(lambda k, y: 0, DEMAND, 1)[2], controller.predictor.past
    rest = dpc.Trajectory(np.tile([60.0, DEMAND[0]], (past, 1)), np.tile(first, past))
    loop = dpc.RealTime(controller, rest)
    found = inputs(lambda k, y, demand, price: loop.step(y, disturbance=demand, price=price)[0][0])
    assert np.ptp(found) > 100
    return found


@needs_c
@pytest.mark.parametrize(("precision", "error"), [("float64", 1e-5), ("float32", 2.0)])
def test_c_takes_a_forecast_and_else_its_own_price(
    controller, expected, tmp_path, precision, error
):
    dpc.export_c(controller, tmp_path, precision=precision)
    flags = ("-Wall", "-Wextra", "-Werror", "-fsyntax-only")
    run("cc", *flags, "controller_example.c", "controller_test.c", folder=tmp_path)
    library = Library(tmp_path)

    def step(k, y, demand, price):
        if not k:
            library.init([60.0, demand[0]], y)
        return library.step(y, 0.0, disturbance=demand[:, None], price=price[:, None])[0][0]

    np.testing.assert_allclose(inputs(step), expected, atol=error)
    answers = []
    for given in (
        {},
        {"price": controller.cost.price},
        {"price": np.nan},
        {"price": [[0.1], [5.0]]},
    ):
        library.init([60.0, 60.0], 4.0)
        u, status = library.step(4.0, 0.0, disturbance=60.0, **given)
        answers.append((round(u[0], 2), status))
    assert answers[0] == answers[1] and answers[2] == (answers[0][0], dpc.Status.NONFINITE)
    assert answers[3][0] > answers[0][0]


@needs_c
def test_an_fmu_has_a_variable_for_each_sample_ahead(controller, expected, tmp_path):
    dpc.export_fmu(controller, path := tmp_path / "tower.fmu")
    assert validate_fmu(str(path)) == []
    with contextlib.closing(Instance(path, tmp_path / "u", {"start.pump": 60.0})) as unit:

        def step(k, y, demand, price):
            values = {"level": y, "forecast.prices": AHEAD - 1, "forecast.loads": AHEAD - 1}
            for name, signal in (("demand", demand), ("price.pump", price)):
                values |= {name + f"[{i}]" * (i > 0): x for i, x in enumerate(signal)}
            return unit.step(3600.0 * k, 3600.0, values, "pump")

        np.testing.assert_allclose(inputs(step), expected, atol=1e-5)


def test_a_line_of_step_needs_no_reference(expected, monkeypatch, capsys):
    y = tower.run(lambda k, y: expected[k], DEMAND, STEPS)[2]
    lines = [
        {"y": y[k], "disturbance": [*DEMAND[k:][:AHEAD]], "price": [*PRICE[k:][:AHEAD]]}
        for k in range(STEPS)
    ]
    lines[0]["applied"] = [60.0, DEMAND[0]]
    text = "\n".join(map(json.dumps, [*lines, lines[1] | {"price": [[1, 2, 3]]}]))
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
    assert main(["step", str(SAMPLES / "design-v4.npz")]) == 0
    *answers, refusal = map(json.loads, capsys.readouterr().out.splitlines())
    np.testing.assert_allclose([each["u"][0] for each in answers], expected, atol=1e-5)
    assert "price must have shape" in refusal["error"]
