"""Compiling the translation for this processor, and calling it."""

import ctypes
import functools
import os
import weakref
from collections.abc import Callable
from typing import Any

import jax
import numpy as np

from lpvdpc_jax.compiler.settings import constants_embedded
from lpvdpc_jax.compiler.translation import translate
from lpvdpc_jax.compiler.writer import Unsupported

# This kind of call keeps the interpreter's lock. To win it back from another thread can take 5 ms.
_Step = ctypes.PYFUNCTYPE(None, ctypes.c_void_p)


class Machine:
    """A float64 vector `host`, and `run()`, which replaces it by `function` of it.

    The vector is in the host's memory, so the code is for the CPU whatever other devices there
    are. It has one working memory, so one object serves one thread.

    Raises:
        Unsupported: If XLA must run the function. The message says why.
    """

    def __init__(self, function: Callable[[Any], Any], size: int) -> None:
        if os.environ.get("LPVDPC_NATIVE") == "0":
            raise Unsupported("LPVDPC_NATIVE=0")
        self.host = host = np.zeros(size)
        with constants_embedded():
            traced = jax.jit(function, keep_unused=True).trace(host)
            module = traced.lower(lowering_platforms=("cpu",)).compiler_ir("stablehlo")
        engine = _compile(translate(module))
        step: Any = _Step(engine.get_function_address("step"))
        step.host = host  # The vector and the code must last as long as `run` does.
        # Held from outside, because collecting a cycle could free its context before the engine.
        weakref.finalize(step, engine.close).atexit = False
        self.run: Callable[[], None] = functools.partial(step, ctypes.c_void_p(host.ctypes.data))


def _compile(text: str) -> Any:
    try:
        import llvmlite.binding as llvm

        llvm.check_jit_execution()
    except (ImportError, OSError) as error:
        raise Unsupported(f"an llvmlite that cannot run ({error})") from error
    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    try:
        features = llvm.get_host_cpu_features().flatten()
    except RuntimeError:
        features = ""
    target = llvm.Target.from_triple(llvm.get_process_triple()).create_target_machine(
        cpu=llvm.get_host_cpu_name(), features=features, opt=1, jit=True
    )
    # LLVM's shared context is not safe between threads, and never frees its constants.
    module = llvm.parse_assembly(text, llvm.create_context())
    module.triple, module.data_layout = target.triple, str(target.target_data)
    module.verify()
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_interleaving = False  # It costs compile time, and short loops gain nothing.
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    needed = [f.name for f in module.functions if f.is_declaration and "." not in f.name]
    engine = llvm.create_mcjit_compiler(module, target)
    # A missing function would end the process when the code is linked.
    if missing := [name for name in needed if not llvm.address_of_symbol(name)]:
        raise Unsupported(f"a C library without {', '.join(missing)}")
    engine.finalize_object()
    return engine
