"""Block principal pivoting, for bounds on the variables alone.

Each round holds some variables on their bounds and solves for the others. All rounds are the same
work, so runs that go side by side stay together.
"""

from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import in_any_run

CHANGES = 3  # For each variable. It seldom needs more, unless rounding makes it cycle.
_PATIENCE = 4  # Rounds without fewer faults, after which it mends one at a time. That cannot cycle.


class Box(NamedTuple):
    lower: Array
    upper: Array
    tolerance: Array

    def bound(self, side: Array) -> Array:
        return jnp.where(side > 0, self.upper, jnp.where(side < 0, self.lower, 0))

    def beyond(self, x: Array) -> Array:
        """1 above, -1 below, and 0 within."""
        below = jnp.where(x < self.lower - self.tolerance, -1, 0)
        return jnp.where(x > self.upper + self.tolerance, 1, below).astype(x.dtype)


class Held(NamedTuple):
    """The optimum while some variables are held."""

    x: Array
    force: Array  # The cost's gradient. Only that of a held variable counts.
    more: Any


class Settled(NamedTuple):
    found: Held
    side: Array
    optimal: Array
    changes: Array


class _Round(NamedTuple):
    settled: Settled
    going: Array
    fewest: Array
    patience: Array


def settle(
    solve: Callable[[Array], Held], box: Box, side: Array, limit: Callable[[Held], Array | int]
) -> Settled:
    """From a guess of the sides, which `solve` takes. `limit` gives the most changes in all."""
    solve, index = jax.jit(solve), jnp.arange(side.size, dtype=jnp.int32).reshape(side.shape)

    def advance(last: _Round) -> _Round:
        _, side, _, changes = last.settled
        found = solve(side)
        wanted = jnp.where(
            side == 0, box.beyond(found.x), jnp.where(side * found.force > 0, 0, side)
        )
        faults = (wanted != side).sum(dtype=jnp.int32)
        patience = jnp.where(faults < last.fewest, _PATIENCE, last.patience - 1)
        first = jnp.where(wanted != side, index, side.size).min()
        more = jnp.where(patience > 0, faults, 1)
        # A run that has ended keeps its sides, so further rounds give it the same answer again.
        going = last.going & (faults > 0) & (changes + more <= limit(found))
        side = jnp.where(going & ((patience > 0) | (index == first)), wanted, side)
        settled = Settled(found, side, faults == 0, changes + jnp.where(going, more, 0))
        return _Round(settled, going, jnp.minimum(faults, last.fewest), patience)

    blank = jax.tree.map(lambda x: jnp.zeros(x.shape, x.dtype), solve.eval_shape(side))
    zero, yes = jnp.zeros((), jnp.int32), jnp.ones((), bool)
    start = _Round(Settled(blank, side, ~yes, zero), yes, zero + side.size + 1, zero)
    return lax.while_loop(lambda last: in_any_run(last.going), advance, start).settled
