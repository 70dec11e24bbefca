"""StableHLO's operations without regions. Most only say how to find an entry of their result."""

import functools
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.mlir.dialects import stablehlo

from lpvdpc_jax.compiler import scalars
from lpvdpc_jax.compiler.graph import Op
from lpvdpc_jax.compiler.indexing import Windows, corner
from lpvdpc_jax.compiler.sums import dot_general
from lpvdpc_jax.compiler.values import (
    BOOL,
    Index,
    Shape,
    Tensor,
    Unsupported,
    Value,
    filled,
    literal,
    long_axes,
)
from lpvdpc_jax.compiler.writer import Writer, is_contiguous

_CASTS = {"convert": scalars.convert, "bitcast_convert": scalars.bitcast}
ELEMENTWISE = {*scalars.NAMES, *_CASTS, "compare"}


def _result(op: Op, at: Callable[[Index], Value], cost: int, *sources: Tensor) -> Tensor:
    """An array whose entries read any entries of the sources."""
    var, axes = op.results[0], long_axes(op.results[0].shape)
    reads = frozenset().union(*(x.reads | x.aligned for x in sources))

    def along(index: Index) -> Value:
        if len(index) != len(var.shape):
            index = [index[0] if axis in axes else 0 for axis in range(len(var.shape))]
        return at(index)

    flat = len(axes) < 2
    return Tensor(var.shape, var.kind, along if flat else at, var.wide, cost, flat, reads=reads)


def _moved(op: Op, x: Tensor, source: Callable[[Index], Index]) -> Tensor:
    return _result(op, lambda index: x.at(source(index)), x.cost, x)


def on_entries(out: Writer, op: Op) -> Callable[..., Value]:
    """What an elementwise operation does to one entry of each operand."""
    name, kind = op.name, op.operands[-1].kind
    if name in _CASTS:
        return functools.partial(_CASTS[name], out, kind, op.results[0].kind)
    if name != "compare":
        return functools.partial(scalars.apply, out, name, kind)
    total = "TOTAL" in str(op.attributes.get("compare_type"))
    compare = scalars.compare_totally if total else scalars.compare
    direction = stablehlo.ComparisonDirectionAttr(op.attributes["comparison_direction"])
    return functools.partial(compare, out, direction.value.lower(), kind)


def _elementwise(out: Writer, op: Op, *operands: Tensor) -> Tensor:
    var, function = op.results[0], on_entries(out, op)

    def at(index: Index) -> Value:
        return function(*(x.at(index if x.shape else []) for x in operands))

    if op.name in _CASTS and operands[0].shape != var.shape:
        raise Unsupported("a cast of bits to another width")
    cost, flat = 1 + sum(x.cost for x in operands), all(x.flat for x in operands)
    aligned = frozenset().union(*(x.aligned for x in operands))
    reads = frozenset().union(*(x.reads for x in operands))
    return Tensor(var.shape, var.kind, at, var.wide, cost, flat, None, aligned, reads)


def _constant(out: Writer, op: Op) -> Tensor:
    var, value = op.results[0], op.attributes["value"]
    if not hasattr(value, "is_splat"):
        raise Unsupported("a constant that is stored outside the program")
    if value.is_splat:
        return filled(var.shape, var.kind, literal(value.get_splat_value().value, var.kind))
    return out.constant(stored_values(op), var.shape, var.kind)


def stored_values(op: Op) -> np.ndarray:
    """Those of a constant."""
    var, value = op.results[0], op.attributes["value"]
    if value.is_splat:
        return np.full(var.shape, value.get_splat_value().value)
    return np.array(list(value) if var.kind == BOOL else value)


def _empty(out: Writer, op: Op) -> Tensor:
    var = op.results[0]
    return filled(var.shape, var.kind, literal(0, var.kind))


def _iota(out: Writer, op: Op) -> Tensor:
    axis, kind = op.attributes["iota_dimension"], op.results[0].kind
    return _result(op, lambda index: scalars.convert(out, "i64", kind, out.number(index[axis])), 0)


def _broadcast_in_dim(out: Writer, op: Op, x: Tensor) -> Tensor:
    order, var = op.attributes["broadcast_dimensions"], op.results[0]
    if x.size == 1:  # Its `at` reads no index.
        return x._replace(shape=var.shape, flat=True)
    if var.size == x.size and list(order) == sorted(order):
        return _reshape(out, op, x)
    # With its own copy of a row, a matrix that subtracts that row can change in place.
    changes = any(buffer.name is None for buffer in x.reads)
    x = out.copy(x) if out.plain and changes else out.computed(x)
    axes = list(zip(order, x.shape, strict=True))
    return _moved(op, x, lambda index: [index[axis] if n > 1 else 0 for axis, n in axes])


def _reshape(out: Writer, op: Op, x: Tensor) -> Tensor:
    shape = op.results[0].shape
    if x.size == 1:
        return x._replace(shape=shape)
    if not x.flat and [n for n in shape if n != 1] != [n for n in x.shape if n != 1]:
        x = out.copy(x)
    if x.flat:
        return x._replace(shape=shape, at=lambda index: x.at([out.offset(shape, index)]))

    def source(index: Index) -> Index:
        long = (i for i, n in zip(index, shape, strict=True) if n != 1)
        return [0 if n == 1 else next(long) for n in x.shape]

    return _moved(op, x, source)._replace(aligned=x.aligned, reads=x.reads)


def _transpose(out: Writer, op: Op, x: Tensor) -> Tensor:
    axes = np.argsort(op.attributes["permutation"])
    return _moved(op, x, lambda index: [index[axis] for axis in axes])


def _reverse(out: Writer, op: Op, x: Tensor) -> Tensor:
    axes = op.attributes["dimensions"]
    starts = [n - 1 if axis in axes else 0 for axis, n in enumerate(x.shape)]
    strides = [-1 if start else 1 for start in starts]
    return _moved(op, x, lambda index: list(map(out.affine, starts, index, strides)))


def _block(
    out: Writer, op: Op, x: Tensor, starts: Sequence[Value], strides: Sequence[int]
) -> Tensor:
    shape = op.results[0].shape
    if not x.flat or max(strides) > 1 or not is_contiguous(shape, x.shape):
        return _moved(op, x, lambda index: list(map(out.affine, starts, index, strides)))
    first = out.first(x, starts)
    if x.memory:
        return out.part(x, first, shape)
    found = _result(op, x.at, x.cost, x)
    return found._replace(at=lambda i: x.at([out.affine(first, out.offset(shape, i))]), flat=True)


def _slice(out: Writer, op: Op, x: Tensor) -> Tensor:
    return _block(out, op, x, op.attributes["start_indices"], op.attributes["strides"])


def _dynamic_slice(out: Writer, op: Op, x: Tensor, *starts: Tensor) -> Tensor:
    return _block(out, op, x, corner(out, starts, x.shape, op.results[0].shape), [1] * len(starts))


def _dynamic_update_slice(out: Writer, op: Op, x: Tensor, part: Tensor, *starts: Tensor) -> Tensor:
    result = x if "in_place" in op.attributes else out.copy(x, op.results[0].wide)
    out.write(result, part, corner(out, starts, x.shape, part.shape))
    return result


def _concatenate(out: Writer, op: Op, *parts: Tensor) -> Tensor:
    var, axis = op.results[0], op.attributes["dimension"]
    result, first = out.allocate(var.shape, var.kind, var.wide), [0] * len(var.shape)
    for part in parts:
        out.write(result, part, first)
        first[axis] += part.shape[axis]
    return result


def padded(
    out: Writer,
    x: Tensor,
    padding: Tensor,
    shape: Shape,
    starts: Sequence[int],
    strides: Sequence[int],
) -> Tensor:
    """`x` spread over an array of `padding`, without the entries that fall outside it."""
    result = out.copy(filled(shape, x.kind, padding.at([])), x.wide)
    inside = [
        [i for i in range(n) if 0 <= start + i * stride < size]
        for n, size, start, stride in zip(x.shape, shape, starts, strides, strict=True)
    ]

    def place(index: Index) -> None:
        source = [out.affine(kept[0], i) for kept, i in zip(inside, index, strict=True)]
        out.put(result, list(map(out.affine, starts, source, strides)), x.at(source))

    out.visit(tuple(map(len, inside)), place, result.wide)
    return result


def _pad(out: Writer, op: Op, x: Tensor, padding: Tensor) -> Tensor:
    strides = [gap + 1 for gap in op.attributes["interior_padding"]]
    return padded(out, x, padding, op.results[0].shape, op.attributes["edge_padding_low"], strides)


def _gather(out: Writer, op: Op, x: Tensor, indices: Tensor) -> Tensor:
    axes = stablehlo.GatherDimensionNumbers(op.attributes["dimension_numbers"])
    x, indices, stack = out.computed(x), out.computed(indices), op.results[0].shape
    windows = Windows(
        x.shape,
        indices,
        axes.index_vector_dim,
        axes.start_index_map,
        axes.offset_dims,
        axes.collapsed_slice_dims,
        axes.operand_batching_dims,
        axes.start_indices_batching_dims,
    )
    return _result(op, lambda index: x.at(windows.locate(out, stack, index)[0]), 1, x, indices)


OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **dict.fromkeys(ELEMENTWISE, _elementwise),
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": _concatenate,
    "constant": _constant,
    "dot_general": dot_general,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "empty": _empty,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "reverse": _reverse,
    "slice": _slice,
    "transpose": _transpose,
}
