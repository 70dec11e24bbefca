"""From a StableHLO module to LLVM text: the walk, branches, loops, and the loop over runs."""

import collections
import contextlib
import dataclasses
import functools
from collections.abc import Iterator, Sequence
from typing import Any, NamedTuple

import numpy as np

from lpvdpc_jax.compiler import graph, lanes, scalars, unrolling
from lpvdpc_jax.compiler.arrays import OPERATIONS
from lpvdpc_jax.compiler.graph import Block, Op, Var
from lpvdpc_jax.compiler.kernels import KERNELS
from lpvdpc_jax.compiler.regions import WITH_REGION
from lpvdpc_jax.compiler.simplify import simplified
from lpvdpc_jax.compiler.values import BOOL, WIDTH, Tensor, Unsupported, Value, filled, is_register
from lpvdpc_jax.compiler.work import Work, work_of
from lpvdpc_jax.compiler.writer import Writer

_LONGEST_EXPRESSION = 24  # Operations in one loop. Writing them recurses.
_LANES_UP_TO = 40  # Rows of a factorisation. Beyond it, four runs' matrices outgrow the caches.
_LONG_BODY = 200  # Operations, beside which one more load costs nothing.
_FRESH = ("concatenate", "pad", "while", "lpvdpc_invert")  # Their results have memory of their own.


class Form(NamedTuple):
    """How `main` is called."""

    shared: int = 0  # Its first arguments are the same for all runs.
    capacity: int = 1  # The most runs in a call: a multiple of `WIDTH`, if there are `lanes`.
    lanes: bool = False
    in_place: bool = False  # Whether its one result replaces the start of its one argument.
    plain: bool = False  # As for `Writer`.


class Layout(NamedTuple):
    """The block's bytes, and offsets into it. What is not shared has a row for each run."""

    sizes: dict[str, int]
    runs: int  # An int64: how many runs to make.
    arguments: list[int]
    results: list[int]
    work: Work | None = None


def translate(module: Any, form: Form) -> tuple[str, Layout]:
    """`prepare(block)` needs the shared arguments. `run(block)` may then be called at will."""
    prologue, run = simplified(graph.read(module), form.shared, form.plain)
    ops = [op for top in (prologue, run) for block in top.walk() for op in block.ops]
    sizes = [op.operands[0].shape[0] for op in ops if op.name == "lpvdpc_factor"]
    width = WIDTH if form.lanes and max(sizes, default=0) <= _LANES_UP_TO else 1
    if width > 1:
        lanes.spread(run)
    walk = Walk(out := Writer(form.plain), prologue, run)

    def ports(variables: Sequence[Var], *runs: int) -> list[Tensor]:
        return [out.allocate((*runs, *var.shape), var.kind, kept=True) for var in variables]

    count = out.allocate((), "i64", kept=True)
    shared, given = ports(prologue.arguments), ports(run.arguments, form.capacity)
    results = given if form.in_place else ports(run.returned, form.capacity)
    kept = shared + given + ([] if form.in_place else results)
    with out.function("prepare"):
        walk.prepare(prologue, shared)
    with out.function("run"):
        stop = count.at([]) if form.capacity > 1 else 1
        with out.loop(0, stop, width) as group:
            if width > 1:
                walk.alive = out.intrinsic("smin", "i64", out.add(stop, group.index, -1), width)
            walk.group(run, given, results, group.index, form.in_place)
    text, sizes = out.finish()

    def offsets(tensors: Sequence[Tensor]) -> list[int]:
        return [x.memory.buffer.offset for x in tensors if x.memory]

    places = offsets([count])[0], offsets(shared + given), offsets(results)
    frame = (sum(sizes.values()) - sum(x.memory.buffer.size for x in kept if x.memory)) // width
    return text, Layout(sizes, *places, work_of(run, frame))


def _count_uses(block: Block, uses: collections.Counter[Var]) -> None:
    """A use in another block counts twice, unless that is a branch which all runs take."""
    uses.update(block.returned)
    for op in block.ops:
        uses.update(op.operands)
        for region in op.regions:
            _count_uses(region, uses)
            if op.name != "case" or op.apart:
                uses.update(region.captured)


class Walk:
    """Writes blocks, for whichever processor `out` is for."""

    def __init__(self, out: Writer, prologue: Block, run: Block) -> None:
        self.out = out
        self.alive: Value = 1  # The lanes that hold a run.
        self._tensors: dict[Var, Tensor] = {}
        self._scattered: set[Var] = set()  # Bound to one lane of a wide array.
        self._uses = collections.Counter(run.captured)
        for block in (prologue, run):
            _count_uses(block, self._uses)

    def _bind(self, variables: Sequence[Var], tensors: Sequence[Tensor]) -> None:
        """An array that is read once is computed in its reader's loop, and any other here.

        That leaves far fewer loops, and their number sets the compile time.
        """
        for var, x in zip(variables, tensors, strict=True):
            if x.size == 1:
                x = filled(x.shape, x.kind, x.at([0] * len(x.shape)))
            elif x.cost > _LONGEST_EXPRESSION or (x.cost and self._is_kept(var, x)):
                x = self.out.copy(x)
            self._tensors[var] = x

    def _is_kept(self, var: Var, x: Tensor) -> bool:
        """Plain code spares its memory for a mask that follows from the indices alone."""
        mask = self.out.plain and x.cost <= 3 and not x.reads | x.aligned
        return self._uses[var] > 1 and not mask

    def prepare(self, prologue: Block, arguments: Sequence[Tensor]) -> None:
        """What it computes stays in memory, since no register lasts until `run`."""
        out, tensors = self.out, self._tensors

        def single(x: Tensor) -> Tensor:
            return x._replace(at=lambda _: x.at([0]), memory=None) if x.size == 1 else x

        tensors.update(zip(prologue.arguments, map(single, arguments), strict=True))
        for op in prologue.ops:
            found = self._operation(op)
            if op.name in ("reshape", "broadcast_in_dim") and op.operands[0].size == 1:
                tensors[op.results[0]] = found[0]
                continue
            self._bind(op.results, found)
            for var in op.results:
                x = tensors[var]
                if is_register(x.at([0])) if x.size == 1 else op.name == "dynamic_slice":
                    tensors[var] = single(out.copy(x))

    def group(
        self, run: Block, given: list[Tensor], results: list[Tensor], first: Value, in_place: bool
    ) -> None:
        """As many runs as there are lanes, from number `first` on."""
        out = self.out

        def row(port: Tensor, var: Var, lane: Value) -> Tensor:
            return out.part(port, out.add(0, out.add(first, lane), var.size), var.shape)

        arguments = []
        for port, var in zip(given, run.arguments, strict=True):
            arguments.append(
                out.allocate(var.shape, var.kind, True) if var.wide else row(port, var, 0)
            )
            for (lane,) in out.each((WIDTH * var.wide,)):
                out.write(out.lane(arguments[-1], lane), row(port, var, lane))  # pyright: ignore[reportArgumentType]
        found = self.block(run, arguments)
        if in_place:
            return out.assign([out.part(arguments[0], 0, found[0].shape)], found)
        found = [out.computed(x) for x in found]
        with out.loop(0, self.alive) as lane:
            for port, var, x in zip(results, run.returned, found, strict=True):
                out.write(row(port, var, lane.index), out.lane(x, lane.index))

    def block(
        self, block: Block, arguments: Sequence[Tensor], most: int = unrolling.SMALL
    ) -> list[Tensor]:
        """Arrays of up to `most` entries are unrolled. Those that it returns may still be."""
        out, tensors, entries = self.out, self._tensors, dict[Var, np.ndarray]()
        pending: set[Var] = set()  # They have entries, and no tensor yet.

        def held(var: Var) -> Tensor:
            if var in pending:
                return unrolling.in_registers(out, var, entries[var])
            return tensors[var]

        self._bind(block.arguments, arguments)
        for op in block.ops:
            if unrolling.is_within(op, most):
                for var in op.operands:
                    if var not in entries:
                        entries[var] = unrolling.entries_of(var, tensors[var])
                found = unrolling.unrolled(out, op, [entries[var] for var in op.operands])
                entries[var := op.results[0]] = found
                pending.add(var)
                continue
            parts = {"concatenate": op.operands, "dynamic_update_slice": op.operands[1:2]}
            for var in (var for var in op.inputs() if var in pending):
                tensors[var] = x = held(var)
                if var.size == 1:
                    self._bind([var], [x])
                elif op.apart or var not in parts.get(op.name, ()):
                    tensors[var] = out.copy(x)
                else:  # It is written straight into its place.
                    continue
                pending.remove(var)
            self._bind(op.results, self._apart(op) if op.apart else self._operation(op))
        return [held(var) for var in block.returned]

    def _operation(self, op: Op) -> Sequence[Tensor]:
        out, name, operands = self.out, op.name, [self._tensors[var] for var in op.operands]
        if name in OPERATIONS:
            return [OPERATIONS[name](out, op, *operands)]
        if name in KERNELS:
            return KERNELS[name](out, op, *operands)
        if name in WITH_REGION:
            region = functools.partial(self.block, op.regions[0])
            return WITH_REGION[name](out, op, region, *operands)
        match name:
            case "case":
                return self._case(op, operands[0])
            case "while":
                with self._gathered(op.regions):
                    return self._while(op, operands)
            case "lpvdpc_seldom":
                return operands
            case "lpvdpc_any_run":
                return [self._any_run(*operands)]
        kind = "a call of" if "call_target_name" in op.attributes else "the operation"
        raise Unsupported(f"{kind} {name}")

    def _any_run(self, flag: Tensor) -> Tensor:
        out, found = self.out, flag.at([])
        if flag.wide:
            flags = [out.extract(BOOL, found, lane) for lane in range(WIDTH)]
            found = flags[0]
            for lane in range(1, WIDTH):
                alive = scalars.compare(out, "lt", "i64", lane, self.alive)
                found = out.apply("or", BOOL, found, out.apply("and", BOOL, alive, flags[lane]))
        return filled((), BOOL, found)

    @contextlib.contextmanager
    def _rebound(self, tensors: dict[Var, Tensor], scattered: set[Var]) -> Iterator[None]:
        before = {var: self._tensors[var] for var in tensors}, self._scattered
        self._tensors.update(tensors)
        self._scattered = scattered
        yield
        self._tensors.update(before[0])
        self._scattered = before[1]

    def _gathered(self, regions: Sequence[Block]) -> contextlib.AbstractContextManager[None]:
        """Copy out the lanes that these blocks read, so that their loops can take whole columns."""
        read = dict.fromkeys(
            v for region in regions for v in region.captured if v in self._scattered
        )
        copies = {var: self.out.copy(self._tensors[var]) for var in read}
        return self._rebound(copies, self._scattered - set(read))

    def _apart(self, op: Op) -> list[Tensor]:
        """One lane after the other."""
        out = self.out
        results = [out.allocate(var.shape, var.kind, wide=True) for var in op.results]
        alone = dataclasses.replace(op, results=[Var(var.shape, var.kind) for var in op.results])
        with out.loop(0, self.alive) as lane:
            own = {}
            for var in dict.fromkeys(var for var in op.inputs() if var.wide):
                x = out.lane(self._tensors[var], lane.index)
                own[var] = filled(x.shape, x.kind, x.at([0])) if x.size == 1 else x
            with self._rebound(own, {var for var in own if var.size > 1}):
                targets = [out.lane(result, lane.index) for result in results]
                if op.name == "case":
                    self._case(alone, self._tensors[op.operands[0]], targets)
                else:
                    for target, x in zip(targets, self._operation(alone), strict=True):
                        out.write(target, x)
        return results

    def _case(self, op: Op, choice: Tensor, results: list[Tensor] | None = None) -> list[Tensor]:
        out = self.out
        results = results or [out.allocate(var.shape, var.kind, var.wide) for var in op.results]
        labels, after = [out.name() for _ in op.regions], out.name()
        table = " ".join(f"i32 {k}, label %{label}" for k, label in enumerate(labels[:-1]))
        out.do(f"switch i32 {choice.at([])}, label %{labels[-1]} [{table}]")
        for label, region in zip(labels, op.regions, strict=True):
            out.begin(label)
            with self._gathered([region] if region.ops else []), out.branch(op.is_seldom(region)):
                for result, x in zip(results, self.block(region, []), strict=True):
                    out.write(result, x)
            out.do(f"br label %{after}")
        out.begin(after)
        return results

    def _is_spare(self, start: Var, carried: Var) -> bool:
        """Whether a loop may take over the memory of its first value."""
        fresh = start.op is not None and start.op.name in _FRESH
        alike = (start.depth, start.wide) == (carried.depth, carried.wide)
        alone = self._uses[start] == 1 < start.size and self._tensors[start].wide == carried.wide
        return fresh and alike and alone

    def _while(self, op: Op, starts: list[Tensor]) -> list[Tensor]:
        out, (condition, body) = self.out, op.regions
        for own, var in zip(body.arguments, body.returned, strict=True):
            # A scan's outputs grow by a slice at a time, and must not be copied for each.
            updated = var.op in body.ops and var.op and var.op.name == "dynamic_update_slice"
            if var.op and updated and var.op.operands[0] is own and self._uses[own] == 1 < own.size:
                var.op.attributes = var.op.attributes | {"in_place": True}
        carry = [
            x if self._is_spare(start, var) else out.copy(x, var.wide)
            for x, start, var in zip(starts, op.operands, op.results, strict=True)
        ]
        test, again, after = out.name(), out.name(), out.name()
        with out.frame(repeats=True):
            out.do(f"br label %{test}")
            out.begin(test)
            go_on = self.block(condition, carry)[0].at([])
            out.do(f"br i1 {go_on}, label %{again}, label %{after}")
            out.begin(again)
            if sum(len(block.ops) for block in body.walk()) > _LONG_BODY:
                out.may_stop()
            out.assign(carry, self.block(body, carry, unrolling.most_in(op, body)))
            out.do(f"br label %{test}{out.loop_note}")
            out.begin(after)
        return carry
