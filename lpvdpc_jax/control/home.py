"""Where spare inputs go back to."""

import equinox as eqx
from jaxtyping import Array
from numpy.typing import ArrayLike

from lpvdpc_jax.base.checks import as_array
from lpvdpc_jax.control.cost import as_weight


class Home(eqx.Module):
    """Adds `|u - home.u|²_weight` to each step of the cost, also for an offset-free controller.

    With more inputs than set points, nothing else stops the inputs from drifting against each
    other. A weight on only as many combinations as there are spare inputs leaves no steady error.

    Args:
        u: The inputs to go back to.
        weight: As R in `Cost`, but the same for each step.
    """

    u: Array
    weight: Array

    def __init__(self, u: "ArrayLike", weight: "ArrayLike") -> None:
        self.u, self.weight = as_array(u, "Home's u"), as_weight(weight, "Home's weight")
