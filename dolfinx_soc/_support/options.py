"""PETSc's options database: the prefixes by which a user reaches our solvers, and our defaults."""

from collections.abc import Callable, Iterator, Mapping
from contextlib import contextmanager
from typing import Any

from mpi4py import MPI
from petsc4py import PETSc

#: The prefix of the solver for the whole fine matrix.
FINE = "soc_fine_"
#: The prefix of Newton's method for a residual's samples.
NEWTON = "soc_newton_"
#: The prefix of the solver for the coarse matrix.
COARSE = "soc_coarse_"
#: The prefix of the solvers for a part of the domain.
PATCH = "soc_patch_"
#: The prefix of PETSc objects that the user's options are not meant to reach.
INTERNAL = "soc_internal_"


@contextmanager
def defaults(prefix: str, values: Mapping[str, Any]) -> Iterator[None]:
    """Set options under a prefix inside a `with` block, except those that the user has set."""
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
    """Set options under a prefix inside a `with` block, in place of any that are set there."""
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
    """Whether any option is set under a prefix."""
    return bool(PETSc.Options(prefix).getAll())


def monitor(comm: MPI.Comm, prefix: str) -> Callable[[int, float], None] | None:
    """The function that prints a step and its residual, if a prefix has ``-ksp_monitor`` set.

    It serves iterations that PETSc does not run.
    """
    database = PETSc.Options(prefix)
    if not database.hasName("ksp_monitor"):
        return None
    ksp = PETSc.KSP().create(comm)
    # Only -ksp_monitor is passed on: other monitors would read the vectors of a solve by PETSc.
    with defaults(INTERNAL, {"ksp_monitor": database.getString("ksp_monitor", "") or None}):
        ksp.setOptionsPrefix(INTERNAL)
        ksp.setFromOptions()
    ksp.setOptionsPrefix(prefix)
    return ksp.monitor
