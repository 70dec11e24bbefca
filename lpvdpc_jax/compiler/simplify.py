"""One flat program: calls inlined, nothing computed twice or in vain, invariants out of loops."""

from collections.abc import Sequence
from typing import Any, NamedTuple

from lpvdpc_jax.compiler.graph import Block, Op, Var

_PASSING = ("optimization_barrier", "sharding_constraint", "Sharding")
_IDLE_IF_ALIKE = ("reshape", "convert", "slice", "dynamic_slice")


class _Scope(NamedTuple):
    block: Block
    repeats: bool
    known: dict[Any, list[Var]]


def _like(variables: Sequence[Var], depth: int, op: Op | None = None) -> list[Var]:
    return [Var(var.shape, var.kind, op, depth) for var in variables]


def is_counted(loop: Op) -> bool:
    """Whether it counts up to a constant."""
    (condition, body), test = loop.regions, loop.regions[0].returned[0].op
    if test is None or test.name != "compare" or test.operands[0] not in condition.arguments:
        return False
    bound, following = (
        test.operands[1].op,
        body.returned[condition.arguments.index(test.operands[0])],
    )
    counts = following.op is not None and following.op.name == "add" and following.kind[0] == "i"
    return counts and bound is not None and bound.name == "constant"


def _ends(op: Op) -> bool:
    """Whether it is safe to run where the program would not."""
    if op.name == "while" and not (is_counted(op) and op.operands[0].kind[0] == "i"):
        return False
    return all(_ends(inner) for region in op.regions for inner in region.ops)


class _Builder:
    def __init__(self, functions: dict[str, Block], frugal: bool) -> None:
        self.functions, self.frugal, self.scopes = functions, frugal, list[_Scope]()

    def enter(self, arguments: Sequence[Var], repeats: bool) -> Block:
        block = Block(_like(arguments, len(self.scopes)), [], [])
        self.scopes.append(_Scope(block, repeats, {}))
        return block

    def inline(self, template: Block, arguments: Sequence[Var], names: dict[Var, Var]) -> list[Var]:
        names.update(zip(template.arguments, arguments, strict=True))
        for op in template.ops:
            found = self._operation(op, [names[var] for var in op.operands], names)
            names.update(zip(op.results, found, strict=True))
        return [names[var] for var in template.returned]

    def _region(
        self, template: Block, names: dict[Var, Var], steady: dict[int, Var] | None = None
    ) -> Block:
        """`steady` has the arguments of a loop that never change."""
        same = steady or {}
        own = [var for k, var in enumerate(template.arguments) if k not in same]
        block = self.enter(own, repeats=steady is not None)
        fresh = iter(block.arguments)
        arguments = [same.get(k) or next(fresh) for k in range(len(template.arguments))]
        block.returned = self.inline(template, arguments, names)
        self.scopes.pop()
        block.find_captured()
        return block

    def _while(self, op: Op, starts: list[Var], names: dict[Var, Var]) -> list[Var]:
        body = op.regions[1]
        steady = {k: x for k, x in enumerate(starts) if body.returned[k] is body.arguments[k]}
        regions = [self._region(region, names, steady) for region in op.regions]
        changing = [k for k in range(len(starts)) if k not in steady]
        regions[1].returned = [regions[1].returned[k] for k in changing]
        regions[1].find_captured()
        carried = [starts[k] for k in changing]
        found = iter(self._place(Op(op.name, carried, carried, {}, regions)))
        return [steady.get(k) or next(found) for k in range(len(starts))]

    def _operation(self, op: Op, operands: list[Var], names: dict[Var, Var]) -> list[Var]:
        name, attributes = op.name, op.attributes
        if name in ("call", "composite"):
            callee = attributes["callee" if name == "call" else "decomposition"]
            return self.inline(self.functions[callee], operands, {})
        if name in _PASSING:
            return operands
        if name == "while":
            return self._while(op, operands, names)
        if len(op.results) == 1 and not op.results[0].size:
            return self._place(Op("empty", [], op.results, {}, []))
        if name == "concatenate":
            operands = [var for var in operands if var.size]
        if name in _IDLE_IF_ALIKE or (name == "concatenate" and len(operands) == 1):
            x, result = operands[0], op.results[0]
            if (x.shape, x.kind) == (result.shape, result.kind):
                return [x]
        regions = [self._region(region, names) for region in op.regions]
        return self._place(Op(name, operands, op.results, attributes, regions))

    def _place(self, op: Op) -> list[Var]:
        """Put it outside each loop that it does not depend on, or even ahead of all runs."""
        needed, depth = max((var.depth for var in op.inputs()), default=0), len(self.scopes) - 1
        types = ((var.shape, var.kind) for var in op.results)
        own = op.regions or (self.frugal and op.name == "concatenate")
        key = op if own else (op.name, *op.operands, *op.attributes.values(), *types)
        near = self.frugal and any(var.size > 1 for var in op.results)
        for scope in self.scopes[depth if near and depth > 1 else needed :]:
            if key in scope.known:
                return scope.known[key]
        if self.frugal:  # An array that is hoisted, or shared with an inner block, lasts longer.
            depth = 0 if needed == 0 and depth == 1 else depth
        elif _ends(op):
            while depth > needed and (needed == 0 or self.scopes[depth].repeats):
                depth -= 1
        op.results = self.scopes[depth].known[key] = _like(op.results, depth, op)
        self.scopes[depth].block.ops.append(op)
        return op.results


def _needed(prologue: Block, run: Block) -> set[Var]:
    sources: dict[Var, list[Var]] = {}
    for op in (op for top in (prologue, run) for block in top.walk() for op in block.ops):
        for k, result in enumerate(op.results):
            if op.name == "while":
                test, body = op.regions
                sources[result] = [op.operands[k], body.returned[k], *test.returned]
                sources[test.arguments[k]] = sources[body.arguments[k]] = [result]
            elif op.name == "case":
                sources[result] = [*op.operands, *(region.returned[k] for region in op.regions)]
            else:
                sources[result] = [*op.operands, *(v for r in op.regions for v in r.returned)]
    needed, waiting = set(run.returned), list(run.returned)
    while waiting:
        fresh = set(sources.get(waiting.pop(), ())) - needed
        needed |= fresh
        waiting += fresh
    return needed


def _prune(block: Block, needed: set[Var]) -> None:
    block.ops = [op for op in block.ops if not needed.isdisjoint(op.results)]
    for op in block.ops:
        if op.name in ("while", "case"):
            lists = [op.results, *(region.returned for region in op.regions)]
            if op.name == "while":
                lists[1:2] = [op.operands, *(region.arguments for region in op.regions)]
            kept = [k for k, var in enumerate(op.results) if var in needed]
            for variables in lists:
                variables[:] = [variables[k] for k in kept]
        for region in op.regions:
            _prune(region, needed)
    block.find_captured()


def simplified(functions: dict[str, Block], shared: int, frugal: bool) -> tuple[Block, Block]:
    """What follows from the first `shared` arguments of `main` alone, and the rest of it."""
    builder, main = _Builder(functions, frugal), functions["main"]
    prologue = builder.enter(main.arguments[:shared], repeats=False)
    run = builder.enter(main.arguments[shared:], repeats=True)
    run.returned = builder.inline(main, prologue.arguments + run.arguments, {})
    needed = _needed(prologue, run)
    for block in (prologue, run):
        _prune(block, needed)
    return prologue, run
