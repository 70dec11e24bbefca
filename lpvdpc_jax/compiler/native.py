"""Compile a whole loop to one native function on the CPU.

XLA's CPU runtime schedules each operation of a loop on its own, which for matrices of five rows
costs several times the arithmetic. It emits a call that is marked as small as a single function
instead, and does so itself for tiny loops. XLA does not document the mark, so we use it only
with the versions of JAX that we have tested, and otherwise compile in the ordinary way.
"""

import os
import re
import warnings
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
from jax.experimental.xla_metadata import set_xla_metadata

from lpvdpc_jax.compiler.devices import device_of
from lpvdpc_jax.compiler.settings import constants_embedded

Function = Callable[..., Any]

_TESTED_BELOW = (0, 13)
_NEEDS_RUNTIME = re.compile(
    r"(?<=stablehlo\.)(?:sort|fft)|top_k|(?<=custom_call @)(?!xla\.sdy|Sharding|SPMD)\w+"
)
_DEAR = re.compile(r"lapack|blas|callback")  # A program that calls these is meant for the runtime.
_MARKED_CALL = re.compile(r"call @[^(]+\(([^)]*)\).*xla_cpu_small_call")
_BATCHED_LAPACK = re.compile(r'= \(?\w+\[\d+,\d+,\d.*custom_call_target="lapack_')
_OPTIONS: dict[str, Any] = {"xla_cpu_experimental_ynn_fusion_type": ""}  # Those need it too.
if jax.__version_info__ < (0, 12):
    # Only the older code generator can then write a scatter as part of a function. It also
    # compiles a third faster, to code that is as fast.
    _OPTIONS["xla_cpu_use_fusion_emitters"] = False
# Callers keep every core busy with runs of their own, so splitting one operation only adds waits.
_ONE_THREAD: dict[str, Any] = {
    "xla_cpu_multi_thread_eigen": False,
    "xla_disable_hlo_passes": "cpu-parallel-task-assigner",
}


def native_enabled() -> bool:
    choice = os.environ.get("LPVDPC_NATIVE")
    return jax.__version_info__ < _TESTED_BELOW if choice is None else choice != "0"


def must_run_alone(compiled: Any) -> bool:
    """Whether several calls at once could hang the process.

    Older jaxlib spreads a stack of LAPACK problems over XLA's threads, and waits for them on one
    of those threads. With a call on each, none is left to do the work.
    """
    return jax.__version_info__ < (0, 12) and bool(_BATCHED_LAPACK.search(compiled.as_text()))


def _marked(function: Function) -> Function:
    """`function` as one marked call, which also returns a witness if it has several arguments.

    XLA aborts the process if such a call has an argument that it never reads. The witness reads
    them all.
    """

    def call(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)

        @jax.jit
        def inner(filled: list[Any]) -> Any:
            given = iter(filled)
            whole = [
                next(given) if leaf.size else jnp.zeros(leaf.shape, leaf.dtype) for leaf in leaves
            ]
            result = function(*jax.tree.unflatten(tree, whole))
            if len(filled) == 1:
                return None, result
            return sum(_first(leaf).astype(jnp.float32) for leaf in filled), result

        (first, *rest), results = jax.tree.flatten(inner([leaf for leaf in leaves if leaf.size]))
        first = set_xla_metadata(first, xla_cpu_small_call="true", inlineable="false")
        return jax.tree.unflatten(results, [first, *rest])

    return call


def _first(leaf: Any) -> Any:
    is_key = jnp.issubdtype(leaf.dtype, jax.dtypes.prng_key)
    return jnp.real(jax.random.key_data(leaf) if is_key else leaf).ravel()[:1]


def _in_one_piece(marked: Function, args: tuple[Any, ...]) -> tuple[Function | None, str | None]:
    """The compiled function, or else any obstacle to it that its user should hear of."""
    with constants_embedded():  # As arguments, they would lack their witness.
        lowered = jax.jit(marked).lower(*args)
    text, count = lowered.as_text(), sum(leaf.size > 0 for leaf in jax.tree.leaves(args))
    if needs := _NEEDS_RUNTIME.findall(text):
        return None, None if any(map(_DEAR.search, needs)) else f"it uses {needs[0]}"
    if [call.count("%") for call in _MARKED_CALL.findall(text)] != [count]:
        return None, "JAX changed the arguments of its call"
    try:
        return lowered.compile(_OPTIONS), None
    except jax.errors.JaxRuntimeError as error:
        return None, f"XLA refused it ({str(error).splitlines()[0]})"


def compile_native(
    function: Function,
    *args: Any,
    wrap: Callable[[Function], Function] = lambda function: function,
    warn: bool = True,
) -> Function:
    """Compile `wrap(function)` for arguments like `args`, with `function` in one piece if it can.

    It runs on the device of `args`, and returns a pair whose second part is the function's value.
    """
    options, obstacle = None, None
    if device_of(args).platform == "cpu":
        if native_enabled():
            compiled, obstacle = _in_one_piece(wrap(_marked(function)), args)
            if compiled is not None:
                return compiled
            options = _ONE_THREAD
        elif "LPVDPC_NATIVE" not in os.environ:
            obstacle = f"JAX {jax.__version__} is untested for that (LPVDPC_NATIVE=1 tries it)"
    if obstacle and warn:
        warnings.warn(
            f"The runs take longer, as their loop is not one native function: {obstacle}. The "
            "results are the same, and LPVDPC_NATIVE=0 accepts this without a warning.",
            RuntimeWarning,
            stacklevel=2,
        )
    plain = wrap(lambda *args: (None, function(*args)))
    return jax.jit(plain).lower(*args).compile(options)
