"""Problems that are nearly linear, solved as a short sequence of well-conditioned ones."""

from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import by_precision
from lpvdpc_jax.qp.problem import Problem, Solution

_MOST_STEPS = 12


def solve_undamped(
    solver: Callable[[Problem, Any], tuple[Solution, Any]],
    problem: Problem,
    damping: Array,
    warm: Any,
) -> tuple[Solution, Any]:
    """The solution as if `damping` were not on the Hessian's diagonal, and the next warm start.

    Each step centres the damping on the previous answer, so it has no effect once they agree.
    """

    def solve(centre: Array, warm: Any) -> tuple[Solution, Any, Array]:
        centred = problem._replace(gradient=problem.gradient - damping * centre)
        solution, warm = solver(centred, warm)
        moved, size = (jnp.max(damping * jnp.abs(x)) for x in (solution.x - centre, solution.x))
        return solution, warm, moved <= by_precision(centre, 1e-5, 1e-2) * size

    # A scan, unlike a while loop, has derivatives, and they converge along with the values.
    def step(carry: tuple[Solution, Any, Array], index: Array) -> tuple[Any, None]:
        last, warm, settled = carry
        unfinished = (index == 0) | (last.solved & ~settled)
        return lax.cond(unfinished, lambda: solve(last.x, warm), lambda: carry), None

    shapes = jax.eval_shape(solve, damping, warm)
    nothing, _, no = jax.tree.map(lambda leaf: jnp.zeros(leaf.shape, leaf.dtype), shapes)
    solution, warm, settled = lax.scan(step, (nothing, warm, no), jnp.arange(_MOST_STEPS))[0]
    return solution._replace(solved=solution.solved & settled), warm
