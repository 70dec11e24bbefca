"""A script: from a kernel's LLVM text on standard input to PTX on standard output.

LLVM ends the process on what it cannot compile, and takes no notice of Ctrl-C, so it gets a process
of its own. Its arguments are the path of libdevice and the architecture, such as sm_80.
"""

import sys
from pathlib import Path

import llvmlite.binding as llvm


def ptx_of(text: str, libdevice: Path, architecture: str) -> str:
    llvm.initialize_all_targets()
    llvm.initialize_all_asmprinters()
    nvptx = llvm.Target.from_triple("nvptx64-nvidia-cuda")
    target = nvptx.create_target_machine(architecture, "+ptx80", opt=1)  # ptxas schedules anew.
    module, library = llvm.parse_assembly(text), llvm.parse_bitcode(libdevice.read_bytes())
    for each in (module, library):
        each.triple, each.data_layout = target.triple, str(target.target_data)
    module.verify()
    module.link_in(library)
    for function in module.functions:
        if not function.is_declaration and function.name != "run":
            function.linkage = "internal"
    # It unrolls the short loops, whose arrays then become registers, and inlines libdevice.
    options = llvm.create_pipeline_tuning_options(speed_level=2)
    options.loop_vectorization = options.loop_interleaving = options.slp_vectorization = False
    passes = llvm.create_pass_builder(target, options)
    passes.getModulePassManager().run(module, passes)
    return target.emit_assembly(module)


if __name__ == "__main__":
    sys.stdout.write(ptx_of(sys.stdin.read(), Path(sys.argv[1]), sys.argv[2]))
