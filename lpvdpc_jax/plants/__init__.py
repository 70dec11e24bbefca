"""Simulated plants, to record experiments from and to close the loop around."""

from lpvdpc_jax.plants.continuous import ODE
from lpvdpc_jax.plants.disc import UnbalancedDisc
from lpvdpc_jax.plants.discrete import Academic, Discrete, InputOutput
from lpvdpc_jax.plants.linear import from_control

__all__ = ["ODE", "Academic", "Discrete", "InputOutput", "UnbalancedDisc", "from_control"]
