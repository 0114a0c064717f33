"""The fine level of the two-level preconditioner: exact solves on overlapping coarse cells.

    B = Σ R_Tᵀ (R_T A R_Tᵀ)⁻¹ R_T,

where R_T restricts to a cell and its overlap. See Toselli and Widlund, Domain Decomposition Methods
(2005), chapter 3.
"""

from petsc4py import PETSc

import numpy as np
import scipy.sparse as sp

from dolfinx_soc._fine import Unknowns
from dolfinx_soc._host import elements
from dolfinx_soc._native import BandFactors
from dolfinx_soc._support import Exchange, agreed, offsets_of, petsc

#: The rings of unknowns around each closed coarse cell, by dimension. In 3D one would triple the
#: factors.
_OVERLAP = {1: 2, 2: 2, 3: 0}


class Schwarz:
    """The additive Schwarz method, with one subdomain per coarse cell."""

    def __init__(self, matrix: PETSc.Mat, unknowns: Unknowns):
        closures = [closure.unknowns for closure in unknowns.closures.values()]
        members = np.concatenate([np.empty(0, int), *closures])
        rings = _OVERLAP[unknowns.V.mesh.topology.dim]
        if elements.is_discontinuous(unknowns.V):  # whose closures do not even touch
            rings = 1
        numbering, local = petsc.submatrix(matrix, members, rings)
        starts = offsets_of([len(closure) for closure in closures])
        domains = sp.csr_array(
            (np.ones(len(members), bool), np.searchsorted(numbering, members), starts),
            shape=(len(closures), len(numbering)),
        )
        pattern = sp.csr_array((np.ones(local.nnz, bool), local.indices, local.indptr), local.shape)
        for _ in range(rings):
            domains = domains @ pattern
        with agreed(unknowns.comm):
            self._factors = BandFactors(local, domains.indices, domains.indptr)
        self._route = Exchange(unknowns.comm, unknowns.ranges, numbering[self._factors.members])

    def __call__(self, residual: np.ndarray) -> np.ndarray:
        """Sum the local solutions, for residuals shaped (unknown,) or (vector, unknown)."""
        if residual.ndim > 1:
            return np.array([self(row) for row in residual])
        local = self._route.fetch(residual)
        self._factors.solve(local)
        return self._route.reduce(local)
