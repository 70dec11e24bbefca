"""From a StableHLO module to LLVM text: the walk, calls, branches and loops."""

import functools
import math
from collections.abc import Sequence
from typing import Any

from lpvdpc_jax.compiler.arrays import OPERATIONS, type_of
from lpvdpc_jax.compiler.regions import WITH_REGION
from lpvdpc_jax.compiler.writer import Tensor, Unsupported, Writer, filled

_LONGEST_EXPRESSION = 24  # Operations in one loop. Writing them recurses.


def translate(module: Any) -> str:
    """A function that replaces a vector by the module's `main` of it."""
    walk = _Walk(module)
    main, out = walk.functions["main"], walk.out
    if len(main.arguments) != 1:
        raise Unsupported("constants that are passed as arguments")
    vector = out.view("%vector", *type_of(main.arguments[0]))
    (result,) = walk.block(main, [vector])
    if (result.shape, result.kind) != (vector.shape, vector.kind):
        raise ValueError("The function must return a vector like its argument.")
    out.write(vector, walk.detached([result], [vector])[0])
    return out.text()


def _body(region: Any) -> Any:
    return region.blocks[0]


class _Walk:
    def __init__(self, module: Any) -> None:
        self.out = Writer()
        self.functions = {
            op.attributes["sym_name"].value: _body(op.regions[0])
            for op in module.body.operations
            if op.operation.name == "func.func"
        }
        self._tensors: dict[Any, Tensor] = {}

    def _bind(self, block: Any, values: Any, tensors: Sequence[Tensor]) -> None:
        """An array that is read once is computed in its reader's loop, and any other here.

        That leaves far fewer loops, and their number sets the compile time.
        """
        for value, x in zip(values, tensors, strict=True):
            if math.prod(x.shape) == 1:
                x = filled(x.shape, x.kind, x.at([0] * len(x.shape)))
            elif x.cost:
                here = [use.owner.operation.parent == block.owner.operation for use in value.uses]
                if here not in ([], [True]) or x.cost > _LONGEST_EXPRESSION:
                    x = self.out.copy(x)
            self._tensors[value] = x

    def block(self, block: Any, arguments: Sequence[Tensor]) -> list[Tensor]:
        self._bind(block, block.arguments, arguments)
        *operations, end = (op.operation for op in block.operations)
        for op in operations:
            self._bind(block, op.results, self._operation(op, self._operands(op)))
        return self._operands(end)

    def _operands(self, op: Any) -> list[Tensor]:
        return [self._tensors[value] for value in op.operands]

    def _operation(self, op: Any, operands: list[Tensor]) -> Sequence[Tensor]:
        dialect, _, name = op.name.partition(".")
        if dialect in ("stablehlo", "chlo") and name in OPERATIONS:
            return [OPERATIONS[name](self.out, op, *operands)]
        if dialect == "stablehlo" and name in WITH_REGION:
            region = functools.partial(self.block, _body(op.regions[0]))
            return WITH_REGION[name](self.out, op, region, *operands)
        match op.name:
            case "func.call":
                return self.block(self.functions[op.attributes["callee"].value], operands)
            case "stablehlo.composite":
                return self.block(self.functions[op.attributes["decomposition"].value], operands)
            case "stablehlo.optimization_barrier":
                return operands
            case "stablehlo.case":
                return self._case(op, *operands)
            case "stablehlo.while":
                return self._while(op, operands)
            case "stablehlo.custom_call":
                raise Unsupported(f"a call of {op.attributes['call_target_name'].value}")
        raise Unsupported(f"the operation {op.name}")

    def detached(self, sources: list[Tensor], targets: list[Tensor]) -> list[Tensor]:
        """The sources, in a form that writing to the targets does not change."""
        unsafe = {None, *(target.memory for target in targets)}
        return [
            self.out.copy(x) if x.memory in unsafe and math.prod(x.shape) > 1 else x
            for x in sources  # `_bind` has put single entries into registers.
        ]

    def _case(self, op: Any, choice: Tensor) -> list[Tensor]:
        out = self.out
        results = [out.allocate(*type_of(value)) for value in op.results]
        labels, after = [out.name() for _ in op.regions], out.name()
        table = " ".join(f"i32 {k}, label %{label}" for k, label in enumerate(labels[:-1]))
        out.do(f"switch i32 {choice.at([])}, label %{labels[-1]} [{table}]")
        for label, region in zip(labels, op.regions, strict=True):
            out.begin(label)
            for result, x in zip(results, self.block(_body(region), []), strict=True):
                out.write(result, x)
            out.do(f"br label %{after}")
        out.begin(after)
        return results

    def _while(self, op: Any, starts: list[Tensor]) -> list[Tensor]:
        out, (condition, body) = self.out, map(_body, op.regions)
        returned = list(body.operations)[-1].operands
        changing = [k for k in range(len(starts)) if returned[k] != body.arguments[k]]
        carry = [out.copy(x) if k in changing else out.computed(x) for k, x in enumerate(starts)]
        test, again, after = out.name(), out.name(), out.name()
        out.do(f"br label %{test}")
        out.begin(test)
        out.do(f"br i1 {self.block(condition, carry)[0].at([])}, label %{again}, label %{after}")
        out.begin(again)
        results, targets = self.block(body, carry), [carry[k] for k in changing]
        sources = self.detached([results[k] for k in changing], targets)
        for target, source in zip(targets, sources, strict=True):
            out.write(target, source)
        out.do(f"br label %{test}")
        out.begin(after)
        return carry
