import contextlib
import functools
import json
import os
import signal
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from scipy.signal import cont2discrete, lfilter

import lpvdpc_jax as dpc
from benchmarks.devices import DEVICES, Heater
from lpvdpc_jax.cli.main import main
from lpvdpc_jax.links import beat
from lpvdpc_jax.links.serial import Serial
from tests.support.sessions import CLOCK

DT = 0.05


@pytest.fixture(scope="session")
def saved(tmp_path_factory):
    """A controller for the heater, from its exact discretisation. It bridges 2 s."""
    numerator, denominator, _ = cont2discrete(([1], np.polymul([0.5, 1], [0.125, 1])), DT)
    u = np.repeat(np.random.default_rng(0).uniform(0, 80, 30), 10)
    names = {"u": ["power (%)"], "y": ["temp"]}
    data = dpc.Trajectory(u, 20 + lfilter(numerator[0], denominator, u), dt=DT, names=names)
    controller = dpc.Controller(
        dpc.Predictor(dpc.DataDictionary(data, 2, 8)),
        dpc.Cost(1.0, rate=2.0),
        dpc.Limits(u=(2, 79.996)),
        solver=dpc.ActiveSet(),
        offset_free=0.3,
        guard=dpc.Guard(noise=0.05, bridge=40),
    )
    dpc.save(path := tmp_path_factory.mktemp("heater") / "heater.npz", controller)
    return path


@pytest.fixture(scope="module")
def server(tmp_path_factory):
    """Each is started once, since that takes OPC UA's a second."""
    with contextlib.ExitStack() as stack:

        @functools.cache
        def started(name):
            device = DEVICES[name](Heater(), tmp_path_factory.mktemp(name))
            return stack.enter_context(contextlib.closing(device))

        yield started


@pytest.fixture(params=DEVICES)
def device(request, server, monkeypatch):
    """With a heater on the tests' own clock, as are the samples of a session in this process."""
    device, read = server(request.param), Serial.read
    device.heater, device.trouble, device.line, device.lacking = Heater(clock=CLOCK), "", b"", 0

    async def read_anew(self, points, deadline):
        """Samples follow each other at once here, so the last one's line would still be fresh."""
        if CLOCK.unread:
            self.forget()
        CLOCK.unread = False
        return await read(self, points, deadline)

    monkeypatch.setattr(Serial, "read", read_anew)
    monkeypatch.setattr(beat, "perf_counter", CLOCK)
    monkeypatch.setattr(beat, "time", CLOCK)
    monkeypatch.setattr(beat.Beat, "samples", CLOCK.paced(beat.Beat.samples, device))
    device.pause = 0.002
    yield device
    device.pause = 0.05


@pytest.fixture
def command(capsys):
    """Runs beside a script, until a signal after it. Gives the code, result and messages."""

    def run(*words, script=None, end=signal.SIGTERM):
        def play():
            try:
                script()
            except BaseException:
                os.kill(os.getpid(), signal.SIGTERM)
                raise
            else:
                if end:
                    os.kill(os.getpid(), end)
            finally:
                CLOCK.scripted = False

        CLOCK.scripted = bool(script)
        with ThreadPoolExecutor() as pool:
            job = script and pool.submit(play)
            code = main([*map(str, words), "--json"])
        out, err = capsys.readouterr()
        assert not job or job.exception() is None, (job.exception(), err)
        return code, json.loads(out), err

    ends = (signal.SIGTERM, signal.SIGINT, signal.SIGHUP, signal.SIGQUIT, signal.SIGTSTP)
    before = {each: signal.signal(each, lambda *_: None) for each in ends}
    yield run
    for each, handler in before.items():
        signal.signal(each, handler)
