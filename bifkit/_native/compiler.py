"""From the text of an LLVM module to an object file.

llvmlite compiles one module at a time, so compiling side by side takes processes. Each runs this
file, which for a quick start imports nothing of bifkit or JAX.
"""

import sys
from enum import Enum, auto
from functools import cache
from typing import Any

LONG = 6000  # instructions: beyond this, choosing registers well takes seconds
OBJECT = b"object "  # begins the line before a result. A `sitecustomize` may print others.


class Effort(Enum):
    """How hard a function is optimised. Most run for less time than `FULL` would take."""

    STRAIGHT = auto()  # for one without loops, which tracing has already simplified
    LIGHT = auto()  # for one pass over some arrays
    FULL = auto()
    VECTOR = auto()  # for a pass over very many rows, which then go several at a time


@cache
def binding() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@cache
def processor() -> tuple[str, str]:
    try:
        return binding().get_host_cpu_name(), binding().get_host_cpu_features().flatten()
    except RuntimeError:  # this system does not tell
        return "", ""


@cache
def _target(level: int) -> Any:
    target = binding().Target.from_triple(binding().get_process_triple())
    return target.create_target_machine(*processor(), opt=level, jit=True)


def compiled(text: str, effort: Effort) -> bytes:
    llvm, brief = binding(), effort is not Effort.STRAIGHT or text.count("\n") < LONG
    target = _target(2 if brief else 0)
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = target.triple, str(target.target_data)
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.slp_vectorization = False
        options.loop_unrolling = options.loop_vectorization = effort is Effort.VECTOR
        builder = llvm.create_pass_builder(target, options)
        if effort in (Effort.FULL, Effort.VECTOR):
            passes = builder.getModulePassManager()
        else:
            passes = llvm.create_new_module_pass_manager()
            passes.add_always_inliner_pass()
            passes.add_sroa_pass()
            if effort is Effort.LIGHT:
                passes.add_instruction_combine_pass()
                passes.add_simplify_cfg_pass()
                passes.add_loop_rotate_pass()
            passes.add_aggressive_dce_pass()
        passes.run(module, builder)
        return target.emit_object(module)


def _serve() -> None:
    """Each request is a line with the effort and a length, and then so many bytes of text."""
    requests, results = sys.stdin.buffer, sys.stdout.buffer
    for line in requests:
        effort, size = line.decode().split()
        image = compiled(requests.read(int(size)).decode(), Effort[effort])
        results.write(b"\n%b%d\n%b" % (OBJECT, len(image), image))
        results.flush()


if __name__ == "__main__":
    _serve()
