"""LPV data-driven predictive control in JAX."""

from lpvdpc_jax.data.trajectory import Trajectory

__all__ = ["Trajectory"]
