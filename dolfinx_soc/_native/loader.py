"""Compiles the C loops on first use and caches them, as DOLFINx does with forms.

The loops need no tool that DOLFINx does not. Their arithmetic is SciPy's BLAS and LAPACK.
"""

import ctypes
import functools
import hashlib
import importlib.util
import os
import sysconfig
import tempfile
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mpi4py import MPI

import cffi
import numpy as np
import scipy.sparse as sp
from dolfinx import jit
from scipy.linalg import cython_blas, cython_lapack

from dolfinx_soc._support import agreed, not_definite

_SOURCES = (
    "interface.h",
    "blas.c",
    "cholesky.c",
    "lu.c",
    "bands.c",
    "condense.c",
    "fronts.c",
    "blocks.c",
    "tape.c",
    "small_fronts.c",
    "small_outputs.c",
    "small_products.c",
    "small_newton.c",
)
_INCLUDES = "".join(
    f"#include <{name}.h>\n" for name in ("limits", "math", "stdint", "stdlib", "string")
)
_FLAGS = ("-O3", "-g0", "-fopenmp-simd")
_ROUTINES = ("dgemm", "dgemv", "dsyrk", "dtrmm", "dpbtrf")
_C_TYPES = {"float64": "double[]", "int32": "int[]", "int64": "int64_t[]"}


_modules: list[tuple[Any, Any]] = []


def compile_once(comm: MPI.Comm, jit_options: Mapping[str, Any] | None) -> None:
    """Load the loops from the cache that DOLFINx uses for forms with these options.

    Rank 0 goes first, so that ranks with the same cache do not all compile.
    """
    for my_turn in (comm.rank == 0, comm.rank > 0):
        with agreed(comm):
            if my_turn and not _modules:
                _modules.append(_load(jit.get_options(dict(jit_options or {}))["cache_dir"]))


def library() -> tuple[Any, Any]:
    """The compiled module's ``(ffi, lib)``. Each entry point has called `compile_once`."""
    return _modules[0]


def _load(cache: Path) -> tuple[Any, Any]:
    """Compile the loops into `cache` unless they are there, and return their ``(ffi, lib)``."""
    if _blas_has_wide_integers():
        raise RuntimeError(
            "SciPy's BLAS takes 64-bit integers, and dolfinx-soc passes it 32-bit ones. Install a "
            "SciPy with the usual (LP64) interface, as pip's, conda's and Debian's are."
        )
    texts = [(Path(__file__).parent / name).read_text() for name in _SOURCES]
    source = _INCLUDES + "\n".join(texts)
    name = _module_name(source)
    path = cache.absolute() / (name + sysconfig.get_config_var("EXT_SUFFIX"))
    if not path.exists():
        builder = cffi.FFI()
        builder.cdef(texts[0])
        builder.set_source(name, source, extra_compile_args=list(_FLAGS))
        try:
            cache.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(dir=path.parent) as folder:
                os.replace(builder.compile(folder), path)
        except OSError as error:
            raise OSError(
                f"The cache for compiled code, {cache}, cannot be written: {error}. Name another "
                'with jit_options={"cache_dir": ...}, or with the variable XDG_CACHE_HOME.'
            ) from error
    spec: Any = importlib.util.spec_from_file_location(name, path)
    module = importlib.util.module_from_spec(spec)
    spec.loader.exec_module(module)
    module.lib.bind_blas([module.ffi.cast("void *", _address(name)) for name in _ROUTINES])
    return module.ffi, module.lib


def _module_name(source: str) -> str:
    """A module name from a hash of the source and of the compiler's settings.

    The settings count, since code for one processor may not run on another.
    """
    variables = "CC", "CFLAGS", "CPPFLAGS", "LDFLAGS"
    settings = [(os.environ.get(name), sysconfig.get_config_var(name)) for name in variables]
    key = repr((source, _FLAGS, settings))
    return f"dolfinx_soc_{hashlib.sha256(key.encode()).hexdigest()[:20]}"


@functools.cache
def _c_type(dtype: np.dtype) -> Any:
    return library()[0].typeof(_C_TYPES[dtype.name])


def pointer(array: np.ndarray) -> Any:
    """A C pointer to a contiguous array, which the caller must keep alive."""
    return library()[0].from_buffer(_c_type(array.dtype), array)


def require_success(status: int) -> None:
    """Raise the error that a C loop's status stands for, if it stands for one."""
    lib = library()[1]
    if status == lib.NOT_POSITIVE:
        raise not_definite()
    if status == lib.NO_MEMORY:
        raise MemoryError("A patch does not fit in memory. Use fewer layers or more coarse cells.")


class Csr:
    """A sparse matrix for the C loops. Its attribute `c` is the pointer to pass to them."""

    def __init__(self, matrix: sp.csr_array):
        matrix.sort_indices()
        self._arrays = (
            matrix.indptr.astype(np.int64),
            matrix.indices.astype(np.int32, copy=False),
            matrix.data,
        )
        self.c = library()[0].new("csr *", [pointer(array) for array in self._arrays])


def _blas_has_wide_integers() -> bool:
    """Whether SciPy's BLAS takes 64-bit integers.

    It is asked for a dot product whose length is 1 in its first 32 bits, and negative in all 64.
    """
    length = (ctypes.c_int32 * 2)(1, -1)
    step = (ctypes.c_int32 * 2)(1, 0)
    x = ctypes.c_double(1)
    ddot = ctypes.CFUNCTYPE(ctypes.c_double, *[ctypes.c_void_p] * 5)(_address("ddot"))
    return ddot(length, ctypes.byref(x), step, ctypes.byref(x), step) != 1


def _address(routine: str) -> int:
    """The address of a BLAS or LAPACK routine, from the table that SciPy exports for Cython."""
    capsule = (cython_blas.__pyx_capi__ | cython_lapack.__pyx_capi__)[routine]
    get_name = ctypes.PYFUNCTYPE(ctypes.c_char_p, ctypes.py_object)
    get_pointer = ctypes.PYFUNCTYPE(ctypes.c_void_p, ctypes.py_object, ctypes.c_char_p)
    signature = get_name(("PyCapsule_GetName", ctypes.pythonapi))(capsule)
    return get_pointer(("PyCapsule_GetPointer", ctypes.pythonapi))(capsule, signature)
