"""The kernels that `base.linalg` calls by name. Their loops skip the zeros of a triangle.

A matrix is factored as Vᵀ D V. V has ones on its diagonal, which are stored as zeros.
"""

from collections.abc import Callable

from lpvdpc_jax.compiler import scalars
from lpvdpc_jax.compiler.graph import Op
from lpvdpc_jax.compiler.values import WIDTH, Index, Position, Ramp, Tensor, Value, filled, literal
from lpvdpc_jax.compiler.writer import Writer


def _less(out: Writer, kind: str, total: Value, a: Value, b: Value) -> Value:
    """`total - a * b`."""
    return out.intrinsic("fmuladd", kind, out.apply("fneg", kind, a), b, total)


def _subtract_rows(
    out: Writer,
    row: Tensor,
    start: Callable[[Position], Value],
    matrix: Tensor,
    rows: tuple[Value, Value],
    weight: Callable[[Value], Value],
    first: Value,
) -> None:
    """`row = start - weights @ matrix[rows]` from column `first` on, and anything before it."""
    (n,), kind = row.shape, row.kind
    unit = 1 if row.wide or out.plain or n < WIDTH else WIDTH
    count = 1 if out.plain else max(1, min(4, n // (2 * unit)))
    with out.nest(), out.loop(0, out.add(n, first, -1), count * unit) as block:
        left = out.intrinsic("smax", "i64", out.add(n - count * unit, block.index, -1), 0)
        firsts = [out.add(left, k, unit) for k in range(count)]
        columns = [Ramp(j) if unit > 1 else j for j in firsts]
        sums = [start(j) for j in columns]
        sums = [out.splat(kind, x) if row.wide or unit > 1 else x for x in sums]
        with out.loop(*rows, values=sums, kinds=[kind] * count) as loop:
            i, pairs = loop.index, zip(loop.values, columns, strict=True)
            loop.values = [_less(out, kind, x, weight(i), matrix.at([i, j])) for x, j in pairs]
        for j, x in zip(columns, loop.values, strict=True):
            out.put(row, [j], x)


def _results(out: Writer, op: Op) -> list[Tensor]:
    return [out.allocate(var.shape, var.kind, var.wide) for var in op.results]


def _factor(out: Writer, op: Op, matrix: Tensor) -> list[Tensor]:
    """V and the diagonal of D, from the upper triangle."""
    (upper, pivots), matrix = _results(out, op), matrix if matrix.memory else out.copy(matrix)
    (n,), kind = pivots.shape, pivots.kind
    row = out.copy(filled((n,), kind, literal(0, kind)), pivots.wide)
    with out.loop(0, n) as loop:
        k = loop.index

        def weight(i: Value) -> Value:
            return out.apply("fmul", kind, upper.at([i, k]), pivots.at([i]))

        if n > 1:
            _subtract_rows(out, row, lambda j: matrix.at([k, j]), upper, (0, k), weight, k)
        pivot = row.at([k]) if n > 1 else matrix.at([0, 0])
        out.put(pivots, [k], pivot)
        inverse = out.apply("fdiv", kind, literal(1, kind), pivot)

        def scaled(index: Index) -> Value:
            later = scalars.compare(out, "gt", "i64", out.number(index[0]), k)
            value = out.apply("fmul", kind, row.at(index), inverse)
            return out.select(later, kind, value, literal(0, kind))

        out.write(out.part(upper, out.add(0, k, n), (n,)), Tensor((n,), kind, scaled, row.wide))
    return [upper, pivots]


def _solve(out: Writer, op: Op, upper: Tensor, pivots: Tensor, right: Tensor) -> list[Tensor]:
    (n,), kind = right.shape, right.kind
    x = out.copy(right, op.results[0].wide)

    def eliminate(k: Value, span: tuple[Value, Value], share: Callable[[Value], Value]) -> None:
        known = x.at([k])
        with out.loop(*span) as loop:
            j = loop.index
            out.put(x, [j], _less(out, kind, x.at([j]), known, share(j)))

    for (k,) in out.each((n - 1,)):
        k = out.number(k)
        eliminate(k, (out.add(k, 1), n), lambda j, k=k: upper.at([k, j]))
    out.write(x, x._replace(at=lambda i: out.apply("fdiv", kind, x.at(i), pivots.at(i))))
    for (step,) in out.each((n - 1,)):
        k = out.add(n - 1, out.number(step), -1)
        eliminate(k, (0, k), lambda j, k=k: upper.at([j, k]))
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
            _subtract_rows(
                out, row, lambda _: zero, inverse, rows, lambda k: upper.at([i, k]), after
            )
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
