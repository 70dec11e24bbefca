"""StableHLO's operations that apply a function of single entries: windows, scatter and sort."""

import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.mlir.dialects import stablehlo

from lpvdpc_jax.compiler import scalars
from lpvdpc_jax.compiler.arrays import padded
from lpvdpc_jax.compiler.graph import Op
from lpvdpc_jax.compiler.indexing import Windows
from lpvdpc_jax.compiler.sums import Region, reduce
from lpvdpc_jax.compiler.values import BOOL, Index, Position, Tensor, Unsupported, Value, filled
from lpvdpc_jax.compiler.writer import Writer

_LONGEST_SORT = 512  # Ours compares every pair.


def _entries(arrays: Sequence[Tensor], index: Index) -> list[Tensor]:
    return [filled((), x.kind, x.at(index)) for x in arrays]


def _store(out: Writer, results: Sequence[Tensor], place: Index, entries: list[Tensor]) -> None:
    for result, x in zip(results, entries, strict=True):
        out.put(result, place, x.at([]))


def _fold(out: Writer, region: Region, results: list[Tensor], at: Index, new: list[Tensor]) -> None:
    _store(out, results, at, region(_entries(results, at) + new))


def _started(out: Writer, op: Op, shape: tuple[int, ...], starts: Sequence[Tensor]) -> list[Tensor]:
    return [out.copy(filled(shape, x.kind, x.at([])), op.results[0].wide) for x in starts]


def _along(index: Index, axis: int, i: Position) -> Index:
    return [*index[:axis], i, *index[axis:]]


def _cumulative(
    out: Writer, op: Op, region: Region, operands: Sequence[Tensor], axis: int, backwards: bool
) -> list[Tensor]:
    """Each entry folded with all before it, in one pass."""
    count, shape = len(operands) // 2, operands[0].shape
    results = [out.allocate(shape, var.kind, var.wide) for var in op.results]
    for index in out.each(shape[:axis] + shape[axis + 1 :]):
        running = _started(out, op, (), operands[count:])
        for (i,) in out.each((shape[axis],)):
            place = _along(index, axis, out.affine(shape[axis] - 1, i, -1) if backwards else i)
            _fold(out, region, running, [], _entries(operands[:count], place))
            _store(out, results, place, running)
    return results


def _reduce_window(out: Writer, op: Op, region: Region, *operands: Tensor) -> list[Tensor]:
    count, whole, shape = len(op.results), operands[0].shape, op.results[0].shape
    window, strides, spread, dilations = (
        op.attributes.get(name, [1] * len(whole))
        for name in ("window_dimensions", "window_strides", "base_dilations", "window_dilations")
    )
    low = high = [0] * len(whole)
    if "padding" in op.attributes:
        low, high = np.reshape(list(op.attributes["padding"]), (-1, 2)).T.tolist()
    if shape == whole and {*strides, *spread, *dilations} == {1}:
        axis, reach = int(np.argmax(window)), [n - 1 for n in window]
        if math.prod(window) == window[axis] == whole[axis] and reach in (low, high):
            return _cumulative(out, op, region, operands, axis, backwards=reach != low)

    extent = tuple(max(0, (n - 1) * gap + 1) for n, gap in zip(whole, spread, strict=True))
    extent = tuple(map(sum, zip(low, extent, high, strict=True)))
    pairs = zip(operands[:count], operands[count:], strict=True)
    inputs = [padded(out, x, start, extent, low, spread) for x, start in pairs]
    results = _started(out, op, shape, operands[count:])
    for place in out.each(shape):
        first = [out.affine(0, i, stride) for i, stride in zip(place, strides, strict=True)]
        for offset in out.each(tuple(window)):
            index = list(map(out.affine, first, offset, dilations))
            _fold(out, region, results, place, _entries(inputs, index))
    return results


def _scatter(out: Writer, op: Op, region: Region, *operands: Tensor) -> list[Tensor]:
    axes = stablehlo.ScatterDimensionNumbers(op.attributes["scatter_dimension_numbers"])
    count = len(op.results)
    results, updates = (
        [out.copy(x, op.results[0].wide) for x in operands[:count]],
        operands[count + 1 :],
    )
    windows = Windows(
        results[0].shape,
        out.computed(operands[count]),
        axes.index_vector_dim,
        axes.scattered_dims_to_operand_dims,
        axes.update_window_dims,
        axes.inserted_window_dims,
        axes.input_batching_dims,
        axes.scatter_indices_batching_dims,
    )
    if math.prod(windows.whole):
        for index in out.each(updates[0].shape):
            place, fits = windows.locate(out, updates[0].shape, index)
            with out.when(fits):  # XLA drops the whole of a window that sticks out.
                _fold(out, region, results, place, _entries(updates, index))
    return results


def _sort(out: Writer, op: Op, region: Region, *operands: Tensor) -> list[Tensor]:
    """Each entry goes to its rank, which is the number of entries that belong before it."""
    shape = operands[0].shape
    axis = op.attributes["dimension"] % len(shape)
    if shape[axis] > _LONGEST_SORT:
        raise Unsupported(f"a sort of over {_LONGEST_SORT} entries")
    inputs = [out.computed(x) for x in operands]
    results = [out.allocate(shape, x.kind) for x in inputs]

    def less(first: list[Tensor], second: list[Tensor]) -> Value:
        return region([x for pair in zip(first, second, strict=True) for x in pair])[0].at([])

    for index in out.each(shape):
        line, i = [*index[:axis], *index[axis + 1 :]], out.number(index[axis])
        ours, rank = _entries(inputs, index), out.copy(filled((), "i64", 0))
        for (j,) in out.each((shape[axis],)):
            j = out.number(j)
            theirs = _entries(inputs, _along(line, axis, j))
            # Ties keep their order. An entry never counts itself, so its rank stays in range.
            stays = scalars.apply(out, "not", BOOL, less(ours, theirs))
            passes = out.select(
                scalars.compare(out, "gt", "i64", j, i), BOOL, less(theirs, ours), 0
            )
            before = out.select(scalars.compare(out, "lt", "i64", j, i), BOOL, stays, passes)
            out.put(rank, [], out.add(rank.at([]), scalars.convert(out, BOOL, "i64", before)))
        _store(out, results, _along(line, axis, rank.at([])), ours)
    return results


WITH_REGION: dict[str, Callable[..., list[Tensor]]] = {
    "reduce": reduce,
    "reduce_window": _reduce_window,
    "scatter": _scatter,
    "sort": _sort,
}
