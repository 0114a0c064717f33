"""The basis and the measurements as PETSc matrices, on DOLFINx's degrees of freedom."""

from petsc4py import PETSc

from dolfinx_soc._basis import Blocks
from dolfinx_soc._fine import Measurements, Unknowns
from dolfinx_soc._support import memory, petsc


def basis_matrix(unknowns: Unknowns, basis: Blocks) -> PETSc.Mat:
    """Build Ψ as a sparse matrix, shaped (degree of freedom, function)."""
    # Three copies at once, each with an index beside every value.
    nbytes = 4.5 * 8 * basis.shapes().prod(axis=1).sum()
    cure = "Use `apply`, `reduce` and `expand`, which need none"
    memory.require(unknowns.comm, nbytes, "The basis as a PETSc matrix", cure)
    on_unknowns = basis.matrix()
    with petsc.destroying(on_unknowns):
        return petsc.product(unknowns.prolongation, on_unknowns)


def measurement_matrix(unknowns: Unknowns, measurements: Measurements) -> PETSc.Mat:
    """Build C as a sparse matrix, shaped (measurement, degree of freedom).

    An unknown's column is shared equally among the degrees of freedom that it stands for.
    """
    mean = petsc.transpose_copy(unknowns.prolongation)
    weights = PETSc.Vec().createWithArray(1 / unknowns.multiplicities(), comm=unknowns.V.mesh.comm)
    with petsc.destroying(mean, weights):
        mean.diagonalScale(weights)
        return petsc.product(measurements.matrix, mean)
