"""Waiting for what a heater behind a link does."""

import os
import time

import pytest

on_posix = pytest.mark.skipif(os.name == "nt", reason="it needs a pseudo-terminal and signals")
modbus = pytest.mark.parametrize("device", ["modbus"], indirect=True)
SAFE, LOWEST, HIGHEST = 5, 2, 79.996


def until(condition, seconds=30):
    end = time.monotonic() + seconds
    while not condition():
        assert time.monotonic() < end, "it never came to pass"
        time.sleep(0.005)


def writes(heater, count):
    goal = len(heater.writes) + count
    until(lambda: len(heater.writes) >= goal)


def left_safe(heater):
    until(lambda: heater.values["power"] == SAFE, 2)
    return heater.powers.min() >= LOWEST and heater.powers.max() <= HIGHEST


def reads(heater, count):
    goal = heater.reads + count
    until(lambda: heater.reads >= goal)
