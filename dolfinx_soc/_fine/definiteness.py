"""Cheap tests that a fine matrix is symmetric positive definite.

They catch what no patch can see. Patch factorisations, the coarse factorisation and the
probe of the finished basis catch the rest.
"""

from petsc4py import PETSc

import numpy as np
from scipy.linalg import eigvalsh
from scipy.sparse.csgraph import connected_components

from dolfinx_soc._fine.measurements import orthonormal_combinations
from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._host import geometry
from dolfinx_soc._support import allreduce, anywhere, not_definite, petsc

_SINGULAR = (
    "The form is singular: a constant or a rigid motion has no energy. Add a Dirichlet "
    "condition, or compress it with a shift, as in a + shift * inner(u, v) * dx."
)
#: Below this share of the diagonal's energy, a function's energy is rounding.
_ROUNDING = 1e-15


def require_definite(matrix: PETSc.Mat, unknowns: Unknowns, order: int) -> None:
    """Refuse a matrix that is not symmetric, or is not positive on simple functions."""
    comm, diagonal = unknowns.comm, petsc.diagonal(matrix)
    root = np.sqrt(np.abs(diagonal))
    x = np.random.default_rng(comm.rank).uniform(-1, 1, len(root)) / np.where(root > 0, root, 1)
    product = petsc.multiply(matrix, x)
    difference = product - petsc.multiply(matrix, x, transpose=True)
    if anywhere(comm, (np.abs(difference) > 1e-10 * (root + np.abs(product))).any()):
        raise ValueError(
            "The form is not symmetric. Only self-adjoint operators can be compressed: "
            "remove terms such as advection, or move them to the load."
        )
    if anywhere(comm, (diagonal <= 0).any()):
        raise not_definite()
    lowest = _lowest_polynomial_energy(matrix, diagonal, unknowns, order)
    if lowest < -100 * _ROUNDING:
        raise not_definite()
    if lowest < _ROUNDING:
        raise ValueError(_SINGULAR)


def _lowest_polynomial_energy(
    matrix: PETSc.Mat, diagonal: np.ndarray, unknowns: Unknowns, order: int
) -> float:
    """The least xᵀAx / xᵀdiag(A)x over the usual null spaces, on any connected part."""
    V = unknowns.V
    components = V.dofmap.index_map_bs
    degree = max(order - 1, int(components > 1))
    fields = polynomial_fields(unknowns, degree)
    products = petsc.multiply(matrix, fields)

    num_parts, part_of = connected_components(unknowns.adjacency, directed=False)
    grams = np.zeros((num_parts, 2, len(fields), len(fields)))
    for cell in unknowns.cells:
        x, rows = fields[:, unknowns.rows(cell)], unknowns.rows(cell)
        grams[part_of[cell], 0] += x @ products[:, rows].T
        grams[part_of[cell], 1] += (x * diagonal[rows]) @ x.T
    lowest = np.inf
    for energy, weight in allreduce(unknowns.comm, grams):
        basis = orthonormal_combinations(weight, scale=weight.max())
        if len(basis):
            lowest = min(lowest, eigvalsh(basis @ energy @ basis.T)[0])
    return lowest


def polynomial_fields(unknowns: Unknowns, degree: int) -> np.ndarray:
    """The monomials up to a degree in each component, on the unknowns, one per row."""
    V = unknowns.V
    values = np.ones((1, V.dofmap.index_map.size_local))
    if degree > 0:
        values = geometry.monomials(geometry.unit_node_coordinates(V), degree)
    return unknowns.restrict(np.kron(values, np.eye(V.dofmap.index_map_bs))) / unknowns.copies()
