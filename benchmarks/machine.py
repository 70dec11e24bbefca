"""The hardware and the versions."""

import platform
from importlib.metadata import version
from pathlib import Path

import jax

from lpvdpc_jax.base.threads import cores

_PACKAGES = (
    *("jax", "jaxopt", "numpy", "llvmlite", "daqp", "cvxpy", "qpax", "optuna", "casadi"),
    *("deepctools", "direct-data-driven-mpc"),
)


def measure(folder: Path) -> str:
    info = Path("/proc/cpuinfo")
    lines = info.read_text().splitlines() if info.exists() else []
    names = [line.split(":")[1].strip() for line in lines if line.startswith("model name")]
    return (
        f"{names[0] if names else platform.processor()}, {cores()} cores, {platform.system()}, "
        f"JAX on the {jax.default_backend().upper()}. Python {platform.python_version()}, "
        + ", ".join(f"{name} {version(name)}" for name in _PACKAGES)
        + "."
    )
