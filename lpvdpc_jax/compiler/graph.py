"""StableHLO as plain Python objects, which are quicker to walk and can be rearranged."""

import dataclasses
import functools
import math
import re
from collections.abc import Iterator
from typing import Any

from jax.extend.mlir import ir

from lpvdpc_jax.compiler.values import Shape, Unsupported

_KINDS = {"f64": "double", "f32": "float"} | {f"i{n}": f"i{n}" for n in (1, 8, 16, 32, 64)}
_KINDS |= {f"ui{n}": f"u{n}" for n in (8, 16, 32, 64)}


@dataclasses.dataclass(eq=False, slots=True)
class Var:
    shape: Shape
    kind: str
    op: "Op | None" = None  # None for the argument of a block.
    depth: int = 0  # That of its block.
    wide: bool = False

    @property
    def size(self) -> int:
        return math.prod(self.shape)


@dataclasses.dataclass(eq=False, slots=True)
class Block:
    arguments: list[Var]
    ops: list["Op"]
    returned: list[Var]
    captured: list[Var] = dataclasses.field(default_factory=list)  # What it reads from outside.

    def walk(self) -> Iterator["Block"]:
        yield self
        for op in self.ops:
            for region in op.regions:
                yield from region.walk()

    def find_captured(self) -> None:
        """Those of the blocks inside must be known."""
        own = {*self.arguments, *(var for op in self.ops for var in op.results)}
        read = dict.fromkeys([*(var for op in self.ops for var in op.inputs()), *self.returned])
        self.captured = [var for var in read if var not in own]


@dataclasses.dataclass(eq=False, slots=True)
class Op:
    name: str  # Without its dialect. A custom call has the name of its target.
    operands: list[Var]
    results: list[Var]
    attributes: dict[str, Any]
    regions: list[Block]
    apart: bool = False  # Whether each run must take it on its own.

    def inputs(self) -> list[Var]:
        return [*self.operands, *(var for region in self.regions for var in region.captured)]

    def is_seldom(self, region: Block) -> bool:
        """Whether that is the branch of a case which `linalg.seldom` has marked."""
        source = self.operands[0].op
        while source is not None and source.name == "convert":
            source = source.operands[0].op
        return source is not None and source.name == "lpvdpc_seldom" and region is self.regions[-1]


@functools.lru_cache(maxsize=4096)
def _type_of(text: str) -> tuple[Shape, str]:
    match = re.fullmatch(r"tensor<((?:\d+x)*)(\w+)>", text)
    if match is None or match[2] not in _KINDS:
        raise Unsupported(f"the type {text}")
    return tuple(map(int, match[1].split("x")[:-1])), _KINDS[match[2]]


def _plain(attribute: Any) -> Any:
    if isinstance(attribute, ir.DenseI64ArrayAttr):
        return tuple(attribute)
    simple = (ir.BoolAttr, ir.IntegerAttr, ir.StringAttr, ir.FlatSymbolRefAttr)
    return attribute.value if isinstance(attribute, simple) else attribute


def read(module: Any) -> dict[str, Block]:
    """The module's functions by name."""
    variables: dict[Any, Var] = {}

    def defined(values: Any) -> list[Var]:
        fresh = {value: Var(*_type_of(str(value.type))) for value in values}
        variables.update(fresh)
        return list(fresh.values())

    def operation(op: Any) -> Op:
        given = op.attributes
        attributes = {name: _plain(given[name]) for name in given}
        name = attributes.get("call_target_name") or op.name.partition(".")[2]
        if attributes.get("has_side_effect"):
            raise Unsupported(f"a call of {name}")
        operands, regions = [variables[value] for value in op.operands], map(block, op.regions)
        return Op(name, operands, defined(op.results), attributes, list(regions))

    def block(region: Any) -> Block:
        body = region.blocks[0]
        arguments = defined(body.arguments)
        *ops, end = (operation(op.operation) for op in body.operations)
        return Block(arguments, ops, end.operands)

    return {
        op.attributes["sym_name"].value: block(op.regions[0])
        for op in module.body.operations
        if op.operation.name == "func.func"
    }
