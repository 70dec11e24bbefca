"""A session in step with a test's script, so that a busy computer changes no outcome."""

import os
import threading
import time

import pytest

on_posix = pytest.mark.skipif(os.name == "nt", reason="it needs a pseudo-terminal and signals")
modbus = pytest.mark.parametrize("device", ["modbus"], indirect=True)
SAFE, LOWEST, HIGHEST = 5, 2, 79.996


class Clock:
    """That of the samples and of the heater. While a script runs, it moves only as that waits."""

    def __init__(self):
        self.now, self.samples, self.scripted, self.unread = 0.0, 0, False, False
        self.wanted, self.done = threading.Event(), threading.Event()

    def __call__(self):
        return self.now

    def sleep(self, seconds):
        self.now += seconds + 1e-9  # Or rounding could leave it short of a sample for ever.

    def paced(self, samples, device):
        """In place of `Beat.samples`. Only a device that cannot answer is given a short time."""

        def each(beat, count):
            for number, _ in samples(beat, count):
                silent = not device.up or device.trouble in ("late", "garbled")
                if not silent and hasattr(type(device), "pause"):  # A board prints at its own pace.
                    goal, end = device.heater.reads + 2, time.monotonic() + 30
                    while device.up and device.heater.reads < goal:
                        assert time.monotonic() < end, "the board prints nothing"
                        time.sleep(0.001)
                self.unread = True
                yield number, time.perf_counter() + 10 * (not silent)
                self.samples += 1
                self.wanted.clear()
                self.done.set()
                while self.scripted and not beat.caught and not self.wanted.wait(0.01):
                    pass

        return each


CLOCK = Clock()


def until(condition, seconds=60):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "it never came to pass"
        CLOCK.done.clear()
        CLOCK.wanted.set()
        CLOCK.done.wait(0.02)


def samples(count):
    goal = CLOCK.samples + count
    until(lambda: CLOCK.samples >= goal)


def writes(heater, count):
    goal = len(heater.writes) + count
    until(lambda: len(heater.writes) >= goal)


def left_safe(heater):
    until(lambda: heater.values["power"] == SAFE, 10)
    return heater.powers.min() >= LOWEST and heater.powers.max() <= HIGHEST


def reads(heater, count):
    goal = heater.reads + count
    until(lambda: heater.reads >= goal)
