"""From a StableHLO module to machine code for this processor, by way of the cache."""

import ctypes
import functools
import json
import sys
import weakref
from collections.abc import Callable
from typing import Any

from jax.extend.mlir import passmanager
from jax.extend.mlir.dialects import stablehlo

from lpvdpc_jax.base import cache
from lpvdpc_jax.compiler import scalars
from lpvdpc_jax.compiler.settings import rare_collections
from lpvdpc_jax.compiler.translation import Form, Layout, translate
from lpvdpc_jax.compiler.values import Unsupported
from lpvdpc_jax.compiler.work import Work


class Code:
    """Functions that take a block of memory, loaded. They last as long as any that `function` gave.

    `write` gives their text, and is called only if the cache has nothing for this `recipe`.
    """

    def __init__(self, write: Callable[[], tuple[str, Layout]], recipe: object) -> None:
        llvm, target, processor = _host()
        if (entry := cache.fetch(name := cache.name_for(processor, recipe))) is None:
            cache.keep(name, entry := _compile(llvm, target, *write()))
        header, _, code = entry.partition(b"\n")
        layout, needed = json.loads(header)
        self.layout = Layout._make([*layout[:-1], layout[-1] and Work(*layout[-1])])
        self._engine = llvm.create_mcjit_compiler(_parse(llvm, target, ""), target)
        # Held from outside, because collecting a cycle could free its context before the engine.
        weakref.finalize(self, self._engine.close).atexit = False
        # A missing function would end the process when the code is linked.
        if missing := [name for name in needed if not llvm.address_of_symbol(name)]:
            raise Unsupported(f"a C library without {', '.join(missing)}")
        self._engine.add_object_file(llvm.ObjectFileRef.from_data(code))
        self._engine.finalize_object()

    def function(self, name: str, *, brief: bool = False) -> Any:
        """A `brief` call keeps the interpreter's lock, which can take 5 ms to win back."""
        kind = (ctypes.PYFUNCTYPE if brief else ctypes.CFUNCTYPE)(None, ctypes.c_void_p)
        function: Any = kind(self._engine.get_function_address(name))
        function.code = self
        return function


def code_for(lower: Callable[[], Any], form: Form, recipe: str | None = None) -> Code:
    """That of `translate`. With a `recipe` that fixes the module, it may not even be lowered."""
    lower = functools.cache(lower)
    write = rare_collections()(lambda: translate(expanded(lower()), form))
    return Code(write, (form, recipe or str(lower())))


def _host() -> tuple[Any, Any, tuple[Any, ...]]:
    """llvmlite, a code generator, and all that its code depends on."""
    try:
        import llvmlite.binding as llvm

        llvm.check_jit_execution()
    except (ImportError, OSError) as error:
        raise Unsupported(f"an llvmlite that cannot run ({error})") from error
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    if sys.platform == "win32":
        _prefer_ucrt(llvm)
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    triple, cpu = llvm.get_process_triple(), llvm.get_host_cpu_name()
    target = llvm.Target.from_triple(triple).create_target_machine(cpu, features, opt=1, jit=True)
    return llvm, target, (llvm.llvm_version_info, triple, cpu, features)


@functools.cache
def _prefer_ucrt(llvm: Any) -> None:
    """LLVM would search the loaded libraries, and find the old and less exact msvcrt.dll first."""
    library = ctypes.CDLL("ucrtbase")
    for name in (base + end for base in scalars.C_FUNCTIONS for end in ("", "f")):
        if hasattr(library, name):
            llvm.add_symbol(name, ctypes.cast(getattr(library, name), ctypes.c_void_p).value)


def expanded(module: Any) -> Any:
    """Have StableHLO spell out special functions, if the C library lacks one of them."""
    special = {part.split(maxsplit=1)[0].rstrip('("') for part in str(module).split("chlo.")[1:]}
    if not special <= scalars.NAMES:
        stablehlo.register_stablehlo_passes()
        with module.context:
            steps = "builtin.module(func.func(chlo-legalize-to-stablehlo))"
            passmanager.PassManager.parse(steps).run(module.operation)
    return module


def _parse(llvm: Any, target: Any, text: str) -> Any:
    # LLVM's shared context is not safe between threads, and never frees its constants.
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(target.target_data)
    return module


def _compile(llvm: Any, target: Any, text: str, layout: Layout) -> bytes:
    """A line of JSON, and the object file."""
    with _parse(llvm, target, text) as module:
        module.verify()
        needed = [f.name for f in module.functions if f.is_declaration and "." not in f.name]
        return json.dumps([layout, needed]).encode() + b"\n" + target.emit_object(module)
