"""Ctrl-C."""

import signal
import subprocess
import sys
import threading

import numpy as np
import pytest

from lpvdpc_jax.compiler import parallel
from lpvdpc_jax.compiler.program import Program

pytestmark = pytest.mark.skipif(sys.platform == "win32", reason="It sends POSIX signals.")

# The command's work stands for a long compilation, which no exception ends.
DEAF = """
import contextlib, signal, time
from lpvdpc_jax.cli import main
def work(*_):
    with contextlib.suppress(BaseException):
        signal.raise_signal(signal.SIGINT)
    time.sleep(30)
main._run = work
signal.signal(signal.SIGINT, signal.default_int_handler)
main.main()
"""


def test_it_ends_a_design_that_no_exception_reaches():
    command = [sys.executable, "-c", DEAF, "design", "log.csv", "--u", "u", "--y", "y", "-o", "c"]
    done = subprocess.run(command, capture_output=True, text=True)
    assert (done.returncode, done.stderr) == (130, "lpvdpc: interrupted\n")


def test_it_ends_the_jobs_of_other_threads(monkeypatch):
    monkeypatch.setattr(parallel, "cores", lambda: 2)
    program, finished = Program(lambda _, x: x + 1, (), np.zeros(1)), []

    def job(sends):
        for call in range(100_000):
            program([], [np.zeros((1, 1))])
            if sends and call == 1000:
                signal.pthread_kill(threading.main_thread().ident, signal.SIGINT)
        finished.append(sends)

    usual = signal.signal(signal.SIGINT, signal.default_int_handler)
    try:
        with pytest.raises(KeyboardInterrupt):
            parallel.in_threads(job, [False, True])
    finally:
        signal.signal(signal.SIGINT, usual)
    assert not finished
