"""StableHLO's operations without regions. Most only say how to find an entry of their result."""

import math
import re
from collections.abc import Callable
from typing import Any

import numpy as np
from jax.extend.mlir import ir
from jax.extend.mlir.dialects import stablehlo

from lpvdpc_jax.compiler import scalars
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


def _clamped(out: Writer, value: Value, kind: str, last: int) -> Value:
    return scalars.apply(out, "clamp", "i64", 0, scalars.convert(out, kind, "i64", value), last)


def _corner(out: Writer, starts: tuple[Tensor, ...], whole: Shape, part: Shape) -> Index:
    spans = zip(starts, whole, part, strict=True)
    return [_clamped(out, start.at([]), start.kind, n - size) for start, n, size in spans]


def _elementwise(out: Writer, op: Any, *operands: Tensor) -> Tensor:
    name, kind = op.name.split(".")[1], operands[-1].kind

    def at(index: Index) -> Value:
        values = [x.at(index if x.shape else []) for x in operands]
        if name == "convert":
            return scalars.convert(out, kind, type_of(op.results[0])[1], *values)
        if name != "compare":
            return scalars.apply(out, name, kind, *values)
        if "compare_type" in op.attributes and "TOTAL" in str(op.attributes["compare_type"]):
            raise Unsupported("a comparison in total order")
        direction = stablehlo.ComparisonDirectionAttr(op.attributes["comparison_direction"])
        return scalars.compare(out, direction.value.lower(), kind, *values)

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
    corner = _corner(out, starts, x.shape, type_of(op.results[0])[0])
    return _moved(op, x, lambda index: list(map(out.affine, corner, index)))


def _dynamic_update_slice(out: Writer, op: Any, x: Tensor, part: Tensor, *starts: Tensor) -> Tensor:
    result = out.copy(x)
    out.write(result, part, _corner(out, starts, x.shape, part.shape))
    return result


def _concatenate(out: Writer, op: Any, *parts: Tensor) -> Tensor:
    result, axis = out.allocate(*type_of(op.results[0])), op.attributes["dimension"].value
    corner = [0] * len(result.shape)
    for part in parts:
        out.write(result, part, corner)
        corner[axis] += part.shape[axis]
    return result


def _pad(out: Writer, op: Any, x: Tensor, padding: Tensor) -> Tensor:
    starts = integers(op, "edge_padding_low")
    if min(starts + integers(op, "edge_padding_high"), default=0) < 0:
        raise Unsupported("negative padding")
    strides = [gap + 1 for gap in integers(op, "interior_padding")]
    result = out.copy(filled(*type_of(op.results[0]), padding.at([])))
    for index in out.each(x.shape):
        out.put(result, list(map(out.affine, starts, index, strides)), x.at(index))
    return result


def _gather(out: Writer, op: Any, x: Tensor, indices: Tensor) -> Tensor:
    axes = stablehlo.GatherDimensionNumbers(op.attributes["dimension_numbers"])
    if axes.operand_batching_dims:
        raise Unsupported("a batched gather")
    x, indices, sizes = out.computed(x), out.computed(indices), integers(op, "slice_sizes")
    kept = [axis for axis in range(len(x.shape)) if axis not in axes.collapsed_slice_dims]

    def source(index: Index) -> Index:
        batch = [i for axis, i in enumerate(index) if axis not in axes.offset_dims]
        place: list[Value] = [0] * len(x.shape)
        for axis, offset in zip(kept, axes.offset_dims, strict=True):
            place[axis] = index[offset]
        for k, axis in enumerate(axes.start_index_map):
            where = [*batch[: axes.index_vector_dim], k, *batch[axes.index_vector_dim :]]
            start = indices.at(where[: len(indices.shape)])
            start = _clamped(out, start, indices.kind, x.shape[axis] - sizes[axis])
            place[axis] = out.affine(start, place[axis])
        return place

    return _moved(op, x, source)._replace(cost=1)


def _dot_general(out: Writer, op: Any, a: Tensor, b: Tensor) -> Tensor:
    axes = stablehlo.DotDimensionNumbers(op.attributes["dot_dimension_numbers"])
    (shape, kind), a, b = type_of(op.results[0]), out.computed(a), out.computed(b)
    if not a.kind == b.kind == kind:
        raise Unsupported("a product of mixed types")
    left = axes.lhs_batching_dimensions + axes.lhs_contracting_dimensions
    right = axes.rhs_batching_dimensions + axes.rhs_contracting_dimensions
    rows = axes.lhs_batching_dimensions + [k for k in range(len(a.shape)) if k not in left]
    columns = [k for k in range(len(b.shape)) if k not in right]
    result = out.copy(filled(shape, kind, literal(0, kind)))
    for i in out.each(a.shape):
        for j in out.each(tuple(b.shape[k] for k in columns)):
            of_b = dict(zip(right + columns, [*(i[k] for k in left), *j], strict=True))
            factors = a.at(i), b.at([of_b[k] for k in sorted(of_b)])
            place, term = (
                [*(i[k] for k in rows), *j],
                scalars.apply(out, "multiply", kind, *factors),
            )
            out.put(result, place, scalars.apply(out, "add", kind, result.at(place), term))
    return result


OPERATIONS: dict[str, Callable[..., Tensor]] = {
    **dict.fromkeys([*scalars.NAMES, "compare", "convert"], _elementwise),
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
