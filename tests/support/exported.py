"""Running exported C: from Python, and on an emulated Cortex-M4F."""

import ctypes
import shutil
import subprocess
from pathlib import Path
from typing import NamedTuple

import numpy as np

import lpvdpc_jax as dpc
from lpvdpc_jax.running.calls import named_bounds

ARM_TOOLS = ("arm-none-eabi-gcc", "arm-none-eabi-size", "qemu-system-arm")
_ARM = ("arm-none-eabi-gcc", "-Os", "-mcpu=cortex-m4", "-mfloat-abi=hard", "-mfpu=fpv4-sp-d16")
_ARM += ("--specs=nano.specs", "-nostartfiles")
_QEMU = ("qemu-system-arm", "-M", "mps2-an386", "-display", "none", "-semihosting")
_QEMU += ("-icount", "shift=0", "-nic", "none", "-kernel")


def run(*command, folder=None):
    done = subprocess.run(command, cwd=folder, capture_output=True, text=True, timeout=600)
    assert done.returncode == 0, done.stdout + done.stderr
    return done.stdout + done.stderr


def missing(*tools):
    return [tool for tool in tools if not shutil.which(tool)]


class _Signal(ctypes.Structure):
    _fields_ = (("values", ctypes.c_void_p), ("samples", ctypes.c_int))


class _Signals(ctypes.Structure):
    _fields_ = (
        *((name, _Signal) for name in ("reference", "p", "disturbance", "u_reference")),
        ("applied", ctypes.c_void_p),
        ("price", _Signal),
    )


class _Conditions(ctypes.Structure):
    _fields_ = tuple(
        (name, ctypes.c_void_p)
        for name in (
            *("time", "u_min", "u_max", "y_min", "y_max", "rate_min", "rate_max"),
            *("u_polytope", "y_polytope"),
        )
    )


class Library:
    """An export named `controller`, with the interface of `RealTime`."""

    def __init__(self, folder):
        run("cc", "-O1", "-shared", "-fPIC", "controller.c", "-lm", "-o", "c.so", folder=folder)
        self.c, self.state = ctypes.CDLL(str(Path(folder) / "c.so")), np.zeros(2**20)
        single = "typedef float" in (Path(folder) / "controller.h").read_text()
        self.dtype = np.float32 if single else np.float64

    def _array(self, values):
        return np.array(values, self.dtype, ndmin=1)

    def init(self, u0, y0, p0=()):
        self.u, y0, p0 = map(self._array, (u0, y0, p0))
        return self.c.controller_init_with(*(x.ctypes for x in (self.state, self.u, y0, p0)))

    def step(self, y, reference, applied=None, time=None, limits=None, **others):
        """A signal is one sample (channels,), or a preview (samples, channels)."""
        arrays = {
            k: np.atleast_2d(self._array(x)) for k, x in (others | {"reference": reference}).items()
        }
        signals = _Signals(**{k: _Signal(x.ctypes.data, len(x)) for k, x in arrays.items()})
        if applied is not None:
            signals.applied = (applied := self._array(applied)).ctypes.data
        y, pointer = self._array(y), ctypes.byref(signals)
        given = {} if time is None else {"time": np.array([time], float)}
        for name, bound in named_bounds(limits) if limits else ():
            given[name.replace("polytope_max", "polytope")] = self._array(bound)
        step, arguments = self.c.controller_step_with, [self.state.ctypes, y.ctypes, pointer]
        if given:
            conditions = _Conditions(**{name: x.ctypes.data for name, x in given.items()})
            step, arguments = self.c.controller_step_under, [*arguments, ctypes.byref(conditions)]
        status = step(*arguments, self.u.ctypes)
        return self.u.astype(float), dpc.Status(status)

    def reset(self, history):
        self.init(history.u[-1], history.y[-1])

    @property
    def health(self):
        self.c.controller_health.restype = np.ctypeslib.as_ctypes_type(self.dtype)
        return self.c.controller_health(self.state.ctypes)

    def reading(self, output):
        return self.c.controller_reading(self.state.ctypes, output)

    def set_point_lost(self, output):
        return self.c.controller_set_point_lost(self.state.ctypes, output)


class OnTarget(NamedTuple):
    failed_steps: int
    ram: int  # The state, the deepest stack and the C library's variables.
    flash: int  # With all that it takes from the C library.
    instructions: np.ndarray


def on_cortex_m4(folder):
    run(*_ARM, "-c", "controller.c", folder=folder)
    alone = ("-Wl,--gc-sections,-e,controller_step", "controller.o", "-lm", "-o", "alone.elf")
    run(*_ARM, *alone, folder=folder)
    text, data, bss = map(int, run("arm-none-eabi-size", "alone.elf", folder=folder).split()[6:9])
    sources = (Path(__file__).with_name("cortex_m4.c"), "controller_test.c", "controller.o")
    layout = "-Wl,--section-start=.vectors=0,-e,reset,--wrap=controller_step_with"
    run(
        *_ARM,
        "-I.",
        "-DCONTROLLER_NO_MAIN",
        layout,
        *sources,
        "-lm",
        "-o",
        "test.elf",
        folder=folder,
    )
    lines = run(*_QEMU, "test.elf", folder=folder).splitlines()
    failed, state, stack, *counts = map(int, lines[-1].split())
    return OnTarget(failed, state + stack + data + bss, text + data, np.array(counts))


def under_sanitisers(folder, steps, moved, lower, upper):
    """How many of `random_steps.c`'s steps had each status."""
    flags = ("-fsanitize=address,undefined,float-cast-overflow", "-fno-sanitize-recover=all", "-I.")
    macros = (f"-DSTEPS={steps}", f"-DMOVED={moved}", f"-DLOWER={lower}", f"-DUPPER={upper}")
    driver = Path(__file__).with_name("random_steps.c")
    run("cc", *flags, *macros, driver, "controller.c", "-lm", "-o", "random", folder=folder)
    return list(
        map(int, run("env", "ASAN_OPTIONS=detect_leaks=0", "./random", folder=folder).split())
    )
