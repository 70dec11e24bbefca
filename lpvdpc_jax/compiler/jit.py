"""`eqx.filter_jit`, by way of our own compiler where that can be: it compiles in half the time."""

import functools
import threading
import warnings
from collections.abc import Callable
from typing import Any

import equinox as eqx
import jax
import numpy as np

from lpvdpc_jax.compiler.devices import on_cpu
from lpvdpc_jax.compiler.program import Program, on_host, reason
from lpvdpc_jax.compiler.settings import Settings, current_settings, is_plain_call
from lpvdpc_jax.compiler.values import Unsupported

_KEPT = 64  # Programs for each function.


def machine_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """For a function that returns only arrays. It runs on the CPU, wherever its arguments are.

    Under a transformation it is JAX's business, and XLA runs it.
    """
    ordinary = eqx.filter_jit(function)

    @functools.lru_cache(_KEPT)
    def slot(tree: Any, leaves: tuple[Any, ...], settings: Settings) -> list[Program | None]:
        return []

    def compiled(arrays: Any, static: Any) -> Program | None:
        try:
            return Program(lambda _, arrays: function(*eqx.combine(arrays, static)), (), arrays)
        except Unsupported:
            return None
        except Exception as error:
            why = reason(error)
        eqx.filter_eval_shape(function, *eqx.combine(arrays, static))  # It may be at fault itself.
        warnings.warn(f"XLA compiles this, because of {why}.", RuntimeWarning, stacklevel=6)
        return None

    def call(*args: Any) -> Any:
        return plain(*args) if is_plain_call() else ordinary(*args)

    @on_cpu()
    def plain(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        kinds = tuple(jax.typeof(x) if eqx.is_array(x) else (type(x), x) for x in leaves)
        if not (found := slot(tree, kinds, current_settings())):
            found.append(compiled(*eqx.partition(args, eqx.is_array)))
        if found[0] is None:
            return ordinary(*args)
        results = found[0]([], [x[None] for x in on_host([x for x in leaves if eqx.is_array(x)])])
        return jax.device_put(jax.tree.map(lambda rows: rows[0], results))

    return call


def numpy_jit(function: Callable[..., Any]) -> Callable[..., Any]:
    """As `machine_jit`, for thousands of short calls on trees of NumPy arrays alone."""
    general, lock = machine_jit(function), threading.Lock()

    @functools.lru_cache(_KEPT)
    def slot(*shapes: Any) -> list[Any]:
        return [threading.Lock()]

    def call(*args: Any) -> Any:
        leaves, tree = jax.tree.flatten(args)
        with lock:
            own = slot(tree, *((x.shape, x.dtype) for x in leaves))
        with own[0]:  # Another thread may be compiling the very same.
            if len(own) < 2:
                try:
                    own.append(Program(lambda _, args: function(*args), (), args))
                except Exception:  # The general way says why, if that is unexpected.
                    own.append(None)
        if (program := own[1]) is None:
            return jax.tree.map(np.asarray, general(*args))
        return jax.tree.map(lambda rows: rows[0], program([], [x[None] for x in leaves]))

    return call
