"""A new kernel first repeats a few runs that the CPU's code has done."""

from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lpvdpc_jax.backends.base import Counting, Part
from lpvdpc_jax.compiler.cuda.driver import Failure
from lpvdpc_jax.compiler.devices import on_cpu

RUNS = 72  # More than a block of threads, and no whole number of warps.
# In float64 and in float32: the relative difference that is allowed, a change of the shared numbers
# that is well above rounding, and the share of runs in which rounding may just tip a threshold.
_RULES = {False: (1e-6, 1e-11, 0.0), True: (1e-2, 1e-5, 0.125)}


def _differing(expected: Any, found: Any, single: bool) -> np.ndarray:
    """For each run. An entry counts against its size in this run, and in a typical one."""
    tolerance, rounding = _RULES[single][0], 10 * np.finfo(np.float32 if single else float).eps
    differs = np.zeros(RUNS, bool)
    for pair in zip(jax.tree.leaves(expected), jax.tree.leaves(found), strict=True):
        a, b = (np.asarray(x, float).reshape(RUNS, -1) for x in pair)
        size = np.where(np.isfinite(a), np.abs(a), 0)
        allowed = tolerance * (size + np.median(size, 0))
        allowed += rounding * size.max(1, keepdims=True, initial=0)
        with np.errstate(invalid="ignore", over="ignore"):
            alike = (np.abs(a - b) <= allowed) | ~(np.isfinite(a) | np.isfinite(b))
        differs |= ~alike.all(1)
    return differs


def _nudged(arrays: Any, size: float, seed: int) -> Any:
    """Whole numbers stay, since they may count something."""
    rng = np.random.default_rng(seed)

    def nudge(leaf: Any) -> Any:
        if leaf.dtype != np.float64:
            return leaf
        leaf = np.asarray(leaf)
        return np.where(
            leaf == leaf.round(), leaf, leaf * (1 + rng.uniform(-size, size, leaf.shape))
        )

    return jax.tree.map(nudge, arrays)


def require_agreement(on_host: Callable[[Any], Any], arrays: Any, found: Any, single: bool) -> None:
    """A run that diverges or is chaotic may differ, if a nudge changes it on the CPU as well."""
    _, nudge, share = _RULES[single]
    differs = unexplained = _differing(expected := on_host(arrays), found, single)
    for seed in range(4):
        if unexplained.any():
            nudged = on_host(_nudged(arrays, nudge, seed))
            unexplained = unexplained & ~_differing(expected, nudged, single)
    if unexplained.mean() > share or differs.mean() > 0.5:
        raise Failure(
            f"its results differ from the CPU's in {differs.sum()} of {RUNS} runs, such as run "
            f"{np.argmax(unexplained if unexplained.any() else differs)}"
        )


@on_cpu()
def require_counted(part: Part, counting: Counting) -> None:
    """The device's table must be that of its own results."""
    each = jax.jit(jax.vmap(counting.function, (0, 0, None)))
    _, slots, amounts = each(part.results, part.indices, np.zeros(counting.bars))
    table = np.zeros(counting.slots, np.int64)
    np.add.at(table, np.asarray(slots), np.asarray(amounts))
    assert part.counts is not None
    table[part.counts[0]] -= part.counts[1]
    if table.any() or not np.array_equal(part.indices, np.arange(RUNS)):
        raise Failure("its sums are not those of its runs")
