"""Tools that know nothing of the method: MPI, PETSc, memory, threads, reports and checks."""

from dolfinx_soc._support import check, linalg, memory, options, petsc
from dolfinx_soc._support.agreement import (
    agreed,
    collective,
    collective_method,
    collective_on,
    stop_if_interrupted,
)
from dolfinx_soc._support.deflation import Deflation
from dolfinx_soc._support.hashing import mix
from dolfinx_soc._support.mpi import (
    Exchange,
    add_rows,
    allreduce,
    anywhere,
    checksum,
    concatenate,
    deliver,
    distinct,
    distinct_everywhere,
    dot,
    fetch_items,
    fetch_rows,
    from_root,
    offsets_of,
    owners_of,
    require_same,
    stack_rows,
    sum_rows,
)
from dolfinx_soc._support.mumps import (
    AUTOMATIC_ORDERING,
    MINIMUM_FILL_ORDERING,
    MumpsFactor,
    cholesky,
    lu,
    require_mumps,
)
from dolfinx_soc._support.pymor_import import pymor_models
from dolfinx_soc._support.refusals import (
    NotConvergedError,
    NotDefiniteError,
    NotEnoughMemoryError,
    cells_too_small,
    not_definite,
    require_32_bits,
)
from dolfinx_soc._support.report import AccuracyWarning, Report, warn
from dolfinx_soc._support.threads import blas_lock, one_thread
from dolfinx_soc._support.tuning import tuning
from dolfinx_soc._support.uncaught import end_job_on_uncaught_errors

__all__ = [
    "AUTOMATIC_ORDERING",
    "MINIMUM_FILL_ORDERING",
    "AccuracyWarning",
    "Deflation",
    "Exchange",
    "MumpsFactor",
    "NotConvergedError",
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
    "cholesky",
    "collective",
    "collective_method",
    "collective_on",
    "concatenate",
    "deliver",
    "distinct",
    "distinct_everywhere",
    "dot",
    "end_job_on_uncaught_errors",
    "fetch_items",
    "fetch_rows",
    "from_root",
    "linalg",
    "lu",
    "memory",
    "mix",
    "not_definite",
    "offsets_of",
    "one_thread",
    "options",
    "owners_of",
    "petsc",
    "pymor_models",
    "require_32_bits",
    "require_mumps",
    "require_same",
    "stack_rows",
    "stop_if_interrupted",
    "sum_rows",
    "tuning",
    "warn",
]
