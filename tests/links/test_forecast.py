"""Forecasts from a file that another program writes, and typical prices from a table."""

import datetime
import itertools
import os
import threading
import time
from types import SimpleNamespace
from zoneinfo import ZoneInfo

import numpy as np
import pandas as pd
import pytest

import lpvdpc_jax as dpc
from lpvdpc_jax.cli import forecast, run
from lpvdpc_jax.cli.forecast import Forecast
from lpvdpc_jax.cli.main import main
from lpvdpc_jax.links.messages import Messages
from lpvdpc_jax.logs.forecasts import price_names, read_forecast
from lpvdpc_jax.logs.profiles import read_profile
from tests.support.samples import SAMPLES
from tests.support.sessions import CLOCK, left_safe, modbus, samples

BERLIN, HOUR = ZoneInfo("Europe/Berlin"), 3600.0
NIGHTS = [datetime.datetime(2027, *day, tzinfo=BERLIN).timestamp() for day in ((3, 28), (10, 31))]
NAMES = {"price": price_names([["pump"]])[0]}
WRITTEN = itertools.count(1)


def shown(seconds, zone=BERLIN):
    return datetime.datetime.fromtimestamp(seconds, zone)


FORMS = {
    "time,price": lambda t, x: f"{shown(t).isoformat()},{x}",
    "Timestamp,Price (EUR/MWh)": lambda t, x: f"{shown(t, datetime.UTC):%Y-%m-%dT%H:%M:%SZ},{x}",
    "time (UTC),price pump": lambda t, x: f"{shown(t, datetime.UTC):%Y-%m-%d %H:%M},{x}",
    "time,price_pump": lambda t, x: f"{t:.0f},{x}",
    "time (ms),price": lambda t, x: f"{1000 * t:.0f},{x}",
    "Datum;Zeit;price": lambda t, x: f"{shown(t):%d.%m.%Y;%H:%M};{x}".replace(".5", ",5"),
}


@pytest.mark.parametrize("first", NIGHTS)
@pytest.mark.parametrize("header", FORMS)
def test_summer_time_shifts_nothing(header, first, tmp_path):
    times, prices = first + 900 * np.arange(30), np.arange(30) - 3.5
    (path := tmp_path / "f.csv").write_text("\n".join([header, *map(FORMS[header], times, prices)]))
    np.testing.assert_array_equal(read_forecast(path, NAMES, BERLIN)["price"], [times, prices])


@pytest.mark.parametrize(
    ("rows", "match"),
    [
        ("03/04/2027 10:00,1\n03/04/2027 11:00,2", "which day"),
        ("10:00:00,1\n11:00:00,2", "which day"),
        ("2027-01-01T10:00Z,1\n2027-01-01T11:00,2", "Only some"),
        ("2027-01-01T10:00Z,1\n2027-01-01T09:00Z,2", "does not go on at line 3"),
        ("2027-01-01T10:00Z,1\n2027-01-01T11:00Z,\n2027-01-01T12:00Z,2", "missing at line 3"),
        ("2027-01-01T10:00Z,1", "under two"),
    ],
)
def test_a_doubtful_file_is_named_and_not_guessed(rows, match, tmp_path):
    (path := tmp_path / "f.csv").write_text(f"time,price\n{rows}\n")
    with pytest.raises(ValueError, match=match):
        read_forecast(path, NAMES, BERLIN)


def test_typical_prices_hold_until_the_next_row(tmp_path):
    rows = (f"{shown(NIGHTS[1] + HOUR * k):%Y-%m-%d %H:%M},{k}" for k in range(6))
    (path := tmp_path / "p.csv").write_text("\n".join(["time,ct/kWh", *rows]))
    found = read_profile(path, price_names([["pump"]]), 1800.0, held=True)
    assert found[:, 0].tolist() == [0, 0, 1, 1, 3, 3, 4, 4, 5, 5]


def write(path, first, prices, demand=70.0, step=HOUR):
    rows = (f"{first + step * k:.3f},{price},{demand}" for k, price in enumerate(prices))
    path.write_text("\n".join(["time,price,demand", *rows, ""]))
    os.utime(path, (0, next(WRITTEN)))


def test_a_bad_file_leaves_the_last_good_forecast_and_then_a_flat_price(tmp_path):
    controller, start = dpc.load(SAMPLES / "design-v4.npz").controller, NIGHTS[0]
    path, messages, said, flat = (
        tmp_path / "f.csv",
        Messages(10),
        [],
        float(controller.cost.price[0]),
    )
    messages.tell, own = said.append, Forecast(str(path), controller, ["pump", "demand"], [], None)

    def at(hours):
        said.clear()
        own.update(now := start + HOUR * hours, messages)
        return own.price(now)[:, 0].tolist(), " ".join(said)

    price, words = at(0)
    assert set(price) == {flat} and "No such file" in words
    write(path, start, range(100))
    assert at(1.2)[0][:3] == [1, 2, 3] and said == ["The forecast's file is sound again."]
    load = own.signals(start, ["demand"], np.array([50.0]))[:, 0]
    assert load[0] == 50 < load[1] < load[2] and load[-1] == pytest.approx(70, abs=0.5)
    for spoil, cause in (
        (lambda: path.write_bytes(b"\x00\xff" * 50), "f.csv"),
        (lambda: write(path, start, [9] * 50), "is short"),
        (lambda: write(path, start, [9] * 120, demand=-9999), "far outside"),
        (lambda: write(path, start, [9, "n/a", "oops", 9]), "f.csv"),
    ):
        write(path, start, range(100))
        at(2)
        spoil()
        price, words = at(3)
        assert price[:3] == [3, 4, 5] and cause in words and "last good one holds" in words
    price, words = at(98)
    assert price[:3] == [98, 99, flat] and "short of the horizon" in words
    write(path, start + 100 * HOUR, [7, 8])  # Only tomorrow's.
    assert at(99)[0][:4] == at(99)[0][:4] == [99, 7, 8, flat]
    price, words = at(102)
    assert set(price) == {flat} and "stale" in words
    assert set(own.signals(start + 102 * HOUR, ["demand"], np.array([50.0])).flat) == {50}


def test_a_file_that_hangs_does_not_hold_the_loop_up(tmp_path, monkeypatch):
    controller, ends = dpc.load(SAMPLES / "design-v4.npz").controller, threading.Event()
    write(path := tmp_path / "f.csv", NIGHTS[0], range(100))
    own, messages = Forecast(str(path), controller, ["pump", "demand"], [], None), Messages(10)
    monkeypatch.setattr(forecast, "_WAIT", (1, 0.01))
    monkeypatch.setattr(forecast, "read_forecast", lambda *_: ends.wait(60) and {})
    write(path, NIGHTS[0], range(1, 101))
    own.update(NIGHTS[0], messages)
    assert own.price(NIGHTS[0])[1, 0] == 1 and own._reader.is_alive()
    ends.set()


@modbus
def test_run_heats_ahead_of_a_dear_spell(device, saved, command, tmp_path, monkeypatch):
    start, own, log = time.time(), dpc.load(saved), tmp_path / "run.csv"
    limits, cost = dpc.Limits(own.limits.u, (40, 60)), dpc.Cost(rate=1e-3, price=1.0)
    dpc.save(path := tmp_path / "c.npz", own.replace(cost=cost, limits=limits, zones=[0]))
    monkeypatch.setattr(
        run, "time", SimpleNamespace(time=lambda at=CLOCK.now: start + CLOCK.now - at)
    )
    monkeypatch.setattr(forecast, "_WAIT", (1e3, 60))
    write(tmp_path / "f.csv", start, [1, 1, 1, 1, 50, 1], step=1.0)
    flags = [
        "--link",
        device.link_file(),
        "--write",
        "--log",
        log,
        "--forecast",
        tmp_path / "f.csv",
    ]
    said = command("run", path, *flags, script=lambda: samples(140))[2]
    rows = pd.read_csv(log)
    dear = int(np.argmax(rows["price.power"] == 50))
    assert dear == pytest.approx(80, abs=2) and rows.temp[dear - 15] == pytest.approx(40, abs=1)
    assert rows.power[dear - 1] > 60 and rows.power[dear + 2] < 10
    assert said.count("is stale") == 1 and left_safe(device.heater)
    assert command("review", log)[0] == 0
    code, result, _ = command("run", saved, *flags)
    assert code == 2 and "no price, load or p" in result["error"]
    assert "time zone" in command("run", path, *flags, "--time-zone", "Mars")[1]["error"]


def test_the_kept_log_with_a_price_is_reviewed(tmp_path):
    assert main(["review", str(SAMPLES / "log-v3.csv"), "-o", str(tmp_path / "r.html")]) == 0
    assert "power" in (tmp_path / "r.html").read_text()
