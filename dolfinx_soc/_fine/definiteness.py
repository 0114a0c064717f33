"""Cheap tests that a fine matrix is symmetric positive definite.

They catch what no patch can see. Patch factorisations, the coarse factorisation and the
probe of the finished basis catch the rest.
"""

from contextlib import suppress

from mpi4py import MPI
from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from scipy.linalg import eigvalsh

from dolfinx_soc._fine.connected_parts import ConnectedParts, orthonormal_fields
from dolfinx_soc._fine.polynomials import constant_fields
from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._native import BandFactors
from dolfinx_soc._support import (
    NotDefiniteError,
    agreed,
    allreduce,
    anywhere,
    cholesky,
    from_root,
    not_definite,
    options,
    petsc,
)

#: Below this share of the diagonal's energy, a function's energy is rounding.
_ROUNDING = 1e-15


def require_definite(matrix: PETSc.Mat, unknowns: Unknowns, order: int) -> None:
    """Refuse a matrix that is not symmetric, or not positive on low-degree polynomials."""
    diagonal = petsc.diagonal(matrix)
    require_no_saddle_point(diagonal, unknowns)
    if not is_symmetric(matrix, unknowns):
        raise NotDefiniteError(
            "The form is not symmetric, and only self-adjoint operators can be compressed. "
            "`parametric` takes such forms, as with a flow or with one field that drives another."
        )
    if anywhere(unknowns.comm, (diagonal <= 0).any()):
        raise not_definite()
    grams = ConnectedParts(matrix, unknowns, order).grams(diagonal)
    lowest = from_root(unknowns.comm, _lowest_quotient, grams)
    if lowest < -100 * _ROUNDING:
        raise not_definite()
    if lowest < _ROUNDING:
        raise NotDefiniteError(
            "The form is singular: a constant or a rigid motion has no energy, on the whole domain "
            "or on a separate part. Add a Dirichlet condition there; or if it is meant to float, "
            'pass shift="auto", or a larger `shift` than you did.'
        )


def require_no_saddle_point(diagonal: np.ndarray, unknowns: Unknowns) -> None:
    """Refuse a matrix on a mixed element whose diagonal is not positive."""
    if unknowns.V.ufl_element().is_mixed and anywhere(unknowns.comm, (diagonal <= 0).any()):
        raise NotDefiniteError(
            "The form is not positive definite, and looks like a saddle-point problem. Those are "
            "not supported, since each field needs an energy of its own. Eliminate the multiplier, "
            "or replace it by a penalty."
        )


def is_definite_mass(matrix: PETSc.Mat, by_cell: sp.csr_array, unknowns: Unknowns) -> bool:
    """Whether a mass matrix is definite. One that is nowhere positive is refused."""
    if not is_symmetric(matrix, unknowns):
        raise ValueError(
            "The mass form is not symmetric. Write it as, say, rho * inner(u, v) * dx."
        )
    diagonal = petsc.diagonal(matrix)
    if not anywhere(unknowns.comm, (diagonal <= 0).any()):
        # Positive on each coarse cell is enough, and spares factoring the whole.
        with suppress(ValueError):
            with agreed(unknowns.comm):
                lowered = sp.csr_array(by_cell - sp.diags_array(1e-10 * by_cell.diagonal()))
                BandFactors(
                    lowered, np.arange(len(unknowns.unknown_of_broken)), unknowns.broken_starts
                )
            return True
        if not _has_free_constant(by_cell, unknowns) and _can_factor(
            matrix, (1 - 1e-12) * diagonal
        ):
            return True
    # Without a positive diagonal entry, only a factor tells whether any function has a square.
    if not anywhere(unknowns.comm, (diagonal > 0).any()):
        with petsc.destroying(negative := -matrix):
            if not matrix.norm() or is_semidefinite(negative):
                raise ValueError(
                    "The mass form is not positive: it gives no function a positive square. Check "
                    "its sign, and that its density is not zero everywhere."
                )
    return False


def is_semidefinite(matrix: PETSc.Mat) -> bool:
    """Whether a symmetric matrix has no eigenvalue below zero, beyond rounding."""
    diagonal = petsc.diagonal(matrix)
    largest = matrix.comm.tompi4py().allreduce(diagonal.max(initial=0), MPI.MAX)
    return largest > 0 and _can_factor(matrix, (1 + 1e-10) * diagonal + 1e-30 * largest)


def _has_free_constant(by_cell: sp.csr_array, unknowns: Unknowns) -> bool:
    """Whether some coarse cell's constant has no mass, as in a form with only gradients."""
    fields = constant_fields(unknowns)
    masses = fields * (by_cell @ fields.T).T
    scales = fields**2 * by_cell.diagonal()
    net, gross = (np.add.reduceat(x, unknowns.broken_starts[:-1], axis=1) for x in (masses, scales))
    return anywhere(unknowns.comm, (net <= 1e-10 * gross).any())


def _can_factor(matrix: PETSc.Mat, diagonal: np.ndarray) -> bool:
    """Whether a matrix has a Cholesky factor once its diagonal is replaced by `diagonal`."""
    rows = petsc.to_scipy(matrix)
    start, _ = matrix.getOwnershipRange()
    rows = petsc.plus_diagonal(rows, start, diagonal - petsc.diagonal(matrix))
    changed = petsc.to_petsc(matrix.comm.tompi4py(), rows, len(diagonal))
    changed.setOption(PETSc.Mat.Option.SYMMETRIC, True)
    with petsc.destroying(changed):
        if (factor := cholesky(changed, options.FINE)) is not None:
            factor.destroy()
    return factor is not None


def is_symmetric(matrix: PETSc.Mat, unknowns: Unknowns) -> bool:
    """Whether Ax = Aᵀx to within rounding, for a random vector x."""
    # By each row's largest entry, since terms of both signs can cancel on the diagonal.
    starts, _, values = matrix.getValuesCSR()
    largest = np.maximum.reduceat(np.r_[np.abs(values), 0], starts[:-1])
    root = np.sqrt(largest)
    x = np.random.default_rng(unknowns.comm.rank).uniform(-1, 1, len(root))
    x /= np.where(root > 0, root, 1)
    product = petsc.multiply(matrix, x)
    difference = np.abs(product - petsc.multiply(matrix, x, transpose=True))
    if anywhere(unknowns.comm, (difference > 1e-10 * (root + np.abs(product))).any()):
        return False
    return len(unknowns.field_masks) == 1 or _has_symmetric_couplings(matrix, unknowns, x)


def _has_symmetric_couplings(matrix: PETSc.Mat, unknowns: Unknowns, x: np.ndarray) -> bool:
    """Whether the blocks between the fields of a mixed element are symmetric, on a vector x.

    Each block is measured against its own size, since that depends on the fields' units.
    """
    masks = unknowns.field_masks
    product, transposed = (petsc.multiply(matrix, masks * x, side) for side in (False, True))
    squares = (np.array([product - transposed, product]) * x) ** 2 @ masks.T
    differences, sizes = allreduce(unknowns.comm, squares)
    return bool((differences <= 1e-16 * sizes).all())


def _lowest_quotient(grams: np.ndarray) -> float:
    """The least xᵀAx / xᵀdiag(A)x over any part's fields, from `ConnectedParts.grams`."""
    lowest = np.inf
    for energy, rows in zip(grams[:, 0], orthonormal_fields(grams[:, 1]), strict=True):
        if len(basis := rows[rows.any(axis=1)]):
            lowest = min(lowest, eigvalsh(basis @ energy @ basis.T)[0])
    return lowest
