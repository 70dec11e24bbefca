"""The dual active-set method of Goldfarb and Idnani, on a tableau of fixed shape."""

from collections.abc import Callable
from typing import NamedTuple

import jax
import jax.numpy as jnp
from jax import lax
from jaxtyping import Array

from lpvdpc_jax.base.linalg import (
    by_precision,
    computed,
    diagonal,
    entry,
    for_each,
    inverse_spd,
    mm,
    seldom,
    sweep,
)
from lpvdpc_jax.qp.optimality import is_optimal, proves_infeasible
from lpvdpc_jax.qp.problem import Problem, Solution
from lpvdpc_jax.qp.tableau import empty_tableau, fresh_response, of_tableau, refine, variable_units


class _Iterate(NamedTuple):
    unknowns: Array  # The multiplier of each active row, and the value of each other row.
    side: Array
    column: Array  # Of the entering row, as it was before the last pivot.
    entering: Array  # The broken row whose multiplier is being raised,
    raised: Array  # and how far that has come.
    broken: Array
    stuck: Array
    iterations: Array


def _most_broken(problem: Problem, unknowns: Array, side: Array) -> tuple[Array, Array]:
    excess = jnp.where(side == 0, problem.excess(unknowns), 0)
    row = lax.argmax(excess, 0, jnp.int32)
    return row, entry(excess, row) > 1


def _direction(problem: Problem, at: _Iterate) -> Array:
    above = entry(at.unknowns, at.entering) > entry(problem.upper, at.entering)
    return jnp.where(above, 1, -1).astype(at.side.dtype)


def _pivot(
    problem: Problem, at: _Iterate, curvature: Array, least: Array
) -> tuple[_Iterate, Array, Array]:
    """Raise the entering row's multiplier until the row holds, or an active one lets go.

    Also gives the row that has changed, and whether it has entered.
    """
    j, column, sign = at.entering, at.column, _direction(problem, at)
    target = jnp.where(sign > 0, entry(problem.upper, j), entry(problem.lower, j))
    distance = sign * (entry(at.unknowns, j) - target)
    full = jnp.where(curvature > entry(least, j), distance / curvature, jnp.inf)

    noise = by_precision(column, 1e-11, 1e-5) * entry(problem.scale, j)
    falling = at.side * sign * column * problem.scale > noise
    room = jnp.where(falling, jnp.maximum(sign * at.unknowns / column, 0), jnp.inf)
    leaving = lax.argmin(room, 0, jnp.int32)
    enters = full <= entry(room, leaving)
    step = jnp.minimum(full, entry(room, leaving))
    stuck = ~(step < jnp.inf)
    step = jnp.where(stuck, 0, sign * step)

    k = jnp.where(enters, j, leaving)
    changed = (jnp.arange(len(at.side)) == k) & ~stuck
    side = jnp.where(changed, jnp.where(enters, sign, 0), at.side)
    exchanged = jnp.where(enters, at.raised + step, problem.bound(at.side))
    unknowns = jnp.where(changed, exchanged, at.unknowns - step * column)
    raised = jnp.where(enters, 0, at.raised + step)
    after = _Iterate(unknowns, side, column, j, raised, at.broken, stuck, at.iterations + 1)
    return after, k, enters & ~stuck


def _choosing(problem: Problem, at: _Iterate, anew: Array) -> _Iterate:
    """With the next row to enter, if the last one has."""
    worst, broken = _most_broken(problem, at.unknowns, at.side)
    return at._replace(entering=jnp.where(anew, worst, at.entering), broken=broken | ~anew)


def _point(problem: Problem, at: _Iterate) -> tuple[Array, Array]:
    active, n = at.side != 0, len(problem.gradient)
    return jnp.where(active, problem.bound(at.side), at.unknowns)[:n], jnp.where(
        active, at.unknowns, 0
    )


def _by_updates(
    problem: Problem, tableau: Array, least: Array, start: _Iterate, last: Array
) -> tuple[_Iterate, Array, Array, Callable[[], Array]]:
    """The end, its x and multipliers, and its tableau on demand."""

    def advance(carry: tuple[Array, _Iterate]) -> tuple[Array, _Iterate]:
        tableau, at = carry
        (column,) = computed(entry(tableau, at.entering))
        at, k, entered = _pivot(
            problem, at._replace(column=column), entry(column, at.entering), least
        )
        # If it is stuck, only `column` is read again.
        tableau = sweep(tableau, k, jnp.where(entered, 1, -1).astype(column.dtype))
        return tableau, _choosing(problem, at, entered)

    start = _choosing(problem, start, start.broken)
    tableau, end = lax.while_loop(lambda carry: _goes_on(carry[1], last), advance, (tableau, start))
    return (
        end,
        *refine(problem, of_tableau(tableau), end.side, *_point(problem, end)),
        lambda: tableau,
    )


def _by_factorising(
    problem: Problem, start: _Iterate, last: Array
) -> tuple[_Iterate, Array, Array, Callable[[], Array]]:
    """The same, with all that a pivot needs taken from the problem's data."""
    n, index, units = (
        len(problem.gradient),
        jnp.arange(len(start.side)),
        variable_units(problem) ** 2,
    )
    least = by_precision(units, 1e-17, 1e-9) * jnp.concatenate([units, mm(problem.rows**2, units)])

    def advance(carry: tuple[_Iterate, Array, Array]) -> tuple[_Iterate, Array, Array]:
        at, anew, _ = carry
        response, raised = (
            fresh_response(problem, at.side),
            jnp.where(index == at.entering, at.raised, 0),
        )
        pushed = problem._replace(gradient=problem.gradient + problem.forces(raised))
        zeros = (jnp.zeros_like(units), jnp.zeros_like(raised))
        x, dual = lax.fori_loop(
            0, 3, lambda _, both: refine(pushed, response, at.side, *both), zeros
        )
        unknowns = jnp.where(at.side != 0, dual, problem.values(x) - problem.compliance * raised)
        at = _choosing(problem, at._replace(unknowns=unknowns), anew)
        hit = index == at.entering
        at = at._replace(column=response(hit.astype(x.dtype)))
        # As a sum of squares, the curvature of a dependent row is rounding error squared.
        move = jnp.where(at.side == 0, at.column, 0)[:n]
        give = jnp.where(hit, 1, jnp.where(at.side != 0, at.column, 0))
        curvature = mm(move, mm(problem.hessian, move)) + mm(problem.compliance, give**2)
        (after, _, entered), going = _pivot(problem, at, curvature, least), _goes_on(at, last)
        at = jax.tree.map(lambda new, old: jnp.where(going, new, old), after, at)
        return at, entered, going & ~at.stuck

    end = lax.while_loop(lambda carry: carry[2], advance, (start, start.broken, start.broken))[0]

    def tableau() -> Array:
        return for_each(fresh_response(problem, end.side), jnp.eye(len(index), dtype=units.dtype))

    return end, *_point(problem, end), tableau


def _goes_on(at: _Iterate, last: Array) -> Array:
    return at.broken & ~at.stuck & (at.iterations < last)


def _adopt(
    problem: Problem, tableau: Array, own: Array, unknowns: Array, guess: Array
) -> tuple[Array, Array, Array]:
    """Activate the independent rows of `guess`, then release those that pull the wrong way."""
    index = jnp.arange(len(guess))
    bound = problem.bound(guess)
    least = by_precision(guess, 1e-9, 1e-4) * own

    def candidates(carry: tuple[Array, ...]) -> tuple[Array, Array]:
        tableau, unknowns, side, waiting = carry
        return waiting & (diagonal(tableau) > least), side * unknowns < 0

    def exchange(carry: tuple[Array, ...]) -> tuple[Array, ...]:
        tableau, unknowns, side, _ = carry
        wanted, wrong = candidates(carry)
        enters = jnp.any(wanted)
        k = jnp.argmax(jnp.where(enters, wanted, wrong))
        hit, column = index == k, entry(tableau, k)
        step = (entry(unknowns, k) - jnp.where(enters, entry(bound, k), 0)) / entry(column, k)
        unknowns = jnp.where(hit, jnp.where(enters, step, bound - step), unknowns - step * column)
        side = jnp.where(hit, jnp.where(enters, guess, 0), side)
        tableau = sweep(tableau, k, jnp.where(enters, 1, -1).astype(side.dtype))
        return tableau, unknowns, side, wanted & ~hit

    start = (tableau, unknowns, jnp.zeros_like(guess), (guess != 0) & jnp.isfinite(bound))
    end = lax.while_loop(lambda carry: jnp.any(jnp.stack(candidates(carry))), exchange, start)
    return end[0], end[1], end[2]


def _attempt(
    problem: Problem,
    start: Solution,
    inverse: Array,
    guess: Array | None,
    limit: int,
    careful: bool,
) -> Solution:
    """Solve the hard or the relaxed problem, as `start.relaxed` says, from the free optimum."""
    problem = problem.hard(start.relaxed)
    tableau, own = empty_tableau(problem, inverse)
    unknowns, side = problem.values(start.x), jnp.zeros_like(start.side)
    if guess is not None:
        tableau, unknowns, side = _adopt(problem, tableau, own, unknowns, guess)

    # Rounding can make an attempt cycle, so it leaves iterations for the next one.
    last = jnp.minimum(limit, start.iterations + 10 + 4 * len(side))
    zero, first = jnp.zeros((), side.dtype), jnp.zeros((), jnp.int32)
    at = _Iterate(unknowns, side, side, first, zero, zero == 0, zero > 0, start.iterations)
    if careful:
        end, x, dual, final = _by_factorising(problem, at, last)
    else:
        least = by_precision(side, 1e-12, 1e-6) * own
        end, x, dual, final = _by_updates(problem, tableau, least, at, last)

    def certify() -> Array:
        sign = _direction(problem, end)
        ray = jnp.where(-sign * end.column * end.side > 0, -sign * end.column, 0)
        return proves_infeasible(
            problem,
            jnp.where(jnp.arange(len(ray)) == end.entering, sign, ray),
            _point(problem, end)[0],
        )

    infeasible = lax.cond(seldom(end.stuck), certify, lambda: end.stuck)
    x, dual = jnp.where(end.stuck, start.x, x), jnp.where(end.stuck, 0, dual)
    # A weakly active row's multiplier may round to the wrong sign. The check judges the zero.
    dual = jnp.where(dual * end.side < 0, 0, dual)
    solved = ~end.broken & is_optimal(problem, end.side, x, dual)
    kept = None if start.tableau is None else jnp.where(end.stuck, 0, final())
    return Solution(x, dual, end.side, kept, solved, start.relaxed, infeasible, end.iterations)


def pivot_to_optimum(
    problem: Problem, free: Solution, guess: Array | None, limit: int, bounds_first: bool
) -> Solution:
    """Solve from the unconstrained optimum `free`.

    Often only the variables' own bounds bind. So without a guess those can come first, on a tableau
    that is a fraction of the size.
    """
    n, m, inverse = len(free.x), len(free.side), inverse_spd(problem.hessian)
    if guess is not None or m == n or not bounds_first:
        return _with_all_rows(problem, free, inverse, guess, limit)

    def rows_hold(x: Array) -> Array:
        return jnp.all(problem.excess(problem.values(x))[n:] <= 1)

    def bounds_only() -> Solution:
        box = Problem._make([*problem[:2], problem.rows[:0], *(part[:n] for part in problem[3:])])
        found = _attempt(box, free._replace(side=free.side[:n]), inverse, None, limit, False)
        dual, side, tableau = jax.tree.map(
            lambda part: jnp.pad(part, (0, m - n)), (found.dual, found.side, found.tableau)
        )
        solved = found.solved & rows_hold(found.x)
        return found._replace(dual=dual, side=side, tableau=tableau, solved=solved)

    first = lax.cond(
        rows_hold(free.x), bounds_only, lambda: free._replace(solved=jnp.zeros((), bool))
    )
    start = free._replace(iterations=first.iterations)
    return lax.cond(
        seldom(~first.solved),
        lambda: _with_all_rows(problem, start, inverse, None, limit),
        lambda: first,
    )


def _is_dwarfed(problem: Problem) -> Array:
    """Whether its data are so many typical changes away that their rounding fills the tolerance."""
    most, scale = by_precision(problem.scale, 1e5, 1e3), problem.scale[: len(problem.gradient)]
    pull, dearest = jnp.abs(problem.gradient) * scale, (diagonal(problem.hessian) * scale**2).max()
    near = jnp.maximum(problem.lower, -problem.upper) < most * problem.scale
    return ~(jnp.all(pull < most * dearest) & jnp.all(near))


def _with_all_rows(
    problem: Problem, free: Solution, inverse: Array, guess: Array | None, limit: int
) -> Solution:
    """Rank-one updates come first. If their answer fails the check, the same method runs again
    with a fresh factorisation for every pivot: from the set that it had found, then from none.

    Those pivots cost tens of times as much, and cannot bring back digits that the data have lost.
    """
    soft, hopeless = jnp.any(problem.compliance > 0), ~free.solved | _is_dwarfed(problem)

    def again(last: Solution, relax: Array, guess: Array | None, careful: bool) -> Solution:
        # Exported C inverts anew, so that the rescue need not keep that array.
        own = inverse_spd(problem.hessian) if careful else inverse
        start = free._replace(relaxed=last.relaxed | relax, iterations=last.iterations)
        return _attempt(problem, start, own, guess, limit, careful)

    def can_relax(last: Solution) -> Array:
        return soft & ~last.relaxed

    def must_relax(last: Solution) -> Array:
        return (last.infeasible | (hopeless & ~last.solved)) & can_relax(last)

    _, quick = lax.while_loop(
        lambda carry: (carry[0] == 0) | must_relax(carry[1]),
        lambda carry: (carry[0] + 1, again(carry[1], carry[0] > 0, guess, False)),
        (jnp.zeros((), int), free),
    )

    def unsettled(carry: tuple[Array, Solution]) -> Array:
        tries, last = carry
        hope = can_relax(last) | (~last.infeasible & (tries < 2))
        return ~last.solved & hope & ~hopeless & (last.iterations < limit)

    def rescue(carry: tuple[Array, Solution]) -> tuple[Array, Solution]:
        tries, last = carry
        # Bounds that defeat every attempt are infeasible to working precision.
        relax = last.infeasible | (tries == 2)
        result = again(last, relax, jnp.where(tries == 0, last.side, 0), True)
        return jnp.where(relax, 1, tries + 1), result

    # The branch keeps XLA from moving the rescue's preparations into every step.
    start = (jnp.zeros((), int), quick)
    return lax.cond(
        seldom(unsettled(start)), lambda: lax.while_loop(unsettled, rescue, start)[1], lambda: quick
    )
