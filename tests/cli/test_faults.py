"""Records that would mislead a fit, through the commands, and in a closed loop afterwards."""

import io
import json
import sys

import numpy as np
import pytest

import lpvdpc_jax as dpc
from benchmarks import faults
from benchmarks.plants import PLANTS
from lpvdpc_jax.cli.main import main


@pytest.fixture
def lpvdpc(tmp_path, monkeypatch, capsys):
    """Run a command on a record, and give its exit code and its JSON."""
    monkeypatch.chdir(tmp_path)

    def run(command, record, *flags):
        np.savetxt("log.csv", np.column_stack(record), "%.10g", ",", header="u,y", comments="")
        output = ["-o", "c.npz"] * (command == "fit")
        code = main(
            [command, "log.csv", "--u", "u", "--y", "y", *map(str, flags), *output, "--json"]
        )
        return code, json.loads(capsys.readouterr().out)

    return run


@pytest.mark.parametrize("name", ["Dead time of 20", "A wrapped angle"])
def test_fit_names_the_fault_and_the_loop_settles(name):
    said, _, error = faults.through("fit", name).rpartition("; off by ")
    assert said == "Named; exit 0" and float(error) < 0.01


def test_a_wrapped_loop_takes_the_short_way(lpvdpc):
    lpvdpc("fit", faults.wrapped(), "--u-min", -1, "--u-max", 1)
    controller = dpc.load("c.npz")
    past = controller.predictor.past
    state = controller.init(dpc.Trajectory(np.zeros(past), np.full(past, 3.0)))
    plan = controller.step(state, 3.0, -3.0)[1]
    assert plan.u[0, 0] > 0.01 and np.ptp(plan.y) < 0.4
    with pytest.raises(ValueError, match="wraps"):
        controller.replace(limits=dpc.Limits(y=(-1, 1)))


@pytest.mark.parametrize("command", ["check", "fit"])
def test_fillers_are_named_and_feedback_and_noise_are_refused(lpvdpc, command, tmp_path):
    code, found = lpvdpc(command, faults.closed_loop(1))
    assert code == 1 and "only follows" in found["diagnosis"]["problems"][0]
    u = faults.dead_time()[0]
    code, found = lpvdpc(command, (u, np.random.default_rng(0).normal(size=2000)))
    assert (code, found["diagnosis"]["sufficient"]) == (1, False)
    assert not (tmp_path / "c.npz").exists()
    code, found = lpvdpc(command, faults.fillers())
    assert code == 0 and "rows 300, 900" in found["screening"]["findings"][0]


def test_a_horizon_within_the_dead_time_gets_the_value_that_it_needs(lpvdpc):
    found = lpvdpc("check", faults.dead_time(), "--horizon", 10)[1]
    assert "horizon of at least 30" in found["warnings"][0]


@pytest.mark.parametrize("terms", [["auto"], ["learn"], ["u", "u^2", "y[-1]"]])
def test_check_and_fit_make_the_same_choice(lpvdpc, terms):
    record = PLANTS["valve"].record(samples=500)
    (code, checked), (_, fitted) = (lpvdpc(c, record, "--p", *terms) for c in ("check", "fit"))
    assert code == 0 and checked["predictor"] == fitted["predictor"]
    assert checked["held_out"]["lpv_helps"] == bool(checked["predictor"]["p"])
    assert isinstance(dpc.load("c.npz").scheduling, dpc.Linearized) == (terms != ["auto"])


def test_step_starts_from_the_input_that_holds_the_output(lpvdpc, monkeypatch, capsys):
    flags = ["--p", "y", "y^2", "--u-min", 90, "--u-max", 110, "--offset-free"]
    assert lpvdpc("fit", PLANTS["cstr"].record(samples=1000), *flags)[0] == 0
    line = io.BytesIO(b'{"y": [0.1], "reference": [0.1]}\n')
    monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(line))
    main(["step", "c.npz"])
    answer = json.loads(capsys.readouterr().out)
    assert answer["u"][0] == pytest.approx(103.41, abs=0.5)
    assert "the input that holds y: 103." in answer["message"]
