"""A QP whose variables drive a difference equation, in a time that is linear in its length.

Riccati's recursion runs on the equation's observer form: block i of the state is what the samples
so far add to the output i steps on. That is half the size of a window of inputs and outputs.
"""

import functools
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
import numpy as np
from jax import lax
from jaxtyping import Array, Float

from lpvdpc_jax.base.linalg import entry, mm, taken
from lpvdpc_jax.qp.bounds import CHANGES, Box, Held, Settled, settle


class Stages(NamedTuple):
    """Minimise the sum of `|x|²_of_x + |Δx|²_of_change + |z|²_of_z + 2 pull @ [x, z]` over steps.

    `z[k + 1]` is `weights[k]` times the `[x, z]` of steps `k + 1 - lags` to k. All before the first
    step is zero, and so is `z[0]`. Any z beyond the weights' end must have no cost.
    """

    weights: Float[Array, "outputs nz lags nx+nz"]
    of_x: Float[Array, "steps nx nx"]
    of_change: Float[Array, "steps nx nx"]
    of_z: Float[Array, "steps nz nz"]
    pull: Float[Array, "steps nx+nz"]

    def effect(self, k: Array) -> Array:
        """Of the `[x, z]` of step k on the next state."""
        # Beyond the end any numbers will do, and an index is clamped to the last.
        rows = (entry(self.weights, k + i) for i in range(self.weights.shape[2]))
        return jnp.concatenate([row[:, -1 - i] for i, row in enumerate(rows)])


def _backward(stages: Stages, held: Array, values: Array) -> list[Array]:
    """For each channel, the cost's slope in it, as rows that multiply `[x from it on, state, 1]`.

    The state ends with the previous x. Only upper triangles are kept, which keeps them symmetric.
    """
    (steps, nx), (_, nz, lags, _) = held.shape, stages.weights.shape
    n, size = nz * lags, nz * lags + nx + 1
    upper, places = np.triu_indices(size), np.zeros((size, size), int)
    places[upper] = places.T[upper] = np.arange(len(upper[0]))

    def placed(block: Array, row: int, column: int, shape: tuple[int, ...]) -> Array:
        sides = zip((row, column), block.shape, shape, strict=True)
        return lax.pad(block, jnp.zeros((), block.dtype), [(a, c - a - b, 0) for a, b, c in sides])

    def earlier(packed: Array, now: tuple[Array, ...]) -> tuple[Array, list[Array]]:
        k, of_x, of_change, of_z, pull, held, values = now
        later, effect, rest = taken(packed, places), stages.effect(k), n - nz
        right = mm(later[:, :n], effect) + placed(later[:, n:-1], 0, 0, (size, nx + nz))
        own = mm(effect.T, right[:n])
        own += placed(right[n:-1], 0, 0, own.shape) + placed(of_x + of_change, 0, 0, own.shape)
        own += placed(of_z, nx, nx, own.shape)
        change = placed(-of_change, 0, 0, (nx + nz, nx))
        top = [own, right[:rest].T, change, (right[-1] + pull)[:, None]]
        carried = [
            placed(later[:rest, :rest], 0, nx + nz, (rest, nx + size - 1)),
            later[:rest, -1:],
        ]
        bottom = placed(of_change, 0, nx + n, (nx + 1, nx + size))
        form = lax.concatenate([lax.concatenate(top, 1), lax.concatenate(carried, 1), bottom], 0)
        rows = []
        for channel in range(nx):
            rows.append(row := form[0])
            fixed = jnp.pad(values[channel : channel + 1], (len(row) - 2, 0))
            gain = jnp.where(held[channel], fixed, row[1:] * (-1 / row[0]))
            form = form[1:, 1:] + row[1:, None] * gain
        return taken(form.ravel(), upper[0] * size + upper[1]), rows

    each = (jnp.arange(steps), *stages[1:], held, values)
    return lax.scan(earlier, jnp.zeros(len(upper[0]), values.dtype), each, reverse=True)[1]


def curvatures(stages: Stages) -> Array:
    """The diagonal of the Hessian, as (steps, nx)."""
    zeros = jnp.zeros_like(stages.of_x[:, 0])
    return jnp.stack([rows[:, 0] for rows in _backward(stages, zeros == 0, zeros)], 1)


def solve_held(stages: Stages, held: Array, values: Array) -> Held:
    """With z, and whether the recursion has kept its digits."""
    (steps, nx), (_, nz, lags, _) = held.shape, stages.weights.shape
    slopes = _backward(stages, held, values)

    def later(state: Array, now: tuple[Any, ...]) -> tuple[Array, tuple[Array, ...]]:
        k, rows, held, values = now
        known, force = jnp.concatenate([state, jnp.ones(1, state.dtype)]), state[:0]
        for channel in reversed(range(nx)):
            pivot, slope = rows[channel][:1], mm(rows[channel][1:], known)
            x = jnp.where(held[channel], values[channel], slope * (-1 / pivot))
            known, force = jnp.concatenate([x, known]), jnp.concatenate([slope + pivot * x, force])
        ahead = jnp.pad(state[nz : nz * lags], (0, nz)) + mm(stages.effect(k), known[: nx + nz])
        return jnp.concatenate([ahead, known[:nx]]), (known[:nx], force, state[:nz])

    start = jnp.zeros(nz * lags + nx, values.dtype)
    x, force, z = lax.scan(later, start, (jnp.arange(steps), slopes, held, values))[1]
    sound = jnp.all(jnp.stack([rows[:, 0] for rows in slopes]) > 0)
    return Held(x, force, (z, sound))


def _solve(stages: Stages, box: Box, side: Array) -> Held:
    return solve_held(stages, side != 0, box.bound(side))


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_stages(limit: int, stages: Stages, box: Box, side: Array) -> Settled:
    """From a guess of the sides. `found.more` is z, and whether the answer is valid."""

    def most(found: Held) -> Array:  # Holding more variables may bring the digits back, or never.
        return jnp.where(found.more[1], limit, min(limit, CHANGES * side.size))

    return settle(functools.partial(_solve, stages, box), box, side, most)


@solve_stages.defjvp
def _solve_stages_jvp(limit: int, primals: Any, tangents: Any) -> tuple[Settled, Settled]:
    """Those of the final active set."""
    settled = solve_stages(limit, *lax.stop_gradient(primals))
    found, change = jax.jvp(functools.partial(_solve, side=settled.side), primals[:2], tangents[:2])
    constant = jax.tree.map(jax.custom_derivatives.zero_from_primal, settled)
    return settled._replace(found=found), constant._replace(found=change)
