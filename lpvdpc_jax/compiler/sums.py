"""Reductions and products, whose running values stay in registers."""

import contextlib
import itertools
import math
from collections.abc import Callable, Sequence
from typing import NamedTuple

from jax.extend.mlir.dialects import stablehlo

from lpvdpc_jax.compiler import scalars
from lpvdpc_jax.compiler.graph import Op
from lpvdpc_jax.compiler.values import (
    FLOATS,
    WIDTH,
    Index,
    NotWide,
    Position,
    Ramp,
    Shape,
    Tensor,
    Unsupported,
    Value,
    filled,
    literal,
    long_axes,
)
from lpvdpc_jax.compiler.writer import Writer

Region = Callable[[list[Tensor]], list[Tensor]]  # Writes the code of an operation's function.
Values = list[Value]

_TILED_FROM = 100  # Terms. Below that, a tile's longer code is not worth compiling.


class _Fold(NamedTuple):
    """For each entry of the results, `step` runs over all indices of `extent`."""

    out: Writer
    results: list[Tensor]
    extent: Shape
    starts: Values
    step: Callable[[Values, Index, Index], Values]
    merge: Callable[[Values, Values], Values]
    tile: int  # The most entries to work on at a time. They share loads, and hide latency.

    def write(self) -> list[Tensor]:
        shape, wide = self.results[0].shape, self.results[0].wide or self.out.plain
        attempts = []
        if not wide and any(shape[axis] >= WIDTH for axis in long_axes(shape)[-1:]):
            attempts.append((WIDTH, False))
        long = any(self.extent[axis] >= 2 * WIDTH for axis in long_axes(self.extent)[-1:])
        if not wide and long and (len(self.results) == 1 or self.out.splits_searches):
            attempts.append((1, True))
        for columns, along in [*attempts, (1, False)]:
            with contextlib.suppress(NotWide), self.out.nest():
                self._nest(columns, along)
                return self.results
        raise AssertionError("Single entries can always be read.")

    def _tile(self, columns: int) -> dict[int, int]:
        """How many registers a tile has along each of the last two axes."""
        shape, counts, room = self.results[0].shape, {}, 1 if self.out.plain else self.tile
        axes = long_axes(shape)[::-1][:2]
        for axis in axes:
            unit = columns if axis == axes[0] else 1
            most = min(room, shape[axis] // unit, 3 if len(axes) > len(counts) + 1 else 5)
            counts[axis] = min(
                range(1, most + 1), key=lambda n: -(-shape[axis] // (n * unit)) * (n + 2)
            )
            room //= counts[axis]
        return counts

    def _nest(self, columns: int, along: bool) -> None:
        out, shape, tile = self.out, self.results[0].shape, self._tile(columns)
        with contextlib.ExitStack() as loops:
            choices: list[list[Position]] = []
            for axis, n in enumerate(shape):
                unit, count = columns if axis == max(tile, default=-1) else 1, tile.get(axis, 1)
                first = loops.enter_context(out.tiles(n, unit * count))
                firsts = [out.add(first, k, unit) for k in range(count)]
                choices.append([Ramp(i) if unit > 1 else i for i in firsts])
            places = list(itertools.product(*choices))
            wide = self.results[0].wide or columns > 1
            found = self._along(places) if along else self._over(places, wide)
            for place, values in zip(places, found, strict=True):
                for result, value in zip(self.results, values, strict=True):
                    out.put(result, place, value)

    def _run(
        self,
        places: Sequence[Index],
        values: list[Values],
        spans: Sequence[range],
        index: Index = (),
    ) -> list[Values]:
        if not spans:
            return [self.step(own, at, index) for own, at in zip(values, places, strict=True)]
        if not (span := spans[0]):
            return values
        kinds, count = [x.kind for x in self.results] * len(places), len(self.results)

        def grouped(flat: Values) -> list[Values]:
            return [flat[k : k + count] for k in range(0, len(flat), count)]

        flat = list(itertools.chain(*values))
        with self.out.loop(span.start, span.stop, span.step, flat, kinds) as loop:
            i = Ramp(loop.index) if span.step > 1 else loop.index
            found = self._run(places, grouped(loop.values), spans[1:], [*index, i])
            loop.values = list(itertools.chain(*found))
        return grouped(loop.values)

    def _started(self, wide: bool) -> Values:
        pairs = zip(self.results, self.starts, strict=True)
        return [self.out.splat(x.kind, start) if wide else start for x, start in pairs]

    def _over(self, places: Sequence[Index], wide: bool) -> list[Values]:
        return self._run(places, [self._started(wide)] * len(places), list(map(range, self.extent)))

    def _along(self, places: Sequence[Index]) -> list[Values]:
        """With several terms of one entry at a time."""
        out, spans, axis = self.out, list(map(range, self.extent)), long_axes(self.extent)[-1]
        whole, kinds = self.extent[axis] // WIDTH * WIDTH, [x.kind for x in self.results]
        spans[axis] = range(0, whole, WIDTH)
        merged = []
        for values in self._run(places, [self._started(True)] * len(places), spans):
            for shift in (2**k for k in reversed(range(WIDTH.bit_length() - 1))):
                order = [lane ^ shift for lane in range(WIDTH)]
                others = [out.shuffle(k, v, order) for k, v in zip(kinds, values, strict=True)]
                values = self.merge(values, list(others))
            merged.append([out.extract(k, v, 0) for k, v in zip(kinds, values, strict=True)])
        spans[axis] = range(whole, self.extent[axis])
        return self._run(places, merged, spans) if spans[axis] else merged


def reduce(out: Writer, op: Op, region: Region, *operands: Tensor) -> list[Tensor]:
    if any(inner.regions or inner.results[0].size != 1 for inner in op.regions[0].ops):
        raise Unsupported("a reduction by a function of whole arrays")
    axes, count, whole = sorted(op.attributes["dimensions"]), len(op.results), operands[0].shape
    kept = [axis for axis in range(len(whole)) if axis not in axes]
    results = [out.allocate(var.shape, var.kind, var.wide) for var in op.results]
    flat = not kept and all(x.flat for x in operands[:count])

    def merge(first: Values, second: Values) -> Values:
        pairs = zip(results * 2, first + second, strict=True)
        return [x.at([]) for x in region([filled((), x.kind, value) for x, value in pairs])]

    def step(values: Values, place: Index, index: Index) -> Values:
        if not flat:
            found = dict(zip(kept + axes, [*place, *index], strict=True))
            index = [found[axis] for axis in range(len(whole))]
        return merge(values, [x.at(index) for x in operands[:count]])

    extent = (math.prod(whole),) if flat else tuple(whole[axis] for axis in axes)
    starts = [x.at([]) for x in operands[count:]]
    return _Fold(out, results, extent, starts, step, merge, tile=1).write()


def dot_general(out: Writer, op: Op, a: Tensor, b: Tensor) -> Tensor:
    axes, var = stablehlo.DotDimensionNumbers(op.attributes["dot_dimension_numbers"]), op.results[0]
    left, right = axes.lhs_contracting_dimensions, axes.rhs_contracting_dimensions
    batch_a, batch_b = axes.lhs_batching_dimensions, axes.rhs_batching_dimensions
    rows = [k for k in range(len(a.shape)) if k not in left + batch_a]
    columns = [k for k in range(len(b.shape)) if k not in right + batch_b]
    a_again, b_again = math.prod(b.shape[k] for k in columns), math.prod(a.shape[k] for k in rows)
    a = out.computed(a) if a_again > 1 else a
    b = out.computed(b) if b_again > 1 else b
    if not (var.wide or out.plain or b.memory) and min(a_again, b_again) >= 2 * WIDTH:
        b = out.copy(b)  # Then its rows can be read several columns at a time.

    def entry(x: Tensor, names: list[int], index: Index) -> Value:
        found = dict(zip(names, index, strict=True))
        return scalars.convert(out, x.kind, var.kind, x.at([found[k] for k in sorted(found)]))

    def merge(first: Values, second: Values) -> Values:
        return [scalars.apply(out, "add", var.kind, *first, *second)]

    def step(values: Values, place: Index, index: Index) -> Values:
        split = len(batch_a) + len(rows)
        x = entry(a, batch_a + rows + left, [*place[:split], *index])
        y = entry(b, batch_b + columns + right, [*place[: len(batch_b)], *place[split:], *index])
        if var.kind in FLOATS:
            return [out.intrinsic("fmuladd", var.kind, x, y, *values)]
        return merge(values, [scalars.apply(out, "multiply", var.kind, x, y)])

    extent = tuple(a.shape[k] for k in left)
    tile = 10 if var.size * math.prod(extent) >= _TILED_FROM and not a.cost + b.cost else 1
    result = out.allocate(var.shape, var.kind, var.wide)
    return _Fold(out, [result], extent, [literal(0, var.kind)], step, merge, tile).write()[0]
