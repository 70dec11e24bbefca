"""About how much one run computes, counted in its program. No clock is read."""

from collections import Counter
from typing import NamedTuple

from lpvdpc_jax.compiler import scalars
from lpvdpc_jax.compiler.arrays import ELEMENTWISE, stored_values
from lpvdpc_jax.compiler.graph import Block, Op
from lpvdpc_jax.compiler.simplify import is_counted
from lpvdpc_jax.compiler.unrolling import terms_of

_TURNS = 2  # Of a loop that ends on a condition, as a warm-started solver's does.
_CALL = 20  # Operations in a function of the C library.
_CUBES = {"lpvdpc_factor": 1 / 6, "lpvdpc_invert": 1 / 3}


class Work(NamedTuple):
    operations: float = 0.0  # On single entries.
    single: bool = False  # Whether more of them are in float32 than in float64.
    frame: int = 0  # Bytes of working memory.
    length: int = 0  # Operations on arrays in the program's text, which set the compile time.


def _turns(loop: Op) -> int:
    test = loop.regions[0].returned[0].op
    if not is_counted(loop) or test is None or test.operands[1].op is None:
        return _TURNS
    return max(1, int(stored_values(test.operands[1].op).item()))


def _entries(op: Op) -> float:
    size = op.results[0].size
    if op.name in _CUBES:
        return _CUBES[op.name] * op.operands[0].shape[0] ** 3
    if op.name == "dot_general":
        return size * terms_of(op)
    if op.regions or op.name == "lpvdpc_solve":
        return op.operands[0].size
    if op.name in scalars.CALLED:
        return _CALL * size
    return size if op.name in ELEMENTWISE or op.name == "concatenate" else 0


def _count(block: Block) -> Counter[str]:
    found: Counter[str] = Counter()
    for op in block.ops:
        if op.name == "while":
            found.update({kind: _turns(op) * n for kind, n in _count(op.regions[1]).items()})
        elif op.name == "case":  # The branches share the time evenly.
            usual = [region for region in op.regions if not op.is_seldom(region)]
            for region in usual:
                found.update({kind: n // len(usual) for kind, n in _count(region).items()})
        else:
            found.update({op.results[0].kind: round(_entries(op))})
    return found


def work_of(run: Block, frame: int) -> Work:
    found, length = _count(run), sum(len(block.ops) for block in run.walk())
    return Work(float(found.total()), found["float"] > found["double"], frame, length)
