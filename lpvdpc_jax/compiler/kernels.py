"""The kernels that `base.linalg` calls by name. Their loops skip the zeros of a triangle.

A matrix is factored as Vᵀ D V. V has ones on its diagonal, and only what is above that counts.
"""

import itertools
from collections.abc import Callable, Iterator, Sequence

from lpvdpc_jax.compiler.graph import Op
from lpvdpc_jax.compiler.values import WIDTH, Position, Ramp, Tensor, Value, filled, literal
from lpvdpc_jax.compiler.writer import Writer


def _less(out: Writer, kind: str, total: Value, a: Value, b: Value) -> Value:
    """`total - a * b`."""
    return out.intrinsic("fmuladd", kind, out.apply("fneg", kind, a), b, total)


def _remainders(
    out: Writer,
    kind: str,
    starts: Sequence[Value],
    span: tuple[Value, Value],
    factors: Callable[[Value], Iterator[tuple[Value, Value]]],
) -> list[Value]:
    """Each start less a sum of products. Several at a time share loads, and hide latency."""
    if span[0] == span[1]:
        return list(starts)
    with out.loop(*span, values=starts, kinds=[kind] * len(starts)) as loop:
        pairs = zip(loop.values, factors(loop.index), strict=True)
        loop.values = [_less(out, kind, total, *pair) for total, pair in pairs]
    return loop.values


def _blocks(out: Writer, n: int, size: int) -> Iterator[list[Value]]:
    """Consecutive indices in groups, of which the first takes what is left over."""
    first = n % size or size
    yield list(range(first))
    if first < n:
        with out.loop(first, n, size) as loop:
            yield [out.add(loop.index, k) for k in range(size)]


def _tiles(out: Writer, n: int, first: Value, wide: bool, most: int) -> Iterator[list[Position]]:
    """The columns from `first` on, several at a time. The last tile may reach further back."""
    unit = 1 if wide or out.plain or n < WIDTH else WIDTH
    count = 1 if out.plain else max(1, min(most, n // (2 * unit)))
    if first != n:
        with out.loop(0, out.add(n, first, -1), count * unit) as tile:
            left = out.intrinsic("smax", "i64", out.add(n - count * unit, tile.index, -1), 0)
            firsts = [out.add(left, k, unit) for k in range(count)]
            yield [Ramp(j) if unit > 1 else j for j in firsts]


def _started(out: Writer, kind: str, value: Value, column: Position, wide: bool) -> Value:
    return out.splat(kind, value) if wide or isinstance(column, Ramp) else value


def _results(out: Writer, op: Op) -> list[Tensor]:
    return [out.allocate(var.shape, var.kind, var.wide) for var in op.results]


def _factor(out: Writer, op: Op, matrix: Tensor) -> list[Tensor]:
    """V and the diagonal of D, from the upper triangle."""
    upper, pivots = _results(out, op)
    matrix = matrix if matrix.memory or matrix.wide or out.plain else out.copy(matrix)
    (n,), kind, wide = pivots.shape, pivots.kind, pivots.wide

    def reduced(places: Sequence[tuple[Value, Position]], first: Value) -> list[Value]:
        """Those entries, less what the rows before `first` take of them."""

        def factors(i: Value) -> Iterator[tuple[Value, Value]]:
            for k, j in places:
                yield out.apply("fmul", kind, upper.at([i, k]), pivots.at([i])), upper.at([i, j])

        starts = [_started(out, kind, matrix.at(place), place[1], wide) for place in places]
        return _remainders(out, kind, starts, (0, first), factors)

    for rows in _blocks(out, n, 1 if out.plain else 3):
        size, inverses = len(rows), []
        with out.nest():
            pairs = list(itertools.combinations_with_replacement(range(size), 2))
            found = reduced([(rows[a], rows[b]) for a, b in pairs], rows[0])
            corner = dict(zip(pairs, found, strict=True))
            for k in range(size):
                out.put(pivots, [rows[k]], corner[k, k])
                inverses.append(out.apply("fdiv", kind, literal(1, kind), corner[k, k]))
                for a, b in (pair for pair in pairs if pair[0] > k):
                    share = out.apply("fmul", kind, corner[k, b], inverses[k])
                    corner[a, b] = _less(out, kind, corner[a, b], corner[k, a], share)
        with out.nest():
            for columns in _tiles(out, n, out.add(rows[0], 1), wide, 3):
                found = reduced([(k, j) for j in columns for k in rows], rows[0])
                for at, j in enumerate(columns):
                    own = found[at * size : (at + 1) * size]
                    for k in range(size):
                        out.put(
                            upper,
                            [rows[k], j],
                            share := out.apply("fmul", kind, own[k], inverses[k]),
                        )
                        for a in range(k + 1, size):
                            own[a] = _less(out, kind, own[a], corner[k, a], share)
    return [upper, pivots]


def _solve(out: Writer, op: Op, upper: Tensor, pivots: Tensor, right: Tensor) -> list[Tensor]:
    (n,), kind, x = right.shape, right.kind, _results(out, op)[0]

    def substitute(
        place: Callable[[Value], Value],
        start: Callable[[Value], Value],
        share: Callable[[Value, Value], Value],
    ) -> None:
        for block in _blocks(out, n, 1 if out.plain else 4):
            with out.nest():
                own = [place(k) for k in block]

                def factors(i: Value, own: list[Value] = own) -> Iterator[tuple[Value, Value]]:
                    return ((x.at([place(i)]), share(place(i), j)) for j in own)

                starts = [_started(out, kind, start(j), j, x.wide) for j in own]
                found = _remainders(out, kind, starts, (0, block[0]), factors)
                for a, b in itertools.combinations(range(len(own)), 2):
                    found[b] = _less(out, kind, found[b], found[a], share(own[a], own[b]))
                for j, value in zip(own, found, strict=True):
                    out.put(x, [j], value)

    substitute(lambda k: k, lambda j: right.at([j]), lambda i, j: upper.at([i, j]))
    substitute(
        lambda k: out.add(n - 1, k, -1),
        lambda j: out.apply("fdiv", kind, x.at([j]), pivots.at([j])),
        lambda i, j: upper.at([j, i]),
    )
    return [x]


def _invert(out: Writer, op: Op, upper: Tensor, pivots: Tensor) -> list[Tensor]:
    """From the last row up, by X = D⁻¹ V⁻ᵀ + (I − V) X, whose first term is lower triangular."""
    (n,), kind, wide = pivots.shape, pivots.kind, op.results[0].wide
    zero = literal(0, kind)
    inverse, row = out.copy(filled((n, n), kind, zero), wide), out.allocate((n,), kind, wide)
    with out.loop(0, n) as loop:
        i = out.add(n - 1, loop.index, -1)
        after, corner = out.add(i, 1), out.apply("fdiv", kind, literal(1, kind), pivots.at([i]))
        if n > 1:
            rows = (after, n)
            with out.nest():
                for columns in _tiles(out, n, after, wide, 4):

                    def factors(
                        k: Value, columns: list[Position] = columns
                    ) -> Iterator[tuple[Value, Value]]:
                        return ((upper.at([i, k]), inverse.at([k, j])) for j in columns)

                    starts = [_started(out, kind, zero, j, wide) for j in columns]
                    for j, x in zip(
                        columns, _remainders(out, kind, starts, rows, factors), strict=True
                    ):
                        out.put(row, [j], x)
            with out.loop(*rows, values=[corner], kinds=[kind]) as mirror:
                j = mirror.index
                out.put(inverse, [i, j], value := row.at([j]))
                out.put(inverse, [j, i], value)
                mirror.values = [_less(out, kind, mirror.values[0], upper.at([i, j]), value)]
            (corner,) = mirror.values
        out.put(inverse, [i, i], corner)
    return [inverse]


KERNELS: dict[str, Callable[..., list[Tensor]]] = {
    "lpvdpc_factor": _factor,
    "lpvdpc_solve": _solve,
    "lpvdpc_invert": _invert,
}
