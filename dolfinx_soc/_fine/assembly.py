"""Matrices of bilinear forms, on DOLFINx's degrees of freedom and on the unknowns."""

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import numpy.typing as npt
import ufl
from dolfinx import fem
from dolfinx.fem import petsc as fem_petsc

from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._host import compat
from dolfinx_soc._support import anywhere, petsc


def to_unknowns(unknowns: Unknowns, full: PETSc.Mat) -> PETSc.Mat:
    """PᵀAP: a matrix A on DOLFINx's degrees of freedom, with P the unknowns' prolongation."""
    product = full.ptap(unknowns.prolongation)
    with petsc.destroying(product):  # it holds on to its factors and work space
        return product.copy()


def assemble_matrix(unknowns: Unknowns, form: ufl.Form | fem.Form) -> PETSc.Mat:
    """The matrix of a bilinear form, on the unknowns."""
    full = assemble_full(unknowns.comm, unknowns.compiler(form))
    with petsc.destroying(full):
        return to_unknowns(unknowns, full)


def mass_matrix(unknowns: Unknowns) -> PETSc.Mat:
    """The matrix of the L² inner product, on the unknowns."""
    full = full_mass_matrix(unknowns)
    with petsc.destroying(full):
        return to_unknowns(unknowns, full)


def full_mass_matrix(unknowns: Unknowns) -> PETSc.Mat:
    """The matrix of the L² inner product, on DOLFINx's degrees of freedom."""
    return assemble_full(unknowns.comm, unknowns.compiler.own(plain_mass(unknowns.V)))


def plain_mass(V: fem.FunctionSpace) -> ufl.Form:
    """The L² inner product as a form."""
    return ufl.inner(ufl.TrialFunction(V), ufl.TestFunction(V)) * ufl.dx


def assemble_full(comm: MPI.Comm, compiled: fem.Form) -> PETSc.Mat:
    """A form's matrix on DOLFINx's degrees of freedom."""
    full = compat.create_matrix(comm, compiled)
    fem_petsc.assemble_matrix(full, compiled)  # type: ignore[arg-type]
    full.assemble()
    require_finite_matrix(comm, petsc.multiply(full, np.ones(full.getLocalSize()[1])))
    return full


def require_finite_matrix(comm: MPI.Comm, *entries: npt.ArrayLike) -> None:
    """Refuse a matrix, on every rank, if any of these arrays of its entries has NaN or inf."""
    if anywhere(comm, not all(np.isfinite(values).all() for values in entries)):
        raise ValueError(
            "The form's matrix is not finite. Look for NaN, inf or a division by zero in its "
            "coefficients."
        )
