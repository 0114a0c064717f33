"""What knows nothing of the method: MPI, PETSc, memory, threads, reports and plain checks."""

from dolfinx_soc._support import check, linalg, memory, petsc
from dolfinx_soc._support.hashing import mix
from dolfinx_soc._support.mpi import (
    Exchange,
    add_rows,
    agreed,
    allreduce,
    anywhere,
    checksum,
    concatenate,
    deliver,
    distinct,
    dot,
    fetch_items,
    from_root,
    offsets_of,
    owners_of,
    require_same,
    stack_rows,
    sum_rows,
)
from dolfinx_soc._support.refusals import (
    NotDefiniteError,
    NotEnoughMemoryError,
    cells_too_small,
    not_definite,
    require_32_bits,
)
from dolfinx_soc._support.report import AccuracyWarning, Report, warn
from dolfinx_soc._support.threads import blas_lock, one_thread

__all__ = [
    "AccuracyWarning",
    "Exchange",
    "NotDefiniteError",
    "NotEnoughMemoryError",
    "Report",
    "add_rows",
    "agreed",
    "allreduce",
    "anywhere",
    "blas_lock",
    "cells_too_small",
    "check",
    "checksum",
    "concatenate",
    "deliver",
    "distinct",
    "dot",
    "fetch_items",
    "from_root",
    "linalg",
    "memory",
    "mix",
    "not_definite",
    "offsets_of",
    "one_thread",
    "owners_of",
    "petsc",
    "require_32_bits",
    "require_same",
    "stack_rows",
    "sum_rows",
    "warn",
]
