"""A machine with GPUs, as the package sees one: JAX lists them, and the driver is a stand-in."""

import contextlib
import dataclasses
import functools
import gc
import shutil
import types
from unittest import mock

import jax

from lpvdpc_jax.backends import choice
from lpvdpc_jax.compiler.cuda import driver, toolkit
from tests.support.gpu.driver import H100, Driver, noting


@dataclasses.dataclass(frozen=True)
class Device:
    local_hardware_id: int
    platform = "gpu"
    client = types.SimpleNamespace(platform_version="PJRT C API\ncuda 13000")


def lacking():
    """What a stand-in needs and this machine does not have."""
    try:
        tools = toolkit.find_toolkit(13)
    except driver.Failure as failure:
        return str(failure)
    if not (tools.ptxas.parents[1] / "include" / "cuda.h").exists():
        return "cuda.h was not found"
    return None if shutil.which("clang") else "clang was not found"


@contextlib.contextmanager
def with_gpus(*cards):
    """Gives the driver. No rule of it may be broken, and all that was taken must be given back."""
    header = toolkit.find_toolkit(13).ptxas.parents[1] / "include" / "cuda.h"
    stand_in, real = Driver(header, *(cards or [H100])), jax.local_devices

    def local_devices(backend="gpu"):
        return (
            list(map(Device, range(len(stand_in.cards))))
            if backend == "gpu"
            else real(backend="cpu")
        )

    with (
        mock.patch.object(jax, "default_backend", lambda: "gpu"),
        mock.patch.object(jax, "local_devices", local_devices),
        mock.patch.object(driver, "_library", lambda: stand_in),
        mock.patch.object(choice, "gpu_at", functools.cache(driver.Gpu)),
        mock.patch.object(toolkit, "assembled", noting(toolkit.assembled)),
    ):
        yield stand_in
    if stand_in.held:
        gc.collect()
    assert not stand_in.breaches, stand_in.breaches
    assert stand_in.dead or not stand_in.held
