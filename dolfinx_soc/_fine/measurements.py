"""Moments against polynomials that are orthonormal on each coarse cell: the rows of C."""

import math
from functools import cached_property

from petsc4py import PETSc

import basix
import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._host import geometry
from dolfinx_soc._support import (
    Exchange,
    cells_too_small,
    concatenate,
    offsets_of,
    petsc,
)


class Measurements:
    """The measurements of the owned coarse cells.

    Attributes:
        degree: Of the polynomials.
        moments: Per owned coarse cell, one row per measurement over the cell's closure.
        norms: The length of those rows before the fixed degrees of freedom were left out.
        volumes: Of the owned coarse cells.
        offsets: Where each coarse cell's measurements, and so its basis functions, start.
        ranges: Where each rank's start.
    """

    def __init__(self, unknowns: Unknowns, degree: int):
        self.unknowns, self.degree = unknowns, degree
        components = unknowns.V.dofmap.index_map_bs
        grams, raw, starts = _integrate_monomials(unknowns, degree)
        self.volumes = grams[:, 0, 0]
        self.moments: dict[int, np.ndarray] = {}
        self.norms: dict[int, np.ndarray] = {}
        for i, cell in enumerate(unknowns.cells):
            polynomials = orthonormal_combinations(grams[i], scale=grams[i][0, 0])
            rows = polynomials @ raw[:, starts[i] : starts[i + 1]]
            if components > 1:
                rows = np.kron(rows, np.eye(components))
            self.norms[cell] = np.linalg.norm(rows, axis=1)
            self.moments[cell] = rows.compress(unknowns.is_free[cell].ravel(), axis=1)
        counts = np.array([len(rows) for rows in self.moments.values()], dtype=np.int64)
        self.offsets = offsets_of(concatenate(unknowns.comm, counts))
        self.ranges = self.offsets[unknowns.cell_ranges]

    def piecewise_constant_load(self, values: np.ndarray) -> np.ndarray:
        """The load with one value per owned coarse cell, in every component. It is some Cᵀg."""
        g = np.zeros(self.matrix.getLocalSize()[0])
        starts = self.offsets[self.unknowns.cells] - self.ranges[self.unknowns.comm.rank]
        for component in range(self.unknowns.V.dofmap.index_map_bs):
            g[starts + component] = values * np.sqrt(self.volumes)
        return petsc.multiply(self.matrix, g, transpose=True)

    @cached_property
    def matrix(self) -> PETSc.Mat:
        """C, on the unknowns."""
        unknowns = self.unknowns
        columns = [
            unknowns.closures[cell].unknowns for cell, rows in self.moments.items() for _ in rows
        ]
        rows = sp.csr_array(
            (
                np.concatenate([np.empty(0), *(rows.ravel() for rows in self.moments.values())]),
                np.concatenate([np.empty(0, PETSc.IntType), *columns]),
                offsets_of([len(row) for row in columns]),
            ),
            shape=(len(columns), unknowns.offsets[-1]),
        )
        return petsc.to_petsc(unknowns.comm, rows, unknowns.size)


def count_per_cell(unknowns: Unknowns, degree: int) -> int:
    """The measurements of a flat coarse cell. Refuses more in all than there are unknowns."""
    V = unknowns.V
    count = math.comb(degree + V.mesh.topology.dim, degree) * V.dofmap.index_map_bs
    if count * unknowns.partition.num_cells > unknowns.offsets[-1]:
        raise cells_too_small()
    return count


def orthonormal_combinations(gram: np.ndarray, scale: float) -> np.ndarray:
    """Gram-Schmidt from a Gram matrix, in order, passing over dependent members.

    Args:
        gram: The inner products of the members.
        scale: The squared length of a typical member, against which a remainder is judged.

    Returns:
        One row of coefficients per orthonormal combination.
    """
    rows = np.empty((0, len(gram)))
    for candidate in np.eye(len(gram)):
        for _ in range(2 if len(rows) else 0):
            candidate = candidate - (rows @ (gram @ candidate)) @ rows
        square = candidate @ gram @ candidate
        if square > 1e-11 * scale:
            rows = np.vstack([rows, candidate / np.sqrt(square)])
    return rows


def _integrate_monomials(
    unknowns: Unknowns, degree: int
) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Integrate each owned coarse cell's monomials against each other and the shape functions.

    Returns:
        The Gram matrices, the moments as ``(monomial, node)``, and where each cell's nodes start.
    """
    partition, layout, mesh = unknowns.partition, unknowns.layout, unknowns.V.mesh
    element, map_degree = (
        geometry.scalar_element(unknowns.V),
        geometry.scalar_element(mesh).degree,
    )
    is_simplex = geometry.cell_vertices(mesh).shape[1] == mesh.topology.dim + 1
    exactness = degree * map_degree + max(element.degree, degree * map_degree)
    exactness += mesh.topology.dim * (map_degree - 1 if is_simplex else map_degree)
    points, weights = basix.make_quadrature(mesh.basix_cell(), exactness - (not is_simplex))
    shapes = element.tabulate(0, points)[0, :, :, 0]

    count = math.comb(degree + mesh.geometry.dim, degree)
    touched, slot = np.unique(partition.labels, return_inverse=True)
    grams = np.zeros((len(touched), count, count))
    moments = np.empty((count, len(partition.labels), shapes.shape[1]))
    for cells, x, scale in geometry.quadrature(mesh, points):
        labels = partition.labels[cells]
        centres, extents = layout.centres[:, labels, None], layout.extents[:, labels, None]
        values = geometry.monomials(2 * (x - centres) / extents, degree)
        weighted = values * (scale * weights)
        moments[:, cells] = weighted @ shapes
        np.add.at(grams, slot[cells], np.einsum("icq,jcq->cij", weighted, values))

    sums = [unknowns.sum_over_cells(values) for values in moments]
    grams = Exchange(unknowns.comm, unknowns.cell_ranges, touched).reduce(grams)
    return grams, np.array([rows.data for rows in sums]), sums[0].indptr
