"""The connected parts of a matrix, and the polynomials that may have no energy on each."""

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp
from scipy.sparse.csgraph import connected_components

from dolfinx_soc._fine.independence import NEGLIGIBLE
from dolfinx_soc._fine.polynomials import polynomial_fields
from dolfinx_soc._fine.unknowns import Unknowns
from dolfinx_soc._host import elements
from dolfinx_soc._support import (
    Exchange,
    allreduce,
    concatenate,
    linalg,
    offsets_of,
    petsc,
)


class ConnectedParts:
    """The sets of unknowns that a matrix does not couple, each with some polynomial fields.

    The fields span the usual null spaces of an operator of order 2 × `order`: constants, rigid
    motions and the like.

    Attributes:
        fields: The values as (field, owned unknown). A row holds one field of every part.
        of_unknown: The part of each owned unknown.
    """

    def __init__(self, matrix: PETSc.Mat, unknowns: Unknowns, order: int):
        self._matrix = matrix
        self._comm = unknowns.comm
        degree = max(order - 1, int(elements.num_components(unknowns.V) > 1))
        self.fields = unknowns.pick(polynomial_fields(unknowns.V, degree))
        self._count, self.of_unknown = _label_parts(matrix, unknowns)
        by_part = np.argsort(self.of_unknown, kind="stable")
        runs = np.split(by_part, np.flatnonzero(np.diff(self.of_unknown[by_part])) + 1)
        self._rows = {self.of_unknown[rows[0]]: rows for rows in runs if len(rows)}

    def grams(self, weights: np.ndarray) -> np.ndarray:
        """The fields' Gram matrices in A and in diag(`weights`), as (part, 2, field, field)."""
        fields = self.fields
        products = petsc.multiply(self._matrix, fields), fields * weights
        grams = np.zeros((self._count, 2, len(fields), len(fields)))
        for part, rows in self._rows.items():
            x = fields.take(rows, axis=1)
            grams[part] = [x @ y.take(rows, axis=1).T for y in products]
        return allreduce(self._comm, grams)

    def combine(self, weights: np.ndarray) -> None:
        """Replace each part's fields by combinations, with `weights` as (part, new, old)."""
        for part, rows in self._rows.items():
            self.fields[:, rows] = weights[part] @ self.fields[:, rows]


def orthonormal_fields(grams: np.ndarray) -> np.ndarray:
    """The coefficients of orthonormal fields, from Gram matrices as (part, field, field).

    The result has the axes (part, combination, field). Rows of zeros follow a part's last
    combination.
    """
    combinations = np.zeros_like(grams)
    for rows, gram in zip(combinations, grams, strict=True):
        basis = linalg.orthonormal_combinations(gram, NEGLIGIBLE * gram.max())
        rows[: len(basis)] = basis
    return combinations


def _label_parts(matrix: PETSc.Mat, unknowns: Unknowns) -> tuple[int, np.ndarray]:
    """The number of a matrix's connected parts, and the part of each owned unknown."""
    comm = unknowns.comm
    rows = petsc.to_scipy(matrix)
    rows.eliminate_zeros()
    own = rows if comm.size == 1 else rows[:, unknowns.start : unknowns.start + unknowns.size]
    # Strong components need no transpose, and are the same for a symmetric pattern.
    count, local = (
        connected_components(own, connection="strong") if unknowns.size else (0, np.empty(0, int))
    )
    starts = offsets_of(comm.allgather(count))
    local = local + starts[comm.rank]
    outside = np.flatnonzero(
        (rows.indices < unknowns.start) | (rows.indices >= unknowns.start + unknowns.size)
    )
    here = local[np.searchsorted(rows.indptr, outside, side="right") - 1]
    there = Exchange(comm, unknowns.ranges, rows.indices[outside]).fetch(local)
    links = concatenate(comm, np.unique(np.column_stack([here, there]), axis=0))
    graph = sp.csr_array((np.ones(len(links)), tuple(links.T)), shape=(starts[-1],) * 2)
    count, merged = connected_components(graph, directed=False)
    return count, merged[local]
