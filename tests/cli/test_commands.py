import json
import subprocess
import sys

import jax
import numpy as np
import pytest
import scipy.io
from scipy.integrate import solve_ivp

import lpvdpc_jax as dpc
from lpvdpc_jax.cli import choice, main as entry
from lpvdpc_jax.cli.flags import build_parser
from lpvdpc_jax.cli.logs import load_source
from lpvdpc_jax.learning.arx import ArxSearch

COMMAND = [sys.executable, "-m", "lpvdpc_jax"]
COLUMNS = ["--u", "volts", "--y", "TH", "--p", "sinc(th)"]


@pytest.fixture
def lpvdpc(tmp_path, monkeypatch, capsys):
    """Run the command in this process, and give its exit code and its JSON."""
    monkeypatch.chdir(tmp_path)

    def run(*arguments):
        code = entry.main([*map(str, arguments), "--json"])
        return code, json.loads(capsys.readouterr().out)

    return run


@pytest.fixture
def log(lpvdpc, tmp_path):
    """The paper's disc, recorded with the signal that `excite` gives."""
    flags = ["--scheduling", 1, "--u-min", "-2.5e-1", "--u-max", 0.25, "--hold", 3, "--dt", 0.075]
    code, written = lpvdpc("excite", *flags, "-o", "input.csv")
    time, u = np.loadtxt("input.csv", delimiter=",", skiprows=1).T
    assert (code, len(u)) == (0, written["samples"])
    y = dpc.plants.UnbalancedDisc().record(u, noise=1e-4, key=jax.random.key(0)).y[:, 0]
    table = np.column_stack([time, u, y, np.cos(time)])
    np.savetxt("log.csv", table, delimiter=";", header="time;Volts;th (rad);load", comments="")
    return tmp_path / "log.csv"


def test_a_term_takes_any_name_that_a_column_has(tmp_path):
    time, run = np.arange(9.0), {"amps": np.ones(9), "volts": np.ones(9), "cells": np.ones((9, 2))}
    content = {"run": run | {"time": time, "charge": time, "x": time}, "other": {"x": time}}
    scipy.io.savemat(path := tmp_path / "log.mat", content)

    def source(*terms):
        flags = ["check", str(path), "--u", "amps", "--y", "volts", "--time", "time", "--p", *terms]
        return load_source(build_parser().parse_args(flags))

    found = source("charge", "Charge[-1]^2", "sin(volts)")
    assert found.schedule.names == ("sin(run.volts)",)
    np.testing.assert_array_equal(found.experiments[0].p, np.c_[time[1:], time[:-1] ** 2])
    for term, words in [("x", "matches columns"), ("cells", "several"), ("z", "Cannot read")]:
        with pytest.raises(ValueError, match=words):
            source(term)


@pytest.mark.parametrize("command", [["check"], ["fit", "-o", "c.npz"]])
@pytest.mark.parametrize(
    ("inputs", "flags", "words"),
    [
        (1, ["--horizon", 10**6], "plan of 1,000,000 values, and the limit is 1,000"),
        (1, ["--horizon", 10**6, "--p", "learn"], "in blocks of 100 samples"),
        (1, ["--past", 10**6], "the limit is 2000"),
        (500, [], "500 inputs"),
        (500, ["--p", "learn"], "500 inputs"),
    ],
)
def test_what_is_too_large_is_refused_before_any_work(
    lpvdpc, monkeypatch, command, inputs, flags, words
):
    monkeypatch.setattr(choice, "screen", lambda *_: pytest.fail("The log was screened."))
    np.savez("log.npz", u=np.ones((501, inputs)), y=np.ones(501))
    code, found = lpvdpc(*command, "log.npz", "--u", "u", "--y", "y", *flags)
    assert code == 2 and words in found["error"]


@pytest.mark.parametrize("command", [["check"], ["fit", "-o", "c.npz"]])
def test_too_many_columns_are_refused_before_the_log_is_read(lpvdpc, command):
    code, found = lpvdpc(*command, "absent.csv", "--u", *range(500), "--y", 500)
    assert code == 2 and "500 inputs" in found["error"]


def test_a_learned_horizon_is_refused_once_its_rate_is_known(lpvdpc, log, monkeypatch):
    monkeypatch.setattr(ArxSearch, "models", lambda *_: pytest.fail("The search began."))
    code, found = lpvdpc("check", log, *COLUMNS[:4], "--p", "learn", "--horizon", 50_000)
    assert code == 2 and "the limit is 1,000" in found["error"]


def test_excite_is_just_long_enough_when_it_says_so(lpvdpc):
    sizes = ["--scheduling", 2, "--past", 2, "--horizon", 5]
    for kind in ("uniform", "prbs", "multisine"):
        code, found = lpvdpc("excite", *sizes, "--samples", 43, "--kind", kind)
        data = dpc.plants.Academic().record(found["u"], np.random.default_rng(0).random((43, 2)))
        assert (code, found["samples_needed"]) == (0, 43)
        assert dpc.DataDictionary(data, 2, 5).diagnose().sufficient
    assert lpvdpc("excite", *sizes, "--samples", 42)[0] == 2


def test_check_gives_a_verdict_and_a_figure(lpvdpc, log, capsys):
    code, found = lpvdpc("check", log, *COLUMNS)
    assert (code, found["log"]["dt"], found["predictor"]["p"]) == (0, 0.075, ["sinc(th (rad))"])
    assert found["held_out"]["lpv_helps"]
    assert found["held_out"]["lpv"]["free_run"] < found["held_out"]["lti"]["free_run"]
    assert log.with_name("check.png").read_bytes().startswith(b"\x89PNG")

    log.write_text("".join(log.read_text().splitlines(keepends=True)[:12]))
    assert entry.main(["check", str(log), *COLUMNS]) == 1
    assert "too short" in capsys.readouterr().out
    assert lpvdpc("fit", log, *COLUMNS, "-o", "c.npz")[0] == 1
    assert not log.with_name("c.npz").exists()


def test_fit_passes_its_flags_on(lpvdpc, log):
    flags = [
        "--Q",
        2,
        "--R",
        0.5,
        "--y-max",
        1,
        "--rate-max",
        0.1,
        "--past",
        3,
        "--horizon",
        6,
        "--iterated",
    ]
    code, found = lpvdpc(
        "fit",
        log,
        "--u",
        1,
        "--y",
        2,
        "--p",
        "load^2",
        "th^2",
        *flags,
        "--offset-free",
        "-o",
        "c.npz",
    )
    controller = dpc.load("c.npz")
    record = controller.predictor.dictionary.experiments[0]
    assert (code, found["external"]) == (0, ["load^2"])
    np.testing.assert_allclose(
        record.p, np.hstack([record.y, np.cos(0.075 * np.arange(len(record)))[:, None]]) ** 2
    )
    assert (controller.cost.Q, controller.cost.R, controller.cost.rate) == (2, 0.5, None)
    assert (controller.limits.y, controller.limits.rate) == ((-np.inf, 1), (-0.1, 0.1))
    assert (controller.predictor.past, controller.predictor.horizon, controller.offset_free) == (
        3,
        6,
        0.1,
    )
    assert isinstance(controller.scheduling, dpc.Iterated)


def test_step_drives_the_simulated_disc_and_survives_bad_lines(lpvdpc, log):
    assert lpvdpc("fit", log, *COLUMNS, "--u-min", -0.25, "--u-max", 0.25, "-o", "c.npz")[0] == 0
    bad = [b"", b"{", b"\xff", b"[1]", b'{"y": 0}', b'{"y": "0", "reference": 0}', b"[" * 9999]
    bad += [b'{"y": [0, 1], "reference": 0}', b'{"y": 0, "reference": 0, "r": 1}', b" " * (3 << 20)]
    pipes = dict.fromkeys(("stdin", "stdout", "stderr"), subprocess.PIPE)
    with subprocess.Popen([*COMMAND, "step", "c.npz"], **pipes) as child:

        def ask(line):
            child.stdin.write(line + b"\n")
            child.stdin.flush()
            return json.loads(child.stdout.readline())

        def field(t, x, u):
            return [x[1], 25.5 * u - 1.30964 * np.sin(x[0]) - x[1] / 0.6]

        x = np.array([-0.9, 0.0])
        for k in range(80):
            if k % 8 == 0:
                assert set(ask(bad[k // 8])) == {"error"}
            answer = ask(json.dumps({"y": None if k == 30 else x[0], "reference": [0.5]}).encode())
            assert answer["status"] == ("NONFINITE" if k == 30 else "SOLVED")
            assert abs(answer["u"][0]) <= 0.25
            x = solve_ivp(field, (0, 0.075), x, args=(answer["u"][0],), rtol=1e-8).y[:, -1]
        assert child.communicate()[1] == b"lpvdpc: ready\n"
    assert child.returncode == 0
    assert x[0] == pytest.approx(0.5, abs=0.005)


@pytest.mark.parametrize(
    ("arguments", "message"),
    [
        (["check", "absent.csv", *COLUMNS], "absent.csv"),
        (["check", "log.csv", "--u", "amps", "--y", "th"], "amps"),
        (["check", "log.csv", *COLUMNS, "exit(1)"], "Cannot read the term"),
        (["check", "log.csv", *COLUMNS, "sqrt(load)"], "sqrt(load) holds NaN"),
        (["check", "log.csv"], "--u, --y"),
        (["fit", "log.csv", *COLUMNS, "-o", "log.csv"], "would be lost"),
        (["fit", "log.csv", *COLUMNS, "-o", "no/c.npz"], "folder that exists"),
        (
            ["fit", "log.csv", *COLUMNS, "--past", 2, "-o", "c", "--u-min", 1, "--u-max", 0],
            "lower limit on u",
        ),
        (["fit", "log.csv", *COLUMNS, "--past", 2000, "-o", "c"], "the limit is"),
        (["step", "log.csv"], "not a saved controller"),
        (["demo", "disc", "log.csv"], "Only rig"),
        (["montecarlo", "disc", "--runs", 0], "runs must be"),
    ],
)
def test_a_users_mistake_is_one_line_and_exit_code_2(lpvdpc, log, arguments, message):
    code, found = lpvdpc(*arguments)
    assert code == 2
    assert message in found["error"]


@pytest.mark.parametrize("command", build_parser()._subparsers._group_actions[0].choices)
def test_help(command, capsys):
    with pytest.raises(SystemExit, match="0"):
        entry.main([command, "--help"])
    assert "--json" in capsys.readouterr().out


@pytest.mark.parametrize(("name", "distance"), [("academic", 1e-6), ("disc", 1e-3)])
def test_the_papers_demos(lpvdpc, tmp_path, name, distance):
    code, found = lpvdpc("demo", name)
    assert (code, found["worst_excess"], found["warnings"]) == (0, 0, [])
    assert found["distance_u"] < distance
    assert (tmp_path / f"{name}.png").stat().st_size > 10_000


@pytest.mark.long
def test_the_rig_and_tune_demos(lpvdpc, measured):
    assert lpvdpc("demo", "rig", measured / "rigs" / "disc.csv")[1]["rms_error"] <= 0.17
    found = lpvdpc("demo", "tune")[1]
    assert found["loss_after"] < 0.7 * found["loss_before"]


def test_montecarlo_takes_a_saved_controller_and_keeps_what_it_compiled(
    disc, tmp_path, monkeypatch
):
    dpc.save(tmp_path / "c.npz", disc.controller)
    monkeypatch.setenv("LPVDPC_CACHE", str(tmp_path))
    monkeypatch.delenv("JAX_COMPILATION_CACHE_DIR")
    arguments = [
        *COMMAND,
        "montecarlo",
        "disc",
        "--controller",
        tmp_path / "c.npz",
        "--runs",
        "50",
        "--json",
    ]
    results, kept = [], []
    for _ in range(2):
        done = subprocess.run(arguments, capture_output=True, check=True)
        results.append(json.loads(done.stdout)["mean_loss"])
        kept.append({path: path.stat().st_ino for path in (tmp_path / "compiled").iterdir()})
    expected = dpc.monte_carlo(disc.controller, dpc.examples.draw_disc, 50, jax.random.key(0))
    assert results == pytest.approx([expected.summary().mean_loss] * 2)
    assert kept[0] == kept[1]
    assert max(path.stat().st_size for path in kept[0]) > 30_000
