"""A JAX function as machine code that takes and gives NumPy arrays."""

import contextlib
import ctypes
import functools
import math
import os
from collections.abc import Callable, Iterator
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.base.linalg import for_machine
from lpvdpc_jax.compiler.engine import code_for
from lpvdpc_jax.compiler.memory import ALIGNMENT
from lpvdpc_jax.compiler.parallel import end_if_abandoned
from lpvdpc_jax.compiler.settings import constants_embedded, rare_collections, using
from lpvdpc_jax.compiler.translation import Form, Layout
from lpvdpc_jax.compiler.values import WIDTH, Unsupported
from lpvdpc_jax.compiler.work import Work

SWITCHED_OFF = "LPVDPC_NATIVE=0"


def reason(error: Exception) -> str:
    """Why XLA must run a function, from what compiling it raised."""
    if isinstance(error, Unsupported):
        return str(error)
    return f"an unexpected {type(error).__name__} in the translator: {error}".splitlines()[0]


@contextlib.contextmanager
def tracing() -> Iterator[None]:
    """The settings with which a function is traced. JAX remembers a trace made under them."""
    with constants_embedded(), for_machine(True), rare_collections():
        yield


def lowered(function: Callable[..., Any], *args: Any) -> Any:
    """For the CPU, whatever other devices there are."""
    # Nothing reads the source lines of operations, and noting them takes a third of the lowering.
    with tracing(), using((("jax_traceback_in_locations_limit", 0),)):
        traced = jax.jit(function, keep_unused=True).trace(*args)
        staged = traced.lower(lowering_platforms=("cpu",))
    module: Any = staged.compiler_ir("stablehlo")
    main = next(op for op in module.body if hasattr(op, "arguments") and op.name.value == "main")
    if len(main.arguments) != len(jax.tree.leaves(args)):
        raise Unsupported("constants or effects that are passed as arguments")
    return staged


def is_switched_on() -> bool:
    return os.environ.get("LPVDPC_NATIVE") != "0"


def _require_switched_on() -> None:
    if not is_switched_on():
        raise Unsupported(SWITCHED_OFF)


def block_with(layout: Layout, offsets: list[int], values: list[np.ndarray]) -> np.ndarray:
    memory = np.zeros(sum(layout.sizes.values()) + ALIGNMENT, np.uint8)
    block = memory[-memory.ctypes.data % ALIGNMENT :]
    for offset, value in zip(offsets, values, strict=True):
        _array(block, offset, value.shape, value.dtype)[...] = value
    return block


def _array(block: np.ndarray, offset: int, shape: tuple[int, ...], dtype: Any) -> np.ndarray:
    return np.frombuffer(block, dtype, math.prod(shape), offset).reshape(shape)


def on_host(tree: Any) -> list[np.ndarray]:
    """The leaves as a program takes them."""

    def plain(leaf: Any) -> np.ndarray:
        if jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key):
            leaf = jax.random.key_data(leaf)
        return np.asarray(leaf)

    return [plain(leaf) for leaf in jax.tree.leaves(tree)]


class Program:
    """`function(shared, own)`, for up to `capacity` values of `own` a call. Threads may share it.

    With `lanes`, several runs go side by side through the processor's vector registers. A run's
    results do not depend on its neighbours.

    Raises:
        Unsupported: If XLA must run the function. The message says why.
    """

    def __init__(
        self,
        function: Callable[[Any, Any], Any],
        shared: Any,
        own: Any,
        capacity: int = 1,
        lanes: bool = False,
    ) -> None:
        _require_switched_on()
        staged = lowered(function, shared, own)
        self._results, self._tree = jax.tree.flatten(staged.out_info)
        capacity = -(-capacity // WIDTH) * WIDTH if lanes else capacity
        form = Form(len(jax.tree.leaves(shared)), capacity, lanes)
        end_if_abandoned()
        code = code_for(lambda: staged.compiler_ir("stablehlo"), form)
        self._layout, self._steps = code.layout, [code.function(n) for n in ("prepare", "run")]
        self.work = code.layout.work or Work()

    def __call__(self, shared: list[np.ndarray], own: list[np.ndarray]) -> Any:
        """From the results of `on_host`. `own` and the results have a row for each run."""
        end_if_abandoned()
        layout, count = self._layout, len(own[0]) if own else 1
        values = [np.array(count, np.int64), *shared, *own]
        block = block_with(layout, [layout.runs, *layout.arguments], values)
        for step in self._steps:
            step(block.ctypes.data)
        pairs = zip(layout.results, self._results, strict=True)
        found = [_array(block, at, (count, *x.shape), x.dtype).copy() for at, x in pairs]
        return jax.tree.unflatten(self._tree, found)


class Machine:
    """A float64 vector `host`, and `run()`, which replaces its start by `function` of it.

    A call converts and allocates nothing. It has one working memory, so one object serves one
    thread. `recipe` is as for `code_for`.

    Raises:
        Unsupported: As `Program` does.
    """

    def __init__(
        self, function: Callable[[Any], Any], size: int, recipe: str | None = None
    ) -> None:
        def lower() -> Any:
            result = (staged := lowered(function, np.zeros(size))).out_info
            if len(result.shape) != 1 or result.shape[0] > size or result.dtype != np.float64:
                raise ValueError("The function must return a vector like its argument, or shorter.")
            return staged.compiler_ir("stablehlo")

        _require_switched_on()
        code = code_for(lower, Form(in_place=True), recipe)
        block, step = block_with(code.layout, [], []), code.function("run", brief=True)
        code.function("prepare")(block.ctypes.data)
        self.host = _array(block, code.layout.arguments[0], (size,), np.float64)
        step.block = block  # It must last as long as `run` does.
        self.run: Callable[[], None] = functools.partial(step, ctypes.c_void_p(block.ctypes.data))
