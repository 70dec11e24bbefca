"""`lpvdpc step` beside a plant: times, limits, faults, and a restart."""

import io
import json
import os
import shutil
import subprocess
import sys
import time
from pathlib import Path

import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.base.archive import read_archive, write_archive
from lpvdpc_jax.cli import step as command
from lpvdpc_jax.cli.main import main
from lpvdpc_jax.cli.report import json_line
from lpvdpc_jax.running import realtime
from lpvdpc_jax.storage import files as storage
from lpvdpc_jax.storage.state_file import identity
from tests.support import oven
from tests.support.samples import SAMPLES

LINES = [{"y": [130 + k % 3 / 7], "reference": [140], "time": 2.0 * k} for k in range(14)]
LINES[0]["applied"] = [oven.HOLDING]


@pytest.fixture(scope="module")
def session():
    return command._Session(dpc.load(oven.SAMPLE), identity(oven.SAMPLE))


@pytest.fixture
def step(tmp_path, monkeypatch, capsys, session):
    """The command with a state file. All its starts share one compiled loop."""
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr(dpc.RealTime, "_of_file", lambda *_: session.loop)

    def run(lines, controller=oven.SAMPLE, state="state.npz"):
        text = "".join(json.dumps(line) + "\n" for line in lines)
        monkeypatch.setattr(sys, "stdin", io.TextIOWrapper(io.BytesIO(text.encode())))
        assert main(["step", str(controller), *["--state", state] * bool(state)]) == 0
        return [json.loads(line) for line in capsys.readouterr().out.splitlines()]

    return run


def test_a_restart_goes_on_as_if_there_had_been_none(step):
    whole = step(LINES, state=None)
    assert whole[-1]["ok"]
    assert 0.9 < whole[-1]["health"] <= 1
    assert step(LINES[:7]) + step(LINES[7:]) == whole
    (late,) = step([LINES[-1] | {"time": 34.0}])
    assert (late["status"], late["ok"]) == ("MISTIMED", False)
    assert "3 samples late" in late["message"]


def test_the_kept_state_of_version_1_goes_on(step):
    header, arrays = read_archive(SAMPLES / "state-v1.npz", "state", 1)
    write_archive("state.npz", "state", 1, header | {"written": time.time()}, arrays)
    for found, expected in zip(step(LINES[7:]), step(LINES, state=None)[7:], strict=True):
        assert (found["u"], "message" in found) == (pytest.approx(expected["u"]), False)


def mark_as_encrypted():
    data = bytearray(Path("state.npz").read_bytes())
    data[data.rindex(b"PK\x01\x02") + 8] ^= 1
    Path("state.npz").write_bytes(data)


def test_a_state_that_does_not_fit_is_not_used_and_not_lost(step):
    other = dpc.load(oven.SAMPLE).replace(guard=dpc.Guard(0.0))
    dpc.save("other.npz", other)
    fresh, path, line = step(LINES[:1], state=None)[0], Path("state.npz"), LINES[0] | {"time": 20.0}
    for spoil, options, words in [
        (lambda: os.utime(path, (1e9, 1e9)), {}, "stale: it was written"),
        (lambda: None, {"time": 1e5}, "stale: its last sample"),
        (lambda: path.write_bytes(path.read_bytes()[:900]), {}, "truncated or damaged"),
        (lambda: step(LINES[:1], "other.npz"), {}, "another controller"),
        (lambda: path.write_text("a user's notes"), {}, "cannot be read"),
        (mark_as_encrypted, {}, "truncated or damaged"),
    ]:
        step([LINES[0] | {"reset": True}, *LINES[1:7]])
        spoil()
        (answer,) = step([line | options])
        assert answer["u"] == fresh["u"]
        assert "not used" in answer["message"]
        assert words in answer["message"]
    assert b"a user's notes" in [each.read_bytes() for each in Path().glob("state.npz.unused*")]
    shutil.copy(oven.SAMPLE, "c.npz")
    assert main(["step", "c.npz", "--state", "c.npz"]) == 2


def test_a_fault_outlasts_a_restart_of_any_length(step):
    out = [{"y": [25], "reference": [130]}] * 30
    assert step(LINES[:3] + out)[-1]["status"] == "FAULT"
    os.utime("state.npz", (1e9, 1e9))
    still, again = step([LINES[1], LINES[0] | {"reset": True}])
    assert (still["status"], again["status"]) == ("FAULT", "SOLVED")
    assert "'temp' gave readings that the plant cannot have given" in still["message"]


def test_a_full_disk_is_said_once_and_stops_nothing(step, monkeypatch):
    def full(*_):
        raise OSError("No space left on device")

    monkeypatch.setattr(command, "write_state", full)
    answers = step(LINES[:4])
    assert all(answer["ok"] for answer in answers)
    assert sum("cannot be kept" in answer.get("message", "") for answer in answers) == 1


def test_a_wild_set_point_is_named_and_the_last_good_one_held(step):
    usual = step(LINES[:6], state=None)
    wild = step([*LINES[:2], *(line | {"reference": [2.7e23]} for line in LINES[2:6])], state=None)
    assert [each["u"] for each in wild] == [each["u"] for each in usual]
    assert [each["status"] for each in wild] == ["SOLVED"] * 2 + ["NONFINITE"] * 4
    assert "The set point of 'temp' counts as lost" in wild[-1]["message"]


def test_limits_hold_for_their_line(step):
    limits = [{"u": [0, 55]}, {"u": [[60], None]}, {"u": [9, 1]}, {"u": 5}, {"speed": [0, 1]}, None]
    lines = [LINES[0] | {"reset": True, "limits": each} for each in limits]
    low, high, *wrong, free = step(lines, state=None)
    assert low["u"] == [55]
    assert high["u"][0] >= free["u"][0] > 55
    for answer, words in zip(
        wrong, ("above the upper", "[lower, upper]", "keys from"), strict=True
    ):
        assert words in answer["error"]


def test_a_file_that_is_replaced_while_it_loads_is_refused(tmp_path, monkeypatch, capsys):
    path, other = (shutil.copy(oven.SAMPLE, tmp_path / name) for name in ("a.npz", "b.npz"))
    monkeypatch.setattr(storage, "load_controller", lambda _: os.replace(other, path))
    assert main(["step", str(path)]) == 2 and "replaced" in capsys.readouterr().err


def _imported(*flags):
    """The command's exit code, and the modules that it has imported by then."""
    command = [sys.executable, "-X", "importtime", "-m", "lpvdpc_jax", *flags]
    done = subprocess.run(command, capture_output=True, text=True, input="")
    return done.returncode, {line.split("|")[-1].strip() for line in done.stderr.splitlines()}


@pytest.mark.parametrize(
    ("flags", "code"), [(["--help"], 0), (["design", "--help"], 0), (["step", "--json", "-x"], 2)]
)
def test_help_and_mistakes_need_no_jax(flags, code):
    found, modules = _imported(*flags)
    assert found == code and "argparse" in modules and not {"jax", "numpy"} & modules


def test_a_second_start_traces_nothing_and_answers_alike(session, monkeypatch):
    def answers(session):
        lines = [LINES[0] | {"reset": True}, *LINES[1:], LINES[-1] | {"y": [None], "time": 28.0}]
        return [json_line(session.answer(json.dumps(line).encode())) for line in lines]

    monkeypatch.setattr(realtime, "advance", lambda *_: pytest.fail("It was traced."))
    again = command._Session(dpc.load(oven.SAMPLE), identity(oven.SAMPLE))
    assert again.loop.fallback is None and answers(again) == answers(session)
