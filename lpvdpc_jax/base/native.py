"""Compile a whole loop to one native function on the CPU.

XLA's CPU runtime schedules each operation of a loop on its own, which for matrices of five rows
costs several times the arithmetic. It emits a call marked as "small" as a single function
instead. The mark is a hint that XLA does not document, so every refusal falls back on the
ordinary compilation, which computes the same numbers.
"""

from collections.abc import Callable
from typing import Any

import jax
from jax.experimental.xla_metadata import set_xla_metadata

# Operations that only XLA's runtime can execute.
_RUNTIME_ONLY = ("stablehlo.sort", "stablehlo.fft", "@lapack_", "callback", "chlo.top_k")
_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}


def on_cpu() -> bool:
    return jax.default_backend() == "cpu"


def compile_native(
    function: Callable[..., Any],
    *args: Any,
    wrap: Callable[[Callable[..., Any]], Callable[..., Any]] = lambda function: function,
    donate: tuple[int, ...] = (),
) -> Callable[..., Any]:
    """Compile `wrap(function)` for arguments shaped like `args`, with `function` in one piece."""
    inner = jax.jit(function)

    def marked(*args: Any) -> Any:
        # Marking one result marks the call that produces it.
        (first, *rest), tree = jax.tree.flatten(inner(*args))
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(tree, [first, *rest])

    if on_cpu():
        lowered = jax.jit(wrap(marked), donate_argnums=donate).lower(*args)
        text = lowered.as_text()
        if not any(operation in text for operation in _RUNTIME_ONLY):
            try:
                return lowered.compile(_OPTIONS)
            except jax.errors.JaxRuntimeError:
                pass
    return jax.jit(wrap(inner), donate_argnums=donate).lower(*args).compile()
