"""Many small arrays in one vector, and calling a compiled function on it in place."""

import math
from collections.abc import Callable
from typing import Any

import jax
import jax.numpy as jnp
import numpy as np

from lpvdpc_jax.compiler.devices import cpus
from lpvdpc_jax.compiler.program import Machine, reason


class Packing:
    """The layout of a pytree in one float64 vector."""

    def __init__(self, tree: Any) -> None:
        self._leaves, self._tree = jax.tree.flatten(tree)
        self._ends = np.cumsum([math.prod(leaf.shape) for leaf in self._leaves]).tolist()
        self.size = self._ends[-1]

    @staticmethod
    def pack(tree: Any) -> Any:
        return jnp.concatenate([jnp.ravel(leaf).astype(float) for leaf in jax.tree.leaves(tree)])

    def _parts(self, vector: Any) -> list[Any]:
        spans = zip([0, *self._ends], self._ends, self._leaves, strict=False)
        return [vector[start:end].reshape(leaf.shape) for start, end, leaf in spans]

    def views(self, vector: np.ndarray) -> Any:
        """The tree, with leaves that share the vector's memory."""
        return jax.tree.unflatten(self._tree, self._parts(vector))

    def unpack(self, vector: Any) -> Any:
        """The tree, with leaves of their own types."""
        pairs = zip(self._parts(vector), self._leaves, strict=True)
        return jax.tree.unflatten(self._tree, [part.astype(leaf.dtype) for part, leaf in pairs])


class SharedBuffer:
    """A vector `host`, and `run()`, which replaces its start by `function` of it.

    `fallback` is None if the function runs as our own machine code, and else says why XLA runs it.
    """

    def __init__(
        self, function: Callable[[Any], Any], size: int, recipe: str | None = None
    ) -> None:
        self.fallback: str | None = None
        try:
            machine = Machine(function, size, recipe)
        except Exception as error:  # If the function itself is at fault, XLA raises that again.
            self.fallback = reason(error)
        else:
            self.host, self.run = machine.host, machine.run
            return
        self.host = host = np.zeros(size)
        compiled = jax.jit(function).lower(jax.device_put(host, cpus()[0])).compile()
        start = host[: jax.eval_shape(function, host).size]
        self.run: Callable[[], None] = lambda: np.copyto(start, compiled(host))
