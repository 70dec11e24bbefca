"""Devices that mislead, and those that differ from the usual."""

import time
from contextlib import closing

import numpy as np
import pandas as pd
import pytest

from lpvdpc_jax.links.drive import Drive, Moved
from lpvdpc_jax.links.file import read_link_file
from lpvdpc_jax.links.link import Link, Refused
from lpvdpc_jax.links.messages import Messages
from lpvdpc_jax.running.realtime import RealTime
from tests.support.sessions import (
    CLOCK,
    SAFE,
    left_safe,
    modbus,
    on_posix,
    reads,
    samples,
    until,
    writes,
)

pytestmark = on_posix
serial, opcua = (pytest.mark.parametrize("device", [x], indirect=True) for x in ("serial", "opcua"))
APPLIED = "[applied]\npower = { <applied> }\n"


def soon():
    return time.perf_counter() + 30


@pytest.fixture
def driven(device):
    """The writing side of a session alone, whose samples of ten seconds are never late."""
    links = []

    def connect(**keys):
        file = read_link_file(device.link_file("timeout = 30", **keys))
        drive = Drive(file, {"power": Moved((0, 80), SAFE)}, 10.0, Messages(10))
        points = [*file.signals.values(), *file.applied.values(), *filter(None, [file.auto])]
        drive.link, drive.auto = Link(file.protocol, points + drive.points, 0.1, 30.0), True
        links.append(drive.link)
        drive.link.read(points, soon())
        return drive

    yield connect
    for link in links:
        link.close()


def test_a_wild_set_point_is_named_and_not_followed(device, saved, command, tmp_path):
    heater, wild = device.heater, []

    def script():
        writes(heater, 2)
        for target in (2.7e23, 50.0, 3276.7, 50.0):
            heater.values["target"] = target
            writes(heater, 4)
        wild.extend(heater.powers)
        heater.values["target"] = 120.0
        until(lambda: heater.powers.max() > 79.9)

    flags = ["--link", device.link_file(), "--write", "--log", tmp_path / "run.csv"]
    _, result, said = command("run", saved, *flags, script=script)
    assert np.abs(np.array(wild) - 30).max() < 2 and result["statuses"]["NONFINITE"] >= 4
    for value in ("2.7e+23", "3276.7"):
        assert f"setpoints.temp is lost: it reads {value}, far outside the record's 20 to" in said
    assert said.count("warning: setpoints.temp is 120, outside the record's") == 1
    assert set(pd.read_csv(tmp_path / "run.csv")["reference.temp"].dropna()) == {50, 120}


@modbus
def test_a_set_point_beyond_its_own_max_is_lost(device, saved, command):
    heater, link = device.heater, device.link_file("give_up = 0.3")
    link.write_text(link.read_text().replace('"low"', '"low", min = 30, max = 50.7'))

    def script():
        writes(heater, 2)
        heater.values["target"] = 70.0
        writes(heater, 6)

    heater.values["target"] = 29.0
    code, result, _ = command("run", saved, "--link", link, "--write")
    assert code == 2 and "29, beyond its min of 30" in result["error"] and not heater.writes
    heater.values["target"] = 50.7  # Which a float32 rounds upwards.
    link.write_text(link.read_text().replace("give_up = 0.3", ""))
    said = command("run", saved, "--link", link, "--write", script=script)[2]
    assert "setpoints.temp is lost: it reads 70, beyond its max of 50.7" in said
    assert heater.powers.max() < 36


@modbus
def test_a_slow_step_is_not_blamed_on_the_computer(device, saved, command, monkeypatch):
    def slow(*arguments, **options):
        end = time.process_time() + 0.1
        while time.process_time() < end:
            pass
        CLOCK.sleep(0.1)
        return own(*arguments, **options)

    own = RealTime.step
    monkeypatch.setattr(RealTime, "step", slow)
    said = command("run", saved, "--link", device.link_file(), "--seconds", 0.3)[2]
    assert "The controller's step took" in said and "This computer" not in said


def test_only_a_reading_after_the_write_confirms_the_safe_inputs(device, driven):
    heater, drive = device.heater, driven()
    heater.deaf = np.inf
    safe, words = drive.make_safe()
    assert safe is False and "power reads back as 30" in words
    heater.values["power"] = SAFE
    until(lambda: SAFE in drive.link.read(drive.points, soon())[0].values())
    heater.values["power"], heater.deaf = 60.0, 1  # It has just said that it is safe.
    assert drive.make_safe()[0] and heater.values["power"] == SAFE


@modbus
def test_a_device_that_keeps_its_value_gives_code_3_and_a_true_log(device, command, tmp_path):
    device.heater.deaf, log = np.inf, tmp_path / "a.csv"
    (played := tmp_path / "input.csv").write_text("power\n" + "70\n" * 1000)
    flags = ["--link", device.link_file("give_up = 0.5"), "--write", "-o", log, "--dt", 0.05]
    code, _, said = command("record", played, *flags, script=lambda: samples(20))
    assert log.read_text().count(",30,") > 14
    assert code == 3 and "does not read back as it is written" in said
    assert "were written" not in said


@serial
def test_a_board_that_stops_printing_is_sent_the_safe_inputs(device, saved, command):
    def script():
        writes(device.heater, 2)
        device.trouble = "late"

    flags = ["--link", device.link_file("give_up = 0.5\ntimeout = 0.5", ", max = 90"), "--write"]
    code, result, said = command("run", saved, *flags, script=script, end=None)
    assert code == 3 and "its limit cannot be watched" in said and left_safe(device.heater)
    assert "FAULT" not in result["statuses"]


@serial
def test_a_line_that_is_dropped_is_named(device, command, tmp_path):
    device.line = b"temp:20.5C,power:40"
    flags = ["--link", device.link_file("give_up = 0.3\ntimeout = 0.8"), "-o", tmp_path / "a.csv"]
    code, result, _ = command("record", "--dt", 2, *flags)
    assert code == 2 and "'temp:20.5C' is not a plain number" in result["error"]


def from_manual(device, saved, command, applied):
    """With an old command of 75 %. Gives that at the switch to auto, and the writes until then."""
    heater, found = device.heater, []
    heater.values |= {"auto": 0.0, "power": 75.0}
    heater.by_hand, heater.load = 20.0, 10.0

    def script():
        until(lambda: heater.beats > 20)
        found.extend([heater.values["power"], len(heater.writes)])
        heater.values["auto"] = 1.0
        writes(heater, 5)

    link = device.link_file(flags=True, more=applied)
    command("run", saved, "--link", link, "--write", script=script)
    return found


def test_an_old_command_gives_no_bump_at_the_switch_to_auto(device, saved, command):
    assert from_manual(device, saved, command, APPLIED) == [20, 1]
    assert np.abs((powers := device.heater.powers)[powers != SAFE] - 20).max() < 3


@modbus
def test_without_tracking_it_still_goes_on_from_the_manual_input(device, saved, command):
    assert from_manual(device, saved, command, APPLIED.replace(">", ">, track = false")) == [75, 0]
    assert 17 < device.heater.powers[0] < 23 and device.heater.powers.max() < 23


@modbus
def test_a_command_that_the_operator_steers_by_is_left_alone(device, driven):
    drive = driven(flags=True, more=APPLIED)

    def tracked(*positions):
        return [drive.tracking({"power": x}, soon()) for x in positions]

    assert tracked(10, 15, 20, 29) == [{}] * 4  # A valve on its way to 30.
    assert tracked(50) == [{"power": 50}]
    device.heater.values["power"] = 70.0
    assert tracked(30, 30, 30) == [{}] * 3


@modbus
def test_a_device_without_function_6(device, driven):
    device.lacking, drive = 6, driven()
    assert drive.write({"power": 41.0}, {}, soon()) == ({"power": 41}, "")
    assert device.heater.powers.tolist() == [41] and drive.make_safe()[0]


def test_a_bit_of_a_status_word(device):
    more = "[flags]\nauto = { <word>, bit = 15, invert = true }\nreset = { <word>, bit = 1 }"
    file = read_link_file(device.link_file(more=more))
    with closing(Link(file.protocol, flags := [file.auto, file.reset], 0.1, 30.0)) as link:
        for word, expected in ((0x8002, [0, 1]), (0x7FFD, [1, 0])):
            device.heater.values["word"] = word
            reads(device.heater, 2 * file.protocol.streams)
            values = link.read(flags, soon(), anew=True)[0]
            assert [values[flag] for flag in flags] == expected


@opcua
@pytest.mark.parametrize(
    ("place", "words"),
    [
        ('node = "nsu=urn%3Aheater;s=auto"', ""),
        ('node = "nsu=urn:oven;s=auto"', "'urn:heater'], and not 'urn:oven'"),
        ("<most>, bit = 0", "flags.auto.bit is 0, which a float32 does not have"),
    ],
)
def test_a_node_is_found_by_the_uri_of_its_namespace(place, words, device):
    file = read_link_file(device.link_file(more=f"[flags]\nauto = {{ {place} }}"))
    with closing(Link(file.protocol, [file.auto], 10.0, 30.0)) as link:
        if words:
            until(link._keeper.done)
            with pytest.raises(Refused, match=words):
                link.read([file.auto], soon())
        else:
            assert link.read([file.auto], soon())[0] == {file.auto: 1}
