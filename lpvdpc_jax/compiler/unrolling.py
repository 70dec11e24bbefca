"""Small arrays as single values. Slicing, padding and joining them then takes no code at all."""

import functools
import math
from collections.abc import Callable, Sequence

import numpy as np
from jax.extend.mlir.dialects import stablehlo

from lpvdpc_jax.compiler import scalars
from lpvdpc_jax.compiler.arrays import ELEMENTWISE, on_entries, stored_values
from lpvdpc_jax.compiler.graph import Block, Op, Var
from lpvdpc_jax.compiler.simplify import is_counted
from lpvdpc_jax.compiler.values import FLOATS, WIDTH, Tensor, Value, literal
from lpvdpc_jax.compiler.writer import Writer

SMALL = 6  # Entries, up to which straight code is no longer than a loop.
_LONGEST_BODY = 2000  # Operations on entries in a loop that is written without inner ones.
_MOVES = ("broadcast_in_dim", "concatenate", "pad", "reshape", "reverse", "slice", "transpose")
_AT_AN_INDEX = ("dynamic_slice", "dynamic_update_slice")
_FOLDS = ("add", "multiply", "maximum", "minimum", "and", "or")


class Entry:
    """Its code is written when something needs it, so that of an unused one never is."""

    __slots__ = ("factors", "make", "sources", "value")

    def __init__(self, make: Callable[..., Value], *sources: "Entry") -> None:
        self.make, self.sources = make, sources
        self.value: Value | None = None
        self.factors: tuple[Entry, ...] = ()  # If it is a product, which a sum can absorb.

    def written(self) -> Value:
        waiting: list[Entry] = [self]
        while waiting:
            entry = waiting[-1]
            if missing := [x for x in entry.sources if x.value is None]:
                waiting += reversed(missing)
            elif waiting.pop().value is None:
                entry.value = entry.make(*(x.value for x in entry.sources))
        assert self.value is not None
        return self.value


def _each(function: Callable[..., Entry], *arrays: np.ndarray) -> np.ndarray:
    return np.asarray(np.frompyfunc(function, len(arrays), 1)(*arrays), object)


def entries_of(var: Var, x: Tensor) -> np.ndarray:
    if var.op is not None and var.op.name == "constant" and x.memory:
        values = stored_values(var.op).reshape(var.shape)
        return _each(lambda v: Entry(functools.partial(literal, v, var.kind)), values)
    found = np.empty(x.shape, object)
    for index in np.ndindex(x.shape):
        found[index] = Entry(functools.partial(x.at, index))
    return found


def in_registers(out: Writer, var: Var, entries: np.ndarray) -> Tensor:
    with out.nest():
        values = np.asarray(np.frompyfunc(Entry.written, 1, 1)(entries), object)
    return Tensor(var.shape, var.kind, lambda i: values[tuple(i)], var.wide, 1, unrolled=True)


def _fold_of(op: Op) -> str | None:
    region = op.regions[0]
    plain = len(region.ops) == 1 and set(region.ops[0].operands) == set(region.arguments)
    return region.ops[0].name if plain and region.ops[0].name in _FOLDS else None


def _is_lookup(op: Op) -> bool:
    """Whether it takes whole rows, by a table that the program holds."""
    axes, (x, table) = (
        stablehlo.GatherDimensionNumbers(op.attributes["dimension_numbers"]),
        op.operands,
    )
    rows = axes.collapsed_slice_dims == axes.start_index_map == [0]
    rows &= op.results[0].shape == table.shape[:-1] + x.shape[1:] and table.shape[-1:] == (1,)
    last = axes.offset_dims == list(range(len(table.shape) - 1, len(op.results[0].shape)))
    return rows and last and table.op is not None and table.op.name == "constant"


def terms_of(op: Op) -> int:
    axes = stablehlo.DotDimensionNumbers(op.attributes["dot_dimension_numbers"])
    return math.prod(op.operands[0].shape[k] for k in axes.lhs_contracting_dimensions)


def _work(op: Op) -> float:
    """Its operations on entries. Infinite if it cannot be unrolled."""
    name, size = op.name, op.results[0].size
    if op.apart or (name == "pad" and min(op.attributes["edge_padding_low"], default=0) < 0):
        return math.inf
    if name in _MOVES or (name == "gather" and _is_lookup(op)):
        return 0
    if name == "reduce":
        return op.operands[0].size if _fold_of(op) else math.inf
    if name == "dot_general" and op.results[0].kind in FLOATS:
        alike = {var.kind for var in op.operands} == {op.results[0].kind}
        return size * terms_of(op) if alike else math.inf
    alike = name != "bitcast_convert" or op.operands[0].shape == op.results[0].shape
    return size if name in ELEMENTWISE and alike else math.inf


def is_within(op: Op, most: int) -> bool:
    largest = max(var.size for var in (*op.operands, *op.results))
    spread = op.name == "broadcast_in_dim" and op.operands[0].size == 1  # That is free already.
    return 1 < largest <= most and not spread and _work(op) <= 2 * most


def most_in(loop: Op, body: Block) -> int:
    """The size up to which its arrays are unrolled. Innermost loops are where the time goes."""
    ops = [op for op in body.ops if op.name not in (*_AT_AN_INDEX, "constant", "empty", "iota")]
    if not is_counted(loop) or sum(map(_work, ops)) > _LONGEST_BODY:
        return SMALL
    # Long rows do better in a vector's columns, unless runs fill those. In C they cost flash.
    columns = (var for op in ops if _work(op) for var in op.results if not var.wide)
    if any(max(var.shape[-1:], default=0) >= 5 * WIDTH for var in columns):
        return SMALL
    return _LONGEST_BODY


def _product(out: Writer, kind: str) -> Callable[[Entry, Entry], Entry]:
    one = literal(1, kind)

    def make(a: Value, b: Value) -> Value:
        return a if b == one else b if a == one else out.apply("fmul", kind, a, b)

    def product(*factors: Entry) -> Entry:
        (entry := Entry(make, *factors)).factors = factors
        return entry

    return product


def _sum(out: Writer, kind: str) -> Callable[[Entry, Entry], Entry]:
    zero = literal(0, kind)

    def plain(a: Value, b: Value) -> Value:
        return a if b == zero else b if a == zero else out.apply("fadd", kind, a, b)

    def fused(total: Value, a: Value, b: Value) -> Value:
        if total == zero:
            return out.apply("fmul", kind, a, b)
        return out.intrinsic("fmuladd", kind, a, b, total)

    def added(a: Entry, b: Entry) -> Entry:
        a, b = (a, b) if b.factors else (b, a)
        return Entry(fused, a, *b.factors) if b.factors else Entry(plain, a, b)

    return added


def _arithmetic(out: Writer, name: str, kind: str) -> Callable[..., Entry]:
    if kind in FLOATS and name in ("add", "multiply"):
        return (_sum if name == "add" else _product)(out, kind)
    return functools.partial(Entry, functools.partial(scalars.apply, out, name, kind))


def _folded(
    merge: Callable[..., Entry], terms: np.ndarray, start: Entry, shape: Sequence[int]
) -> np.ndarray:
    rows = terms.reshape(math.prod(shape), -1)
    return np.array([functools.reduce(merge, row, start) for row in rows], object).reshape(shape)


def _dot(out: Writer, op: Op, a: np.ndarray, b: np.ndarray) -> np.ndarray:
    axes, var = stablehlo.DotDimensionNumbers(op.attributes["dot_dimension_numbers"]), op.results[0]

    def sorted_axes(x: np.ndarray, batch: list[int], summed: list[int]) -> np.ndarray:
        own = [k for k in range(x.ndim) if k not in batch + summed]
        sizes = (math.prod(x.shape[k] for k in part) for part in (batch, own, summed))
        return x.transpose(batch + own + summed).reshape(*sizes)

    a = sorted_axes(a, axes.lhs_batching_dimensions, axes.lhs_contracting_dimensions)
    b = sorted_axes(b, axes.rhs_batching_dimensions, axes.rhs_contracting_dimensions)
    terms = _each(_product(out, var.kind), a[:, :, None], b[:, None])
    return _folded(_sum(out, var.kind), terms, Entry(lambda: literal(0, var.kind)), var.shape)


def unrolled(out: Writer, op: Op, operands: list[np.ndarray]) -> np.ndarray:
    """The entries of its result, for an operation that `is_within` some size."""
    x, var, given = operands[0], op.results[0], op.attributes
    match op.name:
        case "broadcast_in_dim":
            order = given["broadcast_dimensions"]
            sizes = [x.shape[order.index(k)] if k in order else 1 for k in range(len(var.shape))]
            return np.broadcast_to(x.transpose(np.argsort(order)).reshape(sizes), var.shape)
        case "concatenate":
            return np.concatenate(operands, given["dimension"])
        case "gather":
            assert op.operands[1].op is not None
            rows = stored_values(op.operands[1].op).reshape(op.operands[1].shape[:-1])
            return np.asarray(x.take(rows, 0, mode="clip"), object)
        case "pad":
            sides = zip(given["edge_padding_low"], given["interior_padding"], x.shape, strict=True)
            result = np.full(var.shape, operands[1].item())
            inner = result[tuple(slice(at, at + n * (gap + 1), gap + 1) for at, gap, n in sides)]
            inner[...] = x[tuple(map(slice, inner.shape))]
            return result
        case "reshape":
            return x.reshape(var.shape)
        case "reverse":
            return np.flip(x, given["dimensions"])
        case "slice":
            bounds = (given[name] for name in ("start_indices", "limit_indices", "strides"))
            return x[tuple(map(slice, *bounds))]
        case "transpose":
            return x.transpose(given["permutation"])
        case "dot_general":
            return _dot(out, op, *operands)
        case "reduce":
            axes = sorted(given["dimensions"])
            merge = _arithmetic(out, _fold_of(op) or "", var.kind)
            terms = np.moveaxis(x, axes, range(-len(axes), 0))
            return _folded(merge, terms, operands[1].item(), var.shape)
        case "add" | "multiply":
            return _each(_arithmetic(out, op.name, var.kind), *operands)
    return _each(functools.partial(Entry, on_entries(out, op)), *operands)
