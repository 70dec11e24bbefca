"""Which devices take the work. That follows from the work and the hardware, never from a clock.

The rates are fitted to the six problems of `benchmarks/gpu.py`, as a prototype of this kernel ran
them on an H200 beside 16 cores. Each is right within a factor of three there.
"""

import math
from collections.abc import Iterable, Sequence
from typing import Any, Literal, NamedTuple

import jax

from lpvdpc_jax.base.threads import cores
from lpvdpc_jax.compiler.cuda.driver import Gpu, gpu_at
from lpvdpc_jax.compiler.devices import cpus, local
from lpvdpc_jax.compiler.work import Work

Devices = Literal["cpu", "gpu"] | Sequence[Any] | None

_CORE = 6e9  # Operations a second.
# A GPU waits for its memory, and the longer the less of a run's frame its caches hold.
_PER_BYTE = 24.0  # Operations for each byte of bandwidth, times the root of the frame's bytes.
_PEAK_SHARE = 0.5  # Of its arithmetic, which bounds a card that is slow in float64.
_CYCLES = 12  # For each operation of a thread that is alone.
_CALL = 1e-3  # Seconds, for a launch and its copies.
_COMPILING = 5.0, 0.005  # Seconds, and more for each operation in the program's text.


class Demand(NamedTuple):
    """The work that is to come."""

    runs: int = 0
    calls: int = 1  # Each of so many runs, and each waiting for the one before.
    chunk: int | None = None  # Runs at a time, if the user has chosen that.


def checked(devices: Any) -> Devices:
    """A user's argument, as a word or as a tuple of devices of one kind."""
    if devices is None or (isinstance(devices, str) and devices in ("cpu", "gpu")):
        return devices  # pyright: ignore[reportReturnType]
    given = tuple(devices) if isinstance(devices, Iterable) else (devices,)
    if None in (kinds := {getattr(device, "platform", None) for device in given}) or len(kinds) > 1:
        raise ValueError(
            f"devices must be 'cpu', 'gpu', or JAX devices of one kind, not {devices!r}. Leave it "
            "out to have it chosen by the amount of work."
        )
    return given or None


def named(devices: Literal["cpu", "gpu"] | Sequence[Any]) -> Sequence[Any]:
    """The JAX devices that are meant."""
    if not isinstance(devices, str):
        return devices
    if not (found := cpus() if devices == "cpu" else local("gpu")):
        raise ValueError(
            "devices is 'gpu', and JAX sees none. Install the extra cuda12 or cuda13, and check "
            "JAX_PLATFORMS and CUDA_VISIBLE_DEVICES. Or leave devices out."
        )
    return found


def is_cuda(device: Any) -> bool:
    """JAX calls AMD's cards GPUs too."""
    return device.platform == "gpu" and "cuda" in device.client.platform_version.lower()


def cards(devices: Sequence[Any]) -> list[Gpu]:
    return [gpu_at(device.local_hardware_id) for device in devices]


def gpu_rate(gpu: Gpu, work: Work) -> float:
    """Runs a second, when it is full."""
    arithmetic = _PEAK_SHARE * (gpu.single_rate if work.single else gpu.double_rate)
    memory = _PER_BYTE * gpu.bandwidth / math.sqrt(max(1, work.frame)) * (1.4 if work.single else 1)
    return max(1.0, min(arithmetic, memory)) / max(1.0, work.operations)


def worthwhile(work: Work, demand: Demand) -> list[Any]:
    """The CUDA devices, if they save more than compiling for them takes, and else none.

    A kernel in the cache changes nothing, or the same study would round differently the next time.
    """
    on_cpu = demand.calls * demand.runs * work.operations / (_CORE * cores())
    compiling = _COMPILING[0] + _COMPILING[1] * work.length
    if on_cpu <= compiling or jax.default_backend() == "cpu":
        return []
    if not (gpus := cards(devices := list(filter(is_cuda, local("gpu"))))):
        return []
    alone = _CYCLES * work.operations / max(1.0, min(gpu.clock for gpu in gpus))
    full = demand.runs / sum(gpu_rate(gpu, work) for gpu in gpus)
    return devices if compiling + demand.calls * (_CALL + max(alone, full)) < on_cpu else []
