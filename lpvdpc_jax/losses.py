"""Ready losses for `tune` and `monte_carlo`. They add up: `tracking() + 0.1 * movement()`."""

from lpvdpc_jax.simulation.losses import (
    Loss,
    effort,
    excess,
    following,
    movement,
    overshoot,
    tracking,
    worst,
)

__all__ = ["Loss", "effort", "excess", "following", "movement", "overshoot", "tracking", "worst"]
