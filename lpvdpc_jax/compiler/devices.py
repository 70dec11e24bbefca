"""JAX's devices. Small work stays on the CPU, even where JAX would take a GPU."""

import contextlib
from collections.abc import Iterator
from typing import Any

import jax


def local(platform: str) -> list[Any]:
    """Those of a platform, or none if JAX does not have it."""
    try:
        return jax.local_devices(backend=platform)
    except RuntimeError:
        return []


def cpus() -> list[Any]:
    """Or JAX's own choice, if `JAX_PLATFORMS` leaves out the CPU."""
    return local("cpu") or jax.local_devices()


@contextlib.contextmanager
def on_cpu() -> Iterator[None]:
    """A GPU takes a tenth of a second or more to compile each small operation.

    Arrays that are made here are not committed, so they follow a user's own work to any device.
    """
    with contextlib.ExitStack() as stack:
        if jax.default_backend() != "cpu":
            stack.enter_context(jax.default_device(cpus()[0]))
        yield
