"""Link files, and how values are stored. A mistake is named before anything connects."""

import contextlib
import logging

import numpy as np
import pytest
from asyncua import ua
from asyncua.crypto.cert_gen import setup_self_signed_certificate
from asyncua.crypto.permission_rules import User, UserRole
from cryptography.x509.oid import ExtendedKeyUsageOID

from benchmarks import devices
from lpvdpc_jax.cli.main import main
from lpvdpc_jax.links import session
from lpvdpc_jax.links.file import read_link_file
from lpvdpc_jax.links.lines import Damaged, Lines
from lpvdpc_jax.links.points import NUMBERS, TEXT, Point
from tests.support.samples import SAMPLES

GOOD = """[link]
kind = "modbus"
address = "127.0.0.1:5020"
[signals]
temp = { register = 0, type = "float32" }
power = { register = 10, type = "int16", scale = 0.01, safe = 5 }
[setpoints]
temp = 50
"""
OPC_UA = 'kind = "opcua"\naddress = "opc.tcp://127.0.0.1:4840"'
END, AT = "temp = 50\n", 'register = 2, type = "float32"'
HEAD = 'kind = "modbus"\naddress = "127.0.0.1:5020"'


@pytest.mark.parametrize(
    ("old", "new", "words"),
    [
        ('address = "127.0.0.1:5020"', "", "link.address is missing"),
        (":5020", ":port", "link.address must be a host and a port"),
        ('"modbus"', '"profinet"', "link.kind must be one of"),
        ('"modbus"', "modbus", "line 2"),
        ("[link]", "version = 3\n[link]", "version must be 1 or 2"),
        ("[setpoints]", "[setpoint]", "Did you mean setpoints?"),
        ("register = 0", "regster = 0", "signals.temp.regster is not a known key"),
        ("register = 0", "register = 9", "signals.power overlaps signals.temp"),
        ("register = 0", "register = 65535", "signals.temp.register leaves no room"),
        (', type = "float32"', "", "signals.temp.type is missing"),
        ('{ register = 0, type = "float32" }', "0", "signals.temp must be a table"),
        ("0.01", "0", "signals.power.scale must be a number other than 0"),
        ("0.01", "1e-320", "signals.power.scale must be"),
        ("0.01", "-1e308", "signals.power.scale must be"),
        ("safe = 5", f"safe = 5, offset = {10**400}", "signals.power.offset must be"),
        ("[signals]", "timeout = 1e300\n[signals]", "link.timeout must be"),
        *(
            ("[signals]", f'[signals]\n"{name}" = {{}}', f"signals.{name} is named like")
            for name in ("utc", "Status", "Time (ms)", "predicted.temp")
        ),
        ("temp = 50", f"temp = {{ {AT}, min = 9, max = 8 }}", "setpoints.temp.min is not below"),
        (END, END + "[flags]\nauto = { register = 20, bit = 16 }", "which a uint16 does not"),
        (END, END + "[flags]\nauto = { register = 10, bit = 1 }", "overlaps signals.power"),
        (END, END + "[flags]\nfault = { register = 20, bit = 1 }", "fault.bit cannot be written"),
        (END, END + '[report]\nstatus = { register = 1, table = "coil" }', "must take 0 to"),
        (END, END + "[report]\nhelth = {}", "Did you mean health?"),
        (END, END + "[limits]\ntemp.max = 70", "limits.temp has no limit of the controller"),
        (END, END + "[limits]\npower.min = 90", "limits.power would give 90 to 79.996"),
        (END, END + "[limits]\npower.most = 9", "limits.power.most is not a known key"),
        ("0.01", "0.001", "holds -32.768 to 32.767"),
        ("scale = 0.01", 'table = "input"', "cannot be written"),
        (", safe = 5", "", "signals.power.safe is missing"),
        ("safe = 5", "safe = 0", "signals.power.safe is outside the controller's limits"),
        ("safe = 5", "safe = 5, max = 50", "narrower than the controller's"),
        ("power =", "powr =", "lacks 'power (%)'"),
        ("temp = 50", "", "setpoints.temp is missing"),
        ("temp = 50", "tmp = 50", "setpoints.tmp is not in [signals]"),
        (HEAD, OPC_UA, "signals.temp.register is not a known key"),
        (HEAD, OPC_UA + '\npassword = "hunter2"', "Set LPVDPC_PASSWORD"),
        (HEAD, OPC_UA.replace("//", "//me:hunter2@"), "must hold no login"),
        (HEAD, OPC_UA + '\nuser = "me"', "needs a password"),
        (HEAD, OPC_UA + '\ncertificate = "a.der"', "link.private_key is missing"),
    ],
)
def test_a_mistake_is_named_with_its_key(old, new, words, saved, tmp_path, capsys, monkeypatch):
    monkeypatch.setattr(session, "Link", lambda *_: pytest.fail("It connected."))
    (path := tmp_path / "plant.toml").write_text(GOOD.replace(old, new))
    assert main(["run", str(saved), "--link", str(path), "--write"]) == 2
    said = capsys.readouterr().err
    assert words in said and "hunter2" not in said


def test_the_kept_sample_means_what_it_did():
    file = read_link_file(SAMPLES / "link-v1.toml")
    temp, power = file.signals.values()
    assert (file.timeout, file.give_up, temp.min, temp.max, temp.stale) == (0.5, 8, -10, 250, 30)
    assert (temp.table, temp.words, file.setpoints["temp"].words) == ("input", "low", "high")
    assert (power.value(400), power.safe, file.applied["power"].value(400)) == (5, 5, 40)
    assert (file.auto.type, file.heartbeat.register) == ("bool", 1)


def test_the_kept_sample_of_version_2_means_what_it_did():
    file = read_link_file(SAMPLES / "link-v2.toml")
    assert (file.setpoints["temp"].min, file.setpoints["temp"].max) == (20, 200)
    assert [file.auto.value(word) for word in (0b0111, 0b1000, -1)] == [1, 0, 0]
    assert [file.reset.value(word) for word in (0b0111, 0b1000)] == [1, 0]
    assert file.fault.stored(1, "bool", (0, 1)) == 0 and not file.applied["power"].track
    assert (file.limits["power", "min"], file.limits["power", "max"].value(400)) == (10, 40)
    assert (file.report["status"].type, file.report["health"].value(50)) == ("uint16", 0.5)


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16"])
def test_a_file_from_windows(encoding, tmp_path):
    (path := tmp_path / "plant.toml").write_text(GOOD, encoding, newline="\r\n")
    assert read_link_file(path).signals["power"].safe == 5


@pytest.mark.parametrize("kind", [*NUMBERS, TEXT])
def test_rounding_never_passes_a_limit(kind):
    rng = np.random.default_rng(0)
    for low, width, scale in rng.uniform([0, 1, -1], [10, 100, 1], (200, 3)):
        scale, bounds = np.sign(scale) * 0.01 + scale / 10, (low, low + width)
        point = Point("k", "k", scale=scale, offset=-1.0 if scale > 0 else 111.0)
        for wanted in (*bounds, low + width / 3):
            stored = point.stored(wanted, kind, bounds)
            assert kind == TEXT or np.array(stored, kind) == np.float64(stored)
            assert low - 1e-12 <= point.value(stored) <= low + width + 1e-12
            assert abs(point.value(stored) - wanted) <= (abs(scale) if "int" in kind else 2e-4)
    assert Point("k", "k", scale=0.01).stored(0.29, "int16", (0, 0.29)) == 29


BOTH, BARE = b"temp:185.5,power:40.0", b"185.5 40.0"


@pytest.mark.parametrize(
    ("usual", "line", "cells"),
    [
        ([], b"temp:20.5,power:-4", {"temp": 20.5, "power": -4}),
        ([], b"temp = 20.5\tpower: 1e2", {"temp": 20.5, "power": 100}),
        ([b"1233 temp:20.4,fan:1"], b"1234 temp:20.5,fan:1", {"temp": 20.5}),
        ([BARE], b"20.5 4.0,", {0: 20.5, 1: 4}),
        ([b"temp:185.5", b"power:40"], b"temp:20.5", {"temp": 20.5}),
        (
            [b"temp:185.5,power:40", b"temp:185.5,power:40,fan:1"],
            BOTH + b",fan:0",
            {"temp": 185.5, "power": 40},
        ),
        ([BOTH], b"temp:nan,power:inf", {"temp": np.nan, "power": np.inf}),
        ([BOTH, b"temp:185.5,power:40"], b"temp:20,power:40", {"temp": 20, "power": 40}),
        ([], b"temp:2\xff0.5,power:4", {}),
        ([], b"temp:20.5,powtemp:21,temp:3", {}),
        ([], b"Booting 2.1", {}),
        ([], b"temp:2 0.5,power:40", {}),
        ([], b"temp:20,5,power:40", {}),
        ([], b"temp:20.5,power:40,5", {}),
        ([], b"temp:20.5C", {}),
        ([BOTH], b"temp:18", {}),
        ([BOTH, BOTH, b"temp:18"], b"temp:18", {}),
        ([BOTH], b"temp:185.5,power:4", {}),
        ([BOTH], b"temp:185.5,er:40.0", {}),
        ([b"temp:185.5"], b"temp:18", {}),
        ([b"temp:185,fan:1"], b"temp:18", {}),
        ([BARE], b"18", {}),
        ([BARE, BARE, b"18"], b"18", {}),
        ([BARE], b"18 5.5 40.0", {}),
    ],
)
def test_a_serial_line_is_taken_whole_or_not_at_all(usual, line, cells):
    lines = Lines({0, 1} if BARE in usual else {"temp", "power"})

    def taken(line):
        try:
            return lines.taken(line)
        except Damaged:
            return {}

    for each in usual[:1] + usual:
        taken(each)
    np.testing.assert_equal(taken(line), cells)


class Secured(devices.OpcUa):
    async def secure(self, server):
        for name, use in (("server", "SERVER_AUTH"), ("own", "CLIENT_AUTH")):
            files = (self.folder / f"{name}.pem", self.folder / f"{name}.der")
            uses = [getattr(ExtendedKeyUsageOID, use)]
            await setup_self_signed_certificate(*files, f"urn:{name}", "localhost", uses, {})
        await server.set_application_uri("urn:server")
        await server.load_certificate(self.folder / "server.der")
        await server.load_private_key(self.folder / "server.pem")
        server.set_security_policy([ua.SecurityPolicyType.Basic256Sha256_SignAndEncrypt])
        server.iserver.set_user_manager(self)
        self.logins = 0

    def get_user(self, _, username=None, password=None, certificate=None):
        self.logins += 1
        return User(UserRole.User) if (username, password) == ("me", "hunter2") else None


def test_opc_ua_with_certificates_and_a_user(tmp_path, monkeypatch, capsys, caplog):
    caplog.set_level(logging.DEBUG)
    with contextlib.closing(Secured(devices.Heater(), tmp_path)) as device:
        keys = (
            'user = "me"\ncertificate = "own.der"\nprivate_key = "own.pem"\nserver_certificate = '
        )
        flags = [
            "record",
            "--dt",
            "0.1",
            "--seconds",
            "0.3",
            "-o",
            str(tmp_path / "a.csv"),
            "--link",
        ]
        monkeypatch.setenv("LPVDPC_PASSWORD", "hunter3")
        assert main([*flags, str(device.link_file(keys + '"server.der"'))]) == 2
        assert device.logins == 1  # More would lock the account.
        monkeypatch.setenv("LPVDPC_PASSWORD", "hunter2")
        assert main([*flags, str(device.link_file(f'give_up = 0.5\n{keys}"own.der"'))]) == 2
        assert device.logins == 1  # Another server than the trusted one gets no password.
        assert main([*flags, str(device.link_file(keys + '"server.der"'))]) == 0
    said = "".join(capsys.readouterr()) + caplog.text + (tmp_path / "a.csv").read_text()
    assert "BadUserAccessDenied" in said and ",30," in said and "hunter" not in said
