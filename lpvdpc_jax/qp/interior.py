"""The solver for a QP that is long, or nearly linear: along the central path, then crossover."""

import functools
from collections.abc import Callable
from typing import Any, NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import by_precision, in_any_run
from lpvdpc_jax.qp.central_path import Centred, advanced, first_point, proves_infeasible
from lpvdpc_jax.qp.crossover import Vertex, exchanged, refined, stiffness_of
from lpvdpc_jax.qp.problem import Solution
from lpvdpc_jax.qp.structure import Program

_STEPS = 60  # The most along one path.
_ROUNDS = 8  # The most of one crossover,
_GUESSES = 4  # of one from a guess,
_DIFFERENTIATED = 5  # and those that a derivative passes through.
_ASTRAY = 20.0  # Typical changes. A linear cost that lacks an active bound goes further.
_SHORT = 0.4  # Of the infeasibility, which such a step leaves.
_NEARER = 1e-2  # By which the gap shrinks before the next.
# That of the first crossover, one that is as good as none, and the least. In float64 and float32.
_GAPS = (1e-5, 1e-3), (1e-9, 1e-4), (1e-13, 1e-6)


def _while(going: Callable[[Any], Array], advance: Callable[[Any], Any], start: Any) -> Any:
    """A loop in which runs that go side by side stay together."""

    def unless_ended(carry: tuple[Any, Array]) -> tuple[Any, Array]:
        last, goes = carry
        found = _where(goes, advance(last), last)
        return found, going(found)

    return lax.while_loop(lambda carry: in_any_run(carry[1]), unless_ended, (start, going(start)))[
        0
    ]


class _Walk(NamedTuple):
    at: Centred
    steps: Array
    infeasible: Array
    lost: Array  # Whether rounding has ended it.


class _Search(NamedTuple):
    walk: _Walk
    vertex: Vertex  # The last one that was tried.
    target: Array  # The gap at which to try the next.
    guessing: Array
    relaxed: Array
    iterations: Array
    ended: Array


def _followed(program: Program, walk: _Walk, target: Array, most: Array) -> _Walk:
    def advance(last: _Walk) -> _Walk:
        at = advanced(program, last.at)
        lost = ~jnp.isfinite(at.gap + at.point.sum())
        at = _where(lost, last.at, at)
        # Only short steps can hide that there is no feasible point.
        short = at.left > _SHORT * last.at.left
        proof = lax.cond(
            in_any_run(short), lambda: short & proves_infeasible(program, at.signed), lambda: short
        )
        return _Walk(at, last.steps + 1, proof, lost)

    def going(now: _Walk) -> Array:
        return (now.at.gap > target) & (now.steps < most) & ~now.infeasible & ~now.lost

    return _while(going, advance, walk)


def _crossed(program: Program, stiffness: Array, at: Vertex, most: Array) -> tuple[Vertex, Array]:
    def advance(last: tuple[Vertex, Array]) -> tuple[Vertex, Array]:
        return exchanged(program, stiffness, refined(program, stiffness, last[0])), last[1] + 1

    def going(now: tuple[Vertex, Array]) -> Array:
        n, (vertex, rounds) = len(program.curvature), now
        near = jnp.abs(vertex.point[:n] - at.point[:n]) < _ASTRAY * program.scale[:n]
        return ~vertex.optimal & (rounds < most) & near.all()

    return _while(going, advance, (at, 0 * most))


def _where(condition: Array, yes: Any, no: Any) -> Any:
    return jax.tree.map(lambda a, b: jnp.where(condition, a, b), yes, no)


@functools.partial(jax.custom_jvp, nondiff_argnums=(0,))
def solve_interior(limit: int, program: Program, guess: Array | None = None) -> Solution:
    """Its `x` is the whole point. As a `Problem` is, it is relaxed only if it must be.

    A `guess` of the sides is tried first, and spares the path if it is nearly right.
    """
    stiffness, soft = stiffness_of(program), jnp.any(program.compliance > 0)
    first, near, last = (by_precision(stiffness, *each) for each in _GAPS)
    no, zero = jnp.zeros((), bool), jnp.zeros((), jnp.int32)

    def advance(search: _Search) -> _Search:
        walk, vertex, target, guessing, relaxed, iterations, _ = search
        own, anew = program.hard(relaxed), (walk.steps == 0) & ~guessing
        at = lax.cond(
            in_any_run(anew), lambda: _where(anew, first_point(own), walk.at), lambda: walk.at
        )
        most = jnp.minimum(_STEPS, walk.steps + limit - iterations)
        walk = _followed(own, _Walk(at, walk.steps, no, no), target, ~guessing * most)
        iterations += walk.steps - search.walk.steps
        vertex = _where(guessing, vertex, Vertex(walk.at.point, walk.at.signed, walk.at.side, no))
        rounds = jnp.minimum(jnp.where(guessing, _GUESSES, _ROUNDS), limit - iterations)
        vertex, rounds = _crossed(own, stiffness, vertex, ~walk.infeasible * rounds)
        iterations, target = iterations + rounds, _NEARER * jnp.minimum(target, walk.at.gap)
        spent = ~guessing & (walk.infeasible | walk.lost | (walk.steps >= most) | (target < last))
        # Bounds that defeat it are infeasible to working precision.
        relax = spent & ~vertex.optimal & ~(walk.at.gap <= near) & soft & ~relaxed
        relax &= iterations < limit
        walk = walk._replace(steps=jnp.where(relax, 0, walk.steps))
        target, ended = (
            jnp.where(relax | guessing, first, target),
            vertex.optimal | (spent & ~relax),
        )
        return _Search(walk, vertex, target, no, relaxed | relax, iterations, ended)

    gap, rows = jnp.full((), first, stiffness.dtype), jnp.zeros_like(stiffness)
    bounds = jnp.concatenate([rows, rows])
    walk = _Walk(Centred(program.start, bounds, bounds, bounds > 0, gap, gap), zero, no, no)
    side = rows if guess is None else jnp.where(jnp.isfinite(program.bound(guess)), guess, 0)
    vertex = Vertex(program.start, rows, side, no)
    start = _Search(walk, vertex, gap, no | (guess is not None), no, zero, no)
    (at, _, infeasible, _), vertex, _, _, relaxed, iterations, _ = _while(
        lambda search: ~search.ended, advance, start
    )
    # Where rounding keeps the active set from settling, the end of the path is as good.
    own = Vertex(at.point, at.signed, at.side, (at.gap <= near) & ~infeasible)
    x, dual, side, solved = _where(vertex.optimal, vertex, own)
    n, bound = len(program.curvature), program.bound(side)
    on = (side != 0)[:n] & (jnp.abs(x[:n] - bound[:n]) <= program.tolerance()[:n])
    x = jnp.concatenate([jnp.where(on, bound[:n], x[:n]), x[n:]])
    return Solution(x, dual, side, None, solved, relaxed, infeasible, iterations)


@solve_interior.defjvp
def _solve_interior_jvp(limit: int, primals: Any, tangents: Any) -> tuple[Solution, Solution]:
    """Refinement on the final active set converges, and its derivatives converge with it."""
    solution = solve_interior(limit, *lax.stop_gradient(primals))

    def optimum(program: Program) -> Array:
        own, stiffness = program.hard(solution.relaxed), stiffness_of(lax.stop_gradient(program))
        start = Vertex(jnp.zeros_like(solution.x), solution.dual, solution.side, solution.solved)
        end = lax.scan(
            lambda at, _: (refined(own, stiffness, at), None), start, length=_DIFFERENTIATED
        )
        return end[0].point

    constant = jax.tree.map(jax.custom_derivatives.zero_from_primal, solution)
    return solution, constant._replace(x=jax.jvp(optimum, primals[:1], tangents[:1])[1])
