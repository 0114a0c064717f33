"""PETSc's options database: the prefixes by which a user reaches our solvers, and our defaults."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

#: Of the solver for the whole fine matrix.
FINE = "soc_fine_"
#: Of Newton's method for a residual's samples.
NEWTON = "soc_newton_"
#: Of the solver for the coarse matrix.
COARSE = "soc_coarse_"
#: Of those for a part of the domain.
PATCH = "soc_patch_"
#: For PETSc objects that are ours alone.
INTERNAL = "soc_internal_"


@contextmanager
def defaults(prefix: str, values: Mapping[str, Any]) -> Iterator[None]:
    """Hold values under a prefix for a while. What the user has set there stays."""
    database = PETSc.Options(prefix)
    named = {key.lstrip("-"): value for key, value in values.items()}
    added = {key: value for key, value in named.items() if not database.hasName(key)}
    try:
        for key, value in added.items():
            database[key] = value
        yield
    finally:
        for key in added:
            database.delValue(key)


@contextmanager
def overriding(prefix: str, values: Mapping[str, Any]) -> Iterator[None]:
    """Hold values under a prefix for a while, in place of any that are set there."""
    database = PETSc.Options(prefix)
    hidden = {key: database.getString(key, "") for key in values if database.hasName(key)}
    try:
        for key in hidden:
            database.delValue(key)
        with defaults(prefix, values):
            yield
    finally:
        for key, value in hidden.items():
            database[key] = value or None
            database.getString(key, "")  # or PETSc would list it as unused


@contextmanager
def without_mat_type() -> Iterator[None]:
    """Hide a global ``-mat_type``, which DOLFINx would apply to our matrices too."""
    database = PETSc.Options()
    kind = database.getString("mat_type", "")
    try:
        if kind:
            database.delValue("mat_type")
        yield
    finally:
        if kind:
            database["mat_type"] = kind
            database.getString("mat_type")  # or PETSc would list it as unused


def has_any(prefix: str) -> bool:
    """Whether the name of some option starts with this."""
    return bool(PETSc.Options(prefix).getAll())


def monitor(comm: MPI.Comm, prefix: str) -> Callable[[int, float], None] | None:
    """A prefix's ``-ksp_monitor``, if it has one, for an iteration that PETSc does not run."""
    database = PETSc.Options(prefix)
    if not database.hasName("ksp_monitor"):
        return None
    ksp = PETSc.KSP().create(comm)
    # That option alone: other monitors would read the vectors of a solve by PETSc.
    with defaults(INTERNAL, {"ksp_monitor": database.getString("ksp_monitor", "") or None}):
        ksp.setOptionsPrefix(INTERNAL)
        ksp.setFromOptions()
    ksp.setOptionsPrefix(prefix)
    return ksp.monitor
