"""`record` and `run` against real servers. Each waits for events, not for times."""

import asyncio
import os
import signal
import subprocess
import sys
import time
from contextlib import closing, suppress

import numpy as np
import pandas as pd
import pytest

from benchmarks.devices import Heater
from lpvdpc_jax.links.file import read_link_file
from lpvdpc_jax.links.link import Link, Unreached
from lpvdpc_jax.links.modbus import Modbus
from lpvdpc_jax.logs.reader import read_log
from lpvdpc_jax.running.realtime import RealTime
from tests.support.samples import SAMPLES
from tests.support.sessions import left_safe, modbus, on_posix, samples, until, writes

pytestmark = on_posix


def test_it_outlasts_each_trouble_and_says_so(device, saved, command, tmp_path):
    heater = device.heater

    def script():
        writes(heater, 5)
        for trouble in ("late", "garbled", "bad", "killed"):
            device.kill() if trouble == "killed" else setattr(device, "trouble", trouble)
            samples(2)
            count = len(heater.writes)
            samples(4)
            # What does not answer is sent nothing to find later.
            assert (trouble == "bad") == (len(heater.writes) > count), trouble
            device.start() if trouble == "killed" else setattr(device, "trouble", "")
            writes(heater, 8)
        assert np.abs(heater.powers - 30).max() < 2  # No bump, and no answer to a false reading.
        heater.values["target"] = 200.0
        until(lambda: heater.powers.max() > 79.9)

    flags = ["--link", device.link_file(), "--write", "--log", tmp_path / "run.csv"]
    code, result, said = command("run", saved, *flags, script=script)
    assert (code, result["safe"]) == (128 + signal.SIGTERM, True) and left_safe(heater)
    assert said.count("is lost") >= 4 and said.count("is back") >= 4 and "power = 5" in said
    log = pd.read_csv(tmp_path / "run.csv")
    assert log.temp.isna().sum() >= 12 and log.temp.min() > 48


def test_it_watches_without_writing(device, saved, command, tmp_path):
    heater, log = device.heater, tmp_path / "run.csv"
    heater.values["target"] = 55.0
    code, result, _ = command(
        "run", saved, "--link", device.link_file(flags=True), "--log", log, "--seconds", 1.5
    )
    assert (code, result["safe"], heater.writes, heater.beats) == (0, None, [], 0)
    assert 0.02 < result["prediction_error"]["temp"] < 0.5
    rows = pd.read_csv(log).dropna()
    assert set(rows["mode"]) == {"shadow"} and set(rows.power) == {30}
    assert rows["proposed.power"].between(31, 36).all()  # One move, and not their sum.


def test_it_follows_the_flag_and_takes_over_without_a_bump(device, saved, command):
    heater = device.heater
    heater.values["auto"], heater.load = 0.0, 8.0  # A load that the record did not have.

    def script():
        until(lambda: heater.beats > 3)
        heater.values["power"] = 22.0
        beats = heater.beats
        until(lambda: heater.beats > beats + 25 and abs(heater.temp - 50) < 0.2)
        assert not heater.writes
        heater.values["auto"] = 1.0
        writes(heater, 6)
        heater.values["auto"], beats = 0.0, heater.beats
        until(lambda: heater.beats > beats + 3)

    code, result, said = command(
        "run", saved, "--link", device.link_file(flags=True), "--write", script=script
    )
    assert np.abs(heater.powers - 22).max() < 2
    assert (code, result["safe"]) == (143, None) and "left alone" in said


@modbus
@pytest.mark.parametrize("name", ["SIGINT", "SIGHUP", "SIGQUIT", "SIGTSTP"])
def test_each_signal_ends_on_the_safe_inputs(name, device, saved, command):
    end, flags = getattr(signal, name), ["--link", device.link_file(), "--write"]
    code, _, said = command("run", saved, *flags, script=lambda: writes(device.heater, 2), end=end)
    assert code == 128 + end and f"Stopped by {name}" in said and left_safe(device.heater)


@modbus
@pytest.mark.parametrize(
    ("keys", "sensor", "words"),
    [
        ("", -300.0, "FAULT. For"),
        (", stale = 0.2", 50.0, "it has not changed for 0.2 s"),
        (", max = 52", 53.0, "temp is 53, beyond its limit of 52"),
        (", max = 52", np.nan, "its limit cannot be watched"),
    ],
)
def test_a_fault_ends_on_the_safe_inputs(keys, sensor, words, device, saved, command):
    def script():
        writes(device.heater, 3)
        device.heater.sensor = sensor

    flags = ["--link", device.link_file("give_up = 0.5", keys), "--write"]
    code, _, said = command("run", saved, *flags, script=script, end=None)
    assert code == 1 and words in said and left_safe(device.heater)


@modbus
def test_an_operator_who_took_over_while_the_link_was_lost_is_left_alone(device, saved, command):
    def script():
        writes(device.heater, 2)
        device.kill()
        samples(2)
        device.heater.values |= {"auto": 0.0, "power": 44.0}
        os.kill(os.getpid(), signal.SIGTERM)
        device.start()

    flags = ["--link", device.link_file(flags=True), "--write"]
    assert "left alone" in command("run", saved, *flags, script=script, end=None)[2]
    assert device.heater.values["power"] == 44


@modbus
def test_a_request_that_its_library_cancels_is_a_lost_reading(device, saved, command, monkeypatch):
    def once(name):
        async def cancelled(*_):
            monkeypatch.setattr(Modbus, name, own)
            raise asyncio.CancelledError

        own = getattr(Modbus, name)
        monkeypatch.setattr(Modbus, name, cancelled)

    def script():
        writes(device.heater, 2)
        once("connect"), once("read")
        writes(device.heater, 5)

    code, result, _ = command("run", saved, "--link", device.link_file(), "--write", script=script)
    assert code == 143 and result["lost"] >= 1 and left_safe(device.heater)


@pytest.mark.parametrize("device", ["modbus", "opcua"], indirect=True)
def test_a_reply_that_comes_with_its_deadline_is_at_worst_lost(device, monkeypatch):
    async def stalled(points, deadline):
        """So that the event loop finds the reply and the timeout in one turn."""
        asyncio.get_running_loop().call_soon(time.sleep, max(0, deadline - time.perf_counter()))
        return await own(points, deadline)

    file = read_link_file(device.link_file())
    own, point = file.protocol.read, file.signals["power"]
    with closing(Link(file.protocol, [point], 10.0, 30.0)) as link:
        link.read([point], time.perf_counter() + 30)
        with monkeypatch.context() as patch, suppress(Unreached):
            patch.setattr(file.protocol, "read", stalled)
            link.read([point], time.perf_counter() + 0.1)
        assert link.read([point], time.perf_counter() + 30) == ({point: 30}, {})


@modbus
def test_a_health_that_falls_is_told_of_once(device, saved, command, monkeypatch):
    def script():
        writes(device.heater, 2)
        monkeypatch.setattr(RealTime, "health", 0.3)
        writes(device.heater, 4)

    said = command("run", saved, "--link", device.link_file(), "--write", script=script)[2]
    assert said.count("the health is 0.30") == 1


@modbus
def test_an_exception_ends_on_the_safe_inputs(device, saved, command, monkeypatch):
    def script():
        writes(device.heater, 2)
        monkeypatch.setattr(RealTime, "step", lambda *_, **__: 1 / 0)

    code, _, said = command(
        "run", saved, "--link", device.link_file(), "--write", script=script, end=None
    )
    assert code == 1 and "ZeroDivisionError" in said and left_safe(device.heater)


@pytest.mark.parametrize("device", ["modbus", "opcua"], indirect=True)
def test_it_says_when_it_could_not_write_them(device, saved, command):
    def script():
        writes(device.heater, 2)
        device.trouble = "refusing"

    flags = ["--link", device.link_file("give_up = 0.6"), "--write"]
    code, result, said = command("run", saved, *flags, script=script, end=None)
    assert (code, result["safe"]) == (3, False)
    assert "the inputs cannot be written" in said and "COULD NOT BE WRITTEN (power = 5)" in said


@pytest.mark.parametrize("device", ["serial"], indirect=True)
def test_a_silent_board_is_not_taken_to_be_safe(device, saved, command):
    def script():
        writes(device.heater, 2)
        device.trouble = "late"
        samples(2)

    flags = ["--link", device.link_file("give_up = 0.5\ntimeout = 0.5"), "--write"]
    assert command("run", saved, *flags, script=script)[0] == 3


@modbus
def test_record_stops_at_a_limit_and_moves_nothing_unasked(device, command, tmp_path):
    (played := tmp_path / "input.csv").write_text("u\n" + "70\n" * 400)
    flags = ["record", played, "--dt", 0.05, "--link", device.link_file(), "-o", tmp_path / "a.csv"]
    assert "Add --write" in command(*flags)[1]["error"] and not device.heater.reads
    code, _, said = command(*flags, "--write", "--y-max", 60)
    assert code == 1 and "beyond its limit of 60" in said and left_safe(device.heater)
    assert pd.read_csv(tmp_path / "a.csv").temp.iloc[-1] > 60
    assert "would be lost" in command(*flags, "--write")[1]["error"]


@modbus
@pytest.mark.parametrize(
    ("text", "words"),
    [
        ("t,u\nstart,9\n0.1,10\n0.2,20\n0.3,30\n0.4,40\n", "Line 2 holds both text and numbers"),
        ("t,u\n0.1,10\n0.2,20\n0.3,30\n0.4,40\nthe end\n", "follows the data and was skipped"),
        ("t,u\n100,10\n200,20\n300,30\n400,40\n", "'t' has no unit"),
    ],
)
def test_record_tells_of_doubts_about_its_input_file(text, words, device, command, tmp_path):
    (played := tmp_path / "input.csv").write_text(text)
    _, _, said = command("record", played, "--link", device.link_file(), "-o", tmp_path / "a.csv")
    assert f"warning: {played}: " in said and words in said and not device.heater.reads


@modbus
def test_record_alone_logs_an_input_on_the_row_from_which_it_acts(device, command, tmp_path):
    def script():
        until(lambda: device.heater.reads > 10)
        device.heater.put("power", 70.0)
        until(lambda: device.heater.temp > 65)

    command(
        "record",
        "--dt",
        0.05,
        "--link",
        device.link_file(),
        "-o",
        tmp_path / "a.csv",
        script=script,
    )
    log = pd.read_csv(tmp_path / "a.csv").dropna()
    assert len(device.heater.writes) == 1 and log.temp[log.power == 70].iloc[0] < 50.3


def child(*words, file_size=None):
    code = "import sys; from lpvdpc_jax.cli.main import main; sys.exit(main())"
    if file_size:  # To the process, that is a disk which fills up.
        code = f"import resource as r; r.setrlimit(r.RLIMIT_FSIZE, ({file_size},) * 2); {code}"
    return subprocess.Popen(
        [sys.executable, "-c", code, *map(str, words)],
        stdout=subprocess.DEVNULL,
        stderr=subprocess.PIPE,
        text=True,
    )


@modbus
@pytest.mark.long
def test_a_full_disk_stops_a_record_but_not_the_controller(device, saved, tmp_path):
    heater = device.heater = Heater()  # On the real clock, as the child is.
    flags = ["--link", device.link_file(), "--write"]
    with child("run", saved, *flags, "--log", tmp_path / "run.csv", file_size=500) as running:
        assert any("cannot be written" in line for line in running.stderr)
        writes(heater, 5)
        running.terminate()
    assert running.returncode == 143 and left_safe(heater)
    (played := tmp_path / "input.csv").write_text("power\n" + "40\n" * 400)
    with child(
        "record", played, "--dt", 0.05, *flags, "-o", tmp_path / "a.csv", file_size=300
    ) as running:
        assert "a.csv cannot be written" in running.stderr.read()
    assert running.returncode == 1 and left_safe(heater) and 40 in heater.powers
    assert all((tmp_path / name).read_text().endswith("+00:00\n") for name in ("a.csv", "run.csv"))


@modbus
@pytest.mark.long
def test_the_log_outlasts_a_kill_and_a_later_run_adds_to_it(device, saved, command, tmp_path):
    heater = device.heater = Heater()  # On the real clock, as the child is.
    log = tmp_path / "run.csv"
    heater.values["target"], flags = 60.0, ["--link", device.link_file(), "--write", "--log", log]
    with child("run", saved, *flags) as running:
        writes(heater, 8)
        running.send_signal(signal.SIGSTOP)
        time.sleep(0.3)
        running.send_signal(signal.SIGCONT)
        writes(heater, 8)
        running.kill()
    rows = pd.read_csv(log)
    assert set(heater.powers[:-2]) <= set(rows.power) and rows["time (s)"].diff().max() > 0.25
    command("run", saved, *flags, script=lambda: writes(heater, 8))
    found = read_log(log, u="power", y="temp")
    assert found.rows > len(rows) + 5 and {each.dt for each in found.experiments} == {0.05}


@modbus
def test_the_kept_log_is_read_and_added_to(device, saved, command, tmp_path):
    (log := tmp_path / "run.csv").write_text(kept := (SAMPLES / "log-v1.csv").read_text())
    (found,), rows = read_log(log, u="power", y="temp").experiments, pd.read_csv(log)
    np.testing.assert_allclose(np.hstack([found.u, found.y]), rows[["power", "temp"]])
    assert found.dt == pytest.approx(0.1)
    command("run", saved, "--link", device.link_file(), "--log", log, "--seconds", 0.5)
    assert log.read_text().startswith(kept) and pd.read_csv(log)["mode"].iloc[-1] == "shadow"
