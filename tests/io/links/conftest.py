import contextlib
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
def servers(tmp_path_factory):
    """Each is started once, since that takes OPC UA's a second."""
    with contextlib.ExitStack() as stack:
        yield {
            name: stack.enter_context(
                contextlib.closing(kind(Heater(), tmp_path_factory.mktemp(name)))
            )
            for name, kind in DEVICES.items()
        }


@pytest.fixture(params=DEVICES)
def device(request, servers):
    device = servers[request.param]
    device.heater, device.trouble, device.line, device.lacking = Heater(), "", b"", 0
    return device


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
            if end:
                os.kill(os.getpid(), end)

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
