"""Metrics of a run, for studies and for specifications: `metrics.overshoot() <= 0.05`."""

from lpvdpc_jax.simulation.metrics import (
    Metric,
    Spec,
    absolute_error,
    of,
    overshoot,
    peak_excess,
    rise_time,
    settling_time,
    travel,
)

__all__ = [
    "Metric",
    "Spec",
    "absolute_error",
    "of",
    "overshoot",
    "peak_excess",
    "rise_time",
    "settling_time",
    "travel",
]
