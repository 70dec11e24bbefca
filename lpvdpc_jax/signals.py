"""Input signals to record an experiment with."""

from lpvdpc_jax.data.excitation import multisine, prbs, uniform

__all__ = ["multisine", "prbs", "uniform"]
