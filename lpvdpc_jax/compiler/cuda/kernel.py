"""A JAX function as a GPU's machine code, by way of the cache."""

import json
from importlib.metadata import version
from typing import Any

import jax
import numpy as np

from lpvdpc_jax.base import cache
from lpvdpc_jax.compiler.cuda import toolkit
from lpvdpc_jax.compiler.cuda.driver import Gpu
from lpvdpc_jax.compiler.cuda.translation import row_type, translate
from lpvdpc_jax.compiler.cuda.writer import Frame
from lpvdpc_jax.compiler.engine import Code, expanded
from lpvdpc_jax.compiler.program import block_with
from lpvdpc_jax.compiler.settings import rare_collections
from lpvdpc_jax.compiler.translation import Layout

# Of a card's memory, what the threads' local memory may reserve. JAX leaves a quarter.
_LOCAL_SHARE = 1 / 6


class Kernel:
    """A `lowered` function as `cuda.translation` describes it, for all cards that are like `gpu`.

    Raises:
        Failure: If a tool is missing or fails.
    """

    def __init__(self, staged: Any, slots: int, gpu: Gpu) -> None:
        results, self._tree = jax.tree.flatten(staged.out_info[0])
        self.slots, self.row = slots, row_type([(x.dtype, x.shape) for x in results])
        tools, module = toolkit.find_toolkit(gpu.cuda_version), staged.compiler_ir("stablehlo")
        shared = len(jax.tree.leaves(staged.in_avals)) - 1
        form = (shared, slots, int(_LOCAL_SHARE * gpu.memory / gpu.threads))
        versions = [(path.stat().st_size, path.stat().st_mtime) for path in tools]
        name = cache.name_for(gpu.architecture, versions, version("llvmlite"), form, str(module))
        if (entry := cache.fetch(name)) is None:
            with rare_collections():
                host, text, *layout = translate(expanded(module), *form)
            ptx = toolkit.ptx_of(text, tools, gpu.architecture)
            code = toolkit.assembled(ptx, tools, gpu.architecture)
            cache.keep(name, entry := json.dumps([host, *layout]).encode() + b"\n" + code)
        header, _, self.code = entry.partition(b"\n")
        host, frame, arguments = json.loads(header)
        self.frame = Frame(*frame)
        self._layout = Layout({"": self.frame.shared}, 0, arguments, [])
        self._prepare = Code(lambda: (host, self._layout), host).function("prepare")

    def prepared(self, shared: list[np.ndarray]) -> np.ndarray:
        """What all runs read. One thread of a GPU would take far longer over it than the host."""
        block = block_with(self._layout, self._layout.arguments, shared)
        self._prepare(block.ctypes.data)
        return block[: self.frame.shared]

    def unpacked(self, rows: np.ndarray) -> tuple[np.ndarray, Any]:
        """The runs' indices, and their results."""
        indices, *results = (np.ascontiguousarray(rows[name]) for name in self.row.names or ())
        return indices, jax.tree.unflatten(self._tree, results)
