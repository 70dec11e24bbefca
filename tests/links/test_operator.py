"""What an operator sees of a run, and how they steer it."""

import io
import re
import sys

import numpy as np
import pandas as pd
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.cli.steering import Narrowing
from lpvdpc_jax.links.file import read_link_file
from lpvdpc_jax.logs.reader import read_log
from tests.support.sessions import SAFE, left_safe, modbus, on_posix, samples, until, writes

pytestmark = on_posix
PANEL = """reset = { <reset> }
fault = { <fault> }
[report]
status = { <status> }
health = { <health> }
[limits]
power.max = { <most> }
"""


def press_reset(heater):
    heater.values["reset"] = 0.0
    writes(heater, 3)
    heater.values["reset"] = 1.0
    until(lambda: not heater.values["fault"])


def test_it_tells_the_plant_and_stays_for_a_reset(device, saved, command, tmp_path):
    heater, told, log = device.heater, device.heater.values, tmp_path / "run.csv"
    told["reset"] = 1.0  # Left on, which must start nothing.

    def script():
        writes(heater, 3)
        until(lambda: told["health"] > 0.9 and told["status"] == dpc.Status.SOLVED)
        told["most"] = 25.0
        until(lambda: told["power"] == 25)
        heater.sensor = -300.0
        until(lambda: told["fault"] and told["status"] == dpc.Status.FAULT)
        heater.sensor, heater.load, count = None, 25.0, len(heater.writes)  # So it holds 50.
        until(lambda: abs(heater.temp - 50) < 0.3)
        writes(heater, 15)
        assert set(heater.powers[count:]) == {SAFE} and told["fault"]
        press_reset(heater)
        writes(heater, 3)
        assert heater.powers[count:].max() < SAFE + 2

    flags = ["--link", device.link_file(flags=True, more=PANEL), "--write", "--stay", "--log", log]
    code, result, said = command("run", saved, *flags, script=script)
    assert (code, result["stops"], told["fault"]) == (143, 1, 0) and left_safe(heater)
    assert "Taking over, at power = 5" in said and result["prediction_error"]["temp"] < 2
    rows = pd.read_csv(log)
    assert set(rows["max.power"].dropna()) == {79.996, 25}
    assert set(rows.power[rows["mode"] == "safe"].dropna()) == {SAFE}
    assert read_log(log, u="power", y="temp").rows == len(rows)
    if "modbus" in device.head():
        (fault,) = command("review", log)[1]["faults"]
        assert "readings that the plant cannot have given: at last -300" in fault["reason"]


def test_it_stays_through_a_long_outage(device, saved, command):
    heater = device.heater

    def script():
        writes(heater, 3)
        device.kill()
        heater.deaf = np.inf
        samples(15)
        beats = heater.beats
        device.start()
        until(lambda: heater.values["fault"])
        assert heater.beats == beats  # The watchdog must act while the heater is on.
        heater.deaf = 0
        until(lambda: heater.beats > beats)
        assert heater.values["power"] == SAFE
        press_reset(heater)
        until(lambda: heater.values["power"] > SAFE)

    link = device.link_file("give_up = 0.5\ntimeout = 0.5", ", max = 90", True, PANEL)
    code, _, said = command("run", saved, "--link", link, "--write", "--stay", script=script)
    assert code == 143 and re.search("COULD NOT BE.*were written.*reset has come", said, re.S)


@modbus
def test_without_stay_a_stop_leaves_the_fault_on_the_plant(device, saved, command):
    device.heater.sensor, told = 53.0, device.heater.values
    flags = ["--link", device.link_file("", ", max = 52", True, PANEL), "--write"]
    assert command("run", saved, *flags)[0] == 1
    assert (told["fault"], told["status"], told["power"]) == (1, dpc.Status.FAULT, SAFE)
    flags = ["--link", device.link_file(), "--write", "--stay"]
    assert "flags.reset is missing" in command("run", saved, *flags)[1]["error"]


@modbus
def test_limits_only_narrow_and_a_wild_one_is_not_followed(device, saved):
    class Said(list):
        def lasts(self, _, present, words, __):
            self.extend([words] * bool(present))

    more = "[limits]\npower.min = { <most> }\ntemp.min = { <applied> }\ntemp.max = 70"
    controller = dpc.load(saved).replace(limits=dpc.Limits(u=(2, 80), y=(None, None)))
    file, said = read_link_file(device.link_file(more=more)), Said()
    narrowing = Narrowing(controller, file, ["power"], ["temp"])

    def given(power, temp, most=70.0):
        values = {("power", "min"): power, ("temp", "min"): temp, ("temp", "max"): most}
        narrowing.update(values, said)
        return np.array([narrowing.limits.u, narrowing.limits.y])[:, :, -1, 0].tolist()

    assert given(-5.0, 40.0) == [[2, 80], [40, 70]]
    assert given(10.0, np.nan) == [[10, 80], [40, 70]] and not said
    assert given(3276.7, 3276.7, np.inf) == [[10, 80], [40, 70]] and len(said) == 2
    assert "limits.power is lost" in said[0] and "far outside the record" in said[1]


@modbus
@pytest.mark.parametrize("terminal", [True, False])
def test_the_live_line(terminal, device, saved, command, monkeypatch, tmp_path):
    screen, link = io.StringIO(), ["--link", device.link_file()]
    screen.isatty, device.heater.sensor = lambda: terminal, 49.5
    monkeypatch.setattr(sys, "stderr", screen)
    start = "\r" if terminal else "lpvdpc: "
    for words, line in (
        (["run", saved], "shadow SOLVED health 1.00 | temp 49.5 (set 50) | power 30"),
        (["record", "--dt", 0.1, "-o", tmp_path / "a.csv"], "logging | temp 49.5 | power 30"),
    ):
        shown = re.compile(rf"{start}\d+ s \| {re.escape(line)}")
        script = lambda: until(lambda: shown.search(screen.getvalue()))  # noqa: B023, E731
        assert command(*words, *link, script=script)[0] == 143
    assert ("\r" in screen.getvalue()) == terminal


@modbus
def test_a_profile_is_followed_ahead_and_waits_in_manual(device, saved, command, tmp_path):
    heater, log, profile = device.heater, tmp_path / "run.csv", tmp_path / "profile.csv"
    profile.write_text("time,temp\n0,30\n3,30\n3,50\n5,60\n")

    def script():
        samples(20)
        heater.values["auto"] = 0.0
        samples(30)
        heater.values["auto"] = 1.0
        samples(130)

    flags = ["--link", device.link_file(flags=True), "--write", "--log", log, "--profile", profile]
    said = command("run", saved, *flags, script=script)[2]
    rows = pd.read_csv(log)
    wanted, step = rows["reference.temp"], int(np.argmax(rows["reference.temp"] > 40))
    assert step - (rows["mode"] == "manual").sum() == pytest.approx(60, abs=2)
    assert rows.power[step - 2] > rows.power[step - 12] + 10  # It sets out before the step.
    assert wanted.iloc[-1] == 60 and rows.temp.iloc[-1] == pytest.approx(60, abs=1)
    assert said.count("The profile has ended") == 1 and left_safe(heater)
    profile.write_text("time,temp\n0,30\n3,3000\n")
    code, result, _ = command("run", saved, *flags)
    assert code == 2 and "Check its units" in result["error"]
