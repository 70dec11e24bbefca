"""From `excite` to a running loop, by the commands alone."""

import json
import os
import signal
import subprocess
import sys

import pandas as pd
import pytest

from benchmarks.devices import DEVICES
from lpvdpc_jax.cli.main import main

pytestmark = pytest.mark.skipif(os.name == "nt", reason="it needs a pseudo-terminal and signals")


def start(*words, **options):
    command = [sys.executable, "-m", "lpvdpc_jax", *map(str, words)]
    return subprocess.Popen(
        command, stdout=subprocess.PIPE, stderr=subprocess.PIPE, text=True, **options
    )


def on_each(servers, *words):
    """Side by side, since they mostly wait."""
    flags = [*words, "--link", "plant.toml", "--write", "--json"]
    children = [start(*flags, cwd=device.folder) for device in servers.values()]
    for child, (out, err) in [(child, child.communicate()) for child in children]:
        assert child.returncode == 0 and json.loads(out)["safe"], err


@pytest.mark.long
def test_the_whole_route_on_each_link(server, tmp_path, quick_subprocesses):
    servers = {name: server(name) for name in DEVICES}
    limits, played = ["--u-min", "0", "--u-max", "80"], str(tmp_path / "input.csv")
    assert (
        main(["excite", "--samples", "240", "--hold", "30", "--dt", "0.05", *limits, "-o", played])
        == 0
    )
    for device in servers.values():
        device.link_file(flags=True)
    on_each(servers, "record", played, "-o", "log.csv")
    for device in servers.values():
        log, output = (str(device.folder / name) for name in ("log.csv", "c.npz"))
        assert main(["design", log, "--u", "power", "--y", "temp", *limits, "-o", output]) == 0
        device.heater.values["target"] = 60.0
    on_each(servers, "run", "c.npz", "--seconds", 4, "--log", "run.csv")
    for device in servers.values():
        temp, powers = pd.read_csv(device.folder / "run.csv").temp.dropna(), device.heater.powers
        assert temp.iloc[0] < 30 and abs(temp.iloc[-10:].mean() - 60) < 0.6
        assert powers.min() >= 0 and powers.max() <= 80 and powers[-1] == 5


def test_the_demo_serves_an_oven_on_loopback(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "input.csv").write_text("time,u\n" + "".join(f"{k / 10},100\n" for k in range(20)))
    with start("demo", "plant", "--port", 0) as demo:
        try:
            assert "answers at 127.0.0.1:" in demo.stderr.readline()
            flags = ["--link", "demo-plant.toml", "--write", "-o", "log.csv"]
            assert main(["record", "input.csv", *flags]) == 0
        finally:
            demo.send_signal(signal.SIGTERM)
    temp = pd.read_csv("log.csv").temp.dropna()
    assert abs(temp.iloc[0] - 20) < 1 and temp.iloc[-1] > 25
