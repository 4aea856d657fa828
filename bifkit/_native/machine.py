"""From the text of a function to machine code in this process, and in the store on disk."""

import ctypes
import hashlib
import itertools
import re
import sys
import threading
from collections.abc import Callable
from functools import cache, partial
from typing import Any, NamedTuple

import jax
import numpy as np

from bifkit import _sources, _store
from bifkit._native import ahead
from bifkit._native.compiler import Effort, binding, compiled, processor

FORTRAN = "fortran."  # begins the name of a routine of BLAS or LAPACK
_LOCK = threading.RLock()
_NUMBERS = itertools.count()


class Code(NamedTuple):
    """The function is at `address` for as long as its `library` lives."""

    address: int
    library: Any


@cache
def _linker() -> Any:
    return binding().create_lljit_compiler()


def capsule_address(capsule: Any) -> int:
    api = ctypes.pythonapi
    label = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object)(("PyCapsule_GetName", api))
    kind = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_void_p)
    return kind(("PyCapsule_GetPointer", api))(capsule, label(capsule))


def _fortran_address(name: str) -> int:
    from scipy.linalg import cython_blas, cython_lapack

    modules: Any = cython_blas, cython_lapack
    return capsule_address((modules[0].__pyx_capi__ | modules[1].__pyx_capi__)[name])


@cache
def _trim_once() -> None:
    _store.trim()


def _file_name(key: object) -> str:
    versions = binding().llvm_version_info, jax.__version__, np.__version__, sys.version
    everything = key, _sources.BUILD, versions, processor()
    return hashlib.sha256(repr(everything).encode()).hexdigest() + ".kernel"


def _may_store() -> bool:
    return _store.is_allowed() and _sources.hold_for_loaded()


def expect(write: Callable[[], str], effort: Effort, key: object) -> bool:
    """Begin on a spare core what `machine_code` will probably be asked for. Says if it has."""
    with _LOCK:
        name, kept = _file_name(key), _may_store()
        if kept and _store.holds(name) or not ahead.is_possible():
            return False
        ahead.begin(name, write(), effort, partial(_store.write, name) if kept else None)
        return True


def machine_code(write: Callable[[], str], effort: Effort, key: object = None) -> Code:
    """The function `run` of the text. A `key` must say all that it is, and then spares writing."""
    with _LOCK:
        name, kept = _file_name(key), key is not None and _may_store()
        if not kept or (image := _store.read(name)) is None:
            image, text = ahead.result(name)
            image = image or compiled(text or write(), effort)
            if kept:
                _store.write(name, image)
                _trim_once()
        parts = binding().JITLibraryBuilder().add_object_img(image).add_current_process()
        for own in map(
            bytes.decode, set(re.findall(re.escape(FORTRAN).encode() + rb"(\w+)", image))
        ):
            parts.import_symbol(FORTRAN + own, _fortran_address(own))
        library = parts.export_symbol("run").link(_linker(), f"bifkit{next(_NUMBERS)}")
        return Code(library["run"], library)
