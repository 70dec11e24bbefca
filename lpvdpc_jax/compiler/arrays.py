"""StableHLO's operations without regions. Most only say how to find an entry of their result."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo

from lpvdpc_jax.compiler import scalars
from lpvdpc_jax.compiler.indexing import Windows, corner
from lpvdpc_jax.compiler.writer import (
    BOOL,
    Index,
    Shape,
    Tensor,
    Unsupported,
    Value,
    Writer,
    filled,
    literal,
)

_KINDS = {"f64": "double", "f32": "float"} | {f"i{n}": f"i{n}" for n in (1, 8, 16, 32, 64)}
_KINDS |= {f"ui{n}": f"u{n}" for n in (8, 16, 32, 64)}
_CASTS = {"convert": scalars.convert, "bitcast_convert": scalars.bitcast}


def type_of(value: Any) -> tuple[Shape, str]:
    match = re.fullmatch(r"tensor<((?:\d+x)*)(\w+)>", str(value.type))
    if match is None or match[2] not in _KINDS:
        raise Unsupported(f"the type {value.type}")
    return tuple(map(int, match[1].split("x")[:-1])), _KINDS[match[2]]


def integers(op: Any, name: str) -> list[int]:
    return list(ir.DenseI64ArrayAttr(op.attributes[name]))


def _result(op: Any, at: Callable[[Index], Value], cost: int) -> Tensor:
    return Tensor(*type_of(op.results[0]), at, cost)


def _moved(op: Any, x: Tensor, source: Callable[[Index], Index]) -> Tensor:
    return _result(op, lambda index: x.at(source(index)), x.cost)


def _elementwise(out: Writer, op: Any, *operands: Tensor) -> Tensor:
    name, kind = op.name.split(".")[1], operands[-1].kind

    def at(index: Index) -> Value:
        values = [x.at(index if x.shape else []) for x in operands]
        if name in _CASTS:
            return _CASTS[name](out, kind, type_of(op.results[0])[1], *values)
        if name != "compare":
            return scalars.apply(out, name, kind, *values)
        total = "compare_type" in op.attributes and "TOTAL" in str(op.attributes["compare_type"])
        compare = scalars.compare_totally if total else scalars.compare
        direction = stablehlo.ComparisonDirectionAttr(op.attributes["comparison_direction"])
        return compare(out, direction.value.lower(), kind, *values)

    if name in _CASTS and operands[0].shape != type_of(op.results[0])[0]:
        raise Unsupported("a cast of bits to another width")
    return _result(op, at, 1 + sum(x.cost for x in operands))


def _constant(out: Writer, op: Any) -> Tensor:
    (shape, kind), value = type_of(op.results[0]), op.attributes["value"]
    if not hasattr(value, "is_splat"):
        raise Unsupported("a constant that is stored outside the program")
    if value.is_splat:
        return filled(shape, kind, literal(value.get_splat_value().value, kind))
    return out.allocate(shape, kind, np.array(list(value) if kind == BOOL else value))


def _iota(out: Writer, op: Any) -> Tensor:
    axis, kind = op.attributes["iota_dimension"].value, type_of(op.results[0])[1]
    return _result(op, lambda index: scalars.convert(out, "i64", kind, index[axis]), 0)


def _broadcast_in_dim(out: Writer, op: Any, x: Tensor) -> Tensor:
    axes = list(zip(integers(op, "broadcast_dimensions"), x.shape, strict=True))
    if math.prod(type_of(op.results[0])[0]) > math.prod(x.shape):
        x = out.computed(x)
    return _moved(op, x, lambda index: [index[axis] if n > 1 else 0 for axis, n in axes])


def _reshape(out: Writer, op: Any, x: Tensor) -> Tensor:
    shape = type_of(op.results[0])[0]
    if x.memory or [n for n in shape if n != 1] != [n for n in x.shape if n != 1]:
        return out.view(x.memory or out.copy(x).memory, shape, x.kind)

    def source(index: Index) -> Index:
        long = (i for i, n in zip(index, shape, strict=True) if n != 1)
        return [0 if n == 1 else next(long) for n in x.shape]

    return _moved(op, x, source)


def _transpose(out: Writer, op: Any, x: Tensor) -> Tensor:
    axes = np.argsort(integers(op, "permutation"))
    return _moved(op, x, lambda index: [index[axis] for axis in axes])


def _reverse(out: Writer, op: Any, x: Tensor) -> Tensor:
    axes = integers(op, "dimensions")
    starts = [n - 1 if axis in axes else 0 for axis, n in enumerate(x.shape)]
    strides = [-1 if start else 1 for start in starts]
    return _moved(op, x, lambda index: list(map(out.affine, starts, index, strides)))


def _slice(out: Writer, op: Any, x: Tensor) -> Tensor:
    starts, strides = integers(op, "start_indices"), integers(op, "strides")
    return _moved(op, x, lambda index: list(map(out.affine, starts, index, strides)))


def _dynamic_slice(out: Writer, op: Any, x: Tensor, *starts: Tensor) -> Tensor:
    first = corner(out, starts, x.shape, type_of(op.results[0])[0])
    return _moved(op, x, lambda index: list(map(out.affine, first, index)))


def _dynamic_update_slice(out: Writer, op: Any, x: Tensor, part: Tensor, *starts: Tensor) -> Tensor:
    result = out.copy(x)
    out.write(result, part, corner(out, starts, x.shape, part.shape))
    return result


def _concatenate(out: Writer, op: Any, *parts: Tensor) -> Tensor:
    result, axis = out.allocate(*type_of(op.results[0])), op.attributes["dimension"].value
    first = [0] * len(result.shape)
    for part in parts:
        out.write(result, part, first)
        first[axis] += part.shape[axis]
    return result


def padded(
    out: Writer, x: Tensor, padding: Tensor, shape: Shape, starts: list[int], strides: list[int]
) -> Tensor:
    """`x` spread over an array of `padding`, without the entries that fall outside it."""
    result = out.copy(filled(shape, x.kind, padding.at([])))
    inside = [
        [i for i in range(n) if 0 <= start + i * stride < size]
        for n, size, start, stride in zip(x.shape, shape, starts, strides, strict=True)
    ]
    for index in out.each(tuple(map(len, inside))):
        source = [out.affine(kept[0], i) for kept, i in zip(inside, index, strict=True)]
        out.put(result, list(map(out.affine, starts, source, strides)), x.at(source))
    return result


def _pad(out: Writer, op: Any, x: Tensor, padding: Tensor) -> Tensor:
    shape, starts = type_of(op.results[0])[0], integers(op, "edge_padding_low")
    strides = [gap + 1 for gap in integers(op, "interior_padding")]
    return padded(out, x, padding, shape, starts, strides)


def _gather(out: Writer, op: Any, x: Tensor, indices: Tensor) -> Tensor:
    axes = stablehlo.GatherDimensionNumbers(op.attributes["dimension_numbers"])
    x, stack = out.computed(x), type_of(op.results[0])[0]
    windows = Windows(
        x.shape,
        out.computed(indices),
        axes.index_vector_dim,
        axes.start_index_map,
        axes.offset_dims,
        axes.collapsed_slice_dims,
        axes.operand_batching_dims,
        axes.start_indices_batching_dims,
    )
    return _result(op, lambda index: x.at(windows.locate(out, stack, index)[0]), 1)


def _dot_general(out: Writer, op: Any, a: Tensor, b: Tensor) -> Tensor:
    axes = stablehlo.DotDimensionNumbers(op.attributes["dot_dimension_numbers"])
    (shape, kind), a, b = type_of(op.results[0]), out.computed(a), out.computed(b)
    left = axes.lhs_batching_dimensions + axes.lhs_contracting_dimensions
    right = axes.rhs_batching_dimensions + axes.rhs_contracting_dimensions
    rows = axes.lhs_batching_dimensions + [k for k in range(len(a.shape)) if k not in left]
    columns = [k for k in range(len(b.shape)) if k not in right]
    result = out.copy(filled(shape, kind, literal(0, kind)))
    for i in out.each(a.shape):
        for j in out.each(tuple(b.shape[k] for k in columns)):
            of_b = dict(zip(right + columns, [*(i[k] for k in left), *j], strict=True))
            factors = (
                scalars.convert(out, a.kind, kind, a.at(i)),
                scalars.convert(out, b.kind, kind, b.at([of_b[k] for k in sorted(of_b)])),
            )
            place, term = (
                [*(i[k] for k in rows), *j],
                scalars.apply(out, "multiply", kind, *factors),
            )
            out.put(result, place, scalars.apply(out, "add", kind, result.at(place), term))
    return result


OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **dict.fromkeys([*scalars.NAMES, *_CASTS, "compare"], _elementwise),
    "broadcast_in_dim": _broadcast_in_dim,
    "concatenate": _concatenate,
    "constant": _constant,
    "dot_general": _dot_general,
    "dynamic_slice": _dynamic_slice,
    "dynamic_update_slice": _dynamic_update_slice,
    "gather": _gather,
    "iota": _iota,
    "pad": _pad,
    "reshape": _reshape,
    "reverse": _reverse,
    "slice": _slice,
    "transpose": _transpose,
}
