"""From the text of a function to machine code in this process, and in the store on disk."""

import ctypes
import hashlib
import itertools
import re
import sys
import threading
from collections.abc import Callable
from enum import Enum, auto
from functools import cache
from typing import Any, NamedTuple

import jax
import numpy as np

from bifkit import _sources, _store

LONG = 6000  # instructions: beyond this, choosing registers well takes seconds
FORTRAN = "fortran."  # begins the name of a routine of BLAS or LAPACK
_LOCK = threading.RLock()
_NUMBERS = itertools.count()


class Effort(Enum):
    """How hard a function is optimised. Most run for less time than `FULL` would take."""

    STRAIGHT = auto()  # for one without loops, which tracing has already simplified
    LIGHT = auto()  # for one pass over some arrays
    FULL = auto()


class Code(NamedTuple):
    """The function is at `address` for as long as its `library` lives."""

    address: int
    library: Any


@cache
def _llvm() -> Any:
    import llvmlite.binding as llvm

    llvm.initialize_native_target()
    llvm.initialize_native_asmprinter()
    return llvm


@cache
def _processor() -> tuple[str, str]:
    try:
        return _llvm().get_host_cpu_name(), _llvm().get_host_cpu_features().flatten()
    except RuntimeError:  # this system does not tell
        return "", ""


@cache
def _target(level: int) -> Any:
    target = _llvm().Target.from_triple(_llvm().get_process_triple())
    return target.create_target_machine(*_processor(), opt=level, jit=True)


@cache
def _linker() -> Any:
    return _llvm().create_lljit_compiler()


def _compiled(text: str, effort: Effort) -> bytes:
    llvm, brief = _llvm(), effort is not Effort.STRAIGHT or text.count("\n") < LONG
    target = _target(2 if brief else 0)
    with llvm.create_context() as context, llvm.parse_assembly(text, context) as module:
        module.triple, module.data_layout = target.triple, str(target.target_data)
        options = llvm.create_pipeline_tuning_options(speed_level=2)
        options.loop_unrolling = options.loop_vectorization = options.slp_vectorization = False
        builder = llvm.create_pass_builder(target, options)
        if effort is Effort.FULL:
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


def _fortran_address(name: str) -> int:
    from scipy.linalg import cython_blas, cython_lapack

    modules: Any = cython_blas, cython_lapack
    capsule, api = (modules[0].__pyx_capi__ | modules[1].__pyx_capi__)[name], ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(("PyCapsule_GetName", api))
    kind = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    return kind(("PyCapsule_GetPointer", api))(capsule, label(capsule))


@cache
def _trim_once() -> None:
    _store.trim()


def machine_code(write: Callable[[], str], effort: Effort, key: object = None) -> Code:
    """The function `run` of the text. A `key` must say all that it is, and then spares writing."""
    with _LOCK:
        versions = _llvm().llvm_version_info, jax.__version__, np.__version__, sys.version
        everything = key, _sources.BUILD, versions, _processor()
        name = hashlib.sha256(repr(everything).encode()).hexdigest() + ".kernel"
        kept = key is not None and _store.is_allowed() and _sources.hold_for_loaded()
        if not kept or (image := _store.read(name)) is None:
            image = _compiled(write(), effort)
            if kept:
                _store.write(name, image)
                _trim_once()
        parts = _llvm().JITLibraryBuilder().add_object_img(image).add_current_process()
        for own in map(
            bytes.decode, set(re.findall(re.escape(FORTRAN).encode() + rb"(\w+)", image))
        ):
            parts.import_symbol(FORTRAN + own, _fortran_address(own))
        library = parts.export_symbol("run").link(_linker(), f"bifkit{next(_NUMBERS)}")
        return Code(library["run"], library)
