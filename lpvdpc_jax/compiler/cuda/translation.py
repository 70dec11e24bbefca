"""From a StableHLO module to the text of a kernel, and of the host's work before it.

`main(*shared, index)` must return its results, whether they are notable, and then slots of a table
and the amounts to add to them. The kernel takes:

- `memory`, the block that `prepare` has filled, and `scratch`;
- `rows`, where each notable run appends its index and its results. If `whole`, every run does, in
  the order of the runs;
- `table`, of int64. Its entry 0 counts the rows, and the slots follow. Integers add up to the same
  in any order;
- `stop`, an int64 that ends all runs once it is not 0;
- `first` and `count`, of the runs.
"""

from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.compiler import graph
from lpvdpc_jax.compiler.cuda.writer import Frame, ThreadWriter
from lpvdpc_jax.compiler.indexing import clamped
from lpvdpc_jax.compiler.memory import Buffer
from lpvdpc_jax.compiler.simplify import simplified
from lpvdpc_jax.compiler.translation import Walk
from lpvdpc_jax.compiler.values import BOOL, Place, Tensor, Value, dtype_of, filled

_PARAMETERS = (
    "ptr noalias readonly %memory, ptr noalias %scratch, ptr noalias %rows, ptr noalias %table, "
    "ptr %stop, i64 %first, i64 %count, i64 %whole"
)


class Texts(NamedTuple):
    host: str
    kernel: str
    frame: Frame
    arguments: list[int]  # Offsets of the shared ones in `memory`.


def row_type(results: Sequence[tuple[Any, tuple[int, ...]]]) -> np.dtype:
    """A run's index, and results of these types and shapes."""
    return np.dtype([("", np.int64), *(("", *result) for result in results)], align=True)


def translate(module: Any, shared: int, slots: int, room: int) -> Texts:
    """For a table of so many `slots`, and `room` bytes of local memory for each thread."""
    prologue, run = simplified(graph.read(module), shared, frugal=False)
    walk = Walk(out := ThreadWriter(room), prologue, run)
    out.allocate((), "i64", kept=True)  # No block is empty.
    ports = [out.allocate(var.shape, var.kind, kept=True) for var in prologue.arguments]
    with out.function("prepare"):
        walk.prepare(prologue, ports)
    out.begin_kernel()
    with out.function("run", _PARAMETERS, "ptx_kernel void"):
        out.enter()
        out.leave_if(out.apply("icmp sge", "i64", out.thread, "%count"))
        index = out.add("%first", out.thread)
        given = filled((), "i32", out.cast("trunc", "i64", "i32", index))
        *results, notable, places, amounts = walk.block(run, [given])
        _count(out, out.computed(places), out.computed(amounts), slots)
        _append(out, [filled((), "i64", index), *results], notable.at([]))
    return Texts(*out.finish_both(), [x.memory.buffer.offset for x in ports if x.memory])


def _added(out: ThreadWriter, slot: Value, amount: Value) -> Value:
    """What the slot held before."""
    address = out.let(f"getelementptr inbounds i64, ptr %table, i64 {slot}")
    return out.let(f"atomicrmw add ptr {address}, i64 {amount} monotonic, align 8")


def _count(out: ThreadWriter, places: Tensor, amounts: Tensor, slots: int) -> None:
    for index in out.each(places.shape):
        amount = amounts.at(index)
        with out.when(out.apply("icmp ne", "i64", amount, 0)):
            _added(
                out, out.add(1, clamped(out, places.at(index), places.kind, slots - 1)[0]), amount
            )


def _append(out: ThreadWriter, fields: list[Tensor], notable: Value) -> None:
    row = row_type([(dtype_of(x.kind), x.shape) for x in fields[1:]])
    whole = out.apply("icmp ne", "i64", "%whole", 0)
    with out.when(out.apply("or", BOOL, whole, notable)):
        place = out.select(whole, "i64", out.thread, _added(out, 0, 1))
        out.do(f"%row = getelementptr inbounds [{row.itemsize} x i8], ptr %rows, i64 {place}")
        for x, (kind, offset, *_) in zip(fields, (row.fields or {}).values(), strict=True):
            first = offset // kind.base.itemsize
            out.write(out.view(Place(Buffer(0, 0, 0, name="%row"), first), x.shape, x.kind), x)
